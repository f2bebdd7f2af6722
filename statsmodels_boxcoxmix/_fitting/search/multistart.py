"""The search proper: the best solution at each of several values of λ.

Each value is a *site*. A round races fresh starts, variations on the sites'
solutions, and solutions carried over from neighbouring sites. A model with no
λ to estimate has one site.
"""

from __future__ import annotations

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..options import Options
from ..problem import Problem
from . import proposals
from .racing import DEAR, SEARCH_TOL, Outcome, race

_NEAR = 8.0  # sites this far below the best log-likelihood still get attention
_GAIN = 2e-3  # a smaller gain is the same solution, better converged
_ROUND_COST = 500_000
_MAX_ROUNDS = 80
_RIVALS = 12


def lmbda_grid(low: float, high: float, step: float = 0.1) -> Array:
    """The bounds, and the multiples of ``step`` between them."""
    inner = np.round(np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step, 10) + 0.0
    return np.unique([low, *inner[(inner > low + 1e-9) & (inner < high - 1e-9)], high])


def one_point_fits(problem: Problem, lmbdas: Array | None) -> Runs:
    """Fits with no random effect, one for each λ."""
    shapes = np.tile(problem.bounds.mean(1), (1 if lmbdas is None else len(lmbdas), 1))
    if lmbdas is not None:
        shapes[:, 0] = lmbdas
    single = Problem(problem.kernel, 1, problem.bounds)
    if not problem.free_shapes[1:].any():
        return single.em(problem.kernel.null(shapes), 30, SEARCH_TOL)
    best = Runs.join([single.em(problem.kernel.null(shapes), 2)])
    for gamma in problem.shape_grid(1, 6):
        shapes[:, 1] = gamma
        runs = single.em(problem.kernel.null(shapes), 2)
        best[runs.llf > best.llf] = runs[runs.llf > best.llf]
    return single.newton(best.x, 20, SEARCH_TOL, hold_lmbda=True)


class Atlas:
    """Sites in ascending order of λ, each with its best solution so far."""

    def __init__(self, problem: Problem, lmbdas: Array | None, options: Options) -> None:
        self.problem, self.options = problem, options
        self.rng = np.random.default_rng(options.seed)
        self.base = one_point_fits(problem, lmbdas)
        self.best = Runs(
            proposals.pad(problem, self.base.x), self.base.llf.copy(), self.base.converged.copy()
        )
        self.news = np.zeros(len(self.best), dtype=bool)  # not yet passed to neighbours
        self.rivals = self.best[:0]  # runners-up, whose variations may overtake the leader
        self.confirmations = 0  # fresh starts that found a leading solution again

    @property
    def lmbdas(self) -> Array:
        return self.best.x[:, self.problem.layout.i_lmbda]

    @property
    def _rows_per_parameter(self) -> float:
        problem = self.problem
        return problem.kernel.design.n_rows / (problem.layout.n_coef + 2 * problem.k)

    @property
    def _cramped(self) -> bool:
        """Whether there are so few rows a parameter that narrow peaks abound."""
        return self._rows_per_parameter < 6

    @property
    def _rugged(self) -> bool:
        """Whether coefficients may line chance clusters up in many ways, each a peak."""
        unconfirmed = self.confirmations < 4 and self._rows_per_parameter < 30
        return unconfirmed and self.problem.layout.n_coef > 0

    def round_size(self) -> int:
        """The number of starts in a round: many where they are cheap."""
        if self.options.reps is not None:
            return self.options.reps * min(len(self.best), 13)
        affordable = _ROUND_COST // self.problem.cost
        wanted = (16 + 10 * self.problem.k) * (1 + (len(self.best) > 1)) * (1 + 2 * self._cramped)
        return int(np.clip(affordable, 12, wanted))

    def _sites_of(self, x: Array) -> Array:
        if not self.problem.layout.n_shape:
            return np.zeros(len(x), dtype=int)
        return np.abs(x[:, self.problem.layout.i_lmbda, None] - self.lmbdas).argmin(1)

    def offer(self, x: Array) -> None:
        """Let given solutions compete, each at the site nearest its own λ."""
        sites = self._sites_of(x)
        self._race(
            self.problem.carry(x, self.lmbdas[sites]) if self.problem.layout.n_shape else x, sites
        )

    def _race(self, x: Array, sites: Array) -> Outcome:
        outcome = race(self.problem, x, sites, self.best, self.options)
        self.news |= outcome.gains > _GAIN
        self.options.tick()
        return outcome

    def _carried(self, reach: int) -> tuple[Array, Array]:
        """Starts that take each new solution to the sites around it."""
        steps = np.array([step for step in range(-reach, reach + 1) if step])
        origins = np.repeat(np.flatnonzero(self.news & np.isfinite(self.best.llf)), len(steps))
        sites = origins + np.resize(steps, len(origins))
        inside = (sites >= 0) & (sites < len(self.best))
        self.news[:] = False
        if not inside.any():
            return self.best.x[:0], sites[inside]
        return self.problem.carry(self.best.x[origins[inside]], self.lmbdas[sites[inside]]), sites[
            inside
        ]

    def round(self, attention: Array, size: int, fresh_share: float) -> Array:
        """Race ``size`` starts, shared out by ``attention``; return the sites' gains."""
        problem = self.problem
        attention = attention * np.isfinite(self.best.llf + self.base.llf)
        if problem.k == 1 or not attention.any():
            return np.zeros(len(self.best))
        places = (np.arange(size) + self.rng.random()) / size * attention.sum()
        sites = self.rng.permutation(np.searchsorted(np.cumsum(attention), places))
        cut = int(np.ceil(size * fresh_share))
        carried, targets = self._carried(1)
        starts = [proposals.fresh(problem, self.base.x[sites[:cut]], self.rng)] if cut else []
        if cut < size:
            parents, which = self.best.x, sites[cut:].copy()
            if self._rugged and len(self.rivals):
                chosen = self.rng.integers(len(self.rivals), size=len(which[::2]))
                parents, which[::2] = np.vstack([parents, self.rivals.x]), len(parents) + chosen
                sites[cut:] = self._sites_of(parents)[which]
            starts.append(proposals.varied(problem, parents, which, self.rng))
        outcome = self._race(np.vstack([*starts, carried]), np.concatenate([sites, targets]))
        near = self.best.llf[sites[:cut]] > self.best.llf.max() - _NEAR
        unbeaten = outcome.gains[sites[:cut]] < _GAIN
        self.confirmations += int(np.sum(outcome.returned[:cut] & near & unbeaten))
        self._keep_rivals(outcome.finalists)
        return outcome.gains

    def _keep_rivals(self, finalists: Runs) -> None:
        pool = Runs.join([self.rivals, finalists])
        pool = pool[np.argsort(-pool.llf, kind="stable")]
        kept: list[int] = []
        for i in np.flatnonzero(np.diff(pool.llf, prepend=np.inf) < -_GAIN) if self._rugged else []:
            # The same coefficients at another λ, or with one point moved, are no new idea.
            coef = self.problem.layout.coef(pool.x)
            gaps = np.linalg.norm(coef[kept] - coef[i], axis=1)
            if np.all(gaps > 0.5 * self.problem.kernel.eta_unit(pool.x[i])):
                kept.append(int(i))
        self.rivals = pool[kept[:_RIVALS]]

    def settle(self) -> None:
        """Pass solutions between neighbours until none gains."""
        for _ in range(len(self.best)):
            if not self.news.any():
                break
            self._race(*self._carried(2))

    def _patience(self, upsets: int) -> int:
        """Quiet rounds before stopping: more on a landscape that keeps surprising."""
        if self.confirmations >= 12 and not (self._cramped or upsets):
            return 1
        patience = 2 + 2 * self._cramped + min(upsets, 4)
        if self.problem.cost > DEAR:
            return min(patience, 2)
        return patience * (1 + self._rugged * min(self.problem.layout.n_coef, 3))

    def explore_evenly(self) -> None:
        """Search every site until it stops improving."""
        quiet = np.zeros(len(self.best), dtype=int)
        upsets = 0
        for number in range(_MAX_ROUNDS):
            active = quiet < self._patience(upsets)
            if not active.any():
                break
            size = int(self.round_size() * max(1, active.sum() / 8))
            gains = self.round(active * 1.0, size, 0.3 if number else 1.0)
            quiet = np.where(gains > _GAIN, 0, quiet + 1)
            upsets += bool(number > 0 and np.mean(gains > _GAIN) > 0.25)
        self.settle()

    def explore_top(self, grid: Array) -> None:
        """Search for the highest peak in λ, adding sites from ``grid`` around it."""
        self.round(np.ones(len(self.best)), max(self.round_size(), 3 * len(self.best)), 1.0)
        self._climb()
        quiet = upsets = 0
        for number in range(_MAX_ROUNDS):
            top = self.best.llf.max()
            depth = (top - self.best.llf) / _NEAR
            attention = np.gradient(self.lmbdas) ** 0.5 / (1 + depth**2)
            attention[np.argmax(self.best.llf)] += 0.15 * attention.sum()
            gains = self.round(attention, self.round_size(), 0.3)
            if np.any((gains > _GAIN) & (self.best.llf > top - _NEAR)):
                self._climb()
            upset = self.best.llf.max() > top + _GAIN
            quiet, upsets = (0, upsets + (number > 0)) if upset else (quiet + 1, upsets)
            if number == 0 and self._cramped:
                self._fill(grid)
            if quiet >= self._patience(upsets):
                break
        self._fill(grid)
        self.settle()
        self._climb(peaks_only=True)

    def _insert(self, runs: Runs) -> None:
        base = one_point_fits(self.problem, runs.x[:, self.problem.layout.i_lmbda])
        self.best, self.base = Runs.join([self.best, runs]), Runs.join([self.base, base])
        order = np.argsort(self.lmbdas, kind="stable")
        self.best, self.base = self.best[order], self.base[order]
        self.news = np.concatenate([self.news, np.ones(len(runs), dtype=bool)])[order]

    def _fill(self, grid: Array) -> None:
        """Add the grid points that lie next to a site near the top."""
        right = np.clip(np.searchsorted(self.lmbdas, grid), 1, len(self.best) - 1)
        source = np.where(self.best.llf[right] > self.best.llf[right - 1], right, right - 1)
        other = 2 * right - 1 - source
        # The root of the depth is close to linear in λ on either side of a peak.
        root = np.sqrt(np.minimum(self.best.llf.max() - self.best.llf, 1e6))
        share = (grid - self.lmbdas[source]) / (self.lmbdas[other] - self.lmbdas[source])
        near = (root[source] + share * (root[other] - root[source])) ** 2 < _NEAR
        new = near & ~np.isin(grid, self.lmbdas)
        if new.any():
            x = self.problem.carry(self.best.x[source[new]], grid[new])
            self._insert(self._newton(x, hold_lmbda=True))

    def _newton(self, x: Array, hold_lmbda: bool = False) -> Runs:
        steps = min(self.options.newton_iterations, 40)
        return self.problem.newton(x, steps, SEARCH_TOL, hold_lmbda)

    def peaks(self) -> Array:
        """The sites that are higher than their neighbours, highest first."""
        llf = np.pad(self.best.llf, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((llf[1:-1] >= llf[:-2]) & (llf[1:-1] > llf[2:]))
        return peaks[np.argsort(-self.best.llf[peaks], kind="stable")]

    def _climb(self, peaks_only: bool = False) -> None:
        """Free λ at the most promising sites, and add the summits as sites."""
        sites = self.peaks()[:4]
        if not peaks_only and self.problem.cost <= DEAR:
            near = np.argsort(-self.best.llf, kind="stable")[:3]
            sites = np.union1d(sites, near[self.news[near]])
        summits = self._newton(self.best.x[sites])
        for i in np.argsort(-summits.llf, kind="stable"):
            gaps = np.abs(self.lmbdas - summits.x[i, self.problem.layout.i_lmbda])
            nearest = int(gaps.argmin())
            lead = summits.llf[i] - self.best.llf[nearest]
            if gaps[nearest] < 1e-9 and lead > 0:
                self.best[[nearest]] = summits[[i]]
            elif lead > SEARCH_TOL:
                self._insert(summits[[i]])
