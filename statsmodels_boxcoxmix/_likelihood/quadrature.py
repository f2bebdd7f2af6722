"""Adaptive Gauss-Hermite quadrature of many integrals ``∫ f(u) φ(u) du`` at once.

Arrays follow `gaussian`: ``u`` is … × q × G.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from .._types import Array
from . import gaussian

# Nodes along each axis, at each level, for one effect, for two and for more.
_COUNTS = (7, 11, 17, 25, 41, 65, 101), (5, 7, 11, 17, 25), (3,)
_ACCURACY = 1e-5  # of a log-likelihood, for each hundred groups
ROUGH = -1  # the level of three nodes, which is enough to rank starting values
EXACT_NODES = 3  # along a direction in which f is normal, for two derivatives of the integral


@cache
def rule(level: int, q: int) -> tuple[Array, Array]:
    """Nodes (Q × q) and weights for a standard normal, without the corners of no weight."""
    n_nodes = 3 if level == ROUGH else _COUNTS[min(q, 3) - 1][level]
    nodes, weights = special.roots_hermitenorm(n_nodes)
    grid = np.array(list(itertools.product(range(n_nodes), repeat=q)))
    weights = (weights / weights.sum())[grid].prod(1)
    kept = weights >= (q > 1) * 1e-3 * weights[grid[:, 0] == 0].max()
    return nodes[grid[kept]], weights[kept] / weights[kept].sum()


@cache
def _rule_with_normal(level: int) -> tuple[Array, Array]:
    """The same for two effects, where f is normal in the second."""
    counts = 3 if level == ROUGH else _COUNTS[1][level], EXACT_NODES
    (one, first), (other, second) = map(special.roots_hermitenorm, counts)
    weights = np.outer(first, second).ravel()
    return np.array(list(itertools.product(one, other))), weights / weights.sum()


def normalized(log_weights: Array, floor: float = -300) -> tuple[Array, Array]:
    """Weights that sum to 1 over the last axis but one, and the logs of their sums; in place."""
    peak = log_weights.max(-2)
    log_weights -= peak[..., None, :]
    np.maximum(log_weights, floor, out=log_weights)  # denormal numbers are slow
    weights = np.exp(log_weights, out=log_weights)
    total = weights.sum(-2)
    weights *= (1 / total)[..., None, :]
    return weights, peak + np.log(total)


def modes(
    derivatives: Callable[[Array], tuple[Array, ...]], step: Array, level: int
) -> tuple[Array, Array]:
    """The integrands' maxima and inverse curvatures, by damped Newton steps after the first.

    ``derivatives`` gives ``log f``, its gradient and minus its Hessian.
    """
    tol = 0.3 if level == ROUGH else 1e-3  # a rough mode only makes the rule less accurate
    u, identity = np.zeros(step.shape), np.eye(step.shape[-2])[..., None]
    best, inverse = np.full(u[..., 0, :].shape, -np.inf), identity
    gain = gaussian.dot(step, step)
    for _ in range(60):
        trial = u + step
        value, slope, information = derivatives(trial)
        value, slope = value - 0.5 * gaussian.dot(trial, trial), slope - trial
        covariance = gaussian.inverted(information + identity)[0]
        newton = gaussian.times(covariance, slope)
        expected = gaussian.dot(newton, slope)
        better = (value >= best - 1e-12 * np.abs(value)) & np.isfinite(value + expected)
        along = better[..., None, :]
        u, best = np.where(along, trial, u), np.where(better, value, best)
        inverse = np.where(along[..., None, :], covariance, inverse)
        step = np.where(along, np.clip(newton, -3, 3), 0.3 * step)
        gain = np.where(better, expected, 0.3 * gain)
        if not np.any(gain > tol):
            break
    return u + step, inverse


def adapted(
    mode: Array, inverse: Array, level: int, along: Array | None = None
) -> tuple[Array, Array]:
    """Nodes (… × Q × q × G) and log weights, centred and scaled by the result of `modes`.

    If f is normal but for a function of ``along' u``, each `EXACT_NODES` nodes share that value.
    """
    root = np.zeros(inverse.shape)
    for i, j in zip(*gaussian.triangle(mode.shape[-2]), strict=True):  # Cholesky, never raising
        left = inverse[..., i, j, :] - gaussian.dot(root[..., i, :, :], root[..., j, :, :])
        root[..., i, j, :] = np.sqrt(left) if i == j else left / root[..., j, j, :]
    log_volume = np.log(np.einsum("...iig->...ig", root)).sum(-2)[..., None, :]
    nodes, weights = rule(level, mode.shape[-2]) if along is None else _rule_with_normal(level)
    if along is not None:
        axis = gaussian.times(gaussian.transposed(root), along) + 1e-100
        axis /= np.sqrt(gaussian.dot(axis, axis))[..., None, :]
        root = gaussian.product(root, np.stack([axis, axis[..., ::-1, :] * [[-1], [1]]], axis=-2))
    u = mode[..., None, :, :] + gaussian.times(root[..., None, :, :, :], nodes[..., None])
    own = np.log(weights) + 0.5 * (nodes * nodes).sum(1)
    return u, own[:, None] + log_volume - 0.5 * gaussian.dot(u, u)


def finest(q: int) -> int:
    return len(_COUNTS[min(q, 3) - 1]) - 1


def level_needed(values: Callable[[int], Array], q: int, least: int) -> int:
    """The first level at which the groups' log-likelihoods agree with those of the next."""
    own = values(least)
    for level in range(least, finest(q)):
        finer = values(level + 1)
        if not np.abs(finer - own).sum() > _ACCURACY * q**6 * max(1, len(own) / 100):
            return level
        own = finer
    return finest(q)
