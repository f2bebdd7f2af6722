"""Plots of the likelihood against λ, K and *tol*."""

from typing import Any

import numpy as np

from .canvas import legend, panels, single, text, whole_ticks

_NAMES = {"aic": "AIC", "bic": "BIC", "bic_groups": "BIC (groups)", "bicc": "BICc", "icl": "ICL"}
_CHOSEN = {"color": "C3", "linestyle": "--", "linewidth": 1}


def profile(lmbda_profile: Any, ax: Any, alpha: float, zoom: bool) -> Any:
    ax, curve = single(ax), lmbda_profile._curve
    intervals, grid = lmbda_profile.conf_set(alpha), lmbda_profile.table["lmbda"].to_numpy()
    low, high = intervals[0][0], intervals[-1][1]
    start, stop = grid[0], grid[-1]
    if zoom:
        start, stop = max(start, 1.5 * low - 0.5 * high), min(stop, 1.5 * high - 0.5 * low)
    exact = curve.evaluator is not None and not curve.interpolate
    if exact and np.sum((grid > low) & (grid < high)) < 8:  # a sharp peak needs more points
        near = np.linspace(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low, 25)
        curve.at(near[(near >= start) & (near <= stop)], searched=False)
    lmbdas = np.array(sorted(key for key in curve.points if start - 1e-9 <= key <= stop + 1e-9))
    ax.plot(lmbdas, [curve.points[key][0] for key in lmbdas], color="C0")
    return _marked(lmbda_profile, ax, alpha)


def peak(lmbda_profile: Any, ax: Any, alpha: float) -> Any:
    """The profile near its maximum, through the points that its interval has needed."""
    curve, (low, high) = lmbda_profile._curve, lmbda_profile.conf_int(alpha)
    start, stop = np.clip([1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low], *curve.bounds)
    if curve.evaluator is not None and not curve.interpolate:
        curve.at([start, stop], searched=False)
    known, depths = curve._known()
    lmbdas = np.union1d(np.linspace(start, stop, 101), curve.lmbda)
    ax.plot(lmbdas, curve.llf - np.interp(lmbdas, known, depths) ** 2, color="C0")
    ax.ticklabel_format(axis="y", useOffset=False)
    return _marked(lmbda_profile, ax, alpha)


def _marked(lmbda_profile: Any, ax: Any, alpha: float) -> Any:
    """Add the maximum and the confidence set."""
    curve, intervals = lmbda_profile._curve, lmbda_profile.conf_set(alpha)
    cut = curve.llf - lmbda_profile._drop(alpha)
    ax.axhline(cut, color="0.4", linestyle=":", linewidth=1)
    for i, interval in enumerate(intervals):
        label = f"{100 * (1 - alpha):g}% interval" + "s" * (len(intervals) > 1)
        ax.axvspan(*interval, color="C0", alpha=0.12, linewidth=0, label=None if i else label)
    ax.axvline(curve.lmbda, label=rf"$\hat\lambda$ = {curve.lmbda:.3g}", **_CHOSEN)
    ax.set(xlabel=r"$\lambda$", ylabel="Profile log-likelihood")
    ax.set_title(f"Profile likelihood: {text(lmbda_profile._name)}")
    legend(ax)
    return ax.figure


def profiles(each: list[Any], fig: Any, alpha: float) -> Any:
    columns = min(len(each), 2 if len(each) == 4 else 3)
    fig, axes = panels(fig, -(-len(each) // columns), columns)
    for one, ax in zip(each, axes, strict=False):
        profile(one, ax, alpha, False)
    for ax in axes[len(each) :]:
        ax.remove()
    return fig


def _by_k(selection: Any, ax: Any, lines: dict[str, Any], ylabel: str) -> Any:
    ax = single(ax)
    for (label, values), marker in zip(lines.items(), "os^", strict=False):
        ax.plot(values.index, values, marker=marker, markersize=4, label=label)
    excluded = [k for k in selection.fits if k not in selection._eligible]
    for i, values in enumerate(lines.values() if excluded else []):
        note = None if i else "spike or not converged"
        ax.plot(excluded, values[excluded], "x", color="k", markersize=8, label=note)
    chosen = f"chosen by {_NAMES[selection.criterion]}: K = {selection.k_mass}"
    ax.axvline(selection.k_mass, label=chosen, **_CHOSEN)
    ax.set(xlabel="Number of mass points, K", ylabel=ylabel)
    whole_ticks(ax)
    legend(ax)
    return ax.figure


def criteria(selection: Any, ax: Any) -> Any:
    table = selection.table
    lines = {label: table[name] for name, label in _NAMES.items() if name in table}
    return _by_k(selection, ax, lines, "Information criterion")


def lmbda_by_k(selection: Any, ax: Any) -> Any:
    lines = {r"$\hat\lambda$": selection.table["lmbda"]}
    return _by_k(selection, ax, lines, r"Estimate of $\lambda$")


def start_tol(selection: Any, ax: Any) -> Any:
    ax, disparity = single(ax), selection.table["disparity"]
    ax.plot(disparity.index, disparity, marker="o", markersize=4)
    ax.axvline(selection.start_tol, label=f"tol = {selection.start_tol:g}", **_CHOSEN)
    ax.set_xlabel("Spread of the starting points, tol")
    ax.set_ylabel(rf"Disparity at $\lambda$ = {selection.lmbda:g}")
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    return ax.figure
