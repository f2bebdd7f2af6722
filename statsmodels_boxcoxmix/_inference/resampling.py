"""Bootstrap replicates: each is one task, fixed by its own seed."""

from dataclasses import replace

import numpy as np

from .._fitting.options import Options
from .._fitting.problem import Problem
from .._fitting.search import search, seeds_from
from .._likelihood.layout import Runs
from .._types import Array
from .drawing import draw_response

Seed = np.random.SeedSequence


def _refit(problem: Problem, options: Options, seeds: Array) -> Runs | None:
    """The maximum, or None if these data have none to be found."""
    y, design = problem.kernel.rows["y"], problem.kernel.design
    centred = design.x - design.x.mean(1, keepdims=True)
    spread = np.linalg.eigvalsh(centred @ centred.T / len(y))
    if not np.isfinite(y).all() or np.ptp(y) == 0 or np.any(spread < 1e-10):
        return None
    try:
        run = search(problem, options, seeds)[0]
    except (ValueError, np.linalg.LinAlgError):
        return None
    return run if run.converged[0] else None


def _simulated(problem: Problem, x: Array, seed: Seed) -> Problem:
    y = draw_response(problem.kernel, x, np.random.default_rng(seed))
    return problem.on(problem.kernel.with_response(y))


@np.errstate(all="ignore")
def replicate(problem: Problem, x: Array, kind: str, options: Options, seed: Seed) -> Array | None:
    """The estimate on one bootstrap sample."""
    if kind == "groups":
        n = problem.kernel.design.n_groups
        problem = problem.on(problem.kernel.take(np.random.default_rng(seed).integers(n, size=n)))
    else:
        problem = _simulated(problem, x, seed)
    run = _refit(problem, options, x[None])
    return None if run is None else run.x[0]


@np.errstate(all="ignore")
def null_statistic(problem: Problem, x: Array, options: Options, seed: Seed) -> float | None:
    """The likelihood ratio of K + 1 against K, on data drawn with K points."""
    problem = _simulated(problem, x, seed)
    if (small := _refit(problem, options, x[None])) is None:
        return None
    problem = replace(problem, k=problem.k + 1)
    large = _refit(problem, options, seeds_from(problem, small.x[0], options))
    return None if large is None else max(2 * float(large.llf[0] - small.llf[0]), 0.0)
