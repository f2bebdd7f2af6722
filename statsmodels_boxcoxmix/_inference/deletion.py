"""The estimate without one group: by one Newton step, or by a refit."""

import numpy as np

from .._fitting.problem import Problem
from .._types import Array


def first_steps(problem: Problem, x: Array) -> Array:
    """For each group, roughly ``x`` less the estimate without it (G × the size of ``x``)."""
    scores = problem.group_scores(x)
    axes = problem.region(problem.k).directions * problem.units(x[None]).T
    information = -axes.T @ np.nan_to_num(problem.derivatives(x[None])[2][0]) @ axes
    return scores @ axes @ np.linalg.pinv(information, 1e-12, hermitian=True) @ axes.T


def worth_refitting(problem: Problem, measures: list[Array]) -> Array:
    """The most influential groups by any of the measures, for which one step is too short."""
    count = np.clip(300_000 // problem.kernel.design.n_rows, 5, 200)  # which takes seconds
    ranks = np.min([np.argsort(np.argsort(-measure)) for measure in measures], axis=0)
    return np.argsort(ranks, kind="stable")[:count]


def without(problem: Problem, x: Array, group: int) -> Array:
    """Refit from ``x`` without a group, or without one copy of a repeated group."""
    freq = problem.kernel.design.freq - (np.arange(problem.kernel.design.n_groups) == group)
    kept = np.flatnonzero(freq > 0)
    return problem.on(problem.kernel.take(kept, freq[kept])).newton(x[None], 50, 1e-10).x[0]
