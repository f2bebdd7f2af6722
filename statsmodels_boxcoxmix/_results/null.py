"""The fit without covariates, and the measures that rest on it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from .._inputs import arguments
from .._runtime import NotDefinedError, warn
from .bootstrap import _takes_points_as_real
from .lr import LRTest, ratio_test


def fit(res: Any) -> tuple[float, int]:
    """Its log-likelihood and number of parameters."""
    sample, own = res._sample, res._parameters
    if not own.coef_names and not own.mass_names:
        return res.llf, own.count
    rows = replace(sample.data, exog=sample.data.exog[:, :0], variables=None, sides={})
    sample = replace(sample, rows=rows, exog_names=[], formula=None, sides={}, slopes=[])
    model, variance = object.__new__(type(res.model)), "separate" if own.separate else "common"
    model._specify(sample, own.response, own.k, own.ranges, own.fixed, own.mixing.name, variance)
    with warnings.catch_warnings():  # they would read as faults of the user's own fit
        warnings.simplefilter("ignore")
        null = model.fit(cov_type="conditional", rng=res._estimate.settings.seed)
    if "collapsed" in null._estimate.flags:
        raise ValueError("Without covariates sigma collapses to 0, so there is no null model.")
    return null.llf, null.df_modelwc


def test(res: Any) -> LRTest:
    llf, count = res._null
    if count == res.df_modelwc:
        raise NotDefinedError("The model has no covariates to test.")
    if doubtful := _takes_points_as_real(res):
        warn(
            f"This likelihood-ratio test takes the mass points as real, and for {doubtful!r} it "
            "rejects far too often. Use wald_test, or mixing='smooth'.",
            ValueWarning,
        )
    return ratio_test(res, res.llf - llf, res.df_modelwc - count, "no covariates")


def pseudo_rsquared(res: Any, kind: str) -> float:
    kind = arguments.choice("kind", kind, ["cs", "cox-snell", "mcf", "mcfadden"])
    if kind.startswith("c"):
        return float(-np.expm1(-res.llr / res.nobs))
    if res._parameters.response.has_density:
        raise ValueError(
            "McFadden's R² is a ratio of log probabilities; that of densities depends on the "
            "response's units. Use kind='cs'."
        )
    return 1 - res.llf / res.llnull
