"""Plots of a mixture fit's residuals."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._types import Array
from . import curves, mixture_plots
from .canvas import panels
from .mixture_plots import is_transformed, response_name

_DOTS = {"linestyle": "", "marker": "o", "markersize": 3, "alpha": 0.7, "markeredgewidth": 0}
_GUIDE = {"color": "0.4", "linewidth": 1}
_LARGE = 2000  # more rows than this get a density, and no refits
_MEAN_RANGE = 1.128  # of two standard normal values
_LEVELS = np.array([0.1, 0.5, 0.9])


class _Points(NamedTuple):
    """What one fit's panels show."""

    y: Array
    fitted: Array
    resid: Array
    name: str
    label: str
    published: bool

    @classmethod
    def of(cls, res: Any, published: bool) -> "_Points":
        if not published:
            y, mean, resid = res._held_out()
            return cls(y, mean, resid, response_name(res), "Quantile residual", False)
        with warnings.catch_warnings():  # the fit at λ = 1 often reaches below 0; the plot shows it
            warnings.simplefilter("ignore")
            mean = res._own_rows().mean()
        label = "Standardised residual" if is_transformed(res) else "Pearson residual"
        return cls(res._y, mean, res.resid_pearson, response_name(res), label, True)

    @property
    def normal(self) -> tuple[float, float]:
        """The mean and deviation that the residuals are held against."""
        return (self.resid.mean(), self.resid.std()) if self.published else (0.0, 1.0)


def _scatter(ax: Any, x: Array, y: Array) -> None:
    if len(x) <= _LARGE:
        ax.plot(x, y, **_DOTS)
        return
    from matplotlib import colormaps, colors

    shades = colors.ListedColormap(colormaps["Blues"](np.linspace(0.3, 1, 64)))
    ax.hexbin(x, y, gridsize=50, bins="log", mincnt=1, cmap=shades, linewidths=0.1)


def _fitted(points: _Points, ax: Any) -> None:
    # A sound fit scatters about the diagonal given the prediction, not given the response.
    axes = [(points.fitted, f"Fitted {points.name}"), (points.y, f"Observed {points.name}")]
    (x, xlabel), (y, ylabel) = axes[::-1] if points.published else axes
    _scatter(ax, x, y)
    ax.axline((points.y.mean(),) * 2, slope=1, **_GUIDE)
    ax.set(xlabel=xlabel, ylabel=ylabel)


def _running_quantiles(points: _Points, ax: Any) -> None:
    """The residuals' quantiles in bins of the fitted values, and where they should lie."""
    for level in special.ndtri(_LEVELS[[0, -1]]):
        ax.axhline(level, linestyle=":", **_GUIDE)
    if (count := min(int(np.sqrt(len(points.y) / 15)), 20)) < 2:
        return
    edges = np.unique(np.quantile(points.fitted, np.arange(1, count) / count))
    bins = np.searchsorted(edges, points.fitted)
    members = [bins == i for i in np.flatnonzero(np.bincount(bins) >= 20)]
    middles = [np.median(points.fitted[own]) for own in members]
    quantiles = [np.quantile(points.resid[own], _LEVELS) for own in members]
    ax.plot(middles, quantiles, color="C1", linewidth=1.3, marker=".", markersize=4)


def _resid(points: _Points, ax: Any) -> None:
    _scatter(ax, points.fitted, points.resid)
    ax.axhline(0, **_GUIDE)
    if not points.published:
        _running_quantiles(points, ax)
    ax.set(xlabel=f"Fitted {points.name}", ylabel=points.label)


def _qq(points: _Points, ax: Any) -> None:
    n, (centre, spread) = len(points.resid), points.normal
    normal = special.ndtri((np.arange(n) + 0.5) / n)
    # Of many rows, every one in the tails is drawn, and the middle is thinned.
    ranks = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _LARGE)))
    ranks = np.arange(n) if n <= _LARGE else np.minimum(ranks, n - 1)
    ax.plot(normal[ranks], np.sort(points.resid)[ranks], **_DOTS)
    ax.axline((0, centre), slope=spread, **_GUIDE)
    if not points.published:
        band = special.ndtri(special.betaincinv(ranks + 1, n - ranks, [[0.025], [0.975]]))
        ax.fill_between(normal[ranks], *band, color="0.5", alpha=0.2, linewidth=0)
    ax.set(xlabel="Normal quantile", ylabel=points.label)


def _control(points: _Points, ax: Any) -> None:
    """An individuals chart; the papers estimate its deviation from moving ranges."""
    residuals, (centre, spread) = points.resid, points.normal
    rows = np.arange(1, len(residuals) + 1)
    reach = 3 * (np.abs(np.diff(residuals)).mean() / _MEAN_RANGE if points.published else spread)
    beyond = np.abs(residuals - centre) > reach
    if len(rows) <= _LARGE:
        ax.plot(rows, residuals, marker="o", markersize=2.5, linewidth=0.5)
        ax.plot(rows[beyond], residuals[beyond], "o", color="C3", markersize=4)
    else:
        _scatter(ax, rows, residuals)
    ax.axhline(centre, **_GUIDE)
    for limit in (centre - reach, centre + reach):
        ax.axhline(limit, color="C3", linestyle="--", linewidth=1)
    ax.set(xlabel="Row", ylabel=points.label)


def _hist(points: _Points, ax: Any) -> None:
    bins = min(int(2 * len(points.resid) ** (1 / 3)) + 2, 80)
    ax.hist(points.resid, bins=bins, density=True, alpha=0.7, edgecolor="white")
    z, (centre, spread) = np.linspace(-3.5, 3.5, 141), points.normal
    ax.plot(centre + spread * z, np.exp(-z * z / 2) / (spread * np.sqrt(2 * np.pi)), **_GUIDE)
    ax.set(xlabel=points.label, ylabel="Density")


_KINDS = {"fitted": _fitted, "resid": _resid, "qq": _qq, "control": _control, "hist": _hist}


def _refits(res: Any, published: bool) -> bool:
    return published or len(res._y) <= _LARGE


def _fits(res: Any, published: bool) -> list[tuple[Any, _Points]]:
    other = res._untransformed if _refits(res, published) else None
    return [(fit, _Points.of(fit, published)) for fit in (other, res) if fit is not None]


def _draw(fits: list[tuple[Any, _Points]], kind: str, axes: list[Any]) -> None:
    for (fit, points), ax in zip(fits, axes, strict=True):
        _KINDS[kind](points, ax)
        if is_transformed(fit):
            scale = "Untransformed" if fit.lmbda == 1 else "Transformed"
            ax.set_title(rf"{scale} ($\lambda$ = {fit.lmbda:.3g})")
    for ax in axes[1:]:
        ax.sharey(axes[0])
        ax.autoscale()


def paired(res: Any, kind: str, fig: Any, published: bool) -> Any:
    fits = _fits(res, published)
    fig, axes = panels(fig, 1, len(fits))
    _draw(fits, kind, axes)
    return fig


def overview(res: Any, fig: Any, published: bool) -> Any:
    fits = _fits(res, published)
    fig, axes = panels(fig, 1 + len(fits), 2, (4.4, 3.1))
    _draw(fits, "resid", axes[: len(fits)])
    _draw(fits, "qq", axes[len(fits) : 2 * len(fits)])
    mixture_plots.mixing(res, axes[-2])
    if not res._has_profile:
        mixture_plots.posterior(res, axes[-1])
    elif _refits(res, published) and (res._parameters.response.plain or not is_transformed(res)):
        res.profile.plot(axes[-1])
    else:
        curves.peak(res.profile, axes[-1], 0.05)  # the whole profile would be slow
    return fig
