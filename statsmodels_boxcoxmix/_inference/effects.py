"""Average effects of the covariates on the mean, and their gradients."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._types import Array
from .predictor import Predictor

WithGradient = tuple[Array, Array]  # a value for each row, and its gradient in the fitted vector


class Effects:
    """How the mean of some rows changes with their covariates; with ``log``, how its log does."""

    def __init__(self, rows: Predictor, log: bool) -> None:
        self.rows, self.log = rows, log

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

    def _at(self, exog: Array) -> WithGradient:
        mean, gradient = replace(self.rows, exog=exog).with_gradient(self.rows.response.mean)
        return (np.log(mean), gradient / mean[:, None]) if self.log else (mean, gradient)

    def change(self, before: Array, after: Array, per: Array | float = 1.0) -> tuple[float, Array]:
        """The average change between two designs, over ``per``."""
        (low, by_low), (high, by_high) = self._at(before), self._at(after)
        weights = self.weights / per
        return float(weights @ (high - low)), weights @ (by_high - by_low)

    @cached_property
    def weights(self) -> Array:
        counts = self.rows.rows.get("counts", np.ones(len(self.rows)))
        return counts / counts.sum()

    def derivative(self, columns: Array, rates: Array) -> tuple[float, Array]:
        """The average derivative, where these columns of the design change at ``rates`` (n × m)."""
        rows, basis = self.rows, self.rows.parameters.basis
        layout, common = rows.parameters.layout, np.isin(columns, basis.fixed)
        value, gradient = 0.0, np.zeros(len(rows.x))
        if not common.all():  # these also move the spread or the masses
            move, parameters = np.zeros(rows.exog.shape), rows.parameters
            move[:, columns[~common]] = rates[:, ~common]
            origin, moved = parameters.design(0 * move[:1]), parameters.design(move)
            pairs = (moved.z, origin.z), (moved.mass_covariates, origin.mass_covariates)
            size = sum(np.abs(a - b).sum(0) for a, b in pairs if a is not None)
            step = 1e-3 / np.where(size > 0, size, 1.0)
            move *= step[:, None]
            value, gradient = self.change(rows.exog - move, rows.exog + move, 2 * step)
        for part, (slope, by_slope) in enumerate(self._slopes if common.any() else []):
            own = common.copy()
            own[common] = basis.main[columns[common]] != bool(part)
            inverse = basis.inverse[np.ix_(columns[own], basis.fixed)]
            weighted = rates[:, own] * self.weights[:, None]
            speeds = weighted @ (inverse @ layout.coef(rows.x))
            value, gradient = value + slope @ speeds, gradient + speeds @ by_slope
            layout.coef(gradient)[:] += slope @ weighted @ inverse
        return float(value), gradient
