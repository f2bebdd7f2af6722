"""The kernel of a normal error on a transformed response, in closed form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ..._families import jet
from ..._families.response import HALF_LOG_2PI
from ..._families.transformed import TransformedNormal
from ..._types import Array
from .. import gaussian
from ..gaussian import Correlated, Rotation, Spherical, dot, transposed
from ..kernel import Densities, Kernel, Posterior, Terms


class _Summaries(NamedTuple):
    """All that the likelihood needs of the response at given shapes, one row a run."""

    between: Array  # B × q × G
    log_jacobian: Array
    coef: Array  # of the least-squares fit within groups
    squares: Array  # that it leaves


class _Slopes(NamedTuple):
    """The same of the response's S derivatives in the shapes: the m first, then the m² second."""

    between: Array  # B × S × q × G
    log_jacobian: Array  # B × S
    with_x: Array  # B × S × p, products within groups
    with_residuals: Array  # B × S
    gram: Array  # B × m × m


@dataclass(frozen=True)
class NormalKernel(Kernel):
    """At fixed shapes it works on group summaries, whatever the number of rows."""

    response: TransformedNormal

    def _twin(self) -> Kernel:
        kind = NormalKernel if self.gaussian else GaussianKernel
        twin = kind(self.response, self.design, self.rows)
        if len(self.blocks) > 1:  # what has been worked out of the rows serves both
            vars(twin)["_blocks"] = [block._twin() for block in self.blocks]
        else:
            vars(twin).update(rotation=self.rotation, _covariates=self._covariates)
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
    def rotation(self) -> Rotation:
        weights, repeats = self.rows.get("weights"), self.design.repeats
        if repeats is not None:
            weights = repeats if weights is None else weights * repeats
        return Rotation(self.design, weights)

    @cached_property
    def _row_weights(self) -> Array:
        weights = self.rotation.weights
        return self.design.row_freq if weights is None else self.design.row_freq * weights

    @cached_property
    def _covariates(self) -> tuple[Array, Array, Array]:
        """Their between values (p × q × G); their Gram matrix within groups, and its inverse."""
        x = self.design.x
        if not self.design.grouped:
            return self.rotation.between(x), np.zeros((len(x), len(x))), np.zeros((len(x), len(x)))
        if len(self.blocks) > 1:
            parts = [cast(NormalKernel, block)._covariates for block in self.blocks]
            between = np.concatenate([part[0] for part in parts], -1)
            gram = np.sum([part[1] for part in parts], axis=0)
        else:
            between = self.rotation.between(x)
            x = (x - self.rotation.along(between)) * np.sqrt(self._row_weights)
            gram = x @ x.T
        values, vectors = np.linalg.eigh(gram)
        kept = values > 1e-13 * self._row_weights.sum()
        return between, gram, (vectors[:, kept] / values[kept]) @ vectors[:, kept].T

    @cached_property
    def _normal_equations(self) -> tuple[Array, Array]:
        """Each group's ``Z'X`` (G × q p), and the inverse of ``X'X``."""
        design, cross = self.design, self.rotation.to_effects(self._covariates[0])
        gram = self._covariates[1] + self._plain_gram
        inverse = np.linalg.pinv(gram, rcond=1e-12, hermitian=True)
        return cross.swapaxes(0, 1).reshape(-1, design.n_groups).T, inverse

    @cached_property
    def _latest(self) -> dict[bool, tuple[bytes, Any]]:
        return {}

    def _log_jacobians(self, shape: list[Any]) -> Any:
        """Of each row, with the log of its weight's root."""
        values = self.response.log_jacobian(self.rows["y"], shape)
        if "weights" in self.rows:
            values = values + 0.5 * np.log(self.rows["weights"])
        return values if self.design.repeats is None else values * self.design.repeats

    def _summarize(self, shapes: Array, slopes: bool) -> tuple[_Summaries, _Slopes | None]:
        design, rotation, (runs, m) = self.design, self.rotation, shapes.shape
        shape: list[Any] = list(shapes.T[..., None])
        shape = jet.variables(shape) if slopes else shape
        t = jet.lift(self.response.transform(self.rows["y"], shape))
        jacobian = jet.lift(self._log_jacobians(shape))
        between, coef = rotation.between(t.value), np.zeros((runs, len(design.x)))
        residuals = weighted = np.zeros((runs, 1))
        if design.grouped:
            within = t.value - rotation.along(between)
            coef = (within * self._row_weights) @ design.x.T @ self._covariates[2]
            fitted = np.tensordot(coef, self._covariates[0], 1)
            residuals = within - (coef @ design.x - rotation.along(fitted))
            weighted = residuals * self._row_weights
        squares = np.einsum("bn,bn->b", weighted, residuals)
        summaries = _Summaries(between, jacobian.value @ design.row_freq, coef, squares)
        if not slopes:
            return summaries, None
        rows, log_slopes = np.empty((runs, m + m * m, design.n_rows)), np.empty((runs, m + m * m))
        for s, index in enumerate([*np.ndindex(m), *np.ndindex(m, m)]):
            own, log_slope = ((f.d if len(index) == 1 else f.dd)(*index) for f in (t, jacobian))
            rows[:, s], log_slopes[:, s] = own, np.sum(log_slope * design.row_freq, axis=-1)
        between = rotation.between(rows)
        if not design.grouped:
            nothing = np.zeros((*log_slopes.shape, len(design.x))), 0 * log_slopes
            return summaries, _Slopes(between, log_slopes, *nothing, np.zeros((runs, m, m)))
        within = rows - rotation.along(between)
        rows = within * self._row_weights
        products = rows @ design.x.T, (rows @ residuals[..., None])[..., 0]
        gram = rows[:, :m] @ within[:, :m].swapaxes(1, 2)
        return summaries, _Slopes(between, log_slopes, *products, gram)

    def _summarized(self, x: Array, slopes: bool) -> list[Any]:
        """`_summarize`, once for each distinct shape, and not again while the shapes are held."""
        shapes, runs = self.layout.shape(x), np.zeros(1, dtype=int)
        if len(x) > 1:
            _, first, runs = np.unique(shapes @ [1, 1j][: shapes.shape[1]], True, True)
            shapes = shapes[first]
        key, found = self._latest.get(slopes, (b"", None))
        if key != shapes.tobytes():
            found = self._summarize(shapes, slopes)
            self._latest[slopes] = self._latest[False] = shapes.tobytes(), found
        if len(x) == 1:
            return list(found[: 1 + slopes])
        return [type(part)(*(array[runs] for array in part)) for part in found[: 1 + slopes]]

    def summaries(self, x: Array) -> list[Any]:
        return list(self._summarized(x, False)[0])

    def _covariance(self, x: Array) -> Spherical:
        return Spherical(self.layout.log_sigma(x)[:, 0])

    def _between(self, x: Array, summaries: Any) -> Array:
        """The between values, less the coefficients' part (B × q × G)."""
        coef, covariates = self.layout.coef(x), self._covariates[0]
        if len(summaries) > 4 and np.array_equal(summaries[4], coef):
            return summaries[5]
        fitted = coef @ covariates.reshape(len(covariates), summaries[0][0].size)
        between = summaries[0] - fitted.reshape(summaries[0].shape)
        if isinstance(summaries, list):  # EM's next step starts from the same
            summaries[4:] = coef.copy(), between
        return between

    def _residuals(self, x: Array, summaries: Any) -> Array:
        return self._between(x, summaries)[:, None] - self.rotation.of_effects(
            self.layout.effects(x)
        )

    def _within_squares(self, x: Array, summaries: Any) -> Array:
        if not self.design.grouped:
            return summaries[3]
        shift = self.layout.coef(x) - summaries[2]
        return summaries[3] + (shift @ self._covariates[1] * shift).sum(1)

    def _rest(self, x: Array, log_jacobian: Array, squares: Array, count: Any) -> Array:
        log_sigma = self.layout.log_sigma(x)[..., 0]
        spread = 0.5 * np.exp(-2 * log_sigma) * squares + count * (log_sigma + HALF_LOG_2PI)
        return log_jacobian - spread

    def densities(self, x: Array, summaries: list[Any] | None = None) -> Densities:
        summaries = summaries or self.summaries(x)
        rest = self._rest(x, summaries[1], self._within_squares(x, summaries), self.design.total)
        return Densities(self._covariance(x).log_densities(self._residuals(x, summaries)), rest)

    def rest_by_group(self, x: Array) -> tuple[Array, Array]:
        layout, design, rotation = self.layout, self.design, self.rotation
        shape = jet.variables(layout.shape(x))
        t, jacobian = self.response.transform(self.rows["y"], shape), self._log_jacobians(shape)
        within = t.value - layout.coef(x) @ design.x
        within = (within - rotation.along(rotation.between(within))) * design.grouped
        weighted = within if rotation.weights is None else within * rotation.weights
        squares, precision = design.sum(weighted * within), np.exp(-2 * x[layout.n_coef])
        scores = np.zeros((layout.n_common, design.n_groups))
        scores[layout.n_coef] = squares * precision - design.counts
        # A within residual's slopes are those of the rows, less their fit by the effects.
        rows = np.vstack([design.x, *(-t.d(i) for i in range(layout.n_shape))])
        slopes = design.sum(rows * weighted) * precision
        scores[: layout.n_coef] = slopes[: layout.n_coef]
        for i in range(layout.n_shape):
            scores[layout.i_lmbda + i] = slopes[layout.n_coef + i] + design.sum(jacobian.d(i))
        return self._rest(x, design.sum(jacobian.value), squares, design.counts), scores

    def group_effects(self, x: Array) -> Array:
        rotation, between = self.rotation, self._between(x, self.summaries(x))
        if self.design.z is None:
            return between if rotation.identity else between * rotation.whiten[0]
        # A small group says little of its slopes, so they lean on the components' mean.
        centre = (np.exp(self.layout.log_masses(x))[:, None] @ self.layout.effects(x))[:, 0]
        ridge = np.diag([0, *[0.5] * (self.layout.n_effects - 1)])[..., None]
        pull = rotation.to_effects(between - rotation.of_effects(centre))
        return centre[..., None] + gaussian.times(gaussian.inverted(rotation.zz + ridge)[0], pull)

    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        """Weighted least squares for the coefficients and the points together."""
        layout, design, rotation = self.layout, self.design, self.rotation
        coef, effects = layout.coef(x), layout.effects(x)
        (runs, k, q), between = effects.shape, self._between(x, summaries)
        counts = (weights @ rotation.zz.reshape(q * q, -1).T).reshape(runs, k, q, q)
        # Solving for the change, from residuals, corrects its own rounding error.
        pull = weights @ rotation.to_effects(between).swapaxes(1, 2)
        pull = (pull - (counts * effects[:, :, None]).sum(3)).reshape(runs, k * q, 1)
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
            cross, coef_pull = (
                sums[:, :k].reshape(runs, k * q, -1),
                np.einsum("biip->bp", sums[:, k:]),
            )
            if design.grouped:
                coef_pull = coef_pull - (coef - summaries[2]) @ self._covariates[1]
            solved = cross @ inverse
            system, pull = -solved @ cross.swapaxes(1, 2), pull - solved @ coef_pull[..., None]
            coef += coef_pull @ inverse
        np.einsum("bkikj->bkij", system.reshape(runs, k, q, k, q))[...] += counts
        change = np.linalg.solve(system, pull)
        coef -= (change * solved).sum(1)
        effects += change.reshape(effects.shape)
        return self.sigma_step(x, weights, summaries)

    def sigma_step(self, x: Array, weights: Array, summaries: list[Any]) -> Densities:
        """Update σ in place, after the coefficients and points."""
        residuals, total = self._residuals(x, summaries), self.design.total
        between, within = dot(residuals, residuals), self._within_squares(x, summaries)
        variance = (np.einsum("bkg,bkg->b", weights, between) + within) / total
        log_sigma = np.maximum(0.5 * np.log(variance), self.log_sigma_floor)
        self.layout.log_sigma(x)[:, 0] = log_sigma
        between *= -0.5 * np.exp(-2 * log_sigma)[:, None, None]
        return Densities(between, self._rest(x, summaries[1], within, total))

    def _rest_derivatives(self, x: Array, own: _Summaries, slopes: _Slopes) -> tuple[Array, Array]:
        layout, gram = self.layout, self._covariates[1]
        p, m, c, shapes = (
            layout.n_coef,
            layout.n_shape,
            layout.n_common,
            np.s_[layout.i_lmbda : layout.i_factor],
        )
        shift, precision = layout.coef(x) - own.coef, np.exp(-2 * layout.log_sigma(x))
        products = slopes.with_residuals - (slopes.with_x @ shift[..., None])[..., 0]
        # Of minus half the squares within groups, over σ².
        score, bend = np.zeros((len(x), c)), np.zeros((len(x), c, c))
        score[:, :p], score[:, shapes] = -shift @ gram, -products[:, :m]
        score[:, p] = self._within_squares(x, own)
        bend[:, :p, :p], bend[:, shapes, :p] = -gram, slopes.with_x[:, :m]
        bend[:, :p, shapes] = slopes.with_x[:, :m].swapaxes(1, 2)
        bend[:, shapes, shapes] = -slopes.gram - products[:, m:].reshape(-1, m, m)
        bend[:, p] = bend[:, :, p] = -2 * score
        score, bend = score * precision, bend * precision[..., None]
        score[:, p] -= self.design.total
        score[:, shapes] += slopes.log_jacobian[:, :m]
        bend[:, shapes, shapes] += slopes.log_jacobian[:, m:].reshape(-1, m, m)
        return score, bend

    def terms(self, x: Array) -> Terms:
        layout, design, rotation = self.layout, self.design, self.rotation
        p, m, q = layout.n_coef, layout.n_shape, layout.n_effects
        summaries, slopes = self._summarized(x, True)
        covariance, residuals = self._covariance(x), self._residuals(x, summaries)
        solved, (runs, k) = covariance.solve(residuals), residuals.shape[:2]
        # Places among the common parameters after the coefficients.
        c, shapes = layout.n_common - p, np.s_[1 : 1 + m]
        spreads, covariates = np.r_[0, 1 + m : c], self._covariates[0]

        lowered = np.empty((runs, m + q, q, design.n_groups))  # by each shape and each effect
        lowered[:, :m], lowered[:, m:] = -slopes.between[:, :m], transposed(rotation.root)
        scores = np.empty((runs, k, c + q, design.n_groups))
        scores[:, :, shapes] = dot(solved[:, :, None], lowered[:, None, :m])
        scores[:, :, spreads] = covariance.scores(residuals, solved)
        scores[:, :, c:] = rotation.to_effects(solved)
        rest_score, common = self._rest_derivatives(x, summaries, slopes)

        def products(vectors: Array) -> Array:
            """Of B × … × q × G with the slopes of the residuals in the common parameters."""
            flat = vectors.reshape(runs, -1, q * design.n_groups)
            values = np.zeros((*flat.shape[:2], p + c))
            values[..., :p] = flat @ covariates.reshape(p, flat.shape[2]).T
            values[..., p:][..., shapes] = flat @ lowered[:, :m].reshape(runs, m, -1).swapaxes(1, 2)
            return values.reshape(*vectors.shape[:-2], p + c)

        def curvature(weights: Array) -> tuple[Array, Array]:
            drawn, weighted = covariance.solve(lowered), solved * weights[:, :, None]
            total, bend = weighted.sum(1), np.zeros((runs, p + c, p + c))
            # The rows of the shapes and the spreads; the columns are their mirror image.
            rows = bend[:, p:]
            rows[:, shapes] = -products(drawn[:, :m] * design.freq)
            second = slopes.between[:, m:].reshape(runs, m * m, -1) @ total.reshape(runs, -1, 1)
            rows[:, shapes, p:][..., shapes] -= second.reshape(runs, m, m)
            rows[:, shapes, p:] /= 2
            rows[:, spreads] = -products(covariance.drifts(total[:, None])[:, 0])
            bend = bend + bend.swapaxes(1, 2)
            bend[:, p + spreads[:, None], p + spreads] = covariance.bends(weights, solved)
            bend[:, :p, :p] = -self._between_gram(covariance)
            own = np.empty((runs, k, q, p + c + q))
            own[..., : p + c] = -products(weights[:, :, None, None] * drawn[:, None, m:])
            own[..., p + spreads] = (
                -rotation.to_effects(covariance.drifts(weighted)).sum(-1).swapaxes(2, 3)
            )
            effects = rotation.to_effects(drawn[:, m:]).reshape(runs, q * q, -1)
            own[..., p + c :] = -(weights @ effects.swapaxes(1, 2)).reshape(runs, k, q, q)
            return common + bend, own

        rest = self._rest(x, summaries[1], self._within_squares(x, summaries), design.total)
        densities = Densities(covariance.log_densities(residuals), rest)
        return Terms(densities, scores, rest_score, curvature, (solved, covariates))

    @cached_property
    def _plain_gram(self) -> Array:
        between = self._covariates[0] * np.sqrt(self.design.freq)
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
        covariates = self._covariates[0]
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
