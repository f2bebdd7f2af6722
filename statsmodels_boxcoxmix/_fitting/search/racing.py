"""A race of many starts: short EM runs for all, and Newton's method for the promising ones.

The *incumbent* at a value of λ is the best solution found there so far.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._likelihood import marginal
from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from ..tuning import EM_BURSTS, EXPENSIVE_RUN, RACE_STEPS, SEARCH_TOL


def _burst(problem: Problem, x: Array, iterations: int, options: Options) -> Runs:
    # The split ignores the number of workers, so that results do too.
    batch = next(marginal.batches(len(x), problem.kernel.em_cells(problem.k))).stop
    size = max(batch, 400_000 // problem.cost)  # enough work to outweigh sending it to a worker
    tasks = [(x[i : i + size], iterations, options.tol) for i in range(0, len(x), size)]
    runs = Runs.join(options.mapper(problem.em, tasks))
    runs.x = problem.layout.tidy(runs.x)
    return runs


def alike(problem: Problem, x: Array, other: Array) -> Array:
    """Whether pairs of sorted solutions are close enough to share a maximum."""
    layout, design = problem.layout, problem.kernel.design
    gaps = np.abs(x - other)
    moved = np.maximum(
        layout.places(gaps).max((-1, -2)), np.linalg.norm(layout.coef(gaps), axis=-1)
    )
    masses = np.abs(np.exp(layout.log_masses(x)) - np.exp(layout.log_masses(other))).max(-1)
    # The standard error of a typical group's mean.
    unit = problem.kernel.eta_unit(other) / np.sqrt(design.counts.mean())
    return (moved < 0.15 * unit) & (masses < 0.03) & (layout.psi(gaps).sum(-1) < 0.05)


def _promising(
    problem: Problem, runs: Runs, at: Array, incumbents: Runs, same: Array, count: int
) -> Array:
    """The ``count`` runs nearest to beating their incumbent, without repeats."""
    lead = runs.llf - incumbents.llf[at]
    novel = (lead > 10 * SEARCH_TOL) | ~same
    order = np.lexsort((-runs.llf, at))
    order = order[(novel & np.isfinite(runs.llf))[order]]
    repeat = np.zeros(len(order), dtype=bool)
    repeat[1:] = (np.diff(at[order]) == 0) & alike(problem, runs.x[order[1:]], runs.x[order[:-1]])
    order = order[~repeat]
    rank = np.arange(len(order)) - np.searchsorted(at[order], at[order])
    winners = (rank == 0) & (lead[order] > 0)
    # Runs are ranked against the leader at their own λ, so that one λ cannot take every place.
    leaders = np.maximum(lead[order][np.arange(len(order)) - rank], 0)
    merit = np.where(winners, np.inf, np.nan_to_num(lead[order] - leaders) - 0.3 * rank)
    return order[np.argsort(-merit, kind="stable")[: max(count, winners.sum())]]


class Outcome(NamedTuple):
    gains: Array  # of each incumbent
    returned: Array  # whether each start went back to its incumbent
    finalists: Runs


def race(problem: Problem, x: Array, at: Array, incumbents: Runs, options: Options) -> Outcome:
    """Race starts against the best solution at their λ.

    Run ``i`` competes with ``incumbents[at[i]]``, which is replaced if beaten.
    """
    before, budget = incumbents.llf.copy(), options.em_iterations
    returned, ids = np.zeros(len(x), dtype=bool), np.arange(len(x))
    # One start in 3 survives the first cut and one in 12 the second, as Newton steps cost more.
    for iterations, share in zip(EM_BURSTS, (3, 12), strict=True):
        if not len(x):
            return Outcome(np.zeros(len(incumbents)), returned, incumbents[:0])
        runs = _burst(problem, x, max(min(iterations, budget), 0), options)
        budget -= iterations
        same = alike(problem, runs.x, incumbents.x[at])
        returned[ids[same]] = True
        kept = _promising(problem, runs, at, incumbents, same, max(len(returned) // share, 2))
        runs, at, ids = runs[kept], at[kept], ids[kept]
        x = runs.x
    moving = ~runs.converged | problem.free_shapes[1:].any()
    if problem.cost > EXPENSIVE_RUN:  # polish the leaders alone
        moving &= runs.llf > max(runs.llf.max(initial=-np.inf), incumbents.llf.max()) - 1
    if moving.any() and (steps := min(options.newton_iterations, RACE_STEPS)):
        runs[moving] = problem.newton(x[moving], steps, options.tol, True)
    order = np.argsort(runs.llf, kind="stable")
    order = order[runs.llf[order] > incumbents.llf[at[order]]]
    incumbents[at[order]] = runs[order]
    return Outcome(np.where(incumbents.llf > before, incumbents.llf - before, 0.0), returned, runs)
