"""EM runs recorded iteration by iteration."""

from __future__ import annotations

import numpy as np

from .._likelihood.layout import Runs
from .._types import Array
from .problem import Problem
from .search.racing import alike
from .tuning import SEARCH_TOL

_TRACE_COST = 20_000_000  # the most `Problem.cost` to spend on all the iterations of a path


@np.errstate(all="ignore")
def trace(problem: Problem, x: Array, maxiter: int, tol: float = 10 * SEARCH_TOL) -> Runs:
    """Every iteration of EM from the vector ``x``, the start included."""
    run, path = Runs(x[None].copy(), np.zeros(1), np.zeros(1, dtype=bool)), []
    for _ in problem.em_steps(run, maxiter, 0.0):
        run.llf[~np.isfinite(run.llf + run.x.sum(1))] = -np.inf
        path.append(run[[0]])
        if len(path) > 1 and not path[-1].llf[0] > path[-2].llf[0] + tol:
            break
    return Runs.join(path)


def approach(problem: Problem, best: Runs, maxiter: int) -> Runs:
    """An EM run that leads to ``best``, from as diffuse a start as still does.

    A search makes thousands of short runs that hand solutions on to each
    other, so it has no single path of its own to show.
    """
    layout = problem.layout
    cost = problem.cost
    iterations = int(np.clip(_TRACE_COST // cost, 5, 200))
    blurs = np.array([1.0, 0.5, 0.25, 0.1, 0.03, 0.01] if cost < _TRACE_COST // 200 else [0.03])
    x = np.repeat(best.x, len(blurs), axis=0)
    points, masses = layout.points(x), np.exp(layout.log_masses(x))
    points += 0.5 * blurs[:, None] * ((points * masses).sum(1, keepdims=True) - points)
    layout.coef(x)[:] *= 1 - 0.2 * blurs[:, None]
    layout.log_sigma(x)[:] += np.log1p(blurs * problem.k)[:, None]
    if problem.mixing.free:
        x = layout.with_mixture(x, layout.places(x), masses ** (1 - np.sqrt(blurs[:, None])))
    x = problem.kernel.feasible(x)
    arrived = np.ones(len(x), dtype=bool)
    if len(x) > 1:
        ends = problem.em(x, min(maxiter, iterations), 10 * SEARCH_TOL)
        same = alike(problem, layout.tidy(ends.x), best.x) | (ends.llf > best.llf - 1e-3)
        arrived[:-1] = same[:-1]
    # On large data, an iteration that gains less than this would show in no plot.
    tol = 1e-5 * problem.kernel.design.n_groups if problem.costly else 10 * SEARCH_TOL
    path = trace(problem, x[arrived.argmax()], min(maxiter, iterations), tol)
    return Runs.join([path[path.llf <= best.llf], best])
