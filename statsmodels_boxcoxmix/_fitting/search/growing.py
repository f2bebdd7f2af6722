"""A fit with one more component, from the fit before it and with no search.

``seeds`` are that fit on K components, and then the starts that add one to it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from .. import tuning
from ..options import Options
from ..problem import Problem
from . import proposals
from .condensing import condensed
from .polishing import economical, polish
from .samples import samples
from .smoothing import climbed


@np.errstate(all="ignore")
def seeds_from(problem: Problem, x: Array, options: Options) -> Array:
    """From the vector ``x`` of the fit before. Large data try the starts in bins first."""
    same = proposals.pad(problem, x[None])
    bins = condensed(problem, x) if problem.kernel.design.n_groups > tuning.MANY_GROUPS else None
    if bins is None:
        return np.vstack([same, proposals.grown(problem, x)])
    starts = proposals.grown(bins.problem, bins.lowered(x[None])[0])
    if not problem.layout.gaussian:
        starts = bins.problem.em(starts, tuning.EM_BURSTS[0]).x
    best = climbed(bins.problem, starts, options, keep=1, tol=tuning.MIN_GAIN)
    return np.vstack([same, bins.lifted(best.x)])


@np.errstate(all="ignore")
def doubtful(problem: Problem, seeds: Array, options: Options) -> bool:
    """Whether the data are very large, and a sample shows little use for the new component."""
    if problem.cost <= tuning.VARIATION_COST // 4:
        return False
    first = samples(problem)[0]
    reached = climbed(first, seeds, options, keep=1, tol=tuning.BRIDGE_TOL).llf.max()
    return bool(reached < first.value(seeds[:1])[0] + seeds.shape[1])  # what refitting could gain


def grown(problem: Problem, seeds: Array, options: Options) -> Runs:
    """The maximum above the best seed. On large data, a flat ridge is not followed to its end."""
    large = problem.kernel.cells > tuning.COSTLY_CELLS
    if problem.layout.gaussian and not large:
        return polish(problem, climbed(problem, seeds, options, keep=1).x, options)
    rough, iterations = problem.on(problem.kernel.rough), tuning.EM_BURSTS[0]
    if not large:
        tried = rough.em(seeds, iterations) if len(seeds) > 2 else problem.scored(seeds)
        return polish(problem, tried.best().x, options)
    start = seeds[1:]
    if len(start) > 1:  # under Gaussian effects an EM step is costly, and ranks them no better
        tried = rough.scored(start) if problem.layout.gaussian else rough.em(start, iterations)
        start = tried.best().x
    exact = economical(problem.refined(start[0]))
    run = exact.newton(start, options.newton_iterations, tuning.BRIDGE_TOL)
    before = exact.scored(seeds[:1])
    return run if run.llf[0] >= before.llf[0] else replace(before, converged=run.converged)
