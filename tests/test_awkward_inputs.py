"""Ordinary inputs that were misread or refused: limits, weights, gaps and saturated designs."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import MissingDataError, ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import load, model_of, quiet

LOG = {"k_mass": 1, "lmbda": 0}


def test_a_missing_limit_is_no_limit():
    data = load("chickweight")
    data["cap"] = np.where(data.Diet >= 3, 250, np.nan)
    formula = bcm.boxcoxmix("weight ~ Time", data, censored=(np.nan, "cap"), **LOG)
    arrays = bcm.BoxCoxMix(data.weight, data.Time, censored=(None, data.cap.astype("Int64")), **LOG)
    for model in (formula, arrays):
        assert model.nobs == 578
        with quiet():  # the slope is survreg's
            assert model.fit().fe_params["Time"] == pytest.approx(0.07787, abs=5e-6)


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize(("response", "limit"), [("f4", "f8"), ("f8", "f4"), ("f4", "f4")])
def test_limits_hold_in_single_precision(panel, response, limit, by_row):
    def llf(response, limit):
        ends = np.array([3.0001, 9.0001], limit)  # float32 rounds the first up, the second down
        censored = [np.full(len(panel), end) if by_row else end for end in ends]
        data = panel.assign(y=panel.y.clip(3.0001, 9.0001).astype(response))
        return bcm.boxcoxmix("y ~ x", data, censored=censored, **LOG).loglike([0.3, 1.0, 0.5])

    assert llf(response, limit) == pytest.approx(llf("f8", "f8"), rel=1e-6)


@pytest.mark.parametrize("name", ["fixed", "poisson", "gamma"])
def test_a_row_of_weight_zero_is_left_out(panel, name):
    data = panel.assign(w=2.0 * (panel.index % 4 > 0) * (panel.f != "c") * (panel.g > 0))
    with quiet():
        res, rest = (model_of(name, d, var_weights="w").fit() for d in (data, data[data.w > 0]))
    assert (res.nobs, res.llf) == (rest.nobs, rest.llf)
    assert bcm.BoxCoxMix(data.y, data.x, var_weights=data.w).nobs == rest.nobs
    with pytest.raises(ValueError, match="var_weights are all 0"):
        model_of(name, var_weights=0)


def test_saturated_models_of_counts():
    data = {"wins": [12, 25], "losses": [38, 25], "treated": [0, 1]}
    with quiet():
        logit = bcm.mixglm("wins + losses ~ treated", data, family="binomial").fit()
        rates = bcm.mixglm("wins ~ treated", data, family="poisson", k_mass=1).fit()
        assert "1.1527" in str(logit.summary())
    assert_allclose([logit.params.iloc[0], logit.bse.iloc[0]], [1.1527, 0.4355], atol=5e-5)  # R's
    assert_allclose(
        [rates.params.iloc[0], rates.bse.iloc[0] ** 2], [np.log(25 / 12), 37 / 300], 1e-6
    )
    with pytest.raises(ValueError, match="too few rows"):
        bcm.mixglm("wins ~ treated", data, family="gamma", k_mass=1)


def test_missing_values_raise_statsmodels_error_too(panel):
    panel.loc[3, "x"] = np.nan
    for build in (
        lambda: bcm.boxcoxmix("y ~ x", panel, missing="raise"),
        lambda: bcm.MixGLM(panel.y, panel.x, missing="raise"),
        lambda: bcm.power_transform("y ~ 1", panel, weights="x", missing="raise"),
    ):
        with pytest.raises(MissingDataError, match="'x'") as caught:
            build()
        assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x", {"groups": "site"}),
        ("x + (1 | g/site)", {}),
        ("x", {"groups": "g", "time": "site", "sigma_formula": "~ x"}),
        ("x", {"var_weights": "site"}),
        ("x", {"sigma_formula": "~ site"}),
    ],
)
def test_an_empty_column_is_named(panel, terms, options):
    with pytest.raises(ValueError, match="'site' is missing in 150 of 150"):
        bcm.boxcoxmix(f"y ~ {terms}", panel.assign(site=np.nan), **options)


def test_labels_that_look_alike_are_not_two_groups(panel):
    with pytest.raises(ValueError, match="how an accent is encoded"):
        model_of("fixed", panel.assign(g=panel.g.replace({0: "\u00e9", 1: "e\u0301"}).astype(str)))


def test_blank_group_labels_are_pointed_out(panel):
    with pytest.warns(ValueWarning, match="'g' has a blank label"):
        model_of("fixed", panel.assign(g=panel.g.astype(str).replace("3", " ")))


def test_a_message_counts_a_factors_dummies(panel):
    with pytest.raises(ValueError, match=r"'C\(g\)\[29 columns\]', 'size' are collinear") as caught:
        bcm.boxcoxmix("y ~ C(g) + size", panel.assign(size=panel.g**2))
    assert len(str(caught.value)) < 400


def test_a_formula_that_is_not_fitted_as_written_warns(panel):
    with pytest.warns(ValueWarning, match="removes the intercept, but the model keeps one"):
        model = model_of("poisson", rhs="0 + x")
    params = [0.4, 0.0, 1.0, 0.5]
    assert model.loglike(params) == model_of("poisson", rhs="x").loglike(params)
    with pytest.warns(ValueWarning, match="'~ x - 1' removes the intercept"):
        model_of("fixed", sigma_formula="~ x - 1")
    for options in ({"rhs": "1 + (x | g)"}, {"rhs": "1", "re_formula": "~ x"}):
        with pytest.warns(ValueWarning, match=r"gained the fixed term '\+ x'"):
            assert model_of("fixed", **options).exog_names == ["Intercept", "x"]


def test_a_model_remembers_that_nobody_chose_k():
    model = model_of("fixed", k_mass=None)
    assert model._k_defaulted and pickle.loads(pickle.dumps(model))._k_defaulted
    assert not model._variant(k=3)._k_defaulted
    for options in ({"k_mass": 3}, {"mixing": "smooth"}, {"mixing": "normal"}):
        assert not model_of("fixed", **{"k_mass": None} | options)._k_defaulted
