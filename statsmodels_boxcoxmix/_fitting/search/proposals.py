"""Starting points for the search: fresh ones, and variations on a solution."""

from __future__ import annotations

import numpy as np

from ..._likelihood import marginal
from ..._types import Array
from ..problem import Problem
from .rare_levels import tilts
from .tuning import CANDIDATES


def _draw(odds: Array, rng: np.random.Generator) -> Array:
    """One column for each row, with the given odds."""
    cumulative = np.cumsum(odds, axis=1)
    level = rng.random(len(odds)) * cumulative[:, -1]
    return np.minimum((cumulative < level[:, None]).sum(1), odds.shape[1] - 1)


def pad(problem: Problem, x: Array) -> Array:
    """The same distribution on ``problem.k`` points."""
    layout = problem.layout
    points, masses = problem.mixing.pad(layout.points(x), np.exp(layout.log_masses(x)), problem.k)
    return layout.tidy(layout.with_mixture(x, points, masses))


def fresh(problem: Problem, base: Array, rng: np.random.Generator) -> Array:
    """k-means++ starts on the group effects, about the one-point fits ``base``."""
    layout, kernel, k = problem.layout, problem.kernel, problem.k
    x, runs = base.copy(), np.arange(len(base))
    spread = kernel.group_effects(x).std(1, keepdims=True)
    # Unexplained groups bias the pooled coefficients by about this much.
    error = spread / np.sqrt(kernel.design.n_groups)
    size = rng.choice([0.0, 1.0, 2.0, 4.0], size=(len(x), 1), p=[0.3, 0.35, 0.25, 0.1])
    layout.coef(x)[:] += size * error * rng.standard_normal(layout.coef(x).shape)
    if problem.free_shapes[1:].any():
        layout.shape(x)[::2, 1] = rng.choice(problem.shape_grid(1, 5), len(x[::2]))
    effects = np.nan_to_num(kernel.group_effects(x))
    if (basis := problem.mixing.point_basis(k)) is not None:
        nodes, masses = basis[:, 1], np.exp(layout.log_masses(pad(problem, x[:1])))[0]
        centre = effects.mean(1, keepdims=True) + 0.5 * spread * rng.standard_normal((len(x), 1))
        points = centre + spread * rng.uniform(0.2, 1.5, (len(x), 1)) * nodes
    else:
        points, masses, odds = np.empty((len(x), k)), np.ones(k), np.ones(effects.shape)
        for j in range(k):
            points[:, j] = effects[runs, _draw(odds * kernel.design.freq, rng)]
            distance = (effects - points[:, j, None]) ** 2
            odds = distance if j == 0 else np.minimum(odds, distance)
    layout.log_sigma(x)[:] -= np.log(k) + rng.uniform(0, 1.5, (len(x), 1))
    return kernel.feasible(layout.with_mixture(x, points, np.tile(masses, (len(x), 1))))


def gradient_function(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Positions, and how much each run's likelihood wants more mass at each."""
    kernel, layout = problem.kernel, problem.layout
    effects = np.sort(np.nan_to_num(kernel.group_effects(x)), axis=1)
    ranks = np.linspace(0, effects.shape[1] - 1, CANDIDATES // 2).round().astype(int)
    even = np.linspace(effects[:, 0], effects[:, -1], CANDIDATES // 2 + 2, axis=1)[:, 1:-1]
    positions = np.hstack([effects[:, ranks], even])
    probe = kernel.feasible(layout.with_mixture(x, positions, np.ones(positions.shape)))
    wanted = np.zeros(positions.shape)
    for block in kernel.blocks:
        for part in marginal.batches(len(x), CANDIDATES * block.design.n_rows):
            ratios = block.log_densities(probe[part])
            ratios -= marginal.group_loglikes(block, x[part])[:, None]
            wanted[part] += np.exp(np.clip(ratios, -100, 100)) @ block.design.freq
    return layout.points(probe), np.nan_to_num(wanted)


def grown(problem: Problem, x: Array) -> Array:
    """Starts with one more point than the vector ``x``: added, or by a split."""
    layout, k = problem.layout, problem.layout.k(x)
    positions, wanted = gradient_function(problem, x[None])
    points = np.tile(np.append(layout.points(x), 0.0), (k + 2, 1))
    masses = np.tile(np.append(np.exp(layout.log_masses(x)), 0.0), (k + 2, 1))
    each, step = np.arange(k), 0.5 * problem.kernel.eta_unit(x)
    points[each, k] = points[each, each] + step
    points[each, each] -= step
    masses[each, each] = masses[each, k] = masses[each, each] / 2
    points[k:, k] = positions[0, wanted[0].argmax()]
    masses[k:, k] = 1 / problem.kernel.design.freq.sum(), 0.1
    return problem.kernel.feasible(layout.with_mixture(np.tile(x, (k + 2, 1)), points, masses))


def varied(problem: Problem, solutions: Array, which: Array, rng: np.random.Generator) -> Array:
    """One random variation on each of ``solutions[which]``."""
    x = solutions[which]
    kind = rng.choice(4, len(x), p=[0.3, 0.3, 0.2, 0.2])
    if not problem.mixing.free:
        return fresh(problem, x, rng)
    if not problem.layout.n_coef:
        kind[kind == 3] = 2
    if (jumping := kind == 0).any():
        used, runs = np.unique(which[jumping], return_inverse=True)
        positions, wanted = gradient_function(problem, solutions[used])
        # The best of a random few, so that lesser peaks get their turn.
        choice = (wanted[runs] * (rng.random((len(runs), CANDIDATES)) < 0.3)).argmax(1)
        x[jumping] = _relocated(problem, x[jumping], positions[runs, choice], rng)
    for number, move in enumerate([_resplit, _perturbed, _reassigned], start=1):
        if (kind == number).any():
            x[kind == number] = move(problem, x[kind == number], rng)
    return problem.kernel.feasible(x)


def _vacated(problem: Problem, x: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Merge two neighbours, mostly where it costs little, and name the freed slot."""
    points, masses = problem.layout.points(x).copy(), np.exp(problem.layout.log_masses(x))
    joint = masses[:, 1:] + masses[:, :-1]
    cost = np.abs(np.diff(points)) * np.sqrt(masses[:, 1:] * masses[:, :-1] / joint)
    runs, left = np.arange(len(x)), _draw(1 / (cost + 0.01 * cost.mean(1)[:, None] + 1e-100), rng)
    share = masses[runs, left + 1] / joint[runs, left]
    points[runs, left] += share * (points[runs, left + 1] - points[runs, left])
    masses[runs, left], masses[runs, left + 1] = joint[runs, left], 0
    return points, masses, left + 1


def _relocated(problem: Problem, x: Array, positions: Array, rng: np.random.Generator) -> Array:
    points, masses, slot = _vacated(problem, x, rng)
    runs, least = np.arange(len(x)), min(1, problem.kernel.design.freq.min())
    points[runs, slot] = positions
    masses[runs, slot] = (least / problem.kernel.design.n_groups) ** rng.uniform(0.5, 1, len(x))
    return problem.layout.with_mixture(x, points, masses)


def _resplit(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    points, masses, slot = _vacated(problem, x, rng)
    runs, split = np.arange(len(x)), _draw(masses, rng)
    unit = problem.kernel.eta_unit(x) / np.sqrt(problem.kernel.design.sizes.mean()) ** rng.random()
    points[runs, slot] = points[runs, split] + unit * rng.uniform(0, 1.2, len(x))
    points[runs, split] -= unit * rng.uniform(0, 1.2, len(x))
    masses[runs, slot] = masses[runs, split] = masses[runs, split] / 2
    return problem.layout.with_mixture(x, points, masses)


def _perturbed(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    layout = problem.layout
    size = (problem.kernel.eta_unit(x) * rng.uniform(0.3, 1.5, len(x)))[:, None]
    coef = layout.coef(x)
    coef += size * rng.standard_normal(coef.shape) / np.sqrt(max(layout.n_coef, 1))
    layout.log_sigma(x)[:] += rng.uniform(-0.7, 0.3, (len(x), 1))
    points = layout.points(x) + size * rng.standard_normal((len(x), problem.k))
    return layout.with_mixture(x, points, np.exp(0.5 * layout.log_masses(x)))


def _reassigned(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    """Tilt the regression to put one group, and those like it, on another point."""
    layout, design, runs = problem.layout, problem.kernel.design, np.arange(len(x))
    group = rng.integers(design.n_groups, size=len(x))
    gaps = problem.kernel.group_effects(x)[runs, group, None] - layout.points(x)
    rank = np.minimum(rng.geometric(0.6, len(x)), problem.k - 1)
    gap = gaps[runs, np.argsort(np.abs(gaps), axis=1)[runs, rank]]
    return x + gap[:, None] * tilts(problem, group)
