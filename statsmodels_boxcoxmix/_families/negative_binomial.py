"""The negative binomial (NB2), whose variance is ``μ + α μ²``."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from .._types import Array, Value
from . import jet
from .exponential import Counts, stirling_gap
from .response import Cases, Rows

_LEAST_EXCESS = 1e-9  # of the variance over the Poisson's, relative; it stands for α = 0


def _log_rising(count: Array, size: Value) -> Value:
    """``log(Γ(count + size) / Γ(size) / size**count)``, without cancelling at a large size."""
    growth = jet.apply(
        jet.power(size, -1) * count, np.log1p, lambda v, _: (1 / (1 + v), -1 / (1 + v) ** 2)
    )
    return (size + count) * growth - count - stirling_gap(size + count) + stirling_gap(size)


class AnyNegativeBinomial(Counts):
    """A row of weight ``w`` is the mean of ``w`` counts, so its total has dispersion ``α / w``."""

    name = "NegativeBinomial"

    @abstractmethod
    def log_alpha(self, log_sigma: Any) -> Value:
        """log α, at the internal scale parameter if there is one."""

    def prepared(self, rows: Rows) -> Rows:
        # Gamma functions are slow, and counts take few values.
        pairs = rows["y"] + 1j * rows.get("weights", 1.0)
        kinds, places = np.unique(pairs, return_inverse=True)
        return {**rows, "kinds": kinds, "places": places}

    def log_density(self, rows: Rows, etas: list[Value], psi: list[Value]) -> Value:
        y, weights = rows["y"], rows.get("weights", 1.0)
        log_alpha = self.log_alpha(psi[0] if self.n_scale else None)
        log_mean, size = self.link.log_mean(etas[0], []), jet.exp(-log_alpha)
        fit = log_mean * y - (size + y) * jet.softplus(log_mean + log_alpha)
        if "kinds" in rows and np.shape(jet.lift(size).value)[-1:] in [(), (1,)]:
            kinds = rows["kinds"]
            rising = _log_rising(kinds.real * kinds.imag, size * kinds.imag)[..., rows["places"]]
        else:
            rising = _log_rising(y * weights, size * weights)
        return fit * weights + rising

    def eta_unit(self, psi: Array) -> Any:
        alpha = np.exp(self.log_alpha(psi.sum(-1)))
        return np.full(psi.shape[:-1], self.unit) * np.sqrt(1 + alpha * self.centre)

    def row_variance(self, mean: Array, log_sigma: Any) -> Array:
        return mean + np.exp(self.log_alpha(log_sigma)) * mean**2

    def _distribution(self, mean: Array, at: Cases) -> tuple[Any, tuple[Any, ...]]:
        # The size is taken from the rounded probability, which keeps the mean exact.
        excess = np.maximum(np.exp(self.log_alpha(at.log_sigma)) * mean, _LEAST_EXCESS)
        p = 1 / (1 + excess)
        return stats.nbinom, (np.maximum(mean * at.weights, 1e-200) * p / (1 - p), p)


@dataclass(frozen=True)
class FixedNegativeBinomial(AnyNegativeBinomial):
    alpha: float = 1.0

    def log_alpha(self, log_sigma: Any) -> Value:
        return np.log(self.alpha)


class NegativeBinomial(AnyNegativeBinomial):
    """α is estimated, as σ²."""

    n_scale = 1
    scale_name = "alpha"
    scale_power = 2

    def log_alpha(self, log_sigma: Any) -> Value:
        return log_sigma * 2.0

    def log_sigma_at(self, excess: float) -> float:
        """The log σ at which a typical row's variance exceeds the Poisson's by this share."""
        return 0.5 * float(np.log(excess / self.centre))

    def log_sigma_floor(self, y: Array) -> float:
        return self.log_sigma_at(_LEAST_EXCESS)
