"""The log of a link's probability and of its complement, exact however small either is.

Each function gives a value and its two derivatives in the linear predictor.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._types import Array

Derivatives = tuple[Array, Array, Array]
Tail = Callable[[Array], Derivatives]


def _mirrored(tail: Tail, eta: Array) -> Derivatives:
    value, slope, second = tail(-eta)
    return value, -slope, second


def _complement(tail: Tail, eta: Array) -> Derivatives:
    log_p, slope, second = tail(eta)
    rest, p = -np.expm1(log_p), np.exp(log_p)
    value, rate = np.where(p < 0.5, np.log1p(-p), np.log(rest)), -p / rest
    return value, rate * slope, rate * (slope**2 / rest + second)


def _linear(eta: Array) -> Derivatives:
    return eta, np.ones_like(eta), np.zeros_like(eta)


def _root(power: float, eta: Array) -> Derivatives:
    return np.log(eta) / power, 1 / (power * eta), -1 / (power * eta**2)


def _normal(eta: Array) -> Derivatives:
    slope = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
    second = np.where(eta < -1e3, 1 / eta**2 - 1, -slope * (eta + slope))
    return special.log_ndtr(eta), slope, second


def _cauchy(eta: Array) -> Derivatives:
    small = np.arctan2(1, np.abs(eta)) / np.pi
    value = np.where(eta > 0, np.log1p(-small), np.log(small))
    slope = np.exp(-value) / (np.pi * (1 + eta**2))
    return value, slope, -slope * (2 * eta / (1 + eta**2) + slope)


def _no_event(eta: Array) -> Derivatives:
    value = -np.exp(eta)
    return value, value, value


def _some_event(eta: Array) -> Derivatives:
    rate = np.exp(np.minimum(eta, 700))
    slope = 1 / special.exprel(rate)
    value = np.where(rate < 1, eta + np.log(special.exprel(-rate)), np.log1p(-np.exp(-rate)))
    return value, slope, slope * np.where(rate < 1e-4, -rate / 2 - rate**2 / 12, 1 - rate - slope)


def _of_distribution(distribution: Any, sign: int, eta: Array) -> Derivatives:
    value = distribution.logcdf(eta) if sign > 0 else distribution.logsf(eta)
    slope, step = sign * np.exp(distribution.logpdf(eta) - value), 1e-5 * (1 + np.abs(eta))
    growth = (distribution.logpdf(eta + step) - distribution.logpdf(eta - step)) / (2 * step)
    return value, slope, slope * (np.where(np.isfinite(growth), growth, 0) - slope)


def of_distribution(distribution: Any) -> tuple[Tail, Tail]:
    """For the quantile function of a scipy distribution."""
    return partial(_of_distribution, distribution, 1), partial(_of_distribution, distribution, -1)


def of_power(power: float) -> tuple[Tail, Tail]:
    return partial(_root, power), partial(_complement, partial(_root, power))


TAILS: dict[str, tuple[Tail, Tail]] = {
    "log": (_linear, partial(_complement, _linear)),
    "logc": (partial(_complement, _linear), _linear),
    "probit": (_normal, partial(_mirrored, _normal)),
    "cauchy": (_cauchy, partial(_mirrored, _cauchy)),
    "cloglog": (_some_event, _no_event),
    "loglog": (partial(_mirrored, _no_event), partial(_mirrored, _some_event)),
}
