"""Bootstrap replicates: each is one task, fixed by its own seed."""

from dataclasses import replace

import numpy as np

from .._fitting.options import Options
from .._fitting.problem import Problem
from .._fitting.search import search, seeds_from
from .._likelihood.design import Design
from .._likelihood.layout import Runs
from .._types import Array
from .drawing import draw_response

Seed = np.random.SeedSequence


def _full_rank(design: Design) -> bool:
    """Whether each linear predictor's columns are still independent; two parts may share some."""
    for fixed, random in design.parts:
        slopes = [] if design.z is None else [design.z[random][1:]]
        columns = np.vstack([design.x[fixed], *slopes])
        centred = columns - columns.mean(1, keepdims=True)
        if np.any(np.linalg.eigvalsh(centred @ centred.T / design.n_rows) < 1e-10):
            return False
    return True


def _refit(problem: Problem, options: Options, seeds: Array) -> Runs | None:
    """The maximum, or None if these data have none to be found."""
    y = problem.kernel.rows["y"]
    if not np.isfinite(y).all() or np.ptp(y) == 0 or not _full_rank(problem.kernel.design):
        return None
    try:
        run = search(problem, options, seeds)[0]
    except (ValueError, np.linalg.LinAlgError):
        return None
    return run if run.converged[0] else None


def _simulated(problem: Problem, x: Array, seed: Seed) -> Problem:
    y = draw_response(problem.kernel, x, np.random.default_rng(seed))
    return problem.on(problem.kernel.with_response(y))


def _resampled(clusters: Array, rng: np.random.Generator) -> Array:
    """The groups in clusters that are drawn with replacement."""
    n_clusters = clusters.max() + 1
    times = np.bincount(rng.integers(n_clusters, size=n_clusters), minlength=n_clusters)
    return np.arange(len(clusters)).repeat(times[clusters])


@np.errstate(all="ignore")
def replicate(
    problem: Problem, x: Array, clusters: Array | None, options: Options, seed: Seed
) -> Array | None:
    """The estimate on one sample: of the groups' ``clusters`` if given, else from the model."""
    if clusters is not None:
        problem = problem.on(problem.kernel.take(_resampled(clusters, np.random.default_rng(seed))))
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
