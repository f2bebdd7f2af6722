"""Quantile residuals and their plots: right under a true model, and wrong under a wrong one."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.collections import PolyCollection
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_boxcoxmix as bcm

from .helpers import fit_of, model_of, naive_density, naive_joint


def test_residuals_leave_their_own_row_out(panel):
    res = fit_of("fixed")
    eta = (res.model.exog[:, 1:] @ res.fe_params.to_numpy())[:, None] + res.mass_points
    y = panel.y.to_numpy()[:, None]
    others = naive_joint("fixed", res)[panel.g] - naive_density("fixed", res, y, eta)
    below = (special.softmax(others, 1) * stats.norm.cdf(np.log(y), eta, res.sigma)).sum(1)
    assert_allclose(res.resid_quantile, special.ndtri(below), atol=1e-8)
    assert res.resid_quantile.index.equals(panel.index)


def test_gaussian_effects_agree_with_the_conditional_normal(panel):
    data = panel.sample(70, random_state=0)  # shuffled, with groups of one row
    res = model_of("fixed", data, mixing="normal", k_mass=None).fit()
    same = data.g.to_numpy()[:, None] == data.g.to_numpy()
    precision = np.linalg.inv(res.scale * np.eye(len(data)) + res.cov_re.iloc[0, 0] * same)
    errors = np.log(data.y) - res.predict(which="linear", marginal=True)
    assert_allclose(res.resid_quantile, precision @ errors / np.sqrt(np.diag(precision)), atol=1e-7)


@pytest.mark.parametrize(("mixing", "size"), [("np", 1), ("np", 25), ("normal", 1), ("normal", 2)])
def test_true_counts_look_right_and_wrong_ones_wrong(mixing, size):
    rng, n = np.random.default_rng(3), 1500
    g, x = np.arange(n) // size, rng.normal(size=n)
    effects = rng.choice([-0.8, 0.8], n) if mixing == "np" else rng.normal(0, 0.8, n)
    data = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(1.5 + 0.4 * x + effects[g]))})
    options = {"family": sm.families.Poisson(), "groups": g if size > 1 else None}
    res = bcm.mixglm("y ~ x", data, mixing=mixing, k_mass=1 + (mixing == "np"), **options).fit()
    fitted, residuals = res.plot_resid().axes[0].lines[0].get_data()
    assert_allclose(residuals, res.resid_quantile)
    assert stats.kstest(residuals, "norm").pvalue > 0.05
    assert abs(stats.spearmanr(fitted, residuals).statistic) < 0.06
    wrong = bcm.mixglm("y ~ x", data, k_mass=1, **options).fit()
    assert stats.kstest(wrong.resid_quantile, "norm").pvalue < 1e-6


def test_far_residuals_are_exact_and_large_data_get_a_density():
    log_y = np.append(np.random.default_rng(0).normal(size=2500), [-25, 25])
    res = bcm.BoxCoxMix(np.exp(log_y), k_mass=1, lmbda=0).fit()
    assert_allclose(res.resid_quantile, stats.zscore(log_y), atol=1e-6)
    (ax,) = res.plot_resid().axes
    assert isinstance(ax.collections[0], PolyCollection)
    assert ax.collections[0].get_array().sum() == len(log_y)


def test_large_data_get_the_peak_of_the_profile():
    res = bcm.BoxCoxMix(np.random.default_rng(0).gamma(5, size=2500), k_mass=1).fit()
    lmbdas, drawn = res.plot_diagnostics().axes[-1].lines[0].get_data()
    assert len(res._curve.points) < 40
    for i in (0, 30, -1):
        assert 2 * (res.llf - drawn[i]) == pytest.approx(res.test_lmbda(lmbdas[i]).statistic, 0.03)
