"""Whether a fit's likelihood is inflated by tied values, which a density cannot describe."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..._types import Array

# A gain in log-likelihood counts if it is more than a small sample's overfit could give, plus an
# amount for each row.
_LEAST_GAIN, _LEAST_GAIN_PER_ROW = 10.0, 0.005


class Distributions(Protocol):
    """Each row's fitted distribution; a `Predictor` is one."""

    def __getitem__(self, rows: Array | slice, /) -> Distributions: ...

    def probabilities(self, y: Array, /) -> Array:
        """The chances of a response below, at and above each row's ``y`` (3 × n)."""


def repeats_values(y: Array) -> bool:
    """Whether enough values are tied for any fit to gain from them."""
    return bool(np.count_nonzero(np.diff(np.sort(y)) == 0) >= _LEAST_GAIN / 2)


@np.errstate(all="ignore")
def gains_from_ties(y: Array, predictor: Callable[[], Distributions], counts: Array | None) -> bool:
    """Compare each tied row's density with the probability of the interval that it stands for.

    That interval extends halfway to the nearest other value. If the rounding is harmless, the
    density times the interval's width equals that probability. A fit also fails if a tenth of
    the rows share one value, and it gives that value's interval far less probability.
    """
    if counts is None and not repeats_values(y):
        return False
    counts, rows = np.ones(len(y)) if counts is None else counts, predictor()
    values, places = np.unique(y, return_inverse=True)
    totals = np.bincount(places, counts)
    tied = np.flatnonzero(totals[places] > 1)
    if len(values) < 2 or counts[tied].sum() < _LEAST_GAIN:
        return False
    gaps = np.diff(values)
    halves = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)) / 2
    tied = tied[np.argsort(y[tied], kind="stable")]
    limit = _LEAST_GAIN + _LEAST_GAIN_PER_ROW * counts.sum()
    for size in (500, 4000):  # a small sample of the tied rows usually settles it
        some = tied[:: 1 + len(tied) // size]
        gains = _gains(rows[some], y[some], halves[places[some]]) * counts[some] * len(tied)
        if len(some) == len(tied) or abs(gains.mean() - limit) > 5 * gains.std() / len(some) ** 0.5:
            break
    if gains.mean() > limit:
        return True
    mode = totals.argmax()
    if totals[mode] < max(0.1 * counts.sum(), _LEAST_GAIN):
        return False
    spaced = slice(None, None, 1 + len(y) // 4000)
    ends = np.outer(values[mode] + np.array([-1, 0, 1]) * halves[mode], np.ones(len(y[spaced])))
    if (sample := rows[spaced]).probabilities(ends[1])[1].any():
        return False
    return bool(_chance(sample, ends[0], ends[2]).mean() < 0.4 * totals[mode] / counts.sum())


@np.errstate(all="ignore")
def rounding_gain(y: Array, rows: Distributions, counts: Array | None) -> float:
    """By how much the log densities exceed the log probabilities of the intervals ``y ± 1/2``."""
    counts = np.ones(len(y)) if counts is None else counts
    some = np.argsort(y, kind="stable")[:: 1 + len(y) // 20_000]  # a sample of large data
    gains = _gains(rows[some], y[some], np.full(len(some), 0.5))
    return float(np.average(gains, weights=counts[some]) * counts.sum())


def _gains(rows: Distributions, y: Array, half: Array) -> Array:
    """The log of each row's density times ``2 * half``, over the probability of ``y ± half``."""
    exact = rows.probabilities(y)[1] == 0  # not at a limit or a hurdle
    # The density is read from a narrow interval: at the end of the response's range, the inner one.
    share = 1e-3
    narrow = np.maximum(*(_chance(rows, y, y + side * share * half) for side in (-1, 1)))
    gains = np.log(2 * narrow / share / _chance(rows, y - half, y + half))
    return np.nan_to_num(gains, posinf=0, neginf=0) * exact


def _chance(rows: Distributions, one: Array, other: Array) -> Array:
    """The probability of a response between two values, computed from the nearer tail."""
    (below, _, above), (other_below, _, other_above) = map(rows.probabilities, (one, other))
    return np.abs(np.where(below < above, below - other_below, above - other_above))
