"""The distinct mass points of a solution."""

from __future__ import annotations

import numpy as np

from .._likelihood import marginal
from .._likelihood.layout import Layout
from .._types import Array
from .problem import Problem


def merged(problem: Problem, x: Array, pairs: Array) -> Array:
    """One vector for each pair of components, with the two merged."""
    layout = problem.layout
    rows = []
    for left, right in pairs:
        places, masses = layout.places(x).copy(), np.exp(layout.log_masses(x)) + 1e-300
        places[left] = np.average(places[[left, right]], axis=0, weights=masses[[left, right]])
        masses[left] += masses[right]
        rows.append(layout.with_mixture(x, np.delete(places, right, 0), np.delete(masses, right)))
    return np.array(rows)


def neighbours(layout: Layout, x: Array) -> Array:
    """The pairs of a sorted vector's components that may be worth merging, one a row."""
    pairs = np.column_stack(np.triu_indices(layout.k(x), 1))
    return pairs if layout.n_own > 1 else pairs[np.diff(pairs)[:, 0] == 1]


def distinct(problem: Problem, x: Array, llf: float, tol: float) -> tuple[Array, Array]:
    """Merge neighbours while the log-likelihood moves by less than ``tol``.

    Returns the shorter vector and, for each point of ``x``, the point it joined.
    """
    layout, design = problem.layout, problem.kernel.design
    owners = np.arange(layout.k(x))
    while layout.k(x) > 1 and problem.mixing.free:
        pairs, masses = neighbours(layout, x), np.exp(layout.log_masses(x))
        gaps = np.linalg.norm(np.diff(layout.effects(x)[pairs], axis=1)[:, 0], axis=1)
        light = masses[pairs].min(1) * design.freq.sum() < 0.1
        # Outside the plain normal, two points can both diverge: far apart, yet equivalent.
        pairs = pairs[
            (gaps < 0.3 * problem.kernel.eta_unit(x)) | light | (not problem.kernel.response.plain)
        ]
        if not len(pairs):
            break
        shorter = merged(problem, x, pairs)
        if design.n_groups > 800:  # a cheap first test, on a few groups, rules out most merges
            few = problem.kernel.memo.get("few") or problem.kernel.take(slice(0, 200))
            problem.kernel.memo["few"] = few
            change = marginal.loglike(few, shorter) - marginal.loglike(few, x[None])
            same = np.abs(change) < 0.3 + 10 * tol
            pairs, shorter = pairs[same], shorter[same]
            if not len(pairs):
                break
        change = np.abs(marginal.loglike(problem.kernel, shorter) - llf)
        if not change.min() < tol:
            break
        x, (left, right) = shorter[change.argmin()], pairs[change.argmin()]
        owners = np.where(owners == right, left, owners - (owners > right))
    return x, owners
