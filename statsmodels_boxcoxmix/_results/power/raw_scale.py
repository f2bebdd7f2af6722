"""Predictions and effects of a power transformation, by each response's equivalent fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._inference.prediction.ties import gains_from_ties, rounding_gain
from ..._inputs import arguments, columns
from ..._types import Array
from ..mix import MixResults
from ..prediction import fitted
from .equivalent import NoEquivalentError, equivalent, with_t
from .scale import precision_notes

_KINDS = ("mean", "median", "quantile", "linear", "cdf", "prob-positive")
_KEYWORDS = ("groups", "weights", "y_values", "transform")


def equivalents(res: Any) -> list[MixResults] | str:
    """A fit for each response, or the reason that there is none."""
    try:
        return [equivalent(res, i) for i in range(res._m)]
    except NoEquivalentError as error:
        return str(error)


def _fits(res: Any) -> list[MixResults]:
    return [] if isinstance(res._equivalents, str) else res._equivalents


def has_ties(res: Any) -> bool:
    """Whether the likelihood gains from tied values; without the data, as far as was noted."""
    if res._sample.rows is not None:
        for fit in (fit for fit in _fits(res) if "ties" not in fit._estimate.flags):
            fit._estimate.flags += ["ties"] * gains_from_ties(fit._y, fit._own_rows, None)
    return "_equivalents" in vars(res) and any("ties" in fit._estimate.flags for fit in _fits(res))


def gain_from_rounding(res: Any) -> float:
    """`Entry.rounding_gain`; NaN where there are no predictions to find it from."""
    if res._sample.rows is None or not (fits := _fits(res)):
        return np.nan
    return sum(rounding_gain(fit._y, fit._own_rows(), None) for fit in fits)


def forget_rows(res: Any) -> None:
    has_ties(res)
    for fit in _fits(res):
        fitted.forget_rows(fit, fit._sample.without_rows())


def _each(res: Any, use_t: Any, function: Callable[[int, MixResults], Any]) -> dict[str, Any]:
    if isinstance(fits := res._equivalents, str):
        raise ValueError(fits)
    if arguments.flag("use_t", use_t):
        fits = [with_t(fit, res.reml) for fit in fits]
    return {name: function(i, fits[i]) for i, name in enumerate(res._sample.endog_names)}


def _one_or_all(values: dict[str, Any]) -> Any:
    return values if len(values) > 1 else values.popitem()[1]


def _translated(res: Any, exog: Any, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """New data and keywords, as the equivalent fits read them."""
    for name in given:
        if name not in _KEYWORDS:
            raise ValueError(f"Unknown keyword {name!r}.{arguments.suggestion(name, _KEYWORDS)}")
        if exog is None and name != "y_values":
            raise ValueError(f"The keyword {name!r} needs new data as exog.")
    foreign = res._structure.foreign
    if foreign is not None and exog is not None and given.get("transform", True):
        frame = columns.as_frame(exog)
        design = foreign.exog(frame, res._sample.exog_names)
        exog = frame.assign(**{name: values.to_numpy() for name, values in design.items()})
    return exog, {"var_weights" if name == "weights" else name: v for name, v in given.items()}


def _counted(res: Any, i: int) -> Array:
    """Whether each of the model's own rows counts for a response."""
    return np.isin(np.arange(res._sample.n_rows), res._structure.used(i))


def _on_every_row(res: Any, i: int, values: Any) -> Any:
    if (counted := _counted(res, i)).all():
        return values
    full, index = np.full((len(counted), *values.shape[1:]), np.nan), res._structure.rows.index
    full[counted] = values
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame(full, index, values.columns)
    return pd.Series(full, index) if isinstance(values, pd.Series) else full


def predict(res: Any, exog: Any, which: str, q: Any, marginal: bool, given: dict[str, Any]) -> Any:
    if arguments.choice("which", which, _KINDS) == "linear" and (notes := precision_notes(res)):
        raise ValueError(notes[0])
    exog, given = _translated(res, exog, given)

    def of(i: int, fit: MixResults) -> Any:
        values = fit.predict(exog, which, q, marginal, **given)
        return _on_every_row(res, i, values) if exog is None else values

    first, *others = (each := _each(res, False, of)).values()
    if not others:
        return first
    return (
        np.stack([first, *others], 1) if isinstance(first, np.ndarray) else pd.concat(each, axis=1)
    )


def with_intervals(res: Any, exog: Any, marginal: bool, use_t: bool, given: dict[str, Any]) -> Any:
    exog, given = _translated(res, exog, given)

    def of(i: int, fit: MixResults) -> Any:
        found = fit.get_prediction(exog, marginal, **given)
        if exog is not None:
            return found
        return replace(found, _index=res._structure.rows.index, _complete=_counted(res, i))

    return _one_or_all(_each(res, use_t, of))


def marginal_effects(
    res: Any, at: str, method: str, dummy: bool, variables: Any, use_t: bool
) -> Any:
    structure, formula = res._structure, res._sample.formula
    traceable = formula is not None and structure.rows.variables is not None
    if variables is not None and not traceable and (formula or structure.foreign):
        raise ValueError(
            "Effects by variable need the data's columns and a formula that patsy has read, "
            "which this result lacks. Pass the formula and the data to power_transform itself."
        )

    def of(_: int, fit: MixResults) -> Any:
        # Under "0 + factor" one level has become the intercept, and the reference of the rest.
        absorbed = set(res._sample.exog_names) - {"Intercept", *fit._parameters.coef_names}
        chosen = "all" if variables is None and traceable and absorbed else variables
        return fit.get_margeff(at, method, dummy=dummy, variables=chosen)

    return _one_or_all(_each(res, use_t, of))
