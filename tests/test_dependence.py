"""Default errors where rows are dependent or their variances unequal, and the tests that follow."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import F, load, quiet


@cache
def walks(groups=40):
    """Errors and covariate are random walks within groups. The law does nothing."""
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(groups * 10), 10)
    x, errors = rng.normal(size=(2, groups, 10)).cumsum(2).reshape(2, -1)
    eta = 0.1 * (x + errors) + 0.3 * rng.normal(size=groups)[g]
    law = (g % 2) * (t >= rng.integers(1, 10, groups)[g])
    wins = rng.binomial(30, stats.logistic.cdf(2 * eta))
    columns = {"y": np.exp(eta), "count": rng.poisson(np.exp(4 + eta)), "wins": wins}
    return pd.DataFrame(columns | {"losses": 30 - wins, "x": x, "law": law, "g": g, "t": t})


@cache
def walk_fit(rhs="x + law", **options):
    options = {"groups": "g", "mixing": "normal"} | options
    with quiet():
        return bcm.boxcoxmix(f"y ~ {rhs}", walks(), **options).fit()


def test_they_are_the_jackknife_of_refits():
    res, data, refits = walk_fit("x", lmbda=0), walks(), []
    inverse = np.linalg.inv(res.params["re_sd"] ** 2 + res.sigma**2 * np.eye(10))
    for g in range(40):  # generalised least squares without one group
        rest = data[data.g != g].assign(one=1.0)
        x, y = rest[["x", "one"]].to_numpy().reshape(39, 10, 2), np.log(rest.y.to_numpy())
        weighted = (inverse @ x).reshape(390, 2)
        refits.append(np.linalg.solve(weighted.T @ x.reshape(390, 2), weighted.T @ y)[0])
    assert res.bse["x"] == pytest.approx(np.sqrt(39 * np.var(refits)), rel=0.02)
    assert res.bse["x"] > 1.5 * res.get_robustcov_results("conditional").bse["x"]


def test_without_groups_they_are_hc3():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": (x := rng.normal(size=60)), "y": 20 + x * rng.normal(1, 2, 60)})
    res, ols = bcm.boxcoxmix("y ~ x", data, k_mass=1, lmbda=1).fit(), smf.ols("y ~ x", data).fit()
    assert res.bse["x"] == pytest.approx(ols.HC3_se["x"], rel=0.02)
    assert res.bse["x"] > 1.4 * ols.bse["x"]
    assert "suggest unequal variances" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("build", "left", "options"),
    [
        (bcm.boxcoxmix, "y", {"mixing": "smooth"}),
        (bcm.boxcoxmix, "y", {"k_mass": 1}),
        (bcm.boxcoxmix, "y", {"k_mass": 4}),
        (bcm.boxcoxmix, "y", {"mixing": "normal", "censored": (0.6, None)}),
        (bcm.boxcoxmix, "y", {"mixing": "normal", "sigma_formula": "~ t"}),
        (bcm.mixglm, "count", {"family": F.Poisson(), "mixing": "gq", "k_mass": 4}),
        (bcm.boxcox_logitmix, "wins + losses", {"mixing": "normal", "lmbda": 0}),
    ],
)
def test_every_model_has_them(build, left, options):
    with quiet():
        res = build(f"{left} ~ x", walks(), groups="g", **options).fit()
        fits = res, res.get_robustcov_results("robust"), res.get_robustcov_results("conditional")
        for default, robust, own in (
            [fit.bse["x"] for fit in fits],
            [fit.get_margeff().margeff_se[0] for fit in fits],
        ):
            assert default > 0.9 * robust and default > 1.2 * own
    assert "dependence within groups" in " ".join(str(res.summary()).split())


def test_a_true_model_mostly_keeps_its_own():
    kept = []
    for seed in range(12):
        rng, g = np.random.default_rng(seed), np.arange(60).repeat(5)
        x = rng.normal(size=300)
        y = 20 + x + rng.normal(size=60)[g] + rng.normal(size=300)
        res = bcm.BoxCoxMix(y, x, g, mixing="normal", lmbda=1).fit()
        kept.append(res.bse[0] / res.get_robustcov_results("conditional").bse[0])
    assert min(kept) > 1 - 1e-9 and np.median(kept) < 1.005 and np.mean(kept) < 1.05


def test_a_contrast_is_widened_though_its_coefficients_are_collinear():
    res = walk_fit("I(x + 50) + I((x + 50) ** 2)", lmbda=0)
    slope = np.append([1, 100], np.zeros(len(res.params) - 2))
    centred = walk_fit("x + I(x ** 2)", lmbda=0)  # whose first coefficient is that slope
    assert res.t_test(slope).sd.item() == pytest.approx(centred.bse["x"], rel=0.05)
    assert centred.bse["x"] > 1.5 * centred.get_robustcov_results("conditional").bse["x"]


def test_they_ignore_the_order_and_units_of_the_covariates():
    res, other = walk_fit(), walk_fit("law + I(1000 * x + 5)")
    assert_allclose(other.bse[[other.bse.index[1], "law"]] * [1000, 1], res.bse[:2], rtol=1e-4)
    assert other.bse["lmbda"] == pytest.approx(res.bse["lmbda"], rel=1e-4)


def test_saving_and_removing_the_data_keep_them():
    res, new = walk_fit(), {"x": [1.0], "law": [0]}
    saved = pickle.loads(pickle.dumps(res))
    saved.remove_data()
    saved = pickle.loads(pickle.dumps(saved))
    assert_allclose(saved.conf_int(), res.conf_int(), rtol=1e-6)
    assert_allclose(saved.test_lmbda(1).pvalue, res.test_lmbda(1).pvalue, rtol=1e-6)
    assert_allclose(*(fit.get_prediction(new, marginal=True).se_mean for fit in (saved, res)))
    assert saved._error_notes(0.05) == res._error_notes(0.05)


def test_a_law_in_one_group_is_noted():
    text = " ".join(walk_fit("x + I(law * (g == 1))")._error_notes(0.05))
    assert "Fewer than six groups carry most of the information on I(law" in text
    assert "Fewer than six" not in " ".join(walk_fit()._error_notes(0.05))


def test_a_law_that_changes_in_two_of_many_groups_rests_on_those_two():
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(8000), 10)
    law = 1.0 * np.where(g < 2, t > 4, g % 2)
    y = 200 + 30 * rng.normal(size=800)[g] + rng.normal(size=(800, 10)).cumsum(1).ravel()
    res = bcm.BoxCoxMix(y, law, g, mixing="normal", lmbda=1).fit()
    assert res._widening.effective_groups[0] < 3.5


@pytest.mark.parametrize("cov_type", ["auto", "robust"])
def test_the_interval_and_tests_for_lmbda_follow_its_error(cov_type):
    res = walk_fit().get_robustcov_results(cov_type)
    own, (low, high) = res.get_robustcov_results("conditional"), res.profile.conf_int()
    assert res.bse["lmbda"] > 1.3 * own.bse["lmbda"]
    assert (high - low) / 2 == pytest.approx(1.99 * res.bse["lmbda"], rel=0.05)
    assert res.test_lmbda(high).pvalue == pytest.approx(0.05, abs=1e-4)
    assert res.test_lmbda(1).statistic == pytest.approx(own.test_lmbda(1).statistic)
    fixed = walk_fit(lmbda=1)
    assert res.compare_lr_test(fixed).pvalue == pytest.approx(res.test_lmbda(1).pvalue, rel=1e-4)
    ridge, own_ridge = (np.ptp(fit.conf_int(method="ridge").loc["x"]) for fit in (res, own))
    assert ridge > 1.3 * own_ridge


def test_the_interval_for_lmbda_reaches_the_smooth_fit_from_mass_points():
    rng, g = np.random.default_rng(5), np.arange(100).repeat(6)
    x = rng.normal(size=600)
    y = (5 + 0.25 * x + 0.5 * rng.normal(size=100)[g] + 0.25 * rng.normal(size=600)) ** 2
    res, normal = (bcm.BoxCoxMix(y, x, g, mixing=mixing).fit() for mixing in ("np", "normal"))
    expected = np.hypot(normal.bse[-1], normal.lmbda - res.lmbda)
    assert res.bse[-1] == pytest.approx(expected, rel=0.1)
    own, default = (
        res.get_robustcov_results("conditional").profile.conf_int(),
        res.profile.conf_int(),
    )
    assert default[0] < min(own[0], normal.lmbda) and default[1] > max(own[1], normal.lmbda)


def test_routes_that_take_the_model_as_true_warn():
    with pytest.warns(ValueWarning, match="'x' is widened.*wald_test"):
        walk_fit().compare_lr_test(walk_fit("law"))
    with pytest.warns(ValueWarning, match="wald_test"):
        assert walk_fit().llr_pvalue < 0.05
    with pytest.warns(ValueWarning, match="kind='groups'"):
        walk_fit(lmbda=0).bootstrap(2)


def test_a_clustered_fit_resamples_clusters_and_doubts_likelihood_ratios():
    options = {"data": load("chickweight"), "k_mass": 1, "lmbda": 0}
    res, restricted = (
        bcm.boxcoxmix(f"weight ~ {rhs}", **options).fit(
            cov_type="cluster", cov_kwds={"groups": "Chick"}
        )
        for rhs in ("Time + C(Diet)", "Time")
    )
    boot = pickle.loads(pickle.dumps(res)).bootstrap(80, kind="groups")
    assert_allclose(boot.bse[:4], res.bse_fe, rtol=0.3)  # 80 draws leave an error of 8%
    assert np.all(boot.bse[:4] > 1.4 * res.get_robustcov_results("conditional").bse_fe)
    with pytest.warns(ValueWarning, match="ignores cov_type='cluster'.*wald_test"):
        res.compare_lr_test(restricted)


def test_a_joint_test_from_few_clusters_warns():
    res = walk_fit("C(t)", lmbda=0).get_robustcov_results("robust")
    with pytest.warns(ValueWarning, match="9 constraints.*40 clusters"):
        res.wald_test_terms()


@pytest.mark.parametrize(
    ("full", "restricted", "df"),
    [
        ({"correlation": "ar1"}, {}, 1),
        ({"sigma_formula": "~ t + x"}, {"sigma_formula": "~ t"}, 1),
        ({"sigma_formula": "~ t", "correlation": "ar1"}, {}, 2),
    ],
)
def test_models_for_the_errors_are_nested(full, restricted, df):
    big, small = walk_fit(lmbda=0, **full), walk_fit(lmbda=0, **restricted)
    with quiet():
        test = big.compare_lr_test(small)
    assert (test.statistic, test.df) == (pytest.approx(2 * (big.llf - small.llf)), df)


@pytest.mark.parametrize(
    ("full", "message"),
    [({}, "a model for the errors"), ({"sigma_formula": "~ x + law"}, "in sigma_formula")],
)
def test_other_models_for_the_errors_are_not(full, message):
    with pytest.raises(ValueError, match=message):
        walk_fit(lmbda=0, **full).compare_lr_test(walk_fit("x", lmbda=0, sigma_formula="~ t"))


def test_a_dummy_for_each_group_gives_the_errors_of_fixed_effects():
    res = walk_fit("x + C(g)", mixing="np", k_mass=1, lmbda=0)
    assert res.bse["x"] == pytest.approx(walk_fit("x", mixing="fixed", lmbda=0).bse["x"], rel=0.15)


def test_fixed_effects_never_give_lmbda_less_than_the_model_does():
    ratios = []
    for seed in range(6):
        rng, g = np.random.default_rng(seed), np.arange(20).repeat(4)
        x = rng.normal(size=80)
        y = np.exp(rng.normal(0.3 * x + rng.normal(size=20)[g], 0.3))
        res = bcm.BoxCoxMix(y, x, g, mixing="fixed").fit()
        ratios.append(res.bse[-1] / res.get_robustcov_results("conditional", False).bse[-1])
    assert min(ratios) == pytest.approx(1)
