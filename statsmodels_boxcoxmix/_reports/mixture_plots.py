"""Plots of a fit's mixing distribution, its posteriors and its iterations."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from .._families.transformed import TransformedNormal
from .._inputs import arguments
from .._types import Array
from .canvas import panels, single, text, whole_ticks
from .fit_summary import at_mean_covariates, on_raw_scale

_MOST_BARS = 400
_MOST_CURVES = 60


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


def _mixing_plane(res: Any, ax: Any) -> Any:
    """The first two effects, over the groups' own estimates."""
    x, points, masses = res._estimate.x, res.mass_table.to_numpy()[:, :2], res.mass_probs
    groups = res.random_effects.to_numpy()[:: 1 + res.n_groups // _MOST_BARS, :2]
    ax.plot(*groups.T, ".", color="0.3", markersize=4, label="Groups")
    factor = (res._parameters.effects_maps(x)[0] @ res._parameters.layout.factor(x))[:2]
    if factor.any():
        # In units of each effect's deviation; a singular density is drawn as a narrow one.
        unit = np.sqrt(np.diag(res.cov_re)[:2])
        unit = np.where(unit > 0, unit, 1.0)
        centre, factor = masses @ points, factor / unit[:, None]
        law = stats.multivariate_normal(cov=factor @ factor.T + 2e-3 * np.eye(2))
        places = (points - centre) / unit
        reach = 3 * np.sqrt(np.diag(law.cov))
        grid = np.linspace(places.min(0) - reach, places.max(0) + reach, 200)
        grid = np.stack(np.meshgrid(*grid.T), axis=-1)
        density = sum(p * law.pdf(grid - place) for p, place in zip(masses, places, strict=True))
        ranked = np.sort(density, axis=None)
        levels = ranked[np.searchsorted(ranked.cumsum() / ranked.sum(), [0.05, 0.25, 0.5, 0.75])]
        ax.contour(*np.moveaxis(centre + grid * unit, -1, 0), density, levels, colors="C0")
    else:
        ax.scatter(*points.T, s=15 + 500 * masses, color="C0", alpha=0.6, linewidths=0)
    names = [text(name) for name in res._parameters.effect_names]
    ax.set(xlabel=names[0], ylabel=names[1], title="Mixing distribution")
    ax.locator_params(nbins=5)
    return ax.figure


def mixing(res: Any, ax: Any) -> Any:
    ax = single(ax)
    if res._parameters.layout.n_effects > 1:
        return _mixing_plane(res, ax)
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


def gradient(res: Any, ax: Any) -> Any:
    points, log_ratios = res._gradient_function
    values = res.n_groups * np.expm1(np.minimum(log_ratios, 200))
    ax, own = single(ax), res._parameters.layout.points(res._estimate.x)
    # A point that runs away would flatten the rest.
    reach = 3 * np.subtract(*np.quantile(points, [0.75, 0.25]))
    shown = np.abs(points - np.median(points)) < reach
    rising = points[shown & (log_ratios > -5)]
    shown &= (points >= rising.min()) & (points <= rising.max())
    ax.plot(on_raw_scale(res, points[shown]), values[shown], color="C0")
    own = own[np.isin(own, points[shown])]
    ax.plot(on_raw_scale(res, own), np.zeros(len(own)), "o", color="C1")
    ax.axhline(0, color="0.4", linewidth=1)
    if values.max() > 10 * res.n_groups:
        ax.set_yscale("symlog", linthresh=res.n_groups)
        ax.set_ylim(bottom=-1.2 * res.n_groups)
    title = f"Further points add at most {res.optimality_gap:.2f} to llf"
    ax.set(xlabel=_raw_label(res), ylabel="Gradient function", title=title)
    return ax.figure


def _curve_variable(res: Any, variable: Any) -> tuple[str, Array]:
    rows, sample = res.model._rows, res._sample
    table = pd.DataFrame(rows.exog, columns=sample.exog_names)
    if rows.variables is not None:
        own = rows.variables.select_dtypes("number").reset_index(drop=True)
        table = pd.concat([own, table.drop(columns=own.columns, errors="ignore")], axis=1)
    if variable is None:
        varying = table.columns[(table.groupby(rows.codes).nunique() > 1).any()]
        random = [name for name in varying if any(name in slope for slope in sample.slopes)]
        if varying.empty:
            raise ValueError("No covariate varies within groups, so they have no curves.")
        variable = (random or varying)[0]
    return variable, table[arguments.choice("variable", variable, list(table))].to_numpy(float)


def groups(res: Any, variable: Any, ax: Any) -> Any:
    if not res._sample.grouped:
        raise ValueError("plot_groups needs groups of more than one row.")
    (name, x), ax, codes = _curve_variable(res, variable), single(ax), res.model._rows.codes
    ranked = np.argsort(res._effects.mean[0], kind="stable")
    shown = ranked[np.unique(np.linspace(0, len(ranked) - 1, _MOST_CURVES).round().astype(int))]
    fitted, y = res.fittedvalues, res._y
    for group, colour in zip(shown, _colours(len(shown)), strict=True):
        own = np.flatnonzero(codes == group)
        own = own[np.argsort(x[own], kind="stable")]
        ax.plot(x[own], fitted[own], color=colour, linewidth=1)
        ax.plot(x[own], y[own], ".", color=colour, markersize=3, alpha=0.6)
    ax.set(xlabel=text(name), ylabel=response_name(res))
    ax.set_title(f"Fitted means of {len(shown)} of {len(ranked)} groups")
    return ax.figure
