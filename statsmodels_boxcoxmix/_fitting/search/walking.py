"""The maxima on a grid of λ for large data: one ridge after another, as a sample suggests them."""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from . import tuning
from .polishing import economical
from .scaling import carried, scaled_up
from .tuning import MIN_GAIN, SEARCH_TOL

_KNOWN = 4  # points of a ridge, from which the next is extrapolated


def landmarks(levels: list[Problem], lmbdas: Array, seeds: Array) -> Array:
    """The places in ``lmbdas`` that are worth a search: a coarse grid, and those near the top."""
    first = economical(levels[0])
    llf = first.scored(first.warm_start(seeds[: len(lmbdas)], lmbdas)).llf
    chosen = llf >= llf.max() - (0 if levels[-1].costly else tuning.NEAR_TOP)
    cells = np.floor((lmbdas - lmbdas[0]) / tuning.LANDMARK_STEP + 1e-9)
    chosen[np.diff(cells, prepend=-1) > 0] = chosen[-1] = True
    return np.flatnonzero(chosen)


class Walk:
    """``found`` holds the best solution so far at each place in ``lmbdas``."""

    def __init__(self, levels: list[Problem], lmbdas: Array, options: Options) -> None:
        self.levels, self.lmbdas, self.options = levels, lmbdas, options
        self.first, self.problem = economical(levels[0]), economical(levels[-1])
        self.steps, self.top = min(options.newton_iterations, 100), -np.inf
        self.found: dict[int, Runs] = {}

    def _tol(self, llf: float) -> float:
        return float(np.clip(tuning.FAR_SHARE * (self.top - llf), SEARCH_TOL, tuning.FAR_TOL))

    def _ahead(self, ridge: list[Runs], i: int) -> Runs:
        """The next maximum on a ridge, from its last points, extrapolated if that helps."""
        known, at = np.vstack([run.x for run in ridge[-_KNOWN:]]), self.problem.layout.i_lmbda
        starts = (
            self.first.warm_start(known[-1:], self.lmbdas[[i]]) if len(known) == 1 else known[-1:]
        )
        gaps = known[:, at] - self.lmbdas[i]
        weights = np.linalg.solve(np.vander(gaps / gaps[-1]).T, np.eye(len(known))[-1])
        starts = np.vstack([weights @ known, starts])
        starts[:, at] = self.lmbdas[i]
        starts = np.clip(starts, *self.problem.region(self.problem.k, hold_lmbda=True)[1:])
        start = self.problem.kernel.feasible(self.first.scored(starts).best().x)
        return self.problem.newton(start, self.steps, self._tol(ridge[-1].llf[0]), True)

    def _rival(self, i: int, sampled: Runs) -> Runs | None:
        """The maximum that the sample's leads to, if that may be another."""
        run = self.found[i]
        if run.llf[0] > self.top - tuning.STILL_IN_REACH:
            held = [level.held_at(self.lmbdas[i]) for level in self.levels]
            return scaled_up(held, sampled, self.options)[0]
        if (
            self.first.newton(run.x, self.steps, MIN_GAIN, True).llf[0]
            > sampled.llf[0] - 10 * MIN_GAIN
        ):
            return None
        start, llf = carried(self.problem, sampled.x), run.llf[0]
        return self.problem.newton(start, self.steps, self._tol(llf), True, reach=0, known=llf)

    def _changed(self, i: int, sampled: Runs) -> bool:
        """Whether the sample shows a higher ridge at this place."""
        rival, llf = self._rival(i, sampled), self.found[i].llf[0]
        if rival is None or not rival.llf[0] > llf:
            return False
        self.found[i], self.top = rival, max(self.top, rival.llf[0])
        return bool(rival.llf[0] > llf + 10 * self._tol(llf))

    def _back(self, i: int, step: int) -> list[Runs]:
        """Follow a new ridge back while it stays the higher; return it from there to ``i``."""
        ridge = [self.found[i]]
        while (i := i - step) in self.found:
            ridge.append(self._ahead(ridge, i))
            if not ridge[-1].llf[0] > self.found[i].llf[0]:
                return ridge[-2::-1]
            self.found[i] = ridge[-1]
        return ridge[::-1]

    def completed(self, places: Array, sampled: Runs, seeds: Array) -> Runs:
        """Walk outwards from the top of ``sampled``, the first sample's maxima at ``places``.

        ``seeds`` cycle through all the values of λ.
        """
        lmbdas, rivals = self.lmbdas, {i: sampled[[j]] for j, i in enumerate(places)}
        top = int(places[sampled.llf.argmax()])
        own = np.unique(seeds[top :: len(lmbdas)], axis=0)
        starts = self.problem.warm_start(own, np.full(len(own), lmbdas[top]))
        self.found[top] = self.problem.newton(starts, self.steps, SEARCH_TOL, True, reach=0).best()
        self.top = self.found[top].llf[0]
        self._changed(top, rivals[top])
        for step, end in ((1, len(lmbdas)), (-1, -1)):
            ridge = [self.found[top]]
            for i in range(top + step, end, step):
                self.found[i] = self._ahead(ridge, i)
                self.top = max(self.top, self.found[i].llf[0])
                changed = i in rivals and self._changed(i, rivals[i])
                ridge = self._back(i, step) if changed else [*ridge, self.found[i]]
        return Runs.join([self.found[i] for i in range(len(lmbdas))])
