"""The negative binomial, against MASS::glm.nb, glmmTMB, statsmodels and scipy."""

import pickle
from functools import cache

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_boxcoxmix as bcm

from .helpers import F, differences, load, quiet

SEIZURES = "y ~ lbase * trt + lage + V4"
NAMES = ["lbase", "trt[T.progabide]", "lage", "V4", "lbase:trt[T.progabide]"]


@cache
def fit_of(mixing="np", k=2):
    options = {"family": "negative-binomial", "mixing": mixing, "k_mass": k, "groups": "subject"}
    with quiet():  # three fixed nodes are few
        return bcm.mixglm(SEIZURES, load("epil"), **options).fit(cov_type="conditional")


def laws(res, points):
    """Each row's distribution at each intercept."""
    means = np.exp((res.model.exog[:, 1:] @ res.fe_params.to_numpy())[:, None] + points)
    alpha = res.params["alpha"]
    return stats.nbinom(1 / alpha, 1 / (1 + alpha * means))


def test_one_point_is_glm_nb():
    res = fit_of(k=1)
    assert res.llf == pytest.approx(-647.178886, abs=1e-5)
    assert res.params["alpha"] == pytest.approx(0.360805, abs=1e-5)
    assert_allclose(
        res.params[NAMES], [0.899922, -0.285680, 0.556634, -0.149855, 0.354285], atol=1e-5
    )
    # glmmTMB's errors, which are from the observed information too.
    assert_allclose(res.bse[NAMES], [0.085883, 0.100628, 0.238724, 0.113404, 0.132112], rtol=1e-4)
    assert res.bse["alpha"] == pytest.approx(0.05116, rel=0.01)


def test_a_normal_intercept_is_near_glmmtmb():
    res = fit_of("normal", None)  # glmmTMB's Laplace approximation is 0.1 off the integral
    assert res.llf == pytest.approx(-624.957, abs=0.2)
    assert_allclose(res.params[NAMES], [0.8837, -0.3346, 0.4798, -0.1173, 0.3380], atol=2e-3)
    assert_allclose(res.bse[NAMES], [0.1304, 0.1472, 0.3454, 0.0871, 0.2020], rtol=0.01)
    assert_allclose(res.params[["alpha", "re_sd"]], [0.1348, 0.4640], rtol=0.01)


@pytest.mark.parametrize(("mixing", "k"), [("np", 2), ("gq", 3), ("normal", None), ("smooth", 2)])
def test_the_likelihood_and_predictions_are_scipys(mixing, k):
    res, data = fit_of(mixing, k), load("epil")
    points, masses = np.asarray(res.mass_points), np.asarray(res.mass_probs)
    if mixing in ("normal", "smooth"):
        z = np.linspace(-7, 7, 71)
        points = np.add.outer(points, res.params["re_sd"] * z).ravel()
        masses = np.outer(masses, special.softmax(-(z**2) / 2)).ravel()
    law = laws(res, points)
    groups = law.logpmf(data[["y"]]).reshape(59, 4, -1).sum(1)
    assert res.llf == pytest.approx(special.logsumexp(groups, 1, masses).sum(), abs=1e-3)
    assert_allclose(res.predict(data, marginal=True), law.mean() @ masses, rtol=1e-5)
    for which, chance in [("prob", law.pmf), ("cdf", law.cdf)]:
        found = res.predict(data, which=which, y_values=3, marginal=True)
        assert_allclose(found, chance(3) @ masses, atol=1e-5)
    median = res.predict(data, which="median", marginal=True).to_numpy()[:, None]
    assert np.all((law.cdf(median - 1) @ masses < 0.5) & (law.cdf(median) @ masses >= 0.5))
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.model.family == "negative-binomial"
    assert loaded.model.loglike(loaded.params) == pytest.approx(res.llf, abs=1e-4)


def test_derivatives():
    model, params = fit_of().model, fit_of().params.to_numpy() * 1.05
    steps = np.full(len(params), 1e-6)
    assert_allclose(model.score(params), differences(model.loglike, params, steps), atol=1e-5)
    assert_allclose(model.hessian(params), differences(model.score, params, steps), atol=1e-4)


def test_simulations_and_quantile_residuals():
    res = fit_of()
    law, masses = laws(res, np.asarray(res.mass_points)), np.asarray(res.mass_probs)
    draws = res.simulate(400, rng=0).to_numpy()
    for y in (0, 3, 20):
        assert np.mean(draws <= y) == pytest.approx(np.mean(law.cdf(y) @ masses), abs=0.01)
    one = fit_of(k=1)
    law, y = laws(one, np.asarray(one.mass_points)), load("epil")[["y"]]
    reached = stats.norm.cdf(one.resid_quantile)[:, None]
    assert np.all((law.cdf(y - 1) <= reached + 1e-9) & (reached <= law.cdf(y) + 1e-9))


def test_statsmodels_family_fixes_alpha():
    data, family = load("epil"), F.NegativeBinomial(alpha=0.5)
    res = bcm.mixglm(SEIZURES, data, family=family, k_mass=1).fit()
    glm = smf.glm(SEIZURES, data, family=family).fit(method="newton", tol=1e-12)
    assert (res.llf, res.aic) == pytest.approx((glm.llf, glm.aic))
    assert_allclose(res.bse_fe, glm.bse[1:], rtol=1e-5)
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.model.family.alpha == 0.5
    assert "0.5 (fixed)" in str(loaded.summary())


@pytest.mark.parametrize("k", [1, 2])
def test_counts_with_no_excess_dispersion_are_poisson(panel, k):
    panel["count"] = panel.wins
    res, poisson = (
        bcm.mixglm("count ~ x", panel, family=family, groups="g", k_mass=k).fit()
        for family in ("negative-binomial", "poisson")
    )
    assert "poisson_limit" in res.flags
    assert res.params["alpha"] < 1e-8
    assert np.isnan(res.bse["alpha"])
    assert res.llf == pytest.approx(poisson.llf, abs=1e-5)
    assert_allclose(res.bse_fe, poisson.bse_fe, rtol=1e-3)
    assert_allclose(
        res.get_prediction().summary_frame(), poisson.get_prediction().summary_frame(), rtol=1e-2
    )
