"""The global search: explore on a sample of groups, then polish on all of them."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..._likelihood.layout import Runs
from ..._types import Array
from .. import support
from ..one_point import one_point_fits
from ..options import Options
from ..problem import Problem
from . import proposals, smoothing, tuning
from .multistart import MultiStart, lmbda_grid, local_maxima
from .racing import race
from .rare_levels import realigned
from .tuning import SEARCH_TOL


def _stratified(order: Array, freq: Array, size: int) -> tuple[Array, Array]:
    """Groups at even ranks, and their weights. The tails are taken more densely."""
    n = len(order)
    tail = np.geomspace(1, n / size, max(size // 20, 2)).cumsum()
    edges = np.concatenate([[0], tail, np.linspace(tail[-1], n - tail[-1], size), n - tail, [n]])
    edges = np.unique(edges.round().astype(int))
    shares = np.add.reduceat(freq[order], edges[:-1]) / freq.sum()
    return order[(edges[1:] + edges[:-1]) // 2], shares * len(shares)


def samples(problem: Problem) -> list[Problem]:
    """The problem on ever more groups, ending with all of them.

    Groups are ranked by their residual. That makes each sample typical, keeps
    the outliers in it, and frees the search from the order of rows and labels.
    """
    kernel, n = problem.kernel.with_gaussian(False), problem.kernel.design.n_groups
    mild = np.clip([0.0], *problem.bounds[0]) if problem.layout.n_shape else None
    rough = Problem(kernel, 1, np.repeat(problem.bounds.mean(1)[:, None], 2, axis=1))
    size = max(
        tuning.SAMPLE_COST * n // kernel.em_cost, 200, 20 * (problem.layout.n_coef + problem.k)
    )
    if n > 1.5 * size:  # one M-step ranks well enough, and large data make more costly
        null = kernel.null(rough.bounds[None, :, 0])
        problem.layout.shape(null)[:, :1] = 0 if mild is None else mild
        base = rough.em(null, 1).x
    else:
        base = one_point_fits(rough, mild).x
    effects = kernel.group_effects(base)[0, 0]
    if n <= 1.5 * size:
        # Rounded, so that ties are broken by the covariates and not by noise.
        keys = np.round([*kernel.design.x_means, effects / (np.ptp(effects) or 1)], 9)
        return [problem.on(problem.kernel.take(np.lexsort(keys)))]
    order = np.argsort(effects)
    levels: list[Problem] = []
    while size < n / (3 if levels else 1.5):
        levels.append(
            problem.on(problem.kernel.take(*_stratified(order, kernel.design.freq, size)))
        )
        size *= tuning.GROWTH
    return [*levels, problem]


def _regrown(problem: Problem, run: Runs, options: Options, tol: float) -> Runs:
    """Polish a solution with redundant points merged, then put those to use."""
    steps = options.newton_iterations
    for _ in range(problem.k if steps > 0 else 0):
        short, _ = support.distinct(problem, run.x[0], run.llf[0], 10 * SEARCH_TOL)
        if problem.layout.k(short) == problem.k:
            break
        run = problem.newton(short[None], steps, tol)
        starts = problem.em(proposals.grown(problem, run.x[0]), 5)
        count = 1 + (problem.kernel.em_cost < tuning.VARIATION_COST // 100) * problem.k
        longer = problem.newton(
            starts.x[np.argsort(-starts.llf)[:count]], min(steps, tuning.CLIMB_STEPS), tol
        ).best()
        done = longer.llf[0] < run.llf[0] + 10 * SEARCH_TOL
        run = run if done else longer
        run.x = proposals.pad(problem, run.x)
        if done:
            break
    return run


def _along_profile(problem: Problem, run: Runs, tol: float) -> Runs:
    """Maximise over λ alone, with everything else refitted at each value.

    A gross outlier ties its mass point so tightly to λ that rounding error
    hides the joint curvature from Newton's method.
    """
    x, (low, high) = run.x[0], problem.bounds[0]
    lmbda = x[problem.layout.i_lmbda]
    window = max(low, lmbda - 0.5), min(high, lmbda + 0.5)
    top = optimize.minimize_scalar(
        lambda value: -problem.follow(x, np.array([value]), tol).llf[0],
        bounds=window,
        options={"xatol": 1e-7},
    ).x
    found = problem.follow(x, np.array([*window, top]), tol).best()
    end = found.x[0, problem.layout.i_lmbda]
    found.converged &= end not in window or end in (low, high)
    return found if found.llf[0] > run.llf[0] - SEARCH_TOL else run


def polish(problem: Problem, x: Array, options: Options) -> Runs:
    """The best of the maxima above ``x``, with any redundant points made equal."""
    steps, tol = options.newton_iterations, options.ftol
    run = problem.newton(x, min(steps, tuning.FIRST_STEPS), tol).best()
    if (finer := problem.refined(run.x[0])).kernel is not problem.kernel:
        problem = finer
        run = problem.newton(run.x, min(steps, tuning.FIRST_STEPS), tol)
    run = _regrown(problem, run, options, tol)
    if not (run.converged[0] or steps <= tuning.FIRST_STEPS or problem.collapsed(run.x)[0]):
        if problem.free_lmbda and problem.kernel.response.plain:
            run = _along_profile(problem, run, tol)
        if not run.converged[0]:
            run = problem.newton(run.x, steps - tuning.FIRST_STEPS, tol)
        run = _regrown(problem, run, options, tol)
    options.tick()
    return smoothing.without_needless_spread(problem, run)


def _finished(problem: Problem, x: Array, options: Options) -> Runs:
    """Polish, and again for as long as moving rare levels helps."""
    run = polish(problem, x, options)
    for _ in range(5):
        if (moved := realigned(problem, run.x[0])) is None:
            break
        again = polish(problem, moved, options)
        if again.llf[0] < run.llf[0] + SEARCH_TOL:
            break
        run = again
    return run


def _improved(problem: Problem, run: Runs, options: Options) -> Runs:
    """Try variations on a solution, as many as this size of data allows."""
    size = min(tuning.VARIATION_COST // problem.cost, 48)
    rng = np.random.default_rng(options.seed)
    for _ in range(6 if size >= 4 and problem.k > 1 and not problem.layout.gaussian else 0):
        at = np.zeros(size, dtype=int)
        starts = proposals.varied(problem, run.x, at, rng)
        if race(problem, starts, at, run, options).gains[0] < 0.01:
            break
        run = problem.newton(run.x, min(options.newton_iterations, tuning.CLIMB_STEPS), SEARCH_TOL)
    return run


def scaled_up(levels: list[Problem], runs: Runs, options: Options) -> tuple[Runs, Runs]:
    """Take rival solutions through the larger samples; return the best and the rest."""
    for level in levels[1:]:
        last = level is levels[-1]
        runs = runs[np.argsort(-runs.llf, kind="stable")]
        apart = np.diff(runs.llf, prepend=np.inf) < -0.01
        x = level.kernel.feasible(runs.x[apart & (runs.llf > runs.llf[0] - tuning.STILL_IN_REACH)])
        if last and len(x) == 1 and level.cost > tuning.VARIATION_COST // 4:
            return _finished(level, x, options), runs[:0]
        runs = level.newton(x, min(options.newton_iterations, tuning.CLIMB_STEPS), SEARCH_TOL)
        top = _improved(level, _regrown(level, runs.best(), options, SEARCH_TOL), options)
        runs[[int(np.argmax(runs.llf))]] = top
        options.tick()
    return _finished(levels[-1], runs.best().x, options), runs


def _smooth_search(problem: Problem, options: Options, seeds: Array | None) -> tuple[Runs, Runs]:
    """Climb from the two models that this one nests, and from starts between them."""
    levels, discrete = samples(problem), problem.under("np", problem.k)
    sharp, others = search(discrete, options)
    nested = [problem.layout.adopted(sharp.x, discrete.layout)]
    if problem.k > 1:
        nested.append(proposals.pad(problem, search(problem.under("normal", 1), options)[0].x))
    nested += [] if seeds is None else [seeds]
    peaks = others[local_maxima(others.llf)[:3]].x if problem.free_lmbda else sharp.x[:0]
    rng, first = np.random.default_rng(options.seed), levels[0]
    starts = [
        smoothing.blurred(first, np.vstack([sharp.x, peaks])),
        *nested[2 - (problem.k == 1) :],
    ]
    if problem.k > 1:
        starts.append(smoothing.split(first, nested[1], options.reps or 4 * problem.k, rng))
    elif problem.free_lmbda:  # the spread can favour quite another λ
        lmbdas = problem.shape_grid(0, 7)[1::2]
        starts.append(smoothing.blurred(first, one_point_fits(first, lmbdas).x))
    runs = smoothing.climbed(first, np.vstack(starts), options)
    best = scaled_up(levels, runs, options)[0]
    exact = problem.refined(best.x[0])
    bound = exact.em(exact.kernel.feasible(np.vstack(nested)), 0).best()
    if bound.llf[0] > best.llf[0] + 1e-7:
        best = polish(problem, bound.x, options)
    best.converged &= ~problem.collapsed(best.x)
    return best, runs if len(levels) == 1 and exact.kernel is problem.kernel else runs[:0]


def _smooth_search_at(problem: Problem, lmbdas: Array, options: Options, seeds: Array) -> Runs:
    discrete, steps = problem.under("np", problem.k), min(options.newton_iterations, 100)
    at = np.resize(np.arange(len(lmbdas)), len(seeds))
    runs = problem.newton(problem.warm_start(seeds, lmbdas[at]), steps, SEARCH_TOL, True)
    if problem.k > 1:
        sharp = search_at(discrete, lmbdas, options, discrete.layout.adopted(seeds, problem.layout))
        blurred = smoothing.blurred(problem, sharp.x)
        at = np.append(at, np.resize(np.arange(len(lmbdas)), len(blurred)))
        runs = Runs.join([runs, problem.newton(blurred, tuning.RACE_STEPS, SEARCH_TOL, True)])
    best = [runs[at == i].best().x for i in range(len(lmbdas))]
    return problem.newton(np.vstack(best), steps, options.ftol, True)


def search(problem: Problem, options: Options, seeds: Array | None = None) -> tuple[Runs, Runs]:
    """The maximum, and the best solutions found at other values of λ.

    ``seeds`` are solutions to try besides the search's own starts.
    """
    if problem.layout.gaussian:
        return _smooth_search(problem, options, seeds)
    levels = samples(problem)
    if problem.free_lmbda:
        low, high = problem.bounds[0]
        step = max(0.1, (high - low) / 120)
        coarse = lmbda_grid(low, high, 5 * step)
        grid = MultiStart(
            levels[0], coarse if len(coarse) > 3 else np.linspace(low, high, 4), options
        )
    else:
        grid = MultiStart(
            levels[0], problem.bounds[:1, 0] if problem.layout.n_shape else None, options
        )
    if not np.isfinite(grid.best.llf).any():
        raise ValueError(
            "The likelihood overflows or is undefined at every start. Check the "
            "response for extreme values, and the range of lmbda or the link."
        )
    if seeds is not None:
        grid.offer(seeds)
    if problem.free_lmbda:
        grid.explore_top(lmbda_grid(low, high, step))
    else:
        grid.explore_evenly()
    elite = grid.best[grid.peaks()[:4]]
    if problem.free_lmbda and np.ptp(grid.best.llf) < 10 * SEARCH_TOL:
        mildest = np.abs(grid.lmbdas).argmin()  # any λ will do
        elite = grid.best[[mildest]]
        levels = [level.held_at(grid.lmbdas[mildest]) for level in levels]
    best, others = scaled_up(levels, elite, options)
    if seeds is not None:  # a sample can mislead, and a seed must never be lost
        seeded = problem.em(problem.kernel.feasible(seeds), 0).best()
        if seeded.llf[0] > best.llf[0] + SEARCH_TOL:
            best = polish(problem, seeded.x, options)
    best.converged &= ~problem.collapsed(best.x)
    return best, grid.best if len(levels) == 1 else others


def search_at(problem: Problem, lmbdas: Array, options: Options, seeds: Array) -> Runs:
    """The maximum at several ascending values of λ; ``seeds`` cycle through them."""
    if problem.layout.gaussian:
        return _smooth_search_at(problem, lmbdas, options, seeds)
    levels = samples(problem)
    grid = MultiStart(levels[0], lmbdas, options)
    grid.offer(levels[0].warm_start(seeds, np.resize(lmbdas, len(seeds))))
    grid.explore_evenly()
    if len(levels) == 1:
        return problem.newton(grid.best.x, min(options.newton_iterations, 100), options.ftol, True)
    held = ([level.held_at(lmbda) for level in levels] for lmbda in lmbdas)
    return Runs.join([scaled_up(own, grid.best[[i]], options)[0] for i, own in enumerate(held)])
