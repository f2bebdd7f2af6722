"""Rows whose σ has gone to 0, under a σ formula or at a visit."""

import numpy as np

from .._inference.estimate import Estimate
from .._inputs import covariate_columns
from .._inputs.sample import Sample
from .._likelihood.blocks import COLLAPSED
from .._likelihood.errors.error_blocks import SigmaFormula, Visits
from .._likelihood.parameters import Parametrization
from .._types import Array

_MOST_NAMED = 3


def note_collapse(parameters: Parametrization, sample: Sample, fit: Estimate) -> None:
    """Name those rows in ``fit``.

    Where a random effect can take over their variance, the likelihood stays bounded. The climb
    then ends at a small σ whose log has a huge error, and the fit is flagged ``zero_sigma``.
    """
    places = parameters.where("log_sigma")
    if "collapsed" in fit.flags:
        fit.collapsed_rows = _rows_below(COLLAPSED, parameters, sample, fit.x)
    elif not np.all(fit.covariance[places, places] < 25):
        fit.collapsed_rows = _rows_below(0.01, parameters, sample, fit.x)
        fit.flags += ["zero_sigma"] * bool(fit.collapsed_rows)


def _rows_below(share: float, parameters: Parametrization, sample: Sample, x: Array) -> str:
    """Names, such as ``rank = 'Prof'``, for rows with under this share of the typical σ."""
    layout, cells = parameters.layout, []
    if visits := layout.block(Visits):
        low = visits.innovations(layout.values(x, visits)) < share
        cells = [f"{visits.source} = {visits.labels[i]}" for i in np.flatnonzero(low)]
    if (formula := layout.block(SigmaFormula)) and sample.data.variables is not None:
        exog = covariate_columns.covariates(parameters, sample, sample.data)
        log_ratios = layout.values(x, formula) @ formula.covariates(exog)
        factors = sample.sides["sigma_formula"].factors.values()
        names = list(dict.fromkeys(name for factor in factors for name in factor.inputs))
        rows = sample.data.variables.loc[log_ratios < np.log(share), names].drop_duplicates()
        for row in rows.to_dict("records"):
            cells.append(" and ".join(f"{name} = {value!r}" for name, value in row.items()))
    return "; ".join(cells[:_MOST_NAMED]) + "; and others" * (len(cells) > _MOST_NAMED)
