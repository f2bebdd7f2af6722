"""The kernel of any response, from each row's log-density."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._families import jet
from ..._types import Array, Value
from .. import gaussian, marginal, quadrature
from ..kernel import Densities, Kernel, Posterior, Terms, assembled, flattened

_MAX_LIMITS = 200

_Bends = dict[tuple[int, int], Array]  # weighted second derivatives (B × K × n), by their channels


class _Channel(NamedTuple):
    """One argument of the log-density, and the parameters in which it is linear."""

    common: slice
    x: Array | None  # their covariates; None for ones
    own: slice
    z: Array | None


def _with(values: Array, covariates: Array | None) -> Array:
    """``values`` (… × n) times each covariate: … × covariates × n."""
    return values[..., None, :] if covariates is None else values[..., None, :] * covariates


def _products(values: Array, left: Array | None, right: Array | None) -> Array:
    """The sums over rows of ``values`` times each pair of covariates."""
    if left is None and right is None:
        return values.sum(-1)[..., None, None]
    if right is None:
        return _products(values, right, left).swapaxes(-1, -2)
    return (values @ right.T)[..., None, :] if left is None else _with(values, left) @ right.T


@dataclass(frozen=True)
class RowKernel(Kernel):
    """``own`` is always the components' coordinates, B × K × d × (G or 1)."""

    def _twin(self) -> Kernel:
        twin = RowKernel if self.gaussian else QuadratureKernel
        return twin(self.response, self.design, self.rows, self.separate)

    @property
    def em_cost(self) -> int:
        return self.design.n_rows * (2 + self.layout.n_own + self.layout.n_coef // 4)

    @cached_property
    def _channels(self) -> list[_Channel]:
        """The linear predictors, log σ and the shapes."""
        layout, design, q = self.layout, self.design, self.layout.n_effects
        channels = []
        for fixed, random in design.parts:
            z = None if design.z is None or random.stop - random.start == 1 else design.z[random]
            channels.append(_Channel(fixed, design.x[fixed], random, z))
        for i in range(layout.n_coef, layout.i_factor):
            own = slice(q, layout.n_own if i < layout.i_lmbda else q)
            channels.append(_Channel(slice(i, i + 1), None, own, None))
        return channels

    @cached_property
    def _data(self) -> dict[str, Array]:
        return self.response.prepared(self.rows)

    @cached_property
    def _constants(self) -> Array:
        return self._sum(self.response.log_constant(self._data))

    def _sum(self, rows: Any) -> Array:
        repeats = self.design.repeats
        return self.design.sum(rows if repeats is None else rows * repeats)

    def _own(self, x: Array) -> Array:
        return self.layout.components(x)[..., : self.layout.n_own, None]

    def _etas(self, x: Array, own: Array) -> list[Array]:
        etas = self.design.predictors(self.layout.coef(x), own)
        if "offset" in self.rows:
            etas[0] += self.rows["offset"]
        return etas

    def _row_densities(self, x: Array, own: Array, n_variables: int = 0) -> Value:
        """Each row's log-density (B × K × n), as a jet in the first few channels."""
        layout, etas = self.layout, self._etas(x, own)
        psi = list(layout.psi(x).T[..., None, None])
        if layout.separate:
            offsets = own[:, :, -1]
            psi[0] = psi[0] + (offsets if offsets.shape[-1] == 1 else self.design.spread(offsets))
        inside = None
        if self.gaussian and self.response.constraints:  # a normal's tail passes any limit
            clipped = self.response.clipped(etas[0], psi[layout.n_scale :])
            inside, etas[0] = clipped == etas[0], clipped
        values: list[Value] = [*etas, *psi]
        values[:n_variables] = jet.variables(values[:n_variables])
        density = self.response.log_density(self._data, values[: len(etas)], values[len(etas) :])
        return density.held(~inside) if n_variables and inside is not None else density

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
        return Densities(varying, np.full(len(x), self._constants @ self.design.freq))

    def densities(self, x: Array, summaries: list[Any] | None = None) -> Densities:
        return self._densities(x, self._sum(self._row_densities(x, self._own(x))))

    def rest_by_group(self, x: Array) -> tuple[Array, Array]:
        return self._constants, np.zeros((self.layout.n_common, self.design.n_groups))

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
                np.argsort(margin, axis=None)[: _MAX_LIMITS // 2],
                np.argsort(after / margin, axis=None)[: _MAX_LIMITS // 2],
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
        """Each group's log-density, its gradient in the effects, and a positive curvature."""
        parts, q = self._channels[: len(self.design.parts)], self.layout.n_effects
        density = self._row_densities(x, own, len(parts))
        value = self._sum(density.value)
        slope = np.empty((*value.shape[:2], q, value.shape[2]))
        bend = np.zeros((*value.shape[:2], q, q, value.shape[2]))
        for i, (_, _, random, z) in enumerate(parts):
            slope[:, :, random] = self._sum(_with(density.d(i), z))
            bend[:, :, random, random] = self._sum(_with(_with(np.abs(density.dd(i, i)), z), z))
        return value, slope, bend

    def _own_levels(self, x: Array) -> Array:
        """The components' mean, with about the intercept that each group would choose."""
        layout, design = self.layout, self.design
        centre = np.exp(layout.log_masses(x))[:, None] @ layout.components(x)[..., : layout.n_own]
        centre[..., 0] = 0
        level = self.response.pooled_eta(self._data, self._sum, self.shape_columns(x))
        own = np.repeat(centre[..., None], design.n_groups, axis=-1)
        own[:, 0, 0] = level - design.mean(self._etas(x, centre[..., None])[0][:, 0])
        return own

    def group_effects(self, x: Array) -> Array:
        layout, design, own = self.layout, self.design, self._own_levels(x)
        if layout.n_effects > 1:  # one Newton step, leaning on the components' mean
            _, slope, bend = (np.nan_to_num(a) for a in self._effect_derivatives(x, own))
            ridge = 0.5 * np.einsum("bkiig->bki", bend)[..., None, None] / design.total + 1e-100
            inverse = gaussian.inverted(bend + ridge * np.eye(layout.n_effects)[..., None])[0]
            own[:, :, 1 : layout.n_effects] += gaussian.times(inverse, slope)[:, :, 1:]
        return own[:, 0, : layout.n_effects]

    def _scores(self, slopes: list[Any], total: Callable[..., Array], out: Array) -> Array:
        """Fill B × K × (c + d) × … with ``total`` of each channel's slopes and covariates."""
        own = out[:, :, self.layout.n_common :]
        for slope, channel in zip(slopes, self._channels, strict=False):
            out[:, :, channel.common] = total(slope, channel.x)
            if channel.own.stop > channel.own.start:
                own[:, :, channel.own] = total(slope, channel.z)
        return out

    def _own_bends(self, bends: _Bends) -> Array:
        """The second part of a curvature."""
        c, d = self.layout.n_common, self.layout.n_own
        total = np.zeros((*bends[0, 0].shape[:2], d, c + d))
        for (i, j), values in bends.items():
            for a, b in {(i, j), (j, i)}:
                one, other = self._channels[a], self._channels[b]
                if one.own.stop > one.own.start:
                    total[..., one.own, other.common] = _products(values, one.z, other.x)
                    total[..., c:][..., one.own, other.own] = _products(values, one.z, other.z)
        return total

    def _common_bends(self, bends: _Bends) -> Array:
        total = np.zeros((len(bends[0, 0]), self.layout.n_common, self.layout.n_common))
        for (i, j), bend in bends.items():
            one, other = self._channels[i], self._channels[j]
            block = _products(bend.sum(1), one.x, other.x)
            total[:, one.common, other.common] = block
            total[:, other.common, one.common] = block.swapaxes(1, 2)
        return total

    def _row_weights(self, weights: Array) -> Array:
        weights = self.design.spread(weights)
        return weights if self.design.repeats is None else weights * self.design.repeats

    def _row_terms(self, x: Array, own: Array) -> tuple[jet.Jet, Array]:
        """The rows' log-densities as a jet, and the groups' scores."""
        density, layout = self._row_densities(x, own, len(self._channels)), self.layout
        shape = density.value.shape
        slopes = [np.broadcast_to(density.d(i), shape) for i in range(len(self._channels))]
        scores = np.zeros((*shape[:2], layout.n_common + layout.n_own, self.design.n_groups))
        return density, self._scores(slopes, lambda a, b: self._sum(_with(a, b)), scores)

    def terms(self, x: Array) -> Terms:
        density, scores = self._row_terms(x, self._own(x))

        def curvature(weights: Array) -> tuple[Array, Array]:
            rows = self._row_weights(weights)
            bends = {pair: rows * bend for pair, bend in density.second.items()}
            return self._common_bends(bends), self._own_bends(bends)

        return Terms(self._densities(x, self._sum(density.value)), scores, 0.0, curvature)

    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        """One step of iteratively reweighted least squares, and one for σ."""
        layout, n_parts, rows = self.layout, len(self.design.parts), self._row_weights(weights)
        c, k = layout.n_common, layout.k(x)
        density = self._row_densities(x, self._own(x), n_parts + layout.n_scale)
        slopes = [rows * density.d(i) for i in range(n_parts)]
        pull = np.zeros((len(x), k, c + layout.n_own))
        pull = flattened(
            self._scores(slopes, lambda a, b: _products(a, None, b)[..., 0, :], pull), c
        )
        bends = {(i, i): rows * np.abs(density.dd(i, i)) for i in range(n_parts)}
        system = assembled(self._common_bends(bends), self._own_bends(bends))
        every = np.eye(len(system[0]))
        points = every[:, c : c + k * layout.n_effects]
        free = np.hstack([every[:, : layout.n_coef], points if basis is None else points @ basis])
        system = np.nan_to_num(free.T @ system @ free, posinf=0, neginf=0)
        diagonal = np.einsum("bkk->bk", system)
        diagonal += 1e-10 * diagonal + 1e-14 * diagonal.max(1, keepdims=True) + 1e-200
        step = np.zeros_like(x)
        step[:, : len(free)] = np.linalg.solve(system, (pull @ free)[..., None])[..., 0] @ free.T
        if layout.n_scale:
            slope, bend = (
                (rows * a).sum(2) for a in (density.d(n_parts), density.dd(n_parts, n_parts))
            )
            self._sigma_step(x, slope, bend, step)
        return self.ascend(x, step, weights, self._densities(x, self._sum(density.value)))

    def _sigma_step(self, x: Array, slope: Array, bend: Array, step: Array) -> None:
        """Put in ``step`` the changes of log σ, from each component's derivatives in it."""
        layout = self.layout
        common = _log_sigma_change(slope.sum(1), bend.sum(1))[:, None]
        layout.log_sigma(step)[:] = np.maximum(common, self.log_sigma_floor - layout.log_sigma(x))
        if layout.separate:
            offsets, reach = layout.sigma_offsets(x)[..., 0], layout.offset_bound
            wanted = offsets + _log_sigma_change(slope, bend) - common
            layout.sigma_offsets(step)[..., 0] = np.clip(wanted, -reach, reach) - offsets


def _log_sigma_change(slope: Array, bend: Array) -> Array:
    """The maximum of ``-a exp(-2 s) - b s`` with these derivatives at 0: exact for a normal."""
    ratio = bend / (bend + 2 * slope)
    newton = np.clip(slope / (np.abs(bend) + 1e-300), -1, 1)
    return np.where((bend < 0) & (ratio > 0) & (ratio < np.inf), 0.5 * np.log(ratio), newton)


@dataclass(frozen=True)
class QuadratureKernel(RowKernel):
    """The same, with Gaussian effects integrated out by adaptive quadrature.

    A group's effects are its component's point plus ``L u``. Derivatives hold the nodes in ``u``.
    """

    level: int = 0  # of the rule; the lowest serves the search

    gaussian = True

    @property
    def _n_atoms(self) -> int:
        return len(quadrature.rule(self.level, self.layout.n_effects)[1])

    @property
    def cells(self) -> int:
        return self.design.n_rows * self._n_atoms

    @property
    def em_cost(self) -> int:
        return super().em_cost * self._n_atoms

    @property
    def block_rows(self) -> int:
        return max(6 * super().block_rows // self._n_atoms, 256)

    def refined(self, x: Array) -> Kernel:
        def values(level: int) -> Array:
            blocks = (self if level == self.level else replace(self, level=level)).blocks
            return np.concatenate(
                [marginal.varying_loglikes(block, x[None])[0] for block in blocks]
            )

        # A fit asks several times on its last steps, which cannot change the answer.
        at, kernel = self.memo.get("refined", (x[:0], None))
        if at.shape != x.shape or not np.allclose(at, x, rtol=1e-3, atol=1e-3):
            level = quadrature.level_needed(values, self.layout.n_effects, self.level)
            kernel = None if level == self.level else replace(self, level=level)
            self.memo["refined"] = x.copy(), kernel
        return kernel or self

    @cached_property
    def rough(self) -> Kernel:
        return replace(self, level=quadrature.ROUGH)

    def _first_step(self, x: Array, factor: Array) -> Array:
        """The modes of ``u`` under one quadratic for each group, which all components share."""
        own, back = self._own_levels(x), gaussian.transposed(factor)
        _, slope, bend = self._effect_derivatives(x, own)
        pull = gaussian.times(back, slope + gaussian.times(bend, own - self._own(x)))
        bend = gaussian.product(back, gaussian.product(bend, factor))
        inverse = gaussian.inverted(bend + np.eye(self.layout.n_effects)[..., None])[0]
        step = gaussian.times(inverse, pull)
        return np.where(np.isfinite(step), step, 0)

    def _nodes(self, x: Array) -> tuple[Array, Array, Array]:
        """``u`` (B × K × Q × q × G), its log weights, and ``own`` with K Q components."""
        factor, centre = self.layout.factor(x)[:, None, ..., None], self._own(x)
        back = gaussian.transposed(factor)

        def derivatives(u: Array) -> tuple[Array, Array, Array]:
            value, slope, bend = self._effect_derivatives(x, centre + gaussian.times(factor, u))
            bend = gaussian.product(back, gaussian.product(bend, factor))
            return value, gaussian.times(back, slope), bend

        u, log_weights = quadrature.adapted(derivatives, self._first_step(x, factor), self.level)
        own = centre[:, :, None] + gaussian.times(factor[:, :, None], u)
        return u, log_weights, own.reshape(len(x), -1, *own.shape[3:])

    def _weighed(self, log_weights: Array, rows: Array) -> tuple[Array, Array]:
        """The nodes' posterior weights within each component, and the log of their sum."""
        values = log_weights + self._sum(rows).reshape(log_weights.shape)
        return quadrature.normalized(np.where(np.isnan(values), -np.inf, values))

    def densities(self, x: Array, summaries: list[Any] | None = None) -> Densities:
        _, log_weights, own = self._nodes(x)
        return self._densities(x, self._weighed(log_weights, self._row_densities(x, own))[1])

    def posterior(self, x: Array) -> Posterior:
        u, log_weights, own = self._nodes(x)
        weights = self._weighed(log_weights, self._row_densities(x, own))[0]
        return Posterior(np.log(weights), own.reshape(u.shape) - self._own(x)[:, :, None], None)

    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        return self.newton_m_step(x, weights)

    def terms(self, x: Array) -> Terms:
        layout, (u, log_weights, own) = self.layout, self._nodes(x)
        c, entries, (rows, columns) = (
            layout.n_common,
            np.s_[layout.i_factor : layout.n_common],
            layout.triangle,
        )
        density, nodes = self._row_terms(x, own)
        shares, values = self._weighed(log_weights, density.value)
        nodes = nodes.reshape(*shares.shape[:3], *nodes.shape[2:])
        nodes[..., entries, :] = nodes[..., c + rows, :] * u[..., columns, :]
        if not np.isfinite(nodes.sum()):  # far nodes, with no weight, can overflow
            nodes = np.nan_to_num(nodes, posinf=0, neginf=0)
            density.second = {
                ij: np.nan_to_num(a, posinf=0, neginf=0) for ij, a in density.second.items()
            }
        scores = np.einsum("bkag,bkacg->bkcg", shares, nodes)

        def by_node(rows: Any) -> Array:
            return np.broadcast_to(rows, density.value.shape).reshape(*shares.shape[:3], -1)

        def curvature(weights: Array) -> tuple[Array, Array]:
            weights = weights[:, :, None] * shares

            def summed(factor: Any, n_effects: int) -> _Bends:
                """Over the nodes: the bends that are in at least so many linear predictors."""
                rows, parts = self._row_weights(weights * factor), len(self.design.parts)
                return {
                    (i, j): np.einsum("bkan,bkan->bkn", rows, by_node(bend))
                    for (i, j), bend in density.second.items()
                    if (i < parts) + (j < parts) >= n_effects
                }

            # An entry of L acts as an effect does, times its node.
            plain = summed(1.0, 0)
            common, own = self._common_bends(plain), self._own_bends(plain)
            for b in range(layout.n_effects):
                these = layout.i_factor + np.flatnonzero(columns == b)
                once = self._own_bends(summed(u[..., b, :], 1))
                own[..., these] = once[..., c + b :]
                common[:, these, : layout.i_factor] = once[:, :, b:, : layout.i_factor].sum(1)
                for e in range(b + 1):
                    those = layout.i_factor + np.flatnonzero(columns == e)
                    twice = self._own_bends(summed(u[..., b, :] * u[..., e, :], 2)).sum(1)
                    twice = twice[:, b:, c + e :]
                    common[:, these[:, None], those] = common[:, those, these[:, None]] = twice
            common[:, : layout.i_factor, entries] = common[:, entries, : layout.i_factor].swapaxes(
                1, 2
            )
            centred = nodes - scores[:, :, None]
            spread = ((centred * weights[..., None, :]) @ centred.swapaxes(-1, -2)).sum(2)
            return common + spread[..., :c, :c].sum(1), own + spread[:, :, c:]

        return Terms(self._densities(x, values), scores, 0.0, curvature)
