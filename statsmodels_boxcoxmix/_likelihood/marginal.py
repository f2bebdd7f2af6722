"""The marginal log-likelihood of a mixture, its derivatives and its posteriors.

The log masses count as free: derivatives are those of
``Σ_groups log Σ_k exp(log_mass_k) f_k``, with no constraint on their sum.
Masses that depend on covariates are normalised within each group.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from .._types import Array
from .design import Design
from .gaussian import times
from .kernel import Densities, Kernel, Terms, assembled, flattened
from .layout import Layout
from .quadrature import normalized

_CELLS = 150_000  # the size of a batch's largest array, chosen to stay in cache


def batches(n_runs: int, cells_per_run: int) -> Iterator[slice]:
    """Split a stack of runs so that no array grows large."""
    size = max(1, _CELLS // cells_per_run)
    return (slice(i, i + size) for i in range(0, n_runs, size))


def log_priors(layout: Layout, design: Design, x: Array) -> Array:
    """The log masses of each group (… × K × G, or × 1 if all groups have the same)."""
    values = layout.log_masses(x)[..., None]
    if design.mass_covariates is None:
        return values
    values = values + layout.mass_coef(x) @ design.mass_covariates
    values -= values.max(-2, keepdims=True)
    return values - np.log(np.exp(values).sum(-2, keepdims=True))


def e_step(
    kernel: Kernel, x: Array, densities: Densities, floor: float = -300
) -> tuple[Array, Array]:
    """Posteriors (B × K × G) and the log-likelihood; overwrites the densities."""
    log_weights = densities.varying
    log_weights += log_priors(kernel.layout, kernel.design, x)
    weights, values = normalized(log_weights, floor)
    return weights, values @ kernel.design.freq + densities.rest


def mass_step(kernel: Kernel, x: Array, weights: Array) -> None:
    """EM's update of the masses, in place."""
    layout, design = kernel.layout, kernel.design
    if design.mass_covariates is None:
        layout.log_masses(x)[:] = np.log(weights.sum(2) / design.freq.sum())
        return
    # Iterative scaling, then Böhning's bound on the curvature: neither can lose.
    expected = np.exp(log_priors(layout, design, x)) @ design.freq
    layout.log_masses(x)[:] += np.log(weights.sum(2) / (expected + 1e-300))
    excess = weights - np.exp(log_priors(layout, design, x)) * design.freq
    layout.mass_coef(x)[:] += 2 * excess @ design.mass_covariates.T / design.freq.sum()


def posterior(kernel: Kernel, x: Array) -> Array:
    """Posterior probabilities (B × K × G)."""
    return np.concatenate([e_step(b, x, b.densities(x))[0] for b in kernel.blocks], axis=-1)


def varying_loglikes(kernel: Kernel, x: Array) -> Array:
    """Each group's log-likelihood (B × G), without its part of `Densities.rest`."""
    return normalized(kernel.densities(x).varying + log_priors(kernel.layout, kernel.design, x))[1]


def likelihood_ratios(kernel: Kernel, x: Array, probe: Array) -> Array:
    """For each component of ``probe``, the sum over groups of its density over the mixture's."""
    total = np.zeros((len(x), kernel.layout.k(probe)))
    for block in kernel.blocks:
        for part in batches(len(x), total.shape[1] * block.cells):
            ratios = (
                block.densities(probe[part]).varying - varying_loglikes(block, x[part])[:, None]
            )
            total[part] += np.exp(np.clip(ratios, -100, 100)) @ block.design.freq
    return np.nan_to_num(total)


def group_loglikes(kernel: Kernel, x: Array) -> Array:
    """Each group's log-likelihood at one vector."""
    parts = [varying_loglikes(b, x[None])[0] + b.rest_by_group(x)[0] for b in kernel.blocks]
    return np.concatenate(parts)


def loglike(kernel: Kernel, x: Array) -> Array:
    """The log-likelihood of each run; -inf where it is not defined."""
    total = np.zeros(len(x))
    for block in kernel.blocks:
        for part in batches(len(x), kernel.layout.k(x) * block.cells):
            total[part] += e_step(block, x[part], block.densities(x[part]))[1]
    return np.where(np.isfinite(total), total, -np.inf)


def _prior_covariates(design: Design) -> Array:
    """The derivatives of a group's log mass in a component's own coordinates ((r + 1) × G)."""
    ones = np.ones((1, design.n_groups))
    return ones if design.mass_covariates is None else np.vstack([design.mass_covariates, ones])


def _mass_scores(design: Design, weights: Array) -> Array:
    if design.mass_covariates is None:
        return weights
    scores = _prior_covariates(design)[:, None] * weights[:, None]
    return scores.reshape(len(weights), -1, design.n_groups)


def group_scores(kernel: Kernel, x: Array) -> Array:
    """The score of each group at one vector (G × its size)."""
    layout, parts = kernel.layout, []
    for block in kernel.blocks:
        terms, design = block.terms(x[None]), block.design
        weights = e_step(block, x[None], terms.densities)[0]
        scores = flattened(terms.all_scores * weights[:, :, None], layout.n_common)[0]
        scores[: layout.n_common] += block.rest_by_group(x)[1]
        if layout.n_mass_coef:
            weights = weights - np.exp(log_priors(layout, design, x[None]))
        parts.append(np.vstack([scores, _mass_scores(design, weights)[0]]).T)
    return np.vstack(parts)


def derivatives(kernel: Kernel, x: Array, shapes: bool = True) -> tuple[Array, Array, Array]:
    """The log-likelihood, score and Hessian of each run.

    Without ``shapes``, the entries of the shape parameters mean nothing.
    """
    layout = kernel.layout
    llf, score, hessian = np.zeros(len(x)), np.zeros(x.shape), np.zeros((*x.shape, x.shape[1]))
    for block in kernel.blocks:
        for part in batches(len(x), block.derivative_cells(layout.k(x))):
            _accumulate(block, x[part], shapes, llf[part], score[part], hessian[part])
    return llf, score, hessian


def _accumulate(
    kernel: Kernel, x: Array, shapes: bool, llf: Array, score: Array, hessian: Array
) -> None:
    """Add one block of groups, by Louis's identity."""
    layout, design, freq = kernel.layout, kernel.design, kernel.design.freq
    d, terms = layout.n_own, kernel.terms(x, shapes)
    p = 0 if terms.factored is None else layout.n_coef  # these are added last
    c, (weights, value) = layout.n_common - p, e_step(kernel, x, terms.densities)
    weights *= freq
    weighted = terms.scores * weights[:, :, None]
    groups = np.concatenate([flattened(weighted, c), _mass_scores(design, weights)], axis=1)
    llf += value
    score[:, p:] += groups.sum(2)
    score[:, : p + c] += terms.rest_score
    hessian[:, p:, p:] -= (groups / freq) @ groups.transpose(0, 2, 1)

    outer, covariates = weighted @ terms.scores.swapaxes(2, 3), _prior_covariates(design)
    common, own_rows = terms.curvature(weights)
    own = np.zeros((*weights.shape[:2], layout.n_coordinates, p + c + layout.n_coordinates))
    own[:, :, :d, : p + c + d], rest = own_rows, own[..., p:]
    rest[:, :, :d, : c + d] += outer[:, :, c:]
    rest[:, :, d:, : c + d] = (weighted @ covariates.T).swapaxes(2, 3)
    rest[:, :, :d, c + d :] = rest[:, :, d:, c : c + d].swapaxes(2, 3)
    rest[:, :, d:, c + d :] = (weights[:, :, None] * covariates) @ covariates.T
    common[:, p:, p:] += outer[:, :, :c, :c].sum(1)
    hessian += assembled(common, own)
    if terms.factored is not None and p:
        _add_coefficients(design, terms, weights, c, score, hessian)
    if layout.n_mass_coef:  # the normalising sum is a mixture of its own
        priors, first = np.exp(log_priors(layout, design, x)) * freq, p + c + d * layout.k(x)
        groups = _mass_scores(design, priors)
        score[:, first:] -= groups.sum(2)
        own = (priors[:, :, None] * covariates) @ covariates.T
        hessian[:, first:, first:] += (groups / freq) @ groups.transpose(0, 2, 1)
        hessian[:, first:, first:] -= assembled(np.zeros((len(x), 0, 0)), own)


def _add_coefficients(
    design: Design, terms: Terms, weights: Array, c: int, score: Array, hessian: Array
) -> None:
    """Add the coefficients' score, and its posterior covariance with every score."""
    residuals, covariates = cast(tuple[Array, Array], terms.factored)
    runs, p = len(residuals), len(covariates)
    flat, total = covariates.reshape(p, -1), (residuals * weights[:, :, None]).sum(1)
    score[:, :p] += total.reshape(runs, -1) @ flat.T
    centred = residuals - (total / design.freq)[:, None]
    weighted = centred * weights[:, :, None]
    variance = (weighted[:, :, :, None] * centred[:, :, None]).sum(1)
    if residuals.shape[2] == 1:
        root = flat * np.sqrt(variance[:, 0])  # a matrix times its own transpose is faster
        hessian[:, :p, :p] += root @ root.swapaxes(1, 2)
    else:
        hessian[:, :p, :p] += times(variance[:, None], covariates).reshape(runs, p, -1) @ flat.T
    masses = _prior_covariates(design)[:, None, None] * weighted[:, None]
    others = flattened(terms.scores[:, :, :, None] * weighted[:, :, None], c)
    cross = np.concatenate(
        [a.reshape(runs, -1, flat.shape[1]) @ flat.T for a in (others, masses)], 1
    )
    hessian[:, p:, :p] += cross
    hessian[:, :p, p:] += cross.swapaxes(1, 2)
