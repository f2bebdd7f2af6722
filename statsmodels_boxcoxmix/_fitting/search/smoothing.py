"""Starts for Gaussian effects, made from solutions without them.

A spread blurs the likelihood's narrow peaks, so a few well-placed starts and
Newton's method do what takes thousands of EM runs for mass points.
"""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from . import proposals, tuning


def _with_spread(problem: Problem, x: Array, deviations: Array) -> Array:
    """``x`` with uncorrelated Gaussian effects of these sizes (B × q)."""
    rows, columns = problem.layout.triangle
    problem.layout.factor_entries(x)[:] = deviations[:, rows] * (rows == columns)
    return x


def blurred(problem: Problem, sharp: Array) -> Array:
    """Solutions with mass points, given the spread that their groups show about the points."""
    discrete, layout = problem.under("np", problem.k), problem.layout
    effects = np.nan_to_num(discrete.kernel.group_effects(sharp))
    gaps = (effects[:, None] - discrete.layout.effects(sharp)[..., None]) ** 2
    nearest = np.take_along_axis(gaps, gaps.sum(2).argmin(1)[:, None, None], 1)[:, 0]
    x, design = layout.adopted(sharp, discrete.layout), problem.kernel.design
    units = discrete.layout.effects(discrete.units(sharp))[:, 0]
    variances = nearest @ design.freq / design.freq.sum()
    noise = units**2 * np.mean(1 / design.counts)
    deviations = np.sqrt(np.maximum(variances - noise, 0.2 * np.minimum(noise, variances)))
    if problem.kernel.response.normal_errors:  # σ had to cover that spread
        left = np.maximum(1 - (deviations[:, :1] / units[:, :1]) ** 2, 0.05)
        layout.log_sigma(x)[:] += 0.5 * np.log(left)
    return _with_spread(problem, x, deviations)


def split(problem: Problem, normal: Array, count: int, rng: np.random.Generator) -> Array:
    """k-means++ starts that share out the spread of a normal fit among K components."""
    layout, discrete = problem.layout, problem.under("np", problem.k)
    base = np.repeat(discrete.layout.adopted(normal, layout), count, axis=0)
    sharp = discrete.em(proposals.fresh(discrete, base, rng), 2).x
    x = layout.adopted(sharp[np.isfinite(sharp.sum(1))], discrete.layout)
    layout.common(x)[:] = layout.common(normal)
    layout.factor_entries(x)[:] *= rng.uniform(0.3, 0.8, (len(x), 1))
    return problem.kernel.feasible(x)


def narrowed(problem: Problem, x: Array) -> Array:
    """Starts with one more component than the vector ``x``, which takes over some spread."""
    starts = proposals.grown(problem, x)
    problem.layout.factor_entries(starts)[:] *= 0.75
    return starts


def climbed(
    problem: Problem, x: Array, options: Options, keep: int = 4, tol: float = tuning.SEARCH_TOL
) -> Runs:
    """A few Newton steps from every start, and the rest of the way from the best."""
    steps = min(options.newton_iterations, tuning.CLIMB_STEPS)
    if len(x) > keep:
        runs = problem.newton(x, min(steps, tuning.SCOUTING_STEPS), tol)
        runs = runs[np.argsort(-runs.llf, kind="stable")]
        apart = np.append(True, ~(np.diff(runs.llf) > -tuning.MIN_GAIN))
        x = runs.x[apart][:keep]
    return problem.newton(x, steps, tol)


def without_needless_spread(problem: Problem, run: Runs) -> Runs:
    """The solution with a spread of exactly 0, if Newton's method was on its way there."""
    layout, x = problem.layout, run.x.copy()
    if not layout.gaussian or np.abs(
        layout.factor_entries(x)
    ).max() > 0.05 * problem.kernel.eta_unit(x[0]):
        return run
    layout.factor_entries(x)[:] = 0
    llf = problem.value(x)
    return Runs(x, llf, run.converged) if llf[0] > run.llf[0] - 1e-9 else run
