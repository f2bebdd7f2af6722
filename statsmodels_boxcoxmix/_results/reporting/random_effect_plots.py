"""The figures behind the plots of a fit's random effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ..._families.transformed import TransformedNormal
from ..._reports import mixture_plots
from ..._reports.canvas import figure_of, single, text
from ..._types import Array
from ..members.prediction_members import PredictionMembers
from .raw_intercepts import on_raw_scale, raw_mass_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def response_name(res: PredictionMembers) -> str:
    names = res._sample.endog_names
    return "share of " * (len(names) > 1) + text(names[0])


def is_transformed(res: PredictionMembers) -> bool:
    return isinstance(res._parameters.response, TransformedNormal)


def raw(res: PredictionMembers, intercepts: Array) -> Array:
    return on_raw_scale(res._parameters, res._estimate.x, intercepts)


def raw_label(res: PredictionMembers) -> str:
    """What `raw` gives, for an axis."""
    what = "Median" if is_transformed(res) else "Mean"
    return f"{what} {response_name(res)}" + " at mean covariates" * bool(len(res.fe_params))


def history(res: PredictionMembers, fig: Figure | None) -> Figure:
    disparity, path = res.history["disparity"], res._estimate.path
    assert path is not None  # reading the history has made it
    points = np.array([raw_mass_points(res._parameters, x) for x in path.x])
    # The last row is sorted, so the earlier ones are put in the order that they end in.
    points[:-1] = points[:-1][:, np.argsort(points[max(len(points) - 2, 0)])]
    points[-1] = np.sort(points[-1])
    return mixture_plots.history(disparity, points, raw_label(res), fig)


def posterior(res: PredictionMembers, ax: Axes | None) -> Figure:
    ax, effects = single(ax), res._effects
    order = np.argsort(effects.mean[0], kind="stable")
    unit = "Row" if res._sample.labels is None else str(res._group_index.name or "Group")
    if res.k_mass > 1 or not effects.variance[0, 0].any():
        mixture_plots.posterior(res.posterior.iloc[order], unit, ax)
        return figure_of(ax)
    limits = effects.mean[0] + np.outer([0, -1.96, 1.96], np.sqrt(effects.variance[0, 0]))
    table = pd.DataFrame(raw(res, limits).T, res._group_index, ["effect", "low", "high"])
    centre = raw_mass_points(res._parameters, res._estimate.x)[0]
    mixture_plots.caterpillar(table.iloc[order], centre, unit, raw_label(res), ax)
    return figure_of(ax)


def _density(res: PredictionMembers, spread: float, ax: Axes) -> None:
    points = res._parameters.layout.points(res._estimate.x)
    intercepts = np.unique(np.add.outer(points, spread * np.linspace(-3.5, 3.5, 141)))
    values = raw(res, intercepts)
    below = special.ndtr((intercepts - points[:, None]) / spread) * res.mass_probs[:, None]
    with np.errstate(all="ignore"):  # the values stop changing where the inverse has no more range
        densities = np.abs(np.diff(below) / np.diff(values))
    shown = np.isfinite(densities).all(0) & (np.abs(below.sum(0)[1:] - 0.5) < 0.498)
    middles, groups = (values[1:] + values[:-1]) / 2, raw(res, res._effects.mean[0])
    mixture_plots.density(middles[shown], densities[:, shown], groups, raw_label(res), ax)


def mixing(res: PredictionMembers, ax: Axes | None) -> Figure:
    ax, parameters, x = single(ax), res._parameters, res._estimate.x
    factor = parameters.layout.factor(x)
    if parameters.layout.n_effects > 1:
        factor = (parameters.effects_maps(x)[0] @ factor)[:2]
        points, groups = res.mass_table.to_numpy()[:, :2], res._outer_effects.to_numpy()[:, :2]
        names = parameters.effect_names[:2]
        mixture_plots.plane(
            mixture_plots.TwoEffects(names, points, res.mass_probs, factor @ factor.T, groups), ax
        )
    elif parameters.mixing.conditional:
        mixture_plots.histogram(raw(res, res._effects.mean[0]), raw_label(res), ax)
    elif factor.any():
        _density(res, abs(factor[0, 0]), ax)
    else:
        mixture_plots.mass_points(
            raw_mass_points(parameters, x), res.mass_probs, raw_label(res), ax
        )
    return figure_of(ax)


def gradient(res: PredictionMembers, ax: Axes | None) -> Figure:
    intercepts, log_ratios = res._gradient_function
    values = res.n_groups * np.expm1(np.minimum(log_ratios, 200))
    ax, points = single(ax), res._parameters.layout.points(res._estimate.x)
    # A mass point that diverges is left out, or the rest would be squeezed together.
    low, middle, high = np.quantile(intercepts, [0.25, 0.5, 0.75])
    shown = np.abs(intercepts - middle) < 3 * (high - low)
    rising = intercepts[shown & (log_ratios > -5)]
    shown &= (intercepts >= rising.min()) & (intercepts <= rising.max())
    function = pd.Series(values[shown], pd.Index(raw(res, intercepts[shown]), name=raw_label(res)))
    points = raw(res, points[np.isin(points, intercepts[shown])])
    mixture_plots.gradient(function, points, res.n_groups, res.optimality_gap, ax)
    return figure_of(ax)
