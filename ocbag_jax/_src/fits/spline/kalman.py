"""An exact smoother for a curve whose third derivative is white noise, linear in the designs.

The state at a design is s = (y, y', y''), and with gradients also b, their bias. Knowledge of it is
kept as Σ_j D_j (u_j·s − t_j)², with u unit upper triangular (Gentleman, 1973; Bierman, 1977), so
that no weight is ever a difference and float32 suffices. Vectors are tuples of scalars: under vmap,
arrays this short defeat SIMD.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.compiler.fusion import batched_like, once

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


class Knowledge(NamedTuple):
    weights: Vector  # D
    rows: Matrix  # row j: the entries of u_j after the diagonal, then t_j


class Jolt(NamedTuple):
    """One independent part w of a step's noise: w ~ N(gain·(s, −1), variance)."""

    gain: Vector
    variance: Any


class Filtered(NamedTuple):
    log_evidence: Float[Array, ""]  # without the constants that all models share
    last: Knowledge
    spacing: Float[Array, " k"]
    jolts: Sequence[Jolt]  # of the step into each design


def dot(left: Vector, right: Vector) -> Any:
    """Over the length of the shorter: missing entries are 0. Plain zeros cost nothing."""
    pairs = zip(left, right, strict=False)
    terms = [a * b for a, b in pairs if not (_is_zero(a) or _is_zero(b))]
    return sum(terms[1:], terms[0]) if terms else 0.0


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, float) and not entry


def directions(h: Any) -> Matrix:
    """How each jolt moves the state. The first three have variances λh⁵/720, λh³/12 and λh."""
    return (1.0,), (h / 2, 1.0), (h * h / 6, h / 2, 1.0), (0.0, 0.0, 0.0, 1.0)


@jax.jit
def run_filter(evidence: Evidence, model: Model) -> Filtered:
    """Pass from the first design to the last."""
    biases = [] if model.bias is None else [model.bias]
    size = 3 + len(biases)

    def step(carry: tuple[Knowledge, Array], row: Evidence) -> tuple[tuple[Knowledge, Array], Any]:
        (knowledge, deviance), h = carry, row.spacing
        knowledge = _advance(knowledge, h)
        roughness = model.roughness * jnp.exp(model.steep * row.boost)
        shortest = jnp.maximum(h, 1e-7)
        intensity = jnp.minimum(roughness, MAX_INNOVATION / shortest**2 / shortest**3) * h
        # Biased gradients do not show where a kink lies, and their bias may jump with it.
        biased = model.drift > 1e-20
        kink = model.kinked * jnp.where(biased, row.blind_kink, row.kink)
        drift, bending = model.drift * h + jnp.where(biased, kink, 0), intensity * h * h / 12
        # A kink at either end of the step moves y by ±jump·h/2: one standard deviation.
        straying = (bending / 60 + kink / 4) * h * h + row.jump + model.walk * h
        variances = straying, bending + kink, intensity, drift
        jolts = []
        for direction, variance in zip(directions(h)[:size], variances, strict=False):
            knowledge, jolt, shrinkage = _loosen(knowledge, direction, variance)
            deviance -= jnp.log(shrinkage)
            jolts.append(jolt)
        knowledge = once(knowledge)
        widening = 1 + row.value_weight * model.offsets
        reading = *(1.0, -row.coupling, 0.0, -row.coupling)[:size], row.value
        knowledge, error = _read(knowledge, row.value_weight / widening, reading)
        deviance += error + jnp.log(widening)
        if row.gradient_weight is not None:
            knowledge, error = _read(
                knowledge, row.gradient_weight, (*(1.0, 0.0, 1.0)[: size - 1], row.gradient)
            )
            deviance += error
        return (knowledge, deviance), jolts

    zero = batched_like(model.roughness, jnp.zeros_like(model.roughness))
    first = [*(zero + sd**-2 for sd in _FLAT), *(1 / (bias + 1e-18) for bias in biases)]
    start = Knowledge(first, [[zero] * (size - j) for j in range(size)])
    (last, deviance), jolts = jax.lax.scan(step, (start, zero), evidence)
    deviance += sum(
        jnp.log(after / before) for after, before in zip(last.weights, first, strict=True)
    )
    return Filtered(-0.5 * deviance, last, evidence.spacing, jolts)


def step_back(
    state: Vector, h: Any, jolts: Sequence[Jolt], size: int, shocks: Vector | None = None
) -> Vector:
    """The state at the design before: as expected, or after these standard normal `shocks`.

    An entry of −1 after the `size` of the state brings in the data.
    """
    state = list(state)
    for part, (direction, jolt) in reversed(
        list(enumerate(zip(directions(h), jolts, strict=False)))
    ):
        amount = dot(jolt.gain, state)
        if shocks is not None:
            amount += jnp.sqrt(jolt.variance + 1e-36) * shocks[part]
        for axis, entry in enumerate(direction):
            state[axis] = state[axis] - dot([entry], [amount])
    y, slope, bend, *bias = state[:size]
    return y - h * (slope - h / 2 * bend), slope - h * bend, bend, *bias


def back_substitute(knowledge: Knowledge, targets: Vector) -> Vector:
    """Solve u s = `targets`."""
    solved: list[Any] = []
    for row, target in zip(reversed(knowledge.rows), reversed(targets), strict=True):
        solved.insert(0, target - dot(row, solved))
    return solved


def _advance(knowledge: Knowledge, h: Array) -> Knowledge:
    """The same knowledge, of the quadratic's state `h` further on."""
    (u01, u02, *first), (u12, *second), *others = knowledge.rows
    moved = [u01 - h, u02 - h * (u01 - h / 2), *first], [u12 - h, *second]
    return knowledge._replace(rows=[*moved, *others])


def _loosen(
    knowledge: Knowledge, direction: Vector, variance: Array
) -> tuple[Knowledge, Jolt, Any]:
    """Add noise along `direction`. Also gives the factor by which its variance has shrunk."""
    weights, rows = list(knowledge.weights), list(knowledge.rows)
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
        weights[j], shrinkage = weights[j] * keep, shrinkage * keep
    return Knowledge(weights, rows), Jolt(gain, variance * shrinkage), shrinkage


def _read(knowledge: Knowledge, weight: Array, reading: Vector) -> tuple[Knowledge, Array]:
    """Rotate in a reading (its last coefficients, then its target), and give its squared error."""
    weights, rows = list(knowledge.weights), list(knowledge.rows)
    for j in range(len(weights) + 1 - len(reading), len(weights)):
        lead, *reading = reading
        weights[j] = knowledge.weights[j] + weight * lead * lead
        unit = 1 / weights[j]
        keep, take = knowledge.weights[j] * unit, weight * lead * unit
        pairs = list(zip(rows[j], reading, strict=True))
        rows[j] = [keep * old + take * new for old, new in pairs]
        reading = [new - lead * old for old, new in pairs]
        weight = weight * keep
    return Knowledge(weights, rows), weight * reading[0] ** 2
