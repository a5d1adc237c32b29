"""The refusal of a table."""


class TableError(ValueError):
    """A file that cannot be read without guessing. The message gives the cause and the remedy."""


def shown(cell: str) -> str:
    """Quote a cell for a message."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
