"""Gaussian likelihoods of transformed responses, with β and the scale profiled out."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

from .._types import Array
from .design import Design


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
    """Gaussian random effects ``σ Λ u`` by group, in closed form on group sums.

    ``pattern`` numbers the variance parameter in each entry of Λ, or is -1
    where that entry is 0. Rows are in the design's order, and ``design.x``
    holds the random effects' covariates. An entry is the sinh of its
    parameter: the likelihood is nearly quadratic in that, near 0 and far out.
    """

    def __init__(self, exog: Array, design: Design, pattern: Array, reml: bool) -> None:
        super().__init__(exog, np.ones(len(exog)))
        self.design, self.pattern, self.reml = design, pattern, reml
        self.jacobian_share = 1 - reml * self.rank / design.n_rows
        self.zz, self.zx = self._sums(design.x), self._sums(self.basis)
        self.start = np.zeros(pattern.max() + 1)
        self.start[np.diag(pattern)[np.diag(pattern) >= 0]] = np.arcsinh(1)

    def _sums(self, rows: Array) -> Array:
        """Z' times the rows, for each group (G × q × len(rows))."""
        return np.stack([self.design.sum(z * rows).T for z in self.design.x], axis=1)

    def evaluate(self, t: Array, variances: Array) -> tuple[float, Array, Array]:
        factor = np.append(np.sinh(variances), 0.0)[self.pattern]
        t = self.residuals(t)
        zt, zz_factor = self._sums(t), self.zz @ factor
        inner = factor.T @ zz_factor + np.eye(len(factor))
        if len(factor) == 1:  # a random intercept needs no matrix inverse
            inverse, log_determinant = 1 / inner, np.log(inner).sum()
        else:
            inverse, log_determinant = np.linalg.inv(inner), np.linalg.slogdet(inner)[1].sum()
        shrink = inverse @ factor.T
        shrunk = factor @ shrink @ self.zx
        precision = np.eye(self.rank) - np.einsum(
            "gqa,gqb->ab", self.zx, shrunk, optimize=len(zt) > 500
        )
        coef = np.linalg.solve(precision, -np.einsum("gqa,gq->a", shrunk, zt[..., 0]))
        pull = zt - (self.zx @ coef)[..., None]
        u = shrink @ pull
        effects = self.design.spread((factor @ u)[..., 0].T)
        residuals = t[0] - coef @ self.basis - (self.design.x * effects).sum(0)
        squares = residuals @ residuals + np.sum(u * u)

        n = self.design.n_rows * self.jacobian_share
        llf = _profiled(n, np.log(squares)) - 0.5 * log_determinant
        slope = n / squares * (pull - zz_factor @ u) @ u.transpose(0, 2, 1) - zz_factor @ inverse
        if self.reml:
            llf -= 0.5 * np.linalg.slogdet(precision)[1] + self.log_volume
            cross = self.zx - self.zz @ shrunk
            slope += cross @ np.linalg.inv(precision) @ cross.transpose(0, 2, 1) @ factor
        gradient = np.bincount(self.pattern.ravel() + 1, slope.sum(0).ravel())[1:]
        return llf, -n / squares * residuals[None], gradient * np.cosh(variances)
