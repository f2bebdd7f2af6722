"""The search for mass points, whose first round can also stand alone."""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from ..tuning import SEARCH_TOL
from .multistart import MultiStart, lmbda_grid
from .polishing import polish
from .sample_search import SampleSearch
from .samples import samples
from .scaling import scaled_up


class PointSearch:
    """Once made, its ``grid`` holds what a first round finds on the first sample."""

    def __init__(self, problem: Problem, options: Options, seeds: Array | None = None) -> None:
        self.problem, self.options, self.seeds = problem, options, seeds
        self.levels = samples(problem)
        lmbdas = problem.bounds[:1, 0] if problem.layout.n_shape else None
        if problem.free_lmbda:
            lmbdas = self._lmbdas(10 if len(self.levels) > 1 else 5)
            lmbdas = lmbdas if len(lmbdas) > 3 else problem.shape_grid(0, 4)
        self.grid = (MultiStart if len(self.levels) == 1 else SampleSearch)(
            self.levels, lmbdas, options
        )
        if not np.isfinite(self.grid.best.llf).any():
            raise ValueError(
                "The likelihood overflows or is undefined at every start. Check the "
                "response for extreme values, and the range of lmbda or the link."
            )
        if seeds is not None:
            self.grid.offer(seeds)
        if problem.free_lmbda:
            self.grid.survey_top()
        else:
            self.grid.survey_evenly()

    def _lmbdas(self, stride: int) -> Array:
        low, high = self.problem.bounds[0]
        return lmbda_grid(low, high, stride * max(0.1, (high - low) / 120))

    def completed(self) -> tuple[Runs, Runs]:
        """The maximum, and the best solutions found at other values of λ."""
        problem, options, levels, grid = self.problem, self.options, self.levels, self.grid
        if problem.free_lmbda:
            grid.explore_top(self._lmbdas(1))
        else:
            grid.explore_evenly()
        elite = grid.best[grid.peaks()[:4]]
        if problem.free_lmbda and np.ptp(grid.best.llf) < 10 * SEARCH_TOL:
            mildest = np.abs(grid.lmbdas).argmin()  # any λ will do
            elite = grid.best[[mildest]]
            levels = [level.held_at(grid.lmbdas[mildest]) for level in levels]
        elif isinstance(grid, SampleSearch):
            elite = Runs.join([elite, grid.rivals()])
        best, others = scaled_up(levels, elite, options)
        if self.seeds is not None:  # a sample can mislead, and a seed must never be lost
            seeded = problem.scored(self.seeds).best()
            if seeded.llf[0] > best.llf[0] + SEARCH_TOL:
                best = polish(problem, seeded.x, options)
        best.converged &= ~problem.collapsed(best.x)
        return best, grid.best if len(levels) == 1 else others
