"""The part of a batch that is spread over the designs, to find what a model has missed."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ocbag_jax._src.allocation.rounding import fill_in_order


def exploring_runs(
    counts: Int[Array, " n"],
    spent: Int[Array, ""],
    size: Int[Array, ""],
    survey: Int[Array, ""] | int,
    visit: int,
    rate: float,
) -> Int[Array, " n"]:
    """What the designs lack of an even spread, at most `size` in all. Runs may be fractional.

    Args:
        counts: The runs so far, in an order whose every beginning is spread over the range.
        spent: All the runs so far.
        size: The size of the batch.
        survey: How many designs are visited before a model is trusted to allocate.
        visit: The runs in one visit to a design.
        rate: After the survey, this times the root of the runs made is spent on further visits.
    """
    turn = jnp.arange(len(counts), dtype=jnp.int32)
    beyond = jnp.maximum((spent + size).astype(jnp.int32) - survey * visit, 0)
    # Until the survey is made there is no fit to go by, so the whole batch explores.
    surveying = spent.astype(jnp.int32) < survey * visit
    later = (rate * jnp.sqrt(beyond.astype(float))).astype(jnp.int32)
    visits = survey + jnp.where(surveying, beyond + visit - 1, later) // visit
    wanted = visit * ((visits - turn + (len(counts) - 1)) // len(counts))
    lacking = jnp.maximum(wanted.astype(counts.dtype) - counts, 0)
    # With data from elsewhere much may be lacking; past the survey, catch up by halves.
    unsurveyed = jnp.where(turn < survey, jnp.maximum(visit - counts, 0), 0)
    allowed = jnp.maximum(jnp.sum(unsurveyed, dtype=size.dtype), (size + 1) // 2)
    return fill_in_order(lacking, jnp.where(surveying, size, jnp.minimum(allowed, size)))
