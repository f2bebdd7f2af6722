"""The result of `power_transform`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.smpickle import save_pickle

from ..._reports import canvas
from ..._reports.docstrings import summarizes
from ..._reports.tables import Summary
from . import power_summary, refit, scale
from .raw_scale import PowerPredictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PowerTransformResults(PowerPredictions):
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
        self._forget_rows()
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
