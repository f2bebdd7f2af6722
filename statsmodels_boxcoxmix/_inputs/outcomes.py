"""A binomial response given as two labels, of which the second is the success."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from . import columns
from .columns import as_table
from .formulas import syntax
from .formulas.factors import Factor, inputs_of, names_in

Levels = tuple[Any, ...]  # failure and success; empty for a response of numbers


def _levels(values: pd.Series, name: str, order: Any = None) -> Levels:
    present = columns.plain(values.dropna().astype(object))
    if pd.api.types.infer_dtype(present) == "boolean":
        return False, True
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if present.dtype.kind in "iuf" and (present.between(0, 1).all() or not categorical):
        return ()
    labels = columns.factorize(values.dropna(), name)[1].tolist()
    if order is not None:
        labels = [level for level in order if level in labels]
    elif not categorical:  # as R sorts them, with "no" before "Yes"
        labels.sort(key=lambda label: (str(label).casefold(), str(label).swapcase()))
    if len(labels) == 2:
        return tuple(labels)
    if pd.to_numeric(present.astype(str), errors="coerce").notna().any():
        return ()  # numbers read as text have an error of their own
    raise ValueError(
        f"A binomial response needs two levels, and {name!r} has {len(labels)}: {labels[:5]!r}. "
        "Name the success by a comparison, as in I(y == 'yes')."
    )


def _is_column(code: str) -> bool:
    node = ast.parse(code.strip(), mode="eval").body
    while isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("C", "I", "Q", "factor"):
        node = node.args[0] if node.args else node.func
    return isinstance(node, (ast.Name, ast.Constant))


def in_formula(
    text: str, data: Any, names: Mapping[str, Any], subset: Any
) -> tuple[pd.DataFrame, Levels]:
    """The data with a labelled response as 0 and 1, and its levels."""
    frame = columns.as_frame(data)
    terms = syntax.parse(syntax.split_random(text).fixed, list(frame.columns)).lhs_termlist
    codes = [factor.code for term in terms for factor in term.factors]
    rows = slice(None) if subset is None else columns.subset_positions(subset, frame.index)
    try:
        (code,) = codes
        factor = Factor(code, inputs_of(code, frame), [], categories=[])
        known = syntax.with_r_names(names, names_in(code))
        values = factor.evaluate(frame.iloc[rows], known, False)
    except (ValueError, SyntaxError):  # reading the whole formula will say what is wrong
        return frame, ()
    if not values.categorical:
        return frame, ()
    levels = _levels(values.data, code, values.levels)
    if not levels or levels[1] is True:
        return frame, levels
    if len(factor.inputs) != 1 or not _is_column(code):
        raise ValueError(
            f"The response {code!r} makes labels. Make it a column of the data, or write a "
            "comparison such as I(y == 'yes')."
        )
    coded, frame = np.full(len(frame), np.nan), frame.copy(deep=False)
    coded[rows] = columns.successes(values.data, code, levels)
    frame[factor.inputs[0]] = coded
    return frame, levels


def in_array(endog: Any) -> tuple[Any, Levels]:
    """A labelled response as 0 and 1, and its levels."""
    endog = columns.as_pandas(endog)
    if np.ma.isMA(endog) or (table := as_table(endog, "endog")[0]).shape[1] != 1:
        return endog, ()
    values = pd.Series(endog) if isinstance(endog, pd.Categorical) else table.iloc[:, 0]
    name = values.name if isinstance(values.name, str) else "y"
    if not (levels := _levels(values, name)):
        return endog, ()
    coded = columns.successes(values, name, levels)
    if isinstance(endog, (pd.Series, pd.DataFrame, Mapping)):
        return pd.Series(coded, values.index, name=name), levels
    return coded, levels
