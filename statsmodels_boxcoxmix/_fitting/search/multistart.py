"""Multi-start EM on a grid of λ.

Each grid point has an *incumbent*, its best solution so far. A round races
fresh starts, variations on the incumbents, and warm starts from neighbouring
grid points. A model with no λ to estimate has one grid point.
"""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from .. import tuning
from ..one_point import one_point_fits
from ..options import Options
from ..problem import Problem
from ..tuning import NEAR_TOP
from . import proposals
from .racing import Outcome, race


def lmbda_grid(low: float, high: float, step: float = 0.1) -> Array:
    """The bounds, and the multiples of ``step`` between them."""
    inner = np.round(np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step, 10) + 0.0
    return np.unique([low, *inner[(inner > low + 1e-9) & (inner < high - 1e-9)], high])


def local_maxima(values: Array) -> Array:
    """The places that are higher than their neighbours, highest first."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values >= padded[:-2]) & (values > padded[2:]))
    return peaks[np.argsort(-values[peaks], kind="stable")]


def neighbouring(chosen: Array, steps: list[int]) -> tuple[Array, Array]:
    """Each ``chosen`` place of a grid, once for each step that stays on it; and where that ends."""
    origins = np.flatnonzero(chosen).repeat(len(steps))
    at = origins + np.resize(steps, len(origins))
    inside = (at >= 0) & (at < len(chosen))
    return origins[inside], at[inside]


class MultiStart:
    """The incumbents, `best`, in ascending order of λ; ``at`` always indexes them."""

    def __init__(self, levels: list[Problem], lmbdas: Array | None, options: Options) -> None:
        """Search the first of the samples ``levels``."""
        problem, whole = levels[0], levels[-1]
        self.problem, self.options = problem, options
        # Of all the data: the chance clusters of a sample are not worth finding.
        n_params = problem.layout.n_coef + 2 * problem.k
        self._rows_per_parameter = whole.kernel.design.n_rows / n_params
        self.rng = np.random.default_rng(options.seed)
        self.base = one_point_fits(problem, lmbdas)
        self.best = Runs(
            proposals.pad(problem, self.base.x), self.base.llf.copy(), self.base.converged.copy()
        )
        self.improved = np.zeros(len(self.best), dtype=bool)  # not yet passed to neighbours
        self.elite = self.best[:0]  # runners-up with other coefficients
        self.stalled = np.zeros(len(self.best), dtype=int)  # even rounds since each last gained
        self.finalists: list[Runs] = []  # of every race
        self.hits = 0  # fresh starts that found a leading solution again

    @property
    def lmbdas(self) -> Array:
        return self.best.x[:, self.problem.layout.i_lmbda]

    @property
    def _small_sample(self) -> bool:
        """Whether there are so few rows a parameter that narrow peaks abound."""
        return self._rows_per_parameter < tuning.SMALL_SAMPLE

    @property
    def _multimodal(self) -> bool:
        """Whether coefficients may line chance clusters up in many ways, each a peak."""
        few_rows = self._rows_per_parameter < tuning.MULTIMODAL_SAMPLE
        return few_rows and self.hits < tuning.FEW_HITS and self.problem.layout.n_coef > 0

    def round_size(self) -> int:
        """The number of starts in a round: many where they are cheap."""
        if self.options.reps is not None:
            return self.options.reps * min(len(self.best), 13)
        affordable = tuning.ROUND_COST // self.problem.cost
        wanted = (
            (16 + 10 * self.problem.k) * (1 + (len(self.best) > 1)) * (1 + 2 * self._small_sample)
        )
        return int(np.clip(affordable, 12, wanted))

    def _nearest(self, x: Array) -> Array:
        if not self.problem.layout.n_shape:
            return np.zeros(len(x), dtype=int)
        return np.abs(x[:, self.problem.layout.i_lmbda, None] - self.lmbdas).argmin(1)

    def offer(self, x: Array) -> None:
        """Let given solutions compete, each at the grid point nearest its own λ."""
        at = self._nearest(x)
        self._race(
            self.problem.warm_start(x, self.lmbdas[at]) if self.problem.layout.n_shape else x, at
        )

    def _race(self, x: Array, at: Array) -> Outcome:
        outcome = race(self.problem, x, at, self.best, self.options)
        self.improved |= outcome.gains > self.options.min_gain
        self.finalists.append(outcome.finalists)
        return outcome

    def _warm_starts(self, reach: int) -> tuple[Array, Array]:
        """Starts that take each new solution to the grid points around it."""
        steps = [step for step in range(-reach, reach + 1) if step]
        origins, at = neighbouring(self.improved & np.isfinite(self.best.llf), steps)
        self.improved[:] = False
        if not len(at):
            return self.best.x[:0], at
        return self.problem.warm_start(self.best.x[origins], self.lmbdas[at]), at

    def round(self, allocation: Array, size: int, fresh_share: float) -> Array:
        """Race ``size`` starts, shared out by ``allocation``; return the incumbents' gains."""
        problem = self.problem
        allocation = allocation * np.isfinite(self.best.llf + self.base.llf)
        if problem.k == 1 or not allocation.any():
            return np.zeros(len(self.best))
        places = (np.arange(size) + self.rng.random()) / size * allocation.sum()
        at = self.rng.permutation(np.searchsorted(np.cumsum(allocation), places))
        cut = int(np.ceil(size * fresh_share))
        warm, targets = self._warm_starts(1)
        starts = [proposals.fresh(problem, self.base.x[at[:cut]], self.rng)] if cut else []
        if cut < size:
            parents, which = self.best.x, at[cut:].copy()
            if self._multimodal and len(self.elite):
                chosen = self.rng.integers(len(self.elite), size=len(which[::2]))
                parents, which[::2] = np.vstack([parents, self.elite.x]), len(parents) + chosen
                at[cut:] = self._nearest(parents)[which]
            starts.append(proposals.varied(problem, parents, which, self.rng))
        outcome = self._race(np.vstack([*starts, warm]), np.concatenate([at, targets]))
        near = self.best.llf[at[:cut]] > self.best.llf.max() - NEAR_TOP
        unbeaten = outcome.gains[at[:cut]] < self.options.min_gain
        self.hits += int(np.sum(outcome.returned[:cut] & near & unbeaten))
        self._update_elite(outcome.finalists)
        return outcome.gains

    def _update_elite(self, finalists: Runs) -> None:
        pool = Runs.join([self.elite, finalists]) if self._multimodal else finalists[:0]
        pool = pool.ranked()
        kept: list[int] = []
        coef = self.problem.layout.coef(pool.x)
        for i in np.flatnonzero(np.diff(pool.llf, prepend=np.inf) < -self.options.min_gain):
            # The same coefficients at another λ, or with one point moved, are no new idea.
            gaps = np.linalg.norm(coef[kept] - coef[i], axis=1)
            if np.all(gaps > 0.5 * self.problem.kernel.eta_unit(pool.x[i])):
                kept.append(int(i))
        self.elite = pool[kept[: tuning.ELITE_SIZE]]

    def propagate(self) -> None:
        """Pass solutions between neighbours until none gains."""
        for _ in range(len(self.best)):
            if not self.improved.any():
                break
            self._race(*self._warm_starts(2))

    @property
    def _spare(self) -> int:
        """Components that a σ or a logit of their own lets settle on any chance cluster."""
        layout = self.problem.layout
        return max(self.problem.k - 2, 0) * (layout.separate or layout.n_mass_coef > 0)

    def _patience(self, late_gains: int) -> int:
        """Rounds without a gain before stopping: more where gains have kept coming."""
        problem, layout, spare = self.problem, self.problem.layout, self._spare
        if self.hits >= tuning.MANY_HITS and not (self._small_sample or late_gains):
            return 1 + spare
        patience = 2 + 2 * self._small_sample + min(late_gains, 4) + spare
        if problem.cost > tuning.EXPENSIVE_RUN:
            return min(patience, 2)
        return patience * (1 + self._multimodal * min(layout.n_coef, 3))

    def _even_round(self, active: Array, fresh_share: float) -> Array:
        """A round at the ``active`` values of λ; whether each incumbent gained."""
        size = int(self.round_size() * max(1, active.sum() / 8))
        gained = self.round(active * 1.0, size, fresh_share) > self.options.min_gain
        self.stalled = np.where(gained, 0, self.stalled + 1)
        return gained

    def survey_evenly(self) -> None:
        """The first round, where λ is held."""
        self._even_round(np.ones(len(self.best), dtype=bool), 1.0)

    def explore_evenly(self) -> None:
        """Go on at every λ, until it stops improving."""
        late_gains = 0
        for _ in range(tuning.MAX_ROUNDS):
            active = self.stalled < self._patience(late_gains)
            if not active.any():
                break
            late_gains += bool(self._even_round(active, tuning.FRESH_SHARE).mean() > 0.25)
        self.propagate()

    def survey_top(self) -> None:
        """The first round, where λ is free."""
        self.round(np.ones(len(self.best)), max(self.round_size(), 3 * len(self.best)), 1.0)
        self._free_lmbda()

    def explore_top(self, grid: Array) -> None:
        """Go on for the highest peak in λ, adding points from ``grid`` around it."""
        stalled = late_gains = 0
        for number in range(tuning.MAX_ROUNDS):
            top = self.best.llf.max()
            depth = (top - self.best.llf) / NEAR_TOP
            allocation = np.gradient(self.lmbdas) ** 0.5 / (1 + depth**2)
            allocation[np.argmax(self.best.llf)] += 0.15 * allocation.sum()
            gains = self.round(allocation, self.round_size(), tuning.FRESH_SHARE)
            if np.any((gains > self.options.min_gain) & (self.best.llf > top - NEAR_TOP)):
                self._free_lmbda()
            gained = self.best.llf.max() > top + self.options.min_gain
            stalled, late_gains = (
                (0, late_gains + (number > 0)) if gained else (stalled + 1, late_gains)
            )
            if number == 0 and self._small_sample:
                self._refine_grid(grid)
            if stalled >= self._patience(late_gains):
                break
        self._refine_grid(grid)
        self.propagate()
        self._free_lmbda(peaks_only=True)

    def _insert(self, runs: Runs) -> None:
        base = one_point_fits(self.problem, runs.x[:, self.problem.layout.i_lmbda])
        self.best, self.base = Runs.join([self.best, runs]), Runs.join([self.base, base])
        order = np.argsort(self.lmbdas, kind="stable")
        self.best, self.base = self.best[order], self.base[order]
        self.improved = np.concatenate([self.improved, np.ones(len(runs), dtype=bool)])[order]

    def _refine_grid(self, grid: Array) -> None:
        """Add the grid points that lie next to one near the top."""
        right = np.clip(np.searchsorted(self.lmbdas, grid), 1, len(self.best) - 1)
        source = np.where(self.best.llf[right] > self.best.llf[right - 1], right, right - 1)
        other = 2 * right - 1 - source
        # The root of the depth is close to linear in λ on either side of a peak.
        root = np.sqrt(np.minimum(self.best.llf.max() - self.best.llf, 1e6))
        share = (grid - self.lmbdas[source]) / (self.lmbdas[other] - self.lmbdas[source])
        near = (root[source] + share * (root[other] - root[source])) ** 2 < NEAR_TOP
        new = near & ~np.isin(grid, self.lmbdas)
        if new.any():
            x = self.problem.warm_start(self.best.x[source[new]], grid[new])
            self._insert(self._newton(x, hold_lmbda=True))

    def _newton(self, x: Array, hold_lmbda: bool = False) -> Runs:
        return self.problem.newton(x, self.options.climb_steps, self.options.tol, hold_lmbda)

    def peaks(self) -> Array:
        """The incumbents that are higher than their neighbours, highest first."""
        return local_maxima(self.best.llf)

    def _free_lmbda(self, peaks_only: bool = False) -> None:
        """Free λ in the most promising incumbents, and add the maxima to the grid."""
        at = self.peaks()[:4]
        if not peaks_only and self.problem.cost <= tuning.EXPENSIVE_RUN:
            near = np.argsort(-self.best.llf, kind="stable")[:3]
            at = np.union1d(at, near[self.improved[near]])
        maxima = self._newton(self.best.x[at])
        for i in np.argsort(-maxima.llf, kind="stable"):
            gaps = np.abs(self.lmbdas - maxima.x[i, self.problem.layout.i_lmbda])
            nearest = int(gaps.argmin())
            lead = maxima.llf[i] - self.best.llf[nearest]
            if gaps[nearest] < 1e-9 and lead > 0:
                self.best[[nearest]] = maxima[[i]]
            elif lead > self.options.tol:
                self._insert(maxima[[i]])
