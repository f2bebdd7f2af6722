"""Whether a fit's density makes capital out of tied values."""

from collections.abc import Callable

import numpy as np

from ..._types import Array
from .predictor import Predictor

_NARROW = 1e-3  # of a value's interval, over which the density is read
_MOST_ROWS = 4000  # tied rows that are looked at
_GAIN = 10.0, 0.005  # of llf: more than any small sample's overfit, and noticeable for each row
_ATOM = 0.1  # the share of the rows at one value that no density can pass for rounding


@np.errstate(all="ignore")
def gains_from_ties(y: Array, predictor: Callable[[], Predictor], counts: Array | None) -> bool:
    """Set each tied row's density against the chance of the interval that it stands for.

    That interval reaches halfway to the nearest other value. Under harmless rounding the
    density times its width is that chance, and the chances add up to the ties' share.
    """
    if counts is None and np.count_nonzero(np.diff(np.sort(y)) == 0) < _GAIN[0] / 2:
        return False
    counts, rows = np.ones(len(y)) if counts is None else counts, predictor()
    values, places = np.unique(y, return_inverse=True)
    totals = np.bincount(places, counts)
    tied = np.flatnonzero(totals[places] > 1)
    if len(values) < 2 or counts[tied].sum() < _GAIN[0]:
        return False
    gaps = np.diff(values)
    halves = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)) / 2
    tied = tied[np.argsort(y[tied], kind="stable")]
    some = tied[:: 1 + len(tied) // _MOST_ROWS]
    own, at, half = rows[some], y[some], halves[places[some]]
    exact = own.probabilities(at)[1] == 0  # not at a limit or a hurdle
    # At the end of the response's range, the density is read on the inner side.
    narrow = np.maximum(*(_chance(own, at, at + side * _NARROW * half) for side in (-1, 1)))
    gains = np.log(2 * narrow / _NARROW / _chance(own, at - half, at + half))
    gain = np.nan_to_num(gains, posinf=0, neginf=0) * exact @ counts[some] * len(tied) / len(some)
    if gain > _GAIN[0] + _GAIN[1] * counts.sum():
        return True
    mode = totals.argmax()
    if totals[mode] < max(_ATOM * counts.sum(), _GAIN[0]):
        return False
    every = rows[:: 1 + len(y) // _MOST_ROWS]
    ends = np.outer(values[mode] + np.array([-1, 0, 1]) * halves[mode], np.ones(len(every)))
    if every.probabilities(ends[1])[1].any():
        return False
    return bool(_chance(every, ends[0], ends[2]).mean() < 0.4 * totals[mode] / counts.sum())


def _chance(rows: Predictor, one: Array, other: Array) -> Array:
    """Of a response between two values, from the nearer tail."""
    (below, _, above), (other_below, _, other_above) = map(rows.probabilities, (one, other))
    return np.abs(np.where(below < above, below - other_below, above - other_above))
