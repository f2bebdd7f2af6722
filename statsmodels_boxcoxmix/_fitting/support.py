"""The distinct mass points of a solution."""

from __future__ import annotations

import numpy as np

from .._likelihood import marginal
from .._types import Array
from .problem import Problem


def _merged(problem: Problem, x: Array, lefts: Array) -> Array:
    """One vector for each of ``lefts``, with that point and the next merged."""
    layout = problem.layout
    rows = []
    for left in lefts:
        points, masses = layout.points(x).copy(), np.exp(layout.log_masses(x))
        pair = slice(left, left + 2)
        points[left] = np.average(points[pair], weights=masses[pair])
        masses[left] = masses[pair].sum()
        rows.append(
            layout.with_mixture(x, np.delete(points, left + 1), np.delete(masses, left + 1))
        )
    return np.array(rows)


def distinct(problem: Problem, x: Array, llf: float, tol: float) -> tuple[Array, Array]:
    """Merge neighbours while the log-likelihood moves by less than ``tol``.

    Returns the shorter vector and, for each point of ``x``, the point it joined.
    """
    layout, design = problem.layout, problem.kernel.design
    owners = np.arange(layout.k(x))
    while layout.k(x) > 1 and problem.mixing.free:
        points, masses = layout.points(x), np.exp(layout.log_masses(x))
        lighter = np.minimum(masses[1:], masses[:-1])
        close = np.diff(points) < 0.3 * problem.kernel.eta_unit(x)
        # Two points that run to the same infinity are far apart, yet the same.
        lefts = np.flatnonzero(
            close | (lighter * design.n_groups < 0.1) | problem.kernel.response.discrete
        )
        if not lefts.size:
            break
        merged = _merged(problem, x, lefts)
        change = np.abs(marginal.loglike(problem.kernel, merged) - llf)
        if not change.min() < tol:
            break
        x = merged[change.argmin()]
        owners[owners > lefts[change.argmin()]] -= 1
    return x, owners
