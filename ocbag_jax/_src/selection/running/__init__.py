"""Making replications: in JAX, in Python, in workers, or again from a log."""
