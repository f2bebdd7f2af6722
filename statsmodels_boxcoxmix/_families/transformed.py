"""A response that is normal after a power transformation.

Where the normal error extends past the range of the transformation, it is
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

_NORMAL_RANGE = 9.0  # standard deviations, beyond which a normal's mass is lost in rounding
_FARTHEST = 30.0  # standard deviations outside the range; a predictor beyond is moved here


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

    def _standard_range(self, at: Cases) -> tuple[Array, Array, Array]:
        """Eta, and the two ends of `_range` in standard deviations from it."""
        (low, high), sigma = self._range(at), at.sigma
        eta = np.clip(at.eta, low - _FARTHEST * sigma, high + _FARTHEST * sigma)
        return eta, (low - eta) / sigma, (high - eta) / sigma

    def outside(self, at: Cases) -> Array:
        _, low, high = self._standard_range(at)
        return special.ndtr(low) + special.ndtr(-high)

    def _chance(self, start: Any, stop: Any, at: Cases) -> Array:
        """The probability that the transformed response lies between two values."""
        eta, low, high = self._standard_range(at)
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
        _, low, high = self._standard_range(at)
        density = super().density(y, at) / normal_between(low, high)
        dense = self.dense({**at.rows, "y": y})
        return density if isinstance(dense, slice) else np.where(dense, density, np.inf)

    def cdf(self, value: Array, at: Cases) -> Array:
        if np.all(self._distance_to_end(at) > _NORMAL_RANGE):
            return special.ndtr((value - at.eta) / at.sigma)
        return self._chance(-np.inf, value, at)

    def ppf(self, q: Any, at: Cases) -> Array:
        eta, low, high = self._standard_range(at)
        if np.isfinite(low).any():  # each form is exact in the tail that is cut
            z = -special.ndtri((1 - q) * special.ndtr(-low))
        else:
            z = special.ndtri(q * special.ndtr(high))
        return eta + at.sigma * z

    def _distance_to_end(self, at: Cases) -> Array:
        """The distance to the nearer end of `_range`, in standard deviations."""
        low, high = self._range(at)
        return np.minimum(at.eta - low, high - at.eta) / at.sigma

    def _trimmed_range(self, at: Cases) -> tuple[Array, Array, Array]:
        """`_standard_range`, stopping short of an end at which y is infinite."""
        eta, low, high = self._standard_range(at)
        return eta, -trimmed(-low) if np.isinf(self.power.lowest) else low, trimmed(high)

    def _peak_shift(self, at: Cases) -> Array:
        """How many standard deviations from eta the integrand of the mean peaks, as y grows."""
        ends = self.inverse(at.eta + at.sigma * np.array([[-0.5], [0.5]]), at.shape)
        slopes = self.power.log_slope(ends, at.shape)
        shift = np.abs(slopes[1] - slopes[0])
        if self.power.lowest == 0:
            shift = np.maximum(shift, np.log(ends[1] / ends[0]))
        return np.minimum(np.nan_to_num(shift, nan=_FARTHEST), _FARTHEST)

    @np.errstate(all="ignore")
    def mean(self, at: Cases) -> Array:
        if any(np.ndim(values) for values in (at.log_sigma, *at.rows.values())):
            return in_chunks(self._mean, at)
        step = at.sigma / 12
        return tabulated(lambda eta: in_chunks(self._mean, replace(at, eta=eta)), at.eta, step)

    def _mean(self, at: Cases) -> Array:
        """By Gauss-Hermite quadrature, or near an end of the range by Gauss-Legendre."""
        shift = self._peak_shift(at)
        # The Gauss-Hermite rule needs y to be smooth, and of one sign, over the normal's range.
        ends_at_zero = self.power.lowest == 0 and at.shape[0] > 0  # an infinite end needs more room
        smooth = (self._distance_to_end(at) > _NORMAL_RANGE * (1 if ends_at_zero else 2)) & (
            shift < 1
        )
        if np.isinf(self.power.lowest):
            ends = self.inverse(
                at.eta + at.sigma * np.array([[-_NORMAL_RANGE], [_NORMAL_RANGE]]), at.shape
            )
            smooth &= ends[0] * ends[1] > 0
        mean, (nodes, weights), own = np.empty(len(at.eta)), _rule("hermite"), at[smooth]
        mean[smooth] = weights @ self.inverse(own.eta + own.sigma * nodes[:, None], at.shape)
        mean[smooth] /= weights.sum()
        if not smooth.all():
            eta, low, high = self._trimmed_range(at[~smooth])
            own = replace(at[~smooth], eta=eta)
            mean[~smooth] = self._mean_between(low, high, own, shift[~smooth])
        return mean

    def _mean_between(self, low: Array, high: Array, at: Cases, shift: Array) -> Array:
        """The mean of y, given an error between so many standard deviations."""
        start = np.maximum(low, np.minimum(-_NORMAL_RANGE - shift, high - 4))
        stop = np.minimum(high, np.maximum(_NORMAL_RANGE + shift, low + 4))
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
        share = self.outside(at)
        if self.power.lowest == 0 and at.shape[0] > 0:
            # Untruncated, the inverse would go on below 0 as its own mirror image, as at λ = 1.
            if (close := share > 1e-6).any():
                at = at[close]
                mirrored = replace(at, eta=2 * self._range(at)[0] - at.eta)
                share[close] *= 1 + self.mean(mirrored) / self.mean(at)
            return share
        close = share > 1e-19
        if close.any():
            centre, low, high = self._trimmed_range(at := at[close])
            end = np.where(np.isfinite(high), high, low)
            last = np.abs(self.inverse(centre + at.sigma * end, at.shape))
            typical = np.abs(self.inverse(centre, at.shape)) + at.sigma * self.unit
            share[close] += np.minimum(special.ndtr(-np.abs(end)) * last / typical, 1)
        return share


def normal_exponent(error: Value, log_sigma: Value, weights: Any) -> Value:
    """``-weights error² / 2σ²``; ``error`` is a jet if ``log_sigma`` is."""
    second = -weights * np.exp(-2 * jet.lift(log_sigma).value)
    slope = second * jet.lift(error).value
    value = 0.5 * slope * jet.lift(error).value
    if isinstance(log_sigma, jet.Jet):
        mixed, by_log_sigma = -2 * slope, -2 * value
        hessian = [[second, mixed], [mixed, -2 * by_log_sigma]]
        return jet.compose(value, [error, log_sigma], [slope, by_log_sigma], hessian)
    return jet.compose(value, [error], [slope], [[second]]) if isinstance(error, jet.Jet) else value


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
    flat, size = at.map(np.ravel), 2048
    parts = [function(flat[i : i + size]) for i in range(0, at.eta.size, size)]
    return np.concatenate(parts or [flat.eta]).reshape(at.eta.shape)
