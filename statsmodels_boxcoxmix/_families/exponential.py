"""The exponential families. Where there is a dispersion, it is σ²."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from .._types import Array, Value
from . import jet
from .inverse_links import Constraint, Link, OddsPower
from .response import HALF_LOG_2PI, Cases, Response, Rows


@dataclass(frozen=True)
class Exponential(Response):
    """A family with its link.

    A row of weight ``w`` is the mean of ``w`` observations: for a binomial, its trials.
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

    @cached_property
    def pole(self) -> Constraint | None:
        for limit in self.constraints if not self.shape_names else ():
            edge = Cases(np.array([-limit.level / limit.slope]), 0.0, [], {})
            if not self.mean(edge)[0] < 1e3 * abs(self.centre) + 1:
                return limit
        return None

    @abstractmethod
    def _distribution(self, mean: Array, at: Cases) -> tuple[Any, tuple[Any, ...]]:
        """The scipy distribution of the response (if discrete, times its weight)."""

    def is_possible(self, rows: Rows) -> Array:
        y = rows["y"]
        if not self.discrete:
            return np.isfinite(y) & ((y > 0) | (not self.variance_power))
        count = y * rows.get("weights", 1.0)
        return (np.abs(count - count.round()) <= 1e-6 * np.maximum(count, 1)) & (
            self.variance(y) >= 0
        )

    def pooled_eta(self, rows: Rows, total: Callable[[Array], Array], shape: list[Array]) -> Array:
        weights = rows.get("weights", np.ones(len(rows["y"])))
        counts = total(weights)
        means = total(rows["y"] * weights) / np.where(counts > 0, counts, 1)
        return self.link.eta(self.smoothed(means, counts), shape)

    def typical_eta(self, shape: list[Array]) -> Any:
        return self.link.eta(np.array([self.centre]), shape)

    def log_sigma_floor(self, y: Array) -> float:
        return float(np.log(1e-7 * (np.std(y) or 1.0) / np.sqrt(self.variance(self.centre))))

    def variance(self, mean: Any) -> Any:
        return mean**self.variance_power

    def row_variance(self, mean: Array, log_sigma: Any) -> Array:
        """Of a row of unit weight, with its dispersion."""
        return self.variance(mean) * np.exp(2 * log_sigma)

    def smoothed(self, mean: Array, trials: Array) -> Array:
        """An observed mean, moved to where every link accepts it."""
        return mean

    def reporting_scale(self, shape: Sequence[Value]) -> tuple[Value, Value]:
        return self.link.reporting_scale(shape)

    def eta_unit(self, psi: Array) -> Any:
        return self.unit * np.exp(psi[..., : self.n_scale].sum(-1))

    def clipped(self, eta: Array, shape: Sequence[Value]) -> Array:
        for constraint in self.constraints:
            rate, least = constraint.rate(shape), 1e-13 * (abs(constraint.level) or self.unit)
            edge = (least - constraint.level) / np.where(rate == 0, 1.0, rate)
            eta = np.where(constraint.margin(eta, shape) < least, edge, eta)
        return eta

    def outside(self, at: Cases) -> Array:
        beyond = np.zeros(np.shape(at.eta))
        for constraint in self.constraints:
            beyond[constraint.margin(at.eta, at.shape) < 0] = 1
        return beyond

    def mean(self, at: Cases) -> Array:
        with np.errstate(over="ignore"):
            return self.link.mean(self.clipped(at.eta, at.shape), at.shape)

    def mean_interval(self, mean: Array, half: Array, shape: list[float]) -> tuple[Array, Array]:
        if not self.variance_power:
            return super().mean_interval(mean, half, shape)
        factor = np.exp(half / (mean + 1e-300))
        return mean / factor, mean * factor

    def _distribution_at(self, at: Cases) -> tuple[Any, tuple[Any, ...]]:
        return self._distribution(self.mean(at), at)

    def probabilities(self, y: Array, at: Cases) -> tuple[Array, Array, Array]:
        distribution, arguments = self._distribution_at(at)
        if not self.discrete:
            below = distribution.cdf(y, *arguments)
            return below, np.zeros(below.shape), distribution.sf(y, *arguments)
        count = y * at.weights
        count = np.where(np.abs(count - np.round(count)) < 1e-6, np.round(count), count)
        below, whole = distribution.cdf(np.ceil(count) - 1, *arguments), np.floor(count)
        return (
            below,
            distribution.pmf(whole, *arguments) * (whole == count),
            distribution.sf(whole, *arguments),
        )

    def cdf(self, value: Array, at: Cases) -> Array:
        distribution, arguments = self._distribution_at(at)
        return distribution.cdf(value, *arguments)

    def ppf(self, q: Any, at: Cases) -> Array:
        distribution, arguments = self._distribution_at(at)
        return distribution.ppf(q, *arguments)

    def to_raw(self, value: Array, at: Cases) -> Array:
        return value / (np.where(at.weights > 0, at.weights, 1) if self.discrete else 1.0)

    def draw(self, at: Cases, rng: np.random.Generator) -> Array:
        distribution, arguments = self._distribution_at(at)
        return self.to_raw(distribution.rvs(*arguments, size=at.eta.shape, random_state=rng), at)


class _Scaled(Exponential):
    """The log-density is ``fit * w / σ²`` and terms that are free of the mean."""

    @abstractmethod
    def fit(self, y: Array, eta: Value, shape: Sequence[Value]) -> Value:
        """The part of the log-density that depends on eta, at unit weight and dispersion."""

    def normalizer(self, log_precision: Value) -> Value:
        """The part that depends on ``log(w / σ²)`` alone."""
        return log_precision * 0.5

    def log_density(self, rows: Rows, etas: list[Value], psi: list[Value]) -> Value:
        fit, weights = self.fit(rows["y"], etas[0], psi[self.n_scale :]), rows.get("weights")
        if not self.n_scale:
            return fit if weights is None else fit * weights
        log_precision = psi[0] * -2.0 + (0.0 if weights is None else np.log(weights))
        return fit * jet.exp(log_precision) + self.normalizer(log_precision)


class Counts(Exponential):
    """The response is a count over its weight."""

    variance_power = 1
    discrete = True

    def log_constant(self, rows: Rows) -> Array:
        weights = rows.get("weights", 1.0)
        return rows["y"] * weights * np.log(weights) - special.gammaln(rows["y"] * weights + 1)

    def smoothed(self, mean: Array, trials: Array) -> Array:
        return (mean * trials + 0.3) / trials


class Poisson(Counts, _Scaled):
    name = "Poisson"

    def fit(self, y: Array, eta: Value, shape: Sequence[Value]) -> Value:
        log_mean = self.link.log_mean(eta, shape)
        return log_mean * y - jet.exp(log_mean)

    def _distribution(self, mean: Array, at: Cases) -> tuple[Any, tuple[Any, ...]]:
        return stats.poisson, (mean * at.weights,)


@dataclass(frozen=True)
class Binomial(_Scaled):
    """The response is the proportion of successes, or 0 in a row with no trials."""

    levels: tuple[Any, ...] = ()  # failure and success, if an array of labels gave them

    name = "Binomial"
    discrete = True

    def fit(self, y: Array, eta: Value, shape: Sequence[Value]) -> Value:
        return self.link.log_chance(y, eta, shape)

    def log_density(self, rows: Rows, etas: list[Value], psi: list[Value]) -> Value:
        if not np.all(tried := rows.get("weights", 1.0) > 0):  # 0 times an overflow is not 0
            eta = jet.lift(etas[0]).value
            typical = np.where(tried, 0, self.typical_eta([jet.lift(a).value for a in psi]) - eta)
            etas = [etas[0] + typical]
        return super().log_density(rows, etas, psi)

    def log_constant(self, rows: Rows) -> Array:
        y, trials = rows["y"], rows.get("weights", 1.0)
        return -np.log1p(trials) - special.betaln(y * trials + 1, (1 - y) * trials + 1)

    def variance(self, mean: Any) -> Any:
        return mean * (1 - mean)

    def mean_interval(self, mean: Array, half: Array, shape: list[float]) -> tuple[Array, Array]:
        mean = np.clip(mean, 1e-300, 1 - 1e-15)
        centre, half = special.logit(mean), half / self.variance(mean)
        return special.expit(centre - half), special.expit(centre + half)

    def smoothed(self, mean: Array, trials: Array) -> Array:
        return (mean * trials + 0.3) / (trials + 0.6)

    def _distribution(self, mean: Array, at: Cases) -> tuple[Any, tuple[Any, ...]]:
        return stats.binom, (np.asarray(at.weights).astype(np.int64), mean)


class Gaussian(_Scaled):
    name = "Gaussian"
    variance_power = 0
    n_scale = 1

    def fit(self, y: Array, eta: Value, shape: Sequence[Value]) -> Value:
        error = self.link.mean(eta, shape) - y
        return error * error * -0.5

    def log_constant(self, rows: Rows) -> Array:
        return np.full(len(rows["y"]), -HALF_LOG_2PI)

    def smoothed(self, mean: Array, trials: Array) -> Array:
        positive = isinstance(self.link, Link) and (
            self.link.exact == "log" or self.link.constraints
        )
        return np.maximum(mean, 0.01 * self.centre) if positive else mean

    def _distribution(self, mean: Array, at: Cases) -> tuple[Any, tuple[Any, ...]]:
        return stats.norm, (mean, at.sigma / np.sqrt(at.weights))


class Gamma(_Scaled):
    name = "Gamma"
    variance_power = 2
    n_scale = 1

    def fit(self, y: Array, eta: Value, shape: Sequence[Value]) -> Value:
        log_ratio = np.log(y) - self.link.log_mean(eta, shape)
        return log_ratio - jet.apply(log_ratio, np.expm1, lambda _, f: (f + 1, f + 1))

    def normalizer(self, log_precision: Value) -> Value:
        return stirling_gap(jet.exp(log_precision))

    def log_constant(self, rows: Rows) -> Array:
        return -np.log(rows["y"])

    def _distribution(self, mean: Array, at: Cases) -> tuple[Any, tuple[Any, ...]]:
        variance = at.sigma**2 / at.weights
        return stats.gamma, (1 / variance, 0, mean * variance)


def stirling_gap(v: Value) -> Value:
    """``v log v - v - log Γ(v)``, by Stirling's series where that cancels."""
    return jet.apply(v, _stirling_gap, lambda v, _: _stirling_slopes(v))


def _stirling_gap(v: Array) -> Array:
    series = 0.5 * np.log(v) - HALF_LOG_2PI - 1 / (12 * v)
    return np.where(v > 1e4, series, v * np.log(v) - v - special.gammaln(v))


def _stirling_slopes(v: Array) -> tuple[Array, Array]:
    return (
        np.where(v > 1e4, 0.5 / v + 1 / (12 * v**2), np.log(v) - special.psi(v)),
        np.where(v > 1e4, -0.5 / v**2 - 1 / (6 * v**3), 1 / v - special.zeta(2, v)),
    )


class InverseGaussian(_Scaled):
    name = "InverseGaussian"
    variance_power = 3
    n_scale = 1

    def fit(self, y: Array, eta: Value, shape: Sequence[Value]) -> Value:
        error = jet.exp(-self.link.log_mean(eta, shape)) * y - 1
        return error * error * (-0.5 / y)

    def log_constant(self, rows: Rows) -> Array:
        return -HALF_LOG_2PI - 1.5 * np.log(rows["y"])

    def _distribution(self, mean: Array, at: Cases) -> tuple[Any, tuple[Any, ...]]:
        variance = at.sigma**2 / at.weights
        return stats.invgauss, (mean * variance, 0, 1 / variance)


FAMILIES: dict[str, type[Exponential]] = {
    "Poisson": Poisson,
    "Binomial": Binomial,
    "Gaussian": Gaussian,
    "Gamma": Gamma,
    "InverseGaussian": InverseGaussian,
}
