"""The profile of λ, and the choice of K."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_boxcoxmix as bcm

from .helpers import fit_of, load, model_of, oxboys_fit, panel, reference

CUT = stats.chi2.ppf(0.95, 1)


def test_the_table_holds_fixed_fits():
    profile = oxboys_fit().profile
    table = profile.table
    assert list(table.columns) == ["lmbda", "llf", "converged"]
    assert_allclose(table.lmbda, np.linspace(-3, 3, 61), atol=1e-12)
    assert table.converged.all()
    assert table.llf.max() <= profile.llf + 1e-8
    for row in table.iloc[::10].itertuples():
        assert row.llf == pytest.approx(oxboys_fit(lmbda=row.lmbda).llf, abs=1e-5)
    assert profile.best.df_modelwc == 17
    assert "Upper limit" in str(profile.summary())
    assert "lmbda=-1.9" in repr(profile)


@pytest.mark.parametrize("name", ["box-cox", "yeo-johnson", "bcn", "odds"])
def test_interval_ends_and_tests_agree_with_fixed_fits(name):
    res = fit_of(name).get_robustcov_results("conditional")
    for end in res.profile.conf_int():
        assert 2 * (res.llf - model_of(name, lmbda=end).fit().llf) == pytest.approx(CUT, abs=1e-3)
    test = res.test_lmbda(0.123)
    assert test.statistic == pytest.approx(
        2 * (res.llf - model_of(name, lmbda=0.123).fit().llf), abs=1e-5
    )
    assert (test.pvalue, test.df) == (pytest.approx(stats.chi2.sf(test.statistic, 1)), 1)
    assert tuple(res.conf_int().loc["lmbda"]) == res.profile.conf_int()


def test_the_interval_on_large_data():
    data = panel(groups=6000, size=2)
    res = model_of("box-cox", data).fit()
    for end in res.profile.conf_int():
        assert 2 * (res.llf - model_of("box-cox", data, lmbda=end).fit().llf) == pytest.approx(
            CUT, abs=1e-3
        )
    assert res.test_lmbda(1).statistic == pytest.approx(
        2 * (res.llf - model_of("box-cox", data, lmbda=1).fit().llf)
    )


def test_several_peaks_give_several_intervals():
    res = bcm.boxcoxmix("users ~ 1", load("wwwusage"), k_mass=4).fit(cov_type="conditional")
    intervals = res.profile.conf_set(0.1)
    assert len(intervals) > 1
    assert res.profile.conf_int(0.1) == (intervals[0][0], intervals[-1][1])
    table = res.profile.table
    inside = np.any([table.lmbda.between(low, high) for low, high in intervals], axis=0)
    assert np.array_equal(inside, 2 * (res.llf - table.llf) < stats.chi2.ppf(0.9, 1))


def test_profile_lmbda_estimates_a_fixed_lmbda():
    res = fit_of("fixed")
    assert not hasattr(res, "profile")
    with pytest.raises(ValueError, match="profile_lmbda"):
        res.test_lmbda(1)
    profile = res.model.profile_lmbda([1, 0, -1, 0.5])
    assert profile.table.lmbda.tolist() == [-1, 0, 0.5, 1]
    assert profile.table.llf[1] == pytest.approx(res.llf)
    assert profile.llf == pytest.approx(fit_of("box-cox").llf)
    assert res.model.lmbda == 0


def test_a_local_fit_is_exposed_by_its_profile():
    model = bcm.boxcoxmix("users ~ 1", load("wwwusage"), k_mass=4)
    local = model.fit(model.fit(start="gq", start_tol=0.2).params)
    assert local.disparity == pytest.approx(963.13, abs=0.01)
    with pytest.warns(ConvergenceWarning, match="local maximum"):
        assert local.profile.table.llf.max() > local.llf


def test_select_k_on_oxboys():
    selection = oxboys_fit().model.select_k(10)
    best = [case["disparity"] for case in reference("best_known") if case["data"] == "oxboys"]
    table = selection.table
    assert list(table.index) == list(selection.fits) == list(range(1, 11))
    assert np.all(table.disparity <= np.array(best) + 0.01)
    assert selection.k_mass == table.bic.idxmin() == selection.best.k_mass
    assert_allclose(selection.fits[8].params, oxboys_fit().params)
    assert "larger k_max" in str(selection.summary())
    assert "K=10" in repr(selection)


@pytest.mark.parametrize("name", ["box-cox", "poisson", "odds"])
@pytest.mark.parametrize("criterion", ["bic", "icl"])
def test_select_k_finds_the_true_number(name, criterion):
    selection = model_of(name).select_k(4, criterion)
    assert selection.k_mass == 2
    assert np.all(np.diff(selection.table.disparity) < 1e-6)


def test_select_k_stops_at_the_number_of_groups():
    assert len(model_of("fixed", panel(groups=3, size=20)).select_k(10).table) == 3


@pytest.mark.parametrize("k", [2, 5])
def test_interval_ends_lie_on_the_highest_ridge(k):
    def fit(lmbda):
        model = bcm.boxcoxmix("faults ~ np.log(length)", load("fabric"), k_mass=k, lmbda=lmbda)
        return model.fit(cov_type="conditional")

    res = fit(None)
    ((_, end),) = res.profile.conf_set()
    assert 2 * (res.llf - fit(end).llf) == pytest.approx(CUT, abs=1e-3)
