"""Samples of ever more groups, and the way of a solution through them."""

from __future__ import annotations

import numpy as np

from ..._likelihood.kernel import Kernel
from ..._likelihood.layout import Runs
from ..._types import Array
from ..one_point import one_point_fits
from ..options import Options
from ..problem import Problem
from . import proposals, tuning
from .polishing import finished, regrown
from .racing import race
from .tuning import SEARCH_TOL


def _stratified(order: Array, freq: Array, size: int) -> tuple[Array, Array]:
    """Groups at even ranks, and their weights. The tails are taken more densely."""
    n = len(order)
    tail = np.geomspace(1, n / size, max(size // 20, 2)).cumsum()
    edges = np.concatenate([[0], tail, np.linspace(tail[-1], n - tail[-1], size), n - tail, [n]])
    edges = np.unique(edges.round().astype(int))
    shares = np.add.reduceat(freq[order], edges[:-1]) / freq.sum()
    return order[(edges[1:] + edges[:-1]) // 2], shares * len(shares)


def samples(problem: Problem) -> list[Problem]:
    """The problem on ever more groups, ending with all of them.

    Groups are ranked by their residual. That makes each sample typical, keeps
    the outliers in it, and frees the search from the order of rows and labels.
    """
    kernel, n = problem.kernel.with_gaussian(False), problem.kernel.design.n_groups
    size = max(
        tuning.SAMPLE_COST * n // kernel.em_cost, 200, 20 * (problem.layout.n_coef + problem.k)
    )
    key = "samples", min(size, n), problem.bounds.tobytes()
    if key not in problem.kernel.memo:
        problem.kernel.memo[key] = _sampled(problem, size)
    levels = [problem.on(own) for own in problem.kernel.memo[key]]
    return levels if n <= 1.5 * size else [*levels, problem]


def _sampled(problem: Problem, size: int) -> list[Kernel]:
    """Samples from this size up; or, if it is nearly all, all the groups in a fixed order."""
    kernel, n = problem.kernel.with_gaussian(False), problem.kernel.design.n_groups
    mild = np.clip([0.0], *problem.bounds[0]) if problem.layout.n_shape else None
    rough = Problem(kernel, 1, np.repeat(problem.bounds.mean(1)[:, None], 2, axis=1))
    if n > 1.5 * size:  # one M-step ranks well enough, and large data make more costly
        null = kernel.null(rough.bounds[None, :, 0])
        problem.layout.shape(null)[:, :1] = 0 if mild is None else mild
        base = rough.em(null, 1).x
    else:
        base = one_point_fits(rough, mild).x
    effects = kernel.group_effects(base)[0, 0]
    if n <= 1.5 * size:
        # Rounded, so that ties are broken by the covariates and not by noise.
        keys = np.round([*kernel.design.x_means, effects / (np.ptp(effects) or 1)], 9)
        return [problem.kernel.take(np.lexsort(keys))]
    order = np.argsort(effects)
    levels: list[Kernel] = []
    while size < n / (3 if levels else 1.5):
        levels.append(problem.kernel.take(*_stratified(order, kernel.design.freq, size)))
        size *= tuning.GROWTH
    return levels


def _improved(problem: Problem, run: Runs, options: Options) -> Runs:
    """Try variations on a solution, as many as this size of data allows."""
    size = min(tuning.VARIATION_COST // problem.cost, 48)
    rng = np.random.default_rng(options.seed)
    for _ in range(6 if size >= 4 and problem.k > 1 and not problem.layout.gaussian else 0):
        at = np.zeros(size, dtype=int)
        starts = proposals.varied(problem, run.x, at, rng)
        if race(problem, starts, at, run, options).gains[0] < 0.01:
            break
        run = problem.newton(run.x, min(options.newton_iterations, tuning.CLIMB_STEPS), SEARCH_TOL)
    return run


def scaled_up(levels: list[Problem], runs: Runs, options: Options) -> tuple[Runs, Runs]:
    """Take rival solutions through the larger samples; return the best and the rest."""
    for level in levels[1:]:
        last = level is levels[-1]
        runs = runs[np.argsort(-runs.llf, kind="stable")]
        apart = np.diff(runs.llf, prepend=np.inf) < -0.01
        x = level.kernel.feasible(runs.x[apart & (runs.llf > runs.llf[0] - tuning.STILL_IN_REACH)])
        if last and len(x) == 1 and level.cost > tuning.VARIATION_COST // 4:
            return finished(level, x, options), runs[:0]
        steps = min(options.newton_iterations, tuning.CLIMB_STEPS)
        tol = SEARCH_TOL if last else tuning.BRIDGE_TOL
        runs = level.newton(x, steps, tol, reach=0 if last else tuning.STILL_IN_REACH)
        top = _improved(level, regrown(level, runs.best(), options, tol), options)
        runs[[int(np.argmax(runs.llf))]] = top
    return finished(levels[-1], runs.best().x, options), runs
