"""A free covariance over a few visits, of which each group may miss some."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._types import Array
from ..design import Design
from ..gaussian import inverted
from .cholesky import Cholesky
from .error_covariance import Covariance


class Attendance:
    """Which of the T visits each group attended. Groups that agree share a *pattern*."""

    def __init__(self, groups: Design, visits: Array, n_visits: int) -> None:
        self.groups, self.n_visits = groups, n_visits
        self.cells = visits * groups.n_groups + groups.spread(np.arange(groups.n_groups))
        codes, self.pattern = np.unique(groups.sum(2**visits), return_inverse=True)
        self.attended = (codes >> np.arange(n_visits)[:, None] & 1) * 1.0  # T × patterns

    def wide(self, vectors: Array) -> Array:
        """… × n rows as … × T × G, with 0 for a missed visit."""
        table = np.zeros((*vectors.shape[:-1], self.n_visits * self.groups.n_groups))
        table[..., self.cells] = vectors
        return table.reshape(*vectors.shape[:-1], self.n_visits, self.groups.n_groups)

    def long(self, table: Array) -> Array:
        """The inverse of `wide`."""
        size = self.n_visits * self.groups.n_groups
        return table.reshape(*table.shape[:-2], size).take(self.cells, axis=-1)


class Unstructured(Covariance):
    """The rows and columns of ``L L'`` for the visits that each group attended."""

    def __init__(self, attendance: Attendance, cholesky: Cholesky) -> None:
        self.groups, self.attendance, self.cholesky = attendance.groups, attendance, cholesky
        factor, attended = cholesky.factor, attendance.attended
        both = attended[:, None] * attended
        # A missed visit stands apart with variance 1, which changes no determinant.
        self._blocks = (factor @ factor.swapaxes(1, 2))[..., None] * both
        self._blocks += np.eye(len(both))[..., None] * (1 - both + 1e-13)
        inverse, self._log_det = inverted(self._blocks)
        self._precision = (inverse * both)[..., attendance.pattern]

    def _solved(self, table: Array) -> Array:
        return _times(self._precision, table)

    def solve(self, vectors: Array) -> Array:
        return self.attendance.long(self._solved(self.attendance.wide(vectors)))

    def solve_derivatives(self, vectors: Array) -> Array:
        moved = self.cholesky.times(self._solved(self.attendance.wide(vectors)))
        return -self.attendance.long(self._solved(moved))

    @property
    def log_det(self) -> Array:
        return self._log_det[:, self.attendance.pattern]

    @cached_property
    def log_det_derivatives(self) -> Array:
        return self.cholesky.traces(self._precision)

    def hessian(self, vectors: Array, counts: Array) -> Array:
        solved = self._solved(self.attendance.wide(vectors))
        return self.cholesky.hessian(self._precision, solved, counts)

    def whiten(self, vectors: Array) -> Array:
        """Each row's innovation: what the earlier visits do not predict, standardised."""
        roots = np.linalg.inv(np.linalg.cholesky(np.moveaxis(self._blocks, -1, 1)))
        roots = np.moveaxis(roots, 1, -1)[..., self.attendance.pattern]
        return self.attendance.long(_times(roots, self.attendance.wide(vectors)))

    def draw(self, rng: np.random.Generator) -> Array:
        """Errors with these correlations and variance 1, at the first value of the parameters."""
        factor = self.cholesky.factor[0]
        factor = factor / np.linalg.norm(factor, axis=1, keepdims=True)
        noise = rng.standard_normal((len(factor), self.groups.n_groups))
        return self.attendance.long(factor @ noise)


def _times(matrices: Array, table: Array) -> Array:
    """Each group's matrix (B × T × T × G) times its vectors (B × … × T × G)."""
    flat = table.reshape(len(table), -1, *table.shape[-2:])
    result = flat.transpose(0, 3, 1, 2) @ matrices.transpose(0, 3, 2, 1)
    return result.transpose(0, 2, 3, 1).reshape(len(result), *table.shape[1:])
