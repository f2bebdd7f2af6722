"""The likelihood and the profile from bins of residuals, against the rows themselves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_boxcoxmix as bcm
from statsmodels_boxcoxmix._likelihood import marginal
from statsmodels_boxcoxmix._likelihood.residual_bins import ResidualBins

from .helpers import quiet


def rows(n, tails=30):
    rng = np.random.default_rng(3)
    x, treated = rng.normal(size=n), rng.random(n) < 0.2
    eta = 0.5 * x + treated + rng.choice([0, 3, 5], n) + rng.standard_t(tails, n)
    return pd.DataFrame(
        {"y": np.exp(eta / 6), "x": x, "treated": treated, "n": np.arange(n) % 3 + 1}
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + treated", {}),
        ("y ~ 1", {}),
        ("y ~ x", {"freq_weights": "n"}),
        ("I(y - 2) ~ x", {"transformation": "yeo-johnson"}),
        ("I(y + 1e9 * (x == x.max())) ~ treated", {}),
    ],
)
def test_bins_give_the_likelihood_and_its_derivatives(formula, options):
    with quiet():
        res = bcm.boxcoxmix(formula, rows(1500), k_mass=3, lmbda=0.8, **options).fit(maxiter=10)
    kernel, layout, x = res._problem.kernel, res._problem.layout, res._estimate.x
    widths = np.array([0.015, 0.005])
    bins = ResidualBins.stacked([ResidualBins.of(kernel, x, width) for width in widths])
    stack, free = np.tile(x, (2, 1)), np.arange(len(x)) != layout.i_lmbda
    llf, score, hessian = marginal.derivatives(kernel, stack, False)
    own, errors = bins.derivatives(layout, stack), (1 + np.abs(np.diag(hessian[0]))[free]) ** 0.5
    assert_allclose(own[0], llf, rtol=0, atol=1e-4)
    assert np.abs((own[1] - score)[:, free] / errors).max() < 1e-3
    assert np.abs((own[2] - hessian)[:, free][..., free] / errors / errors[:, None]).max() < 1e-3

    # Any other mixture is judged as well, and other coefficients to second order.
    layout.points(stack)[:] += 0.3 * kernel.eta_unit(x) * np.array([1, -1, 0])
    layout.log_sigma(stack)[:] += 0.2
    assert_allclose(bins.loglike(layout, stack), marginal.loglike(kernel, stack), rtol=0, atol=1e-4)
    stack = np.tile(x, (2, 1))
    layout.coef(stack)[:] += 0.01 * kernel.eta_unit(x)
    assert_allclose(bins.loglike(layout, stack), marginal.loglike(kernel, stack), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "tails", "options"),
    [
        ("y ~ x + treated", 30, {}),
        ("y ~ x + treated", 4, {"k_mass": 4}),
        ("y ~ 1", 30, {"k_mass": 2}),
        ("y ~ x", 30, {"freq_weights": "n"}),
    ],
)
def test_the_profile_is_that_of_a_fit_at_each_lmbda(formula, tails, options):
    data, options = rows(41_000, tails), {"k_mass": 3} | options
    with quiet():
        res = bcm.boxcoxmix(formula, data, **options).fit(cov_type="conditional")
        table = res.profile.table.set_index("lmbda")
        assert table.converged.all()
        for lmbda in table.index[[7, 28, 47]]:  # none is a knot
            alone = bcm.boxcoxmix(formula, data, lmbda=lmbda, **options).fit(cov_type="conditional")
            assert table.llf[lmbda] > alone.llf - 0.01 - 2e-4 * (res.llf - alone.llf)
        found = res._profiler.solutions
        assert_allclose(found.llf, res._problem.value(found.x), rtol=0, atol=2e-3)
        end = res.profile.conf_int()[0]
        at_end = bcm.boxcoxmix(formula, data, lmbda=end, **options).fit(cov_type="conditional")
    assert res.llf - at_end.llf == pytest.approx(res.profile._drop(0.05), abs=1e-3)
