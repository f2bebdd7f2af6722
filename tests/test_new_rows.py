"""Weights, trials, offsets and exposures in predictions and effects; a hurdle's residuals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import F, load, model_of

pytestmark = pytest.mark.filterwarnings("ignore:These estimates may be biased")


def poisson(formula, data, **options):
    return bcm.mixglm(formula, data, family=F.Poisson(), k_mass=1, **options).fit(cov_type="joint")


@pytest.mark.parametrize("name", ["fixed", "gamma"])
def test_the_unit_of_the_weights_does_not_matter(name, panel):
    def predictions(weights):
        res = model_of(name, k_mass=1, groups=None, var_weights=weights).fit(cov_type="joint")
        before = res.get_prediction(panel[:2]).summary_frame()
        res.remove_data()
        with pytest.warns(ValueWarning, match="median weight"):
            assert_allclose(res.get_prediction(panel[:2]).summary_frame(), before)
        return before

    plain = model_of(name, k_mass=1, groups=None).fit(cov_type="joint").get_prediction(panel[:2])
    assert_allclose(predictions(np.full(150, 100.0)), plain.summary_frame(), rtol=1e-5)
    with pytest.warns(ValueWarning, match="median weight of"):
        found = [predictions(scale * panel.x.to_numpy()) for scale in (1, 1000)]
    assert_allclose(*found, rtol=1e-5)


def test_rows_that_a_weight_of_zero_dropped_can_be_predicted(panel):
    data = panel.assign(w=np.where(panel.index < 3, 0, 5.0))
    res = model_of("fixed", data, var_weights="w").fit(cov_type="joint")
    assert_allclose(res.predict(data), res.predict(data.assign(w=5.0)))


def test_binomial_averages_count_trials():
    table = pd.DataFrame(
        {"s": [5, 9, 100, 130], "f": [5, 1, 4900, 4870], "trt": [0, 1, 0, 1], "big": [0, 0, 1, 1]}
    )
    table = table.eval("n = s + f").eval("p = s / n")
    trials = table.loc[table.index.repeat(table.n)]
    trials = trials.assign(y=1 * (trials.groupby(level=0).cumcount() < trials.s))
    peer = smf.logit("y ~ C(trt) + big", trials.reset_index(drop=True)).fit(disp=0)
    for left, options in (("s + f", {}), ("p", {"var_weights": "n"})):
        model = bcm.mixglm(
            f"{left} ~ C(trt) + big", table, family=F.Binomial(), k_mass=1, **options
        )
        res = model.fit(cov_type="conditional")
        for at in ("overall", "mean"):
            found, expected = res.get_margeff(at, dummy=True), peer.get_margeff(at, dummy=True)
            assert_allclose(found.margeff, expected.margeff, rtol=1e-4)
            assert_allclose(found.margeff_se, expected.margeff_se, rtol=1e-4)
        for rows in (None, table):
            assert_allclose(res.get_means(data=rows).estimate, trials.y.mean(), rtol=1e-6)


def test_the_unit_of_an_exposure_does_not_matter():
    fabric = load("fabric")
    length, plain = fabric.length, poisson("faults ~ np.log(length)", fabric)
    for given in ({"exposure": length}, {"exposure": length / 100}, {"offset": np.log(length) - 3}):
        res = poisson("faults ~ np.log(length)", fabric, **given)
        effects = res.get_margeff(variables="all")
        assert_allclose(effects.margeff, plain.get_margeff(variables="all").margeff, rtol=1e-5)
        assert "moves with length" in effects.notes[0]
        means = [fit.get_means({"length": [200, 800]}).estimate for fit in (res, plain)]
        assert_allclose(*means, rtol=1e-5)
    rounded = poisson("faults ~ np.log(length)", fabric, exposure=(length / 10).round())
    with pytest.warns(ValueWarning, match="follows 'length' closely.*held fixed"):
        rounded.get_margeff(variables="all")
    with pytest.warns(ValueWarning, match="follows 'length' closely.*held fixed"):
        rounded.get_means({"length": 200})


@pytest.mark.parametrize("role", ["offset", "exposure"])
def test_offsets_and_exposures_agree_with_statsmodels(role, panel):
    data = panel.assign(exposure=panel.x, offset=np.log(panel.x))
    res = poisson("count ~ f", data, **{role: role})
    peer = smf.glm("count ~ f", data, family=F.Poisson(), **{role: data[role]}).fit()
    for given in ({"offset": np.log(2 * data.x.to_numpy())}, {"exposure": 2 * data.x.to_numpy()}):
        assert_allclose(res.predict(data, **given), peer.predict(data, **given), rtol=1e-6)
    given = {role: data[role].to_numpy() + 1}
    assert_allclose(res.predict(**given), peer.predict(**given), rtol=1e-6)
    assert_allclose(res.get_prediction(**given).predicted, peer.predict(**given), rtol=1e-6)
    rate = res.get_means({role: 1.0 * (role == "exposure")}).estimate
    assert_allclose(rate, np.mean(peer.predict() / data.x), rtol=1e-6)


def test_marginal_by_position_warns(panel):
    res = poisson("count ~ x", panel)
    with pytest.warns(ValueWarning, match="In statsmodels it is transform"):
        found = res.get_prediction(panel, True)
    assert_allclose(found.predicted, res.get_prediction(panel, marginal=True).predicted)


def test_a_hurdles_zeros_have_the_residuals_of_its_logit():
    women = load("psid1976")
    res = bcm.boxcoxmix("hours ~ age + youngkids", women, hurdle=True, k_mass=1).fit()
    logit, zeros = (
        smf.logit("I(1 * (hours > 0)) ~ age + youngkids", women).fit(disp=0),
        women.hours == 0,
    )
    assert_allclose(res.resid_pearson[zeros], logit.resid_pearson[zeros], rtol=1e-5)
    assert_allclose(res.resid_deviance[zeros], logit.resid_dev[zeros], rtol=1e-5)
    assert np.mean(res.resid_pearson[~zeros] ** 2) == pytest.approx(1)
