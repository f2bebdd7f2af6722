"""The covariance that statsmodels and R report for a GLM without random effects."""

import numpy as np

from .._families.exponential import Exponential
from .._families.response import Cases
from .._fitting.problem import Problem
from .._types import Array


def textbook(problem: Problem, x: Array, covariance: Array) -> Array:
    """``covariance`` of the internal vector, with the textbook one for the regression.

    That has the expected information in place of the observed, and Pearson's estimate of any
    dispersion in place of the maximum-likelihood one. Any other model keeps ``covariance``.
    """
    kernel, layout = problem.kernel, problem.layout
    response, design = kernel.response, kernel.design
    plain = problem.k == 1 and not layout.gaussian and not problem.free_shapes.any()
    # The negative binomial's α is part of its variance function, and is estimated jointly.
    if not (plain and isinstance(response, Exponential)) or (response.discrete and layout.n_scale):
        return covariance
    eta = design.predictor(0, layout.coef(x), layout.effects(x)[..., None])[0]
    eta, step = eta + kernel.rows.get("offset", 0.0), 1e-5 * kernel.eta_unit(x)
    below, mean, above = (
        response.mean(Cases(eta + shift, 0.0, list(layout.shape(x)), {}))
        for shift in (-step, 0, step)
    )
    counts = design.row_freq * (1 if design.repeats is None else design.repeats)
    weights = counts * kernel.rows.get("weights", 1.0) / response.variance(mean)
    columns = np.vstack([design.x, np.ones(design.n_rows) if design.z is None else design.z])
    information = (columns * weights * ((above - below) / (2 * step)) ** 2) @ columns.T
    pearson = weights @ (kernel.rows["y"] - mean) ** 2 / max(design.total - len(columns), 1)
    if not np.isfinite(information).all():  # a mean lies on the edge of its range
        return covariance
    places = np.append(layout.coef(every := np.arange(len(x))), layout.effects(every))
    textbook = covariance.copy()
    textbook[np.ix_(places, places)] = np.linalg.inv(information) * pearson**layout.n_scale
    return textbook
