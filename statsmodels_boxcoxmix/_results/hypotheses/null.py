"""The fit without covariates, and the measures that rest on it."""

import warnings
from typing import Any

import numpy as np

from ..._inputs import arguments
from ..._runtime import NotDefinedError
from .lr import LRTest, ratio_test, warn_if_doubtful


def fit(res: Any) -> tuple[float, int]:
    """Its log-likelihood and number of parameters."""
    if not res._parameters.coef_names and not res._parameters.mass_names:
        return res.llf, res.df_modelwc
    with warnings.catch_warnings():  # they would read as faults of the user's own fit
        warnings.simplefilter("ignore")
        model = res.model._without_covariates()
        null = model.fit(cov_type="conditional", rng=res._estimate.settings.seed)
    if "collapsed" in null._estimate.flags:
        raise ValueError("Without covariates sigma collapses to 0, so there is no null model.")
    return null.llf, null.df_modelwc


def test(res: Any) -> LRTest:
    llf, count = res._null
    if count == res.df_modelwc:
        raise NotDefinedError("The model has no covariates to test.")
    warn_if_doubtful(res, [])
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
