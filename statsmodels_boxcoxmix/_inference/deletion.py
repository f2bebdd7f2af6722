"""The estimate without one group: by one Newton step, or by climbing to the new maximum."""

import numpy as np

from .._fitting.problem import Problem
from .._types import Array

_ROWS_REFITTED = 300_000  # in all, which keeps the work to seconds
_REFITS = 5, 200  # the fewest and the most


def first_steps(problem: Problem, x: Array) -> Array:
    """For each group, roughly ``x`` less the estimate without it (G × the size of ``x``)."""
    scores = problem.group_scores(x)
    axes = problem.region(problem.k).directions * problem.units(x[None]).T
    information = -axes.T @ np.nan_to_num(problem.derivatives(x[None])[2][0]) @ axes
    return scores @ axes @ np.linalg.pinv(information, 1e-12, hermitian=True) @ axes.T


def worth_refitting(problem: Problem, scores: list[Array]) -> Array:
    """The groups that lead in any of the scores. One step understates just those."""
    count = np.clip(_ROWS_REFITTED // problem.kernel.design.n_rows, *_REFITS)
    ranks = np.min([np.argsort(np.argsort(-score)) for score in scores], axis=0)
    return np.argsort(ranks, kind="stable")[:count]


def without(problem: Problem, x: Array, group: int) -> Array:
    """The maximum next to ``x`` once a group occurs one time less."""
    freq = problem.kernel.design.freq - (np.arange(problem.kernel.design.n_groups) == group)
    kept = np.flatnonzero(freq > 0)
    return problem.on(problem.kernel.take(kept, freq[kept])).newton(x[None], 50, 1e-10).x[0]
