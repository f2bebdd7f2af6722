"""Maps from the linear predictor to the mean, written so that jets pass through."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._types import Array, Value
from . import jet
from .link_tails import Tail
from .transformations import log_of_power, power_of_log

_TINY = 1e-150


@dataclass(frozen=True)
class Constraint:
    """A limit of a link's domain: ``level + (slope + tilt * λ) * eta > 0``.

    ``tilt`` is the coefficient of λ, for a link whose domain depends on it.
    """

    level: float
    slope: float
    tilt: float = 0.0

    def rate(self, shape: Sequence[Value]) -> Value:
        return self.slope + self.tilt * shape[0] if self.tilt else self.slope

    def margin(self, eta: Array, shape: Sequence[Value]) -> Array:
        return self.level + self.rate(shape) * eta


@np.errstate(all="ignore")
def _weighted(tail: Tail, eta: Value, share: Array) -> Value:
    """``share * tail(eta)``; an outcome that did not occur adds 0, even if it cannot occur."""
    parts = tail(np.asarray(jet.lift(eta).value))[: 3 if isinstance(eta, jet.Jet) else 1]
    value, *slopes = (np.where(share > 0, share * part, 0.0) for part in parts)
    return jet.compose(value, [eta], slopes[:1], [slopes[1:]]) if slopes else value


def _from_odds(y: Array, log_odds: Value) -> Value:
    sign = np.where(y > 0.5, -1.0, 1.0)  # by the rarer outcome, so that nothing cancels
    log_odds = log_odds * sign
    return log_odds * np.minimum(y, 1 - y) - jet.softplus(log_odds)


@dataclass(frozen=True)
class Link:
    """Any link with statsmodels' methods; ``exact`` marks the log and the logit."""

    source: Any
    slopes: Any  # the same link, for its derivatives
    exact: str
    constraints: tuple[Constraint, ...]
    tails: tuple[Tail, Tail] | None = None  # the logs of a probability and of its complement
    odds_power: float | None = None  # if it is a Box-Cox transform of the odds

    shape_names = ()  # type: tuple[str, ...]

    def eta(self, mean: Array, shape: Sequence[Value]) -> Array:
        return self.source(mean)

    def mean(self, eta: Value, shape: Sequence[Value]) -> Value:
        link = self.slopes
        if self.tails and self.exact != "log":
            return jet.exp(_weighted(self.tails[0], eta, np.ones(())))
        return jet.apply(
            eta, link.inverse, lambda v, _: (link.inverse_deriv(v), self._second_derivative(v))
        )

    def _second_derivative(self, eta: Array) -> Array:
        # Some links differentiate numerically, and only a flat array.
        flat = np.ravel(eta)
        return np.reshape(self.slopes.inverse_deriv2(flat) * np.ones(flat.size), np.shape(eta))

    def log_mean(self, eta: Value, shape: Sequence[Value]) -> Value:
        return eta if self.exact == "log" else jet.log(self.mean(eta, shape) + _TINY)

    def log_chance(self, y: Array, eta: Value, shape: Sequence[Value]) -> Value:
        """``y log(μ) + (1 - y) log(1 - μ)``."""
        if self.odds_power is not None:
            return _from_odds(y, log_of_power(eta, self.odds_power) if self.odds_power else eta)
        if self.tails:
            return _weighted(self.tails[0], eta, y) + _weighted(self.tails[1], eta, 1 - y)
        mean = self.mean(eta, shape)  # a user's own link gives nothing finer
        return jet.log(mean + _TINY) * y + jet.log(1 - mean + _TINY) * (1 - y)

    @np.errstate(all="ignore")
    def agrees(self, other: "Link") -> bool:
        """Whether two links are one function, whatever their classes."""
        means = np.array([0.01, 0.3, 0.6, 0.95])
        return bool(np.allclose(self.source(means), other.source(means), 1e-12, 0, equal_nan=True))

    def reporting_scale(self, shape: Sequence[Value]) -> tuple[Value, Value]:
        return 0.0, 0.0


@dataclass(frozen=True)
class OddsPower:
    """Box-Cox of the odds relative to ``exp(anchor)``, so eta keeps its size at any λ."""

    anchor: float

    shape_names = ("lmbda",)
    constraints = (Constraint(1.0, 0.0, 1.0),)

    def eta(self, mean: Array, shape: Sequence[Value]) -> Array:
        return power_of_log(special.logit(mean) - self.anchor, shape[0])

    def log_odds(self, eta: Value, shape: Sequence[Value]) -> Value:
        return log_of_power(eta, shape[0]) + self.anchor

    def log_chance(self, y: Array, eta: Value, shape: Sequence[Value]) -> Value:
        return _from_odds(y, self.log_odds(eta, shape))

    def log_mean(self, eta: Value, shape: Sequence[Value]) -> Value:
        return -jet.softplus(-self.log_odds(eta, shape))

    def mean(self, eta: Value, shape: Sequence[Value]) -> Value:
        return jet.exp(self.log_mean(eta, shape))

    def reporting_scale(self, shape: Sequence[Value]) -> tuple[Value, Value]:
        return power_of_log(self.anchor, shape[0]), shape[0] * self.anchor
