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
        table = separated("y ~ x + none", data).wald_test_terms().table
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
    assert frame.mean_ci_lower[0] < 1e-12
    assert frame.mean_ci_upper[0] > 0.5
    with quiet():
        glm = smf.glm(f"{left} ~ f", COUNTS[4:], family=family).fit(tol=1e-12)
    assert_allclose(frame.mean_se[4:], glm.get_prediction().se_mean, rtol=1e-4)
