"""Rows that are normal after a transformation, reduced to summaries of their groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ..._families import jet
from ..._families.response import HALF_LOG_2PI
from ..._families.transformed import TransformedNormal
from ..._types import Array
from ..gaussian import Rotation
from ..kernel import Kernel

# If a regression leaves less than this share of a sum of squares, subtracting would lose digits,
# so the residuals are worked out.
_LEAST_SHARE = 0.02


class Summaries(NamedTuple):
    """All that the likelihood needs of the response at given shapes, one row a run."""

    between: Array  # B × q × G
    log_jacobian: Array
    coef: Array  # of the least-squares fit within groups
    squares: Array  # the residual sum of squares of that fit


class Slopes(NamedTuple):
    """Summaries of the response's S derivatives in the m shapes: m first and m² second ones."""

    between: Array  # B × S × q × G
    log_jacobian: Array  # B × S
    with_x: Array  # B × S × p, products within groups
    with_residuals: Array  # B × S
    gram: Array  # B × m × m


def _row_dots(one: Array, other: Array) -> Array:
    return (one[:, None] @ other[..., None])[:, 0, 0]


def _derivatives(function: jet.Jet, m: int) -> list[Any]:
    return [*map(function.d, range(m)), *(function.dd(i, j) for i in range(m) for j in range(m))]


@dataclass(frozen=True)
class SummaryKernel(Kernel):
    """It splits the likelihood into that of the between values, and the *rest* within groups."""

    response: TransformedNormal

    @cached_property
    def rotation(self) -> Rotation:
        weights, repeats = self.rows.get("weights"), self.design.repeats
        if repeats is not None:
            weights = repeats if weights is None else weights * repeats
        return Rotation(self.design, weights)

    @cached_property
    def counts(self) -> Array:
        """The number of observations in each group that have a density."""
        return self.design.counts

    @cached_property
    def total(self) -> float:
        return float(self.design.freq @ self.counts)

    @cached_property
    def _row_weights(self) -> Array:
        weights = self.rotation.weights
        return self.design.row_freq if weights is None else self.design.row_freq * weights

    @cached_property
    def unweighted(self) -> bool:
        return bool(np.all(self._row_weights == 1))

    @cached_property
    def covariates(self) -> tuple[Array, Array, Array]:
        """Their between values (p × q × G); their Gram matrix within groups, and its inverse."""
        x = self.design.x
        if not self.design.grouped:
            return self.rotation.between(x), np.zeros((len(x), len(x))), np.zeros((len(x), len(x)))
        if len(self.blocks) > 1:
            parts = [cast(SummaryKernel, block).covariates for block in self.blocks]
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
    def _latest(self) -> dict[bool, tuple[Array, Any]]:
        return {}

    def _log_jacobians(self, shape: list[Any]) -> Any:
        """Each row's log Jacobian, plus half the log of its weight."""
        values = self.response.log_jacobian(self.rows["y"], shape)
        if "weights" in self.rows:
            values = values + 0.5 * np.log(self.rows["weights"])
        return values if self.design.repeats is None else values * self.design.repeats

    def _transform(self, shape: list[Any]) -> Any:
        if "transform" not in self.memo:
            self.memo["transform"] = self.response.power.of(self.rows["y"], 1 / self.response.unit)
        return self.memo["transform"](shape)

    def _total_jacobian(self, shapes: Array) -> Array:
        """The sum of the log Jacobians, and then its derivatives in the order of `Slopes`."""
        total = self._log_jacobians(jet.variables(list(shapes.T[..., None])))
        parts = [total.value, *_derivatives(total, shapes.shape[1])]
        rows = len(shapes), self.design.n_rows
        return np.column_stack([np.broadcast_to(a, rows) @ self.design.row_freq for a in parts])

    @cached_property
    def _jacobian_at_one(self) -> Array:
        return self._total_jacobian(np.ones((1, 1)))

    def _jacobian(self, shapes: Array) -> Array:
        if shapes.shape[1] > 1:
            return self._total_jacobian(shapes)
        return self._jacobian_at_one + (shapes - 1) * [self._jacobian_at_one[0, 1], 0, 0]  # linear

    def _weighted(self, rows: Array) -> Array:
        return rows if self.unweighted else rows * self._row_weights

    def _summarize(self, shapes: Array, slopes: bool) -> tuple[Summaries, Slopes | None]:
        design, rotation, (runs, m) = self.design, self.rotation, shapes.shape
        shape: list[Any] = list(shapes.T[..., None])
        t = jet.lift(self._transform(jet.variables(shape) if slopes else shape))
        jacobian, between = self._jacobian(shapes), rotation.between(t.value)
        coef, squares = np.zeros((runs, len(design.x))), np.zeros(runs)
        if design.grouped:
            residuals = t.value - rotation.along(between)
            weighted = self._weighted(residuals)
            total, products = _row_dots(weighted, residuals), weighted @ design.x.T
            coef = products @ self.covariates[2]
            squares = total - _row_dots(coef, products)
            if slopes or not np.all(squares > _LEAST_SHARE * total):
                fitted = coef @ self.covariates[0].reshape(len(design.x), between[0].size)
                residuals -= coef @ design.x
                residuals += rotation.along(fitted.reshape(between.shape))
                squares = _row_dots(self._weighted(residuals), residuals)
        summaries = Summaries(between, jacobian[:, 0], coef, squares)
        if not slopes:
            return summaries, None
        rows = np.empty((runs, m + m * m, design.n_rows))
        for s, derivative in enumerate(_derivatives(t, m)):
            rows[:, s] = derivative
        between = rotation.between(rows)
        if not design.grouped:
            nothing = np.zeros((*rows.shape[:2], len(design.x))), np.zeros(rows.shape[:2])
            return summaries, Slopes(between, jacobian[:, 1:], *nothing, np.zeros((runs, m, m)))
        rows -= rotation.along(between)
        weighted = self._weighted(rows)
        with_others = weighted @ design.x.T, (weighted @ residuals[..., None])[..., 0]
        gram = weighted[:, :m] @ rows[:, :m].swapaxes(1, 2)
        return summaries, Slopes(between, jacobian[:, 1:], *with_others, gram)

    def summarized(self, x: Array, slopes: bool) -> list[Any]:
        """`_summarize`, once for each distinct shape, and not again while the shapes are held."""
        shapes = self.layout.shape(x)
        keys = shapes @ [1, 1j][: shapes.shape[1]]
        known, found = self._latest.get(slopes, (np.array([np.inf]), None))
        runs = np.minimum(known.searchsorted(keys), len(known) - 1)
        if found is None or not np.array_equal(known[runs], keys):
            known, first, runs = np.unique(keys, True, True) if len(x) > 1 else (keys, [0], [0])
            found = self._summarize(shapes[first], slopes)
            self._latest[slopes] = self._latest[False] = known, found
        if len(x) == len(known) == 1:
            return list(found[: 1 + slopes])
        return [type(part)(*(array[runs] for array in part)) for part in found[: 1 + slopes]]

    def differentiated(self, x: Array, shapes: bool) -> list[Any]:
        """`Summaries` and `Slopes`; the latter are 0 without ``shapes``."""
        if shapes:
            return self.summarized(x, True)
        (own,), m = self.summarized(x, False), self.layout.n_shape
        size = len(x), m + m * m
        sizes = size + own.between.shape[1:], size, size + own.coef.shape[1:], size, (len(x), m, m)
        return [own, Slopes(*map(np.zeros, sizes))]

    def summaries(self, x: Array) -> list[Any]:
        return list(self.summarized(x, False)[0])

    def between(self, x: Array, summaries: Any) -> Array:
        """The between values, less the coefficients' part (B × q × G)."""
        coef, covariates = self.layout.coef(x), self.covariates[0]
        if len(summaries) > 4 and np.array_equal(summaries[4], coef):
            return summaries[5]
        fitted = coef @ covariates.reshape(len(covariates), summaries[0][0].size)
        between = summaries[0] - fitted.reshape(summaries[0].shape)
        if isinstance(summaries, list):  # EM's next step starts from the same
            summaries[4:] = coef.copy(), between
        return between

    def within_squares(self, x: Array, summaries: Any) -> Array:
        if not self.design.grouped:
            return summaries[3]
        shift = self.layout.coef(x) - summaries[2]
        return summaries[3] + (shift @ self.covariates[1] * shift).sum(1)

    def residual_summaries(self, x: Array) -> tuple[Array, float]:
        """At one vector with an intercept alone: `between` (G), and `within_squares`."""
        blocks, x = cast(list[SummaryKernel], self.blocks), x[None]
        found = [(block, block.summaries(x)) for block in blocks]
        between = np.concatenate([block.between(x, own)[0, 0] for block, own in found])
        return between, sum(block.within_squares(x, own)[0] for block, own in found)

    def _rest(self, x: Array, log_jacobian: Array, squares: Array, count: Any) -> Array:
        log_sigma = self.layout.log_sigma(x)[..., 0]
        spread = 0.5 * np.exp(-2 * log_sigma) * squares + count * (log_sigma + HALF_LOG_2PI)
        return log_jacobian - spread

    def rest(self, x: Array, summaries: Any) -> Array:
        return self._rest(x, summaries[1], self.within_squares(x, summaries), self.total)

    def rest_derivatives(self, x: Array, own: Summaries, slopes: Slopes) -> tuple[Array, Array]:
        layout, gram = self.layout, self.covariates[1]
        p, m, c, shapes = (
            layout.n_coef,
            layout.n_shape,
            layout.n_common,
            np.s_[layout.i_lmbda : layout.i_factor],
        )
        score, hessian = np.zeros((len(x), c)), np.zeros((len(x), c, c))
        score[:, p], score[:, shapes] = -self.total, slopes.log_jacobian[:, :m]
        hessian[:, shapes, shapes] = slopes.log_jacobian[:, m:].reshape(len(x), m, m)
        if not self.design.grouped:
            return score, hessian
        counted = score.copy(), hessian.copy()
        shift, precision = layout.coef(x) - own.coef, np.exp(-2 * layout.log_sigma(x))
        products = slopes.with_residuals - (slopes.with_x @ shift[..., None])[..., 0]
        # Of minus half the squares within groups, over σ².
        score[:, :p], score[:, shapes] = -shift @ gram, -products[:, :m]
        score[:, p] = self.within_squares(x, own)
        hessian[:, :p, :p], hessian[:, shapes, :p] = -gram, slopes.with_x[:, :m]
        hessian[:, :p, shapes] = slopes.with_x[:, :m].swapaxes(1, 2)
        hessian[:, shapes, shapes] = -slopes.gram - products[:, m:].reshape(-1, m, m)
        hessian[:, p] = hessian[:, :, p] = -2 * score
        return score * precision + counted[0], hessian * precision[..., None] + counted[1]

    def rest_by_group(self, x: Array) -> tuple[Array, Array]:
        layout, design, rotation = self.layout, self.design, self.rotation
        shape = jet.variables(layout.shape(x))
        t, jacobian = self.response.transform(self.rows["y"], shape), self._log_jacobians(shape)
        within = t.value - layout.coef(x) @ design.x
        within = (within - rotation.along(rotation.between(within))) * design.grouped
        weighted = within if rotation.weights is None else within * rotation.weights
        squares, precision = design.sum(weighted * within), np.exp(-2 * x[layout.n_coef])
        scores = np.zeros((layout.n_common, design.n_groups))
        scores[layout.n_coef] = squares * precision - self.counts
        # A within residual's slopes are those of the rows, less their fit by the effects.
        rows = np.vstack([design.x, *(-t.d(i) for i in range(layout.n_shape))])
        slopes = design.sum(rows * weighted) * precision
        scores[: layout.n_coef] = slopes[: layout.n_coef]
        for i in range(layout.n_shape):
            scores[layout.i_lmbda + i] = slopes[layout.n_coef + i] + design.sum(jacobian.d(i))
        return self._rest(x, design.sum(jacobian.value), squares, self.counts), scores
