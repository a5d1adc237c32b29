"""`python -m ocbag_jax` is the `ocbag` command."""

from ocbag_jax._src.command.app import main

if __name__ == "__main__":
    main()
