"""Exact first and second derivatives, carried through array formulas."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from .._types import Array, Value

_SERIES_RADIUS = 0.02  # nearer to 0, the exact derivatives of f(x) / x lose digits


class Jet:
    """A value with its derivatives in numbered variables; zeros are left out."""

    __array_ufunc__ = None  # makes ``array * jet`` defer to this class

    def __init__(
        self, value: Any, first: dict[int, Any], second: dict[tuple[int, int], Any]
    ) -> None:
        self.value, self.first, self.second = value, first, second

    def d(self, i: int) -> Any:
        return self.first.get(i, 0.0)

    def dd(self, i: int, j: int) -> Any:
        return self.second.get((min(i, j), max(i, j)), 0.0)

    def nudged(self, i: int, step: float) -> Jet:
        """The value and first derivatives after a tiny step in variable ``i``."""
        first = {j: slope + step * self.dd(i, j) for j, slope in self.first.items()}
        return Jet(self.value + step * self.d(i), first, {})

    def __add__(self, other: Value) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        return Jet(
            self.value + other.value,
            _collect([*self.first.items(), *other.first.items()]),
            _collect([*self.second.items(), *other.second.items()]),
        )

    def __mul__(self, other: Value) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value * other, *self._times(other))
        first, second = self._times(other.value)
        first_other, second_other = other._times(self.value)
        cross = [
            ((min(i, j), max(i, j)), 2 * a * b if i == j else a * b)
            for i, a in self.first.items()
            for j, b in other.first.items()
        ]
        return Jet(
            self.value * other.value,
            _collect([*first.items(), *first_other.items()]),
            _collect([*second.items(), *second_other.items(), *cross]),
        )

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    def map(self, linear: Callable[[Array], Array]) -> Jet:
        """Apply a linear function of the last axis."""
        full = np.zeros(self.shape[-1:])
        first = {i: linear(a + full) for i, a in self.first.items()}
        second = {ij: linear(a + full) for ij, a in self.second.items()}
        return Jet(linear(self.value), first, second)

    def held(self, where: Array) -> Jet:
        """With no derivatives in the given places."""
        first = {i: np.where(where, 0.0, a) for i, a in self.first.items()}
        return Jet(
            self.value, first, {ij: np.where(where, 0.0, a) for ij, a in self.second.items()}
        )

    def __getitem__(self, key: Any) -> Jet:
        return self.map(lambda a: a[key])

    def __matmul__(self, matrix: Array) -> Jet:
        return self.map(lambda a: a @ matrix)

    def __neg__(self) -> Jet:
        return self * -1.0

    def __sub__(self, other: Value) -> Jet:
        return self + -other

    def __rsub__(self, other: Value) -> Jet:
        return -self + other

    def _times(self, factor: Any) -> tuple[dict[int, Any], dict[tuple[int, int], Any]]:
        return (
            {i: _product(factor, a) for i, a in self.first.items()},
            {ij: factor * a for ij, a in self.second.items()},
        )


def _product(factor: Any, term: Any) -> Any:
    # A variable's own derivative is 1: skipping it saves a pass over the rows.
    return factor if isinstance(term, float) and term == 1.0 else factor * term


def _collect(terms: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    total: dict[Any, Any] = {}
    for key, term in terms:
        total[key] = total[key] + term if key in total else term
    return total


def variables(values: Iterable[Any]) -> list[Jet]:
    """Return the values as variables 0, 1, ..."""
    return [Jet(value, {i: 1.0}, {}) for i, value in enumerate(values)]


def lift(x: Value) -> Jet:
    """Return ``x`` as a jet, constant if it is not one already."""
    return x if isinstance(x, Jet) else Jet(x, {}, {})


def total(x: Value) -> Value:
    """The sum over the last axis, which is kept."""
    return x @ np.ones((x.shape[-1], 1))


def concatenate(parts: list[Value]) -> Value:
    """Join along the last axis."""
    sizes = [part.shape[-1] for part in parts]
    if not any(isinstance(part, Jet) for part in parts):
        return np.concatenate(parts, axis=-1)
    ends = [(sum(sizes[:i]), sum(sizes[i + 1 :])) for i in range(len(parts))]
    return sum(
        lift(part).map(partial(_padded, *own)) for part, own in zip(parts, ends, strict=True)
    )


def _padded(before: int, after: int, a: Array) -> Array:
    full = np.zeros((*a.shape[:-1], before + a.shape[-1] + after))
    full[..., before : before + a.shape[-1]] = a
    return full


def apply(
    x: Value,
    function: Callable[[Any], Any],
    slopes: Callable[[Any, Any], tuple[Any, Any]],
) -> Value:
    """Apply a function whose two derivatives are ``slopes(x, function(x))``."""
    if not isinstance(x, Jet):
        return function(x)
    value = function(x.value)
    slope, curvature = slopes(x.value, value)
    return compose(value, [x], [slope], [[curvature]])


def compose(
    value: Array, inner: list[Jet], slopes: list[Array], curvatures: list[list[Array]]
) -> Jet:
    """A function of several jets, from its value and its derivatives in them."""
    scaled = [x._times(slope) for x, slope in zip(inner, slopes, strict=True)]
    cross = [
        ((i, j), _product(_product(curvature, a), b))
        for one, row in zip(inner, curvatures, strict=True)
        for other, curvature in zip(inner, row, strict=True)
        for i, a in one.first.items()
        for j, b in other.first.items()
        if i <= j
    ]
    first, second = ([item for own in scaled for item in own[m].items()] for m in (0, 1))
    return Jet(value, _collect(first), _collect([*second, *cross]))


def exp(x: Value) -> Value:
    return apply(x, np.exp, lambda _, f: (f, f))


def log(x: Value) -> Value:
    return apply(x, np.log, lambda v, _: (1 / v, -1 / v**2))


def power(x: Value, p: float) -> Value:
    def slopes(v: Array) -> tuple[Array, Array]:
        return p * v ** (p - 1), p * (p - 1) * v ** (p - 2)

    return apply(x, lambda v: v**p, lambda v, _: (2 * v, 2.0) if p == 2 else slopes(v))


def arcsinh(x: Value) -> Value:
    return apply(x, np.arcsinh, lambda v, _: ((1 + v * v) ** -0.5, -v * (1 + v * v) ** -1.5))


def softplus(x: Value) -> Value:
    """``log(1 + exp(x))``."""

    def slopes(v: Array, f: Array) -> tuple[Array, Array]:
        slope = np.exp(v - f)
        return slope, slope * np.exp(-f)

    return apply(x, lambda v: np.maximum(v, 0) + np.log1p(np.exp(-np.abs(v))), slopes)


def bernoulli(x: Value, y: Array) -> Value:
    """``y x - log(1 + exp(x))``: the log-likelihood of a share ``y`` at log odds ``x``."""
    at = lift(x).value
    small = np.exp(-np.abs(at))
    residual = y - (at > 0)
    value = residual * at - np.log1p(small)
    if not isinstance(x, Jet):
        return value
    small /= 1 + small  # the chance of the less likely outcome
    return compose(
        value, [x], [residual + np.where(at > 0, small, -small)], [[small * (small - 1)]]
    )


def log_expit(x: Value, sign: Array) -> Value:
    """`bernoulli` of outcomes 1 and 0, given as the ``sign`` 1 or -1, in fewer passes."""
    odds = np.exp(lift(x).value * -sign)
    if not odds.max(initial=0) < np.inf:
        return bernoulli(x, (sign > 0) * 1.0)
    value = np.log1p(odds)
    np.negative(value, out=value)
    if not isinstance(x, Jet):
        return value
    negative = np.subtract(-1, odds)
    odds /= negative  # minus the chance of the other outcome
    return compose(value, [x], [odds * -sign], [[np.divide(odds, -negative, out=negative)]])


def _exprel_slopes(v: Array, f: Array) -> tuple[Array, Array]:
    power = np.exp(v)
    slope = (power - f) / v
    return slope, (power - 2 * slope) / v


def _logrel_slopes(v: Array, f: Array) -> tuple[Array, Array]:
    inverse = 1 / (1 + v)
    slope = (inverse - f) / v
    return slope, -(inverse**2 + 2 * slope) / v


def _over_argument(
    function: Callable[[Any], Any], slopes: Callable[..., Any], series: Array
) -> Callable[[Value], Value]:
    """``function(x) / x``; near 0, where ``slopes`` cancel, its Taylor series serves."""
    first, second = (np.polynomial.polynomial.polyder(series, m)[::-1].tolist() for m in (1, 2))

    def ratio(v: Any) -> Any:
        v = np.where(v == 0, 1e-300, v)
        return function(v) / v

    def patched(v: Any, f: Any) -> tuple[Array, Array]:
        near = np.abs(v) < _SERIES_RADIUS
        slope, curvature = (np.asarray(a) for a in slopes(np.where(near, 1.0, v), f))
        if near.any():
            small = np.asarray(v)[near]
            slope[near], curvature[near] = (
                reduce(lambda total, term: total * small + term, terms) for terms in (first, second)
            )
        return slope, curvature

    return lambda x: apply(x, ratio, patched)


# (exp(x) - 1) / x and log(1 + x) / x, which are 1 at 0.
exprel = _over_argument(np.expm1, _exprel_slopes, 1 / special.factorial(np.arange(1, 9)))
logrel = _over_argument(np.log1p, _logrel_slopes, (-1.0) ** np.arange(11) / np.arange(1, 12))
