"""The exponential families. Where there is a dispersion, it is σ²."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from .._types import Array, Value
from . import jet
from .inverse_links import Constraint, Link, OddsPower
from .response import Response

_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Exponential(Response):
    """A family with its link.

    The log-density is ``fit / σ² + normalizer``, and ``fit`` is 0 where the
    mean equals y for the families with a dispersion.
    """

    link: Link | OddsPower
    centre: float  # the overall mean of the response
    unit: float = 1.0  # `eta_unit` at σ = 1

    name: ClassVar[str]
    variance_power: ClassVar[int]

    @property
    def shape_names(self) -> tuple[str, ...]:
        return self.link.shape_names

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return self.link.constraints

    @abstractmethod
    def fit(self, y: Array, trials: Array, eta: Value, shape: Sequence[Value]) -> Value:
        """The part of the log-density that depends on eta, times σ²."""

    @abstractmethod
    def normalizer(self, y: Array, trials: Array, log_sigma: Value) -> Value:
        """The rest of the log-density."""

    @abstractmethod
    def _law(self, mean: Array, variance: float, trials: Any) -> tuple[Any, tuple[Any, ...]]:
        """The scipy distribution and its arguments."""

    def variance(self, mean: Any) -> Any:
        return mean**self.variance_power

    def best_variance(self, deviance: Array) -> Array:
        """The ML estimate of σ² from the mean deviance."""
        return deviance

    def smoothed(self, mean: Array, trials: Array) -> Array:
        """An observed mean, moved to where every link accepts it."""
        return mean

    def reporting_scale(self, shape: Sequence[Value]) -> tuple[Value, Value]:
        return self.link.reporting_scale(shape)

    def eta_unit(self, psi: Array) -> Any:
        return self.unit * np.exp(psi[..., : self.n_scale].sum(-1))

    def outside(self, eta: Array, psi: Array) -> Array:
        beyond = np.zeros(np.shape(eta))
        for constraint in self.constraints:
            beyond[constraint.margin(eta, list(psi[self.n_scale :])) < 0] = 1
        return beyond

    def mean(self, eta: Array, psi: Array) -> Array:
        shape = list(psi[self.n_scale :])
        for constraint in self.constraints:
            if rate := constraint.rate(shape):
                edge = (1e-13 * (abs(constraint.level) or self.unit) - constraint.level) / rate
                eta = np.maximum(eta, edge) if rate > 0 else np.minimum(eta, edge)
        with np.errstate(over="ignore"):
            return self.link.mean(eta, shape)

    def mean_interval(self, mean: Array, half: Array, psi: Array) -> tuple[Array, Array]:
        if not self.variance_power:
            return super().mean_interval(mean, half, psi)
        factor = np.exp(half / (mean + 1e-300))
        return mean / factor, mean * factor

    def _at(self, eta: Array, psi: Array, trials: Any) -> tuple[Any, tuple[Any, ...]]:
        return self._law(self.mean(eta, psi), np.exp(2 * psi[: self.n_scale].sum()), trials)

    def cdf(self, value: Array, eta: Array, psi: Array, trials: Any) -> Array:
        law, arguments = self._at(eta, psi, trials)
        return law.cdf(value, *arguments)

    def ppf(self, q: Any, eta: Array, psi: Array, trials: Any) -> Array:
        law, arguments = self._at(eta, psi, trials)
        return law.ppf(q, *arguments)

    def to_raw(self, value: Array, psi: Array, trials: Any) -> Array:
        return value / trials

    def draw(self, eta: Array, psi: Array, trials: Any, rng: np.random.Generator) -> Array:
        law, arguments = self._at(eta, psi, trials)
        return law.rvs(*arguments, size=eta.shape, random_state=rng) / trials


class Poisson(Exponential):
    name = "Poisson"
    variance_power = 1
    discrete = True

    def fit(self, y: Array, trials: Array, eta: Value, shape: Sequence[Value]) -> Value:
        log_mean = self.link.log_mean(eta, shape)
        return log_mean * y - jet.exp(log_mean)

    def normalizer(self, y: Array, trials: Array, log_sigma: Value) -> Value:
        return -special.gammaln(y + 1)

    def smoothed(self, mean: Array, trials: Array) -> Array:
        return (mean * trials + 0.3) / trials

    def _law(self, mean: Array, variance: float, trials: Any) -> tuple[Any, tuple[Any, ...]]:
        return stats.poisson, (mean,)


class Binomial(Exponential):
    """The response is the proportion of successes."""

    name = "Binomial"
    discrete = True

    def fit(self, y: Array, trials: Array, eta: Value, shape: Sequence[Value]) -> Value:
        log_odds = self.link.log_odds(eta, shape)
        return log_odds * (y * trials) - jet.softplus(log_odds) * trials

    def normalizer(self, y: Array, trials: Array, log_sigma: Value) -> Value:
        return -np.log1p(trials) - special.betaln(y * trials + 1, (1 - y) * trials + 1)

    def variance(self, mean: Any) -> Any:
        return mean * (1 - mean)

    def mean_interval(self, mean: Array, half: Array, psi: Array) -> tuple[Array, Array]:
        mean = np.clip(mean, 1e-300, 1 - 1e-15)
        centre, half = special.logit(mean), half / self.variance(mean)
        return special.expit(centre - half), special.expit(centre + half)

    def smoothed(self, mean: Array, trials: Array) -> Array:
        return (mean * trials + 0.3) / (trials + 0.6)

    def _law(self, mean: Array, variance: float, trials: Any) -> tuple[Any, tuple[Any, ...]]:
        return stats.binom, (np.asarray(trials).astype(np.int64), mean)


class Gaussian(Exponential):
    name = "Gaussian"
    variance_power = 0
    n_scale = 1

    def fit(self, y: Array, trials: Array, eta: Value, shape: Sequence[Value]) -> Value:
        error = self.link.mean(eta, shape) - y
        return error * error * -0.5

    def normalizer(self, y: Array, trials: Array, log_sigma: Value) -> Value:
        return -log_sigma - np.full(len(y), _HALF_LOG_2PI)

    def smoothed(self, mean: Array, trials: Array) -> Array:
        positive = isinstance(self.link, Link) and (
            self.link.exact == "log" or self.link.constraints
        )
        return np.maximum(mean, 0.01 * self.centre) if positive else mean

    def _law(self, mean: Array, variance: float, trials: Any) -> tuple[Any, tuple[Any, ...]]:
        return stats.norm, (mean, np.sqrt(variance))


class Gamma(Exponential):
    name = "Gamma"
    variance_power = 2
    n_scale = 1

    def fit(self, y: Array, trials: Array, eta: Value, shape: Sequence[Value]) -> Value:
        log_ratio = np.log(y) - self.link.log_mean(eta, shape)
        return log_ratio - jet.apply(log_ratio, np.expm1, lambda _, f: (f + 1, f + 1))

    def normalizer(self, y: Array, trials: Array, log_sigma: Value) -> Value:
        shape = jet.exp(-2 * log_sigma)
        return jet.apply(shape, _stirling_gap, lambda v, _: _stirling_slopes(v)) - np.log(y)

    def best_variance(self, deviance: Array) -> Array:
        variance = deviance
        for _ in range(8):  # the equation is close to linear in the variance
            slope, bend = _stirling_slopes(1 / variance)
            variance = variance + (slope - deviance / 2) * variance**2 / bend
        return variance

    def _law(self, mean: Array, variance: float, trials: Any) -> tuple[Any, tuple[Any, ...]]:
        return stats.gamma, (1 / variance, 0, mean * variance)


def _stirling_gap(v: Array) -> Array:
    """``v log v - v - log Γ(v)``, by Stirling's series where that cancels."""
    series = 0.5 * np.log(v) - _HALF_LOG_2PI - 1 / (12 * v)
    return np.where(v > 1e4, series, v * np.log(v) - v - special.gammaln(v))


def _stirling_slopes(v: Array) -> tuple[Array, Array]:
    return (
        np.where(v > 1e4, 0.5 / v + 1 / (12 * v**2), np.log(v) - special.psi(v)),
        np.where(v > 1e4, -0.5 / v**2 - 1 / (6 * v**3), 1 / v - special.zeta(2, v)),
    )


class InverseGaussian(Exponential):
    name = "InverseGaussian"
    variance_power = 3
    n_scale = 1

    def fit(self, y: Array, trials: Array, eta: Value, shape: Sequence[Value]) -> Value:
        error = jet.exp(-self.link.log_mean(eta, shape)) * y - 1
        return error * error * (-0.5 / y)

    def normalizer(self, y: Array, trials: Array, log_sigma: Value) -> Value:
        return -log_sigma - (_HALF_LOG_2PI + 1.5 * np.log(y))

    def _law(self, mean: Array, variance: float, trials: Any) -> tuple[Any, tuple[Any, ...]]:
        return stats.invgauss, (mean * variance, 0, 1 / variance)


FAMILIES: dict[str, type[Exponential]] = {
    "Poisson": Poisson,
    "Binomial": Binomial,
    "Gaussian": Gaussian,
    "Gamma": Gamma,
    "InverseGaussian": InverseGaussian,
}
