"""Reference distributions, and the intervals built on a covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._likelihood.parameters import Parametrization
from .._types import Array
from . import information


def critical(alpha: float, df: float | Array | None) -> Any:
    """The two-sided critical value of Student's t, or without ``df`` of the normal."""
    normal = special.ndtri(alpha / 2)
    return -(
        normal if df is None else np.where(np.isinf(df), normal, special.stdtrit(df, alpha / 2))
    )


def two_sided(z: Array, df: float | Array | None) -> Array:
    """The p-values that go with `critical`."""
    normal = special.ndtr(-np.abs(z))
    return 2 * (
        normal if df is None else np.where(np.isinf(df), normal, special.stdtr(df, -np.abs(z)))
    )


@dataclass(frozen=True)
class Calibration:
    """The reference distribution of a likelihood ratio.

    The statistic is first divided by ``scale``, the ratio of a robust variance to the model's.
    It is then referred to F if that variance has finite degrees of freedom, ``df_scale``;
    else, given ``df_resid``, to the distribution that is exact for least squares; else to χ².
    """

    nobs: int = 0
    df_resid: int | None = None
    scale: float = 1.0
    df_scale: float | None = None

    def drop(self, alpha: float) -> float:
        """How far the log-likelihood falls at the ends of an interval."""
        if self.df_scale is not None:
            statistic = special.fdtri(1, self.df_scale, 1 - alpha)
        elif self.df_resid is not None:
            f = special.fdtri(1, self.df_resid, 1 - alpha)
            statistic = self.nobs * np.log1p(f / self.df_resid)
        else:
            statistic = special.chdtri(1, alpha)
        return 0.5 * self.scale * float(statistic)

    def pvalue(self, statistic: float, df: int) -> float:
        statistic /= self.scale
        if self.df_scale is not None:
            return float(special.fdtrc(df, self.df_scale, statistic / df))
        if self.df_resid is None:
            return float(special.chdtrc(df, statistic))
        return float(special.betainc(self.df_resid / 2, df / 2, np.exp(-statistic / self.nobs)))


@np.errstate(all="ignore")
def wald_limits(parameters: Parametrization, params: Array, half_widths: Array) -> Array:
    """Limits on a scale that keeps each parameter in its range."""
    half = np.outer(half_widths, [-1, 1])
    positive, masses = parameters.within("positive"), parameters.within("probability")
    limits = params[:, None] + half
    limits[positive] = params[positive, None] * np.exp(half[positive] / params[positive, None])
    spread = parameters.within("nonnegative")  # may be 0, so it has no log scale
    limits[spread] = np.maximum(limits[spread], 0)
    correlations = parameters.within("correlation")
    r = params[correlations, None]
    limits[correlations] = np.tanh(np.arctanh(r) + half[correlations] / (1 - r * r))
    p = params[masses, None]
    limits[masses] = special.expit(special.logit(p) + half[masses] / (p * (1 - p)))
    return limits


@np.errstate(all="ignore")
def ridge_limits(parameters: Parametrization, x: Array, joint: Array, radius: float) -> Array:
    """The range of each parameter over the Wald region of the internal vector.

    The likelihood is close to quadratic in that vector, whereas the
    textbook coefficients grow exponentially along the ridge in λ.
    """
    ridge = information.ridge(parameters.layout, joint)
    across, ends = joint - np.outer(ridge, ridge), []
    for angle in np.linspace(0, np.pi, 121):
        moved = x + radius * np.cos(angle) * ridge
        jacobian = parameters.outward_jacobian(moved)
        half = radius * np.sin(angle) * np.sqrt(np.abs((jacobian @ across * jacobian).sum(1)))
        ends.append(parameters.outward(moved) + np.outer([-1, 1], half))
    return np.column_stack([np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))])
