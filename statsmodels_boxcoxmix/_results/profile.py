"""The profile likelihood of λ."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._inference.curve import Curve
from .._inputs import arguments
from .._runtime import warn
from .._saving import Saved
from .._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._reports.tables import Summary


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

    def __init__(self, results: Any, response: int = 0) -> None:
        self._results, self._response = results, response

    def _state(self) -> dict[str, Any]:
        return {"results": self._results, "response": self._response}

    @property
    def _curve(self) -> Curve:
        return self._results._curve_of(self._response)

    @property
    def _name(self) -> str:
        return self._results._sample.endog_names[self._response]

    @property
    def _drop(self) -> Any:
        return self._results._calibration.drop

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

    def summary(self, alpha: float = 0.05) -> Summary:
        """
        Summarise the maximum, the interval and the profile.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Summary
            Renders as text, HTML and LaTeX.
        """
        from .._reports import summaries

        return summaries.of_profile(self, alpha)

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
        from .._reports import curves

        return curves.profile(self, ax, alpha, zoom)

    def __repr__(self) -> str:
        return (
            f"<LambdaProfile of {self._name!r}: maximum {self.llf:.4f} at lmbda={self.lmbda:.4g}>"
        )
