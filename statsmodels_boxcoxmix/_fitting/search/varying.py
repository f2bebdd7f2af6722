"""Variations on the best solution, on more data than the search has seen."""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from .. import tuning
from ..options import Options
from ..problem import Problem
from ..tuning import SEARCH_TOL, VARIATIONS
from . import proposals
from .condensing import Condensed, condensed
from .racing import alike, race

_ROUNDS = 6
_OTHER = 0.01  # a difference in log-likelihood that marks another maximum


def _rounds(problem: Problem) -> range:
    return range(_ROUNDS * (problem.k > 1 and not problem.layout.gaussian))


def improved(problem: Problem, run: Runs, options: Options, worth: float = _OTHER) -> Runs:
    """Try as many variations as this size of data allows, again while they gain ``worth``."""
    rng, steps = np.random.default_rng(options.seed), options.climb_steps
    at = np.zeros(min(tuning.VARIATION_COST // problem.cost, VARIATIONS), dtype=int)
    for _ in _rounds(problem):
        gain = race(problem, proposals.varied(problem, run.x, at, rng), at, run, options).gains[0]
        run = problem.newton(run.x, steps, options.tol) if gain > _OTHER else run
        if gain < worth:
            break
    return run


def _rivals(bins: Condensed, rng: np.random.Generator) -> Array:
    """Other places for the points: better ones, or close enough to win once the rest adapts."""
    problem, at = bins.problem, np.zeros(VARIATIONS, dtype=int)
    own = problem.newton(bins.lowered(bins.x[None]), tuning.CLIMB_STEPS, SEARCH_TOL)
    starts = [proposals.varied(problem, own.x, at, rng), proposals.fresh(problem, own.x[at], rng)]
    x = problem.layout.tidy(problem.em(np.vstack(starts), tuning.EM_BURSTS[0]).ranked().x)
    repeated = np.triu(alike(problem, x[:, None], x), 1).any(0) | alike(problem, x, own.x)
    found = problem.newton(x[~repeated][: VARIATIONS // 3], tuning.RACE_STEPS, tuning.MIN_GAIN)
    found = found.distinct(_OTHER)
    leads, reach = found.llf - own.llf[0], tuning.ADAPTING * bins.whole.kernel.design.freq.sum()
    return bins.lifted(found.x[(np.abs(leads) > _OTHER) & (leads > -reach)][:2])


def improved_in_bins(problem: Problem, run: Runs, options: Options) -> Runs:
    """The same for any size of data, if it can be `condensed`."""
    rng = np.random.default_rng(options.seed)
    for _ in _rounds(problem):
        llf, bins = run.llf[0], condensed(problem, run.x[0])
        if bins is not None and len(starts := _rivals(bins, rng)):
            rivals = problem.newton(starts, options.climb_steps, SEARCH_TOL, reach=0, known=llf)
            run = Runs.join([run, rivals]).best()
        if run.llf[0] < llf + _OTHER:
            break
    return run
