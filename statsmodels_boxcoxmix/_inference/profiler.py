"""The mixture's likelihood, maximised at given values of λ."""

from dataclasses import dataclass, replace

import numpy as np

from .._fitting.options import Options
from .._fitting.problem import Problem
from .._fitting.search import binning
from .._fitting.search.polishing import economical
from .._fitting.search.racing import alike, same_masses
from .._fitting.search.stages import search_at
from .._fitting.tuning import SEARCH_TOL
from .._likelihood import residual_bins
from .._likelihood.layout import Runs
from .._types import Array

_POINTS_AT_ONCE = 128
_CLOSE = 0.15  # in λ: neighbours on the default grid
_SMALL = 5e-3  # a step that costly data take by Taylor's series, well within the search's tolerance


@dataclass
class Profiler:
    """An evaluator for a `Curve`; each solution that it finds seeds later ones."""

    problem: Problem
    options: Options
    solutions: Runs

    @np.errstate(all="ignore")
    def __call__(self, lmbdas: Array, searched: bool) -> tuple[Array, Array]:
        parts = np.array_split(lmbdas, -(-len(lmbdas) // _POINTS_AT_ONCE))
        runs = Runs.join([(self._search if searched else self._continue)(part) for part in parts])
        self.solutions = Runs.join([self.solutions, runs[np.isfinite(runs.llf)]])
        return runs.llf, runs.converged & ~self.problem.collapsed(runs.x)

    @np.errstate(all="ignore")
    def follow(self, x: Array, lmbdas: Array) -> Runs:
        """The solutions on the ridge through the vector ``x``."""
        runs = economical(self.problem).follow(x, lmbdas, SEARCH_TOL, self.options.profile_steps)
        runs = runs[np.isfinite(runs.llf)]
        self.solutions = Runs.join([self.solutions, runs])
        return runs

    def _neighbours(self, lmbdas: Array) -> Array:
        """The nearest solution below each λ, and then the nearest above each."""
        known = self.solutions.x[:, self.problem.layout.i_lmbda]
        order = np.lexsort((-self.solutions.llf, known))
        known, best = np.unique(known[order], return_index=True)
        places = [np.searchsorted(known, lmbdas) - 1, np.searchsorted(known, lmbdas, "right")]
        return self.solutions.x[order[best][np.clip(np.concatenate(places), 0, len(known) - 1)]]

    def _search(self, lmbdas: Array) -> Runs:
        return search_at(self.problem, lmbdas, self.options, self._neighbours(lmbdas))

    def _starts(self, problem: Problem, neighbours: Array, lmbdas: Array) -> Array:
        """One from each neighbour. On large data, close neighbours only need interpolating."""
        (below, above), at = np.split(neighbours, 2), problem.layout.i_lmbda
        gaps = above[:, at] - below[:, at]
        close = (gaps > 0) & (gaps < _CLOSE) & same_masses(problem, below, above, 1)
        if not (problem.costly and close.all()):
            return problem.warm_start(neighbours, np.tile(lmbdas, 2))
        between = below + ((lmbdas - below[:, at]) / gaps)[:, None] * (above - below)
        between[:, at] = lmbdas
        return np.tile(problem.kernel.feasible(between), (2, 1))

    def _continue(self, lmbdas: Array) -> Runs:
        """Follow the neighbouring solutions, which may lie on different ridges."""
        problem, n = economical(replace(self.problem, tiny=_SMALL)), len(lmbdas)
        starts = self._starts(problem, self._neighbours(lmbdas), lmbdas)
        apart = np.flatnonzero(~alike(problem, starts[:n], starts[n:]))
        starts, steps = starts[np.r_[:n, n + apart]], self.options.profile_steps
        if problem.costly and residual_bins.applies(problem.kernel):
            runs = binning.settled(problem, starts, steps, np.full(len(starts), SEARCH_TOL))[0]
        else:
            runs = problem.newton(starts, steps, SEARCH_TOL, hold_lmbda=True)
        higher = runs.llf[n:] > runs.llf[apart]
        runs[apart[higher]] = runs[n + np.flatnonzero(higher)]
        return runs[:n]
