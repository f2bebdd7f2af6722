"""What `compare` needs to know of a fit's likelihood, whichever library made it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from .._types import Array
from .sample import Rows, Sample

# "mixed" is a probability for some rows and a density for others, as under a hurdle. "ties" is
# a density whose likelihood is inflated by tied values.
Measure = Literal["density", "probability", "mixed", "ties"]


@dataclass(frozen=True)
class Entry:
    """A maximised likelihood, as that of one form of the response."""

    label: str
    llf: float
    df: int  # without one dispersion
    nobs: int
    fingerprint: str  # of the response's values
    measure: Measure
    k_mass: float = 1
    lmbda: float = np.nan
    uncounted: str = ""  # the name of the estimated dispersion, if there is one
    step: float | None = 1.0  # the width of the intervals that have probabilities; None for labels
    totals: str = ""  # the fingerprint of the counts behind weighted proportions or rates
    fixed_groups: int = 0  # the number of groups whose intercepts are conditioned out
    grouping: str = ""  # a fingerprint of those groups, if the data are at hand
    # How far a density's llf exceeds the log probabilities that it gives to the intervals of
    # width 1 around the responses; NaN if the data are gone. It is computed only when needed.
    rounding_gain: Callable[[], float] = field(default=lambda: np.nan)

    @property
    def data(self) -> tuple[str, int]:
        return self.fingerprint, self.nobs

    @property
    def disparity(self) -> float:
        return -2 * self.llf

    @property
    def aic(self) -> float:
        return self.disparity + 2 * self.df

    @property
    def bic(self) -> float:
        return self.disparity + float(np.log(self.nobs)) * self.df


def fingerprint(endog: Array, frequencies: Array | None) -> str:
    """`Sample.fingerprint` of a response that is in no sample."""
    n = len(endog)
    extras = {} if frequencies is None else {"freq_weights": frequencies}
    rows = Rows(pd.RangeIndex(n), endog.reshape(n, -1), np.empty((n, 0)), None, extras)
    total = None if frequencies is None else int(frequencies.sum())
    return Sample(rows, n, [], [], None, {}, None, False, total=total).fingerprint()


def counts_behind(means: Array, weights: Array, binomial: bool) -> Array:
    """Successes and failures from proportions and trials, or counts from rates and exposures."""
    counts = (means * weights).round()
    return np.column_stack([counts, weights.round() - counts]) if binomial else counts
