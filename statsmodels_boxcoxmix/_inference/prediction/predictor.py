"""Means, probabilities, quantiles and their gradients, over the rows' random effects.

Arrays are A × n: each row is a mixture of A *cases*.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._families.inverse_links import Constraint
from ..._families.response import Cases, Response
from ..._families.transformed import trimmed
from ..._likelihood import gaussian, marginal
from ..._likelihood.design import Design
from ..._likelihood.parameters import Parametrization
from ..._runtime import pulse
from ..._types import Array
from .posterior import GroupEffects

Quantity = Callable[[Cases], Array]

_CELLS = 1_000_000
_NEGLIGIBLE = 1e-100  # a case with no weight must not pass on an infinite value
_MOST_ITERATIONS = 100
_SMALL = 1e-4  # of a standard error


class Mixture(NamedTuple):
    """Some rows' cases, with their weights."""

    weights: Array
    cases: Cases

    def values(self, quantity: Quantity, cases: Cases | None = None) -> Array:
        cases, needed = cases or self.cases, self.weights > _NEGLIGIBLE
        if needed.all():
            return quantity(cases)
        values = np.zeros(needed.shape)
        values[needed] = quantity(cases[needed])
        return values

    def average(self, values: Array) -> Array:
        return (self.weights * np.where(self.weights > _NEGLIGIBLE, values, 0)).sum(-2)

    def expected(self, quantity: Quantity) -> Array:
        return self.average(self.values(quantity))


@dataclass(frozen=True)
class Predictor:
    """A fitted vector ``x`` applied to some rows."""

    parameters: Parametrization
    x: Array
    exog: Array  # n × p, as the user gave it, and then the masses' covariates
    rows: dict[str, Array]  # offsets, weights and limits
    posterior: GroupEffects | None = None  # of each row's group; None for the mixing distribution

    def __len__(self) -> int:
        return len(self.exog)

    def __getitem__(self, which: Array | slice) -> Predictor:
        rows = {name: values[which] for name, values in self.rows.items()}
        posterior = None if self.posterior is None else self.posterior[which]
        return Predictor(self.parameters, self.x, self.exog[which], rows, posterior)

    @property
    def response(self) -> Response:
        return self.parameters.response

    @property
    def shape(self) -> list[float]:
        return list(self.parameters.layout.shape(self.x))

    @property
    def trims(self) -> bool:
        """Whether the nodes stop short of a pole, and so move with the linear predictor."""
        gaussian = self.parameters.layout.gaussian and self.posterior is None
        return gaussian and self.response.pole is not None

    @cached_property
    def design(self) -> Design:
        return self.parameters.design(self.exog)

    @cached_property
    def _z(self) -> Array:
        """The covariates of the effects in each linear predictor (parts × q × n, or × 1)."""
        design = self.design
        z = np.ones((1, 1)) if design.z is None else design.z
        return np.array([np.eye(len(z))[own].sum(0)[:, None] * z for _, own in design.parts])

    def _effects(self, x: Array) -> GroupEffects:
        layout, posterior = self.parameters.layout, self.posterior
        if posterior is not None:
            return posterior
        priors = np.exp(marginal.log_priors(layout, self.design, x))
        points, factor = GroupEffects.on_points(layout, x, priors), layout.factor(x)
        return replace(
            points, covariance=(factor @ factor.T)[..., None] if layout.gaussian else None
        )

    def _etas(self, x: Array, effects: GroupEffects) -> list[Array]:
        etas = self.design.predictors(self.parameters.layout.coef(x), effects.atoms)
        etas[0] += self.rows.get("offset", 0.0)
        return etas

    def _spread(self, effects: GroupEffects) -> Array | None:
        """The covariance of the linear predictors about each atom (parts × parts × n)."""
        if effects.covariance is None:
            return None
        return gaussian.product(
            gaussian.product(self._z, effects.covariance), self._z.swapaxes(0, 1)
        )

    def _nodes(self, fine: bool) -> Array:
        """Even steps across a standard normal, for the part of the spread that σ cannot take."""
        spread, hurdle = self._spread(self._effects(self.x)), len(self._z) > 1
        if spread is None or not len(self) or (self.response.normal_errors and not hurdle):
            return np.zeros(1)
        size, unit = np.sqrt(spread[-1, -1].max()) + 1e-300, 1.0
        if not hurdle:  # a probability changes over one row's noise, which can be little
            unit = self.response.eta_unit(self.parameters.layout.psi(self.x))
            unit /= 2 * np.sqrt(np.max(self.rows.get("weights", 1.0))) if fine else 1
        step = np.clip(0.7 * unit / size, 0.03 if fine else 0.4, 0.8)
        count = np.ceil((6.5 + min(size, 4)) / step)
        return np.arange(-count, count + 1) * step

    def _mixture(self, x: Array, nodes: Array) -> Mixture:
        pulse()
        layout, response, effects = self.parameters.layout, self.response, self._effects(x)
        etas, spread, variance = self._etas(x, effects), self._spread(effects), None
        weights, log_sigma = (
            np.broadcast_to(effects.weights, etas[0].shape),
            layout.log_sigma(x).sum(),
        )
        if layout.separate:
            log_sigma = log_sigma + layout.sigma_offsets(x)
        if spread is not None and len(nodes) > 1:
            loadings = spread[-1] / np.sqrt(spread[-1, -1] + 1e-300)
            steps = _short_of_pole(response, etas[0], loadings[0], nodes)
            etas = [
                (eta[:, None] + steps * loading).reshape(-1, len(self))
                for eta, loading in zip(etas, loadings, strict=True)
            ]
            weights = (weights[:, None] * special.softmax(-0.5 * nodes**2)[:, None]).reshape(
                etas[0].shape
            )
            variance = np.maximum(spread[0, 0] - loadings[0] ** 2, 0)
        elif spread is not None:
            variance = spread[0, 0]
        cases = response.cases(etas, log_sigma, list(layout.shape(x)), self.rows)
        if variance is not None and response.normal_errors:
            variance = variance.flat[0] if variance.size and not np.ptp(variance) else variance
            cases = replace(cases, log_sigma=0.5 * np.log(cases.sigma**2 + variance))
        elif layout.gaussian and response.constraints and not response.discrete:
            # Past the link's domain there is no response, so the normal is truncated there.
            weights = weights * (1 - response.outside(cases) + 1e-200)
            weights /= weights.sum(0)
        return Mixture(weights, cases)

    def _chunks(self, fine: bool = False) -> Iterator[tuple[slice, Predictor, Array]]:
        """A few rows at a time, with their nodes."""
        nodes = self._nodes(fine)
        size = max(_CELLS // (len(self._effects(self.x).weights) * len(nodes)), 1)
        for start in range(0, max(len(self), 1), size):
            part = slice(start, start + size)
            yield part, self if size >= len(self) else self[part], nodes

    def _each(self, function: Callable[[Mixture, slice], Array], fine: bool = False) -> Array:
        parts = [function(rows._mixture(self.x, u), at) for at, rows, u in self._chunks(fine)]
        return np.concatenate(parts, axis=-1)

    def expected(self, quantity: Quantity) -> Array:
        return self._each(lambda mixture, _: mixture.expected(quantity))

    def eta(self) -> Array:
        """The mean of the response's linear predictor, on the internal scale."""
        effects = self._effects(self.x)
        return (effects.weights * self._etas(self.x, effects)[0]).sum(0)

    def linear(self) -> Array:
        origin, slope = self.parameters.scale(self.x)
        return origin + slope * self.eta()

    def mean(self) -> Array:
        return self.expected(self.response.mean)

    def doubt(self, for_mean: bool) -> Array:
        """How much each row's prediction owes to the rule for impossible values."""
        if not self.response.normal_errors and not self.response.constraints:
            return np.zeros(len(self))
        doubt = self.expected(self.response.mean_doubt if for_mean else self.response.outside)
        effects, pole = self._effects(self.x), self.response.pole
        if pole is None or (spread := self._spread(effects)) is None:
            return doubt
        end = _room(pole, self._etas(self.x, effects)[0], np.sqrt(spread[0, 0]))
        return doubt + (effects.weights * special.ndtr(-end)).sum(0)

    def probabilities(self, y: Array) -> Array:
        """The chances of a response below, at and above each row's ``y`` (3 × n)."""
        chances = self.response.probabilities
        return self._each(lambda own, at: own.average(np.array(chances(y[at], own.cases))), True)

    def latent_residuals(self, y: Array) -> Array:
        """The expected errors on the transformed scale, given what was recorded."""
        response: Any = self.response
        if response.plain:
            return response.transform(y, self.shape) - self.eta()
        return self._each(lambda own, at: own.average(response.latent_residuals(y[at], own.cases)))

    def positive_mean(self) -> Array:
        """The mean of the response, given that it is positive."""

        def of(mixture: Mixture, _: slice) -> Array:
            log_chances, means = self.response.positive_part(mixture.cases)
            weights = special.softmax(np.log(mixture.weights) + log_chances, axis=0)
            return Mixture(weights, mixture.cases).average(means)

        return self._each(of)

    def quantile(self, q: float) -> Array:
        return self._each(lambda mixture, _: _quantile(self.response, mixture, q), fine=True)

    def widened(self, factor: float) -> Predictor:
        x = self.x.copy()
        self.parameters.layout.log_sigma(x)[:] += np.log(factor)
        return replace(self, x=x)

    def _derivative(self, quantity: Quantity, part: int, size: float, at: Cases) -> Array:
        """In a linear predictor, by a step that is small and stays inside the link's domain."""
        unit = at.sigma if self.response.normal_errors else None
        unit = self.response.eta_unit(self.parameters.layout.psi(self.x)) if unit is None else unit
        step: Any = size * (1.0 if part else unit)
        for constraint in self.response.constraints:
            room = np.abs(
                constraint.margin(at.eta, at.shape) / (constraint.rate(at.shape) or 1e-300)
            )
            step = np.minimum(step, np.maximum(size * room, 1e-7 * step))
        return (quantity(at.shifted(part, step)) - quantity(at.shifted(part, -step))) / (2 * step)

    def slope(self, part: int = 0) -> Quantity:
        """The derivative of the mean in the response's linear predictor (0) or the hurdle's (1)."""
        return partial(self._derivative, self.response.mean, part, 1e-4)

    def _with_gradient(self, quantity: Quantity, nodes: Array) -> tuple[Array, Array, Array]:
        """Also the variance of the quantity over the rows' random effects."""
        layout, design, x, n = self.parameters.layout, self.design, self.x, len(self)
        mixture, effects = self._mixture(x, nodes), self._effects(x)
        values, gradient = mixture.values(quantity), np.zeros((n, len(x)))
        average, by_atom = mixture.average(values), (len(effects.weights), len(nodes), n)
        excess = mixture.weights * (values - average)
        variance, pulls = (
            (excess * (values - average)).sum(0),
            np.zeros((by_atom[0], layout.n_effects, n)),
        )
        for part, (fixed, _) in enumerate(design.parts):
            slopes = mixture.values(partial(self._derivative, quantity, part, 1e-3))
            layout.coef(gradient)[:, fixed] = (design.x[fixed] * mixture.average(slopes)).T
            pulls += (mixture.weights * slopes).reshape(by_atom).sum(1)[:, None] * self._z[part]
            if (spread := self._spread(effects)) is not None and len(nodes) == 1:
                variance += mixture.average(slopes**2) * spread[0, 0]
        if effects.drift is None:
            layout.effects(gradient)[:] = np.moveaxis(pulls, -1, 0)
        else:
            gradient += np.einsum("qn,qdn->nd", pulls.sum(0), effects.drift)
        others, places = np.zeros(len(x)), np.arange(len(x))  # differenced one by one
        layout.psi(others)[:] = 1e-4 * np.append(np.ones(layout.n_scale), self.parameters.free)
        layout.sigma_offsets(others)[:] = 1e-4
        if self.posterior is None:
            layout.factor_entries(others)[:] = 1e-4 * self.response.eta_unit(layout.psi(x))
            shares = excess.reshape(by_atom).sum(1).T
            layout.log_masses(gradient)[:] = shares
            if design.mass_covariates is not None:
                layout.mass_coef(gradient)[:] = (
                    shares[..., None] * design.mass_covariates.T[:, None]
                )
        for part_of in (layout.coef, layout.effects) if self.trims else ():
            part_of(gradient)[:], part_of(others)[:] = (
                0,
                1e-4 * self.response.eta_unit(layout.psi(x)),
            )
        for j in np.flatnonzero(others):
            step = others * (places == j)
            ends = [self._mixture(x + sign * step, nodes).expected(quantity) for sign in (-1, 1)]
            gradient[:, j] += (ends[1] - ends[0]) / (2 * others[j])
        return average, gradient, variance

    def with_gradient(self, quantity: Quantity) -> tuple[Array, Array]:
        """Each row's average of a quantity, and its gradient in ``x`` (n × d).

        A posterior on mass points counts as fixed; any other moves by its drift.
        """
        parts = [rows._with_gradient(quantity, nodes)[:2] for _, rows, nodes in self._chunks()]
        return np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def _moved(self, step: Array, shift: Any = 0.0) -> Predictor:
        """At ``x + step``, with the effects of known groups moved by a further ``shift``."""
        x, own, layout = self.x + step, self.posterior, self.parameters.layout
        layout.log_masses(x)[:] = special.log_softmax(layout.log_masses(x))
        if own is None:
            return replace(self, x=x)
        atoms = layout.effects(x)[..., None] if own.drift is None else own.atoms + step @ own.drift
        return replace(self, x=x, posterior=replace(own, atoms=atoms + shift))

    def with_variance(self, function: Callable[[Predictor], Array], covariance: Array) -> Array:
        """`mean_with_variance` for any smooth function of the rows, by differences."""
        moves: list[tuple[Array, Any]] = [(axis, 0) for axis in _axes(covariance).T if axis.any()]
        if self.posterior is not None:
            moves += [(0 * self.x, axis) for axis in _axes(self.posterior.variance.T).T]
        value = function(self)
        ends = (function(self._moved(_SMALL * step, _SMALL * shift)) for step, shift in moves)
        return np.array([value, sum(((end - value) / _SMALL) ** 2 for end in ends) + 0 * value])

    def mean_with_variance(self, covariance: Array) -> Array:
        """The mean and its variance (2 × n); a known group adds the doubt about its effects."""
        parts: list[Any] = []
        for _, rows, nodes in self._chunks():
            mean, gradient, variance = rows._with_gradient(self.response.mean, nodes)
            own = 0 if self.posterior is None else variance
            parts.append([mean, np.maximum((gradient @ covariance * gradient).sum(1) + own, 0)])
        return np.concatenate(parts, axis=-1)


def _room(pole: Constraint, eta: Array, deviation: Array) -> Array:
    """How many deviations a normal about ``eta`` may go towards a pole."""
    return trimmed(np.clip(pole.margin(eta, []) / (abs(pole.slope) * deviation + 1e-300), -30, 30))


def _short_of_pole(response: Response, eta: Array, deviation: Array, nodes: Array) -> Array:
    """The nodes (A × Q × n), at the same quantiles of a normal that stops short of any pole."""
    if (pole := response.pole) is None:
        return nodes[:, None]
    side, kept = -np.sign(pole.slope), special.log_ndtr(_room(pole, eta, deviation))[:, None]
    return side * special.ndtri_exp(special.log_ndtr(side * nodes)[:, None] + kept)


def _axes(covariance: Array) -> Array:
    """A root of one or more covariances, whatever the units of their coordinates."""
    errors = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 0))[..., None]
    scale = errors * errors.swapaxes(-1, -2)
    values, vectors = np.linalg.eigh(np.where(scale > 0, covariance / (scale + 1e-300), 0))
    return errors * vectors * np.sqrt(np.where(values > 1e-14, values, 0))[..., None, :]


def _quantile(response: Response, mixture: Mixture, q: float) -> Array:
    """Invert each row's distribution function, between the quantiles of its cases."""
    weights, cases = mixture.weights * response.share_above_zero(mixture.cases), mixture.cases
    passed = weights.sum(0)
    level = (
        np.clip(1 - (1 - q) / passed, 1e-300, None)
        if "logit" in cases.rows
        else np.full(len(passed), q)
    )
    weights = weights / passed
    ends = np.where(weights > 1e-12 * min(q, 1 - q), response.ppf(level, cases), np.nan)
    low, high = np.fmin.reduce(ends) - response.discrete, np.fmax.reduce(ends)

    def excess(value: Array, rows: Array) -> Array:  # nearly linear, on the probit scale
        reached = Mixture(weights[:, rows], cases).average(response.cdf(value, cases[:, rows]))
        return special.ndtri(np.clip(reached, 1e-300, 1 - 1e-16)) - special.ndtri(level[rows])

    value = (_least_whole if response.discrete else _root)(excess, low, high)
    return np.where(level > 1e-300, response.to_raw(value, cases[0]), 0.0)


def _least_whole(excess: Callable[[Array, Array], Array], low: Array, high: Array) -> Array:
    for _ in range(_MOST_ITERATIONS):
        middle = np.floor((low + high) / 2)
        if not (rows := np.flatnonzero((low < middle) & (middle < high))).size:
            break
        reached = excess(middle[rows], rows) >= 0
        low[rows[~reached]], high[rows[reached]] = middle[rows[~reached]], middle[rows[reached]]
    return high


def _root(excess: Callable[[Array, Array], Array], low: Array, high: Array) -> Array:
    """The Illinois method, on the rows that have not yet converged."""
    root, rows = high.copy(), np.flatnonzero(low < high)
    a, b = low[rows], high[rows]
    at_a, at_b = excess(a, rows), excess(b, rows)
    for _ in range(_MOST_ITERATIONS):
        share = np.nan_to_num(at_b / (at_b - at_a), nan=0.5).clip(0, 1)
        root[rows] = new = b - share * (b - a)
        at_new = excess(new, rows)
        crossed = at_new * at_b < 0
        a, at_a = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2)
        going = (np.abs(at_new) > 1e-11) & (np.abs(new - a) > 1e-15 * np.abs(new))
        if not going.any():
            break
        rows, a, at_a, b, at_b = (v[going] for v in (rows, a, at_a, new, at_new))
    return root
