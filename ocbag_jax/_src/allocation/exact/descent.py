"""log(1 − APCS) as a function of shares on any designs, and its descent with optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ocbag_jax._src.base.arrays import choose
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import once
from ocbag_jax._src.fits.linalg import applied, dot
from ocbag_jax._src.fits.quadratic.surface import Rows, covariance_root
from ocbag_jax._src.samples import normal

Optimizer = Any  # an `optax.GradientTransformation`; optax is imported only when it is used


class Experiment(NamedTuple):
    """A design of experiments: shares α give the information Λ = `known` + Σ α_i `offered[..., i]`.

    Designs and rivals are on the last axis, which is the one that a CPU vectorises.
    """

    # Its differentiated products are sums: a GPU would concatenate the tangents of a `dot`.
    offered: Float[Array, "terms terms k"]  # by the whole budget at each design
    known: Float[Array, "terms terms"]  # from the runs already made
    contrasts: Float[Array, "terms rivals"]
    gaps: Float[Array, " rivals"]

    @staticmethod
    def of(
        rows: Rows,
        precision: Float[Array, " channels"],
        budget: Array,
        counts: Float[Array, " k"],
        contrasts: Float[Array, "rivals terms"],
        gaps: Array,
    ) -> "Experiment":
        """From the regression's rows, and the `precision` of one replication in each channel."""
        columns = jnp.swapaxes(rows, 1, 2)
        each = applied(precision[None], columns[:, :, None] * columns[:, None, :])[0]
        return Experiment(budget * each, dot(each, counts), contrasts.T, gaps)

    def gap_variances(self, shares: Float[Array, " k"]) -> Float[Array, " rivals"]:
        return self._whitened(shares)[2]

    def log_error(self, shares: Float[Array, " k"]) -> Float[Array, ""]:
        z = self.gaps * jax.lax.rsqrt(self.gap_variances(shares))
        return jax.nn.logsumexp(normal.log_tail(z))

    def at(self, shares: Float[Array, " k"]) -> "Expansion":
        root, vectors, variances = self._whitened(shares)
        z = once(self.gaps * jax.lax.rsqrt(variances))
        tails, hazard = normal.log_tail_and_hazard(z)
        value = jax.nn.logsumexp(tails)
        weights = jnp.exp(tails - value)
        first = hazard * z / 2 / variances
        second = -(normal.hazard_slope(z, hazard) * z + 3 * hazard) * z / 4 / variances / variances
        directions = once(applied(root.T, vectors))
        squares = (directions[:, None] * directions[None]).reshape(-1, len(z))
        sensitivity = dot(squares, weights * first)
        offered = self.offered.reshape(len(sensitivity), -1)
        gradient = -jnp.sum(sensitivity[:, None] * offered, axis=0)
        return Expansion(value, gradient, root, squares, sensitivity, weights, first, second)

    def _whitened(self, shares: Float[Array, " k"]) -> tuple[Array, Array, Array]:
        """R, with Rᵀ R = Λ⁻¹, then R times each contrast, and their squared lengths ζ."""
        root = covariance_root(self.known + jnp.sum(self.offered * shares[None, None], axis=-1))
        vectors = once(applied(root, self.contrasts))
        return root, vectors, applied(jnp.ones_like(root[:1]), vectors**2)[0]


class Expansion(NamedTuple):
    """log(1 − APCS) at some shares, with what its derivatives need."""

    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    root: Float[Array, "terms terms"]
    squares: Float[Array, "terms*terms rivals"]  # Λ⁻¹c times its transpose, for each contrast c
    sensitivity: Float[Array, " terms*terms"]  # minus the derivative in Λ
    weights: Float[Array, " rivals"]  # each rival's part of 1 − APCS
    first: Float[Array, " rivals"]  # the derivatives of log Φ(−d/√ζ) in ζ
    second: Float[Array, " rivals"]

    def hessian(self, offered: Float[Array, "terms terms n"]) -> Float[Array, "n n"]:
        """The Hessian in the shares of these designs. Autodiff would take a pass for each."""
        flat = offered.reshape(len(self.sensitivity), -1)
        # `once` keeps XLA from folding a transpose into the product, which would then be slower.
        falls = dot(once(self.squares.T), flat)  # of each ζ
        centred = self.first[:, None] * falls - dot(self.sensitivity, flat)[None]
        covariance = once(applied(self.root.T, self.root))
        moved = jnp.swapaxes(applied(self.sensitivity.reshape(covariance.shape), offered), 0, 1)
        bends = self.second[:, None] * falls + self.first[:, None] * centred
        left = joining.concatenate([self.weights[:, None] * bends, 2 * moved.reshape(flat.shape)])
        right = joining.concatenate([falls, applied(covariance, offered).reshape(flat.shape)])
        return dot(once(left.T), right)


class Descent(NamedTuple):
    """Parameters and the optimiser's state. With `optax.lookahead` the parameters are a pair."""

    parameters: PyTree
    state: PyTree

    @staticmethod
    def start(optimizer: Optimizer, point: PyTree) -> "Descent":
        import optax  # slow to import, and most runs never need it

        if not (callable(getattr(optimizer, "init", None)) and hasattr(optimizer, "update")):
            raise TypeError(
                f"optimizer must be one of optax's, such as optax.adam(0.1), not {optimizer!r:.80}"
            )
        parameters = point
        if "lookahead" in optimizer.init.__qualname__:
            parameters = optax.LookaheadParams.init_synced(point)
        return Descent(parameters, optimizer.init(parameters))

    @property
    def point(self) -> PyTree:
        return getattr(self.parameters, "fast", self.parameters)

    def step(
        self,
        optimizer: Optimizer,
        direction: PyTree,
        value: Array,
        loss: Callable[[PyTree], Array],
        project: Callable[[Array], Array] = lambda point: point,
    ) -> "Descent":
        """One update, with `direction` for the gradient. `project` is applied to the new point."""
        import optax

        extra = {"value": value, "grad": direction, "value_fn": loss}
        if "Sophia" in str(jax.tree.structure(self.state)):
            extra = {"obj_fn": loss}
        try:
            with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with floats
                update = optax.with_extra_args_support(optimizer).update
                change, state = update(direction, self.state, self.parameters, **extra)
                moved = optax.apply_updates(self.parameters, change)
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise TypeError(
                "the optimiser must work on parameters of this form, from the gradient and at most "
                f"the arguments value, grad, value_fn or obj_fn. This one raised: {error}"
            ) from error
        before = self.parameters
        kept = jax.tree.map(lambda x, old: jnp.where(jnp.isfinite(x), x, old), moved, before)
        return Descent(jax.tree.map(project, kept), jax.tree.map(_with_dtype_of, self.state, state))


def _with_dtype_of(old: Array, new: Array) -> Array:
    return new.astype(old.dtype) if hasattr(old, "dtype") and new.dtype != old.dtype else new


class Best(NamedTuple):
    """The lowest value found, and the highest lower bound on the minimum."""

    value: Float[Array, ""]
    shares: Float[Array, " k"]
    bound: Float[Array, ""]

    @staticmethod
    def at_first(experiment: Experiment) -> "Best":
        size = experiment.offered.shape[-1]
        far = jnp.full_like(experiment.gaps[0], jnp.inf)
        return Best(far, jnp.full(size, 1 / size, far.dtype), -far)

    def after(self, value: Array, shares: Array, gradient: Array, slack: ArrayLike = 0.0) -> "Best":
        """With one more point. By convexity its tangent plane is a lower bound (Frank-Wolfe)."""
        bound = jnp.fmax(self.bound, value - (jnp.sum(shares * gradient) - jnp.min(gradient)))
        return Best(*choose(value < self.value + slack, (value, shares), self[:2]), bound)


def mirror_descent(experiment: Experiment, optimizer: Optimizer, steps: int | Array) -> Best:
    """Move the logarithms of the shares along the gradient in the shares."""
    import optax  # slow to import, and most runs never need it

    if optimizer is None:
        length = jnp.asarray(steps, experiment.gaps.dtype)
        last = jnp.minimum(2 / length, 0.1)
        optimizer = optax.adam(
            lambda step: last ** (jnp.asarray(step, length.dtype) / length),
            b1=0.7,
            b2=0.99,
            eps=1e-4,
            eps_root=1e-20,  # or the steps would have no derivative where a slope is 0
        )

    def loss(logits: Array) -> Array:
        return experiment.log_error(jax.nn.softmax(logits))

    def project(logits: Array) -> Array:
        return jnp.maximum(logits - jnp.max(logits), -20)  # so that a dropped design can return

    def descend(_: Array, carry: tuple[Descent, Best]) -> tuple[Descent, Best]:
        descent, best = carry
        shares = jax.nn.softmax(descent.point)
        value, gradient = experiment.at(shares)[:2]
        mean = jnp.sum(shares * gradient)
        direction = (gradient - mean) / jnp.maximum(jnp.abs(mean), 1e-30)
        descent = descent.step(optimizer, direction, value, loss, project)
        return descent, best.after(value, shares, gradient)

    first = Best.at_first(experiment)
    start = Descent.start(optimizer, jnp.zeros_like(first.shares)), first
    return jax.lax.fori_loop(0, steps, descend, start)[1]
