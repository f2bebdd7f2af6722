"""Comparisons of every pair of a factor's levels."""

from typing import Any

import numpy as np
from statsmodels.stats import contrast, multitest
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._inputs.formulas.formula import Formula
from ..._runtime import warn
from ..members.covariance_members import CovarianceMembers
from .wald import term_rows


def _cell(formula: Formula, factor: str) -> list[str]:
    """For each variable that interacts with a factor, where its main effect is measured."""
    places = {}
    for block in (block for term in formula.terms for block in term.blocks):
        for other in (code for code in block.factors if code != factor and factor in block.factors):
            if other not in block.contrasts:
                places[other] = f"{other} = 0"
            elif (reference := np.flatnonzero(~block.contrasts[other].any(1))).size:
                levels = formula.factors[other].categories or []
                places[other] = f"{other} = {levels[reference[0]]}"
            else:
                places.setdefault(other, f"the average over the levels of {other}")
    return list(places.values())


def _warn_of_interaction(res: CovarianceMembers, formula: Formula, factor: str) -> None:
    if not (cell := _cell(formula, factor)):
        return
    scale = "transformed" if res._parameters.response.normal_errors else "link's"
    variable = next(iter(formula.factors[factor].inputs), factor)
    warn(
        f"{factor} is in an interaction, so these are the differences at {' and '.join(cell)} "
        f"alone, on the {scale} scale. For other cells, or for the average, in the response's "
        f"units, use get_means(at={{{variable!r}: [...], ...}}).contrast({variable!r}).",
        ValueWarning,
    )


def compare_levels(
    res: CovarianceMembers, term_name: str, method: Any, alpha: float, factor_labels: Any
) -> Any:
    formula = res._sample.formula
    factors = {
        term.name: (formula.factors[term.name].categories, term.blocks[0].contrasts[term.name])
        for term in (formula.terms if formula else [])
        if formula and term.blocks and term.name in term.blocks[0].contrasts
    }
    if formula is None or term_name not in factors:
        raise ValueError(
            f"{term_name!r} is not a factor's main effect; those are {list(factors)!r}."
        )
    levels, coding = factors[term_name]
    labels: Any = levels if factor_labels is None else factor_labels
    if len(labels) != len(coding):
        raise ValueError(f"factor_labels must name {len(coding)} levels, not {len(labels)}.")
    _warn_of_interaction(res, formula, term_name)
    first, second = np.triu_indices(len(coding), 1)
    contrasts = (coding[second] - coding[first]) @ term_rows(res)[term_name]
    names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
    frame = contrast.t_test_multi(res, contrasts, method, alpha, contrast_names=names)
    pvalues = frame.iloc[:, 3].to_numpy()
    if not (known := np.isfinite(pvalues)).all():  # the family is the pairs that can be tested
        for name in [method] if isinstance(method, str) else method:
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = np.nan, False
            if known.any():
                reject, corrected = multitest.multipletests(pvalues[known], alpha, name)[:2]
                frame.loc[known, f"pvalue-{name}"] = corrected
                frame.loc[known, f"reject-{name}"] = reject
    return contrast.MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )
