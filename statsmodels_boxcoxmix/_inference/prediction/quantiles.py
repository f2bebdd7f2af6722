"""Quantiles of a mixture, by inverting its distribution function in all rows at once."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..._families.response import Cases, Response
from ..._types import Array

# Given trial values and their rows: how far the distribution function is above its target.
Excess = Callable[[Array, Array], Array]

_MOST_ITERATIONS = 100


def of_mixture(response: Response, weights: Array, cases: Cases, q: float) -> Array:
    """Each row's quantile, which lies between the quantiles of its cases."""
    weights = weights * response.share_above_zero(cases)
    passed = weights.sum(0)
    level = np.full(len(passed), q)
    if "logit" in cases.rows:  # under a hurdle, the level among the positive values
        level = np.clip(1 - (1 - q) / passed, 1e-300, None)
    weights = weights / passed
    ends = np.where(weights > 1e-12 * min(q, 1 - q), response.ppf(level, cases), np.nan)
    low, high = np.fmin.reduce(ends) - response.discrete, np.fmax.reduce(ends)

    def excess(value: Array, rows: Array) -> Array:  # on the probit scale, it is nearly linear
        chances = np.nan_to_num(response.cdf(value, cases[:, rows]))
        reached = (weights[:, rows] * chances).sum(0)
        return special.ndtri(np.clip(reached, 1e-300, 1 - 1e-16)) - special.ndtri(level[rows])

    value = (_least_whole_number if response.discrete else _root)(excess, low, high)
    return np.where(level > 1e-300, response.to_raw(value, cases[0]), 0.0)


def _least_whole_number(excess: Excess, low: Array, high: Array) -> Array:
    """The least whole number at which the excess is not negative, by bisection."""
    for _ in range(_MOST_ITERATIONS):
        middle = np.floor((low + high) / 2)
        if not (rows := np.flatnonzero((low < middle) & (middle < high))).size:
            break
        reached = excess(middle[rows], rows) >= 0
        low[rows[~reached]], high[rows[reached]] = middle[rows[~reached]], middle[rows[reached]]
    return high


def _root(excess: Excess, low: Array, high: Array) -> Array:
    """The Illinois form of regula falsi, on the rows that have not yet converged."""
    root, rows = high.copy(), np.flatnonzero(low < high)
    a, b = low[rows], high[rows]
    at_a, at_b = excess(a, rows), excess(b, rows)
    for _ in range(_MOST_ITERATIONS):
        share = np.nan_to_num(at_b / (at_b - at_a), nan=0.5).clip(0, 1)
        root[rows] = new = b - share * (b - a)
        at_new = excess(new, rows)
        crossed = at_new * at_b < 0
        a, at_a = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2)
        going = (np.abs(at_new) > 1e-11) & (np.abs(new - a) > 1e-15 * np.abs(new))
        if not going.any():
            break
        rows, a, at_a, b, at_b = (v[going] for v in (rows, a, at_a, new, at_new))
    return root
