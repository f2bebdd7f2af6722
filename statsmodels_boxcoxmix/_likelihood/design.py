"""Covariates in an orthonormal basis, with rows arranged by group."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .._types import Array

_COLLINEAR = 1e-7


class CollinearError(ValueError):
    """Some columns are linearly dependent; ``columns`` holds their positions."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(columns)
        self.columns = columns


def triangular_factor(columns: Array, sizes: Array | None = None) -> Array:
    """R of a QR decomposition, its diagonal positive.

    ``sizes`` are the columns' norms before centring, which set their rounding
    error. Raises `CollinearError` for the first dependent set.
    """
    p = columns.shape[1]
    blocks = [np.linalg.qr(columns[i : i + 8192], mode="r") for i in range(0, len(columns), 8192)]
    factor = np.asarray(np.linalg.qr(np.vstack([*blocks, np.zeros((p, p))]), mode="r"))
    norms = np.linalg.norm(factor, axis=0)
    noise = _COLLINEAR * norms + 1e-14 * (norms if sizes is None else sizes)
    for j in np.flatnonzero(np.abs(np.diag(factor)) <= noise)[:1]:
        shares = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j])) * norms[:j]
        raise CollinearError([*np.flatnonzero(shares > 10 * noise[j]).tolist(), int(j)])
    return factor * np.sign(np.diag(factor))[:, None]


@dataclass(frozen=True)
class Basis:
    """``(exog - centre) @ inv(factor)`` has uncorrelated columns of variance 1."""

    centre: Array
    factor: Array

    @classmethod
    def of(cls, exog: Array) -> Basis:
        n, centre = len(exog), exog.mean(0)
        if not centre.size:
            return cls(centre, np.zeros((0, 0)))
        factor = triangular_factor(exog - centre, np.abs(centre) * np.sqrt(n))
        return cls(centre, factor / np.sqrt(n))

    @cached_property
    def inverse(self) -> Array:
        if not self.centre.size:
            return self.factor
        return linalg.solve_triangular(self.factor, np.eye(len(self.centre)))

    def project(self, exog: Array) -> Array:
        """The covariates in this basis, one row a covariate."""
        return self.inverse.T @ (exog - self.centre).T


@dataclass(frozen=True)
class Design:
    """Covariates ``x`` (p × n) with each group's rows adjacent.

    ``freq`` counts each group that many times, so that a few groups can stand
    for many.
    """

    x: Array
    sizes: Array
    freq: Array

    @classmethod
    def arrange(cls, x: Array, codes: Array | None) -> tuple[Design, Array | slice]:
        """The design for groups numbered by ``codes``, and its order of rows."""
        sizes = np.ones(x.shape[1], dtype=int) if codes is None else np.bincount(codes)
        rows: Array | slice = slice(None)
        if codes is not None and np.any(codes[1:] < codes[:-1]):
            rows = np.argsort(codes * len(codes) + np.arange(len(codes)))
            x = np.take(x, rows, axis=1)
        return cls(x, sizes, np.ones(len(sizes))), rows

    @property
    def n_groups(self) -> int:
        return len(self.sizes)

    @property
    def n_rows(self) -> int:
        return self.x.shape[1]

    @property
    def grouped(self) -> bool:
        return self.n_groups < self.n_rows

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def row_freq(self) -> Array:
        return self.spread(self.freq)

    @cached_property
    def total(self) -> float:
        return float(self.freq @ self.sizes)

    @cached_property
    def x_sums(self) -> Array:
        return self.sum(self.x)

    @cached_property
    def x_means(self) -> Array:
        return self.mean(self.x)

    @cached_property
    def gram(self) -> Array:
        return (self.x * self.row_freq) @ self.x.T

    def sum(self, rows: Array) -> Array:
        """Sum the last axis within groups."""
        return np.add.reduceat(rows, self.starts, axis=-1) if self.grouped else rows

    def mean(self, rows: Array) -> Array:
        return self.sum(rows) / self.sizes if self.grouped else rows

    def spread(self, groups: Array) -> Array:
        """Repeat the last axis for each row of a group."""
        return np.repeat(groups, self.sizes, axis=-1) if self.grouped else groups

    def take(self, groups: Array | slice, freq: Array | None) -> tuple[Design, Array | slice]:
        """The design of some groups, and the rows that it uses."""
        sizes, starts = self.sizes[groups], self.starts[groups]
        rows: Array | slice
        if isinstance(groups, slice):
            rows = slice(starts[0], starts[-1] + sizes[-1])
        else:
            rows = np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        x = self.x[:, rows] if isinstance(rows, slice) else np.take(self.x, rows, axis=1)
        return Design(x, sizes, self.freq[groups] if freq is None else freq), rows
