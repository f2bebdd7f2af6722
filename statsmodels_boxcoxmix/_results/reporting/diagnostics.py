"""The figures behind the plots of a fit's residuals, and the page of diagnostics."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._reports import likelihood_plots, residual_plots
from ..._reports.canvas import panels
from ..._reports.residual_plots import MANY_ROWS, Residuals
from ..members.check_members import CheckMembers
from . import random_effect_plots
from .random_effect_plots import is_transformed, response_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


def overview(res: CheckMembers, fig: Figure | None, published: bool) -> Figure:
    fits = _compared(res, published)
    n = len(fits)
    fig, axes = panels(fig, 1 + n, 2, (4.4, 3.1))
    residual_plots.side_by_side(fits, "resid", axes[:n])
    residual_plots.side_by_side(fits, "qq", axes[n : 2 * n])
    left, right = axes[2 * n : 2 * n + 2]
    # Without a random effect, more plots of the residuals take the place of its two panels.
    has_effects = np.ptp(res._effects.mean[0]) > 0
    if has_effects:
        random_effect_plots.mixing(res, left)
    else:
        residual_plots.side_by_side(fits[-1:], "hist", [left])
    if res._has_profile:
        own = res.profile
        shown = likelihood_plots.Profile(
            own._name, own._curve, own.conf_set(), own._drop(0.05), 0.05
        )
        likelihood_plots.peak(shown, right)
    elif has_effects:
        random_effect_plots.posterior(res, right)
    else:
        residual_plots.side_by_side(fits[-1:], "fitted", [right])
    return fig
