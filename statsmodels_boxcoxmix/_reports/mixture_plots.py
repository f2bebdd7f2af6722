"""Plots of a mixing distribution, of groups' effects and of EM's iterations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .._types import Array
from .canvas import GUIDE_LINE, colours, panels, text, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_GROUPS = 400


def evenly_spaced(count: int, most: int = _MOST_GROUPS) -> Array:
    """At most so many of the numbers below ``count``, the first and the last among them."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def history(disparity: pd.Series, points: Array, label: str, fig: Figure | None) -> Figure:
    """Draw the disparity and the mass points (iterations × K) against the iteration."""
    fig, (left, right) = panels(fig, 1, 2)
    left.plot(disparity.index, disparity, marker="o", markersize=2.5)
    left.set(ylabel="Disparity", title="Disparity")
    left.ticklabel_format(axis="y", useOffset=False)
    for path, colour in zip(points.T, colours(points.shape[1]), strict=True):
        right.plot(disparity.index, path, color=colour, marker="o", markersize=2.5)
    right.set(ylabel=label, title="Mass points")
    for ax in (left, right):
        ax.set_xlabel("EM iteration")
        whole_ticks(ax)
    return fig


def _name_groups(labels: pd.Index, unit: str, ax: Axes) -> None:
    if len(labels) <= 40:
        names = [text(label) for label in labels]
        ax.set_xticks(np.arange(len(labels)) + 1, names, rotation=90, fontsize="x-small")
    ax.set_xlabel(f"{text(unit)}, in order of random effect")


def posterior(table: pd.DataFrame, unit: str, ax: Axes) -> None:
    """Draw stacked bars of posterior probabilities, whose rows are in order of effect."""
    ranks, k = evenly_spaced(len(table)), table.shape[1]
    tops, edges = np.cumsum(table.to_numpy()[ranks], axis=1).T, np.append(ranks, len(table)) + 0.5
    for i, colour in enumerate(colours(k)):
        bottom = tops[i - 1] if i else 0
        ax.stairs(tops[i], edges, baseline=bottom, fill=True, color=colour, label=str(i))
    if len(table) <= 40:
        ax.vlines(edges[1:-1], 0, 1, color="white", linewidth=0.6)
    _name_groups(table.index, unit, ax)
    ax.set(ylabel="Posterior probability", xlim=edges[[0, -1]], ylim=(0, 1))
    beside: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    ax.legend(title="Mass point", fontsize="small", ncols=1 + k // 13, **beside)


def caterpillar(table: pd.DataFrame, centre: float, unit: str, label: str, ax: Axes) -> None:
    """Draw each group's ``effect`` from ``low`` to ``high``; the rows are in order of effect."""
    ranks = evenly_spaced(len(table))
    shown = table.iloc[ranks]
    ax.vlines(ranks + 1, shown["low"], shown["high"], color="C0", alpha=0.5, linewidth=1)
    ax.plot(ranks + 1, shown["effect"], "o", color="C0", markersize=3)
    ax.axhline(centre, **GUIDE_LINE)
    _name_groups(table.index, unit, ax)
    ax.set(ylabel=label, title="Groups' effects, with 95% intervals")


def mass_points(points: Array, masses: Array, label: str, ax: Axes) -> None:
    points, owners = np.unique(points, return_inverse=True)
    masses = np.bincount(owners, masses)
    ax.vlines(points, 0, masses, color="C0")
    ax.plot(points, masses, "o", color="C0")
    ax.set(xlabel=label, ylabel="Mass", title="Mixing distribution", ylim=(0, 1.1 * masses.max()))
    ax.margins(x=0.08)


def density(values: Array, components: Array, groups: Array, label: str, ax: Axes) -> None:
    """Draw the components' densities (K × values) and their sum, over the groups' effects."""
    ax.plot(values, components.sum(0), color="C0")
    if len(components) > 1:
        ax.plot(values, components.T, color="C0", linestyle=":", linewidth=1)
    groups = groups[evenly_spaced(len(groups))]
    rug = np.full(len(groups), 0.03)
    ax.plot(groups, rug, "|", color="0.3", transform=ax.get_xaxis_transform())
    ax.set(xlabel=label, ylabel="Density", title="Mixing distribution", ylim=(0, None))


def histogram(groups: Array, label: str, ax: Axes) -> None:
    ax.hist(groups, bins=min(int(2 * len(groups) ** (1 / 3)) + 2, 80), edgecolor="white")
    ax.set(xlabel=label, ylabel="Groups", title="Fixed effects")


class TwoEffects(NamedTuple):
    """The joint distribution of two random effects."""

    names: list[str]
    points: Array  # K × 2
    masses: Array
    covariance: Array  # about each point; 0 for mass points
    groups: Array  # the groups' own effects, G × 2


def _contours(effects: TwoEffects, ax: Axes) -> None:
    points, masses = effects.points, effects.masses
    centre = masses @ points
    unit = np.sqrt(masses @ (points - centre) ** 2 + np.diag(effects.covariance))
    unit = np.where(unit > 0, unit, 1.0)
    # The small addition lets a singular density be drawn, as a narrow one.
    law = stats.multivariate_normal(
        cov=effects.covariance / np.outer(unit, unit) + 2e-3 * np.eye(2)
    )
    means, margin = (points - centre) / unit, 3 * np.sqrt(np.diag(law.cov))
    sides = np.linspace(means.min(0) - margin, means.max(0) + margin, 200)
    grid = np.stack(np.meshgrid(*sides.T), axis=-1)
    heights = sum(mass * law.pdf(grid - mean) for mass, mean in zip(masses, means, strict=True))
    ranked = np.sort(heights, axis=None)
    levels = ranked[np.searchsorted(ranked.cumsum() / ranked.sum(), [0.05, 0.25, 0.5, 0.75])]
    ax.contour(*np.moveaxis(centre + grid * unit, -1, 0), heights, levels, colors="C0")


def plane(effects: TwoEffects, ax: Axes) -> None:
    groups = effects.groups[evenly_spaced(len(effects.groups))]
    ax.plot(*groups.T, ".", color="0.3", markersize=4, label="Groups")
    if effects.covariance.any():
        _contours(effects, ax)
    else:
        first, second = effects.points.T
        ax.scatter(first, second, s=15 + 500 * effects.masses, color="C0", alpha=0.6, linewidths=0)
    xlabel, ylabel = map(text, effects.names)
    ax.set(xlabel=xlabel, ylabel=ylabel, title="Mixing distribution")
    ax.locator_params(nbins=5)


def gradient(function: pd.Series, points: Array, n_groups: int, gap: float, ax: Axes) -> None:
    """Draw the gradient function, whose index is the intercept, and the fit's mass points."""
    ax.plot(function.index, function, color="C0")
    ax.plot(points, np.zeros(len(points)), "o", color="C1")
    ax.axhline(0, **GUIDE_LINE)
    if function.max() > 10 * n_groups:
        ax.set_yscale("symlog", linthresh=n_groups)
        ax.set_ylim(bottom=-1.2 * n_groups)
    title = f"Further points add at most {gap:.2f} to llf"
    ax.set(xlabel=function.index.name, ylabel="Gradient function", title=title)


def group_curves(groups: list[tuple[Array, Array, Array]], ax: Axes) -> None:
    """Draw each group's (x, fitted, y) as a line and dots of one colour."""
    for (x, fitted, y), colour in zip(groups, colours(len(groups)), strict=True):
        order = np.argsort(x, kind="stable")
        ax.plot(x[order], fitted[order], color=colour, linewidth=1)
        ax.plot(x[order], y[order], ".", color=colour, markersize=3, alpha=0.6)
