"""The manual's table of what combines with what, where no other test reaches."""

import numpy as np
import pytest

import statsmodels_boxcoxmix as bcm

from .helpers import F, quiet

GAMMA = {"family": F.Gamma(F.links.Log())}


@pytest.mark.parametrize(
    ("build", "response", "options"),
    [
        (bcm.boxcoxmix, "I(y * (count > 2))", {"hurdle": True}),
        (bcm.boxcoxmix, "y", {"censored": (None, 9), "re_formula": "~ x", "lmbda": 0}),
        (bcm.mixglm, "y", {"re_formula": "~ x", **GAMMA}),
    ],
)
def test_separate_variances_beside_a_second_random_effect(panel, build, response, options):
    with quiet():
        common, separate = (
            build(f"{response} ~ x", panel, groups="g", k_mass=2, variance=kind, **options).fit()
            for kind in ("common", "separate")
        )
    assert separate.llf >= common.llf
    assert np.isfinite(separate.bse["x"])


@pytest.mark.parametrize(
    ("response", "options"), [("count", {"family": "negative-binomial"}), ("y", GAMMA)]
)
def test_smooth_mixing_beside_a_dispersion_without_groups(panel, response, options):
    with quiet():
        res = bcm.mixglm(f"{response} ~ x", panel, mixing="smooth", k_mass=2, **options).fit()
        assert res.bse["x"] >= res.get_robustcov_results("conditional").bse["x"] > 0
