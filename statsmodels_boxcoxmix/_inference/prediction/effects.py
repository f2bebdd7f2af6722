"""Averages of predictions, and of their changes with the covariates, within subsets of the rows.

Means, contrasts and marginal effects are all weighted sums of `Linearized` values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._types import Array
from .linearization import Linearized, linearized, slope
from .predictor import Predictor


@dataclass(frozen=True)
class Averages:
    """Some estimates, with what the delta method needs."""

    values: Array
    gradient: Array  # estimates × parameters
    group_errors: sparse.csr_array | None = None  # see `Linearized.group_errors`

    @classmethod
    def stacked(cls, parts: Sequence[Averages]) -> Averages:
        errors = [part.group_errors for part in parts if part.group_errors is not None]
        return cls(
            np.concatenate([part.values for part in parts]),
            np.vstack([part.gradient for part in parts]),
            sparse.vstack(errors, format="csr") if errors else None,
        )

    def plus(self, other: Averages, factor: float = 1.0) -> Averages:
        """With ``factor`` times the averages of other rows, or of another quantity, added."""
        errors = self.group_errors
        if other.group_errors is not None:
            errors = factor * other.group_errors + (0 if errors is None else errors)
        values = self.values + factor * other.values
        return Averages(values, self.gradient + factor * other.gradient, errors)

    def scaled(self, origin: float, slope: float) -> Averages:
        errors = None if self.group_errors is None else slope * self.group_errors
        return Averages(origin + slope * self.values, slope * self.gradient, errors)

    def covariance(self, of_vector: Array) -> Array:
        covariance = self.gradient @ of_vector @ self.gradient.T
        if self.group_errors is not None:
            covariance += (self.group_errors @ self.group_errors.T).toarray()
        return covariance


def subset_weights(subsets: Array, counts: Array) -> sparse.csr_array:
    """The matrix (subsets × rows) that averages each subset, its rows counted so many times."""
    shares = counts / np.bincount(subsets, counts)[subsets]
    return sparse.csr_array((shares, (subsets, np.arange(len(subsets)))))


def design_of(rows: Predictor) -> Array:
    """The rows' covariates, with their offset as a last column."""
    return np.column_stack([rows.exog, rows.rows.get("offset", np.zeros(len(rows)))])


def at_design(rows: Predictor, design: Array) -> Predictor:
    """The inverse of `design_of`."""
    return replace(rows, exog=design[:, :-1], rows={**rows.rows, "offset": design[:, -1]})


class Effects:
    """How the mean of some rows changes with their covariates; with ``log``, how its log does."""

    def __init__(
        self,
        rows: Predictor,
        weights: sparse.csr_array,
        log: bool,
        group_errors: Callable[[Linearized], sparse.csr_array | None],
    ) -> None:
        self.rows, self.weights, self.log, self.group_errors = rows, weights, log, group_errors
        self._reference: tuple[Array, Array, Averages] | None = None

    def _averages(self, rows: Linearized) -> Averages:
        values = self.weights @ rows.values
        return Averages(values, rows.gradient(self.weights), self.group_errors(rows))

    def _mean(self, rows: Predictor) -> Linearized:
        mean = linearized(rows, rows.response.mean)
        return mean.log() if self.log else mean

    @cached_property
    def _slopes(self) -> list[Linearized]:
        """The derivatives of the mean, or of its log, in each linear predictor."""
        rows, mean = self.rows, self.rows.response.mean
        slopes = [linearized(rows, slope(rows, mean, part)) for part in range(len(rows.z))]
        if self.log:
            means = linearized(rows, mean)
            slopes = [each.over(means) for each in slopes]
        return slopes

    def _mean_at(self, columns: Array, values: Array) -> Averages:
        design = design_of(self.rows)
        design[:, columns] = values
        return self._averages(self._mean(at_design(self.rows, design)))

    def change(self, columns: Array, before: Array, after: Array, width: int) -> Averages:
        """The average change between two settings of columns of `design_of`, over ``width``."""
        last = self._reference  # a factor's levels come in a run, and share their reference
        if last is None or not (
            np.array_equal(last[0], columns) and np.array_equal(last[1], before)
        ):
            self._reference = last = columns, before, self._mean_at(columns, before)
        return self._mean_at(columns, after).plus(last[2], -1).scaled(0, 1 / width)

    def derivative(self, columns: Array, rates: Array) -> Averages:
        """The average derivative, as these columns of `design_of` change at ``rates`` (n × m)."""
        rows, count = self.rows, self.weights.shape[0]
        total = Averages(np.zeros(count), np.zeros((count, len(rows.x))))
        offset = columns == rows.exog.shape[1]
        common = np.isin(columns, rows.parameters.basis.fixed) & (not rows.trims)
        for block in rows.parameters.error_blocks:
            common &= ~np.isin(columns, block.reads)
        if offset.any():
            total = total.plus(self._average(self._slopes[0], rates[:, offset].sum(1)))
        if common.any():
            total = total.plus(self._by_chain_rule(columns[common], rates[:, common]))
        if (others := ~(offset | common)).any():
            total = total.plus(self._by_differences(columns[others], rates[:, others]))
        return total

    def _average(self, values: Linearized, factor: Array) -> Averages:
        return self._averages(values.chained(values.values * factor, factor))

    def _by_chain_rule(self, columns: Array, rates: Array) -> Averages:
        """For columns that move nothing but the linear predictors, by a common coefficient."""
        basis, layout = self.rows.parameters.basis, self.rows.parameters.layout
        parts = []
        for part, slopes in enumerate(self._slopes):
            own = basis.main[columns] != bool(part)
            inverse = basis.inverse[np.ix_(columns[own], basis.fixed)]
            found = self._average(slopes, rates[:, own] @ (inverse @ layout.coef(self.rows.x)))
            by_coef = self.weights @ (rates[:, own] * slopes.values[:, None]) @ inverse
            layout.coef(found.gradient)[:] += by_coef
            parts.append(found)
        return parts[0] if len(parts) == 1 else parts[0].plus(parts[1])

    def _by_differences(self, columns: Array, rates: Array) -> Averages:
        """For columns that also move the variance, the masses or the quadrature nodes."""
        rows, move = self.rows, np.zeros(self.rows.exog.shape)
        move[:, columns] = rates
        step = 1e-3 / _standardized_size(rows, move)
        move *= step[:, None]
        low, high = (
            self._average(self._mean(replace(rows, exog=rows.exog + sign * move)), 0.5 / step)
            for sign in (-1, 1)
        )
        return high.plus(low, -1)


def _standardized_size(rows: Predictor, move: Array) -> Array:
    """The size of each row's move in the standardized covariates; 1 for no move."""
    origin, moved = (rows.parameters.design(each) for each in (0 * move[:1], move))
    pairs = [(moved.z, origin.z), (moved.mass_covariates, origin.mass_covariates)]
    pairs += [(own, origin.error_covariates[name]) for name, own in moved.error_covariates.items()]
    pairs += [(moved.x, origin.x)] * rows.trims
    size = sum(np.abs(a - b).sum(0) for a, b in pairs if a is not None)
    return np.where(size > 0, size, 1.0)
