"""The distribution of each row's response, as a mixture over its random effects.

A *case* is the response's distribution at one value of the random effects: a mass point, or a
quadrature node about one. Arrays are cases × rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._families.inverse_links import Constraint
from ..._families.response import Cases, Response
from ..._families.transformed import TransformedNormal, trimmed
from ..._likelihood import gaussian, marginal
from ..._likelihood.design import Design
from ..._likelihood.errors.error_blocks import InnerEffects
from ..._likelihood.parameters import Parametrization
from ..._runtime import pulse
from ..._types import Array, Value
from . import quantiles
from .posterior import GroupEffects

Quantity = Callable[[Cases], Array]  # a value for each case, such as its mean

_CASES_AT_ONCE = 1_000_000  # bounds the memory
_NEGLIGIBLE = 1e-100  # a case with so little weight is skipped, since its value may be infinite


class Nodes(NamedTuple):
    """A quadrature rule for a standard normal."""

    points: Array
    weights: Array
    fine: bool = False  # whether it is for probabilities or densities


class Mixture(NamedTuple):
    """Some rows' cases, with their weights."""

    weights: Array
    cases: Cases

    def values(self, quantity: Quantity) -> Array:
        if (needed := self.weights > _NEGLIGIBLE).all():
            return quantity(self.cases)
        found = quantity(self.cases[needed])
        values = np.zeros(found.shape[:-1] + needed.shape)
        values[..., needed] = found
        return values

    def average(self, values: Array) -> Array:
        return np.einsum("an,...an->...n", self.weights, values)

    def expected(self, quantity: Quantity) -> Array:
        return self.average(self.values(quantity))


def at_y(function: Callable[[Array, Cases], Array]) -> Quantity:
    """A quantity that depends on the values given to `Predictor.with_y`."""

    def quantity(cases: Cases) -> Array:
        others = {name: values for name, values in cases.rows.items() if name != "y"}
        return function(cases.rows["y"], replace(cases, rows=others))

    return quantity


@dataclass(frozen=True)
class Predictor:
    """A fitted vector ``x`` applied to some rows."""

    parameters: Parametrization
    x: Array
    exog: Array  # the coefficients' covariates as the user gave them, and then the masses'
    rows: dict[str, Array]  # offsets, weights and limits
    posterior: GroupEffects | None = None  # of each row's group; None for the mixing distribution
    averaged: bool = False  # whether probabilities will be averaged over groups; see `_debiased`

    def __len__(self) -> int:
        return len(self.exog)

    def __getitem__(self, which: Array | slice) -> Predictor:
        rows = {name: values[which] for name, values in self.rows.items()}
        posterior = None if self.posterior is None else self.posterior[which]
        return replace(self, exog=self.exog[which], rows=rows, posterior=posterior)

    def with_y(self, y: Array) -> Predictor:
        """With a value for each row, which `at_y` reads."""
        return replace(self, rows={**self.rows, "y": y})

    def widened(self, factor: float) -> Predictor:
        """With σ multiplied by a factor."""
        x = self.x.copy()
        self.parameters.layout.log_sigma(x)[:] += np.log(factor)
        return replace(self, x=x)

    @property
    def response(self) -> Response:
        return self.parameters.response

    @property
    def shape(self) -> list[float]:
        return list(self.parameters.layout.shape(self.x))

    @property
    def eta_unit(self) -> float:
        """A change of the linear predictor that one row can just detect."""
        return float(self.response.eta_unit(self.parameters.layout.psi(self.x)))

    @property
    def trims(self) -> bool:
        """Whether the normal effects are cut off before a pole of the link.

        The nodes then depend on the linear predictor.
        """
        normal_effects = self.parameters.layout.gaussian and self.posterior is None
        return normal_effects and self.response.pole is not None

    @cached_property
    def design(self) -> Design:
        return self.parameters.design(self.exog)

    @cached_property
    def z(self) -> Array:
        """The random effects' covariates in each linear predictor (parts × q × n, or × 1)."""
        design = self.design
        z = np.ones((1, 1)) if design.z is None else design.z
        return np.array([np.eye(len(z))[own].sum(0)[:, None] * z for _, own in design.parts])

    def effects(self, x: Array) -> GroupEffects:
        """The distribution of the rows' random effects."""
        layout = self.parameters.layout
        if self.posterior is not None:
            return self.posterior
        priors = np.exp(marginal.log_priors(layout, self.design, x))
        points, factor = GroupEffects.on_points(layout, x, priors), layout.factor(x)
        covariance = (factor @ factor.T)[..., None] if layout.gaussian else None
        return replace(points, covariance=covariance, unseen=self.inner_covariance(x))

    def inner_covariance(self, x: Array) -> Array | None:
        """The variance of a new inner unit's effects in each row, as one of the intercept."""
        layout = self.parameters.layout
        if (block := layout.block(InnerEffects)) is None:
            return None
        factor = block.cholesky(layout.values(x[None], block)).factor[0]
        covariance = np.zeros((layout.n_effects, layout.n_effects, len(self)))
        covariance[0, 0] = np.square(factor.T @ self.design.error_covariates[block.name]).sum(0)
        return covariance

    def log_sigma(self, x: Array) -> Value:
        """log σ before any weights: one number, or an array that broadcasts to atoms × rows."""
        layout = self.parameters.layout
        log_sigma = layout.row_log_sigmas(x, self.design.error_covariates)
        return log_sigma + layout.sigma_offsets(x) if layout.separate else log_sigma

    def etas(self, x: Array, effects: GroupEffects) -> list[Array]:
        """The linear predictors at each atom of the effects."""
        etas = self.design.predictors(self.parameters.layout.coef(x), effects.atoms)
        etas[0] += self.rows.get("offset", 0.0)
        return etas

    def eta_covariance(self, covariance: Array) -> Array:
        """The covariance that normal effects give the linear predictors (parts × parts × n)."""
        return gaussian.product(gaussian.product(self.z, covariance), self.z.swapaxes(0, 1))

    def _spread(self, effects: GroupEffects) -> Array | None:
        """`eta_covariance` about each atom; None without normal effects."""
        return None if effects.spread is None else self.eta_covariance(effects.spread)

    def nodes(self, fine: bool = False) -> Nodes:
        """The rule for the normal effects, unless they merely add to σ².

        Probabilities and densities need a ``fine`` one, since they change over the range of one
        row's noise, which can be small.
        """
        spread, hurdle = self._spread(self.effects(self.x)), len(self.z) > 1
        if spread is None or not len(self) or (self.response.normal_errors and not hurdle):
            return Nodes(np.zeros(1), np.ones(1), fine)
        size, unit = np.sqrt(spread[-1, -1].max()) + 1e-300, 1.0
        if not hurdle:
            unit = self.eta_unit
            unit /= 2 * np.sqrt(np.max(self.rows.get("weights", 1.0))) if fine else 1
        step = np.clip(0.7 * unit / size, 0.03 if fine else 0.4, 0.8)
        count = np.ceil((6.5 + min(size, 4)) / step)
        points = np.arange(-count, count + 1) * step
        return Nodes(points, special.softmax(-0.5 * points**2))

    def mixture(self, x: Array, nodes: Nodes) -> Mixture:
        """The rows' cases at a vector ``x``: each atom of the effects, at each node."""
        pulse()
        layout, response, effects = self.parameters.layout, self.response, self.effects(x)
        etas, spread, variance = self.etas(x, effects), self._spread(effects), None
        weights = np.broadcast_to(effects.weights, etas[0].shape)
        if spread is not None and len(nodes.points) > 1:
            # The nodes follow the last linear predictor, and the first by its regression on that.
            # The floor keeps that regression differentiable where a hurdle's effect vanishes.
            deviation = np.sqrt(spread[-1, -1] + (1e-8 if len(etas) > 1 else 1e-300))
            loadings = [*(spread[-1, :-1] / deviation), deviation]
            steps = _short_of_pole(response, etas[0], loadings[0], nodes.points)
            etas = [
                (eta[:, None] + steps * loading).reshape(-1, len(self))
                for eta, loading in zip(etas, loadings, strict=True)
            ]
            weights = (weights[:, None] * nodes.weights[:, None]).reshape(etas[0].shape)
            variance = np.maximum(spread[0, 0] - loadings[0] ** 2, 0)
        elif spread is not None:
            variance = spread[0, 0]
        cases = response.cases(etas, self.log_sigma(x), list(layout.shape(x)), self.rows)
        if "y" in self.rows:
            cases = replace(cases, rows={**cases.rows, "y": self.rows["y"]})
        if self.parameters.mixing.conditional and (self.averaged or not nodes.fine):
            variance = self._debiased(x, effects, cases)
        if variance is not None and response.normal_errors:
            variance = variance.flat[0] if variance.size and not np.ptp(variance) else variance
            cases = replace(cases, log_sigma=0.5 * np.log(cases.sigma**2 + variance))
        elif layout.gaussian and response.constraints and not response.discrete:
            # Past the link's domain there is no response, so the normal is truncated there.
            weights = weights * (1 - response.outside(cases) + 1e-200)
            weights /= weights.sum(0)
        return Mixture(weights, cases)

    def _debiased(self, x: Array, effects: GroupEffects, cases: Cases) -> Array:
        """What to add to σ² so that a mean at an estimated fixed effect is unbiased.

        The estimate's own noise already spreads it as a part of the error would, so that variance
        is subtracted. A new response, by contrast, has both.
        """
        assert effects.covariance is not None
        unseen = 0.0 if effects.unseen is None else effects.unseen[0, 0]
        noise = effects.covariance[0, 0] * np.exp(2 * (self.log_sigma(x) - self.log_sigma(self.x)))
        return np.maximum(unseen - noise, -(1 - 1e-6) * cases.sigma**2)

    def chunks(self, nodes: Nodes) -> Iterator[Predictor]:
        """The rows, a few at a time."""
        n_cases = len(self.effects(self.x).weights) * len(nodes.points)
        size = max(_CASES_AT_ONCE // n_cases, 1)
        for start in range(0, max(len(self), 1), size):
            yield self if size >= len(self) else self[start : start + size]

    def _each(self, function: Callable[[Mixture], Array], fine: bool = False) -> Array:
        nodes = self.nodes(fine)
        parts = [function(rows.mixture(self.x, nodes)) for rows in self.chunks(nodes)]
        return np.concatenate(parts, axis=-1)

    def expected(self, quantity: Quantity, fine: bool = False) -> Array:
        """Each row's average of a quantity over its random effects."""
        return self._each(lambda mixture: mixture.expected(quantity), fine)

    def eta(self) -> Array:
        """The mean of the response's linear predictor, on the internal scale."""
        effects = self.effects(self.x)
        return (effects.weights * self.etas(self.x, effects)[0]).sum(0)

    def linear(self) -> Array:
        """The same on the scale that is reported."""
        origin, slope = self.parameters.scale(self.x)
        return origin + slope * self.eta()

    def mean(self) -> Array:
        return self.expected(self.response.mean)

    def truncation_share(self, for_mean: bool) -> Array:
        """The share of each row's mean, or probability, that is due to truncating the model.

        The model is truncated where it extends past the range of the transformation or link.
        """
        response = self.response
        if not response.normal_errors and not response.constraints:
            return np.zeros(len(self))
        share = self.expected(response.truncation_share if for_mean else response.outside)
        effects, pole = self.effects(self.x), response.pole
        if pole is None or (spread := self._spread(effects)) is None:
            return share
        end = _cutoff(pole, self.etas(self.x, effects)[0], np.sqrt(spread[0, 0]))
        return share + (effects.weights * special.ndtr(-end)).sum(0)

    def probabilities(self, y: Array) -> Array:
        """The chances of a response below, at and above each row's ``y`` (3 × n)."""
        chances = at_y(lambda y, cases: np.array(self.response.probabilities(y, cases)))
        return self.with_y(y).expected(chances, fine=True)

    def log_density(self, y: Array) -> Array:
        """The log density of each row's ``y``, or its log probability."""

        def of(mixture: Mixture) -> Array:
            logs = at_y(self.response.log_density_at)(mixture.cases)
            return special.logsumexp(logs + np.log(mixture.weights), axis=0)

        return self.with_y(y)._each(of, fine=True)

    def latent_residuals(self, y: Array) -> Array:
        """The expected errors of a transformed normal, given what was recorded."""
        response = self.response
        assert isinstance(response, TransformedNormal)
        if response.plain:
            return response.transform(y, self.shape) - self.eta()
        return self.with_y(y).expected(at_y(response.latent_residuals))

    def positive_part(self) -> Array:
        """The log probability of a positive response, and the mean of one (2 × n)."""

        def of(mixture: Mixture) -> Array:
            log_chances, means = self.response.positive_part(mixture.cases)
            log_total = special.logsumexp(logs := np.log(mixture.weights) + log_chances, axis=0)
            weights = np.exp(logs - log_total)
            mean = (weights * np.where(weights > _NEGLIGIBLE, means, 0)).sum(0)
            return np.array([log_total, mean])

        return self._each(of)

    def quantile(self, q: float) -> Array:
        return self._each(lambda own: quantiles.of_mixture(self.response, *own, q), fine=True)


def _cutoff(pole: Constraint, eta: Array, deviation: Array) -> Array:
    """How many standard deviations a normal about ``eta`` may extend towards a pole."""
    return trimmed(np.clip(pole.margin(eta, []) / (abs(pole.slope) * deviation + 1e-300), -30, 30))


def _short_of_pole(response: Response, eta: Array, deviation: Array, nodes: Array) -> Array:
    """The nodes (atoms × nodes × n), at the same quantiles of a normal cut off before any pole."""
    if (pole := response.pole) is None:
        return nodes[:, None]
    side, kept = -np.sign(pole.slope), special.log_ndtr(_cutoff(pole, eta, deviation))[:, None]
    return side * special.ndtri_exp(special.log_ndtr(side * nodes)[:, None] + kept)
