"""A mixture model's sample, with its slopes, times, limits, frequencies and further formulas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._runtime import warn
from .._types import Array
from . import arguments, columns, grouping, readers, responses, times
from .formulas import syntax
from .readers import Reading, Side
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


def _as_vectors(
    exog_re: Any = None, censored: Any = None, binomial: bool = False, **vectors: Any
) -> dict[str, Any]:
    """A model's arguments as the keywords of the sample's readers."""
    # A binomial's var_weights are its trials, and a row with none stays among the rows.
    vectors["zero_drops"] = ["freq_weights"] if binomial else ["freq_weights", "var_weights"]
    if exog_re is not None:
        table, named = columns.as_table(exog_re, "exog_re")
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


def _matched(slopes: Mapping[str, Array], own: Sample) -> tuple[list[str], list[str]]:
    """The covariates that these random slopes stand for, and the slopes that match none."""
    found = {name: _column_like(v, own.data.exog) for name, v in slopes.items() if np.ptp(v)}
    names = dict.fromkeys(own.exog_names[j] for j in found.values() if j is not None)
    return list(names), [name for name, j in found.items() if j is None]


def _take_exog_re(own: Sample) -> dict[str, Array]:
    """Remove the columns of ``exog_re`` from the extras, among which they were read."""
    roles = [role for role in own.data.extras if role.startswith(_SLOPE)]
    for role in roles:
        del own.sources[role]
    return {role.removeprefix(_SLOPE): own.data.extras.pop(role) for role in roles}


def _refuse_unmatched(unmatched: list[str], own: Sample) -> None:
    if unmatched:
        raise ValueError(
            f"The random slope {unmatched[0]!r} is not one of the covariates "
            f"{arguments.listed_columns(own.exog_names)}. "
            "Add it to them: its coefficient there is the mean slope."
        )


def _set_frequencies(own: Sample) -> None:
    if (counts := own.data.extras.get("freq_weights")) is not None:
        advice = " Inverse variances belong in var_weights."
        responses.check_counts(counts, "freq_weights", own.data.index, advice)
        own.data.extras["freq_weights"] = counts = counts.round()
        own.total = int(counts.sum())


def _set_times(read: Reading, correlation: Any) -> None:
    """Record the correlation of a group's errors, and the times by which it is measured."""
    own, rows = read.sample, read.sample.data
    if correlation is not None:
        own.correlation = arguments.choice("correlation", correlation, ["ar1", "unstructured"])
        if not own.grouped or own.labels is None:
            raise ValueError(
                f"correlation={correlation!r} is among the rows of a group, so it needs groups "
                "of more than one row. For a single series, give every row the same group."
            )
    if "time" not in read.labels:
        if correlation == "unstructured":
            raise ValueError(
                "correlation='unstructured' needs time=, which gives each row's visit."
            )
        if correlation == "ar1":  # counted before rows are dropped, so that those leave gaps
            keys = [pd.factorize(values)[0] for values in read.labels.values()]
            places = pd.Series(read.kept).groupby(keys, sort=False).cumcount()
            rows.extras["time"] = places.to_numpy(float)[read.kept]
        return
    given, name = read.labels["time"][read.kept], own.sources["time"] or "time"
    own.time_scale = times.TimeScale.of(given, name)
    if own.time_scale.unit == "label" and correlation != "unstructured":
        raise ValueError(
            f"The times in {name!r} are labels such as {own.time_scale.labels[0]!r}, which have "
            "no order or distance. Convert them to numbers, to dates (with pd.to_datetime) or to "
            "an ordered categorical. Only correlation='unstructured' takes other labels."
        )
    rows.extras["time"] = numbers = own.time_scale.numbers(given)
    columns.require(np.isfinite(numbers), numbers, rows.index, f"{name!r} is not finite")
    if rows.inner_codes is not None and own.inner_labels is not None:
        times.check_distinct(numbers, rows.inner_codes, own.inner_labels, given)
    elif rows.codes is not None and own.labels is not None:
        times.check_distinct(numbers, rows.codes, own.labels, given)


def from_arrays(
    endog: Any, exog: Any, missing: str, correlation: Any = None, **given: Any
) -> Sample:
    read = readers.read_arrays(endog, exog, missing, **_as_vectors(**given))
    own = read.sample
    own.slopes, unmatched = _matched(_take_exog_re(own), own)
    _refuse_unmatched(unmatched, own)
    _set_frequencies(own)
    _set_times(read, correlation)
    return own


def _right_side(name: str, text: Any) -> str:
    if not isinstance(text, str) or text.partition("~")[0].strip() * ("~" in text):
        raise ValueError(f"{name} must be a formula with no response, such as '~ x', not {text!r}.")
    text = f"~ {text.rpartition('~')[2].strip()}"
    if syntax.split_random(text).random:
        raise ValueError(f"{name} takes covariates alone, and no random term: {text!r}.")
    return text


def warn_of_kept_intercepts(own: Sample) -> None:
    for formula in own.formulas:
        if "Intercept" not in formula.column_names:
            warn(
                f"The formula {formula.text!r} removes the intercept, but the model keeps one, so "
                "the fit is that without the '0 +' or '- 1'. No fit through the origin is "
                "available.",
                ValueWarning,
            )


def _random_slopes(random: Side | None, own: Sample) -> tuple[list[str], list[str]]:
    """The covariates with random coefficients, and the terms that the covariates lack."""
    if random is None:
        return [], []
    if "Intercept" not in random.formula.column_names:
        raise ValueError(
            f"The random effects {random.formula.text!r} leave out the intercept, which is "
            "always random here. Write no '0 +' or '- 1' in them."
        )
    names, lacking = _matched(
        dict(zip(random.formula.column_names, random.exog.T, strict=True)), own
    )
    terms = random.formula.term_columns()
    return names, [term for term in terms if set(terms[term]) & set(lacking)]


def _set_random_effects(read: Reading) -> list[str]:
    """Record each level's groups and slopes; return the slopes' terms that the covariates lack."""
    own = read.sample
    outer, inner = (term and read.slopes(term) for term in grouping.set_levels(read))
    re_formula, exog_re = read.sides.get("re_formula"), _take_exog_re(own)
    if sum(map(bool, [outer, re_formula, exog_re])) > 1:
        raise ValueError("Give the random slopes once: as (x | g), as re_formula or as exog_re.")
    own.slopes, lacking = _random_slopes(outer or re_formula, own)
    if exog_re:
        own.slopes, unmatched = _matched(exog_re, own)
        _refuse_unmatched(unmatched, own)
    own.inner_slopes, inner_lacking = _random_slopes(inner, own)
    return list(dict.fromkeys(lacking + inner_lacking))


def from_formula(
    text: str,
    data: Any,
    names: Mapping[str, Any],
    subset: Any,
    missing: str,
    formulas: dict[str, Any],
    correlation: Any = None,
    **given: Any,
) -> Sample:
    """``formulas`` holds any ``re_formula``, ``hurdle``, ``mass_formula`` and ``sigma_formula``."""
    formulas = {name: _right_side(name, own) for name, own in formulas.items() if own is not None}

    def reading(text: str) -> tuple[Reading, list[str]]:
        vectors = _as_vectors(**given)
        read = readers.read_formula(text, data, names, subset, missing, formulas, **vectors)
        _set_frequencies(read.sample)
        return read, _set_random_effects(read)

    read, lacking = reading(text)
    if lacking:  # a random slope has a mean
        warn(
            f"The random slope in {', '.join(lacking)} needs a mean, so the formula has gained "
            f"the fixed term '+ {' + '.join(lacking)}'. lme4 would hold that mean at 0. Write the "
            "term to silence this.",
            ValueWarning,
        )
        read, lacking = reading(" + ".join([text, *lacking]))
    own, sides = read.sample, [name for name in formulas if name != "re_formula"]
    _refuse_unmatched(lacking, own)
    own.sides = {name: read.sides[name].formula for name in sides}
    own.data.sides = {name: read.sides[name].exog for name in sides}
    _refuse_response_in_sigma(own)
    _set_times(read, correlation)
    return own


def _refuse_response_in_sigma(own: Sample) -> None:
    """With σ a function of the response, the density would not integrate to 1."""
    if own.formula is None or (sigma := own.sides.get("sigma_formula")) is None:
        return
    response = {name for factor in own.formula.responses for name in factor.inputs}
    for factor in sigma.factors.values():  # one that reads other rows may be a lag
        if response and response <= set(factor.inputs) and factor.context is None:
            raise ValueError(
                f"sigma_formula has {factor.code!r}, which is made from the response. It takes "
                "covariates alone. A variance that grows with the mean is evened out by lmbda."
            )


def with_group_means(own: Sample) -> Sample:
    """The sample for ``mundlak=True``, with a warning where the means cannot do their work."""
    own = own.with_group_means()
    assert own.mundlak is not None
    if not own.mundlak.names:
        warn(
            "mundlak=True adds nothing here: no covariate both varies within groups and has "
            "group means that the other covariates leave unexplained.",
            ValueWarning,
        )
    elif len(own.mundlak.names) + 1 >= own.n_groups:
        warn(
            f"The {len(own.mundlak.names)} group means explain every difference among the "
            f"{own.n_groups} groups, which leaves nothing for the random effects. Use fewer "
            "covariates, or mixing='fixed' in BoxCoxMix.",
            ValueWarning,
        )
    return own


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
