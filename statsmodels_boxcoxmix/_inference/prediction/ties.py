"""Whether a fit's density makes capital out of tied values."""

from collections.abc import Callable

import numpy as np

from ..._types import Array
from .predictor import Predictor

_NARROW = 1e-3  # of a value's interval, over which the density is read
_ROWS = 500, 4000  # tied rows that are looked at: first a few, which mostly settle it
_GAIN = 10.0, 0.005  # of llf: more than any small sample's overfit, and noticeable for each row
_ATOM = 0.1  # the share of the rows at one value that no density can pass for rounding


def repeats_values(y: Array) -> bool:
    """Whether enough values are tied for any fit to gain from them."""
    return bool(np.count_nonzero(np.diff(np.sort(y)) == 0) >= _GAIN[0] / 2)


@np.errstate(all="ignore")
def gains_from_ties(y: Array, predictor: Callable[[], Predictor], counts: Array | None) -> bool:
    """Set each tied row's density against the chance of the interval that it stands for.

    That interval reaches halfway to the nearest other value. Under harmless rounding the
    density times its width is that chance, and the chances add up to the ties' share.
    """
    if counts is None and not repeats_values(y):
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
    limit = _GAIN[0] + _GAIN[1] * counts.sum()
    for size in _ROWS:
        some = tied[:: 1 + len(tied) // size]
        gains = _gains(rows[some], y[some], halves[places[some]]) * counts[some] * len(tied)
        if len(some) == len(tied) or abs(gains.mean() - limit) > 5 * gains.std() / len(some) ** 0.5:
            break
    if gains.mean() > limit:
        return True
    mode = totals.argmax()
    if totals[mode] < max(_ATOM * counts.sum(), _GAIN[0]):
        return False
    every = rows[:: 1 + len(y) // _ROWS[-1]]
    ends = np.outer(values[mode] + np.array([-1, 0, 1]) * halves[mode], np.ones(len(every)))
    if every.probabilities(ends[1])[1].any():
        return False
    return bool(_chance(every, ends[0], ends[2]).mean() < 0.4 * totals[mode] / counts.sum())


def _gains(rows: Predictor, y: Array, half: Array) -> Array:
    exact = rows.probabilities(y)[1] == 0  # not at a limit or a hurdle
    # At the end of the response's range, the density is read on the inner side.
    narrow = np.maximum(*(_chance(rows, y, y + side * _NARROW * half) for side in (-1, 1)))
    gains = np.log(2 * narrow / _NARROW / _chance(rows, y - half, y + half))
    return np.nan_to_num(gains, posinf=0, neginf=0) * exact


def _chance(rows: Predictor, one: Array, other: Array) -> Array:
    """Of a response between two values, from the nearer tail."""
    (below, _, above), (other_below, _, other_above) = map(rows.probabilities, (one, other))
    return np.abs(np.where(below < above, below - other_below, above - other_above))
