"""The manual's table of what combines with what, where no other test reaches."""

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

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


def test_a_link_with_a_pole_gives_usable_effects():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(40), 6), rng.uniform(0, 1, 240)
    y = rng.gamma(10, np.exp(0.5 * x + 0.5 * rng.normal(size=40)[g]) / 10)
    res = bcm.MixGLM(y, x, g, family=F.Gamma()).fit()
    own = res.get_robustcov_results("joint").get_margeff().margeff_se
    assert own <= res.get_margeff().margeff_se < 2 * own
    res = bcm.MixGLM(y, x, g, family=F.Gamma(), mixing="normal").fit()
    with pytest.warns(ValueWarning, match="past the range"):
        effect = res.get_margeff()
    with quiet():
        ends = [res.predict(x + h, marginal=True).mean() for h in (-1e-3, 1e-3)]
    assert effect.margeff.item() == pytest.approx((ends[1] - ends[0]) / 2e-3, rel=1e-3)
    assert effect.margeff_se.item() < effect.margeff.item()
