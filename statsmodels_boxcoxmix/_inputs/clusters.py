"""The ``cov_kwds`` of clustered errors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from . import arguments, columns
from .sample import Sample

_NAME = "cov_kwds['groups']"
DESCRIPTIVE = ("use_t", "adjust_df", "description")  # in a result's cov_kwds, which may be reused


class Clusters(NamedTuple):
    codes: Array  # the number of each group's cluster, one row for each way of clustering
    labels: pd.Series | pd.DataFrame  # as given, on the model's rows
    use_correction: bool
    df_correction: bool


def _ways(given: Any) -> list[Any]:
    """One item for each way of clustering: a column's name, or a vector of labels."""
    given = columns.as_pandas(given)
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    if isinstance(given, (list, tuple)) and len(given) <= 3:  # a longer list holds the labels
        several = all(isinstance(item, str) or np.ndim(item) == 1 for item in given)
        return list(given) if several else [given]
    if isinstance(given, np.ndarray) and given.ndim == 2:
        return list(given.T)
    return [given]


def _named(sample: Sample, name: str) -> pd.Series:
    rows = sample.data
    if rows.frame is not None and columns.has_column(rows.frame, name):
        return columns.column(rows.frame, name)
    if sample.labels is not None and name == sample.sources["groups"]:
        return pd.Series(sample.labels.take(rows.codes), rows.index, name=name)
    if rows.variables is not None and name in rows.variables:
        return rows.variables[name].set_axis(rows.index)
    if rows.frame is not None and rows.frame.shape[1]:
        hint = columns.column_hint(name, rows.frame)
        raise ValueError(f"{_NAME} names {name!r}, which is no column of the data.{hint}")
    raise ValueError(
        f"{_NAME} names {name!r}, but a model that was made from arrays or read from a file has "
        f"only the columns that it uses. Pass the column itself, as data[{name!r}]."
    )


def _on_rows(sample: Sample, given: Any) -> pd.Series:
    """Labels for the rows that the model uses, from labels for those or for all the data."""
    rows = sample.data
    given = _named(sample, given) if isinstance(given, str) else given
    if np.ndim(given) != 1:
        raise ValueError(f"{_NAME} must be a column's name, or hold one label a row.")
    whole = rows.index if rows.frame is None else rows.frame.index
    used = slice(None) if rows.positions is None else rows.positions
    if isinstance(given, pd.Series) and given.index.equals(whole):
        return given.iloc[used].set_axis(rows.index)
    # A model of arrays has only positions as its index, which a Series need not share.
    by_label = isinstance(given, pd.Series) and sample.pandas
    if by_label and (given.index.is_unique or given.index.equals(rows.index)):
        return columns.aligned(given, rows.index, _NAME)
    if len(given) not in (len(whole), sample.n_rows):
        others = f", of the data's {len(whole)}" * (len(whole) > sample.n_rows)
        raise ValueError(
            f"{_NAME} has {len(given)} values for the {sample.n_rows} rows that the model "
            f"uses{others}. Give one label for each row, or a column's name."
        )
    if len(given) == sample.n_rows:
        return columns.aligned(given, rows.index, _NAME, by_label)
    return columns.aligned(given, whole, _NAME, by_label).iloc[used].set_axis(rows.index)


def _by_group(sample: Sample, labels: pd.Series) -> Array:
    """The number of each group's cluster."""
    if labels.isna().any():
        raise ValueError(f"{_NAME} has missing values; every row needs a cluster.")
    rows = sample.data
    by_row = codes = columns.factorize(labels, _NAME)[0]
    if rows.codes is not None and sample.labels is not None:
        codes = by_row[np.unique(rows.codes, return_index=True)[1]]
        if (split := rows.codes[codes[rows.codes] != by_row]).size:
            raise ValueError(
                f"{_NAME} splits the group {sample.labels[split[:1]].tolist()[0]!r}. A group's "
                "rows share their random effects, so they must lie in one cluster. To cluster "
                "across groups, fit without groups and with k_mass=1."
            )
    if not codes.any():
        raise ValueError(f"{_NAME} has one cluster, and clustered errors need more.")
    return codes


def read(sample: Sample, cov_kwds: Any) -> Clusters:
    """Check ``cov_kwds``, and match its labels to the model's rows."""
    if not isinstance(cov_kwds, Mapping) or cov_kwds.get("groups") is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': each row's cluster}.")
    switches = ["use_correction", "df_correction"]
    for key in (key for key in cov_kwds if key not in DESCRIPTIVE):
        arguments.choice("A key of cov_kwds", key, ["groups", *switches])
    ways = _ways(cov_kwds["groups"])
    if len(ways) not in (1, 2):
        raise ValueError(f"{_NAME} has {len(ways)} columns; clusters are one-way or two-way.")
    labels = [_on_rows(sample, way) for way in ways]
    codes = np.array([_by_group(sample, own) for own in labels])
    flags = (cov_kwds.get(key) is None or arguments.flag(key, cov_kwds[key]) for key in switches)
    return Clusters(codes, labels[0] if len(ways) == 1 else pd.concat(labels, axis=1), *flags)
