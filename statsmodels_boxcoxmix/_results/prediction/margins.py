"""Marginal effects in the response's own units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._inference.prediction.effects import Averages, Effects, at_design, design_of, subset_weights
from ..._inference.prediction.predictor import Predictor
from ..._inputs import arguments, covariate_columns
from ..._inputs.formulas.variables import (
    Contrast,
    Slope,
    Variables,
    chosen,
    in_several_columns,
    in_terms_with,
    is_count,
    middles,
)
from ..._inputs.new_data import mean_names
from ..._inputs.population import Population, check_size, distinct_rows
from ..._inputs.targets import Target
from ..._likelihood.errors.error_blocks import Visits
from ..._runtime import progress, warn
from ..._types import Array
from .. import notes
from .fitted_model import FittedModel
from .marginal_effects import METHODS, MarginalEffects
from .means import references, warn_of_bias

Move = Slope | Contrast


@dataclass(frozen=True)
class Request:
    """The arguments of ``get_margeff``."""

    at: Any = "overall"
    method: str = "dydx"
    atexog: Any = None
    dummy: bool = False
    count: bool = False
    variables: Any = None
    by: Any = None
    data: Any = None

    @property
    def point(self) -> str:
        """Where the variables that are not set are taken."""
        return "overall" if isinstance(self.at, Mapping) else self.at

    @property
    def relative(self) -> bool:
        """Whether the effects are per unit of the covariates' logs."""
        return self.method.endswith("ex")


class _Setting(NamedTuple):
    """The rows under one setting of ``at``, and the moves whose effects are wanted."""

    rows: Predictor
    weights: sparse.csr_array  # subsets × rows
    moves: list[Move]
    groups: Array  # of the rows, as in a `Target`


@np.errstate(all="ignore")
@progress("Marginal effects", None)
def marginal_effects(
    fit: FittedModel, request: Request, given: Mapping[str, Any]
) -> MarginalEffects:
    request, held = _checked(fit, request)
    grid = dict(request.at) if isinstance(request.at, Mapping) else {}
    labelled = bool(grid) or request.by is not None
    by_variable = request.variables is not None
    at = {**held, **grid} if by_variable else None
    population = Population.read(fit.reader, request.data, at, request.by, True, given)
    settings = [
        _setting(fit, request, population, population.at(range(i, i + 1)), held)
        for i in range(population.n_settings)
    ]
    moves, n_subsets = settings[0].moves, len(population.subset_labels)
    check_size(len(settings), len(moves) * n_subsets, 1)
    notes.check_range(np.concatenate([own.rows.truncation_share(True) for own in settings]))
    exists = np.repeat([_exists(move) for own in settings for move in own.moves], n_subsets)

    def measure(other: FittedModel, covariance: Array) -> tuple[Array, Array]:
        found = []
        for rows, weights, own, groups in settings:
            rows = replace(rows, parameters=other.parameters, x=other.x)
            errors = partial(other.effect_errors, weights=weights, groups=groups)
            effects = Effects(rows, weights, request.method.startswith("ey"), errors)
            found += [
                effects.derivative(*move[1:])
                if isinstance(move, Slope)
                else effects.change(*move[1:])
                for move in filter(_exists, own)
            ]
        averages = Averages.stacked(found)
        return averages.values, averages.covariance(covariance)

    errors = fit.errors()
    values, covariance = np.full(len(exists), np.nan), np.full((len(exists),) * 2, np.nan)
    if exists.any():
        values[exists], covariance[np.ix_(exists, exists)] = errors.of(fit, measure)
    if {"separation", "singular"}.intersection(fit.flags):
        lost = [np.isin(m.columns, errors.unidentified).any() for s in settings for m in s.moves]
        blank = np.repeat(lost, n_subsets)
        covariance[blank] = covariance[:, blank] = np.nan
        notes.announce(list(fit.flags))
    # Each effect's cells are listed together.
    order = np.arange(len(values)).reshape(len(settings), len(moves), -1).swapaxes(0, 1).ravel()
    cells = population.cells(pd.Series([move.name for move in moves], name=""))
    names = cells.pop("").tolist()
    changed = chosen(request.variables, fit.reader.variables) + list(grid) if by_variable else []
    cautions = () if request.method.startswith("ey") else errors.notes
    return MarginalEffects(
        margeff=values[order],
        margeff_cov=covariance[np.ix_(order, order)],
        names=names,
        endog_name=fit.sample.endog_names[0],
        at=request.point,
        method=request.method,
        df_resid=errors.population_df,
        notes=(*population.offset_notes(changed), *cautions, *warn_of_bias(fit)),
        nobs=fit.sample.nobs,
        cells=cells if labelled else None,
        _references=references(fit.sample, cells),
    )


def _exists(move: Move) -> bool:
    return isinstance(move, Contrast) or bool(np.isfinite(move.rates).all())


def _checked(fit: FittedModel, request: Request) -> tuple[Request, dict[str, float]]:
    """The request with its defaults, and the columns of the design that ``atexog`` holds."""
    if not isinstance(request.at, Mapping):
        if not isinstance(request.at, str):
            raise ValueError(
                f"at must be a word, or a dict such as {{'x': [0, 1]}}, not {request.at!r}."
            )
        arguments.choice("at", request.at, ["overall", "mean", "median", "zero"])
    arguments.choice("method", request.method, METHODS)
    arguments.flag("dummy", request.dummy)
    arguments.flag("count", request.count)
    if not fit.reader.variables and not covariate_columns.main_names(fit.parameters):
        raise ValueError("The model has no covariates, so it has no marginal effects.")
    several_parts = (
        fit.parameters.basis.n_hurdle or fit.sample.sides or fit.parameters.layout.block(Visits)
    )
    if request.variables is None and (
        several_parts or isinstance(request.at, Mapping) or request.by is not None
    ):
        request = replace(request, variables="all")
    atexog, names = request.atexog, fit.sample.exog_names
    if atexog is not None and not isinstance(atexog, Mapping):
        table = np.atleast_2d(np.asarray(atexog, float))
        if table.ndim > 2 or table.shape[1] != len(names):
            raise ValueError(f"atexog must be a dict, or have the columns {names!r}.")
        atexog = dict(enumerate(table.T if len(table) > 1 else table[0]))
    held = {}
    for key, value in (atexog or {}).items():
        if key not in names and key not in range(len(names)):
            raise ValueError(f"atexog has the key {key!r}, but the design's columns are {names!r}.")
        name = key if key in names else names[key]
        if name in fit.parameters.coef_names:  # the intercept is not a covariate
            whole = np.ndim(value) and request.variables is None and atexog is not request.atexog
            held[name] = value if whole else arguments.number(f"atexog[{key!r}]", value)
    return request, held


def _setting(
    fit: FittedModel, request: Request, population: Population, target: Target, held: dict[str, Any]
) -> _Setting:
    rows, subsets, counts = fit.predictor(target, drift=True), population.subsets, target.counts
    if request.variables is not None:
        design, moves = _by_variable(fit, request, population, target, held)
    else:
        design = design_of(rows)
        if any(np.ndim(values) for values in held.values()):  # atexog gives rows of its own
            n = len(next(iter(held.values())))
            typical = _typical_rows(rows, counts, subsets, "mean")[np.zeros(n, int)]
            rows, design, subsets, counts = (
                typical,
                design_of(typical),
                np.zeros(n, int),
                np.ones(n),
            )
        if request.point == "zero":
            design[:, : len(fit.parameters.coef_names) - len(mean_names(fit.sample))] = 0
        for name, values in held.items():
            design[:, fit.parameters.coef_names.index(name)] = values
        if request.point != "overall":
            design = middles(design, counts, subsets, request.point)
        moves = _by_column(fit, request, population.as_read.exog, design)
    if request.point != "overall":
        rows = _typical_rows(rows, counts, subsets, request.point)
        subsets, counts = np.arange(len(design)), np.ones(len(design))
    groups = target.groups
    if request.point != "overall" or len(design) != len(target):  # such rows belong to no group
        groups = np.full(len(design), -1)
        rows = replace(rows, posterior=fit.fixed_effects(groups, drift=True))
    return _Setting(at_design(rows, design), subset_weights(subsets, counts), moves, groups)


def _typical_rows(rows: Predictor, counts: Array, subsets: Array, at: str) -> Predictor:
    """One row for each subset, with its mean or median covariates, weights and limits."""
    values = {name: middles(v[:, None], counts, subsets, at)[:, 0] for name, v in rows.rows.items()}
    return replace(rows, exog=middles(rows.exog, counts, subsets, at), rows=values, posterior=None)


def _by_column(fit: FittedModel, request: Request, seen: Array, design: Array) -> list[Move]:
    """A move for each column of the design, as statsmodels makes them."""
    sample, names = fit.sample, fit.parameters.coef_names
    if shared := in_several_columns(sample):
        warn(
            f"These effects take each column on its own, but {', '.join(map(repr, shared))} "
            f"enter{'s' * (len(shared) == 1)} more than one. Pass variables='all' for the effect "
            "of each variable through all of its columns.",
            ValueWarning,
        )
    terms = (
        [[name] for name in fit.reader.variables]
        if sample.formula is None
        else sample.formula.term_columns().values()
    )
    binary = np.array(np.isin(seen, [0, 1]).all(0)) & request.dummy
    moves: list[Move] = []
    for term in terms:
        places = np.array([names.index(name) for name in term if name in names], int)
        for j in places:
            own = np.array([j])
            if binary[places].all():
                moves.append(Contrast(names[j], places, 0.0 * places, 1.0 * (places == j)))
            elif request.count and is_count(seen[:, j]):
                moves.append(Contrast(names[j], own, design[:, own] - 1, design[:, own] + 1, 2))
            else:
                rates = design[:, own] if request.relative else np.ones((len(design), 1))
                moves.append(Slope(names[j], own, rates))
    return moves


def _by_variable(
    fit: FittedModel, request: Request, population: Population, target: Target, held: dict[str, Any]
) -> tuple[Array, list[Move]]:
    """The design at which effects are taken, and a move for each number and each level."""
    reader, seen = fit.reader, population.as_read
    reader.check_variables(target)
    if not seen.own and fit.sample.rows is not None:  # the fit's rows show more levels
        own = reader.read(None, True, {})
        seen = own if reader.rows_stand_alone(own) else seen

    as_read = design_of(fit.predictor(seen))
    ranges = np.ptp(as_read, axis=0) if len(as_read) > 1 else np.abs(as_read[0]) + 1
    in_offset = [variable.name for variable in population.in_offset]

    def variables_of(rows: Target, subsets: Array) -> Variables:
        def design_with(values: Mapping[str, Any]) -> Array:
            moved = reader.assigned(rows, values, population.in_offset) if values else rows
            return design_of(fit.predictor(moved))

        return Variables(
            sample=fit.sample,
            frame=rows.data.frame[reader.variables],
            seen=seen.data.frame[reader.variables],
            design_with=design_with,
            ranges=ranges,
            in_offset=in_offset,
            counts=rows.counts,
            subsets=subsets,
            at=request.point,
            dummy=request.dummy,
            count=request.count,
            held=list(held),
        )

    names = chosen(request.variables, reader.variables)
    if isinstance(request.variables, str) and request.variables == "all":
        names = [name for name in names if name not in reader.absorbed]
    reader.check_estimable(names)
    every, moves = variables_of(target, population.subsets), list[Move]()
    for name in names:
        if request.point != "overall" or name in in_offset or not reader.rows_stand_alone(target):
            moves += every.moves(name, request.relative)
            continue
        # Rows move alike if they agree in the variables that share a term with this one.
        keys: list[Any] = [target.data.frame[v] for v in in_terms_with(fit.sample, name)]
        if len(keys) > 1 and target.data.means is not None:  # an interaction's mean may move too
            keys += list(target.data.means.T)
        firsts, kinds = distinct_rows(keys)
        some = variables_of(target.take(firsts), population.subsets[firsts])
        moves += [move.for_rows(kinds) for move in some.moves(name, request.relative)]
    return every.design, moves
