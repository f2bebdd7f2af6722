"""Reading a sample from a formula and data, or from arrays."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from . import arguments, columns
from .formulas import syntax
from .formulas.formula import Formula
from .sample import Rows, Sample

_GROUPING = "grouping: "  # begins the role of a column that a random term groups by


def _is_column(
    vector: pd.Series, name: Any, frame: pd.DataFrame, positions: Array | None, role: str
) -> bool:
    """Whether new data may supply a vector by its name: ``data.g // 2`` is named g too."""
    if not columns.has_column(frame, name):
        return role == "groups"
    own = columns.column(frame, name)
    return vector.equals(own if positions is None else own.iloc[positions])


def find_group_keys(groups: pd.Series, codes: Array, frame: pd.DataFrame, kept: Array) -> pd.Index:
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
            sample.group_keys = find_group_keys(groups, codes, frame, kept)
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
    left, named = columns.as_table(endog, "endog")
    if not left.size:
        raise ValueError("endog is empty.")
    default = ["y"] if left.shape[1] == 1 else [f"y{i + 1}" for i in range(left.shape[1])]
    endog_names = [str(name) for name in left.columns] if named else default
    right, right_named = columns.as_table(
        pd.DataFrame({"const": 1.0}, left.index) if exog is None else exog, "exog"
    )
    if all(indexed):
        right = columns.in_order(right, left.index, "exog")
    if len(right) != len(left):
        raise ValueError(f"endog has {len(left)} rows, but exog has {len(right)}.")
    index = right.index if indexed == [False, True] else left.index
    exog_names = [str(name) if right_named else f"x{j + 1}" for j, name in enumerate(right.columns)]
    y, x = columns.as_matrix(left, endog_names), columns.as_matrix(right, exog_names)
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
