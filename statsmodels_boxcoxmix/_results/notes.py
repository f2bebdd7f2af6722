"""The words for each flag that a fit can raise."""

import numpy as np
from statsmodels.tools import sm_exceptions as kinds

from .._likelihood.layout import MAX_SIGMA_RATIO
from .._runtime import warn
from .._types import Array

# In order of gravity. A flag with no warning class appears in the summary alone.
NOTES: dict[str, tuple[type[Warning] | None, str]] = {
    "collapsed": (
        kinds.ConvergenceWarning,
        "Not converged: sigma collapsed to 0, a likelihood spike with no maximum. The model can "
        "fit every row exactly; use fewer mass points or covariates.",
    ),
    "rounding": (
        kinds.ConvergenceWarning,
        "Not converged: at this lmbda an outlier lies over 1e14 sigma from the other rows, so "
        "rounding error decides the likelihood. Check the response's extremes, or choose a lmbda "
        "that draws them in.",
    ),
    "binary": (
        kinds.EstimationWarning,
        "Ungrouped 0/1 data cannot identify a mixing distribution, so the estimates are "
        "arbitrary and have no standard errors. Use k_mass=1, or pass groups.",
    ),
    "separation": (
        kinds.PerfectSeparationWarning,
        "Separation: the covariates predict some outcomes perfectly. The estimates with no "
        "standard error run to infinity, and are not identified.",
    ),
    "zero_sigma": (
        kinds.EstimationWarning,
        "sigma collapsed to 0 where {rows}. Those rows are too few for a variance of their own, "
        "and the errors that rest on them are too small. Let them share a variance with others.",
    ),
    "not_converged": (
        kinds.ConvergenceWarning,
        "Not converged: the iterations stopped before the likelihood settled. Raise maxiter.",
    ),
    "spike": (
        kinds.EstimationWarning,
        "This is likely a likelihood spike: with so few rows for each parameter, chance alone "
        "can give so small a sigma. Use fewer mass points.",
    ),
    "runaway": (
        kinds.EstimationWarning,
        "A mass point runs to infinity, or to the edge of the link's domain: its groups have no "
        "events, or only events, or lie at a limit. Its value is arbitrary and has no standard "
        "error.",
    ),
    "ties": (
        kinds.EstimationWarning,
        "The likelihood gains from tied values, which a density cannot describe, so the estimates "
        "and criteria mislead. Model the ties with BoxCoxMix's hurdle=True for zeros, "
        "censored=(low, high) for limits, or resolution= for counts and rounded values.",
    ),
    "lmbda_flat": (
        kinds.EstimationWarning,
        "The data do not identify lmbda: the likelihood is flat in it. Its value is arbitrary, "
        "and other results are conditional on it; fix lmbda.",
    ),
    "gamma_flat": (
        kinds.EstimationWarning,
        "The data do not identify gamma: the likelihood is flat in it.",
    ),
    "singular": (
        kinds.EstimationWarning,
        "The information matrix is singular: the data do not identify the parameters that have "
        "no standard error. Use fewer mass points or covariates.",
    ),
    "link_edge": (
        kinds.EstimationWarning,
        "The maximum lies on the edge of the link's domain, where standard errors are only a "
        "rough guide, and some may not exist.",
    ),
    "spread_at_edge": (
        kinds.EstimationWarning,
        "The Gaussian effects reach past the edge of the link's domain, so the likelihood is "
        "approximate, and its maximum may not settle at any maxiter. Use a link with no edge, "
        "such as the log or the logit, or mixing='np'.",
    ),
    "scale": (
        kinds.PrecisionWarning,
        "The textbook scale cannot hold these transformed values: they are all equal to rounding, "
        "or overflow. Pass normalize=True for the normalized scale; lmbda, the likelihood and "
        "raw-scale predictions are right as they are.",
    ),
    "quadrature": (
        kinds.EstimationWarning,
        "These fixed quadrature nodes do not give the Gaussian model's answer: adaptive "
        "quadrature finds other estimates, errors or likelihood. Use mixing='normal'.",
    ),
    "continuous": (
        None,
        "The data prefer a continuous random effect to these mass points. Do not trust the "
        "interval and tests for lmbda, or the predictions for single groups; use mixing='smooth'.",
    ),
    "sigma_ratio": (
        kinds.EstimationWarning,
        f"The ratio of the largest sigma to the smallest is on its bound of {MAX_SIGMA_RATIO}: the "
        "likelihood would rise further as one component closes in on a few rows. Use fewer mass "
        "points, or variance='common'.",
    ),
    "no_spread": (None, "re_sd is 0: the data show no Gaussian spread in the random effect."),
    "singular_spread": (
        None,
        "The random effects' covariance is singular: a correlation is 1 or -1, or a spread is 0. "
        "Intervals for single groups take that as known, and may be too narrow.",
    ),
    "poisson_limit": (None, "alpha is 0: the counts show no more dispersion than a Poisson's."),
    "largest_k": (
        None,
        "The chosen K is the largest that was tried, and a larger one may be better; see "
        "select_k's k_max.",
    ),
    "not_searched": (
        None,
        "This K was far behind the best, so it was climbed to from the fit before it, and may be "
        "a local maximum. Fit it on its own for the global search.",
    ),
    "redundant": (
        None,
        "There are fewer distinct mass points than K: {n_distinct} of {k}. Points that coincide, "
        "or whose mass vanishes, have no standard errors; the other errors hold.",
    ),
    "lmbda_on_bound": (
        None,
        "lmbda is on a bound of its range, and the likelihood may be higher beyond it; see "
        "lmbda_bounds.",
    ),
    "gamma_on_bound": (None, "gamma is on a bound of its range, and is treated as fixed there."),
}


_OF_THE_MODEL = ("ties", "sigma_ratio", "quadrature", "continuous", "largest_k")


def _shown(flags: list[str]) -> list[str]:
    # These explain whatever else goes wrong with a fit, but not a poor choice of model.
    for cause in ("collapsed", "rounding", "binary", "separation"):
        if cause in flags:
            return [cause, *(f for f in _OF_THE_MODEL if f in flags and cause == "separation")]
    return [
        flag for flag in NOTES if flag in flags and (flag != "link_edge" or "runaway" not in flags)
    ]


def _text(flag: str, collapsed_rows: str, **facts: int) -> str:
    if flag == "collapsed" and collapsed_rows:
        return (
            f"Not converged: sigma collapsed to 0 where {collapsed_rows}. The model fits those "
            "rows exactly, so the likelihood has no maximum. Drop them, or let them share a "
            "variance with other rows."
        )
    return NOTES[flag][1].format(rows=collapsed_rows, **facts)


def sentences(flags: list[str], collapsed_rows: str = "", **facts: int) -> list[str]:
    return [_text(flag, collapsed_rows, **facts) for flag in _shown(flags)]


def announce(flags: list[str], collapsed_rows: str = "") -> None:
    """Give one warning for all that deserves one."""
    grave = [(kind, _text(f, collapsed_rows)) for f in _shown(flags) if (kind := NOTES[f][0])]
    if grave:
        warn(" ".join(text for _, text in grave), grave[0][0])


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def check_range(doubt: Array) -> None:
    """Warn if predictions owe more than 0.1% to the rule for impossible values."""
    if (shares := doubt[doubt > 1e-3]).size:
        most, usual = _percent(shares.max()), _percent(float(np.median(shares)))
        size = most if most == usual else f"{usual} in the median such row, and by up to {most}"
        warn(
            f"In {len(shares)} of {len(doubt)} rows the model reaches past the range of the "
            "inverse transformation or link, and is truncated to that range. This moves a "
            f"predicted mean, or the probability behind a quantile, by about {size}.",
            kinds.ValueWarning,
        )
