"""Covariances, Wald tests, likelihood-ratio tests and comparisons."""

from contextlib import nullcontext

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import MODELS, fit_of, fit_with, model_of, oxboys_fit


@pytest.mark.parametrize("name", [name for name in MODELS if name != "bcn"])
def test_covariances_invert_the_hessian(name):
    res = fit_with(name, "conditional")
    model, held = res.model, res.params.index != "lmbda"
    information = -model.hessian(res.params)
    joint, conditional = np.linalg.inv(information), np.linalg.inv(information[np.ix_(held, held)])
    assert_allclose(fit_with(name, "joint").cov_params(), joint, rtol=1e-5, atol=1e-10)
    assert_allclose(res.cov_params().loc[held, held], conditional, rtol=1e-5, atol=1e-10)
    assert_allclose(res.bse[~held], np.sqrt(np.diag(joint))[~held], rtol=1e-5)
    scores = model.score_obs(res.params)[:, held]
    robust = fit_with(name, "robust").cov_params().loc[held, held]
    assert_allclose(robust, conditional @ scores.T @ scores @ conditional, rtol=1e-5, atol=1e-10)


def test_joint_covariance_with_gamma():
    res = model_of("bcn").fit(cov_type="joint")
    assert_allclose(
        res.cov_params(), np.linalg.inv(-res.model.hessian(res.params)), rtol=1e-4, atol=1e-10
    )


def test_robust_errors_with_one_point_are_clustered_least_squares(panel):
    res = model_of("fixed", k_mass=1).fit(cov_type="robust")
    ols = smf.ols("np.log(y) ~ x + f", panel).fit(
        cov_type="cluster", cov_kwds={"groups": panel.g, "use_correction": False}
    )
    assert_allclose(res.bse_fe, ols.bse[1:])


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize("rhs", ["x * f", "C(f, Sum) + x"])
def test_wald_tests_agree_with_ols(panel, rhs, use_t):
    res = model_of("fixed", rhs=rhs, k_mass=1, groups=None).fit(use_t=use_t)
    ols = smf.ols(f"np.log(y) ~ {rhs}", panel).fit(use_t=use_t)
    ratio = 1 if use_t else ols.nobs / ols.df_resid
    first, second = res.fe_params.index[:2]
    constraint = f"{first} = {second}, x = 0.3"
    assert_allclose(res.t_test(constraint).tvalue, ols.t_test(constraint).tvalue * ratio**0.5)
    test = res.wald_test(constraint)
    assert_allclose(test.statistic, ols.wald_test(constraint, scalar=True).statistic * ratio)
    assert test.df == 2
    terms, expected = (
        res.wald_test_terms(combine_terms=["f"]),
        ols.wald_test_terms(combine_terms=["f"], scalar=True),
    )
    assert list(terms.table.index) == list(expected.table.index[1:])
    assert_allclose(terms.statistic, expected.statistic[1:].astype(float) * ratio)
    factor = terms.table.index[0]
    cell = pytest.warns(ValueWarning, match="at x = 0 alone, on the transformed scale.*get_means")
    with cell if "*" in res.model.formula else nullcontext():
        pairs = res.t_test_pairwise(factor).result_frame
    expected = ols.t_test_pairwise(factor).result_frame
    assert list(pairs.index) == list(expected.index)
    assert_allclose(pairs["coef"], expected["coef"])
    assert_allclose(pairs["std err"], expected["std err"] / ratio**0.5)
    if use_t:
        assert_allclose(res.conf_int().iloc[: len(res.fe_params)], ols.conf_int()[1:])
        assert_allclose(pairs["pvalue-hs"], expected["pvalue-hs"], atol=1e-12)


def test_wald_tests_mix_tiny_and_ordinary_scales(engine):
    res = oxboys_fit(lmbda=-3)
    names = ["age", "mass_prob[3]"]
    z = (res.params[names] / res.bse[names]).to_numpy()
    correlation = res.cov_params().loc[names, names].to_numpy() / np.outer(
        res.bse[names], res.bse[names]
    )
    test = res.wald_test("age = 0, mass_prob[3] = 0", use_f=False)
    assert (test.statistic, test.df) == (pytest.approx(z @ np.linalg.solve(correlation, z)), 2)


@pytest.mark.parametrize("cov_type", ["conditional", "joint", "robust"])
def test_redundant_points_leave_the_coefficients_valid(cov_type):
    res = model_of("box-cox", k_mass=7).fit(cov_type=cov_type)
    assert res.converged
    assert res.n_distinct < 7
    smaller = model_of("box-cox", k_mass=res.n_distinct).fit(cov_type=cov_type)
    assert_allclose(res.bse_fe, smaller.bse_fe, rtol=1e-5)
    assert res.wald_test("x = 0").statistic == pytest.approx(
        smaller.wald_test("x = 0").statistic, rel=1e-4
    )
    assert np.isfinite(res.get_margeff().margeff_se).all()
    assert "fewer distinct mass points" in str(res.summary())
    lacking = res.bse.index[res.bse.isna()][0]
    with pytest.raises(ValueError, match="no standard error"):
        res.wald_test(f"{lacking} = 0")
    with pytest.warns(ValueWarning, match="no standard error"):
        assert np.isnan(res.t_test(f"x = 0, {lacking} = 0").pvalue).tolist() == [False, True]


def test_a_vanishing_mass_leaves_the_coefficients_valid():
    two = fit_with("fixed", "conditional")
    start = [*two.fe_params, *two.mass_points, 50.0, *two.mass_probs, two.sigma]
    with pytest.warns(UserWarning, match="Not converged"):
        res = model_of("fixed", k_mass=3).fit(start, maxiter=3, cov_type="conditional")
    assert res.n_distinct == 2
    assert_allclose(res.bse_fe, two.bse_fe, rtol=1e-5)


def test_no_p_value_for_sigma_or_a_mass():
    res = fit_of("box-cox")
    assert list(res.pvalues.index[res.pvalues.isna()]) == ["mass_prob[0]", "sigma"]
    limits = oxboys_fit().conf_int().filter(like="mass_prob", axis=0)
    assert ((limits > 0) & (limits < 1)).all(axis=None)


def test_compare_lr_test(panel):
    full = fit_of("box-cox")
    for restricted, df in [(model_of("box-cox", rhs="x").fit(), 2), (fit_of("fixed"), 1)]:
        statistic, pvalue, degrees = full.compare_lr_test(restricted)
        assert (statistic, degrees) == (pytest.approx(2 * (full.llf - restricted.llf)), df)
        assert pvalue == pytest.approx(stats.chi2.sf(statistic, df))
    refusals = {
        "different rows": model_of("box-cox", panel.iloc[1:], rhs="x"),
        "test_k": model_of("box-cox", k_mass=1),
        "other covariates": model_of("box-cox", rhs="np.log(x)"),
        "no fewer parameters": model_of("box-cox", rhs="x * f"),
        "groups differ": model_of("box-cox", rhs="x", groups=None),
        "transformations differ": model_of("box-cox", rhs="x", transformation="yeo-johnson"),
    }
    for message, model in refusals.items():
        with pytest.raises(ValueError, match=message):
            full.compare_lr_test(model.fit())
    with pytest.raises(ValueError, match="takes values"):
        fit_of("fixed").compare_lr_test(model_of("box-cox", rhs="x").fit())


def test_use_t_makes_the_ratio_test_an_f_test(panel):
    full, small = (
        model_of("fixed", rhs=rhs, k_mass=1, groups=None).fit(use_t=True) for rhs in ("x + f", "x")
    )
    ols = [smf.ols(f"np.log(y) ~ {rhs}", panel).fit() for rhs in ("x + f", "x")]
    assert full.compare_lr_test(small).pvalue == pytest.approx(
        ols[0].compare_f_test(ols[1])[1], rel=1e-6
    )
    res = model_of("box-cox").fit(use_t=True)
    assert res.test_lmbda(res.profile.conf_int()[1]).pvalue == pytest.approx(0.05, abs=1e-4)


def test_compare(panel):
    fits = [
        fit_of("box-cox"),
        fit_of("fixed"),
        fit_of("gamma"),
        bcm.power_transform("y ~ x + f", panel),
    ]
    table = bcm.compare(*fits)
    assert list(table.columns) == ["k_mass", "lmbda", "disparity", "df", "aic", "bic"]
    assert table.df.tolist() == [7, 6, 6, 5]
    assert table.bic.tolist() == [fit.bic for fit in fits]
    assert list(bcm.compare({"a": fits[0], "b": fits[1]}).index) == ["a", "b"]
    with pytest.raises(ValueError, match="same response"):
        bcm.compare(fits[0], fit_of("poisson"))


def test_ridge_intervals_approach_the_profile_likelihood_interval(panel):
    res = model_of("box-cox", panel.assign(y=panel.y * 1000), rhs="x", k_mass=1)
    res = res.fit(cov_type="conditional")
    y, x = res.model.endog, panel.x.to_numpy()

    def profile(beta):
        def disparity(lmbda):
            residuals = special.boxcox(y, lmbda) - beta * x
            return (
                len(y) * np.log(2 * np.pi * np.e * residuals.var())
                - 2 * (lmbda - 1) * np.log(y).sum()
            )

        return min(map(disparity, np.linspace(-1, 1, 2001))) - res.disparity

    ridge = res.conf_int(method="ridge").loc["x"]
    assert_allclose([profile(end) for end in ridge], stats.chi2.ppf(0.95, 1), rtol=0.1)
    assert res.model.fit(cov_type="joint").conf_int().loc["x", 0] < 0 < ridge[0]
    assert_allclose(fit_of("fixed").conf_int(method="ridge"), fit_of("fixed").conf_int())
