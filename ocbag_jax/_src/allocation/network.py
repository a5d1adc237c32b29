"""The learned rule for independent designs: one small network scores each design, for any k."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ocbag_jax._src.allocation.own_runs import top_two
from ocbag_jax._src.allocation.standing import Standing
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.extremes import least
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.samples import normal

OF_A_DESIGN, OF_ALL = 7, 6  # inputs
_LEADER_SHARPNESS = 4.0  # the lead passes smoothly between designs, so that gradients see it pass
Weights = Mapping[str, Array]


def weight_shapes(width: int) -> dict[str, tuple[int, ...]]:
    return {
        "own": (OF_A_DESIGN, width),
        "shared": (OF_ALL + 1, width),
        "hidden": (width, width),
        "bias": (width,),
        "output": (width, 2),  # for a design's share, and for its selection
    }


def random_weights(key: PRNGKeyArray, width: int) -> dict[str, Array]:
    """With them, a rival's share falls with its score, and little else matters."""
    shapes = weight_shapes(width)
    sizes = {"own": 0.3, "shared": 0.3, "hidden": width**-0.5, "bias": 0.0, "output": 0.02}
    pairs = zip(shapes.items(), jax.random.split(key, len(shapes)), strict=True)
    return {name: sizes[name] * jax.random.normal(own, shape) for (name, shape), own in pairs}


def learned(
    weights: Weights, standing: Standing, counts: Float[Array, " k"], size: Float[Array, ""]
) -> Float[Array, " k"]:
    """For a single best. As the selection becomes sure, top-two takes over from the network.

    Training meets few such states, and top-two is sure to settle them in the end.
    """
    logits = _outputs(weights, standing, counts, size)[0]
    holds = normal.log_tail(jnp.clip(-standing.scores, -30, 30))
    sure = jnp.exp(4 * jnp.sum(jnp.where(standing.is_rival, holds, 0), axis=1))
    sure = standing.posterior.average(sure)
    return sure * top_two(standing, counts, size) + (1 - sure) * jax.nn.softmax(logits)


def selection_log_odds(
    weights: Weights, standing: Standing, counts: Float[Array, " k"]
) -> Float[Array, " k"]:
    """The design with the highest is selected.

    They are learned too, since a rule trained against fixed ones learns to keep every gap in doubt.
    """
    log_odds = _outputs(weights, standing, counts, jnp.zeros((), counts.dtype))[1]
    return jnp.where(counts > 0, log_odds, log_odds - 1e6)


def _outputs(
    weights: Weights, standing: Standing, counts: Array, size: Array
) -> tuple[Array, Array]:
    posterior, is_open = standing.posterior, jnp.any(standing.is_rival | standing.leads, axis=0)
    means, runs = posterior.average(standing.gaps), jnp.maximum(counts, 1)
    scores, own, shared = _inputs(
        means, posterior.noise_var, runs, size, standing.tolerance, is_open
    )
    hidden = dot(own, weights["own"]) + dot(joining.append(shared, 1.0), weights["shared"])[None]
    hidden = _bend(dot(_bend(hidden), weights["hidden"]) + weights["bias"][None])
    for_share, for_selection = dot(hidden, weights["output"]).T
    # The network only amends two plain rules, so a design that is far behind stays there.
    logits = 2 * for_share - jnp.maximum(own[:, 0], 0)
    log_odds = for_selection - 1.5 * jnp.clip(scores, -1e3, 1e3)
    return jnp.where(is_open, logits, -1e9), jnp.where(is_open, log_odds, -1e9)


def _bend(x: Array) -> Array:
    """A smooth rectifier that needs no exponential (Barron, 2021)."""
    return (x + jnp.sqrt(x * x + 1) - 1) / 2


def _squash(x: Array) -> Array:
    """Like arcsinh, and cheaper."""
    return jnp.where(x < 0, -1.0, 1.0) * jnp.log1p(jnp.minimum(jnp.abs(x), 1e3))


def _inputs(
    means: Array, noise_var: Array, runs: Array, size: Array, tolerance: Array, is_open: Array
) -> tuple[Float[Array, " k"], Float[Array, "k own"], Float[Array, " shared"]]:
    """Each design's score and inputs, and the shared inputs. The inputs are bounded."""
    errors, each = noise_var / runs, jnp.mean(runs)
    log_noise = jnp.log(noise_var)
    usual_error = jnp.exp(jnp.mean(log_noise)) / each
    # Among many designs the lowest sample mean is a lucky one, so the leader is chosen with care.
    cautious = (means + jnp.sqrt(errors)) * jax.lax.rsqrt(usual_error)
    merit = jnp.where(is_open, -_LEADER_SHARPNESS * jnp.minimum(cautious, 1e6), -1e12)
    leads, is_first = jax.nn.softmax(merit), jnp.arange(len(means)) == jnp.argmax(merit)
    seconds = jax.nn.softmax(jnp.where(is_first, -1e15, merit))

    def of_others(values: Array) -> Array:
        """The average over the other designs, by how far each is the leader."""
        others = (jnp.sum(leads * values) - leads * values) / jnp.maximum(1 - leads, 0.5)
        return jnp.where(is_first, jnp.sum(seconds * values), others)

    gaps = means - of_others(means) + (1 - 2 * leads) * tolerance
    scores = gaps * jax.lax.rsqrt(errors + jnp.maximum(of_others(errors), 0))
    closest = least(jnp.where(is_open, jnp.abs(scores), 1e3))
    say = jnp.where(is_open, 1 / (errors + usual_error), 0)
    from_crowd = _squash((means - jnp.sum(say * means) / jnp.sum(say)) * jax.lax.rsqrt(errors))
    own = [
        _squash(scores),
        _squash(4 * (jnp.abs(scores) - closest)),
        _squash(gaps * jax.lax.rsqrt(usual_error)),
        from_crowd,
        leads,
        jnp.clip(jnp.log(runs / each), -5, 6),
        jnp.clip(log_noise - jnp.mean(log_noise), -3, 3),
    ]
    shared = [
        _squash(closest),
        jnp.log(jnp.minimum(jnp.mean(from_crowd**2), 10) + 0.1),
        jnp.log(jnp.sum(leads * runs) / jnp.linalg.norm(runs)),
        jnp.log(jnp.clip(size / jnp.sum(runs), 0.1, 1) / 0.2),
        jnp.log(jnp.clip(jnp.sum(is_open).astype(means.dtype), 3, 2048) / 50) / 2,
        jnp.log(jnp.minimum(each, 300) / 30),
    ]
    return scores, joining.stack(own, axis=1), joining.stack(shared)
