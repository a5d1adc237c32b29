"""The `ocbag` command."""
