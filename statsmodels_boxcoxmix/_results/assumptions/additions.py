"""The covariates that are added to a model to test it for each fault."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._inference.assumptions.extended_model import Addition
from ..._inputs.covariate_columns import main_names
from ..._inputs.sample import Sample
from ..._likelihood.errors.error_blocks import SigmaFormula, Visits
from ..._likelihood.parameters import Parametrization
from ..._types import Array
from .checked_rows import CheckedRows

_MANY_COLUMNS = 11  # a factor with more, such as a set of year dummies, is taken to be a control
_MOST_ADDED = 24  # covariates for one fault
_LEAST_ROWS = 10  # for each added covariate, and in each level that gets its own σ


class Variable(NamedTuple):
    """The terms of a formula that read the same variables of the data."""

    terms: list[str]
    columns: list[int]  # among the model's covariates
    interaction: bool
    one_number: bool  # whether it enters the formula as one number, and in no other form
    bare: bool  # whether that number is the data's own column

    @property
    def name(self) -> str:
        return " + ".join(self.terms)


def variables_of(sample: Sample, parameters: Parametrization) -> list[Variable]:
    """Those that are tested, and whose coefficients can raise a flag."""
    names, formula = main_names(parameters), sample.formula
    if formula is None:
        own = [(j, name) for j, name in enumerate(names) if name in sample.exog_names]
        return [Variable([name], [j], False, True, True) for j, name in own]
    readers = Counter(name for factor in formula.factors.values() for name in factor.inputs)
    found: dict[frozenset[str], Variable] = {}
    for term, columns in zip(formula.terms, formula.term_columns().values(), strict=True):
        factors = [formula.factors[code] for code in term.factors]
        if not (places := [names.index(name) for name in columns if name in names]):
            continue
        inputs = [name for factor in factors for name in factor.inputs]
        number = len(places) == len(factors) == 1 and factors[0].categories is None
        number = number and all(readers[name] == 1 for name in inputs)
        new = Variable([term.name], places, len(factors) > 1, number, inputs == [term.name])
        old = found.setdefault(key := frozenset(inputs or [term.name]), new)
        if old is not new:
            found[key] = Variable(
                [*old.terms, term.name], old.columns + places, old.interaction, False, False
            )
    return [own for own in found.values() if len(own.columns) <= _MANY_COLUMNS]


def _standardized(
    template: Addition, values: Array, derivatives: Callable[[Array], Array] | None = None
) -> Addition:
    scale = values.std(1, keepdims=True) + 1e-300
    return replace(
        template,
        values=(values - values.mean(1, keepdims=True)) / scale,
        derivatives=derivatives and (lambda rows: derivatives(rows) / scale),
    )


def _from_missed_visits(means: Array, constant: Array, sizes: Array) -> Array:
    """Whether each covariate's group means (p × G) differ only because groups miss visits.

    Those of time, and of its interactions, are such: among the groups that have every visit, the
    covariates that are ``constant`` within groups determine them. They only record who dropped
    out. Drop-out at random may depend on the random effect without biasing the fit, whereas
    adding those means would bias it.
    """
    between = np.vstack([np.ones(len(sizes)), means[constant]]).T
    complete = sizes == sizes.max()
    if complete.all() or complete.sum() < between.shape[1] + 3:
        return np.zeros(len(means), dtype=bool)
    coefficients = np.linalg.lstsq(between[complete], means.T[complete], None)[0]
    squares = (means.T - between @ coefficients) ** 2
    return squares[complete].mean(0) < 0.01 * squares[~complete].mean(0)


def _group_means(variables: list[Variable], rows: CheckedRows) -> Iterator[Addition]:
    means, totals = rows.group_means(), rows.predictor.exog.var(0)
    within = (rows.predictor.exog.T - rows.design.spread(means)).var(1)
    constant = within <= 1e-12 * totals
    tested = ~constant & (means.var(1) > 1e-8 * totals)
    tested &= ~_from_missed_visits(means, constant, rows.whole.counts)
    for variable in variables:
        if columns := [j for j in variable.columns if tested[j]]:
            values = rows.design.spread(means[columns])
            yield _standardized(
                Addition("correlated_effects", variable.name, columns, values), values
            )


def _natural_spline(x: Array, knots: Array) -> Array:
    """The columns that, with a constant and ``x``, span the natural cubic splines."""
    cubes = np.maximum(x - knots[:, None], 0) ** 3
    scaled = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
    return scaled[:-1] - scaled[-1]


def _curve(variable: Variable, x: Array) -> Addition | None:
    """A spline in one covariate, and its logarithm if it has one."""
    distinct = np.unique(x)
    if len(distinct) < 3:
        return None
    knots = np.unique(np.quantile(x, [0.05, 0.35, 0.65, 0.95]))
    knots = knots if len(knots) == 4 else np.quantile(distinct, [0, 1 / 3, 2 / 3, 1])
    has_log, step = bool(variable.bare and distinct[0] > 0), 0.05 * x.std()

    def columns(at: Array) -> Array:
        spline = _natural_spline(at, knots)
        return np.vstack([np.log(at), spline]) if has_log else spline

    def derivatives(rows: Array) -> Array:
        return (columns(x[rows] + step) - columns(x[rows]))[None] / step

    template = Addition("nonlinear", variable.name, variable.columns, x, has_log=has_log)
    return _standardized(template, columns(x), derivatives)


def _of_sigma(variable: Variable, rows: CheckedRows) -> Addition | None:
    """The variable's own columns, unless some level has so few rows that its σ could go to 0."""
    values, counts = rows.predictor.exog[:, variable.columns].T, rows.counts
    kernel = rows.problem.kernel
    if not kernel.response.plain and kernel.response.has_density:  # zeros and limits do not count
        counts = counts * kernel.response.dense(kernel.rows)
    if np.all((values == 0) | (values == 1)):
        levels = np.vstack([values, ~values.any(0)]) @ counts  # the last is the reference level
        if levels.min() < _LEAST_ROWS:
            return None
    identity = np.eye(len(values))[..., None]
    template = Addition("heteroskedastic", variable.name, variable.columns, values, True)
    return _standardized(template, values, lambda _: identity)


def _independent(
    candidates: Iterable[Addition | None], known: Array, most: float
) -> list[Addition]:
    """At most so many of the candidates' covariates, less those that repeat the ``known`` ones."""
    if not (additions := [own for own in candidates if own is not None]):
        return []
    every = np.vstack([own.values for own in additions])
    known = np.vstack([np.ones(every.shape[1]), known])
    cross = known @ every.T
    # What the known covariates leave of the candidates' covariance, swept as each is taken.
    left = every @ every.T - cross.T @ np.linalg.lstsq(known @ known.T, cross, 1e-10)[0]
    left, first, count, kept = left / every.shape[1], 0, 0, []
    for own in additions:
        places, first = range(first, first + len(own.values)), first + len(own.values)
        if count + len(places) > most and count:
            continue
        new = np.zeros(len(places), dtype=bool)
        for i, j in enumerate(places):
            if left[j, j] > 1e-4:
                new[i], left = True, left - np.outer(left[j], left[j]) / left[j, j]
        if new.any():
            kept.append(_some_of(own, new))
            count += new.sum()
    return kept


def _some_of(own: Addition, kept: Array) -> Addition:
    derivatives = own.derivatives
    return replace(
        own,
        values=own.values[kept],
        derivatives=derivatives and (lambda rows: derivatives(rows)[:, kept]),
        has_log=own.has_log and bool(kept[0]),
    )


def takes_sigma_formula(parameters: Parametrization) -> bool:
    return (
        parameters.response.normal_errors
        and not parameters.separate
        and not parameters.mixing.fixed_nodes
        and not parameters.layout.block(Visits)
    )


def additions_for(
    variables: list[Variable], parameters: Parametrization, rows: CheckedRows
) -> list[Addition]:
    """For every fault that applies. If there is no room for all, the first variables are taken."""
    design, exog = rows.design, rows.predictor.exog
    fixed, random = design.parts[0]
    known = design.x[fixed] if design.z is None else np.vstack([design.x[fixed], design.z[random]])
    most = min(_MOST_ADDED, (design.total - len(known)) / _LEAST_ROWS)
    if most < 1:
        return []
    found = []
    if design.grouped and design.n_groups > 4 and not parameters.mixing.conditional:
        found += _independent(_group_means(variables, rows), known, min(most, design.n_groups / 4))
        known = np.vstack([known, *(own.values for own in found)])
    curves = (_curve(own, exog[:, own.columns[0]]) for own in variables if own.one_number)
    found += _independent(curves, known, most)
    if takes_sigma_formula(parameters):
        known = design.error_covariates.get(SigmaFormula.name, design.x[:0])
        main_effects = [own for own in variables if not own.interaction] or variables
        found += _independent((_of_sigma(own, rows) for own in main_effects), known, most)
    return found
