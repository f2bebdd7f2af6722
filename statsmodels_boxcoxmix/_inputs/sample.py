"""The rows that a model is fitted to, from a formula or from arrays."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import RemovedDataError
from .._types import Array
from . import arguments, columns
from .formula import Formula


@dataclass
class Rows:
    """Everything that grows with the data."""

    index: pd.Index
    endog: Array  # n × responses
    exog: Array  # with its constant column, if it has one
    codes: Array | None  # group numbers
    extras: dict[str, Array]  # weights, offsets and the like

    def offset(self) -> Array:
        """The offset, with the log of any exposure."""
        offset = self.extras.get("offset", np.zeros(len(self.index)))
        if (exposure := self.extras.get("exposure")) is None:
            return offset
        columns.require(~(exposure <= 0), exposure, self.index, "'exposure' is not positive")
        return offset + np.log(exposure)


@dataclass
class Sample:
    """Complete, finite rows with their names; ``rows`` is None once data are removed."""

    rows: Rows | None
    n_rows: int
    endog_names: list[str]
    exog_names: list[str]
    labels: pd.Index | None  # of the groups
    sources: dict[str, Any]  # the column, or None, that gave the groups and each extra
    formula: Formula | None
    pandas: bool
    digest: str = field(default="")

    @property
    def n_groups(self) -> int:
        return self.n_rows if self.labels is None else len(self.labels)

    @property
    def data(self) -> Rows:
        if self.rows is None:
            raise RemovedDataError("This needs the data, which remove_data() has discarded.")
        return self.rows

    def fingerprint(self) -> str:
        """Identifies the response's values, in any order."""
        if not self.digest and self.rows is not None:
            values = np.sort(self.rows.endog + 0.0, axis=0).astype("<f8")
            self.digest = hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()
        return self.digest

    def without_rows(self) -> Sample:
        return replace(self, rows=None, digest=self.fingerprint())


def _is_column(
    vector: pd.Series, name: Any, frame: pd.DataFrame, positions: Array | None, role: str
) -> bool:
    """Whether new data may supply a vector by its name: ``data.g // 2`` is named g too."""
    if not columns.has_column(frame, name):
        return role == "groups"
    own = columns.column(frame, name)
    return vector.equals(own if positions is None else own.iloc[positions])


def _vectors(
    given: Mapping[str, Any], frame: pd.DataFrame, positions: Array | None, by_label: bool = True
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Groups and extras on the chosen rows, and the columns that they came from."""
    vectors, sources = {}, {}
    chosen = frame.index if positions is None else frame.index[positions]
    for role, values in given.items():
        if values is None:
            continue
        if np.ndim(values) == 0 and (role == "groups" or isinstance(values, str)):
            values = columns.column(frame, values)
        elif np.ndim(values) == 0:
            values = np.full(len(frame), values)
        name = getattr(values, "name", None)
        whole = positions is not None and (len(values) == len(frame) or len(values) != len(chosen))
        vector = columns.aligned(values, frame.index if whole else chosen, role, by_label)
        vectors[role] = vector.iloc[positions] if whole else vector
        sources[role] = name if _is_column(vectors[role], name, frame, positions, role) else None
    return vectors, sources


def _extras(vectors: Mapping[str, pd.Series], sources: Mapping[str, Any]) -> dict[str, Array]:
    return {
        role: columns.numeric(values, sources[role] or role)
        for role, values in vectors.items()
        if role != "groups"
    }


def _usable(vectors: Mapping[str, pd.Series], n: int) -> Array:
    return ~np.any([np.zeros(n, bool), *(values.isna() for values in vectors.values())], axis=0)


def _refuse_missing(named: Mapping[str, Any]) -> None:
    for name, values in named.items():
        if pd.isna(values).any():
            raise ValueError(
                f"{name!r} is not finite: it has missing values (NaN). Pass missing='drop' to "
                "leave those rows out."
            )


def _assemble(
    rows: Rows,
    kept: Array,
    names: tuple[list[str], list[str]],
    vectors: Mapping[str, pd.Series],
    sources: dict[str, Any],
    formula: Formula | None,
    pandas: bool,
) -> Sample:
    rows.index = rows.index if kept.all() else rows.index[kept]
    rows.extras = {role: values[kept] for role, values in _extras(vectors, sources).items()}
    named = zip(
        [*names[0], *names[1], *rows.extras],
        [*rows.endog.T, *rows.exog.T, *rows.extras.values()],
        strict=True,
    )
    for name, values in named:
        columns.require(np.isfinite(values), values, rows.index, f"{name!r} is not finite")
    labels = None
    if "groups" in vectors:
        rows.codes, labels = columns.factorize(
            vectors["groups"][kept], sources["groups"] or "groups"
        )
        labels = labels.set_names([sources["groups"]] if labels.nlevels == 1 else labels.names)
    return Sample(rows, len(rows.index), *names, labels, sources, formula, pandas)


def from_formula(
    text: str, data: Any, names: Mapping[str, Any], subset: Any, missing: str, **given: Any
) -> Sample:
    """Read a formula's rows; ``given`` are the groups and extras, as names or vectors."""
    arguments.choice("missing", missing, ["drop", "raise", "none"])
    frame = columns.as_frame(data)
    positions = None if subset is None else columns.subset_positions(subset, frame.index)
    vectors, sources = _vectors(given, frame, positions)
    frame = frame if positions is None else frame.iloc[positions]
    if not len(frame):
        raise ValueError("The data have no rows" + ("." if subset is None else " in the subset."))
    formula, (endog, exog, kept) = Formula.fit(text, frame, names, _usable(vectors, len(frame)))
    if missing != "drop" and not kept.all():
        factors = [*formula.responses, *formula.factors.values()]
        _refuse_missing({name: frame[name] for factor in factors for name in factor.inputs})
        _refuse_missing({**vectors, text: np.array([np.nan])})
    endog_names = [factor.code for factor in formula.responses]
    if len(endog_names) != endog.shape[1]:
        endog_names = [f"{endog_names[0]}[{i}]" for i in range(endog.shape[1])]
    rows = Rows(frame.index, endog, exog, None, {})
    return _assemble(
        rows, kept, (endog_names, formula.column_names), vectors, sources, formula, True
    )


def as_table(values: Any, role: str) -> tuple[pd.DataFrame, bool]:
    """Any vector or matrix as a DataFrame, and whether it came with names."""
    values = columns.as_pandas(values)
    if isinstance(values, (pd.DataFrame, Mapping)):
        return pd.DataFrame(values), True
    if isinstance(values, pd.Series):
        return values.to_frame(), values.name is not None
    if np.ma.isMA(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if np.ndim(values) not in (1, 2):
        raise ValueError(
            f"{role} must be a vector or a matrix, "
            f"not {type(values).__name__} of shape {np.shape(values)}."
        )
    return pd.DataFrame(values), False


def as_matrix(table: pd.DataFrame, names: list[str]) -> Array:
    floats = [
        columns.numeric(values, name)
        for name, (_, values) in zip(names, table.items(), strict=True)
    ]
    return np.array(floats).reshape(len(names), len(table)).T


def _default_names(exog: Array) -> list[str]:
    """statsmodels' names: const, x1, x2, ..."""
    numbers = iter(range(1, exog.shape[1] + 1))
    constant = np.flatnonzero(np.all((exog == exog[:1]) | np.isnan(exog), axis=0))[:1]
    return ["const" if j in constant else f"x{next(numbers)}" for j in range(exog.shape[1])]


def from_arrays(endog: Any, exog: Any, missing: str, **given: Any) -> Sample:
    """Read arrays; pandas objects are matched by their index."""
    arguments.choice("missing", missing, ["none", "drop", "raise"])
    indexed = [isinstance(item, (pd.Series, pd.DataFrame)) for item in (endog, exog)]
    left, named = as_table(endog, "endog")
    if not left.size:
        raise ValueError("endog is empty.")
    default = ["y"] if left.shape[1] == 1 else [f"y{i + 1}" for i in range(left.shape[1])]
    endog_names = [str(name) for name in left.columns] if named else default
    right, right_named = as_table(
        pd.DataFrame({"const": 1.0}, left.index) if exog is None else exog, "exog"
    )
    if all(indexed):
        right = columns.in_order(right, left.index, "exog")
    if len(right) != len(left):
        raise ValueError(f"endog has {len(left)} rows, but exog has {len(right)}.")
    index = right.index if indexed == [False, True] else left.index
    exog_names = [str(name) if right_named else f"x{j + 1}" for j, name in enumerate(right.columns)]
    y, x = as_matrix(left, endog_names), as_matrix(right, exog_names)
    exog_names = exog_names if right_named else _default_names(x)
    for names in (endog_names, exog_names):
        if len(set(names)) < len(names):
            raise ValueError(f"Column names must be distinct, but are {names!r}.")
    for role, values in given.items():
        if isinstance(values, str):
            raise ValueError(f"{role}={values!r} names a column, which needs a formula and data.")
    vectors, sources = _vectors(given, pd.DataFrame(index=index), None, any(indexed))
    kept = _usable(vectors, len(y)) & ~np.isnan(y).any(1) & ~np.isnan(x).any(1)
    every = dict(zip([*endog_names, *exog_names], [*y.T, *x.T], strict=True)) | vectors
    if missing != "drop" and not kept.all():
        _refuse_missing(every)
    if not kept.any():
        raise columns.no_rows_left({name: pd.isna(values) for name, values in every.items()})
    rows = Rows(index, y[kept], x if kept.all() else x[kept], None, {})
    pandas = any(indexed) or named or (right_named and exog is not None)
    return _assemble(rows, kept, (endog_names, exog_names), vectors, sources, None, pandas)
