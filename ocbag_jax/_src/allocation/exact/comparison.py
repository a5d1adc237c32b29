"""The best design against its rivals, and the approximate probability of correct selection."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ocbag_jax._src.allocation.exact.descent import Experiment
from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import once
from ocbag_jax._src.designs.geometry import Grid
from ocbag_jax._src.designs.listing import checked_designs
from ocbag_jax._src.fits.quadratic.gls import QuadraticFit, Scalar, lowest_rank
from ocbag_jax._src.fits.quadratic.surface import (
    SurfaceFit,
    centre_and_half_width,
    checked_gradient_var,
    full_rows,
)
from ocbag_jax._src.samples import normal


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """What an allocation has to settle: is `best` really better than its `rivals`?

    Attributes:
        best: x_b, the design with the lowest fitted mean.
        rivals: x_A and x_Z, shape (rivals,).
        gaps: d_A and d_Z, each rival's mean less the best's, shape (rivals,).
        value_var: σ², the variance of one value.
        gradient_var: σg², the variance of one gradient.

    With d variables, `best` has shape (d,), `rivals` has shape (rivals, d), and `gradient_var` is
    one number or d.
    """

    best: Array
    rivals: Array
    gaps: Array
    value_var: Array = 1.0  # type: ignore[assignment]
    gradient_var: Array = 1.0  # type: ignore[assignment]

    def __post_init__(self) -> None:
        # Lists become arrays here, or jit and vmap would take each number for a leaf.
        for name, value in vars(self).items():
            if isinstance(value, list | tuple):
                object.__setattr__(self, name, checks.finite(name, value))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = (field.name for field in dataclasses.fields(self))
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Comparison":
        comparison = object.__new__(cls)
        for field, leaf in zip(dataclasses.fields(cls), leaves, strict=True):
            object.__setattr__(comparison, field.name, leaf)
        return comparison


class Rival(NamedTuple):
    """One rival's gap and the terms of (14): ζ = first/α1 + second/α2 + rest."""

    gap: Scalar
    first: Scalar
    second: Scalar
    rest: Scalar

    def variance(self, first_share: Scalar, second_share: Scalar) -> Scalar:
        # The floor lets a support that says nothing about this gap have no share.
        first = self.first / jnp.maximum(first_share, 1e-18)
        second = self.second / jnp.maximum(second_share, 1e-18)
        return first + second + self.rest

    def score(self, first_share: Scalar, second_share: Scalar) -> Scalar:
        """z = d / √ζ."""
        return self.gap * jax.lax.rsqrt(self.variance(first_share, second_share))


def rival_ranks(best: Int[Array, ""], size: Any) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """A and Z (9): under a quadratic, a design that beats these two beats them all."""
    last = size - 1
    first = jnp.where(best == 0, jnp.minimum(1, last), jnp.where(best == last, 0, best - 1))
    second = jnp.where(best == 0, last, jnp.where(best == last, last - 1, best + 1))
    return first, second


def compare_on_grid(fit: QuadraticFit, grid: Grid) -> Comparison:
    """The comparison of a fit in the grid's positions, with the closest rival M (16) first."""
    rank = lowest_rank(fit, grid)
    best = grid.position(rank)
    return _closest_first(fit, best, *map(grid.position, rival_ranks(rank, grid.count)))


def compare(fit: QuadraticFit | SurfaceFit, designs: ArrayLike) -> Comparison:
    """The best of three or more `designs` under `fit`, and its two rivals (9).

    The closest rival M (16) comes first, so the midpoint is `(best + rivals[0]) / 2`. With
    several variables every other design is a rival, in order of closeness.
    """
    if isinstance(fit, SurfaceFit):
        x = jnp.asarray(checked_designs(designs), float)
        best = jnp.argmin(fit.gap(x, x[jnp.argmin(fit.mean(x))]))
        gaps = jnp.maximum(fit.gap(x, x[best]), 0)
        squares = (gaps**2 / jnp.maximum(fit.gap_variance(x, x[best]), 1e-30)).at[best].set(-1)
        rivals = jnp.argsort(squares)[1:]
        return Comparison(x[best], x[rivals], gaps[rivals], fit.value_var, fit.gradient_var)
    candidates = checks.design_array(designs)
    checks.resolvable(candidates)
    x = jnp.sort(jnp.asarray(candidates))
    if len(x) < 3:
        raise ValueError(f"designs must hold at least 3 to give two rivals, not {len(x)}")
    rank = jnp.argmin(fit.gap(x, x[jnp.argmin(fit.mean(x))]))
    first, second = rival_ranks(rank, len(x))
    return _closest_first(fit, x[rank], x[first], x[second])


def _closest_first(fit: QuadraticFit, best: Scalar, first: Scalar, second: Scalar) -> Comparison:
    def squared_score(rival: Scalar) -> Scalar:
        midpoint = (rival + best) / 2
        return fit.gradient(midpoint) ** 2 / fit.gradient_variance(midpoint)

    in_order = squared_score(first) <= squared_score(second)
    rivals = once(jnp.where(in_order, first, second)), jnp.where(in_order, second, first)
    gaps = [jnp.maximum(fit.gap(rival, best), 0) for rival in rivals]
    noise = fit.value_var, fit.gradient_var
    return Comparison(best, joining.stack(rivals), joining.stack(gaps), *noise)


def _centred(comparison: Comparison, designs: Any) -> tuple[Comparison, Array]:
    """The checked comparison, and `designs`, as arrays with `best` moved to 0 before any cast."""
    best = checks.scalar("best", checks.finite("best", comparison.best))
    rivals = checks.finite("rivals", comparison.rivals).reshape(-1) - best
    gaps = checks.non_negative("gaps", comparison.gaps).reshape(-1)
    if rivals.shape != gaps.shape or not len(gaps):
        raise ValueError(f"give one gap for each rival, not {len(gaps)} for {len(rivals)}")
    if not checks.is_traced(rivals) and (rivals == 0).any():
        raise ValueError("rivals must differ from best")
    value_var = checks.positive_scalar("value_var", comparison.value_var)
    gradient_var = checks.positive_scalar("gradient_var", comparison.gradient_var)
    arrays = Comparison(jnp.zeros(()), rivals, gaps, value_var, gradient_var), designs - best
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), arrays)


def has_several_variables(comparison: Comparison) -> bool:
    return np.ndim(comparison.best) == 1


def experiment_of(
    designs: object, comparison: Comparison, budget: ArrayLike, counts: ArrayLike | None = None
) -> Experiment:
    """The checked problem of sharing `budget` among `designs`, in any number of variables."""
    if not has_several_variables(comparison):
        comparison, x = _centred(comparison, checks.design_array(designs))
        x = x[:, None]
        rivals = comparison.rivals[:, None]
        gaps = comparison.gaps
    else:
        best = checks.finite("best", comparison.best)
        gaps = checks.non_negative("gaps", comparison.gaps)
        x = checks.finite("designs", designs)
        rivals = checks.finite("rivals", comparison.rivals)
        if x.shape[1:] != best.shape or rivals.shape != (*gaps.shape, *best.shape) or not gaps.size:
            raise ValueError(
                f"with best of shape {best.shape}, give each design and rival that shape "
                f"and a gap for each rival, not shapes {x.shape}, {rivals.shape} and {gaps.shape}"
            )
        x = x - best[None]
        rivals = rivals - best[None]
        if not checks.is_traced(rivals) and not rivals.any(axis=1).all():
            raise ValueError("rivals must differ from best")
    spent = jnp.zeros(len(x)) if counts is None else checks.non_negative("counts", counts)
    if spent.shape != (len(x),):
        raise ValueError(f"counts has shape {spent.shape}, but there are {len(x)} designs")
    value_var = checks.positive_scalar("value_var", comparison.value_var)
    gradient_var = checked_gradient_var(comparison.gradient_var, x.shape[1], checks.positive)
    total = checks.positive_scalar("budget", budget)
    numbers = x, Comparison(0 * x[0], rivals, gaps, value_var, gradient_var), total, spent
    return _experiment(*jax.tree.map(lambda number: jnp.asarray(number, float), numbers))


@jax.jit
def _experiment(x: Array, comparison: Comparison, budget: Array, counts: Array) -> Experiment:
    """The experiment, with the best design at the origin and the values' variance as the unit."""
    _, rivals, gaps, value_var, gradient_var = vars(comparison).values()
    centre, half_width = centre_and_half_width(x)
    rows, rival_rows = (full_rows((p - centre[None]) / half_width[None]) for p in (x, rivals / 2))
    # A quadratic's gap is its slope at the midpoint times the distance, which cannot cancel.
    contrasts = jnp.sum(rival_rows[1:] * (rivals / half_width[None]).T[:, :, None], axis=0)
    precision = joining.append(jnp.ones_like(value_var), value_var / (gradient_var * half_width**2))
    return Experiment.of(rows, precision, budget, counts, contrasts * jnp.sqrt(value_var), gaps)


def checked_supports(supports: Any) -> Any:
    supports = checks.finite("supports", supports)
    if supports.shape != (2,):
        raise ValueError(f"supports must be two designs, not of shape {supports.shape}")
    if not checks.is_traced(supports) and supports[0] == supports[1]:
        raise ValueError(f"supports must be two different designs, but both are {supports[0]:g}")
    return supports


def checked_rivals(supports: Any, comparison: Comparison, budget: Any) -> list[Rival]:
    budget = jnp.asarray(checks.positive_scalar("budget", budget), float)
    comparison, supports = _centred(comparison, checked_supports(supports))
    return rival_terms(supports[0], supports[1], comparison, budget)


def rival_terms(left: Scalar, right: Scalar, comparison: Comparison, budget: Scalar) -> list[Rival]:
    """(14) for each rival, with x in units of the distance between the supports."""
    span = right - left
    value_var = comparison.value_var
    gradient_var = comparison.gradient_var * span * span
    unit = gradient_var / (gradient_var + 4 * value_var) / budget
    rivals = []
    for row in range(len(comparison.rivals)):
        both = comparison.rivals[row] + comparison.best
        scale = unit * ((comparison.rivals[row] - comparison.best) / span) ** 2
        first = (2 * right - both) / span
        second = (2 * left - both) / span
        rest = scale * gradient_var * ((first + second) / 2) ** 2
        scale *= value_var
        rivals.append(Rival(comparison.gaps[row], scale * first**2, scale * second**2, rest))
    return rivals


def log_error_of(rivals: list[Rival], first_share: Scalar, second_share: Scalar) -> Scalar:
    tails = [normal.log_tail(rival.score(first_share, second_share)) for rival in rivals]
    return jax.nn.logsumexp(joining.stack(tails))


def apcs_of(rivals: list[Rival], first_share: Scalar, second_share: Scalar) -> Scalar:
    tails = (normal.tail(rival.score(first_share, second_share)) for rival in rivals)
    return 1 - functools.reduce(jnp.add, tails)


def _checked_shares(shares: ArrayLike, supports: int = 2) -> Array:
    shares = checks.non_negative("shares", shares)
    if shares.shape != (supports,):
        count = "two" if supports == 2 else supports
        raise ValueError(
            f"shares must be {count} numbers, one a support, not of shape {shares.shape}"
        )
    # Loose enough for shares as a table prints them, or with a finite difference added.
    if not checks.is_traced(shares) and abs(shares.sum() - 1) > 0.011:
        raise ValueError(f"shares must sum to 1, not {shares.sum():g}: divide them by their sum")
    return jnp.asarray(shares, float)


def gap_variances(
    shares: ArrayLike, supports: ArrayLike, comparison: Comparison, budget: ArrayLike
) -> Float[Array, " rivals"]:
    """ζ for each rival (14), when two `supports` get `shares` of the `budget` that sum to 1.

    With several variables there may be any number of supports, here and in `apcs` and `log_error`.
    """
    if has_several_variables(comparison):
        experiment = experiment_of(supports, comparison, budget)
        return experiment.gap_variances(_checked_shares(shares, experiment.offered.shape[-1]))
    pair = _checked_shares(shares)
    rivals = checked_rivals(supports, comparison, budget)
    return joining.stack([rival.variance(*pair) for rival in rivals])


def apcs(
    shares: ArrayLike, supports: ArrayLike, comparison: Comparison, budget: ArrayLike
) -> Scalar:
    """APCS = 1 − Σ Φ(−d/√ζ) over the rivals, a lower bound on the posterior PCS.

    >>> comparison = Comparison(best=0.2, rivals=[0.0, 0.4], gaps=[0.052, 0.028])
    >>> round(float(apcs([0.35, 0.65], [-1, 1], comparison, budget=100)), 4)
    0.9709
    """
    if has_several_variables(comparison):
        return -jnp.expm1(log_error(shares, supports, comparison, budget))
    return apcs_of(checked_rivals(supports, comparison, budget), *_checked_shares(shares))


def log_error(
    shares: ArrayLike, supports: ArrayLike, comparison: Comparison, budget: ArrayLike
) -> Scalar:
    """log(1 − APCS), which keeps its digits and its derivatives after APCS has rounded to 1."""
    if has_several_variables(comparison):
        experiment = experiment_of(supports, comparison, budget)
        return experiment.log_error(_checked_shares(shares, experiment.offered.shape[-1]))
    return log_error_of(checked_rivals(supports, comparison, budget), *_checked_shares(shares))
