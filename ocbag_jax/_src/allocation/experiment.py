"""log(1 − APCS) as a function of shares on any designs, in any number of variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.quadratic.surface import Rows, covariance_root
from ocbag_jax._src.samples import normal


class Experiment(NamedTuple):
    """With shares α, the information is Λ = `known` + Σ α_i `offered[i]`."""

    offered: Float[Array, "k terms terms"]  # by the whole budget at each design
    known: Float[Array, "terms terms"]  # from the runs already made
    contrasts: Float[Array, "rivals terms"]
    gaps: Float[Array, " rivals"]

    @staticmethod
    def of(
        rows: Rows,
        precision: Float[Array, " channels"],
        budget: Array,
        counts: Float[Array, " k"],
        contrasts: Array,
        gaps: Array,
    ) -> "Experiment":
        """`precision` is that of one replication in each channel."""
        each = jnp.sum(
            precision[:, None, None, None] * rows[..., :, None] * rows[..., None, :], axis=0
        )
        return Experiment(budget * each, _mixed(counts, each), contrasts, gaps)

    def whitened(self, shares: Float[Array, " k"]) -> tuple[Array, Float[Array, "rivals terms"]]:
        """R, with Rᵀ R = Λ⁻¹, and each contrast times R."""
        root = covariance_root(self.known + _mixed(shares, self.offered))
        return root, dot(self.contrasts, root.T)

    def gap_variances(self, shares: Float[Array, " k"]) -> Float[Array, " rivals"]:
        return jnp.sum(self.whitened(shares)[1] ** 2, axis=1)

    def log_error(self, shares: Float[Array, " k"]) -> Float[Array, ""]:
        return jax.nn.logsumexp(
            normal.log_tail(self.gaps * jax.lax.rsqrt(self.gap_variances(shares)))
        )

    def value_and_gradient(
        self, shares: Float[Array, " k"]
    ) -> tuple[Float[Array, ""], Float[Array, " k"]]:
        root, terms = self._terms(shares)
        directions = dot(terms.vectors, root)
        pull = dot(directions.T * (terms.weights * terms.first)[None], directions)
        return terms.value, -dot(self.offered.reshape(len(shares), -1), pull.ravel())

    def hessian(self, shares: Float[Array, " k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """The gradient and the Hessian, written out, since autodiff takes a pass for each share."""
        root, terms = self._terms(shares)
        u, size = terms.vectors, len(shares)
        offered = dot(dot(root, self.offered), root.T)
        slopes = -dot(
            (u[:, :, None] * u[:, None, :]).reshape(len(u), -1), offered.reshape(size, -1).T
        )
        gradient = dot(terms.weights * terms.first, slopes)
        centred = terms.first[:, None] * slopes - gradient[None]
        pull = dot(u.T * (terms.weights * terms.first)[None], u)
        hessian = dot(slopes.T * (terms.weights * terms.second)[None], slopes)
        hessian += dot(centred.T * terms.weights[None], centred)
        return gradient, hessian + 2 * dot(
            offered.reshape(size, -1), dot(offered, pull).reshape(size, -1).T
        )

    def _terms(self, shares: Float[Array, " k"]) -> tuple[Array, "_Terms"]:
        root, vectors = self.whitened(shares)
        variances = jnp.sum(vectors**2, axis=1)
        z = self.gaps * jax.lax.rsqrt(variances)
        tails, hazard = normal.log_tail(z), normal.hazard(z)
        rise = jnp.where(z < 20, hazard * (hazard - z), 1)  # the hazard's derivative
        first, second = (
            hazard * z / 2 / variances,
            -(rise * z + 3 * hazard) * z / 4 / variances / variances,
        )
        return root, _Terms(jax.nn.logsumexp(tails), jax.nn.softmax(tails), first, second, vectors)


class _Terms(NamedTuple):
    value: Float[Array, ""]
    weights: Float[Array, " rivals"]  # each rival's part of 1 − APCS
    first: Float[Array, " rivals"]  # the derivatives of log Φ(−d/√ζ) in ζ
    second: Float[Array, " rivals"]
    vectors: Float[Array, "rivals terms"]


def _mixed(weights: Float[Array, " k"], matrices: Float[Array, "k terms terms"]) -> Array:
    return dot(weights, matrices.reshape(len(weights), -1)).reshape(matrices.shape[1:])
