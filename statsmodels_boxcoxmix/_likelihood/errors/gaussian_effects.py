"""Gaussian random effects, integrated into the covariance of the rows that share them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._types import Array
from ..design import Design
from ..gaussian import inverted, product, times, transposed
from .cholesky import Cholesky
from .error_covariance import Covariance, bordered, inner_products, joined


class WithEffects(Covariance):
    """``Σ₀ + Z L L' Z'``, by the Woodbury identity.

    Each of the U ``units`` has its own q effects, whose covariates are ``units.z`` (None for an
    intercept alone). A unit is a group, or adjacent rows within one, and Σ₀ must not join rows
    of different units. The parameters are those of Σ₀, and then those of the factor L.
    """

    def __init__(
        self, inner: Covariance, units: Design, cholesky: Cholesky, information: Array | None = None
    ) -> None:
        """``information`` is ``Z'Σ₀⁻¹Z`` (B × q × q × U), if the caller already has it."""
        self.inner, self.groups, self.units, self.cholesky = inner, inner.groups, units, cholesky
        self._z = np.ones((1, units.n_rows)) if units.z is None else units.z
        self._solved_z = inner.solve(self._z[None])
        self._factor = cholesky.factor[..., None]
        self._information = self.z_sums(self._solved_z) if information is None else information
        gained = product(transposed(self._factor), product(self._information, self._factor))
        self._identity = np.eye(len(self._z))[..., None]
        self._shrinkage, self._log_det = inverted(gained + self._identity)
        # Of each unit's effects, given its rows (B × q × q × U).
        self.posterior_covariance = product(
            self._factor, product(self._shrinkage, transposed(self._factor))
        )

    def z_sums(self, vectors: Array) -> Array:
        """``Z'v`` for each unit (… × q × U)."""
        rows = vectors[..., None, :]
        return self.units.sum(rows if self.units.z is None else rows * self._z)

    def _rows(self, effects: Array, covariates: Array) -> Array:
        """The rows' values (B × … × n) of effects B × … × q × U, at B × q × n covariates."""
        shape = (len(covariates), *[1] * (effects.ndim - 3), -1)
        total = self.units.spread(effects[..., 0, :]) * covariates[:, 0].reshape(shape)
        for i in range(1, len(self._z)):
            total += self.units.spread(effects[..., i, :]) * covariates[:, i].reshape(shape)
        return total

    def _posterior(self, solved: Array) -> Array:
        covariance = self.posterior_covariance
        return times(covariance[(slice(None), *[None] * (solved.ndim - 2))], self.z_sums(solved))

    def posterior_means(self, vectors: Array) -> Array:
        """Of each unit's effects, if the vectors are the rows' residuals (B × m × q × U)."""
        return self._posterior(self.inner.solve(vectors))

    def _remainders(self, vectors: Array) -> Array:
        """The vectors, less what `posterior_means` accounts for."""
        return vectors - self._rows(self.posterior_means(vectors), self._z[None])

    def _corrected(self, solved: Array) -> Array:
        """``Σ⁻¹v``, from ``Σ₀⁻¹v``."""
        return solved - self._rows(self._posterior(solved), self._solved_z)

    def solve(self, vectors: Array) -> Array:
        return self._corrected(self.inner.solve(vectors))

    def solve_derivatives(self, vectors: Array) -> Array:
        remainders = self._remainders(vectors)
        moved = self.cholesky.times(self.z_sums(self.inner.solve(remainders)))
        own = self._rows(-moved, self._solved_z)
        return self._corrected(joined(self.inner.solve_derivatives(remainders), own))

    @cached_property
    def _firsts(self) -> Array:
        """The first unit of each group."""
        return np.searchsorted(self.units.starts, self.groups.starts)

    def _by_group(self, values: Array) -> Array:
        nested = self.units.n_groups > self.groups.n_groups
        return np.add.reduceat(values, self._firsts, axis=-1) if nested else values

    @cached_property
    def log_det(self) -> Array:
        return self.inner.log_det + self._by_group(self._log_det)

    @cached_property
    def unexplained(self) -> Array:
        """The matrices that take ``Z'Σ₀⁻¹v`` to ``Z'Σ⁻¹v``."""
        return self._identity - product(self._information, self.posterior_covariance)

    @cached_property
    def _information_derivatives(self) -> Array:
        """Of ``Z'Σ₀⁻¹Z`` in the parameters of Σ₀ (B × f × q × q × U)."""
        return self.z_sums(self.inner.solve_derivatives(self._z[None]))

    @cached_property
    def log_det_derivatives(self) -> Array:
        by_inner = (self._information_derivatives * self.posterior_covariance[:, None]).sum((2, 3))
        own = self.cholesky.traces(product(self.unexplained, self._information))
        return joined(
            self.inner.log_det_derivatives + self._by_group(by_inner), self._by_group(own)
        )

    def hessian(self, vectors: Array, counts: Array) -> Array:
        unit_counts = np.repeat(counts, np.diff(self._firsts, append=self.units.n_groups), axis=-1)
        weights = unit_counts[:, None, None, None]
        posterior, unexplained = self.posterior_covariance[:, None], self.unexplained[:, None]
        remainders, changes = self._remainders(vectors), self._information_derivatives
        solved = self.z_sums(self.inner.solve(remainders))
        moved = self.z_sums(self.inner.solve_derivatives(remainders))

        # The effects' posterior variance enters Σ₀'s Hessian as q further vectors.
        root = product(self._factor, _power(self._shrinkage, 0.5)) * np.sqrt(weights[:, 0])
        further = self._rows(transposed(root), self._z[None])
        ratios = product(posterior, changes)
        corner = self.inner.hessian(joined(remainders, further), counts)
        corner = corner - 2 * inner_products(moved, times(posterior[:, None], moved))
        corner -= inner_products(ratios * weights, transposed(ratios))

        net = (product(unexplained, product(changes, transposed(unexplained))) * weights).sum(-1)
        across = inner_products(self.cholesky.derivatives, net)
        across -= 2 * inner_products(
            self.cholesky.times(solved), times(unexplained[:, None], moved)
        )
        precision = product(self.unexplained, self._information)
        return bordered(corner, across, self.cholesky.hessian(precision, solved, unit_counts))

    def whiten(self, vectors: Array) -> Array:
        """By the symmetric root, which treats all of a unit's rows alike."""
        shrinkage = self._shrinkage
        middle = product(shrinkage, inverted(self._identity + _power(shrinkage, 0.5))[0])
        middle = product(self._factor, product(middle, transposed(self._factor)))
        effects = times(middle[:, None], self.z_sums(self.inner.solve(vectors)))
        return self.inner.whiten(vectors - self._rows(effects, self._z[None]))


def _power(matrices: Array, exponent: float) -> Array:
    """Of positive definite B × q × q × U matrices."""
    if matrices.shape[1] == 1:
        return matrices**exponent
    values, vectors = np.linalg.eigh(
        np.nan_to_num(np.moveaxis(matrices, -1, 1), posinf=0, neginf=0)
    )
    scaled = vectors * np.maximum(values, 0)[..., None, :] ** exponent
    return np.moveaxis(scaled @ vectors.swapaxes(-1, -2), 1, -1)
