"""A workbook's cells, which have types. A cell of a text file is a plain string."""


class NumberCell(str):
    """A cell that holds a number. Its text is Python's, whatever the file's decimal mark."""

    __slots__ = ()


class TextCell(str):
    """A cell that holds anything else, and knows where it is."""

    __slots__ = ("address",)
    address: str


class TimeCell(TextCell):
    """A date, a time of day or a duration. It may name a design, and is never a number."""

    __slots__ = ()


class UnsavedCell(TextCell):
    """A formula whose result the workbook does not hold."""

    __slots__ = ()


def cell_at(address: str, text: str, kind: type[TextCell] = TextCell) -> TextCell:
    cell = kind(text)
    cell.address = address
    return cell
