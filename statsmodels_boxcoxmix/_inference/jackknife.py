"""Errors that allow for dependence within groups and for unequal variances.

The jackknife leaves out each group in turn, by one Newton step. Its covariance is valid
whatever the model gets wrong within a group, but it is noisier than the model's. So it
replaces the model's only for the estimates whose jackknife variance is clearly the larger.

The work is done in coordinates in which the model's covariance is the identity. A group's
share of the information is then a matrix with eigenvalues near [0, 1], its *leverage*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._fitting.problem import Problem
from .._likelihood.design import Design
from .._likelihood.parameters import Parametrization
from .._types import Array
from . import information

FEWEST_GROUPS = 6  # with fewer, the jackknife is little but noise
NEGLIGIBLE = 1.1  # a variance that is too small by less than this leaves coverage above 93.8%
_BY_CHANCE = 0.1  # how often a variance is found too large when the model is true
_MOST_LEVERAGE = 0.8  # at 1 a group alone determines an estimate, and cannot be left out


@dataclass(frozen=True)
class Allowance:
    """What the jackknife changes in the model's covariance of the internal vector."""

    added: Array  # to the covariance that holds the shapes
    lmbda_ratio: float  # multiplies the variance of λ
    # For each coefficient, and then for λ: the number of equally informative groups that would
    # give its jackknife variance the same precision, and whether its variance was raised.
    effective_groups: Array
    raised: Array


def _influential_groups(design: Design, scores: Array, n_axes: int) -> Array:
    """The groups whose leverage may exceed 1%, and so is worth computing.

    That is judged by their leverage in least squares, and by their ``scores`` along the axes,
    which also find the few groups within which an otherwise group-level covariate varies.
    """
    columns = [design.x] if design.z is None else [design.x, design.z[1:]]
    of_rows = sum(np.einsum("ij,ij->j", own, own) for own in columns)
    of_means = sum((design.mean(own) ** 2).sum(0) for own in columns)
    leverages = np.maximum(
        design.counts * (1 + of_means), 1 + np.maximum.reduceat(of_rows, design.starts)
    )
    squares = np.einsum("ij,ij->i", scores, scores)
    leverages = np.maximum(
        leverages / design.total, squares - 4 * np.average(squares, weights=design.freq)
    )
    groups = np.flatnonzero(leverages > 0.01)
    most = min(300, 4_000_000 // n_axes**2)  # each takes a matrix
    return np.sort(groups[np.argsort(-leverages[groups], kind="stable")[:most]])


def _leverages(problem: Problem, x: Array, axes: Array, groups: Array) -> Array:
    """Each group's information along the axes, from differences of its score."""
    leverages, step = np.zeros((len(groups), axes.shape[1], axes.shape[1])), 0.01
    if groups.size:
        few = problem.on(problem.kernel.take(groups))
        for j, axis in enumerate(step * axes.T):
            change = few.group_scores(x - axis) - few.group_scores(x + axis)
            leverages[:, j] = change @ axes / (2 * step)
    leverages[~np.isfinite(leverages).all((1, 2))] = 0  # a step left the link's domain
    return (leverages + leverages.swapaxes(1, 2)) / 2


def _estimates(parameters: Parametrization, x: Array) -> tuple[Array, Array]:
    """The gradients (rows) of the estimates that are checked, in two sets.

    The first has the standardized coefficients and the mean intercept. The second has the other
    parameters that all components share, such as log σ, but not the shapes.
    """
    layout, identity = parameters.layout, np.eye(len(x))
    coefficients = information.coefficients(parameters, x)[1]
    level, points, masses = np.zeros(len(x)), layout.points(x), np.exp(layout.log_masses(x))
    layout.points(level)[:] = masses
    layout.log_masses(level)[:] = masses * (points - masses @ points)
    others = np.ones(len(x), dtype=bool)
    layout.coef(others)[:] = layout.shape(others)[:] = layout.components(others)[:] = False
    return np.vstack([coefficients, level]), identity[others]


def _axes(covariance: Array, means: Array, others: Array) -> tuple[Array, Array]:
    """Uncorrelated moves of one standard error (columns), in two sets.

    The first spans the errors of the estimates with the gradients ``means``, and the second what
    is left of the errors of the ``others``.
    """
    found, left = [], covariance
    for gradients in (means, others):
        variances = (gradients @ covariance * gradients).sum(1)
        scaled = gradients[variances > 0] / np.sqrt(variances[variances > 0])[:, None]
        values, vectors = np.linalg.eigh(scaled @ left @ scaled.T)
        kept = values > 1e-10
        found.append(left @ scaled.T @ (vectors[:, kept] / np.sqrt(values[kept])))
        left = left - found[-1] @ found[-1].T
    return found[0], found[1]


def _unit_rows(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


@dataclass(frozen=True)
class _Jackknife:
    """The jackknife along some axes, on which the model's covariance is the identity."""

    covariance: Array
    expected: Array  # of that covariance, if the model is true
    leverages: Array  # of the influential groups
    freq: Array  # of those groups
    n_groups: float
    grouped: bool  # whether any has several rows

    @classmethod
    def of(cls, problem: Problem, x: Array, axes: Array, n_means: int) -> _Jackknife:
        """The first ``n_means`` axes move the linear predictor; the rest, the variances and λ."""
        freq, steps = problem.kernel.design.freq, np.nan_to_num(problem.group_scores(x) @ axes)
        n_groups = freq.sum()
        steps -= freq @ steps / n_groups  # a fit may have stopped at a bound, or early
        groups = _influential_groups(problem.kernel.design, steps[:, :n_means], axes.shape[1])
        leverages = _leverages(problem, x, axes, groups)
        # Between the two sets the information is near 0 on average, and large for an outlier,
        # whose step it would exaggerate. Without it, least squares has its exact jackknife.
        leverages[:, :n_means, n_means:] = leverages[:, n_means:, :n_means] = 0
        values, vectors = np.linalg.eigh(leverages)
        values = np.clip(values, -_MOST_LEVERAGE, _MOST_LEVERAGE)

        def matrices(eigenvalues: Array) -> Array:
            return (vectors * eigenvalues[:, None]) @ vectors.swapaxes(1, 2)

        steps[groups] = (matrices(1 / (1 - values)) @ steps[groups, :, None])[..., 0]
        bias = np.tensordot(freq[groups], matrices(np.maximum(values, 0) ** 2 / (1 - values)), 1)
        shrink = (n_groups - 1) / n_groups
        covariance, expected = (steps.T * freq) @ steps, np.eye(len(bias)) + bias
        sizes = freq[groups], n_groups, problem.kernel.design.total > n_groups
        return cls(shrink * covariance, shrink * expected, matrices(values), *sizes)

    def effective_groups(self, directions: Array) -> Array:
        """Satterthwaite's count, from the groups' shares of the information on each direction."""
        shares = (directions @ self.leverages * directions).sum(2).clip(min=0)
        others = self.n_groups - self.freq.sum()
        left = np.maximum(1 - self.freq @ shares, 0) * (others > 0)
        squares = self.freq @ shares**2 + left**2 / max(others, 1)
        counts = (self.freq @ shares + left) ** 2 / np.where(squares > 0, squares, np.inf)
        return np.where(directions.any(1), np.maximum(counts, 1), self.n_groups)

    def clearly_larger(self, directions: Array) -> Array:
        """Whether the variance in each direction exceeds the model's by more than chance.

        Where few groups inform an estimate, chance gives more. That is allowed for in single
        rows, but not in groups, whose dependence can multiply a variance many times.
        """
        found, expected = (
            (directions @ own * directions).sum(1) for own in (self.covariance, self.expected)
        )
        df = np.minimum(
            np.inf if self.grouped else self.effective_groups(directions), self.n_groups / 2
        )
        return (found > expected * special.chdtri(df, _BY_CHANCE) / df) & (found > NEGLIGIBLE)

    def contradicts_model(self, span: Array) -> bool:
        """Whether some direction in a span has a larger variance than chance gives the largest.

        The limit is the edge of the Marchenko-Pastur law, with room for heavy tails.
        """
        if not span.size:
            return False
        pair = (span.T @ own @ span for own in (self.covariance, self.expected))
        edge = (1 + np.sqrt(2 * (span.shape[1] + 1) / self.n_groups)) ** 2
        return bool(linalg.eigvalsh(*pair)[-1] > max(edge, NEGLIGIBLE))

    def excess(self, directions: Array) -> Array:
        """What raises the identity to the jackknife, in each direction of their span."""
        span = _span(directions)
        values, vectors = np.linalg.eigh(span.T @ self.covariance @ span)
        return (span @ vectors * np.maximum(values - 1, 0)) @ (span @ vectors).T


def _span(directions: Array) -> Array:
    return linalg.orth(directions.T, 1e-8) if directions.any() else directions.T[:, :0]


def allowance(parameters: Parametrization, problem: Problem, x: Array, joint: Array) -> Allowance:
    """Compare the jackknife with ``joint``, the inverse of the information at ``x``."""
    layout, design, p = parameters.layout, problem.kernel.design, len(parameters.coef_names)
    n_groups, held = design.freq.sum(), information.conditional(layout, joint)
    means, others = _estimates(parameters, x)
    (mean_axes, other_axes), ridge = _axes(held, means, others), information.ridge(layout, joint)
    if min(n_groups, design.total - p) < FEWEST_GROUPS or not mean_axes.size:
        return Allowance(0 * joint, 1.0, np.full(p + 1, n_groups), np.zeros(p + 1, dtype=bool))
    # The last axis moves λ along its ridge; the others hold it.
    found = _Jackknife.of(
        problem, x, np.column_stack([mean_axes, other_axes, ridge]), mean_axes.shape[1]
    )
    axes = np.column_stack([mean_axes, other_axes, 0 * ridge])
    means = _unit_rows(np.vstack([parameters.basis.inverse @ means[:p], means[p]]) @ axes)
    others = _unit_rows(others @ axes)
    lmbda = np.eye(axes.shape[1])[-1:] * ridge.any()

    chosen = found.clearly_larger(means)
    # A contrast's variance may be clearly too small although no coefficient's is.
    chosen |= found.contradicts_model(_span(means))
    excess = found.excess(np.vstack([means[chosen], others[found.clearly_larger(others)]]))
    # The information on λ varies so much with the response that its shares say little.
    counts = np.append(found.effective_groups(means[:p]), n_groups)
    raised = found.clearly_larger(np.vstack([means[:p], lmbda]))
    # With few groups the jackknife misses much of λ's variance, so a third more is enough.
    raised[-1] |= ridge.any() and found.covariance[-1, -1] > 4 / 3
    ratio = float(found.covariance[-1, -1]) if raised[-1] else 1.0
    return Allowance(axes @ excess @ axes.T, ratio, counts, raised)
