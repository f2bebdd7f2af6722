"""Likelihood-ratio tests."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._inference.intervals import Calibration
from ..._inputs import arguments
from ..._runtime import RemovedDataError, warn
from ..._saving import Saved
from ..._types import Array
from .. import companions, error_notes
from ..members.error_members import ErrorMembers
from ..profile import LambdaProfile, Profiled, check_peak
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
        From the χ² distribution, from F with ``use_t``, or from the bootstrap. In
        a test of λ it allows for any widening of λ's error.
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


def calibrated(calibration: Calibration, gain: float, df: int, hypothesis: str) -> LRTest:
    """The test of a gain in log-likelihood, against a reference distribution."""
    statistic = max(2 * float(gain), 0.0)
    return LRTest(statistic, calibration.pvalue(statistic, df), df, hypothesis)


def ratio_test(res: Profiled, gain: float, df: int, hypothesis: str) -> LRTest:
    """The test of a gain from estimating λ."""
    return calibrated(res._calibration, gain, df, hypothesis)


def test_lmbda(res: ErrorMembers, profile: LambdaProfile, value: float) -> LRTest:
    value, curve = arguments.number("value", value), profile._curve
    if res._sample.rows is None and not curve.knows(value):
        raise RemovedDataError(
            "After remove_data(), only values on the profile's grid can be tested."
        )
    llf = curve.at([value])[0][0]
    check_peak(curve)
    return calibrated(companions.lmbda_calibration(res), res.llf - llf, 1, f"lmbda = {value:g}")


def test_nested(res: ErrorMembers, restricted: object) -> LRTest:
    other = getattr(restricted, "_results", restricted)
    if not isinstance(other, type(res)):
        raise ValueError("restricted must be the result of one of this package's mixture models.")
    nesting.check_same_rows(res, other)
    if other.k_mass != res.k_mass:
        raise ValueError(
            f"The fits have different K ({res.k_mass} and {other.k_mass}), where the "
            "chi-squared distribution does not hold. Give both the same k_mass, or use test_k."
        )
    if reason := nesting.why_not_nested(res, other):
        raise ValueError(f"The restricted model is not nested in this one: {reason}.")
    if other.llf > res.llf + 1e-4:
        raise ValueError(
            "The restricted fit has the higher likelihood, so this one is a local maximum. "
            "Refit it with start='auto', or with a larger search_reps."
        )
    df = res.df_modelwc - other.df_modelwc
    if df == 1 and res._has_profile and not other._has_profile:
        calibration = companions.lmbda_calibration(res)
    else:
        calibration = res._model_calibration
        warn_if_invalid(res, other._parameters.names)
    variances = (len(fit._parameters.where("re_sd", "inner_sd")) for fit in (res, other))
    if next(variances) > next(variances):
        warn(
            "Without a random slope or an inner effect its variance is 0, on the edge of its "
            "range, so the chi-squared p-value is too large: by up to twice, for one variance.",
            ValueWarning,
        )
    return calibrated(calibration, res.llf - other.llf, df, "the restricted model")


def dependent_on_mixing(res: ErrorMembers) -> list[str]:
    """The covariates whose errors are much larger if the mass points are not real."""
    if res._parameters.mixing.gaussian:
        return []
    # Without groups every covariate competes with the points, but only noisily.
    factors, grouped = companions.mixing_factors(res), res.n_groups < res.nobs
    suspect = res._estimate.group_level if grouped else factors > companions.NOTICEABLE**2
    suspect = suspect & (factors > companions.NOTICEABLE)
    return np.array(res._parameters.coef_names)[suspect].tolist()


def warn_if_invalid(res: ErrorMembers, kept: list[str]) -> None:
    """Warn if a likelihood ratio is invalid as a test of the parameters that are not ``kept``."""
    parameters = res._parameters
    tested = parameters.tested & ~np.isin(parameters.names, kept)
    tested[parameters.where("mass_point", "mass_slope", "re_mean")] = False
    factors = companions.dependence_factors(res)
    factors[parameters.where("lmbda")] = np.sqrt(res._widening.lmbda_ratio)
    names = np.array(parameters.names)[tested].tolist()
    if res._estimate.settings.sandwich:
        problem = f"ignores cov_type={res.cov_type!r}, and may reject far too often"
        advice = "Use wald_test, which has the robust errors"
    elif doubtful := [name for name in dependent_on_mixing(res) if name in names]:
        problem = f"takes the mass points as real, and for {doubtful!r} it rejects far too often"
        advice = (
            "Use wald_test on a fit with the default cov_type, or compare fits with "
            "mixing='normal' or 'smooth'"
        )
    elif names and np.mean(factors[tested] ** 2) > companions.NOTICEABLE**2:
        worst = names[factors[tested].argmax()]
        problem = (
            f"takes the model as true, and may reject too often: the error of {worst!r} is widened "
            f"{factors[tested].max():.1f} times for {error_notes.fault(res)}"
        )
        advice = "Use wald_test, which has the widened errors"
    else:
        return
    warn(f"This likelihood-ratio test {problem}. {advice}.", ValueWarning)
