"""Predictions for new rows and new groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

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
from .bootstrap import SimulationResults


class Target(NamedTuple):
    """The rows to predict: all of them, and a predictor for the complete ones."""

    index: pd.Index
    complete: Array
    labelled: bool
    predictor: Predictor

    def spread(self, values: Array) -> Array:
        full = np.full(len(self.index), np.nan)
        full[self.complete] = values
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

    def _spread(self, values: Array) -> Array:
        return Target(self._index, self._complete, True, self._predictor).spread(values)

    @property
    def predicted_mean(self) -> Array:
        """The mean of the raw response."""
        return self._spread(self._mean)

    @property
    def se_mean(self) -> Array:
        """Its standard error, with the uncertainty of λ."""
        return self._spread(self._error)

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
        tail, predictor = arguments.probability("alpha", alpha) / 2, self._predictor
        normal = -special.ndtri(tail)
        critical = normal if self._df is None else -special.stdtrit(self._df, tail)
        with np.errstate(all="ignore"):
            if obs:
                predictor = predictor.widened(self._widening * critical / normal)
                limits = predictor.quantile(tail), predictor.quantile(1 - tail)
            else:
                limits = predictor.parameters.response.mean_interval(
                    self._mean, critical * self._error, predictor.psi
                )
        return np.column_stack([self._spread(limit) for limit in limits])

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
        values = [
            self.predicted_mean,
            self.se_mean,
            self.conf_int(False, alpha),
            self.conf_int(True, alpha),
        ]
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return pd.DataFrame(np.column_stack(values), self._index, names)

    def __repr__(self) -> str:
        return f"<PredictionResults: {len(self._index)} rows; see summary_frame()>"


class PredictingResults(SimulationResults):
    """The members of `MixResults` that take new data."""

    def _new_rows(self, new: NewData, given: dict[str, Any]) -> Rows:
        """The covariates and extras of new data, NaN where missing."""
        known = ("groups", *self.model._extras)
        for name in given:
            if name not in known:
                raise ValueError(f"Unknown keyword {name!r}.{arguments.suggestion(name, known)}")
        exog = new.exog(self._parameters.coef_names)
        extras = {}
        for role in self.model._extras:
            if (values := new.vector(role, given.get(role))) is not None:
                extras[role] = columns.numeric(values, role)
            elif role in self._sample.sources and role != "var_weights":
                warn(
                    f"The model has an {role}, but the new data give none; pass {role}=.",
                    ValueWarning,
                )
        index = new.frame.index if len(new.frame) == len(exog) else pd.RangeIndex(len(exog))
        return Rows(index, np.empty((len(exog), 0)), exog, None, extras)

    def _target(self, exog: Any, marginal: bool, given: dict[str, Any]) -> Target:
        marginal = arguments.flag("marginal", marginal)
        if exog is None:
            for name in given:
                raise ValueError(f"The keyword {name!r} is unknown, or needs new data as exog.")
            return Target(
                self.model._rows.index,
                np.ones(self.nobs, bool),
                self._sample.pandas,
                self._own_rows(marginal),
            )
        as_design = not given.pop("transform", True)
        new = NewData.read(replace(self._sample, formula=None) if as_design else self._sample, exog)
        rows = self._new_rows(new, given)
        trials = rows.extras.get("var_weights", new.trials())
        values = {
            "offset": rows.offset(),
            "trials": np.ones(len(rows.index)) if trials is None else trials,
        }
        complete = ~np.isnan(rows.exog).any(1) & np.isfinite(values["offset"] + values["trials"])
        if not complete.all():
            warn(
                f"{np.sum(~complete)} rows have missing values; their predictions are NaN.",
                ValueWarning,
            )
        values = {name: array[complete] for name, array in values.items()}
        responses.check_counts(values["trials"], "var_weights", rows.index[complete])
        predictor = self.model._predictor(self._estimate.x, rows.exog[complete], values)
        groups = new.vector("groups", given.get("groups"))
        if groups is not None and not marginal and self._sample.labels is not None:
            places = columns.positions(self._sample.labels, groups)[complete]
            weights = np.where(places[:, None] >= 0, self._weights[places], predictor.weights)
            predictor = replace(predictor, weights=weights, known=places >= 0)
        return Target(rows.index, complete, new.named or isinstance(exog, pd.Series), predictor)

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        q: Any = None,
        marginal: bool = False,
        **kwargs: Any,
    ) -> Any:
        """
        Predict the raw response.

        A row of a known group uses that group's posterior. An unseen group, or
        data with no groups column, uses the mixing distribution.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data: a frame for a formula, else columns like the model's
            ``exog``. By default the model's own rows.
        which : {"mean", "median", "quantile", "linear"}
            ``"mean"`` is the true mean, not the back-transformed one.
            ``"linear"`` is the mean on the transformed scale.
        q : float or sequence of float, optional
            The probabilities for ``"quantile"``.
        marginal : bool
            Use the mixing distribution for every row.
        **kwargs
            ``groups``, and a GLM's ``offset``, ``exposure`` and
            ``var_weights``, for the new rows. By default they are read from the
            columns that the model's came from. As in statsmodels,
            ``transform=False`` says that ``exog`` is already a design matrix.

        Returns
        -------
        Series, DataFrame or ndarray
            On the data's index; one column for each of several quantiles.
        """
        arguments.choice("which", which, ["mean", "median", "quantile", "linear"])
        if (q is None) == (which == "quantile"):
            raise ValueError("Pass q with which='quantile', and only then.")
        levels = [
            arguments.probability("q", level)
            for level in np.ravel(0.5 if q is None else q).tolist()
        ]
        target = self._target(exog, marginal, kwargs)
        with np.errstate(all="ignore"):
            if which == "linear":
                values = [target.predictor.linear()]
            elif which == "mean":
                values = [self._mean(target.predictor)]
            else:
                notes.check_range(target.predictor.doubt(for_mean=False))
                values = [target.predictor.quantile(level) for level in levels]
        table = np.column_stack([target.spread(column) for column in values])
        if np.ndim(q):
            return pd.DataFrame(table, target.index, levels) if target.labelled else table
        return pd.Series(table[:, 0], target.index) if target.labelled else table[:, 0]

    def _joint(self) -> Array:
        """The covariance for raw-scale quantities."""
        if unsound := {"collapsed", "binary"}.intersection(self.flags):
            raise ValueError(f"This fit has no standard errors. {notes.NOTES[unsound.pop()][1]}")
        return self._estimate.joint

    def get_prediction(
        self, exog: Any = None, marginal: bool = False, **kwargs: Any
    ) -> PredictionResults:
        """
        Predict the mean, with intervals for it and for a new observation.

        Errors come from the joint covariance, so they carry λ's uncertainty.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data, as for `predict`.
        marginal : bool
            Use the mixing distribution for every row.
        **kwargs
            As for `predict`.

        Returns
        -------
        PredictionResults
            See its ``summary_frame``.
        """
        index, complete, _, predictor = self._target(exog, marginal, kwargs)
        with np.errstate(all="ignore"):
            notes.check_range(predictor.doubt(for_mean=True))
            mean, error = predictor.mean_with_error(self._joint())
        df = self.df_resid_inference
        # An unbiased σ², plus the average variance of a fitted value.
        widening = float(np.sqrt((2 * self.nobs - df) / df)) if self.use_t else 1.0
        return PredictionResults(
            index, complete, predictor, mean, error, df if self.use_t else None, widening
        )

    def predict_posterior(self, data: Any, **kwargs: Any) -> pd.DataFrame:
        """
        Classify new groups from their responses.

        Parameters
        ----------
        data : DataFrame
            Rows with the response, the covariates and the groups column. Rows
            with missing values are left out.
        **kwargs
            As for `predict`.

        Returns
        -------
        DataFrame
            Like ``posterior``, from these rows alone.
        """
        new = NewData.read(self._sample, data)
        rows, groups = self._new_rows(new, kwargs), new.vector("groups", kwargs.get("groups"))
        if groups is None and self._sample.labels is not None:
            source = self._sample.sources["groups"]
            raise ValueError(
                f"The data have no groups column{f' {source!r}' if source else ''}; "
                "add it, or pass groups=."
            )
        endog = new.endog()
        kept = ~np.isnan(np.column_stack([endog, rows.exog, *rows.extras.values()])).any(1)
        kept &= True if groups is None else groups.notna().to_numpy()
        if not kept.any():
            raise ValueError("No rows are left once those with missing values are dropped.")
        codes, labels = (
            (None, rows.index[kept])
            if groups is None
            else columns.factorize(groups[kept], "groups")
        )
        rows = Rows(
            rows.index[kept],
            endog[kept],
            rows.exog[kept],
            codes,
            {k: v[kept] for k, v in rows.extras.items()},
        )
        arranged = Design.arrange(self._parameters.basis.project(rows.exog), codes)
        with np.errstate(all="ignore"):
            kernel = self.model._kernel_for(arranged, self.model._row_values(rows))
            weights = marginal.posterior(kernel, self._estimate.x[None])[0].T
        if np.isnan(weights).any():
            raise ValueError(
                "The model gives no density to some of these rows: they are infinite, "
                "or outside the link's domain."
            )
        return self._posterior_frame(
            weights, labels if groups is None or labels.nlevels > 1 else labels.rename(groups.name)
        )
