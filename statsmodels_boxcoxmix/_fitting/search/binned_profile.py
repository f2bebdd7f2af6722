"""The maxima on a grid of λ for many ungrouped rows: at knots first, and then between them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._likelihood.layout import Runs
from ..._likelihood.residual_bins import ResidualBins
from ..._types import Array
from ..options import Options
from ..problem import Problem
from . import binning
from .multistart import neighbouring
from .racing import same_masses

_SHARE = 1e-4  # of a point's depth, and of 1 near the peak: the error allowed in the search
_EXACT = 2e-3  # and at most in a value that is reported
_SPACING = 0.4  # in λ, of the knots
_STEP = 0.1  # and of the default grid, by which distances count
_TRIAL_STEPS = 12  # of Newton's method, for a start to show that it leads higher
_FEW_ROWS = 30  # of a mass point that a sample may not show
_OTHER_MASS = 0.15  # a change in a log mass, over one step, that may mark another ridge


def _best_at_each(llf: Array, at: Array, count: int = 1) -> Array:
    order = np.lexsort((-llf, at))
    return order[np.arange(len(at)) - np.searchsorted(at[order], at[order]) < count]


class BinnedProfile:
    """``best`` holds the highest maximum found at each λ, and ``bins`` the bins that gave it."""

    def __init__(
        self, levels: list[Problem], lmbdas: Array, options: Options, seeds: Array
    ) -> None:
        self.levels, self.problem, self.lmbdas = levels, levels[-1], lmbdas
        self.steps, n = options.profile_steps, len(lmbdas)
        self.rng = np.random.default_rng(options.seed)
        self.seeds = self.problem.scored(np.unique(seeds, axis=0))
        self.best = Runs(seeds[:n].copy(), np.full(n, -np.inf), np.zeros(n, dtype=bool))
        self.best.x[:, self.problem.layout.i_lmbda] = lmbdas
        self.bins: dict[int, ResidualBins] = {}
        steps = lmbdas if options.reps else np.floor((lmbdas - lmbdas[0]) / _SPACING + 1e-6)
        peak = self._around(self.seeds.best().x, np.arange(n))
        self.knots = np.union1d(np.unique(steps, return_index=True)[1], [*peak, n - 1])

    def _around(self, x: Array, places: Array) -> Array:
        """The place below each solution's λ, and then the place above each."""
        above = np.searchsorted(self.lmbdas[places], x[:, self.problem.layout.i_lmbda])
        return places[np.clip(np.append(above - 1, above), 0, len(places) - 1)]

    @property
    def _top(self) -> float:
        return max(self.seeds.llf.max(), self.best.llf.max())

    def _tols(self, llf: Array) -> Array:
        return _SHARE * np.clip(np.nan_to_num(self._top - llf, posinf=0), 1, 1e6)

    def _won(self, before: Array) -> Array:
        return np.flatnonzero(self.best.llf > before + 10 * self._tols(self.best.llf))

    def _apart(self, x: Array, other: Array, steps: Any = 1) -> Array:
        """Whether solutions so many steps of λ apart differ in a large mass or in a small one."""
        ratios = np.abs(self.problem.layout.log_masses(x - other)).max(1)
        return ~same_masses(self.problem, x, other, steps) | (ratios > _OTHER_MASS * steps**0.5)

    def _settle(self, x: Array, at: Array, llf: Array) -> None:
        """Climb at distinct places, as exactly as values near ``llf`` are needed."""
        asked = self._tols(llf)
        runs, parts = binning.settled(self.problem, x, self.steps, asked, self.best.llf[at])
        loose = np.isfinite(runs.llf) & (asked > 4 * self._tols(runs.llf))
        for i in np.flatnonzero(~loose & (runs.llf > self.best.llf[at])).tolist():
            self.best[at[[i]]] = runs[[i]]
            self.bins.pop(at[i], None)
            if i in parts:
                self.bins[at[i]] = parts[i]
        if loose.any():  # they lie far nearer the top than expected
            self._settle(runs.x[loose], at[loose], runs.llf[loose])

    def _moved(self, x: Array, at: Array) -> Array:
        """Starts at other places, from the first sample unless a point has very few rows."""
        least = np.exp(self.problem.layout.log_masses(x).min(1))
        rare, starts = least * self.problem.kernel.design.total < _FEW_ROWS, np.empty(x.shape)
        for problem, which in ((self.levels[0], ~rare), (self.problem, rare)):
            if which.any():
                starts[which] = problem.warm_start(x[which], self.lmbdas[at[which]])
        return starts

    def _challenge(self, x: Array, at: Array) -> Array:
        """Try starts on the bins at their places before making more; return the places won."""
        before, layout = self.best.llf.copy(), self.problem.layout
        near = (
            i in self.bins and self.bins[i].near(layout, own) for i, own in zip(at, x, strict=True)
        )
        known = np.fromiter(near, bool)
        llf, hopeful = before[at], ~known
        if known.any():
            parts, own = [self.bins[i] for i in at[known]], self.best[at[known]]
            tols = self._tols(own.llf)
            runs, errors = binning.climbed(self.problem, parts, x[known], _TRIAL_STEPS, tols)
            errors *= np.where(self._apart(runs.x, own.x), 1, -1)
            hopeful[known] = runs.llf + errors > own.llf + tols
            x[known], llf[known] = runs.x, runs.llf
        chosen = np.flatnonzero(hopeful)[_best_at_each(llf[hopeful], at[hopeful])]
        self._settle(x[chosen], at[chosen], llf[chosen])
        return self._won(before)

    def _pass(self, x: Array, at: Array) -> Array:
        """`_challenge` with solutions from other values of λ, unless they share the ridge."""
        steps = np.abs(x[:, self.problem.layout.i_lmbda] - self.lmbdas[at]) / _STEP
        other = self._apart(x, self.best.x[at], np.maximum(steps, 1)) | ~np.isfinite(
            self.best.llf[at]
        )
        return self._challenge(self._moved(x[other], at[other]), at[other])

    def _vary(self, places: Array) -> bool:
        """Move the points about, more widely if that gains; return whether it did."""
        at, before, k = places, self.best.llf.copy(), self.problem.k
        for number in range(2 * k if k > 1 else 0):
            if not len(at := at[np.isin(at, list(self.bins))]):
                break
            parts = [self.bins[i] for i in at]
            runs, origins = binning.varied(self.problem, parts, self.best.x[at], self.rng)
            new = self._apart(runs.x, self.best.x[at[origins]], 4) & np.isfinite(runs.llf)
            runs, at = runs[new], at[origins[new]]
            chosen = _best_at_each(runs.llf, at, 3 if number else 1)
            at = self._challenge(runs.x[chosen], at[chosen])
            at = places if len(at) > 1 and number < 3 else at
        return bool(self._won(before).size)

    def _spread(self, places: Array) -> None:
        """Pass solutions to the neighbours that they differ from, for as long as they win."""
        distances, new = [-1, 1], places
        for _ in places:
            chosen = np.isin(places, new) & np.isfinite(self.best.llf[places])
            origins, at = (places[own] for own in neighbouring(chosen, distances))
            if not len(new := self._pass(self.best.x[origins], at)):
                return
            distances = [-2, -1, 1, 2]

    def _fill(self) -> Array:
        """Climb between the knots, from the nearer one; return the places between two ridges."""
        knots, coef = np.flatnonzero(np.isfinite(self.best.llf)), self.problem.layout.coef
        at = np.setdiff1d(np.arange(knots[0], knots[-1]), knots) if len(knots) else knots
        if not len(at):
            return at
        below, above = np.split(self._around(self.best.x[at], knots), 2)
        x, lmbdas = self.best.x, self.lmbdas
        share = (lmbdas[at] - lmbdas[below]) / (lmbdas[above] - lmbdas[below])
        starts = self._moved(x[np.where(share < 0.5, below, above)], at)
        alike = ~self._apart(x[below], x[above], 10)
        coef(starts)[alike] = coef(x[below] + share[:, None] * (x[above] - x[below]))[alike]
        roots = np.interp(lmbdas[at], lmbdas[knots], np.sqrt(self._top - self.best.llf[knots]))
        self._settle(starts, at, self._top - roots**2)
        return at[~alike]

    def completed(self, sampled: Runs) -> Runs:
        """From the first sample's maxima at the `knots`."""
        finite = np.isfinite(sampled.llf)
        runs, rough = sampled[finite], np.full(finite.sum(), np.inf)
        for level in self.levels[1:-1] if finite.any() else []:
            parts = binning.binned(level, runs.x, rough)
            runs = binning.climbed(level, parts, runs.x, self.steps, rough).runs
        scale = self.problem.kernel.design.total / self.levels[-2].kernel.design.total
        depths = scale * (runs.llf.max(initial=-np.inf) - runs.llf)
        self._settle(runs.x, self.knots[finite], self._top - depths)
        self._pass(np.tile(self.seeds.x, (2, 1)), self._around(self.seeds.x, self.knots))
        rugged = self._vary(self.knots)
        self._spread(self.knots)
        changes = self._fill()
        if rugged:
            self._vary(changes)
        self._spread(np.arange(len(self.lmbdas)))
        # A far maximum's place is far surer than the value that rough bins gave it.
        far = [i for i in self.bins if self._tols(self.best.llf[i]) > _EXACT]
        self.best.llf[far] = binning.values(self.problem, self.best.x[far], _EXACT)
        return self.best
