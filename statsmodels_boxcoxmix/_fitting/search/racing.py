"""Successive halving: short EM runs for many starts, Newton for the promising."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._likelihood import marginal
from ..._likelihood.layout import Runs
from ..._types import Array
from .. import tuning
from ..options import Options
from ..problem import Problem
from ..tuning import SEARCH_TOL


def _burst(problem: Problem, x: Array, iterations: int, options: Options) -> Runs:
    # The split ignores the number of workers, so that results do too.
    batch = next(marginal.batches(len(x), problem.kernel.em_cells(problem.k))).stop
    size = max(batch, tuning.TASK_COST // problem.cost)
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
    unit = problem.kernel.eta_unit(other) / np.sqrt(design.counts.mean())
    close = (moved < tuning.SAME_LOCATION * unit) & (masses < tuning.SAME_MASS)
    return close & (layout.psi(gaps).sum(-1) < tuning.SAME_SCALE)


def same_masses(problem: Problem, x: Array, other: Array, apart: int) -> Array:
    """Whether solutions so many grid points of λ ``apart`` may lie on one ridge."""
    one, two = (np.exp(problem.layout.log_masses(own) / 2) for own in (x, other))
    return np.abs(one - two).max(-1) < tuning.RIDGE_DRIFT * apart**0.5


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
    # Distance from the leader at its λ counts, lest one λ take every place.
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
    for iterations, share in zip(tuning.EM_BURSTS, tuning.KEEP_ONE_IN, strict=True):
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
    if problem.cost > tuning.EXPENSIVE_RUN:  # polish the leaders alone
        moving &= runs.llf > max(runs.llf.max(initial=-np.inf), incumbents.llf.max()) - 1
    if moving.any() and (steps := min(options.newton_iterations, tuning.RACE_STEPS)):
        runs[moving] = problem.newton(x[moving], steps, options.tol, True)
    order = np.argsort(runs.llf, kind="stable")
    order = order[runs.llf[order] > incumbents.llf[at[order]]]
    incumbents[at[order]] = runs[order]
    return Outcome(np.where(incumbents.llf > before, incumbents.llf - before, 0.0), returned, runs)
