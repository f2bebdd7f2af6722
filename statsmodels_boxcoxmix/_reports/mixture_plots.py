"""Plots of a fit's mixing distribution, its posteriors and its iterations."""

from typing import Any

import numpy as np
from scipy import special

from .._families.transformed import TransformedNormal
from .canvas import panels, single, text, whole_ticks
from .fit_summary import at_mean_covariates, on_raw_scale

_MOST_BARS = 400


def response_name(res: Any) -> str:
    names = res._sample.endog_names
    return "share of " * (len(names) > 1) + text(names[0])


def is_transformed(res: Any) -> bool:
    return isinstance(res._parameters.response, TransformedNormal)


def _raw_label(res: Any) -> str:
    what = "Median" if is_transformed(res) else "Mean"
    return f"{what} {response_name(res)}" + " at mean covariates" * bool(len(res.fe_params))


def _colours(k: int) -> Any:
    from matplotlib import colormaps

    return colormaps["tab10"](range(k)) if k <= 10 else colormaps["turbo"](np.linspace(0, 1, k))


def history(res: Any, fig: Any) -> Any:
    fig, (left, right) = panels(fig, 1, 2)
    table = res.history
    left.plot(table.index, table["disparity"], marker="o", markersize=2.5)
    left.set_ylabel("Disparity")
    left.ticklabel_format(axis="y", useOffset=False)
    raw = np.array([at_mean_covariates(res, x) for x in res._estimate.path.x])
    raw[:-1] = raw[:-1][:, np.argsort(raw[max(len(raw) - 2, 0)])]
    raw[-1] = np.sort(raw[-1])
    for path, colour in zip(raw.T, _colours(res.k_mass), strict=True):
        right.plot(table.index, path, color=colour, marker="o", markersize=2.5)
    right.set(ylabel=_raw_label(res), title="Mass points")
    left.set_title("Disparity")
    for ax in (left, right):
        ax.set_xlabel("EM iteration")
        whole_ticks(ax)
    return fig


def posterior(res: Any, ax: Any) -> Any:
    ax, table = single(ax), res.posterior
    order = np.argsort(table.to_numpy() @ np.arange(res.k_mass), kind="stable")
    ranks = np.unique(np.linspace(0, len(order) - 1, _MOST_BARS).round().astype(int))
    tops = np.cumsum(table.to_numpy()[order[ranks]], axis=1).T
    edges = np.append(ranks, len(order)) + 0.5
    for k, colour in enumerate(_colours(res.k_mass)):
        ax.stairs(
            tops[k], edges, baseline=tops[k - 1] if k else 0, fill=True, color=colour, label=str(k)
        )
    unit = "Row" if res._sample.labels is None else text(table.index.name or "Group")
    if len(table) <= 40:
        labels = [text(label) for label in table.index[order]]
        ax.set_xticks(ranks + 1, labels, rotation=90, fontsize="x-small")
        ax.vlines(edges[1:-1], 0, 1, color="white", linewidth=0.6)
    ax.set(xlabel=f"{unit}, in order of random effect", ylabel="Posterior probability")
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1))
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    ax.legend(title="Mass point", fontsize="small", ncols=1 + res.k_mass // 13, **beside)
    return ax.figure


def _mixing_density(res: Any, ax: Any) -> Any:
    """The intercept's density at the mean covariates, over the groups' own estimates."""
    layout, x = res._parameters.layout, res._estimate.x
    points, spread = layout.points(x), abs(layout.factor_entries(x)[0])
    eta = np.unique(np.add.outer(points, spread * np.linspace(-3.5, 3.5, 141)))
    raw = on_raw_scale(res, eta)
    chances = special.ndtr((eta - points[:, None]) / spread) * res.mass_probs[:, None]
    with np.errstate(all="ignore"):  # flat where the inverse has reached its end
        densities = np.abs(np.diff(chances) / np.diff(raw))
    shown, middles = np.isfinite(densities).all(0), (raw[1:] + raw[:-1]) / 2
    shown &= np.abs(chances.sum(0)[1:] - 0.5) < 0.498
    ax.plot(middles[shown], densities.sum(0)[shown], color="C0")
    if res.k_mass > 1:
        ax.plot(middles[shown], densities.T[shown], color="C0", linestyle=":", linewidth=1)
    groups = on_raw_scale(res, res._effects.mean[0, :: 1 + res.n_groups // _MOST_BARS])
    ax.plot(
        groups, np.full(len(groups), 0.03), "|", color="0.3", transform=ax.get_xaxis_transform()
    )
    ax.set(xlabel=_raw_label(res), ylabel="Density", title="Mixing distribution", ylim=(0, None))
    return ax.figure


def mixing(res: Any, ax: Any) -> Any:
    ax = single(ax)
    if res._parameters.layout.factor_entries(res._estimate.x)[:1].any():
        return _mixing_density(res, ax)
    points, owners = np.unique(at_mean_covariates(res, res._estimate.x), return_inverse=True)
    masses = np.bincount(owners, res.mass_probs)
    ax.vlines(points, 0, masses, color="C0")
    ax.plot(points, masses, "o", color="C0")
    ax.set(xlabel=_raw_label(res), ylabel="Mass", title="Mixing distribution")
    ax.set_ylim(0, 1.1 * masses.max())
    ax.margins(x=0.08)
    return ax.figure
