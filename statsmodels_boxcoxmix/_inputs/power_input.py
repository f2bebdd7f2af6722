"""From a formula, an array or a statsmodels model to the rows of a Gaussian model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import sparse
from statsmodels.base.model import Model, Results
from statsmodels.tools.sm_exceptions import ValueWarning

from .. import _compat
from .._runtime import quietly, warn
from .._types import Array
from . import columns, readers
from .formulas import syntax
from .formulas.formula import ForeignFormula, Formula
from .power_structure import GroupingFactor, RandomPart
from .sample import Sample
from .statsmodels_response import fitted_rows

_MOST_FURTHER_EFFECTS = 5_000  # they make a dense matrix, which is factored at each step


class Reading(NamedTuple):
    """A Gaussian model's rows and random effects, as in `Structure`."""

    sample: Sample
    random: RandomPart | None
    reml: bool
    frame: pd.DataFrame | None = None  # for `refit`, as statsmodels' plots read it
    foreign: ForeignFormula | None = None
    further: Sequence[GroupingFactor] = ()


def _intercepts(n_rows: int) -> RandomPart:
    return RandomPart(np.ones((n_rows, 1)), ["Group"], np.ones((1, 1), dtype=bool), [])


def _from_mixed(model: Model, fitted: Results | None, read: Sample) -> RandomPart:
    q = model.k_re
    pattern = getattr(fitted, "freepat", None)
    free = np.ones((q, q), dtype=bool) if pattern is None else np.asarray(pattern.cov_re) != 0
    closed = np.array_equal(free, (free @ free) > 0) and free.diagonal().all()
    if pattern is not None and not (closed and np.all(pattern.fe_params) and np.all(pattern.vcomp)):
        raise ValueError(
            "The MixedLM holds parameters fixed; only a block-diagonal `free` is supported."
        )
    if getattr(fitted, "cov_pen", None) is not None:
        raise ValueError(
            "The MixedLM was fitted with a penalty, so it has no likelihood to maximise."
        )
    spec, place = model.exog_vc, {label: i for i, label in enumerate(model.group_labels)}
    order = [
        place[label] for label in (read.labels if read.labels is not None and spec.names else [])
    ]
    components = [
        (
            name,
            [list(names[i]) for i in order],
            [
                m.toarray() if sparse.issparse(m) else np.asarray(m)
                for m in (mats[i] for i in order)
            ],
        )
        for name, names, mats in zip(spec.names, spec.colnames, spec.mats, strict=True)
    ]
    exog = np.asarray(model.exog_re, dtype=float) if q else np.zeros((read.n_rows, 0))
    names = [name.removesuffix(" Var") for name in model.data.exog_re_names or []][:q]
    return RandomPart(
        exog, names if len(names) == q else [f"x_re{j + 1}" for j in range(q)], free, components
    )


def _from_slopes(slopes: readers.Side) -> RandomPart:
    names = ["Group" if name == "Intercept" else name for name in slopes.formula.column_names]
    norms = np.linalg.norm(slopes.exog, axis=0)
    if not names or not norms.all() or np.linalg.matrix_rank(slopes.exog / norms) < len(names):
        raise ValueError(f"The random effects {slopes.formula.text!r} are empty or collinear.")
    return RandomPart(slopes.exog, names, np.ones((len(names), len(names)), dtype=bool), [])


def _same_partition(one: Array, other: Array) -> bool:
    return np.array_equal(pd.factorize(one)[0], pd.factorize(other)[0])


def _factors(read: readers.Reading) -> list[GroupingFactor]:
    """A formula's random terms. The one with the most effects comes first, which is fastest."""
    factors: list[GroupingFactor] = []
    for term in read.terms:
        (codes, labels), slopes = read.grouping(term), read.slopes(term)
        effects = _from_slopes(slopes) if slopes else _intercepts(len(codes))
        factor = GroupingFactor(labels.set_names(list(term.columns)), codes, effects)
        if len(read.terms) > 1 and not 1 < len(labels) < len(codes):
            raise ValueError(
                f"The grouping factor {term.name!r} has {len(labels)} levels in {len(codes)} rows. "
                "Random effects need more than one level, and fewer levels than rows."
            )
        for earlier in factors:
            shared = set(earlier.effects.names) & set(effects.names)
            if shared and _same_partition(earlier.codes, codes):
                raise ValueError(
                    f"{earlier.name!r} and {term.name!r} group the rows in the same way, so their "
                    "variances cannot be separated. Drop one of the two terms."
                )
        factors.append(factor)
    factors.sort(key=lambda factor: -factor.n_effects)
    if (count := sum(factor.n_effects for factor in factors[1:])) > _MOST_FURTHER_EFFECTS:
        raise ValueError(
            f"Beside the largest grouping factor, {factors[0].name!r}, the others have {count:,} "
            f"random effects, and the limit is {_MOST_FURTHER_EFFECTS:,}. For two nested levels, "
            "boxcoxmix has no such limit."
        )
    return factors


def _from_random_terms(read: readers.Reading, reml: bool, frame: pd.DataFrame) -> Reading:
    (first, *further), rows = _factors(read), read.sample
    given = rows.data.codes
    if given is not None and not any(_same_partition(given, f.codes) for f in (first, *further)):
        raise ValueError(
            f"The formula groups the rows by {read.terms[0].name!r}, and groups= groups them "
            "otherwise. Write every grouping factor in the formula, as in (1 | a) + (1 | b)."
        )
    rows.labels, rows.data.codes, rows.group_keys = first.labels, first.codes, None
    rows.sources["groups"] = first.labels.name
    return Reading(rows, first.effects, reml, frame, further=further)


def _variables(formula: Formula, frame: pd.DataFrame, exog: Array) -> pd.DataFrame | None:
    """The columns behind the covariates, unless they have changed since the model was made."""
    inputs = {name: None for factor in formula.factors.values() for name in factor.inputs}
    with suppress(ValueError), quietly():
        variables = frame[list(inputs)].reset_index(drop=True)
        if np.allclose(formula.exog(variables), exog, 1e-9, 1e-12 * np.ptp(exog, axis=0)):
            return variables
    return None


def _find_groups(read: Sample, random: RandomPart, groups: pd.Series, frame: pd.DataFrame) -> None:
    """Note the column in which new data give a MixedLM's groups."""
    # It names its random intercept for that column, which its frame may have dropped.
    if random.names and random.names[0] != "Group" and np.all(random.exog[:, 0] == 1):
        read.sources["groups"], read.group_keys = random.names[0], None
    elif (codes := read.data.codes) is not None:
        read.group_keys = readers.find_group_keys(
            groups, codes, frame, np.ones(len(frame), dtype=bool)
        )


def _with_formula(reading: Reading, model: Model, names: Mapping[str, Any]) -> Reading:
    """Keep a statsmodels model's formula, in a form that can be saved."""
    design, frame = _compat.design_of(model), getattr(model.data, "frame", None)
    if design is None or frame is None:
        return reading
    text, frame, read = model.formula, columns.as_frame(frame), reading.sample
    if (kept := fitted_rows(model, frame)) is not None and reading.random is not None:
        _find_groups(read, reading.random, pd.Series(model.groups), kept)
    by_patsy = isinstance(design, patsy.DesignInfo)
    if not isinstance(text, str):
        text = text.describe() if isinstance(text, patsy.ModelDesc) else str(text)
    if not by_patsy:
        foreign = ForeignFormula.of_design(text, design, frame, names)
        return reading._replace(frame=frame, foreign=foreign)
    if doubt := syntax.misread_by_patsy(text):
        warn(
            f"statsmodels has read {doubt} in {text!r}. Pass the formula and the data to "
            "power_transform itself to have it read as in R.",
            ValueWarning,
        )
    if all(isinstance(factor, patsy.EvalFactor) for factor in design.factor_infos):
        read.formula = Formula.of_design(text, design, read.endog_names, frame, names)
        if kept is not None:
            read.data.variables = _variables(read.formula, kept, read.data.exog)
    return reading._replace(frame=frame)


def _from_statsmodels(
    obj: Model | Results, reml: bool | None, caller: Mapping[str, Any]
) -> Reading:
    from statsmodels.regression.linear_model import OLS, WLS
    from statsmodels.regression.mixed_linear_model import MixedLM

    model, fitted = (obj, None) if isinstance(obj, Model) else (obj.model, obj)
    if not isinstance(model, (WLS, MixedLM)):
        raise ValueError(
            f"power_transform takes an OLS, WLS or MixedLM model, not {type(model).__name__}."
        )
    if model.endog is None:
        raise ValueError("The model's data have been removed.")
    index, names = model.data.row_labels, np.atleast_1d(model.endog_names).tolist()
    if len(names) > 1 and hasattr(model, "formula") and all(name.endswith("]") for name in names):
        raise ValueError(
            f"The response is not numeric: the formula expanded it into {names[:2]!r} and so on."
        )
    endog = pd.DataFrame(model.endog, index, names)
    exog = pd.DataFrame(model.exog, index, model.exog_names[: model.exog.shape[1]])
    mixed = isinstance(model, MixedLM)
    weights = None if mixed or isinstance(model, OLS) else model.weights
    read = readers.from_arrays(
        endog, exog, "none", groups=model.groups if mixed else None, weights=weights
    )
    if not mixed:
        return _with_formula(Reading(read, None, False), model, caller)
    if reml is None:
        reml = True if fitted is None else bool(fitted.reml)
    return _with_formula(Reading(read, _from_mixed(model, fitted, read), reml), model, caller)


def _from_values(
    obj: Any, subset: Any, missing: str, independent: bool, vectors: dict[str, Any]
) -> Sample:
    if subset is None:
        return readers.from_arrays(obj, None, missing, independent, **vectors)
    table, named = columns.as_table(obj, "obj")
    labelled = isinstance(obj, (pd.Series, pd.DataFrame))
    rows = columns.subset_positions(subset, table.index)
    vectors = {
        role: columns.aligned(values, table.index, role, labelled).iloc[rows]
        for role, values in vectors.items()
        if values is not None
    }
    if not named:
        table.columns = (
            ["y"] if table.shape[1] == 1 else [f"y{i + 1}" for i in range(table.shape[1])]
        )
    read = readers.from_arrays(table.iloc[rows], None, missing, independent, **vectors)
    read.pandas = labelled or named
    return read


def read(
    obj: Any,
    data: Any,
    names: Mapping[str, Any],
    subset: Any,
    missing: str,
    reml: bool | None,
    independent: bool,
    **vectors: Any,
) -> Reading:
    """Read whatever ``power_transform`` was given; ``vectors`` are groups and weights."""
    if isinstance(obj, Model) or isinstance(getattr(obj, "model", None), Model):
        for name, value in {"data": data, "subset": subset, **vectors}.items():
            if value is not None:
                raise ValueError(
                    f"{name} cannot be given with a statsmodels model, which has its own."
                )
        return _from_statsmodels(obj, reml, names)
    frame, terms = None, None
    if isinstance(obj, str):
        frame = columns.as_frame(data)
        terms = readers.read_formula(obj, frame, names, subset, missing, {}, independent, **vectors)
        rows = terms.sample
    elif data is not None:
        raise ValueError("data goes with a formula; obj holds the values themselves here.")
    else:
        rows = _from_values(obj, subset, missing, independent, vectors)
    if terms is not None and terms.terms:
        reading = _from_random_terms(terms, bool(reml), frame)
    else:
        random = None if rows.labels is None else _intercepts(rows.n_rows)
        reading = Reading(rows, random, bool(reml), frame)
    if reading.random is not None and vectors["weights"] is not None:
        raise ValueError("weights cannot be combined with groups.")
    return reading
