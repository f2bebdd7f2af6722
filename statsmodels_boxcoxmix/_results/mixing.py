"""A fit's mixing distribution, as it is reported."""

from typing import Any

import numpy as np
import pandas as pd

from .._inference.gradient_function import gradient_function
from .._inference.prediction.posterior import GroupEffects
from .._likelihood import marginal
from .._types import Array


def masses(res: Any) -> Array:
    layout, x = res._parameters.layout, res._estimate.x
    if not layout.n_mass_coef:
        return np.exp(layout.log_masses(x))
    design = res.model._kernel.design
    return np.average(np.exp(marginal.log_priors(layout, design, x)), 1, design.freq)


def sigma(res: Any) -> Any:
    values = res.params[res._parameters.where("sigma")]
    if not values.size or res._parameters.response.scale_name != "sigma":
        return None
    return values if res._parameters.separate else float(values[0])


def dispersion(res: Any) -> float:
    """σ², averaged over the mass points if each has its own."""
    if (values := sigma(res)) is None:
        return 1.0
    if not res._parameters.separate:
        return values * values
    return float(np.exp(res._parameters.layout.log_masses(res._estimate.x)) @ values**2)


@np.errstate(all="ignore")
def table(res: Any) -> pd.DataFrame:
    parameters, index = res._parameters, pd.RangeIndex(res.k_mass, name="mass_point")
    frame = pd.DataFrame(parameters.mass_table(res._estimate.x), index, parameters.effect_names)
    for name, values in [("sigma", res.sigma)] * parameters.separate + [("mass", res.mass_probs)]:
        frame[name + "_" * (name in frame)] = values
    return frame


def covariance(res: Any) -> pd.DataFrame:
    """Of the whole mixing distribution, on the reported scale."""
    parameters, x, layout = res._parameters, res._estimate.x, res._parameters.layout
    factor, outward = layout.factor(x), parameters.effects_maps(x)[0]
    points = GroupEffects.on_points(layout, x, res.mass_probs[:, None])
    values = outward @ (points.variance[..., 0] + factor @ factor.T) @ outward.T
    return pd.DataFrame(values, parameters.effect_names, parameters.effect_names)


def gradient(res: Any) -> tuple[Array, Array]:
    parameters = res._parameters
    if not parameters.mixing.nonparametric or parameters.layout.n_coordinates > 2:
        raise ValueError(
            "The gradient function is for mixing='np' with a random intercept alone: no slopes, "
            "hurdle, separate variances or mass_formula."
        )
    return gradient_function(res._problem.kernel, res._estimate.x)
