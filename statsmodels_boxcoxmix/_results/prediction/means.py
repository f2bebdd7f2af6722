"""Averages of predictions over a population, as Stata's ``margins`` gives them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._inference import information
from ..._inference.prediction.effects import Averages, subset_weights
from ..._inference.prediction.quantities import MEANS, QUANTILES, Prediction
from ..._inputs.formulas.variables import reference_first
from ..._inputs.population import Population
from ..._inputs.sample import Sample
from ..._inputs.targets import Target
from ..._runtime import progress, warn
from ..._types import Array
from .. import notes
from . import predictions
from .fitted_model import FittedModel, in_order
from .marginal_means import MarginalMeans

_UNKNOWN_GROUPS = (
    "Rows with no group, or with one that was not in the fit, are averaged over the distribution "
    "of the random effects. The interval is then for the mean of all such groups, and is too "
    "short for any one of them."
)


@np.errstate(all="ignore")
@progress("Means", None)
def marginal_means(
    fit: FittedModel,
    at: Any,
    by: Any,
    which: str,
    q: Any,
    data: Any,
    marginal: bool,
    given: Mapping[str, Any],
) -> MarginalMeans:
    given, response = dict(given), fit.parameters.response
    y_values = given.pop("y_values", None)
    asked = predictions.requested(response, which, q, y_values)
    if asked[0].needs_responses:
        raise ValueError(f"which={which!r} needs y_values, the response at which it is taken.")
    population = Population.read(fit.reader, data, at, by, marginal, given, len(asked))
    if asked[0].depends_on_variance(response):
        predictions.warn_of_weights(fit, population.target)
    truncation: list[Array] = []

    def averages(
        other: FittedModel, target: Target, cells: Array, prediction: Prediction
    ) -> Averages:
        weights = subset_weights(cells, target.counts)
        parts, found = other.parts(target, drift=True), []
        for places, rows in parts:
            rows = replace(rows, averaged=which not in QUANTILES)
            linearized, own = prediction.linearized(rows), weights[:, places]
            errors = other.effect_errors(linearized, own, target.groups[places])
            found.append(Averages(own @ linearized.values, linearized.gradient(own), errors))
        if other.x is fit.x and which != "linear" and prediction is asked[0]:
            truncation.append(in_order(parts, lambda _, r: r.truncation_share(which in MEANS)))
        return reduce(Averages.plus, found)

    def measure(other: FittedModel, covariance: Array) -> tuple[Array, Array]:
        found = Averages.stacked(
            [averages(other, *batch, each) for each in asked for batch in population.batches()]
        )
        if which == "linear":  # as for the coefficients, λ is held, and sets the scale
            covariance = information.conditional(other.parameters.layout, covariance)
            found = found.scaled(*fit.parameters.scale(fit.x))
        return found.values, found.covariance(covariance)

    errors = fit.errors()
    values, covariance = errors.of(fit, measure)
    if truncation:
        notes.check_range(np.concatenate(truncation))
    if {"separation", "singular"}.intersection(fit.flags):
        notes.announce(list(fit.flags))
    several = None
    if np.ndim(q) or np.ndim(y_values):
        levels = [each.q if y_values is None else each.y for each in asked]
        several = pd.Series(levels, name="q" if y_values is None else "y_values")
    cells, known = population.cells(several), population.target.groups >= 0
    name = fit.sample.endog_names[0]
    return MarginalMeans(
        estimate=values,
        _covariance=covariance,
        cells=cells,
        kind="mean",
        title=_title(asked[0], name, several is not None),
        endog_name=name,
        df_resid=errors.df if known.all() else errors.population_df,
        nobs=fit.sample.nobs,
        notes=(
            *_notes(fit, population, which),
            *(() if marginal or known.all() else (_UNKNOWN_GROUPS,)),
            *(errors.notes if which in MEANS and not known.all() else ()),
            *warn_of_bias(fit),
        ),
        _references=references(fit.sample, cells),
        _scale=(which, fit.parameters, [float(v) for v in fit.parameters.layout.shape(fit.x)]),
    )


def warn_of_bias(fit: FittedModel) -> tuple[str, ...]:
    """Warn of any failed assumption that biases means and effects, and return those notes."""
    if found := tuple(fit.bias_notes()):
        warn(" ".join(found), SpecificationWarning)
    return found


def references(sample: Sample, cells: pd.DataFrame) -> dict[Any, Any]:
    """For each variable that is a factor of the model, its reference level among the cells."""
    found = {}
    for name, values in cells.items():
        levels = values.drop_duplicates()
        if (order := reference_first(sample, name, levels)) is not None:
            found[name] = levels.tolist()[order[0]]
    return found


def _title(prediction: Prediction, name: str, several: bool) -> str:
    y = "y_values" if several else f"{prediction.y or 0:g}"
    return {
        "mean": f"mean of {name}",
        "mean-positive": f"mean of positive {name}",
        "mean-uncensored": f"uncensored mean of {name}",
        "median": f"median of {name}",
        "quantile": f"quantiles of {name}" if several else f"{prediction.q:g} quantile of {name}",
        "linear": f"linear predictor of {name}",
        "prob-positive": f"P({name} > 0)",
        "prob": f"P({name} = {y})",
        "cdf": f"P({name} <= {y})",
    }[prediction.which]


def _notes(fit: FittedModel, population: Population, which: str) -> list[str]:
    found, response = population.offset_notes(list(population.grid)), fit.parameters.response
    if which in QUANTILES:
        found.append(
            "Each estimate averages the rows' own quantiles; it is not that of their pool."
        )
    if which in QUANTILES and not response.continuous:
        found.append(
            "Quantiles of counts, zeros, limits or rounded values move in steps, so their errors "
            "are rough. Those of which='cdf' are not."
        )
    groups = fit.sample.sources.get("groups")
    if (population.target.groups < 0).all() and groups in population.subset_labels.columns:
        found.append(
            f"These means differ by the covariates alone. Pass marginal=False to include each "
            f"{groups}'s own random effect."
        )
    return found
