"""Covariates in an orthonormal basis, with rows arranged by group."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._types import Array
from .blocks import ErrorBlock

_COLLINEAR = 1e-7
_BLOCK = 8192  # rows, which stay in cache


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
    blocks = [
        np.linalg.qr(columns[i : i + _BLOCK], mode="r") for i in range(0, len(columns), _BLOCK)
    ]
    factor = np.asarray(np.linalg.qr(np.vstack([*blocks, np.zeros((p, p))]), mode="r"))
    norms = np.linalg.norm(factor, axis=0)
    noise = _COLLINEAR * norms + 1e-14 * (norms if sizes is None else sizes)
    for j in np.flatnonzero(np.abs(np.diag(factor)) <= noise)[:1]:
        shares = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j])) * norms[:j]
        raise CollinearError([*np.flatnonzero(shares > 10 * noise[j]).tolist(), int(j)])
    return factor * np.sign(np.diag(factor))[:, None]


def _counting_sort(codes: Array) -> Array:
    """A stable argsort of codes. A change of sparse format does this far faster than numpy."""
    ones, ends = np.ones(len(codes), dtype=bool), np.arange(len(codes) + 1)
    return sparse.csc_array((ones, codes, ends)).tocsr().indices.astype(np.intp)


def order_by_group(codes: Array, within: Array | None = None) -> Array | slice:
    """The order of rows by their group's code, and then by ``within``; a slice if they have it."""
    steps = np.diff(codes)
    if np.all(steps >= 0) and (within is None or np.all(np.diff(within)[steps == 0] >= 0)):
        return slice(None)
    if within is None:
        return _counting_sort(codes)
    rows = _counting_sort(np.searchsorted(np.unique(within), within))
    return rows[_counting_sort(codes[rows])]


@dataclass(frozen=True)
class Basis:
    """``(exog - centre) @ inv(factor)`` has uncorrelated columns of variance 1.

    The ``random`` columns, whose coefficients vary by group, are combined only with each other.
    The last
    ``n_hurdle`` columns, a constant first, belong to a hurdle's linear predictor.
    """

    centre: Array
    factor: Array
    random: tuple[int, ...] = ()
    n_hurdle: int = 0

    @classmethod
    def of(cls, exog: Array, random: tuple[int, ...] = (), counts: Array | None = None) -> Basis:
        """For rows that each occur ``counts`` times."""
        n = len(exog) if counts is None else counts.sum()
        centre = exog.mean(0) if counts is None else counts @ exog / n
        if not centre.size:
            return cls(centre, np.zeros((0, 0)))
        order = np.array([*random, *(j for j in range(len(centre)) if j not in random)])
        centred = (exog - centre)[:, order] if random else exog - centre
        centred *= 1 if counts is None else np.sqrt(counts)[:, None]
        try:
            factor = triangular_factor(centred, np.abs(centre[order]) * np.sqrt(n))
        except CollinearError as error:
            raise CollinearError(sorted(order[error.columns].tolist())) from None
        back = np.argsort(order)
        return cls(centre, factor[np.ix_(back, back)] / np.sqrt(n), random)

    def with_hurdle(self, other: Basis) -> Basis:
        """This basis, followed by a constant and the columns of ``other``."""
        p, m = len(self.centre), len(other.centre) + 1
        factor = linalg.block_diag(self.factor, 1.0, other.factor)
        factor[p, p + 1 :] = other.centre
        return Basis(np.append(self.centre, np.zeros(m)), factor, (*self.random, p), m)

    @cached_property
    def fixed(self) -> Array:
        """The columns whose coefficients are common to all groups."""
        return np.delete(np.arange(len(self.centre)), self.random)

    @cached_property
    def main(self) -> Array:
        """Whether each column belongs to the response's own linear predictor."""
        return np.arange(len(self.centre)) < len(self.centre) - self.n_hurdle

    @cached_property
    def inverse(self) -> Array:
        order = np.array([*self.random, *self.fixed], dtype=int)
        inverse, square = np.zeros(self.factor.shape), np.ix_(order, order)
        if order.size:
            inverse[square] = linalg.solve_triangular(self.factor[square], np.eye(len(order)))
        return inverse

    @cached_property
    def uncentring(self) -> Array:
        """Takes an intercept and coefficients in this basis to those of the user's columns."""
        matrix = np.eye(len(self.centre) + 1)
        matrix[1:, 1:], matrix[0, 1:] = self.inverse, -self.centre @ self.inverse
        return matrix

    def project(self, exog: Array) -> Array:
        """The covariates in this basis, one row a covariate."""
        x = np.empty(exog.shape[::-1])
        for i in range(0, len(exog), _BLOCK):
            np.matmul(
                self.inverse.T, (exog[i : i + _BLOCK] - self.centre).T, out=x[:, i : i + _BLOCK]
            )
        return x


@dataclass(frozen=True)
class Design:
    """Covariates ``x`` (p × n) with each group's rows adjacent.

    ``freq`` is the frequency weight of each group, which also lets a subsample represent all the
    groups. ``repeats`` is the frequency weight of each row within its group.
    """

    x: Array
    sizes: Array
    freq: Array
    z: Array | None = None  # the covariates with random coefficients, ones first; None for ones
    n_hurdle: int = 0  # the hurdle's columns: its constant is last in ``z``, the rest last in ``x``
    mass_covariates: Array | None = None  # r × G
    repeats: Array | None = None
    error_blocks: tuple[ErrorBlock, ...] = ()
    error_covariates: dict[str, Array] = field(default_factory=dict)  # m × n, by the block's name

    @classmethod
    def of_rows(cls, basis: Basis, exog: Array, mass_covariates: Array | None = None) -> Design:
        """The design in which each row is a group."""
        x, n, z = basis.project(exog), len(exog), None
        if basis.random:
            x, z = x[basis.fixed], np.vstack([np.ones(n), x[list(basis.random)]])
        return cls(x, np.ones(n, dtype=int), np.ones(n), z, basis.n_hurdle, mass_covariates)

    def arranged(
        self, codes: Array | None, counts: Array | None, within: Array | None = None
    ) -> tuple[Design, Array | slice]:
        """Its rows, each ``counts`` times, in groups numbered by ``codes``; and their order.

        Each group's rows are sorted by ``within``, if that is given.
        """
        if codes is None:
            return self if counts is None else replace(self, freq=counts), slice(None)
        rows, sizes = order_by_group(codes, within), np.bincount(codes)
        firsts = np.arange(len(codes))[rows][np.cumsum(sizes) - sizes]
        design = replace(self, repeats=counts)
        return design.taken(rows, firsts, sizes, np.ones(len(sizes))), rows

    def taken(self, rows: Any, groups: Any, sizes: Array, freq: Array) -> Design:
        """The design of these rows, which make up these groups."""
        x, z, repeats = (_columns(a, rows) for a in (self.x, self.z, self.repeats))
        masses = _columns(self.mass_covariates, groups)
        errors = {name: _columns(own, rows) for name, own in self.error_covariates.items()}
        return Design(x, sizes, freq, z, self.n_hurdle, masses, repeats, self.error_blocks, errors)

    @property
    def n_effects(self) -> int:
        return 1 if self.z is None else len(self.z)

    @cached_property
    def parts(self) -> list[tuple[slice, slice]]:
        """The rows of ``x`` and of ``z`` in each linear predictor."""
        p, q = len(self.x), self.n_effects
        if not self.n_hurdle:
            return [(slice(0, p), slice(0, q))]
        cut = p - self.n_hurdle + 1
        return [(slice(0, cut), slice(0, q - 1)), (slice(cut, p), slice(q - 1, q))]

    def predictor(self, part: int, coef: Array, effects: Array) -> Array:
        """A linear predictor (… × K × n), from effects that are … × K × q × (G or 1)."""
        fixed, random = self.parts[part]
        effects = effects[..., random, :]
        effects = effects if effects.shape[-1] == 1 else self.spread(effects)
        eta = (coef[..., fixed] @ self.x[fixed])[..., None, :] + effects[..., 0, :]
        for i in range(1, effects.shape[-2]):
            eta += effects[..., i, :] * self.z[random.start + i]  # type: ignore[index]
        return eta

    def predictors(self, coef: Array, effects: Array) -> list[Array]:
        return [self.predictor(part, coef, effects) for part in range(len(self.parts))]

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
    def counts(self) -> Array:
        """The number of observations in each group."""
        return self.sizes.astype(float) if self.repeats is None else self.sum(self.repeats)

    @cached_property
    def total(self) -> float:
        return float(self.freq @ self.counts)

    @cached_property
    def x_means(self) -> Array:
        return self.mean(self.x)

    @cached_property
    def balanced(self) -> bool:
        return not np.ptp(self.sizes)

    def sum(self, rows: Array) -> Array:
        """Sum the last axis within groups."""
        if not self.grouped:
            return rows
        if self.balanced and rows.dtype == float:  # a product is several times faster
            sums = rows.reshape(-1, self.sizes[0]) @ np.ones(self.sizes[0])
            return sums.reshape(*rows.shape[:-1], self.n_groups)
        return np.add.reduceat(rows, self.starts, axis=-1)

    def summer(self, covariates: Array) -> sparse.csr_array:
        """The matrix (covariates G × n) that sums rows times each covariate, and their repeats."""
        m, n = covariates.shape
        values = covariates if self.repeats is None else covariates * self.repeats
        starts = np.append(n * np.arange(m)[:, None] + self.starts, m * n)
        entries = values.ravel(), np.tile(np.arange(n), m), starts
        return sparse.csr_array(entries, shape=(m * self.n_groups, n))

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
        return self.taken(rows, groups, sizes, self.freq[groups] if freq is None else freq), rows


def _columns(array: Any, which: Array | slice) -> Any:
    if array is None:
        return None
    return array[..., which] if isinstance(which, slice) else np.take(array, which, axis=-1)
