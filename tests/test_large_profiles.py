"""The profile of many ungrouped rows, against a fit at each λ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_boxcoxmix as bcm

from .helpers import quiet


def rows(n, tails=30):
    rng = np.random.default_rng(3)
    x, treated = rng.normal(size=n), rng.random(n) < 0.2
    eta = 0.5 * x + treated + rng.choice([0, 3, 5], n) + rng.standard_t(tails, n)
    return pd.DataFrame(
        {"y": np.exp(eta / 6), "x": x, "treated": treated, "n": np.arange(n) % 3 + 1}
    )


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
        for lmbda in table.index[[7, 28, 47]]:  # the search runs at none of these
            alone = bcm.boxcoxmix(formula, data, lmbda=lmbda, **options).fit(cov_type="conditional")
            assert table.llf[lmbda] > alone.llf - 0.01 - 2e-4 * (res.llf - alone.llf)
        found = res._profiler.solutions
        assert_allclose(found.llf, res._problem.value(found.x), rtol=0, atol=2e-3)
        end = res.profile.conf_int()[0]
        at_end = bcm.boxcoxmix(formula, data, lmbda=end, **options).fit(cov_type="conditional")
    assert res.llf - at_end.llf == pytest.approx(res.profile._drop(0.05), abs=1e-3)
