"""A mixture fit's own rows and residuals, and the EM path that leads to it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from ..._families.transformed import TransformedNormal
from ..._fitting import history
from ..._inference import information
from ..._inference.prediction.posterior import GroupEffects
from ..._inference.prediction.predictor import Predictor
from ..._types import Array
from .. import companions, notes


def own_rows(res: Any, marginal: bool) -> Predictor:
    model = res.model
    predictor = model._predictor(res._estimate.x, model._exog, model._row_values(model._rows))
    if marginal:
        return predictor
    codes = model._rows.codes
    return replace(predictor, posterior=res._effects if codes is None else res._effects[codes])


@np.errstate(all="ignore")
def group_effects(res: Any) -> GroupEffects:
    layout, x = res._parameters.layout, res._estimate.x
    if layout.gaussian:
        return GroupEffects.integrated(res._problem.kernel, x)
    return GroupEffects.on_points(layout, x, res._weights.T)


@np.errstate(all="ignore")
def add_drift(res: Any) -> None:
    """Let the groups' posteriors move with the parameters, which errors need."""
    if res._parameters.layout.gaussian and res._effects.drift is None:
        res._effects = res._effects.with_drift(res._problem, res._estimate.x)


def forget_rows(res: Any, sample: Any) -> None:
    """Put a fit and its companions on a sample without rows, keeping what predictions need."""
    grouped = sample.labels is not None
    for fit in [res, *(fit for _, fit in res._companions if fit is not None)]:
        fit._masses  # noqa: B018
        if grouped:
            fit._weights  # noqa: B018
            add_drift(fit)
        by_row = [] if grouped else ["_weights", "_effects"]
        for name in ("_problem", "_profiler", "_fitted", "_untransformed", *by_row):
            vars(fit).pop(name, None)
        fit.model = fit.model._restored(sample, fit._parameters)


def _by_group(res: Any, values: Array, name: str) -> Any:
    """One value for each effect and group: a Series for an intercept alone."""
    names = res._parameters.effect_names
    if len(names) == 1:
        return pd.Series(values[0], res._group_index, name=name)
    return pd.DataFrame(values.T, res._group_index, names)


def _reported_effects(res: Any, fit: Any) -> Array:
    """The posterior means under ``fit``, on the scale of ``res`` and less its origin."""
    parameters, x = res._parameters, res._estimate.x.copy()
    parameters.layout.coef(x)[:] = fit._parameters.layout.coef(fit._estimate.x)
    return np.array(parameters.random_coefficients(x, list(fit._effects.mean)))


def random_effects(res: Any) -> Any:
    values = _reported_effects(res, res)
    values[0] += res._parameters.scale(res._estimate.x)[0]
    return _by_group(res, values, "random_effect")


@np.errstate(all="ignore")
def random_effects_se(res: Any) -> Any:
    by_effects, by_coef = res._parameters.effects_maps(res._estimate.x)

    def measure(fit: Any) -> tuple[Array, Array]:
        add_drift(fit)
        layout, own = fit._parameters.layout, fit._effects
        drift = own.drift
        if drift is None:
            drift = np.zeros((layout.n_effects, fit._parameters.size, own.weights.shape[1]))
            for i, places in enumerate(layout.effects(np.arange(fit._parameters.size)).T):
                drift[i, places] = own.weights
        drift = np.tensordot(by_effects, drift, 1)
        drift[:, : layout.n_coef] += by_coef[..., None]
        covariance = information.conditional(layout, companions.joint_covariance(fit))
        variance = np.einsum("ai,ijg,aj->ag", by_effects, own.variance, by_effects)
        return _reported_effects(res, fit), variance + (covariance @ drift * drift).sum(1)

    return _by_group(res, np.sqrt(companions.with_errors(res, measure)[1]), "random_effect_se")


def checked_mean(predictor: Predictor) -> Array:
    notes.check_range(predictor.doubt(for_mean=True))
    return predictor.mean()


def working_residuals(res: Any) -> Array:
    """Residuals on the internal scale of the linear predictor."""
    rows, response = res._own_rows(), res._parameters.response
    if isinstance(response, TransformedNormal):
        with np.errstate(all="ignore"):
            return rows.latent_residuals(res._y)
    return res.resid / (rows.expected(rows.slope()) + 1e-300)


def pearson_residuals(res: Any) -> Array:
    rows, response = res._own_rows(), res._parameters.response
    weights, psi = rows.rows.get("weights", 1.0), res._parameters.layout.psi(rows.x)
    if res._parameters.separate:  # each row has the variance that its group's posterior expects
        ratios = np.exp(2 * res._parameters.layout.sigma_offsets(rows.x))
        weights = weights / (rows.posterior.weights * ratios).sum(0)
    if isinstance(response, TransformedNormal):
        return working_residuals(res) * np.sqrt(weights) / response.eta_unit(psi)
    variance = response.row_variance(res._fitted, res._parameters.layout.log_sigma(rows.x).sum())
    return res.resid * np.sqrt(weights / (variance + 1e-300))


def deviance_residuals(res: Any) -> Array:
    rows, response = res._own_rows(), res._parameters.response
    weights = rows.rows.get("weights", 1.0)
    if isinstance(response, TransformedNormal):
        return res.resid_transformed * np.sqrt(weights)
    options = {}
    if response.name == "NegativeBinomial":
        log_sigma = res._parameters.layout.log_sigma(rows.x).sum()
        options["alpha"] = np.exp(response.log_alpha(log_sigma))
    return getattr(families, response.name)(**options).resid_dev(res._y, res._fitted, weights)


def posterior_frame(weights: Array, index: pd.Index) -> pd.DataFrame:
    points = pd.RangeIndex(weights.shape[1], name="mass_point")
    return pd.DataFrame(weights, index, points, copy=True)


def history_table(res: Any) -> pd.DataFrame:
    estimate = res._estimate
    with np.errstate(all="ignore"):
        if estimate.path is None:
            estimate.path = history.approach(res._problem, estimate.best, estimate.settings.maxiter)
        points = np.array([res._parameters.mass_points(x) for x in estimate.path.x])
    points = points[:, np.argsort(points[-1], kind="stable")]
    points[-1] = res.mass_points
    table = pd.DataFrame(points, columns=[f"mass_point[{k}]" for k in range(res.k_mass)])
    table.insert(0, "disparity", -2 * estimate.path.llf)
    return table.rename_axis("iteration")
