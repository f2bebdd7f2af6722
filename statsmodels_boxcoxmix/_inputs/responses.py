"""Checks that a response suits its model or its transformation."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._families.transformations import Power
from .._types import Array
from .columns import require


def check_varies(y: Array, name: str) -> None:
    if np.ptp(y) <= 4 * np.finfo(float).eps * np.abs(y).max():
        raise ValueError(f"The response {name!r} is constant: every value is {y[0]:g}.")


def check_domain(y: Array, name: str, index: pd.Index, family: type[Power]) -> None:
    advice = (
        " Box-Cox needs positive values. In BoxCoxMix, model zeros with hurdle=True, "
        "censored=(0, None) or, for counts, resolution=1. For values that run smoothly through "
        "zero, use transformation='yeo-johnson' or transformation='bcn'."
    )
    require(~(y <= family.lowest), y, index, f"The response {name!r} is not positive", advice)


def check_counts(y: Array, name: str, index: pd.Index, advice: str = "") -> None:
    require(y >= 0, y, index, f"{name!r} holds a negative count")
    whole = np.abs(y - y.round()) <= 1e-6 * np.maximum(y, 1).clip(max=1e3)
    require(whole, y, index, f"{name!r} holds a fractional count, not a whole number", advice)


def gamma_range(y: Array, gamma_min: float) -> Array:
    """The bounds of log γ: from ``gamma_min`` to the largest response."""
    top = y.max() if y.max() > gamma_min else np.abs(y).max()
    return np.log([gamma_min, max(top, gamma_min * (1 + 1e-9))])


def check_converted(
    given: Array, converted: Array, name: str, index: pd.Index, inverse: bool
) -> Array:
    """Refuse a transformation's result where it lost a value; missing ones stay missing."""
    problem = (
        f"{name!r} is outside the range of the transformation"
        if inverse
        else f"The transform of {name!r} overflows"
    )
    require(np.isfinite(converted) | np.isnan(given), given, index, problem)
    return converted
