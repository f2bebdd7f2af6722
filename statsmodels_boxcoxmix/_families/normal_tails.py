"""Log probabilities of a standard normal, exact far out, for arrays and jets.

``side`` is 1 for all values below a point, -1 for all above it, and 0 otherwise.
"""

import numpy as np
from scipy import special

from .._types import Array, Value
from . import jet
from .response import HALF_LOG_2PI

_UNDERFLOW = -30.0  # below this the probabilities are taken in logs, which is slower


def _log_between(start: Array | None, stop: Array) -> Array:
    value = special.ndtr(stop)
    value = np.log(value if start is None else value - special.ndtr(start), out=value)
    if (far := stop < _UNDERFLOW).any():
        upper = special.log_ndtr(stop[far])
        lower = -np.inf if start is None else special.log_ndtr(start[far])
        value[far] = upper + np.log(-np.expm1(lower - upper))
    return value


def _log_below(stop: Array, slopes: bool) -> list[Array]:
    """The log chance of all lower values, and perhaps its two derivatives."""
    chance = _log_between(None, stop)
    if not slopes:
        return [chance]
    hazard = np.exp(-0.5 * stop * stop - HALF_LOG_2PI - chance)
    return [chance, hazard, -hazard * (stop + hazard)]


def log_density_or_tail(gap: Value, log_sigma: Value, side: Array) -> Value:
    """Of a point that lies ``gap`` below the mean; ``gap`` is a jet if ``log_sigma`` is.

    Where ``side``, which spans the last axis, is 0: the log-density less ``-log(σ √(2π))``.
    """
    rate = np.where(side > 0, -1.0, 1.0) * np.exp(-jet.lift(log_sigma).value)
    z, slopes = jet.lift(gap).value * rate, isinstance(gap, jet.Jet)
    if side.all():
        parts = _log_below(z, slopes)
    else:
        parts, tails = [z * z * -0.5], np.flatnonzero(side)
        parts += [-z, np.full(z.shape, -1.0)] if slopes else []
        flat = (np.arange(0, z.size, len(side))[:, None] + tails).ravel()  # a fast way to index
        for part, own in zip(parts, _log_below(z.take(flat), slopes), strict=True):
            part.put(flat, own)
    if not slopes:
        return parts[0]
    value, slope, second = parts
    if not isinstance(log_sigma, jet.Jet):
        return jet.compose(value, [gap], [slope * rate], [[second * rate**2]])
    mixed = slope + z * second
    across = mixed * -rate
    hessian = [[second * rate**2, across], [across, mixed * z]]
    return jet.compose(value, [gap, log_sigma], [slope * rate, -z * slope], hessian)


def log_interval_or_tail(middle: Value, width: Value, side: Array) -> Value:
    """Of an interval about ``middle``, whose ``width`` is 0 where it is a tail."""
    m, w = jet.lift(middle).value, jet.lift(width).value
    sign = np.copysign(1.0, np.where(side, side, -m))  # mirror each into the lower tail
    left = m * sign
    stop = left + w / 2
    value = _log_between(left - np.where(side, np.inf, w / 2), stop)
    if not isinstance(middle, jet.Jet):
        return value
    # The densities at the ends, over the probability: at the upper, and the lower less that.
    upper = np.exp(-0.5 * stop * stop - HALF_LOG_2PI - value)
    drop = upper * (np.expm1(left * w) - (side != 0))
    slope, by_width = -drop * sign, upper + drop / 2
    second = left * drop - w * by_width
    if not isinstance(width, jet.Jet):
        return jet.compose(value, [middle], [slope], [[second - slope * slope]])
    across = -(m + slope) * by_width - w / 4 * slope
    hessian = [[second - slope * slope, across], [across, second / 4 - by_width * by_width]]
    return jet.compose(value, [middle, width], [slope, by_width], hessian)
