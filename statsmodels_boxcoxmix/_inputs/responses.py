"""Checks that a response suits its model or its transformation."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._math.power import Power, Shape
from .._math.types import Array
from .columns import require


def check_varies(y: Array, name: str) -> None:
    if np.ptp(y) <= 4 * np.finfo(float).eps * np.abs(y).max():
        raise ValueError(f"The response {name!r} is constant: every value is {y[0]:g}.")


def check_domain(y: Array, name: str, index: pd.Index, family: type[Power]) -> None:
    advice = (
        " Box-Cox needs positive values; transformation='yeo-johnson' and "
        "transformation='bcn' take zeros and negatives."
    )
    require(~(y <= family.lowest), y, index, f"The response {name!r} is not positive", advice)


def check_counts(y: Array, name: str, index: pd.Index) -> None:
    require(y >= 0, y, index, f"{name!r} holds a negative count")
    whole = np.abs(y - y.round()) <= 1e-6 * np.maximum(y, 1).clip(max=1e3)
    require(whole, y, index, f"{name!r} holds a fractional count, not a whole number")


def gamma_range(y: Array, gamma_min: float) -> Array:
    """The bounds of log γ: from ``gamma_min`` to the largest response."""
    top = y.max() if y.max() > gamma_min else np.abs(y).max()
    return np.log([gamma_min, max(top, gamma_min * (1 + 1e-9))])


@np.errstate(all="ignore")
def transformed(
    y: Array, name: str, index: pd.Index, power: Power, shape: Shape, origin: float, slope: float
) -> Array:
    """``origin + slope * power.forward(y)``; missing values stay missing."""
    check_domain(y, name, index, type(power))
    t = origin + slope * power.forward(y, shape)
    require(np.isfinite(t) | np.isnan(y), y, index, f"The transform of {name!r} overflows")
    return t


@np.errstate(all="ignore")
def untransformed(
    t: Array, name: str, index: pd.Index, power: Power, shape: Shape, origin: float, slope: float
) -> Array:
    """The inverse of `transformed`."""
    h, (low, high) = (t - origin) / slope, power.limits(shape)
    require(
        ~((h <= low) | (h >= high)),
        t,
        index,
        f"{name!r} is outside the range of the transformation",
    )
    y = power.inverse(h, shape)
    require(np.isfinite(y) | np.isnan(t), t, index, f"The inverse transform of {name!r} overflows")
    return y
