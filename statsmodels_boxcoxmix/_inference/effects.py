"""Average effects of the covariates on the mean, and their gradients."""

from dataclasses import replace

import numpy as np

from .._types import Array
from .predictor import Predictor


def slopes(rows: Predictor, method: str) -> tuple[Array, Array]:
    """Average derivatives in every covariate, and their gradients."""
    layout, inverse = rows.parameters.layout, rows.parameters.basis.inverse
    slope = rows.with_gradient(rows.slope)
    if method.startswith("ey"):
        mean, gradient = rows.with_gradient(rows.parameters.response.mean)
        ratio = slope[0] / mean
        slope = ratio, (slope[1] - ratio[:, None] * gradient) / mean[:, None]
    scaling = rows.exog if method.endswith("ex") else np.ones(rows.exog.shape)
    average, gradient = (scaling.T @ part / len(scaling) for part in slope)
    coef = inverse @ layout.coef(rows.x)
    gradient *= coef[:, None]
    layout.coef(gradient)[:] += average[:, None] * inverse
    return coef * average, gradient


def change(rows: Predictor, method: str, column: int, siblings: list[int]) -> tuple[float, Array]:
    """The average change from a factor's reference level to one of its others."""
    ends = []
    for value in (0.0, 1.0):
        exog = rows.exog.copy()
        exog[:, siblings], exog[:, column] = 0.0, value
        mean, gradient = replace(rows, exog=exog).with_gradient(rows.parameters.response.mean)
        if method.startswith("ey"):
            mean, gradient = np.log(mean), gradient / mean[:, None]
        ends.append((mean, gradient))
    return float(np.mean(ends[1][0] - ends[0][0])), (ends[1][1] - ends[0][1]).mean(0)
