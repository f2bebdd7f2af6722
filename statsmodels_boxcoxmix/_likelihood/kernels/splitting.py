"""A censored or hurdle response in two pieces, one of which has a closed form.

A group's exactly recorded values are normal, so their mean can stand for them all.
Only the censored rows, or the hurdle's logit, are then left to be worked out at every atom.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._families import jet
from ..._families.hurdle import Hurdle
from ..._families.limited import Limited
from ..._families.response import Rows
from ..._families.transformed import TransformedNormal, normal_exponent
from ..._types import Array, Value
from ..design import Design
from ..kernel import Kernel
from ..layout import Layout
from .normal_kernel import NormalKernel
from .pieces import Piece, ResponsePiece, Scoring

_LEAST_SIZE = 2  # rows a group; with fewer, their means save nothing


def serves(kernel: Kernel) -> bool:
    response, design = kernel.response, kernel.design
    return (
        isinstance(response, (Hurdle, Limited))
        and response.has_density
        and kernel.layout.n_own == response.n_predictors  # no slopes, and one σ
        and design.n_rows >= _LEAST_SIZE * design.n_groups
    )


def split(kernel: Kernel, data: Rows) -> list[Piece]:
    """The two pieces of a kernel whose prepared rows are ``data``."""
    response, layout, design = kernel.response, kernel.layout, kernel.design
    if isinstance(response, Limited):
        exact, other = data["exact"], _tails(layout, design, response, data)
    else:
        exact, other = data["positive"], _Logit(layout, design, data["sign"])
    return [_Means(layout, design, response, data, exact), other]


def _tails(layout: Layout, design: Design, response: Limited, data: Rows) -> Piece:
    """The censored rows. A group that has none gets one that does not count."""
    censored = data["exact"] == 0
    kept = censored.copy()
    kept[design.starts[design.sum(censored * 1.0) == 0]] = True
    rows, sizes = np.flatnonzero(kept), design.sum(kept * 1.0).astype(int)
    design = replace(design, repeats=_counts(design, censored))
    design = design.taken(rows, slice(None), sizes, design.freq)
    data = {name: values[rows] for name, values in data.items()}
    data |= {"side": np.where(data["exact"], -1.0, data["side"]), "exact": np.zeros(len(rows))}
    return ResponsePiece(layout, design, response, data)


def _counts(design: Design, counted: Array) -> Array:
    return counted * (1.0 if design.repeats is None else design.repeats)


class _Logit(Piece):
    def __init__(self, layout: Layout, design: Design, sign: Array) -> None:
        super().__init__(layout, design, [1], scaled=False)
        self.sign = sign

    def density(self, x: Array, own: Array, n_variables: int = 0) -> Value:
        eta = self.design.predictor(1, self.layout.coef(x), own)
        return jet.log_expit(jet.variables([eta])[0] if n_variables else eta, self.sign)


class _Means(Piece):
    """Each group's mean of its ``counted`` rows; the rest is what they say within it."""

    def __init__(
        self, layout: Layout, design: Design, response: Any, data: Rows, counted: Array
    ) -> None:
        fixed = design.parts[0][0]
        rows = Design(design.x[fixed], design.sizes, design.freq, repeats=_counts(design, counted))
        plain = TransformedNormal(response.power, response.unit, response.normalize)
        self.normal = NormalKernel(
            plain, rows, {name: data[name] for name in ("y", "weights") if name in data}
        )
        self.places = np.r_[fixed, layout.n_coef : layout.i_factor]  # of its common parameters
        self.whiten, self.weights = self.normal.rotation.whiten[0, 0], self.normal.rotation.zz[0, 0]
        x, ones = np.zeros((layout.n_coef, design.n_groups)), np.ones(design.n_groups, dtype=int)
        x[fixed] = self.normal.covariates[0][:, 0] * self.whiten
        z = None if design.z is None else design.z[:, : design.n_groups]
        super().__init__(layout, Design(x, ones, design.freq, z, design.n_hurdle), [0], scaled=True)

    def density(self, x: Array, own: Array, n_variables: int = 0) -> Value:
        summaries, *slopes = self.normal.summarized(x[:, self.places], n_variables > 2)
        eta = self.design.predictor(0, self.layout.coef(x), own)
        values: list[Any] = [
            eta - summaries.between * self.whiten,
            self.layout.log_sigma(x)[..., None],
        ]
        values[:n_variables] = jet.variables(values[:n_variables])
        if slopes:
            m, rows = self.layout.n_shape, (slopes[0].between * -self.whiten).swapaxes(0, 1)
            pairs = [(i, j) for i in range(m) for j in range(i, m)]
            values[0].first.update({2 + i: rows[i] for i in range(m)})
            values[0].second.update({(2 + i, 2 + j): rows[m + i * m + j] for i, j in pairs})
        return normal_exponent(values[0], values[1], self.weights)

    def rest(self, x: Array) -> Any:
        x = x[:, self.places]
        return self.normal.rest(x, self.normal.summaries(x))

    def rest_derivatives(self, x: Array, shapes: bool) -> tuple[Any, Any]:
        c, places = self.layout.n_common, self.places
        score, bend, x = np.zeros((len(x), c)), np.zeros((len(x), c, c)), x[:, places]
        score[:, places], bend[:, places[:, None], places] = self.normal.rest_derivatives(
            x, *self.normal.differentiated(x, shapes)
        )
        return score, bend

    def rest_by_group(self, x: Array) -> tuple[Any, Any]:
        scores = np.zeros((self.layout.n_common, self.design.n_groups))
        values, scores[self.places] = self.normal.rest_by_group(x[self.places])
        return values, scores

    def add_scoring(self, x: Array, own: Array, weights: Array, scoring: Scoring) -> Array:
        normal, fixed, short = self.normal, self.channels[0].common, x[:, self.places]
        summaries, gram = normal.summaries(short), normal.covariates[1]
        precision = np.exp(-2 * self.layout.log_sigma(x))
        scoring.pull[:, 0, fixed] -= (x[:, fixed] - summaries[2]) @ gram * precision
        scoring.common[:, fixed, fixed] += gram * precision[..., None]
        squares = normal.within_squares(short, summaries) * precision[:, 0]
        scoring.sigma[:, :, 0] += [squares - normal.design.total, -2 * squares]
        return super().add_scoring(x, own, weights, scoring)
