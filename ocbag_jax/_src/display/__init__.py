"""Progress bars, text tables and figures, as selections and studies show them."""
