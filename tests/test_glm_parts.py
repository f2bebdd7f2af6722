"""GLMs with slopes, weights and separate dispersions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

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
