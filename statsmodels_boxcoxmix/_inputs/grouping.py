"""A mixture model's grouping factors: one, or an inner one nested in the groups."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._types import Array
from . import columns
from .formulas.syntax import RandomTerm
from .readers import Reading, set_groups
from .sample import Sample


def _lies_within(inner: Array, outer: Array) -> bool:
    """Whether all the rows that share a code of ``inner`` share one of ``outer``."""
    parents = np.empty(inner.max() + 1, dtype=int)
    parents[inner] = outer
    return np.array_equal(parents[inner], outer)


def _too_many_levels(names: list[str]) -> ValueError:
    return ValueError(
        f"The model has {len(names)} grouping factors ({', '.join(names)}), and at most two "
        "nested levels are supported. Leave one level out, or enter the outermost as a "
        "covariate, as in C(a). For crossed factors, use power_transform."
    )


def _crossed(first: str, second: str) -> ValueError:
    return ValueError(
        f"The grouping factors {first!r} and {second!r} are crossed: neither is nested in the "
        "other. power_transform fits crossed random effects, from a formula with "
        f"(1 | {first}) + (1 | {second}). If the labels of {second!r} start again within each "
        f"{first!r}, write (1 | {first}/{second})."
    )


def _not_one_column(term: RandomTerm) -> ValueError:
    return ValueError(
        f"The groups in (1 | {term.name}) must be one column. Add a column for {term.name} to "
        f"the data, or write (1 | {'/'.join(term.columns[:2])}) for two nested levels."
    )


def _outer_and_inner(read: Reading) -> tuple[RandomTerm | None, RandomTerm | None]:
    """The term of each level. The outer level has none if only ``groups=`` gives it."""
    terms, given = read.terms, read.sample.data.codes
    if len(terms) > 2:
        raise _too_many_levels([term.name for term in terms])
    if len(terms) < 2 and (given is None or not terms):
        return next(iter(terms), None), None
    codes = {term: read.grouping(term)[0] for term in terms}
    # A nested factor has more levels than the one around it.
    outer, *inner = sorted(terms, key=lambda term: (codes[term].max(), len(term.columns)))
    if given is not None:
        source = read.sample.sources["groups"] or "groups"
        within, around = _lies_within(codes[outer], given), _lies_within(given, codes[outer])
        if around and not within:
            raise ValueError(
                f"groups must be the outer level, but {source!r} is nested in {outer.name!r}. "
                f"Leave groups out, and write (1 | {outer.name}) + (1 | {source})."
            )
        if not around and inner:
            raise _too_many_levels([source, *(term.name for term in terms)])
        if not within:
            raise _crossed(source, outer.name)
        if not around:
            return None, outer
    if inner and not _lies_within(codes[inner[0]], codes[outer]):
        raise _crossed(terms[0].name, terms[1].name)
    return outer, next(iter(inner), None)


def set_levels(read: Reading) -> tuple[RandomTerm | None, RandomTerm | None]:
    """Give the sample its groups and any inner units; return the terms that they came from."""
    outer, inner = _outer_and_inner(read)
    if outer is not None:
        if len(outer.columns) > 1:
            raise _not_one_column(outer)
        set_groups(read.sample, read.column(outer.columns[0]), outer.columns[0])
    if inner is not None:
        _set_inner_units(read, inner)
    return outer, inner


def _set_inner_units(read: Reading, term: RandomTerm) -> None:
    sample = read.sample
    codes, labels, source = sample.data.codes, sample.labels, sample.sources["groups"]
    assert codes is not None and labels is not None
    # In a:b, a only repeats the groups.
    own = [
        name for name in term.columns if not _lies_within(codes, pd.factorize(read.column(name))[0])
    ]
    if not own:
        raise ValueError(
            f"{term.name!r} and {source or 'groups'!r} divide the rows into the same groups, so "
            "their random effects cannot be told apart. Keep one of them."
        )
    if len(own) > 1:
        raise _not_one_column(term)
    inner = columns.factorize(read.column(own[0]), own[0])
    sample.data.inner_codes, pairs = columns.combined([(codes, labels), inner])
    sample.inner_name, sample.inner_labels = own[0], pairs.set_names([source, own[0]])
    if len(pairs) == sample.nobs:
        raise ValueError(
            f"Every level of {term.name!r} has one row, so its random effect cannot be told from "
            "the error. Leave that level out."
        )


def new_inner_labels(sample: Sample, frame: pd.DataFrame) -> pd.Series | None:
    """New rows' labels of the inner factor; None if the model or the data have no such column."""
    if not columns.has_column(frame, sample.inner_name):
        return None
    return columns.column(frame, sample.inner_name)


def new_inner_places(sample: Sample, frame: pd.DataFrame, group_places: Array) -> Array | None:
    """New rows' places in ``inner_labels``, given their groups' places; -1 for a new unit."""
    pairs, values = sample.inner_labels, new_inner_labels(sample, frame)
    if pairs is None or values is None:
        return None
    places, width = columns.positions(pairs.levels[1], values), len(pairs.levels[1])
    known = pd.Index(pairs.codes[0].astype(np.int64) * width + pairs.codes[1])
    found = known.get_indexer(group_places * width + places)
    return np.where((group_places < 0) | (places < 0), -1, found)
