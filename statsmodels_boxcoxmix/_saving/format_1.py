"""Format version 1, turned into the records of version 2.

Version 1 held the fields of the first release's classes. This module describes that
release for ever, so it imports none of today's classes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array
from .codec import LOST
from .registry import Fields, Record

# The new name of each kind that only changes names, and the new names of its keys.
_RENAMED: dict[str, tuple[str, dict[str, str]]] = {
    "factor": ("factor", {"memory": "transforms"}),
    "block": ("subterm", {}),
    "term": ("term", {"blocks": "subterms"}),
    "formula": ("formula", {}),
    "rows": ("rows", {"codes": "groups", "extras": "columns"}),
    "sample": ("data", {"n_rows": "nobs", "labels": "group_labels"}),
    "settings": ("options", {"seed": "rng"}),
    "curve": ("curve", {}),
    "random part": ("random effects", {}),
    "box-cox model": ("BoxCoxMix", {"sample": "data", "parameters": "specification"}),
    "glm": ("MixGLM", {"sample": "data", "parameters": "specification"}),
    "logit model": ("BoxCoxLogitMix", {"sample": "data", "parameters": "specification"}),
    "odds link": ("BoxCoxOdds", {}),
    "wrapped results": ("MixResultsWrapper", {}),
    "profile": ("LambdaProfile", {}),
    "k selection": ("KSelection", {}),
    "tol selection": ("StartTolSelection", {}),
    "lr test": ("LRTest", {}),
    "bootstrap": ("BootstrapResults", {}),
    "margins": ("MarginalEffects", {}),
}


def _specification(old: Fields) -> Record:
    response = old["response"]
    arguments = {"k_mass": old["k"], "mixing": "gq" if old["gaussian"] else "np"}
    scale = {key: old["basis"][key] for key in ("centre", "factor")} | {"unit": response["unit"]}
    shapes = np.column_stack([old["fixed"], old["ranges"]])
    shapes[1:] = np.exp(shapes[1:])
    for name, (fixed, *bounds) in zip(("lmbda", "gamma"), shapes.tolist(), strict=False):
        arguments |= {name: None if np.isnan(fixed) else fixed, f"{name}_bounds": tuple(bounds)}
    if power := response.get("power"):
        arguments |= {"transformation": power["name"], "normalize": response["normalize"]}
        scale["anchor"] = power["anchor"]
    else:
        arguments["family"], scale["mean"] = response["name"], response["centre"]
        if "anchor" in (link := response["link"]):
            scale["anchor"] = link["anchor"]
        elif link["source"] is not LOST:
            arguments["link"] = link["source"]
    return Record(
        "specification", {"arguments": arguments, "covariates": old["coef_names"], "scale": scale}
    )


def _places(specification: Record, size: int) -> dict[str, Array]:
    """Each block's places in a vector of version 1."""
    arguments, p = specification.fields["arguments"], len(specification.fields["covariates"])
    k, n_shapes = arguments["k_mass"], ("lmbda" in arguments) + ("gamma" in arguments)
    ends = [p, size - 2 * k - n_shapes, size - 2 * k, size - k]
    names = ("coefficients", "log_sigma", "shapes", "points", "log_masses")
    return dict(zip(names, np.split(np.arange(size), ends), strict=True))


def _blocks(specification: Record, x: Array) -> Fields:
    blocks = {name: x[..., places] for name, places in _places(specification, x.shape[-1]).items()}
    return blocks | {"points": blocks["points"][..., None]}


def _fit(old: Fields) -> Record:
    specification, estimate = old["model"].fields["specification"], old["estimate"]

    def runs(each: Fields) -> Fields:
        blocks = _blocks(specification, each["x"])
        return {"blocks": blocks, "llf": each["llf"], "converged": each["converged"]}

    places = _places(specification, len(estimate["joint"]))
    estimates = {
        "options": estimate["settings"],
        "maximum": runs(estimate["best"]),
        "others": runs(estimate["others"]),
        "path": estimate["path"] and runs(estimate["path"]),
        "covariance": {
            (a, b): estimate["joint"][np.ix_(places[a], places[b])] for a in places for b in places
        },
        "cov_params": estimate["covariance"],
        "flags": estimate["flags"],
        "group_level": np.zeros(len(places["coefficients"]), dtype=bool),
        "n_distinct": estimate["n_distinct"],
    }
    names = {"weights": "posterior", "entropy": "entropy", "curve": "profile", "grid": "grid"}
    kept = {name: old[key] for key, name in names.items() if key in old}
    return Record("MixResults", {"model": old["model"], "estimates": estimates, **kept})


def _prediction(old: Fields) -> Record:
    predictor, n = old["_predictor"], len(old["_mean"])
    blocks = _blocks(predictor["parameters"], predictor["x"])
    columns = {"offset": predictor["offset"], "weights": predictor["trials"]}
    part = {
        "places": np.arange(n),
        "exog": predictor["exog"],
        "columns": {name: values * np.ones(n) for name, values in columns.items()},
        "group_effects": {"weights": predictor["weights"].T, "atoms": blocks["points"][..., None]},
    }
    fields = {
        "specification": predictor["parameters"],
        "blocks": blocks,
        "parts": [part],
        "mean_df": old["_df"],
        "index": old["_index"],
        "complete": old["_complete"],
        "mean": old["_mean"],
        "se_mean": old["_error"],
        "df": old["_df"],
        "widening": old["_widening"],
    }
    return Record("PredictionResults", fields)


def _power_fit(old: Fields) -> Record:
    structure, best = old["_structure"], old["_best"]
    powers, bounds = structure["powers"], structure["bounds"]
    m, x = len(powers), best["x"][0]
    fields = {
        "data": structure["sample"],
        "random_effects": structure["random"],
        "arguments": {
            "transformation": powers[0]["name"],
            "reml": structure["reml"],
            "independent": structure["independent"],
            "normalize": old["_normalize"],
        },
        "bounds": {"lmbda": bounds[:m], "log_gamma": bounds[m:]},
        "scale": {"anchors": [power["anchor"] for power in powers], "spreads": old["_spreads"]},
        "blocks": {"lmbda": x[:m], "log_gamma": x[m : len(bounds)], "factor": x[len(bounds) :]},
        "covariance": old["_covariance"],
        "llf": float(best["llf"][0]),
        "converged": bool(best["converged"][0]),
        "df_modelwc": old["_count"],
        "nobs": old["_nobs"],
        "flags": old["_flags"],
        "profiles": old["_curves"],
        "tested": old["_tested"],
    }
    return Record("PowerTransformResults", fields)


_REARRANGED: dict[str, Callable[[Fields], Record]] = {
    "parameters": _specification,
    "results": _fit,
    "prediction": _prediction,
    "power results": _power_fit,
}


def upgraded(kind: str, old: Fields) -> Any:
    """The record for an object whose parts are upgraded already."""
    if kind in _RENAMED:
        kind, names = _RENAMED[kind]
        return Record(kind, {names.get(key, key): value for key, value in old.items()})
    if kind in _REARRANGED:
        return _REARRANGED[kind](old)
    # A part that its owner takes in. Families were named as in "power:bcn" or "family:Gamma".
    return old | {"name": kind.partition(":")[2]}
