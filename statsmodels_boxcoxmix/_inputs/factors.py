"""The variables of a formula, each evaluated on its own."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from .._types import Array
from . import columns

# A formula that calls one of these deals with missing values itself.
_HANDLES_MISSING = {
    *("fillna", "ffill", "bfill", "interpolate", "nan_to_num"),
    *("isna", "isnull", "isnan", "notna", "notnull", "isfinite"),
}


def names_in(code: str) -> list[str]:
    """Every variable name and attribute in an expression, quoted ones included."""
    names = []
    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        if isinstance(node, ast.Name):
            names.append(node.id)
        elif isinstance(node, ast.Attribute) and node.attr in _HANDLES_MISSING:
            names.append(node.attr)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
            names.extend(str(arg.value) for arg in node.args if isinstance(arg, ast.Constant))
    return list(dict.fromkeys(names))


def inputs_of(code: str, frame: pd.DataFrame) -> list[str]:
    """The columns that an expression reads; a name that it calls is not one."""
    tree = ast.parse(code.strip(), mode="eval")
    called = {
        getattr(node.func, "id", None) for node in ast.walk(tree) if isinstance(node, ast.Call)
    }
    return [name for name in names_in(code) if name in frame.columns and name not in called]


def unknown_name(name: str, frame: pd.DataFrame) -> ValueError:
    message = f"The formula uses {name!r}, which is not a column of the data or a known name."
    return ValueError(message + columns.column_hint(name, frame))


class Values(NamedTuple):
    """An evaluated factor: a matrix of numbers, or a Series of labels."""

    data: Any
    missing: Array
    contrast: Any = None
    levels: Any = None

    @property
    def categorical(self) -> bool:
        return isinstance(self.data, pd.Series)


class _Columns(dict[str, pd.Series]):
    """Cleaned columns, by name."""

    @classmethod
    def of(cls, frame: pd.DataFrame, names: list[str]) -> _Columns:
        return cls({name: columns.plain(columns.column(frame, name)) for name in names})

    def complete(self, n: int) -> Array:
        return ~np.any([np.zeros(n, bool), *(values.isna() for values in self.values())], axis=0)


@dataclass
class Factor:
    """An expression, with what it learnt from the data that it was fitted to."""

    code: str
    inputs: list[str]
    memory: dict[str, dict[str, Any]]  # the attributes of its stateful transforms
    categories: list[Any] | None = None
    n_columns: int | None = None

    def state(self, names: Mapping[str, Any]) -> dict[str, Any]:
        """The state with which patsy evaluates it."""
        state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([names])
        patsy.EvalFactor(self.code).memorize_passes_needed(state, environment)
        for name, attributes in self.memory.items():
            vars(state["transforms"][name]).update(attributes)
        return state

    def learn(self, frame: pd.DataFrame, names: Mapping[str, Any], rows: Array) -> None:
        """Fit transforms such as ``center`` to the given rows."""
        factor, state = patsy.EvalFactor(self.code), self.state(names)
        for number in range(len(state["pass_bins"])):
            data = _Columns.of(frame.iloc[rows], self.inputs)
            self._guarded(frame, data, factor.memorize_chunk, state, number, data)
            factor.memorize_finish(state, number)
        self.memory = {name: vars(transform) for name, transform in state["transforms"].items()}

    def _guarded(self, frame: pd.DataFrame, data: _Columns, function: Any, *args: Any) -> Any:
        try:
            return function(*args)
        except patsy.PatsyError as error:
            cause = error.__cause__ or error
            if isinstance(cause, NameError):
                raise unknown_name(cause.name or str(cause).split("'")[1], frame) from None
            for name, values in data.items():
                if values.dtype == object and isinstance(cause, TypeError):
                    raise columns.text_error(values, name) from None
            raise ValueError(f"Cannot evaluate {self.code!r}: {cause}") from cause

    def evaluate(self, frame: pd.DataFrame, names: Mapping[str, Any], as_number: bool) -> Values:
        data, n = _Columns.of(frame, self.inputs), len(frame)
        complete = data.complete(n) | bool(_HANDLES_MISSING.intersection(names_in(self.code)))
        # Splines and the like refuse missing values.
        rows = np.flatnonzero(complete) if self.memory and not complete.all() else None
        if rows is not None:
            data = _Columns({name: values.iloc[rows] for name, values in data.items()})
        raw = self._guarded(frame, data, patsy.EvalFactor(self.code).eval, self.state(names), data)
        boxed = isinstance(raw, type(C(None)))
        table = self._table(raw.data if boxed else raw, frame.index, rows)
        first = columns.plain(table.iloc[:, 0])
        if as_number or (not boxed and first.dtype.kind in "iuf"):
            matrix = np.array([columns.numeric(values, self.code) for _, values in table.items()]).T
            return Values(matrix, ~complete | np.isnan(matrix).any(1))
        if not boxed and self.categories is None:
            self._check_meant_as_factor(first)
        if first.dtype.kind == "f" and self._from_integers(frame) and not np.any(first % 1 > 0):
            first = first.astype("Int64")
        extras = (raw.contrast, raw.levels) if boxed else ()
        return Values(first, ~complete | first.isna().to_numpy(), *extras)

    def _table(self, raw: Any, index: pd.Index, rows: Array | None) -> pd.DataFrame:
        if isinstance(raw, (pd.Series, pd.DataFrame)) and rows is None and not self.inputs:
            raw = columns.in_order(raw, index, repr(self.code))
        expected = len(index if rows is None else rows)
        if np.ndim(raw) == 0 or len(raw) != expected:
            raise ValueError(f"{self.code!r} does not give one value for each of {expected} rows.")
        table = pd.DataFrame(raw).set_axis(pd.RangeIndex(expected) if rows is None else rows)
        return table if rows is None else table.reindex(range(len(index)))

    def _from_integers(self, frame: pd.DataFrame) -> bool:
        return any(pd.api.types.infer_dtype(frame[name]) == "integer" for name in self.inputs)

    def _check_meant_as_factor(self, values: pd.Series) -> None:
        kind = pd.api.types.infer_dtype(values)
        if kind.startswith(("date", "time", "period", "complex")):
            raise ValueError(
                f"{self.code!r} holds {kind} values. Convert it to numbers in a unit of your "
                f"choice, or write C({self.code}) to treat it as a factor."
            )
        if values.dtype == object and kind != "boolean":
            columns.check_not_misread(values, self.code)

    def coded(self, values: Values, rows: Array | slice) -> Any:
        """The values on some rows as patsy takes them; the first call settles the levels."""
        if not values.categorical:
            self.n_columns = values.data.shape[1]
            return values.data[rows]
        codes, labels = columns.factorize(values.data.iloc[rows], self.code)
        if self.categories is None:
            order = labels.tolist() if values.levels is None else list(values.levels)
            self.categories = [level for level in order if level in labels]
            if len(labels) == 1:
                raise ValueError(
                    f"The factor {self.code!r} is constant: its one level is {order[0]!r}."
                )
        known = {level: i for i, level in enumerate(self.categories)}
        if unseen := [label for label in labels.tolist() if label not in known]:
            raise ValueError(
                f"{self.code!r} has the unseen level {unseen[0]!r}; "
                f"the model knows {self.categories!r}."
            )
        codes = np.array([known[label] for label in labels.tolist()], dtype=int)[codes]
        levels = pd.Index(self.categories, dtype=object, tupleize_cols=False)
        return C(pd.Categorical.from_codes(codes, levels), values.contrast)
