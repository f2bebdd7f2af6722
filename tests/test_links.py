"""Links far in their tails, and families and links as objects that users own."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_boxcoxmix as bcm

from .helpers import F, differences, model_of

L = F.links
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


def binary():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    return pd.DataFrame({"x": x, "y": 1.0 * (rng.random(100) < -np.expm1(-np.exp(x)))})


@pytest.mark.parametrize("link", [L.CLogLog, L.LogLog, L.Probit, L.Logit])
@pytest.mark.parametrize(("x", "y"), [(-100, 0), (100, 1), (-1e4, 0), (1e4, 1)])
def test_a_certain_row_adds_nothing(link, x, y):
    data = binary()
    glm = smf.glm("y ~ x", data, family=F.Binomial(link())).fit(method="newton", tol=1e-12)
    data.loc[100] = x, y
    res = bcm.mixglm("y ~ x", data, family=F.Binomial(link()), k_mass=1).fit()
    assert not res.flags
    assert res.llf == pytest.approx(glm.llf)
    assert_allclose(res.params, glm.params[::-1], atol=1e-4)
    assert_allclose(res.bse, glm.bse[::-1], rtol=1e-4)


@pytest.mark.parametrize(
    ("link", "law"),
    [
        (L.CLogLog(), stats.gumbel_l),
        (L.LogLog(), stats.gumbel_r),
        (L.Probit(), stats.norm),
        (L.Cauchy(), stats.cauchy),
        (L.CDFLink(stats.t(5)), stats.t(5)),
    ],
)
def test_an_unlikely_row_has_its_exact_chance(link, law):
    data = binary()
    model = bcm.mixglm("y ~ x", data, family=F.Binomial(link), k_mass=1)
    params, steps = np.array([-20.0, 1.0]), np.full(2, 1e-6)
    eta = params[0] * data.x + params[1]
    assert model.loglike(params) == pytest.approx(
        np.where(data.y, law.logcdf(eta), law.logsf(eta)).sum()
    )
    params /= 5
    assert_allclose(model.score(params), differences(model.loglike, params, steps), rtol=1e-4)
    assert_allclose(model.hessian(params), differences(model.score, params, steps), rtol=1e-3)


def test_links_with_other_parameters_are_not_nested():
    def fit(rhs, link):
        return model_of(
            "gamma", rhs=rhs, family=F.Gamma(link, check_link=False), k_mass=1, groups=None
        ).fit(cov_type="conditional")

    full = fit("x + f", L.Power(0.5))
    assert "Power(0.5)" in str(full.summary())
    with pytest.raises(ValueError, match="links"):
        full.compare_lr_test(fit("x", L.Power(-0.5)))
    assert full.compare_lr_test(fit("x", L.Sqrt())).df == 2


def test_a_family_that_is_changed_is_refused():
    class Robust(F.Poisson):
        def loglike_obs(self, endog, mu, var_weights=1.0, scale=1.0):
            return -np.abs(endog - mu)

    class Named(F.Poisson):
        label = "visits"

    quasi = F.Poisson()
    quasi.variance = F.varfuncs.mu_squared
    for family, changed in [(Robust(), "loglike_obs"), (quasi, "variance")]:
        with pytest.raises(ValueError, match=f"changes '{changed}'"):
            model_of("poisson", family=family)
    assert isinstance(model_of("poisson", family=Named()).family, F.Poisson)


class Halved(L.Log):
    def __call__(self, p):
        return np.log(p) / 2

    def inverse(self, z):
        return np.exp(2 * z)

    def deriv(self, p):
        return 0.5 / p


def test_a_subclass_of_a_link_is_itself():
    own, log = (
        model_of("poisson", family=F.Poisson(link), k_mass=1, groups=None).fit()
        for link in (Halved(), L.Log())
    )
    assert_allclose(2 * own.params, log.params, rtol=1e-6)
    assert_allclose(2 * own.bse, log.bse, rtol=1e-4)

    class Careless(L.Log):
        inverse = Halved.inverse

    with pytest.raises(ValueError, match="Careless does not agree with its own inverse"):
        model_of("poisson", family=F.Poisson(Careless()))


def test_a_fit_keeps_its_own_link(panel):
    link = L.Power(0.5)
    res = model_of("gamma", family=F.Gamma(link, check_link=False), k_mass=1, groups=None).fit()
    before = res.predict(panel)
    link.power = res.model.family.link.power = 2
    assert_allclose(res.predict(panel), before)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(panel), before)
