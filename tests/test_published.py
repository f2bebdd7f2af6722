"""The published procedure, against R's boxcoxmix 0.46."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_boxcoxmix as bcm

from .helpers import STRENGTH, load, quiet, reference


@pytest.mark.parametrize(
    "case",
    reference("r_boxcoxmix"),
    ids=lambda c: f"{c['data']}-{c['k_mass']}-{c['start']}-{c['lmbda']}",
)
def test_matches_r(case):
    options = {name: case[name] for name in ("groups", "k_mass", "lmbda")}
    model = bcm.boxcoxmix(case["formula"], load(case["data"]), **options)
    with quiet():
        res = model.fit(start=case["start"], start_tol=case["start_tol"], cov_type="em")
    for name in ("disparity", "aic", "bic"):
        assert getattr(res, name) == pytest.approx(case[name], abs=1e-6)
    assert res.sigma == pytest.approx(case["sigma"], rel=1e-6)
    assert res.converged
    assert np.all(np.diff(res.history.disparity) < 1e-8)
    assert_allclose(np.sort(res.mass_probs), np.sort(case["mass_probs"]), atol=1e-6)
    if len(res.fe_params):
        assert_allclose(res.fe_params, case["fe_params"], rtol=1e-6)
        assert_allclose(res.bse_fe, case["bse_em"], rtol=1e-6)
        assert_allclose(res.mass_points, np.sort(case["mass_points"]), rtol=1e-6)
        assert np.isfinite(_conditional_errors(model, case)).all()


def _conditional_errors(model, case):
    with quiet():
        return model.fit(start=case["start"], start_tol=case["start_tol"]).bse_fe


def test_the_grid_search_on_strength():
    model = bcm.boxcoxmix(STRENGTH, load("strength"), k_mass=3)
    res = model.fit(start="gq", start_tol=1.8)
    assert res.lmbda == 0.1
    assert res.disparity == pytest.approx(-98.02242, abs=1e-5)
    assert res.aic == pytest.approx(-68.02242, abs=1e-5)
    table = res.profile.table.set_index("lmbda")
    assert -2 * table.llf[-1.0] == pytest.approx(-73.70853, abs=1e-5)
    assert "published procedure" in str(res.summary())


def test_a_given_grid_is_searched_point_by_point(oxboys):
    model = bcm.boxcoxmix("height ~ age", oxboys, groups="boy", k_mass=6)
    profile = model.profile_lmbda(np.linspace(-1.2, 0.1, 16), start="gq", start_tol=1)
    assert profile.lmbda == pytest.approx(profile.table.lmbda[profile.table.llf.idxmax()])
    assert profile.best.df_modelwc == 13


def test_start_tol_is_chosen_at_one(oxboys):
    model = bcm.boxcoxmix("height ~ age", oxboys, groups="boy", k_mass=8, lmbda=1)
    selection = model.select_start_tol()
    assert len(selection.table) == 20
    assert selection.table.disparity[0.5] == pytest.approx(931.375, abs=1e-3)
    assert selection.start_tol == selection.table.disparity.idxmin()
    assert selection.best.disparity == pytest.approx(selection.table.disparity.min())
    assert model.fit(start="gq").start_tol == selection.start_tol
    assert "Chosen start_tol" in str(selection.summary())
    assert "start_tol=" in repr(selection)
