"""A response that is normal after a power transformation.

Where the normal error reaches past the range of the transformation, it is
truncated to that range.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from .._types import Array, Value
from . import jet
from .response import HALF_LOG_2PI, Cases, Response, Rows
from .tabulation import tabulated
from .transformations import Power, clipped_log_of_power

_REACH = 9.0  # standard deviations; the normal has no mass beyond, in floats
_FAR = 30.0  # a predictor further outside the range acts as if it were here
_CHUNK = 2048
_STEPS_IN_SIGMA = 12  # of a table of the mean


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
    normal_errors = True
    plain = True

    @property
    def shape_names(self) -> tuple[str, ...]:
        return self.power.shape_names

    @property
    def continuous(self) -> bool:
        return self.plain

    def is_possible(self, rows: Rows) -> Array:
        return np.isfinite(rows["y"]) & (rows["y"] > self.power.lowest)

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

    def log_sigma_floor(self, y: Array) -> float:
        return np.log(1e-9)

    def _log_sigma(self, rows: Rows, log_sigma: Value) -> Value:
        return log_sigma - 0.5 * np.log(rows["weights"]) if "weights" in rows else log_sigma

    def log_density(self, rows: Rows, etas: list[Value], psi: list[Value]) -> Value:
        return self._normal_part(rows, etas[0], psi, 1.0)

    def _normal_part(self, rows: Rows, eta: Value, psi: list[Value], counted: Any) -> Value:
        """The log-density times ``counted``, with few passes over arrays as large as eta."""
        y, log_sigma = rows["y"], self._log_sigma(rows, psi[0])
        error, rest = eta - self.transform(y, psi[1:]), self.log_jacobian(y, psi[1:]) - log_sigma
        return normal_exponent(error, log_sigma, counted) + rest * counted

    def log_constant(self, rows: Rows) -> Array:
        return np.full(len(rows["y"]), -HALF_LOG_2PI)

    def pooled_eta(self, rows: Rows, total: Callable[[Array], Array], shape: list[Array]) -> Array:
        weights = rows.get("weights", np.ones(len(rows["y"])))
        return total(self.transform(rows["y"], shape) * weights) / (total(weights) + 1e-300)

    def cases(self, etas: list[Array], log_sigma: Any, shape: list[float], rows: Rows) -> Cases:
        others = {name: values for name, values in rows.items() if name in ("low", "high")}
        log_sigma = self._log_sigma(rows, log_sigma)
        if np.size(log_sigma) and not np.ptp(log_sigma):  # then means can be read from a table
            log_sigma = np.ravel(log_sigma)[0]
        return Cases(etas[0], log_sigma, shape, others)

    def inverse(self, value: Array, shape: list[float]) -> Array:
        return self.power.inverse(value * self.unit, shape)

    def to_raw(self, value: Array, at: Cases) -> Array:
        return self.inverse(value, at.shape)

    def _range(self, at: Cases) -> tuple[Any, Any]:
        """Where the normal error is truncated."""
        low, high = self.power.limits(at.shape)
        return low / self.unit, high / self.unit

    def _window(self, at: Cases) -> tuple[Array, Array, Array]:
        """Eta, and `_range` in standard deviations from it."""
        (low, high), sigma = self._range(at), at.sigma
        eta = np.clip(at.eta, low - _FAR * sigma, high + _FAR * sigma)
        return eta, (low - eta) / sigma, (high - eta) / sigma

    def outside(self, at: Cases) -> Array:
        _, low, high = self._window(at)
        return special.ndtr(low) + special.ndtr(-high)

    def _chance(self, start: Any, stop: Any, at: Cases) -> Array:
        """That the transformed response lies between two values."""
        eta, low, high = self._window(at)
        start, stop = (np.clip((end - eta) / at.sigma, low, high) for end in (start, stop))
        return normal_between(start, stop) / normal_between(low, high)

    def latent(self, y: Array, shape: list[float]) -> Array:
        """`transform`, which is infinite at and past the ends of its domain."""
        inside = (y > self.power.lowest) & np.isfinite(y)
        t = self.transform(np.where(inside, y, self.power.anchor), shape)
        return np.where(inside, t, np.where(y > 0, np.inf, -np.inf))

    def latent_residuals(self, y: Array, at: Cases) -> Array:
        """The expected error on the transformed scale, given what was recorded."""
        return self.latent(y, at.shape) - at.eta

    def _interval(self, y: Array, at: Cases) -> tuple[Array, Array]:
        """The transformed values that are recorded as ``y``."""
        t = self.latent(y, at.shape)
        return t, t

    def probabilities(self, y: Array, at: Cases) -> tuple[Array, Array, Array]:
        start, stop = self._interval(y, at)
        inside = np.zeros(at.eta.shape) if start is stop else self._chance(start, stop, at)
        return self._chance(-np.inf, start, at), inside, self._chance(stop, np.inf, at)

    def density(self, y: Array, at: Cases) -> Array:
        _, low, high = self._window(at)
        density = super().density(y, at) / normal_between(low, high)
        dense = self.dense({**at.rows, "y": y})
        return density if isinstance(dense, slice) else np.where(dense, density, np.inf)

    def cdf(self, value: Array, at: Cases) -> Array:
        if np.all(self._clearance(at) > _REACH):
            return special.ndtr((value - at.eta) / at.sigma)
        return self._chance(-np.inf, value, at)

    def ppf(self, q: Any, at: Cases) -> Array:
        eta, low, high = self._window(at)
        if np.isfinite(low).any():  # each form is exact in the tail that is cut
            z = -special.ndtri((1 - q) * special.ndtr(-low))
        else:
            z = special.ndtri(q * special.ndtr(high))
        return eta + at.sigma * z

    def _clearance(self, at: Cases) -> Array:
        """The distance to the nearer end of `_range`, in standard deviations."""
        low, high = self._range(at)
        return np.minimum(at.eta - low, high - at.eta) / at.sigma

    def _trimmed_window(self, at: Cases) -> tuple[Array, Array, Array]:
        """`_window`, stopping short of an end at which y is infinite."""
        eta, low, high = self._window(at)
        return eta, -trimmed(-low) if np.isinf(self.power.lowest) else low, trimmed(high)

    def _tilt(self, at: Cases) -> Array:
        """How far, in standard deviations, y's growth shifts the integrand."""
        ends = self.inverse(at.eta + at.sigma * np.array([[-0.5], [0.5]]), at.shape)
        slopes = self.power.log_slope(ends, at.shape)
        bend = np.abs(slopes[1] - slopes[0])
        if self.power.lowest == 0:
            bend = np.maximum(bend, np.log(ends[1] / ends[0]))
        return np.minimum(np.nan_to_num(bend, nan=_FAR), _FAR)

    @np.errstate(all="ignore")
    def mean(self, at: Cases) -> Array:
        if any(np.ndim(values) for values in (at.log_sigma, *at.rows.values())):
            return in_chunks(self._mean, at)
        step = at.sigma / _STEPS_IN_SIGMA
        return tabulated(lambda eta: in_chunks(self._mean, replace(at, eta=eta)), at.eta, step)

    def _mean(self, at: Cases) -> Array:
        tilt = self._tilt(at)
        # The short rule needs y to be smooth, and on one side of 0, over its reach.
        ends_at_zero = self.power.lowest == 0 and at.shape[0] > 0  # far gentler than at infinity
        smooth = (self._clearance(at) > _REACH * (1 if ends_at_zero else 2)) & (tilt < 1)
        if np.isinf(self.power.lowest):
            ends = self.inverse(at.eta + at.sigma * np.array([[-_REACH], [_REACH]]), at.shape)
            smooth &= ends[0] * ends[1] > 0
        mean, (nodes, weights), own = np.empty(len(at.eta)), _rule("hermite"), at[smooth]
        mean[smooth] = weights @ self.inverse(own.eta + own.sigma * nodes[:, None], at.shape)
        mean[smooth] /= weights.sum()
        if not smooth.all():
            eta, low, high = self._trimmed_window(at[~smooth])
            own = replace(at[~smooth], eta=eta)
            mean[~smooth] = self._mean_between(low, high, own, tilt[~smooth])
        return mean

    def _mean_between(self, low: Array, high: Array, at: Cases, tilt: Array) -> Array:
        """The mean of y, given an error between so many standard deviations."""
        start = np.maximum(low, np.minimum(-_REACH - tilt, high - 4))
        stop = np.minimum(high, np.maximum(_REACH + tilt, low + 4))
        nodes, weights = _rule("legendre")
        z = start + (stop - start) * (nodes[:, None] + 1) / 2
        weights = weights[:, None] * np.exp(0.5 * (np.clip(0, start, stop) ** 2 - z * z))
        return (self.inverse(at.eta + at.sigma * z, at.shape) * weights).sum(0) / weights.sum(0)

    def mean_interval(self, mean: Array, half: Array, shape: list[float]) -> tuple[Array, Array]:
        if self.power.lowest != 0:
            return super().mean_interval(mean, half, shape)
        lmbda = float(np.clip(shape[0], 0, 1))  # log-normal at 0
        half = np.minimum(half / (mean + 1e-300), 1e300)
        return (
            mean * np.exp(clipped_log_of_power(-half, lmbda)),
            mean * np.exp(clipped_log_of_power(half, lmbda)),
        )

    def truncation_share(self, at: Cases) -> Array:
        doubt = self.outside(at)
        if self.power.lowest == 0 and at.shape[0] > 0:
            # Untruncated, the inverse would go on below 0 as its own mirror image, as at λ = 1.
            if (close := doubt > 1e-6).any():
                at = at[close]
                mirrored = replace(at, eta=2 * self._range(at)[0] - at.eta)
                doubt[close] *= 1 + self.mean(mirrored) / self.mean(at)
            return doubt
        close = doubt > 1e-19
        if close.any():
            centre, low, high = self._trimmed_window(at := at[close])
            end = np.where(np.isfinite(high), high, low)
            last = np.abs(self.inverse(centre + at.sigma * end, at.shape))
            typical = np.abs(self.inverse(centre, at.shape)) + at.sigma * self.unit
            doubt[close] += np.minimum(special.ndtr(-np.abs(end)) * last / typical, 1)
        return doubt


def normal_exponent(error: Value, log_sigma: Value, weights: Any) -> Value:
    """``-weights error² / 2σ²``; ``error`` is a jet if ``log_sigma`` is."""
    bend = -weights * np.exp(-2 * jet.lift(log_sigma).value)
    slope = bend * jet.lift(error).value
    value = 0.5 * slope * jet.lift(error).value
    if isinstance(log_sigma, jet.Jet):
        across, twice = -2 * slope, -2 * value
        bends = [[bend, across], [across, -2 * twice]]
        return jet.compose(value, [error, log_sigma], [slope, twice], bends)
    return jet.compose(value, [error], [slope], [[bend]]) if isinstance(error, jet.Jet) else value


def trimmed(end: Array) -> Array:
    """Where a standard normal stops short of an upper end at which a mean would diverge.

    The extra trim is 100 times the mass beyond the end, and at most 1% of the mass inside.
    """
    beyond, inside = special.ndtr(-end), special.ndtr(end)
    extra = 100 * beyond * inside / (inside + 1e4 * beyond)
    short = np.where(end > 0, -special.ndtri(beyond + extra), special.ndtri(inside - extra))
    return np.minimum(short, end * np.where(end > 0, 0.99, 1))


def normal_between(start: Array, stop: Array) -> Array:
    """``Φ(stop) - Φ(start)``, from the nearer tail."""
    upper = start > -stop
    return special.ndtr(np.where(upper, -start, stop)) - special.ndtr(np.where(upper, -stop, start))


def in_chunks(function: Callable[[Cases], Array], at: Cases) -> Array:
    """Apply a function of flat cases to a few at a time, to keep its quadrature in cache."""
    flat = at.map(np.ravel)
    parts = [function(flat[i : i + _CHUNK]) for i in range(0, at.eta.size, _CHUNK)]
    return np.concatenate(parts or [flat.eta]).reshape(at.eta.shape)
