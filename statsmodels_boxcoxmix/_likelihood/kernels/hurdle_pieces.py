"""A hurdle's log-density in two pieces: the positive values, and the logit.

A group's positive values are normal, so their mean is sufficient for its random intercept. Only
the logit then has to be evaluated for every row at every quadrature node, and its nodes vary in
one direction, not two. That halves the time of a fit with Gaussian effects.
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from ..._families import jet
from ..._families.hurdle import Hurdle
from ..._families.response import Rows
from ..._families.transformed import TransformedNormal, normal_exponent
from ..._types import Array, Value
from ..design import Design
from ..kernel import Kernel
from ..layout import Layout
from .normal_kernel import NormalKernel
from .pieces import Piece, Scoring


def applies(kernel: Kernel) -> bool:
    """Whether the model is a hurdle with one σ and no slopes, on groups of several rows."""
    design = kernel.design
    return (
        isinstance(kernel.response, Hurdle)
        and kernel.layout.n_own == 2
        and not design.error_blocks
        and design.n_rows >= 2 * design.n_groups
    )


def split(kernel: Kernel, data: Rows) -> list[Piece]:
    """The two pieces of a kernel whose prepared rows are ``data``."""
    layout, design, response = kernel.layout, kernel.design, cast(Hurdle, kernel.response)
    return [_Means(layout, design, response, data), _Logit(layout, design, data["sign"])]


class _Logit(Piece):
    def __init__(self, layout: Layout, design: Design, sign: Array) -> None:
        super().__init__(layout, design, [1], scaled=False)
        self.sign = sign

    def density(self, x: Array, own: Array, n_variables: int = 0) -> Value:
        eta = self.design.predictor(1, self.layout.coef(x), own)
        return jet.log_expit(jet.variables([eta])[0] if n_variables else eta, self.sign)


class _Means(Piece):
    """Each group's mean of its positive values; their residuals about it make up the `rest`."""

    def __init__(self, layout: Layout, design: Design, response: Hurdle, data: Rows) -> None:
        fixed = design.parts[0][0]
        counts = data["positive"] * (1.0 if design.repeats is None else design.repeats)
        rows = Design(design.x[fixed], design.sizes, design.freq, repeats=counts)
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
        score, hessian, x = np.zeros((len(x), c)), np.zeros((len(x), c, c)), x[:, places]
        score[:, places], hessian[:, places[:, None], places] = self.normal.rest_derivatives(
            x, *self.normal.differentiated(x, shapes)
        )
        return score, hessian

    def rest_by_group(self, x: Array) -> tuple[Any, Any]:
        scores = np.zeros((self.layout.n_common, self.design.n_groups))
        values, scores[self.places] = self.normal.rest_by_group(x[self.places])
        return values, scores

    def add_scoring(self, x: Array, own: Array, weights: Array, scoring: Scoring) -> Array:
        normal, fixed, short = self.normal, self.arguments[0].common, x[:, self.places]
        summaries, gram = normal.summaries(short), normal.covariates[1]
        precision = np.exp(-2 * self.layout.log_sigma(x))
        scoring.score[:, 0, fixed] -= (x[:, fixed] - summaries[2]) @ gram * precision
        scoring.common[:, fixed, fixed] += gram * precision[..., None]
        squares = normal.within_squares(short, summaries) * precision[:, 0]
        scoring.sigma[:, :, 0] += [squares - normal.design.total, -2 * squares]
        return super().add_scoring(x, own, weights, scoring)
