"""A response that is normal after a power transformation.

Where the normal error reaches past the range of the transformation, it is
truncated to that range.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from .._types import Array, Value
from .response import Response
from .transformations import Power, clipped_log_of_power

_REACH = 9.0  # standard deviations; the normal has no mass beyond, in floats
_FAR = 30.0  # a predictor further outside the range acts as if it were here
_CHUNK = 2048


@cache
def _rule(name: str) -> tuple[Array, Array]:
    return special.roots_hermitenorm(12) if name == "hermite" else special.roots_legendre(96)


@dataclass(frozen=True)
class TransformedNormal(Response):
    """``power.forward(y) / unit`` is normal with mean eta."""

    power: Power
    unit: float
    normalize: bool

    n_scale = 1

    @property
    def shape_names(self) -> tuple[str, ...]:
        return self.power.shape_names

    def transform(self, y: Array, shape: Sequence[Value]) -> Value:
        return self.power.forward(y, shape) * (1 / self.unit)

    def log_jacobian(self, y: Array, shape: Sequence[Value]) -> Value:
        return self.power.log_slope(y, shape) - np.log(self.unit)

    def reporting_scale(self, shape: Sequence[Value]) -> tuple[Value, Value]:
        origin, log_slope = (
            (self.power.anchor, 0.0) if self.normalize else self.power.textbook(shape)
        )
        return origin, log_slope + np.log(self.unit)

    def eta_unit(self, psi: Array) -> Any:
        return np.exp(psi[..., 0])

    def to_raw(self, value: Array, psi: Array, trials: Any = None) -> Array:
        return self.power.inverse(value * self.unit, list(psi[1:]))

    def _window(self, eta: Array, psi: Array) -> tuple[Array, Array, Array]:
        """Eta, and the range of the transformation in standard deviations from it."""
        sigma = np.exp(psi[0])
        low, high = np.array(self.power.limits(list(psi[1:]))) / self.unit
        eta = np.clip(eta, low - _FAR * sigma, high + _FAR * sigma)
        return eta, (low - eta) / sigma, (high - eta) / sigma

    def outside(self, eta: Array, psi: Array) -> Array:
        _, low, high = self._window(eta, psi)
        return special.ndtr(low) + special.ndtr(-high)

    def cdf(self, value: Array, eta: Array, psi: Array, trials: Any = None) -> Array:
        eta, low, high = self._window(eta, psi)
        z = (value - eta) / np.exp(psi[0])
        if np.isfinite(low).any():  # each form is exact in the tail that is cut
            return 1 - special.ndtr(-z) / special.ndtr(-low)
        return special.ndtr(z) / special.ndtr(high)

    def ppf(self, q: Any, eta: Array, psi: Array, trials: Any = None) -> Array:
        eta, low, high = self._window(eta, psi)
        if np.isfinite(low).any():
            z = -special.ndtri((1 - q) * special.ndtr(-low))
        else:
            z = special.ndtri(q * special.ndtr(high))
        return eta + np.exp(psi[0]) * z

    def _trimmed_window(self, eta: Array, psi: Array) -> tuple[Array, Array, Array]:
        """`_window`, stopping short of an end at which y is infinite.

        The mean would diverge there. The extra trim is 100 times the mass
        beyond the end, and at most 1% of the mass inside.
        """

        def trim(end: Array) -> Array:
            beyond, inside = special.ndtr(-end), special.ndtr(end)
            extra = 100 * beyond * inside / (inside + 1e4 * beyond)
            trimmed = np.where(
                end > 0, -special.ndtri(beyond + extra), special.ndtri(inside - extra)
            )
            return np.minimum(trimmed, end * np.where(end > 0, 0.99, 1))

        eta, low, high = self._window(eta, psi)
        return eta, -trim(-low) if np.isinf(self.power.lowest) else low, trim(high)

    def _tilt(self, eta: Array, psi: Array) -> Array:
        """How far, in standard deviations, y's growth shifts the integrand."""
        ends = self.to_raw(eta + np.exp(psi[0]) * np.array([[-0.5], [0.5]]), psi)
        slopes = self.power.log_slope(ends, list(psi[1:]))
        bend = np.abs(slopes[1] - slopes[0])
        if self.power.lowest == 0:
            bend = np.maximum(bend, np.log(ends[1] / ends[0]))
        return np.minimum(np.nan_to_num(bend, nan=_FAR), _FAR)

    def mean(self, eta: Array, psi: Array) -> Array:
        flat = np.ravel(eta)
        with np.errstate(all="ignore"):
            parts = [self._mean(flat[i : i + _CHUNK], psi) for i in range(0, flat.size, _CHUNK)]
        return np.concatenate(parts or [flat]).reshape(np.shape(eta))

    def _mean(self, eta: Array, psi: Array) -> Array:
        sigma, tilt = np.exp(psi[0]), self._tilt(eta, psi)
        _, low, high = self._window(eta, psi)
        # The short rule needs y to be smooth, and on one side of 0, over its reach.
        smooth = (np.minimum(-low, high) > 2 * _REACH) & (tilt < 0.5)
        if np.isinf(self.power.lowest):
            ends = self.to_raw(eta + sigma * np.array([[-_REACH], [_REACH]]), psi)
            smooth &= ends[0] * ends[1] > 0
        mean = np.empty(len(eta))
        nodes, weights = _rule("hermite")
        values = self.to_raw(eta[smooth, None] + sigma * nodes, psi)
        mean[smooth] = values @ weights / weights.sum()
        if not smooth.all():
            mean[~smooth] = self._windowed_mean(eta[~smooth], psi, tilt[~smooth])
        return mean

    def _windowed_mean(self, eta: Array, psi: Array, tilt: Array) -> Array:
        eta, low, high = self._trimmed_window(eta, psi)
        start = np.maximum(low, np.minimum(-_REACH - tilt, high - 4))[:, None]
        stop = np.minimum(high, np.maximum(_REACH + tilt, low + 4))[:, None]
        nodes, weights = _rule("legendre")
        z = start + (stop - start) * (nodes + 1) / 2
        weights = weights * np.exp(-0.5 * z * z)
        values = self.to_raw(eta[:, None] + np.exp(psi[0]) * z, psi)
        return (values * weights).sum(1) / weights.sum(1)

    def mean_interval(self, mean: Array, half: Array, psi: Array) -> tuple[Array, Array]:
        if self.power.lowest != 0:
            return super().mean_interval(mean, half, psi)
        lmbda = float(np.clip(psi[1], 0, 1))  # from log-normal to symmetric
        return (
            mean * np.exp(clipped_log_of_power(-half / mean, lmbda)),
            mean * np.exp(clipped_log_of_power(half / mean, lmbda)),
        )

    def mean_doubt(self, eta: Array, psi: Array) -> Array:
        doubt = self.outside(eta, psi)
        close = doubt > 1e-19
        if close.any():
            centre, low, high = self._trimmed_window(eta[close], psi)
            end = np.where(np.isfinite(high), high, low)
            last = np.abs(self.to_raw(centre + np.exp(psi[0]) * end, psi))
            typical = np.abs(self.to_raw(centre, psi)) + np.exp(psi[0]) * self.unit
            doubt[close] += np.minimum(special.ndtr(-np.abs(end)) * last / typical, 1)
        return doubt
