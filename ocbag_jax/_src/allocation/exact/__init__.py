"""APCS, and the solvers that find the shares which maximise it."""
