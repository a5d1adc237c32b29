"""Values in a unit of their own spread, so that float32 has room for them."""

from jaxtyping import Array, Float

from ocbag_jax._src.base.arrays import namespace, ratio, root
from ocbag_jax._src.fits.penalties import lowest_mean
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom


def standardised(table: Summary) -> tuple[Summary, Float[Array, ""], Float[Array, ""]]:
    """The table of `(value - origin) / unit`, the origin and the unit. Its lowest mean is 0."""
    xp, origin = namespace(table.value_mean), lowest_mean(table)
    top = xp.max(xp.where(table.count > 0, table.value_mean - origin, 0))
    sd = root(ratio(xp.sum(table.value_scatter), xp.sum(degrees_of_freedom(table.count))))
    unit = top + xp.max(xp.abs(table.gradient_mean), initial=0) / 4 + sd
    unit = xp.where(unit > 0, unit, 1)
    return table.rescaled(origin, 1 / unit, 1 / unit), origin, unit
