"""The ``cov_kwds`` of clustered errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from . import arguments, columns
from .sample import Sample

_NAME = "cov_kwds['groups']"


def _labels(sample: Sample, given: Any) -> pd.Series:
    rows = sample.data
    if isinstance(given, str):
        if sample.labels is not None and given == sample.sources["groups"]:
            return pd.Series(rows.codes)
        if rows.variables is not None and given in rows.variables:
            return rows.variables[given]
        raise ValueError(
            f"{_NAME} names {given!r}, and the model keeps only the columns that it uses. Pass "
            f"the column itself, as data[{given!r}]."
        )
    if np.ndim(given) == 2 and 1 not in np.shape(given):
        raise ValueError(f"{_NAME} must be one label a row; two-way clustering is not supported.")
    if np.ndim(given) == 1 and not isinstance(given, pd.Series) and len(given) > sample.n_rows:
        raise ValueError(
            f"{_NAME} has {len(given)} values for the {sample.n_rows} rows that the model uses. "
            "If it has dropped rows, pass a Series, which is matched by index."
        )
    # Arrays have only their positions as an index, which a Series of the same length need not.
    return columns.aligned(
        given, rows.index, _NAME, sample.pandas or np.size(given) > sample.n_rows
    )


def read(sample: Sample, cov_kwds: Any) -> tuple[Array, bool]:
    """The number of each group's cluster, and whether to correct for a small sample."""
    if not isinstance(cov_kwds, Mapping) or cov_kwds.get("groups") is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': each row's cluster}.")
    for key in cov_kwds:
        arguments.choice("A key of cov_kwds", key, ["groups", "use_correction"])
    labels, rows = _labels(sample, cov_kwds["groups"]), sample.data
    if labels.isna().any():
        raise ValueError(f"{_NAME} has missing values; every row needs a cluster.")
    by_row = codes = columns.factorize(labels, _NAME)[0]
    if rows.codes is not None and sample.labels is not None:
        codes = by_row[np.unique(rows.codes, return_index=True)[1]]
        if (split := rows.codes[codes[rows.codes] != by_row]).size:
            raise ValueError(
                f"{_NAME} splits the group {sample.labels[split[:1]].tolist()[0]!r}. A group's "
                "rows share their random effects, so they must lie in one cluster."
            )
    if not codes.any():
        raise ValueError(f"{_NAME} has one cluster, and clustered errors need more.")
    return codes, arguments.flag("use_correction", cov_kwds.get("use_correction", True))
