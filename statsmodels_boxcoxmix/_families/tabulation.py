"""Evaluates a costly smooth function at very many points, by interpolating in a table."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._types import Array

_ORDER = 8  # points of the table that each cell's polynomial passes through
_TO_POWERS = np.linalg.inv(np.vander(np.arange(_ORDER) - (_ORDER // 2 - 1.0)))
_ERROR = 1.1e-3  # that polynomial's error is about this times the table's eighth differences
_ACCURACY = 1e-8  # relative; a cell that misses it is computed exactly


def tabulated(function: Callable[[Array], Array], x: Array, step: float) -> Array:
    """``function(x)``, interpolated between multiples of ``step`` wherever that is as good."""
    low, high = np.floor(np.array([x.min(initial=np.inf), x.max(initial=-np.inf)]) / step)
    if not 0 < 8 * (high - low + _ORDER) < x.size - 1000:  # too few points to repay a table
        return function(x)
    table = function(np.arange(low - (_ORDER // 2 - 1), high + _ORDER // 2 + 2) * step)
    windows = sliding_window_view(table[:-1], _ORDER)
    exact = ~(_ERROR * np.abs(np.diff(table, _ORDER)) <= _ACCURACY * np.abs(windows).max(1))
    powers = _TO_POWERS @ windows.T
    flat, values, size = x.ravel(), np.empty(x.size), 16_384  # so many points stay in cache
    for part in (slice(i, i + size) for i in range(0, x.size, size)):
        steps = flat[part] / step
        cells = np.floor(steps)
        steps -= cells
        cells = (cells - low).astype(np.intp)
        total = powers[0].take(cells)
        for row in powers[1:]:
            total *= steps
            total += row.take(cells)
        if exact.any() and (rough := exact[cells]).any():
            total[rough] = function(flat[part][rough])
        values[part] = total
    return values.reshape(x.shape)
