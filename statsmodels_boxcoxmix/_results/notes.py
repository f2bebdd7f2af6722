"""The words for each flag that a fit can raise."""

import numpy as np
from statsmodels.tools import sm_exceptions as kinds

from .._likelihood.layout import MAX_SIGMA_RATIO
from .._runtime import warn
from .._types import Array

# The gravest come first. Each note says what to do, and then why. A flag with no warning class
# appears in the summary alone.
NOTES: dict[str, tuple[type[Warning] | None, str]] = {
    "collapsed": (
        kinds.ConvergenceWarning,
        "Not converged: use fewer mass points or covariates. The model can fit every row exactly, "
        "so sigma collapsed to 0. This is a likelihood spike, and has no maximum.",
    ),
    "rounding": (
        kinds.ConvergenceWarning,
        "Not converged: check the response's extreme values, or fix a lmbda that brings them "
        "closer to the rest. At this lmbda an outlier lies over 1e14 sigma from the other rows, "
        "so rounding error decides the likelihood.",
    ),
    "binary": (
        kinds.EstimationWarning,
        "Use k_mass=1, or pass groups. Ungrouped 0/1 data cannot identify a mixing distribution, "
        "so these estimates are arbitrary and have no standard errors.",
    ),
    "separation": (
        kinds.PerfectSeparationWarning,
        "Separation: drop or merge the covariates whose estimates have no standard error. They "
        "predict some outcomes perfectly, so their estimates run to infinity, and are not "
        "identified.",
    ),
    "zero_sigma": (
        kinds.EstimationWarning,
        "Simplify the model of the variance: sigma collapsed to 0 where {rows}. Those rows are "
        "too few for a variance of their own, and standard errors that depend on them are too "
        "small.",
    ),
    "not_converged": (
        kinds.ConvergenceWarning,
        "Not converged: raise maxiter. The iterations stopped while the likelihood was still "
        "rising.",
    ),
    "spike": (
        kinds.EstimationWarning,
        "Use fewer mass points. This is likely a likelihood spike: with so few rows for each "
        "parameter, the points can lie close to the rows by chance, which makes sigma too small.",
    ),
    "runaway": (
        kinds.EstimationWarning,
        "Ignore the value of the mass point that has no standard error. It runs to infinity, or "
        "to the edge of the link's domain, because its groups have no events, or only events, or "
        "lie at a censoring limit.",
    ),
    "ties": (
        kinds.EstimationWarning,
        "Model the tied values with BoxCoxMix's hurdle=True for zeros, censored=(low, high) for "
        "limits, or resolution= for counts and rounded values. This model takes the response to "
        "be continuous, and its likelihood gains from tied values, which distorts the estimates, "
        "AIC and BIC.",
    ),
    "lmbda_flat": (
        kinds.EstimationWarning,
        "Fix lmbda at a value of your choice. The data do not identify lmbda: the likelihood is "
        "flat in it. Its estimate is arbitrary, and the other results are conditional on it.",
    ),
    "gamma_flat": (
        kinds.EstimationWarning,
        "Fix gamma at a value of your choice. The data do not identify gamma: the likelihood is "
        "flat in it.",
    ),
    "singular": (
        kinds.EstimationWarning,
        "Use fewer mass points or covariates. The information matrix is singular: the data do not "
        "identify the parameters that have no standard error.",
    ),
    "link_edge": (
        kinds.EstimationWarning,
        "Consider the log or logit link, which allow any linear predictor. The maximum lies on "
        "the edge of the link's domain, where standard errors are only a rough guide, and some "
        "may not exist.",
    ),
    "spread_at_edge": (
        kinds.EstimationWarning,
        "Use the log or logit link, or mixing='np'. The normal random effects reach past the edge "
        "of the link's domain, so the likelihood is approximate, and the fit may not converge at "
        "any maxiter.",
    ),
    "scale": (
        kinds.PrecisionWarning,
        "Pass normalize=True to get usable coefficients. On the textbook scale the transformed "
        "responses overflow, or differ only by rounding error. lmbda, the likelihood and "
        "raw-scale predictions are right as they are.",
    ),
    "quadrature": (
        kinds.EstimationWarning,
        "Use mixing='normal'. These fixed quadrature nodes are too few to stand for a normal "
        "random effect: accurate integration gives other estimates, errors or likelihood.",
    ),
    "continuous": (
        None,
        "Use mixing='smooth': the data prefer a continuous random effect to these mass points. "
        "Predictions for single groups, and their intervals, are the least reliable part of this "
        "fit.",
    ),
    "sigma_ratio": (
        kinds.EstimationWarning,
        "Use fewer mass points, or variance='common'. The ratio of the largest sigma to the "
        f"smallest is on its bound of {MAX_SIGMA_RATIO}, because one component fits a few rows "
        "almost exactly.",
    ),
    "no_spread": (
        None,
        "re_sd is 0: the groups differ no more than the rest of the model explains.",
    ),
    "singular_spread": (
        None,
        "Consider dropping a random slope. The random effects' covariance is singular: a "
        "correlation is 1 or -1, or a standard deviation is 0. Intervals for single groups take "
        "that as known, and may be too narrow.",
    ),
    "poisson_limit": (
        None,
        "A Poisson family would do: alpha is 0, so the counts show no overdispersion.",
    ),
    "largest_k": (
        None,
        "Try select_k with a larger k_max. The chosen K is the largest that was tried.",
    ),
    "not_searched": (
        None,
        "To rely on this fit, refit it on its own with this k_mass. It was started from the fit "
        "with one component fewer, with no global search, so it may be a local maximum.",
    ),
    "redundant": (
        None,
        "A smaller k_mass would do. There are fewer distinct mass points than K: {n_distinct} of "
        "{k}. Points that coincide, or have no mass, have no standard errors; the other errors "
        "hold.",
    ),
    "lmbda_on_bound": (
        None,
        "To search further, widen lmbda_bounds. lmbda is on a bound of its range, and the "
        "likelihood may be higher beyond it.",
    ),
    "gamma_on_bound": (
        None,
        "gamma is on a bound of its range, so the standard errors treat it as known.",
    ),
}


# These say that the model is a poor choice, which separation does not explain.
_OF_THE_MODEL = ("ties", "sigma_ratio", "quadrature", "continuous", "largest_k")


def _shown(flags: list[str]) -> list[str]:
    """The flags that get a note: one that explains the others is shown alone."""
    for cause in ("collapsed", "rounding", "binary", "separation"):
        if cause in flags:
            return [cause, *(f for f in _OF_THE_MODEL if f in flags and cause == "separation")]
    return [
        flag for flag in NOTES if flag in flags and (flag != "link_edge" or "runaway" not in flags)
    ]


def _text(flag: str, collapsed_rows: str, **facts: int) -> str:
    if flag == "collapsed" and collapsed_rows:
        return (
            f"Not converged: sigma collapsed to 0 where {collapsed_rows}. Drop those rows, or let "
            "them share a variance with others. The model fits them exactly, so the likelihood "
            "has no maximum."
        )
    return NOTES[flag][1].format(rows=collapsed_rows, **facts)


def sentences(flags: list[str], collapsed_rows: str = "", **facts: int) -> list[str]:
    return [_text(flag, collapsed_rows, **facts) for flag in _shown(flags)]


def announce(flags: list[str], collapsed_rows: str = "") -> None:
    """Give one warning, with the notes of all the flags that have a warning class."""
    grave = [(kind, _text(f, collapsed_rows)) for f in _shown(flags) if (kind := NOTES[f][0])]
    if grave:
        warn(" ".join(text for _, text in grave), grave[0][0])


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def check_range(changes: Array) -> None:
    """Warn if predictions owe more than 0.1% to the rule for impossible values."""
    if (shares := changes[changes > 1e-3]).size:
        most, usual = _percent(shares.max()), _percent(float(np.median(shares)))
        size = most if most == usual else f"{usual} in the median such row, and by up to {most}"
        warn(
            f"In {len(shares)} of {len(changes)} rows the model reaches past the range of the "
            "inverse transformation or link, and is truncated to that range. This moves a "
            f"predicted mean, or the probability behind a quantile, by about {size}.",
            kinds.ValueWarning,
        )
