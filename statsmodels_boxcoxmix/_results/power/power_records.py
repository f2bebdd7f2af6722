"""How the results of `power_transform` are saved."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._families.transformations import FAMILIES
from ..._inputs.power_structure import GroupingFactor, RandomPart, Structure
from ..._likelihood.layout import Runs
from ..._saving.registry import Fields, register, register_attributes
from .results import PowerTransformResults


def _write_power_fit(fit: PowerTransformResults) -> Fields:
    structure, bounds, x, m = fit._structure, fit._structure.bounds, fit._best.x[0], fit._m
    return {
        "data": structure.sample,
        "random_effects": structure.random,
        "further_factors": structure.further,
        "formulaic": structure.foreign,
        "arguments": {
            "transformation": fit.transformation,
            "reml": fit.reml,
            "independent": structure.independent,
            "normalize": fit._normalize,
        },
        "bounds": {"lmbda": bounds[:m], "log_gamma": bounds[m:]},
        "scale": {"anchors": [power.anchor for power in structure.powers], "spreads": fit._spreads},
        "blocks": {"lmbda": x[:m], "log_gamma": x[m : len(bounds)], "factor": x[len(bounds) :]},
        "covariance": fit._covariance,
        "profiles": fit._curves,
        "tested": fit._tested,
        "flags": fit._flags,
        "equivalents": vars(fit).get("_equivalents") if structure.sample.rows is None else None,
    } | {key: getattr(fit, key) for key in ("llf", "converged", "df_modelwc", "nobs")}


def _read_power_fit(
    arguments: Fields, bounds: Fields, scale: Fields, **own: Any
) -> PowerTransformResults:
    structure = Structure(
        sample=own["data"],
        random=own["random_effects"],
        reml=arguments["reml"],
        independent=arguments["independent"],
        powers=[FAMILIES[arguments["transformation"]](anchor) for anchor in scale["anchors"]],
        bounds=np.vstack([bounds["lmbda"], bounds["log_gamma"]]),
        foreign=own.get("formulaic"),
        further=own.get("further_factors", []),
    )
    x = np.concatenate([own["blocks"][name] for name in ("lmbda", "log_gamma", "factor")])
    fit = PowerTransformResults(
        _structure=structure,
        _best=Runs(x[None], np.array([own["llf"]]), np.array([own["converged"]])),
        _covariance=own["covariance"],
        _spreads=scale["spreads"],
        _count=own["df_modelwc"],
        _nobs=own["nobs"],
        _flags=own["flags"],
        _normalize=arguments["normalize"],
        _curves=own["profiles"],
        _tested=own["tested"],
    )
    if own.get("equivalents") is not None:
        fit._equivalents = own["equivalents"]
    return fit


register("PowerTransformResults", PowerTransformResults, _write_power_fit, _read_power_fit)
register_attributes("random effects", RandomPart, "exog names free components")
register_attributes("grouping factor", GroupingFactor, "labels codes effects")
