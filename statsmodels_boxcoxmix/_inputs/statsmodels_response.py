"""The raw response behind a statsmodels model's, and the map from one to the other."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from .._types import Array
from . import columns
from .formulas.factors import inputs_of


class Rescaling(NamedTuple):
    """``factor * log(slope * y + shift)`` if ``logged``, else ``slope * y + shift``."""

    logged: bool = False
    slope: float = 1.0
    shift: float = 0.0
    factor: float = 1.0

    def __call__(self, y: Array) -> Array:
        inner = self.slope * y + self.shift
        return self.factor * np.log(np.maximum(inner, 0)) if self.logged else inner

    def log_jacobian(self, y: Array) -> Array:
        inner = self.slope * y + self.shift if self.logged else np.ones(len(y))
        return np.log(abs(self.factor * self.slope) / inner)


def fitted_rows(model: Model, frame: pd.DataFrame) -> pd.DataFrame | None:
    """The rows of a statsmodels model's frame that it kept."""
    dropped, labels = getattr(model.data, "missing_row_idx", []), model.data.row_labels
    if len(frame) == len(model.endog):
        return frame
    if len(frame) - len(dropped) == len(model.endog):
        return frame.iloc[np.delete(np.arange(len(frame)), dropped)]
    known = labels is not None and frame.index.is_unique and labels.isin(frame.index).all()
    return frame.loc[labels] if known else None


def raw_column(model: Model) -> Array | None:
    """The one column of numbers that a formula's response is made from."""
    if (frame := getattr(model.data, "frame", None)) is not None:
        with suppress(SyntaxError, ValueError):
            frame = columns.as_frame(frame)
            (name,) = inputs_of(str(model.endog_names), frame)
            if (kept := fitted_rows(model, frame)) is not None:
                return columns.numeric(kept[name], name)
    return None


def _line(x: Array, y: Array, weights: Array | None = None) -> tuple[float, float]:
    """The slope and intercept of least squares; NaN if a value is not finite."""
    x_mean, y_mean = (np.average(values, weights=weights) for values in (x, y))
    slope = np.average((x - x_mean) * (y - y_mean), weights=weights)
    slope /= np.average((x - x_mean) ** 2, weights=weights)
    return slope, y_mean - slope * x_mean


def _candidates(y: Array, t: Array) -> Iterator[Rescaling]:
    """The best fitting change of units, multiple of a log, and shifted log in each usual base."""
    yield Rescaling(False, *_line(y, t))
    factor, origin = _line(np.log(y), t)
    yield Rescaling(True, np.exp(origin / factor), 0.0, factor)
    for factor in 1 / np.log([np.e, 2, 10]):
        inner = np.exp(t / factor)
        yield Rescaling(True, *_line(y, inner, np.exp(2 * (t.min() - t) / factor)), factor)


@np.errstate(all="ignore")
def rescaling(y: Array, t: Array) -> Rescaling | None:
    """The log or the change of units that takes ``y`` to ``t``.

    It is found from the values, as a formula may call its functions and constants anything.
    """
    if len(np.unique(y)) < 3:  # every map fits two values
        return None
    tolerance = 1e-6 * np.abs(t).max()  # single precision passes
    misfits = [(np.abs(own(y) - t).max(), own) for own in _candidates(y, t)]
    close = [pair for pair in misfits if pair[0] <= tolerance]
    return min(close)[1] if close else None
