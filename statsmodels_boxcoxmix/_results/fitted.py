"""A mixture fit's own rows and residuals, and the EM path that leads to it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._families.transformed import TransformedNormal
from .._fitting import history
from .._inference.predictor import Predictor
from .._types import Array
from . import notes


def own_rows(res: Any, marginal: bool) -> Predictor:
    model, codes = res.model, res.model._rows.codes
    predictor = model._predictor(res._estimate.x, model._exog, model._row_values(model._rows))
    if marginal:
        return predictor
    weights = res._weights if codes is None else res._weights[codes]
    return replace(predictor, weights=weights, known=~predictor.known)


def checked_mean(predictor: Predictor) -> Array:
    notes.check_range(predictor.doubt(for_mean=True))
    return predictor.mean()


def working_residuals(res: Any) -> Array:
    """Residuals on the internal scale of the linear predictor."""
    rows, response = res._own_rows(), res._parameters.response
    eta = rows.average(rows.eta)
    if isinstance(response, TransformedNormal):
        return response.transform(res._y, list(rows.psi[1:])) - eta
    return res.resid / (rows.average(rows.slope(rows.eta, rows.psi)) + 1e-300)


def pearson_residuals(res: Any) -> Array:
    rows, response = res._own_rows(), res._parameters.response
    if isinstance(response, TransformedNormal):
        return working_residuals(res) / response.eta_unit(rows.psi)
    return res.resid / np.sqrt(res.scale * response.variance(res._fitted) / rows.trials + 1e-300)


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
