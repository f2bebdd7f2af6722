"""A fit's fitted values, residuals, predictions and effects."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._inference.prediction.posterior import GroupEffects
from ..._inference.prediction.predictor import Predictor
from ..._types import Array
from ..prediction import fitted, margins, predictions, residuals
from ..prediction.margins import MarginalEffects
from ..prediction.predictions import PredictionResults
from .inference_members import InferenceMembers

if TYPE_CHECKING:
    pass


class PredictionMembers(InferenceMembers):
    """Fitted values, residuals, predictions and effects."""

    @property
    def posterior(self) -> pd.DataFrame:
        """The probability of each mass point (columns) for each group (rows, by label)."""
        return fitted.posterior_frame(self._weights, self._group_index)

    @property
    def random_effects(self) -> Any:
        """
        The posterior mean of each group's intercept, on the scale of `mass_points`.

        A Series; with further random coefficients, a DataFrame with a column for each.
        """
        return fitted.random_effects(self)

    @property
    def random_effects_se(self) -> Any:
        """The errors of `random_effects`, with those of the parameters but λ."""
        return fitted.random_effects_se(self)

    @property
    def fittedvalues(self) -> Array:
        """The mean of the raw response in each row, given its group's posterior."""
        return self._fitted.copy()

    @property
    def resid(self) -> Array:
        """The raw response (for a binomial, its proportion) less `fittedvalues`."""
        return self._y - self._fitted

    @property
    def fittedvalues_transformed(self) -> Array:
        """The linear predictor, with each group's posterior mean intercept."""
        return self._own_rows().linear()

    @property
    def resid_transformed(self) -> Array:
        """Residuals on the scale of the linear predictor; working residuals in a GLM."""
        return self._parameters.scale(self._estimate.x)[1] * fitted.working_residuals(self)

    @property
    def resid_pearson(self) -> Array:
        """Residuals over their standard deviation: `resid_transformed` over σ, or Pearson's."""
        return fitted.pearson_residuals(self)

    @property
    def resid_deviance(self) -> Array:
        """As in a GLM, at `fittedvalues`; for a transformed response, on its normal scale."""
        return fitted.deviance_residuals(self)

    @property
    def resid_quantile(self) -> Array:
        """
        Quantile residuals, which are standard normal if the model is true.

        Each is the normal score of the response in its distribution given the
        covariates and the other rows of its group. Where the response is
        discrete or censored they are randomised, with a fixed seed.
        """
        return residuals.quantile(self)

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
            ``exposure``, for the new rows. By default they are read from the
            columns that the model's came from. As in statsmodels,
            ``transform=False`` says that ``exog`` is already a design matrix.

        Returns
        -------
        Series, DataFrame or ndarray
            On the data's index; one column for each of several ``q`` or ``y_values``.
        """
        return predictions.predict(self, exog, which, q, marginal, kwargs)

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
        return predictions.with_intervals(self, exog, marginal, kwargs | {"which": which})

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
        return predictions.classify(self, data, kwargs)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        variables: Any = None,
    ) -> MarginalEffects:
        """
        Effects of the covariates on the mean of the raw response.

        The mean is over the mixing distribution, and errors come from the joint
        covariance.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            Average the effects over the rows, or take them at one point.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, elasticities, or either semi-elasticity.
        dummy : bool
            For 0/1 columns, give the change from the reference level in place
            of the derivative.
        variables : "all" or list of str, optional
            Variables of the data. Each is traced through its logs, powers,
            splines and interactions; a factor or Boolean gets the change from
            its reference level. By default, as in statsmodels, each column of
            the design counts as one covariate: the effect of ``np.log(x)`` is
            per unit of the log. With a hurdle, or covariates of the masses, the
            default is ``"all"``.

        Returns
        -------
        MarginalEffects
            The effects, with errors and a summary.
        """
        return margins.marginal_effects(self, at, method, dummy, variables)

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

    @cached_property
    def _effects(self) -> GroupEffects:
        return fitted.group_effects(self)

    def _own_rows(self, marginal: bool = False) -> Predictor:
        return fitted.own_rows(self, marginal)

    def _bias_notes(self) -> tuple[str, ...]:
        """Reasons why the fit's means and effects may be biased."""
        return ()

    def _held_out(self) -> tuple[Array, Array, Array]:
        return residuals.for_plots(self)

    @cached_property
    def _fitted(self) -> Array:
        return fitted.checked_mean(self._own_rows())
