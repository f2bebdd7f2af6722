"""The way of a solution from the first sample to all the groups."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from .. import tuning
from ..options import Options
from ..problem import Problem
from ..tuning import SEARCH_TOL
from .condensing import condensed
from .guiding import guided
from .polishing import finished, regrown
from .varying import improved, improved_in_bins


def _flatten(slopes: Array, levels: Array, limit: float) -> None:
    """Scale down a logit in place, until its slopes (B × …) are within ``limit``."""
    steepness = np.sqrt((slopes**2).sum(tuple(range(1, slopes.ndim)))) / limit
    for values in (slopes, levels):
        values.T[:] /= np.maximum(steepness, 1)


def _reined(problem: Problem, x: Array, limit: float) -> Array:
    """Sorted solutions, with what can run to infinity held to about ``limit``."""
    layout, kernel, x = problem.layout, problem.kernel, x.copy()
    if layout.n_mass_coef:
        _flatten(layout.mass_coef(x), layout.log_masses(x), limit)
    if kernel.design.n_hurdle:
        levels = layout.effects(x)[..., -1]
        _flatten(layout.coef(x)[:, kernel.design.parts[1][0]], levels, limit - 1)
        np.clip(levels, -limit, limit, out=levels)
    elif not kernel.response.plain and problem.mixing.free and problem.k > 1:
        points, reach = layout.points(x), limit * np.maximum(kernel.eta_unit(x), 1)
        points[:, 0] = np.maximum(points[:, 0], points[:, 1] - reach)
        points[:, -1] = np.minimum(points[:, -1], points[:, -2] + reach)
    return x


def carried(problem: Problem, x: Array) -> Array:
    """Starts on more data, from solutions on a sample.

    What has run to infinity on the sample has no slope there to bring it back.
    """
    x = problem.kernel.feasible(x).copy()
    for i in np.flatnonzero((_reined(problem, x, tuning.REINS[1]) != x).any(1)):
        trials = np.vstack([*(_reined(problem, x[[i]], limit) for limit in tuning.REINS), x[i]])
        x[i] = problem.scored(trials).best().x[0]
    return x


def _for_variations(levels: list[Problem]) -> Problem | None:
    """The largest level after the first that affords several; a sample must afford more."""
    least = [*[8] * (len(levels) - 2), 4]
    sizes = zip(levels[1:], least, strict=False)
    return next((own for own, n in [*sizes][::-1] if n * own.cost <= tuning.VARIATION_COST), None)


def scaled_up(levels: list[Problem], runs: Runs, options: Options) -> tuple[Runs, Runs]:
    """Take rival solutions through the larger samples; return the best and the rest."""
    binned = len(levels) > 1 and condensed(levels[-1], runs.best().x[0]) is not None
    varied, steps = levels[-1] if binned else _for_variations(levels), options.climb_steps
    for level in levels[1:]:
        last, runs = level is levels[-1], runs.distinct(0.01)
        x = carried(level, runs.x[runs.llf >= runs.llf[0] - tuning.STILL_IN_REACH])
        if len(x) == 1 and level is not varied:
            if last:
                return finished(level, guided(levels, x, steps, SEARCH_TOL)[0].x, options), runs[:0]
            runs = level.newton(x, steps, tuning.PASSING_TOL)
            continue
        tol = SEARCH_TOL if last else tuning.BRIDGE_TOL
        runs = level.newton(x, steps, tol, reach=0 if last else tuning.STILL_IN_REACH)
        top = regrown(level, runs.best(), options, tol)
        if level is varied and last:
            top = (improved_in_bins if binned else improved)(level, top, options)
        elif level is varied:
            top = improved(level, top, replace(options, tol=tuning.SAMPLE_TOL), tuning.CHANCE_GAIN)
        runs[[int(np.argmax(runs.llf))]] = top
    return finished(levels[-1], runs.best().x, options), runs
