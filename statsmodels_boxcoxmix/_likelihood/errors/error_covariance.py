"""What every covariance of a group's errors supplies, and its two simplest parts.

A `Covariance` is a block-diagonal matrix Σ over all n rows, with a block for each of G groups,
at each of B values of its f parameters. Its methods take B × m × n arrays, which hold m vectors
for each value; B may be 1 for vectors that all values share. Nothing of size n × n is formed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..._types import Array
from ..design import Design


class Covariance(ABC):
    """The covariance Σ of the errors of rows that are arranged by group."""

    groups: Design

    @abstractmethod
    def solve(self, vectors: Array) -> Array:
        """Σ⁻¹ times the vectors."""

    @abstractmethod
    def solve_derivatives(self, vectors: Array) -> Array:
        """The derivatives of `solve` in each parameter (B × f × m × n)."""

    @property
    @abstractmethod
    def log_det(self) -> Array:
        """The log-determinant of each group's block (B × G)."""

    @property
    @abstractmethod
    def log_det_derivatives(self) -> Array:
        """The derivatives of `log_det` in each parameter (B × f × G)."""

    @abstractmethod
    def hessian(self, vectors: Array, counts: Array) -> Array:
        """The Hessian of ``Σ v'Σ⁻¹v + Σ counts · log_det`` (B × f × f); counts are B × G."""

    @abstractmethod
    def whiten(self, vectors: Array) -> Array:
        """W times the vectors, where ``W Σ W'`` is the identity."""


class Independent(Covariance):
    """The identity, with no parameters. A row that is repeated counts that many times."""

    def __init__(self, groups: Design) -> None:
        self.groups = groups

    def solve(self, vectors: Array) -> Array:
        return vectors if self.groups.repeats is None else vectors * self.groups.repeats

    def solve_derivatives(self, vectors: Array) -> Array:
        return np.zeros((len(vectors), 0, *vectors.shape[1:]))

    @property
    def log_det(self) -> Array:
        return np.zeros((1, self.groups.n_groups))

    @property
    def log_det_derivatives(self) -> Array:
        return np.zeros((1, 0, self.groups.n_groups))

    def hessian(self, vectors: Array, counts: Array) -> Array:
        return np.zeros((len(vectors), 0, 0))

    def whiten(self, vectors: Array) -> Array:
        return vectors if self.groups.repeats is None else vectors * np.sqrt(self.groups.repeats)


class Scaled(Covariance):
    """``D Σ₀ D``, where D holds each row's standard deviation.

    A row's log σ is ``coefficients @ covariates``, less half the log of any known weight. The
    parameters are those of Σ₀, and then the coefficients (B × s). The covariates are s × n, or
    s × 1 if all rows share them: a single 1 makes the coefficient log σ itself.
    """

    def __init__(
        self, inner: Covariance, coefficients: Array, covariates: Array, weights: Array | None
    ) -> None:
        self.inner, self.groups, self.covariates = inner, inner.groups, covariates
        self._log_sigmas = coefficients @ covariates
        if weights is not None:
            self._log_sigmas = self._log_sigmas - 0.5 * np.log(weights)
        self._inverse = np.exp(-self._log_sigmas)[:, None]

    def solve(self, vectors: Array) -> Array:
        return self._inverse * self.inner.solve(self._inverse * vectors)

    def _by_covariate(self, scaled: Array) -> tuple[Array, Array]:
        """The vectors times each covariate (B × s × m × n), and Σ₀⁻¹ times those."""
        moved = scaled[:, None] * self.covariates[:, None]
        flat = moved.reshape(len(moved), -1, moved.shape[-1])
        return moved, self.inner.solve(flat).reshape(moved.shape)

    def solve_derivatives(self, vectors: Array) -> Array:
        scaled = self._inverse * vectors
        own = self.inner.solve(scaled)[:, None] * -self.covariates[:, None]
        own -= self._by_covariate(scaled)[1]
        every = joined(self.inner.solve_derivatives(scaled), own)
        every *= self._inverse[:, None]
        return every

    def _summed(self, values: Array) -> Array:
        groups = self.groups
        if values.shape[-1] < groups.n_rows:
            return values * groups.counts
        return groups.sum(values if groups.repeats is None else values * groups.repeats)

    @cached_property
    def log_det(self) -> Array:
        return self.inner.log_det + 2 * self._summed(self._log_sigmas)

    @cached_property
    def log_det_derivatives(self) -> Array:
        return joined(self.inner.log_det_derivatives, 2 * self._summed(self.covariates)[None])

    def hessian(self, vectors: Array, counts: Array) -> Array:
        scaled = self._inverse * vectors
        moved, solved = self._by_covariate(scaled)
        twice = (self.inner.solve(scaled)[:, None] * self.covariates[:, None]) + solved
        across = -2 * inner_products(moved, self.inner.solve_derivatives(scaled))
        return bordered(
            self.inner.hessian(scaled, counts), across, 2 * inner_products(moved, twice)
        )

    def whiten(self, vectors: Array) -> Array:
        return self.inner.whiten(self._inverse * vectors)


def joined(first: Array, second: Array) -> Array:
    """Two stacks side by side along their second axis; either may have a first axis of 1."""
    runs = max(len(first), len(second))
    parts = [np.broadcast_to(part, (runs, *part.shape[1:])) for part in (first, second)]
    return np.concatenate(parts, axis=1)


def inner_products(left: Array, right: Array) -> Array:
    """Of B × a × … and B × b × … arrays, over all their later axes (B × a × b)."""
    size = int(np.prod(left.shape[2:]))
    left, right = (array.reshape(*array.shape[:2], size) for array in (left, right))
    return left @ right.swapaxes(1, 2)


def bordered(corner: Array, across: Array, own: Array) -> Array:
    """Symmetric matrices from their upper left, lower left and lower right blocks."""
    size = corner.shape[-1]
    full = np.empty((len(own), size + own.shape[-1], size + own.shape[-1]))
    full[:, :size, :size], full[:, size:, size:] = corner, own
    full[:, size:, :size], full[:, :size, size:] = across, across.swapaxes(1, 2)
    return full
