"""The search for Gaussian effects, from solutions without them.

A spread blurs the likelihood's narrow peaks, so a few well-placed starts and
Newton's method do what takes thousands of EM runs for mass points.
"""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from .. import tuning
from ..one_point import one_point_fits
from ..options import Options
from ..problem import Problem
from . import proposals
from .multistart import local_maxima
from .point_search import PointSearch
from .polishing import economical, polish
from .samples import samples
from .scaling import scaled_up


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


def _split(problem: Problem, normal: Array, count: int, rng: np.random.Generator) -> Array:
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
    problem, steps = economical(problem), options.climb_steps
    if len(x) > keep:
        rough = problem.on(problem.kernel.rough)
        runs = rough.newton(x, min(steps, tuning.SCOUTING_STEPS), tuning.SCOUTING_TOL)
        if rough.kernel is not problem.kernel:
            runs.llf = problem.value(runs.x)
        x = runs.distinct(tuning.MIN_GAIN).x[:keep]
    return problem.newton(x, steps, tol)


def _starts(problem: Problem, sharp: Runs, normal: Array | None, options: Options) -> Array:
    """Starts near the best fits without a spread, and between them and the ``normal`` fit."""
    points = sharp[local_maxima(sharp.llf)[:3]].x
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
    """Climb from the models that this one nests, and never end below them.

    ``discrete`` is the search for K mass points, and ``normal`` the fit with K = 1.
    """
    problem = economical(problem)
    levels, surveyed = samples(problem), discrete.grid.best.llf.max()
    nested = [] if seeds is None else [seeds]
    normal = None if normal is None else proposals.pad(problem, normal)
    starts = np.vstack([_starts(levels[0], discrete.grid.best, normal, options), *nested])
    runs = climbed(levels[0], starts, options)
    if options.reps or not runs.llf.max() > surveyed + tuning.CLEAR_SPREAD:
        sharp = discrete.completed()[0].x
        nested.append(problem.layout.adopted(sharp, discrete.problem.layout))
        if len(levels) > 1 or discrete.grid.best.llf.max() > surveyed + tuning.MIN_GAIN:
            runs = Runs.join([runs, climbed(levels[0], blurred(levels[0], sharp), options)])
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


def search_at(
    problem: Problem, lmbdas: Array, options: Options, seeds: Array, sharp: Runs | None
) -> Runs:
    """The maximum at each λ, from ``seeds`` and from the maxima ``sharp`` without a spread."""
    problem, steps = economical(problem), options.profile_steps
    at = np.resize(np.arange(len(lmbdas)), len(seeds))
    runs = problem.newton(problem.warm_start(seeds, lmbdas[at]), steps, tuning.SEARCH_TOL, True)
    if sharp is not None:
        starts, at = blurred(problem, sharp.x), np.append(at, np.arange(len(lmbdas)))
        runs = Runs.join([runs, problem.newton(starts, tuning.RACE_STEPS, tuning.SEARCH_TOL, True)])
    best = [runs[at == i].best().x for i in range(len(lmbdas))]
    return problem.newton(np.vstack(best), steps, options.ftol, True)
