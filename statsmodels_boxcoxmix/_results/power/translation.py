"""One response's estimates, written as the vector of a mixture with a single component.

What a mixture cannot express, such as REML, no intercept, uncorrelated effects or a λ that other
responses inform, is carried by that vector's value and by its covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._families.transformed import TransformedNormal
from ..._fitting.power_problem import SeparateLikelihood
from ..._likelihood.gaussian_errors import Errors
from ..._likelihood.mixed_errors import Mixed
from ..._likelihood.parameters import Parametrization
from ..._types import Array
from .crossed import LevelEffects
from .power_estimates import PowerEstimates


def errors_of(res: PowerEstimates, i: int) -> Errors:
    likelihood = res._likelihood
    own = likelihood.parts[i] if isinstance(likelihood, SeparateLikelihood) else likelihood
    return own.errors


def _triangular(loadings: Array, like: Array | None) -> Array:
    """The lower triangle with the same outer product, its columns signed ``like`` another's."""
    padded = np.vstack([loadings.T, np.zeros((len(loadings),) * 2)])
    factor = np.asarray(np.linalg.qr(padded, mode="r")).T
    factor = factor * np.where(np.diag(factor) < 0, -1, 1)
    return factor if like is None else factor * np.where((factor * like).sum(0) < 0, -1, 1)


def _power_covariance(res: PowerEstimates) -> Array:
    """Of the power likelihood's vector: the shapes', extended to the variance parameters."""
    shapes, n = np.nan_to_num(res._covariance), len(res._covariance)
    if n == res._best.x.shape[1]:
        return shapes
    information = -res._likelihood.derivatives(res._best.x)[2][0]
    values, vectors = np.linalg.eigh(information[n:, n:])
    known = values > 1e-6 * max(values.max(), 1)  # a variance of 0 leaves its correlations free
    given_shapes = vectors[:, known] / values[known] @ vectors[:, known].T
    ridge = np.vstack([np.eye(n), -given_shapes @ information[n:, :n]])
    return ridge @ shapes @ ridge.T + linalg.block_diag(0 * shapes, given_shapes)


class Translation:
    """The mixture's vector ``x``, its `covariance`, and the posterior of any random effects.

    The power likelihood has a vector of its own, with the shapes and the variance parameters. The
    coefficients and σ are functions of that, about which they vary as in least squares.
    """

    def __init__(self, res: PowerEstimates, i: int, parameters: Parametrization) -> None:
        structure, n_shape = res._structure, len(res._covariance)
        self._res, self._parameters, self._errors = res, parameters, errors_of(res, i)
        self._shape_places, self._first_variance = np.arange(i, n_shape, res._m), n_shape
        order = structure.order(i)
        kept = [structure.sample.exog_names.index(name) for name in parameters.coef_names]
        design = parameters.design(structure.rows.exog[order][:, kept])
        self._y, n = structure.rows.endog[order, i], len(order)
        # The mixture's covariates are orthonormal, so a projection on them is a product.
        z = np.ones((1, n)) if design.z is None else design.z
        self._coefficient_map = np.vstack([design.x, z]) @ self._errors.covariates.T / n
        self._terms = self._errors.terms if isinstance(self._errors, Mixed) else []
        self._effect_maps = [z @ term.z.T / n for term in self._terms]
        self._vector = res._best.x[0]
        self.x, self._root = self._at(self._vector, None)

    def _transformed(self, vector: Array) -> tuple[Array, float]:
        """The response that the power likelihood models, and its origin on the mixture's scale."""
        response, shape = self._parameters.response, list(vector[self._shape_places])
        assert isinstance(response, TransformedNormal)
        origin = 0.0
        if not self._errors.has_constant:  # then the textbook origin is part of the model
            origin, log_slope = response.power.textbook(shape)
            origin *= np.exp(-log_slope) / response.unit
        return response.transform(self._y, shape) + origin, origin

    def _at(self, vector: Array, like: Array | None) -> tuple[Array, Array]:
        """The mixture's vector for a power likelihood's, and a root of its covariance given that.

        ``like`` is a nearby result, whose signs the effects' Cholesky factor is to share.
        """
        layout, variances = self._parameters.layout, vector[self._first_variance :]
        t, origin = self._transformed(vector)
        best = self._errors.coefficients(t, variances)
        x, places = np.zeros(self._parameters.size), np.arange(self._parameters.size)
        linear = np.append(layout.coef(places), layout.effects(places))
        x[linear] = self._coefficient_map @ best.values
        layout.shape(x)[:] = vector[self._shape_places]
        layout.points(x)[:] -= origin
        layout.log_sigma(x)[:] = np.log(best.sigma)
        if self._terms:  # a row of new levels has the effects of all the factors, added up
            pairs = zip(self._effect_maps, self._terms, strict=True)
            loadings = best.sigma * np.hstack([own @ term.factor(variances) for own, term in pairs])
            factor = _triangular(loadings, None if like is None else layout.factor(like))
            layout.factor_entries(x)[:] = factor[layout.triangle]
        root = np.zeros((len(x), self._errors.rank + 1))  # for the coefficients, and then for σ
        root[linear, :-1] = self._coefficient_map @ best.root
        log_sigma_error = 1 / np.sqrt(2 * len(t) * self._errors.jacobian_share)
        layout.log_sigma(root[:, -1])[:] = log_sigma_error
        layout.factor_entries(root[:, -1])[:] = layout.factor_entries(x) * log_sigma_error
        return x, root

    def _jacobian(self, function: Callable[[Array], Array], size: int) -> Array:
        """Of a function of the power likelihood's vector, by central differences."""
        vector, jacobian = self._vector, np.zeros((size, len(self._vector)))
        for j in [*self._shape_places, *range(self._first_variance, len(vector))]:
            step = 1e-5 * self._res._likelihood.typical * (np.arange(len(vector)) == j)
            jacobian[:, j] = (function(vector + step) - function(vector - step)) / (2 * step[j])
        return jacobian

    @cached_property
    def _slopes(self) -> Array:
        return self._jacobian(lambda vector: self._at(vector, self.x)[0], len(self.x))

    @cached_property
    def _cross_covariance(self) -> Array:
        """Between the power likelihood's vector and ``x``."""
        return _power_covariance(self._res) @ self._slopes.T

    @property
    def covariance(self) -> Array:
        """Of ``x``: the inverse of the observed information."""
        return self._root @ self._root.T + self._slopes @ self._cross_covariance

    def level_effects(self) -> LevelEffects | None:
        """None without random effects."""
        errors, layout, first = self._errors, self._parameters.layout, self._first_variance
        if not isinstance(errors, Mixed):
            return None

        def means(vector: Array) -> Array:
            return errors.posterior_means(
                errors.solve(self._transformed(vector)[0], vector[first:])
            )

        variances, sigma = self._vector[first:], np.exp(layout.log_sigma(self.x).item())
        posterior, by_coefficients = errors.posterior(self._transformed(self._vector)[0], variances)
        # The means' regression on x is their derivative in it, if x determines them. With several
        # factors it nearly does: it lacks only how their total variance is divided.
        with_x = by_coefficients @ self._root[:, :-1].T
        with_x += self._jacobian(means, len(posterior.means)) @ self._cross_covariance
        factors = [sigma * term.factor(variances) for term in self._terms]
        return LevelEffects(
            labels=[factor.labels for factor in self._res._structure.factors],
            maps=self._effect_maps,
            covariances=[factor @ factor.T for factor in factors],
            posterior=posterior,
            mean=layout.effects(self.x)[0],
            places=layout.effects(np.arange(len(self.x)))[0],
            drift=with_x @ _generalized_inverse(self.covariance),
        )


def _generalized_inverse(covariance: Array) -> Array:
    """Whatever the units of its coordinates, some of which may not vary."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.outer(*[np.where(errors > 1e-12, errors, np.inf)] * 2)
    return np.linalg.pinv(covariance / scale, 1e-10, hermitian=True) / scale
