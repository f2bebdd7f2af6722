"""A fit with one more component, from the fit before it and with no global search.

``seeds`` are the fit before, written with one component repeated, and then the starting values
that add a component to it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from ..tuning import CHANCE_GAIN, EM_BURSTS, MIN_GAIN, RACE_STEPS, START_TOL
from . import bins, starts
from .mass_points import multistart
from .normal_components import blurred, climbed
from .subsamples import samples


@np.errstate(all="ignore")
def seeds_from(problem: Problem, x: Array, options: Options) -> Array:
    """From the vector ``x`` of the fit before. Data that can be binned keep one start, the best."""
    same = starts.pad(problem, x[None])
    binned = bins.binned(problem, x) if len(samples(problem)) > 1 else None
    if binned is None:
        return np.vstack([same, starts.grown(problem.rough, x)])
    trials = starts.grown(binned.problem, binned.shortened(x[None])[0])
    if not problem.layout.gaussian:
        trials = binned.problem.em(trials, EM_BURSTS[0]).x
    best = climbed(binned.problem, trials, options, keep=1, tol=MIN_GAIN)
    return np.vstack([same, binned.completed(best.x)])


def grown(problem: Problem, seeds: Array, options: Options) -> Runs:
    """The maximum above the best seed, converged just enough to compare criteria."""
    start, steps = seeds[1:], options.newton_iterations
    if len(start) > 1 and not problem.layout.gaussian:
        start = problem.em(seeds, EM_BURSTS[0]).best().x
    elif len(start) > 1:  # a subsample cannot rank these: a small component may be absent from it
        start = problem.rough.scored(start).best().x if problem.costly else seeds
        start = climbed(problem.rough, start, options, keep=1, tol=START_TOL).x
    exact = problem.refined(start[0])
    run, before = exact.newton(start, steps, START_TOL), exact.scored(seeds[:1])
    return run if run.llf[0] >= before.llf[0] else replace(before, converged=run.converged)


@np.errstate(all="ignore")
def misses_clusters(problem: Problem, x: Array, options: Options) -> bool:
    """Whether a short search of the first subsample clearly beats a grown mixture of normals.

    Adding one component at a time can overlook clusters that mass points find at once.
    """
    held = problem.held_at(x[0, problem.layout.i_lmbda]) if problem.free_lmbda else problem
    first = held.on(samples(problem)[0].kernel.rough)
    levels = [first.under("np", problem.k), held.under("np", problem.k)]
    grid = multistart(levels, held.bounds[:1, 0] if len(held.bounds) else None, options)
    grid.survey_evenly()
    runs = first.newton(np.vstack([x, blurred(first, grid.best.x)]), RACE_STEPS, START_TOL)
    return bool(runs.llf[1] > runs.llf[0] + CHANCE_GAIN)
