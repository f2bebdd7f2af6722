"""The predictions, means and effects of a power transformation, in the responses' units."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..._inference.prediction.ties import gains_from_ties, rounding_gain
from ..._inputs import arguments, columns
from ..._types import Array
from ..prediction import margins, means, predictions
from ..prediction.fitted_model import FittedModel
from .equivalent import Equivalent, NoEquivalentError, equivalent
from .power_estimates import PowerEstimates
from .scale import precision_notes

_KINDS = ("mean", "median", "quantile", "linear", "cdf", "prob-positive")
_KEYWORDS = ("groups", "weights", "y_values", "transform")
Result = TypeVar("Result")


def _with_gaps(values: Any, index: pd.Index, counted: Array) -> Any:
    """Predictions for the rows that ``counted``, with NaN for the others."""
    if counted.all():
        return values
    full = np.full((len(counted), *values.shape[1:]), np.nan)
    full[counted] = values
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame(full, index, values.columns)
    return pd.Series(full, index) if isinstance(values, pd.Series) else full


class PowerPredictions(PowerEstimates):
    """The part of `PowerTransformResults` that predicts, by the mixtures' own code."""

    _tied: bool | None = None  # whether the likelihood gains from tied values, once that is known

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        q: Any = None,
        marginal: bool = False,
        **kwargs: Any,
    ) -> Any:
        """
        Predict the raw response, at the estimated powers.

        In a mixed model, a row of a known group uses that group's posterior. An
        unseen group, or data with no groups column, uses the effects' distribution.
        With several grouping factors, that holds for each factor on its own.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data: a frame for a formula, else columns like the model's
            ``exog``. By default the model's own rows, with NaN in those that
            played no part: for a weight of 0, or a missing response.
        which : {"mean", "median", "quantile", "cdf", "prob-positive", "linear"}
            ``"mean"`` is the true mean, not the back-transformed one.
            ``"linear"`` is the mean on the scale of `transform`.
        q : float or sequence of float, optional
            The probabilities for ``"quantile"``.
        marginal : bool
            Use the effects' distribution for every row.
        **kwargs
            ``groups`` and ``weights`` for the new rows. By default they are read
            from the columns that the model's came from, and failing that
            the weight is the fit's median.
            ``y_values`` for ``"cdf"``, by default each row's own response.
            ``transform=False`` says that ``exog`` is already a design matrix.

        Returns
        -------
        Series, DataFrame or ndarray
            On the data's index; one column for each of several responses, and
            within that for each of several quantiles.
        """
        self._check_which(which)
        exog, given = self._new_data(exog, kwargs)
        found = self._each(lambda fit: predictions.predict(fit, exog, which, q, marginal, given))
        if exog is None:
            found = [_with_gaps(own, *self._counted(i)) for i, own in enumerate(found)]
        return self._side_by_side(found)

    @predictions.warns_of_positional_marginal
    def get_prediction(
        self,
        exog: Any = None,
        marginal: bool = False,
        *,
        which: str = "mean",
        use_t: bool = False,
        **kwargs: Any,
    ) -> Any:
        """
        Predict the mean, with intervals for it and for a new observation.

        The mean's error carries the uncertainty of λ, γ and the variances.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data, as for `predict`.
        marginal : bool
            Use the effects' distribution for every row.
        which : str
            As for `predict`, with one ``q`` or one of ``y_values``. Only the
            mean comes with an interval for a new observation.
        use_t : bool
            Correct the intervals for a small sample, as least squares does.
        **kwargs
            As for `predict`.

        Returns
        -------
        PredictionResults
            With several responses, a dict of them by name.
        """
        self._check_which(which)
        asked = {"which": which, "q": kwargs.pop("q", None)}
        exog, given = self._new_data(exog, kwargs)
        given |= asked
        found = self._each(
            lambda fit: predictions.with_intervals(fit, exog, marginal, given), use_t
        )
        for i in range(self._m if exog is None else 0):
            index, counted = self._counted(i)
            found[i] = replace(found[i], _index=index, _complete=counted)
        return self._by_name(found)

    def get_means(
        self,
        at: Any = None,
        by: Any = None,
        which: str = "mean",
        q: Any = None,
        data: Any = None,
        marginal: bool = True,
        *,
        use_t: bool = False,
        **kwargs: Any,
    ) -> Any:
        """
        Average predictions over the rows, as Stata's ``margins`` does.

        Parameters
        ----------
        at : dict, optional
            Variables of the data, each with a value or a list of values. Every
            row is given each combination of them in turn.
        by : str, array_like or list of these, optional
            Average within the subsets that these columns or vectors define.
        which : str
            Any prediction of `predict`.
        q : float or sequence of float, optional
            The probabilities for ``"quantile"``.
        data : DataFrame, optional
            Rows to average over in place of the fit's own.
        marginal : bool
            Average over the distribution of any random effects. If False, known
            groups have their own effects, with their uncertainty.
        use_t : bool
            Correct the errors and intervals for a small sample, as least squares does.
        **kwargs
            As for `predict`, and ``freq_weights`` to weight the rows.

        Returns
        -------
        MarginalMeans
            With several responses, a dict of them by name.
        """
        self._check_which(which)
        if at is not None:
            self._require_variables()
        data, given = self._new_data(data, kwargs, averaged=True)

        def of(fit: FittedModel) -> Any:
            return means.marginal_means(fit, at, by, which, q, data, marginal, given)

        return self._by_name(self._each(of, use_t))

    def get_margeff(
        self,
        at: Any = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
        *,
        variables: Any = None,
        by: Any = None,
        data: Any = None,
        use_t: bool = False,
        **kwargs: Any,
    ) -> Any:
        """
        Effects of the covariates on the mean of the raw response.

        The mean is over any random effects, and errors include λ's uncertainty.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"} or dict
            Average the effects over the rows, or take them at one point. A dict
            sets variables for every row, as in `get_means`.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, elasticities, or either semi-elasticity.
        atexog : dict or array_like, optional
            As in statsmodels: values for columns of the design.
        dummy : bool
            For 0/1 columns, give the change from the reference level in place
            of the derivative.
        count : bool
            For counts, give half the change from one below to one above.
        variables : "all" or list of str, optional
            Variables of the data, each traced through all of its columns, as in
            `MixResults.get_margeff`. By default each column of the design counts
            as one covariate. The default is ``"all"`` with ``by``, with a dict
            as ``at``, and under ``0 + factor``.
        by : str, array_like or list of these, optional
            Give the effects within subsets, as in `get_means`.
        data : DataFrame, optional
            Rows to average over in place of the fit's own.
        use_t : bool
            Correct the errors and intervals for a small sample, as least squares does.
        **kwargs
            As for `get_means`.

        Returns
        -------
        MarginalEffects
            With several responses, a dict of them by name.
        """
        if variables is not None or by is not None or isinstance(at, Mapping):
            self._require_variables()
        data, given = self._new_data(data, kwargs, averaged=True)
        request = margins.Request(at, method, atexog, dummy, count, variables, by, data)

        def of(fit: FittedModel) -> Any:
            # Under "0 + factor" one level has become the intercept, and the reference of the rest.
            absorbed = set(self._sample.exog_names) - {"Intercept", *fit.parameters.coef_names}
            by_variable = variables is None and absorbed and self._has_variables
            own = replace(request, variables="all") if by_variable else request
            return margins.marginal_effects(fit, own, given)

        return self._by_name(self._each(of, use_t))

    def logpdf(self, data: Any, *, marginal: bool = False, **kwargs: Any) -> Any:
        """
        Score new rows by their log density on the raw scale, as for cross-validation.

        Each row is scored on its own; one of a known group, under that group's
        posterior.

        Parameters
        ----------
        data : DataFrame
            Rows with the response and the covariates.
        marginal : bool
            Use the effects' distribution for every row.
        **kwargs
            As for `predict`.

        Returns
        -------
        Series or DataFrame
            On the data's index. With several responses there is a column for
            each, with its own density, not their joint one.
        """
        data, given = self._new_data(data, kwargs)
        found = self._each(lambda fit: predictions.log_densities(fit, data, marginal, given))
        return self._side_by_side(found)

    @cached_property
    def _equivalents(self) -> list[Equivalent] | str:
        """One for each response, or the reason that there are none."""
        try:
            return [equivalent(self, i) for i in range(self._m)]
        except NoEquivalentError as error:
            return str(error)

    def _each(self, function: Callable[[FittedModel], Result], use_t: bool = False) -> list[Result]:
        """A function of each response's fitted model."""
        if isinstance(self._equivalents, str):
            raise ValueError(self._equivalents)
        use_t = arguments.flag("use_t", use_t)
        return [function(own.fitted(self._structure, use_t)) for own in self._equivalents]

    def _check_which(self, which: str) -> None:
        arguments.choice("which", which, _KINDS)
        if which == "linear" and (notes := precision_notes(self)):
            raise ValueError(notes[0])

    def _by_name(self, results: list[Result]) -> Result | dict[str, Result]:
        if self._m == 1:
            return results[0]
        return dict(zip(self._sample.endog_names, results, strict=True))

    def _side_by_side(self, values: list[Any]) -> Any:
        if self._m == 1:
            return values[0]
        if isinstance(values[0], np.ndarray):
            return np.stack(values, 1)
        return pd.concat(values, axis=1, keys=self._sample.endog_names)

    def _counted(self, response: int) -> tuple[pd.Index, Array]:
        """The model's own rows, and whether each counts for a response."""
        index = self._structure.rows.index
        return index, np.isin(np.arange(len(index)), self._structure.used(response))

    def _new_data(
        self, data: Any, given: dict[str, Any], averaged: bool = False
    ) -> tuple[Any, dict[str, Any]]:
        """New data and keywords, as the mixtures' code reads them."""
        known = (*_KEYWORDS, "freq_weights") if averaged else _KEYWORDS
        for name in given:
            if name not in known:
                raise ValueError(f"Unknown keyword {name!r}.{arguments.suggestion(name, known)}")
            if data is None and name not in ("y_values", "freq_weights"):
                raise ValueError(f"The keyword {name!r} needs new data.")
        foreign = self._structure.foreign
        if foreign is not None and data is not None and given.get("transform", True):
            frame = columns.as_frame(data)
            design = foreign.exog(frame, self._sample.exog_names)
            data = frame.assign(**{name: values.to_numpy() for name, values in design.items()})
        return data, {"var_weights" if name == "weights" else name: v for name, v in given.items()}

    @property
    def _has_variables(self) -> bool:
        """Whether the design can be made again from the data's columns."""
        rows = self._sample.rows
        return self._sample.formula is not None and (rows is None or rows.variables is not None)

    def _require_variables(self) -> None:
        if not self._has_variables and (self._sample.formula or self._structure.foreign):
            raise ValueError(
                "Effects by variable need the data's columns and a formula that patsy has read, "
                "and so does at=. This result lacks them; pass the formula and the data to "
                "power_transform itself."
            )

    def _has_ties(self) -> bool:
        """Whether the likelihood gains from tied values; without the data, as far as was noted."""
        if self._tied is None and self._can_score_own_rows:
            self._tied = any(self._each(lambda f: gains_from_ties(_y(f), f.own_rows, None)))
        return bool(self._tied)

    def _rounding_gain(self) -> float:
        """`Entry.rounding_gain`."""
        if not self._can_score_own_rows:
            return np.nan
        return sum(self._each(lambda fit: rounding_gain(_y(fit), fit.own_rows(), None)))

    @property
    def _can_score_own_rows(self) -> bool:
        return self._sample.rows is not None and not isinstance(self._equivalents, str)

    def _forget_rows(self) -> None:
        """Compute what predictions for new data need, and drop their copies of the rows."""
        self._has_ties()
        if not isinstance(found := self._equivalents, str):
            self._equivalents = [replace(own, sample=own.sample.without_rows()) for own in found]


def _y(fit: FittedModel) -> Array:
    return fit.sample.data.endog[:, 0]
