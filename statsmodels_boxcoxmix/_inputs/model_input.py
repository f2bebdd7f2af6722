"""A mixture model's sample, with its slopes, limits, frequencies and further formulas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from . import columns, responses, sample
from .formulas import syntax
from .sample import Sample

_SLOPE = "exog_re: "  # begins the name under which a column of exog_re is read as a vector


def limits(censored: Any) -> dict[str, Any]:
    """The roles ``low`` and ``high`` of ``censored=(low, high)``."""
    if censored is None:
        return {}
    if not isinstance(censored, (tuple, list)) or len(censored) != 2:
        raise ValueError(
            "censored must be a pair (low, high), each a number, a column or None, as in "
            f"censored=(0, None); got {censored!r}."
        )
    return {"low": censored[0], "high": censored[1]}


def _as_vectors(exog_re: Any = None, censored: Any = None, **vectors: Any) -> dict[str, Any]:
    if exog_re is not None:
        table, named = sample.as_table(exog_re, "exog_re")
        by_label = isinstance(exog_re, (pd.Series, pd.DataFrame))
        for j, (name, values) in enumerate(table.items()):
            vectors[f"{_SLOPE}{name if named else j}"] = values if by_label else values.to_numpy()
    return vectors | limits(censored)


def _column_like(values: Array, exog: Array) -> int | None:
    """The column of ``exog`` that is these values in other units or from another origin."""
    rows = slice(None, None, 1 + len(values) // 50_000)
    own, others = values[rows] - values[rows].mean(), exog[rows] - exog[rows].mean(0)
    with np.errstate(all="ignore"):
        left = own[:, None] - others * (own @ others / (others**2).sum(0))
    return next(
        iter(np.flatnonzero(np.abs(left).max(0) <= 1e-9 * np.abs(own).max()).tolist()), None
    )


def _with_slopes(read: Sample, slopes: dict[str, Array]) -> list[str]:
    """Note the columns whose coefficients are random; return the slopes that match none."""
    for role in [role for role in read.data.extras if role.startswith(_SLOPE)]:
        slopes[role.removeprefix(_SLOPE)] = read.data.extras.pop(role)
        del read.sources[role]
    found = {name: _column_like(v, read.data.exog) for name, v in slopes.items() if np.ptp(v)}
    read.slopes = list(dict.fromkeys(read.exog_names[j] for j in found.values() if j is not None))
    return [name for name, j in found.items() if j is None]


def _checked(read: Sample, unmatched: list[str]) -> Sample:
    if unmatched:
        raise ValueError(
            f"The random slope {unmatched[0]!r} is not one of the covariates {read.exog_names!r}. "
            "Add it to them: its coefficient there is the mean slope."
        )
    if (counts := read.data.extras.get("freq_weights")) is not None:
        advice = " Inverse variances belong in var_weights."
        responses.check_counts(counts, "freq_weights", read.data.index, advice)
        read.data.extras["freq_weights"] = counts = counts.round()
        read.total = int(counts.sum())
    return read


def from_arrays(endog: Any, exog: Any, missing: str, **given: Any) -> Sample:
    read = sample.from_arrays(endog, exog, missing, **_as_vectors(**given))
    return _checked(read, _with_slopes(read, {}))


def _right_side(name: str, text: Any) -> str:
    if not isinstance(text, str) or text.partition("~")[0].strip() * ("~" in text):
        raise ValueError(f"{name} must be a formula with no response, such as '~ x', not {text!r}.")
    return f"~ {text.rpartition('~')[2].strip()}"


def from_formula(
    text: str,
    data: Any,
    names: Mapping[str, Any],
    subset: Any,
    missing: str,
    formulas: dict[str, Any],
    **given: Any,
) -> Sample:
    """``formulas`` holds any ``re_formula``, ``hurdle`` and ``mass_formula``."""
    formulas = {name: _right_side(name, own) for name, own in formulas.items() if own is not None}
    ways = [syntax.split_random(text).re_formula, formulas.get("re_formula"), given.get("exog_re")]
    if sum(way is not None for way in ways) > 1:
        raise ValueError("Give the random slopes once: as (x | g), as re_formula or as exog_re.")

    def read(text: str) -> tuple[Sample, list[str], list[str]]:
        own, sides = sample.from_formula(
            text, data, names, subset, missing, formulas, **_as_vectors(**given)
        )
        random = sides.pop("re_formula", None)
        own.sides = {name: side.formula for name, side in sides.items()}
        own.data.sides = {name: side.exog for name, side in sides.items()}
        if random is None:
            return own, _with_slopes(own, {}), []
        if "Intercept" not in random.formula.column_names:
            raise ValueError(
                f"The random effects {random.formula.text!r} leave out the intercept, which is "
                "always random here. Write no '0 +' or '- 1' in them."
            )
        lacking = _with_slopes(
            own, dict(zip(random.formula.column_names, random.exog.T, strict=True))
        )
        terms = random.formula.term_columns()
        return own, lacking, [term for term in terms if set(terms[term]) & set(lacking)]

    own, lacking, terms = read(text)
    if terms:  # a random slope has a mean
        own, lacking, _ = read(" + ".join([text, *terms]))
    return _checked(own, lacking)


def check_by_group(values: Array, name: str, read: Sample) -> None:
    """Refuse a covariate of the masses that varies within a group."""
    rows = read.data
    if rows.codes is not None:
        firsts = np.empty(rows.codes.max() + 1)
        firsts[rows.codes] = values
        advice = " A group belongs to one class, so use its mean or its first value."
        same = np.abs(values - firsts[rows.codes]) <= 1e-10 * np.ptp(values)
        columns.require(
            same, values, rows.index, f"{name!r} in mass_formula varies within a group", advice
        )
