"""The posterior of the designs' means: a mixture of Gaussians, one for each hypothesis."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.base.arrays import choose, masked, pytree, static
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.hypotheses import (
    CERTAIN,
    LEAST_VARIANCE,
    Gaussian,
    LowRank,
    Outliers,
    Rank,
)
from ocbag_jax._src.fits.prior import Component, Weights, log_prior
from ocbag_jax._src.samples import normal, variates
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.samples.variates import Draws


@pytree
class Posterior:
    """What the runs say of the designs' means. Every model gives one.

    Its methods speak the state's units. Its parts are of `(value - origin) / unit`, and have a
    leading axis for the hypotheses.
    """

    log_weights: Float[Array, " hypotheses"]
    gaussians: Gaussian
    odd: Outliers
    noise_var: Float[Array, " k"]  # of one value
    dof: Float[Array, " k"]  # of that variance, which gives the errors Student's tails
    origin: Float[Array, ""]
    unit: Float[Array, ""]
    bias_log_odds: Float[Array, ""] | None = None  # against the gradients, if the model weighs them
    has_partial: Bool[Array, " partials"] | None = None  # which derivatives a run gives it
    claims: tuple[Component, ...] = static(default=())  # what each hypothesis stands for
    present: Bool[Array, " k"] | None = None  # False for padding, which only our policies meet
    exact: Float[Array, " k"] | None = None  # the known means, in the state's units; else NaN

    @staticmethod
    def of_factor(
        mean: Array, factor: Array, own_var: Array, dof: Array | float, noise_var: Any = 1.0
    ) -> "Posterior":
        """One Gaussian, whose covariance is `factor factorᵀ + diag(own_var)`.

        `dof` is the degrees of freedom behind it. A rule needs `noise_var`, that of one run.
        """
        zero = jnp.zeros((), mean.dtype)
        one = jnp.ones_like(mean)
        gaussian = LowRank.of(mean, factor, own_var * one, noise_var * one)
        parts = gaussian, Outliers(-CERTAIN * one, 0 * one, 0 * one)
        gaussians, odd = jax.tree.map(lambda leaf: leaf[None], parts)
        return Posterior(zero[None], gaussians, odd, noise_var * one, dof * one, zero, zero + 1)

    @property
    def weights(self) -> Float[Array, " hypotheses"]:
        return jnp.exp(self.log_weights)

    def with_prior(self, weights: Weights) -> "Posterior":
        """Its hypotheses weighed under another prior, which is laid out as `models.PRIOR` is."""
        change = log_prior(self.claims, weights) - log_prior(self.claims)
        log_weights = jax.nn.log_softmax(self.log_weights + change.astype(self.unit.dtype))
        return dataclasses.replace(self, log_weights=log_weights)

    def scaled(self, factor: Array) -> "Posterior":
        """Of the means times a positive `factor`."""
        exact = None if self.exact is None else self.exact * factor
        origin = self.origin * factor
        return dataclasses.replace(self, origin=origin, unit=self.unit * factor, exact=exact)

    def knowing(self, table: Summary) -> "Posterior":
        """With the table's known means, which no model may move or blur."""
        if table.known is None:
            return self
        known = jnp.asarray(table.known)[None]
        mean = jnp.minimum((table.value_mean - self.origin) / self.unit, 1e17)
        mean = jnp.where(known, mean[None], self.gaussians.mean)
        return dataclasses.replace(
            self,
            gaussians=dataclasses.replace(self.gaussians, mean=mean),
            odd=choose(known, Outliers(-CERTAIN, 0, 0), self.odd),  # type: ignore[arg-type]
            exact=jnp.where(table.known, table.value_mean, jnp.nan),
        )

    @property
    def known(self) -> Bool[Array, " k"]:
        return jnp.zeros(len(self.dof), bool) if self.exact is None else ~jnp.isnan(self.exact)

    def where_known(self, known: Array | float | None, otherwise: Array) -> Array:
        """`otherwise`, whose first axis is the designs, with `known` for the known ones."""
        if self.exact is None:
            return otherwise
        column = (slice(None), *[None] * (otherwise.ndim - 1))
        filling = jnp.broadcast_to(known, self.exact.shape)  # type: ignore[arg-type]
        return jnp.where(self.known[column], filling[column], otherwise)

    @property
    def curves(self) -> Float[Array, "hypotheses k"]:
        """Each hypothesis's means, without the slight chances that a design is an outlier."""
        return self.gaussians.mean + self.odd.thresholded * self.odd.shift

    def means(self) -> Float[Array, " k"]:
        return self.where_known(self.exact, self.origin + self.unit * self._centre())

    def stderr(self) -> Float[Array, " k"]:
        """The standard error of each mean, widened so that ± 1.96 of it is a 95% interval."""
        departures, own_var = self._departures()
        squares = self.gaussians.variance + own_var + departures**2
        return self.where_known(0, self._widened(self.average(squares), self.dof))

    def gap_variances(self, reference: Rank) -> Float[Array, "hypotheses k"]:
        reference = jnp.asarray(reference)
        return jax.vmap(lambda gaussian: gaussian.gap_variance(reference))(self.gaussians)

    def gap_stderr(self, reference: Rank, gap_variances: Array) -> Float[Array, " k"]:
        """The standard error of each design's gap to `reference`, widened as `stderr` is."""
        departures, own_var = self._departures()
        squares = gap_variances + own_var + own_var[:, reference, None]
        squares += (departures - departures[:, reference, None]) ** 2
        return self._widened(self.average(squares), self.gap_dof(reference))

    def gap_dof(self, reference: Rank) -> Float[Array, " k"]:
        return 2 / (1 / self.dof + 1 / self.dof[reference])

    def chance_between(self, lower: Array, upper: Array) -> Float[Array, " k"]:
        """The chance that each design's mean lies between these bounds, which may be infinite."""
        ends = [jnp.clip((x - self.origin) / self.unit, -1e17, 1e17) for x in (lower, upper)]

        def within(mean: Array, variance: Array) -> Array:
            sd = jnp.sqrt(jnp.maximum(variance, LEAST_VARIANCE))
            below, above = (
                normal.from_student(room / sd, self.dof[None])
                for room in (mean - ends[0], ends[1] - mean)
            )
            return normal.tail(-jnp.minimum(below, above)) - normal.tail(jnp.maximum(below, above))

        regular = within(self.gaussians.mean, self.gaussians.variance)
        widened = self.gaussians.variance + self.odd.variance
        as_odd = within(self.gaussians.mean + self.odd.shift, widened)
        chances = regular + self.odd.chance * (as_odd - regular)
        meets = None if self.exact is None else (lower <= self.exact) & (self.exact <= upper)
        return self.where_known(meets, jnp.clip(self.average(chances), 0, 1))

    def shocks(self, stream: Draws, count: int) -> "Shocks":
        size = len(self.dof)
        half = (count + 1) // 2
        normals = stream.normals(self.gaussians.num_shocks + size, half)
        normals = joining.concatenate([normals, -normals], axis=1)[:, :count]
        level = stream.at(1).uniforms(size, count)
        return Shocks(normals[size:], normals[:size], jnp.log(level / (1 - level)))

    def tail_scales(self, stream: Draws, count: int) -> Float[Array, " count"]:
        """The factors that give draws Student's tails. One a draw keeps close designs together."""
        tail = stream.at(2).normals(count)
        dof = jnp.maximum(self.dof[jnp.argmin(masked(self.present, self._centre(), jnp.inf))], 2)
        return jnp.sqrt(dof / (variates.chi_square_quantile(tail, dof) + 1e-3))

    def draws(self, stream: Draws, count: int) -> Float[Array, "k count"]:
        """The designs' means, drawn from the posterior."""
        shocks = self.shocks(stream, count)
        scale = self.tail_scales(stream, count)
        choice = stream.at(2).uniforms(count)
        chosen = jnp.sum(jnp.cumsum(self.weights)[:-1, None] < choice[None], 0)

        def fill(drawn: Array, row: tuple) -> tuple[Array, None]:
            number, gaussian, odd = row
            regular = gaussian.mean[:, None] + scale[None] * gaussian.deviations(shocks.regular)
            values = regular + shocks.offsets(odd)
            return jnp.where((chosen == number)[None], values, drawn), None

        rows = jnp.arange(len(self.log_weights)), self.gaussians, self.odd
        drawn = jax.lax.scan(fill, 0 * shocks.odd, rows)[0]
        return self.where_known(self.exact, self.origin + self.unit * drawn)

    def average(self, by_hypothesis: Array) -> Array:
        """The mean over the hypotheses, by their weights."""
        weight = jnp.expand_dims(self.weights, range(1, by_hypothesis.ndim))
        return jnp.sum(weight * jnp.where(weight > 0, by_hypothesis, 0), axis=0)

    @jax.jit  # so that its many callers share one trace
    def _centre(self) -> Float[Array, " k"]:
        curves = self.curves
        likeliest = curves[jnp.argmax(self.log_weights)]  # about which no digit is lost
        return likeliest + self.average(curves - likeliest[None])

    @jax.jit
    def _departures(self) -> tuple[Float[Array, "hypotheses k"], Float[Array, "hypotheses k"]]:
        """Each hypothesis's means less the centre, and the variance that outliers add to them."""
        chance = self.odd.chance
        shift = self.odd.shift
        own_var = chance * (self.odd.variance + (1 - chance) * shift * shift)
        return self.gaussians.mean + chance * shift - self._centre()[None], own_var

    def _widened(self, variance: Array, dof: Array) -> Array:
        return self.unit * jnp.sqrt(variance + LEAST_VARIANCE) * normal.student_widening(dof)


class Shocks(NamedTuple):
    """The random numbers of some draws, in pairs with opposite signs. All hypotheses share them."""

    regular: Float[Array, "shocks count"]
    odd: Float[Array, "k count"]
    threshold: Float[Array, "k count"]  # the log odds above which a design is an outlier

    def offsets(self, odd: Outliers) -> Float[Array, "k count"]:
        # A short ramp between "regular" and "outlier" keeps the draws continuous in the data.
        is_odd = jnp.clip(0.5 + 2 * (odd.log_odds[:, None] - self.threshold), 0, 1)
        sd = jnp.sqrt(odd.variance + LEAST_VARIANCE)
        return is_odd * (odd.shift[:, None] + sd[:, None] * self.odd)
