"""Plots of residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._types import Array
from .canvas import GUIDE_LINE, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MANY_ROWS = 2000  # more than this are drawn as a density
_DOTS: dict[str, Any] = {"ls": "", "marker": "o", "markersize": 3, "alpha": 0.7, "mew": 0}
_MEAN_MOVING_RANGE = 1.128  # the mean distance between two standard normal values
_LEVELS = np.array([0.1, 0.5, 0.9])


class Residuals(NamedTuple):
    """One fit's responses, fitted values and residuals."""

    y: Array
    fitted: Array
    resid: Array
    name: str  # of the response
    label: str  # the kind of residual
    title: str
    published: bool  # whether to draw them as the papers do

    @property
    def normal(self) -> tuple[float, float]:
        """The mean and standard deviation of the normal that the residuals are compared with."""
        return (self.resid.mean(), self.resid.std()) if self.published else (0.0, 1.0)


def _scatter(ax: Axes, x: Array, y: Array) -> None:
    if len(x) <= MANY_ROWS:
        ax.plot(x, y, **_DOTS)
        return
    from matplotlib import colormaps, colors

    shades = colors.ListedColormap(colormaps["Blues"](np.linspace(0.3, 1, 64)))
    ax.hexbin(x, y, gridsize=50, bins="log", mincnt=1, cmap=shades, linewidths=0.1)


def _fitted(points: Residuals, ax: Axes) -> None:
    # The response scatters evenly about its prediction, and not the other way round, so the
    # prediction goes on the x axis. The papers have it on the y axis.
    axes = [(points.fitted, f"Fitted {points.name}"), (points.y, f"Observed {points.name}")]
    (x, xlabel), (y, ylabel) = axes[::-1] if points.published else axes
    _scatter(ax, x, y)
    ax.axline((points.y.mean(),) * 2, slope=1, **GUIDE_LINE)
    ax.set(xlabel=xlabel, ylabel=ylabel)


def _running_quantiles(points: Residuals, ax: Axes) -> None:
    """Draw the residuals' quantiles in bins of the fitted values, and the normal's quantiles."""
    for level in special.ndtri(_LEVELS[[0, -1]]):
        ax.axhline(level, linestyle=":", **GUIDE_LINE)
    if (count := min(int(np.sqrt(len(points.y) / 15)), 20)) < 2:
        return
    edges = np.unique(np.quantile(points.fitted, np.arange(1, count) / count))
    bins = np.searchsorted(edges, points.fitted)
    members = [bins == i for i in np.flatnonzero(np.bincount(bins) >= 20)]
    middles = [np.median(points.fitted[own]) for own in members]
    quantiles = [np.quantile(points.resid[own], _LEVELS) for own in members]
    ax.plot(middles, quantiles, color="C1", linewidth=1.3, marker=".", markersize=4)


def _resid(points: Residuals, ax: Axes) -> None:
    _scatter(ax, points.fitted, points.resid)
    ax.axhline(0, **GUIDE_LINE)
    if not points.published:
        _running_quantiles(points, ax)
    ax.set(xlabel=f"Fitted {points.name}", ylabel=points.label)


def _qq(points: Residuals, ax: Axes) -> None:
    n, (centre, spread) = len(points.resid), points.normal
    normal = special.ndtri((np.arange(n) + 0.5) / n)
    # Of many rows, every one in the tails is drawn, and the middle is thinned.
    ranks = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], MANY_ROWS)))
    ranks = np.arange(n) if n <= MANY_ROWS else np.minimum(ranks, n - 1)
    ax.plot(normal[ranks], np.sort(points.resid)[ranks], **_DOTS)
    ax.axline((0, centre), slope=spread, **GUIDE_LINE)
    if not points.published:
        band = special.ndtri(special.betaincinv(ranks + 1, n - ranks, [[0.025], [0.975]]))
        ax.fill_between(normal[ranks], *band, color="0.5", alpha=0.2, linewidth=0)
    ax.set(xlabel="Normal quantile", ylabel=points.label)


def _control(points: Residuals, ax: Axes) -> None:
    """A control chart. The papers estimate its standard deviation from successive differences."""
    residuals, (centre, spread) = points.resid, points.normal
    rows = np.arange(1, len(residuals) + 1)
    distance = 3 * (
        np.abs(np.diff(residuals)).mean() / _MEAN_MOVING_RANGE if points.published else spread
    )
    beyond = np.abs(residuals - centre) > distance
    if len(rows) <= MANY_ROWS:
        ax.plot(rows, residuals, marker="o", markersize=2.5, linewidth=0.5)
        ax.plot(rows[beyond], residuals[beyond], "o", color="C3", markersize=4)
    else:
        _scatter(ax, rows, residuals)
    ax.axhline(centre, **GUIDE_LINE)
    for limit in (centre - distance, centre + distance):
        ax.axhline(limit, color="C3", linestyle="--", linewidth=1)
    ax.set(xlabel="Row", ylabel=points.label)


def _hist(points: Residuals, ax: Axes) -> None:
    bins = min(int(2 * len(points.resid) ** (1 / 3)) + 2, 80)
    ax.hist(points.resid, bins=bins, density=True, alpha=0.7, edgecolor="white")
    z, (centre, spread) = np.linspace(-3.5, 3.5, 141), points.normal
    ax.plot(centre + spread * z, np.exp(-z * z / 2) / (spread * np.sqrt(2 * np.pi)), **GUIDE_LINE)
    ax.set(xlabel=points.label, ylabel="Density")


_KINDS = {"fitted": _fitted, "resid": _resid, "qq": _qq, "control": _control, "hist": _hist}


def side_by_side(fits: list[Residuals], kind: str, axes: list[Axes]) -> None:
    """Draw one kind of plot for each fit, on a common y axis."""
    for points, ax in zip(fits, axes, strict=True):
        _KINDS[kind](points, ax)
        ax.set_title(points.title)
    for ax in axes[1:]:
        ax.sharey(axes[0])
        ax.autoscale()


def against_lag(earlier: Array, later: Array, chance: float, ax: Axes) -> None:
    """Draw residuals against the ones before them. Independent errors have the slope ``chance``."""
    _scatter(ax, earlier, later)
    ax.axline((0, 0), slope=chance, label="if independent", **GUIDE_LINE)
    slope = earlier @ later / (earlier @ earlier + 1e-300)
    ax.axline((0, 0), slope=slope, color="C1", linewidth=1.3, label="observed")
    ax.set(xlabel="Previous residual in the group", ylabel="Residual", title="Serial correlation")
    legend(ax)


def effects_against(means: pd.Series, effects: pd.Series, line: pd.Series, ax: Axes) -> None:
    """Draw the groups' effects against their means of a covariate; the names label the axes."""
    _scatter(ax, means.to_numpy(), effects.to_numpy())
    ax.plot(line.index, line, color="C1", linewidth=1.3)
    ax.set(xlabel=means.name, ylabel=effects.name, title=line.name)
