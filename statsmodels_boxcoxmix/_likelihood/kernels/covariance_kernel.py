"""The kernel of a transformed normal whose errors have parameters besides σ."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._families import jet
from ..._families.response import HALF_LOG_2PI
from ..._families.transformed import TransformedNormal
from ..._types import Array, Value
from .. import gaussian
from ..errors.error_covariance import Covariance, inner_products, joined
from ..errors.group_errors import GroupErrors
from ..kernel import Densities, Kernel, Posterior, Terms


@dataclass(frozen=True)
class CovarianceKernel(Kernel):
    """In each component a group's rows are multivariate normal, with the `GroupErrors`.

    It works on the rows at every step. `NormalKernel` is the special case in which the errors'
    covariance is known but for σ, so that summaries of the groups suffice.
    """

    response: TransformedNormal

    def _twin(self) -> Kernel:
        kind = CovarianceKernel if self.gaussian else GaussianCovarianceKernel
        return kind(self.response, self.design, self.rows)

    @cached_property
    def errors(self) -> GroupErrors:
        return GroupErrors(self.layout, self.design, self.rows)

    @property
    def em_cost(self) -> int:
        return self.design.n_rows * (4 * len(self.errors.places) + self.layout.n_coef // 2)

    @property
    def block_rows(self) -> int:
        # A block takes hundreds of short array operations, whose overhead needs rows to share it.
        return 4 * super().block_rows

    def em_cells(self, k: int) -> int:
        return self.derivative_cells(k)

    def derivative_cells(self, k: int) -> int:
        return self.cells * (k * len(self.errors.places) + self.layout.n_coef) // 2

    @cached_property
    def _z(self) -> Array:
        return np.ones((1, self.design.n_rows)) if self.design.z is None else self.design.z

    @cached_property
    def _covariate_sums(self) -> Any:
        """A sparse matrix that sums rows times each covariate, then each of ``z``, by group."""
        return replace(self.design, repeats=None).summer(np.vstack([self.design.x, self._z]))

    @cached_property
    def _transform(self) -> Any:
        return self.response.power.of(self.rows["y"], 1 / self.response.unit)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name[0] != "_"}

    def _shapes(self, x: Array, differentiate: bool) -> list[Value]:
        shapes = self.shape_columns(x)
        return list(jet.variables(shapes)) if differentiate else list(shapes)

    def _residuals(self, x: Array, transformed: Array) -> Array:
        """From each component's point (B × K × n)."""
        layout = self.layout
        fitted = self.design.predictor(0, layout.coef(x), layout.effects(x)[..., None])
        return transformed[:, None] - fitted

    def residuals(self, x: Array) -> Array:
        """The transformed response less each component's linear predictor (B × K × n)."""
        return self._residuals(x, self._transform(self._shapes(x, False)))

    @cached_property
    def _counts(self) -> Array:
        design = self.design
        return design.row_freq if design.repeats is None else design.row_freq * design.repeats

    def _log_constants(self, shapes: list[Value]) -> Value:
        """Each row's log Jacobian, with the normal density's constant."""
        return self.response.log_jacobian(self.rows["y"], shapes) - HALF_LOG_2PI

    def _rest(self, x: Array, differentiate: bool = False) -> Value:
        totals = self._log_constants(self._shapes(x, differentiate)) @ self._counts[:, None]
        return totals + np.zeros((len(x), 1))

    def _log_densities(self, covariance: Covariance, residuals: Array, solved: Array) -> Array:
        return -0.5 * (self.design.sum(residuals * solved) + covariance.log_det[:, None])

    def densities(self, x: Array, summaries: list[Any] | None = None) -> Densities:
        covariance, residuals = self.errors.with_effects(x), self.residuals(x)
        varying = self._log_densities(covariance, residuals, covariance.solve(residuals))
        return Densities(self._unless_collapsed(x, varying), self._rest(x)[:, 0])

    def rest_by_group(self, x: Array) -> tuple[Array, Array]:
        layout, design = self.layout, self.design
        rows = self._log_constants(list(jet.variables(layout.shape(x))))
        sums = rows.map(lambda a: design.sum(a if design.repeats is None else a * design.repeats))
        scores = np.zeros((design.n_groups, layout.n_common))
        for i in range(layout.n_shape):
            layout.shape(scores)[:, i] = sums.d(i)
        return sums.value, scores.T

    def terms(self, x: Array, shapes: bool = True) -> Terms:
        layout, design, variances = self.layout, self.design, self.errors.places
        p, c, m = layout.n_coef, layout.n_common, layout.n_shape * shapes
        transformed = jet.lift(self._transform(self._shapes(x, shapes)))
        covariance, residuals = self.errors.with_effects(x), self._residuals(x, transformed.value)
        solved, changes = covariance.solve(residuals), covariance.solve_derivatives(residuals)
        runs, k, n = residuals.shape

        # The residuals fall at these rates in the coefficients and the shapes.
        rates, powers = np.empty((runs, p + m, n)), layout.i_lmbda + np.arange(m)
        rates[:, :p], means = design.x, np.append(np.arange(p), powers)
        for i in range(m):
            rates[:, p + i] = -transformed.d(i)

        scores = np.zeros((runs, k, c + layout.n_effects, design.n_groups))
        sums = (self._covariate_sums @ solved.reshape(-1, n).T).T
        scores[:, :, np.r_[:p, c : scores.shape[2]]] = sums.reshape(runs, k, -1, design.n_groups)
        if m:
            scores[:, :, powers] = design.sum(solved[:, :, None] * rates[:, None, p:])
        squares = design.sum(changes * residuals[:, None]).swapaxes(1, 2)
        scores[:, :, variances] = -0.5 * (squares + covariance.log_det_derivatives[:, None])

        rest, rest_score = jet.lift(self._rest(x, shapes)), np.zeros((runs, c))
        for i in range(m):
            rest_score[:, powers[i], None] = rest.d(i)

        def curvature(weights: Array) -> tuple[Array, Array]:
            by_row, common = design.spread(weights), np.zeros((runs, c, c))
            weighted_rates = rates * by_row.sum(1, keepdims=True)
            common[:, means[:, None], means] = -inner_products(
                covariance.solve(rates), weighted_rates
            )
            across = inner_products(np.einsum("bfkn,bkn->bfn", changes, by_row), rates)
            common[:, variances[:, None], means] = across
            common[:, means[:, None], variances] = across.swapaxes(1, 2)
            second = covariance.hessian(residuals * np.sqrt(by_row), weights.sum(1))
            common[:, variances[:, None], variances] = -0.5 * second
            total = np.einsum("bkn,bkn->bn", solved, by_row)
            for i, j in np.ndindex(m, m):
                bent = np.sum(total * transformed.dd(i, j), axis=1, keepdims=True)
                common[:, powers[i], powers[j], None] += rest.dd(i, j) - bent

            own = np.zeros((runs, k, layout.n_effects, c + layout.n_effects))
            solved_z = covariance.solve(self._z[None])[:, None] * by_row[:, :, None]
            own[..., means] = -solved_z @ rates[:, None].swapaxes(2, 3)
            own[..., variances] = (by_row[:, :, None] * self._z) @ changes.transpose(0, 2, 3, 1)
            own[..., c:] = -solved_z @ self._z.T
            return common, own

        densities = Densities(self._log_densities(covariance, residuals, solved), rest.value[:, 0])
        return Terms(densities, scores, rest_score, curvature)

    def null(self, shapes: Array) -> Array:
        """Least squares, with starting values for the errors from its residuals."""
        x, layout, p = super().null(shapes), self.layout, self.layout.n_coef
        columns, transformed = np.vstack([self.design.x, self._z]), self.residuals(x)[:, 0]
        weighted = columns * self._counts
        fit = transformed @ weighted.T @ np.linalg.pinv(weighted @ columns.T, hermitian=True)
        layout.coef(x)[:], layout.effects(x)[:, 0] = fit[:, :p], fit[:, p:]
        self.errors.start(x, transformed - fit @ columns)
        return x

    def group_effects(self, x: Array) -> Array:
        """By generalised least squares. A small group's slopes lean on the components' mean."""
        layout, masses = self.layout, np.exp(self.layout.log_masses(x))[:, None]
        both = joined(masses @ self.residuals(x), self._z[None])
        sums = self.design.sum(self.errors.within_groups(x).solve(both)[:, :, None] * self._z)
        ridge = np.diag([1e-10, *[0.5] * (layout.n_effects - 1)])[..., None]
        ridge = ridge * (sums[:, 1, 0] / self.design.counts)[:, None, None]
        shifts = gaussian.times(gaussian.inverted(sums[:, 1:] + ridge)[0], sums[:, 0])
        return (masses @ layout.effects(x))[:, 0, :, None] + shifts


class GaussianCovarianceKernel(CovarianceKernel):
    """The same, with the groups' Gaussian effects integrated out."""

    gaussian = True

    def posterior(self, x: Array) -> Posterior:
        covariance = self.errors.with_gaussian(x)
        shifts = covariance.posterior_means(self.residuals(x))[:, :, None]
        return Posterior(np.zeros(shifts[..., 0, :].shape), shifts, covariance.posterior_covariance)
