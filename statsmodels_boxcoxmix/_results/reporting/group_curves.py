"""Each group's fitted curve in one variable."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._inputs import arguments
from ..._inputs.columns import varying_within
from ..._inputs.sample import Sample
from ..._reports import mixture_plots
from ..._reports.canvas import figure_of, single, text
from ..._types import Array
from ..covariates import variables_of_columns
from ..members.prediction_members import PredictionMembers
from .random_effect_plots import response_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 60


def _variable(sample: Sample, name: str | None) -> tuple[str, Array]:
    """The name and values of the variable to plot against."""
    rows = sample.data
    table = pd.DataFrame(rows.exog, columns=sample.exog_names)
    if rows.variables is not None:
        own = rows.variables.select_dtypes("number").reset_index(drop=True)
        table = pd.concat([own, table.drop(columns=own.columns, errors="ignore")], axis=1)
    if name is None:
        varying = varying_within(table, rows.codes)
        random = [name for name in varying if any(name in slope for slope in sample.slopes)]
        if not varying:
            raise ValueError("No covariate varies within groups, so they have no curves.")
        name = (random or varying)[0]
    return name, table[arguments.choice("variable", name, list(table))].to_numpy(float)


def _follows(x: Array, columns: Array) -> Array:
    """Whether each column is, up to a trifle, a polynomial in ``x``."""
    basis = np.vander((x - x.mean()) / (x.std() + 1e-300), min(5, max(len(x) // 4, 2)))
    left = columns - basis @ np.linalg.lstsq(basis, columns, None)[0]
    return left.var(0) <= 1e-3 * columns.var(0)


def _holding_others(columns: Array, reads: Array, alone: Array, x: Array) -> Array:
    """One group's columns, with every covariate but ``x`` held at its mean.

    A column that ``reads`` the variable of ``x`` is kept if it reads that one ``alone``. An
    interaction with another covariate is replaced by its regression on the columns kept.
    """
    held = np.where(alone, columns, columns.mean(0))
    kept, mixed = np.column_stack([np.ones(len(x)), x, columns[:, alone]]), reads & ~alone
    held[:, mixed] = kept @ np.linalg.lstsq(kept, columns[:, mixed], None)[0]
    return held


def _reading(res: PredictionMembers, name: str, x: Array, exog: Array) -> tuple[Array, Array]:
    """Whether each covariate reads the variable, and whether no other that varies in groups."""
    rows, sources = res._sample.data, variables_of_columns(res._sample)
    if rows.variables is None:
        return (follows := _follows(x, exog)), follows
    own = set(sources.get(name, [name]))
    others = set(varying_within(rows.variables, rows.codes)) - own
    names = [column.removeprefix("hurdle:") for column in res._parameters.coef_names]
    read = [set(sources.get(column, ())) for column in names]
    read += [set()] * (exog.shape[1] - len(read))
    reads = np.array([bool(own & each) for each in read], bool)
    return reads, reads & np.array([not others & each for each in read], bool)


def draw(res: PredictionMembers, variable: str | None, ax: Axes | None) -> Figure:
    if not res._sample.grouped or (codes := res._sample.data.codes) is None:
        raise ValueError("plot_groups needs groups of more than one row.")
    (name, x), ax, rows, y = _variable(res._sample, variable), single(ax), res._own_rows(), res._y
    reads, alone = _reading(res, name, x, rows.exog)
    ranked = np.argsort(res._effects.mean[0], kind="stable")
    curves, anything_held = [], False
    for group in ranked[mixture_plots.evenly_spaced(len(ranked), _MOST_CURVES)]:
        at = np.flatnonzero(codes == group)
        own = rows[at]
        exog = _holding_others(own.exog, reads, alone, x[at])
        extras = {key: np.full(len(at), values.mean()) for key, values in own.rows.items()}
        anything_held |= not np.allclose(exog, own.exog)
        curves.append((x[at], replace(own, exog=exog, rows=extras).mean(), y[at]))
    mixture_plots.group_curves(curves, ax)
    title = f"Fitted means of {len(curves)} of {len(ranked)} groups"
    title += ",\nwith other covariates at each group's mean" * anything_held
    ax.set(xlabel=text(name), ylabel=response_name(res), title=title)
    return figure_of(ax)
