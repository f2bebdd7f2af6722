"""Predictions for new rows and new groups."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._inference import intervals
from .._inference.predictor import Predictor
from .._inputs import arguments, columns, responses
from .._inputs.new_data import NewData
from .._inputs.sample import Rows
from .._likelihood import marginal
from .._likelihood.design import Design
from .._runtime import warn
from .._saving import Saved
from .._types import Array
from . import notes
from .fitted import checked_mean, posterior_frame


class Target(NamedTuple):
    """The rows to predict: all of them, and a predictor for the complete ones."""

    index: pd.Index
    complete: Array
    labelled: bool
    predictor: Predictor


def _spread(complete: Array, values: Array) -> Array:
    """Values for the complete rows, with NaN for the others."""
    full = np.full(len(complete), np.nan)
    full[complete] = values
    return full


@dataclass(frozen=True, repr=False)
class PredictionResults(Saved):
    """Raw-scale means with their intervals. Get one from ``get_prediction``."""

    _index: pd.Index
    _complete: Array
    _predictor: Predictor
    _mean: Array
    _error: Array
    _df: int | None  # of Student's t, for a fit with use_t
    _widening: float

    @property
    def predicted_mean(self) -> Array:
        """The mean of the raw response."""
        return _spread(self._complete, self._mean)

    @property
    def se_mean(self) -> Array:
        """Its standard error, with the uncertainty of λ."""
        return _spread(self._complete, self._error)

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
        alpha, predictor = arguments.probability("alpha", alpha), self._predictor
        normal, critical = intervals.critical(alpha, None), intervals.critical(alpha, self._df)
        with np.errstate(all="ignore"):
            if obs:
                predictor = predictor.widened(self._widening * critical / normal)
                limits = predictor.quantile(alpha / 2), predictor.quantile(1 - alpha / 2)
            else:
                limits = predictor.parameters.response.mean_interval(
                    self._mean, critical * self._error, predictor.psi
                )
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
            ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        table = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for kind in ("mean", "obs"):
            lower, upper = self.conf_int(kind == "obs", alpha).T
            table |= {f"{kind}_ci_lower": lower, f"{kind}_ci_upper": upper}
        return pd.DataFrame(table, self._index)

    def __repr__(self) -> str:
        return f"<PredictionResults: {len(self._index)} rows; see summary_frame()>"


def _new_rows(res: Any, new: NewData, given: dict[str, Any]) -> Rows:
    """The covariates and extras of new data, NaN where missing."""
    known = ("groups", *res.model._extras)
    for name in given:
        if name not in known:
            raise ValueError(f"Unknown keyword {name!r}.{arguments.suggestion(name, known)}")
    exog = new.exog(res._parameters.coef_names)
    extras = {}
    for role in res.model._extras:
        if (values := new.vector(role, given.get(role))) is not None:
            extras[role] = columns.numeric(values, role)
        elif role in res._sample.sources and role != "var_weights":
            message = f"The model has an {role}, but the new data give none; pass {role}=."
            warn(message, ValueWarning)
    index = new.frame.index if len(new.frame) == len(exog) else pd.RangeIndex(len(exog))
    return Rows(index, np.empty((len(exog), 0)), exog, None, extras)


def _target(res: Any, exog: Any, marginal: bool, given: dict[str, Any]) -> Target:
    marginal = arguments.flag("marginal", marginal)
    if exog is None:
        for name in given:
            raise ValueError(f"The keyword {name!r} is unknown, or needs new data as exog.")
        index, complete = res.model._rows.index, np.ones(res.nobs, bool)
        return Target(index, complete, res._sample.pandas, res._own_rows(marginal))
    as_design = not given.pop("transform", True)
    new = NewData.read(replace(res._sample, formula=None) if as_design else res._sample, exog)
    rows = _new_rows(res, new, given)
    trials = rows.extras.get("var_weights", new.trials())
    trials = np.ones(len(rows.index)) if trials is None else trials
    values = {"offset": rows.offset(), "trials": trials}
    complete = ~np.isnan(rows.exog).any(1) & np.isfinite(values["offset"] + values["trials"])
    if not complete.all():
        count = np.sum(~complete)
        warn(f"{count} rows have missing values; their predictions are NaN.", ValueWarning)
    values = {name: array[complete] for name, array in values.items()}
    responses.check_counts(values["trials"], "var_weights", rows.index[complete])
    predictor = res.model._predictor(res._estimate.x, rows.exog[complete], values)
    groups = new.vector("groups", given.get("groups"))
    if groups is not None and not marginal and res._sample.labels is not None:
        places = columns.positions(res._sample.labels, groups)[complete]
        weights = np.where(places[:, None] >= 0, res._weights[places], predictor.weights)
        predictor = replace(predictor, weights=weights, known=places >= 0)
    return Target(rows.index, complete, new.named or isinstance(exog, pd.Series), predictor)


def predict(res: Any, exog: Any, which: str, q: Any, marginal: bool, given: dict[str, Any]) -> Any:
    arguments.choice("which", which, ["mean", "median", "quantile", "linear"])
    if (q is None) == (which == "quantile"):
        raise ValueError("Pass q with which='quantile', and only then.")
    levels = [
        arguments.probability("q", level) for level in np.ravel(0.5 if q is None else q).tolist()
    ]
    target = _target(res, exog, marginal, given)
    with np.errstate(all="ignore"):
        if which == "linear":
            values = [target.predictor.linear()]
        elif which == "mean":
            values = [checked_mean(target.predictor)]
        else:
            notes.check_range(target.predictor.doubt(for_mean=False))
            values = [target.predictor.quantile(level) for level in levels]
    table = np.column_stack([_spread(target.complete, column) for column in values])
    if np.ndim(q):
        return pd.DataFrame(table, target.index, levels) if target.labelled else table
    return pd.Series(table[:, 0], target.index) if target.labelled else table[:, 0]


def joint_covariance(res: Any) -> Array:
    """The covariance for raw-scale quantities."""
    if unsound := {"collapsed", "binary"}.intersection(res.flags):
        raise ValueError(f"This fit has no standard errors. {notes.NOTES[unsound.pop()][1]}")
    return res._estimate.joint


def with_intervals(res: Any, exog: Any, marginal: bool, given: dict[str, Any]) -> PredictionResults:
    index, complete, _, predictor = _target(res, exog, marginal, given)
    with np.errstate(all="ignore"):
        notes.check_range(predictor.doubt(for_mean=True))
        mean, error = predictor.mean_with_error(joint_covariance(res))
    df = res._df
    # An unbiased σ², plus the average variance of a fitted value.
    widening = 1.0 if df is None else float(np.sqrt((2 * res.nobs - df) / df))
    return PredictionResults(index, complete, predictor, mean, error, df, widening)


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
    arranged = Design.arrange(res._parameters.basis.project(rows.exog), codes)
    with np.errstate(all="ignore"):
        kernel = res.model._kernel_for(arranged, res.model._row_values(rows))
        weights = marginal.posterior(kernel, res._estimate.x[None])[0].T
    if np.isnan(weights).any():
        raise ValueError(
            "The model gives no density to some of these rows: they are infinite, "
            "or outside the link's domain."
        )
    return posterior_frame(weights, labels)
