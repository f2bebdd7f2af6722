"""Means, quantiles and their gradients, for rows with given mixing weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._likelihood.parameters import Parametrization
from .._types import Array

Quantity = Callable[[Array, Array], Array]  # of eta (n × K) and psi

_BISECTIONS = 64


@dataclass(frozen=True)
class Predictor:
    """A fitted vector ``x`` applied to some rows."""

    parameters: Parametrization
    x: Array
    exog: Array  # n × p, as the user gave it
    offset: Any
    trials: Any
    weights: Array  # n × K
    known: Array  # whether each row's weights are a posterior, not the masses

    @property
    def psi(self) -> Array:
        return self.parameters.layout.psi(self.x)

    @property
    def eta(self) -> Array:
        layout = self.parameters.layout
        fixed = layout.coef(self.x) @ self.parameters.basis.project(self.exog) + self.offset
        return fixed[:, None] + layout.points(self.x)

    def average(self, values: Array) -> Array:
        # A point with no weight must not pass on an infinite value.
        return (self.weights * np.where(self.weights > 1e-100, values, 0)).sum(1)

    def linear(self) -> Array:
        origin, slope = self.parameters.scale(self.x)
        return origin + slope * self.average(self.eta)

    def _means(self) -> Array:
        eta, needed = self.eta, self.weights > 1e-100
        means = np.zeros(eta.shape)
        means[needed] = self.parameters.response.mean(eta[needed], self.psi)
        return means

    def mean(self) -> Array:
        return self.average(self._means())

    def doubt(self, for_mean: bool) -> Array:
        """How much each row's prediction owes to the rule for impossible values."""
        response = self.parameters.response
        return self.average(
            (response.mean_doubt if for_mean else response.outside)(self.eta, self.psi)
        )

    def quantile(self, q: float) -> Array:
        """Invert the mixture's distribution function, between its components' quantiles."""
        response, eta, psi = self.parameters.response, self.eta, self.psi
        trials = np.reshape(self.trials, (-1, 1))
        ends = response.ppf(q, eta, psi, trials)
        ends = np.where(self.weights > 1e-100, ends, np.nan)
        low, high = np.nanmin(ends, axis=1) - response.discrete, np.nanmax(ends, axis=1)
        for _ in range(_BISECTIONS):
            middle = np.floor((low + high) / 2) if response.discrete else (low + high) / 2
            if not np.any((low < middle) & (middle < high)):
                break
            reached = self.average(response.cdf(middle[:, None], eta, psi, trials)) >= q
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return response.to_raw(high, psi, self.trials)

    def widened(self, factor: float) -> Predictor:
        x = self.x.copy()
        self.parameters.layout.log_sigma(x)[:] += np.log(factor)
        return replace(self, x=x)

    def _step(self, eta: Array, size: float) -> Array:
        """A step in eta that is small for the model and stays inside the link's domain."""
        response = self.parameters.response
        step = np.full(eta.shape, size * response.eta_unit(self.psi))
        shape = list(self.parameters.layout.shape(self.x))
        for constraint in response.constraints:
            room = np.abs(constraint.margin(eta, shape) / (constraint.rate(shape) or 1e-300))
            step = np.minimum(step, np.maximum(size * room, 1e-7 * step))
        return step

    def slope(self, eta: Array, psi: Array) -> Array:
        """The derivative of the mean in eta."""
        step, mean = self._step(eta, 1e-4), self.parameters.response.mean
        return (mean(eta + step, psi) - mean(eta - step, psi)) / (2 * step)

    def with_gradient(self, quantity: Quantity) -> tuple[Array, Array]:
        """Each row's average of a quantity, and its gradient in ``x`` (n × d).

        Posterior weights count as fixed.
        """
        layout, eta, psi = self.parameters.layout, self.eta, self.psi
        values, step = quantity(eta, psi), self._step(eta, 1e-3)
        average = self.average(values)
        gradient = np.zeros((len(eta), len(self.x)))
        slopes = (quantity(eta + step, psi) - quantity(eta - step, psi)) / (2 * step)
        layout.points(gradient)[:] = self.weights * slopes
        layout.coef(gradient)[:] = (
            self.parameters.basis.project(self.exog) * self.average(slopes)
        ).T
        for i in np.flatnonzero(np.append(np.ones(layout.n_scale), self.parameters.free)):
            shift = 1e-4 * np.eye(len(psi))[i]
            change = quantity(eta, psi + shift) - quantity(eta, psi - shift)
            layout.psi(gradient)[:, i] = self.average(change) / 2e-4
        spread = self.weights * (values - average[:, None])
        layout.log_masses(gradient)[:] = spread * ~self.known[:, None]
        return average, gradient

    def mean_with_error(self, covariance: Array) -> tuple[Array, Array]:
        """The mean and its error; a known group adds the doubt about its mass point."""
        mean, gradient = self.with_gradient(self.parameters.response.mean)
        variance = (gradient @ covariance * gradient).sum(1)
        if self.known.any():
            variance += self.known * self.average((self._means() - mean[:, None]) ** 2)
        return mean, np.sqrt(np.maximum(variance, 0))
