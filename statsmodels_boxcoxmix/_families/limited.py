"""A transformed normal that is recorded within limits, or rounded, or both.

A recorded value stands for an interval of the unlimited one. A limit takes the whole
tail beyond it, and so does the lowest step of a rounded Box-Cox response.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._types import Array, Value
from . import jet
from .normal_tails import log_density_or_tail, log_interval_or_tail
from .response import HALF_LOG_2PI, Cases, Rows
from .transformed import TransformedNormal, normal_between

_STEPS = 48  # a rounded response's mean sums this many steps, and integrates over the rest
_ON_GRID = 1e-6  # a value this many steps from a rounded one counts as equal to it


@dataclass(frozen=True)
class Limited(TransformedNormal):
    """The rows' ``low`` and ``high`` hold the limits; ``limits`` says where they come from."""

    limits: tuple[float, float] = (-np.inf, np.inf)  # NaN for one that differs by row
    step: float = 0.0
    origin: float = 0.0  # one of the rounded values

    plain = False

    @property
    def has_density(self) -> bool:
        return not self.step

    def is_possible(self, rows: Rows) -> Array:
        y = rows["y"]
        recorded_zero = (y == 0) & ((y == self._limits(rows)[0]) | bool(self.step))
        return super().is_possible(rows) | recorded_zero

    def dense(self, rows: Rows) -> Array:
        low, high = self._limits(rows)
        return (rows["y"] > low) & (rows["y"] < high)

    def _limits(self, rows: Rows) -> tuple[Any, Any]:
        return rows.get("low", self.limits[0]), rows.get("high", self.limits[1])

    def prepared(self, rows: Rows) -> Rows:
        y, (low, high), half = rows["y"], self._limits(rows), self.step / 2
        open_below = (y <= low) | (y - half <= self.power.lowest)
        open_above = (y >= high) & ~open_below
        start, stop = (
            np.where(open_below, y + half, y - half),
            np.where(open_above, y - half, y + half),
        )
        at_end = np.minimum(start, stop) <= self.power.lowest  # censored at 0, where T is -1/λ
        least = y[y > self.power.lowest].min(initial=self.power.anchor)
        return {
            **rows,
            "y": np.where(y > self.power.lowest, y, least / 2),
            "start": np.where(at_end, self.power.anchor, start),
            "stop": np.where(at_end, self.power.anchor, stop),
            "at_end": at_end * 1.0,
            "side": open_below * 1.0 - open_above,
            "exact": ~(open_below | open_above) * (not self.step),
        }

    def log_density(self, rows: Rows, etas: list[Value], psi: list[Value]) -> Value:
        log_sigma, shape = self._log_sigma(rows, psi[0]), psi[1:]
        start, rest = self.transform(rows["start"], shape), None
        if self.step:
            width, precision = self.transform(rows["stop"], shape) - start, jet.exp(-log_sigma)
            middle = (start + width * 0.5 - etas[0]) * precision
            return log_interval_or_tail(middle, width * precision, rows["side"])
        if rows["exact"].any() or rows["at_end"].any():
            rest = (self.log_jacobian(rows["y"], shape) - log_sigma) * rows["exact"]
        if rows["at_end"].any():
            start = start + jet.power(shape[0], -1) * (
                rows["at_end"] * (-self.power.anchor / self.unit)
            )
            rest = rest + np.where(jet.lift(shape[0]).value > 0, 0.0, -np.inf)
        density = log_density_or_tail(etas[0] - start, log_sigma, rows["side"])
        return density if rest is None else density + rest

    def log_constant(self, rows: Rows) -> Array:
        return -HALF_LOG_2PI * rows["exact"]

    def _range(self, at: Cases) -> tuple[Any, Any]:
        (start, stop), (low, high) = super()._range(at), self._limits(at.rows)
        taken = np.isfinite(low) | (self.step > 0 and self.power.lowest == 0)
        return np.where(taken, -np.inf, start), np.where(np.isfinite(high), np.inf, stop)

    def latent(self, y: Array, shape: list[float]) -> Array:
        end = self.power.limits(shape)[0] / self.unit
        return np.where(
            y == self.power.lowest, end if self.power.lowest == 0 else y, super().latent(y, shape)
        )

    def _steps(self, y: Array) -> Array:
        return (y - self.origin) / self.step

    def _interval(self, y: Array, at: Cases) -> tuple[Array, Array]:
        (low, high), start, stop = self._limits(at.rows), y, y
        if self.step:
            start = self.origin + (np.ceil(self._steps(y) - _ON_GRID) - 0.5) * self.step
            stop = self.origin + (np.floor(self._steps(y) + _ON_GRID) + 0.5) * self.step
            start, stop = (
                np.where(end <= self.power.lowest, -np.inf, end) for end in (start, stop)
            )
        start = np.where(y <= low, -np.inf, np.where(y > high, np.inf, start))
        stop = np.where(y >= high, np.inf, np.where(y < low, -np.inf, stop))
        return self.latent(start, at.shape), self.latent(stop, at.shape)

    def density(self, y: Array, at: Cases) -> Array:
        return super().density(y, at) / (self.step or 1.0)

    def to_raw(self, value: Array, at: Cases) -> Array:
        y = self.inverse(value, at.shape)
        if self.power.lowest == 0:
            y = np.where(value <= self.latent(np.zeros(1), at.shape), 0.0, y)
        if self.step:
            y = self.origin + np.floor(self._steps(y) + 0.5) * self.step
            y = np.round(y, 9 - int(np.log10(self.step)))  # so that 3 × 0.1 equals 0.3
        return np.clip(y, *self._limits(at.rows))

    def _clipped_mean(self, at: Cases, low: Any, high: Any) -> Array:
        """The mean of the unrounded response, held between two values."""
        eta, first, last = self._trimmed_range(at)
        low, high = np.broadcast_arrays(np.maximum(low, self.power.lowest), high, eta)[:2]
        start, stop = (
            np.clip((self.latent(end, at.shape) - eta) / at.sigma, first, last)
            for end in (low, high)
        )
        at = replace(at, eta=eta)
        chances = (
            normal_between(first, start),
            normal_between(start, stop),
            normal_between(stop, last),
        )
        values = low, self._mean_between(start, stop, at, self._peak_shift(at)), high
        total = sum(np.where(p > 0, p * value, 0) for p, value in zip(chances, values, strict=True))
        return total / normal_between(first, last)

    def _mean(self, at: Cases) -> Array:
        low, high = self._limits(at.rows)
        if not self.step:
            return self._clipped_mean(at, low, high)
        least = self.to_raw(self.ppf(1e-15, at), at)
        values = np.minimum(least + self.step * np.arange(_STEPS + 2)[:, None], high)
        above = self._chance(self._interval(values[:-1], at)[1], np.inf, at)
        mean, wide = least + (np.diff(values[:-1], axis=0) * above[:-1]).sum(0), above[-2] > 1e-15
        if wide.any():  # with the Euler-Maclaurin term
            rest = self._clipped_mean(
                at[wide], values[-2, wide], np.broadcast_to(high, wide.shape)[wide]
            )
            mean[wide] += rest - values[-2, wide] - self.step * (above[-2] - above[-1])[wide] / 24
        return mean

    @np.errstate(all="ignore")
    def positive_part(self, at: Cases) -> tuple[Array, Array]:
        zero = self._interval(np.zeros(1), at)[1]
        log_chance = special.log_ndtr((at.eta - zero) / at.sigma) - np.log1p(-self.outside(at))
        # Further out the chance underflows, and the mean hardly changes.
        near = replace(
            at, eta=np.maximum(at.eta, np.where(zero < np.inf, zero - 30 * at.sigma, -np.inf))
        )
        near = replace(
            near, rows={**near.rows, "low": np.maximum(self._limits(at.rows)[0], 0 * at.eta)}
        )
        chance = self._chance(zero, np.inf, near)
        exact = self.probabilities(np.zeros(1), at)[2]
        return np.where(exact > 1e-200, np.log(exact), log_chance), self.mean(near) / chance

    @np.errstate(all="ignore")
    def uncensored_mean(self, at: Cases) -> Array:
        """Below 0, Box-Cox is continued as an odd power, so that λ = 1 gives Tobit's mean."""
        free = replace(at, rows={})
        if self.power.lowest != 0 or at.shape[0] <= 0:
            return TransformedNormal(self.power, self.unit, self.normalize).mean(free)
        floored = replace(self, limits=(0.0, np.inf), step=0.0)
        if self.limits[0] == -np.inf and not self.step:
            return replace(floored, limits=(-np.inf, np.inf)).mean(free)
        mirrored = replace(free, eta=2 * self.latent(np.zeros(1), at.shape) - at.eta)
        return floored.mean(free) - (0 if self.limits[0] == -np.inf else floored.mean(mirrored))

    def mean_interval(self, mean: Array, half: Array, shape: list[float]) -> tuple[Array, Array]:
        low, high = np.where(np.isnan(self.limits), [-np.inf, np.inf], self.limits)
        ends = super().mean_interval(mean, half, shape)
        return np.maximum(ends[0], low), np.minimum(ends[1], high)

    def latent_residuals(self, y: Array, at: Cases) -> Array:
        start, stop = ((end - at.eta) / at.sigma for end in self._interval(y, at))
        exact, side = ~(start < stop), np.isinf(start) * 1.0 - np.isinf(stop)
        start, stop = np.where(side > 0, stop, start), np.where(side < 0, start, stop)
        (middle,) = jet.variables([(start + stop) / 2])
        slope = log_interval_or_tail(middle, np.where(exact, 1.0, stop - start), side).d(0)
        return at.sigma * np.where(exact, start, -slope)
