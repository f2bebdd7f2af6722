"""Predictions for single rows, with their intervals and their densities."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._families.response import Response
from ..._inference import information, intervals
from ..._inference.prediction.predictor import Predictor
from ..._inference.prediction.quantities import KINDS, MEANS, QUANTILES, Prediction
from ..._inputs import arguments
from ..._inputs.targets import Target, with_gaps
from ..._runtime import progress, warn
from ..._saving import Saved
from ..._types import Array
from .. import notes
from .fitted_model import FittedModel, Parts, in_order

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True, repr=False)
class PredictionResults(Saved):
    """Predictions with their intervals. Get one from ``get_prediction``."""

    _index: pd.Index
    _complete: Array
    _parts: Parts
    _mean: Array
    _error: Array
    _df: int | None  # of Student's t, for a fit with use_t
    _widening: float  # of σ, for a new observation
    _mean_df: Array | int | None  # of each mean; a new group's rests on the number of groups
    _which: str = "mean"

    @property
    def predicted_mean(self) -> Array:
        """The mean of the raw response, or whatever else ``which`` asked for."""
        return with_gaps(self._complete, self._mean)

    @property
    def se_mean(self) -> Array:
        """Its standard error, with the uncertainty of λ."""
        return with_gaps(self._complete, self._error)

    predicted, se = predicted_mean, se_mean  # as statsmodels' discrete models name them

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """
        Intervals for the mean, or for a new observation.

        Parameters
        ----------
        obs : bool
            Give the mixture's quantiles, in place of the interval for the mean.
        alpha : float
            One minus the coverage.

        Returns
        -------
        ndarray
            Lower and upper limits, one row a prediction.
        """
        alpha, rows = arguments.probability("alpha", alpha), self._parts[0][1]
        with np.errstate(all="ignore"):
            if obs and self._which != "mean":
                raise ValueError("Intervals for a new observation come with which='mean'.")
            if obs:
                factor = intervals.critical(alpha, self._df) / intervals.critical(alpha, None)
                parts = [(at, own.widened(self._widening * factor)) for at, own in self._parts]
                limits = _quantile(parts, alpha / 2), _quantile(parts, 1 - alpha / 2)
            else:
                half = intervals.critical(alpha, self._mean_df) * self._error
                limits = Prediction(self._which).interval(
                    rows.response, rows.shape, self._mean, half
                )
        return np.column_stack([with_gaps(self._complete, limit) for limit in limits])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """
        The predictions and both intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            Columns ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``,
            ``obs_ci_lower`` and ``obs_ci_upper``. For any other ``which`` they are
            ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        if self._which != "mean":
            values = np.column_stack([self.predicted, self.se, self.conf_int(alpha=alpha)])
            return pd.DataFrame(values, self._index, ["predicted", "se", "ci_lower", "ci_upper"])
        table = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for kind in ("mean", "obs"):
            lower, upper = self.conf_int(kind == "obs", alpha).T
            table |= {f"{kind}_ci_lower": lower, f"{kind}_ci_upper": upper}
        return pd.DataFrame(table, self._index)

    def __repr__(self) -> str:
        return f"<PredictionResults: {len(self._index)} rows; see summary_frame()>"


def _quantile(parts: Parts, q: float) -> Array:
    return in_order(parts, lambda _, rows: rows.quantile(q))


def requested(response: Response, which: str, q: Any, y_values: Any) -> list[Prediction]:
    """The predictions that the user's arguments ask for: one for each ``q`` or value of y."""
    arguments.choice("which", which, KINDS)
    if (q is None) == (which == "quantile"):
        raise ValueError("Pass q with which='quantile', and only then.")
    if y_values is not None and which not in ("prob", "cdf"):
        raise ValueError("y_values belongs to which='prob' and which='cdf'.")
    if which == "prob" and response.has_density:
        raise ValueError(
            "which='prob' is for counts and rounded values: give the model a resolution, or use "
            "which='cdf' or 'prob-positive'."
        )
    if which == "mean-positive" and (
        response.plain or not (response.normal_errors or response.discrete)
    ):
        raise ValueError("which='mean-positive' needs counts, or a hurdle, censored or resolution.")
    if q is None and y_values is None:
        return [Prediction(which, y=0.0 if which == "prob-positive" else None)]
    if not (values := np.ravel(y_values if q is None else q).tolist()):
        raise ValueError(f"{'y_values' if q is None else 'q'} is empty.")
    if q is None:
        return [Prediction(which, y=arguments.number("y_values", y)) for y in values]
    return [Prediction(which, q=arguments.probability("q", level)) for level in values]


def warn_of_weights(fit: FittedModel, target: Target) -> None:
    if target.assumed_weight is not None:
        source = fit.sample.sources["var_weights"]
        warn(
            "The fit has weights, and some new rows have none, so each is given the fit's median "
            f"weight of {target.assumed_weight:.4g}. That sets its variance. Pass the weights as a "
            f"keyword{f', or as the column {source!r}' if source else ''}.",
            ValueWarning,
        )


def warn_of_truncation(parts: Parts, which: str) -> None:
    if which != "linear":
        notes.check_range(in_order(parts, lambda _, rows: rows.truncation_share(which in MEANS)))


def _read(fit: FittedModel, data: Any, marginal: bool, given: Mapping[str, Any]) -> Target:
    target = fit.reader.read(data, marginal, given)
    if count := np.sum(~target.complete):
        warn(f"{count} rows have missing values; their predictions are NaN.", ValueWarning)
    return target


def _responses(fit: FittedModel, target: Target, prediction: Prediction) -> Array | None:
    """The rows' own responses, if a probability is to be taken at those."""
    if not prediction.needs_responses:
        return None
    try:
        y = fit.reader.responses(target)
    except ValueError as error:
        raise ValueError(f"Pass y_values, or data that hold the response. {error}") from None
    if np.isnan(y).any():
        raise ValueError("The response has missing values in the new data; pass y_values.")
    return y


def _with_y(parts: Parts, y: Array | None) -> Parts:
    return parts if y is None else [(places, rows.with_y(y[places])) for places, rows in parts]


def _labelled(target: Target, values: Array) -> pd.Series | Array:
    values = with_gaps(target.complete, values)
    return pd.Series(values, target.index) if target.labelled else values


@np.errstate(all="ignore")
@progress("Predicting", None)
def predict(
    fit: FittedModel, exog: Any, which: str, q: Any, marginal: bool, given: Mapping[str, Any]
) -> Any:
    given = dict(given)
    y_values = given.pop("y_values", None)
    asked = requested(fit.parameters.response, which, q, y_values)
    target = _read(fit, exog, marginal, given)
    arguments.cells("The table of predictions", len(target.index), len(asked))
    parts = _with_y(fit.parts(target), _responses(fit, target, asked[0]))
    if asked[0].depends_on_variance(fit.parameters.response):
        warn_of_weights(fit, target)
    warn_of_truncation(parts, which)

    def values(prediction: Prediction) -> Array:
        return in_order(parts, lambda _, rows: prediction.values(rows))

    if not (np.ndim(q) or np.ndim(y_values)):
        return _labelled(target, values(asked[0]))
    table = np.column_stack([with_gaps(target.complete, values(each)) for each in asked])
    names = np.ravel(q if y_values is None else y_values)
    return pd.DataFrame(table, target.index, names) if target.labelled else table


@np.errstate(all="ignore")
@progress("Predicting", None)
def with_intervals(
    fit: FittedModel, exog: Any, marginal: bool, given: Mapping[str, Any]
) -> PredictionResults:
    given, response = dict(given), fit.parameters.response
    which, q, y_values = (
        given.pop("which", "mean"),
        given.pop("q", None),
        given.pop("y_values", None),
    )
    prediction = requested(response, which, q, y_values)[0]
    if np.ndim(q) or np.ndim(y_values):
        raise ValueError("get_prediction takes one q, or one of y_values, at a time.")
    if which in QUANTILES and not response.continuous:
        raise ValueError(
            "The quantiles of a response with counts, zeros, limits or rounding move in steps, so "
            "they have no standard error. Use predict, or which='cdf'."
        )
    target = _read(fit, exog, marginal, given)
    parts, y = fit.parts(target), _responses(fit, target, prediction)
    if which != "linear":
        warn_of_weights(fit, target)
    warn_of_truncation(parts, which)

    def measure(other: FittedModel, covariance: Array) -> tuple[Array, Array]:
        origin, slope = 0.0, 1.0
        if which == "linear":  # as for the coefficients, λ is held, and sets the scale
            covariance = information.conditional(other.parameters.layout, covariance)
            origin, slope = fit.parameters.scale(fit.x)

        def with_variances(_: Array, rows: Predictor) -> Array:
            found = prediction.linearized(rows)
            return np.array([found.values, found.variances(covariance)])

        values, variances = in_order(_with_y(other.parts(target, drift=True), y), with_variances)
        return origin + slope * values, slope**2 * variances

    errors = fit.errors()
    values, variances = errors.of(fit, measure)
    if errors.flat is not None:
        variances[information.moves_rows(fit.parameters, errors.flat, target.exog)] = np.inf
    return PredictionResults(
        _index=target.index,
        _complete=target.complete,
        _parts=parts,
        _mean=values,
        _error=np.sqrt(variances),
        _df=errors.df,
        _widening=errors.sigma_factor,
        _mean_df=np.where(target.groups < 0, errors.population_df or np.inf, errors.df or np.inf),
        _which=which,
    )


def warns_of_positional_marginal(
    method: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """For ``get_prediction(exog, marginal)``, where statsmodels has ``transform`` second."""

    @wraps(method)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if len(args) > 2:
            warn(
                f"The second argument of get_prediction is marginal, so this asks for marginal="
                f"{args[2]!r}. In statsmodels it is transform. Pass either one by its name.",
                ValueWarning,
            )
        return method(*args, **kwargs)

    return checked


@np.errstate(all="ignore")
@progress("Scoring", None)
def log_densities(fit: FittedModel, data: Any, marginal: bool, given: Mapping[str, Any]) -> Any:
    if data is None:
        raise ValueError("logpdf needs data: rows with the response and the covariates.")
    target, response = fit.reader.read(data, marginal, given), fit.parameters.response
    y = fit.reader.responses(target)
    recorded = target.complete.copy()
    recorded[target.complete] = ~np.isnan(y)
    if not recorded.all():
        warn(f"{np.sum(~recorded)} rows have missing values; their logpdf is NaN.", ValueWarning)
        target = replace(target.take(~np.isnan(y)), index=target.index, complete=recorded)
        y = y[~np.isnan(y)]
    warn_of_weights(fit, target)
    values = np.full(len(y), -np.inf)
    if (possible := response.is_possible({**target.values, "y": y})).any():
        parts, scored = fit.parts(target.take(possible)), y[possible]
        values[possible] = in_order(parts, lambda places, rows: rows.log_density(scored[places]))
    if not possible.all():
        warn(
            f"{np.sum(~possible)} rows have a response that the model cannot give, such as "
            f"{y[~possible][0]:g}; their logpdf is -inf.",
            ValueWarning,
        )
    return _labelled(target, values)
