"""An exact smoother for a curve whose third derivative is white noise, linear in the designs.

The state at a design is s = (y, y', y''), and with gradients also b, their bias. The filter keeps
its information factor, with u unit upper triangular (Gentleman, 1973; Bierman, 1977), so that no
weight is ever a difference and float32 suffices. Vectors are tuples of scalars: under vmap, arrays
this short defeat SIMD. The smoother gives the posterior as a Markov chain that runs backward:

    s_(i−1) = A_i s_i + noise of covariance C_i

Gaps are carried through it directly, since var(y_i) + var(y_b) − 2 cov cancels on a fine grid.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.base.arrays import pytree
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import Stacked, batched_like, once
from ocbag_jax._src.fits.hypotheses import (
    LEAST_VARIANCE,
    Fitted,
    Gaussian,
    LookAhead,
    Partners,
    Rank,
    Rivals,
    contrasts,
)

Vector = Sequence[Any]
Matrix = Sequence[Vector]

# In standardised values, the most that the curve may stray between neighbours: λh⁵ ≤ this.
MAX_INNOVATION = 80.0

_FLAT = (1e3, 1e4, 1e5)  # the prior's standard deviations of y, y' and y'' at the first design


class Evidence(NamedTuple):
    """Each design's sample means as two independent readings: of y − coupling·y', and of y'.

    `coupling` is the regression coefficient of a value's noise on its gradient's.
    """

    spacing: Float[Array, " k"]  # from the design before; 0 for the first
    boost: Float[Array, " k"]  # of log λ on the step into each design, for a steep curve
    kink: Float[Array, " k"]  # the variance of a jump in y' on that step, for a kinked curve
    blind_kink: Float[Array, " k"]  # the same, placed by the values alone
    jump: Float[Array, " k"]  # the variance of a jump in y on that step, into another regime
    value: Float[Array, " k"]
    value_weight: Float[Array, " k"]
    coupling: Float[Array, " k"]
    gradient: Float[Array, " k"] | None
    gradient_weight: Float[Array, " k"] | None


class Model(NamedTuple):
    """A hypothesis: the size of each part of the curve."""

    roughness: Float[Array, "*models"]  # λ, the intensity of the white noise
    steep: Float[Array, "*models"]  # from 0 to 1
    kinked: Float[Array, "*models"]  # from 0 to 1
    walk: Float[Array, "*models"]  # the variance over a unit step of a walk in y that y' misses
    offsets: Float[Array, "*models"]  # the variance of each design's own offset from the curve
    bias: Float[Array, "*models"] | None  # the variance of b at the first design
    drift: Float[Array, "*models"]  # the variance over a unit step of its random walk


class InformationFactor(NamedTuple):
    """What the readings so far say of the state: Σ_j D_j (u_j·s − t_j)²."""

    weights: Vector  # D
    rows: Matrix  # row j: the entries of u_j after the diagonal, then t_j


class ProcessNoise(NamedTuple):
    """One independent part w of a step's noise: w ~ N(gain·(s, −1), variance)."""

    gain: Vector
    variance: Any


class Filtered(NamedTuple):
    log_evidence: Float[Array, ""]  # without the constants that all models share
    last: InformationFactor
    spacing: Float[Array, " k"]
    noises: Sequence[ProcessNoise]  # of the step into each design


def dot(left: Vector, right: Vector) -> Any:
    """Over the length of the shorter: missing entries are 0. Plain zeros cost nothing."""
    pairs = zip(left, right, strict=False)
    terms = [a * b for a, b in pairs if not (_is_zero(a) or _is_zero(b))]
    return sum(terms[1:], terms[0]) if terms else 0.0


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, float) and not entry


def directions(h: Any) -> Matrix:
    """How each process noise moves the state. The first have variances λh⁵/720, λh³/12 and λh."""
    return (1.0,), (h / 2, 1.0), (h * h / 6, h / 2, 1.0), (0.0, 0.0, 0.0, 1.0)


@jax.jit
def run_filter(evidence: Evidence, model: Model, straight: Array | bool = False) -> Filtered:
    """Pass from the first design to the last. `straight` says that the data can show no bend.

    A flat prior on y'' would then last to the end, and take every digit of the variances.
    """
    biases = [] if model.bias is None else [model.bias]
    size = 3 + len(biases)

    def step(carry: tuple[InformationFactor, Array], row: Evidence) -> tuple[tuple, Any]:
        factor, deviance = carry
        h = row.spacing
        factor = _advance(factor, h)
        roughness = model.roughness * jnp.exp(model.steep * row.boost)
        shortest = jnp.maximum(h, 1e-7)
        intensity = jnp.minimum(roughness, MAX_INNOVATION / shortest**2 / shortest**3) * h
        # Biased gradients do not show where a kink lies, and their bias may jump with it.
        biased = model.drift > 1e-20
        kink = model.kinked * jnp.where(biased, row.blind_kink, row.kink)
        drift = model.drift * h + jnp.where(biased, kink, 0)
        bending = intensity * h * h / 12
        # A kink at either end of the step moves y by ±jump·h/2: one standard deviation.
        straying = (bending / 60 + kink / 4) * h * h + row.jump + model.walk * h
        variances = straying, bending + kink, intensity, drift
        noises = []
        for direction, variance in zip(directions(h)[:size], variances, strict=False):
            factor, noise, shrinkage = _add_process_noise(factor, direction, variance)
            deviance -= jnp.log(shrinkage)
            noises.append(noise)
        factor = once(factor)
        widening = 1 + row.value_weight * model.offsets
        reading = *(1.0, -row.coupling, 0.0, -row.coupling)[:size], row.value
        factor, error = _read(factor, row.value_weight / widening, reading)
        deviance += error + jnp.log(widening)
        if row.gradient_weight is not None:
            of_gradient = (*(1.0, 0.0, 1.0)[: size - 1], row.gradient)
            factor, error = _read(factor, row.gradient_weight, of_gradient)
            deviance += error
        return (factor, deviance), noises

    zero = batched_like(model.roughness, jnp.zeros_like(model.roughness))
    sds = *_FLAT[:2], jnp.where(straight, 1.0, _FLAT[2])
    first = [*(zero + sd**-2 for sd in sds), *(1 / (bias + 1e-18) for bias in biases)]
    start = InformationFactor(first, [[zero] * (size - j) for j in range(size)])
    (last, deviance), noises = jax.lax.scan(step, (start, zero), evidence)
    weights = zip(last.weights, first, strict=True)
    deviance += sum(jnp.log(after / before) for after, before in weights)
    return Filtered(-0.5 * deviance, last, evidence.spacing, noises)


def step_back(
    state: Vector, h: Any, noises: Sequence[ProcessNoise], size: int, shocks: Vector | None = None
) -> Vector:
    """The state at the design before: as expected, or after these standard normal `shocks`.

    An entry of −1 after the `size` of the state brings in the data.
    """
    state = list(state)
    parts = list(enumerate(zip(directions(h), noises, strict=False)))
    for part, (direction, noise) in reversed(parts):
        amount = dot(noise.gain, state)
        if shocks is not None:
            amount += jnp.sqrt(noise.variance + 1e-36) * shocks[part]
        for axis, entry in enumerate(direction):
            state[axis] = state[axis] - dot([entry], [amount])
    y, slope, bend, *bias = state[:size]
    return y - h * (slope - h / 2 * bend), slope - h * bend, bend, *bias


def back_substitute(factor: InformationFactor, targets: Vector) -> Vector:
    """Solve u s = `targets`."""
    solved: list[Any] = []
    for row, target in zip(reversed(factor.rows), reversed(targets), strict=True):
        solved.insert(0, target - dot(row, solved))
    return solved


def _advance(factor: InformationFactor, h: Array) -> InformationFactor:
    """The time update without noise: the factor of the quadratic's state `h` further on."""
    (u01, u02, *first), (u12, *second), *others = factor.rows
    moved = [u01 - h, u02 - h * (u01 - h / 2), *first], [u12 - h, *second]
    return factor._replace(rows=[*moved, *others])


def _add_process_noise(
    factor: InformationFactor, direction: Vector, variance: Array
) -> tuple[InformationFactor, ProcessNoise, Any]:
    """The time update for noise along `direction`, and the ratio by which its variance shrinks."""
    weights = list(factor.weights)
    rows = list(factor.rows)
    gain: list[Any] = []
    shrinkage: Any = 1.0
    for j in reversed(range(len(direction))):
        reach = dot((1.0, *rows[j]), direction[j:])
        pull = variance * shrinkage * weights[j] * reach
        keep = 1 / (1 + pull * reach)
        if gain:
            rows[j] = [entry - reach * known for entry, known in zip(rows[j], gain, strict=True)]
        news = [pull * keep * entry for entry in rows[j]]
        gain = [pull * keep, *(map(jnp.add, gain, news) if gain else news)]
        weights[j] = weights[j] * keep
        shrinkage = shrinkage * keep
    return InformationFactor(weights, rows), ProcessNoise(gain, variance * shrinkage), shrinkage


def _read(
    factor: InformationFactor, weight: Array, reading: Vector
) -> tuple[InformationFactor, Array]:
    """The measurement update for a reading (its last coefficients, then its target); its error²."""
    weights = list(factor.weights)
    rows = list(factor.rows)
    for j in range(len(weights) + 1 - len(reading), len(weights)):
        lead, *reading = reading
        weights[j] = factor.weights[j] + weight * lead * lead
        unit = 1 / weights[j]
        keep = factor.weights[j] * unit
        take = weight * lead * unit
        pairs = list(zip(rows[j], reading, strict=True))
        rows[j] = [keep * old + take * new for old, new in pairs]
        reading = [new - lead * old for old, new in pairs]
        weight = weight * keep
    return InformationFactor(weights, rows), weight * reading[0] ** 2


@pytree
class Chain(Gaussian):
    """A design's mean is `keep` times the curve's y, plus a part of its own from its offset."""

    last: Stacked[InformationFactor]
    steps: Stacked[tuple[Array, Sequence[ProcessNoise]]]  # the spacing and the noises, as filtered
    # A by rows, and the upper triangles of C and of the covariance of s. An entry is over designs.
    links: Stacked[tuple[Matrix, Matrix, Matrix]]
    keep: Float[Array, " k"]
    own_var: Float[Array, " k"]
    coupling: Float[Array, " k"]
    noise: Float[Array, "channels k"]  # of one run's y − coupling·gradient, and of its gradient

    @property
    def state_covariance(self) -> Matrix:
        return _full(self.links.tree[2])

    def gap_variance(self, reference: Rank) -> Float[Array, " k"]:
        keep = self.keep
        kept = keep * self.state_covariance[0][0]
        gap = keep * keep[reference] * _curve_gap_variance(self, reference)
        gap += (keep - keep[reference]) * (kept - kept[reference])
        return jnp.maximum(gap + self.own_var + self.own_var[reference], LEAST_VARIANCE)

    @property
    def num_shocks(self) -> int:
        return (3 + self.noise.shape[-2]) * (self.mean.shape[-1] + 1)

    def deviations(self, shocks: Float[Array, "shocks count"]) -> Float[Array, "k count"]:
        factor = self.last.tree
        size = len(factor.weights)
        shocks = shocks.reshape(size + 1, len(self.mean) + 1, -1)

        def step(state: Vector, row: Any) -> tuple[Vector, Array]:
            h, noises, kicks = row
            return list(step_back(state, h, noises, size, kicks)), state[0]

        weights = zip(factor.weights, shocks, strict=False)
        last = back_substitute(factor, [z[0] * jax.lax.rsqrt(w) for w, z in weights])
        rows = *self.steps.tree, [z[1:] for z in shocks[:size]]
        curve = jax.lax.scan(step, last, rows, reverse=True)[1]
        own = jnp.sqrt(self.own_var + LEAST_VARIANCE)[:, None] * shocks[size][1:]
        return self.keep[:, None] * curve + own

    def look_ahead(self, partners: Partners, rivals: Rivals, spent: Array) -> LookAhead:
        def with_readings(contrast: Array) -> Array:
            value, *gradient = _covariance_with(self, contrast * self.keep)
            value = self.keep * value + contrast * self.own_var
            return joining.stack([value - dot([self.coupling], gradient), *gradient])

        variances = [self.variance]
        if len(self.noise) > 1:
            cross, gradient_var = _of_gradient(self.state_covariance)
            variances = [_uncoupled(self.variance, self.keep * cross, gradient_var, self.coupling)]
            variances.append(gradient_var)
        covariance = jax.vmap(with_readings)(contrasts(partners, rivals, len(self.mean)))
        return LookAhead(None, covariance, joining.stack(variances), self.noise)


def smooth(filtered: Filtered, evidence: Evidence, offsets: Array, noise: Array) -> Fitted:
    """Pass back from the last design to the first. `offsets` is the variance of a design's own."""
    size = len(filtered.last.weights)

    def backward(carry: Any, row: Any) -> Any:
        mean, upper = carry
        h, noises = row
        a, c = once(_step_back_matrices(h, noises, size))
        moved = once([_apply(_full(upper), a[i]) for i in range(size)])
        earlier = [[dot(moved[i], a[j]) + c[i][j - i] for j in range(i, size)] for i in range(size)]
        return (list(step_back((*mean, -1.0), h, noises, size)), earlier), (a, c, mean, upper)

    columns = [back_substitute(filtered.last, axis) for axis in np.eye(size).tolist()]
    last = (
        back_substitute(filtered.last, [row[-1] for row in filtered.last.rows]),
        _weighted_squares(columns, [1 / weight for weight in filtered.last.weights]),
    )
    rows = filtered.spacing, filtered.noises
    transition, step_noise, mean, upper = jax.lax.scan(backward, last, rows, reverse=True)[1]

    precision = evidence.value_weight
    coupling = evidence.coupling
    curve_var = upper[0][0]
    cross, gradient_var = _of_gradient(_full(upper))
    miss = jnp.where(precision > 0, evidence.value - mean[0] + coupling * _gradient(mean), 0)
    keep = 1 / (1 + precision * offsets)
    own_var = keep * offsets + ((1 - keep) * coupling) ** 2 * gradient_var
    chain = Chain(
        mean[0] + (1 - keep) * miss,
        keep**2 * jnp.maximum(curve_var, 0) + own_var,
        Stacked.of(filtered.last),
        Stacked.of(rows),
        Stacked.of((transition, step_noise, upper)),
        *(keep, own_var, coupling, noise),
    )
    leverage = keep * precision * _uncoupled(curve_var, cross, gradient_var, coupling)
    return Fitted(chain, keep * miss, precision, 1 - keep * (1 - leverage))


def _gradient(state: Vector) -> Any:
    """What the simulator's gradient estimates: y' + b."""
    return dot((0.0, 1.0, 0.0, 1.0), state)


def _of_gradient(covariance: Matrix) -> tuple[Array, Array]:
    """Its covariance with y, and its variance."""
    with_state = [_gradient(row) for row in covariance]
    return with_state[0], jnp.maximum(_gradient(with_state), 0)


def _uncoupled(value_var: Array, cross: Array, gradient_var: Array, coupling: Array) -> Array:
    """The variance of value − coupling·gradient."""
    return jnp.maximum(value_var - coupling * (2 * cross - coupling * gradient_var), 0)


@jax.jit
def _curve_gap_variance(chain: Chain, reference: Rank) -> Float[Array, " k"]:
    """The variance of y_i − y_b, for the curve alone."""
    ranks = jnp.arange(len(chain.mean), dtype=jnp.int32)
    links = chain.links.tree
    size = len(links[0])

    def backward(carry: Any, row: Any) -> Any:
        with_state, gap = carry
        rank, a, c, upper = row
        with_state = [jnp.where(rank < reference, x, 0) for x in with_state]
        gap = jnp.where(rank < reference, gap, 0)
        rise = (a[0][0] - 1, *a[0][1:])
        with_rise = _apply(_full(upper), rise)
        earlier = gap + 2 * dot(rise, with_state) + dot(rise, with_rise) + c[0][0]
        return (_plus(_apply(a, _plus(with_state, with_rise)), c[0]), earlier), gap

    def forward(carry: Any, row: Any) -> Any:
        link, unexplained = carry
        rank, a, c, upper = row
        beyond = rank > reference
        unexplained = jnp.where(beyond, unexplained + dot(link, _apply(_full(c), link)), 0)
        moved = _apply(_transpose(a), link)
        link = [jnp.where(beyond, entry, float(axis == 0)) for axis, entry in enumerate(moved)]
        rise = (link[0] - 1, *link[1:])
        return (link, unexplained), dot(rise, _apply(_full(upper), rise)) + unexplained

    zero = batched_like(chain.mean[0], jnp.zeros_like(chain.mean[0]))
    rows = ranks, *links
    below = jax.lax.scan(backward, ([zero] * size, zero), rows, reverse=True)[1]
    above = jax.lax.scan(forward, ([zero] * size, zero), rows)[1]
    return jnp.where(ranks < reference, below, above)


def _covariance_with(chain: Chain, contrast: Float[Array, " k"]) -> Vector:
    """The covariance of Σ contrast·y with each design's y, and with its gradient if it has one."""

    def in_channels(with_state: Vector) -> Vector:
        return [with_state[0], _gradient(with_state)][: len(chain.noise)]

    def forward(link: Vector, row: Any) -> Any:
        weight, a, upper = row
        first, *others = _apply(_transpose(a), link)
        link = [first + weight, *others]
        return link, in_channels(_apply(_full(upper), link))

    def backward(later: Vector, row: Any) -> Any:
        weight, a, upper = row
        return _apply(a, _plus(later, [weight * entry for entry in upper[0]])), in_channels(later)

    transition, _, upper = chain.links.tree
    zero = [batched_like(contrast[0], jnp.zeros_like(contrast[0]))] * len(upper)
    rows = contrast, transition, upper
    earlier = jax.lax.scan(forward, zero, rows)[1]
    return _plus(earlier, jax.lax.scan(backward, zero, rows, reverse=True)[1])


def _step_back_matrices(
    h: Array, noises: Sequence[ProcessNoise], size: int
) -> tuple[Matrix, Matrix]:
    """A, and the upper triangle of C."""
    transition = _transpose([step_back(axis, h, noises, size) for axis in np.eye(size).tolist()])
    kicks = [
        step_back((*direction, 0.0, 0.0, 0.0)[:size], h, noises[:part], size)
        for part, direction in enumerate(directions(h)[:size])
    ]
    return transition, _weighted_squares(kicks, [noise.variance for noise in noises])


def _apply(matrix: Matrix, vector: Vector) -> list[Any]:
    return [dot(row, vector) for row in matrix]


def _plus(left: Vector, right: Vector) -> list[Any]:
    return [a + b for a, b in zip(left, right, strict=True)]


def _transpose(matrix: Matrix) -> Matrix:
    return list(zip(*matrix, strict=True))


def _full(upper: Matrix) -> Matrix:
    """A symmetric matrix from its rows' entries on and after the diagonal."""
    return [[upper[min(i, j)][abs(i - j)] for j in range(len(upper))] for i in range(len(upper))]


def _weighted_squares(vectors: Matrix, weights: Vector) -> Matrix:
    """The upper triangle of Σ weight · vector vectorᵀ."""
    rows = _transpose(vectors)
    scaled = [[weight * entry for weight, entry in zip(weights, row, strict=True)] for row in rows]
    return [[dot(scaled[i], rows[j]) for j in range(i, len(rows))] for i in range(len(rows))]
