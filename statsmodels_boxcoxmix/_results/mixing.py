"""A fit's mixing distribution and the covariance of its errors, as they are reported."""

import numpy as np
import pandas as pd

from .._inference.prediction.posterior import GroupEffects
from .._likelihood.errors.error_blocks import InnerEffects, Visits
from .._likelihood.parameters import Parametrization
from .._runtime import NotDefinedError
from .._types import Array


def sigma(parameters: Parametrization, params: Array) -> Array | float | None:
    values = params[parameters.where("sigma")]
    if not values.size or parameters.response.scale_name != "sigma":
        return None
    return values if parameters.separate else float(values[0])


def dispersion(parameters: Parametrization, x: Array, params: Array) -> float:
    """σ², averaged over the mass points if each has its own."""
    if (values := sigma(parameters, params)) is None:
        return 1.0
    if not parameters.separate:
        return float(values * values)
    return float(np.exp(parameters.layout.log_masses(x)) @ np.square(values))


@np.errstate(all="ignore")
def table(parameters: Parametrization, x: Array, masses: Array) -> pd.DataFrame:
    index = pd.RangeIndex(parameters.k, name="mass_point")
    frame = pd.DataFrame(parameters.mass_table(x), index, parameters.effect_names)
    sigmas = [("sigma", sigma(parameters, parameters.outward(x)))] * parameters.separate
    for name, values in [*sigmas, ("mass", masses)]:
        frame[name + "_" * (name in frame)] = values
    return frame


def covariance(parameters: Parametrization, x: Array, masses: Array) -> pd.DataFrame:
    """Of the whole mixing distribution, on the reported scale."""
    factor, outward = parameters.layout.factor(x), parameters.effects_maps(x)[0]
    points = GroupEffects.on_points(parameters.layout, x, masses[:, None])
    values = outward @ (points.variance[..., 0] + factor @ factor.T) @ outward.T
    return pd.DataFrame(values, parameters.effect_names, parameters.effect_names)


def inner_covariance(parameters: Parametrization, x: Array) -> pd.DataFrame:
    if (block := parameters.layout.block(InnerEffects)) is None:
        raise NotDefinedError("cov_re_inner needs nested groups, such as (1 | school/class).")
    factor = block.cholesky(parameters.layout.values(x[None], block)).factor[0]
    factor = parameters.scale(x)[1] * block.basis.uncentring @ factor
    return pd.DataFrame(factor @ factor.T, block.effect_names, block.effect_names)


def visit_covariance(
    parameters: Parametrization, x: Array, visits: pd.Index | None
) -> pd.DataFrame:
    if (block := parameters.layout.block(Visits)) is None:
        raise NotDefinedError("cov_resid needs correlation='unstructured'.")
    factor = block.cholesky(parameters.layout.values(x[None], block)).factor[0]
    factor = parameters.scale(x)[1] * np.exp(parameters.layout.log_sigma(x)) * factor
    return pd.DataFrame(factor @ factor.T, visits, visits)
