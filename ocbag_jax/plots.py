"""Figures of results and curves."""

from ocbag_jax._src.selection.reporting.plot import plot_result
from ocbag_jax._src.studies.curves import plot_curves

__all__ = ["plot_curves", "plot_result"]
