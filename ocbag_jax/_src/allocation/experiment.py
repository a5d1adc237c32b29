"""log(1 − APCS) as a function of shares on any designs, in any number of variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import once
from ocbag_jax._src.fits.linalg import applied, dot
from ocbag_jax._src.fits.quadratic.surface import Rows, covariance_root
from ocbag_jax._src.samples import normal


class Experiment(NamedTuple):
    """With shares α, the information is Λ = `known` + Σ α_i `offered[..., i]`.

    Designs and rivals are on the last axis, which is the one that a CPU vectorises.
    """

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
        """`precision` is that of one replication in each channel."""
        columns = jnp.swapaxes(rows, 1, 2)
        each = applied(precision[None], columns[:, :, None] * columns[:, None, :])[0]
        return Experiment(budget * each, dot(each, counts), contrasts.T, gaps)

    def gap_variances(self, shares: Float[Array, " k"]) -> Float[Array, " rivals"]:
        return self._whitened(shares)[2]

    def log_error(self, shares: Float[Array, " k"]) -> Float[Array, ""]:
        return jax.nn.logsumexp(
            normal.log_tail(self.gaps * jax.lax.rsqrt(self.gap_variances(shares)))
        )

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
        pull = dot(squares, weights * first)
        gradient = -dot(pull, self.offered.reshape(len(pull), -1))
        return Expansion(value, gradient, root, squares, pull, weights, first, second)

    def _whitened(self, shares: Float[Array, " k"]) -> tuple[Array, Array, Array]:
        """R, with Rᵀ R = Λ⁻¹, then R times each contrast, and their squared lengths ζ."""
        root = covariance_root(self.known + dot(self.offered, shares))
        vectors = once(applied(root, self.contrasts))
        return root, vectors, applied(jnp.ones_like(root[:1]), vectors**2)[0]


class Expansion(NamedTuple):
    """log(1 − APCS) at some shares, with what its derivatives need."""

    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    root: Float[Array, "terms terms"]
    squares: Float[Array, "terms*terms rivals"]  # Λ⁻¹c times its transpose, for each contrast c
    pull: Float[Array, " terms*terms"]  # minus the derivative in Λ
    weights: Float[Array, " rivals"]  # each rival's part of 1 − APCS
    first: Float[Array, " rivals"]  # the derivatives of log Φ(−d/√ζ) in ζ
    second: Float[Array, " rivals"]

    def hessian(self, offered: Float[Array, "terms terms n"]) -> Float[Array, "n n"]:
        """In the shares of these designs. Autodiff would take a pass for each."""
        flat = offered.reshape(len(self.pull), -1)
        # `once` keeps XLA from folding a transpose into the product, which would then be slower.
        falls = dot(once(self.squares.T), flat)  # of each ζ
        centred = self.first[:, None] * falls - dot(self.pull, flat)[None]
        spread = once(applied(self.root.T, self.root))
        pulled = jnp.swapaxes(applied(self.pull.reshape(spread.shape), offered), 0, 1)
        bends = self.second[:, None] * falls + self.first[:, None] * centred
        left = joining.concatenate([self.weights[:, None] * bends, 2 * pulled.reshape(flat.shape)])
        right = joining.concatenate([falls, applied(spread, offered).reshape(flat.shape)])
        return dot(once(left.T), right)
