"""A mixture's estimates as named blocks, so that no file depends on the internal vector."""

from __future__ import annotations

import numpy as np

from .._inference.estimate import Estimate, Settings
from .._inference.widening import Widening
from .._likelihood.layout import Runs
from .._likelihood.parameters import Parametrization
from .._types import Array
from .registry import Fields, register_attributes


def _places(parameters: Parametrization) -> dict[str, Array]:
    """Each block's places in the internal vector. A block that a file lacks is read as 0."""
    return parameters.layout.named_places(parameters.k)


def to_blocks(parameters: Parametrization, x: Array) -> Fields:
    """A vector, or a stack of them, by block."""
    return {name: x[..., places] for name, places in _places(parameters).items()}


def from_blocks(parameters: Parametrization, blocks: Fields) -> Array:
    x = np.zeros((*blocks["coefficients"].shape[:-1], parameters.size))
    places = _places(parameters)
    for name, values in blocks.items():
        x[..., places[name]] = values
    return x


def to_matrix_blocks(parameters: Parametrization, matrix: Array) -> dict[tuple[str, str], Array]:
    """A covariance of the vector, by pair of blocks."""
    places = {name: block.ravel() for name, block in _places(parameters).items() if block.size}
    return {(a, b): matrix[np.ix_(places[a], places[b])] for a in places for b in places}


def from_matrix_blocks(parameters: Parametrization, blocks: dict[tuple[str, str], Array]) -> Array:
    places, matrix = _places(parameters), np.zeros((parameters.size, parameters.size))
    for (a, b), block in blocks.items():
        matrix[np.ix_(places[a].ravel(), places[b].ravel())] = block
    return matrix


def write_estimate(parameters: Parametrization, estimate: Estimate) -> Fields:
    def runs(each: Runs) -> Fields:
        blocks = to_blocks(parameters, each.x)
        return {"blocks": blocks, "llf": each.llf, "converged": each.converged}

    record = {
        "options": estimate.settings,
        "maximum": runs(estimate.best),
        "others": runs(estimate.others),
        "path": None if estimate.path is None else runs(estimate.path),
        "covariance": to_matrix_blocks(parameters, estimate.joint),
        "group_level": estimate.group_level,
        "cov_params": estimate.covariance,
        "flags": estimate.flags,
        "collapsed_rows": estimate.collapsed_rows,
        "n_distinct": estimate.n_distinct,
        "lmbda_ratio": estimate.lmbda_ratio,
    }
    if estimate.flat is not None:
        record |= {"flat": to_blocks(parameters, estimate.flat.T), "estimable": estimate.estimable}
    return record


def read_estimate(parameters: Parametrization, record: Fields) -> Estimate:
    def runs(each: Fields) -> Runs:
        return Runs(from_blocks(parameters, each["blocks"]), each["llf"], each["converged"])

    return Estimate(
        settings=record["options"],
        best=runs(record["maximum"]),
        others=runs(record["others"]),
        path=record["path"] and runs(record["path"]),
        joint=from_matrix_blocks(parameters, record["covariance"]),
        group_level=record["group_level"],
        covariance=record["cov_params"],
        flags=record["flags"],
        collapsed_rows=record.get("collapsed_rows", ""),
        n_distinct=record["n_distinct"],
        flat=from_blocks(parameters, record["flat"]).T if "flat" in record else None,
        estimable=record.get("estimable"),
        lmbda_ratio=record.get("lmbda_ratio", 1.0),
    )


_ADDED = "added", "for_mixing", "for_dependence"  # the covariances in a `Widening`
_PLAIN = "flags", "lmbda_ratio", "effective_groups", "raised"


def write_widening(parameters: Parametrization, widening: Widening) -> Fields:
    own = {key: value for key, value in vars(widening).items() if value is not None}
    record = {key: to_matrix_blocks(parameters, own[key]) for key in _ADDED if key in own}
    return record | {key: own[key] for key in _PLAIN if key in own}


def read_widening(parameters: Parametrization, record: Fields) -> Widening:
    own = {key: record[key] for key in _PLAIN if key in record}
    own.update(
        {key: from_matrix_blocks(parameters, record[key]) for key in _ADDED if key in record}
    )
    return Widening(**own)


register_attributes(
    "options",
    Settings,
    "start start_tol maxiter ftol search_reps cov_type use_t n_clusters use_correction "
    "n_other_clusters df_correction clusters cluster_labels",
    rng="seed",
)
