"""The kernel of any response, from each row's log-density."""

from __future__ import annotations

import weakref
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..._types import Array
from .. import gaussian, marginal, quadrature
from ..kernel import Densities, Kernel, Posterior, Terms, assembled, flattened
from . import hurdle_pieces
from .pieces import Curvature, Piece, ResponsePiece, Scoring

_MOST_LIMITS = 100  # rows nearest to the edge of the link's domain, which constrain a step


@dataclass(frozen=True)
class RowKernel(Kernel):
    """It adds up a group's log-density from one `Piece`, or from two under a hurdle."""

    def _twin(self) -> Kernel:
        twin = RowKernel if self.gaussian else QuadratureKernel
        return twin(self.response, self.design, self.rows, self.separate)

    @property
    def em_cost(self) -> int:
        return self.design.n_rows * (2 + self.layout.n_own + self.layout.n_coef // 4)

    @property
    def _saving(self) -> int:
        """About how many times smaller the arrays of a hurdle's two pieces are."""
        return 3 if hurdle_pieces.applies(self) else 1

    @property
    def block_rows(self) -> int:
        return super().block_rows * self._saving

    def em_cells(self, k: int) -> int:
        return 2 * k * self.cells // self._saving

    @cached_property
    def _whole(self) -> ResponsePiece:
        data = self.response.prepared(self.rows)
        return ResponsePiece(self.layout, self.design, self.response, data)

    @cached_property
    def _pieces(self) -> list[Piece]:
        if hurdle_pieces.applies(self):
            return hurdle_pieces.split(self, self._whole.data)
        return [self._whole]

    def _own(self, x: Array) -> Array:
        return self.layout.components(x)[..., : self.layout.n_own, None]

    def _etas(self, x: Array, own: Array) -> list[Array]:
        etas = self.design.predictors(self.layout.coef(x), own)
        if "offset" in self.rows:
            etas[0] += self.rows["offset"]
        return etas

    def _values(self, x: Array, own: Array, alike: int = 1) -> Array:
        """Each group's log-density at each atom."""
        return _total([piece.values(x, own, alike) for piece in self._pieces])

    def _inside(self, x: Array) -> Array:
        """Whether every row is in the link's domain at every component's point."""
        inside = np.ones(len(x), dtype=bool)
        if self.response.constraints:
            own = self._own(x)
            if self.design.z is None:
                own = np.stack([own.min(1), own.max(1)], axis=1)
            eta, shape = self._etas(x, own)[0], self.shape_columns(x, 1)
            for constraint in self.response.constraints:
                for end in (eta.min((1, 2)), eta.max((1, 2))):
                    inside &= constraint.margin(end, shape) > 0
        return inside

    def _densities(self, x: Array, varying: Array) -> Densities:
        if self.response.constraints:
            varying[~self._inside(x)] = np.nan
        varying = self._unless_collapsed(x, varying)
        return Densities(varying, sum((piece.rest(x) for piece in self._pieces), np.zeros(len(x))))

    def densities(self, x: Array, summaries: list[Any] | None = None) -> Densities:
        return self._densities(x, self._values(x, self._own(x)))

    def rest_by_group(self, x: Array) -> tuple[Array, Array]:
        values, scores = zip(*(piece.rest_by_group(x) for piece in self._pieces), strict=True)
        return np.asarray(sum(values)), sum(
            scores, np.zeros((self.layout.n_common, self.design.n_groups))
        )

    def null(self, shapes: Array) -> Array:
        x, offset = super().null(shapes), self.rows.get("offset", np.zeros(1))
        level = self.response.typical_eta(list(shapes.T))
        for shift in (offset.max(), offset.min(), offset.mean()):
            trial = x.copy()
            self.layout.points(trial)[:, 0] = level - shift
            x = np.where(self._inside(trial)[:, None], trial, x)
        return x

    def feasible(self, x: Array) -> Array:
        outside = np.flatnonzero(~self._inside(x))
        if not outside.size:
            return x
        layout, x = self.layout, x.copy()
        centre, effects = layout.effects(self.null(layout.shape(x))), layout.effects(x)
        for shrink in [0.99, 0.9, 0.9, 0.8, 0.8, *[0.5] * 20, 0.0]:
            layout.coef(x)[outside] *= shrink
            effects[outside] = centre[outside] + shrink * (effects[outside] - centre[outside])
            outside = outside[~self._inside(x[outside])]
            if not outside.size:
                break
        return x

    def limits(self, x: Array, step: Array) -> tuple[Array, Array] | None:
        layout, design, both = self.layout, self.design, np.stack([x, x + step])
        now, then = self._etas(both, self._own(both))[0]
        shape, next_shape = map(list, layout.shape(both))
        margins, gradients, crossed = [], [], False
        for constraint in self.response.constraints:
            margin, after = constraint.margin(now, shape), constraint.margin(then, next_shape)
            crossed |= bool(np.any(after < 0.01 * margin))
            worst = np.union1d(
                np.argsort(margin, axis=None)[:_MOST_LIMITS],
                np.argsort(after / margin, axis=None)[:_MOST_LIMITS],
            )
            point, row = np.unravel_index(worst, margin.shape)
            gradient, rate = np.zeros((len(worst), len(x))), constraint.rate(shape)
            layout.coef(gradient)[:] = rate * design.x[:, row].T
            z = 1.0 if design.z is None else design.z[:, row].T
            layout.effects(gradient)[np.arange(len(worst)), point] = rate * z
            layout.shape(gradient)[:] = constraint.tilt * now[point, row, None]
            margins.append(margin[point, row])
            gradients.append(gradient)
        return (np.concatenate(margins), np.vstack(gradients)) if crossed else None

    def _effect_derivatives(self, x: Array, own: Array) -> tuple[Array, Array, Array]:
        """Each group's log-density, and its score and information in the random effects."""
        shape = *own.shape[:2], self.layout.n_effects, self.design.n_groups
        score, information = np.zeros(shape), np.zeros((*shape[:3], *shape[2:]))
        values = [
            piece.add_effect_derivatives(x, own, score, information) for piece in self._pieces
        ]
        return _total(values), score, information

    def _own_levels(self, x: Array) -> Array:
        """Each group's intercept from its own rows, with the mixture's mean for the slopes."""
        layout, design = self.layout, self.design
        centre = np.exp(layout.log_masses(x))[:, None] @ layout.components(x)[..., : layout.n_own]
        centre[..., 0] = 0
        level = self.response.pooled_eta(self._whole.data, self._whole.sum, self.shape_columns(x))
        own = np.repeat(centre[..., None], design.n_groups, axis=-1)
        own[:, 0, 0] = level - design.mean(self._etas(x, centre[..., None])[0][:, 0])
        return own

    def group_effects(self, x: Array) -> Array:
        layout, design, own = self.layout, self.design, self._own_levels(x)
        if layout.n_effects > 1:  # one Newton step, shrunk towards the mixture's mean
            _, score, information = (np.nan_to_num(a) for a in self._effect_derivatives(x, own))
            per_row = np.einsum("bkiig->bki", information)[..., None, None] / design.total
            information += (0.5 * per_row + 1e-100) * np.eye(layout.n_effects)[..., None]
            inverse = gaussian.inverted(information)[0]
            own[:, :, 1 : layout.n_effects] += gaussian.times(inverse, score)[:, :, 1:]
        return own[:, 0, : layout.n_effects]

    def _atom_terms(
        self, x: Array, own: Array, shapes: bool, alike: int = 1
    ) -> tuple[Array, Array, Curvature]:
        """`_values`, with their scores and their curvature."""
        layout = self.layout
        scores = np.zeros((*own.shape[:2], layout.n_common + layout.n_own, self.design.n_groups))
        found = [piece.add_terms(x, own, scores, shapes, alike) for piece in self._pieces]

        def curvature(weights: Array, n_predictors: int) -> tuple[Array, Array]:
            parts = [own(weights, n_predictors) for _, own in found]
            return _total([part[0] for part in parts]), _total([part[1] for part in parts])

        return _total([values for values, _ in found]), scores, curvature

    def _rest_derivatives(self, x: Array, shapes: bool) -> tuple[Any, Any]:
        scores, hessians = zip(
            *(piece.rest_derivatives(x, shapes) for piece in self._pieces), strict=True
        )
        return sum(scores), sum(hessians)

    def terms(self, x: Array, shapes: bool = True) -> Terms:
        values, scores, atom_curvature = self._atom_terms(x, self._own(x), shapes)
        rest_score, rest_hessian = self._rest_derivatives(x, shapes)

        def curvature(weights: Array) -> tuple[Array, Array]:
            common, own = atom_curvature(weights[:, :, None], 0)
            return common + rest_hessian, own

        return Terms(self._densities(x, values), scores, rest_score, curvature)

    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        """One step of iteratively reweighted least squares, and one for σ."""
        if self.layout.error_blocks:
            return self.newton_m_step(x, weights)
        layout, runs = self.layout, len(x)
        c, d, k = layout.n_common, layout.n_own, layout.k(x)
        shapes = (runs, k, c + d), (runs, c, c), (runs, k, d, c + d), (2, runs, k)
        scoring, own = Scoring(*map(np.zeros, shapes)), self._own(x)
        values = _total([piece.add_scoring(x, own, weights, scoring) for piece in self._pieces])
        score, system = flattened(scoring.score, c), assembled(scoring.common, scoring.own)
        every = np.eye(len(system[0]))
        points = every[:, c : c + k * layout.n_effects]
        free = np.hstack([every[:, : layout.n_coef], points if basis is None else points @ basis])
        system = np.nan_to_num(free.T @ system @ free, posinf=0, neginf=0)
        diagonal = np.einsum("bkk->bk", system)
        diagonal += 1e-10 * diagonal + 1e-14 * diagonal.max(1, keepdims=True) + 1e-200
        step = np.zeros_like(x)
        step[:, : len(free)] = np.linalg.solve(system, (score @ free)[..., None])[..., 0] @ free.T
        if layout.n_scale:
            self._sigma_step(x, scoring.sigma[0], scoring.sigma[1], step)
        return self.ascend(x, step, weights, self._densities(x, values))

    def _sigma_step(self, x: Array, first: Array, second: Array, step: Array) -> None:
        """Put in ``step`` the changes of log σ, from each component's derivatives in it."""
        layout = self.layout
        common = _log_sigma_change(first.sum(1), second.sum(1))[:, None]
        layout.log_sigma(step)[:] = np.maximum(common, self.log_sigma_floor - layout.log_sigma(x))
        if layout.separate:
            offsets, bound = layout.sigma_offsets(x)[..., 0], layout.offset_bound
            wanted = offsets + _log_sigma_change(first, second) - common
            layout.sigma_offsets(step)[..., 0] = np.clip(wanted, -bound, bound) - offsets


def _total(parts: list[Array]) -> Array:
    for part in parts[1:]:
        parts[0] += part
    return parts[0]


def _log_sigma_change(first: Array, second: Array) -> Array:
    """The maximum of ``-a exp(-2 s) - b s`` with these derivatives at 0: exact for a normal."""
    ratio = second / (second + 2 * first)
    newton = np.clip(first / (np.abs(second) + 1e-300), -1, 1)
    return np.where((second < 0) & (ratio > 0) & (ratio < np.inf), 0.5 * np.log(ratio), newton)


@dataclass(frozen=True)
class QuadratureKernel(RowKernel):
    """The same, with Gaussian effects integrated out by adaptive quadrature.

    A group's effects are its component's point plus ``L u``. Derivatives treat the nodes in
    ``u`` as fixed.
    """

    level: int = 0  # of the quadrature rule: a higher one has more nodes

    gaussian = True

    @property
    def _alike(self) -> int:
        """Under a split hurdle, the nodes that share one value of the logit's effect."""
        return quadrature.EXACT_NODES if len(self._pieces) == self.layout.n_effects == 2 else 1

    @property
    def _n_atoms(self) -> int:
        return len(quadrature.rule(self.level, self.layout.n_effects)[1])

    @property
    def cells(self) -> int:
        return self.design.n_rows * self._n_atoms // self._saving

    @property
    def em_cost(self) -> int:
        return super().em_cost * self._n_atoms

    @property
    def block_rows(self) -> int:
        return max(6 * super().block_rows // self._n_atoms, 256)

    def _at(self, level: int) -> Kernel:
        if level == self.level:
            return self
        if ("level", level) not in self.memo:
            self.memo["level", level] = other = replace(self, level=level)
            other.memo["origin"] = weakref.ref(self.with_gaussian(False))
        return cast(Kernel, self.memo["level", level])

    def on(self, other: Kernel) -> Kernel:
        return cast(QuadratureKernel, other.with_gaussian(True))._at(self.level)

    def refined(self, x: Array) -> Kernel:
        def values(level: int) -> Array:
            blocks = self._at(level).blocks
            return np.concatenate(
                [marginal.varying_loglikes(block, x[None])[0] for block in blocks]
            )

        # A fit asks several times on its last steps, which cannot change the answer.
        at, level = self.memo.get("refined", (x[:0], self.level))
        if at.shape != x.shape or not np.allclose(at, x, rtol=1e-3, atol=1e-3):
            level = quadrature.level_needed(values, self.layout.n_effects, self.level)
            self.memo["refined"] = x.copy(), level
        return self._at(level)

    @property
    def rough(self) -> Kernel:
        return self._at(quadrature.ROUGH)

    def _first_step(self, x: Array, factor: Array) -> Array:
        """Rough posterior modes of ``u``, from a normal approximation for each group."""
        own, back = self._own_levels(x), gaussian.transposed(factor)
        _, score, information = self._effect_derivatives(x, own)
        gradient = gaussian.times(back, score + gaussian.times(information, own - self._own(x)))
        information = gaussian.product(back, gaussian.product(information, factor))
        inverse = gaussian.inverted(information + np.eye(self.layout.n_effects)[..., None])[0]
        step = gaussian.times(inverse, gradient)
        return np.where(np.isfinite(step), step, 0)

    def _nodes(self, x: Array, alike: int) -> tuple[Array, Array, Array]:
        """``u`` (B × K × Q × q × G), its log weights, and ``own`` with K Q components."""
        factor, centre = self.layout.factor(x)[:, None, ..., None], self._own(x)
        back = gaussian.transposed(factor)

        def derivatives(u: Array) -> tuple[Array, Array, Array]:
            value, score, information = self._effect_derivatives(
                x, centre + gaussian.times(factor, u)
            )
            information = gaussian.product(back, gaussian.product(information, factor))
            return value, gaussian.times(back, score), information

        # A line search asks for the likelihood, and then for the derivatives at the same place.
        if self.memo.get("modes", [None])[0] != x.tobytes():
            start = self._first_step(x, factor)
            self.memo["modes"] = x.tobytes(), quadrature.modes(derivatives, start, self.level)
        along = factor[:, :, 1] if alike > 1 else None
        mode, inverse = self.memo["modes"][1]
        u, log_weights = quadrature.adapted(mode, inverse, self.level, along)
        own = centre[:, :, None] + gaussian.times(factor[:, :, None], u)
        return u, log_weights, own.reshape(len(x), -1, *own.shape[3:])

    def _weighed(self, log_weights: Array, values: Array) -> tuple[Array, Array]:
        """The nodes' posterior weights within each component, and the log of their sum."""
        values = log_weights + values.reshape(log_weights.shape)
        return quadrature.normalized(np.where(np.isnan(values), -np.inf, values))

    def densities(self, x: Array, summaries: list[Any] | None = None) -> Densities:
        _, log_weights, own = self._nodes(x, self._alike)
        return self._densities(x, self._weighed(log_weights, self._values(x, own, self._alike))[1])

    def posterior(self, x: Array) -> Posterior:
        u, log_weights, own = self._nodes(x, 1)  # means of y need all the nodes in every direction
        weights = self._weighed(log_weights, self._values(x, own))[0]
        return Posterior(np.log(weights), own.reshape(u.shape) - self._own(x)[:, :, None], None)

    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        return self.newton_m_step(x, weights)

    def terms(self, x: Array, shapes: bool = True) -> Terms:
        layout, (u, log_weights, own) = self.layout, self._nodes(x, self._alike)
        c, entries, (rows, columns) = (
            layout.n_common,
            np.s_[layout.i_factor : layout.n_common],
            layout.triangle,
        )
        values, nodes, atom_curvature = self._atom_terms(x, own, shapes, self._alike)
        shares, values = self._weighed(log_weights, values)
        nodes = nodes.reshape(*shares.shape[:3], *nodes.shape[2:])
        nodes[..., entries, :] = nodes[..., c + rows, :] * u[..., columns, :]
        scores = np.einsum("bkag,bkacg->bkcg", shares, nodes)
        if not np.isfinite(scores.sum()):  # far nodes, with no weight, can overflow
            nodes = np.nan_to_num(nodes, posinf=0, neginf=0)
            scores = np.einsum("bkag,bkacg->bkcg", shares, nodes)
        rest_score, rest_hessian = self._rest_derivatives(x, shapes)

        def curvature(weights: Array) -> tuple[Array, Array]:
            weights = weights[:, :, None] * shares
            # An entry of L acts as an effect does, times its node.
            common, own = atom_curvature(weights, 0)
            for b in range(layout.n_effects):
                these = layout.i_factor + np.flatnonzero(columns == b)
                once = atom_curvature(weights * u[..., b, :], 1)[1]
                own[..., these] = once[..., c + b :]
                common[:, these, : layout.i_factor] = once[:, :, b:, : layout.i_factor].sum(1)
                for e in range(b + 1):
                    those = layout.i_factor + np.flatnonzero(columns == e)
                    twice = atom_curvature(weights * u[..., b, :] * u[..., e, :], 2)[1].sum(1)
                    twice = twice[:, b:, c + e :]
                    common[:, these[:, None], those] = common[:, those, these[:, None]] = twice
            common[:, : layout.i_factor, entries] = common[:, entries, : layout.i_factor].swapaxes(
                1, 2
            )
            # Louis's identity adds the posterior covariance of the scores over the nodes.
            centred = nodes - scores[:, :, None]
            centred *= np.sqrt(weights)[..., None, :]
            spread = (centred @ centred.swapaxes(-1, -2)).sum(2)
            return common + rest_hessian + spread[..., :c, :c].sum(1), own + spread[:, :, c:]

        return Terms(self._densities(x, values), scores, rest_score, curvature)
