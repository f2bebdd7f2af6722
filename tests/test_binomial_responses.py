"""Binomial responses as labels, and rows with no trials."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_boxcoxmix as bcm

from .helpers import F, model_of

ONE = {"family": F.Binomial(), "k_mass": 1}


@pytest.mark.parametrize("name", ["probit", "odds"])
def test_a_row_with_no_trials_adds_nothing(panel, name):
    empty = (panel.index % 7 == 0) | (panel.g == 3)
    panel.loc[empty, ["wins", "losses"]] = 0
    options = {"lmbda": 0.2} if name == "odds" else {}
    res, rest = (
        model_of(name, data, **options).fit(cov_type="conditional")
        for data in (panel, panel[~empty])
    )
    assert res.llf == pytest.approx(rest.llf)
    assert_allclose(res.params, rest.params, rtol=1e-4)
    assert_allclose(res.bse, rest.bse, rtol=1e-4)
    assert_allclose(res.fittedvalues[~empty], rest.fittedvalues, rtol=1e-4)
    assert_allclose(res.posterior.loc[3], res.mass_probs)
    assert np.isfinite(res.get_prediction().summary_frame()).all(axis=None)
    assert (res.simulate(3, rng=0)[empty] == 0).all(axis=None)


@pytest.mark.parametrize(
    ("labels", "success"),
    [
        (lambda won: np.where(won, "Y", "N"), "Y"),
        (lambda won: np.where(won, "Yes", "no"), "Yes"),
        (lambda won: pd.Categorical.from_codes(1 * won, ["well", "ill"]), "ill"),
    ],
)
def test_the_second_label_is_the_success(panel, labels, success):
    panel["won"] = panel.wins > 5
    expected = bcm.mixglm("won ~ x", panel, **ONE).fit()
    panel["won"] = labels(panel.won)
    fits = [
        bcm.mixglm("won ~ x", panel, **ONE).fit(),
        bcm.boxcox_logitmix("C(won) ~ x", panel, k_mass=1, lmbda=0).fit(),
        bcm.MixGLM(panel.won, panel[["x"]], **ONE).fit(),
    ]
    fits = [pickle.loads(pickle.dumps(res)) for res in fits]
    for res in fits:
        assert_allclose(res.params, expected.params, rtol=1e-6)
        assert f"Success: {success}" in " ".join(str(res.summary()).split())
    chances = np.where(panel.won == success, expected.fittedvalues, 1 - expected.fittedvalues)
    assert_allclose(fits[0].predict(panel, which="prob"), chances)


def test_missing_and_surplus_labels(panel):
    panel["won"] = pd.Series(np.where(panel.wins > 5, "Y", "N")).mask(panel.g == 0)
    assert bcm.mixglm("won ~ x", panel, **ONE).nobs == 145
    with pytest.raises(ValueError, match="needs two levels, and 'f' has 3"):
        bcm.mixglm("f ~ x", panel, **ONE)
    assert bcm.mixglm("f ~ x", panel, subset=panel.f != "a", **ONE).endog.sum() == sum(
        panel.f == "c"
    )
    with pytest.raises(ValueError, match="no trials in any row"):
        bcm.mixglm("I(0 * wins) + I(0 * losses) ~ x", panel, **ONE)
