"""Multi-start EM on a grid of λ.

Each grid point has an *incumbent*, its best solution so far. A round races
fresh starts, variations on the incumbents, and warm starts from neighbouring
grid points. A model with no λ to estimate has one grid point.
"""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..one_point import one_point_fits
from ..options import Options
from ..problem import Problem
from ..tuning import EXPENSIVE_RUN
from . import starts
from .racing import Outcome, race

_MAX_ROUNDS = 80  # a search nearly always stops long before, for want of gains
_NEAR_TOP = 8.0  # a λ this far below the best log-likelihood may still hide the maximum


def lmbda_grid(low: float, high: float, step: float = 0.1) -> Array:
    """The bounds, and the multiples of ``step`` between them."""
    inner = np.round(np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step, 10) + 0.0
    return np.unique([low, *inner[(inner > low + 1e-9) & (inner < high - 1e-9)], high])


def local_maxima(values: Array) -> Array:
    """The places that are higher than their neighbours, highest first."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values >= padded[:-2]) & (values > padded[2:]))
    return peaks[np.argsort(-values[peaks], kind="stable")]


class MultiStart:
    """The incumbents, `best`, in ascending order of λ; ``at`` always indexes them."""

    def __init__(self, levels: list[Problem], lmbdas: Array | None, options: Options) -> None:
        """Search the first of the subsamples ``levels``."""
        problem, whole = levels[0], levels[-1]
        self.problem, self.options = problem, options
        # Counted on all the data, since a subsample's chance clusters are not worth finding.
        n_params = problem.layout.n_coef + 2 * problem.k
        self._rows_per_parameter = whole.kernel.design.n_rows / n_params
        self.rng = np.random.default_rng(options.seed)
        self.base = one_point_fits(problem, lmbdas)
        self.best = Runs(
            starts.pad(problem, self.base.x), self.base.llf.copy(), self.base.converged.copy()
        )
        self.improved = np.zeros(len(self.best), dtype=bool)  # not yet passed to neighbours
        self.runners_up = self.best[:0]  # lower maxima with other coefficients, to be varied
        self.stalled = np.zeros(len(self.best), dtype=int)  # even rounds since each last gained
        self.finalists: list[Runs] = []  # of every race
        self.hits = 0  # fresh starts that found a leading solution again

    @property
    def lmbdas(self) -> Array:
        return self.best.x[:, self.problem.layout.i_lmbda]

    @property
    def _small_sample(self) -> bool:
        """Whether there are so few rows a parameter that narrow peaks abound."""
        return self._rows_per_parameter < 6

    @property
    def _multimodal(self) -> bool:
        """Whether rows are few, and fresh starts seldom find the best solution again."""
        few_rows = self._rows_per_parameter < 30
        return few_rows and self.hits < 4 and self.problem.layout.n_coef > 0

    def round_size(self) -> int:
        """The number of starts in a round: many where they are cheap."""
        if self.options.reps is not None:
            return self.options.reps * min(len(self.best), 13)
        affordable = 500_000 // self.problem.cost  # which keeps a round to about 0.1 s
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

    def _warm_starts(self, distance: int) -> tuple[Array, Array]:
        """Starts that take each new solution to the grid points around it."""
        steps = [step for step in range(-distance, distance + 1) if step]
        origins = np.flatnonzero(self.improved & np.isfinite(self.best.llf)).repeat(len(steps))
        at = origins + np.resize(steps, len(origins))
        inside = (at >= 0) & (at < len(self.best))
        origins, at = origins[inside], at[inside]
        self.improved[:] = False
        if not len(at):
            return self.best.x[:0], at
        return self.problem.warm_start(self.best.x[origins], self.lmbdas[at]), at

    def round(self, allocation: Array, size: int, fresh_share: float = 0.3) -> Array:
        """Race ``size`` starts, shared out by ``allocation``; return the incumbents' gains.

        A share of the starts are fresh. The rest vary good solutions, which pays better.
        """
        problem = self.problem
        allocation = allocation * np.isfinite(self.best.llf + self.base.llf)
        if problem.k == 1 or not allocation.any():
            return np.zeros(len(self.best))
        places = (np.arange(size) + self.rng.random()) / size * allocation.sum()
        at = self.rng.permutation(np.searchsorted(np.cumsum(allocation), places))
        cut = int(np.ceil(size * fresh_share))
        warm, targets = self._warm_starts(1)
        trials = [starts.fresh(problem, self.base.x[at[:cut]], self.rng)] if cut else []
        if cut < size:
            parents, which = self.best.x, at[cut:].copy()
            if self._multimodal and len(self.runners_up):
                chosen = self.rng.integers(len(self.runners_up), size=len(which[::2]))
                parents, which[::2] = np.vstack([parents, self.runners_up.x]), len(parents) + chosen
                at[cut:] = self._nearest(parents)[which]
            trials.append(starts.varied(problem, parents, which, self.rng))
        outcome = self._race(np.vstack([*trials, warm]), np.concatenate([at, targets]))
        near = self.best.llf[at[:cut]] > self.best.llf.max() - _NEAR_TOP
        unbeaten = outcome.gains[at[:cut]] < self.options.min_gain
        self.hits += int(np.sum(outcome.returned[:cut] & near & unbeaten))
        self._update_runners_up(outcome.finalists)
        return outcome.gains

    def _update_runners_up(self, finalists: Runs) -> None:
        pool = Runs.join([self.runners_up, finalists]) if self._multimodal else finalists[:0]
        pool = pool.ranked()
        kept: list[int] = []
        coef = self.problem.layout.coef(pool.x)
        for i in np.flatnonzero(np.diff(pool.llf, prepend=np.inf) < -self.options.min_gain):
            # The same coefficients at another λ, or with one point moved, add nothing.
            gaps = np.linalg.norm(coef[kept] - coef[i], axis=1)
            if np.all(gaps > 0.5 * self.problem.kernel.eta_unit(pool.x[i])):
                kept.append(int(i))
        self.runners_up = pool[kept[:12]]

    def propagate(self) -> None:
        """Pass solutions between neighbours until none gains."""
        for _ in range(len(self.best)):
            if not self.improved.any():
                break
            self._race(*self._warm_starts(2))

    @property
    def _spare(self) -> int:
        """The components past two with their own σ or logit, which can fit any chance cluster."""
        layout = self.problem.layout
        return max(self.problem.k - 2, 0) * (layout.separate or layout.n_mass_coef > 0)

    def _patience(self, late_gains: int) -> int:
        """Rounds without a gain before stopping: more where gains have kept coming."""
        problem, layout, spare = self.problem, self.problem.layout, self._spare
        if self.hits >= 12 and not (self._small_sample or late_gains):
            return 1 + spare
        patience = 2 + 2 * self._small_sample + min(late_gains, 4) + spare
        if problem.cost > EXPENSIVE_RUN:
            return min(patience, 2)
        return patience * (1 + self._multimodal * min(layout.n_coef, 3))

    def _even_round(self, active: Array, fresh_share: float = 0.3) -> Array:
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
        for _ in range(_MAX_ROUNDS):
            active = self.stalled < self._patience(late_gains)
            if not active.any():
                break
            late_gains += bool(self._even_round(active).mean() > 0.25)
        self.propagate()

    def survey_top(self) -> None:
        """The first round, where λ is free."""
        self.round(np.ones(len(self.best)), max(self.round_size(), 3 * len(self.best)), 1.0)
        self._free_lmbda()

    def explore_top(self, grid: Array) -> None:
        """Go on for the highest peak in λ, adding points from ``grid`` around it."""
        stalled = late_gains = 0
        for number in range(_MAX_ROUNDS):
            top = self.best.llf.max()
            depth = (top - self.best.llf) / _NEAR_TOP
            allocation = np.gradient(self.lmbdas) ** 0.5 / (1 + depth**2)
            allocation[np.argmax(self.best.llf)] += 0.15 * allocation.sum()
            gains = self.round(allocation, self.round_size())
            if np.any((gains > self.options.min_gain) & (self.best.llf > top - _NEAR_TOP)):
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
        near = (root[source] + share * (root[other] - root[source])) ** 2 < _NEAR_TOP
        new = near & ~np.isin(grid, self.lmbdas)
        if new.any():
            x = self.problem.warm_start(self.best.x[source[new]], grid[new])
            self._insert(self._newton(x, hold_lmbda=True))

    def _newton(self, x: Array, hold_lmbda: bool = False) -> Runs:
        return self.problem.newton(x, self.options.climb_steps, self.options.tol, hold_lmbda)

    def leaders(self) -> Runs:
        """The solutions that are worth finishing: the highest peaks in λ."""
        return self.best[local_maxima(self.best.llf)[:4]]

    def _free_lmbda(self, peaks_only: bool = False) -> None:
        """Free λ in the most promising incumbents, and add the maxima to the grid."""
        at = local_maxima(self.best.llf)[:4]
        if not peaks_only and self.problem.cost <= EXPENSIVE_RUN:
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
