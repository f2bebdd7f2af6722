"""The global search: explore on a sample of groups, then polish on all of them."""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from . import smoothing
from .multistart import MultiStart, lmbda_grid
from .polishing import polish
from .samples import samples, scaled_up
from .tuning import SEARCH_TOL


def search(problem: Problem, options: Options, seeds: Array | None = None) -> tuple[Runs, Runs]:
    """The maximum, and the best solutions found at other values of λ.

    ``seeds`` are solutions to try besides the search's own starts.
    """
    if problem.layout.gaussian:
        discrete = search(problem.under("np", problem.k), options)
        normal = options.normal if problem.k > 1 else None
        if normal is None and problem.k > 1:
            normal = search(problem.under("normal", 1), options)[0].x
        return smoothing.search(problem, options, discrete, normal, seeds)
    levels = samples(problem)
    if problem.free_lmbda:
        low, high = problem.bounds[0]
        step = max(0.1, (high - low) / 120)
        coarse = lmbda_grid(low, high, 5 * step)
        grid = MultiStart(
            levels[0], coarse if len(coarse) > 3 else np.linspace(low, high, 4), options
        )
    else:
        grid = MultiStart(
            levels[0], problem.bounds[:1, 0] if problem.layout.n_shape else None, options
        )
    if not np.isfinite(grid.best.llf).any():
        raise ValueError(
            "The likelihood overflows or is undefined at every start. Check the "
            "response for extreme values, and the range of lmbda or the link."
        )
    if seeds is not None:
        grid.offer(seeds)
    if problem.free_lmbda:
        grid.explore_top(lmbda_grid(low, high, step))
    else:
        grid.explore_evenly()
    elite = grid.best[grid.peaks()[:4]]
    if problem.free_lmbda and np.ptp(grid.best.llf) < 10 * SEARCH_TOL:
        mildest = np.abs(grid.lmbdas).argmin()  # any λ will do
        elite = grid.best[[mildest]]
        levels = [level.held_at(grid.lmbdas[mildest]) for level in levels]
    best, others = scaled_up(levels, elite, options)
    if seeds is not None:  # a sample can mislead, and a seed must never be lost
        seeded = problem.em(problem.kernel.feasible(seeds), 0).best()
        if seeded.llf[0] > best.llf[0] + SEARCH_TOL:
            best = polish(problem, seeded.x, options)
    best.converged &= ~problem.collapsed(best.x)
    return best, grid.best if len(levels) == 1 else others


def search_at(problem: Problem, lmbdas: Array, options: Options, seeds: Array) -> Runs:
    """The maximum at several ascending values of λ; ``seeds`` cycle through them."""
    if problem.layout.gaussian:
        discrete = problem.under("np", problem.k)
        points = discrete.layout.adopted(seeds, problem.layout)
        sharp = search_at(discrete, lmbdas, options, points) if problem.k > 1 else None
        return smoothing.search_at(problem, lmbdas, options, seeds, sharp)
    levels = samples(problem)
    grid = MultiStart(levels[0], lmbdas, options)
    grid.offer(levels[0].warm_start(seeds, np.resize(lmbdas, len(seeds))))
    grid.explore_evenly()
    if len(levels) == 1:
        return problem.newton(grid.best.x, min(options.newton_iterations, 100), options.ftol, True)
    held = ([level.held_at(lmbda) for level in levels] for lmbda in lmbdas)
    return Runs.join([scaled_up(own, grid.best[[i]], options)[0] for i, own in enumerate(held)])
