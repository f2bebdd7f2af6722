"""Gaussian likelihoods of transformed responses, with β and the scale profiled out."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

from .._types import Array
from .design import Design
from .gaussian import Correlated, Rotation


class Errors(ABC):
    """A covariance structure for responses ``t`` (one row a response)."""

    jacobian_share = 1.0
    start: Array = np.zeros(0)  # of the variance parameters

    def __init__(self, exog: Array, root_weights: Array) -> None:
        exog = exog * root_weights[:, None]
        norms = np.linalg.norm(exog, axis=0)
        exog = exog[:, norms > 0] / norms[norms > 0]
        vectors, values, _ = (
            linalg.svd(exog, full_matrices=False) if exog.size else (exog, norms[:0], 0)
        )
        kept = values > 1e-12 * values.max(initial=0)
        self.basis, self.root_weights = np.ascontiguousarray(vectors[:, kept].T), root_weights
        self.log_volume = np.log(values[kept]).sum() + np.log(norms[norms > 0]).sum()
        ones = self.residuals(np.ones((1, len(exog))))
        self.has_constant = bool(np.linalg.norm(ones) < 1e-9 * np.linalg.norm(root_weights))

    @property
    def rank(self) -> int:
        return len(self.basis)

    def residuals(self, t: Array) -> Array:
        """Weighted least-squares residuals."""
        t = t * self.root_weights
        return t - (t @ self.basis.T) @ self.basis

    @abstractmethod
    def evaluate(self, t: Array, variances: Array) -> tuple[float, Array, Array]:
        """The log-likelihood and its gradients in ``t`` and the variance parameters."""


def _profiled(n: float, log_determinant: float, m: int = 1) -> float:
    """The normal log-likelihood, given the log-determinant of the squares."""
    return -0.5 * n * (m * (np.log(2 * np.pi / n) + 1) + log_determinant)


class Linear(Errors):
    """Independent rows; several responses are multinormal or ``independent``."""

    def __init__(self, exog: Array, weights: Array, independent: bool) -> None:
        super().__init__(exog, np.sqrt(weights))
        self.independent, self.log_weights = independent, 0.5 * np.log(weights).sum()

    def evaluate(self, t: Array, variances: Array) -> tuple[float, Array, Array]:
        (m, n), residuals = t.shape, self.residuals(t)
        norms = np.linalg.norm(residuals, axis=1, keepdims=True)
        residuals /= norms
        correlation = np.eye(m) if self.independent or m == 1 else residuals @ residuals.T
        log_determinant = np.linalg.slogdet(correlation)[1] + 2 * np.log(norms).sum()
        gradient = -n * np.linalg.solve(correlation, np.eye(m)) @ residuals / norms
        llf = _profiled(n, log_determinant, m) + m * self.log_weights
        return llf, gradient * self.root_weights, variances


class Mixed(Errors):
    """Gaussian random effects ``σ Λ u`` by group, by generalised least squares.

    ``pattern`` numbers the variance parameter in each entry of Λ, or is -1
    where that entry is 0. Rows are in the design's order, and ``design.z``
    holds the random effects' covariates. An entry is the sinh of its
    parameter: the likelihood is nearly quadratic in that, near 0 and far out.
    """

    def __init__(self, exog: Array, design: Design, pattern: Array, reml: bool) -> None:
        super().__init__(exog, np.ones(len(exog)))
        self.rotation, self.pattern, self.reml = Rotation(design), pattern, reml
        self.jacobian_share = 1 - reml * self.rank / len(exog)
        self.x_between, self.x_within = self._split(self.basis)
        self.within_precision = self.x_within @ self.x_within.T
        self.start = np.zeros(pattern.max() + 1)
        self.start[np.diag(pattern)[np.diag(pattern) >= 0]] = np.arcsinh(1)

    def _split(self, rows: Array) -> tuple[Array, Array]:
        between = self.rotation.between(rows)
        return between, rows - self.rotation.along(between)

    def evaluate(self, t: Array, variances: Array) -> tuple[float, Array, Array]:
        factor = np.append(np.sinh(variances), 0.0)[self.pattern]
        covariance = Correlated(np.zeros(1), factor[None], self.rotation)
        between, within = self._split(self.residuals(t)[0])
        x_solved = covariance.solve(self.x_between[None])[0]
        flat = x_solved.reshape(self.rank, between.size)
        precision = self.within_precision + flat @ self.x_between.reshape(flat.shape).T
        coef = np.linalg.solve(precision, self.x_within @ within + flat @ between.ravel())
        between, within = between - self.x_between.T.dot(coef).T, within - coef @ self.x_within
        solved = covariance.solve(between[None, None])
        squares = within @ within + np.vdot(between, solved)

        n = len(within) * self.jacobian_share
        llf = _profiled(n, np.log(squares)) - 0.5 * covariance.log_det.sum()
        slope = covariance.factor_scores(solved * np.sqrt(n / squares))[0, 0].sum(-1)
        if self.reml:  # each whitened covariate pulls on Λ as a residual does
            root = np.linalg.cholesky(precision)
            llf -= np.log(np.diag(root)).sum() + self.log_volume
            whitened = np.vstack([np.linalg.inv(root) @ flat, np.zeros(between.size)])
            scores = covariance.factor_scores(whitened.reshape(1, -1, *between.shape))[0].sum(-1)
            slope += (scores[:-1] - scores[-1]).sum(0)
        gradient = np.bincount(self.pattern.ravel() + 1, slope.ravel())[1:]
        by_t = -n / squares * (within + self.rotation.along(solved[0]))
        return llf, by_t, gradient * np.cosh(variances)
