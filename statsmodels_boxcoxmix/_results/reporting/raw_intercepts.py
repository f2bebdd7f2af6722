"""Random intercepts in the response's own units."""

import numpy as np

from ..._families.response import Cases
from ..._families.transformed import TransformedNormal
from ..._likelihood.parameters import Parametrization
from ..._types import Array


@np.errstate(all="ignore")
def on_raw_scale(parameters: Parametrization, x: Array, intercepts: Array) -> Array:
    """The median response, or a GLM's mean, for these intercepts and average covariates."""
    response, shape = parameters.response, list(parameters.layout.shape(x))
    if isinstance(response, TransformedNormal):
        return response.inverse(intercepts, shape)
    return response.mean(Cases(intercepts, 0.0, shape, {}))


def raw_mass_points(parameters: Parametrization, x: Array) -> Array:
    return on_raw_scale(parameters, x, parameters.layout.points(x))
