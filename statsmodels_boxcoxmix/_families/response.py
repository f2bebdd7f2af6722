"""The distribution of a response, given its linear predictor.

Throughout, ``eta`` is the linear predictor on the internal scale, and ``psi``
holds log σ (where there is one) followed by the shape parameters. ``rows`` holds
what comes one to a row: ``y``, and perhaps ``weights``, ``offset`` and the
censoring limits ``low`` and ``high``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array, Value
from .inverse_links import Constraint

Rows = dict[str, Array]

HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Cases:
    """Distributions of the response, one for each entry of ``eta``; the rest broadcasts."""

    eta: Array
    log_sigma: Any
    shape: list[float]
    rows: Rows  # with a hurdle's linear predictor as "logit"

    @property
    def sigma(self) -> Any:
        return np.exp(self.log_sigma)

    @property
    def weights(self) -> Any:
        return self.rows.get("weights", 1.0)

    def map(self, function: Callable[[Array], Array]) -> Cases:
        """Select from, or reshape, every array alike."""

        def mapped(values: Any) -> Any:
            return function(np.broadcast_to(values, self.eta.shape)) if np.ndim(values) else values

        rows = {name: mapped(values) for name, values in self.rows.items()}
        return Cases(function(self.eta), mapped(self.log_sigma), self.shape, rows)

    def __getitem__(self, which: Any) -> Cases:
        return self.map(lambda values: values[which])

    def shifted(self, part: int, step: Any) -> Cases:
        """With the response's linear predictor (0) or the hurdle's (1) moved."""
        if part:
            return replace(self, rows={**self.rows, "logit": self.rows["logit"] + step})
        return replace(self, eta=self.eta + step)


class Response(ABC):
    """One row's distribution. It holds no data."""

    n_predictors: int = 1
    n_scale: int = 0
    scale_name: str = "sigma"
    scale_power: int = 1  # σ is reported under that name, to this power
    discrete: bool = False  # whether `cdf` and `ppf` work on whole numbers
    normal_errors: bool = False  # whether Gaussian effects merely add to σ²
    plain: bool = False  # whether `transform` makes every row normal, which has a closed form

    @property
    def shape_names(self) -> tuple[str, ...]:
        return ()

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The limits on eta."""
        return ()

    @property
    def pole(self) -> Constraint | None:
        """The limit on eta at which the mean is infinite, if there is one."""
        return None

    @property
    def has_density(self) -> bool:
        """Whether any row adds a density to the likelihood, and not a probability."""
        return not self.discrete

    @property
    def continuous(self) -> bool:
        """Whether no single value has a probability of its own."""
        return not self.discrete

    def is_possible(self, rows: Rows) -> Array:
        """Whether the model can give each row's ``y``."""
        return np.isfinite(rows["y"])

    def dense(self, rows: Rows) -> Array | slice:
        """The rows that add a density."""
        return slice(None)

    def reporting_scale(self, shape: Sequence[Value]) -> tuple[Value, Value]:
        """``A`` and ``log B``, where the reported predictor is ``A + B * eta``."""
        return 0.0, 0.0

    # Fitting

    def prepared(self, rows: Rows) -> Rows:
        """The rows, with whatever `log_density` can work out once."""
        return rows

    @abstractmethod
    def log_density(self, rows: Rows, etas: list[Value], psi: list[Value]) -> Value:
        """Of each row, less `log_constant`. The arguments may be jets."""

    @abstractmethod
    def log_constant(self, rows: Rows) -> Array:
        """The part of the log-density that depends on no parameter."""

    @abstractmethod
    def pooled_eta(self, rows: Rows, total: Callable[[Array], Array], shape: list[Array]) -> Array:
        """A rough eta for each group, whose rows ``total`` adds up."""

    def typical_eta(self, shape: list[Array]) -> Any:
        return 0.0

    @abstractmethod
    def eta_unit(self, psi: Array) -> Any:
        """A change of eta that one row can just detect; ``psi`` may be stacked."""

    @abstractmethod
    def log_sigma_floor(self, y: Array) -> float:
        """The least log σ that a fit may reach."""

    def clipped(self, eta: Array, shape: Sequence[Value]) -> Array:
        """Eta, moved if need be to just inside its `constraints`."""
        return eta

    # Prediction

    def cases(self, etas: list[Array], log_sigma: Any, shape: list[float], rows: Rows) -> Cases:
        return Cases(etas[0], log_sigma, shape, rows)

    @abstractmethod
    def mean(self, at: Cases) -> Array:
        """The mean of the response as it is recorded."""

    @abstractmethod
    def probabilities(self, y: Array, at: Cases) -> tuple[Array, Array, Array]:
        """The chances of a response below, at and above ``y``, each exact in its tail."""

    def log_density_at(self, y: Array, at: Cases) -> Array:
        """The likelihood's log density, or log probability, of responses that are possible."""
        rows = {name: np.broadcast_to(v, y.shape) for name, v in at.rows.items() if name != "logit"}
        rows = self.prepared({**rows, "y": y})
        etas = [self.clipped(at.eta, at.shape)] + ([at.rows["logit"]] if "logit" in at.rows else [])
        psi = [at.log_sigma] * self.n_scale + at.shape
        return self.log_density(rows, etas, psi) + self.log_constant(rows)

    def density(self, y: Array, at: Cases) -> Array:
        """The slope of the distribution function at ``y``.

        A step's probability is spread over its width. At a limit or a hurdle it is infinite.
        """
        if self.discrete:
            return self.probabilities(y, at)[1] * at.weights
        return np.exp(self.log_density_at(y, at))

    def positive_part(self, at: Cases) -> tuple[Array, Array]:
        """The log chance of a positive response, and the mean of one, for counts."""
        chance = np.maximum(self.probabilities(np.zeros(1), at)[2], 1e-300)
        return np.log(chance), np.maximum(self.mean(at) / chance, 1 / at.weights)

    def uncensored_mean(self, at: Cases) -> Array:
        """The mean before any limit, rounding or hurdle."""
        return self.mean(at)

    def share_above_zero(self, at: Cases) -> Any:
        """The probability of passing a hurdle; `cdf` and `ppf` describe the values that pass."""
        return 1.0

    @abstractmethod
    def cdf(self, value: Array, at: Cases) -> Array:
        """The distribution function, on the scale that `to_raw` reads."""

    @abstractmethod
    def ppf(self, q: Any, at: Cases) -> Array:
        """The inverse of `cdf`."""

    @abstractmethod
    def to_raw(self, value: Array, at: Cases) -> Array:
        """The recorded response at a value of `ppf`."""

    @abstractmethod
    def outside(self, at: Cases) -> Array:
        """The probability that the model gives to values outside the response's range."""

    def mean_interval(self, mean: Array, half: Array, shape: list[float]) -> tuple[Array, Array]:
        """``mean ± half``, made on a scale that keeps it among possible values."""
        return mean - half, mean + half

    def truncation_share(self, at: Cases) -> Array:
        """Roughly the share of `mean` that is due to truncating the model where `outside` says."""
        return self.outside(at)

    def draw(self, at: Cases, rng: np.random.Generator) -> Array:
        q = np.maximum(rng.random(at.eta.shape), np.finfo(float).tiny)
        return self.to_raw(self.ppf(q, at), at)
