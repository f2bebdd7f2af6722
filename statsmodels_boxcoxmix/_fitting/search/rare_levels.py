"""Shifts of small sets of groups that have a coefficient to themselves.

A rare factor level can sit a whole mass point too high or too low, and its
coefficient makes up the difference. Each such level is a separate local
maximum, too many for random starts, and a subsample may hold none of its rows.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._likelihood import marginal
from ..._types import Array
from ..problem import Problem


def tilts(problem: Problem, groups: Array) -> Array:
    """The least changes of the vector that raise each group's predictor by 1."""
    layout = problem.layout
    covariates = problem.kernel.design.x_means[:, groups].T
    steps = np.zeros((len(covariates), layout.size(problem.k)))
    layout.coef(steps)[:], layout.points(steps)[:] = covariates, 1
    return steps / (1 + (covariates**2).sum(1, keepdims=True))


def _rare_sets(problem: Problem) -> Iterator[tuple[Array, Array]]:
    """For each group of high leverage: its step from `tilts`, and the groups that this moves."""
    layout, design = problem.layout, problem.kernel.design
    leverage = (1 + np.einsum("pg,pg->g", design.x_means, design.x_means)) / design.n_groups
    for _ in range(2 * layout.n_coef):
        group = leverage.argmax()
        if leverage[group] < 0.01:  # a level of over 100 groups is found without help
            return
        step = tilts(problem, np.array([group]))[0]
        moves = np.abs(layout.coef(step) @ design.x_means + layout.points(step)[0])
        leverage[moves > 0.5] = 0
        # A coefficient that acts mostly within groups is pinned by their rows.
        squares = np.sum(layout.coef(step) ** 2) + layout.points(step)[0] ** 2
        if moves**2 @ design.sizes > 0.5 * design.n_rows * squares:
            yield step, np.flatnonzero(moves > 0.1)


def realigned(problem: Problem, x: Array) -> Array | None:
    """``x`` with each rare set moved to where it fits best; None if none gains."""
    if not problem.mixing.free or problem.k == 1 or problem.layout.gaussian:
        return None
    points = problem.layout.points(x)
    gaps = np.unique(np.subtract.outer(points, points))
    gaps = gaps[np.argsort(np.abs(gaps), kind="stable")[:100]]  # 0 comes first
    shifts, best = np.append(gaps, np.linspace(-1, 1, 40) * np.ptp(points)), x
    for step, groups in _rare_sets(problem):
        if len(groups) <= problem.kernel.design.n_groups // 4:
            trials = best + np.outer(shifts, step)
            llf = marginal.loglike(problem.kernel.take(groups), trials)
            best = trials[llf.argmax()] if llf.max() > llf[0] + 1e-3 else best
    return None if best is x else problem.kernel.feasible(best[None])
