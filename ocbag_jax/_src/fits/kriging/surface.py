"""The posterior of the surface under one hypothesis."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base.arrays import masked, pytree, take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.hypotheses import (
    LEAST_VARIANCE,
    Fitted,
    Gaussian,
    LookAhead,
    Partners,
    Rank,
    Rivals,
)
from ocbag_jax._src.fits.kriging import conditioning, kernel
from ocbag_jax._src.fits.kriging.conditioning import Conditioned, KrigingData, Model
from ocbag_jax._src.fits.linalg import dot, inverse_root
from ocbag_jax._src.samples.variates import evenly_varying

PIVOTS = 64  # the designs whose draws are exact; the others follow them, plus an error of their own
# Besides the rivals and their partners, the candidates for runs are the most visited designs, the
# design that the trend favours for each rival, and others that change from round to round.
MOST_VISITED = 8
OTHERS = 8
ALL_READINGS = 256  # up to which every design is a candidate
_MOST_STRAYING = 0.2  # of a height, so that it makes no far design a rival


@pytree
class Surface(Gaussian):
    """Any covariance is the prior's, plus the trend's, less what the readings explain.

    A reading that is more precise than the prior is *direct*: its error is taken as its noise less
    what the others show of that noise, since prior less explained variance would cancel.
    """

    data: KrigingData
    model: Model
    conditioned: Conditioned
    direct: Bool[Array, " k"]
    share: Float[Array, " k"]  # the process's part in each design's error
    own_var: Float[Array, " k"]  # the prior variance that no other design shares
    explained: Float[Array, "rows k"]
    by_trend: Float[Array, "terms k"]

    def gap_variance(self, reference: Rank) -> Float[Array, " k"]:
        prior = self.own_var + self.share**2 * self.model.value_amplitude
        gap = prior + prior[reference] - 2 * self._prior_with(reference[None])[0]
        gap += jnp.sum((self.by_trend - self.by_trend[:, reference, None]) ** 2, axis=0)
        gap -= jnp.sum((self.explained - self.explained[:, reference, None]) ** 2, axis=0)
        return jnp.maximum(gap, 1e-6 * (prior + prior[reference]) + LEAST_VARIANCE)

    @property
    def num_shocks(self) -> int:
        terms, size = self.by_trend.shape[-2:]
        return size + min(size, PIVOTS) + terms

    def deviations(self, shocks: Float[Array, "shocks count"]) -> Float[Array, "k count"]:
        size = len(self.mean)
        height = self.mean - jnp.min(self.data.points.filled(self.mean))
        contention = -height * jax.lax.rsqrt(self.variance + LEAST_VARIANCE)
        contention = masked(self.data.points.present, contention, -jnp.inf)
        pivots = jax.lax.top_k(contention, PIVOTS)[1] if size > PIVOTS else jnp.arange(size)
        # The trend is drawn apart, which keeps a quadratic's draws exact at every design.
        covariance = self._prior_with(pivots) - dot(self.explained[:, pivots].T, self.explained)
        prior = self.own_var + self.share**2 * self.model.value_amplitude
        jitter = 3e-6 * prior[pivots] + LEAST_VARIANCE
        factor = dot(covariance.T, inverse_root(covariance[:, pivots] + jnp.diag(jitter)).T)
        # The trend stays out of this difference, where it would cancel and spoil the derivative.
        left = prior - jnp.sum(self.explained**2, axis=0) - jnp.sum(factor**2, axis=1)
        left = jnp.maximum(left, 0) + LEAST_VARIANCE
        # A row for each design: the GPU compiler fails on this product if it must transpose first.
        factor = joining.concatenate([factor, self.by_trend.T], axis=1)
        return jnp.sqrt(left)[:, None] * shocks[:size] + dot(factor, shocks[size:])

    def look_ahead(self, partners: Partners, rivals: Rivals, spent: Array) -> LookAhead:
        data = self.data
        model = self.model
        conditioned = self.conditioned
        compared = joining.append(partners, rivals)
        candidates = self._candidates(partners, rivals, spent)
        index = jnp.arange(len(self.mean), dtype=jnp.int32) if candidates is None else candidates
        explained = self.explained[:, compared].T
        by_trend = self.by_trend[:, compared].T
        covariance = self._prior_with(compared)[:, index] + dot(by_trend, self.by_trend[:, index])
        covariance = (covariance - dot(explained, self.explained[:, index]))[:, None]
        variance = self.variance[None, index]
        if data.channels > 1:
            there = take(data.points, index)
            terms = kernel.trend_rows(there, data.channels)[1:].reshape(there.positions.size, -1)
            seen, of_trend = _explain(
                conditioned, conditioning.with_slopes(data, model, index), terms
            )
            prior = kernel.of_slopes_with_values(there, take(data.points, compared), model.metric)
            slopes = model.amplitude * self.share[compared, None] * prior.T
            slopes += dot(by_trend, of_trend) - dot(explained, seen)
            by_partial = slopes.reshape(len(compared), -1, len(index))
            covariance = joining.concatenate([covariance, by_partial], axis=1)
            learned = jnp.sum(of_trend**2, axis=0) - jnp.sum(seen**2, axis=0)
            left = model.variances(data.channels)[1:] + learned.reshape(-1, len(index))
            variance = joining.concatenate([variance, jnp.maximum(left, 0)])
        of_gaps = covariance[len(partners) :] - covariance[: len(partners)]
        return LookAhead(candidates, of_gaps, variance, data.noise[:, index])

    @property
    def may_share_noise(self) -> bool:
        return self.data.run_correlation is not None

    def shares_noise(self, partners: Partners) -> Bool[Array, " k"]:
        data = self.data
        none = super().shares_noise(partners)
        if data.run_correlation is None:
            return none
        theirs = jnp.broadcast_to(partners, none.shape)[data.members]
        is_partner = theirs[:, None] == data.members[None]
        return none.at[data.members].set(jnp.any(is_partner & (data.run_correlation > 0.5), axis=1))

    def _prior_with(self, index: Int[Array, " n"]) -> Float[Array, "n k"]:
        data = self.data
        ranks = jnp.arange(len(self.mean), dtype=index.dtype)
        process = kernel.of_values(take(data.points, index), data.points, self.model.metric)
        prior = self.model.value_amplitude * jnp.outer(self.share[index], self.share) * process
        same = index[:, None] == ranks[None]
        if data.error_correlation is not None:
            sd = jnp.where(self.direct, jnp.sqrt(self.own_var + LEAST_VARIANCE), 0)
            picks = _picks(data)[: len(data.members)]
            among = data.error_correlation[: len(picks), : len(picks)]
            shared = jnp.outer(sd[index], sd) * dot(dot(picks[:, index].T, among), picks)
            prior += jnp.where(same, 0, shared)
        return prior + jnp.where(same, self.own_var[None], 0)

    def _candidates(self, partners: Array, rivals: Array, spent: Array) -> Int[Array, " n"] | None:
        data = self.data
        size = len(self.mean)
        if size * data.channels <= ALL_READINGS:
            return None
        runs = (data.precision[0] * data.noise[0])[data.members]
        visited = data.members[jax.lax.top_k(runs, min(MOST_VISITED, len(runs)))[1]]
        turns = evenly_varying(spent * OTHERS + jnp.arange(OTHERS, dtype=spent.dtype))
        # For each rival, the design that would say most of its gap if the mean were a quadratic.
        terms = kernel.trend_rows(data.points, data.channels)
        root = self.conditioned.trend_root
        levers = dot(terms, dot(root.T, dot(root, (terms[0, rivals] - terms[0, partners]).T)))
        weights = jnp.where(jnp.any(data.precision > 0, axis=1, keepdims=True), 1 / data.noise, 0)
        telling = jnp.argmax(jnp.sum(levers**2 * weights[:, :, None], axis=0), axis=0)
        parts = partners, rivals, visited, telling, turns * jnp.asarray(data.points.designs, float)
        listed = joining.concatenate([part.astype(jnp.int32) for part in parts])
        if data.points.present is None:
            return listed
        every = jnp.arange(max(ALL_READINGS // data.channels, len(listed)), dtype=jnp.int32)
        listed = jnp.pad(listed, (0, len(every) - len(listed)), constant_values=size)
        return jnp.where(data.points.designs * data.channels <= ALL_READINGS, every, listed)


def predict(data: KrigingData, model: Model, conditioned: Conditioned) -> Fitted:
    """The posterior of the mean at every design."""
    readings = data.means[0]
    precision = data.precision[0]
    own = conditioning.own_variances(data, model)[0]
    is_member = data.in_matrix[0]
    w = conditioned.root_precision
    direct = is_member & (precision * (own + model.value_amplitude) > 1)
    error_var = 1 / jnp.where(precision > 0, precision, 1)
    picks = _picks(data)
    errors = picks if data.error_correlation is None else dot(data.error_correlation, picks)
    through_prior = conditioning.with_values(data, model, jnp.arange(len(own))) + picks * own[None]
    through_noise = -errors * jnp.sqrt(error_var)[None] / w[:, None]
    terms = jnp.where(direct[:, None], 0, kernel.trend_rows(data.points, 1)[0])
    cross = jnp.where(direct[None], through_noise, through_prior)
    explained, by_trend = _explain(conditioned, cross, terms)
    mean = dot(terms, conditioned.coefficients) + dot(conditioned.residual, explained)
    mean += jnp.where(direct, readings, 0)

    # A design outside the matrix takes in its own runs here. The trend has had them already.
    prior = jnp.where(direct, error_var, own + model.value_amplitude)
    apart = jnp.maximum(prior - jnp.sum(explained**2, axis=0), 1e-6 * prior)
    keep = 1 / (1 + jnp.where(is_member, 0, precision) * apart)
    keep = masked(data.points.present, keep, 0)  # or copies of a design would spoil the pivots
    # One with no runs strays from the surface by its height, as those with runs were found to.
    straying = jnp.minimum(model.wall, _MOST_STRAYING**2) * jnp.maximum(mean, 0) ** 2
    taken_var = (1 - keep) ** 2 * error_var + jnp.where(precision > 0, 0, keep * straying)
    surface = Surface(
        keep * mean + (1 - keep) * readings,
        keep**2 * (apart + jnp.sum(by_trend**2, axis=0)) + taken_var,
        *(data, model, conditioned, direct, jnp.where(direct, 0, keep)),
        keep**2 * jnp.where(direct, error_var, own) + taken_var,
        keep[None] * explained,
        keep[None] * by_trend,
    )
    residual = jnp.where(precision > 0, readings - surface.mean, 0)
    fitted = Fitted(surface, residual, precision, precision * surface.variance)
    return fitted if data.error_correlation is None else _beside_shared_errors(fitted, surface)


def _beside_shared_errors(fitted: Fitted, surface: Surface) -> Fitted:
    """The members' residuals and precisions, once their errors have corrected each other."""
    data = surface.data
    conditioned = surface.conditioned
    size = len(data.members)
    members = data.members
    assert data.error_correlation is not None
    w = conditioned.root_precision[:size]
    whiten = conditioned.whiten
    of_trend = dot(conditioned.trend_root, dot(conditioned.trend.T, whiten))
    projection = dot(whiten[:, :size].T, whiten) - dot(of_trend[:, :size].T, of_trend)
    free = jnp.clip(jnp.sum(projection * data.error_correlation[:size], axis=1), 1e-3, 1)
    precision = jnp.maximum(jnp.diag(projection), 1e-12) / free
    seen = data.precision[0, members] > 0
    residual = dot(conditioned.residual, whiten[:, :size]) / precision / w
    return Fitted(
        surface,
        fitted.residual.at[members].set(jnp.where(seen, residual, 0)),
        fitted.precision.at[members].set(jnp.where(seen, precision * w * w, 0)),
        fitted.leverage.at[members].set(1 - free),
    )


def _explain(conditioned: Conditioned, cross: Array, terms: Array) -> tuple[Array, Array]:
    """For columns with this covariance with the rows, and these terms of the trend."""
    explained = dot(conditioned.whiten, conditioned.root_precision[:, None] * cross)
    return explained, dot(conditioned.trend_root, terms.T - dot(conditioned.trend.T, explained))


def _picks(data: KrigingData) -> Float[Array, "rows k"]:
    """1 where a row is a design's value."""
    ranks = jnp.arange(data.means.shape[1], dtype=jnp.int32)
    same = (data.members[:, None] == ranks[None]).astype(data.means.dtype)
    return jnp.pad(same, ((0, (data.channels - 1) * len(data.sloped)), (0, 0)))
