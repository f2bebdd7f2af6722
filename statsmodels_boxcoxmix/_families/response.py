"""The distribution of a response, given its linear predictor.

Throughout, ``eta`` is the linear predictor on the internal scale, and ``psi``
holds log σ (where there is one) followed by the shape parameters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array, Value
from .inverse_links import Constraint


class Response(ABC):
    """What prediction, simulation and reporting need; it holds no data."""

    n_scale: int = 0
    discrete: bool = False

    @property
    def shape_names(self) -> tuple[str, ...]:
        return ()

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The limits on eta."""
        return ()

    def reporting_scale(self, shape: Sequence[Value]) -> tuple[Value, Value]:
        """``A`` and ``log B``, where the reported predictor is ``A + B * eta``."""
        return 0.0, 0.0

    @abstractmethod
    def eta_unit(self, psi: Array) -> Any:
        """A change of eta that one row can just detect; ``psi`` may be stacked."""

    @abstractmethod
    def mean(self, eta: Array, psi: Array) -> Array:
        """The mean of the raw response."""

    @abstractmethod
    def cdf(self, value: Array, eta: Array, psi: Array, trials: Any) -> Array:
        """The distribution function, on the scale that `to_raw` reads."""

    @abstractmethod
    def ppf(self, q: Any, eta: Array, psi: Array, trials: Any) -> Array:
        """The inverse of `cdf`."""

    @abstractmethod
    def to_raw(self, value: Array, psi: Array, trials: Any) -> Array:
        """The raw response at a value of `ppf`."""

    @abstractmethod
    def outside(self, eta: Array, psi: Array) -> Array:
        """The probability that the model puts where no response can be."""

    def mean_interval(self, mean: Array, half: Array, psi: Array) -> tuple[Array, Array]:
        """``mean ± half``, bent where need be to stay among possible values."""
        return mean - half, mean + half

    def mean_doubt(self, eta: Array, psi: Array) -> Array:
        """Roughly the share of `mean` that is owed to the rule for `outside`."""
        return self.outside(eta, psi)

    def draw(self, eta: Array, psi: Array, trials: Any, rng: np.random.Generator) -> Array:
        q = np.maximum(rng.random(eta.shape), np.finfo(float).tiny)
        return self.to_raw(self.ppf(q, eta, psi, trials), psi, trials)
