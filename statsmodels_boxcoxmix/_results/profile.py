"""The profile likelihood of λ."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._inference.curve import Curve
from .._inference.intervals import Calibration
from .._inputs import arguments
from .._inputs.sample import Sample
from .._reports import likelihood_plots
from .._reports.docstrings import summarizes
from .._reports.numbers import figure, fixed
from .._reports.tables import Report, Summary, Table
from .._runtime import warn
from .._saving import Saved
from .._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Profiled(Protocol):
    """The results of a mixture or of a power transformation, which may have several responses."""

    @property
    def _sample(self) -> Sample: ...

    @property
    def _calibration(self) -> Calibration: ...

    def _curve_of(self, response: int) -> Curve: ...

    def _tabulated(self, response: int) -> Array: ...

    def _wrapped(self) -> Any: ...


def check_peak(curve: Curve) -> None:
    """Warn if profiling has found a higher likelihood than the fit's own."""
    if curve.excess > 5e-3 and not curve.interpolate:
        warn(
            f"The profile rises {curve.excess:.3g} above the fit's log-likelihood, so the fit is "
            "a local maximum. Use profile_lmbda().best, or raise search_reps.",
            ConvergenceWarning,
        )


class LambdaProfile(Saved):
    """
    The log-likelihood as a function of λ, maximised over all other parameters.

    Get one from a result's ``profile`` or from ``profile_lmbda``. Points are
    computed when first needed.
    """

    def __init__(self, results: Profiled, response: int = 0) -> None:
        self._results, self._response = results, response

    @property
    def _curve(self) -> Curve:
        return self._results._curve_of(self._response)

    @property
    def _name(self) -> str:
        return self._results._sample.endog_names[self._response]

    def _drop(self, alpha: float) -> float:
        return self._results._calibration.drop(alpha)

    def _plotted(self, alpha: float) -> likelihood_plots.Profile:
        intervals = self.conf_set(alpha)
        return likelihood_plots.Profile(
            self._name, self._curve, intervals, self._drop(alpha), alpha
        )

    @property
    def lmbda(self) -> float:
        """The λ at the maximum."""
        return self._curve.lmbda

    @property
    def llf(self) -> float:
        """The log-likelihood at the maximum."""
        return self._curve.llf

    @property
    def best(self) -> Any:
        """The results at the maximum, with λ counted as estimated."""
        return self._results._wrapped()

    @property
    def table(self) -> pd.DataFrame:
        """The profile on its grid: columns ``lmbda``, ``llf`` and ``converged``."""
        grid: Array = self._results._tabulated(self._response)
        llf, converged = self._curve.at(grid)
        check_peak(self._curve)
        return pd.DataFrame({"lmbda": grid, "llf": llf, "converged": converged})

    def conf_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """
        The values of λ that a likelihood-ratio test does not reject.

        If the fit's error for λ is robust or widened, so is this set.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        list of pairs
            Ascending intervals; there are several if the profile has several
            high peaks. An end equal to a bound of λ is cut off there.
        """
        return self._curve.level_set(self._drop(arguments.probability("alpha", alpha)))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """
        The smallest interval that holds `conf_set`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pair of float
            The lower and upper limits.
        """
        intervals = self.conf_set(alpha)
        return intervals[0][0], intervals[-1][1]

    def _notes(self, alpha: float) -> list[str]:
        intervals, notes = self.conf_set(alpha), []
        if len(intervals) > 1:
            pieces = ", ".join(f"[{low:.4g}, {high:.4g}]" for low, high in intervals)
            notes.append(
                f"The profile has several peaks: the confidence set for lmbda is {pieces}."
            )
        if np.isin(self.conf_int(alpha), self._curve.bounds).any():
            notes.append("The interval for lmbda is cut off at a bound of its range.")
        return notes

    def _table_notes(self) -> list[str]:
        results, notes = self._results, []
        if (scale := results._calibration.scale) != 1:
            notes.append(
                f"The interval follows the error of lmbda, whose variance is {scale:.3g} times "
                "the model's; the LR statistics shown are not adjusted."
            )
        sampled = getattr(results, "k_mass", 1) > 1 and results._sample.nobs >= 1000
        if sampled and not self._curve.interpolate:
            notes.append("The data are large, so points far below the peak may be a little low.")
        return notes

    @summarizes
    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the maximum, the interval and the profile."""
        table = self.table  # first, as it may show another peak
        low, high = self.conf_int(alpha)
        shown = table.iloc[:: -(-len(table) // 15)]  # at most 15 rows
        index = pd.Index([f"{lmbda:g}" for lmbda in shown["lmbda"]], name="lmbda")
        values = shown[["llf", "converged"]].set_axis(index)
        values.insert(1, "LR statistic", 2 * (self.llf - values["llf"]))
        resolution = (high - low) / 4
        left = [
            ("Dep. Variable", self._name),
            ("lmbda", figure(self.lmbda, resolution)),
            ("Log-Likelihood", fixed(self.llf)),
        ]
        right = [
            ("Confidence level", f"{1 - alpha:g}"),
            ("Lower limit", figure(low, resolution)),
            ("Upper limit", figure(high, resolution)),
        ]
        notes = self._notes(alpha) + self._table_notes()
        notes += [f"`table` holds all {len(table)} grid points."] * (len(shown) < len(table))
        tables = [Table.of(values, fixed, fixed, str)]
        return Summary(Report("Profile Likelihood of lmbda", left, right, tables, notes))

    def plot(self, ax: Axes | None = None, alpha: float = 0.05, zoom: bool = False) -> Figure:
        """
        Plot the profile with its maximum and its confidence set.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            One minus the confidence level.
        zoom : bool
            Show only the neighbourhood of the confidence interval.

        Returns
        -------
        Figure
            The figure that holds the plot.
        """
        grid = self.table["lmbda"].to_numpy()  # first, as it may show another peak
        return likelihood_plots.profile(self._plotted(alpha), grid, zoom, ax)

    def __repr__(self) -> str:
        peak = f"maximum {self.llf:.4f} at lmbda={self.lmbda:.4g}"
        return f"<LambdaProfile of {self._name!r}: {peak}>"
