"""Predictions with their derivatives, from which the delta method gives every standard error.

A prediction is uncertain because the fitted vector is, and for a known group also because the
group's random effects are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse, special

from ..._families.response import Cases
from ..._types import Array, Value
from .predictor import Mixture, Nodes, Predictor, Quantity

_ROWS_AT_ONCE = 20_000  # whose whole gradients are held
_STEP = 1e-5  # of a finite difference in a hurdle's log odds, in log σ or in a shape


@dataclass(frozen=True)
class Linearized:
    """A value for each row, and its derivatives.

    ``derivatives`` has a column for each row. From the top it holds the derivatives in each linear
    predictor; in the q random effects; in q independent standard normals that stand for the error
    of a known group's effects; and in each parameter after the coefficients.
    """

    rows: Predictor
    values: Array
    derivatives: Array

    def _blocks(self) -> list[Array]:
        q = self.rows.parameters.layout.n_effects
        return np.split(self.derivatives, np.cumsum([len(self.rows.z), q, q]))

    @property
    def by_effects(self) -> Array:
        """The derivatives in the random effects (q × n)."""
        return self._blocks()[1]

    def chained(self, values: Array, factor: Array | float) -> Linearized:
        """A function of the values, given its derivative ``factor``."""
        return Linearized(self.rows, values, self.derivatives * factor)

    def log(self) -> Linearized:
        return self.chained(np.log(self.values), 1 / self.values)

    def over(self, other: Linearized) -> Linearized:
        ratio = self.values / other.values
        derivatives = (self.derivatives - ratio * other.derivatives) / other.values
        return Linearized(self.rows, ratio, derivatives)

    def gradient(self, weights: sparse.csr_array) -> Array:
        """Of the sums ``weights @ values``, in the fitted vector (sums × parameters).

        A posterior on mass points counts as fixed; any other moves with the vector.
        """
        by_eta, by_effects, _, by_others = self._blocks()
        design, posterior = self.rows.design, self.rows.posterior
        by_coef = [
            _sums(weights, design.x[fixed], slope)
            for (fixed, _), slope in zip(design.parts, by_eta, strict=True)
        ]
        gradient = np.hstack([*by_coef, _sums(weights, by_others)])
        if posterior is not None and posterior.drift is not None:
            for slope, drift in zip(by_effects, posterior.drift, strict=True):
                gradient += _sums(weights, drift, slope)
        return gradient

    def group_errors(
        self, weights: sparse.csr_array, groups: Array, count: int, n_units: int = 0
    ) -> sparse.csr_array:
        """A matrix L, such that the errors of ``count`` groups' effects add LL' to the sums'."""

        def by(places: Array, count: int, values: Array) -> sparse.csr_array:
            return sparse.csr_array(
                (values, (np.arange(len(places)), places)), (len(places), count)
            )

        errors, rows, by_unit = self._blocks()[2], self.rows, []
        if rows.posterior is not None and "unit" in rows.rows:
            # An inner unit's part of the error is shared only by its own rows.
            total = rows.eta_covariance(rows.posterior.variance)[0, 0]
            share = np.minimum(rows.rows["unit_variance"] / (total + 1e-300), 1)
            own = np.copysign(np.sqrt(share * (errors**2).sum(0)), self.derivatives[0])
            errors, by_unit = errors * np.sqrt(1 - share), [by(rows.rows["unit"], n_units, own)]
        return weights @ sparse.hstack(
            [*(by(groups, count, own) for own in errors), *by_unit], "csr"
        )

    def variances(self, covariance: Array) -> Array:
        """Of each row's value, given the covariance of the fitted vector."""
        variances = (self._blocks()[2] ** 2).sum(0)
        for start in range(0, len(self.values), _ROWS_AT_ONCE):
            at = slice(start, start + _ROWS_AT_ONCE)
            some = Linearized(self.rows[at], self.values[at], self.derivatives[:, at])
            gradient = some.gradient(sparse.csr_array(sparse.identity(len(some.values))))
            variances[at] += (gradient @ covariance * gradient).sum(1)
        return np.maximum(variances, 0)


def _sums(weights: sparse.csr_array, table: Array, factor: Array | float = 1.0) -> Array:
    """``weights @ (table * factor).T``."""
    if weights.shape[0] == 1:  # a dense product needs no copy of the table
        return (weights.toarray() * factor) @ table.T
    return weights @ (table * factor).T


def linearized(rows: Predictor, quantity: Quantity, fine: bool = False) -> Linearized:
    """Each row's average of a quantity over its random effects; ``fine`` is as for its nodes."""
    distinct, kinds = _distinct(rows)
    nodes = _fewest_nodes(distinct, quantity, rows.nodes(fine))
    parts = [_with_derivatives(some, quantity, nodes) for some in distinct.chunks(nodes)]
    table = np.concatenate(parts, axis=1)[:, kinds]
    return Linearized(rows, table[0], table[1:])


def _fewest_nodes(rows: Predictor, quantity: Quantity, nodes: Nodes) -> Nodes:
    """For many rows, the first Gauss-Hermite rule that agrees with ``nodes`` to seven digits.

    It is tried on a sample of the rows, and on those with the extreme linear predictors.
    """
    if len(rows) < 1000 or len(nodes.points) == 1:
        return nodes
    etas = [eta[0] for eta in rows.etas(rows.x, rows.effects(rows.x))]
    extremes = [pick(eta) for eta in etas for pick in (np.argmin, np.argmax)]
    some = rows[np.append(extremes, np.arange(0, len(rows), len(rows) // 10))]
    exact = some.mixture(rows.x, nodes).expected(quantity)
    for count in (3, 5, 9):
        points, weights = special.roots_hermitenorm(count)
        shorter = Nodes(points, weights / weights.sum())
        if np.allclose(some.mixture(rows.x, shorter).expected(quantity), exact, 1e-7, 0):
            return shorter
    return nodes


def _distinct(rows: Predictor) -> tuple[Predictor, Array | slice]:
    """Each kind of row once, and the kind of each row."""
    if rows.posterior is not None or len(rows) < 100:
        return rows, slice(None)
    sizes = np.abs(rows.exog[:: 1 + len(rows) // 500]).max(0)
    direction = np.random.default_rng(0).normal(size=len(sizes)) / np.where(sizes > 0, sizes, 1)
    kinds = np.zeros(len(rows), int)
    # Rows that differ in any covariate differ in a random combination of them.
    for column in (rows.exog @ direction, *filter(np.ptp, rows.rows.values())):
        values, codes = np.unique(column, return_inverse=True)
        if 2 * len(values) > len(rows):
            return rows, slice(None)
        _, firsts, kinds = np.unique(
            kinds * len(rows) + codes, return_index=True, return_inverse=True
        )
    return (rows[firsts], kinds)


def slope(rows: Predictor, quantity: Quantity, part: int, size: float = 1e-4) -> Quantity:
    """The derivative of a quantity in the response's linear predictor (0) or the hurdle's (1)."""
    return partial(_central_difference, rows, quantity, part, size)


def _central_difference(
    rows: Predictor, quantity: Quantity, part: int, size: float, at: Cases
) -> Array:
    """The step is ``size`` times the predictor's unit, and stays inside the link's domain."""
    step: Value = size * (
        1.0 if part else at.sigma if rows.response.normal_errors else rows.eta_unit
    )
    for constraint in rows.response.constraints:
        room = np.abs(constraint.margin(at.eta, at.shape) / (constraint.rate(at.shape) or 1e-300))
        step = np.minimum(step, np.maximum(size * room, 1e-7 * step))
    return (quantity(at.shifted(part, step)) - quantity(at.shifted(part, -step))) / (2 * step)


def _with_derivatives(rows: Predictor, quantity: Quantity, nodes: Nodes) -> Array:
    """A table whose first row is `Linearized.values`, and whose others are its derivatives."""
    layout, x, n = rows.parameters.layout, rows.x, len(rows)
    mixture, effects = rows.mixture(x, nodes), rows.effects(x)
    values = mixture.values(quantity)
    average = mixture.average(values)
    slopes = [mixture.values(slope(rows, quantity, 0, 1e-3))]
    if len(rows.z) > 1:
        slopes.append(
            _forward_difference(mixture, quantity, values, mixture.cases.shifted(1, _STEP))
        )

    def by_atom(table: Array) -> Array:
        """The weighted sum over each atom's nodes."""
        shape = len(effects.weights), len(nodes.points), n
        return np.einsum("aqn,aqn->an", mixture.weights.reshape(shape), table.reshape(shape))

    by_eta = np.array([by_atom(each) for each in slopes])
    by_effects = (by_eta[:, :, None] * rows.z[:, None]).sum(0)  # atoms × q × n
    by_eta, gradient = by_eta.sum(1), np.zeros((n, len(x)), order="F")
    if effects.drift is None:
        layout.effects(gradient)[:] = np.moveaxis(by_effects, -1, 0)
    errors = np.zeros(by_effects.shape[1:])
    if rows.posterior is None:
        by_mass = by_atom(values - average).T
        layout.log_masses(gradient)[:] = by_mass
        if (covariates := rows.design.mass_covariates) is not None:
            layout.mass_coef(gradient)[:] = by_mass[..., None] * covariates.T[:, None]
    else:
        errors = np.einsum("in,nij->jn", by_effects.sum(0), _root(effects.variance.T))
        if quantity == rows.response.mean:  # a mean's posterior variance is known more exactly
            variance = mixture.average((values - average) ** 2)
            if effects.covariance is not None and len(nodes.points) == 1:  # the atoms are normals
                spread = rows.eta_covariance(effects.covariance)[0, 0]
                variance += mixture.average(slopes[0] ** 2) * spread
            errors *= np.sqrt(variance / ((errors**2).sum(0) + 1e-300))
    steps = _steps(rows)
    partials = [*slopes, *_by_sigma_and_shapes(rows, mixture, quantity, values)]
    # The other parameters move the cases, so by the chain rule the quantity is not needed again.
    for j in np.flatnonzero(steps):
        moved = rows.mixture(x + steps * (np.arange(len(x)) == j), nodes)
        gradient[:, j] = _change(mixture, moved, values, partials) / steps[j]
    if rows.trims:  # moving every mass point alike moves the linear predictor
        by_eta = layout.points(gradient).sum(1)[None]
    return np.vstack([average, by_eta, by_effects.sum(0), errors, gradient.T[layout.n_coef :]])


def _forward_difference(mixture: Mixture, quantity: Quantity, values: Array, moved: Cases) -> Array:
    return (Mixture(mixture.weights, moved).values(quantity) - values) / _STEP


def _by_sigma_and_shapes(
    rows: Predictor, mixture: Mixture, quantity: Quantity, values: Array
) -> list[Array | None]:
    """Each case's derivatives in log σ and in the shapes; None for one that is not estimated."""
    cases = mixture.cases

    def by_shape(direction: Array) -> Array:
        # Central, because this derivative and the coefficients' largely cancel in an error.
        moved = (replace(cases, shape=list(cases.shape + s * direction)) for s in (_STEP, -_STEP))
        above, below = (Mixture(mixture.weights, own).values(quantity) for own in moved)
        return (above - below) / (2 * _STEP)

    wider = replace(cases, log_sigma=cases.log_sigma + _STEP)
    shapes = zip(np.eye(len(cases.shape)), rows.parameters.free, strict=True)
    return [
        _forward_difference(mixture, quantity, values, wider) if rows.response.n_scale else None,
        *(by_shape(direction) if free else None for direction, free in shapes),
    ]


def _change(
    before: Mixture, after: Mixture, values: Array, partials: Sequence[Array | None]
) -> Array:
    """To first order, the change in each row's average of ``values`` as its mixture moves."""

    def arguments(cases: Cases) -> list[Value]:
        logit = [cases.rows["logit"]] if "logit" in cases.rows else []
        return [cases.eta, *logit, cases.log_sigma, *cases.shape]

    change = np.zeros(values.shape[1])
    if not np.array_equal(before.weights, after.weights):
        change += ((after.weights - before.weights) * values).sum(0)
    for slopes, old, new in zip(
        partials, arguments(before.cases), arguments(after.cases), strict=True
    ):
        if slopes is not None and not np.array_equal(old, new):
            change += before.average(slopes * (new - old))
    return change


def _steps(rows: Predictor) -> Array:
    """The step in each parameter that is differentiated numerically; 0 for the others."""
    layout, steps = rows.parameters.layout, np.full(len(rows.x), 1e-7)
    for block in (layout.coef, layout.log_masses, layout.mass_coef):
        block(steps)[:] = 0
    layout.shape(steps)[:] *= rows.parameters.free
    layout.factor_entries(steps)[:] *= rows.eta_unit * (rows.posterior is None)
    layout.effects(steps)[:] *= rows.eta_unit * rows.trims
    return steps


def _root(covariances: Array) -> Array:
    """The symmetric square root of each matrix of a stack."""
    values, vectors = np.linalg.eigh(np.nan_to_num(covariances))
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.swapaxes(-1, -2)
