"""A logit for passing a hurdle at zero, and a transformed normal for the values that do."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._types import Array, Value
from . import jet
from .response import Cases, Rows
from .transformed import TransformedNormal


class Hurdle(TransformedNormal):
    """Its second linear predictor is the log odds of a positive value."""

    plain, n_predictors = False, 2

    def is_possible(self, rows: Rows) -> Array:
        return np.isfinite(rows["y"]) & (rows["y"] >= 0)

    def dense(self, rows: Rows) -> Array:
        return rows["y"] > 0

    def prepared(self, rows: Rows) -> Rows:
        positive = rows["y"] > 0
        return {
            **rows,
            "y": np.where(positive, rows["y"], self.power.anchor),
            "positive": positive * 1.0,
            "sign": positive * 2.0 - 1,
        }

    def log_density(self, rows: Rows, etas: list[Value], psi: list[Value]) -> Value:
        normal = self._normal_part(rows, etas[0], psi, rows["positive"])
        return normal + jet.log_expit(etas[1], rows["sign"])

    def log_constant(self, rows: Rows) -> Array:
        return super().log_constant(rows) * rows["positive"]

    def pooled_eta(self, rows: Rows, total: Callable[[Array], Array], shape: list[Array]) -> Array:
        weights = rows.get("weights", 1.0) * rows["positive"]
        return super().pooled_eta({"y": rows["y"], "weights": weights}, total, shape)

    def cases(self, etas: list[Array], log_sigma: Any, shape: list[float], rows: Rows) -> Cases:
        return replace(super().cases(etas, log_sigma, shape, rows), rows={"logit": etas[1]})

    def share_above_zero(self, at: Cases) -> Any:
        return 1 / (1 + np.exp(-np.maximum(at.rows["logit"], -700)))  # twice as fast as expit

    def mean(self, at: Cases) -> Array:
        return self.share_above_zero(at) * self.uncensored_mean(at)

    def uncensored_mean(self, at: Cases) -> Array:
        return super().mean(replace(at, rows={}))

    def positive_part(self, at: Cases) -> tuple[Array, Array]:
        return special.log_expit(at.rows["logit"]), self.uncensored_mean(at)

    def probabilities(self, y: Array, at: Cases) -> tuple[Array, Array, Array]:
        below, _, above = super().probabilities(y, at)
        passed, zero = self.share_above_zero(at), special.expit(-at.rows["logit"])
        return zero * (y > 0) + passed * below, zero * (y == 0), zero * (y < 0) + passed * above

    def latent_residuals(self, y: Array, at: Cases) -> Array:
        return np.where(y > 0, super().latent_residuals(y, at), 0.0)  # a zero has no such error

    def draw(self, at: Cases, rng: np.random.Generator) -> Array:
        return super().draw(at, rng) * (rng.random(at.eta.shape) < self.share_above_zero(at))
