"""Argument checks, errors and pytree helpers, which every other folder uses."""
