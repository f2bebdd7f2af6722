"""All the groups of large data in a few bins, for a search among the mass points alone.

With the coefficients and λ held, a normal group counts only through its mean residual and its
size. A sample misjudges where a spare point should go; these bins keep every group, and do not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._families.transformations import YeoJohnson
from ..._families.transformed import TransformedNormal
from ..._likelihood.design import Design
from ..._likelihood.kernels.normal_kernel import NormalKernel
from ..._types import Array
from ..problem import Problem

_PER_ERROR = 6  # bins, over the standard error of a group's mean
_PER_FOLD = 4  # and over a factor e in that error
_IDENTITY = TransformedNormal(YeoJohnson(0.0), 1.0, False)  # at λ = 1


@dataclass(frozen=True)
class Condensed:
    """A ``problem`` without covariates, which stands for another's near the vector ``x``."""

    problem: Problem
    whole: Problem
    x: Array

    def lowered(self, x: Array) -> Array:
        layout = self.whole.layout
        return np.hstack([layout.log_sigma(x), np.ones((len(x), 1)), x[:, layout.i_factor :]])

    def lifted(self, short: Array) -> Array:
        layout, start = self.whole.layout, self.whole.layout.i_factor
        x = np.hstack([np.tile(self.x[:start], (len(short), 1)), short[:, 2:]])
        layout.log_sigma(x)[:] = short[:, :1]
        return x


def condensed(problem: Problem, x: Array) -> Condensed | None:
    """None unless the model has the closed form with an intercept alone, and the bins are few."""
    kernel, layout, design = problem.kernel, problem.layout, problem.kernel.design
    if not isinstance(kernel, NormalKernel) or layout.n_coordinates > 2 or not problem.mixing.free:
        return None
    between, squares = kernel.residual_summaries(x)
    root, freq = kernel.rotation.root[0, 0], design.freq
    sizes = np.round(_PER_FOLD * np.log(kernel.rotation.common_root))
    widths = np.exp(layout.log_sigma(x)[0] - sizes / _PER_FOLD) / _PER_ERROR
    keys = np.round(between / root / widths) * (np.ptp(sizes) + 1) + sizes
    keys, bins = np.unique(keys, return_inverse=True)
    if len(keys) > design.n_groups // 4:
        return None
    counts, weights, sums = (np.bincount(bins, freq * a) for a in (1, root**2, root * between))
    y, n_rows, repeats = sums / weights, np.ones(len(keys), dtype=int), None
    if (size := design.total / freq.sum()) > 1:  # two rows each carry the squares within groups
        y = np.add.outer(y, np.sqrt(squares / weights.sum()) * np.array([-1, 1])).ravel()
        n_rows, repeats = 2 * n_rows, np.full(len(y), size / 2)
    rows = {"y": y, "weights": np.repeat(weights / counts / size, n_rows)}
    short = type(kernel)(
        _IDENTITY, Design(np.zeros((0, len(y))), n_rows, counts, repeats=repeats), rows
    )
    return Condensed(replace(problem, kernel=short, bounds=np.ones((1, 2))), problem, x)
