"""What fixed effects leave of a model's covariates, and what they combine with."""

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from .._families.response import Response
from .._inputs.arguments import listed_columns
from .._inputs.columns import varying_within
from .._inputs.sample import Sample
from .._likelihood.design import CollinearError, triangular_factor
from .._runtime import warn
from .._types import Array


def check(sample: Sample, response: Response) -> None:
    """Refuse a model whose intercepts cannot be conditioned out."""
    if not response.plain:
        raise ValueError(
            "mixing='fixed' is for BoxCoxMix with an exactly recorded response: no GLM, hurdle, "
            "censored or resolution. Use mundlak=True with mixing='normal' or 'smooth'."
        )
    if sample.labels is None or not sample.grouped:
        raise ValueError("mixing='fixed' needs groups, and some of them with more than one row.")
    if sample.mundlak is not None:
        raise ValueError(
            "mixing='fixed' already allows for any link between the groups' effects and the "
            "covariates, and cannot be combined with mundlak=True."
        )


def interacting(sample: Sample) -> list[str]:
    """The variables that are constant within groups, and share a term with another."""
    formula, frame, codes = sample.formula, sample.data.variables, sample.data.codes
    if formula is None or frame is None or codes is None:
        return []
    terms = ({n for code in t.factors for n in formula.factors[code].inputs} for t in formula.terms)
    shared = sorted({name for inputs in terms if len(inputs) > 1 for name in inputs})
    return [name for name in shared if not varying_within(frame[[name]], codes)]


def identified(exog: Array, names: list[str], sample: Sample) -> list[str]:
    """The covariates that vary within groups in ways of their own. A warning names the others."""
    codes = sample.data.codes
    assert codes is not None
    some_row = np.empty(sample.n_groups, dtype=np.intp)
    some_row[codes] = np.arange(len(codes))
    within = exog - exog[some_row[codes]]  # spans what the deviations from the means span
    varies = np.abs(within).max(0, initial=0) > 1e-10 * np.abs(exog).max(0, initial=0)
    kept, collinear = np.flatnonzero(varies).tolist(), []
    while kept:
        try:
            triangular_factor(within if len(kept) == len(names) else within[:, kept])
            break
        except CollinearError as error:
            collinear.append(names[kept.pop(error.columns[-1])])
    if sample.nobs - sample.n_groups <= len(kept):
        raise ValueError(
            f"mixing='fixed' leaves {sample.nobs - sample.n_groups} rows after the groups' "
            f"intercepts, which is too few for {len(kept)} covariates and sigma."
        )
    dropped = {
        "constant within groups": [
            name for name, own in zip(names, varies, strict=True) if not own
        ],
        "collinear with earlier ones within groups": collinear,
    }
    if reasons := [f"{why}: {listed_columns(own)}" for why, own in dropped.items() if own]:
        warn(
            f"mixing='fixed' drops the covariates that are {'; and those '.join(reasons)}. The "
            "groups' intercepts absorb their effects. To estimate those of covariates that are "
            "constant within groups, use mundlak=True with mixing='smooth'.",
            ValueWarning,
        )
    return [names[j] for j in kept]
