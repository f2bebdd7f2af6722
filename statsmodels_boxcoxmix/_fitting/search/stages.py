"""The global search: explore on a sample of groups, then polish on all of them."""

from __future__ import annotations

import numpy as np

from ..._likelihood import residual_bins
from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from ..tuning import FEW_LMBDAS
from . import smoothing
from .binned_profile import BinnedProfile
from .multistart import MultiStart
from .point_search import PointSearch
from .sample_search import SampleSearch
from .samples import samples
from .walking import Walk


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
    if len(levels) == 1:
        return _explored(problem, levels, lmbdas, options, seeds)
    if len(lmbdas) > FEW_LMBDAS and residual_bins.applies(problem.kernel):
        profile = BinnedProfile(levels, lmbdas, options, seeds)
        own = seeds[np.isin(np.arange(len(seeds)) % len(lmbdas), profile.knots)]
        return profile.completed(_explored(levels[0], levels, lmbdas[profile.knots], options, own))
    sampled = _explored(levels[0], levels, lmbdas, options, seeds)
    return Walk(levels, sampled, options).completed(seeds)


def _explored(
    problem: Problem, levels: list[Problem], lmbdas: Array, options: Options, seeds: Array
) -> Runs:
    """The same on ``problem``, which is small or the first of the samples ``levels``."""
    if problem.layout.gaussian:
        points, sharp = [level.under("np", problem.k) for level in (problem, *levels)], None
        if problem.k > 1:
            own = points[0].layout.adopted(seeds, problem.layout)
            sharp = _explored(points[0], points[1:], lmbdas, options, own)
        return smoothing.search_at(problem, lmbdas, options, seeds, sharp)
    grid = (MultiStart if len(levels) == 1 else SampleSearch)(levels, lmbdas, options)
    if isinstance(grid, SampleSearch) and len(lmbdas) > FEW_LMBDAS and options.reps is None:
        grid.sweep(seeds)
        return grid.best
    grid.offer(levels[0].warm_start(seeds, np.resize(lmbdas, len(seeds))))
    grid.survey_evenly()
    grid.explore_evenly()
    if len(levels) > 1:
        return grid.best
    return problem.newton(grid.best.x, options.profile_steps, options.ftol, True)
