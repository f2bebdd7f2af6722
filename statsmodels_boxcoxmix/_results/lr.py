"""Likelihood-ratio tests."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._saving import Saved
from .._types import Array


@dataclass(frozen=True, repr=False)
class LRTest(Saved):
    """
    The result of a likelihood-ratio test.

    It unpacks as ``statistic, pvalue, df``, like statsmodels' own.

    Attributes
    ----------
    statistic : float
        Twice the difference in log-likelihood.
    pvalue : float
        From the χ² distribution, from F with ``use_t``, or from the bootstrap.
    df : int
        The difference in the number of parameters.
    hypothesis : str
        The null hypothesis, in words.
    draws : ndarray or None
        The statistic in each bootstrap sample that could be fitted.
    n_failed : int
        The number of bootstrap samples that could not be fitted.
    """

    statistic: float
    pvalue: float
    df: int
    hypothesis: str
    draws: Array | None = None
    n_failed: int = 0

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue, self.df))

    def __getitem__(self, i: int) -> float:
        return tuple(self)[i]

    def __repr__(self) -> str:
        basis = (
            f"df={self.df}"
            if self.draws is None
            else f"{len(self.draws)} bootstrap samples, {self.n_failed} failed"
        )
        outcome = f"statistic={self.statistic:.4f}, pvalue={self.pvalue:.4g}"
        return f"<LR test of {self.hypothesis}: {outcome}, {basis}>"


@dataclass(frozen=True)
class Calibration:
    """The reference distribution of a likelihood ratio.

    With ``df_resid`` it is the F distribution that is exact for least squares;
    without, χ².
    """

    nobs: int = 0
    df_resid: int | None = None

    def drop(self, alpha: float) -> float:
        """How far the log-likelihood falls at the ends of an interval."""
        if self.df_resid is None:
            return 0.5 * float(special.chdtri(1, alpha))
        return (
            0.5
            * self.nobs
            * float(np.log1p(special.fdtri(1, self.df_resid, 1 - alpha) / self.df_resid))
        )

    def test(self, gain: float, df: int, hypothesis: str) -> LRTest:
        statistic = max(2 * float(gain), 0.0)
        if self.df_resid is None:
            pvalue = special.chdtrc(df, statistic)
        else:
            pvalue = special.betainc(self.df_resid / 2, df / 2, np.exp(-statistic / self.nobs))
        return LRTest(statistic, float(pvalue), df, hypothesis)
