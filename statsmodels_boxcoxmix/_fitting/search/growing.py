"""A fit with one more component, from the fit before it and with no search.

``seeds`` are that fit on K components, and then the starts that add one to it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from . import tuning
from .polishing import economical, polish
from .samples import samples
from .smoothing import climbed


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
        return polish(problem, rough.em(seeds, iterations).best().x, options)
    # Under Gaussian effects an EM step costs several evaluations, and ranks the seeds no better.
    tried = rough.scored(seeds[1:]) if problem.layout.gaussian else rough.em(seeds[1:], iterations)
    start = tried.best().x
    exact = economical(problem.refined(start[0]))
    run = exact.newton(start, options.newton_iterations, tuning.BRIDGE_TOL)
    before = exact.scored(seeds[:1])
    return run if run.llf[0] >= before.llf[0] else replace(before, converged=run.converged)
