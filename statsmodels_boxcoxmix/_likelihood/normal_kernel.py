"""The kernel of a normal error on a transformed response."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._families import jet
from .._families.transformed import TransformedNormal
from .._types import Array
from .kernel import Densities, Kernel, Terms

_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class NormalKernel(Kernel):
    """EM here runs on group summaries, whatever the number of rows."""

    response: TransformedNormal

    @property
    def log_sigma_floor(self) -> float:
        return np.log(1e-9)

    @property
    def em_cost(self) -> int:
        return self.design.n_groups * (1 + self.layout.n_coef // 16)

    @cached_property
    def _gram_inverse(self) -> Array:
        return np.linalg.pinv(self.design.gram, rcond=1e-12, hermitian=True)

    @cached_property
    def _within(self) -> tuple[Array, Array, Array]:
        """The covariates about their group means, their Gram matrix and its inverse."""
        design = self.design
        x = design.x - design.spread(design.x_means)
        gram = (x * design.row_freq) @ x.T
        values, vectors = np.linalg.eigh(gram)
        kept = vectors[:, values > 1e-10 * design.total]
        return x, gram, (kept / values[values > 1e-10 * design.total]) @ kept.T

    def null(self, shapes: Array) -> Array:
        return np.column_stack(
            [np.zeros((len(shapes), self.layout.i_lmbda)), shapes, np.zeros((len(shapes), 2))]
        )

    def group_effects(self, x: Array) -> Array:
        return self._effects(x, self.summaries(x))

    def summaries(self, x: Array) -> list[Any]:
        """Group means, the log-Jacobian, and the within-group fit and its squares."""
        design, y = self.design, self.rows["y"]
        shapes = self.layout.shape(x)
        _, first, runs = np.unique(shapes @ [1, 1j][: shapes.shape[1]], True, True)
        shape = self.shape_columns(x[first])
        t = self.response.transform(y, shape)
        means = design.mean(t)
        jacobian = self.response.log_jacobian(y, shape) @ design.row_freq
        coef, squares = np.zeros((len(t), self.layout.n_coef)), np.zeros(len(t))
        if design.grouped:
            within, _, inverse = self._within
            t = t - design.spread(means)
            coef = (t * design.row_freq) @ within.T @ inverse
            squares = (t - coef @ within) ** 2 @ design.row_freq
        return [array[runs] for array in (means, jacobian, coef, squares)]

    def _effects(self, x: Array, summaries: list[Any]) -> Array:
        return summaries[0] - self.layout.coef(x) @ self.design.x_means

    def _squares(self, x: Array, summaries: list[Any]) -> tuple[Array, Array]:
        """Squared distances of group means from the points, and squares within groups."""
        between = self._effects(x, summaries)[:, None] - self.layout.points(x)[..., None]
        between *= between
        if not self.design.grouped:
            return between, summaries[3]
        between *= self.design.sizes
        shift = self.layout.coef(x) - summaries[2]
        return between, summaries[3] + (shift @ self._within[1] * shift).sum(1)

    def _scaled(self, x: Array, jacobian: Array, between: Array, within: Array) -> Densities:
        log_sigma = self.layout.log_sigma(x)[:, 0]
        factor = -0.5 * np.exp(-2 * log_sigma)
        between *= factor[:, None, None]
        rest = jacobian + factor * within - self.design.total * (log_sigma + _HALF_LOG_2PI)
        return Densities(between, rest)

    def densities(self, x: Array, summaries: list[Any]) -> Densities:
        return self._scaled(x, summaries[1], *self._squares(x, summaries))

    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        layout, design = self.layout, self.design
        coef, points = layout.coef(x), layout.points(x)
        effects = self._effects(x, summaries)
        counts = weights @ design.sizes.astype(float)
        sums = (weights @ (effects * design.sizes)[..., None])[..., 0]
        # Solving for the change, from residuals, corrects its own rounding error.
        pull = sums - counts * points
        counts = counts * (1 + 1e-11) + 1e-100
        if layout.n_coef:
            fitted = (points[:, None] @ weights)[:, 0]
            coef_pull = (effects * design.freq - fitted) @ design.x_sums.T
            if design.grouped:
                coef_pull -= (coef - summaries[2]) @ self._within[1]
            cross = weights.reshape(-1, design.n_groups) @ design.x_sums.T
            solved = (cross @ self._gram_inverse).reshape(*points.shape, -1)
            system = -solved @ cross.reshape(solved.shape).transpose(0, 2, 1)
            np.einsum("bkk->bk", system)[...] += counts
            change = np.linalg.solve(system, pull[..., None] - solved @ coef_pull[..., None])
            coef += coef_pull @ self._gram_inverse - (change * solved).sum(1)
            points += change[..., 0]
        else:
            points += pull / counts
        return self.sigma_step(x, weights, summaries)

    def sigma_step(self, x: Array, weights: Array, summaries: list[Any]) -> Densities:
        """Update σ in place, after the coefficients and points."""
        layout, design = self.layout, self.design
        between, within = self._squares(x, summaries)
        variance = (np.einsum("bkg,bkg->b", weights, between) + within) / design.total
        layout.log_sigma(x)[:, 0] = np.maximum(0.5 * np.log(variance), self.log_sigma_floor)
        return self._scaled(x, summaries[1], between, within)

    def _residuals(self, x: Array, t: Array) -> tuple[Array, Array, Array]:
        """Residuals within groups, group means from the points, and squares over σ²."""
        design = self.design
        residuals = t - self.layout.coef(x) @ design.x
        means = design.mean(residuals)
        within = residuals - design.spread(means)
        between = means[:, None] - self.layout.points(x)[..., None]
        squares = between * between
        if design.grouped:
            squares = squares * design.sizes + design.sum(within * within)[:, None]
        squares *= np.exp(-2 * self.layout.log_sigma(x))[..., None]
        return within, between, squares

    def _log_densities(self, x: Array, squares: Array, jacobian: Array) -> Array:
        constant = self.design.sizes * (self.layout.log_sigma(x) + _HALF_LOG_2PI)
        return (self.design.sum(jacobian) - constant)[:, None] - 0.5 * squares

    def log_densities(self, x: Array) -> Array:
        y, shape = self.rows["y"], self.shape_columns(x)
        squares = self._residuals(x, self.response.transform(y, shape))[2]
        return self._log_densities(x, squares, self.response.log_jacobian(y, shape))

    def terms(self, x: Array) -> Terms:
        layout, design, y = self.layout, self.design, self.rows["y"]
        p, c, m = layout.n_coef, layout.n_common, layout.n_shape
        shape = jet.variables(self.shape_columns(x))
        t, jacobian = self.response.transform(y, shape), self.response.log_jacobian(y, shape)
        within, between, squares = self._residuals(x, t.value)
        precision = np.exp(-2 * layout.log_sigma(x))[..., None]

        # How far each parameter lowers a residual; the row of log σ stays 0.
        slopes = np.zeros((len(x), c, design.n_rows))
        slopes[:, :p] = design.x
        jacobian_scores = np.empty((len(x), m, design.n_groups))
        for i in range(m):
            slopes[:, p + 1 + i] = -t.d(i)
            jacobian_scores[:, i] = design.sum(jacobian.d(i))
        sums = design.sum(slopes)

        scores = np.empty((*between.shape[:2], c + 1, design.n_groups))
        pull = between * precision
        np.multiply(pull[:, :, None], sums[:, None], out=scores[:, :, :c])
        if design.grouped:
            scores[:, :, :c] += (design.sum(slopes * within[:, None]) * precision)[:, None]
        scores[:, :, p] = squares - design.sizes
        scores[:, :, p + 1 : c] += jacobian_scores[:, None]
        scores[:, :, c] = pull * design.sizes

        def curvature(weights: Array) -> tuple[Array, Array]:
            counts = weights @ design.sizes.astype(float)
            common = -(slopes * design.row_freq) @ slopes.transpose(0, 2, 1) * precision
            own = -np.concatenate([weights @ sums.transpose(0, 2, 1), counts[..., None]], 2)
            own *= precision
            residuals = within * design.row_freq + design.spread((weights * between).sum(1))
            residuals *= precision[:, 0]
            for i, j in np.ndindex(m, m):
                common[:, p + 1 + i, p + 1 + j] += (
                    jacobian.dd(i, j) * design.row_freq - residuals * t.dd(i, j)
                ).sum(1)
            with_sigma = -2 * (slopes @ residuals[..., None])[..., 0]
            with_sigma[:, p] = -2 * np.einsum("bkg,bkg->b", weights, squares)
            common[:, p], common[:, :, p] = with_sigma, with_sigma
            own[:, :, p] = -2 * np.einsum("bkg,bkg->bk", weights, scores[:, :, c])
            return common, own

        return Terms(self._log_densities(x, squares, jacobian.value), scores, curvature)
