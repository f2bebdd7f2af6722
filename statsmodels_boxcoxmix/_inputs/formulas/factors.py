"""The variables of a formula, each evaluated on its own."""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from ..._runtime import quietly
from ..._types import Array
from .. import arguments, columns
from . import stateful
from .syntax import SPELLINGS, advice_on

_BOX = type(C(None))  # what C(x) returns: the values, with any contrast and levels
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


def _unknown_in(code: str, name: str, frame: pd.DataFrame) -> ValueError:
    if name in SPELLINGS and (f"{name}(" in code or (name in ("T", "F") and name != code)):
        return ValueError(f"{code!r} uses R's {name!r}. Write {SPELLINGS[name]}.")
    return unknown_name(name, frame)


def _multiplies(code: str, name: str) -> bool:
    """Whether an expression takes a product or a power of a column."""
    return any(
        name in names_in(ast.unparse(node))
        for node in ast.walk(ast.parse(code.strip(), mode="eval"))
        if isinstance(getattr(node, "op", None), (ast.Mult, ast.Pow))
        or getattr(getattr(node, "func", None), "attr", None) in ("pow", "power", "square")
    )


def _is_sum(code: str) -> bool:
    node = ast.parse(code.strip(), mode="eval").body
    while isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("I", "C") and node.args:
        node = node.args[0]
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)


class Values(NamedTuple):
    """An evaluated factor: a matrix of numbers, or a Series of labels."""

    data: Any
    missing: Array
    contrast: Any = None
    levels: Any = None

    @property
    def categorical(self) -> bool:
        return isinstance(self.data, pd.Series)

    def agrees(self, rows: Array, part: Values) -> bool:
        """Whether ``part`` holds the same as these values do on some rows."""
        if self.data.shape[1:] != part.data.shape[1:] or np.any(self.missing[rows] != part.missing):
            return False
        known = ~part.missing
        if self.categorical:
            return bool(self.data.iloc[rows[known]].tolist() == part.data[known].tolist())
        own = self.data[rows[known]]
        rounding = 1e-12 * np.abs(own[np.isfinite(own)]).max(initial=0)
        return bool(np.allclose(part.data[known], own, rtol=1e-9, atol=rounding))


class _Columns(dict[str, pd.Series]):
    """Cleaned columns, by name."""

    @classmethod
    def of(cls, frame: pd.DataFrame, names: list[str]) -> _Columns:
        return cls({name: columns.plain(columns.column(frame, name)) for name in names})

    def complete(self, n: int) -> Array:
        return ~np.any([np.zeros(n, bool), *(values.isna() for values in self.values())], axis=0)

    def as_floats(self, code: str) -> _Columns:
        """Integer columns as floats, since integers overflow and refuse negative powers.

        Integers too large for floats are ids, and stay exact unless ``code`` multiplies them.
        """
        chosen = [
            name
            for name, values in self.items()
            if values.dtype.kind in "iu"
            and (not columns.is_huge(values) or _multiplies(code, name))
        ]
        if not chosen or "str" in names_in(code):
            return self
        return _Columns(self | {name: self[name].astype(float) for name in chosen})

    def call(self, code: str, function: Callable[[_Columns], Any]) -> Any:
        """Evaluate on floats, or on integers if that fails (as ``k & 1`` does) or gives text."""
        if (floats := self.as_floats(code)) is self:
            return function(self)
        try:
            result = function(floats)
        except patsy.PatsyError:
            return function(self)
        values = result.data if isinstance(result, _BOX) else result
        if getattr(getattr(values, "dtype", None), "kind", "f") in "OUT":
            with suppress(patsy.PatsyError):
                return function(self)
        return result

    def probes(self, n: int) -> Iterator[Array]:
        """Sets of rows on which a mean, a rank, a lag or a limit would come out differently."""
        shuffled = np.random.default_rng(0).permutation(n)
        yield shuffled[: min(n // 2 + 1, 500)]
        singles = {0, n - 1, int(shuffled[0])}
        for values in self.values():
            singles.add(int(np.argmax(values.isna())))
            if values.dtype.kind in "iuf" and values.notna().any():
                singles.update([int(values.argmin()), int(values.argmax())])
        yield from np.array(sorted(singles))[:, None]


@dataclass
class Factor:
    """An expression, with what it learnt from the data that it was fitted to."""

    code: str
    inputs: list[str]
    memory: list[stateful.Learnt]  # of its stateful transforms, such as splines
    categories: list[Any] | None = None
    n_columns: int | None = None
    drop_last: bool = False  # of a basis that holds a constant, as the model already does
    context: str | None = None  # if a row's value depends on the others: a digest of them all

    def state(self, names: Mapping[str, Any]) -> dict[str, Any]:
        """The state with which patsy evaluates it."""
        state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([names])
        patsy.EvalFactor(self.code).memorize_passes_needed(state, environment)
        stateful.restore(state["transforms"], self.memory)
        return state

    def learn(self, frame: pd.DataFrame, names: Mapping[str, Any], rows: Array) -> None:
        """Fit transforms such as ``center`` to the given rows."""
        factor, state = patsy.EvalFactor(self.code), self.state(names)
        for number in range(len(state["pass_bins"])):
            data = _Columns.of(frame.iloc[rows], self.inputs)
            self._guarded(frame, data, factor.memorize_chunk, state, number)
            factor.memorize_finish(state, number)
        self.memory = stateful.learnt_by(state["transforms"])

    def digest(self, frame: pd.DataFrame) -> str:
        """Identifies the columns that it reads, row by row."""
        table = pd.DataFrame(_Columns.of(frame, self.inputs))
        hashes = pd.util.hash_pandas_object(table, index=False).to_numpy()
        return hashlib.sha256(hashes.tobytes()).hexdigest()

    def learn_context(self, frame: pd.DataFrame, names: Mapping[str, Any], whole: Values) -> None:
        """Find out whether a row's value depends on the others, by trying some rows alone."""
        if not self.inputs or self.code in self.inputs:
            return
        data, as_number = frame[self.inputs], not whole.categorical
        with quietly():
            if _HANDLES_MISSING.intersection(names_in(self.code)) and data.notna().all(axis=None):
                gappy = data.reset_index(drop=True).drop(len(data) // 2).reindex(range(len(data)))
                with suppress(ValueError):  # new data may have gaps where these have none
                    data, whole = gappy, self.evaluate(gappy, names, as_number)
            for rows in _Columns.of(data, self.inputs).probes(len(data)):
                # An expression that raises on a few rows cannot mislead, so it needs no warning.
                with suppress(ValueError):
                    if not whole.agrees(rows, self.evaluate(data.iloc[rows], names, as_number)):
                        self.context = self.digest(frame)
                        return

    def _guarded(self, frame: pd.DataFrame, data: _Columns, function: Any, *args: Any) -> Any:
        """Call one of patsy's methods, and reword its errors to name their cause."""
        try:
            return data.call(self.code, partial(function, *args))
        except patsy.PatsyError as error:
            cause = error.__cause__ or error
            if isinstance(cause, NameError):
                name = cause.name or str(cause).split("'")[1]
                raise _unknown_in(self.code, name, frame) from None
            for name, values in data.items():
                if values.dtype == object and isinstance(cause, TypeError):
                    raise columns.text_error(values, name) from None
            advice = advice_on(self.code)
            raise ValueError(f"Cannot evaluate {self.code!r}: {cause}{advice}") from cause

    def evaluate(self, frame: pd.DataFrame, names: Mapping[str, Any], as_number: bool) -> Values:
        data, n = _Columns.of(frame, self.inputs), len(frame)
        complete = data.complete(n) | bool(_HANDLES_MISSING.intersection(names_in(self.code)))
        # Splines and the like refuse missing values.
        rows = np.flatnonzero(complete) if self.memory and not complete.all() else None
        if rows is not None:
            data = _Columns({name: values.iloc[rows] for name, values in data.items()})
        raw = self._guarded(frame, data, patsy.EvalFactor(self.code).eval, self.state(names))
        boxed = isinstance(raw, _BOX)
        table = self._table(raw.data if boxed else raw, frame.index, rows)
        first = columns.plain(table.iloc[:, 0])
        if pd.api.types.infer_dtype(first) == "boolean" and _is_sum(self.code):
            raise ValueError(
                f"{self.code!r} adds Booleans, which numpy reads as 'or'. Write I(1 * a + b) to "
                "count them, or I(a | b)."
            )
        if as_number and self.categories:  # a binomial response with two labels
            coded = columns.successes(first, self.code, self.categories)
            return Values(coded[:, None], ~complete | np.isnan(coded))
        if as_number or (not boxed and first.dtype.kind in "iuf"):
            matrix = np.array([columns.numeric(values, self.code) for _, values in table.items()]).T
            matrix = matrix[:, :-1] if self.drop_last else matrix
            return Values(matrix, ~complete | np.isnan(matrix).any(1))
        if not boxed and self.categories is None:
            self._check_meant_as_factor(first)
        if (
            first.dtype.kind == "f"
            and self._from_integers(frame)
            and not np.any((first % 1 > 0) | (first.abs() >= 2**63))
        ):
            first = first.astype("Int64")
        extras = (raw.contrast, raw.levels) if boxed else ()
        return Values(first, ~complete | first.isna().to_numpy(), *extras)

    def _table(self, raw: Any, index: pd.Index, rows: Array | None) -> pd.DataFrame:
        if isinstance(raw, (pd.Series, pd.DataFrame)) and rows is None and not self.inputs:
            raw = columns.in_order(raw, index, repr(self.code))
        expected = len(index if rows is None else rows)
        if np.ndim(raw) == 0 or len(raw) != expected or np.shape(raw)[1:] == (0,):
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
                f"the model knows [{arguments.listed(self.categories)}]."
            )
        codes = np.array([known[label] for label in labels.tolist()], dtype=int)[codes]
        levels = pd.Index(self.categories, dtype=object, tupleize_cols=False)
        return C(pd.Categorical.from_codes(codes, levels), values.contrast)
