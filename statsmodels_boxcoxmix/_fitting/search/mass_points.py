"""The search for mass points: multi-start EM on the first subsample, then refits on more."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from ..tuning import ROUGH_TOL, SEARCH_TOL, STILL_IN_REACH
from .multistart import MultiStart, lmbda_grid
from .polishing import polish
from .subsamples import samples, scaled_up


class _OnSubsample(MultiStart):
    """A search with fewer rounds, since its maxima will be varied again on more of the data."""

    @property
    def _brief(self) -> bool:
        return not self._multimodal and self.options.reps is None

    def round_size(self) -> int:
        return super().round_size() // (1 + (self.options.reps is None))

    def _patience(self, late_gains: int) -> int:
        return 1 + self._spare if self._brief else super()._patience(late_gains)

    def _free_lmbda(self, peaks_only: bool = False) -> None:
        super()._free_lmbda(peaks_only or self._brief)

    def explore_top(self, grid: Array) -> None:
        """First search 5 and 10 standard errors to either side of the peak in λ.

        With two heavy tails, a mass point can fit one while λ shortens the other. Which tail
        gets the point makes two maxima, whose values of λ are too close for the grid to part.
        """
        top, i = int(self.best.llf.argmax()), self.problem.layout.i_lmbda
        x, (low, high) = self.best.x[[top]], self.problem.bounds[0]
        directions = self.problem.region(self.problem.k).directions
        information = np.nan_to_num(-directions.T @ self.problem.derivatives(x)[2][0] @ directions)
        variance = directions[i] @ np.linalg.pinv(information, 1e-10, True) @ directions[i]
        wanted = np.clip(x[0, i] + np.sqrt(abs(variance)) * np.array([-10, -5, 5, 10]), low, high)
        if (new := np.setdiff1d(wanted, self.lmbdas)).size:
            self._insert(self.problem.scored(self.problem.warm_start(x.repeat(len(new), 0), new)))
        active, self.improved[:] = np.isin(self.lmbdas, [*wanted, x[0, i]]), False
        self.round(active * 1.0, self.round_size(), fresh_share=0.7)
        self.finalists.append(self._newton(self.best.x[active & self.improved]))
        if not self._brief:
            super().explore_top(grid)

    def leaders(self) -> Runs:
        """The peaks in λ, and up to five high maxima whose masses differ by a factor of e."""
        pool = Runs.join([self.best, *self.finalists])
        x = self.problem.layout.tidy(pool[pool.llf > pool.llf.max() - STILL_IN_REACH].ranked().x)
        log_masses, kept = self.problem.layout.log_masses(x), [0]
        for i in range(1, len(x)):
            if np.abs(log_masses[kept] - log_masses[i]).max(1).min() > 1:
                kept.append(i)
        return Runs.join([super().leaders(), self._newton(x[kept[:5]])])


def multistart(levels: list[Problem], lmbdas: Array | None, options: Options) -> MultiStart:
    """A search of the first of the subsamples ``levels``, which has not yet begun."""
    if len(levels) == 1:
        return MultiStart(levels, lmbdas, options)
    return _OnSubsample(levels, lmbdas, replace(options, tol=ROUGH_TOL))


class PointSearch:
    """Making one runs the first round, into ``grid``; `completed` runs the rest."""

    def __init__(self, problem: Problem, options: Options, seeds: Array | None = None) -> None:
        self.problem, self.options, self.seeds = problem, options, seeds
        self.levels = samples(problem)
        lmbdas = problem.bounds[:1, 0] if problem.layout.n_shape else None
        if problem.free_lmbda:
            lmbdas = self._lmbdas(10 if len(self.levels) > 1 else 5)
            lmbdas = lmbdas if len(lmbdas) > 3 else problem.shape_grid(0, 4)
        self.grid = multistart(self.levels, lmbdas, options)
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
        leaders = grid.leaders()
        if problem.free_lmbda and np.ptp(grid.best.llf) < 10 * SEARCH_TOL:
            mildest = np.abs(grid.lmbdas).argmin()  # any λ fits as well
            leaders = grid.best[[mildest]]
            levels = [level.held_at(grid.lmbdas[mildest]) for level in levels]
        best, others = scaled_up(levels, leaders, options)
        if self.seeds is not None:  # a subsample can mislead, and a fit must not end below a seed
            seeded = problem.scored(self.seeds).best()
            if seeded.llf[0] > best.llf[0] + SEARCH_TOL:
                best = polish(problem, seeded.x, options)
        best.converged &= ~problem.collapsed(best.x)
        return best, grid.best if len(levels) == 1 else others
