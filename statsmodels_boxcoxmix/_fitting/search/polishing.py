"""From a solution that ranks first to the exact maximum above it."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..._likelihood.layout import Runs
from ..._types import Array
from .. import support
from ..options import Options
from ..problem import Problem
from ..tuning import SEARCH_TOL
from . import starts
from .rare_levels import realigned

_FIRST_STEPS = 60  # Newton iterations, before slower means are tried


def regrown(problem: Problem, run: Runs, options: Options, tol: float) -> Runs:
    """Merge a solution's redundant points and refit it, then try to add points that do gain."""
    steps = options.newton_iterations
    for _ in range(problem.k if steps > 0 else 0):
        short, _ = support.distinct(problem, run.x[0], run.llf[0], 10 * SEARCH_TOL)
        if problem.layout.k(short) == problem.k:
            break
        run = problem.newton(short[None], steps, tol)
        trials = problem.em(starts.grown(problem, run.x[0]), 5)
        count = 1 + (problem.kernel.em_cost < 8000) * problem.k  # more where they are cheap
        longer = problem.newton(trials.ranked().x[:count], options.climb_steps, tol).best()
        done = longer.llf[0] < run.llf[0] + 10 * SEARCH_TOL
        run = run if done else longer
        run.x = starts.pad(problem, run.x)
        if done:
            break
    return run


def _along_profile(problem: Problem, run: Runs, tol: float) -> Runs:
    """Maximise over λ alone, with everything else refitted at each value.

    A gross outlier ties its mass point so tightly to λ that rounding error
    hides the joint curvature from Newton's method.
    """
    x, (low, high) = run.x[0], problem.bounds[0]
    lmbda = x[problem.layout.i_lmbda]
    window = max(low, lmbda - 0.5), min(high, lmbda + 0.5)
    top = optimize.minimize_scalar(
        lambda value: -problem.follow(x, np.array([value]), tol).llf[0],
        bounds=window,
        options={"xatol": 1e-7},
    ).x
    found = problem.follow(x, np.array([*window, top]), tol).best()
    end = found.x[0, problem.layout.i_lmbda]
    found.converged &= end not in window or end in (low, high)
    return found if found.llf[0] > run.llf[0] - SEARCH_TOL else run


def _without_needless_spread(problem: Problem, run: Runs) -> Runs:
    """The solution with a spread of exactly 0, if Newton's method was on its way there."""
    layout, x = problem.layout, run.x.copy()
    spread = np.abs(layout.factor_entries(x)).max(initial=0)
    if not layout.gaussian or spread > 0.05 * problem.kernel.eta_unit(x[0]):
        return run
    layout.factor_entries(x)[:] = 0
    llf = problem.value(x)
    return Runs(x, llf, run.converged) if llf[0] > run.llf[0] - 1e-9 else run


def polish(problem: Problem, x: Array, options: Options) -> Runs:
    """The best of the maxima above ``x``, with any redundant points made equal."""
    steps, tol = options.newton_iterations, options.ftol
    if problem.by_quadrature:  # a coarse rule cannot resolve the last digits
        x = problem.newton(x, min(steps, _FIRST_STEPS), max(tol, 1e-4)).best().x
        problem = problem.refined(x[0])
    run = problem.newton(x, min(steps, _FIRST_STEPS), tol).best()
    run = regrown(problem, run, options, tol)
    if not (run.converged[0] or steps <= _FIRST_STEPS or problem.collapsed(run.x)[0]):
        if problem.free_lmbda and problem.kernel.response.plain:
            run = _along_profile(problem, run, tol)
        if not run.converged[0]:
            run = problem.newton(run.x, steps - _FIRST_STEPS, tol)
        run = regrown(problem, run, options, tol)
    return _without_needless_spread(problem, run)


def finished(problem: Problem, x: Array, options: Options) -> Runs:
    """Polish, and again for as long as moving rare levels helps."""
    run = polish(problem, x, options)
    for _ in range(5):
        if (moved := realigned(problem, run.x[0])) is None:
            break
        again = polish(problem, moved, options)
        if again.llf[0] < run.llf[0] + SEARCH_TOL:
            break
        run = again
    return run
