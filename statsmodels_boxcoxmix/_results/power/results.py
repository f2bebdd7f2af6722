"""The result of `power_transform`."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.smpickle import save_pickle

from ..._reports import canvas
from ..._reports.docstrings import summarizes
from ..._reports.tables import Summary
from . import power_summary, raw_scale, refit, scale
from .power_estimates import PowerEstimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PowerTransformResults(PowerEstimates):
    """Estimated power transformations. Get one from `power_transform`."""

    _frame: pd.DataFrame | None = None  # the user's data, for a refit; not saved

    # The transformation

    def transform(
        self, values: Any = None, rounded: bool = False, normalize: bool | None = None
    ) -> Any:
        """
        Apply the transformations.

        Parameters
        ----------
        values : array_like or DataFrame, optional
            Responses, or a frame that holds them. By default the fitted ones.
        rounded : bool
            Use the `rounded` powers.
        normalize : bool, optional
            Give ``a + (T(y) - T(a)) / T'(a)``, which is in y's units and never
            loses precision; ``a`` is the fitted response's geometric mean for
            Box-Cox, and otherwise its median. The default is the fit's.

        Returns
        -------
        Series, DataFrame or ndarray
            The transformed values; missing ones stay missing.
        """
        return scale.convert(self, values, rounded, normalize, inverse=False)

    def inverse_transform(
        self, values: Any, rounded: bool = False, normalize: bool | None = None
    ) -> Any:
        """
        Undo `transform`.

        Parameters
        ----------
        values : array_like or DataFrame
            Values on the transformed scale, a column for each response.
        rounded : bool
            Use the `rounded` powers.
        normalize : bool, optional
            Whether the values are on the normalized scale; the default is the fit's.

        Returns
        -------
        Series, DataFrame or ndarray
            The raw values. Back-transformed means are medians of the response.
        """
        values = np.nan if values is None else values
        return scale.convert(self, values, rounded, normalize, inverse=True)

    def refit(self, rounded: bool = False, normalize: bool | None = None) -> Any:
        """
        Fit the ordinary statsmodels model to the transformed response.

        Parameters
        ----------
        rounded : bool
            Use the `rounded` powers.
        normalize : bool, optional
            Use the normalized scale of `transform`; the default is the fit's.

        Returns
        -------
        statsmodels results
            Of OLS, WLS or MixedLM; with several responses, a dict of them by name.
        """
        return refit.refit(self, self._frame, rounded, normalize)

    # Predictions and effects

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
            from the columns that the model's came from, and other weights are 1.
            ``y_values`` for ``"cdf"``, by default each row's own response.
            ``transform=False`` says that ``exog`` is already a design matrix.

        Returns
        -------
        Series, DataFrame or ndarray
            On the data's index; one column for each of several responses, and
            within that for each of several quantiles.
        """
        return raw_scale.predict(self, exog, which, q, marginal, kwargs)

    def get_prediction(
        self, exog: Any = None, marginal: bool = False, *, use_t: bool = False, **kwargs: Any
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
        use_t : bool
            Correct the intervals for a small sample, as least squares does.
        **kwargs
            As for `predict`.

        Returns
        -------
        PredictionResults
            With several responses, a dict of them by name.
        """
        return raw_scale.with_intervals(self, exog, marginal, use_t, kwargs)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        variables: Any = None,
        use_t: bool = False,
    ) -> Any:
        """
        Effects of the covariates on the mean of the raw response.

        The mean is over any random effects, and errors carry λ's uncertainty.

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
            Variables of the data, each traced through all of its columns, as in
            `MixResults.get_margeff`. By default each column of the design counts
            as one covariate; under ``0 + factor`` the default is ``"all"``.
        use_t : bool
            Correct the errors and intervals for a small sample, as least squares does.

        Returns
        -------
        MarginalEffects
            With several responses, a dict of them by name.
        """
        return raw_scale.marginal_effects(self, at, method, dummy, variables, use_t)

    # Reports and saving

    @summarizes
    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the estimates and the tests of λ = 0 and λ = 1."""
        return Summary(power_summary.report(self, alpha))

    def plot_profile(self, fig: Figure | None = None, alpha: float = 0.05) -> Figure:
        """
        Plot the profile likelihood of each response's λ.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            Where to draw; by default a new figure.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Figure
            The figure that holds the plots.
        """
        fig, axes = canvas.panels_for(fig, self._m)
        for profile, ax in zip(self._profiles, axes, strict=True):
            profile.plot(ax, alpha)
        return fig

    def remove_data(self) -> None:
        """Discard the data, keeping the summary, profiles, transformations and new predictions."""
        if self._sample.rows is None:
            return
        for value in (0, 1):
            self.test_lmbda(value)
        for i, profile in enumerate(self._profiles):
            self._curve_of(i).at(self._tabulated(i))
            profile.conf_set()
        raw_scale.forget_rows(self)
        self._structure, self._frame = self._structure.without_rows(), None
        self.__dict__.pop("_likelihood", None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """
        Save as a pickle, which ``statsmodels.api.load`` opens in any later release.

        Parameters
        ----------
        fname : str, path or file
            Where to write.
        remove_data : bool
            Call `remove_data` first.
        """
        if remove_data:
            self.remove_data()
        save_pickle(self, fname)

    @cached_property
    def _equivalents(self) -> Any:
        return raw_scale.equivalents(self)
