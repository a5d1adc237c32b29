"""Compiler options and fusion helpers. They change speed, and never a result."""
