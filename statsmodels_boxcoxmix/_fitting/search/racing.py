"""Successive halving: short EM runs for many starts, Newton for the promising."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import EM_BURSTS, Options
from ..problem import Problem

SEARCH_TOL = 1e-5  # enough to rank solutions; only the reported ones are polished
DEAR = 40_000  # the cost of a run beyond which effort is rationed
_TASK_COST = 400_000
_NEWTON_STEPS = 25


def _burst(problem: Problem, x: Array, iterations: int, options: Options) -> Runs:
    # The split ignores the number of workers, so that results do too.
    size = max(1, _TASK_COST // problem.cost)
    tasks = [(x[i : i + size], iterations, SEARCH_TOL) for i in range(0, len(x), size)]
    runs = Runs.join(options.mapper(problem.em, tasks))
    runs.x = problem.layout.tidy(runs.x)
    return runs


def alike(problem: Problem, x: Array, other: Array) -> Array:
    """Whether pairs of sorted solutions are close enough to share a maximum."""
    layout, design = problem.layout, problem.kernel.design
    gaps = np.abs(x - other)
    moved = np.maximum(layout.points(gaps).max(-1), np.linalg.norm(layout.coef(gaps), axis=-1))
    masses = np.abs(np.exp(layout.log_masses(x)) - np.exp(layout.log_masses(other))).max(-1)
    unit = problem.kernel.eta_unit(other) / np.sqrt(design.sizes.mean())
    return (moved < 0.15 * unit) & (masses < 0.03) & (layout.psi(gaps).sum(-1) < 0.05)


def _promising(
    problem: Problem, runs: Runs, sites: Array, holders: Runs, same: Array, count: int
) -> Array:
    """The ``count`` runs nearest to beating their holder, without repeats."""
    lead = runs.llf - holders.llf[sites]
    novel = (lead > 10 * SEARCH_TOL) | ~same
    order = np.lexsort((-runs.llf, sites))
    order = order[(novel & np.isfinite(runs.llf))[order]]
    repeat = np.zeros(len(order), dtype=bool)
    repeat[1:] = (np.diff(sites[order]) == 0) & alike(
        problem, runs.x[order[1:]], runs.x[order[:-1]]
    )
    order = order[~repeat]
    rank = np.arange(len(order)) - np.searchsorted(sites[order], sites[order])
    winners = (rank == 0) & (lead[order] > 0)
    # Distance from the site's leader counts, lest one site take every place.
    leaders = np.maximum(lead[order][np.arange(len(order)) - rank], 0)
    merit = np.where(winners, np.inf, np.nan_to_num(lead[order] - leaders) - 0.3 * rank)
    return order[np.argsort(-merit, kind="stable")[: max(count, winners.sum())]]


class Outcome(NamedTuple):
    gains: Array  # of each site
    returned: Array  # whether each start went back to its site's solution
    finalists: Runs


def race(problem: Problem, x: Array, sites: Array, holders: Runs, options: Options) -> Outcome:
    """Race starts against the best solution at their site.

    Run ``i`` competes with ``holders[sites[i]]``, which is replaced if beaten.
    """
    before, budget = holders.llf.copy(), options.em_iterations
    returned, ids = np.zeros(len(x), dtype=bool), np.arange(len(x))
    for iterations, share in zip(EM_BURSTS, (3, 12), strict=True):
        if not len(x):
            return Outcome(np.zeros(len(holders)), returned, holders[:0])
        runs = _burst(problem, x, max(min(iterations, budget), 0), options)
        budget -= iterations
        same = alike(problem, runs.x, holders.x[sites])
        returned[ids[same]] = True
        kept = _promising(problem, runs, sites, holders, same, max(len(returned) // share, 2))
        runs, sites, ids = runs[kept], sites[kept], ids[kept]
        x = runs.x
    moving = ~runs.converged | problem.free_shapes[1:].any()
    if problem.cost > DEAR:  # polish the leaders alone
        moving &= runs.llf > max(runs.llf.max(initial=-np.inf), holders.llf.max()) - 1
    if moving.any() and (steps := min(options.newton_iterations, _NEWTON_STEPS)):
        runs[moving] = problem.newton(x[moving], steps, SEARCH_TOL, True)
    order = np.argsort(runs.llf, kind="stable")
    order = order[runs.llf[order] > holders.llf[sites[order]]]
    holders[sites[order]] = runs[order]
    return Outcome(np.where(holders.llf > before, holders.llf - before, 0.0), returned, runs)
