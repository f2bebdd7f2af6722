"""Errors that hold when the random effect is not really discrete."""

import pickle
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm
from statsmodels_boxcoxmix._results import companions

from .helpers import fit_of, load, model_of, panel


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
    assert_allclose(companions.mixing_factors(fit_of(name)._results), 1, rtol=0.05)
    assert "continuous" not in fit_of(name).flags


def test_one_point_without_groups_keeps_the_errors_of_statsmodels():
    res = model_of("fixed", k_mass=1, groups=None).fit(use_t=True)
    assert_allclose(
        res.conf_int().loc["x"], smf.ols("np.log(y) ~ x + f", panel()).fit().conf_int().loc["x"]
    )
    res = model_of("poisson", k_mass=1, groups=None).fit(cov_type="conditional")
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


def test_a_smooth_fit_with_few_groups_has_the_errors_of_reml():
    data = trial(seed=1, groups=12)
    res = bcm.boxcoxmix("y ~ x + treated", data, groups="g", lmbda=1, mixing="smooth").fit()
    reml = smf.mixedlm("y ~ x + treated", data, groups="g").fit()
    assert_allclose(res.bse_fe, reml.bse_fe[1:], rtol=0.02)
    assert_allclose(res.get_margeff().margeff_se, reml.bse_fe[1:], rtol=0.02)


def test_chance_clusters_of_few_groups_do_not_shrink_the_errors():
    data = trial(seed=11, groups=14)
    model = bcm.boxcoxmix("y ~ x + treated", data, groups="g", lmbda=1, mixing="smooth", k_mass=2)
    res, normal = model.fit(), smf.mixedlm("y ~ x + treated", data, groups="g").fit(reml=False)
    assert 2 * (res.llf - normal.llf) > 2 * np.log(14)  # plain BIC takes them as real
    assert (
        model.fit(res.params, cov_type="conditional").bse["treated"] < 0.5 * normal.bse["treated"]
    )
    assert res.bse["treated"] > 0.9 * normal.bse["treated"]


@pytest.mark.parametrize(
    "options",
    [{"mass_formula": "~ level"}, {"variance": "separate"}, {"var_weights": "weight"}],
    ids=lambda options: next(iter(options)),
)
def test_other_mixtures_are_widened_too(options):
    data = trial().eval("level = g % 5").eval("weight = 1 + g % 3 / 4")
    res = bcm.boxcoxmix("y ~ x + treated", data, groups="g", lmbda=1, **options).fit()
    mixed = smf.mixedlm("y ~ x + treated", data, groups="g").fit()
    gap = mixed.params["treated"] - res.params["treated"]
    assert res.bse["treated"] == pytest.approx(np.hypot(mixed.bse["treated"], gap), rel=0.2)
    assert "continuous" in res.flags


@pytest.mark.parametrize("options", [{}, {"censored": (9, None)}], ids=["exact", "censored"])
def test_frequency_weights_give_the_errors_of_repeated_rows(options):
    data = trial(groups=16).assign(times=np.resize([1, 2, 1, 3, 1], 96))
    build = partial(bcm.boxcoxmix, "y ~ x + treated", groups="g", k_mass=2, lmbda=1, **options)
    weighted = build(data, freq_weights="times").fit()
    repeated = build(data.loc[data.index.repeat(data.times)]).fit()
    assert_allclose(weighted.conf_int(), repeated.conf_int(), rtol=1e-6)
    assert_allclose(weighted.get_margeff().conf_int(), repeated.get_margeff().conf_int(), rtol=1e-6)


def test_the_mean_slope_of_a_glm_is_widened():
    data, rng = trial(groups=24), np.random.default_rng(1)
    z = rng.normal(size=(2, 24))[:, data.g]
    data["count"] = rng.poisson(np.exp(2 + 0.6 * z[0] + 0.3 * z[1] * data.x))
    build = partial(bcm.mixglm, "count ~ x + (x | g)", data, family=sm.families.Poisson())
    res, normal = build(k_mass=2).fit(), build(mixing="normal").fit()
    gap = normal.params["x"] - res.params["x"]
    assert res.bse["x"] == pytest.approx(np.hypot(normal.bse["x"], gap), rel=0.1)


def test_mass_points_that_draw_lmbda_away_do_not_shrink_the_errors():
    rng = np.random.default_rng(23)
    x = rng.normal(size=40)
    y = rng.normal(10 + x)
    res = bcm.BoxCoxMix(y, x, k_mass=3, normalize=True).fit()
    plain = bcm.BoxCoxMix(y, x, k_mass=1, lmbda=res.lmbda, normalize=True)
    plain = plain.fit(cov_type="conditional")
    assert 2 * (res.llf - plain.llf) > 5 * np.log(40)  # at this λ, the points look real
    assert res.bse[0] > 0.9 * plain.bse[0]


def test_a_parametric_bootstrap_of_chance_points_warns():
    with pytest.warns(ValueWarning, match="'treated'.*too small"):
        boot = points().bootstrap(5, rng=0)
    assert boot.draws["treated"].std() < 0.6 * points().bse["treated"]


def test_the_likelihood_ratio_test_that_is_advised_agrees_with_the_mixed_model():
    full, restricted = (
        bcm.boxcoxmix(f"y ~ {rhs}", trial(), groups="g", lmbda=1, mixing="normal").fit()
        for rhs in ("x + treated", "x")
    )
    llfs = [
        smf.mixedlm(f"y ~ {rhs}", trial(), groups="g").fit(reml=False).llf
        for rhs in ("x", "x + treated")
    ]
    assert full.compare_lr_test(restricted).statistic == pytest.approx(
        2 * np.diff(llfs)[0], abs=1e-3
    )


def test_chance_clusters_of_few_groups_are_not_chosen():
    data = trial(seed=11, groups=14)
    res = bcm.boxcoxmix("y ~ x + treated", data, groups="g", lmbda=1, mixing="smooth").fit()
    one, two = res.selection.fits[1], res.selection.fits[2]
    assert two.info_criteria("bic_groups") < one.info_criteria("bic_groups")
    assert res.k_mass == 1
    # x lies within groups; treated, the mean and the spread are estimated from them.
    assert res.info_criteria("bicc") == pytest.approx(res.disparity + np.log(14) * (1 + 3 * 1.4))
