"""The profile likelihood of λ, and the refits behind it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._families.transformed import TransformedNormal
from .._fitting.search import lmbda_grid, samples
from .._inference.curve import Curve
from .._inference.estimate import estimate
from .._inputs import arguments
from .._reports import curves, summaries
from .._reports.docstrings import summarizes
from .._reports.tables import Summary
from .._runtime import NotDefinedError, Workers, progress, warn
from .._saving import Saved
from .._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LARGE = 1000  # rows, from which the search may run on a sample
_NEAR_PEAK = 20.0  # of the log-likelihood: deeper than any confidence level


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

    def _table_notes(self) -> list[str]:
        res = self._results
        far = "The data are large, so points far below the peak may be some percent too deep."
        large = getattr(res, "k_mass", 1) > 1 and res.nobs >= _LARGE
        return [far] * (large and not self._curve.interpolate)

    @summarizes
    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the maximum, the interval and the profile."""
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
        return curves.profile(self, ax, alpha, zoom)

    def __repr__(self) -> str:
        peak = f"maximum {self.llf:.4f} at lmbda={self.lmbda:.4g}"
        return f"<LambdaProfile of {self._name!r}: {peak}>"


def require_profile(res: Any) -> None:
    if not res._has_profile:
        raise NotDefinedError(
            "This model has no lmbda."
            if res.lmbda is None
            else "lmbda was fixed. Fit with lmbda=None, or use model.profile_lmbda()."
        )


def evaluate_mixture(res: Any, lmbdas: Array, searched: bool) -> tuple[Array, Array]:
    settings = res._estimate.settings
    if not settings.published:
        return res._profiler(lmbdas, searched)
    with np.errstate(all="ignore"):
        runs = settings.recipe(res._parameters, res.model._kernel).run(lmbdas, settings.start_tol)
    return runs.llf, runs.converged


def mixture_curve(res: Any) -> Curve:
    """The profile, starting from the points that the search met."""
    fit, i = res._estimate, res._parameters.layout.i_lmbda
    low, high = map(float, res._parameters.ranges[0])
    error = np.sqrt(fit.joint[i, i]) if fit.joint[i, i] > 0 else 0.25
    curve = Curve(float(fit.x[i]), res.llf, (low, high), float(error), fit.settings.published)
    for runs, searched in ((fit.others, curve.interpolate), (fit.best, True)):
        curve.record(runs.x[:, i], runs.llf, runs.converged, searched)
    # Some are lower maxima, each at its own λ, where the fit's ridge passes above them.
    lmbdas = fit.others.x[:, i]
    if not res._parameters.layout.gaussian:
        depths = 0.5 * ((lmbdas - curve.lmbda) / error) ** 2
        lmbdas = lmbdas[(depths < _NEAR_PEAK) & (fit.others.llf < res.llf - 1.2 * depths - 0.01)]
    if lmbdas.size and res._sample.rows is not None and not curve.interpolate:
        ridge = res._profiler.follow(fit.x, lmbdas)
        curve.record(ridge.x[:, i], ridge.llf, ridge.converged, False)
    return attached(curve, res)


def attached(curve: Curve, res: Any) -> Curve:
    """``curve``, with the means to find more points of this mixture's profile."""
    curve.evaluator, curve.rugged = res._evaluate, partial(_is_rugged, res)
    return curve


def _is_rugged(res: Any) -> bool:
    """A search of small data has met the other ridges; one on a sample has not."""
    points = res.k_mass > 2 and res._parameters.mixing.nonparametric
    return points and not res._estimate.settings.published and len(samples(res._problem)) > 1


def tabulate(res: Any, grid: Array, n_jobs: Any = 1, disp: bool | None = None) -> None:
    """Compute a mixture's profile on a grid."""
    if res._estimate.settings.published or all(map(res._curve.knows, grid)):
        return
    options = res._profiler.options
    with progress("Profiling", disp):
        res._profiler.options = replace(options, mapper=Workers(n_jobs))
        try:
            res._curve.at(grid)
        finally:
            res._profiler.options = options


def detach(res: Any) -> None:
    """Compute what a mixture's profile will need once the data are gone."""
    res._curve.at([0.0, 1.0, *res._tabulated(0)])
    for alpha in (0.05, 0.1, 0.01):
        res.profile.conf_set(alpha)
    res._curve.evaluator = None


def untransformed(res: Any) -> Any:
    """The same model at λ = 1, if that is a different fit."""
    if not isinstance(res._parameters.response, TransformedNormal) or res.lmbda == 1:
        return None
    fixed = np.append(1.0, res._parameters.ranges[1:, 0])  # the least γ bends y least
    model = res.model._variant(fixed=fixed)
    settings = replace(res._estimate.settings, cov_type="conditional")
    with progress("Fitting at lmbda = 1", None):
        fitted = estimate(model._parameters, model._kernel, settings, settings.options)
    return type(res)(model, fitted)


def _evaluate_power(res: Any, response: int, lmbdas: Array, searched: bool) -> tuple[Array, Array]:
    """Profile outwards from the estimate, each point starting from the last."""
    runs, centre = res._best[[0] * len(lmbdas)], res._shapes[0, response]
    for side in (np.flatnonzero(lmbdas >= centre), np.flatnonzero(lmbdas < centre)[::-1]):
        x = res._best.x[0]
        for i in side:
            runs[[i]] = res._likelihood.at(x, [response], lmbdas[i], searched and res._m == 1)
            x = runs.x[i] if runs.converged[i] else x
    return runs.llf, runs.converged


def power_curve(res: Any, response: int) -> Curve:
    """One response's profile in a power transformation."""
    if response not in res._curves:
        lmbda, (low, high) = float(res._shapes[0, response]), res._structure.bounds[response]
        error = float(np.nan_to_num(res.bse_lmbda.iloc[response], nan=0.25))
        res._curves[response] = Curve(lmbda, res.llf, (float(low), float(high)), error)
        res._curves[response].record([lmbda], [res.llf], [res.converged], True)
    curve = res._curves[response]
    curve.evaluator = None if res._sample.rows is None else partial(_evaluate_power, res, response)
    return curve


def power_grid(curve: Curve) -> Array:
    """From -2 to 2, as MASS draws it, and further if the interval needs it."""
    low = max(curve.bounds[0], min(-2, curve.lmbda - 4 * curve.error))
    high = min(curve.bounds[1], max(2, curve.lmbda + 4 * curve.error))
    return lmbda_grid(low, high, max(0.1, 10 ** np.ceil(np.log10((high - low) / 250))))
