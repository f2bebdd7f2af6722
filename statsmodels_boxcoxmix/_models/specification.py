"""Checks a model's arguments against its sample, and builds its `Parametrization`."""

from typing import Any

import numpy as np

from .._families.response import Response
from .._inputs import arguments, model_input
from .._inputs.covariate_columns import picked, side
from .._inputs.sample import Sample
from .._likelihood.design import Basis, CollinearError
from .._likelihood.mixing import MIXINGS
from .._likelihood.parameters import Parametrization
from .._types import Array
from . import error_specification, fixed_effects

HURDLE = "hurdle:"  # begins the names of a hurdle's coefficients


def _covariate_names(sample: Sample) -> list[str]:
    """The design's columns without its intercept, whose place the mass points take."""
    names, exog = sample.exog_names, sample.data.exog
    if sample.formula is not None:
        intercept = sample.formula.term_columns().get("Intercept", [])
        return [name for name in names if name not in intercept]
    constant = np.flatnonzero((np.ptp(exog, axis=0) == 0) & (exog[0] != 0))
    dropped = sorted(constant, key=lambda j: exog[0, j] != 1)[:1]
    return [name for j, name in enumerate(names) if j not in dropped]


def _basis(
    exog: Array,
    names: list[str],
    counts: Array | None,
    where: str = "",
    random: Any = (),
    spare: int = 1,
) -> Basis:
    """``spare`` rows are needed beyond one for each coefficient, to estimate a dispersion."""
    if (n := len(exog) if counts is None else counts.sum()) < len(names) + 1 + spare:
        raise ValueError(
            f"There are too few rows ({n:g}){where} for {len(names)} covariates and an intercept."
        )
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return Basis.of(exog, tuple(names.index(name) for name in random), counts)
    except CollinearError as error:
        if (huge := np.abs(exog).max(0) > 1e150).any():
            raise ValueError(
                f"The covariate {names[huge.argmax()]!r} is too large for its squares to be "
                "computed. Rescale it."
            ) from None
        culprits = arguments.listed_columns(names[j] for j in error.columns)
        if len(error.columns) == 1:
            raise ValueError(
                f"The covariate {culprits} is constant{where}, so it is collinear with the "
                "intercept."
            ) from None
        raise ValueError(
            f"The covariates {culprits} are collinear{where}, among themselves or with the "
            "intercept, which the model always has. Drop one of them, and write no '- 1' or '0 +' "
            "in a formula. A covariate that is constant within a factor's levels cannot stand "
            "beside that factor's dummies; it can beside a random effect for the factor."
        ) from None


def _coefficients(sample: Sample, response: Response, conditional: bool) -> tuple[list[str], Basis]:
    rows, names = sample.data, _covariate_names(sample)
    if conditional:
        names = fixed_effects.identified(picked(rows.exog, sample.exog_names, names), names, sample)
    exog, counts = picked(rows.exog, sample.exog_names, names), rows.extras.get("freq_weights")
    basis = _basis(exog, names, counts, random=sample.slopes, spare=response.n_scale)
    if response.n_predictors == 1:
        return names, basis
    _basis(exog[rows.endog[:, 0] > 0], names, None, " among the positive responses")
    own, values = side(sample, rows.sides, "hurdle") if "hurdle" in sample.sides else (names, exog)
    basis = basis.with_hurdle(_basis(values, own, counts, " in the hurdle"))
    return [*names, *(HURDLE + name for name in ["Intercept", *own])], basis


def _masses(sample: Sample) -> tuple[list[str], Basis | None]:
    if "mass_formula" not in sample.sides:
        return [], None
    rows, (names, values) = sample.data, side(sample, sample.data.sides, "mass_formula")
    for term, own in sample.sides["mass_formula"].term_columns().items():
        for name in set(own) & set(names):
            model_input.check_by_group(values[:, names.index(name)], term, sample)
    counts = rows.extras.get("freq_weights")
    if rows.codes is not None:
        values, counts = values[np.unique(rows.codes, return_index=True)[1]], None
    return names, _basis(values, names, counts, " in mass_formula") if names else None


def _sigma_covariates(sample: Sample, hurdle: bool) -> tuple[list[str], Basis | None]:
    if "sigma_formula" not in sample.sides:
        return [], None
    rows, (names, values) = sample.data, side(sample, sample.data.sides, "sigma_formula")
    if not names:
        return [], None
    basis = _basis(values, names, rows.extras.get("freq_weights"), " in sigma_formula")
    if hurdle:
        _basis(values[rows.endog[:, 0] > 0], names, None, " in sigma_formula where y is positive")
    return names, basis


def _refusal(own: Parametrization, sample: Sample, k_mass: Any) -> str:
    """Why these options do not go together; empty if they do."""
    mixing, layout, response = own.mixing.name, own.layout, own.response
    has_sigma = response.n_scale and response.scale_power == 1
    if own.separate and not (own.mixing.nonparametric and has_sigma):
        return "variance='separate' needs mixing='np', and a family with a sigma."
    if own.mass_names and not own.mixing.free:
        return f"mass_formula needs mixing='np' or 'smooth'; {mixing!r} has no masses to estimate."
    if own.mass_names and sample.slopes:
        return "mass_formula cannot be combined with random slopes, whose mean it would move."
    if reason := own.mixing.refusal(k_mass, layout.n_effects):
        return reason
    if layout.gaussian and layout.n_effects > 2 and not response.plain:
        return (
            f"mixing={mixing!r} integrates at most two random effects numerically, and this model "
            f"has {own.effect_names!r}. Drop a slope, or use mixing='np'."
        )
    if own.mixing.continuous and response.normal_errors and not sample.grouped:
        return (
            f"mixing={mixing!r} needs groups of more than one row: otherwise the random effect's "
            "spread and sigma are one parameter. Pass groups, or use mixing='np'."
        )
    return ""


def specified(
    sample: Sample,
    response: Response,
    k_mass: Any,
    ranges: Any,
    fixed: Any,
    mixing: str,
    variance: str,
) -> Parametrization:
    chosen = MIXINGS[arguments.choice("mixing", mixing, MIXINGS)]
    if k_mass is None and sample.correlation == "unstructured":
        k_mass = 1  # the covariance already describes how groups differ
    if k_mass is None and chosen.free and sample.nobs == len(_covariate_names(sample)) + 1:
        k_mass = 1  # the model is saturated, so further mass points could add nothing
    k_mass = (chosen.default_k or "auto") if k_mass is None else k_mass
    chooses = isinstance(k_mass, str) and k_mass == "auto"
    if chosen.conditional:
        fixed_effects.check(sample, response)
        sample.interacting = fixed_effects.interacting(sample)
    names, basis = _coefficients(sample, response, chosen.conditional)
    mass_names, mass_basis = _masses(sample)
    sigma = _sigma_covariates(sample, response.n_predictors > 1)
    blocks = error_specification.error_blocks(sample, names, len(names + mass_names), sigma)
    own = Parametrization(
        response,
        basis,
        names,
        1 if chooses else arguments.whole("k_mass", k_mass, arguments.MAX_K),
        chosen,
        np.array(ranges, float).reshape(-1, 2),
        np.array(fixed, float),
        arguments.choice("variance", variance, ["common", "separate"]) == "separate",
        mass_names,
        mass_basis,
        error_blocks=blocks,
        chooses_k=chooses and chosen.free,
    )
    if reason := error_specification.refusal(own, sample) or _refusal(own, sample, k_mass):
        raise ValueError(reason)
    return own
