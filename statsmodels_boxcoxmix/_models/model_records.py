"""How models, their data and their formulas are saved."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from .._families import transformations
from .._families.hurdle import Hurdle
from .._families.inverse_links import OddsPower
from .._families.limited import Limited
from .._families.transformed import TransformedNormal
from .._inputs.formulas import stateful
from .._inputs.formulas.factors import Factor
from .._inputs.formulas.formula import ForeignFormula, Formula
from .._inputs.formulas.terms import Block, Term
from .._inputs.model_core import ModelCore
from .._inputs.mundlak import GroupMeans
from .._inputs.sample import Rows, Sample
from .._inputs.times import TimeScale
from .._likelihood.design import Basis
from .._likelihood.errors.error_blocks import BLOCKS
from .._likelihood.mixing import MIXINGS
from .._likelihood.parameters import Parametrization
from .._saving.registry import Fields, register, register_attributes
from .boxcox import BoxCoxMix
from .glm import BoxCoxLogitMix, MixGLM
from .statsmodels_families import OPTIONS, options_of, response_of
from .statsmodels_links import BoxCoxOdds, adapted


def _write_specification(parameters: Parametrization) -> Fields:
    response: Any = parameters.response
    arguments: Fields = {"mixing": parameters.mixing.name}
    arguments["k_mass"] = "auto" if parameters.chooses_k else parameters.k
    scale: Fields = {"centre": parameters.basis.centre, "factor": parameters.basis.factor}
    scale["unit"] = response.unit
    arguments["variance"] = "separate" if parameters.separate else "common"
    columns: Fields = {"random": parameters.basis.random, "n_hurdle": parameters.basis.n_hurdle}
    columns["errors"] = {block.name: asdict(block) for block in parameters.error_blocks}
    if (masses := parameters.mass_basis) is not None:
        columns["masses"] = {
            "names": parameters.mass_names,
            "centre": masses.centre,
            "factor": masses.factor,
        }
    if isinstance(response, Limited):
        arguments |= {"censored": response.limits, "resolution": response.step or None}
        scale["grid_origin"] = response.origin
    arguments["hurdle"] = isinstance(response, Hurdle)
    for i, name in enumerate(response.shape_names):
        values = np.append(parameters.fixed[i], parameters.ranges[i])
        fixed, *bounds = (np.exp(values) if name == "gamma" else values).tolist()
        arguments |= {name: None if np.isnan(fixed) else fixed, f"{name}_bounds": tuple(bounds)}
    if isinstance(response, TransformedNormal):
        arguments |= {"transformation": response.power.name, "normalize": response.normalize}
        scale["anchor"] = response.power.anchor
    else:
        arguments["family"], scale["mean"] = response.name, response.centre
        arguments |= options_of(response)
        if isinstance(response.link, OddsPower):
            scale["anchor"] = response.link.anchor
        else:
            arguments["link"] = response.link.source
    return {"arguments": arguments, "covariates": parameters.coef_names, "scale": scale, **columns}


def _read_response(arguments: Fields, scale: Fields) -> Any:
    if "transformation" in arguments:
        power = transformations.FAMILIES[arguments["transformation"]](scale["anchor"])
        shared = power, scale["unit"], arguments["normalize"]
        if "censored" in arguments:
            return Limited(
                *shared, arguments["censored"], arguments["resolution"] or 0.0, scale["grid_origin"]
            )
        return (Hurdle if arguments.get("hurdle") else TransformedNormal)(*shared)
    # A user's own link may be lost, and the estimates must open without it.
    family, source = arguments["family"], arguments.get("link", links.Link())
    link = OddsPower(scale["anchor"]) if "anchor" in scale else adapted(source, family)
    options = {key: arguments[key] for key in OPTIONS if key in arguments}
    return response_of(family, link, scale["mean"], scale["unit"], **options)


def _read_specification(
    arguments: Fields,
    covariates: list[str],
    scale: Fields,
    masses: Any = None,
    errors: Fields | None = None,
    **columns: Any,
) -> Parametrization:
    response = _read_response(arguments, scale)
    rows = [(arguments[name], *arguments[f"{name}_bounds"]) for name in response.shape_names]
    shapes = np.array(rows, dtype=float).reshape(-1, 3)
    shapes[1:] = np.log(shapes[1:])
    return Parametrization(
        response=response,
        basis=Basis(scale["centre"], scale["factor"], **columns),
        separate=arguments.get("variance") == "separate",
        mass_names=masses["names"] if masses else [],
        mass_basis=masses and Basis(masses["centre"], masses["factor"]),
        coef_names=covariates,
        error_blocks=tuple(BLOCKS[name](**fields) for name, fields in (errors or {}).items()),
        k=1 if arguments["k_mass"] == "auto" else arguments["k_mass"],
        chooses_k=arguments["k_mass"] == "auto",
        mixing=MIXINGS[arguments["mixing"]],
        ranges=shapes[:, 1:],
        fixed=shapes[:, 0],
    )


def _write_factor(factor: Factor) -> Fields:
    keys = "code", "inputs", "categories", "n_columns", "drop_last", "context"
    return {key: getattr(factor, key) for key in keys} | {"learnt": factor.memory}


def _read_factor(learnt: Any = None, transforms: Any = None, **fields: Any) -> Factor:
    if learnt is None:  # formats 1 and 2 hold patsy's attributes
        learnt = [stateful.from_attributes(own) for own in transforms.values()]
    return Factor(memory=learnt, **fields)


def _register_model(cls: type[ModelCore]) -> None:
    register(
        cls.__name__,
        cls,
        lambda model: {
            "specification": model._parameters,
            "data": model._sample,
            "k_defaulted": model._k_defaulted,
        },
        lambda specification, data, **rest: cls._restored(data, specification, **rest),
    )


_register_model(BoxCoxMix)
_register_model(MixGLM)
_register_model(BoxCoxLogitMix)
register("specification", Parametrization, _write_specification, _read_specification)
register_attributes("BoxCoxOdds", BoxCoxOdds, "lmbda")
register_attributes(
    "data",
    Sample,
    "rows endog_names exog_names sources formula pandas digest group_keys sides total "
    "correlation time_scale inner_name inner_labels inner_slopes mundlak interacting "
    "typical_weight",
    nobs="n_rows",
    group_labels="labels",
)
register_attributes(
    "rows",
    Rows,
    "index endog exog variables sides",
    groups="codes",
    columns="extras",
    inner_groups="inner_codes",
)
register_attributes("group means", GroupMeans, "names positions means group_level partial_means")
register_attributes("time scale", TimeScale, "unit labels")
register_attributes(
    "formula", Formula, "text names responses factors terms column_names aliased cells"
)
register_attributes("formulaic formula", ForeignFormula, "text names spec contextual")
register("factor", Factor, _write_factor, _read_factor)
register_attributes("term", Term, "factors", subterms="blocks")
register_attributes("subterm", Block, "factors contrasts n_columns")
