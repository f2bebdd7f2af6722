"""How the results of `power_transform` are saved."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..._families.transformations import FAMILIES
from ..._inference.prediction.posterior import GroupEffects
from ..._inputs.power_structure import GroupingFactor, RandomPart, Structure
from ..._likelihood.layout import Runs
from ..._likelihood.mixed_errors import Posterior
from ..._likelihood.parameters import Parametrization
from ..._saving.estimate_records import from_blocks, from_matrix_blocks, to_blocks, to_matrix_blocks
from ..._saving.registry import Fields, register, register_attributes
from ..._types import Array
from ..mix import MixResults
from .crossed import LevelEffects
from .equivalent import Equivalent, groups_df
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
        "ties": fit._tied,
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
    fit._tied, equivalents = own.get("ties"), own.get("equivalents")
    if isinstance(equivalents, list) and isinstance(equivalents[0], MixResults):
        fit._tied = any("ties" in old._estimate.flags for old in equivalents)
        equivalents = list(map(_from_format_2, equivalents))
    if equivalents is not None:
        fit._equivalents = equivalents
    return fit


def _from_format_2(fit: MixResults) -> Equivalent:
    """Format 2 kept a whole mixture fit for each response's predictions."""
    estimate, grouped = fit._estimate, fit._sample.labels is not None
    df = groups_df(fit.n_groups, estimate.group_level) if grouped and fit.n_groups > 1 else None
    effects = fit._effects if grouped else None
    return Equivalent(fit._sample, fit._parameters, estimate.x, estimate.joint, effects, df)


def _write_equivalent(own: Equivalent) -> Fields:
    parameters, effects = own.parameters, own.effects
    record = {
        "data": own.sample,
        "specification": parameters,
        "blocks": to_blocks(parameters, own.x),
        "covariance": to_matrix_blocks(parameters, own.covariance),
        "groups_df": own.groups_df,
    }
    if isinstance(effects, GroupEffects) and effects.drift is not None:
        record["group_effects"] = {
            "atoms": effects.atoms,
            "covariance": effects.covariance,
            "drift": to_blocks(parameters, effects.drift.swapaxes(1, 2)),
        }
    elif isinstance(effects, LevelEffects):
        posterior, loadings = effects.posterior, effects.posterior.loadings.tocoo()
        record["level_effects"] = {
            "labels": effects.labels,
            "maps": effects.maps,
            "covariances": effects.covariances,
            "means": posterior.means,
            "own": posterior.own,
            "loadings": {"values": loadings.data, "rows": loadings.row, "columns": loadings.col},
            "root": posterior.root,
            "drift": to_blocks(parameters, effects.drift),
        }
    return record


def _read_level_effects(parameters: Parametrization, x: Array, own: Fields) -> LevelEffects:
    entries, shape = own["loadings"], (len(own["means"]), len(own["root"]))
    loadings = sparse.csr_array((entries["values"], (entries["rows"], entries["columns"])), shape)
    return LevelEffects(
        labels=own["labels"],
        maps=own["maps"],
        covariances=own["covariances"],
        posterior=Posterior(own["means"], own["own"], loadings, own["root"]),
        mean=parameters.layout.effects(x)[0],
        places=parameters.layout.effects(np.arange(len(x)))[0],
        drift=from_blocks(parameters, own["drift"]),
    )


def _read_equivalent(specification: Parametrization, blocks: Fields, **own: Any) -> Equivalent:
    x = from_blocks(specification, blocks)
    effects: GroupEffects | LevelEffects | None = None
    if saved := own.get("group_effects"):
        drift = from_blocks(specification, saved["drift"]).swapaxes(1, 2)
        weights = np.ones((1, drift.shape[-1]))
        effects = GroupEffects(weights, saved["atoms"], saved["covariance"], drift)
    elif saved := own.get("level_effects"):
        effects = _read_level_effects(specification, x, saved)
    covariance = from_matrix_blocks(specification, own["covariance"])
    return Equivalent(own["data"], specification, x, covariance, effects, own["groups_df"])


register("PowerTransformResults", PowerTransformResults, _write_power_fit, _read_power_fit)
register("equivalent", Equivalent, _write_equivalent, _read_equivalent)
register_attributes("random effects", RandomPart, "exog names free components")
register_attributes("grouping factor", GroupingFactor, "labels codes effects")
