"""The kinds of prediction that ``which`` names, with and without their derivatives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._families.response import Cases, Response
from ..._types import Array
from .linearization import Linearized, linearized
from .predictor import Predictor, Quantity, at_y

MEANS = ("mean", "mean-positive", "mean-uncensored")
QUANTILES = ("median", "quantile")
PROBABILITIES = ("prob-positive", "prob", "cdf")
KINDS = (*MEANS, *QUANTILES, "linear", *PROBABILITIES)


@dataclass(frozen=True)
class Prediction:
    """One kind of prediction."""

    which: str = "mean"
    q: float = 0.5  # of a quantile
    y: float | None = None  # where a probability is taken; None for the rows' own "y"

    @property
    def needs_responses(self) -> bool:
        return self.which in PROBABILITIES and self.y is None

    def depends_on_variance(self, response: Response) -> bool:
        """A GLM's mean does not, but a back-transformed one does."""
        return self.which != "linear" and (response.normal_errors or self.which not in MEANS)

    def interval(
        self, response: Response, shape: list[float], value: Array, half: Array
    ) -> tuple[Array, Array]:
        """``value ± half``, made on a scale that keeps it among possible values."""
        if self.which in ("linear", "mean-uncensored"):
            return value - half, value + half
        if self.which not in PROBABILITIES:
            return response.mean_interval(value, half, shape)
        logit, half = special.logit(value), np.nan_to_num(half / (value * (1 - value)), posinf=0)
        return special.expit(logit - half), special.expit(logit + half)

    def _at_y(self, rows: Predictor) -> Predictor:
        return rows if self.y is None else rows.with_y(np.full(len(rows), self.y))

    def _quantity(self, response: Response) -> Quantity:
        """For the kinds that are an average over the random effects."""
        if self.which in MEANS:
            return response.mean if self.which == "mean" else response.uncensored_mean

        def chance(y: Array, cases: Cases) -> Array:
            below, at, above = response.probabilities(y, cases)
            return {"cdf": below + at, "prob": at, "prob-positive": above}[self.which]

        return at_y(chance)

    def values(self, rows: Predictor) -> Array:
        if self.which == "linear":
            return rows.linear()
        if self.which in QUANTILES:
            return rows.quantile(self.q)
        if self.which == "mean-positive":
            return rows.positive_part()[1]
        if self.which in MEANS:
            return rows.expected(self._quantity(rows.response))
        return np.minimum(self._at_y(rows).expected(self._quantity(rows.response), fine=True), 1)

    def linearized(self, rows: Predictor) -> Linearized:
        """``"linear"`` is on the internal scale here, which does not move with λ."""
        if self.which == "linear":
            return replace(linearized(rows, lambda cases: cases.eta), values=rows.eta())
        if self.which in QUANTILES:
            return _quantile(rows, rows.quantile(self.q))
        if self.which == "mean-positive":
            return _positive_mean(rows)
        if self.which in MEANS:
            return linearized(rows, self._quantity(rows.response))
        found = linearized(self._at_y(rows), self._quantity(rows.response), fine=True)
        return replace(found, values=np.minimum(found.values, 1))


def _quantile(rows: Predictor, y: Array) -> Linearized:
    """A quantile moves by minus the change in the distribution function, over the density.

    Counts and rounded values are treated as if spread evenly over their steps. A quantile that
    lies at a limit, or at a hurdle's zero, does not move.
    """
    response = rows.response

    def middle_of_step(y: Array, cases: Cases) -> Array:
        below, at, _ = response.probabilities(y, cases)
        return below + at / 2

    density = rows.with_y(y).expected(at_y(response.density), fine=True)
    found = linearized(rows.with_y(y), at_y(middle_of_step), fine=True)
    return found.chained(y, -1 / density)


def _positive_mean(rows: Predictor) -> Linearized:
    """The ratio of two averages, each scaled by the probability so that it cannot underflow."""

    def share(log_total: Array, cases: Cases) -> Array:
        return np.exp(rows.response.positive_part(cases)[0] - log_total)

    def share_of_mean(log_total: Array, cases: Cases) -> Array:
        log_chances, means = rows.response.positive_part(cases)
        return np.exp(log_chances - log_total) * means

    scaled = rows.with_y(rows.positive_part()[0])
    return linearized(scaled, at_y(share_of_mean)).over(linearized(scaled, at_y(share)))
