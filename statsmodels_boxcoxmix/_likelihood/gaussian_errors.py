"""The Gaussian likelihood of transformed responses, with the coefficients and σ profiled out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._types import Array
from .design import Design
from .errors.error_covariance import Independent, Scaled


class Coefficients(NamedTuple):
    """The best coefficients of `Errors.covariates`, and σ, for one transformed response."""

    values: Array
    root: Array  # times its transpose, their covariance
    sigma: float


class Errors(ABC):
    """A linear model's covariates and error covariance, for responses ``t`` (a row each).

    ``basis`` holds orthonormal rows that span the covariates, once both are weighted.
    """

    jacobian_share = 1.0  # less than 1 under REML, which uses up a row for each coefficient
    start: Array = np.zeros(0)  # of the variance parameters

    def __init__(self, exog: Array, weights: Array | None) -> None:
        n = len(exog)
        rows = Independent(Design(np.empty((0, n)), np.array([n]), np.ones(1)))
        self.weighted = Scaled(rows, np.zeros((1, 1)), np.ones((1, 1)), weights)
        exog = self.whiten(exog.T).T
        norms = np.linalg.norm(exog, axis=0)
        exog = exog[:, norms > 0] / norms[norms > 0]
        vectors, values, _ = (
            linalg.svd(exog, full_matrices=False) if exog.size else (exog, norms[:0], 0)
        )
        kept = values > 1e-12 * values.max(initial=0)
        self.basis = np.ascontiguousarray(vectors[:, kept].T)
        # Half the log-determinant of X'X, which the restricted likelihood includes.
        self.log_volume = np.log(values[kept]).sum() + np.log(norms[norms > 0]).sum()
        ones = np.ones((1, n))
        left, whole = (np.linalg.norm(rows) for rows in (self.residuals(ones), self.whiten(ones)))
        self.has_constant = bool(left < 1e-9 * whole)

    @property
    def rank(self) -> int:
        return len(self.basis)

    @property
    def covariates(self) -> Array:
        """`basis` without the weights."""
        return self.basis / self.whiten(np.ones((1, self.basis.shape[1])))

    def whiten(self, t: Array) -> Array:
        """Each row's values times the square root of its weight."""
        return self.weighted.whiten(t[None])[0]

    def residuals(self, t: Array) -> Array:
        """Weighted least-squares residuals."""
        t = self.whiten(t)
        return t - (t @ self.basis.T) @ self.basis

    @abstractmethod
    def evaluate(self, t: Array, variances: Array) -> tuple[float, Array, Array]:
        """The log-likelihood and its gradients in ``t`` and the variance parameters."""

    @abstractmethod
    def coefficients(self, t: Array, variances: Array) -> Coefficients:
        """The estimates for one response, which `evaluate` profiles out."""


def profiled_llf(n: float, log_squares: float, responses: int = 1) -> float:
    """The normal log-likelihood at the best σ, from the log of the residual sum of squares.

    For several responses that is the log-determinant of their residuals' products.
    """
    return -0.5 * n * (responses * (np.log(2 * np.pi / n) + 1) + log_squares)


class Linear(Errors):
    """Independent rows; several responses are multinormal or ``independent``."""

    def __init__(self, exog: Array, weights: Array | None, independent: bool) -> None:
        super().__init__(exog, weights)
        self.independent = independent

    @cached_property
    def _log_det(self) -> float:
        return float(self.weighted.log_det.sum())

    def evaluate(self, t: Array, variances: Array) -> tuple[float, Array, Array]:
        (m, n), residuals = t.shape, self.residuals(t)
        norms = np.linalg.norm(residuals, axis=1, keepdims=True)
        residuals /= norms
        correlation = np.eye(m) if self.independent or m == 1 else residuals @ residuals.T
        log_squares = np.linalg.slogdet(correlation)[1] + 2 * np.log(norms).sum()
        gradient = -n * np.linalg.solve(correlation, np.eye(m)) @ residuals / norms
        llf = profiled_llf(n, log_squares, m) - 0.5 * m * self._log_det
        return llf, self.whiten(gradient), variances

    def coefficients(self, t: Array, variances: Array) -> Coefficients:
        sigma = float(np.linalg.norm(self.residuals(t[None])) / np.sqrt(len(t)))
        return Coefficients(self.basis @ self.whiten(t[None])[0], sigma * np.eye(self.rank), sigma)
