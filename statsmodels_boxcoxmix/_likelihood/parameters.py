"""The map between internal vectors and the parameters that users see."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._families import jet
from .._families.response import Response
from .._types import Array, Value
from .design import Basis
from .layout import Layout
from .mixing import Mixing


@dataclass(frozen=True)
class Parametrization:
    """Everything about a model but its data.

    The reported order is coefficients, mixing distribution, σ, free shapes. The
    maps take jets, which gives their derivatives.
    """

    response: Response
    basis: Basis
    coef_names: list[str]
    k: int
    mixing: Mixing
    ranges: Array  # of the shape parameters on the internal scale, a row each
    fixed: Array  # their values, NaN where estimated

    @cached_property
    def layout(self) -> Layout:
        return Layout(len(self.coef_names), self.response.n_scale, len(self.fixed))

    @property
    def free(self) -> Array:
        return np.isnan(self.fixed)

    @property
    def bounds(self) -> Array:
        """`ranges`, with equal ends for the shapes that are fixed."""
        return np.where(self.free[:, None], self.ranges, self.fixed[:, None])

    @cached_property
    def roles(self) -> Array:
        """What each reported parameter is, without its number."""
        coef, sigma = ["coef"] * self.layout.n_coef, ["sigma"] * self.layout.n_scale
        shapes = np.array(self.response.shape_names, dtype=str)[self.free]
        return np.array([*coef, *self.mixing.roles(self.k), *sigma, *shapes])

    @cached_property
    def names(self) -> list[str]:
        names = list(self.coef_names)
        for i, role in enumerate(self.roles.tolist()[len(names) :], start=len(names)):
            number = i - int(np.argmax(self.roles == role))
            name = f"{role}[{number}]" if role.startswith("mass") else role
            while name in names:
                name += "_"
            names.append(name)
        return names

    def where(self, *roles: str) -> Array:
        return np.flatnonzero(np.isin(self.roles, roles))

    @property
    def count(self) -> int:
        """The number of parameters in AIC and BIC, which leaves out σ."""
        return len(self.roles) - self.layout.n_scale

    @property
    def size(self) -> int:
        return self.layout.n_common + 2 * self.k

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

    def _uncentred(self, x: Value) -> tuple[Value, Value]:
        """The coefficients of the user's covariates, and the points where those are 0."""
        coef = self.layout.coef(x) @ self.basis.inverse.T
        return coef, self.layout.points(x) - coef @ self.basis.centre[:, None]

    def mass_points(self, x: Array) -> Array:
        origin, slope = self.scale(x)
        return origin + slope * self._uncentred(x)[1]

    def _outward(self, x: Value) -> Value:
        layout, (coef, points) = self.layout, self._uncentred(x)
        origin, log_slope = self._scale(layout.shape(x))
        slope = jet.exp(log_slope)
        mixing = self.mixing.report(points * slope, layout.log_masses(x), origin)
        sigma = jet.exp(layout.log_sigma(x)) * slope
        return jet.concatenate([coef * slope, *mixing, sigma, self.shapes(x)[..., self.free]])

    def outward(self, x: Array) -> Array:
        """The reported parameters at an internal vector."""
        params, spread = self._outward(x), self.where("re_sd")
        params[spread] = np.maximum(params[spread], 0)  # rounding can take 0 below itself
        return params

    def outward_jacobian(self, x: Array) -> Array:
        """The derivatives of `outward`; those in a fixed shape are 0."""
        directions = np.eye(len(x))
        self.layout.shape(directions)[:, ~self.free] = 0
        return self._outward(jet.Jet(x, {0: directions}, {})).d(0).T

    def _mixture(self, params: Value, origin: Value) -> tuple[Value, Value]:
        own = self.where(*self.mixing.roles(self.k))
        return self.mixing.read(params[..., own], origin, self.k)

    def is_valid(self, params: Array) -> bool:
        positive = params[self.where("sigma", "gamma")] > 0
        return bool(positive.all() and np.all(self._mixture(params, 0.0)[1] > -1e-12))

    def inward(self, params: Value) -> Value:
        """The internal vector of reported parameters."""
        given = [params[..., self.where("lmbda")], jet.log(params[..., self.where("gamma")])]
        places = np.eye(self.layout.n_shape)[self.free]
        shape = jet.concatenate(given) @ places + np.nan_to_num(self.fixed)
        origin, log_slope = self._scale(shape)
        shrink, (points, masses) = jet.exp(-log_slope), self._mixture(params, origin)
        coef = params[..., self.where("coef")] * shrink
        points = points * shrink + coef @ self.basis.centre[:, None]
        log_sigma = jet.log(params[..., self.where("sigma")]) - log_slope
        log_masses = jet.log(masses + np.maximum(1e-150 - jet.lift(masses).value, 0) + 1e-150)
        return jet.concatenate([coef @ self.basis.factor.T, log_sigma, shape, points, log_masses])

    def inward_jacobian(self, params: Array) -> Array:
        return self.inward(jet.Jet(params, {0: np.eye(len(params))}, {})).d(0).T

    def inward_hessian(self, params: Array, score: Array) -> Array:
        """The Hessian of ``score @ inward``."""
        every = np.eye(len(params))
        rows = [self.inward(jet.Jet(params, {0: every, 1: one}, {})).dd(0, 1) for one in every]
        return np.array([(row + np.zeros((len(params), self.size))) @ score for row in rows])
