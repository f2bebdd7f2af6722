"""Moving responses to and from their estimated scale."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._families.transformations import Power, loses_precision
from ..._inputs import responses
from ..._inputs.columns import as_matrix, as_table
from ..._types import Array
from .power_estimates import PowerEstimates


class _Scale(NamedTuple):
    """One response's transformation, on the textbook or the normalized scale."""

    name: str
    power: Power
    shape: list[float]
    spread: float  # the normalized response's standard deviation
    normalize: bool

    @property
    def precision_note(self) -> str:
        with np.errstate(all="ignore"):
            if self.normalize or not loses_precision(*self.power.textbook(self.shape), self.spread):
                return ""
        return (
            f"At lmbda = {self.shape[0]:.6g} the textbook scale cannot hold {self.name!r}: its "
            "values are all equal to rounding, or overflow. Pass normalize=True for the "
            "normalized scale."
        )

    def _line(self) -> tuple[float, float]:
        """The origin and slope that take `Power.forward` to this scale."""
        if self.precision_note:
            raise ValueError(self.precision_note)
        origin, log_slope = (
            (self.power.anchor, 0.0) if self.normalize else self.power.textbook(self.shape)
        )
        return origin, np.exp(log_slope)

    @np.errstate(all="ignore")
    def forward(self, y: Array, index: pd.Index) -> Array:
        origin, slope = self._line()
        responses.check_domain(y, self.name, index, type(self.power))
        t = origin + slope * self.power.forward(y, self.shape)
        return responses.check_converted(y, t, self.name, index, inverse=False)

    @np.errstate(all="ignore")
    def inverse(self, t: Array, index: pd.Index) -> Array:
        (origin, slope), (low, high) = self._line(), self.power.limits(self.shape)
        h = (t - origin) / slope
        y = np.where((low < h) & (h < high), self.power.inverse(h, self.shape), np.nan)
        return responses.check_converted(t, y, self.name, index, inverse=True)


def scales(res: PowerEstimates, rounded: bool, normalize: bool | None) -> list[_Scale]:
    shapes = res._shapes.copy()
    shapes[0] = res.rounded if rounded else shapes[0]
    normalize = res._normalize if normalize is None else normalize
    names, powers = res._sample.endog_names, res._structure.powers
    parts = zip(names, powers, shapes.T.tolist(), res._spreads, strict=True)
    return [_Scale(*part, normalize) for part in parts]


def precision_notes(res: PowerEstimates) -> list[str]:
    """A sentence for each response that the fit's own scale cannot represent."""
    return [own.precision_note for own in scales(res, False, None) if own.precision_note]


def _read(res: PowerEstimates, values: Any, evaluate: bool) -> tuple[Array, pd.Index, bool]:
    """Values as a matrix with a column for each response, their index, and whether labelled."""
    names, formula = res._sample.endog_names, res._sample.formula
    if values is None:
        rows = res._structure.rows
        return rows.endog, rows.index, res._sample.pandas
    labelled = isinstance(values, (pd.Series, pd.DataFrame))
    scalar = np.ndim(values) == 0 and not isinstance(values, dict)
    table, named = as_table(np.atleast_1d(values) if scalar else values, "values")
    table = table.rename(columns=str)
    if named and set(names) <= set(table.columns):
        table = table[names]
    elif named and evaluate and formula is not None and not isinstance(values, pd.Series):
        return formula.endog(table), table.index, True
    elif named and res._sample.pandas and table.shape[1] > 1:
        raise ValueError(f"The values need the columns {names!r}.")
    elif table.shape[1] != res._m:
        raise ValueError(f"The values need a column for each of {names!r}.")
    return as_matrix(table, names), table.index, labelled or named


def convert(
    res: PowerEstimates, values: Any, rounded: bool, normalize: bool | None, inverse: bool
) -> Any:
    """Transform values, or undo that, with the labels that they came with."""
    given, index, labelled = _read(res, values, evaluate=not inverse)
    apply, names = _Scale.inverse if inverse else _Scale.forward, res._sample.endog_names
    pairs = zip(scales(res, rounded, normalize), given.T, strict=True)
    matrix = np.column_stack([apply(scale, column, index) for scale, column in pairs])
    if res._m == 1 and labelled:
        return pd.Series(matrix[:, 0], index, name=names[0])
    if res._m == 1 and np.ndim(values) < 2:
        return matrix[:, 0]
    return pd.DataFrame(matrix, index, names) if labelled else matrix
