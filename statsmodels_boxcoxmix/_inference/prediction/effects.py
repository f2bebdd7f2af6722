"""Average effects of the covariates on the mean, and their gradients."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array
from .predictor import Predictor

WithGradient = tuple[Array, Array]  # a value for each row, and its gradient in the fitted vector

_ODD = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which mixes bits well


def design_of(rows: Predictor) -> Array:
    """The rows' covariates, with their offset as a last column."""
    return np.column_stack([rows.exog, rows.rows.get("offset", np.zeros(len(rows)))])


def at_design(rows: Predictor, design: Array) -> Predictor:
    """The inverse of `design_of`."""
    return replace(rows, exog=design[:, :-1], rows={**rows.rows, "offset": design[:, -1]})


def distinct(rows: Predictor, keys: Any = 0) -> tuple[Predictor, Array]:
    """Each kind of row once, with its count, and the places of those rows.

    Rows are of one kind if their hashes agree, which start from ``keys``.
    """
    extras = [values for name, values in rows.rows.items() if name != "counts"]
    for column in (*rows.exog.T, *extras):
        keys = keys ^ column.astype(float).view(np.uint64)
        for _ in range(2):  # a small whole number has only its highest bits set
            keys = (keys ^ keys >> 32) * _ODD
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    own, counts = rows[firsts], np.bincount(kinds, rows.rows.get("counts"))
    return replace(own, rows={**own.rows, "counts": counts}), firsts


class Effects:
    """How the mean of some rows changes with their covariates; with ``log``, how its log does."""

    def __init__(self, rows: Predictor, log: bool) -> None:
        self.rows, self.log = rows, log
        self._averages: dict[bytes, tuple[float, Array]] = {}

    @cached_property
    def _mean(self) -> WithGradient:
        return self.rows.with_gradient(self.rows.response.mean)

    @cached_property
    def _slopes(self) -> list[WithGradient]:
        """The derivatives in each linear predictor."""
        slopes = [
            self.rows.with_gradient(self.rows.slope(i)) for i in range(len(self.rows.design.parts))
        ]
        if not self.log:
            return slopes
        mean, by_mean = self._mean
        return [
            (s / mean, (by - (s / mean)[:, None] * by_mean) / mean[:, None]) for s, by in slopes
        ]

    def _at(self, rows: Predictor) -> WithGradient:
        mean, gradient = rows.with_gradient(rows.response.mean)
        return (np.log(mean), gradient / mean[:, None]) if self.log else (mean, gradient)

    def _average(self, columns: Array, values: Array) -> tuple[float, Array]:
        """With other values in some columns; a factor's contrasts share their reference."""
        table = design_of(self.rows)
        table[:, columns] = values
        rows = distinct(at_design(self.rows, table))[0]  # setting a factor makes many alike
        key, counts = design_of(rows).tobytes(), rows.rows["counts"]
        if key not in self._averages:
            (mean, gradient), weights = self._at(rows), counts / counts.sum()
            self._averages[key] = float(weights @ mean), weights @ gradient
        return self._averages[key]

    def change(self, columns: Array, before: Array, after: Array) -> tuple[float, Array]:
        """The average change between two settings of some columns of `design_of`."""
        (low, by_low), (high, by_high) = (self._average(columns, v) for v in (before, after))
        return high - low, by_high - by_low

    @cached_property
    def weights(self) -> Array:
        counts = self.rows.rows.get("counts", np.ones(len(self.rows)))
        return counts / counts.sum()

    def derivative(self, columns: Array, rates: Array) -> tuple[float, Array]:
        """The average derivative, as these columns of `design_of` change at ``rates`` (n × m)."""
        rows, basis = self.rows, self.rows.parameters.basis
        value, gradient, offset = 0.0, np.zeros(len(rows.x)), columns == rows.exog.shape[1]
        if offset.any():
            (slope, by_slope), speeds = self._slopes[0], rates[:, offset].sum(1) * self.weights
            value, gradient = slope @ speeds, speeds @ by_slope
            columns, rates = columns[~offset], rates[:, ~offset]
        layout, common = rows.parameters.layout, np.isin(columns, basis.fixed) & (not rows.trims)
        if not common.all():  # these also move the spread, the masses or the nodes
            move, parameters = np.zeros(rows.exog.shape), rows.parameters
            move[:, columns[~common]] = rates[:, ~common]
            origin, moved = parameters.design(0 * move[:1]), parameters.design(move)
            pairs = [(moved.z, origin.z), (moved.mass_covariates, origin.mass_covariates)]
            pairs += [(moved.x, origin.x)] * rows.trims
            size = sum(np.abs(a - b).sum(0) for a, b in pairs if a is not None)
            step = 1e-3 / np.where(size > 0, size, 1.0)
            move *= step[:, None]
            low, high = (self._at(replace(rows, exog=rows.exog + s * move)) for s in (-1, 1))
            weights = self.weights / (2 * step)
            value += weights @ (high[0] - low[0])
            gradient += weights @ (high[1] - low[1])
        for part, (slope, by_slope) in enumerate(self._slopes if common.any() else []):
            own = common.copy()
            own[common] = basis.main[columns[common]] != bool(part)
            inverse = basis.inverse[np.ix_(columns[own], basis.fixed)]
            weighted = rates[:, own] * self.weights[:, None]
            speeds = weighted @ (inverse @ layout.coef(rows.x))
            value, gradient = value + slope @ speeds, gradient + speeds @ by_slope
            layout.coef(gradient)[:] += slope @ weighted @ inverse
        return float(value), gradient
