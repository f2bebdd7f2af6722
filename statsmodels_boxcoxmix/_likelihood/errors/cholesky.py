"""Derivatives in the entries of a Cholesky factor L, where ``L L'`` is part of a covariance."""

from __future__ import annotations

import numpy as np

from ..._types import Array


class Cholesky:
    """Factors (B × q × q) whose parameters are their entries at ``rows`` and ``columns``."""

    def __init__(self, factor: Array, rows: Array, columns: Array) -> None:
        self.factor, self.rows, self.columns = factor, rows, columns

    @classmethod
    def of(cls, entries: Array, q: int) -> Cholesky:
        """From every entry of the lower triangles, by row."""
        factor, (rows, columns) = np.zeros((len(entries), q, q)), np.tril_indices(q)
        factor[:, rows, columns] = entries
        return cls(factor, rows, columns)

    @property
    def derivatives(self) -> Array:
        """Of ``L L'`` in each parameter (B × f × q × q)."""
        unit = np.eye(self.factor.shape[-1])[self.rows]
        half = unit[:, :, None] * self.factor.swapaxes(1, 2)[:, self.columns, None]
        return half + half.swapaxes(2, 3)

    def times(self, vectors: Array) -> Array:
        """Each of the `derivatives` times B × m × q × G vectors (B × f × m × q × G)."""
        return self.derivatives[:, :, None] @ vectors[:, None]

    def traces(self, matrices: Array) -> Array:
        """The trace of each of the `derivatives` times B × q × q × G matrices (B × f × G)."""
        return 2 * np.einsum("bijg,bjk->bikg", matrices, self.factor)[:, self.rows, self.columns]

    def hessian(self, precision: Array, solved: Array, counts: Array) -> Array:
        """As `Covariance.hessian`, in the coordinates in which ``L L'`` adds to the covariance.

        ``precision`` is the whole covariance's inverse there (B × q × q × G), and ``solved`` is
        that inverse times the vectors (B × m × q × G).
        """
        runs, q = len(solved), self.factor.shape[-1]
        observed = np.einsum("bmig,bmjg->bijg", solved, solved)
        expected = precision * counts[:, None, None]
        left, right = (a.reshape(runs, q * q, -1) for a in (precision, 2 * observed - expected))
        pairs = (left @ right.swapaxes(1, 2)).reshape(runs, q, q, q, q)
        pairs = pairs.transpose(0, 1, 3, 2, 4).reshape(runs, q * q, q * q)
        flat = self.derivatives.reshape(runs, -1, q * q)
        excess = (expected - observed).sum(-1)[:, self.rows[:, None], self.rows]
        same_column = self.columns[:, None] == self.columns
        return flat @ pairs @ flat.swapaxes(1, 2) + 2 * excess * same_column
