"""A fit's predictions, means and effects."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from ..prediction import fitted, margins, means, predictions
from ..prediction.marginal_effects import MarginalEffects
from ..prediction.marginal_means import MarginalMeans
from ..prediction.predictions import PredictionResults
from .residual_members import ResidualMembers


class PredictionMembers(ResidualMembers):
    """Predictions, means and effects."""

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
        which : str
            What to predict, of the response as it is recorded:

            - ``"mean"``: the true mean, not the back-transformed one.
            - ``"median"``, ``"quantile"``.
            - ``"cdf"``; and ``"prob"``, for counts and rounded values. They are
              taken at the keyword ``y_values``, or else at each row's response.
            - ``"prob-positive"``, ``"mean-positive"``: the chance of a positive
              value, and the mean of one.
            - ``"mean-uncensored"``: the mean before any limit, rounding or hurdle.
            - ``"linear"``: the mean on the transformed scale.
        q : float or sequence of float, optional
            The probabilities for ``"quantile"``.
        marginal : bool
            Use the mixing distribution for every row.
        **kwargs
            ``groups``, ``var_weights``, ``censored``, and a GLM's ``offset`` and
            ``exposure``. For new rows they are read by default from the columns
            that the model's came from; rows without weights get the fit's median
            weight, and an ``offset`` given for a model with only an exposure, or
            the reverse, takes its place. As in statsmodels,
            ``transform=False`` says that ``exog`` is already a design matrix.

        Returns
        -------
        Series, DataFrame or ndarray
            On the data's index; one column for each of several ``q`` or ``y_values``.
        """
        return predictions.predict(self._fitted_model, exog, which, q, marginal, kwargs)

    @predictions.warns_of_positional_marginal
    def get_prediction(
        self, exog: Any = None, marginal: bool = False, *, which: str = "mean", **kwargs: Any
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
        which : str
            As for `predict`. Only the mean comes with an interval for a new
            observation, and ``"linear"`` holds λ, as the coefficients do.
        **kwargs
            As for `predict`, with one ``q`` or one of ``y_values``.

        Returns
        -------
        PredictionResults
            See its ``summary_frame``.
        """
        given = kwargs | {"which": which}
        return predictions.with_intervals(self._fitted_model, exog, marginal, given)

    def logpdf(self, data: Any, *, marginal: bool = False, **kwargs: Any) -> Any:
        """
        Score new rows by their log density on the raw scale, as for cross-validation.

        A count, a rounded or censored value and a hurdle's zero get their log
        probability. Each row is scored on its own, by the density that the
        likelihood uses; a row of a known group, under that group's posterior.

        Parameters
        ----------
        data : DataFrame
            Rows with the response and the covariates.
        marginal : bool
            Use the mixing distribution for every row.
        **kwargs
            As for `predict`.

        Returns
        -------
        Series
            On the data's index; ``-inf`` for a response that the model cannot give.
        """
        return predictions.log_densities(self._fitted_model, data, marginal, kwargs)

    def get_means(
        self,
        at: Any = None,
        by: Any = None,
        which: str = "mean",
        q: Any = None,
        data: Any = None,
        marginal: bool = True,
        **kwargs: Any,
    ) -> MarginalMeans:
        """
        Average predictions over the rows, as Stata's ``margins`` does.

        Rows count by their frequencies, and a binomial's by their trials. Errors
        include the uncertainty of λ, and take the rows' covariates as given.

        Parameters
        ----------
        at : dict, optional
            Variables of the data, each with a value or a list of values. Every
            row is given each combination of them in turn. A name, or a list of
            names, stands for all the values that the rows have.
        by : str, array_like or list of these, optional
            Average within the subsets that these columns or vectors define.
        which : str
            Any prediction of `predict`. ``"cdf"`` with the keyword ``y_values``
            gives the share at or below a value.
        q : float or sequence of float, optional
            The probabilities for ``"quantile"``.
        data : DataFrame, optional
            Rows to average over in place of the fit's own.
        marginal : bool
            Average over the distribution of the random effects. If False, rows
            of known groups have their group's own effects, with their uncertainty.
        **kwargs
            As for `predict`, and ``freq_weights`` to weight the rows.

        Returns
        -------
        MarginalMeans
            With ``summary_frame``, ``contrast`` and ``plot``.
        """
        return means.marginal_means(self._fitted_model, at, by, which, q, data, marginal, kwargs)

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
        **kwargs: Any,
    ) -> MarginalEffects:
        """
        Effects of the covariates on the mean of the raw response.

        The mean is over the mixing distribution, and errors include the
        uncertainty of λ. Rows count as in `get_means`.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"} or dict
            Average the effects over the rows, or take them at one point. A dict
            sets variables for every row, as in `get_means`.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, elasticities, or either semi-elasticity.
        atexog : dict or array_like, optional
            As in statsmodels: values for columns of the model's ``exog``, by
            position or by name, or whole rows of it.
        dummy : bool
            For 0/1 columns, give the change from the reference level in place
            of the derivative.
        count : bool
            For counts, give half the change from one below to one above.
        variables : "all" or list of str, optional
            Variables of the data. Each is traced through its logs, powers,
            splines and interactions; a factor or Boolean gets the change from
            its reference level. By default, as in statsmodels, each column of
            the design counts as one covariate: the effect of ``np.log(x)`` is
            per unit of the log. The default is ``"all"`` with ``by``, a dict as
            ``at``, a hurdle, or a formula for the masses or for σ.
        by : str, array_like or list of these, optional
            Give the effects within subsets, as in `get_means`.
        data : DataFrame, optional
            Rows to average over in place of the fit's own.
        **kwargs
            As for `get_means`.

        Returns
        -------
        MarginalEffects
            The effects, with errors and a summary.
        """
        request = margins.Request(at, method, atexog, dummy, count, variables, by, data)
        return margins.marginal_effects(self._fitted_model, request, kwargs)

    @cached_property
    def history(self) -> pd.DataFrame:
        """
        The disparity and the mass points by EM iteration.

        The default search has no single path. For it this is one EM run, at
        the reported λ, from a diffuse start that leads to the reported
        maximum. Unless the published procedure was used, the last row is the
        fit after its Newton steps.
        """
        return fitted.history_table(self)
