"""The library's own error and warning."""


class SimulationError(ValueError):
    """A simulator returned something unusable. The message names the design."""


class SelectionWarning(UserWarning):
    """There is a reason to doubt a result. The message names the mend."""
