"""The fit without covariates, and the measures that rest on it."""

import numpy as np

from ..._inference.estimate import estimate
from ..._inputs import arguments
from ..._runtime import NotDefinedError, progress
from ..members.error_members import ErrorMembers
from .lr import LRTest, calibrated, warn_if_invalid


def fit(res: ErrorMembers) -> tuple[float, int]:
    """Its log-likelihood and number of parameters."""
    if not res._parameters.coef_names and not res._parameters.mass_names:
        return res.llf, res.df_modelwc
    model = res.model._without_covariates()
    settings = model._request(cov_type="conditional", rng=res._estimate.settings.seed).settings
    with progress("Fitting without covariates", None):
        null = estimate(model._parameters, model._search_kernel, settings, settings.options)
    if "collapsed" in null.flags:
        raise ValueError("Without covariates sigma collapses to 0, so there is no null model.")
    return null.llf, model._parameters.count


def test(res: ErrorMembers, null: tuple[float, int]) -> LRTest:
    (llf, count), parameters = null, res._parameters
    if count == res.df_modelwc:
        raise NotDefinedError("The model has no covariates to test.")
    covariates = np.isin(parameters.roles, ["coef", "mass_coef"])
    warn_if_invalid(res, np.array(parameters.names)[~covariates].tolist())
    return calibrated(
        res._model_calibration, res.llf - llf, res.df_modelwc - count, "no covariates"
    )


def pseudo_rsquared(res: ErrorMembers, llnull: float, kind: str) -> float:
    kind = arguments.choice("kind", kind, ["cs", "cox-snell", "mcf", "mcfadden"])
    if kind.startswith("c"):
        return float(-np.expm1(2 * (llnull - res.llf) / res.nobs))
    if res._parameters.response.has_density:
        raise ValueError(
            "McFadden's R² is a ratio of log probabilities; that of densities depends on the "
            "response's units. Use kind='cs'."
        )
    return 1 - res.llf / llnull
