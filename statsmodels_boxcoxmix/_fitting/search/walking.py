"""The maxima on a grid of λ for large data, from those on a sample."""

from __future__ import annotations

import numpy as np
from scipy import interpolate

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from . import tuning
from .polishing import economical
from .samples import scaled_up
from .tuning import MIN_GAIN


def _ahead(problem: Problem, ridge: list[Array], lmbda: float) -> Array:
    """A start at ``lmbda``: the last solutions on a ridge, extrapolated if that helps."""
    known, i = np.array(ridge[-3:]), problem.layout.i_lmbda
    if len(known) == 1:
        return problem.warm_start(known, np.array([lmbda]))
    starts = np.array([interpolate.krogh_interpolate(known[:, i], known, lmbda), known[-1]])
    starts[:, i] = lmbda
    lower, upper = problem.region(problem.k, hold_lmbda=True)[1:]
    return problem.scored(np.clip(starts, lower, upper)).best().x


def walked(levels: list[Problem], sampled: Runs, seeds: Array, options: Options) -> Runs:
    """Follow the best ridge outwards on all the data, and change it where the sample does.

    ``sampled`` are the maxima on the first sample, and ``seeds`` cycle through their λ.
    """
    first, problem = economical(levels[0]), economical(levels[-1])
    lmbdas, steps = sampled.x[:, problem.layout.i_lmbda], min(options.newton_iterations, 100)
    near, top = sampled.llf > sampled.llf.max() - tuning.NEAR_TOP, int(sampled.llf.argmax())

    def climbed(i: int, starts: Array) -> tuple[Runs, bool]:
        """The maximum at one λ, and whether it lies above the ``starts``."""
        tol = tuning.FAR_TOL if problem.costly and not near[i] else tuning.SEARCH_TOL
        run = rival = problem.newton(starts, steps, tol, True, reach=0).best()
        if i == top or (near[i] and not problem.costly):
            rival = scaled_up([own.held_at(lmbdas[i]) for own in levels], sampled[[i]], options)[0]
        elif first.newton(run.x, steps, MIN_GAIN, True).llf[0] < sampled.llf[i] - 10 * MIN_GAIN:
            rival = problem.newton(problem.kernel.feasible(sampled.x[[i]]), steps, tol, True)
        return Runs.join([run, rival]).best(), not rival.llf[0] > run.llf[0] + tol

    own = seeds[top :: len(lmbdas)]
    found = {top: climbed(top, problem.warm_start(own, np.full(len(own), lmbdas[top])))[0]}
    for side in (range(top + 1, len(lmbdas)), range(top - 1, -1, -1)):
        ridge = list(found[top].x)
        for i in side:
            found[i], same = climbed(i, _ahead(problem, ridge, lmbdas[i]))
            ridge = [*ridge * same, found[i].x[0]]
    return Runs.join([found[i] for i in range(len(lmbdas))])
