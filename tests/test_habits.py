"""What users of statsmodels' own results expect to find."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import F, differences, fit_of, load, quiet


def test_the_null_model_of_a_poisson_regression(panel):
    model = bcm.mixglm("count ~ x + f", panel, family=F.Poisson(), k_mass=1, exposure="x")
    res = model.fit(cov_type="conditional")
    peer = smf.poisson("count ~ x + f", panel, exposure=panel.x).fit(disp=0)
    for name in ("llnull", "llr", "llr_pvalue", "prsquared"):
        assert getattr(res, name) == pytest.approx(getattr(peer, name), rel=1e-5), name


def test_the_pseudo_rsquared_of_least_squares_is_its_rsquared(panel):
    res = bcm.boxcoxmix("y ~ x + f", panel, k_mass=1, lmbda=0).fit()
    assert res.prsquared == pytest.approx(smf.ols("np.log(y) ~ x + f", panel).fit().rsquared)
    with pytest.raises(ValueError, match="depends on the response's units"):
        res.pseudo_rsquared("mcf")


@pytest.mark.parametrize(
    ("own", "shared"),
    [
        ({"re_formula": "~ x"}, {"mixing": "normal"}),
        ({"hurdle": "~ f"}, {"k_mass": 2, "hurdle": True}),
        ({}, {"k_mass": 2, "censored": (0, 9)}),
    ],
)
def test_the_null_model_keeps_all_but_the_covariates(panel, own, shared):
    data = panel.assign(y=panel.y * ((panel.index % 4 > 0) | ("hurdle" not in shared)))
    with quiet():
        res = bcm.boxcoxmix("y ~ x", data, groups="g", **shared | own).fit()
        null = bcm.boxcoxmix("y ~ 1", data, groups="g", **shared).fit()
    assert res.llnull == pytest.approx(null.llf)


def test_the_overall_test_warns_where_mass_points_mislead_it():
    res = bcm.boxcoxmix("weight ~ Time + C(Diet)", load("chickweight"), groups="Chick").fit()
    with pytest.warns(ValueWarning, match="rejects far too often"):
        assert res.llr_pvalue < 1e-100


def test_influence_is_that_of_least_squares(panel):
    res = bcm.boxcoxmix("y ~ x + f", panel, k_mass=1, lmbda=0).fit(use_t=True)
    own, peer = res.get_influence(), smf.ols("np.log(y) ~ x + f", panel).fit().get_influence()
    exact = own.refitted.to_numpy()
    assert exact[np.argsort(peer.cooks_distance[0])[-50:]].all()
    assert_allclose(own.dfbeta[exact], peer.dfbeta[exact], atol=1e-7)
    assert_allclose(own.cooks_distance[0][exact], peer.cooks_distance[0][exact], rtol=1e-4)
    assert_allclose(own.cooks_distance[0], peer.cooks_distance[0], rtol=0.1)


@pytest.mark.parametrize("options", [{"mixing": "normal"}, {"k_mass": 2}])
def test_influence_is_what_leaving_a_group_out_does(oxboys, options):
    def fit(data, **more):
        return bcm.boxcoxmix("height ~ age", data, groups="boy", **options, **more).fit()

    res = fit(oxboys)
    own, rest = pickle.loads(pickle.dumps(res.get_influence())), oxboys[oxboys.boy != 4]
    assert own.d_lmbda[4] == pytest.approx(res.lmbda - fit(rest).lmbda, abs=1e-4)
    change = res.params.age - fit(rest, lmbda=res.lmbda).params.age
    assert own.summary_frame().dfb_age[4] == pytest.approx(change / res.bse.age, rel=1e-3)


def test_the_joint_covariance_serves_the_delta_method(oxboys):
    res = bcm.boxcoxmix("height ~ age", oxboys, k_mass=1).fit()

    def median(params):
        return special.inv_boxcox(params[0] * 0.5 + params[1], params[3])

    params, joint = res.params.to_numpy(), res.cov_params(joint=True)
    gradient = differences(median, params, 1e-6 * res.bse.to_numpy())
    assert_allclose(joint, res.model.fit(cov_type="joint").cov_params())
    assert list(joint) == list(res.params.index)
    error = res.get_prediction({"age": [0.5]}, which="median").se
    assert np.sqrt(gradient @ joint @ gradient) == pytest.approx(error.item(), rel=1e-3)


def test_predictions_of_other_kinds_have_the_errors_of_a_glm(panel):
    res = bcm.mixglm("count ~ x + f", panel, family=F.Poisson(), k_mass=1).fit(
        cov_type="conditional"
    )
    peer = smf.poisson("count ~ x + f", panel).fit(disp=0).get_prediction(panel, which="linear")
    own = res.get_prediction(which="linear")
    assert_allclose(own.summary_frame(), peer.summary_frame(), rtol=1e-4)
    own, mean = res.get_prediction(which="prob", y_values=2), np.exp(peer.predicted)
    chance = stats.poisson.pmf(2, mean)
    assert_allclose(own.predicted, chance, rtol=1e-5)
    assert_allclose(own.se, chance * np.abs(2 - mean) * peer.se, rtol=1e-3)
    assert pickle.loads(pickle.dumps(own)).summary_frame().equals(own.summary_frame())
    assert ((own.conf_int() > 0) & (own.conf_int() < 1)).all()


@pytest.mark.parametrize("options", [{"mixing": "normal"}, {"k_mass": 2}])
def test_the_errors_of_medians_follow_those_of_means(panel, options):
    """Where the error is small and the scale linear, a known group's two are one."""
    data = panel.assign(y=np.log(panel.y) + 20)
    res = bcm.boxcoxmix("y ~ x", data, groups="g", lmbda=1, **options).fit()
    mean, median = (res.get_prediction(data[:9], which=which) for which in ("mean", "median"))
    assert_allclose(median.se, mean.se, rtol=5e-3)
    assert_allclose(median.predicted, res.predict(data[:9], "median"))
    assert list(median.summary_frame()) == ["predicted", "se", "ci_lower", "ci_upper"]
    with pytest.raises(ValueError, match="move in steps"):
        fit_of("poisson").get_prediction(which="median")


@pytest.mark.parametrize(
    ("response", "family", "weights"),
    [
        ("count", F.Poisson(), None),
        ("count", F.NegativeBinomial(alpha=0.4), None),
        ("wins + losses", F.Binomial(), None),
        ("y", F.Gamma(F.links.Log()), "x"),
    ],
)
def test_deviance_residuals_are_those_of_a_glm(panel, response, family, weights):
    formula, weights = f"{response} ~ x + f", weights and panel[weights]
    res = bcm.mixglm(formula, panel, family=family, k_mass=1, var_weights=weights).fit()
    peer = smf.glm(formula, panel, family=family, var_weights=weights).fit(tol=1e-13)
    assert_allclose(res.resid_deviance, peer.resid_deviance, atol=1e-5)
    assert_allclose(res.resid_pearson * res.scale**0.5, peer.resid_pearson, atol=1e-5)
