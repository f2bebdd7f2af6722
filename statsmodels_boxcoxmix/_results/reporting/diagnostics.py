"""The figures behind the plots of a fit's residuals, and the page of diagnostics."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._reports import likelihood_plots, residual_plots
from ..._reports.canvas import panels, panels_for, text
from ..._reports.residual_plots import MANY_ROWS, Residuals
from ..._types import Array
from ..assumptions.examination import Examination
from ..members.check_members import CheckMembers
from .random_effect_plots import is_transformed, mixing, posterior, raw, raw_label, response_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[["Axes"], object]


def _residuals(res: CheckMembers, published: bool) -> Residuals:
    name, title = response_name(res), ""
    if is_transformed(res):
        scale = "Untransformed" if res.lmbda == 1 else "Transformed"
        title = rf"{scale} ($\lambda$ = {res.lmbda:.3g})"
    if not published:
        return Residuals(*res._held_out(), name, "Quantile residual", title, False)
    label = "Standardised residual" if is_transformed(res) else "Pearson residual"
    with np.errstate(all="ignore"):
        fitted = res._own_rows().mean()
    return Residuals(res._y, fitted, res.resid_pearson, name, label, title, True)


def _compared(res: CheckMembers, published: bool) -> list[Residuals]:
    """The fit's residuals, after those at λ = 1 unless that refit would be slow."""
    other = res._untransformed if published or len(res._y) <= MANY_ROWS else None
    return [_residuals(fit, published) for fit in (other, res) if fit is not None]


def paired(res: CheckMembers, kind: str, fig: Figure | None, published: bool) -> Figure:
    fits = _compared(res, published)
    fig, axes = panels(fig, 1, len(fits))
    residual_plots.side_by_side(fits, kind, axes)
    return fig


def _most_followed(res: CheckMembers, checks: Examination) -> tuple[str, Array] | None:
    """The covariate whose group means correlate most with the groups' effects, and those means."""
    design = res._problem.kernel.design
    columns = [j for variable in checks.variables for j in variable.columns]
    if not (design.grouped and design.n_groups > 2 and columns):
        return None
    values = res.model._exog[:, columns][res.model._arranged[1]].T
    means, effects = design.mean(values), res._effects.mean[0]
    varies = means.var(1) > 1e-8 * values.var(1)
    if not varies.any():
        return None
    covariances = (means - means.mean(1, keepdims=True)) @ (effects - effects.mean())
    best = int(np.argmax(np.abs(covariances) * varies / (means.std(1) + 1e-300)))
    return res._parameters.coef_names[columns[best]], means[best]


def _effects_against(res: CheckMembers, name: str, means: Array, ax: Axes) -> None:
    effects, grid = res._effects.mean[0], np.linspace(means.min(), means.max())
    line = np.polynomial.Polynomial.fit(means, effects, 1)(grid)
    title = f"Groups' effects: correlation {np.corrcoef(means, effects)[0, 1]:z.2f}"
    residual_plots.effects_against(
        pd.Series(means, name=f"Group mean of {text(name)}"),
        pd.Series(raw(res, effects), name=raw_label(res)),
        pd.Series(raw(res, line), grid, name=title),
        ax,
    )


@np.errstate(all="ignore")
def _fault_panels(res: CheckMembers, has_effects: bool) -> list[Panel]:
    """Those for serial correlation and for correlated effects, where they apply."""
    if not res._sample.grouped or "collapsed" in res._estimate.flags:
        return []
    checks, found = Examination(res), list[Panel]()
    if (lagged := checks.lagged) is not None:
        found.append(
            partial(residual_plots.against_lag, lagged.earlier, lagged.later, lagged.chance)
        )
    if has_effects and (followed := _most_followed(res, checks)):
        found.append(partial(_effects_against, res, *followed))
    return found


def overview(res: CheckMembers, fig: Figure | None, published: bool) -> Figure:
    fits, has_effects = _compared(res, published), bool(np.ptp(res._effects.mean[0]) > 0)

    def of_residuals(kind: str) -> Panel:  # in place of a plot of random effects, if there are none
        return lambda ax: residual_plots.side_by_side(fits[-1:], kind, [ax])

    others: list[Panel] = [of_residuals("hist"), of_residuals("fitted")]
    if has_effects:
        others = [partial(draw, res) for draw in (mixing, posterior)]
    if res._has_profile:
        others[1] = partial(likelihood_plots.peak, res.profile._plotted(0.05))
    n = len(fits)
    # A figure that has axes for the panels so far is not given more.
    if not published and len(getattr(fig, "axes", ())) != 2 * n + 2:
        others += _fault_panels(res, has_effects)
    fig, axes = panels_for(fig, 2 * n + len(others), columns=2, size=(4.4, 3.1))
    residual_plots.side_by_side(fits, "resid", axes[:n])
    residual_plots.side_by_side(fits, "qq", axes[n : 2 * n])
    for panel, ax in zip(others, axes[2 * n :], strict=True):
        panel(ax)
    return fig
