"""The search for the highest maximum: with λ free, or at given values of λ."""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from ..tuning import RACE_STEPS
from . import mass_points, normal_components


def search(problem: Problem, options: Options, seeds: Array | None = None) -> tuple[Runs, Runs]:
    """The maximum, and the best solutions found at other values of λ.

    ``seeds`` are solutions to try besides the search's own starts.
    """
    if not problem.layout.gaussian:
        return mass_points.PointSearch(problem, options, seeds).completed()
    discrete = mass_points.PointSearch(problem.under("np", problem.k), options)
    normal = options.normal if problem.k > 1 else None
    if normal is None and problem.k > 1:
        normal = search(problem.under("normal", 1), options)[0].x
    return normal_components.search(problem, options, discrete, normal, seeds)


def search_at(levels: list[Problem], lmbdas: Array, options: Options, seeds: Array) -> Runs:
    """The maximum on the first of the subsamples ``levels``, at ascending values of λ.

    ``seeds`` are starting values for each λ in turn, and then for each again.
    """
    problem, at = levels[0], np.resize(np.arange(len(lmbdas)), len(seeds))
    starts = problem.warm_start(seeds, lmbdas[at])
    if not problem.layout.gaussian:
        grid = mass_points.multistart(levels, lmbdas, options)
        grid.offer(starts)
        grid.survey_evenly()
        grid.explore_evenly()
        return grid.best
    runs = problem.newton(starts, options.profile_steps, options.tol, hold_lmbda=True)
    if problem.k > 1:  # the maxima with mass points give further starts
        discrete = [level.under("np", problem.k) for level in levels]
        seeds = discrete[0].layout.adopted(seeds, problem.layout)
        starts = normal_components.blurred(problem, search_at(discrete, lmbdas, options, seeds).x)
        runs = Runs.join([runs, problem.newton(starts, RACE_STEPS, options.tol, hold_lmbda=True)])
        at = np.append(at, np.arange(len(lmbdas)))
    return Runs.join([runs[at == i].best() for i in range(len(lmbdas))])
