"""Fits with no random effect, from which the search starts and by which it is judged."""

import numpy as np

from .._likelihood.layout import Runs
from .._types import Array
from .problem import Problem
from .tuning import SEARCH_TOL


def one_point_fits(problem: Problem, lmbdas: Array | None) -> Runs:
    """Fits with no random effect, one for each λ."""
    shapes = np.tile(problem.bounds.mean(1), (1 if lmbdas is None else len(lmbdas), 1))
    if lmbdas is not None:
        shapes[:, 0] = lmbdas
    single = problem.under("np", 1)
    if not problem.free_shapes[1:].any():
        return single.em(single.kernel.null(shapes), 30, SEARCH_TOL)
    best = Runs.join([single.em(single.kernel.null(shapes), 2)])
    for gamma in problem.shape_grid(1, 6):
        shapes[:, 1] = gamma
        runs = single.em(single.kernel.null(shapes), 2)
        best[runs.llf > best.llf] = runs[runs.llf > best.llf]
    return single.newton(best.x, 20, SEARCH_TOL, hold_lmbda=True)
