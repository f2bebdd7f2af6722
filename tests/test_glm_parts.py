"""GLMs with slopes, weights and separate dispersions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import DEATHS, F, load, model_of


@pytest.mark.parametrize(("k", "disparity"), [(3, 316.6190), (4, 306.2877)])
def test_slopes_reach_npmlreg(k, disparity):
    data, options = load("betablocker"), {"groups": "Center", "k_mass": k}
    res = bcm.mixglm(DEATHS, data, family=F.Binomial(), re_formula="~ Treatment", **options).fit()
    assert res.disparity <= disparity + 1e-3
    treated, masses = res.model.exog[:, 1:], np.asarray(res.mass_probs)
    slopes = res.params.filter(like="]:").to_numpy()
    slopes = np.append(slopes, (res.fe_params.item() - slopes @ masses[:-1]) / masses[-1])
    chances = special.expit(np.asarray(res.mass_points) + treated * slopes)
    rows = stats.binom.logpmf(data[["Deaths"]], data[["Total"]], chances)
    groups = np.array([rows[data.Center == centre].sum(0) for centre in data.Center.unique()])
    assert res.llf == pytest.approx(special.logsumexp(groups, 1, masses).sum())
    odds = bcm.BoxCoxLogitMix(
        res.model.endog, treated, data.Center, k_mass=k, lmbda=0, exog_re=treated
    )
    assert odds.loglike(np.asarray(res.params)) == pytest.approx(res.llf)


@pytest.mark.parametrize("name", ["poisson", "gamma", "odds"])
def test_frequencies_are_repeated_rows(panel, name):
    panel["n"] = 1 + np.arange(len(panel)) % 3
    res = model_of(name, panel, freq_weights="n").fit(cov_type="robust")
    repeated = model_of(name, panel.loc[panel.index.repeat(panel.n)]).fit(cov_type="robust")
    assert (res.llf, res.bic, res.nobs) == pytest.approx((repeated.llf, repeated.bic, 300))
    assert_allclose(res.params, repeated.params, rtol=1e-5)
    assert_allclose(res.bse, repeated.bse, rtol=1e-4)


def test_separate_dispersions(panel):
    res = model_of("gaussian", variance="separate").fit()
    same = model_of("box-cox", lmbda=1, variance="separate").fit()
    assert res.llf == pytest.approx(same.llf)
    assert_allclose(res.params.filter(like="sigma"), same.params.filter(like="sigma"), rtol=1e-4)
    for name in ("poisson", "odds"):
        with pytest.raises(ValueError, match="a family with a sigma"):
            model_of(name, variance="separate")


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("I(count / w)", F.Poisson()),
        ("I(count / w)", F.NegativeBinomial(alpha=0.3)),
        ("y", F.Gaussian()),
        ("y", F.Gamma(F.links.Log())),
        ("y", F.InverseGaussian(F.links.Log())),
    ],
)
def test_variance_weights_are_statsmodels(panel, response, family):
    panel["w"] = 1.0 + np.arange(len(panel)) % 4
    formula = f"{response} ~ x + f"
    res = bcm.mixglm(formula, panel, family=family, k_mass=1, var_weights="w").fit(
        cov_type="conditional"
    )
    glm = smf.glm(formula, panel, family=family, var_weights=panel.w)
    glm = glm.fit(method="newton", tol=1e-12, scale=res.scale)
    assert_allclose([*res.mass_points, *res.fe_params], glm.params, rtol=1e-5)
    assert_allclose(res.bse_fe, glm.bse[1:], rtol=1e-4)
    if response == "y":
        rows = family.loglike_obs(panel.y, glm.fittedvalues, scale=res.scale / panel.w)
        assert res.llf == pytest.approx(rows.sum())


def test_a_weighted_rate_is_a_count_with_exposure(panel):
    panel["w"] = np.linspace(0.5, 3, len(panel))
    options = {"family": "poisson", "groups": "g", "k_mass": 2}
    rate = bcm.mixglm("I(count / w) ~ x", panel, var_weights="w", **options).fit()
    count = bcm.mixglm("count ~ x", panel, exposure="w", **options).fit()
    assert rate.llf == pytest.approx(count.llf)
    assert_allclose(rate.bse, count.bse, rtol=1e-3)
    with pytest.warns(ValueWarning, match="not a whole count"):
        bcm.mixglm("count ~ x", panel, var_weights="w", **options)
    with pytest.raises(ValueError, match="'var_weights' is not positive"):
        model_of("gamma", panel, var_weights=panel.w - 1)


def test_a_normal_intercept_and_slope():
    data = load("epil")
    formula = "y ~ lbase + trt + period + (period | subject)"
    res = bcm.mixglm(formula, data, family="poisson", mixing="normal").fit(cov_type="conditional")
    # glmmTMB's figures, which are by Laplace's approximation.
    names = ["re_mean", "lbase", "trt[T.progabide]", "period"]
    assert_allclose(res.params[names], [1.9123, 1.0116, -0.3299, -0.0505], atol=2e-3)
    assert_allclose(res.bse[names], [0.1369, 0.1005, 0.1507, 0.0330], rtol=0.01)
    assert_allclose(np.sqrt(np.diag(res.cov_re)), [0.6589, 0.1477], rtol=0.01)
    z = np.linspace(-6, 6, 81)
    nodes = np.array(np.meshgrid(z, z)).reshape(2, -1)
    own = np.c_[np.ones(236), data.period] @ np.linalg.cholesky(res.cov_re) @ nodes
    eta = res.model.exog[:, 1:] @ res.fe_params.to_numpy() + res.params["re_mean"]
    groups = stats.poisson.logpmf(data[["y"]], np.exp(eta[:, None] + own)).reshape(59, 4, -1).sum(1)
    exact = special.logsumexp(groups, 1, special.softmax(-(nodes**2).sum(0) / 2)).sum()
    assert res.llf == pytest.approx(exact, abs=0.01)
