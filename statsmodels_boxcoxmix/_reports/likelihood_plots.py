"""Plots of the likelihood against λ, K and *tol*."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._inference.curve import Curve
from .._types import Array
from .canvas import GUIDE_LINE, figure_of, legend, single, text, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMES = {"aic": "AIC", "bic": "BIC", "bic_groups": "BIC (groups)", "bicc": "BICc", "icl": "ICL"}
_CHOSEN: dict[str, Any] = {"color": "C3", "linestyle": "--", "linewidth": 1}


class Profile(NamedTuple):
    """A profile log-likelihood of λ, with its confidence set."""

    response: str
    curve: Curve
    intervals: list[tuple[float, float]]
    drop: float  # how far the ends of the intervals lie below the maximum
    alpha: float

    def around_interval(self, margin: float) -> tuple[float, float]:
        """The confidence interval, extended at each end by ``margin`` times its width."""
        low, high = self.intervals[0][0], self.intervals[-1][1]
        return low - margin * (high - low), high + margin * (high - low)

    def add_points(self, lmbdas: Array) -> None:
        """Evaluate the profile at more values of λ, if its data are at hand."""
        if self.curve.evaluator is not None and not self.curve.interpolate:
            self.curve.at(lmbdas, searched=False)


def profile(shown: Profile, grid: Array, zoom: bool, ax: Axes | None) -> Figure:
    """Draw the profile over its grid, or with ``zoom`` around its interval alone."""
    ax, points = single(ax), shown.curve.points
    (low, high), around = shown.around_interval(0), shown.around_interval(0.5)
    start, stop = np.clip(around, grid[0], grid[-1]) if zoom else grid[[0, -1]]
    if np.sum((grid > low) & (grid < high)) < 8:  # a sharp peak needs more points
        near = np.linspace(*around, 25)
        shown.add_points(near[(near >= start) & (near <= stop)])
    lmbdas = np.array(sorted(key for key in points if start - 1e-9 <= key <= stop + 1e-9))
    ax.plot(lmbdas, [points[key][0] for key in lmbdas], color="C0")
    return _mark_interval(shown, ax)


def peak(shown: Profile, ax: Axes) -> Figure:
    """Draw the profile around its interval, from little more than the points already known."""
    curve = shown.curve
    ends = np.clip(shown.around_interval(0.3), *curve.bounds)
    shown.add_points(ends)
    known = np.array(sorted(curve.points))
    # The signed root of the likelihood ratio is nearly linear in λ, so it interpolates well.
    drops = curve.llf - np.array([curve.points[key][0] for key in known])
    roots = np.sign(known - curve.lmbda) * np.sqrt(np.clip(drops, 0, 1e12))
    lmbdas = np.union1d(np.linspace(ends[0], ends[1], 101), curve.lmbda)
    ax.plot(lmbdas, curve.llf - np.interp(lmbdas, known, roots) ** 2, color="C0")
    return _mark_interval(shown, ax)


def _mark_interval(shown: Profile, ax: Axes) -> Figure:
    curve, intervals = shown.curve, shown.intervals
    ax.axhline(curve.llf - shown.drop, linestyle=":", **GUIDE_LINE)
    label = f"{100 * (1 - shown.alpha):g}% interval" + "s" * (len(intervals) > 1)
    for i, interval in enumerate(intervals):
        ax.axvspan(*interval, color="C0", alpha=0.12, linewidth=0, label=None if i else label)
    ax.axvline(curve.lmbda, label=rf"$\hat\lambda$ = {curve.lmbda:.3g}", **_CHOSEN)
    ax.set(xlabel=r"$\lambda$", ylabel="Profile log-likelihood")
    ax.set_title(f"Profile likelihood: {text(shown.response)}")
    ax.locator_params(axis="x", nbins=6)
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    return figure_of(ax)


class KChoice(NamedTuple):
    """Fits for a range of K, and the choice among them."""

    table: pd.DataFrame  # a row for each K, with the criteria and λ as columns
    eligible: list[int]  # the values of K that could have been chosen
    criterion: str
    k: int


def _against_k(choice: KChoice, columns: dict[str, str], ylabel: str, ax: Axes | None) -> Figure:
    ax, table = single(ax), choice.table
    for (name, label), marker in zip(columns.items(), "os^", strict=False):
        ax.plot(table.index, table[name], marker=marker, markersize=4, label=label)
    excluded = [k for k in table.index if k not in choice.eligible]
    for i, name in enumerate(columns if excluded else []):
        note = None if i else "spike or not converged"
        ax.plot(excluded, table.loc[excluded, name], "x", color="k", markersize=8, label=note)
    ax.axvline(choice.k, label=f"chosen by {_NAMES[choice.criterion]}: K = {choice.k}", **_CHOSEN)
    ax.set(xlabel="Number of mass points, K", ylabel=ylabel)
    whole_ticks(ax)
    legend(ax)
    return figure_of(ax)


def criteria(choice: KChoice, ax: Axes | None) -> Figure:
    columns = {name: label for name, label in _NAMES.items() if name in choice.table}
    return _against_k(choice, columns, "Information criterion", ax)


def lmbda_by_k(choice: KChoice, ax: Axes | None) -> Figure:
    return _against_k(choice, {"lmbda": r"$\hat\lambda$"}, r"Estimate of $\lambda$", ax)


def start_tol(disparity: pd.Series, chosen: float, lmbda: float, ax: Axes | None) -> Figure:
    """Draw the disparity, which is indexed by *tol*."""
    ax = single(ax)
    ax.plot(disparity.index, disparity, marker="o", markersize=4)
    ax.axvline(chosen, label=f"tol = {chosen:g}", **_CHOSEN)
    ax.set_xlabel("Spread of the starting points, tol")
    ax.set_ylabel(rf"Disparity at $\lambda$ = {lmbda:g}")
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    return figure_of(ax)
