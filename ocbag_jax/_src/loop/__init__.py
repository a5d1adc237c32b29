"""The selection loop as pure functions, for `jit`, `vmap` and `grad`."""
