"""The map between internal vectors and the parameters that users see."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._families import jet
from .._families.response import Response
from .._fitting.problem import Problem, normal_quadrature
from .._types import Array
from .design import Basis
from .kernel import Kernel
from .layout import Layout


@dataclass(frozen=True)
class Parametrization:
    """Everything about a model but its data.

    The reported order is coefficients, mixing distribution, σ, free shapes.
    The coefficients and the mixing distribution's locations, together the
    *linear* parameters, are ``origin + slope * (linear map of x)``, where
    origin and slope depend on the shape parameters.
    """

    response: Response
    basis: Basis
    coef_names: list[str]
    k: int
    gaussian: bool
    ranges: Array  # of the shape parameters on the internal scale, a row each
    fixed: Array  # their values, NaN where estimated

    @cached_property
    def layout(self) -> Layout:
        return Layout(len(self.coef_names), self.response.n_scale, len(self.fixed))

    @property
    def free(self) -> Array:
        return np.isnan(self.fixed)

    def problem(self, kernel: Kernel) -> Problem:
        bounds = np.where(self.free[:, None], self.ranges, self.fixed[:, None])
        return Problem(kernel, self.k, bounds, self.gaussian and self.k > 1)

    @cached_property
    def roles(self) -> Array:
        """What each reported parameter is, without its number."""
        mixing = ["mass_point"] * self.k + ["mass_prob"] * (self.k - 1)
        return np.array(
            ["coef"] * self.layout.n_coef
            + (["re_mean", "re_sd"][: self.k] if self.gaussian else mixing)
            + ["sigma"] * self.layout.n_scale
            + [
                name
                for name, free in zip(self.response.shape_names, self.free, strict=True)
                if free
            ]
        )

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

    @cached_property
    def _linear(self) -> tuple[Array, Array, Array, Array]:
        """The linear parameters' places in x, the maps to and from x, and which are locations."""
        p, k = self.layout.n_coef, self.k
        to_points = np.eye(k)
        if self.gaussian:
            to_points = np.vander(normal_quadrature(k)[0], min(k, 2), increasing=True)
        from_points = np.linalg.pinv(to_points) if self.gaussian else to_points
        zeros, centre = np.zeros((p, len(from_points))), self.basis.centre
        inward = np.block([[self.basis.factor, zeros], [np.tile(centre, (k, 1)), to_points]])
        shift = from_points.sum(1).round(12)
        outward = np.block(
            [
                [self.basis.inverse, np.zeros((p, k))],
                [-np.outer(shift, centre @ self.basis.inverse), from_points],
            ]
        )
        places = np.r_[:p, self.layout.n_common : self.layout.n_common + k]
        return places, inward, outward, np.concatenate([np.zeros(p), shift])

    @property
    def _shapes(self) -> Array:
        return self.where("lmbda", "gamma")

    def _scale(self, shape: Array) -> tuple[jet.Jet, jet.Jet]:
        origin, log_slope = self.response.reporting_scale(jet.variables(shape))
        return jet.lift(origin), jet.lift(log_slope)

    def scale(self, x: Array) -> tuple[float, float]:
        """The origin and slope that take eta to the reported scale."""
        origin, log_slope = self.response.reporting_scale(list(self.layout.shape(x)))
        return float(origin), float(np.exp(log_slope))

    def shapes(self, x: Array) -> Array:
        """λ and γ, fixed or not."""
        shape = self.layout.shape(x).copy()
        shape[1:] = np.exp(shape[1:])
        return shape

    def mass_points(self, x: Array) -> Array:
        origin, slope = self.scale(x)
        centre = self.basis.centre @ self.basis.inverse @ self.layout.coef(x)
        return origin + slope * (self.layout.points(x) - centre)

    def outward(self, x: Array) -> Array:
        """The reported parameters at an internal vector."""
        places, _, outward, located = self._linear
        origin, slope = self.scale(x)
        params = np.empty(len(self.roles))
        params[: len(located)] = slope * (outward @ x[places]) + np.where(located, origin, 0)
        spread = self.where("re_sd")
        params[spread] = np.maximum(params[spread], 0)  # rounding can take 0 below itself
        params[self.where("mass_prob")] = self._probs(x)
        params[self.where("sigma")] = slope * np.exp(self.layout.log_sigma(x))
        params[self._shapes] = self.shapes(x)[self.free]
        return params

    def _probs(self, x: Array) -> Array:
        return np.exp(self.layout.log_masses(x))[: len(self.where("mass_prob"))]

    def outward_jacobian(self, x: Array) -> Array:
        """The derivatives of `outward`, with the masses kept summing to 1."""
        layout = self.layout
        places, _, outward, located = self._linear
        origin, log_slope = self._scale(layout.shape(x))
        slope = np.exp(log_slope.value)
        jacobian = np.zeros((len(self.roles), self.size))
        scaled = np.zeros(len(self.roles))  # the part of each parameter that moves with the slope
        jacobian[: len(located), places] = slope * outward
        scaled[: len(located)] = slope * (outward @ x[places])
        sigma = self.where("sigma")
        scaled[sigma] = slope * np.exp(layout.log_sigma(x))
        jacobian[sigma, layout.n_coef] = scaled[sigma]
        probs, masses = self._probs(x), np.exp(layout.log_masses(x))
        jacobian[self.where("mass_prob"), -self.k :] = probs[:, None] * (
            np.eye(self.k)[: len(probs)] - masses
        )
        for row, i in zip(self._shapes, np.flatnonzero(self.free).tolist(), strict=True):
            column = jacobian[:, layout.i_lmbda + i]
            column[:] = scaled * log_slope.d(i)
            column[: len(located)] += located * origin.d(i)
            column[row] = self.shapes(x)[i] if i else 1.0
        return jacobian

    def _masses(self, params: Array) -> Array:
        if self.gaussian:
            return normal_quadrature(self.k)[1]
        probs = params[self.where("mass_prob")]
        last = 1 - probs.sum()
        return np.append(probs, 0.0 if -1e-12 < last < 0 else last)

    def is_valid(self, params: Array) -> bool:
        positive = params[self.where("sigma", "gamma")] > 0
        return bool(positive.all() and np.all(self._masses(params) >= 0))

    def _inward_jets(self, params: Array) -> tuple[list[jet.Jet], jet.Jet, jet.Jet, jet.Jet]:
        """Internal shapes, the origin, 1/slope and log slope, in the free reported shapes."""
        given = iter(jet.variables(params[self._shapes]))
        shape = [
            (jet.log(next(given)) if i else next(given)) if free else jet.lift(self.fixed[i])
            for i, free in enumerate(self.free)
        ]
        origin, log_slope = map(jet.lift, self.response.reporting_scale(shape))
        return shape, origin, jet.exp(-log_slope), log_slope

    def inward(self, params: Array) -> Array:
        """The internal vector of reported parameters."""
        layout, x = self.layout, np.empty(self.size)
        places, inward, _, located = self._linear
        shape, origin, shrink, log_slope = self._inward_jets(params)
        x[places] = inward @ (params[: len(located)] - located * origin.value) * shrink.value
        layout.log_sigma(x)[:] = np.log(params[self.where("sigma")]) - log_slope.value
        layout.shape(x)[:] = [value.value for value in shape]
        layout.log_masses(x)[:] = np.log(np.maximum(self._masses(params), 1e-300))
        return x

    def inward_derivatives(self, params: Array, score: Array) -> tuple[Array, Array]:
        """The Jacobian of `inward`, and the Hessian of ``score @ inward``."""
        layout, n = self.layout, len(params)
        places, inward, _, located = self._linear
        shape, origin, shrink, log_slope = self._inward_jets(params)
        linear = (inward @ params[: len(located)] - origin * (inward @ located)) * shrink
        jacobian, hessian = np.zeros((self.size, n)), np.zeros((n, n))
        jacobian[places, : len(located)] = inward * shrink.value
        sigma, sigma_score = self.where("sigma"), layout.log_sigma(score).sum()
        jacobian[layout.n_coef, sigma] = 1 / params[sigma]
        hessian[sigma, sigma] = -sigma_score / params[sigma] ** 2

        if (probs := self.where("mass_prob")).size:
            slopes = np.vstack([np.eye(len(probs)), -np.ones(len(probs))])
            slopes /= np.maximum(self._masses(params), 1e-150)[:, None]
            jacobian[-self.k :, probs] = slopes
            hessian[np.ix_(probs, probs)] = -(slopes.T * layout.log_masses(score)) @ slopes

        for i, a in enumerate(self._shapes):
            jacobian[places, a] = linear.d(i)
            layout.log_sigma(jacobian[:, a])[:] = -log_slope.d(i)
            layout.shape(jacobian[:, a])[:] = [value.d(i) for value in shape]
            hessian[a, : len(located)] = score[places] @ inward * shrink.d(i)
            hessian[: len(located), a] = hessian[a, : len(located)]
            for j, b in enumerate(self._shapes):
                hessian[a, b] = (
                    np.sum(score[places] * linear.dd(i, j))
                    - sigma_score * log_slope.dd(i, j)
                    + layout.shape(score) @ [value.dd(i, j) for value in shape]
                )
        return jacobian, hessian
