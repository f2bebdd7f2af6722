"""Plots of a mixture fit: its residuals, its mixing distribution and its iterations."""

import warnings
from typing import Any

import numpy as np
from scipy import special

from .._families.transformed import TransformedNormal
from .canvas import panels, single, text, whole_ticks
from .fit_summary import at_mean_covariates, on_raw_scale

_DOTS = {"linestyle": "", "marker": "o", "markersize": 3, "alpha": 0.7, "markeredgewidth": 0}
_GUIDE = {"color": "0.4", "linewidth": 1}
_MOST_BARS = 400
_MEAN_RANGE = 1.128  # of two standard normal values


def _name(res: Any) -> str:
    names = res._sample.endog_names
    return "share of " * (len(names) > 1) + text(names[0])


def _transformed(res: Any) -> bool:
    return isinstance(res._parameters.response, TransformedNormal)


def _residual_label(res: Any) -> str:
    return "Standardised residual" if _transformed(res) else "Pearson residual"


def _raw_label(res: Any) -> str:
    what = "Median" if _transformed(res) else "Mean"
    return f"{what} {_name(res)}" + " at mean covariates" * bool(len(res.fe_params))


def _fitted_values(res: Any) -> Any:
    with warnings.catch_warnings():  # the fit at λ = 1 often reaches below 0; the plot shows it
        warnings.simplefilter("ignore")
        return res._own_rows().mean()


def _fitted(res: Any, ax: Any) -> None:
    ax.plot(res._y, _fitted_values(res), **_DOTS)
    ax.axline((res._y.mean(),) * 2, slope=1, **_GUIDE)
    ax.set(xlabel=f"Observed {_name(res)}", ylabel=f"Fitted {_name(res)}")


def _resid(res: Any, ax: Any) -> None:
    ax.plot(_fitted_values(res), res.resid_pearson, **_DOTS)
    ax.axhline(0, **_GUIDE)
    ax.set(xlabel=f"Fitted {_name(res)}", ylabel=_residual_label(res))


def _qq(res: Any, ax: Any) -> None:
    residuals = np.sort(res.resid_pearson)
    ax.plot(special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals)), residuals, **_DOTS)
    ax.axline((0, residuals.mean()), slope=residuals.std(), **_GUIDE)
    ax.set(xlabel="Normal quantile", ylabel=_residual_label(res))


def _control(res: Any, ax: Any) -> None:
    """An individuals chart: limits are three deviations, estimated from moving ranges."""
    residuals = res.resid_pearson
    rows, centre = np.arange(1, len(residuals) + 1), residuals.mean()
    reach = 3 * np.abs(np.diff(residuals)).mean() / _MEAN_RANGE
    beyond = np.abs(residuals - centre) > reach
    ax.plot(rows, residuals, marker="o", markersize=2.5, linewidth=0.5)
    ax.plot(rows[beyond], residuals[beyond], "o", color="C3", markersize=4)
    ax.axhline(centre, **_GUIDE)
    for limit in (centre - reach, centre + reach):
        ax.axhline(limit, color="C3", linestyle="--", linewidth=1)
    ax.set(xlabel="Row", ylabel=_residual_label(res))


def _hist(res: Any, ax: Any) -> None:
    residuals = res.resid_pearson
    bins = min(int(2 * len(residuals) ** (1 / 3)) + 2, 80)
    ax.hist(residuals, bins=bins, density=True, alpha=0.7, edgecolor="white")
    z, spread = np.linspace(-3.5, 3.5, 141), residuals.std()
    density = np.exp(-z * z / 2) / (spread * np.sqrt(2 * np.pi))
    ax.plot(residuals.mean() + spread * z, density, **_GUIDE)
    ax.set(xlabel=_residual_label(res), ylabel="Density")


_KINDS = {"fitted": _fitted, "resid": _resid, "qq": _qq, "control": _control, "hist": _hist}


def _fits(res: Any) -> list[Any]:
    return [res] if res._untransformed is None else [res._untransformed, res]


def _draw(fits: list[Any], kind: str, axes: list[Any]) -> None:
    for fit, ax in zip(fits, axes, strict=True):
        _KINDS[kind](fit, ax)
        if _transformed(fit):
            scale = "Untransformed" if fit.lmbda == 1 else "Transformed"
            ax.set_title(rf"{scale} ($\lambda$ = {fit.lmbda:.3g})")
    for ax in axes[1:]:
        ax.sharey(axes[0])
        ax.autoscale()


def paired(res: Any, kind: str, fig: Any) -> Any:
    fits = _fits(res)
    fig, axes = panels(fig, 1, len(fits))
    _draw(fits, kind, axes)
    return fig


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


def overview(res: Any, fig: Any) -> Any:
    fits = _fits(res)
    fig, axes = panels(fig, 1 + len(fits), 2, (4.4, 3.1))
    _draw(fits, "resid", axes[: len(fits)])
    _draw(fits, "qq", axes[len(fits) : 2 * len(fits)])
    mixing(res, axes[-2])
    if res._has_profile:
        res.profile.plot(axes[-1])
    else:
        posterior(res, axes[-1])
    return fig
