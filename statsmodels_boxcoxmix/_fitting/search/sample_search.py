"""Multi-start EM on the first sample of large data, whose maxima are only starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from .. import tuning
from ..options import Options
from ..problem import Problem
from .multistart import MultiStart, neighbouring
from .racing import same_masses

_FINE = 0.15  # a step in λ so short that a ridge will span several


class SampleSearch(MultiStart):
    """Fewer rounds, since variations on more of the data find what more rounds would not."""

    def __init__(self, levels: list[Problem], lmbdas: Array | None, options: Options) -> None:
        super().__init__(levels, lmbdas, replace(options, tol=tuning.SAMPLE_TOL))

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
        self._explore_shoulders()
        if not self._brief:
            super().explore_top(grid)

    def _explore_shoulders(self) -> None:
        """Search either side of the peak, and free λ.

        Points in one tail leave λ to tame the other, so rival maxima lie close to each other.
        """
        top, i = int(self.best.llf.argmax()), self.problem.layout.i_lmbda
        x, (low, high) = self.best.x[[top]], self.problem.bounds[0]
        directions = self.problem.region(self.problem.k).directions
        information = np.nan_to_num(-directions.T @ self.problem.derivatives(x)[2][0] @ directions)
        variance = directions[i] @ np.linalg.pinv(information, 1e-10, True) @ directions[i]
        wanted = np.clip(x[0, i] + np.sqrt(abs(variance)) * np.array(tuning.SHOULDERS), low, high)
        if (new := np.setdiff1d(wanted, self.lmbdas)).size:
            self._insert(self.problem.scored(self.problem.warm_start(x.repeat(len(new), 0), new)))
        active, self.improved[:] = np.isin(self.lmbdas, [*wanted, x[0, i]]), False
        self.round(active * 1.0, self.round_size(), 1 - tuning.FRESH_SHARE)
        self.finalists.append(self._newton(self.best.x[active & self.improved]))

    def rivals(self) -> Runs:
        """The best maximum, and those close to it that share out the masses otherwise."""
        pool = Runs.join([self.best, *self.finalists])
        pool = pool[pool.llf > pool.llf.max() - tuning.STILL_IN_REACH]
        x = self.problem.layout.tidy(pool.ranked().x)
        log_masses, kept = self.problem.layout.log_masses(x), [0]
        for i in range(1, len(x)):
            if np.abs(log_masses[kept] - log_masses[i]).max(1).min() > tuning.OTHER_MASS:
                kept.append(i)
        return self._newton(x[kept[: 1 + tuning.RIVALS]])

    def _spread(self, distance: int) -> None:
        """Take new solutions this many grid points either way; climb from those that lead there."""
        problem, new = self.problem, self.improved & np.isfinite(self.best.llf)
        origins, at = neighbouring(new, [-distance, distance])
        self.improved &= distance > 1
        other = ~same_masses(problem, self.best.x[origins], self.best.x[at], distance)
        origins, at = origins[other], at[other]
        if not len(at):
            return
        runs = problem.em(problem.warm_start(self.best.x[origins], self.lmbdas[at]), 1)
        close = runs.llf > self.best.llf[at] - tuning.CHANCE_GAIN
        runs, at = self._newton(runs.x[close], hold_lmbda=True), at[close]
        for i in np.flatnonzero(runs.llf > self.best.llf[at] + self.options.min_gain):
            if runs.llf[i] > self.best.llf[at[i]]:
                self.best[at[[i]]], self.improved[at[i]] = runs[[i]], True

    def sweep(self, seeds: Array) -> None:
        """Where λ is held at many values: a few starts at each, whose finds are shared."""
        self.offer(np.unique(seeds, axis=0))
        self.improved[:] = False
        self.round(np.ones(len(self.best)), max(self.round_size(), 3 * len(self.best)), 1.0)
        self.improved[:] = True
        leaps = (4, 2) if np.median(np.diff(self.lmbdas)) < _FINE else ()
        for distance in (*leaps, *[1] * len(self.best)):
            self._spread(distance)
