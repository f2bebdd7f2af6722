"""Climbs and variations for many ungrouped rows, a stack at a time, on bins of their residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..._likelihood import residual_bins
from ..._likelihood.kernels.normal_kernel import NormalKernel
from ..._likelihood.layout import Runs
from ..._likelihood.residual_bins import ResidualBins
from ..._types import Array
from ..problem import Problem
from . import proposals

_WIDEST = 0.25  # of a bin, in σ
_COARSEST = 0.2  # the tolerance of a climb; with more, it would stop on a flat ridge
_DOUBT = 0.04  # the share by which bins may misjudge what a change of the coefficients costs
_ROUNDS = 6  # of binning, after which a run is left to Newton's method on the rows
_VARIATIONS = 10  # of each solution
_EM_STEPS = 6  # that rank them


@dataclass(frozen=True)
class _OnBins(Problem):
    """A run's λ, which is held, stands for its place in the stack ``bins``."""

    bins: Any = None
    costly = False

    def _own(self, x: Array) -> ResidualBins:
        return self.bins.take(np.nan_to_num(x[:, self.layout.i_lmbda]).astype(int))

    def value(self, x: Array) -> Array:
        return self._own(x).loglike(self.layout, self._normalized(x))

    def _evaluated(self, x: Array, shapes: bool) -> tuple[Array, Array, Array]:
        return self._own(x).derivatives(self.layout, x)


class Climbs(NamedTuple):
    runs: Runs
    errors: Array  # of their log-likelihoods, roughly, since the coefficients have moved


def _widths(problem: Problem, tols: Array) -> Array:
    """The error of bins grows as the number of rows times the fourth power of their width."""
    return np.minimum(4 * (tols / problem.kernel.design.total) ** 0.25, _WIDEST)


def binned(problem: Problem, x: Array, tols: Array) -> list[ResidualBins]:
    kernel = cast(NormalKernel, problem.kernel)
    return [ResidualBins.of(kernel, *own) for own in zip(x, _widths(problem, tols), strict=True)]


def values(problem: Problem, x: Array, tol: float) -> Array:
    kernel, width = cast(NormalKernel, problem.kernel), _widths(problem, np.array([tol]))[0]
    return np.array([residual_bins.loglike(kernel, own, width) for own in x])


def _stacks(parts: list[ResidualBins]) -> list[tuple[Array, ResidualBins]]:
    """Some places, and their bins; a stack is as wide as its widest part, so sizes stay apart."""
    sizes = np.array([part.freq.size for part in parts])
    kinds = np.floor(np.log(np.maximum(sizes / np.median(sizes), 1)))
    places = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    return [(at, ResidualBins.stacked([parts[i] for i in at])) for at in places]


def climbed(
    problem: Problem, parts: list[ResidualBins], x: Array, steps: int, tols: Array
) -> Climbs:
    """The maximum of each part's likelihood above its start."""
    layout, errors = problem.layout, np.zeros(len(x))
    runs = Runs(x.copy(), np.zeros(len(x)), np.zeros(len(x), dtype=bool))
    for at, bins in _stacks(parts):
        starts, tol = x[at], np.minimum(tols[at], _COARSEST)
        starts[:, layout.i_lmbda] = np.arange(len(at))
        on_bins = _OnBins(**vars(replace(problem, repairs=False)), bins=bins)
        runs[at] = on_bins.newton(starts, steps, tol, hold_lmbda=True)
        runs.x[at, layout.i_lmbda] = x[at, layout.i_lmbda]
        moved = runs.x[at] - layout.tidy(bins.anchor)
        change = layout.coef(moved)
        stake = 0.5 * np.abs(np.einsum("bi,bij,bj->b", change, bins.bend, change))
        errors[at] = stake * np.minimum(np.abs(moved / problem.units(x[at])).max(1), _DOUBT)
    return Climbs(runs, errors)


def settled(
    problem: Problem, x: Array, steps: int, tols: Array, known: Array | float = -np.inf
) -> tuple[Runs, dict[int, ResidualBins]]:
    """The maxima at held λ to within ``tols``, in new bins until the coefficients stay put.

    A run with no prospect of passing a value that is ``known`` for it ends at -inf. The last
    bins of each are returned too, unless it had to be finished on the rows.
    """
    found = Runs(x.copy(), np.full(len(x), -np.inf), np.zeros(len(x), dtype=bool))
    known, left = np.broadcast_to(known, len(x)), np.ones(len(x), dtype=bool)
    bins: dict[int, ResidualBins] = {}
    for _ in range(_ROUNDS):
        if not len(live := np.flatnonzero(left & ~problem.unresolved(found.x))):
            break
        parts = binned(problem, found.x[live], tols[live])
        runs, errors = climbed(problem, parts, found.x[live], steps, tols[live] / 10)
        done = runs.converged & (errors <= tols[live])
        hopeless = runs.converged & (runs.llf + 10 * errors + tols[live] < known[live])
        bins.update((live[i], parts[i]) for i in np.flatnonzero(done))
        runs.llf[~done] = -np.inf
        found[live], left[live] = runs, ~done & ~hopeless
    for i in np.flatnonzero(left):
        most = min(steps, _ROUNDS) if problem.unresolved(found.x[i]) else steps
        found[[i]] = problem.newton(found.x[[i]], most, tols[i], True, 0, known[i])
    return found, bins


def varied(
    problem: Problem, parts: list[ResidualBins], x: Array, rng: np.random.Generator
) -> tuple[Runs, Array]:
    """Other places for the points of each solution, after a little EM; and whose they are."""
    found, origins = [], []
    for at, stack in _stacks(parts):
        own = np.arange(len(at)).repeat(_VARIATIONS)
        bins, starts = stack.take(own), x[at[own]]
        gaps = np.abs(bins.residuals - problem.layout.points(starts)[..., None]).min(1)
        powers = rng.uniform(2, 12, (len(own), 1))  # high for lone outliers, low for shoulders
        odds = bins.freq[:, 0] * (gaps / gaps.max(1, keepdims=True)) ** powers
        positions = bins.residuals[np.arange(len(own)), :, proposals.draw(odds, rng)]
        split = np.arange(len(own)) % 3 == 0
        starts[split] = proposals.resplit(problem, starts[split], rng)
        starts[~split] = proposals.relocated(problem, starts[~split], positions[~split], rng)
        found.append(bins.em(problem.layout, starts, _EM_STEPS))
        origins.append(at[own])
    return Runs.join(found), np.concatenate(origins)
