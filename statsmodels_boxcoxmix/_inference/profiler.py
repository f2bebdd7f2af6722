"""The mixture's likelihood, maximised at given values of λ.

A local maximum moves smoothly as λ changes, and so traces a *ridge*. The profile is the highest
ridge at each λ. A new point is fitted by following the ridges of its two neighbours, which guards
against staying on a lower one. The global search adds ridges that no neighbour is on.
"""

from dataclasses import replace

import numpy as np

from .._fitting.options import Options
from .._fitting.problem import Problem
from .._fitting.search import bins
from .._fitting.search.global_search import search_at
from .._fitting.search.racing import alike
from .._fitting.search.subsamples import samples, scaled_up, varied
from .._fitting.tuning import CHANCE_GAIN, ROUGH_TOL, SEARCH_TOL, START_TOL, STILL_IN_REACH
from .._likelihood.layout import Runs
from .._types import Array

_POINTS_AT_ONCE = 128
_SEARCH_SPACING = 0.4  # large data are searched at values of λ this far apart


class Profiler:
    """An evaluator for a `Curve`. It keeps every solution, with the number of its ridge."""

    def __init__(self, problem: Problem, options: Options, solutions: Runs) -> None:
        self.problem, self.options, self.solutions = problem, options, solutions
        self._ridges = np.arange(len(solutions))

    @np.errstate(all="ignore")
    def __call__(self, lmbdas: Array, searched: bool) -> tuple[Array, Array]:
        levels = samples(self.problem)
        if searched and len(levels) == 1:  # the search itself passes solutions between neighbours
            for part in np.array_split(lmbdas, -(-len(lmbdas) // _POINTS_AT_ONCE)):
                x, options = self._search(levels, part, self.options).x, self.options
                self._add(self.problem.newton(x, options.profile_steps, options.ftol, True))
        else:
            sampled = self._search_subsample(levels, lmbdas) if searched else {}
            order = lmbdas[np.argsort(np.abs(lmbdas - self._lmbdas[self.solutions.llf.argmax()]))]
            for lmbda in order:  # outwards from the peak
                self._follow_neighbours(lmbda)
                if lmbda in sampled:
                    self._challenge(levels, lmbda, sampled[lmbda])
            while sum(map(self._follow_neighbours, order := order[::-1])):
                pass  # a new ridge is followed for as long as it stays the highest
        runs = self.solutions[[self._best_at(lmbda) for lmbda in lmbdas]]
        return runs.llf, runs.converged & ~self.problem.collapsed(runs.x)

    @property
    def _lmbdas(self) -> Array:
        return self.solutions.x[:, self.problem.layout.i_lmbda].round(12)

    def _best_at(self, lmbda: float) -> int:
        here = np.flatnonzero(self._lmbdas == np.round(lmbda, 12))
        return int(here[self.solutions.llf[here].argmax()])

    def _neighbours(self, lmbda: float) -> list[int]:
        """The best solution at the nearest λ below this one, and at the nearest above."""
        known = self._lmbdas[np.isfinite(self.solutions.llf)]
        below, above = known[known < lmbda - 1e-12], known[known > lmbda + 1e-12]
        nearest = [*np.sort(below)[-1:], *np.sort(above)[:1]] or [lmbda]
        return [self._best_at(nearest[0]), self._best_at(nearest[-1])]

    def _add(self, runs: Runs, ridge: int | None = None) -> None:
        """Record solutions on one ridge, or else each on a new one."""
        new = len(self._ridges) + np.arange(len(runs)) if ridge is None else [ridge] * len(runs)
        self.solutions, self._ridges = Runs.join([self.solutions, runs]), np.r_[self._ridges, new]

    def _tol(self, llf: float) -> float:
        """Points far below the peak need less accuracy."""
        return float(np.clip(1e-3 * (self.solutions.llf.max() - llf - 10), SEARCH_TOL, 0.5))

    def _follow_neighbours(self, lmbda: float) -> bool:
        """Fit at this λ on each neighbour's ridge. Returns whether there was any to try."""
        count = len(self.solutions)
        for neighbour in self._neighbours(lmbda):
            ridge, here = self._ridges[neighbour], self._lmbdas == np.round(lmbda, 12)
            if ridge in self._ridges[here]:
                continue
            known = self.solutions.llf[here].max(initial=-np.inf)
            tol, steps = self._tol(self.solutions.llf[neighbour]), self.options.profile_steps
            run = self.problem.newton(self._start(ridge, lmbda), steps, tol, True, 0, known)
            run.x[:, self.problem.layout.i_lmbda] = lmbda
            if np.isfinite(known) and abs(run.llf[0] - known) < max(tol / 10, 10 * SEARCH_TOL):
                self._ridges[self._ridges == ridge] = self._ridges[self._best_at(lmbda)]
            else:
                self._add(run, ridge)
        return len(self.solutions) > count

    def _start(self, ridge: int, lmbda: float) -> Array:
        """A starting value: the polynomial in λ through up to four points of the ridge."""
        problem, own = self.problem, (self._ridges == ridge) & np.isfinite(self.solutions.llf)
        x, gaps = self.solutions.x[own], self._lmbdas[own] - lmbda
        if problem.layout.gaussian:  # the sign of each column of the Cholesky factor is arbitrary
            signs = np.copysign(1, np.einsum("bii->bi", problem.layout.factor(x)))
            problem.layout.factor_entries(x)[:] *= signs[:, problem.layout.triangle[1]]
        at = np.array([lmbda])
        chosen: list[int] = []
        for i in np.argsort(np.abs(gaps)):  # points that nearly coincide would magnify errors
            if len(chosen) < 4 and np.all(np.abs(gaps[chosen] - gaps[i]) > 0.2 * abs(gaps[i])):
                chosen.append(i)
        if len(chosen) > 1:
            scaled = gaps[chosen] / gaps[chosen[-1]]
            fits = [
                np.linalg.solve(np.vander(scaled[:n]), x[chosen[:n]])[-1]
                for n in (len(chosen), len(chosen) - 1, 1)
            ]
            trials = np.clip(fits, *problem.region(problem.k, hold_lmbda=True)[1:])
            trials[:, problem.layout.i_lmbda] = lmbda
            if alike(problem, trials[0], trials[1]):
                return problem.kernel.feasible(trials[:1])
            # The degree matters, so compare them on the first subsample, and with an EM step.
            # That wins where an outlier's mass point moves by orders of magnitude.
            first, *larger = samples(problem)
            best, warm = first.scored(trials).best(), first.warm_start(x[chosen[:1]], at)
            if best.llf[0] > first.value(warm)[0] - STILL_IN_REACH * bool(larger):
                return problem.kernel.feasible(best.x)
        return bins.refitted(problem, problem.warm_start(x[chosen[:1]], at))

    def _search(self, levels: list[Problem], lmbdas: Array, options: Options) -> Runs:
        seeds = np.transpose([self._neighbours(lmbda) for lmbda in lmbdas]).ravel()
        return search_at(levels, lmbdas, options, self.solutions.x[seeds])

    def _search_subsample(self, levels: list[Problem], lmbdas: Array) -> dict[float, Runs]:
        """The first subsample's maxima at some of these values, which the others lie close to."""
        if self.problem.k == 1:
            return {}
        if not self.options.reps:
            cells = np.floor(lmbdas / _SEARCH_SPACING + 1e-6)
            lmbdas = np.union1d(lmbdas[np.unique(cells, return_index=True)[1]], lmbdas[-1:])
        options = replace(self.options, tol=ROUGH_TOL)
        runs = self._search([levels[0].rough, *levels[1:]], lmbdas, options)
        return {lmbda: runs[[i]] for i, lmbda in enumerate(lmbdas) if np.isfinite(runs.llf[i])}

    def _challenge(self, levels: list[Problem], lmbda: float, sampled: Runs) -> None:
        """Refit the subsample's maximum on all the data, unless the current one is as good."""
        current, held = self.solutions[[self._best_at(lmbda)]], [p.held_at(lmbda) for p in levels]
        llf, options = current.llf[0], replace(self.options, ftol=self._tol(current.llf[0]))
        lead = sampled.llf - held[0].rough.newton(current.x, options.climb_steps, ROUGH_TOL).llf
        # Near the peak, which decides λ's interval, a subsample is not trusted to judge.
        near = llf > self.solutions.llf.max() - STILL_IN_REACH
        if near or lead[0] > (CHANCE_GAIN if self.problem.layout.gaussian else START_TOL):
            run = scaled_up(held, sampled, options)[0]
        else:
            run = varied(held[-1], current, options)
        if run.llf[0] > llf + options.ftol / 10:
            self._add(run)
