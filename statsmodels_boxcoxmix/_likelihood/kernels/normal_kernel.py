"""The kernel of a normal error on a transformed response, in closed form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array
from .. import gaussian
from ..gaussian import Correlated, Spherical, dot, transposed
from ..kernel import Densities, Kernel, Posterior, Terms
from .summary_kernel import SummaryKernel


@dataclass(frozen=True)
class NormalKernel(SummaryKernel):
    """While λ is fixed it needs only summaries of the groups, however many rows they have."""

    def _twin(self) -> Kernel:
        kind = NormalKernel if self.gaussian else GaussianKernel
        twin = kind(self.response, self.design, self.rows)
        if len(self.blocks) > 1:  # what has been worked out of the rows serves both
            vars(twin)["_blocks"] = [block._twin() for block in self.blocks]
        else:
            vars(twin).update(rotation=self.rotation, covariates=self.covariates)
        vars(twin)["_latest"] = self._latest
        return twin

    @property
    def em_cost(self) -> int:
        return self.design.n_groups * (self.layout.n_effects + self.layout.n_coef // 16)

    @property
    def cells(self) -> int:
        return max(self.design.n_groups * self.layout.n_effects**2, self.design.n_rows // 4)

    @property
    def block_rows(self) -> int:
        # Most of the work is on the groups, and a block needs enough of them.
        return super().block_rows * min(self.design.n_rows // self.design.n_groups, 8)

    def em_cells(self, k: int) -> int:
        # With many covariates, reading them costs most, and more runs should share that.
        cells = k * self.design.n_groups * self.layout.n_effects // (1 + self.layout.n_coef // 64)
        return max(cells, self.design.n_rows // 8, 1)

    def derivative_cells(self, k: int) -> int:
        return self.cells * (
            k * (self.layout.n_common - self.layout.n_coef + 1) + self.layout.n_coef
        )

    @cached_property
    def _normal_equations(self) -> tuple[Array, Array]:
        """Each group's ``Z'X`` (G × q p), and the inverse of ``X'X``."""
        design, cross = self.design, self.rotation.to_effects(self.covariates[0])
        gram = self.covariates[1] + self._plain_gram
        inverse = np.linalg.pinv(gram, rcond=1e-12, hermitian=True)
        return cross.swapaxes(0, 1).reshape(-1, design.n_groups).T, inverse

    def _covariance(self, x: Array) -> Spherical:
        return Spherical(self.layout.log_sigma(x)[:, 0])

    def _residuals(self, x: Array, summaries: Any) -> Array:
        return self.between(x, summaries)[:, None] - self.rotation.of_effects(
            self.layout.effects(x)
        )

    def densities(self, x: Array, summaries: list[Any] | None = None) -> Densities:
        summaries = summaries or self.summaries(x)
        varying = self._covariance(x).log_densities(self._residuals(x, summaries))
        return Densities(varying, self.rest(x, summaries))

    def group_effects(self, x: Array) -> Array:
        rotation, between = self.rotation, self.between(x, self.summaries(x))
        if self.design.z is None:
            return between if rotation.identity else between * rotation.whiten[0]
        # A small group says little of its slopes, so they are shrunk to the mixture's mean.
        centre = (np.exp(self.layout.log_masses(x))[:, None] @ self.layout.effects(x))[:, 0]
        ridge = np.diag([0, *[0.5] * (self.layout.n_effects - 1)])[..., None]
        score = rotation.to_effects(between - rotation.of_effects(centre))
        return centre[..., None] + gaussian.times(gaussian.inverted(rotation.zz + ridge)[0], score)

    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        """Weighted least squares for the coefficients and the points together."""
        layout, design, rotation = self.layout, self.design, self.rotation
        coef, effects = layout.coef(x), layout.effects(x)
        (runs, k, q), between = effects.shape, self.between(x, summaries)
        counts = (weights @ rotation.zz.reshape(q * q, -1).T).reshape(runs, k, q, q)
        # Solving for the change, from residuals, corrects its own rounding error.
        score = weights @ rotation.to_effects(between).swapaxes(1, 2)
        score = (score - (counts * effects[:, :, None]).sum(3)).reshape(runs, k * q, 1)
        counts += (1e-11 * counts[..., :1, :1] + 1e-100) * np.eye(q)
        system, solved = np.zeros((runs, k * q, k * q)), np.zeros((runs, k * q, 0))
        if layout.n_coef:
            cross, inverse = self._normal_equations
            own = (
                between
                if rotation.identity
                else gaussian.times(transposed(rotation.whiten), between)
            )
            left = own * design.freq - effects.swapaxes(1, 2) @ weights
            # One pass over the covariates serves both the weights and these residual effects.
            sums = np.hstack([weights, left]).reshape(-1, design.n_groups) @ cross
            sums = sums.reshape(runs, k + q, q, -1)
            cross, coef_score = (
                sums[:, :k].reshape(runs, k * q, -1),
                np.einsum("biip->bp", sums[:, k:]),
            )
            if design.grouped:
                coef_score = coef_score - (coef - summaries[2]) @ self.covariates[1]
            solved = cross @ inverse
            system, score = -solved @ cross.swapaxes(1, 2), score - solved @ coef_score[..., None]
            coef += coef_score @ inverse
        np.einsum("bkikj->bkij", system.reshape(runs, k, q, k, q))[...] += counts
        change = np.linalg.solve(system, score)
        coef -= (change * solved).sum(1)
        effects += change.reshape(effects.shape)
        return self.sigma_step(x, weights, summaries)

    def sigma_step(self, x: Array, weights: Array, summaries: list[Any]) -> Densities:
        """Update σ in place, after the coefficients and points."""
        residuals, total = self._residuals(x, summaries), self.design.total
        between, within = dot(residuals, residuals), self.within_squares(x, summaries)
        variance = (np.einsum("bkg,bkg->b", weights, between) + within) / total
        log_sigma = np.maximum(0.5 * np.log(variance), self.log_sigma_floor)
        self.layout.log_sigma(x)[:, 0] = log_sigma
        between *= -0.5 * np.exp(-2 * log_sigma)[:, None, None]
        return Densities(between, self._rest(x, summaries[1], within, total))

    def terms(self, x: Array, shapes: bool = True) -> Terms:
        layout, design, rotation = self.layout, self.design, self.rotation
        p, m, q = layout.n_coef, layout.n_shape, layout.n_effects
        summaries, slopes = self.differentiated(x, shapes)
        covariance, residuals = self._covariance(x), self._residuals(x, summaries)
        solved, (runs, k) = covariance.solve(residuals), residuals.shape[:2]
        # Places among the common parameters after the coefficients.
        c, powers = layout.n_common - p, np.s_[1 : 1 + m]
        spreads, covariates = np.r_[0, 1 + m : c], self.covariates[0]

        gradients = np.empty((runs, m + q, q, design.n_groups))  # of minus the residuals
        gradients[:, :m], gradients[:, m:] = -slopes.between[:, :m], transposed(rotation.root)
        scores = np.empty((runs, k, c + q, design.n_groups))
        scores[:, :, powers] = dot(solved[:, :, None], gradients[:, None, :m])
        scores[:, :, spreads] = covariance.scores(residuals, solved)
        scores[:, :, c:] = rotation.to_effects(solved)
        rest_score, common = self.rest_derivatives(x, summaries, slopes)

        def products(vectors: Array) -> Array:
            """Dot B × … × q × G with the residuals' derivatives in the common parameters."""
            flat = vectors.reshape(runs, -1, q * design.n_groups)
            values = np.zeros((*flat.shape[:2], p + c))
            values[..., :p] = flat @ covariates.reshape(p, flat.shape[2]).T
            values[..., p:][..., powers] = flat @ gradients[:, :m].reshape(runs, m, -1).swapaxes(
                1, 2
            )
            return values.reshape(*vectors.shape[:-2], p + c)

        def curvature(weights: Array) -> tuple[Array, Array]:
            solved_gradients, weighted = covariance.solve(gradients), solved * weights[:, :, None]
            total, hessian = weighted.sum(1), np.zeros((runs, p + c, p + c))
            # The rows of the shapes and the spreads; the columns are their mirror image.
            rows = hessian[:, p:]
            rows[:, powers] = -products(solved_gradients[:, :m] * design.freq)
            second = slopes.between[:, m:].reshape(runs, m * m, -1) @ total.reshape(runs, -1, 1)
            rows[:, powers, p:][..., powers] -= second.reshape(runs, m, m)
            rows[:, powers, p:] /= 2
            rows[:, spreads] = -products(covariance.solved_slopes(total[:, None])[:, 0])
            hessian = hessian + hessian.swapaxes(1, 2)
            hessian[:, p + spreads[:, None], p + spreads] = covariance.hessian(weights, solved)
            hessian[:, :p, :p] = -self._between_gram(covariance)
            own = np.empty((runs, k, q, p + c + q))
            own[..., : p + c] = -products(weights[:, :, None, None] * solved_gradients[:, None, m:])
            own[..., p + spreads] = (
                -rotation.to_effects(covariance.solved_slopes(weighted)).sum(-1).swapaxes(2, 3)
            )
            effects = rotation.to_effects(solved_gradients[:, m:]).reshape(runs, q * q, -1)
            own[..., p + c :] = -(weights @ effects.swapaxes(1, 2)).reshape(runs, k, q, q)
            return common + hessian, own

        densities = Densities(covariance.log_densities(residuals), self.rest(x, summaries))
        return Terms(densities, scores, rest_score, curvature, (solved, covariates))

    @cached_property
    def _plain_gram(self) -> Array:
        between = self.covariates[0] * np.sqrt(self.design.freq)
        between = between.reshape(len(between), self.layout.n_effects * self.design.n_groups)
        return between @ between.T

    def _between_gram(self, covariance: Spherical) -> Array:
        """``X' V⁻¹ X`` of the between values."""
        return self._plain_gram * covariance.precision


class GaussianKernel(NormalKernel):
    """The same, with Gaussian effects integrated out."""

    gaussian = True

    def _covariance(self, x: Array) -> Correlated:
        return Correlated(self.layout.log_sigma(x)[:, 0], self.layout.factor(x), self.rotation)

    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        return self.newton_m_step(x, weights)

    def _between_gram(self, covariance: Spherical) -> Array:
        covariates = self.covariates[0]
        return np.tensordot(
            covariance.solve(covariates[None]) * self.design.freq, covariates, ((2, 3), (1, 2))
        )

    def posterior(self, x: Array) -> Posterior:
        covariance, factor = self._covariance(x), self.layout.factor(x)[..., None]
        solved = covariance.solve(self._residuals(x, self.summaries(x)))
        shifts = gaussian.times(factor[:, None], covariance.standardized_means(solved))[:, :, None]
        spread = gaussian.product(covariance.standardized_covariance(), transposed(factor))
        return Posterior(
            np.zeros(shifts[..., 0, :].shape), shifts, gaussian.product(factor, spread)
        )
