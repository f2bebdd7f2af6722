"""The EM procedure of Almohaimeed and Einbeck, step for step.

It reproduces published fits, local optima included, so nothing here may be
improved: not the starts, the inner loop or the stopping rule.
"""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np

from .._likelihood import marginal
from .._likelihood.design import Basis
from .._likelihood.kernels.normal_kernel import NormalKernel
from .._likelihood.layout import Runs
from .._likelihood.mixing.nodes import normal_quadrature
from .._types import Array
from .one_point import one_point_fits
from .problem import Problem

PUBLISHED_TOL = 1e-4
START_TOLS = np.round(np.arange(1, 21) * 0.1, 10)
_INNER_STEPS = 40


class Recipe(NamedTuple):
    """The procedure with its settings."""

    problem: Problem
    basis: Basis
    start: str
    maxiter: int
    tol: float

    @property
    def _kernel(self) -> NormalKernel:
        return cast(NormalKernel, self.problem.kernel)

    @property
    def _origin(self) -> Array:
        """Minus the position of exog = 0: the procedure does not centre covariates."""
        return self.basis.centre @ self.basis.inverse

    def _solve(self, right: Array) -> Array:
        """Solve the uncentred normal equations for each row of ``right``."""
        origin = self._origin
        shrunk = right - np.outer(right @ origin, origin) / (1 + origin @ origin)
        return shrunk / self._kernel.design.n_rows

    def _first(self, lmbda: float, start_tol: float) -> Array:
        kernel, k, origin = self._kernel, self.problem.k, self._origin
        x, n = kernel.design.x, kernel.design.n_rows
        shape = [lmbda, *self.problem.bounds[1:, 0]]
        t = kernel.response.transform(kernel.rows["y"], shape)
        level, log_slope = kernel.response.power.textbook(shape)
        level = level * np.exp(-log_slope) / kernel.response.unit  # textbook t is level + t
        slopes = x @ t / n
        if self.start == "gq":
            residuals = t - t.mean() - slopes @ x
            spread = np.sqrt(residuals @ residuals / (n - len(x) - 1))
            points = t.mean() - slopes @ origin + start_tol * spread * normal_quadrature(k)[0]
        else:
            points = t.mean() + start_tol * np.quantile(t - t.mean(), (np.arange(k) + 0.5) / k)
        coef = self._solve((x @ t + n * (t.mean() + level) * origin)[None])[0]
        points += coef @ origin if len(x) else t.mean() + level
        log_sigma = np.log(t.std(ddof=1))
        return np.concatenate([coef, [log_sigma], shape, points, np.full(k, -np.log(k))])

    def _m_step(self, x: Array, weights: Array, summaries: list[Any], moments: Array) -> None:
        """Alternate the updates of points and coefficients, in place."""
        layout, design, origin = self._kernel.layout, self._kernel.design, self._origin
        counts = weights @ design.sizes.astype(float)
        sums = weights @ self._kernel.rotation.to_effects(summaries[0]).swapaxes(1, 2)
        cross = weights @ design.sum(design.x).T + counts[..., None] * origin
        coef = layout.coef(x)
        for _ in range(_INNER_STEPS if layout.n_coef else 1):
            points = (sums - cross @ coef[..., None])[..., 0] / counts
            coef = self._solve(moments - (points[:, None] @ cross)[:, 0])
        layout.coef(x)[:], layout.points(x)[:] = coef, points + (coef @ origin)[:, None]
        layout.log_masses(x)[:] = np.log(weights.mean(2))

    def _iterate(self, runs: Runs, path: list[Runs] | None) -> None:
        kernel = self._kernel
        x, live = runs.x.copy(), np.arange(len(runs))
        summaries = kernel.summaries(x)
        t = kernel.response.transform(kernel.rows["y"], kernel.shape_columns(x))
        moments = t @ kernel.design.x.T + t.sum(1, keepdims=True) * self._origin
        densities = kernel.densities(x, summaries)
        for iteration in range(self.maxiter + 1):
            weights, llf = marginal.e_step(kernel, x, densities, -700)
            done = np.abs(llf - runs.llf[live]) < self.tol
            runs[live] = Runs(x, np.where(np.isfinite(llf), llf, -np.inf), done)
            if path is not None:
                path.append(runs[[0]])
            going = ~done & np.isfinite(llf)
            if iteration == self.maxiter or not going.any():
                break
            x, live, weights, moments = x[going], live[going], weights[going], moments[going]
            summaries = [array[going] for array in summaries]
            self._m_step(x, weights, summaries, moments)
            densities = kernel.sigma_step(x, weights, summaries)

    def run(self, lmbdas: Any, start_tols: Any, path: list[Runs] | None = None) -> Runs:
        """One fit for each pair of λ and *tol*; ``path`` collects the first's iterations."""
        lmbdas, start_tols = np.broadcast_arrays(np.atleast_1d(lmbdas), start_tols)
        if self.problem.k == 1:
            runs = one_point_fits(self.problem, lmbdas)
            if path is not None:
                path.append(runs[[0]])
            return runs
        x = np.array([self._first(*pair) for pair in zip(lmbdas, start_tols, strict=True)])
        runs = Runs(x, np.full(len(x), -np.inf), np.zeros(len(x), dtype=bool))
        for part in marginal.batches(len(x), self.problem.k * self._kernel.design.n_rows):
            self._iterate(runs[part], path)
        runs.x = self._kernel.layout.tidy(runs.x)
        runs.converged &= ~self.problem.collapsed(runs.x)
        return runs

    def best_start_tol(self) -> float:
        return float(START_TOLS[np.argmax(self.run(1.0, START_TOLS).llf)])

    def coefficient_covariance(self, before: Array, x: Array) -> Array:
        """The papers' covariance: least squares of ``t - E[z | y]`` on uncentred exog.

        ``before`` is the iterate whose posteriors the last M-step used.
        """
        kernel, layout, origin = self._kernel, self._kernel.layout, self._origin
        rows = kernel.design.x + origin[:, None]
        effects = layout.points(x) @ marginal.posterior(kernel, before[None])[0]
        t = kernel.response.transform(kernel.rows["y"], list(layout.shape(x)))
        t = t - kernel.design.spread(effects) + layout.coef(x) @ origin
        residuals = t - self._solve((rows @ t)[None])[0] @ rows
        return residuals @ residuals / (len(t) - len(rows)) * self._solve(np.eye(len(rows)))
