"""The map between internal vectors and the parameters that users see."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._families import jet
from .._families.response import Response
from .._types import Array, Value
from .blocks import Domain, Entry, ErrorBlock
from .design import Basis, Design
from .layout import Layout
from .mixing import Mixing, spreads

_MIXING_DOMAINS: dict[str, Domain] = {"mass_prob": "probability", "re_sd": "nonnegative"}


@dataclass(frozen=True)
class Parametrization:
    """Everything about a model but its data.

    The reported order is the coefficients, the mixing distribution, σ, the blocks of the errors,
    and the free shape parameters. A random coefficient is reported by its mean. `outward` and
    `inward` are written to take jets as well as arrays, which gives their derivatives.
    """

    response: Response
    basis: Basis
    coef_names: list[str]
    k: int
    mixing: Mixing
    ranges: Array  # of the shape parameters on the internal scale, a row each
    fixed: Array  # their values, NaN where estimated
    separate: bool = False  # whether each component has its own σ
    mass_names: list[str] = field(default_factory=list)  # the masses' covariates
    mass_basis: Basis | None = None
    chooses_k: bool = False  # whether a fit replaces ``k``
    error_blocks: tuple[ErrorBlock, ...] = ()

    @cached_property
    def layout(self) -> Layout:
        basis, gaussian = self.basis, self.mixing.gaussian
        counts = len(basis.fixed), self.response.n_scale, len(self.fixed), 1 + len(basis.random)
        return Layout(*counts, gaussian, self.separate, len(self.mass_names), self.error_blocks)

    def design(self, exog: Array) -> Design:
        """Of rows that hold the covariates of the coefficients, of the masses and of σ."""
        p, r = len(self.coef_names), len(self.mass_names)
        masses = None if self.mass_basis is None else self.mass_basis.project(exog[:, p : p + r])
        errors = {block.name: block.covariates(exog) for block in self.error_blocks}
        return replace(
            Design.of_rows(self.basis, exog[:, :p], masses),
            error_blocks=self.error_blocks,
            error_covariates={name: own for name, own in errors.items() if own is not None},
        )

    @property
    def free(self) -> Array:
        return np.isnan(self.fixed)

    @property
    def bounds(self) -> Array:
        """`ranges`, with equal ends for the shapes that are fixed."""
        return np.where(self.free[:, None], self.ranges, self.fixed[:, None])

    @property
    def effect_names(self) -> list[str]:
        return ["Intercept", *(self.coef_names[j] for j in self.basis.random)]

    @property
    def _mixing_roles(self) -> list[str]:
        """Masses that depend on covariates are reported by their coefficients alone."""
        return self.mixing.roles(self.k)[: self.k if self.mass_names else None]

    @property
    def _mass_columns(self) -> list[str]:
        return ["Intercept", *self.mass_names] if self.mass_names else []

    def _mixing_entries(self) -> list[Entry]:
        roles, others, entries = self._mixing_roles, range(self.k - 1), []
        for i, role in enumerate(roles):
            name = f"{role}[{i - roles.index(role)}]" if "mass" in role else role
            domain = _MIXING_DOMAINS.get(role, "real")
            entries.append(Entry(role, name, domain, domain == "real"))
        for name in self.effect_names[1:]:
            entries += [Entry("mass_slope", f"mass_point[{k}]:{name}") for k in others]
        for name in self._mass_columns:
            entries += [Entry("mass_coef", f"mass[{k}]:{name}") for k in others]
        return entries + (spreads.entries(self.effect_names) if self.mixing.gaussian else [])

    @cached_property
    def _entries(self) -> list[Entry]:
        """Every reported parameter, in order."""
        scale = self.response.scale_name
        sigmas = [f"{scale}[{k}]" for k in range(self.k)] if self.separate else [scale]
        shapes = [Entry("lmbda", "lmbda"), Entry("gamma", "gamma", "positive", False)]
        return [
            *(Entry("coef", name) for name in self.coef_names),
            *self._mixing_entries(),
            *(Entry("sigma", name, "positive", False) for name in sigmas * self.layout.n_scale),
            *(entry for block in self.error_blocks for entry in block.entries),
            *(entry for entry, free in zip(shapes, self.free, strict=False) if free),
        ]

    @cached_property
    def roles(self) -> Array:
        """What each reported parameter is."""
        return np.array([entry.role for entry in self._entries])

    @cached_property
    def names(self) -> list[str]:
        names: list[str] = []
        for _, name, *_ in self._entries:
            while name in names:
                name += "_"
            names.append(name)
        return names

    @cached_property
    def tested(self) -> Array:
        """Whether a Wald test of 0 makes sense for each reported parameter."""
        return np.array([entry.tested for entry in self._entries], dtype=bool)

    def where(self, *roles: str) -> Array:
        """The places of the reported parameters that have these roles."""
        return np.flatnonzero([entry.role in roles for entry in self._entries])

    def within(self, domain: Domain) -> Array:
        """The places of the reported parameters that have this domain."""
        return np.flatnonzero([entry.domain == domain for entry in self._entries])

    def _block_params(self, params: Value, block: ErrorBlock) -> Value:
        first = self._entries.index(block.entries[0])
        return params[..., first : first + len(block.entries)]

    @property
    def count(self) -> int:
        """The number of parameters in AIC and BIC, which leaves out one σ."""
        return len(self.roles) - self.layout.n_scale

    @property
    def size(self) -> int:
        return self.layout.size(self.k)

    def _scale(self, shape: Value) -> tuple[Value, Value]:
        columns = [shape[..., i : i + 1] for i in range(self.layout.n_shape)]
        return self.response.reporting_scale(columns)

    def scale(self, x: Array) -> tuple[float, float]:
        """The origin and slope that take eta to the reported scale."""
        origin, log_slope = self.response.reporting_scale(list(self.layout.shape(x)))
        return float(origin), float(np.exp(log_slope))

    def shapes(self, x: Value) -> Value:
        """λ and γ, fixed or not."""
        shape = self.layout.shape(x)
        return jet.concatenate([shape[..., :1], jet.exp(shape[..., 1:])])

    @cached_property
    def _maps(self) -> tuple[Array, Array, Array, Array]:
        """Four matrices that undo the orthonormal basis.

        The first two give the user's random coefficients, from the internal effects and from the
        internal common coefficients. The third gives the user's common coefficients from the
        internal ones, and the fourth is its inverse.
        """
        basis = self.basis
        every = basis.uncentring
        random, fixed = np.array([-1, *basis.random]) + 1, basis.fixed + 1
        blocks = [
            every[np.ix_(*pair)] for pair in [(random, random), (random, fixed), (fixed,) * 2]
        ]
        return blocks[0], blocks[1], blocks[2], basis.factor[np.ix_(basis.fixed, basis.fixed)]

    def _by_effect(self, slope: Value) -> list[Value]:
        """The reporting scale's slope for each random coefficient: a hurdle's has none."""
        return [slope, *(slope if self.basis.main[j] else 1.0 for j in self.basis.random)]

    def _by_column(self, slope: Value) -> Value:
        main = self.basis.main[self.basis.fixed]
        return slope * main + ~main * 1.0

    def effects_maps(self, x: Array) -> tuple[Array, Array]:
        """The derivatives of `random_coefficients` in the effects and in the coefficients."""
        slopes = np.array(self._by_effect(self.scale(x)[1]))[:, None]
        return slopes * self._maps[0], slopes * self._maps[1]

    def random_coefficients(self, x: Value, effects: list[Value]) -> list[Value]:
        """Each of the internal effects on the reported scale, but without the scale's origin."""
        slopes = self._by_effect(jet.exp(self._scale(self.layout.shape(x))[1]))
        shifts = self.layout.coef(x) @ self._maps[1].T
        values = _combined(self._maps[0], effects)
        return [(values[i] + shifts[..., i : i + 1]) * slope for i, slope in enumerate(slopes)]

    def _coordinates(self, x: Value, first: int, stop: int) -> list[Value]:
        return [self.layout.coordinate(x, i) for i in range(first, stop)]

    def mass_table(self, x: Array) -> Array:
        """Each component's random coefficients (K × q)."""
        table = self.random_coefficients(x, self._coordinates(x, 0, self.layout.n_effects))
        return np.column_stack([table[0] + self.scale(x)[0], *table[1:]])

    def mass_points(self, x: Array) -> Array:
        return self.mass_table(x)[:, 0]

    def _masses(self, x: Value) -> Value:
        masses = jet.exp(self.layout.log_masses(x))
        return masses * jet.power(jet.total(masses), -1)

    def _in_order(self, common: Value, means: list[Value]) -> Value:
        order = np.argsort([*self.basis.fixed, *self.basis.random]).astype(int)
        return jet.concatenate([common, *means])[..., order] if means else common

    def standardized_coefficients(self, x: Value) -> Value:
        """The coefficients in the orthonormal basis, the random ones by their means."""
        slopes = self._coordinates(x, 1, self.layout.n_effects)
        return self._in_order(self.layout.coef(x), [jet.total(s * self._masses(x)) for s in slopes])

    def _outward(self, x: Value) -> Value:
        layout, masses = self.layout, self._masses(x)
        origin, log_slope = self._scale(layout.shape(x))
        slope = jet.exp(log_slope)
        points, *slopes = self.random_coefficients(x, self._coordinates(x, 0, layout.n_effects))
        common = layout.coef(x) @ self._maps[2].T * self._by_column(slope)
        parts = [self._in_order(common, [jet.total(own * masses) for own in slopes])]
        parts += self.mixing.report(points, masses, origin)[: 1 if self.mass_names else None]
        parts += [own[..., :-1] for own in slopes]
        if self.mass_basis is not None:  # as log odds against the last component
            inner = [
                layout.log_masses(x),
                *self._coordinates(x, layout.n_own, layout.n_coordinates - 1),
            ]
            parts += [
                c[..., :-1] - c[..., -1:] for c in _combined(self.mass_basis.uncentring, inner)
            ]
        if layout.gaussian:
            parts += spreads.report(layout.factor_entries(x), self._maps[0], self._by_effect(slope))
        offsets = self._coordinates(x, layout.n_effects, layout.n_own)
        offsets += [block.log_sigma_shift(layout.values(x, block)) for block in self.error_blocks]
        parts.append(jet.exp(sum(offsets, layout.log_sigma(x)) * self.response.scale_power) * slope)
        parts += [block.report(layout.values(x, block), slope) for block in self.error_blocks]
        return jet.concatenate([*parts, self.shapes(x)[..., self.free]])

    def outward(self, x: Array) -> Array:
        """The reported parameters at an internal vector."""
        params, spread = self._outward(x), self.within("nonnegative")
        params[spread] = np.maximum(params[spread], 0)  # rounding can take 0 below itself
        return params

    def outward_jacobian(self, x: Array) -> Array:
        """The derivatives of `outward`; those in a fixed shape are 0."""
        directions = np.eye(len(x))
        self.layout.shape(directions)[:, ~self.free] = 0
        return self._outward(jet.Jet(x, {0: directions}, {})).d(0).T

    def _mixture(self, params: Value, origin: Value) -> tuple[Value, Value]:
        first = len(self.coef_names)
        own = params[..., first : first + len(self._mixing_roles)]
        if self.mass_names:
            return own - origin, np.full(self.k, 1 / self.k)
        return self.mixing.read(own, origin, self.k)

    def is_valid(self, params: Array) -> bool:
        if not all(
            block.is_valid(self._block_params(params, block)) for block in self.error_blocks
        ):
            return False
        positive, masses = params[self.within("positive")], self._mixture(params, 0.0)[1]
        correlated = spreads.is_valid(params[self.where("re_corr")], self.layout.n_effects)
        return bool(np.all(positive > 0) and np.all(masses > -1e-12) and correlated)

    def _by_component(self, params: Value, role: str, count: int) -> list[Value]:
        """For each of ``count`` coordinates, its values in all components but the last."""
        return [params[..., places] for places in self.where(role).reshape(count, self.k - 1)]

    def inward(self, params: Value) -> Value:
        """The internal vector of reported parameters."""
        layout, basis = self.layout, self.basis
        given = [params[..., self.where("lmbda")], jet.log(params[..., self.where("gamma")])]
        shape = jet.concatenate(given) @ np.eye(layout.n_shape)[self.free] + np.nan_to_num(
            self.fixed
        )
        origin, log_slope = self._scale(shape)
        shrink, (points, masses) = jet.exp(-log_slope), self._mixture(params, origin)
        masses = masses + np.maximum(1e-150 - jet.lift(masses).value, 0) + 1e-150
        coef = params[..., basis.fixed] * self._by_column(shrink) @ self._maps[3].T
        effects, shifts = [points], coef @ self._maps[1].T
        slopes = self._by_component(params, "mass_slope", len(basis.random))
        for j, known in zip(basis.random, slopes, strict=True):
            rest = params[..., j : j + 1] - jet.total(known * masses[..., :-1])
            effects.append(jet.concatenate([known, rest * jet.power(masses[..., -1:], -1)]))
        scales, back = self._by_effect(shrink), np.linalg.inv(self._maps[0])
        effects = [e * scales[i] - shifts[..., i : i + 1] for i, e in enumerate(effects)]
        own = _combined(back, effects)
        log_sigma = jet.log(params[..., self.where("sigma")]) - log_slope
        log_sigma = log_sigma * (1 / self.response.scale_power)
        if self.separate:
            own.append(log_sigma - log_sigma[..., :1])
        log_masses = jet.log(masses)
        if self.mass_basis is not None:
            odds = self._by_component(params, "mass_coef", layout.n_mass_coef + 1)
            odds = [jet.concatenate([values, np.zeros(1)]) for values in odds]
            log_masses, *slopes = _combined(np.linalg.inv(self.mass_basis.uncentring), odds)
            own += slopes
        errors = []
        for block in self.error_blocks:
            errors.append(block.read(self._block_params(params, block), shrink))
            log_sigma = log_sigma - block.log_sigma_shift(errors[-1])
        common = [coef, *errors, log_sigma[..., :1], shape]
        if layout.gaussian:
            common += spreads.read(params[..., self.where("re_sd", "re_corr")], back, scales)
        return jet.concatenate([*common, *own, log_masses])

    def inward_jacobian(self, params: Array) -> Array:
        return self.inward(jet.Jet(params, {0: np.eye(len(params))}, {})).d(0).T

    def inward_hessian(self, params: Array, score: Array) -> Array:
        """The Hessian of ``score @ inward``."""
        every = np.eye(len(params))
        rows = [self.inward(jet.Jet(params, {0: every, 1: one}, {})).dd(0, 1) for one in every]
        return np.array([(row + np.zeros((len(params), self.size))) @ score for row in rows])


def _combined(matrix: Array, items: list[Any]) -> list[Value]:
    """A matrix times a vector whose items are arrays or jets."""
    return [sum(item * a for item, a in zip(items, row, strict=True)) for row in matrix]
