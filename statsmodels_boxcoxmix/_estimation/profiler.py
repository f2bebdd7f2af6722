"""The mixture's likelihood, maximised at given values of λ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._math.types import Array
from .layout import Runs
from .options import Options
from .problem import Problem
from .search import search_at

_SITES_AT_ONCE = 128


@dataclass
class Profiler:
    """An evaluator for a `Curve`; each solution that it finds seeds later ones."""

    problem: Problem
    options: Options
    solutions: Runs

    @np.errstate(all="ignore")
    def __call__(self, lmbdas: Array, searched: bool) -> tuple[Array, Array]:
        parts = np.array_split(lmbdas, -(-len(lmbdas) // _SITES_AT_ONCE))
        runs = Runs.join([(self._search if searched else self._continue)(part) for part in parts])
        self.solutions = Runs.join([self.solutions, runs[np.isfinite(runs.llf)]])
        return runs.llf, runs.converged & ~self.problem.collapsed(runs.x)

    def _neighbours(self, lmbdas: Array) -> Array:
        """The nearest solution below each λ, and then the nearest above each."""
        known = self.solutions.x[:, self.problem.layout.i_lmbda]
        order = np.lexsort((self.solutions.llf, known))
        above = np.searchsorted(known[order], lmbdas, side="right")
        return order[np.clip(np.concatenate([above - 1, above]), 0, len(order) - 1)]

    def _search(self, lmbdas: Array) -> Runs:
        return search_at(
            self.problem, lmbdas, self.options, self.solutions.x[self._neighbours(lmbdas)]
        )

    def _continue(self, lmbdas: Array) -> Runs:
        """Follow the better of the neighbouring solutions."""
        problem = self.problem
        starts = problem.carry(self.solutions.x[self._neighbours(lmbdas)], np.tile(lmbdas, 2))
        below, above = np.split(problem.em(starts, 1).llf, 2)
        chosen = starts[np.arange(len(lmbdas)) + len(lmbdas) * (above > below)]
        return problem.newton(chosen, min(self.options.newton_iterations, 100), 1e-5, True)
