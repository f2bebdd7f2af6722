"""The result of `power_transform`."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from statsmodels.iolib.smpickle import save_pickle

from ..._fitting.power_problem import PowerLikelihood
from ..._inference import intervals
from ..._inference.curve import Curve
from ..._inputs.power_structure import Structure
from ..._inputs.sample import Sample
from ..._likelihood.layout import Runs
from ..._reports import curves, summaries
from ..._reports.docstrings import summarizes
from ..._reports.tables import Summary
from ..._saving import Saved
from ..._types import Array
from .. import notes
from ..criteria import Criteria, Entry
from ..hypotheses import lr, wald
from ..hypotheses.lr import LRTest
from ..profile import LambdaProfile, power_curve, power_grid
from . import raw_scale, refit, scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_CONVENIENT = (1, 0, -1, 0.5, 0.33, -0.5, -0.33, 2, -2)


def _convenient(estimate: float, low: float, high: float) -> float:
    return next((value for value in _CONVENIENT if low <= value <= high), estimate)


@dataclass(repr=False, eq=False)
class PowerTransformResults(Saved, Criteria):
    """Estimated power transformations. Get one from `power_transform`."""

    _structure: Structure
    _best: Runs
    _covariance: Array  # of each λ, then each log γ
    _spreads: Array  # of the normalized responses
    _count: int
    _nobs: int
    _flags: list[str]
    _normalize: bool
    _curves: dict[int, Curve] = field(default_factory=dict)
    _tested: dict[tuple[float, ...], float] = field(default_factory=dict)

    _calibration = intervals.Calibration()
    _frame = cast(Any, None)  # the user's data, for a refit; not saved

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"<PowerTransformResults ({self.transformation}): {shown}>"

    # The fit as a whole

    @property
    def transformation(self) -> str:
        """The name of the power family."""
        return self._structure.powers[0].name

    @property
    def reml(self) -> bool:
        """Whether the likelihood is the restricted one of a mixed model."""
        return self._structure.reml

    @property
    def llf(self) -> float:
        """The log-likelihood of the raw responses, Jacobian included."""
        return float(self._best.llf[0])

    @property
    def df_modelwc(self) -> int:
        """The number of parameters in AIC and BIC, without each response's dispersion."""
        return self._count

    @property
    def nobs(self) -> int:
        """The number of rows used; with ``independent``, by any response."""
        return self._nobs

    @property
    def converged(self) -> bool:
        """Whether the iterations ended at a maximum."""
        return bool(self._best.converged[0])

    @property
    def flags(self) -> tuple[str, ...]:
        """Short names for what is amiss with the fit, such as ``"gamma_on_bound"``."""
        return tuple(self._flags)

    @property
    def notes(self) -> list[str]:
        """The `flags` in words, as the summary prints them."""
        return notes.sentences(self._flags)

    # Estimates and inference

    @property
    def lmbda(self) -> pd.Series:
        """The power for each response."""
        return self._by_response(self._shapes[0], "lmbda")

    @property
    def gamma(self) -> pd.Series | None:
        """The location for each response in the ``"bcn"`` family; otherwise None."""
        shapes = self._shapes
        return self._by_response(np.exp(shapes[1]), "gamma") if len(shapes) > 1 else None

    @property
    def params(self) -> pd.Series:
        """``lmbda`` and any ``gamma``; with several responses, as ``lmbda[name]``."""
        kinds, ys = self._structure.powers[0].shape_names, self._sample.endog_names
        names = [f"{kind}[{y}]" if self._m > 1 else kind for kind in kinds for y in ys]
        return pd.Series(np.concatenate([self._shapes[0], *np.exp(self._shapes[1:])]), names)

    def cov_params(self) -> pd.DataFrame:
        """
        The inverse of the observed information.

        Returns
        -------
        DataFrame
            The covariance of `params`; NaN for a γ on its bound.
        """
        params = self.params
        slopes = np.where(np.arange(len(params)) < self._m, 1.0, params)
        return pd.DataFrame(self._covariance * np.outer(slopes, slopes), params.index, params.index)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self.params.index)

    @property
    def bse_lmbda(self) -> pd.Series:
        """The standard error of each power."""
        return self._by_response(self.bse.to_numpy()[: self._m], "bse_lmbda")

    @property
    def bse_gamma(self) -> pd.Series | None:
        """The standard error of each location, NaN on a bound; None without γ."""
        errors = self.bse.to_numpy()[self._m :]
        return self._by_response(errors, "bse_gamma") if errors.size else None

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over errors, which test λ = 0; NaN for a λ on a bound, and for γ."""
        values = self.params / self.bse
        return values.mask(np.append(self._on_bound, np.ones(len(values) - self._m, dtype=bool)))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`. `test_lmbda` is more exact, and takes any power."""
        return pd.Series(intervals.two_sided(self.tvalues.to_numpy(), None), self.params.index)

    @property
    def rounded(self) -> pd.Series:
        """
        A convenient power for each response.

        The first of 1, 0, -1, 0.5, 0.33, -0.5, -0.33, 2 and -2 that lies inside
        the 95% Wald interval, or else the estimate.
        """
        limits = self.conf_int().to_numpy()[: self._m]
        return self._by_response(list(map(_convenient, self._shapes[0], *limits.T)), "rounded")

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """
        Confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"wald", "profile"}
            The kind of interval for λ. A γ has its Wald interval, cut off at 0.

        Returns
        -------
        DataFrame
            Lower and upper limits, one row a parameter.
        """
        return wald.power_conf_int(self, alpha, method)

    def test_lmbda(self, value: Any) -> LRTest:
        """
        Test given powers by likelihood ratio, with any γ estimated anew.

        Parameters
        ----------
        value : float or array_like
            One power for all responses, or one for each.

        Returns
        -------
        LRTest
            The statistic, p-value and degrees of freedom.
        """
        return lr.test_powers(self, value)

    @property
    def profile(self) -> Any:
        """The `LambdaProfile`; with several responses, a dict of them by name."""
        profiles = dict(zip(self._sample.endog_names, self._profiles, strict=True))
        return profiles if self._m > 1 else profiles.popitem()[1]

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
        return refit.refit(self, rounded, normalize)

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
        return summaries.of_power(self, alpha)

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
        return curves.profiles(self._profiles, fig, alpha)

    def remove_data(self) -> None:
        """Discard the data, keeping the summary, profiles, transformations and new predictions."""
        if self._sample.rows is None:
            return
        for value in (0, 1):
            self.test_lmbda(value)
        for i in range(self._m):
            self._curve_of(i).at(self._tabulated(i))
            LambdaProfile(self, i).conf_set()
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

    # What the topic modules and the reports share

    @cached_property
    def _likelihood(self) -> PowerLikelihood:
        return self._structure.likelihood()

    @cached_property
    def _equivalents(self) -> Any:
        return raw_scale.equivalents(self)

    @property
    def _on_bound(self) -> Array:
        """Whether each λ is on a bound, where it has no Wald inference."""
        return np.abs(self._shapes[0, :, None] - self._structure.bounds[: self._m]).min(1) <= 1e-8

    @property
    def _sample(self) -> Sample:
        return self._structure.sample

    @property
    def _m(self) -> int:
        return len(self._structure.powers)

    @property
    def _shapes(self) -> Array:
        """λ in the first row, and log γ in the second if there is one."""
        return self._best.x[0, : len(self._covariance)].reshape(-1, self._m)

    def _by_response(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._sample.endog_names, dtype=float, name=name)

    def _wrapped(self) -> PowerTransformResults:
        return self

    def _entry(self) -> Entry:
        if self.reml:
            raise ValueError(
                "A REML likelihood is that of residual contrasts, not of the response, so it does "
                "not compare with other models. Fit the MixedLM with reml=False."
            )
        mixed = self._sample.labels is not None
        label = f"power_transform, {self.transformation}" + ", Gaussian random effects" * mixed
        lmbda = self._shapes[0, 0] if self._m == 1 else np.nan
        measure = "ties" if raw_scale.has_ties(self) else "density"
        return Entry(label, np.nan if mixed else 1, lmbda, self._sample.fingerprint(), measure)

    def _scale_notes(self) -> list[str]:
        return [s.complaint for s in scale.scales(self, False, None) if s.complaint]

    @property
    def _profiles(self) -> list[LambdaProfile]:
        return [LambdaProfile(self, i) for i in range(self._m)]

    def _curve_of(self, response: int) -> Curve:
        return power_curve(self, response)

    def _tabulated(self, response: int) -> Array:
        return power_grid(self._curve_of(response))
