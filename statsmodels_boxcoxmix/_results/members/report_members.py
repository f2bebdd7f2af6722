"""A fit's summaries and plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._inference.widening import penalty
from ..._inputs import arguments
from ..._reports.docstrings import draws_axes, draws_figure, draws_residuals
from ..._reports.tables import Summary, Summary2
from ..criteria import CRITERIA
from ..reporting import diagnostics, fit_summary, group_curves, random_effect_plots
from .check_members import CheckMembers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ReportMembers(CheckMembers):
    """Summaries and plots."""

    def summary(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """
        Summarise the fit.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the coefficients.
        title : str, optional
            A title in place of the default.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Summary
            A statsmodels summary, which renders as text, HTML and LaTeX.
        """
        return Summary(fit_summary.report(self, yname, xname, title, alpha))

    def summary2(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Summary2:
        """
        Summarise the fit, with tables that are DataFrames of numbers.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the coefficients.
        title : str, optional
            A title in place of the default.
        alpha : float
            One minus the confidence level.
        float_format : str, optional
            A format such as ``"%.4f"``; by default digits follow the errors.

        Returns
        -------
        Summary
            A ``statsmodels.iolib.summary2`` summary.
        """
        return Summary2(fit_summary.report(self, yname, xname, title, alpha), float_format)

    @draws_figure
    def plot_history(self, fig: Figure | None = None) -> Figure:
        """Plot the disparity and the mass points by EM iteration."""
        return random_effect_plots.history(self, fig)

    @draws_residuals
    def plot_fitted(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """Plot fitted against observed values, beside the fit at λ = 1."""
        return diagnostics.paired(self, "fitted", fig, published)

    @draws_residuals
    def plot_qq(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """Draw a normal Q-Q plot of the residuals, beside the fit at λ = 1."""
        return diagnostics.paired(self, "qq", fig, published)

    @draws_residuals
    def plot_control(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """Draw a control chart of the residuals, beside the fit at λ = 1."""
        return diagnostics.paired(self, "control", fig, published)

    @draws_residuals
    def plot_hist(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """Draw a histogram of the residuals, beside the fit at λ = 1."""
        return diagnostics.paired(self, "hist", fig, published)

    @draws_residuals
    def plot_resid(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """Plot residuals against fitted values, beside the fit at λ = 1."""
        return diagnostics.paired(self, "resid", fig, published)

    @draws_axes
    def plot_posterior(self, ax: Axes | None = None) -> Figure:
        """
        Plot each group's posterior probabilities, groups ordered by their effect.

        With one normal component, plot each group's effect and its 95% interval instead.
        """
        return random_effect_plots.posterior(self, ax)

    @draws_axes
    def plot_mixing(self, ax: Axes | None = None) -> Figure:
        """Plot the mixing distribution; with slopes or a hurdle, of the first two effects."""
        return random_effect_plots.mixing(self, ax)

    @draws_axes
    def plot_gradient(self, ax: Axes | None = None) -> Figure:
        """Plot the gradient function, which is positive where a further mass point would help."""
        return random_effect_plots.gradient(self, ax)

    def plot_groups(self, variable: str | None = None, ax: Axes | None = None) -> Figure:
        """
        Plot the groups' fitted curves over their responses, on the raw scale.

        Other covariates that vary within a group are held at the group's means.

        Parameters
        ----------
        variable : str, optional
            What to plot against; by default the first variable with a random
            slope, or else the first that varies within groups.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure that holds the plot. It shows at most 60 groups.
        """
        return group_curves.draw(self, variable, ax)

    @draws_residuals
    def plot_diagnostics(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """
        Draw residuals, the mixing distribution and the λ profile in one figure.

        With groups, it also shows residuals against the ones before them, and
        random effects against the covariate that they follow most.
        """
        return diagnostics.overview(self, fig, published)

    def __repr__(self) -> str:
        lmbda = "" if self.lmbda is None else f", lmbda={self.lmbda:.4g}"
        own = self._parameters.mixing
        mixing = f"{own.name}, " * (own.gaussian or own.conditional)
        flags = f", flags: {', '.join(self.flags)}" if self.flags else ""
        return (
            f"<{type(self.model).__name__} results: {mixing}K={self.k_mass}{lmbda}, "
            f"disparity={self.disparity:.2f}, bic={self.bic:.2f}{flags}>"
        )

    def info_criteria(self, crit: str) -> float:
        """
        An information criterion, by name.

        Parameters
        ----------
        crit : {"aic", "bic", "bic_groups", "bicc", "icl"}
            ``"bic_groups"`` counts groups in place of rows, and ``"bicc"``
            corrects that for few groups. ``"icl"`` adds
            twice the entropy of the posteriors to BIC.

        Returns
        -------
        float
            The criterion; lower is better.
        """
        crit = arguments.choice("crit", crit.lower() if isinstance(crit, str) else crit, CRITERIA)
        if crit == "bic_groups":
            return self.disparity + float(np.log(self.n_groups)) * self.df_modelwc
        if crit == "bicc":
            level = self._estimate.group_level
            return self.disparity + penalty(self._parameters, self.n_groups, level)
        if crit == "icl":
            return self.bic + 2 * self._entropy
        return self.aic if crit == "aic" else self.bic
