"""The global search: explore on a sample of groups, then polish on all of them."""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from . import smoothing
from .multistart import MultiStart
from .point_search import PointSearch
from .samples import samples
from .tuning import NEAR_TOP
from .walking import walked


def search(problem: Problem, options: Options, seeds: Array | None = None) -> tuple[Runs, Runs]:
    """The maximum, and the best solutions found at other values of λ.

    ``seeds`` are solutions to try besides the search's own starts.
    """
    if not problem.layout.gaussian:
        return PointSearch(problem, options, seeds).completed()
    discrete = PointSearch(problem.under("np", problem.k), options)
    normal = options.normal if problem.k > 1 else None
    if normal is None and problem.k > 1:
        normal = search(problem.under("normal", 1), options)[0].x
    return smoothing.search(problem, options, discrete, normal, seeds)


def search_at(problem: Problem, lmbdas: Array, options: Options, seeds: Array) -> Runs:
    """The maximum at several ascending values of λ; ``seeds`` cycle through them."""
    levels = samples(problem)
    first = levels[0] if len(levels) > 1 else problem
    if problem.layout.gaussian:
        discrete = first.under("np", problem.k)
        points = discrete.layout.adopted(seeds, problem.layout)
        sharp = search_at(discrete, lmbdas, options, points) if problem.k > 1 else None
        found = smoothing.search_at(first, lmbdas, options, seeds, sharp)
        return found if len(levels) == 1 else walked(levels, found, seeds, options)
    grid = MultiStart(levels, lmbdas, options)
    grid.offer(levels[0].warm_start(seeds, np.resize(lmbdas, len(seeds))))
    grid.survey_evenly()
    grid.explore_evenly(np.inf if len(levels) == 1 else NEAR_TOP)
    if len(levels) == 1:
        return problem.newton(grid.best.x, min(options.newton_iterations, 100), options.ftol, True)
    return walked(levels, grid.best, seeds, options)
