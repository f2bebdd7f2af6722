"""Log probabilities of a standard normal, exact far out, for arrays and jets.

``side`` is 1 for all values below a point, -1 for all above it, and 0 otherwise.
"""

import numpy as np
from scipy import special

from .._types import Array, Value
from . import jet
from .response import HALF_LOG_2PI

_UNDERFLOW = -30.0  # below this the probabilities are taken in logs, which is slower


def _log_between(start: Array, stop: Array) -> Array:
    value = np.log(special.ndtr(stop) - special.ndtr(start))
    if (far := stop < _UNDERFLOW).any():
        upper = special.log_ndtr(stop[far])
        lower = special.log_ndtr(np.broadcast_to(start, far.shape)[far])
        value[far] = upper + np.log(-np.expm1(lower - upper))
    return value


def log_density_or_tail(z: Value, side: Array) -> Value:
    """Where ``side`` is 0, the log-density less its constant. ``side`` spans the last axis."""
    at, tails = jet.lift(z).value, np.flatnonzero(side)
    value, stop = at * at * -0.5, at[..., tails] * side[tails]
    value[..., tails] = chance = _log_between(np.array(-np.inf), stop)
    if not isinstance(z, jet.Jet):
        return value
    slope, bend = -at, np.full(at.shape, -1.0)
    hazard = np.exp(-0.5 * stop * stop - HALF_LOG_2PI - chance)
    slope[..., tails], bend[..., tails] = hazard * side[tails], -hazard * (stop + hazard)
    return jet.compose(value, [z], [slope], [[bend]])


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
    bend = left * drop - w * by_width
    if not isinstance(width, jet.Jet):
        return jet.compose(value, [middle], [slope], [[bend - slope * slope]])
    across = -(m + slope) * by_width - w / 4 * slope
    bends = [[bend - slope * slope, across], [across, bend / 4 - by_width * by_width]]
    return jet.compose(value, [middle, width], [slope, by_width], bends)
