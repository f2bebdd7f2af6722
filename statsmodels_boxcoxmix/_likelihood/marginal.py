"""The marginal log-likelihood of a mixture, its derivatives and its posteriors.

The log masses count as free: derivatives are those of
``Σ_groups log Σ_k exp(log_mass_k) f_k``, with no constraint on their sum.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._types import Array
from .kernel import Kernel

_CELLS = 150_000  # the size of a batch's largest array, chosen to stay in cache


def batches(n_runs: int, cells_per_run: int) -> Iterator[slice]:
    """Split a stack of runs so that no array grows large."""
    size = max(1, _CELLS // cells_per_run)
    return (slice(i, i + size) for i in range(0, n_runs, size))


def e_step(log_densities: Array, log_masses: Array, floor: float = -300) -> tuple[Array, Array]:
    """Posteriors and the groups' log-likelihoods; overwrites ``log_densities``."""
    weights = log_densities
    weights += log_masses[..., None]
    peak = weights.max(1)
    weights -= peak[:, None]
    np.maximum(weights, floor, out=weights)  # denormal numbers are slow
    np.exp(weights, out=weights)
    total = weights.sum(1)
    weights *= (1 / total)[:, None]
    return weights, peak + np.log(total)


def _e_steps(kernel: Kernel, x: Array) -> Iterator[tuple[Array, Array]]:
    for block in kernel.blocks:
        yield e_step(block.log_densities(x), kernel.layout.log_masses(x))


def posterior(kernel: Kernel, x: Array) -> Array:
    """Posterior probabilities (B × K × G)."""
    return np.concatenate([weights for weights, _ in _e_steps(kernel, x)], axis=-1)


def group_loglikes(kernel: Kernel, x: Array) -> Array:
    return np.concatenate([values for _, values in _e_steps(kernel, x)], axis=-1)


def loglike(kernel: Kernel, x: Array) -> Array:
    """The log-likelihood of each run; -inf where it is not defined."""
    total = np.empty(len(x))
    for part in batches(len(x), kernel.layout.k(x) * kernel.design.n_rows):
        total[part] = group_loglikes(kernel, x[part]) @ kernel.design.freq
    return np.where(np.isfinite(total), total, -np.inf)


def _group_scores(weighted: Array, weights: Array) -> Array:
    return np.concatenate([weighted[:, :, :-1].sum(1), weighted[:, :, -1], weights], axis=1)


def group_scores(kernel: Kernel, x: Array) -> Array:
    """The score of each group at one vector (G × d)."""
    parts = []
    for block in kernel.blocks:
        terms = block.terms(x[None])
        weights, _ = e_step(terms.log_densities, kernel.layout.log_masses(x[None]))
        parts.append(_group_scores(terms.scores * weights[:, :, None], weights)[0].T)
    return np.vstack(parts)


def derivatives(kernel: Kernel, x: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood, score and Hessian of each run."""
    layout, design = kernel.layout, kernel.design
    llf, score, hessian = np.zeros(len(x)), np.zeros(x.shape), np.zeros((*x.shape, x.shape[1]))
    cells = (layout.k(x) * design.n_groups + design.n_rows) * (layout.n_common + 1)
    for part in batches(len(x), cells):
        for block in kernel.blocks:
            _accumulate(block, x[part], llf[part], score[part], hessian[part])
    return llf, score, hessian


def _accumulate(kernel: Kernel, x: Array, llf: Array, score: Array, hessian: Array) -> None:
    """Add one block of groups, by Louis's identity."""
    c, k, freq = kernel.layout.n_common, kernel.layout.k(x), kernel.design.freq
    terms = kernel.terms(x)
    weights, values = e_step(terms.log_densities, kernel.layout.log_masses(x))
    weights *= freq
    weighted = terms.scores * weights[:, :, None]
    groups = _group_scores(weighted, weights)
    llf += values @ freq
    score += groups.sum(2)
    hessian -= (groups / freq) @ groups.transpose(0, 2, 1)

    outer, totals = weighted @ terms.scores.transpose(0, 1, 3, 2), weighted.sum(3)
    common, own = terms.curvature(weights)
    own += outer[:, :, c]
    points, masses = c + np.arange(k), c + k + np.arange(k)
    cross = np.concatenate([own[..., :c], totals[..., :c]], axis=1)
    hessian[:, :c, :c] += common + outer[:, :, :c, :c].sum(1)
    hessian[:, c:, :c] += cross
    hessian[:, :c, c:] += cross.transpose(0, 2, 1)
    hessian[:, points, points] += own[..., c]
    hessian[:, points, masses] += totals[..., c]
    hessian[:, masses, points] += totals[..., c]
    hessian[:, masses, masses] += weights.sum(2)
