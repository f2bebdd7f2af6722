"""Starting points for the search: fresh ones, and variations on a solution."""

from __future__ import annotations

import numpy as np

from ..._likelihood import marginal
from ..._types import Array
from ..problem import Problem
from ..support import neighbours
from .rare_levels import tilts

_CANDIDATES = 24  # positions that are tried for a new point; EM moves it the rest of the way


def _draw(odds: Array, rng: np.random.Generator) -> Array:
    """One column for each row, with the given odds."""
    cumulative = np.cumsum(odds, axis=1)
    level = rng.random(len(odds)) * cumulative[:, -1]
    return np.minimum((cumulative < level[:, None]).sum(1), odds.shape[1] - 1)


def pad(problem: Problem, x: Array) -> Array:
    """The same distribution on ``problem.k`` points."""
    layout = problem.layout
    # A steep logit's log masses can underflow in exp, so their excess is kept as a coordinate.
    logs = layout.log_masses(x)
    beyond = np.minimum(logs + 600, 0) * bool(layout.n_mass_coef)
    places = np.concatenate([layout.places(x), beyond[..., None]], axis=-1)
    places, masses = problem.mixing.pad(places, np.exp(logs - beyond), problem.k)
    x = layout.with_mixture(x, places[..., :-1], masses)
    layout.log_masses(x)[:] += places[..., -1]
    return layout.tidy(x)


def fresh(problem: Problem, base: Array, rng: np.random.Generator) -> Array:
    """k-means++ starts on the group effects, about the one-point fits ``base``."""
    layout, kernel, k = problem.layout, problem.kernel, problem.k
    x, runs = base.copy(), np.arange(len(base))
    spread = kernel.group_effects(x)[:, 0].std(1, keepdims=True)
    # Unexplained groups bias the pooled coefficients by about this much.
    error = spread / np.sqrt(kernel.design.n_groups)
    size = rng.choice([0.0, 1.0, 2.0, 4.0], size=(len(x), 1), p=[0.3, 0.35, 0.25, 0.1])
    layout.coef(x)[:] += size * error * rng.standard_normal(layout.coef(x).shape)
    if problem.free_shapes[1:].any():
        layout.shape(x)[::2, 1] = rng.choice(problem.shape_grid(1, 5), len(x[::2]))
    effects = np.nan_to_num(kernel.group_effects(x))
    if (basis := problem.mixing.point_basis(k)) is not None:
        nodes, masses = basis[:, 1], np.exp(layout.log_masses(pad(problem, x[:1])))[0]
        centre = effects.mean(2) + 0.5 * spread * rng.standard_normal((len(x), 1))
        points = (centre + spread * rng.uniform(0.2, 1.5, (len(x), 1)) * nodes)[..., None]
    else:
        points, masses = np.empty((len(x), k, layout.n_effects)), np.ones(k)
        odds = np.ones(effects[:, 0].shape)
        for j in range(k):
            points[:, j] = effects[runs, :, _draw(odds * kernel.design.freq, rng)]
            distance = ((effects - points[:, j, :, None]) ** 2).sum(1)
            odds = distance if j == 0 else np.minimum(odds, distance)
    layout.log_sigma(x)[:] -= np.log(k) + rng.uniform(0, 1.5, (len(x), 1))
    x = layout.with_mixture(x, points, np.tile(masses, (len(x), 1)))
    if layout.n_coordinates > 2:
        _scatter(problem, x[1::2], np.ones((len(x) // 2, k), dtype=bool), rng)
    return kernel.feasible(x)


def _scatter(problem: Problem, x: Array, which: Array, rng: np.random.Generator) -> None:
    """Draw some components' (B × K) slopes, σ and mass coefficients at random, in place.

    A small σ, a large slope or a steep logit can each give a maximum that EM would not find.
    """
    layout, design = problem.layout, problem.kernel.design
    places = layout.places(x)
    noise = rng.standard_normal(places.shape) * which[..., None]
    slopes = layout.effects(problem.units(x))[..., 1:] * 2 / design.counts.mean() ** 0.5
    layout.effects(x)[..., 1:] += slopes * noise[..., 1 : layout.n_effects]
    offsets = layout.sigma_offsets(x)
    offsets[which] = layout.offset_bound * rng.uniform(-1, 1, offsets[which].shape)
    if design.mass_covariates is not None:  # slopes of up to 30, about one group's covariates
        tilt = 30 ** rng.random((len(x), 1, 1)) * noise[..., layout.n_own :]
        pivots = design.mass_covariates.T[rng.integers(design.n_groups, size=which.shape)]
        layout.mass_coef(x)[:] += tilt
        layout.log_masses(x)[:] -= (tilt * pivots).sum(-1)


def _candidates(problem: Problem, x: Array) -> Array:
    """Positions for a new point (B × `_CANDIDATES` × q), across the groups' own effects."""
    effects = np.nan_to_num(problem.kernel.group_effects(x)).swapaxes(1, 2)
    half, runs = _CANDIDATES // 2, np.arange(len(x))[:, None]
    ranks = np.linspace(0, effects.shape[1] - 1, half).round().astype(int)
    ranked = effects[runs, np.argsort(effects[..., 0])[:, ranks]]
    if problem.layout.n_effects == 1:
        others = np.linspace(ranked[:, 0], ranked[:, -1], half + 2, axis=1)[:, 1:-1]
    else:  # the groups that are furthest from every point
        gaps = np.linalg.norm(effects[:, None] - problem.layout.effects(x)[:, :, None], axis=-1)
        others = effects[runs, np.argsort(-gaps.min(1))[:, np.arange(half) % effects.shape[1]]]
    return np.hstack([ranked, others])


def _mass_gradient(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Positions, and the derivative of each run's log-likelihood in a mass put at each."""
    kernel, positions = problem.kernel, _candidates(problem, x)
    probe = kernel.feasible(problem.layout.with_mixture(x, positions, np.ones(positions.shape[:2])))
    return problem.layout.places(probe), marginal.likelihood_ratios(kernel, x, probe)


def grown(problem: Problem, x: Array) -> Array:
    """Starts with one more point than the vector ``x``: added, or by a split."""
    layout, k, q = problem.layout, problem.layout.k(x), problem.layout.n_effects
    positions, gradient = _mass_gradient(problem, x[None])
    count, own = k * q + 2, np.exp(layout.log_masses(x))
    places = np.tile(
        np.vstack([layout.places(x), positions[0, gradient[0].argmax()]]), (count, 1, 1)
    )
    masses = np.tile(np.append(own, 0.1), (count, 1))
    masses[-2, k] = 1 / problem.kernel.design.freq.sum()
    units = layout.effects(problem.units(x[None]))[0]
    for run, (i, split) in enumerate(np.ndindex(q, k)):
        places[run, k], masses[run, [split, k]] = places[run, split], own[split] / 2
        places[run, [split, k], i] += np.array([-0.5, 0.5]) * units[split, i]
    return problem.kernel.feasible(layout.with_mixture(np.tile(x, (count, 1)), places, masses))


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
        positions, gradient = _mass_gradient(problem, solutions[used])
        # The best of a random few, so that lesser peaks get their turn.
        choice = (gradient[runs] * (rng.random((len(runs), _CANDIDATES)) < 0.3)).argmax(1)
        x[jumping] = _relocated(problem, x[jumping], positions[runs, choice], rng)
    for number, move in enumerate([_resplit, _perturbed, _reassigned], start=1):
        if (kind == number).any():
            x[kind == number] = move(problem, x[kind == number], rng)
    offsets, bound = problem.layout.sigma_offsets(x), problem.layout.offset_bound
    np.clip(offsets, -bound, bound, out=offsets)
    return problem.kernel.feasible(x)


def _merge_pair(problem: Problem, x: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Merge two points, mostly close or light ones. Returns the freed component's place too."""
    layout, runs = problem.layout, np.arange(len(x))
    points, masses = layout.places(x).copy(), np.exp(layout.log_masses(x)) + 1e-300
    lefts, rights = neighbours(layout, x).T
    joint = masses[:, lefts] + masses[:, rights]
    gaps = np.linalg.norm((points[:, rights] - points[:, lefts])[..., : layout.n_own], axis=-1)
    cost = gaps * np.sqrt(masses[:, lefts] * masses[:, rights] / joint)
    pair = _draw(1 / (cost + 0.01 * cost.mean(1)[:, None] + 1e-100), rng)
    left, right = lefts[pair], rights[pair]
    share = masses[runs, right, None] / joint[runs, pair, None]
    points[runs, left] += share * (points[runs, right] - points[runs, left])
    masses[runs, left], masses[runs, right] = joint[runs, pair], 0
    return points, masses, right


def _relocated(problem: Problem, x: Array, positions: Array, rng: np.random.Generator) -> Array:
    """Merge two points, and put a light one at the given position."""
    points, masses, slot = _merge_pair(problem, x, rng)
    runs, least = np.arange(len(x)), min(1, problem.kernel.design.freq.min())
    points[runs, slot] = positions
    if problem.layout.n_coordinates > 2:  # chance clusters lie closer than the candidates do
        effects = np.nan_to_num(problem.kernel.group_effects(x[::2]))
        groups = rng.integers(effects.shape[2], size=len(effects))
        points[runs[::2], slot[::2], : effects.shape[1]] = effects[runs[: len(groups)], :, groups]
    masses[runs, slot] = (least / problem.kernel.design.n_groups) ** rng.uniform(0.5, 1, len(x))
    x = problem.layout.with_mixture(x, points, masses)
    if problem.layout.n_coordinates > 2:
        _scatter(problem, x, slot[:, None] == np.arange(problem.k), rng)
    return x


def _resplit(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    """Merge two points, and split another."""
    points, masses, slot = _merge_pair(problem, x, rng)
    runs, split = np.arange(len(x)), _draw(masses, rng)
    unit = problem.layout.places(problem.units(x))[:, 0]
    unit = unit / np.sqrt(problem.kernel.design.counts.mean()) ** rng.random()
    if problem.layout.n_coordinates > 2:
        unit *= rng.standard_normal(unit.shape)
    points[runs, slot] = points[runs, split] + unit * rng.uniform(0, 1.2, (len(x), 1))
    points[runs, split] -= unit * rng.uniform(0, 1.2, (len(x), 1))
    masses[runs, slot] = masses[runs, split] = masses[runs, split] / 2
    return problem.layout.with_mixture(x, points, masses)


def _perturbed(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    """Add noise to every parameter but the shapes."""
    layout = problem.layout
    size, coef = problem.units(x) * rng.uniform(0.3, 1.5, (len(x), 1)), layout.coef(x)
    coef += layout.coef(size) * rng.standard_normal(coef.shape) / np.sqrt(max(layout.n_coef, 1))
    layout.log_sigma(x)[:] += rng.uniform(-0.7, 0.3, (len(x), 1))
    points = layout.places(x) + layout.places(size) * rng.standard_normal(layout.places(x).shape)
    return layout.with_mixture(x, points, np.exp(0.5 * layout.log_masses(x)))


def _reassigned(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    """Change the coefficients so that one group, and those like it, fit another point."""
    layout, design, runs = problem.layout, problem.kernel.design, np.arange(len(x))
    group = rng.integers(design.n_groups, size=len(x))
    gaps = problem.kernel.group_effects(x)[runs, 0, group, None] - layout.points(x)
    rank = np.minimum(rng.geometric(0.6, len(x)), problem.k - 1)
    gap = gaps[runs, np.argsort(np.abs(gaps), axis=1)[runs, rank]]
    return x + gap[:, None] * tilts(problem, group)
