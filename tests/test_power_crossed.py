"""`power_transform` with several grouping factors, against lme4 and a dense likelihood."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import statsmodels_boxcoxmix as bcm
from statsmodels_boxcoxmix._likelihood import mixed_errors

from .helpers import differences, quiet

# Each model's random terms, as the columns that group and the effects' covariates.
MODELS = {
    "(1 | a) + (1 | b)": [(["a"], "1"), (["b"], "1")],
    "(1 | a) + (x | b) + (1 | c)": [(["a"], "1"), (["b"], "x"), (["c"], "1")],
    "(1 | b/c)": [(["b"], "1"), (["b", "c"], "1")],
    "(1 | b:c)": [(["b", "c"], "1")],
}
CROSSED = "(1 | a) + (1 | b)"
NEW = pd.DataFrame(
    {
        "x": [0.2, 0.5, -0.3, 0.1],
        "a": [3, 99, 3, 99],
        "b": list("qqzz"),
        "c": [1, 9, 1, 9],
        "y": 8.0,
    }
)


@cache
def _data():
    rng, n = np.random.default_rng(5), 120
    a, b, c, x = (
        rng.integers(20, size=n),
        rng.integers(7, size=n),
        np.arange(n) % 4,
        rng.normal(size=n),
    )
    effects = [rng.normal(0, 0.3, 28)[codes] for codes in (a, b, b, c, 4 * b + c)]
    eta = 3 + (0.4 + effects[2]) * x + sum(effects) - effects[2] + rng.normal(0, 0.2, n)
    levels = np.array(list("pqrstuv"))[b]
    return pd.DataFrame({"y": special.inv_boxcox(eta, 0.3), "x": x, "a": a, "b": levels, "c": c})


@cache
def _fit(terms, reml=False):
    return bcm.power_transform(f"y ~ x + {terms}", _data(), reml=reml)


class Dense:
    """The model with its n × n covariance. A vector holds λ, β, log σ and the factors' entries."""

    def __init__(self, terms, reml=False):
        self.reml, rows = reml, pd.concat([_data(), NEW], ignore_index=True)
        self.y, self.n = _data().y.to_numpy(), len(_data())
        self.x, self.terms = np.asarray(patsy.dmatrix("x", rows)), []
        for names, covariates in MODELS[terms]:
            codes = rows.groupby(names).ngroup().to_numpy()
            self.terms.append(
                (np.asarray(patsy.dmatrix(covariates, rows)), codes[:, None] == codes)
            )
        entries = [0.3 * np.eye(z.shape[1])[np.tril_indices(z.shape[1])] for z, _ in self.terms]
        start = np.concatenate([[0.3, 3, 0.4, -1.5], *entries])
        self.best = optimize.minimize(lambda v: -self.llf(v), start, method="BFGS").x

    def shared(self, vector):
        """The covariance that the effects give all rows, new ones included."""
        total, entries = 0, list(vector[4:])
        for z, same in self.terms:
            factor = np.zeros((z.shape[1],) * 2)
            for place in zip(*np.tril_indices(z.shape[1]), strict=True):
                factor[place] = entries.pop(0)
            total = total + z @ factor @ factor.T @ z.T * same
        return total

    def _residuals(self, vector):
        own = self.shared(vector)[: self.n, : self.n] + np.exp(2 * vector[3]) * np.eye(self.n)
        return special.boxcox(self.y, vector[0]) - self.x[: self.n] @ vector[1:3], own

    def llf(self, vector):
        (residuals, own), x = self._residuals(vector), self.x[: self.n]
        squares, log_det = residuals @ np.linalg.solve(own, residuals), np.linalg.slogdet(own)[1]
        n = self.n - 2 * self.reml
        log_det += self.reml * np.linalg.slogdet(x.T @ np.linalg.solve(own, x))[1]
        jacobian = (vector[0] - 1) * np.log(self.y).mean() * n
        return jacobian - 0.5 * (squares + log_det + n * np.log(2 * np.pi))

    def given_data(self, vector):
        """The mean of all rows' linear predictors, and their covariance."""
        (residuals, own), shared = self._residuals(vector), self.shared(vector)
        gain = np.linalg.solve(own, shared[: self.n]).T
        return self.x @ vector[1:3] + gain @ residuals, shared - gain @ shared[: self.n]

    def means(self, vector, shift=0.0):
        centre, covariance = self.given_data(vector)
        spread = np.sqrt(np.diag(covariance) + np.exp(2 * vector[3]))
        nodes, weights = np.polynomial.hermite_e.hermegauss(9)
        values = special.inv_boxcox(centre + shift + nodes[:, None] * spread, vector[0])
        return weights @ values / weights.sum()


dense = cache(Dense)


def test_penicillin_as_lme4_fits_it():
    # Davies and Goldsmith (1972), as lme4::Penicillin: six samples on each of 24 plates.
    diameters = """
        27 23 26 23 23 21 27 23 26 23 23 21 25 21 25 24 24 20 26 23 25 23 23 20
        25 22 26 22 23 20 24 22 25 23 22 19 24 20 23 21 22 19 26 22 26 24 24 21
        24 21 24 22 22 20 24 21 24 23 22 19 26 23 26 24 24 21 25 22 26 24 24 20
        26 24 26 24 25 22 26 23 26 23 23 20 26 23 25 24 24 22 25 22 25 23 23 20
        25 21 24 23 23 20 25 22 24 23 23 19 24 21 23 21 21 19 26 23 26 24 24 21
        25 21 24 22 22 18 25 22 25 22 22 20 24 21 24 22 24 19 24 21 24 22 21 18
    """
    data = pd.DataFrame({"diameter": map(float, diameters.split())})
    data = data.assign(plate=data.index // 6, sample=data.index % 6)
    res = bcm.power_transform("diameter ~ 1 + (1 | plate) + (1 | sample)", data)
    assert_allclose([res.lmbda.item(), res.disparity], [1.2630, 331.8981], atol=2e-4)
    assert_allclose(res.disparity + res.test_lmbda(1).statistic, 332.1883, atol=1e-4)
    assert res.df_modelwc == 4


@pytest.mark.parametrize(("terms", "reml"), [*((t, False) for t in MODELS), (CROSSED, True)])
def test_the_maximum_and_the_predictions_are_the_dense_models(terms, reml):
    res, naive = _fit(terms, reml), dense(terms, reml)
    assert_allclose([res.llf, res.lmbda.item()], [naive.llf(naive.best), naive.best[0]], atol=1e-4)
    means, (centre, covariance) = naive.means(naive.best), naive.given_data(naive.best)
    assert_allclose(np.append(res.predict(), res.predict(NEW)), means, 1e-4)
    spread = np.sqrt(np.diag(covariance) + np.exp(2 * naive.best[3]))
    law, lmbda = stats.norm(centre[-4:], spread[-4:]), naive.best[0]
    assert_allclose(
        res.predict(NEW, "quantile", 0.9), special.inv_boxcox(law.ppf(0.9), lmbda), 1e-4
    )
    expected = law.logpdf(special.boxcox(8.0, lmbda)) + (lmbda - 1) * np.log(8.0)
    assert_allclose(res.logpdf(NEW), expected, atol=1e-3)


def test_sparse_matrices_give_what_dense_ones_do(monkeypatch):
    terms = "(1 | a) + (x | b) + (1 | c)"
    expected = _fit(terms).get_prediction(NEW).summary_frame()
    monkeypatch.setattr(mixed_errors, "_FEW", 0)
    res = bcm.power_transform(f"y ~ x + {terms}", _data())
    assert_allclose(res.llf, _fit(terms).llf)
    assert_allclose(res.get_prediction(NEW).summary_frame(), expected, 1e-4)


def test_a_column_that_is_left_out_stands_for_a_new_level():
    res = _fit(CROSSED)
    assert_allclose(res.predict(NEW.drop(columns="a")), res.predict(NEW.assign(a=-1)))
    assert_allclose(res.predict(NEW[["x"]]), res.predict(NEW, marginal=True))
    with pytest.raises(ValueError, match="groups= is ambiguous"):
        res.predict(NEW, groups=[1, 2, 3, 4])


def test_errors_of_means_include_the_correlation_between_levels():
    res, naive = _fit(CROSSED), dense(CROSSED)
    steps, n = np.full(len(naive.best), 1e-4), naive.n
    information = -differences(lambda v: differences(naive.llf, v, steps), naive.best, steps)
    weights = pd.get_dummies(_data().b).to_numpy(float).T
    weights = weights / weights.sum(1, keepdims=True)
    by_vector = weights @ differences(naive.means, naive.best, steps)[:n]
    by_eta = weights * (naive.means(naive.best, 1e-6) - naive.means(naive.best))[:n] / 1e-6
    expected = by_vector @ np.linalg.solve(information, by_vector.T)
    expected += by_eta @ naive.given_data(naive.best)[1][:n, :n] @ by_eta.T
    found = res.get_means(by="b", marginal=False)
    assert_allclose(found.estimate, weights @ res.predict())
    # Ours leave out the uncertainty of how the total variance is divided between the factors.
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found.cov_params() / scale, expected / scale, atol=0.03)

    by_vector = differences(naive.means, naive.best, steps)[-1]  # a row of new levels
    error = np.sqrt(by_vector @ np.linalg.solve(information, by_vector))
    assert_allclose(res.get_prediction(NEW).se_mean[-1], error, 1e-3)
    assert res.get_margeff().df_resid == 6  # b has seven levels


@pytest.mark.parametrize("terms", [CROSSED, "(1 | b/c)"])
def test_saved_fits_predict_with_and_without_their_data(terms):
    res = _fit(terms)
    whole, bare = pickle.loads(pickle.dumps(res)), pickle.loads(pickle.dumps(res))
    bare.remove_data()
    for other in (whole, pickle.loads(pickle.dumps(bare))):
        for read in (
            lambda fit: fit.get_prediction(NEW).summary_frame(),
            lambda fit: fit.get_prediction(NEW, which="quantile", q=0.9).summary_frame(),
            lambda fit: fit.get_means(by="b", data=_data(), marginal=False).summary_frame(),
            lambda fit: fit.get_margeff(data=_data()).summary_frame(),
        ):
            assert_allclose(read(other), read(res), 1e-6)
    by_level = whole.get_means(by="b", marginal=False).estimate
    assert_allclose(by_level, res.predict().groupby(_data().b).mean())


@pytest.mark.parametrize("terms", [CROSSED, "(1 | b/c)", "(1 | b:c)"])
def test_the_refit_is_a_mixedlm_at_the_maximum(terms):
    res = _fit(terms)
    jacobian = (res.lmbda.item() - 1) * np.log(_data().y).sum()
    with quiet():  # statsmodels takes any variance below 0.01 for a boundary
        assert_allclose(res.refit().llf + jacobian, res.llf)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | a) + (1 | twin)", "group the rows in the same way"),
        ("(1 | a) + (1 | row)", "'row' has 120 levels in 120 rows"),
        ("(1 | a) + (1 | one)", "'one' has 1 levels"),
    ],
)
def test_factors_that_the_data_cannot_separate_are_refused(terms, message):
    data = _data().assign(twin=_data().a + 1, row=_data().index, one=1)
    with pytest.raises(ValueError, match=message):
        bcm.power_transform(f"y ~ x + {terms}", data)
