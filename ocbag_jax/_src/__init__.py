"""The implementation. Nothing here is public: import from `ocbag_jax` and its modules."""
