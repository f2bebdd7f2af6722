"""The kernel of a generalised linear model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._families import jet
from .._families.exponential import Exponential
from .._types import Array, Value
from .kernel import Densities, Kernel, Terms

_HALVINGS = 6
_MAX_LIMITS = 200


@dataclass(frozen=True)
class GlmKernel(Kernel):
    """Its rows are ``y``, ``trials`` and ``offset``."""

    response: Exponential

    @cached_property
    def log_sigma_floor(self) -> float:
        spread = np.std(self.rows["y"]) or 1.0
        return float(np.log(1e-7 * spread / np.sqrt(self.response.variance(self.response.centre))))

    @property
    def em_cost(self) -> int:
        return self.design.n_rows * (3 + self.layout.n_coef // 4)

    def _eta(self, x: Array) -> Array:
        fixed = self.layout.coef(x) @ self.design.x + self.rows["offset"]
        return fixed[:, None] + self.layout.points(x)[..., None]

    def _fit(self, eta: Value, shape: list[Value]) -> Value:
        return self.response.fit(self.rows["y"], self.rows["trials"], eta, shape)

    def _inside(self, x: Array) -> Array:
        """Whether every row is in the link's domain at every mass point."""
        inside = np.ones(len(x), dtype=bool)
        for constraint in self.response.constraints:
            fixed = self.layout.coef(x) @ self.design.x + self.rows["offset"]
            for end in (np.min, np.max):
                eta = end(fixed, axis=1) + end(self.layout.points(x), axis=1)
                inside &= constraint.margin(eta, self.shape_columns(x, 1)) > 0
        return inside

    def _group_fits(self, x: Array) -> Array:
        fits = self.design.sum(self._fit(self._eta(x), self.shape_columns(x, 3)))
        fits[~self._inside(x)] = np.nan
        return fits

    def null(self, shapes: Array) -> Array:
        layout, offset = self.layout, self.rows["offset"]
        x = np.zeros((len(shapes), layout.n_common + 2))
        layout.shape(x)[:] = shapes
        level = self.response.link.eta(np.full(len(x), self.response.centre), list(shapes.T))
        for shift in (offset.max(), offset.min(), offset.mean()):
            trial = x.copy()
            layout.points(trial)[:, 0] = level - shift
            x = np.where(self._inside(trial)[:, None], trial, x)
        return x

    def feasible(self, x: Array) -> Array:
        outside = np.flatnonzero(~self._inside(x))
        if not outside.size:
            return x
        layout, x = self.layout, x.copy()
        centre = layout.points(self.null(layout.shape(x)))
        for shrink in [0.99, 0.9, 0.9, 0.8, 0.8, *[0.5] * 20, 0.0]:
            layout.coef(x)[outside] *= shrink
            points = layout.points(x)
            points[outside] = centre[outside] + shrink * (points[outside] - centre[outside])
            outside = outside[~self._inside(x[outside])]
            if not outside.size:
                break
        return x

    def limits(self, x: Array, step: Array) -> tuple[Array, Array] | None:
        layout, shape = self.layout, list(self.layout.shape(x))
        now, then = self._eta(np.stack([x, x + step]))
        margins, gradients, crossed = [], [], False
        for constraint in self.response.constraints:
            margin, after = (
                constraint.margin(now, shape),
                constraint.margin(then, list(layout.shape(x + step))),
            )
            crossed |= bool(np.any(after < 0.01 * margin))
            worst = np.union1d(
                np.argsort(margin, axis=None)[: _MAX_LIMITS // 2],
                np.argsort(after / margin, axis=None)[: _MAX_LIMITS // 2],
            )
            point, row = np.unravel_index(worst, margin.shape)
            gradient = np.zeros((len(worst), len(x)))
            layout.coef(gradient)[:] = constraint.rate(shape) * self.design.x[:, row].T
            layout.points(gradient)[np.arange(len(worst)), point] = constraint.rate(shape)
            layout.shape(gradient)[:] = constraint.tilt * now[point, row, None]
            margins.append(margin[point, row])
            gradients.append(gradient)
        return (np.concatenate(margins), np.vstack(gradients)) if crossed else None

    def group_effects(self, x: Array) -> Array:
        design, trials = self.design, self.rows["trials"]
        totals = design.sum(trials)
        means = self.response.smoothed(design.sum(self.rows["y"] * trials) / totals, totals)
        fixed = self.layout.coef(x) @ design.x_means + design.mean(self.rows["offset"])
        return self.response.link.eta(means, self.shape_columns(x)) - fixed

    def _normalizer(self, log_sigma: Value) -> Value:
        if not self.layout.n_scale:
            return self._constant
        return self.response.normalizer(self.rows["y"], self.rows["trials"], log_sigma)

    @cached_property
    def _constant(self) -> Array:
        return self.response.normalizer(self.rows["y"], self.rows["trials"], 0.0)

    def _log_sigma(self, x: Array) -> Array:
        return self.layout.log_sigma(x).sum(1)[:, None, None]

    def _scaled(self, x: Array, fits: Array) -> Array:
        log_sigma = self._log_sigma(x)
        return fits * np.exp(-2 * log_sigma) + self.design.sum(self._normalizer(log_sigma))

    def log_densities(self, x: Array) -> Array:
        return self._scaled(x, self._group_fits(x))

    def summaries(self, x: Array) -> list[Any]:
        return []

    def densities(self, x: Array, summaries: list[Any]) -> Densities:
        return Densities(self.log_densities(x), np.zeros(len(x)))

    def _newton_step(self, slope: Array, bend: Array, basis: Array | None) -> tuple[Array, Array]:
        """Changes of the coefficients and points, from weighted derivatives in eta."""
        rows, p, k = self.design.x, self.layout.n_coef, slope.shape[1]
        system = np.zeros((len(slope), p + k, p + k))
        system[:, :p, :p] = (rows * bend.sum(1)[:, None]) @ rows.T
        system[:, p:, :p] = bend @ rows.T
        system[:, :p, p:] = system[:, p:, :p].transpose(0, 2, 1)
        np.einsum("bkk->bk", system)[:, p:] = bend.sum(2)
        pull = np.concatenate([slope.sum(1) @ rows.T, slope.sum(2)], axis=1)
        free = np.eye(p + k)
        if basis is not None:
            free = np.column_stack([free[:, :p], free[:, p:] @ basis])
        system = np.nan_to_num(free.T @ system @ free, posinf=0, neginf=0)
        diagonal = np.einsum("bkk->bk", system)
        diagonal += 1e-10 * diagonal + 1e-14 * diagonal.max(1, keepdims=True) + 1e-200
        step = np.linalg.solve(system, (pull @ free)[..., None])[..., 0] @ free.T
        return step[:, :p], step[:, p:]

    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        """One Newton step on the expected log-likelihood, halved until it gains."""
        layout, design = self.layout, self.design
        fit = self._fit(jet.variables([self._eta(x)])[0], self.shape_columns(x, 3))
        row_weights = design.spread(weights)
        step = np.zeros_like(x)
        layout.coef(step)[:], layout.points(step)[:] = self._newton_step(
            row_weights * fit.d(0), row_weights * np.abs(fit.dd(0, 0)), basis
        )
        fits = design.sum(fit.value)
        expected = np.einsum("bkg,bkg->b", weights, fits)
        waiting = np.arange(len(x))
        for halving in range(_HALVINGS):
            trial = x[waiting] + step[waiting] * 0.3**halving
            trial_fits = self._group_fits(trial)
            reached = np.einsum("bkg,bkg->b", weights[waiting], trial_fits)
            gains = reached >= expected[waiting] - 1e-13 * np.abs(reached)
            done = waiting[gains]
            x[done], fits[done], expected[done] = trial[gains], trial_fits[gains], reached[gains]
            waiting = waiting[~gains]
            if not waiting.size:
                break
        if layout.n_scale:
            floor = np.exp(2 * self.log_sigma_floor)
            variance = self.response.best_variance(np.maximum(-2 * expected / design.total, floor))
            layout.log_sigma(x)[:, 0] = 0.5 * np.log(variance)
        return Densities(self._scaled(x, fits), np.zeros(len(x)))

    def terms(self, x: Array) -> Terms:
        layout, design = self.layout, self.design
        p, c, rows = layout.n_coef, layout.n_common, design.x
        eta, *psi = jet.variables([self._eta(x), *layout.psi(x).T[..., None, None]])
        density = self._fit(eta, psi[layout.n_scale :])
        if layout.n_scale:
            density = density * jet.exp(psi[0] * -2.0)
        density = density + self._normalizer(psi[0] if layout.n_scale else 0.0)

        scores = np.empty((*eta.value.shape[:2], c + 1, design.n_groups))
        scores[:, :, :p] = design.sum(density.d(0)[:, :, None] * rows)
        for i in range(len(psi)):
            scores[:, :, p + i] = design.sum(density.d(i + 1))
        scores[:, :, c] = design.sum(density.d(0))

        def curvature(weights: Array) -> tuple[Array, Array]:
            weights = design.spread(weights)
            common, own = np.empty((len(x), c, c)), np.empty(scores.shape[:3])
            bend = weights * density.dd(0, 0)
            common[:, :p, :p] = (rows * bend.sum(1)[:, None]) @ rows.T
            own[..., :p], own[..., c] = bend @ rows.T, bend.sum(2)
            for i in range(len(psi)):
                bend = weights * density.dd(0, i + 1)
                common[:, p + i, :p] = common[:, :p, p + i] = bend.sum(1) @ rows.T
                own[..., p + i] = bend.sum(2)
                for j in range(len(psi)):
                    common[:, p + i, p + j] = (weights * density.dd(i + 1, j + 1)).sum((1, 2))
            return common, own

        return Terms(design.sum(density.value), scores, curvature)
