"""What is identified keeps its inference; what is not gets no false precision."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import F, quiet

COUNTS = pd.DataFrame({"y": [0, 0, 0, 0, 3, 5, 4, 6, 9, 7, 8, 12], "f": np.repeat(list("abc"), 4)})
ERROR = np.sqrt(1 / 18 + 1 / 36)  # of log(c / b)


def separated(formula="y ~ f", data=COUNTS, family="poisson", **options):
    with pytest.warns(PerfectSeparationWarning):
        return bcm.mixglm(formula, data, family=family, k_mass=1).fit(**options)


@pytest.mark.parametrize("saved", [False, True])
def test_an_identified_contrast_keeps_its_error(saved):
    res = pickle.loads(pickle.dumps(separated())) if saved else separated()
    assert res.bse.isna().all()
    test = res.t_test("f[T.c] - f[T.b]")
    assert (test.effect.item(), test.sd.item()) == pytest.approx((np.log(2), ERROR))
    assert res.wald_test("f[T.c] = f[T.b]").statistic == pytest.approx((np.log(2) / ERROR) ** 2)
    assert res.t_test("f[T.b] + mass_point[0]").sd.item() == pytest.approx(18**-0.5)
    with pytest.warns(ValueWarning, match="cannot be tested"):
        assert np.isnan(res.t_test("f[T.c] + f[T.b]").sd.item())


def test_a_term_is_tested_as_far_as_it_is_identified():
    res = separated()
    with pytest.warns(ValueWarning, match="1 of 2 degrees of freedom"):
        row = res.wald_test_terms().table.loc["f"]
    assert (row.df_constraint, row.df_not_estimable) == (1, 1)
    assert row.statistic == pytest.approx((np.log(2) / ERROR) ** 2)
    with pytest.warns(ValueWarning):
        pairs = res.t_test_pairwise("f").result_frame
    assert pairs["pvalue-hs"].isna().tolist() == [True, True, False]
    assert pairs.loc["c-b", "std err"] == pytest.approx(ERROR)


def test_a_term_that_is_not_identified_leaves_the_others():
    data = COUNTS.assign(x=np.arange(12) % 4, none=COUNTS.f == "a")
    with pytest.warns(ValueWarning, match="cannot be tested"):
        res = separated("y ~ x + none", data).get_robustcov_results("conditional")
        table = res.wald_test_terms().table
    glm = smf.glm("y ~ x", data[4:], family=F.Poisson()).fit()
    assert table.pvalue["x"] == pytest.approx(glm.pvalues["x"], rel=1e-5)
    assert np.isnan(table.pvalue["none"])


@pytest.mark.parametrize(
    "family",
    [
        F.Poisson(),
        *(F.Binomial(link()) for link in (F.links.Logit, F.links.Probit, F.links.CLogLog)),
    ],
)
def test_intervals_of_means(family):
    left = "y + I(15 - y)" if isinstance(family, F.Binomial) else "y"
    frame = separated(f"{left} ~ f", family=family).get_prediction().summary_frame()
    assert np.isinf(frame.mean_se[0])
    assert frame.mean_ci_lower[0] < 1e-12
    assert frame.mean_ci_upper[0] > 0.5
    with quiet():
        glm = smf.glm(f"{left} ~ f", COUNTS[4:], family=family).fit(tol=1e-12)
    assert_allclose(frame.mean_se[4:], glm.get_prediction().se_mean, rtol=1e-4)


def fitted(data, flag, **options):
    options = {"groups": "g", "lmbda": 0.3} | options
    with pytest.warns(UserWarning, match="to infinity"):
        res = bcm.boxcoxmix("y ~ x + f", data, **options).fit(cov_type="conditional", search_reps=2)
    assert set(res.flags) - {"continuous"} == {flag}
    return res


def without_errors(res):
    return list(res.bse.index[res.bse.isna()])


@pytest.mark.parametrize(
    ("value", "options", "point"),
    [(99, {"censored": (1, 99)}, 2), (0, {"resolution": 1}, 0)],
)
def test_groups_that_are_all_at_a_limit(panel, value, options, point):
    panel["y"] = panel.y.round().mask(panel.g < 6, value)
    res = fitted(panel, "runaway", k_mass=3, **options)
    assert without_errors(res) == [f"mass_point[{point}]"]
    rest = bcm.boxcoxmix("y ~ x + f", panel[30:], groups="g", k_mass=2, lmbda=0.3, **options)
    rest = rest.fit(cov_type="conditional", search_reps=2)
    assert_allclose(res.bse_fe, rest.bse_fe, rtol=1e-3)


def test_a_level_that_is_all_censored(panel):
    panel["y"] = panel.y.mask(panel.f == "c", 1)
    res = fitted(panel, "separation", k_mass=1, censored=(1, None))
    assert without_errors(res) == ["f[T.c]"]
    assert np.array_equal(np.isinf(res.get_prediction().conf_int()[:, 1]), panel.f == "c")


def test_an_identified_contrast_is_widened(panel):
    panel["arm"] = np.array(list("abc"))[panel.g // 10]
    panel["count"] *= panel.arm != "a"
    with quiet():
        res, rest = (
            bcm.mixglm("count ~ arm", data, groups="g", family="poisson", k_mass=1).fit()
            for data in (panel, panel[50:])
        )
    error = res.t_test("arm[T.c] = arm[T.b]").sd.item()
    assert error == pytest.approx(rest.bse_fe.item(), rel=0.1)


def test_a_hurdle_that_some_always_pass(panel):
    panel, passed = panel[:75], np.random.default_rng(0).random(75) < 0.6
    data = panel.assign(y=panel.y * (passed | (panel.f == "c")))
    res = fitted(data, "separation", k_mass=1, hurdle=True)
    assert without_errors(res) == ["hurdle:f[T.c]"]
    logit = smf.logit("I(1 * (y > 0)) ~ x + I(f == 'b')", data[data.f != "c"]).fit(disp=0)
    assert res.bse["hurdle:x"] == pytest.approx(logit.bse["x"], rel=1e-4)
    data = panel.assign(y=panel.y * (passed | (panel.g % 3 == 0)))
    assert without_errors(fitted(data, "runaway", k_mass=2, hurdle="~ 1")) == ["hurdle:Intercept"]


def test_a_covariate_that_settles_the_class(panel):
    panel["w"] = 1.0 * (panel.g % 6 == 0)
    res = fitted(panel, "separation", k_mass=2, mass_formula="~ w")
    assert without_errors(res) == ["mass[0]:w"]
    assert res.bse["mass[0]:Intercept"] == pytest.approx(np.sqrt(1 / 20 + 1 / 5), rel=1e-3)
