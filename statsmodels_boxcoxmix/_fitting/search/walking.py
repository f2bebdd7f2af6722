"""The maxima on a grid of λ for large data: one ridge after another, as a sample suggests them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from .. import tuning
from ..options import Options
from ..problem import Problem
from ..tuning import MIN_GAIN, SEARCH_TOL
from .polishing import economical
from .racing import alike, same_masses
from .scaling import carried, scaled_up

_KNOWN = 4  # points of a ridge, from which the next is extrapolated
_RETRIAL = 5  # places, after which a ridge that lost is tried again in any case


def _extrapolated(known: Array, gaps: Array) -> Array:
    """The polynomial through the rows of ``known`` at these ``gaps``, evaluated at 0."""
    return np.linalg.solve(np.vander(gaps / gaps[-1]).T, np.eye(len(known))[-1]) @ known


class _Defeat(NamedTuple):
    """A ridge that led on the sample, and lost on all the data."""

    place: int
    lead: float  # on the sample
    loss: float  # on all the data, scaled to the sample's size


class Walk:
    """``sampled`` are the first sample's maxima, and ``found`` the best so far at each place."""

    def __init__(self, levels: list[Problem], sampled: Runs, options: Options) -> None:
        self.levels, self.sampled, self.options = levels, sampled, options
        self.first, self.problem = economical(levels[0]), economical(levels[-1])
        self.lmbdas = sampled.x[:, self.problem.layout.i_lmbda]
        self.bounds = self.problem.region(self.problem.k, hold_lmbda=True)[1:]
        self.steps, self.top = options.profile_steps, -np.inf
        self.found: dict[int, Runs] = {}
        self.defeat: _Defeat | None = None

    def _tol(self, llf: float) -> float:
        return float(np.clip(tuning.FAR_SHARE * (self.top - llf), SEARCH_TOL, tuning.FAR_TOL))

    def _climbed(self, x: Array, llf: float, known: float = -np.inf) -> Runs:
        """The maximum above a start, as exactly as one near ``llf`` is needed."""
        problem = replace(self.problem, tiny=max(self._tol(llf), self.problem.tiny))
        return problem.newton(x, self.steps, self._tol(llf), True, reach=0, known=known)

    def _ahead(self, ridge: list[Runs], i: int) -> Runs:
        """The next maximum on a ridge, from its last points, extrapolated if that helps."""
        known, at = np.vstack([run.x for run in ridge[-_KNOWN:]]), self.problem.layout.i_lmbda
        if len(known) == 1:
            start = self.problem.warm_start(known, self.lmbdas[[i]])
            return self._climbed(start, ridge[-1].llf[0])
        starts = [_extrapolated(own, own[:, at] - self.lmbdas[i]) for own in (known, known[1:])]
        x = np.clip([*starts, known[-1]], *self.bounds)
        x[:, at] = self.lmbdas[i]
        start = x[:1] if alike(self.first, x[0], x[1]) else self.first.scored(x).best().x
        return self._climbed(self.problem.kernel.feasible(start), ridge[-1].llf[0])

    def _still_defeated(self, i: int, lead: float) -> bool:
        last = self.defeat
        if (
            last is None
            or abs(i - last.place) >= _RETRIAL
            or lead > last.lead + last.loss / 2 + 0.5
        ):
            return False
        x = self.sampled.x
        return bool(same_masses(self.first, x[i], x[last.place], abs(i - last.place)))

    def _rival(self, i: int) -> Runs | None:
        """The maximum that the sample's leads to, if that may be a higher one."""
        run, llf, sampled = self.found[i], self.found[i].llf[0], self.sampled[[i]]
        if not np.isfinite(sampled.llf[0]):
            return None
        near = llf > self.top - tuning.STILL_IN_REACH and not self.problem.costly
        if near or len(self.lmbdas) <= tuning.FEW_LMBDAS:
            held = [level.held_at(self.lmbdas[i]) for level in self.levels]
            return scaled_up(held, sampled, self.options)[0]
        if alike(self.first, run.x, sampled.x)[0]:
            return None
        lead = sampled.llf[0] - self.first.newton(run.x, self.steps, MIN_GAIN, True).llf[0]
        if lead < 10 * MIN_GAIN or self._still_defeated(i, lead):
            return None
        rival = self._climbed(carried(self.problem, sampled.x), llf, known=llf)
        share = self.first.kernel.design.freq.sum() / self.problem.kernel.design.freq.sum()
        lost = rival.llf[0] < llf + self._tol(llf)
        self.defeat = _Defeat(i, lead, share * (llf - rival.llf[0])) if lost else None
        return rival

    def _changed(self, i: int) -> bool:
        """Whether the sample shows a higher ridge at this place."""
        rival, llf = self._rival(i), self.found[i].llf[0]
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

    def completed(self, seeds: Array) -> Runs:
        """Walk outwards from the sample's top; ``seeds`` cycle through the values of λ."""
        lmbdas, top = self.lmbdas, int(self.sampled.llf.argmax())
        own = np.unique(seeds[top :: len(lmbdas)], axis=0)
        starts = self.problem.warm_start(own, np.full(len(own), lmbdas[top]))
        self.found[top] = self.problem.newton(starts, self.steps, SEARCH_TOL, True, reach=0).best()
        self.top = self.found[top].llf[0]
        self._changed(top)
        for step, end in ((1, len(lmbdas)), (-1, -1)):
            ridge, self.defeat = [self.found[top]], None
            for i in range(top + step, end, step):
                self.found[i] = self._ahead(ridge, i)
                self.top = max(self.top, self.found[i].llf[0])
                ridge = self._back(i, step) if self._changed(i) else [*ridge, self.found[i]]
        return Runs.join([self.found[i] for i in range(len(lmbdas))])
