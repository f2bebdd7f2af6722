"""Each part of a group's covariance, against dense matrices and numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest

from statsmodels_boxcoxmix._families import jet
from statsmodels_boxcoxmix._likelihood.design import Design
from statsmodels_boxcoxmix._likelihood.errors.autoregressive import Autoregressive
from statsmodels_boxcoxmix._likelihood.errors.cholesky import Cholesky
from statsmodels_boxcoxmix._likelihood.errors.error_covariance import Independent, Scaled
from statsmodels_boxcoxmix._likelihood.errors.gaussian_effects import WithEffects
from statsmodels_boxcoxmix._likelihood.errors.unstructured import Attendance, Unstructured

from .helpers import differences

RNG = np.random.default_rng(0)
TIMES = np.array([0, 1, 3, 2, 0, 1, 2, 3, 1, 2])
SIZES, INNER_SIZES = np.array([3, 1, 4, 2]), np.array([2, 1, 1, 1, 3, 2])
N = len(TIMES)
Z = np.vstack([np.ones(N), RNG.normal(size=N)])
S, WEIGHTS = np.vstack([RNG.normal(size=N), np.ones(N)]), RNG.uniform(0.5, 2, N)
GROUPS = Design(np.zeros((0, N)), SIZES, np.ones(4), Z)


def same(sizes):
    codes = np.repeat(np.arange(len(sizes)), sizes)
    return codes[:, None] == codes


def cholesky(entries, q):
    factor, (rows, columns) = np.zeros((len(entries), q, q)), np.tril_indices(q)
    factor[:, rows, columns] = entries + (rows == columns)
    return Cholesky(factor, rows, columns)


def independent(theta):
    return Independent(GROUPS), np.eye(N)


def serial(theta):
    (rho,) = jet.variables([theta])
    gaps = np.where(np.isin(np.arange(N), GROUPS.starts), 0, np.diff(TIMES, prepend=0)) - 1
    dense = theta[0, 0] ** np.abs(TIMES[:, None] - TIMES) * same(SIZES)
    return Autoregressive(GROUPS, jet.concatenate([rho, rho * rho]), gaps), dense


def visits(theta):
    own = cholesky(theta, 4)
    dense = (own.factor[0] @ own.factor[0].T)[np.ix_(TIMES, TIMES)] * same(SIZES)
    return Unstructured(Attendance(GROUPS, TIMES, 4), own), dense


def scaled(inner):
    def build(theta):
        covariance, dense = inner(theta[:, :-2])
        sigmas = np.exp(theta[0, -2:] @ S) / np.sqrt(WEIGHTS)
        return Scaled(covariance, theta[:, -2:], S, WEIGHTS), dense * np.outer(sigmas, sigmas)

    return build


def with_effects(inner, sizes):
    def build(theta):
        (covariance, dense), own = inner(theta[:, :-3]), cholesky(theta[:, -3:], 2)
        loadings, units = Z.T @ own.factor[0], replace(GROUPS, sizes=sizes)
        return WithEffects(covariance, units, own), dense + loadings @ loadings.T * same(sizes)

    return build


CASES = {
    "scaled": (scaled(independent), 2),
    "ar1": (with_effects(scaled(serial), SIZES), 6),
    "unstructured": (scaled(visits), 12),
    "nested": (with_effects(with_effects(scaled(independent), INNER_SIZES), SIZES), 8),
}


@pytest.mark.parametrize("name", CASES)
def test_a_covariance_agrees_with_its_dense_matrix(name):
    (build, size), rng = CASES[name], np.random.default_rng(1)
    thetas = rng.uniform(-0.5, 0.5, (2, size))
    vectors, counts = rng.normal(size=(2, 3, N)), rng.uniform(1, 2, (2, 4))
    covariance, dense = build(thetas)
    assert covariance.solve(vectors)[0] == pytest.approx(vectors[0] @ np.linalg.inv(dense))
    assert covariance.log_det[0].sum() == pytest.approx(np.linalg.slogdet(dense)[1])
    whitening = covariance.whiten(np.eye(N)[None])[0].T
    assert whitening @ dense @ whitening.T == pytest.approx(np.eye(N), abs=1e-10)

    def numerical(function):
        return differences(lambda t: function(build(t[None])[0]), thetas[1], np.full(size, 1e-6))

    def gradient(own):
        squares = np.einsum("fmn,mn->f", own.solve_derivatives(vectors[1:])[0], vectors[1])
        return squares + own.log_det_derivatives[0] @ counts[1]

    solved = numerical(lambda own: own.solve(vectors[1:])[0]).T
    assert covariance.solve_derivatives(vectors)[1] == pytest.approx(solved, abs=1e-6)
    log_det = numerical(lambda own: own.log_det[0]).T
    assert covariance.log_det_derivatives[-1] == pytest.approx(log_det, abs=1e-6)
    assert covariance.hessian(vectors, counts)[1] == pytest.approx(numerical(gradient), abs=1e-5)
