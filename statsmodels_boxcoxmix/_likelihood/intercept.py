"""The derivatives of a normal mixture with a random intercept alone, in closed form.

This is `marginal`'s general case, for groups whose log-density in component k is ``-d²/2 - s``,
with ``d = (b - root z_k) / exp(s)``. The common parameters act only through ``b`` and ``s``, so
all follows from the posterior moments of ``d``, before any covariate is touched.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from .._types import Array

WIDE = 12  # covariates, from which a matrix times its own transpose is the faster product


class Groups(NamedTuple):
    """What the derivatives need of each group; G may be 1 where all groups agree."""

    freq: Array  # G, or B × 1 × G
    covariates: Array  # p × G, or B × p × G: minus the slopes of b in the coefficients
    slopes: Array  # B × (m + m²) × G: its first and second derivatives in the m shapes
    scale: Array  # B × 1 × G: exp(-s)
    reach: Array  # B × 1 × G: root times that
    spreads: Array  # B × f × G: the slopes of s in log σ and in any Gaussian spread


@cache
def _lower(size: int) -> Array:
    return np.tri(size, dtype=bool)


def weighted_gram(rows: Array, weights: Array) -> Array:
    """Of p × G rows, under each run's weights (B × 1 × G), which are not negative."""
    if rows.shape[-2] < WIDE:
        return (rows * weights) @ rows.swapaxes(-1, -2)
    root = rows * np.sqrt(weights)
    return root @ root.swapaxes(-1, -2)


class _Moments(NamedTuple):
    """Sums over the components, each B × 1 × G, with the groups' frequencies unless named."""

    powers: Array  # B × 4 × K × G: the posterior weights times 1, d, d² and d³
    first: Array
    mean: Array  # of d, for one group
    square: Array  # the same of d²
    excess: Array  # the score in s
    variance: Array
    across: Array  # the second derivative in b and s, over the scale
    bend: Array  # and in s


def _moments(posterior: Array, d: Array, freq: Array) -> _Moments:
    powers = np.empty((len(d), 4, *d.shape[1:]))
    np.multiply(posterior, freq, out=powers[:, 0])
    for j in range(3):
        np.multiply(powers[:, j], d, out=powers[:, j + 1])
    first, second, third = (np.ones((1, d.shape[1])) @ powers[:, 1:]).swapaxes(0, 1)
    fourth = np.einsum("bkg,bkg->bg", powers[:, 3], d)[:, None]
    mean, square = first / freq, second / freq
    variance, across = second - first * mean, first * (2 + square) - third
    bend = fourth - second * (2 + square)
    return _Moments(powers, first, mean, square, second - freq, variance, across, bend)


def _with_residual(groups: Groups, at: _Moments, d: Array, m: int, rows: Array) -> None:
    """Fill the columns of the coefficients and the shapes, which move b."""
    (runs, k, n_groups), p, c = d.shape, groups.covariates.shape[-2], m + groups.spreads.shape[1]
    weights, shapes, own = at.powers[:, 0], slice(1, 1 + m), rows[..., p:]
    mixed = np.empty((runs, rows.shape[1], n_groups))  # each row's derivative in b
    points, masses = mixed[:, c : c + k], mixed[:, c + k : -1]
    np.subtract(np.multiply(weights, at.mean, out=masses), at.powers[:, 1], out=masses)
    np.add(np.multiply(masses, d, out=points), weights, out=points)
    points *= groups.reach
    mixed[:, shapes] = (at.variance - groups.freq) * groups.scale * groups.slopes[:, :m]
    mixed[:, 0 : c : 1 + m], mixed[:, -1:] = at.across * groups.spreads, -at.first
    mixed *= groups.scale
    by_shape = mixed @ groups.slopes.swapaxes(1, 2)
    rows[..., :p] = -(mixed @ groups.covariates.swapaxes(-1, -2))
    own[..., shapes] = by_shape[..., :m]
    own[:, shapes, shapes] += by_shape[:, -1, m:].reshape(runs, m, m)
    own[:, shapes, 0] = own[:, 0, shapes]


def _with_spreads(groups: Groups, at: _Moments, m: int, own: Array) -> None:
    """Fill the other columns: of log σ and the spread, which move s, and of the components."""
    spreads, reach, (runs, _, k, n_groups) = groups.spreads, groups.reach, at.powers.shape
    f = spreads.shape[1]
    c, scales, alone, squared = m + f, np.s_[0 : m + f : 1 + m], np.s_[2 : 2 + f], np.s_[2 + f :]
    points, masses = np.s_[c : c + k], np.s_[c + k : c + 2 * k]
    right = np.empty((runs, 2 + 2 * f, n_groups))
    right[:, :1], right[:, 1:2], right[:, alone] = 1, reach, spreads
    np.multiply(spreads, at.square, out=right[:, squared])
    right = right.swapaxes(1, 2)
    plain = at.powers @ right[:, None]
    if reach.shape[-1] == 1:
        reached = plain * reach[..., None]
    else:
        reached = at.powers @ (right * reach.swapaxes(1, 2))[:, None]

    own[:, points, scales] = (
        reached[:, 3, :, alone] - 2 * reached[:, 1, :, alone] - reached[:, 1, :, squared]
    )
    own[:, masses, scales] = plain[:, 2, :, alone] - plain[:, 0, :, squared]
    own[:, -1:, scales] = at.excess @ right[..., alone]
    # The second derivatives of s itself are those of the log of a sum of squares.
    own[:, scales, scales] = ((at.bend - 2 * at.excess) * spreads) @ right[..., alone]
    own[:, 0, 0] += 2 * own[:, -1, 0]
    if f > 1:
        own[:, c - 1, c - 1] += ((at.excess * reach) @ right[..., 1:2])[:, 0, 0]

    scores = np.concatenate([at.powers[:, 1] * reach, at.powers[:, 0]], axis=1)
    own[:, c:-1, c:] = -((scores / groups.freq) @ scores.swapaxes(1, 2))
    own[:, -1, points], own[:, -1, masses] = reached[:, 1, :, 0], plain[:, 0, :, 0]
    each = np.arange(c, c + k)
    own[:, each, each] += reached[:, 2, :, 1] - reached[:, 0, :, 1]
    own[:, each + k, each] += own[:, -1, points]
    own[:, each + k, each + k] += own[:, -1, masses]


def derivatives(groups: Groups, posterior: Array, d: Array, m: int) -> tuple[Array, Array]:
    """The score and the Hessian, the latter less the coefficients' own ``-X' V⁻¹ X``."""
    at, p = _moments(posterior, d, groups.freq), groups.covariates.shape[-2]
    size = p + m + groups.spreads.shape[1] + 2 * d.shape[1]
    rows = np.zeros((len(d), size + 1, size))  # the Hessian's lower half, and then the score
    rows[:, :p, :p] = weighted_gram(groups.covariates, np.maximum(at.variance, 0) * groups.scale**2)
    _with_residual(groups, at, d, m, rows[:, p:])
    _with_spreads(groups, at, m, rows[:, p:, p:])
    return rows[:, -1], np.where(_lower(size), rows[:, :-1], rows[:, :-1].swapaxes(1, 2))
