"""The profiled likelihood of a linear mixed model, with one grouping factor or several.

The first factor's effects are part of the errors' covariance Σ, which is block diagonal. The
effects of any further factors are estimated beside the coefficients, as in Henderson's mixed model
equations: their indicator columns join the covariates, with a ridge penalty. So the work grows
linearly with the first factor's levels, and with the cube of the others'.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._types import Array
from .design import Design
from .errors.cholesky import Cholesky
from .errors.error_covariance import Independent
from .errors.gaussian_effects import WithEffects
from .gaussian import product, times, transposed
from .gaussian_errors import Coefficients, Errors, profiled_llf

_FEW = 50  # further effects, up to which dense matrices are faster than sparse ones
_CELLS = 2_000_000  # of a dense block that is formed at once


class Term(NamedTuple):
    """One grouping factor's Gaussian effects, which are ``σ L u`` for standard normal u.

    ``pattern`` numbers the variance parameter in each entry of L, and is -1 where the entry is
    0. An entry is the sinh of its parameter, in which the likelihood is nearly quadratic both
    near 0 and far from it.

    L refers to the covariates ``root @ z``. Computations use ``z``, whose rows are uncorrelated:
    a slope in calendar years is otherwise almost collinear with the intercept.
    """

    codes: Array  # each row's level
    z: Array  # the covariates of the effects (q × n)
    root: Array  # q × q
    pattern: Array  # q × q

    @property
    def n_levels(self) -> int:
        return int(self.codes.max()) + 1

    def factor(self, variances: Array) -> Array:
        """L, for the covariates ``z``."""
        return self.root.T @ np.append(np.sinh(variances), 0.0)[self.pattern]


def _indicators(codes: Array, z: Array, n_levels: int) -> sparse.csr_array:
    """The design of one factor's effects (n × levels q)."""
    q, n = z.shape
    entries = z.T.ravel(), (q * codes[:, None] + np.arange(q)).ravel(), q * np.arange(n + 1)
    return sparse.csr_array(entries, shape=(n, n_levels * q))


def block_diagonal(blocks: Array) -> sparse.bsr_array:
    """The sparse matrix with a stack of blocks on its diagonal."""
    places = np.arange(len(blocks) + 1)
    shape = len(blocks) * blocks.shape[1], len(blocks) * blocks.shape[2]
    return sparse.bsr_array((np.ascontiguousarray(blocks), places[:-1], places), shape=shape)


class Solution(NamedTuple):
    """The mixed model equations, solved at some variance parameters.

    Their *columns* D are the further factors' indicators, and then the covariates. Λ scales them:
    it repeats each factor's L for its levels, and leaves the covariates alone.
    """

    covariance: WithEffects  # Σ, relative to σ²
    unexplained: Array  # takes Z'v to Z'Σ⁻¹v, for the first factor (q × q × G)
    scaling: Any  # Λ, dense or sparse
    products: Array  # D'Σ⁻¹D Λ
    root: Array  # the lower Cholesky factor of Λ'D'Σ⁻¹D Λ, with the penalty added
    estimates: Array  # of the further factors' u, and of the coefficients less least squares'
    residuals: Array  # after all of the effects, which is Σ⁻¹ times those after the columns'
    sums: Array  # Z' times those residuals, for the first factor (q × G)
    squares: float  # the penalised sum of squares


class Posterior(NamedTuple):
    """The normal distribution of all the effects, given the data and the parameters.

    Its covariance is the sum of two parts. One has the blocks ``own`` for the first factor's
    levels. The other, which the further factors bring, has the root ``loadings @ root``.
    """

    means: Array
    own: Array  # G × q × q
    loadings: sparse.csr_array
    root: Array


class Mixed(Errors):
    """Gaussian random effects, for rows in the order of the first term's levels."""

    def __init__(self, exog: Array, terms: list[Term], reml: bool) -> None:
        super().__init__(exog, None)
        self.terms, self.reml, first = terms, reml, terms[0]
        self.jacobian_share = 1 - reml * self.rank / len(exog)
        diagonal = np.concatenate([np.diag(term.pattern) for term in terms])
        self.start = np.zeros(max(term.pattern.max() for term in terms) + 1)
        self.start[diagonal[diagonal >= 0]] = np.arcsinh(1)

        sizes, plain = np.bincount(first.codes), len(first.z) == 1 and np.all(first.z == 1)
        self.groups = Design(first.z[:0], sizes, np.ones(len(sizes)), None if plain else first.z)
        self._zz = np.array([self.groups.sum(first.z * row) for row in first.z])[None]
        self.further = sparse.hstack(
            [sparse.csr_array((len(exog), 0))]
            + [_indicators(term.codes, term.z, term.n_levels) for term in terms[1:]],
            format="csr",
        )
        self.n_further = self.further.shape[1]
        across = self.further.T @ self.basis.T
        gram = np.block(
            [[(self.further.T @ self.further).toarray(), across], [across.T, np.eye(self.rank)]]
        )
        # Z'D, with a row for each of the first factor's effects.
        own = _indicators(first.codes, first.z, len(sizes)).T
        self.overlap: Any = own @ self.basis.T
        if self.n_further > _FEW:
            parts = [own @ self.further, sparse.csr_array(self.overlap)]
            self.overlap = sparse.hstack(parts, format="csr")
        elif self.n_further:
            self.overlap = np.hstack([(own @ self.further).toarray(), self.overlap])
        # Products are split into parts within and between groups. Subtracting the effects' share
        # from the whole would lose all precision when their variance is far above σ².
        self._zz_inverse = np.linalg.pinv(self._zz[0].T, 1e-13, hermitian=True).T
        self._regressions = block_diagonal(self._zz_inverse.T) @ self.overlap  # of D on Z
        self._within = gram - self.overlap.T @ self._regressions

    def _scaling(self, variances: Array) -> Any:
        factors = [(term.n_levels, term.factor(variances)) for term in self.terms[1:]]
        if self.n_further <= _FEW:
            return linalg.block_diag(
                *(np.kron(np.eye(n), f) for n, f in factors), np.eye(self.rank)
            )
        blocks = [sparse.kron(sparse.eye_array(n), factor) for n, factor in factors]
        return sparse.block_diag([*blocks, sparse.eye_array(self.rank)], format="csr")

    def solve(self, t: Array, variances: Array) -> Solution:
        first, k = self.terms[0], self.n_further
        factor = first.factor(variances)
        cholesky = Cholesky(factor[None], *np.nonzero(first.pattern >= 0))
        covariance = WithEffects(Independent(self.groups), self.groups, cholesky, self._zz)
        unexplained = covariance.unexplained[0]
        # It inverts the next matrix. A step of iterative refinement makes it accurate when small.
        identity = np.eye(len(factor))[..., None]
        inflation = identity + product(self._zz[0], (factor @ factor.T)[..., None])
        unexplained = product(unexplained, 2 * identity - product(inflation, unexplained))
        between = block_diagonal(unexplained.T) @ self._regressions
        scaling, t = self._scaling(variances), self.residuals(t[None])[0]
        products = (self._within + self.overlap.T @ between) @ scaling
        equations = scaling.T @ products
        equations[np.arange(k), np.arange(k)] += 1
        root = np.linalg.cholesky(equations)

        sums = covariance.z_sums(t).T.ravel()
        right = np.append(self.further.T @ t, np.zeros(self.rank))
        right += between.T @ sums - self._regressions.T @ sums
        estimates = linalg.cho_solve((root, True), scaling.T @ right, check_finite=False)
        effects = scaling @ estimates
        t -= effects[k:] @ self.basis + (self.further @ effects[:k] if k else 0)
        residuals = covariance.solve(t[None, None])[0, 0]
        sums = times(unexplained, (sums - self.overlap @ effects).reshape(-1, len(factor)).T)
        standardized = np.append(factor.T @ sums, estimates[:k])
        squares = residuals @ residuals + standardized @ standardized
        return Solution(
            covariance, unexplained, scaling, products, root, estimates, residuals, sums, squares
        )

    def evaluate(self, t: Array, variances: Array) -> tuple[float, Array, Array]:
        solution, n = self.solve(t[0], variances), t.shape[1] * self.jacobian_share
        # The columns that are integrated out: under REML the coefficients are too.
        integrated = self.n_further + self.reml * self.rank
        root, precision = solution.root[:integrated, :integrated], n / solution.squares
        llf = profiled_llf(n, np.log(solution.squares)) - 0.5 * solution.covariance.log_det.sum()
        llf -= np.log(np.diag(root)).sum() + self.reml * self.log_volume

        inverse = np.zeros(solution.root.shape)
        inverse[:integrated, :integrated] = _inverse_from_root(root)
        slopes = [self._first_slopes(solution, inverse, precision)]
        slopes += self._further_slopes(solution, inverse, precision)
        gradient = np.zeros(len(variances) + 1)  # the last place takes the entries that are 0
        for term, own in zip(self.terms, slopes, strict=True):
            np.add.at(gradient, term.pattern, term.root @ own)
        return llf, -precision * solution.residuals[None], gradient[:-1] * np.cosh(variances)

    def _first_slopes(self, solution: Solution, inverse: Array, precision: float) -> Array:
        """The derivatives of the log-likelihood in the first term's `Term.factor`."""
        covariance, sums, unexplained = solution.covariance, solution.sums, solution.unexplained
        expected = product(unexplained, self._zz)
        if inverse.any():  # the columns that are integrated out account for part of Z
            spread = solution.scaling @ (solution.scaling @ inverse).T
            shared = _diagonal_blocks(self.overlap, spread, len(sums))
            expected -= product(unexplained, product(shared, transposed(unexplained)))
        excess = precision * sums @ sums.T - expected[0].sum(-1)
        return excess @ covariance.cholesky.factor[0]

    def _further_slopes(self, solution: Solution, inverse: Array, precision: float) -> list[Array]:
        """The same for each further factor."""
        slopes, start = [], 0
        sums = self.further.T @ solution.residuals if self.n_further else np.zeros(0)
        for term in self.terms[1:]:
            own = slice(start, start := start + term.n_levels * len(term.z))
            shape = (term.n_levels, len(term.z), -1)
            observed = sums[own].reshape(shape)[..., 0].T @ solution.estimates[own].reshape(
                shape[:2]
            )
            expected = np.einsum(
                "gik,gjk->ij", solution.products[own].reshape(shape), inverse[own].reshape(shape)
            )
            slopes.append(precision * observed - expected)
        return slopes

    def _sigma(self, solution: Solution) -> float:
        return float(np.sqrt(solution.squares / (self.groups.n_rows * self.jacobian_share)))

    def coefficients(self, t: Array, variances: Array) -> Coefficients:
        solution, k = self.solve(t, variances), self.n_further
        sigma = self._sigma(solution)
        root = sigma * np.linalg.inv(solution.root[k:, k:]).T
        return Coefficients(self.basis @ t + solution.estimates[k:], root, sigma)

    def posterior_means(self, solution: Solution) -> Array:
        """Of all the effects: by factor, and within that by level."""
        factor = solution.covariance.cholesky.factor[0]
        first = (factor @ factor.T @ solution.sums).T
        return np.append(first, (solution.scaling @ solution.estimates)[: self.n_further])

    def posterior(self, t: Array, variances: Array) -> tuple[Posterior, Array]:
        """Also how its means move along each column of the coefficients' `Coefficients.root`."""
        solution, k = self.solve(t, variances), self.n_further
        sigma, own = self._sigma(solution), solution.covariance.posterior_covariance[0].T
        root = sigma * solution.scaling @ np.linalg.inv(solution.root).T
        # When a further effect or a coefficient rises, the first factor's effects give way.
        first = sparse.csr_array(-(block_diagonal(own) @ self.overlap))
        loadings = sparse.vstack([first, sparse.eye_array(k, k + self.rank)], format="csr")
        means = self.posterior_means(solution)
        posterior = Posterior(means, sigma**2 * own, loadings[:, :k], root[:k, :k])
        return posterior, loadings @ root[:, k:]


def _inverse_from_root(root: Array) -> Array:
    """The inverse of a positive definite matrix, from its lower Cholesky factor."""
    if not root.size:
        return root
    lower = np.tril(linalg.lapack.dpotri(root, lower=True)[0])
    return lower + np.tril(lower, -1).T


def _diagonal_blocks(rows: Any, middle: Array, q: int) -> Array:
    """The q × q blocks on the diagonal of ``rows @ middle @ rows.T`` (q × q × G)."""
    step, blocks = q * max(_CELLS // (q * len(middle)), 1), []
    for start in range(0, rows.shape[0], step):
        some = rows[start : start + step]
        dense = some.toarray() if sparse.issparse(some) else some
        left, right = (array.reshape(-1, q, len(middle)) for array in (some @ middle, dense))
        blocks.append(np.einsum("gik,gjk->ijg", left, right, optimize=q > 4))
    return np.concatenate(blocks, axis=-1)
