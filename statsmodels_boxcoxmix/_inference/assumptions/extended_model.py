"""A fitted model with further covariates of its mean and of its σ.

Each suspected fault adds some covariates, whose coefficients are 0 if the fault is absent. All
are added at once, so that the test of one fault allows for the others. A few Newton steps from
the fit estimate the coefficients; nothing is searched for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._fitting.newton import Region
from ..._fitting.problem import Problem
from ..._likelihood.errors.error_blocks import SigmaFormula
from ..._likelihood.kernel import Kernel
from ..._likelihood.kernels.covariance_kernel import GaussianCovarianceKernel
from ..._likelihood.kernels.kernel_choice import kernel_for
from ..._likelihood.kernels.within_kernel import WithinKernel
from ..._types import Array, Value

_MOST_STEPS = 12
_CLOSE_ENOUGH = 0.5  # the log-likelihood left to gain when the estimate is one error from the top


@dataclass(frozen=True, eq=False)
class Addition:
    """The covariates that test one variable for one fault."""

    fault: str
    name: str  # as the formula writes it
    columns: list[int]  # the model's covariates that these were made from
    values: Array  # m × n, centred and scaled, in the kernel's order of rows
    of_sigma: bool = False  # whether they enter log σ, and not the mean
    # The derivatives of ``values`` in each of the ``columns``, at given rows (columns × m × rows).
    derivatives: Callable[[Array], Array] | None = None
    has_log: bool = False  # whether the first of the ``values`` is the column's logarithm


class Test(NamedTuple):
    statistic: float  # χ², once divided by the design effect
    df: int
    pvalue: float


class Derivatives(NamedTuple):
    """The log-likelihood, score and Hessian at a vector."""

    x: Array
    llf: float
    score: Array
    hessian: Array


@dataclass(frozen=True)
class _Recording(Problem):
    """A problem that keeps the derivatives at every vector that Newton's method visits."""

    visited: dict[bytes, Derivatives] = field(default_factory=dict)

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        if (key := x.tobytes()) not in self.visited:
            llf, score, hessian = (array[0] for array in super().derivatives(x))
            sound = np.isfinite(llf + score.sum() + hessian.sum())
            self.visited[key] = Derivatives(x[0].copy(), llf if sound else -np.inf, score, hessian)
        _, llf, score, hessian = self.visited[key]
        return np.array([llf]), score[None], hessian[None]

    def region(self, k: int, hold_lmbda: bool = False) -> Region:
        region = super().region(k, hold_lmbda)
        if not self.mixing.conditional:
            return region
        moves_variance = self.layout.factor_entries(region.directions.T).any(1)
        return region._replace(directions=region.directions[:, ~moves_variance])

    def repair(self, x: Array, trial: Array) -> None:
        return None


class _FixedEffectsKernel(GaussianCovarianceKernel):
    """Fixed effects, as normal ones whose variance is held at a huge value.

    Unlike `WithinKernel`, this takes a σ formula. It weights each row's Jacobian as that does.
    """

    def _log_constants(self, shapes: list[Value]) -> Value:
        weights = self.rows.get("weights", np.ones(self.design.n_rows))
        repeats = 1 if self.design.repeats is None else self.design.repeats
        leverages = weights / self.design.spread(self.design.sum(weights * repeats))
        return super()._log_constants(shapes) * (1 - leverages)


def _with_covariates(kernel: Kernel, of_mean: list[Array], of_sigma: list[Array]) -> Kernel:
    design, cut = kernel.design, kernel.design.parts[0][0].stop
    design = replace(design, x=np.vstack([design.x[:cut], *of_mean, design.x[cut:]]))
    if of_sigma:
        own = (
            [design.error_covariates[SigmaFormula.name]]
            if kernel.layout.block(SigmaFormula)
            else []
        )
        covariates = np.vstack([*own, *of_sigma])
        count = len(covariates)
        block = SigmaFormula([""] * count, [], np.zeros(count), np.eye(count))
        others = [block for block in design.error_blocks if not isinstance(block, SigmaFormula)]
        design = replace(
            design,
            error_blocks=(*others, block),
            error_covariates=design.error_covariates | {block.name: covariates},
        )
    if isinstance(kernel, WithinKernel):
        return _FixedEffectsKernel(kernel.response, design, kernel.rows)
    return kernel.on(kernel_for(kernel.response, design, kernel.rows, kernel.separate))


class ExtendedModel:
    """The ``problem`` with the ``additions``, fitted from its own estimate ``x``."""

    def __init__(
        self, problem: Problem, x: Array, additions: list[Addition], clusters: Array | None
    ) -> None:
        of_mean = [own for own in additions if not own.of_sigma]
        of_sigma = [own for own in additions if own.of_sigma]
        kernel = _with_covariates(
            problem.kernel, [own.values for own in of_mean], [own.values for own in of_sigma]
        )
        self.problem = _Recording(kernel, problem.k, problem.bounds, problem.mixing)
        self.additions, self.clusters, self.places = additions, clusters, {}
        ends = kernel.design.parts[0][0].stop, kernel.layout.i_sigma
        for end, part in zip(ends, (of_mean, of_sigma), strict=True):
            for own in reversed(part):
                self.places[own], end = np.arange(end - len(own.values), end), end - len(own.values)
        size = kernel.layout.size(problem.k)
        start, new = np.zeros((1, size)), self.places_of(additions)
        if problem.mixing.conditional:
            new = np.append(new, kernel.layout.i_factor)
            kernel.layout.factor_entries(start)[:] = 1e3 * problem.kernel.eta_unit(x)
        self.own_places = np.delete(np.arange(size), new)
        start[0, self.own_places] = x
        self.problem.newton(start, _MOST_STEPS, _CLOSE_ENOUGH)
        visited = list(self.problem.visited.values())
        self.start, self.top = visited[0], max(visited, key=lambda own: own.llf)

    def places_of(self, additions: list[Addition]) -> Array:
        return np.array([i for own in additions for i in self.places[own]], dtype=int)

    @cached_property
    def _region(self) -> Region:
        return self.problem.region(self.problem.k)

    def _inverse_information(self, at: Derivatives, held: Array) -> Array:
        """With the ``held`` parameters fixed, as are any on a bound or without information."""
        directions, lower, upper = self._region
        fixed = (at.x <= lower + 1e-8) & (at.score <= 0) | (at.x >= upper - 1e-8) & (at.score >= 0)
        fixed[held] = True
        directions = directions[:, ~directions[fixed].any(0)]
        information = -directions.T @ at.hessian @ directions
        least = self.problem.units(at.x[None])[0] ** -2 @ directions**2
        scale = (np.abs(np.diag(information)) + least) ** -0.5
        values, vectors = np.linalg.eigh(information * scale * scale[:, None])
        # Away from a maximum the curvature can have the wrong sign; its size still sets the step.
        known = np.abs(values) > 1e-9
        axes = (directions * scale) @ vectors[:, known]
        return axes / np.abs(values[known]) @ axes.T

    @cached_property
    def _covariance(self) -> Array:
        return self._inverse_information(self.top, np.zeros(0, int))

    @cached_property
    def estimate(self) -> Array:
        return self.top.x + self._covariance @ self.top.score

    @cached_property
    def _influences(self) -> Array:
        """How far each cluster moves the estimate. Their cross-products sum to the sandwich."""
        scores, freq = self.problem.group_scores(self.top.x), self.problem.kernel.design.freq
        scores = scores - freq @ scores / freq.sum()
        if self.clusters is None:
            return (scores * np.sqrt(freq)[:, None]) @ self._covariance
        sums = np.array([np.bincount(self.clusters, column * freq) for column in scores.T])
        return sums.T @ self._covariance

    @cached_property
    def _group_level(self) -> Array:
        """The places of the coefficients that are estimated from differences between groups."""
        design = self.problem.kernel.design
        if not design.grouped or not (self.problem.layout.gaussian or self.problem.k > 1):
            return np.zeros(0, int)
        within = design.x - design.spread(design.mean(design.x))
        return np.flatnonzero(within.var(1) < 0.1 * design.x.var(1))

    def _degrees_of_freedom(self, additions: list[Addition]) -> tuple[float, float]:
        """The number of units that the additions are estimated from, and those left over."""
        design = self.problem.kernel.design
        if self.problem.mixing.conditional:
            units, used = design.total - design.n_groups, len(self.top.x)
        elif set(self.places_of(additions)) & set(self._group_level):
            units, used = design.n_groups, 1 + len(self._group_level)
        else:
            units, used = design.total, len(self.top.x)
        return units, max(units - used, 1)

    def test(
        self, additions: list[Addition], contrasts: Array | None = None, robust: bool = True
    ) -> Test:
        """A Wald test that the additions' coefficients, or else these ``contrasts``, are 0.

        Where the sandwich is clearly larger than the model's covariance, as with dependence
        within clusters or heavy tails, the test gets Rao and Scott's correction. Unlike the
        sandwich's own Wald test, that keeps its level with few clusters.
        """
        if contrasts is None:
            contrasts = np.eye(len(self.top.x))[self.places_of(additions)]
        values, vectors = np.linalg.eigh(contrasts @ self._covariance @ contrasts.T)
        known = values > 1e-12 * values.max()
        if not (df := int(known.sum())):
            return Test(0.0, 0, 1.0)
        standardized = (vectors[:, known] / np.sqrt(values[known])).T @ contrasts
        units, left = self._degrees_of_freedom(additions)
        statistic = float(np.sum((standardized @ self.estimate) ** 2)) * left / units
        pvalue = special.fdtrc(df, left, statistic / df)
        freq = self.problem.kernel.design.freq
        count = freq.sum() if self.clusters is None else len(np.unique(self.clusters))
        if not robust or count < 3:
            return Test(statistic, df, float(pvalue))
        influences = self._influences @ standardized.T
        design_effects = np.linalg.eigvalsh(influences.T @ influences) * count / (count - 1)
        # Taking every chance excess of the sandwich at face value would cost much power.
        half = df * count / 2
        if design_effects.mean() < special.chdtri(half, 0.2) / half:
            return Test(statistic, df, float(pvalue))
        effective_df = design_effects.sum() ** 2 / np.sum(design_effects**2)
        denominator = effective_df * min(count - 1, left)
        corrected = special.fdtrc(effective_df, denominator, statistic / design_effects.sum())
        return Test(statistic / design_effects.mean(), df, float(max(pvalue, corrected)))

    def step_from(self, at: Derivatives, kept: list[Addition]) -> Array:
        """One Newton step towards the maximum of the model that has only the ``kept`` additions."""
        dropped = self.places_of([own for own in self.additions if own not in kept])
        step = np.zeros(len(at.x))
        step[dropped] = -at.x[dropped]
        step += self._inverse_information(at, dropped) @ (at.score + at.hessian @ step)
        _, lower, upper = self._region
        return self.problem.layout.tidy(np.clip(at.x + step, lower, upper))

    def with_only(self, kept: list[Addition]) -> Array:
        """Roughly the estimate of the model that has only the ``kept`` additions.

        A step from the original fit is accurate if they change little, and one from the extended
        fit if the others do. The one with the higher likelihood is taken.
        """
        steps = np.array([self.step_from(at, kept) for at in (self.start, self.top)])
        return steps[np.argmax(self.problem.value(steps))]
