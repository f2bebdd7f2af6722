"""Covariances from the observed information, also where it is singular.

The *shape* parameters are λ and γ. A direction in which the likelihood has no curvature is *flat*:
the data do not identify the parameters that move along it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._families import jet
from .._fitting import support
from .._fitting.problem import Problem
from .._likelihood.layout import Layout
from .._likelihood.parameters import Parametrization
from .._types import Array

_FLAT = 1e-6  # less information than this on a change of one unit (`Problem.units`) counts as none

# The terms of a clustered covariance: a weight, and the number of each group's cluster.
Clusterings = Sequence[tuple[float, Array]]


class Information(NamedTuple):
    """Covariances of the internal vector, and the parameters that they cannot describe."""

    conditional: Array  # with the shape parameters held
    joint: Array
    flat: Array  # directions with no information (columns), each one unit long
    units: Array
    known_shapes: Array  # whether each shape parameter has a variance
    owners: Array  # for each mass point, the distinct point that it is part of
    lmbda_ratio: float = 1.0  # λ's variance under a sandwich, over the model's


def _is_peak(problem: Problem, x: Array, step: Array) -> bool:
    """Whether the log-likelihood falls by about 1/2 over a ``step`` of one standard error."""
    values = problem.value(x + np.outer([0, -1, 1], step))
    return bool(0.25 < np.fmin.reduce(values[0] - values[1:]) < 1)


def _inverse(
    problem: Problem, x: Array, information: Array, directions: Array, units: Array
) -> tuple[Array, Array]:
    """The inverse of the information on the directions that have some, and the flat directions."""
    reduced = directions.T @ information @ directions
    axes = directions / np.sqrt(np.abs(np.diag(reduced)) + units**-2 @ directions**2)
    values, vectors = np.linalg.eigh(axes.T @ information @ axes)
    axes = axes @ vectors
    lengths = np.linalg.norm(axes / units[:, None], axis=0)
    good = values > _FLAT * lengths**2 + 1e-13
    if not problem.kernel.response.plain:
        # Measure a weak direction by the row whose linear predictor it moves most. The coefficient
        # of a rare level that diverges is then flat. A row far in the link's tail can make a sound
        # direction look flat too, so check whether the likelihood has a peak along it.
        design, moves = problem.kernel.design, problem.layout.coef(axes.T / units)
        for j in np.flatnonzero(values < _FLAT * lengths**2 * design.total + 1e-13):
            largest = max(np.abs(moves[j] @ design.x).max(), lengths[j])
            good[j] = values[j] > _FLAT * largest**2 + 1e-13 or (
                values[j] > 1e-15 and _is_peak(problem, x, axes[:, j] / np.sqrt(values[j]))
            )
    return (axes[:, good] / values[good]) @ axes[:, good].T, axes[:, ~good] / lengths[~good]


def _shape_variances(
    problem: Problem, x: Array, information: Array, held: Array
) -> tuple[Array, Array]:
    """What estimating the shapes adds to the covariance ``held``, and which have a variance.

    Each shape's variance is the inverse curvature of its profile likelihood.
    """
    layout = problem.layout
    known, added = problem.free_shapes.copy(), np.zeros_like(held)
    # A γ on its bound is treated as fixed. A λ on its bound keeps its variance, for predictions.
    known[1:] &= np.abs(layout.shape(x)[1:, None] - problem.bounds[1:]).min(1, initial=1) > 1e-8
    for i in np.flatnonzero(known):
        j = layout.i_lmbda + i
        move = np.eye(len(x))[j] - (held + added) @ information[j]
        curvature = move @ information @ move
        noise = 1e-14 * abs(information[j, j])
        if problem.kernel.response.discrete:
            noise = 1e-9 * (abs(information[j, j]) + 100)
        elif i == 0 and abs(curvature) < 1e3 * noise:
            # A gross outlier has left only rounding error, so differentiate the profile itself.
            llf = problem.follow(x, x[j] + np.array([-1e-3, 0, 1e-3]), 1e-12).llf
            curvature, noise = -np.diff(llf, 2)[0] / 1e-6, 1e-3
        known[i] = curvature > noise
        if known[i]:
            added += np.outer(move, move) / curvature
    return added, known


def _meat(problem: Problem, x: Array, clusterings: Clusterings) -> Array:
    """The variance of the score, from those of the groups or of their clusters."""
    scores, freq = problem.group_scores(x), problem.kernel.design.freq
    if not clusterings:
        return (scores.T * freq) @ scores
    meat = np.zeros((len(x), len(x)))
    for weight, clusters in clusterings:
        sums = np.array([np.bincount(clusters, column * freq) for column in scores.T])
        meat += weight * sums @ sums.T
    return meat


def observed(
    problem: Problem,
    x: Array,
    llf: float,
    robust: bool,
    polished: bool,
    clusterings: Clusterings = (),
) -> Information:
    """Invert the information of the mixture of distinct points.

    A ``robust`` covariance is the sandwich, by group or by ``clusterings`` of the groups.
    A fit that is not ``polished`` may stop with two points about to merge;
    its information is indefinite until they are.
    """
    layout = problem.layout
    for tol in (
        [1e-4] if polished else [1e-4, 1e-2, 0.3]
    ):  # the log-likelihood that merging may cost
        short, owners = support.distinct(problem, x, llf, tol)
        information = np.nan_to_num(-problem.derivatives(short[None])[2][0])
        units = problem.units(short[None])[0]
        directions, lower, upper = problem.region(layout.k(short))
        fixed = np.minimum(short - lower, upper - short) < 1e-8  # on a bound
        layout.shape(fixed)[:] = True
        directions = directions[:, ~directions[fixed].any(0)]
        held, flat = _inverse(problem, short, information, directions, units)
        if not flat.size:
            break
    added, known = _shape_variances(problem, short, information, held)
    covariances, ratio = [held, held + added], 1.0
    if robust:
        meat = _meat(problem, short, clusterings)
        covariances = [bread @ meat @ bread for bread in covariances]
        variances = lmbda_variance(layout, covariances[1]), lmbda_variance(layout, added)
        ratio = variances[0] / variances[1] if all(variances) else 1.0
    # Points that were merged all take the rows of the point that they became.
    c, k = layout.n_common, layout.k(short)
    long = np.concatenate(
        [np.arange(c), *(c + i * k + owners for i in range(layout.n_coordinates))]
    )
    held, joint = (matrix[np.ix_(long, long)] for matrix in covariances)
    return Information(held, joint, flat[long], units[long], known, owners, ratio)


def conditional(layout: Layout, joint: Array) -> Array:
    """A covariance of the internal vector, with the shapes held."""
    for j in range(layout.i_lmbda, layout.i_factor):
        if joint[j, j] > 0:
            joint = joint - np.outer(joint[j], joint[j]) / joint[j, j]
    return joint


def without_negative_variances(covariance: Array) -> Array:
    """Cameron, Gelbach and Miller's repair of a two-way covariance: no eigenvalue below 0."""
    values, vectors = np.linalg.eigh(covariance)
    return covariance - (vectors * np.minimum(values, 0)) @ vectors.T


def _least_move(parameters: Parametrization) -> float:
    """The share of a flat direction above which a parameter counts as moving with it.

    For counts the direction of a diverging estimate is known precisely, so a small share is real.
    """
    return 1e-5 if parameters.response.discrete else 1e-3


def with_flat(covariance: Array, flat: Array) -> Array:
    """A covariance by which the delta method gives what is not identified a huge error."""
    # A larger variance would leave the other directions' to rounding error.
    return covariance + 1e6 * flat @ flat.T


def identified_coefficients(parameters: Parametrization, x: Array, flat: Array) -> Array:
    """Rows that span the identified combinations of the standardized coefficients."""
    moves = parameters.standardized_coefficients(jet.Jet(x, {0: flat.T}, {})).d(0)
    _, sizes, axes = np.linalg.svd(moves / np.linalg.norm(flat, axis=0)[:, None])
    return axes[np.sum(sizes > _least_move(parameters)) :]


def moves_rows(parameters: Parametrization, flat: Array, exog: Array) -> Array:
    """Whether each row's own linear predictor is not identified, in any component."""
    layout, flat = parameters.layout, (flat / np.linalg.norm(flat, axis=0)).T
    eta, *_ = parameters.design(exog).predictors(layout.coef(flat), layout.effects(flat)[..., None])
    return np.asarray((np.abs(eta) > 10 * _least_move(parameters)).any(0).all(0))


def unidentified(parameters: Parametrization, x: Array, information: Information) -> Array:
    """Whether each reported parameter moves along a direction with no information."""
    jacobian = parameters.outward_jacobian(x)
    parameters.layout.shape(jacobian)[:] = 0
    jacobian /= np.abs(jacobian).max(1, keepdims=True) + 1e-300
    size = np.linalg.norm(jacobian * information.units, axis=1, keepdims=True)
    return np.any(np.abs(jacobian @ information.flat) > _least_move(parameters) * size, axis=1)


def on_bounds(parameters: Parametrization, x: Array) -> Array:
    """Whether each shape parameter is estimated, and at an end of its range."""
    gaps = np.abs(parameters.layout.shape(x)[:, None] - parameters.bounds).min(1, initial=1)
    return parameters.free & (gaps < 1e-8)


def reported(parameters: Parametrization, x: Array, information: Information, joint: bool) -> Array:
    """The covariance of the reported parameters, NaN for those that have none.

    Those that are `unidentified` keep theirs, which holds for their identified combinations.
    """
    jacobian = parameters.outward_jacobian(x)
    full = jacobian @ information.joint @ jacobian.T
    shapes = parameters.where("lmbda", "gamma")
    covariance = full if joint else jacobian @ information.conditional @ jacobian.T
    covariance[np.ix_(shapes, shapes)] = full[np.ix_(shapes, shapes)]
    missing = np.zeros(len(covariance), dtype=bool)
    known = information.known_shapes & ~on_bounds(parameters, x)
    missing[shapes] = ~known[parameters.free]
    shared = np.bincount(information.owners)[information.owners] > 1
    for role in ("mass_point", "mass_prob", "mass_slope", "mass_coef"):
        places = parameters.where(role)
        missing[places] |= np.resize(shared[: parameters.k - (role != "mass_point")], len(places))
    correlations = parameters.where(
        "re_corr", "inner_corr"
    )  # one of ±1 is on the edge of its range
    missing[correlations] |= np.abs(parameters.outward(x)[correlations]) > 1 - 1e-6
    return blanked((covariance + covariance.T) / 2, missing)


def blanked(covariance: Array, missing: Array) -> Array:
    """``covariance``, with NaN put in the rows and columns of the ``missing`` parameters."""
    covariance[missing] = covariance[:, missing] = np.nan
    return covariance


def coefficients(parameters: Parametrization, x: Array) -> tuple[Array, Array]:
    """The standardized coefficients, and their Jacobian in the internal vector."""
    values = parameters.standardized_coefficients(jet.Jet(x, {0: np.eye(len(x))}, {}))
    return values.value, values.d(0).T


def lmbda_variance(layout: Layout, joint: Array) -> float:
    """λ's variance; 0 if it is fixed, or the model has none."""
    return max(float(layout.shape(np.diag(joint))[:1].sum()), 0.0)


def ridge(layout: Layout, joint: Array) -> Array:
    """How the internal vector moves with one standard error of λ; 0 if λ has none."""
    variance = lmbda_variance(layout, joint)
    return joint[layout.i_lmbda] / np.sqrt(variance) if variance else np.zeros(len(joint))


def for_lmbda(layout: Layout, joint: Array, ratio: float) -> Array:
    """What to add to a covariance to multiply λ's variance, leaving it as it is given λ."""
    move = ridge(layout, joint)
    return (ratio - 1) * np.outer(move, move)
