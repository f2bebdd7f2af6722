"""Likelihood-ratio tests."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._inputs import arguments
from ..._runtime import RemovedDataError, warn
from ..._saving import Saved
from ..._types import Array
from .. import companions
from ..profile import check_peak, require_profile
from . import nesting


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


def ratio_test(res: Any, gain: float, df: int, hypothesis: str) -> LRTest:
    """The test of a gain in log-likelihood, against the fit's reference distribution."""
    statistic = max(2 * float(gain), 0.0)
    return LRTest(statistic, res._calibration.pvalue(statistic, df), df, hypothesis)


def test_lmbda(res: Any, value: float) -> LRTest:
    require_profile(res)
    value = arguments.number("value", value)
    if res._sample.rows is None and not res._curve.knows(value):
        raise RemovedDataError(
            "After remove_data(), only values on the profile's grid can be tested."
        )
    llf = res._curve.at([value])[0][0]
    check_peak(res._curve)
    return ratio_test(res, res.llf - llf, 1, f"lmbda = {value:g}")


def _powers_given(res: Any, value: Any) -> tuple[float, ...]:
    names = res._sample.endog_names
    if isinstance(value, (pd.Series, dict)) and set(value.keys()) == set(names):
        value = [value[name] for name in names]
    values = [value] * res._m if np.ndim(value) == 0 else list(value)
    if len(values) != res._m:
        raise ValueError(f"value must be one number, or one for each of {names!r}.")
    return tuple(arguments.number("value", item) for item in values)


def test_powers(res: Any, value: Any) -> LRTest:
    powers = _powers_given(res, value)
    if powers not in res._tested:
        res._tested[powers] = float(
            res._likelihood.at(res._best.x[0], range(res._m), powers).llf[0]
        )
    shown = ", ".join(f"{power:g}" for power in (powers if len(set(powers)) > 1 else powers[:1]))
    return ratio_test(res, res.llf - res._tested[powers], res._m, f"lmbda = {shown}")


def test_nested(res: Any, restricted: Any) -> LRTest:
    other = getattr(restricted, "_results", restricted)
    if not isinstance(other, type(res)):
        raise ValueError("restricted must be the result of one of this package's mixture models.")
    nesting.check_same_rows(res, other)
    if other.k_mass != res.k_mass:
        raise ValueError(
            f"The fits have different K ({res.k_mass} and {other.k_mass}), where the "
            "chi-squared distribution does not hold. Give both the same k_mass, or use test_k."
        )
    if reason := nesting.obstacle(res, other):
        raise ValueError(f"The restricted model is not nested in this one: {reason}.")
    if other.llf > res.llf + 1e-4:
        raise ValueError(
            "The restricted fit has the higher likelihood, so this one is a local maximum. "
            "Refit it with start='auto', or with a larger search_reps."
        )
    warn_if_doubtful(res, other._parameters.coef_names)
    layout = res._parameters.layout
    if layout.gaussian and layout.n_effects > other._parameters.layout.n_effects:
        warn(
            "Without a random slope its variance is 0, on the edge of its range, so the "
            "chi-squared p-value is too large: by up to twice, for one slope.",
            ValueWarning,
        )
    df = res.df_modelwc - other.df_modelwc
    return ratio_test(res, res.llf - other.llf, df, "the restricted model")


def doubtful(res: Any) -> list[str]:
    """The covariates whose errors depend on what the mass points are taken to be."""
    if res._parameters.mixing.gaussian:
        return []
    # Without groups every covariate competes with the points, but only noisily.
    factors, grouped = companions.mixing_factors(res), res.n_groups < res.nobs
    suspect = res._estimate.group_level if grouped else factors > companions.NOTICEABLE**2
    suspect = suspect & (factors > companions.NOTICEABLE)
    return np.array(res._parameters.coef_names)[suspect].tolist()


def warn_if_doubtful(res: Any, kept: list[str]) -> None:
    """For a test of all covariates but those ``kept``."""
    if names := [name for name in doubtful(res) if name not in kept]:
        warn(
            f"This likelihood-ratio test takes the mass points as real, and for {names!r} it "
            "rejects far too often. Use wald_test on a fit with the default cov_type, or compare "
            "fits with mixing='normal' or 'smooth'.",
            ValueWarning,
        )
