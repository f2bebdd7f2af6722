"""The search for a mixture of normals, from fits with mass points and with one normal.

The components' spread smooths away the likelihood's narrow peaks, so a few well-placed starts and
Newton's method do what takes thousands of EM runs for mass points.
"""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..one_point import one_point_fits
from ..options import Options
from ..problem import Problem
from ..tuning import MIN_GAIN, ROUGH_TOL, SEARCH_TOL, STILL_IN_REACH
from . import starts
from .mass_points import PointSearch
from .multistart import local_maxima
from .polishing import polish
from .subsamples import samples, scaled_up


def blurred(problem: Problem, points: Array) -> Array:
    """Add to solutions with mass points the spread of the groups' effects about those points."""
    discrete, layout = problem.under("np", problem.k), problem.layout
    effects = np.nan_to_num(discrete.kernel.group_effects(points))
    gaps = (effects[:, None] - discrete.layout.effects(points)[..., None]) ** 2
    nearest = np.take_along_axis(gaps, gaps.sum(2).argmin(1)[:, None, None], 1)[:, 0]
    x, design = layout.adopted(points, discrete.layout), problem.kernel.design
    units = discrete.layout.effects(discrete.units(points))[:, 0]
    variances = nearest @ design.freq / design.freq.sum()
    noise = units**2 * np.mean(1 / design.counts)
    deviations = np.sqrt(np.maximum(variances - noise, 0.2 * np.minimum(noise, variances)))
    if problem.kernel.response.normal_errors:  # their σ included that spread
        left = np.maximum(1 - (deviations[:, :1] / units[:, :1]) ** 2, 0.05)
        layout.log_sigma(x)[:] += 0.5 * np.log(left)
    rows, columns = layout.triangle
    layout.factor_entries(x)[:] = deviations[:, rows] * (rows == columns)
    return x


def _split(problem: Problem, normal: Array, count: int, rng: np.random.Generator) -> Array:
    """k-means++ starts that share out the spread of a normal fit among K components."""
    layout, discrete = problem.layout, problem.under("np", problem.k)
    base = np.repeat(discrete.layout.adopted(normal, layout), count, axis=0)
    points = discrete.em(starts.fresh(discrete, base, rng), 2).x
    x = layout.adopted(points[np.isfinite(points.sum(1))], discrete.layout)
    layout.common(x)[:] = layout.common(normal)
    layout.factor_entries(x)[:] *= rng.uniform(0.3, 0.8, (len(x), 1))
    return problem.kernel.feasible(x)


def narrowed(problem: Problem, x: Array) -> Array:
    """Starts with one more component than the vector ``x``, which takes over some spread."""
    x = starts.grown(problem, x)
    problem.layout.factor_entries(x)[:] *= 0.75
    return x


def climbed(
    problem: Problem, x: Array, options: Options, keep: int = 4, tol: float = SEARCH_TOL
) -> Runs:
    """A few Newton steps from every start, and the rest of the way from the best."""
    steps = options.climb_steps
    if len(x) > keep:
        runs = problem.rough.newton(x, min(steps, 4), ROUGH_TOL)
        if problem.rough.kernel is not problem.kernel:
            runs.llf = problem.value(runs.x)
        x = runs.distinct(MIN_GAIN).x[:keep]
    return problem.newton(x, steps, tol)


def _starts(problem: Problem, discrete: Runs, normal: Array | None, options: Options) -> Array:
    """Starts near the best fits without a spread, and between them and the ``normal`` fit."""
    points = discrete[local_maxima(discrete.llf)[:3]].x
    if normal is None:
        if problem.free_lmbda:  # the spread can favour quite another λ
            points = np.vstack([points, one_point_fits(problem, problem.shape_grid(0, 7)[1::2]).x])
        return blurred(problem, points)
    count, rng = options.reps or 4 * problem.k, np.random.default_rng(options.seed)
    return np.vstack([blurred(problem, points), _split(problem, normal, count, rng)])


def search(
    problem: Problem,
    options: Options,
    discrete: PointSearch,
    normal: Array | None,
    seeds: Array | None,
) -> tuple[Runs, Runs]:
    """Start from the models that are nested in this one, and never end below them.

    ``discrete`` is the search for K mass points, and ``normal`` the fit with K = 1.
    """
    levels, surveyed = samples(problem), discrete.grid.best.llf.max()
    nested = [] if seeds is None else [seeds]
    normal = None if normal is None else starts.pad(problem, normal)
    x = np.vstack([_starts(levels[0], discrete.grid.best, normal, options), *nested])
    runs = climbed(levels[0], x, options)
    # With a clear lead over the mass points' first round, their later rounds cannot matter.
    if options.reps or not runs.llf.max() > surveyed + STILL_IN_REACH:
        points = discrete.completed()[0].x
        nested.append(problem.layout.adopted(points, discrete.problem.layout))
        if len(levels) > 1 or discrete.grid.best.llf.max() > surveyed + MIN_GAIN:
            runs = Runs.join([runs, climbed(levels[0], blurred(levels[0], points), options)])
    best = scaled_up(levels, runs, options)[0]
    exact = problem.refined(best.x[0])
    best.llf = exact.value(best.x)  # by the rule that the profile and the errors will use
    if nested := nested + ([] if normal is None else [normal]):
        bound = exact.scored(np.vstack(nested)).best()
        if bound.llf[0] > best.llf[0] + 1e-7:
            best = polish(problem, bound.x, options)
            exact = problem.refined(best.x[0])
            best.llf = exact.value(best.x)
    best.converged &= ~problem.collapsed(best.x)
    return best, runs if len(levels) == 1 and exact.kernel is problem.kernel else runs[:0]
