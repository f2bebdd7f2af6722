"""Predictions for new rows and new groups."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._inference import information, intervals
from ..._inference.prediction.predictor import Predictor
from ..._inputs import arguments, columns, model_input, responses
from ..._inputs.new_data import NewData
from ..._inputs.sample import Rows
from ..._likelihood import marginal
from ..._runtime import progress, warn
from ..._saving import Saved
from ..._types import Array
from .. import companions, notes
from .fitted import add_drift, posterior_frame

# Rows of known groups and of new ones, each with their places among the complete rows.
Parts = list[tuple[Array, Predictor]]
Function = Callable[[Array, Predictor], Array]  # of one part

_MEANS: dict[str, Callable[[Predictor], Array]] = {
    "mean": Predictor.mean,
    "mean-positive": Predictor.positive_mean,
    "mean-uncensored": lambda rows: rows.expected(rows.response.uncensored_mean),
}


_CHANCES: dict[str, Callable[[Array], Array]] = {  # from those below, at and above a value
    "prob-positive": lambda chances: chances[2],
    "prob": lambda chances: chances[1],
    "cdf": lambda chances: np.minimum(chances[0] + chances[1], 1),
}


class Target(NamedTuple):
    """The rows to predict: all of them, and predictors for the complete ones."""

    index: pd.Index
    complete: Array
    labelled: bool
    parts: Parts


def _placed(parts: Parts, function: Function) -> Array:
    """A function of each part, in the order of the complete rows along the last axis."""
    order = np.argsort(np.concatenate([places for places, _ in parts]))
    return np.concatenate([function(*part) for part in parts], axis=-1)[..., order]


def _gathered(parts: Parts, function: Callable[[Predictor], Array]) -> Array:
    return _placed(parts, lambda _, rows: function(rows))


def _spread(complete: Array, values: Array) -> Array:
    """Values for the complete rows, with NaN for the others."""
    full = np.full(len(complete), np.nan)
    full[complete] = values
    return full


@dataclass(frozen=True, repr=False)
class PredictionResults(Saved):
    """Predictions with their intervals. Get one from ``get_prediction``."""

    _index: pd.Index
    _complete: Array
    _parts: Parts
    _mean: Array
    _error: Array
    _df: int | None  # of Student's t, for a fit with use_t
    _widening: float
    _mean_df: Any  # the same for the means, of which a new group's rests on the groups
    _which: str = "mean"

    @property
    def predicted_mean(self) -> Array:
        """The mean of the raw response, or whatever else ``which`` asked for."""
        return _spread(self._complete, self._mean)

    @property
    def se_mean(self) -> Array:
        """Its standard error, with the uncertainty of λ."""
        return _spread(self._complete, self._error)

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
                limits: Any = [_quantile(parts, q) for q in (alpha / 2, 1 - alpha / 2)]
            else:
                half = intervals.critical(alpha, self._mean_df) * self._error
                limits = _interval(self._which, rows, self._mean, half)
        return np.column_stack([_spread(self._complete, limit) for limit in limits])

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


def _interval(which: str, rows: Predictor, value: Array, half: Array) -> tuple[Array, Array]:
    """``value ± half``, on a scale that keeps it among possible values."""
    if which in ("linear", "mean-uncensored"):
        return value - half, value + half
    if which not in _CHANCES:
        return rows.response.mean_interval(value, half, rows.shape)
    logit, half = special.logit(value), np.nan_to_num(half / (value * (1 - value)), posinf=0)
    return special.expit(logit - half), special.expit(logit + half)


def _quantile(parts: Parts, q: float) -> Array:
    return _gathered(parts, lambda rows: rows.quantile(q))


def _new_rows(res: Any, new: NewData, given: dict[str, Any]) -> Rows:
    """The covariates and extras of new data, NaN where missing."""
    by_row = [role for role in ("low", "high") if role in res._sample.sources]
    known = ("groups", *res.model._extras, *["censored"] * bool(by_row))
    for name in given:
        if name not in known:
            raise ValueError(f"Unknown keyword {name!r}.{arguments.suggestion(name, known)}")
    exog = res.model._exog_of(new)
    extras = {}
    for role in res.model._extras:
        if (values := new.vector(role, given.get(role))) is not None:
            extras[role] = columns.numeric(values, role)
        elif role in res._sample.sources and role != "var_weights":
            message = f"The model has an {role}, but the new data give none; pass {role}=."
            warn(message, ValueWarning)
    limits = model_input.limits(given.get("censored"))
    for role in by_row:
        none = np.inf if role == "high" else -np.inf
        values = new.vector(role, none if limits and limits[role] is None else limits.get(role))
        if values is None:
            raise ValueError(
                f"The model's {role} limit differs by row, and the new data give none. Pass "
                "censored=(low, high)."
            )
        extras[role] = columns.numeric(values, role)
    index = new.frame.index if len(new.frame) == len(exog) else pd.RangeIndex(len(exog))
    return Rows(index, np.empty((len(exog), 0)), exog, None, extras)


def _target(res: Any, exog: Any, marginal: bool, given: dict[str, Any]) -> Target:
    marginal = arguments.flag("marginal", marginal)
    if exog is None:
        for name in given:
            raise ValueError(f"The keyword {name!r} is unknown, or needs new data as exog.")
        index, complete = res.model._rows.index, np.ones(res._sample.n_rows, bool)
        return Target(
            index, complete, res._sample.pandas, [(np.arange(len(index)), res._own_rows(marginal))]
        )
    as_design = not given.pop("transform", True)
    new = NewData.read(replace(res._sample, formula=None) if as_design else res._sample, exog)
    rows = _new_rows(res, new, given)
    values: dict[str, Array] = {
        role: rows.extras[role] for role in ("low", "high") if role in rows.extras
    }
    if (weights := rows.extras.get("var_weights", new.trials())) is not None:
        values["weights"] = weights
    values["offset"] = rows.offset()
    complete = ~np.isnan(np.column_stack([rows.exog, *values.values()])).any(1)
    if not complete.all():
        count = np.sum(~complete)
        warn(f"{count} rows have missing values; their predictions are NaN.", ValueWarning)
    values = {name: array[complete] for name, array in values.items()}
    if weights is not None:
        weights, index = values["weights"], rows.index[complete]
        if getattr(res._parameters.response, "name", "") == "Binomial":
            responses.check_counts(weights, "var_weights", index)
            values["weights"] = weights = np.maximum(weights, 1)
        good = np.isfinite(weights) & (weights > 0)
        columns.require(good, weights, index, "'var_weights' is not positive")
    predictor = res.model._predictor(res._estimate.x, rows.exog[complete], values)
    places = new.group_places(given.get("groups"), marginal)
    places = np.full(len(predictor), -1) if places is None else places[complete]
    known, unseen = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)
    parts = [(unseen, predictor[unseen])] if unseen.size or not known.size else []
    if known.size:
        parts.append((known, replace(predictor[known], posterior=res._effects[places[known]])))
    return Target(rows.index, complete, new.named or isinstance(exog, pd.Series), parts)


def _check_which(res: Any, which: str, q: Any, y_values: Any) -> None:
    response = res._parameters.response
    arguments.choice("which", which, [*_MEANS, "median", "quantile", "linear", *_CHANCES])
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


def _responses_asked(res: Any, exog: Any, target: Target, y_values: Any) -> list[Array]:
    """For each column of a table of probabilities, the complete rows' values of y."""
    if y_values is not None:
        values = [arguments.number("y_values", y) for y in np.ravel(y_values).tolist()]
        arguments.cells("The table of probabilities", len(target.index), len(values))
        return [np.full(target.complete.sum(), y) for y in values]
    if exog is None:
        return [res._y]
    try:
        endog = NewData.read(res._sample, exog).endog()[target.complete]
    except ValueError as error:
        raise ValueError(f"Pass y_values, or data that hold the response. {error}") from None
    if np.isnan(endog).any():
        raise ValueError("The response has missing values in the new data; pass y_values.")
    y = endog[:, 0] / (endog.sum(1).clip(min=1) if endog.shape[1] > 1 else 1)
    limits = getattr(res._parameters.response, "limits", (np.nan, np.nan))
    return [np.fmin(np.fmax(y, limits[0]), limits[1])]


def _functions(
    res: Any, exog: Any, target: Target, which: str, q: Any, y_values: Any
) -> list[Function]:
    """What to compute, one for each column of the answer."""
    if which != "linear":
        notes.check_range(_gathered(target.parts, lambda rows: rows.doubt(which in _MEANS)))
    if which in ("linear", *_MEANS):
        return [lambda _, rows: _MEANS.get(which, Predictor.linear)(rows)]
    if which in _CHANCES:
        asked = _responses_asked(res, exog, target, 0 if which == "prob-positive" else y_values)
        return [partial(_chance, which, y) for y in asked]
    levels = [arguments.probability("q", v) for v in np.ravel(0.5 if q is None else q).tolist()]
    return [partial(lambda level, _, rows: rows.quantile(level), level) for level in levels]


def _chance(which: str, y: Array, places: Array, rows: Predictor) -> Array:
    return _CHANCES[which](rows.probabilities(y[places]))


@progress("Predicting", None)
def predict(res: Any, exog: Any, which: str, q: Any, marginal: bool, given: dict[str, Any]) -> Any:
    y_values = given.pop("y_values", None)
    _check_which(res, which, q, y_values)
    target = _target(res, exog, marginal, given)
    with np.errstate(all="ignore"):
        functions = _functions(res, exog, target, which, q, y_values)
        values = [_placed(target.parts, function) for function in functions]
    table = np.column_stack([_spread(target.complete, column) for column in values])
    if np.ndim(q) or np.ndim(y_values):
        names = np.ravel(q if y_values is None else y_values)
        return pd.DataFrame(table, target.index, names) if target.labelled else table
    return pd.Series(table[:, 0], target.index) if target.labelled else table[:, 0]


def _check_smooth(res: Any, which: str, q: Any, y_values: Any) -> None:
    response = res._parameters.response
    if np.ndim(q) or np.ndim(y_values):
        raise ValueError("get_prediction takes one q, or one of y_values, at a time.")
    steps = response.discrete or (response.normal_errors and not response.plain)
    if which in ("median", "quantile") and steps:
        raise ValueError(
            "The quantiles of a response with counts, zeros, limits or rounding move in steps, so "
            "they have no standard error. Use predict, or which='cdf'."
        )


@progress("Predicting", None)
def with_intervals(res: Any, exog: Any, marginal: bool, given: dict[str, Any]) -> PredictionResults:
    which, q, y_values = (
        given.pop("which", "mean"),
        given.pop("q", None),
        given.pop("y_values", None),
    )
    _check_which(res, which, q, y_values)
    _check_smooth(res, which, q, y_values)
    index, complete, _, parts = target = _target(res, exog, marginal, dict(given))

    with np.errstate(all="ignore"):
        (asked,) = _functions(res, exog, target, which, q, y_values)

    def measure(fit: Any) -> Array:
        joint = companions.joint_covariance(fit)
        if known := any(rows.posterior is not None for _, rows in parts):
            add_drift(fit)
        with warnings.catch_warnings():  # they have been given once
            warnings.simplefilter("ignore", ValueWarning)
            same = fit is res and not known
            own = parts if same else _target(fit, exog, marginal, dict(given)).parts
        if which == "mean":
            return _gathered(own, lambda rows: rows.mean_with_variance(joint))
        if which != "linear":
            return _placed(own, lambda at, rows: rows.with_variance(partial(asked, at), joint))
        # As for the coefficients, λ is held, and sets the scale.
        held = information.conditional(fit._parameters.layout, joint)
        eta, variance = _gathered(own, lambda rows: rows.with_variance(Predictor.eta, held))
        origin, slope = res._parameters.scale(res._estimate.x)
        return np.array([origin + slope * eta, slope**2 * variance])

    with np.errstate(all="ignore"):
        mean, variance = companions.with_errors(res, measure)
    if "separation" in res._estimate.flags and (flat := res._estimate.flat) is not None:
        lost = _gathered(parts, lambda r: information.moves_rows(res._parameters, flat, r.exog))
        variance = np.where(lost, np.inf, variance)
    df, groups_df = res._df, companions.raw_scale_df(res)
    mean_df = _gathered(
        parts,
        lambda rows: np.full(len(rows), (groups_df if rows.posterior is None else df) or np.inf),
    )
    # An unbiased σ², plus the average variance of a fitted value.
    left = res.df_resid_inference  # not df, which may count clusters
    widening = 1.0 if df is None else float(np.sqrt((2 * res.nobs - left) / left))
    errors = np.sqrt(variance)
    return PredictionResults(index, complete, parts, mean, errors, df, widening, mean_df, which)


def classify(res: Any, data: Any, given: dict[str, Any]) -> pd.DataFrame:
    new = NewData.read(res._sample, data)
    rows, groups = _new_rows(res, new, given), new.vector("groups", given.get("groups"))
    if groups is None and res._sample.labels is not None:
        source = res._sample.sources["groups"]
        raise ValueError(
            f"The data have no groups column{f' {source!r}' if source else ''}; "
            "add it, or pass groups=."
        )
    endog = new.endog()
    kept = ~np.isnan(np.column_stack([endog, rows.exog, *rows.extras.values()])).any(1)
    kept &= True if groups is None else groups.notna().to_numpy()
    if not kept.any():
        raise ValueError("No rows are left once those with missing values are dropped.")
    codes, labels = None, rows.index[kept]
    if groups is not None:
        codes, labels = columns.factorize(groups[kept], "groups")
        labels = labels if labels.nlevels > 1 else labels.rename(groups.name)
    extras = {role: values[kept] for role, values in rows.extras.items()}
    rows = Rows(rows.index[kept], endog[kept], rows.exog[kept], codes, extras)
    arranged = res._parameters.design(rows.exog).arranged(codes, None)
    with np.errstate(all="ignore"):
        kernel = res.model._kernel_for(arranged, res.model._row_values(rows))
        kernel = kernel.refined(res._estimate.x)
        weights = marginal.posterior(kernel, res._estimate.x[None])[0].T
    if np.isnan(weights).any():
        raise ValueError(
            "The model gives no density to some of these rows: they are infinite, "
            "or outside the link's domain."
        )
    return posterior_frame(weights, labels)
