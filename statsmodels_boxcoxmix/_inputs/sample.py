"""The rows that a model is fitted to, from a formula or from arrays."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime import RemovedDataError
from .._types import Array
from . import arguments, columns
from .formulas import syntax
from .formulas.formula import Formula
from .mundlak import GroupMeans
from .times import TimeScale

_GROUPING = "grouping: "  # begins the role of a column that a random term groups by


@dataclass
class Rows:
    """Everything that grows with the data."""

    index: pd.Index
    endog: Array  # n × responses
    exog: Array  # with its constant column, if it has one
    codes: Array | None  # group numbers
    extras: dict[str, Array]  # weights, offsets and the like
    variables: pd.DataFrame | None = None  # the columns of the data that the covariates read
    sides: dict[str, Array] = field(default_factory=dict)  # the designs of further formulas
    inner_codes: Array | None = None  # the numbers of the units that are nested in the groups
    # The data as they were given, which are never saved, and the positions in them of these rows
    # (None for all). For arrays it is a frame with their index and no columns.
    frame: pd.DataFrame | None = None
    positions: Array | None = None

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
    # Set if the groups were no column of the data: each group's value in the column that
    # stands for them, under that column's name. It is empty if no column does.
    group_keys: pd.Index | None = None
    sides: dict[str, Formula] = field(default_factory=dict)  # of a hurdle, the masses and σ
    slopes: list[str] = field(default_factory=list)  # the columns with random coefficients
    total: int | None = None  # of the frequency weights, if there are any
    correlation: str | None = None  # of a group's errors
    # How the user's times became the extra "time". Without it, that extra counts a group's rows.
    time_scale: TimeScale | None = None
    inner_name: str | None = None  # the column of a second grouping factor, nested in the groups
    inner_labels: pd.MultiIndex | None = None  # of its units: the group's label, then their own
    inner_slopes: list[str] = field(default_factory=list)  # as ``slopes``, for those units
    mundlak: GroupMeans | None = None  # with mundlak=True: the last columns of the design
    typical_weight: float | None = None  # the median of any var_weights, once the rows are gone

    @property
    def nobs(self) -> int:
        return self.total or self.n_rows

    @property
    def grouped(self) -> bool:
        return self.n_groups < self.nobs

    @property
    def n_groups(self) -> int:
        return self.nobs if self.labels is None else len(self.labels)

    @property
    def data(self) -> Rows:
        if self.rows is None:
            raise RemovedDataError("This needs the data, which remove_data() has discarded.")
        return self.rows

    @property
    def formulas(self) -> list[Formula]:
        """Every formula that makes covariates."""
        return [] if self.formula is None else [self.formula, *self.sides.values()]

    def fingerprint(self) -> str:
        """Identifies the response's values, in any order."""
        if not self.digest and self.rows is not None:
            values, counts = self.rows.endog + 0.0, self.rows.extras.get("freq_weights")
            if counts is not None:  # as the repeated rows', where those can be held
                few = self.nobs <= arguments.MAX_CELLS // 10
                values = values.repeat(counts.astype(int), 0) if few else np.c_[values, counts]
            values = np.sort(values, axis=0).astype("<f8")
            self.digest = hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()
        return self.digest

    def without_rows(self) -> Sample:
        weights = None if self.rows is None else self.rows.extras.get("var_weights")
        typical = self.typical_weight if weights is None else float(np.median(weights))
        return replace(self, rows=None, digest=self.fingerprint(), typical_weight=typical)

    def with_group_means(self) -> Sample:
        """This sample with Mundlak's means after its covariates. There may be none to add."""
        rows = self.data
        if rows.codes is None or not self.grouped:
            raise ValueError("mundlak=True adds group means, so it needs groups of several rows.")
        # A row counts as the observations that it stands for, which for a binomial are its trials.
        weights = rows.endog.sum(1) if rows.endog.shape[1] == 2 else np.ones(len(rows.codes))
        weights = weights * rows.extras.get("var_weights", 1) * rows.extras.get("freq_weights", 1)
        means = GroupMeans.of(rows.exog, self.exog_names, rows.codes, weights)
        rows = replace(rows, exog=np.hstack([rows.exog, means.means[rows.codes]]))
        return replace(self, rows=rows, exog_names=self.exog_names + means.names, mundlak=means)


def _is_column(
    vector: pd.Series, name: Any, frame: pd.DataFrame, positions: Array | None, role: str
) -> bool:
    """Whether new data may supply a vector by its name: ``data.g // 2`` is named g too."""
    if not columns.has_column(frame, name):
        return role == "groups"
    own = columns.column(frame, name)
    return vector.equals(own if positions is None else own.iloc[positions])


def _group_keys(groups: pd.Series, codes: Array, frame: pd.DataFrame, kept: Array) -> pd.Index:
    """Find the column that a vector of groups was made from."""
    firsts = np.unique(codes, return_index=True)[1]
    named = columns.has_column(frame, groups.name)
    unique = frame.columns[~frame.columns.duplicated(keep=False)]
    names = [groups.name] if named else dict.fromkeys([*unique, *frame.index.names])
    labels, found = groups.iloc[firsts].tolist(), []
    for name in (name for name in names if columns.has_column(frame, name)):
        values = columns.column(frame, name)[kept]
        keys = values.iloc[firsts]
        if keys.hasnans or values.hasnans:
            continue
        # Without a name to go by, a covariate of the groups would match one to one as well.
        alike = named or all(a == b or str(a) == str(b) for a, b in zip(keys, labels, strict=True))
        if alike and keys.is_unique and values.array.equals(keys.array.take(codes)):
            found.append(pd.Index(keys.tolist(), name=name, tupleize_cols=False))
    return found[0] if len(found) == 1 else pd.Index([])


def _vectors(
    given: Mapping[str, Any], frame: pd.DataFrame, positions: Array | None, by_label: bool = True
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Groups and extras on the chosen rows, and the columns that they came from."""
    vectors, sources = {}, {}
    chosen = frame.index if positions is None else frame.index[positions]
    for role, values in given.items():
        if values is None:
            continue
        if np.ndim(values) == 0 and (_holds_labels(role) or isinstance(values, str)):
            values = columns.column(frame, values)
        elif np.ndim(values) == 0:
            values = np.full(len(frame), values)
        name = getattr(values, "name", None)
        whole = positions is not None and (len(values) == len(frame) or len(values) != len(chosen))
        vector = columns.aligned(values, frame.index if whole else chosen, role, by_label)
        vectors[role] = vector.iloc[positions] if whole else vector
        sources[role] = name if _is_column(vectors[role], name, frame, positions, role) else None
        if role in ("low", "high"):
            vectors[role] = pd.Series(columns.limit(vectors[role], role), chosen)
    return vectors, sources


def _holds_labels(role: str) -> bool:
    return role in ("groups", "time") or role.startswith(_GROUPING)


def _extras(vectors: Mapping[str, pd.Series], sources: Mapping[str, Any]) -> dict[str, Array]:
    return {
        role: columns.numeric(values, sources[role] or role)
        for role, values in vectors.items()
        if not _holds_labels(role)
    }


def _usable(vectors: Mapping[str, pd.Series], n: int) -> Array:
    return ~np.any([np.zeros(n, bool), *(values.isna() for values in vectors.values())], axis=0)


def _counted(vectors: Mapping[str, pd.Series], n: int, zero_drops: Iterable[str]) -> Array:
    """Whether each row counts at all, which it does not if one of these weights is 0."""
    counted = np.ones(n, bool)
    for role in (role for role in zero_drops if role in vectors):
        counted &= columns.numeric(vectors[role], role) != 0
        if not counted.any():
            raise ValueError(f"{role} are all 0.")
    return counted


def _refuse_missing(named: Mapping[str, Any]) -> None:
    for name, values in named.items():
        if pd.isna(values).any():
            raise columns.MissingValuesError(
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
    frame: pd.DataFrame,
) -> Reading:
    rows.index = rows.index if kept.all() else rows.index[kept]
    rows.frame, rows.positions = frame, None if kept.all() else np.flatnonzero(kept)
    every = slice(None) if kept.all() else kept
    rows.extras = {role: values[kept] for role, values in _extras(vectors, sources).items()}
    named = zip(
        [*names[0], *names[1], *rows.extras],
        [*rows.endog.T, *rows.exog.T, *rows.extras.values()],
        strict=True,
    )
    for name, values in named:
        # Only a response can still be missing, and only where that was asked for.
        good = ~np.isinf(values) if name in names[0] else np.isfinite(values)
        good |= name in ("low", "high")  # an infinite limit is none
        columns.require(good, values, rows.index, f"{name!r} is not finite")
    numbers = {role: sources[role] for role in sources if not role.startswith(_GROUPING)}
    sample = Sample(rows, len(rows.index), *names, None, numbers, formula, pandas)
    if "groups" in vectors:
        groups = vectors["groups"].iloc[every]
        codes = set_groups(sample, groups, sources["groups"])
        if not columns.has_column(frame, sources["groups"]):
            sample.group_keys = _group_keys(groups, codes, frame, kept)
    labels = {role: values for role, values in vectors.items() if _holds_labels(role)}
    return Reading(sample, labels, kept, {}, [])


def set_groups(sample: Sample, values: pd.Series, source: Any) -> Array:
    """Group a sample's rows by these values, from the column ``source``; return the codes."""
    codes, labels = columns.factorize(values, source or "groups")
    sample.labels = labels.set_names([source] if labels.nlevels == 1 else labels.names)
    sample.data.codes, sample.sources["groups"], sample.group_keys = codes, source, None
    return codes


class Side(NamedTuple):
    """A formula with no response, such as lme4's ``(x | g)``, on a sample's rows."""

    formula: Formula
    exog: Array


class Reading(NamedTuple):
    """A sample, with what was read beside it for each kind of model to interpret."""

    sample: Sample  # its groups are those of ``groups=`` alone
    labels: dict[str, pd.Series]  # groups, times and grouping columns, before rows were dropped
    kept: Array  # whether each of those rows is in the sample
    sides: dict[str, Side]
    terms: list[syntax.RandomTerm]

    def column(self, name: str) -> pd.Series:
        """A column that a random term groups by, on the sample's rows."""
        return self.labels[_GROUPING + name][self.kept]

    def grouping(self, term: syntax.RandomTerm) -> tuple[Array, pd.Index]:
        """Each row's code in a random term's grouping factor, and the labels."""
        each = [columns.factorize(self.column(name), name) for name in term.columns]
        return each[0] if len(each) == 1 else columns.combined(each)

    def slopes(self, term: syntax.RandomTerm) -> Side | None:
        """The design of a random term's effects, or None for an intercept alone."""
        return self.sides.get(_GROUPING + term.name)


def read_formula(
    text: str,
    data: Any,
    names: Mapping[str, Any],
    subset: Any,
    missing: str,
    others: Mapping[str, str],
    any_response: bool = False,
    zero_drops: Iterable[str] = (),
    **given: Any,
) -> Reading:
    """Read the rows that are complete in a formula, its random terms and the formulas ``others``.

    ``given`` are the groups, times and extras, as names or vectors. A row is left out if one of
    the extras named in ``zero_drops`` is 0. See `Formula.fit` for ``any_response``.
    """
    arguments.choice("missing", missing, ["drop", "raise", "none"])
    terms = syntax.split_random(text).random
    frame = columns.as_frame(data)
    positions = None if subset is None else columns.subset_positions(subset, frame.index)
    given |= {_GROUPING + name: name for term in terms for name in term.columns}
    vectors, sources = _vectors(given, frame, positions)
    whole, frame = frame, frame if positions is None else frame.iloc[positions]
    if not len(frame):
        raise ValueError("The data have no rows" + ("." if subset is None else " in the subset."))
    if not syntax.has_response(text):
        raise ValueError(f"The formula {text!r} needs a response on the left of '~'.")
    others = {**others, **{_GROUPING + t.name: t.re_formula for t in terms if t.re_formula}}
    counted, sides = _counted(vectors, len(frame), zero_drops), {}
    named = {sources[role] or role: values for role, values in vectors.items()}
    gaps = {name: values.isna().to_numpy() for name, values in named.items()}
    gaps["a weight other than 0"] = ~counted
    for other in others.values():
        gaps[other] = ~Formula.fit(other, frame, names, gaps)[1].kept
    any_response = any_response and missing == "drop"
    formula, (endog, exog, kept) = Formula.fit(text, frame, names, gaps, any_response)
    factors = [*formula.responses, *formula.factors.values()]
    for role, other in others.items():
        own, matrices = Formula.fit(other, frame, names, {text: ~kept})
        sides[role] = Side(own, matrices.exog)
        factors += own.factors.values()
        for name, values in zip(own.column_names, matrices.exog.T, strict=True):
            columns.require(
                np.isfinite(values), values, frame.index[kept], f"{name!r} is not finite"
            )
    if missing != "drop" and not kept[counted].all():
        _refuse_missing({name: frame[name] for factor in factors for name in factor.inputs})
        _refuse_missing(named)
        _refuse_missing({text: np.array([np.nan])})
    endog_names = [factor.code for factor in formula.responses]
    if len(endog_names) != endog.shape[1]:
        endog_names = [f"{endog_names[0]}[{i}]" for i in range(endog.shape[1])]
    rows, both = Rows(frame.index, endog, exog, None, {}), (endog_names, formula.column_names)
    inputs = {name: None for factor in factors[len(formula.responses) :] for name in factor.inputs}
    variables = frame[list(inputs)].reset_index(drop=True)
    rows.variables = variables if kept.all() else variables[kept].reset_index(drop=True)
    read = _assemble(rows, kept, both, vectors, sources, formula, True, frame)
    rows.frame = whole.copy(deep=False)
    rows.positions = rows.positions if positions is None else positions[kept]
    return read._replace(sides=sides, terms=terms)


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


def from_arrays(
    endog: Any, exog: Any, missing: str, any_response: bool = False, **given: Any
) -> Sample:
    """The sample of `read_arrays`."""
    return read_arrays(endog, exog, missing, any_response, **given).sample


def read_arrays(
    endog: Any,
    exog: Any,
    missing: str,
    any_response: bool = False,
    zero_drops: Iterable[str] = (),
    **given: Any,
) -> Reading:
    """Read arrays, matching pandas objects by index; see `Formula.fit` for ``any_response``."""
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
    frame = pd.DataFrame(index=index)
    vectors, sources = _vectors(given, frame, None, any(indexed))
    gaps = np.isnan(y).all(1) if any_response and missing == "drop" else np.isnan(y).any(1)
    kept = _usable(vectors, len(y)) & ~gaps & ~np.isnan(x).any(1)
    every = dict(zip([*endog_names, *exog_names], [*y.T, *x.T], strict=True)) | vectors
    if missing != "drop" and not kept.all():
        _refuse_missing(every)
    if not (kept := kept & _counted(vectors, len(y), zero_drops)).any():
        raise columns.no_rows_left({name: pd.isna(values) for name, values in every.items()})
    rows = Rows(index, y[kept], x if kept.all() else x[kept], None, {})
    pandas = any(indexed) or named or (right_named and exog is not None)
    return _assemble(rows, kept, (endog_names, exog_names), vectors, sources, None, pandas, frame)
