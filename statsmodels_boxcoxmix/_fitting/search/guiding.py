"""Few passes over costly data, each followed by a climb that a sample guides.

A pass gives the likelihood to second order, and the sample supplies the higher orders.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._likelihood.layout import Runs
from ..._types import Array
from ..newton import Region
from ..problem import Problem

_WORTHWHILE = 5  # groups for each of the sample's; with fewer, its steps cost what they save
_FEWEST = 1000  # groups in a sample whose higher orders are more than noise
_REACH = 1.0  # of a climb, in units; beyond it the second-order part is no guide
_CLOSE = 0.2  # in units, of a climb on which the likelihood is nearly quadratic
_SMALL = 0.1  # a step on the sample that an approximate result may take by Taylor's series
_SUPPLIED = 0.5  # of the log-likelihood; more than this of a sample's guidance needs confirming
_PASSES = 8


@dataclass(frozen=True)
class _Guided(Problem):
    """Stands in for the problem near the solution ``anchor``."""

    sample: Any = None
    anchor: Any = None

    @property
    def costly(self) -> bool:
        return False

    @cached_property
    def _scale(self) -> float:
        return self.kernel.design.freq.sum() / self.sample.kernel.design.freq.sum()

    @cached_property
    def _gaps(self) -> list[Array]:
        exact = Problem(self.kernel, self.k, self.bounds, self.mixing).derivatives(self.anchor)
        rough = self.sample.derivatives(self.anchor)
        return [a[0] - self._scale * b[0] for a, b in zip(exact, rough, strict=True)]

    def _correction(self, x: Array) -> tuple[Array, Array, Array]:
        (level, slope, bend), step = self._gaps, x - self.anchor
        return level + (step * (slope + 0.5 * step @ bend)).sum(1), slope + step @ bend, bend

    def value(self, x: Array) -> Array:
        return self._scale * self.sample.value(x) + self._correction(x)[0]

    def value_ahead(self, x: Array) -> Array:
        return self._scale * self.sample.value_ahead(x) + self._correction(x)[0]

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        if x.shape[1] != self.anchor.shape[1]:  # with components merged
            return super().derivatives(x)
        parts = zip(self.sample.derivatives(x), self._correction(x), strict=True)
        value, slope, bend = (self._scale * own + added for own, added in parts)
        return value, slope, bend

    def region(self, k: int, hold_lmbda: bool = False) -> Region:
        directions, lower, upper = super().region(k, hold_lmbda)
        if k == self.k:
            reach, at = _REACH * self.units(self.anchor)[0], self.anchor[0]
            lower, upper = np.maximum(lower, at - reach), np.minimum(upper, at + reach)
        return Region(directions, lower, upper)


def _nearly_quadratic(problem: Problem, x: Array, step: Array) -> bool:
    """Whether Newton's step from ``x`` ends about where ``step`` does."""
    (_, score, hessian), axes = problem.derivatives(x), problem.region(problem.k).directions
    slope, bends = (score + step @ hessian[0])[0] @ axes, -axes.T @ hessian[0] @ axes
    values, vectors = np.linalg.eigh(np.nan_to_num(bends))
    return bool(values.min() > 0 and 0.5 * np.sum((slope @ vectors) ** 2 / values) < _SUPPLIED)


@np.errstate(all="ignore")
def guided(
    levels: list[Problem], x: Array, steps: int, tol: float, exact: bool = True
) -> tuple[Runs, Problem]:
    """The maximum above one solution on the last of the ``levels``, and the problem that has it.

    Unless it must be ``exact``, that may be a stand-in, whose maximum no pass has confirmed.
    """
    problem, most = levels[-1], levels[-1].kernel.design.n_groups / _WORTHWHILE
    small = [level for level in levels if _FEWEST <= level.kernel.design.n_groups <= most]
    x = problem.layout.tidy(x)
    for _ in range(_PASSES if small and problem.costly and not problem.has_limits else 0):
        llf, sample = problem.value_ahead(x)[0], small[-1]
        sample.value_ahead(x)  # before any step may be taken by Taylor's series
        sample = sample if exact else replace(sample, tiny=_SMALL)
        guide = _Guided(**vars(replace(problem, repairs=False)), sample=sample, anchor=x)
        run = guide.newton(x, steps, tol if exact else _SMALL)
        close = np.all(np.abs(run.x - x) < _CLOSE * guide.units(x))
        if not exact and close and run.converged[0] and _nearly_quadratic(problem, x, run.x - x):
            return run, guide
        if run.llf[0] < llf + tol or not problem.value_ahead(run.x)[0] > llf:
            break
        x = run.x
        if close:  # Newton's method needs no guide from here
            break
    return problem.newton(x, steps, tol), problem
