"""Normal errors with Gaussian random effects, in closed form.

A rotation splits each group's rows into q *between* values, which carry all
that the data say of its random effects, and *within* residuals, which are free
of them. The between values have covariance ``V = σ² I + R L L' R'``, with
``R'R = Z'Z``. Vectors are … × q × G and matrices … × q × q × G.
"""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from .._types import Array
from .design import Design

_SMALL = 4  # up to this q, loops over the entries beat LAPACK on each group


@cache
def triangle(q: int) -> tuple[Array, ...]:
    """The rows and columns of a Cholesky factor's entries."""
    return np.tril_indices(q)


def dot(a: Array, b: Array) -> Array:
    if a.shape[-2] > _SMALL:
        return np.einsum("...ig,...ig->...g", a, b)
    total = a[..., 0, :] * b[..., 0, :]
    for i in range(1, a.shape[-2]):
        total += a[..., i, :] * b[..., i, :]
    return total


def times(matrix: Array, vector: Array) -> Array:
    return dot(matrix, vector[..., None, :, :])


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(-2, -3)


def product(a: Array, b: Array) -> Array:
    if a.shape[-2] > _SMALL:
        return np.moveaxis(np.moveaxis(a, -1, -3) @ np.moveaxis(b, -1, -3), -3, -1)
    return dot(a[..., None, :, :], transposed(b)[..., None, :, :, :])


def inverted(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the log-determinant of positive definite matrices."""
    if matrix.shape[-2] > _SMALL:
        stack = np.moveaxis(matrix, -1, -3)
        return np.moveaxis(np.linalg.inv(stack), -3, -1), np.linalg.slogdet(stack)[1]
    if matrix.shape[-2] == 1:
        return 1 / matrix, np.log(matrix[..., 0, 0, :])
    swept, log_det = matrix.copy(), np.zeros(1)
    for i in range(matrix.shape[-2]):  # the sweep operator, which never raises
        pivot, row = swept[..., i, i, :].copy(), swept[..., i, :, :].copy()
        scaled = row / pivot[..., None, :]
        swept -= scaled[..., None, :] * row[..., None, :, :]
        swept[..., i, :, :] = swept[..., :, i, :] = scaled
        swept[..., i, i, :], log_det = -1 / pivot, log_det + np.log(pivot)
    return -swept, log_det


class Rotation:
    """Splits a design's rows, with the given inverse variances, into between and within parts."""

    def __init__(self, design: Design, weights: Array | None = None) -> None:
        self.design, self.weights = design, weights
        self.identity = design.z is None and weights is None and not design.grouped
        if design.z is None:
            self.zz = (design.sizes * 1.0 if weights is None else design.sum(weights))[None, None]
            self.root = self.zz if self.identity else np.sqrt(self.zz)
            self.whiten = self.root if self.identity else 1 / np.where(self.root, self.root, np.inf)
            return
        self.zz = self._sums(design.z)
        values, vectors = (np.moveaxis(a, 0, -1) for a in np.linalg.eigh(self.zz.T))
        kept = values > 1e-13 * values[-1]
        roots = np.sqrt(np.where(kept, values, 1))[:, None]
        axes = transposed(vectors) * kept[:, None]
        self.root, self.whiten = np.ascontiguousarray(axes * roots), axes / roots

    @cached_property
    def common_root(self) -> Array:
        """``R`` of a random intercept alone, as one number if all the groups agree."""
        root = self.root[0, 0]
        return root if np.ptp(root) else root[:1]

    def _sums(self, rows: Array) -> Array:
        rows = rows if self.weights is None else rows * self.weights
        if self.design.z is None:
            return self.design.sum(rows)[..., None, :]
        return np.stack([self.design.sum(rows * z) for z in self.design.z], axis=-2)

    def between(self, rows: Array) -> Array:
        return rows[..., None, :] if self.identity else times(self.whiten, self._sums(rows))

    def along(self, between: Array) -> Array:
        """The rows that have these between values and no within residuals."""
        effects = self.design.spread(times(transposed(self.whiten), between))
        return effects[..., 0, :] if self.design.z is None else dot(effects, self.design.z)

    def of_effects(self, effects: Array) -> Array:
        """The between values of effects (… × q) that all groups share."""
        if self.identity:
            return effects[..., None]
        if self.design.z is None:
            return effects[..., None] * self.common_root
        return np.tensordot(effects, self.root, (-1, 1))

    def to_effects(self, between: Array) -> Array:
        """``R'`` times between values."""
        return between if self.identity else times(transposed(self.root), between)


class Spherical:
    """The covariance of between values with no Gaussian effects, for each of B runs.

    Arrays passed in are B × K × q × G; ``solved`` is ``V⁻¹`` times the residuals.
    """

    def __init__(self, log_sigma: Array) -> None:
        self.precision = np.exp(-2 * log_sigma)[:, None, None]

    def solve(self, vectors: Array) -> Array:
        return vectors * self.precision[..., None]

    def log_densities(self, residuals: Array) -> Array:
        """The log-densities of the residuals, without the term ``-q log(σ √(2π))``."""
        squares = dot(residuals, residuals)
        squares *= -0.5 * self.precision
        return squares

    def scores(self, residuals: Array, solved: Array) -> Array:
        """The derivatives of `log_densities` in log σ and the entries of L (B × K × f × G)."""
        return dot(residuals, solved)[:, :, None]

    def solved_slopes(self, solved: Array) -> Array:
        """Minus the derivatives of ``solved`` in those f parameters (B × K × f × q × G)."""
        return 2 * solved[:, :, None]

    def hessian(self, weights: Array, solved: Array) -> Array:
        """The Hessian of `log_densities` in those parameters, summed with weights (B × f × f)."""
        squares = np.einsum("bkg,bkg->b", weights, dot(solved, solved))
        return -2 * squares[:, None, None] / self.precision


class Correlated(Spherical):
    """The same with Gaussian effects, whose Cholesky factors ``L`` are B × q × q."""

    def __init__(self, log_sigma: Array, factor: Array, rotation: Rotation) -> None:
        super().__init__(log_sigma)
        self.root, self.q = rotation.root, factor.shape[-1]
        self.triangle = triangle(self.q)
        self.loadings = product(self.root, factor[..., None])
        relative = product(self.loadings, transposed(self.loadings)) * self.precision[..., None]
        inverse, self.log_det = inverted(relative + np.eye(self.q)[..., None])
        self.inverse = inverse * self.precision[..., None]

    def solve(self, vectors: Array) -> Array:
        return times(self.inverse[:, None], vectors)

    def log_densities(self, residuals: Array) -> Array:
        return -0.5 * (dot(residuals, self.solve(residuals)) + self.log_det[:, None])

    def factor_scores(self, solved: Array) -> Array:
        """The derivatives of `log_densities` in every entry of L (B × K × q × q × G)."""
        scores = times(transposed(self.root), solved)[..., None, :]
        expected = product(transposed(self.root), product(self.inverse, self.loadings))
        return scores * self.standardized_means(solved)[..., None, :, :] - expected[:, None]

    def standardized_means(self, solved: Array) -> Array:
        """The posterior means of ``u``, where a group's effects are its point plus ``L u``."""
        return times(transposed(self.loadings)[:, None], solved)

    def standardized_covariance(self) -> Array:
        """The posterior covariance of ``u``."""
        information = product(transposed(self.loadings), self.loadings) * self.precision[..., None]
        return inverted(information + np.eye(self.q)[..., None])[0]

    def scores(self, residuals: Array, solved: Array) -> Array:
        excess = dot(solved, solved) - np.einsum("biig->bg", self.inverse)[:, None]
        entries = self.factor_scores(solved)[:, :, self.triangle[0], self.triangle[1]]
        return np.concatenate([(excess / self.precision + self.q)[:, :, None], entries], axis=2)

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """The derivatives of V (B × f × q × q × G), and V⁻¹ times each."""
        rows, columns = self.triangle
        half = transposed(self.root)[rows, :, None] * transposed(self.loadings)[:, columns, None]
        slopes = np.empty((len(half), 1 + len(rows), *half.shape[2:]))
        slopes[:, 0] = 2 * np.eye(self.q)[..., None] / self.precision[..., None]
        slopes[:, 1:] = half + transposed(half)
        return slopes, product(self.inverse[:, None], slopes)

    def solved_slopes(self, solved: Array) -> Array:
        return times(self._slopes[1][:, None], solved[:, :, None])

    def hessian(self, weights: Array, solved: Array) -> Array:
        (slopes, ratios), (rows, columns) = self._slopes, self.triangle
        observed = np.einsum("bkig,bkjg->bijg", solved * weights[:, :, None], solved)
        expected = self.inverse * weights.sum(1)[:, None, None]
        products = product((0.5 * expected - observed)[:, None], slopes)
        hessian, excess = np.einsum("bfijg,bhjig->bfh", ratios, products), observed - expected
        hessian[:, 0, 0] += 2 * np.einsum("biig->b", excess) / self.precision[:, 0, 0]
        rotated = product(transposed(self.root), product(excess, self.root)).sum(-1)
        hessian[:, 1:, 1:] += rotated[:, rows[:, None], rows] * (columns[:, None] == columns)
        return hessian
