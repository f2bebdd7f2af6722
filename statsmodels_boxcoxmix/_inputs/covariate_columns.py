"""The columns of a sample's designs that a model has coefficients for, side by side."""

import numpy as np

from .._likelihood.errors.error_blocks import SigmaFormula, Visits
from .._likelihood.parameters import Parametrization
from .._types import Array
from .sample import Rows, Sample


def picked(exog: Array, every: list[str], names: list[str]) -> Array:
    places = [every.index(name) for name in names]
    if places == list(range(1, len(every))):
        return exog[:, 1:]  # a view: the design may be large
    return exog[:, places]


def main_names(parameters: Parametrization) -> list[str]:
    """The covariates of the response's own linear predictor."""
    return parameters.coef_names[: parameters.basis.main.sum()]


def side(sample: Sample, sides: dict[str, Array], name: str) -> tuple[list[str], Array]:
    every = sample.sides[name].column_names
    names = [column for column in every if column != "Intercept"]
    return names, picked(sides[name], every, names)


def joined(
    parameters: Parametrization, sample: Sample, main: Array, sides: dict[str, Array]
) -> Array:
    """The covariates of the response, the hurdle, the masses and σ, side by side."""
    parts = [main]
    if parameters.basis.n_hurdle:
        own = side(sample, sides, "hurdle")[1] if "hurdle" in sample.sides else main
        parts += [np.ones((len(main), 1)), own]
    if parameters.mass_names:
        parts.append(side(sample, sides, "mass_formula")[1])
    if parameters.layout.block(SigmaFormula):
        parts.append(side(sample, sides, "sigma_formula")[1])
    if parameters.layout.block(Visits):
        parts.append(sides["time"][:, None])
    return np.hstack(parts) if len(parts) > 1 else main


def covariates(parameters: Parametrization, sample: Sample, rows: Rows) -> Array:
    main = picked(rows.exog, sample.exog_names, main_names(parameters))
    return joined(parameters, sample, main, rows.sides | rows.extras)


def order_within_groups(parameters: Parametrization, rows: Rows) -> dict[str, Array]:
    """The rows' times or inner units, by that name, if the errors' model sorts rows by them."""
    names = [block.sorts_by for block in parameters.error_blocks if block.sorts_by]
    return {name: np.asarray(rows.extras.get(name, rows.inner_codes)) for name in names}
