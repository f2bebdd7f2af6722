"""The plot methods of a mixture fit; matplotlib is loaded on first use."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._families.transformed import TransformedNormal
from .._inference.estimate import estimate
from .margins import MarginResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _plots() -> Any:
    from .._reports import diagnostics

    return diagnostics


class PlottingResults(MarginResults):
    """The members of `MixResults` that draw."""

    @cached_property
    def _untransformed(self) -> PlottingResults | None:
        """The same model at λ = 1, if that is a different fit."""
        if not isinstance(self._parameters.response, TransformedNormal) or self.lmbda == 1:
            return None
        fixed = np.append(1.0, self._parameters.ranges[1:, 0])  # the least γ bends y least
        model, settings = (
            self.model._variant(fixed=fixed),
            replace(self._estimate.settings, cov_type="conditional"),
        )
        return type(self)(
            model, estimate(model._parameters, model._kernel, settings, settings.options)
        )

    def plot_history(self, fig: Figure | None = None) -> Figure:
        """
        Plot the disparity and the mass points by EM iteration.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure that holds the plots.
        """
        return _plots().history(self, fig)

    def plot_fitted(self, fig: Figure | None = None) -> Figure:
        """
        Plot fitted against observed values, beside the fit at λ = 1.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure that holds the plots.
        """
        return _plots().paired(self, "fitted", fig)

    def plot_qq(self, fig: Figure | None = None) -> Figure:
        """
        Draw a normal Q-Q plot of the residuals, beside the fit at λ = 1.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure that holds the plots.
        """
        return _plots().paired(self, "qq", fig)

    def plot_control(self, fig: Figure | None = None) -> Figure:
        """
        Draw a control chart of the residuals, beside the fit at λ = 1.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure that holds the plots.
        """
        return _plots().paired(self, "control", fig)

    def plot_hist(self, fig: Figure | None = None) -> Figure:
        """
        Draw a histogram of the residuals, beside the fit at λ = 1.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure that holds the plots.
        """
        return _plots().paired(self, "hist", fig)

    def plot_resid(self, fig: Figure | None = None) -> Figure:
        """
        Plot residuals against fitted values, beside the fit at λ = 1.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure that holds the plots.
        """
        return _plots().paired(self, "resid", fig)

    def plot_posterior(self, ax: Axes | None = None) -> Figure:
        """
        Plot each group's posterior probabilities, groups ordered by their effect.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure that holds the plot.
        """
        return _plots().posterior(self, ax)

    def plot_mixing(self, ax: Axes | None = None) -> Figure:
        """
        Plot the mixing distribution.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure that holds the plot.
        """
        return _plots().mixing(self, ax)

    def plot_diagnostics(self, fig: Figure | None = None) -> Figure:
        """
        Draw residuals, the mixing distribution and the λ profile in one figure.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure that holds the plots.
        """
        return _plots().overview(self, fig)
