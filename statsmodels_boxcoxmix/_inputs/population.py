"""The rows that means and effects average over: their subsets, and the values set for them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from .._runtime import RemovedDataError, warn
from .._types import Array
from . import arguments, columns
from .formulas import variables
from .targets import OFFSETS, OffsetVariable, Reader, Target, own_column

MAX_ESTIMATES = 5000  # of one table, since their whole covariance is held


@dataclass(frozen=True)
class Population:
    """Rows to average. A *cell* is one *setting* of the grid, applied to one subset."""

    reader: Reader
    target: Target  # each kind of row once, with its frequency
    subsets: Array  # the number of each row's subset
    subset_labels: pd.DataFrame  # a row for each subset, and a column for each variable of ``by``
    grid: dict[str, pd.Series]  # the values of each variable of ``at``
    in_offset: list[OffsetVariable]
    as_read: Target  # every row

    @classmethod
    def read(
        cls,
        reader: Reader,
        data: Any,
        at: Any,
        by: Any,
        marginal: bool,
        given: Mapping[str, Any],
        per_cell: int = 1,
    ) -> Population:
        """From the arguments of ``get_means``, for ``per_cell`` estimates in each cell."""
        if data is None and reader.sample.rows is None:
            raise RemovedDataError(
                "remove_data() has discarded the rows to average over. Pass them as data=."
            )
        wanted = _wanted(reader, at)
        reader.check_estimable(wanted)
        # Fixed effects may depend on the covariates, so each row must keep its own group's.
        marginal = arguments.flag("marginal", marginal) and not reader.parameters.mixing.conditional
        if (
            data is not None
            and wanted
            and reader.sample.formula is not None
            and reader.sample.mundlak is None
        ):
            data = _with_columns(columns.as_frame(data), wanted)
        target = replace(reader, keywords=(*reader.keywords, "freq_weights")).read(
            data, marginal, given
        )
        target, subsets, labels = _divided(target, _by_columns(target, by, data))
        if wanted:
            reader.check_variables(target)
        grid = {name: _grid_values(target, name, values) for name, values in wanted.items()}
        for name in set(grid) & set(labels.columns):
            raise ValueError(
                f"{name!r} is in both at and by. To set it within its own subsets, pass by= as a "
                "Series of another name."
            )
        check_size(math.prod(map(len, grid.values())), len(labels) * per_cell, len(target))
        in_offset = reader.offset_variables(target)
        distinct, rows = _distinct(reader, target, subsets, set(grid))
        return cls(reader, distinct, subsets[rows], labels, grid, in_offset, target)

    @property
    def n_settings(self) -> int:
        """The number of combinations of the grid's values."""
        return math.prod(map(len, self.grid.values()))

    def cells(self, quantities: pd.Series | None = None) -> pd.DataFrame:
        """The estimates' labels: by any quantities, then by setting, then by subset."""
        cells = pd.DataFrame(index=range(1))
        factors = [v.to_frame() for v in (quantities, *self.grid.values()) if v is not None]
        for labels in (*factors, self.subset_labels):
            cells = cells.merge(labels, how="cross")
        return cells

    def at(self, settings: range) -> Target:
        """The rows under each of some settings in turn."""
        target, n = self.target, len(self.target)
        if not self.grid:
            return target
        if len(settings) > 1:
            target = target.take(np.tile(np.arange(n), len(settings)))
        places = np.unravel_index(np.repeat(settings, n), [len(v) for v in self.grid.values()])
        values = {
            name: v.array.take(at) for (name, v), at in zip(self.grid.items(), places, strict=True)
        }
        target = self.reader.assigned(target, values, self.in_offset)
        for row in np.flatnonzero(np.isnan(target.exog).any(1) | ~np.isfinite(target.offset))[:1]:
            shown = ", ".join(f"{name}={value[row]}" for name, value in values.items())
            raise ValueError(f"The formula or the offset has no value at {shown}.")
        return target

    def batches(self) -> Iterator[tuple[Target, Array]]:
        """The rows under several settings at a time, and the numbers of their cells."""
        size = max(2_000_000 // (len(self.target) * (self.target.exog.shape[1] + 10)), 1)
        size = size if self.reader.rows_stand_alone(self.target) else 1
        for start in range(0, self.n_settings, size):
            settings = range(start, min(start + size, self.n_settings))
            firsts = len(self.subset_labels) * np.arange(len(settings))
            yield self.at(settings), np.add.outer(firsts, self.subsets).ravel()

    def offset_notes(self, changed: list[str]) -> list[str]:
        """Say what an offset does as some variables change, and warn if it should have moved."""
        found, target = [], self.as_read
        for role in (role for role in OFFSETS if role in target.extras):
            moving = [v.name for v in self.in_offset if v.role == role and v.name in changed]
            if moving:
                found.append(f"The {role} moves with {moving[0]}, and the estimates include that.")
                continue
            found.append(f"Each row's {role} is held fixed.")
            for name in _followed(target, role, list(dict.fromkeys(changed))):
                warn(
                    f"The {role} follows {name!r} closely, but is not proportional to it, so it "
                    f"is held fixed as {name!r} changes. To move both, use get_means with data= "
                    f"and {role}= for each value.",
                    ValueWarning,
                )
        return found


def _followed(target: Target, role: str, names: list[str]) -> list[str]:
    """The numbers whose ranks are nearly those of an offset or an exposure."""
    some = slice(None, None, 1 + len(target) // 2000)
    frame, given = target.data.frame.iloc[some], target.extras[role][some]
    numbers = [n for n in names if n in frame and columns.plain(frame[n]).dtype.kind in "iuf"]
    varied = [name for name in numbers if frame[name].nunique() > 4 and np.ptp(given)]
    return [name for name in varied if abs(stats.spearmanr(frame[name], given)[0]) > 0.98]


def check_size(n_settings: int, per_setting: int, n_rows: int) -> None:
    if n_settings * per_setting > MAX_ESTIMATES:
        raise ValueError(
            f"The grid is too large: at and by ask for {n_settings * per_setting:,} estimates, "
            f"above the limit of {MAX_ESTIMATES:,}. Use fewer values, or bin a number in by."
        )
    arguments.cells("The grid of at", n_rows, n_settings, " Use fewer values, or fewer rows.")


def _wanted(reader: Reader, at: Any) -> dict[str, Any]:
    """The variables of ``at`` with their values; None stands for all that the rows have."""
    if isinstance(at, (str, list, tuple)) and all(isinstance(name, str) for name in at):
        at = dict.fromkeys([at] if isinstance(at, str) else at)
    if not isinstance(at := {} if at is None else at, Mapping):
        raise ValueError(f"at must be a dict such as {{'x': [0, 1]}}, not {type(at).__name__}.")
    sources = reader.sample.sources
    known = [*reader.variables, *filter(None, map(sources.get, (*reader.keywords, "time")))]
    for name in at:
        if name not in known:
            advice = " For each group's own mean, pass it as by=, with marginal=False."
            raise ValueError(
                f"at sets {name!r}, which is not a variable of the model; those are {known!r}."
                + (advice if name == sources.get("groups") else arguments.suggestion(name, known))
            )
        variables.check_settable(reader.sample, name)
    return {name: None if v is None else _as_series(name, v) for name, v in at.items()}


def _as_series(name: str, values: Any) -> pd.Series:
    values = columns.as_pandas(values)
    if not pd.api.types.is_list_like(values):
        values = [values]
    if hasattr(values, "__len__"):
        check_size(len(values), 1, 1)
    values = pd.Series(sorted(values) if isinstance(values, set) else list(values), name=name)
    if not len(values) or values.hasnans:
        raise ValueError(f"at gives {name!r} {'a missing value' if len(values) else 'no values'}.")
    return values.drop_duplicates(ignore_index=True)


def _with_columns(frame: pd.DataFrame, wanted: Mapping[str, Any]) -> pd.DataFrame:
    """New data need not hold the variables that are set."""
    lacking = {name: v for name, v in wanted.items() if name not in frame and v is not None}
    return frame.assign(**{name: values.iloc[0] for name, values in lacking.items()})


def _grid_values(target: Target, name: str, values: pd.Series | None) -> pd.Series:
    """The values that a variable is set to, in the type of its column."""
    frame = target.data.frame
    if values is None:
        present = columns.column(frame, name).dropna()
        firsts = np.unique(columns.factorize(present, name)[0], return_index=True)[1]
        return present.iloc[firsts].reset_index(drop=True)
    dtype = frame[name].dtype if name in frame else values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return values.astype(dtype) if values.isin(dtype.categories).all() else values
    if dtype.kind in "iuf" and values.dtype.kind not in "iufb":
        raise ValueError(f"at gives {name!r} the values {values.tolist()!r}, but it holds numbers.")
    if dtype.kind in "mM" or (dtype.kind == "b" and values.isin([0, 1]).all()):
        return values.astype(dtype)
    return values


def _by_columns(target: Target, by: Any, data: Any) -> dict[Any, pd.Series]:
    """The variables of ``by``, on the complete rows."""
    items = [] if by is None else list(by) if isinstance(by, (list, tuple)) else [by]
    if len(items) == len(target.index) > 10:  # a list of labels, not of names
        items = [items]
    found = {}
    for i, item in enumerate(items):
        if np.ndim(item) == 0:
            name, values = item, _column(target, item)
        else:
            name = getattr(item, "name", None) or ("by" if len(items) == 1 else f"by{i + 1}")
            values = _on_rows(target, item, data)
        if name in found:
            raise ValueError(f"by has {name!r} twice.")
        found[name] = values
    return found


def _column(target: Target, name: Any) -> pd.Series:
    frame, sample = target.data.frame, target.data.sample
    if not target.own or columns.has_column(frame, name):
        return columns.column(frame, name)
    return own_column(sample, name)[target.complete]


def _on_rows(target: Target, values: Any, data: Any) -> pd.Series:
    """A vector for the rows; for a fit's own it may also cover those that the fit dropped."""
    rows = target.data.sample.rows if data is None else None
    frame, positions = (None, None) if rows is None else (rows.frame, rows.positions)
    if frame is not None and positions is not None and len(values) == len(frame):
        return columns.aligned(values, frame.index, "by").iloc[positions][target.complete]
    return columns.aligned(values, target.index, "by", target.labelled)[target.complete]


def _divided(target: Target, by: Mapping[Any, pd.Series]) -> tuple[Target, Array, pd.DataFrame]:
    """The rows that count, the number of each one's subset, and the subsets' labels."""
    counts, index = target.counts, target.data.frame.index
    columns.require((counts >= 0) & np.isfinite(counts), counts, index, "'freq_weights' is invalid")
    known = np.all([np.ones(len(target), bool), *(v.notna() for v in by.values())], axis=0)
    if not counts[known].any():
        raise ValueError(
            "There are no rows to average over: the data are empty, or every row has a missing "
            "value or a weight of 0."
        )
    if dropped := len(target.index) - known.sum():
        warn(f"{dropped} rows have missing values, and are left out.", ValueWarning)
    subsets = np.zeros(known.sum(), int)
    for name, values in by.items():
        codes = columns.factorize(values[known], str(name))[0]
        subsets = np.unique(subsets * (codes.max() + 1) + codes, return_inverse=True)[1]
    firsts = np.flatnonzero(known)[np.unique(subsets, return_index=True)[1]]
    labels = pd.DataFrame(
        {name: v.array.take(firsts) for name, v in by.items()}, range(len(firsts))
    )
    for empty in np.flatnonzero(np.bincount(subsets, counts[known]) == 0):
        raise ValueError(
            f"The subset {labels.iloc[empty].to_dict()!r} is empty: its weights are 0."
        )
    counted = known & (counts > 0)
    return target if counted.all() else target.take(counted), subsets[counted[known]], labels


def distinct_rows(keys: list[Any]) -> tuple[Array, Array]:
    """The first row of each combination of some columns' values, and each row's combination."""
    table = pd.DataFrame({i: getattr(key, "array", key) for i, key in enumerate(keys)})
    hashes = hash_pandas_object(table, index=False).to_numpy()
    return np.unique(hashes, return_index=True, return_inverse=True)[1:]


def _distinct(
    reader: Reader, target: Target, subsets: Array, ignored: set[str]
) -> tuple[Target, Array]:
    """Each kind of row once, and the places of those rows. They may differ in ``ignored``."""
    rows, frame = np.arange(len(target)), target.data.frame
    if not reader.rows_stand_alone(target):
        return target, rows
    frame = variables.with_categories(reader.sample, frame, reader.variables)
    target = replace(target, data=target.data._replace(frame=frame))
    keys = [frame[name] for name in reader.variables if name not in ignored]
    rows, kinds = distinct_rows([*keys, subsets, *target.identifiers()])
    distinct = target.take(rows)
    frequencies = np.bincount(kinds, target.extras.get("freq_weights")).astype(float)
    return replace(distinct, extras={**distinct.extras, "freq_weights": frequencies}), rows
