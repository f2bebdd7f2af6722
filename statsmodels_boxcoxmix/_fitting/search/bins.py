"""All the groups of large data in a few bins, for a quick search among the components.

With the coefficients and λ held, a group with normal errors and a random intercept enters the
likelihood only through its mean residual and its size. Groups that nearly agree in both share a
bin. A subsample can misjudge where a small component belongs; the bins keep every group.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..._families.transformations import YeoJohnson
from ..._families.transformed import TransformedNormal
from ..._likelihood.design import Design
from ..._likelihood.kernels.normal_kernel import GaussianKernel, NormalKernel
from ..._types import Array
from ..problem import Problem
from ..tuning import CLIMB_STEPS, EM_BURSTS, MIN_GAIN, RACE_STEPS, SEARCH_TOL
from . import starts
from .racing import alike


@dataclass(frozen=True)
class Bins:
    """A ``problem`` without covariates, that approximates ``whole`` near the vector ``x``."""

    problem: Problem
    whole: Problem
    x: Array

    def shortened(self, x: Array) -> Array:
        """Vectors of the whole problem, as vectors of the binned one."""
        layout = self.whole.layout
        return np.hstack([layout.log_sigma(x), np.ones((len(x), 1)), x[:, layout.i_factor :]])

    def completed(self, short: Array) -> Array:
        """The reverse, with the coefficients and λ of ``x``."""
        layout, start = self.whole.layout, self.whole.layout.i_factor
        x = np.hstack([np.tile(self.x[:start], (len(short), 1)), short[:, 2:]])
        layout.log_sigma(x)[:] = short[:, :1]
        return x

    def rivals(self, rng: np.random.Generator) -> Array:
        """Up to two other local maxima for the mass points, as starts for the whole problem."""
        problem, at = self.problem, np.zeros(48, dtype=int)
        own = problem.newton(self.shortened(self.x[None]), CLIMB_STEPS, SEARCH_TOL)
        trials = [starts.varied(problem, own.x, at, rng), starts.fresh(problem, own.x[at], rng)]
        x = problem.layout.tidy(problem.em(np.vstack(trials), EM_BURSTS[0]).ranked().x)
        repeated = np.triu(alike(problem, x[:, None], x), 1).any(0) | alike(problem, x, own.x)
        found = problem.newton(x[~repeated][:16], RACE_STEPS, MIN_GAIN).distinct(0.01)
        # One that is behind here may still win, once the coefficients and λ are refitted.
        leads, margin = found.llf - own.llf[0], 0.02 * self.whole.kernel.design.freq.sum()
        return self.completed(found.x[(np.abs(leads) > 0.01) & (leads > -margin)][:2])


def binned(problem: Problem, x: Array) -> Bins | None:
    """The bins at the vector ``x``; None for other models, or if there would be too many."""
    kernel, layout, design = problem.kernel, problem.layout, problem.kernel.design
    simple = type(kernel) in (NormalKernel, GaussianKernel) and layout.n_coordinates == 2
    if not (simple and problem.mixing.free):
        return None
    kernel = cast(NormalKernel, kernel)
    between, squares = kernel.residual_summaries(x)
    root, freq = kernel.rotation.root[0, 0], design.freq
    # A bin spans a sixth of the standard error of a group's mean, and 0.25 in the log of that.
    sizes = np.round(4 * np.log(kernel.rotation.common_root))
    widths = np.exp(layout.log_sigma(x)[0] - sizes / 4) / 6
    keys = np.round(between / root / widths) * (np.ptp(sizes) + 1) + sizes
    keys, bins = np.unique(keys, return_inverse=True)
    if len(keys) > design.n_groups // 4:
        return None
    counts, weights, sums = (np.bincount(bins, freq * a) for a in (1, root**2, root * between))
    y, n_rows, repeats = sums / weights, np.ones(len(keys), dtype=int), None
    if (
        size := design.total / freq.sum()
    ) > 1:  # two rows a bin reproduce the variance within groups
        y = np.add.outer(y, np.sqrt(squares / weights.sum()) * np.array([-1, 1])).ravel()
        n_rows, repeats = 2 * n_rows, np.full(len(y), size / 2)
    rows = {"y": y, "weights": np.repeat(weights / counts / size, n_rows)}
    identity = TransformedNormal(YeoJohnson(0.0), 1.0, False)  # at λ = 1
    short = type(kernel)(
        identity, Design(np.zeros((0, len(y))), n_rows, counts, repeats=repeats), rows
    )
    return Bins(replace(problem, kernel=short, bounds=np.ones((1, 2))), problem, x)


def refitted(problem: Problem, x: Array) -> Array:
    """A better start than the stack ``x`` of one: with σ and the components fitted to bins."""
    if not problem.costly or (bins := binned(problem, x[0])) is None:
        return x
    return bins.completed(bins.problem.newton(bins.shortened(x), CLIMB_STEPS, MIN_GAIN).x)
