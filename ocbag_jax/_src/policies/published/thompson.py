"""Top-two Thompson sampling, of Russo (2020)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ocbag_jax._src.policies.published.sequential import Gaps, SequentialPolicy
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.variates import Stream


class TopTwoThompson(SequentialPolicy):
    """Draw the means from their normal posterior, and half of the time run that draw's best.

    Otherwise run the best of a draw in which another design leads. It takes `initial` (5), `batch`
    (1, as published) and known `variances`.
    """

    def _next_design(self, found: Gaps, key: PRNGKeyArray) -> Int[Array, ""]:
        size = len(found.gaps)
        stream = Stream.of(key)
        means = jnp.where(found.is_best, 0, found.gaps)
        sds = jnp.sqrt(found.errors)
        leader = jnp.argmin(means + sds * stream.normals(size))
        gap_sds = jnp.hypot(sds, sds[leader])
        scores = jnp.minimum((means - means[leader]) / gap_sds, 1e6)
        chances = jnp.cumsum(jax.nn.softmax(normal.log_tail(scores).at[leader].set(-jnp.inf)))

        # Drawing until another design leads takes longer and longer. This has the same law: pick a
        # rival by its chance of beating the leader, draw so that it does, and keep it if it leads.
        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number = carry[0] + 1
            which, level = stream.fork(1).at(number).uniforms(2)
            rival = jnp.sum(chances[:-1] < which * chances[-1], dtype=leader.dtype)
            drawn = means + sds * stream.at(number).normals(size)
            upset = gap_sds[rival] * (normal.beyond(scores[rival], level) - scores[rival])
            its_part = (sds[rival] / gap_sds[rival]) ** 2
            moved = drawn[rival] - its_part * (drawn[rival] - drawn[leader] + upset)
            others = drawn.at[leader].set(jnp.inf).at[rival].set(jnp.inf)
            return number, rival, ~jnp.any(others < moved)

        start = jnp.int32(0), leader, stream.uniforms(1)[0] < 0.5
        return jax.lax.while_loop(lambda carry: ~carry[2], attempt, start)[1]
