"""How a model's covariates change with each variable of the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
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


class Contrast(NamedTuple):
    """Those columns at the reference level and at another."""

    name: str
    columns: Array
    before: Array
    after: Array


def middle(values: Array, counts: Array, at: str) -> Array:
    """The mean or median of each column, with each row counted so many times."""
    if at == "mean":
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


class _Reader(NamedTuple):
    """A factor that reads some variable."""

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


def _rates(design: Callable[[Array], Array], x: Array, seen: Array, typical: Array) -> Array:
    """The derivatives of a design in ``x``; NaN where they are infinite.

    Each side has its own differences, which stay within the ``seen`` values, as a spline
    needs, and leave out ``x`` itself, where a term may jump. Where a term bends too fast
    for a step, as a log does near 0, the step shrinks.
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
    """The data's variables, and the function that makes covariates of them."""

    sample: Sample
    frame: pd.DataFrame
    exog_of: Callable[[pd.DataFrame], Array]
    exog: Array  # of the sample's own rows
    counts: Array  # how often each row counts
    at: str
    dummy: bool

    def __post_init__(self) -> None:
        # Text is slow to read, and the formula is evaluated many times.
        for name, values in self.frame.items():
            plain = all(own.factor.code == name for own in self._readers(name))
            if plain and pd.api.types.infer_dtype(values) == "string":
                self.frame = self.frame.astype({name: "category"})

    @classmethod
    def of_columns(cls, sample: Sample, exog: Array, names: list[str], *rest: Any) -> Variables:
        """Where no formula can be evaluated, each distinct column is a variable."""
        factors = [factor for formula in sample.formulas for factor in formula.factors.values()]
        plain = [factor.inputs[0] for factor in factors if factor.inputs == [factor.code]]
        if sample.formulas and not set(names) <= set(plain):
            raise ValueError(
                "Effects by variable need the data's own columns, which this result was saved "
                "without. Fit the model again."
            )
        owners = [(exog == column[:, None]).all(0).argmax() for column in exog.T]
        varying = [j for j in dict.fromkeys(owners) if np.ptp(exog[:, j])]
        frame = pd.DataFrame(exog[:, varying], columns=[names[j] for j in varying])

        def exog_of(frame: pd.DataFrame) -> Array:
            full = exog.copy()
            full[:, varying] = frame
            return full[:, owners]

        return cls(sample, frame, exog_of, exog, *rest)

    def _readers(self, name: str) -> list[_Reader]:
        every = (_Reader(f, factor) for f in self.sample.formulas for factor in f.factors.values())
        return [reader for reader in every if name in reader.factor.inputs]

    def _contextual(self, name: str) -> list[str]:
        return [own.factor.code for own in self._readers(name) if own.factor.context is not None]

    @cached_property
    def _plain(self) -> dict[str, pd.Series]:
        return {name: columns.plain(values) for name, values in self.frame.items()}

    def _is_number(self, name: str) -> bool:
        return self._plain[name].dtype.kind in "iuf"

    @cached_property
    def _offsets(self) -> list[tuple[str, Callable[[Array], Array]]]:
        """The variables that are an offset or an exposure too, with what they add to it."""
        found: list[tuple[str, Callable[[Array], Array]]] = []
        for role, form, added in [
            ("offset", np.positive, np.positive),
            ("offset", np.log, np.log),
            ("exposure", np.positive, np.log),
        ]:
            if (given := self.sample.data.extras.get(role)) is None:
                continue
            for name in filter(self._is_number, self.frame):
                if np.allclose(form(self.frame[name].to_numpy(float)), given, 1e-12, 0):
                    found.append((name, added))
                    break
        return found

    def _design(self, frame: pd.DataFrame) -> Array:
        """The covariates and the offset, of every row or of the one that stands for them."""
        offset = self.sample.data.offset()
        for name, added in self._offsets:
            new, old = (added(each[name].to_numpy(float)) for each in (frame, self.frame))
            offset = offset + (new - old)
        design = np.column_stack([self.exog_of(frame), offset])
        if self.at == "overall":
            return design
        centre = middle(design, self.counts, "mean")
        centre[-1:] = middle(design[:, -1:], self.counts, self.at)
        return centre[None]

    def _with(self, name: str, values: Any) -> Array:
        frame = self._base.copy(deep=False)
        frame[name] = values
        return self._design(frame)

    def _row(self, name: str, row: int) -> Any:
        """One row's value for every row, in the column's own type."""
        return self.frame[name].array.take(np.full(len(self.frame), row))

    @cached_property
    def _base(self) -> pd.DataFrame:
        """Numbers at their middle; factors in their shares, or at their commonest level."""
        frame = self.frame.copy(deep=False)
        for name in self.frame if self.at != "overall" else []:
            if self._contextual(name):
                continue
            if self._levels(name) is None:
                known = self.frame[name].notna().to_numpy()
                values = self.frame[name][known].to_numpy(float)[:, None]
                frame[name] = middle(values, self.counts[known], self.at)[0]
            elif self.at == "median":
                codes = pd.factorize(self.frame[name], use_na_sentinel=False)[0]
                commonest = np.bincount(codes, self.counts).argmax()
                frame[name] = self._row(name, int(np.argmax(codes == commonest)))
        return frame

    def design(self) -> Array:
        """Where the effects are taken."""
        for name in self.frame:
            if (codes := self._contextual(name)) and not self._reproduces:
                raise _reads_other_rows(codes[0])
        return self._design(self._base)

    @cached_property
    def _reproduces(self) -> bool:
        """Whether the rows that were kept give the covariates that were fitted."""
        return np.allclose(self.exog_of(self.frame), self.exog, 1e-9, 1e-12 * np.ptp(self.exog, 0))

    def _levels(self, name: str) -> list[tuple[str, int]] | None:
        """A label and a row for each level, the reference first; None for a number."""
        values, readers = self._plain[name], self._readers(name)
        known = np.flatnonzero(values.notna())
        codes, labels = columns.factorize(values.iloc[known], name)
        rows = known[np.unique(codes, return_index=True)[1]]
        alone = [own for own in readers if own.factor.inputs == [name]]
        levels = [(f"{name}[T.{label}]", row) for label, row in zip(labels, rows, strict=True)]
        for own in (own for own in alone if own.factor.categories is not None):
            places = own.values(self.frame.iloc[rows])[:, 0]
            if len(set(places)) == len(places):
                return [levels[i] for i in np.lexsort((places, places != own.reference()))]
        if not self._is_number(name):
            if values.dtype.kind in "mM":
                raise ValueError(
                    f"{name!r} holds times, which have no unit for an effect. Make it a number "
                    "in the data, or leave it out of variables=[...]."
                )
            return levels
        if self.dummy and labels.tolist() == [0, 1]:
            return [(name, row) for row in rows]
        if not readers or alone != readers or name in dict(self._offsets):
            return None
        table = np.hstack([own.values(self.frame.iloc[rows]) for own in readers])
        steps = pd.factorize(np.unique(table, axis=0, return_inverse=True)[1].ravel())[0]
        if steps.max() >= min(len(rows) - 1, _MOST_STEPS) or not self._is_flat(name, readers):
            return None
        members = [np.flatnonzero(steps == step) for step in range(steps.max() + 1)]
        spans = [" to ".join(f"{v:g}" for v in labels[np.unique(m[[0, -1]])]) for m in members]
        return [(f"{name}[T.{span}]", rows[m[0]]) for span, m in zip(spans, members, strict=True)]

    def _is_flat(self, name: str, readers: list[_Reader]) -> bool:
        """Whether the factors that read a number are step functions of it."""
        x = np.unique(self.frame[name].dropna().to_numpy(float))
        near = [pd.DataFrame({name: x[:-1] + share * np.diff(x)}) for share in (0.3, 0.3001)]
        return all(np.mean(own.values(near[0]) != own.values(near[1])) < 0.01 for own in readers)

    def moves(self, name: str, relative: bool) -> Iterator[Slope | Contrast]:
        """A variable's slope, in its log if ``relative``, or its contrasts."""
        if codes := self._contextual(name):
            raise _reads_other_rows(codes[0])
        if (levels := self._levels(name)) is None:
            yield self._slope(name, relative)
            return
        own, before = self._design(self._base), self._with(name, self._row(name, levels[0][1]))
        for label, row in levels[1:]:
            after = self._with(name, self._row(name, row))
            moved = np.flatnonzero(((before != own) | (after != own)).any(0))
            yield Contrast(label, moved, before[:, moved], after[:, moved])

    def _slope(self, name: str, relative: bool) -> Slope:
        readers, seen = self._readers(name), self.frame[name].dropna().to_numpy(float)
        x = self._base[name].to_numpy(float, na_value=np.nan)
        x = x if self.at == "overall" else x[:1]

        def design(values: Array) -> Array:
            return self._with(name, np.broadcast_to(values, len(self.frame)))

        if not np.ptp(seen):
            raise ValueError(f"{name!r} is constant; leave it out of variables=[...].")
        if all(own.factor.code == name for own in readers) and name not in dict(self._offsets):
            rates = (design(seen.max()) - design(seen.min())) / np.ptp(seen)
        else:
            sizes = np.ptp(np.column_stack([self.exog, self.sample.data.offset()]), axis=0)
            rates = _rates(design, x, seen, sizes / np.ptp(seen))
        rates = np.where(x[:, None] == 0, 0, rates * x[:, None]) if relative else rates
        rates[np.isnan(x)] = 0  # a gap that the formula fills has no value to change
        if np.isnan(rates).any():
            problem = f"has no finite derivative at {name} = {x[np.isnan(rates).any(1)][0]:g}"
            warn(f"The formula {problem}, so that effect is NaN. {_COMPARE}", ValueWarning)
        known = self.frame[self.frame[name].notna()]
        if steps := [own.factor.code for own in readers if own.jumps(known, name)]:
            problem = f"The effect of {name!r} is a derivative, which leaves out the jumps of"
            warn(f"{problem} {', '.join(steps)}. {_COMPARE}", ValueWarning)
        moved = np.flatnonzero(rates.any(0))
        return Slope(name, moved, rates[:, moved])


_COMPARE = "Compare predictions at two values of the variable."


def _reads_other_rows(code: str) -> ValueError:
    return ValueError(
        f"The value of {code!r} in a row depends on the other rows, so no effect can be traced "
        "through it. Use center() or standardize(), or make it a column of the data."
    )
