"""An exact smoother for a curve whose third derivative is white noise, linear in the designs.

The state at a design is s = (y, y', y''). Knowledge of it is kept as Σ_j D_j (u_j·s − t_j)², with
u unit upper triangular (Gentleman, 1973; Bierman, 1977), so that no weight is ever a difference
and float32 suffices. Vectors are tuples of scalars: under vmap, arrays of three defeat SIMD.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.compiler.fusion import batched_like

Vector = Sequence[Any]
Matrix = Sequence[Vector]

# In standardised values, the most that the curve may stray between neighbours: λh⁵ ≤ this.
MAX_INNOVATION = 80.0

EVEN, UNEVEN, KINKED = range(3)


class Evidence(NamedTuple):
    """Each design's sample means as two independent readings: of y − coupling·y', and of y'.

    `coupling` is the regression coefficient of a value's noise on its gradient's.
    """

    spacing: Float[Array, " k"]  # from the design before; 0 for the first
    boost: Float[Array, " k"]  # of λ on the step into each design, for an UNEVEN curve
    kink: Float[Array, " k"]  # the variance of a jump in y' on that step, for a KINKED curve
    jump: Float[Array, " k"]  # the variance of a jump in y on that step, into another regime
    value: Float[Array, " k"]
    value_weight: Float[Array, " k"]
    coupling: Float[Array, " k"]
    gradient: Float[Array, " k"]
    gradient_weight: Float[Array, " k"]


class Model(NamedTuple):
    roughness: Float[Array, "*models"]  # λ, the intensity of the white noise
    shape: Int[Array, "*models"]  # EVEN, UNEVEN or KINKED


class Knowledge(NamedTuple):
    weights: Vector  # D
    rows: Matrix  # row j: the entries of u_j after the diagonal, then t_j


class Jolt(NamedTuple):
    """One of three independent parts w of a step's noise: w ~ N(gain·(s, −1), variance)."""

    gain: Vector
    variance: Any


class Filtered(NamedTuple):
    log_evidence: Float[Array, ""]  # without the readings' own normalising constants
    last: Knowledge
    spacing: Float[Array, " k"]
    jolts: Sequence[Jolt]  # of the step into each design


def dot(left: Vector, right: Vector) -> Any:
    """Over the length of the shorter: missing entries are 0."""
    first, *others = (a * b for a, b in zip(left, right, strict=False))
    return sum(others, first)


def directions(h: Any) -> Matrix:
    """How each jolt moves the state. Their variances are λh⁵/720, λh³/12 and λh."""
    return (1.0,), (h / 2, 1.0), (h * h / 6, h / 2, 1.0)


@jax.jit
def run_filter(evidence: Evidence, model: Model, prior_sd: Vector) -> Filtered:
    """Pass from the first design to the last."""

    def step(carry: tuple[Knowledge, Array], row: Evidence) -> tuple[tuple[Knowledge, Array], Any]:
        (knowledge, deviance), h = carry, row.spacing
        knowledge = _advance(knowledge, h)
        roughness = model.roughness * jnp.where(model.shape == UNEVEN, row.boost, 1)
        intensity = jnp.minimum(roughness, MAX_INNOVATION / h**5) * h
        kink = jnp.where(model.shape == KINKED, row.kink, 0)
        bending = intensity * h * h / 12
        # A kink at either end of the step moves y by ±jump·h/2: one standard deviation.
        variances = (bending / 60 + kink / 4) * h * h + row.jump, bending + kink, intensity
        jolts = []
        for direction, variance in zip(directions(h), variances, strict=True):
            knowledge, jolt, shrinkage = _loosen(knowledge, direction, variance)
            deviance -= jnp.log(shrinkage)
            jolts.append(jolt)
        knowledge, first = _read(knowledge, row.value_weight, (1.0, -row.coupling, 0.0, row.value))
        knowledge, second = _read(knowledge, row.gradient_weight, (1.0, 0.0, row.gradient))
        return (knowledge, deviance + first + second), jolts

    zero = batched_like(model.roughness, jnp.zeros_like(model.roughness))
    start = Knowledge([zero + sd**-2 for sd in prior_sd], [[zero] * 3, [zero] * 2, [zero]])
    (last, deviance), jolts = jax.lax.scan(step, (start, zero), evidence)
    deviance += sum(jnp.log(weight) for weight in last.weights)
    return Filtered(-0.5 * deviance, last, evidence.spacing, jolts)


@jax.jit
def smoothed(filtered: Filtered) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The posterior means of y and y' at each design."""

    def step(state: Vector, row: Any) -> tuple[Vector, tuple[Array, Array]]:
        return step_back((*state, -1.0), *row), (state[0], state[1])

    last = back_substitute(filtered.last, [row[-1] for row in filtered.last.rows])
    return jax.lax.scan(step, last, (filtered.spacing, filtered.jolts), reverse=True)[1]


def step_back(state: Vector, h: Any, jolts: Sequence[Jolt]) -> Vector:
    """The expected state at the design before. A fourth entry of −1 brings in the data."""
    state = list(state)
    for direction, jolt in reversed(list(zip(directions(h), jolts, strict=False))):
        size = dot(jolt.gain, state)
        for axis, entry in enumerate(direction):
            state[axis] = state[axis] - entry * size
    y, slope, bend = state[:3]
    return y - h * (slope - h / 2 * bend), slope - h * bend, bend


def back_substitute(knowledge: Knowledge, targets: Vector) -> Vector:
    """Solve u s = `targets`."""
    bend = targets[2]
    slope = targets[1] - knowledge.rows[1][0] * bend
    return targets[0] - dot(knowledge.rows[0], (slope, bend)), slope, bend


def _advance(knowledge: Knowledge, h: Array) -> Knowledge:
    """The same knowledge, of the quadratic's state `h` further on."""
    (u01, u02, t0), (u12, t1), last = knowledge.rows
    return knowledge._replace(rows=[[u01 - h, u02 - h * (u01 - h / 2), t0], [u12 - h, t1], last])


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
    for j in range(4 - len(reading), 3):
        lead, *reading = reading
        weights[j] = knowledge.weights[j] + weight * lead * lead
        unit = 1 / weights[j]
        keep, take = knowledge.weights[j] * unit, weight * lead * unit
        pairs = list(zip(rows[j], reading, strict=True))
        rows[j] = [keep * old + take * new for old, new in pairs]
        reading = [new - lead * old for old, new in pairs]
        weight = weight * keep
    return Knowledge(weights, rows), weight * reading[0] ** 2
