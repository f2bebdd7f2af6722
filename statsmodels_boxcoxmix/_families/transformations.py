"""The power families, in a form that neither overflows nor cancels.

With T the textbook transformation, each family computes
``h(y) = (T(y) - T(a)) / T'(a)`` about an anchor ``a`` in the middle of the
data. The argument ``shape`` is ``[lmbda]``, or ``[lmbda, log(gamma)]``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._types import Array, Value
from . import jet

Shape = Sequence[Value]

_CANCELS = 0.02  # if λu is smaller throughout, the quick form of the derivatives in λ loses digits


def power_of_log(u: Value, lmbda: Value, scale: float = 1.0) -> Value:
    """The Box-Cox transform of ``exp(u)``, times ``scale``."""
    if isinstance(u, jet.Jet):
        return jet.exprel(lmbda * u) * u * scale
    at = jet.lift(lmbda).value
    at = np.where(np.abs(at) < 1e-100, 1e-100, at)
    value = np.expm1(at * u) * (scale / at)
    if not isinstance(lmbda, jet.Jet):
        return value
    if not np.abs(at).min() * max(np.max(u, initial=0), -np.min(u, initial=0)) > _CANCELS:
        return jet.exprel(lmbda * u) * (u * scale)
    grown = (value + scale / at) * u
    slope = grown - value * (1 / at)
    return jet.compose(value, [lmbda], [slope], [[grown * u - slope * (2 / at)]])


def log_of_power(t: Value, lmbda: Value) -> Value:
    """The inverse of `power_of_log`."""
    return jet.logrel(lmbda * t) * t


def clipped_log_of_power(t: Array, lmbda: float) -> Array:
    """`log_of_power`, with ``t`` held just inside its range."""
    if lmbda != 0:
        edge = -(1 - 1e-15) / lmbda
        t = np.maximum(t, edge) if lmbda > 0 else np.minimum(t, edge)
    return log_of_power(t, lmbda)


@dataclass(frozen=True)
class Power(ABC):
    """A power family about an anchor."""

    anchor: float

    name: ClassVar[str]
    title: ClassVar[str]
    shape_names: ClassVar[tuple[str, ...]] = ("lmbda",)
    lowest: ClassVar[float] = -np.inf  # the response lies above this
    mild_lmbda: ClassVar[float] = 1.0  # a power that is safe on any data

    @classmethod
    def around(cls, y: Array) -> Power:
        return cls(float(np.median(y)))

    @abstractmethod
    def forward(self, y: Array, shape: Shape) -> Value:
        """``h(y)``."""

    def of(self, y: Array, scale: float) -> Callable[[Shape], Value]:
        """``h(y)`` times ``scale`` as a function of the shape, for many calls."""
        return lambda shape: self.forward(y, shape) * scale

    @abstractmethod
    def log_slope(self, y: Array, shape: Shape) -> Value:
        """``log h'(y)``."""

    @abstractmethod
    def inverse(self, h: Array, shape: Shape) -> Array:
        """The response at ``h``, which is clipped to `limits`."""

    @abstractmethod
    def limits(self, shape: Shape) -> tuple[float, float]:
        """The range of ``h``."""

    @abstractmethod
    def textbook(self, shape: Shape) -> tuple[Value, Value]:
        """``T(a)`` and ``log T'(a)``."""

    def unit(self, y: Array) -> float:
        """A typical size of ``h(y)``."""
        y = y[:: 1 + len(y) // 10_000]
        size = np.abs(self.forward(y, [0.0]) if self.mild_lmbda == 0 else y - self.anchor)
        size = size[size > 1e-12 * size.max()]
        return float(np.median(size)) if size.size else abs(self.anchor) or 1.0


class _PowerOfLog(Power):
    """Box-Cox applied to ``exp(u(y))``."""

    @abstractmethod
    def _distance(self, y: Array, shape: Shape) -> Value:
        """``u(y) - u(a)``."""

    @abstractmethod
    def _at_distance(self, distance: Array, shape: Shape) -> Array:
        """The inverse of `_distance`."""

    @abstractmethod
    def _log_scale(self, y: Value, shape: Shape) -> Value:
        """``-log u'(y)``: the log of the change in y for a unit change in u."""

    @abstractmethod
    def _level(self, shape: Shape) -> Value:
        """``u(a)``."""

    def _scale(self, shape: Shape) -> Value:
        return jet.exp(self._log_scale(self.anchor, shape))

    def forward(self, y: Array, shape: Shape) -> Value:
        return power_of_log(self._distance(y, shape), shape[0]) * self._scale(shape)

    def log_slope(self, y: Array, shape: Shape) -> Value:
        log_ratio = self._log_scale(self.anchor, shape) - self._log_scale(y, shape)
        return shape[0] * self._distance(y, shape) + log_ratio

    def inverse(self, h: Array, shape: Shape) -> Array:
        return self._at_distance(clipped_log_of_power(h / self._scale(shape), shape[0]), shape)

    def limits(self, shape: Shape) -> tuple[float, float]:
        if shape[0] == 0:
            return -np.inf, np.inf
        edge = -float(self._scale(shape)) / float(shape[0])
        return (edge, np.inf) if shape[0] > 0 else (-np.inf, edge)

    def textbook(self, shape: Shape) -> tuple[Value, Value]:
        level = self._level(shape)
        log_slope = shape[0] * level - self._log_scale(self.anchor, shape)
        return power_of_log(level, shape[0]), log_slope


class BoxCox(_PowerOfLog):
    name = "box-cox"
    title = "Box-Cox"
    lowest = 0.0
    mild_lmbda = 0.0

    @classmethod
    def around(cls, y: Array) -> Power:
        return cls(float(np.exp(np.log(y).mean())))

    def _distance(self, y: Array, shape: Shape) -> Value:
        return np.log(y / self.anchor)

    def of(self, y: Array, scale: float) -> Callable[[Shape], Value]:
        u = self._distance(y, [])
        return lambda shape: power_of_log(u, shape[0], scale * self.anchor)

    def log_slope(self, y: Array, shape: Shape) -> Value:
        return (shape[0] - 1) * self._distance(y, shape)

    def _at_distance(self, distance: Array, shape: Shape) -> Array:
        return self.anchor * np.exp(distance)

    def _log_scale(self, y: Value, shape: Shape) -> Value:
        return np.log(y)

    def _level(self, shape: Shape) -> Value:
        return np.log(self.anchor)


class BoxCoxNegative(_PowerOfLog):
    """Box-Cox of ``(y + sqrt(y² + γ²)) / 2``, whose log is an arcsinh."""

    name = "bcn"
    title = "Box-Cox with negatives"
    shape_names = ("lmbda", "gamma")

    def _angle(self, y: Value, shape: Shape) -> Value:
        return jet.arcsinh(jet.exp(-shape[1]) * y)

    def _distance(self, y: Array, shape: Shape) -> Value:
        return self._angle(y, shape) - self._angle(self.anchor, shape)

    def _at_distance(self, distance: Array, shape: Shape) -> Array:
        return np.exp(shape[1]) * np.sinh(distance + self._angle(self.anchor, shape))

    def _log_scale(self, y: Value, shape: Shape) -> Value:
        return 0.5 * jet.log(jet.exp(2 * shape[1]) + y * y)

    def _level(self, shape: Shape) -> Value:
        return self._angle(self.anchor, shape) + shape[1] - np.log(2)


class YeoJohnson(Power):
    """The formulas assume an anchor above 0. For a negative one, y and λ are mirrored."""

    name = "yeo-johnson"
    title = "Yeo-Johnson"

    def _mirror(self, shape: Shape) -> tuple[float, Value, float]:
        """The anchor's sign, the power on its side of 0, and ``log(1 + |a|)``."""
        level = float(np.log1p(abs(self.anchor)))
        return (1.0, shape[0], level) if self.anchor >= 0 else (-1.0, 2 - shape[0], level)

    def forward(self, y: Array, shape: Shape) -> Value:
        sign, lmbda, level = self._mirror(shape)
        h = power_of_log(np.log1p(np.maximum(sign * y, 0)) - level, lmbda)
        if np.any(sign * y < 0):
            beyond = power_of_log(np.log1p(np.maximum(-sign * y, 0)), 2 - lmbda)
            h = h - jet.exp(-lmbda * level) * beyond
        return h * (sign * np.exp(level))

    def log_slope(self, y: Array, shape: Shape) -> Value:
        sign, _, level = self._mirror(shape)
        return (shape[0] - 1) * (np.sign(y) * np.log1p(np.abs(y)) - sign * level)

    def inverse(self, h: Array, shape: Shape) -> Array:
        sign, lmbda, level = self._mirror(shape)
        t, zero = sign * h * np.exp(-level), power_of_log(-level, lmbda)
        near = np.expm1(clipped_log_of_power(t, lmbda) + level)
        far = -np.expm1(clipped_log_of_power((zero - t) * np.exp(lmbda * level), 2 - lmbda))
        return sign * np.where(t >= zero, near, far)

    def limits(self, shape: Shape) -> tuple[float, float]:
        sign, lmbda, level = self._mirror(shape)
        upper = -1 / lmbda if lmbda < 0 else np.inf
        lower = -np.inf
        if lmbda > 2:
            lower = power_of_log(-level, lmbda) - np.exp(-lmbda * level) / (lmbda - 2)
        ends = sign * np.exp(level) * np.array([lower, upper])
        return float(ends.min()), float(ends.max())

    def textbook(self, shape: Shape) -> tuple[Value, Value]:
        sign, lmbda, level = self._mirror(shape)
        return power_of_log(level, lmbda) * sign, (lmbda - 1) * level


FAMILIES: dict[str, type[Power]] = {
    "box-cox": BoxCox,
    "yeo-johnson": YeoJohnson,
    "bcn": BoxCoxNegative,
}


def loses_precision(origin: float, log_slope: float, spread: float) -> bool:
    """Whether ``origin + exp(log_slope) * h`` overflows, or rounds away a ``spread`` in h."""
    log_spread = log_slope + np.log(spread)
    if not np.isfinite(origin) or abs(log_spread) > 300:  # variances must fit too
        return True
    return bool(np.finfo(float).eps * abs(origin) > 1e-4 * np.exp(log_spread))
