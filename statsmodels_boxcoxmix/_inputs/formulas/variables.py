"""How a model's covariates change with each variable of the data."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._runtime import warn
from ..._types import Array
from .. import arguments, columns
from ..sample import Sample
from .factors import Factor
from .formula import Formula

_STEP = 1e-5  # of a variable's standard deviation
_SMOOTH = 1e-4  # how closely neighbouring slopes agree where a term has a derivative
_MOST_STEPS = 50  # of a step function, to get a contrast each


class Slope(NamedTuple):
    """The derivatives of some columns of the design, whose last column is the offset."""

    name: str
    columns: Array
    rates: Array

    def for_rows(self, rows: Array) -> Slope:
        return self._replace(rates=self.rates[rows])


class Contrast(NamedTuple):
    """Those columns at the reference level and at another: a row each, or one for all."""

    name: str
    columns: Array
    before: Array
    after: Array
    width: int = 1  # divides the change: a count goes from one below to one above

    def for_rows(self, rows: Array) -> Contrast:
        before, after = (own[rows] if len(own) > 1 else own for own in (self.before, self.after))
        return self._replace(before=before, after=after)


def middles(values: Array, counts: Array, subsets: Array, at: str) -> Array:
    """The mean or median of each column within each subset, its rows counted so many times."""
    order = np.argsort(subsets, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(subsets))[:-1])
    return np.array([_middle(values[rows], counts[rows], at) for rows in members])


def _middle(values: Array, counts: Array, at: str) -> Array:
    if at != "median":
        return counts @ values / counts.sum()
    order = np.argsort(values, axis=0)
    reached, ordered = np.cumsum(counts[order], axis=0), np.take_along_axis(values, order, 0)
    ends = [(2 * reached >= reached[-1]).argmax(0), (2 * reached > reached[-1]).argmax(0)]
    return np.take_along_axis(ordered, np.array(ends), 0).mean(0)


def in_several_columns(sample: Sample) -> list[str]:
    """The variables that enter more than one column, a factor's own dummies counting as one."""
    counts: dict[str, int] = {}
    for formula in sample.formulas:
        for term in formula.terms:
            factors = [formula.factors[code] for code in term.factors]
            own_dummies = len(factors) == 1 and factors[0].categories is not None
            width = 1 if own_dummies else sum(block.n_columns for block in term.blocks)
            for name in dict.fromkeys(name for factor in factors for name in factor.inputs):
                counts[name] = counts.get(name, 0) + width
    return [name for name, count in counts.items() if count > 1]


def in_terms_with(sample: Sample, name: str) -> list[str]:
    """A variable, and the others in the terms that it enters."""
    found = [name]
    for formula in sample.formulas:
        for term in formula.terms:
            inputs = [each for code in term.factors for each in formula.factors[code].inputs]
            found += inputs if name in inputs else []
    return list(dict.fromkeys(found))


def chosen(variables: Any, known: list[str]) -> list[str]:
    """The names that ``variables`` asks for, checked."""
    if isinstance(variables, str):
        variables = known if variables == "all" else [variables]
    if not np.iterable(variables) or not (names := list(variables)):
        raise ValueError(f"variables must be 'all' or a list of names among {known!r}.")
    for name in names:
        if name not in known:
            raise ValueError(
                f"{name!r} is not a variable of the covariates, which read {known!r}."
                + arguments.suggestion(str(name), known)
            )
    return list(dict.fromkeys(names))


class _Use(NamedTuple):
    """A factor of a formula that uses some variable."""

    formula: Formula
    factor: Factor

    def values(self, frame: pd.DataFrame) -> Array:
        """As numbers (n × m); a level is its place among the categories."""
        levels = self.factor.categories
        data = self.factor.evaluate(frame, self.formula.names, levels is None).data
        if levels is None:
            return data
        return pd.Index(levels, dtype=object).get_indexer(np.ravel(data.astype(object)))[:, None]

    def reference(self) -> int:
        """The place of the level that its contrasts leave out, or else of the first."""
        for block in (block for term in self.formula.terms for block in term.blocks):
            coding = block.contrasts.get(self.factor.code)
            if coding is not None and len(empty := np.flatnonzero(~coding.any(1))) == 1:
                return int(empty[0])
        return 0

    def jumps(self, frame: pd.DataFrame, name: str) -> bool:
        """Whether it is discontinuous in a number: bisection closes in on any jump."""
        if self.factor.categories is not None or self.factor.code == name:
            return self.factor.categories is not None
        firsts = np.unique(frame[name].to_numpy(float), return_index=True)[1]
        rows = frame[self.factor.inputs].iloc[firsts[:: 1 + len(firsts) // 200].tolist()]
        low = rows[name].to_numpy(float)
        high = np.append(low[1:], frame[name].max())
        at_low, at_high = (self.values(rows.assign(**{name: x})) for x in (low, high))
        size = np.ptp(np.vstack([at_low, at_high]), axis=0) + 1e-300
        for _ in range(100):
            if not np.any(np.abs(at_high - at_low) > 1e-3 * size):
                return False
            half = (low + high) / 2
            at_half = self.values(rows.assign(**{name: half}))
            below, above = (np.max(np.abs(at_half - end) / size, 1) for end in (at_low, at_high))
            left = below > above
            low, at_low = np.where(left, low, half), np.where(left[:, None], at_low, at_half)
            high, at_high = np.where(left, half, high), np.where(left[:, None], at_half, at_high)
        return True


def _uses(sample: Sample, name: str) -> list[_Use]:
    every = (_Use(each, factor) for each in sample.formulas for factor in each.factors.values())
    return [use for use in every if name in use.factor.inputs]


def check_settable(sample: Sample, name: str) -> None:
    """Refuse a variable that a term such as ``x - x.mean()`` reads."""
    for use in _uses(sample, name):
        if use.factor.context is not None:
            raise _reads_other_rows(use.factor.code)


def reference_first(sample: Sample, name: str, values: pd.Series) -> Array | None:
    """The order of a factor's distinct values, the reference first; None if it is no factor."""
    for use in _uses(sample, name):
        if use.factor.inputs == [name] and use.factor.categories is not None:
            places = use.values(values.to_frame(name))[:, 0]
            if len(set(places)) == len(places):
                return np.lexsort((places, places != use.reference()))
    return None


def with_categories(sample: Sample, frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """With plain text factors as categoricals, which are far quicker to evaluate many times."""
    text = [name for name in names if pd.api.types.infer_dtype(frame[name]) == "string"]
    plain = [name for name in text if all(use.factor.code == name for use in _uses(sample, name))]
    return frame.astype(dict.fromkeys(plain, "category")) if plain else frame


def _rates(design: Callable[[Array], Array], x: Array, seen: Array, typical: Array) -> Array:
    """The derivatives of a design in ``x``; NaN where they are infinite.

    They are extrapolated from three points on each side of ``x``. These stay within the ``seen``
    values, as a spline needs, and leave out ``x`` itself, where a term may jump. Where a term is
    too curved for the step, as a log is near 0, the step shrinks.
    """
    low, high, step = seen.min(), seen.max(), _STEP * seen.std()
    least, rates = 1e-9 * min(np.abs(seen[seen != 0]).min(), seen.std()), np.array(np.nan)
    while step > least / 1e3 and np.isnan(rates).any():
        total, count = np.zeros(()), np.zeros(())
        for side in (step, -step):
            points = [np.clip(x + i * side, low, high)[:, None] for i in (1, 2, 3)]
            ends = [design(point[:, 0]) for point in points]
            near, far = ((ends[i + 1] - ends[i]) / (points[i + 1] - points[i]) for i in (0, 1))
            smooth = np.abs(near - far) <= _SMOOTH * (np.abs(near) + typical)
            smooth &= (low < points[2]) & (points[2] < high)
            total, count = total + np.where(smooth, 2.5 * near - 1.5 * far, 0), count + smooth
        rates, step = np.where(np.isnan(rates), total / count, rates), step / 1e3
    return rates


@dataclass
class Variables:
    """Some rows' variables, and the function that makes a design of them."""

    sample: Sample
    frame: pd.DataFrame  # of the rows at which effects are taken
    seen: pd.DataFrame  # of the rows that show each variable's levels and range
    # The covariates and the offset of the rows, given other values for some of their variables.
    design_with: Callable[[Mapping[str, Any]], Array]
    ranges: Array  # of those columns in the rows as they were read
    in_offset: Collection[str]
    counts: Array  # how often each row counts
    subsets: Array
    at: str  # "overall" for every row; else one point stands for each subset
    dummy: bool
    count: bool
    held: Collection[str]  # the variables that keep their values whatever ``at`` is

    def _design(self, changes: Mapping[str, Any]) -> Array:
        design = self.design_with({**self._point, **changes})
        if self.at == "overall":
            return design
        centres = middles(design, self.counts, self.subsets, "mean")
        centres[:, -1:] = middles(design[:, -1:], self.counts, self.subsets, self.at)
        return centres

    def _for_all_rows(self, values: pd.Series, row: int) -> ArrayLike:
        """One of the values for every row, in the column's own type."""
        return values.array.take(np.full(len(self.frame), row))

    @cached_property
    def _point(self) -> dict[str, Any]:
        """The variables' values at ``at``. At the mean, factors stay in their shares."""
        point: dict[str, Any] = {}
        for name in self.frame if self.at != "overall" else []:
            if name in self.held or any(use.factor.context for use in _uses(self.sample, name)):
                continue
            values, levels = self.frame[name], self._levels(name)
            if self.at == "zero":
                point[name] = levels[0][1] if levels else 0.0
            elif levels is None:
                counts = np.where(values.notna(), self.counts, 0)
                numbers = values.to_numpy(float, na_value=0.0)[:, None]
                point[name] = middles(numbers, counts, self.subsets, self.at)[self.subsets, 0]
            elif self.at == "median":  # the commonest level
                codes = pd.factorize(values, use_na_sentinel=False)[0]
                totals = sparse.csr_array((self.counts, (self.subsets, codes))).toarray()
                firsts = np.unique(codes, return_index=True)[1]
                point[name] = values.array.take(firsts[totals.argmax(1)][self.subsets])
        return point

    @cached_property
    def design(self) -> Array:
        """Where the effects are taken."""
        return self._design({})

    def _values(self, name: str) -> pd.Series:
        """A variable's values, which for a factor include every level of the fit."""
        values = columns.plain(self.seen[name]).dropna()
        for use in _uses(self.sample, name):
            levels = use.factor.categories
            if use.factor.inputs == [name] and levels and values.nunique() < len(levels):
                every = pd.Series(levels)
                with suppress(ValueError):  # the levels of pd.cut(x, ...) are no values of x
                    if use.values(every.to_frame(name))[:, 0].tolist() == list(every.index):
                        return every
        return values

    def _levels(self, name: str) -> list[tuple[str, ArrayLike]] | None:
        """A label and a column of values for each level, the reference first; None for a number."""
        values = self._values(name)
        codes, labels = columns.factorize(values, name)
        values = values.iloc[np.unique(codes, return_index=True)[1]]
        order = reference_first(self.sample, name, values)
        if order is None and values.dtype.kind in "mM":
            raise ValueError(
                f"{name!r} holds times, which have no unit for an effect. Make it a number "
                "in the data, or leave it out of variables=[...]."
            )
        if order is not None or values.dtype.kind not in "iuf":
            rows = range(len(labels)) if order is None else order
            named = [(f"{name}[T.{labels[i]}]", i) for i in rows]
        elif self.dummy and labels.tolist() == [0, 1]:
            named = [(name, 0), (name, 1)]
        else:
            named = self._steps(name, values)
        return [(label, self._for_all_rows(values, row)) for label, row in named] or None

    def _steps(self, name: str, values: pd.Series) -> list[tuple[str, int]]:
        """If a number enters only by step functions: a label and a value's place for each step."""
        uses, x = _uses(self.sample, name), values.to_numpy(float)
        if not uses or any(use.factor.inputs != [name] for use in uses) or name in self.in_offset:
            return []
        table = np.hstack([use.values(values.to_frame(name)) for use in uses])
        if len(np.unique(table[:, 0])) > _MOST_STEPS:
            return []
        steps = pd.factorize(np.unique(table, axis=0, return_inverse=True)[1].ravel())[0]
        if steps.max() >= min(len(x) - 1, _MOST_STEPS):
            return []
        near = [pd.DataFrame({name: x[:-1] + share * np.diff(x)}) for share in (0.3, 0.3001)]
        if any(np.mean(use.values(near[0]) != use.values(near[1])) >= 0.01 for use in uses):
            return []
        members = [np.flatnonzero(steps == step) for step in range(steps.max() + 1)]
        spans = [" to ".join(f"{v:g}" for v in x[np.unique(m[[0, -1]])]) for m in members]
        return [(f"{name}[T.{span}]", m[0]) for span, m in zip(spans, members, strict=True)]

    def moves(self, name: str, relative: bool) -> Iterator[Slope | Contrast]:
        """A variable's slope, in its log if ``relative``, or its contrasts."""
        check_settable(self.sample, name)
        if (levels := self._levels(name)) is not None:
            before = self._design({name: levels[0][1]})
            for label, values in levels[1:]:
                yield self._contrast(label, before, self._design({name: values}))
        elif self.count and is_count(self._values(name).to_numpy(float)):
            x = np.asarray(self._point.get(name, self.frame[name]), float)
            low, high = (self._design({name: x + step}) for step in (-1, 1))
            yield self._contrast(name, low, high)._replace(width=2)
        else:
            yield self._slope(name, relative)

    def _contrast(self, label: str, before: Array, after: Array) -> Contrast:
        moved = np.flatnonzero(((before != self.design) | (after != self.design)).any(0))
        return Contrast(label, moved, _compact(before[:, moved]), _compact(after[:, moved]))

    def _slope(self, name: str, relative: bool) -> Slope:
        uses, overall = _uses(self.sample, name), self.at == "overall"
        x = pd.Series(self._point.get(name, self.frame[name]), self.frame.index)
        x = x.to_numpy(float, na_value=np.nan)
        x = x if overall else x[np.unique(self.subsets, return_index=True)[1]]
        seen = np.append(self._values(name).to_numpy(float), x[~np.isnan(x)])
        if not np.ptp(seen):
            seen = seen[0] + np.array([-1e-2, 1e-2]) * (abs(seen[0]) or 1)

        def design(values: Array) -> Array:
            return self._design({name: values if overall else values[self.subsets]})

        if all(use.factor.code == name for use in uses) and name not in self.in_offset:
            low, high = (design(np.full(len(x), end)) for end in (seen.min(), seen.max()))
            rates = (high - low) / np.ptp(seen)
        else:
            rates = _rates(design, x, seen, self.ranges / np.ptp(seen))
        rates = np.where(x[:, None] == 0, 0, rates * x[:, None]) if relative else rates
        rates[np.isnan(x)] = 0  # a gap that the formula fills has no value to change
        if np.isnan(rates).any():
            problem = f"has no finite derivative at {name} = {x[np.isnan(rates).any(1)][0]:g}"
            warn(f"The formula {problem}, so that effect is NaN. {_COMPARE}", ValueWarning)
        known = self.seen[self.seen[name].notna()]
        if steps := [use.factor.code for use in uses if use.jumps(known, name)]:
            problem = f"The effect of {name!r} is a derivative, which leaves out the jumps of"
            warn(f"{problem} {', '.join(steps)}. {_COMPARE}", ValueWarning)
        moved = np.flatnonzero(rates.any(0))
        return Slope(name, moved, rates[:, moved])


def is_count(values: Array) -> bool:
    """statsmodels' rule: whole numbers that are not negative, and not all 0 or 1."""
    return bool(np.all((values >= 0) & (values % 1 == 0)) and values.max() > 1 and np.ptp(values))


def _compact(table: Array) -> Array:
    """One row, if all are alike."""
    return table[:1].copy() if (table == table[:1]).all() else table


_COMPARE = "Compare get_means at two values of the variable."


def _reads_other_rows(code: str) -> ValueError:
    return ValueError(
        f"The value of {code!r} in a row depends on the other rows, so no effect can be traced "
        "through it. Use center() or standardize(), or make it a column of the data."
    )


def check_reproduced(sample: Sample, again: Callable[[], Array], exog: Array) -> None:
    """Refuse a term that reads other rows, unless the rows that were kept give it again."""
    for factor in (factor for each in sample.formulas for factor in each.factors.values()):
        if factor.context is not None and not np.allclose(
            again(), exog, 1e-9, 1e-12 * np.ptp(exog, 0)
        ):
            raise _reads_other_rows(factor.code)
