"""Maps from the linear predictor to the mean, written so that jets pass through."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._types import Array, Value
from . import jet
from .transformations import log_of_power, power_of_log

_TINY = 1e-150


@dataclass(frozen=True)
class Constraint:
    """A limit of a link's domain: ``level + (slope + tilt * λ) * eta > 0``."""

    level: float
    slope: float
    tilt: float = 0.0

    def rate(self, shape: Sequence[Value]) -> Value:
        return self.slope + self.tilt * shape[0] if self.tilt else self.slope

    def margin(self, eta: Array, shape: Sequence[Value]) -> Array:
        return self.level + self.rate(shape) * eta


@dataclass(frozen=True)
class Link:
    """Any link with statsmodels' methods; ``exact`` marks the log and the logit."""

    source: Any
    exact: str
    constraints: tuple[Constraint, ...]

    shape_names = ()  # type: tuple[str, ...]

    def eta(self, mean: Array, shape: Sequence[Value]) -> Array:
        return self.source(mean)

    def mean(self, eta: Value, shape: Sequence[Value]) -> Value:
        link = self.source
        return jet.apply(eta, link.inverse, lambda v, _: (link.inverse_deriv(v), self._bend(v)))

    def _bend(self, eta: Array) -> Array:
        # Some links differentiate numerically, and only a flat array.
        flat = np.ravel(eta)
        return np.reshape(self.source.inverse_deriv2(flat) * np.ones(flat.size), np.shape(eta))

    def log_mean(self, eta: Value, shape: Sequence[Value]) -> Value:
        return eta if self.exact == "log" else jet.log(self.mean(eta, shape) + _TINY)

    def log_odds(self, eta: Value, shape: Sequence[Value]) -> Value:
        if self.exact == "logit":
            return eta
        mean = self.mean(eta, shape)
        return jet.log(mean + _TINY) - jet.log(1 - mean + 1e-16)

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

    def log_mean(self, eta: Value, shape: Sequence[Value]) -> Value:
        return -jet.softplus(-self.log_odds(eta, shape))

    def mean(self, eta: Value, shape: Sequence[Value]) -> Value:
        return jet.exp(self.log_mean(eta, shape))

    def reporting_scale(self, shape: Sequence[Value]) -> tuple[Value, Value]:
        return power_of_log(self.anchor, shape[0]), shape[0] * self.anchor
