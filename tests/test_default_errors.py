"""Errors that hold when the random effect is not really discrete."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import fit_of, fit_with, load, model_of, panel


def trial(seed=0, groups=40):
    """A normal intercept, and a treatment for whole groups that does nothing."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), 6)
    x, z = rng.normal(size=len(g)), rng.normal(size=groups)[g]
    columns = {"y": rng.normal(10 + x + z, 0.5), "count": rng.poisson(np.exp(2 + 0.6 * z))}
    return pd.DataFrame(columns | {"x": x, "g": g, "treated": g % 2})


@cache
def points(cov_type="auto", rhs="x + treated"):
    return bcm.boxcoxmix(f"y ~ {rhs}", trial(), groups="g", lmbda=1).fit(cov_type=cov_type)


def test_errors_are_the_mean_squared_error_about_the_mixed_model():
    res, own = points(), points("conditional")
    mixed = smf.mixedlm("y ~ x + treated", trial(), groups="g").fit(reml=False)
    expected = np.hypot(mixed.bse["treated"], mixed.params["treated"] - res.params["treated"])
    assert_allclose(res.params, own.params)
    assert res.bse["treated"] == pytest.approx(expected, rel=0.1)
    assert res.bse["treated"] > 2 * own.bse["treated"]
    assert np.all(res.bse >= own.bse * (1 - 1e-9))


def test_every_wald_route_uses_them():
    res = points()
    limits, pvalue = res.conf_int().loc["treated"], res.pvalues["treated"]
    assert_allclose(np.ptp(limits) / 2, stats.t.ppf(0.975, 38) * res.bse["treated"])
    assert_allclose(res.t_test("treated").conf_int()[0], limits)
    assert_allclose(res.wald_test("treated").pvalue, pvalue)
    assert_allclose(res.wald_test_terms().table.loc["treated", "pvalue"], pvalue)
    assert_allclose(res.get_margeff().margeff_se[1], res.bse["treated"], rtol=0.02)
    new = {"x": 0.0, "treated": 1}
    errors = [
        fit.get_prediction(new, marginal=True).se_mean for fit in (res, points("conditional"))
    ]
    assert errors[0] > 1.2 * errors[1]


@pytest.mark.parametrize("cov_type", ["auto", "conditional", "robust"])
def test_the_summary_names_a_better_call(cov_type):
    res = points(cov_type)
    assert "continuous" in res.flags
    assert "mixing='smooth'" in str(res.summary())
    assert ("widened" in str(res.summary())) == (cov_type == "auto")


def test_likelihood_ratios_of_group_level_terms_warn():
    with pytest.warns(ValueWarning, match="wald_test"):
        points().compare_lr_test(points(rhs="x"))
    assert points().compare_lr_test(points(rhs="treated")).pvalue < 1e-10


def test_removing_the_data_keeps_them():
    res, new = pickle.loads(pickle.dumps(points())), {"x": [0.0], "treated": [1], "g": [1]}
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    assert res.flags == points().flags
    assert_allclose(res.conf_int(), points().conf_int())
    assert_allclose(
        res.get_prediction(new).se_mean, points().get_prediction(new).se_mean, rtol=1e-5
    )


@pytest.mark.parametrize("name", ["box-cox", "poisson", "odds"])
def test_a_discrete_intercept_costs_little(name):
    assert_allclose(fit_of(name).bse_fe, fit_with(name, "conditional").bse_fe, rtol=0.05)
    assert "continuous" not in fit_of(name).flags


def test_one_point_without_groups_keeps_the_errors_of_statsmodels():
    res = model_of("fixed", k_mass=1, groups=None).fit(use_t=True)
    assert_allclose(
        res.conf_int().loc["x"], smf.ols("np.log(y) ~ x + f", panel()).fit().conf_int().loc["x"]
    )
    res = model_of("poisson", k_mass=1, groups=None).fit()
    glm = smf.glm("count ~ x + f", panel(), family=sm.families.Poisson()).fit()
    assert_allclose(res.conf_int().loc["x"], glm.conf_int().loc["x"], rtol=1e-5)


def test_clustered_errors_are_those_of_ols():
    data, names = trial(groups=10), ["x", "treated"]
    model = bcm.boxcoxmix("y ~ x + treated", data, groups="g", k_mass=1, lmbda=1)
    res, ols = model.fit(cov_type="robust", use_t=True), smf.ols("y ~ x + treated", data)
    ols = ols.fit(cov_type="cluster", cov_kwds={"groups": data.g}, use_t=True)
    assert_allclose(res.conf_int().loc[names], ols.conf_int().loc[names], rtol=1e-6)
    assert_allclose(
        res.f_test("x = 1, treated").pvalue, ols.f_test("x = 1, treated").pvalue, rtol=1e-6
    )


def test_placebos_on_chickweight_are_seldom_significant():
    data, rng, rejected = load("chickweight"), np.random.default_rng(0), []
    for _ in range(15):
        data["placebo"] = rng.integers(2, size=51)[data.Chick]
        model = bcm.boxcoxmix(
            "weight ~ Time + C(Diet) + placebo", data, groups="Chick", k_mass=4, lmbda=0
        )
        res = model.fit()
        own = model.fit(res.params, cov_type="conditional")
        rejected.append([fit.pvalues["placebo"] < 0.05 for fit in (res, own)])
    default, conditional = np.sum(rejected, axis=0)
    assert default <= 2 < 6 <= conditional


def test_counts_are_widened_by_the_gaussian_model():
    options = {"groups": "g", "family": sm.families.Poisson()}
    res, normal = (
        bcm.mixglm("count ~ x + treated", trial(), mixing=m, **options).fit()
        for m in ("np", "normal")
    )
    gap = normal.params["treated"] - res.params["treated"]
    assert res.bse["treated"] == pytest.approx(np.hypot(normal.bse["treated"], gap), rel=0.1)
