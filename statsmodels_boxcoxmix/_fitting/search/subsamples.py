"""The route for large data: search a subsample of the groups, then refit on ever more of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._likelihood.kernel import Kernel
from ..._likelihood.layout import Runs
from ..._types import Array
from ..one_point import one_point_fits
from ..options import Options
from ..problem import Problem
from ..tuning import CHANCE_GAIN, ROUGH_TOL, SEARCH_TOL, START_TOL, STILL_IN_REACH
from . import bins, starts
from .polishing import finished, regrown
from .racing import race

_FIRST_COST = 1200  # the `Kernel.em_cost` of the first subsample, which bears the whole search
_GROWTH = 12  # the most that one subsample exceeds the last, so that few Newton steps bridge them
_VARIATION_COST = 800_000  # the total `Problem.cost` of a round of variations on a later subsample


def samples(problem: Problem) -> list[Problem]:
    """The problem on ever more groups, ending with all of them; small data have no subsample.

    Groups are ranked by their residual. That makes each subsample typical, keeps the outliers
    in it, and frees the search from the order of rows and labels.
    """
    kernel, design = problem.kernel.with_gaussian(False), problem.kernel.design
    # Twenty groups for each parameter that rests on groups. A covariate counts by the share of
    # its variance that lies between them.
    between = np.einsum("pg,pg->", design.x_means, design.x_means * design.sizes) / design.n_rows
    n, least = design.n_groups, 20 * (round(between) + problem.k)
    size = max(_FIRST_COST * n // kernel.em_cost, 200, least)
    key = "samples", min(size, n), problem.bounds.tobytes()
    if key not in kernel.memo:
        kernel.memo[key] = _sampled(kernel, problem.bounds, size)
    levels = [problem.on(problem.kernel.on(own)) for own in kernel.memo[key]]
    return levels if n <= 1.5 * size else [*levels, problem]


def _sampled(kernel: Kernel, bounds: Array, size: int) -> list[Kernel]:
    """Subsamples from this size up; or, if it is nearly all, all the groups in a fixed order."""
    n, mild = kernel.design.n_groups, np.clip([0.0], *bounds[0]) if len(bounds) else None
    rough = Problem(kernel, 1, np.repeat(bounds.mean(1)[:, None], 2, axis=1))
    if n <= 1.5 * size:
        effects = kernel.group_effects(one_point_fits(rough, mild).x)[0, 0]
        # Rounded, so that ties are broken by the covariates and not by noise.
        keys = np.round([*kernel.design.x_means, effects / (np.ptp(effects) or 1)], 9)
        return [kernel.take(np.lexsort(keys))]
    null = kernel.null(rough.bounds[None, :, 0])
    kernel.layout.shape(null)[:, :1] = 0 if mild is None else mild
    # One M-step ranks the groups well enough, and on large data more would be costly.
    order = np.argsort(kernel.group_effects(rough.em(null, 1).x)[0, 0])
    steps = int(np.ceil(np.log(n / size) / np.log(_GROWTH)))
    sizes = np.geomspace(size, n, steps + 1)[:-1].round().astype(int)
    return [kernel.take(*_stratified(order, kernel.design.freq, own)) for own in sizes]


def _stratified(order: Array, freq: Array, size: int) -> tuple[Array, Array]:
    """Groups at even ranks, and their weights. The tails are taken more densely."""
    n = len(order)
    tail = np.geomspace(1, n / size, max(size // 20, 2)).cumsum()
    edges = np.concatenate([[0], tail, np.linspace(tail[-1], n - tail[-1], size), n - tail, [n]])
    edges = np.unique(edges.round().astype(int))
    shares = np.add.reduceat(freq[order], edges[:-1]) / freq.sum()
    return order[(edges[1:] + edges[:-1]) // 2], shares * len(shares)


def carried(problem: Problem, x: Array) -> Array:
    """Starting values for more data, from solutions on a subsample.

    Log odds that diverged on the subsample have a score of 0, so Newton's method would never
    bring them back. Each of a few caps on them is tried instead.
    """
    x = problem.kernel.feasible(x).copy()
    trials = np.stack([*(_capped(problem, x, cap) for cap in (2.0, 3.5, 6.0)), x], axis=1)
    for i in np.flatnonzero((trials[:, 1] != x).any(1)):
        x[i] = problem.scored(trials[i]).best().x[0]
    return x


def _capped(problem: Problem, x: Array, cap: float) -> Array:
    """Sorted solutions, with the parameters that can diverge held to about ``cap``."""
    layout, kernel, x = problem.layout, problem.kernel, x.copy()
    if layout.n_mass_coef:
        _flatten(layout.mass_coef(x), layout.log_masses(x), cap)
    if kernel.design.n_hurdle:
        intercepts = layout.effects(x)[..., -1]
        _flatten(layout.coef(x)[:, kernel.design.parts[1][0]], intercepts, cap - 1)
        np.clip(intercepts, -cap, cap, out=intercepts)
    elif not kernel.response.plain and problem.mixing.free and problem.k > 1:
        points, gap = layout.points(x), cap * np.maximum(kernel.eta_unit(x), 1)
        points[:, 0] = np.maximum(points[:, 0], points[:, 1] - gap)
        points[:, -1] = np.minimum(points[:, -1], points[:, -2] + gap)
    return x


def _flatten(slopes: Array, intercepts: Array, cap: float) -> None:
    """Scale down a logit in place, until the norm of its slopes (B × …) is at most ``cap``."""
    steepness = np.sqrt((slopes**2).sum(tuple(range(1, slopes.ndim)))) / cap
    for values in (slopes, intercepts):
        values.T[:] /= np.maximum(steepness, 1)


def varied(problem: Problem, run: Runs, options: Options, worth: float = 0.01) -> Runs:
    """Try variations on a solution with mass points, again while they gain ``worth``."""
    rng, steps = np.random.default_rng(options.seed), options.climb_steps
    for _ in range(6 * (problem.k > 1 and not problem.layout.gaussian)):
        llf, at = run.llf[0], np.zeros(min(_VARIATION_COST // problem.cost, 48), dtype=int)
        if (binned := bins.binned(problem, run.x[0])) is not None:
            rivals = problem.newton(binned.rivals(rng), steps, SEARCH_TOL, margin=0, known=llf)
            run = Runs.join([run, rivals]).best()
        elif at.size:
            gain = race(problem, starts.varied(problem, run.x, at, rng), at, run, options).gains[0]
            run = problem.newton(run.x, steps, options.tol) if gain > 0.01 else run
        if run.llf[0] < llf + worth:
            break
    return run


def _level_to_vary(levels: list[Problem], x: Array) -> Problem | None:
    """All the data if they can be binned, and else the most that afford several variations."""
    if len(levels) > 1 and bins.binned(levels[-1], x) is not None:
        return levels[-1]
    fewest = zip(levels[1:], [*[8] * (len(levels) - 2), 4], strict=False)
    return next((own for own, n in [*fewest][::-1] if n * own.cost <= _VARIATION_COST), None)


def scaled_up(levels: list[Problem], runs: Runs, options: Options) -> tuple[Runs, Runs]:
    """Refit the first subsample's maxima on the larger ones. Returns the best, and the others."""
    to_vary, steps = _level_to_vary(levels, runs.best().x[0]), options.climb_steps
    for level in levels[1:]:
        last, runs = level is levels[-1], runs.distinct(0.01)
        x = carried(level, runs.x[runs.llf >= runs.llf[0] - STILL_IN_REACH])
        if len(x) == 1 and level is not to_vary:
            if last:
                return finished(level, x, options), runs[:0]
            runs = level.rough.newton(x, steps, tol=1.0)  # one solution needs no ranking
            continue
        tol = SEARCH_TOL if last else START_TOL
        runs = level.newton(x, steps, tol, margin=0 if last else STILL_IN_REACH)
        top = regrown(level, runs.best(), options, tol)
        if level is to_vary and last:
            top = varied(level, top, options)
        elif level is to_vary:
            top = varied(level, top, replace(options, tol=ROUGH_TOL), CHANCE_GAIN)
        runs[[int(np.argmax(runs.llf))]] = top
    return finished(levels[-1], runs.best().x, options), runs
