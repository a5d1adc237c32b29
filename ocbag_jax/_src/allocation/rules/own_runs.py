"""Rules in which a run informs only its own design: top-two, the knowledge gradient, a network."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ocbag_jax._src.allocation.goals.standing import Standing
from ocbag_jax._src.allocation.rules.rounding import Counts, Shares, Size, equal_parts
from ocbag_jax._src.base.arrays import masked
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import greatest, least
from ocbag_jax._src.fits.hypotheses import Gaussian
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.samples import normal

# A challenger's chance is divided by its runs to this power, so that a design with an unlucky start
# comes back, and then raised to `SHARPNESS`, so that a small budget is not spread too thin.
RUNS_PENALTY = 0.75
SHARPNESS = 4.0
_PARTS = 8  # of a batch, for the knowledge gradient
_NEAR_BEST = 0.002  # designs whose gains are about this close share a part, so that rule is smooth
OF_A_DESIGN = 7  # inputs of the network
OF_ALL = 6
_LEADER_SHARPNESS = 4.0  # the lead passes smoothly between designs, so that gradients see it pass
Weights = Mapping[str, Array]


def top_two(standing: Standing, counts: Counts, size: Size) -> Shares:
    """A variant of top-two Thompson sampling (Russo, 2020), as shares with no random numbers.

    Each comparison gets a part by its chance of being upset. The two designs split that as their
    standard errors call for (You, Qin, Wang and Yang, 2023).
    """
    posterior = standing.posterior
    runs = jnp.maximum(counts, 1)
    variance = posterior.noise_var / runs

    def under(gaussian: Gaussian, scores: Array, is_rival: Array, partners: Array) -> Array:
        scores = normal.from_student(jnp.clip(scores, -1e6, 1e6), posterior.dof)
        odds = normal.log_tail(jnp.minimum(scores, 1e4)) - RUNS_PENALTY * jnp.log(runs)
        # A noisy challenger may be ahead by more, as in the expected improvement.
        odds += jnp.log(jnp.minimum(posterior.noise_var / posterior.noise_var[partners], 100)) / 2
        challenger = jax.nn.softmax(SHARPNESS * jnp.where(is_rival, odds, -1e12))
        # Noise that two designs share cancels only run for run, so their counts are levelled.
        levelled = jnp.clip(0.5 + (runs[partners] - runs) / jnp.maximum(size, 1), 0, 1)
        by_errors = variance / (variance + variance[partners])
        own = jnp.where(gaussian.shares_noise(partners), levelled, by_errors)
        own = challenger * jnp.where(is_rival, own, 0)
        passed = challenger - own
        return own.at[partners].add(passed if len(partners) > 1 else jnp.sum(passed))

    rows = posterior.gaussians, standing.scores, standing.is_rival, standing.partners
    return posterior.average(jax.vmap(under)(*rows))


def knowledge_gradient(standing: Standing, counts: Counts, size: Size) -> Shares:
    """The shares for a single best, if each part of a batch most raises the expected value."""
    posterior = standing.posterior
    parts = equal_parts(jnp.maximum(jnp.rint(size), 1).astype(jnp.int32), _PARTS).astype(size.dtype)

    def under(gaps: Array, is_rival: Array, leads: Array) -> Array:
        gaps = jnp.where(is_rival, gaps, 1e15)
        distance = jnp.where(leads, least(gaps), gaps)

        def place_part(planned: Array, runs: Array) -> tuple[Array, None]:
            have = jnp.maximum(counts + planned, 1)
            more = jnp.maximum(runs, 1)
            change = jnp.sqrt(posterior.noise_var * more / (have * (have + more)))
            z = jnp.minimum(distance, 1e6 * change) / change
            log_gains = jnp.log(change) + normal.log_improvement(z)
            chosen = jax.nn.softmax((log_gains - greatest(log_gains)) / _NEAR_BEST)
            return planned + runs * chosen, None

        return jax.lax.scan(place_part, jnp.zeros_like(counts), parts)[0] / jnp.sum(parts)

    return posterior.average(jax.vmap(under)(standing.gaps, standing.is_rival, standing.leads))


def weight_shapes(width: int) -> dict[str, tuple[int, ...]]:
    return {
        "own": (OF_A_DESIGN, width),
        "shared": (OF_ALL + 1, width),
        "hidden": (width, width),
        "bias": (width,),
        "output": (width, 2),  # for a design's share, and for its selection
    }


def random_weights(key: PRNGKeyArray, width: int) -> dict[str, Array]:
    """First weights, with which a rival's share falls with its score, and little else matters."""
    shapes = weight_shapes(width)
    sizes = {"own": 0.3, "shared": 0.3, "hidden": width**-0.5, "bias": 0.0, "output": 0.02}
    pairs = zip(shapes.items(), jax.random.split(key, len(shapes)), strict=True)
    return {name: sizes[name] * jax.random.normal(own, shape) for (name, shape), own in pairs}


def learned(weights: Weights, standing: Standing, counts: Counts, size: Size) -> Shares:
    """The network's shares for a single best. As the selection becomes sure, top-two takes over.

    Training meets few such states, and top-two is sure to settle them in the end.
    """
    logits = _outputs(weights, standing, counts, size)[0]
    holds = normal.log_tail(jnp.clip(-standing.scores, -30, 30))
    sure = jnp.exp(4 * jnp.sum(jnp.where(standing.is_rival, holds, 0), axis=1))
    sure = standing.posterior.average(sure)
    return sure * top_two(standing, counts, size) + (1 - sure) * jax.nn.softmax(logits)


def selection_log_odds(weights: Weights, standing: Standing, counts: Counts) -> Float[Array, " k"]:
    """The network's log odds of being selected. The design with the highest is.

    They are learned too, since a rule trained against fixed ones learns to keep every gap in doubt.
    """
    log_odds = _outputs(weights, standing, counts, jnp.zeros((), counts.dtype))[1]
    return jnp.where(counts > 0, log_odds, log_odds - 1e6)


def _outputs(weights: Weights, standing: Standing, counts: Counts, size: Size) -> tuple[Array, ...]:
    is_open = jnp.any(standing.is_rival | standing.leads, axis=0)
    scores, own, shared = _inputs(standing, jnp.maximum(counts, 1), size, is_open)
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
    standing: Standing, runs: Array, size: Array, is_open: Array
) -> tuple[Float[Array, " k"], Float[Array, "k own"], Float[Array, " shared"]]:
    """Each design's score and inputs, and the shared inputs. The inputs are bounded."""
    posterior = standing.posterior
    over_designs = functools.partial(jnp.mean, where=posterior.present)
    means = posterior.average(standing.gaps)
    errors = posterior.noise_var / runs
    each = over_designs(runs)
    made = masked(posterior.present, runs, 0)
    log_noise = jnp.log(posterior.noise_var)
    usual_error = jnp.exp(over_designs(log_noise)) / each
    # Among many designs the lowest sample mean is a lucky one, so the leader is chosen with care.
    cautious = (means + jnp.sqrt(errors)) * jax.lax.rsqrt(usual_error)
    merit = jnp.where(is_open, -_LEADER_SHARPNESS * jnp.minimum(cautious, 1e6), -1e12)
    leads = jax.nn.softmax(merit)
    is_first = jnp.arange(len(means)) == jnp.argmax(merit)
    seconds = jax.nn.softmax(jnp.where(is_first, -1e15, merit))

    def of_others(values: Array) -> Array:
        """The average over the other designs, by how far each is the leader."""
        others = (jnp.sum(leads * values) - leads * values) / jnp.maximum(1 - leads, 0.5)
        return jnp.where(is_first, jnp.sum(seconds * values), others)

    gaps = means - of_others(means) + (1 - 2 * leads) * standing.tolerance
    scores = gaps * jax.lax.rsqrt(errors + jnp.maximum(of_others(errors), 0))
    closest = least(jnp.where(is_open, jnp.abs(scores), 1e3))
    weights = jnp.where(is_open, 1 / (errors + usual_error), 0)
    crowd = jnp.sum(weights * means) / jnp.sum(weights)
    from_crowd = _squash((means - crowd) * jax.lax.rsqrt(errors))
    own = [
        _squash(scores),
        _squash(4 * (jnp.abs(scores) - closest)),
        _squash(gaps * jax.lax.rsqrt(usual_error)),
        from_crowd,
        leads,
        jnp.clip(jnp.log(runs / each), -5, 6),
        jnp.clip(log_noise - over_designs(log_noise), -3, 3),
    ]
    shared = [
        _squash(closest),
        jnp.log(jnp.minimum(over_designs(from_crowd**2), 10) + 0.1),
        jnp.log(jnp.sum(leads * runs) / jnp.linalg.norm(made)),
        jnp.log(jnp.clip(size / jnp.sum(made), 0.1, 1) / 0.2),
        jnp.log(jnp.clip(jnp.sum(is_open).astype(means.dtype), 3, 2048) / 50) / 2,
        jnp.log(jnp.minimum(each, 300) / 30),
    ]
    return scores, joining.stack(own, axis=1), joining.stack(shared)
