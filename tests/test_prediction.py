"""Raw-scale predictions and marginal effects, against formulas, simulation and differences."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import MODELS, differences, fit_of, fit_with, load, model_of, oxboys_fit, quiet


@pytest.mark.parametrize("sigma", [0.05, 1.0, 4.0])
def test_the_lognormal_mean_and_quantiles(sigma):
    y = np.exp(np.random.default_rng(0).normal(1, sigma, 50))
    res = bcm.BoxCoxMix(y, k_mass=1, lmbda=0).fit()
    law = stats.lognorm(res.sigma, scale=np.exp(res.mass_points[0]))
    assert_allclose(res.predict(), law.mean(), rtol=1e-10)
    assert_allclose(res.predict(which="median"), law.median())
    assert_allclose(res.predict(which="quantile", q=[0.01, 0.9])[0], law.ppf([0.01, 0.9]))
    assert_allclose(res.predict(which="linear"), res.mass_points[0])


@pytest.mark.parametrize("name", MODELS)
def test_predictions_match_simulation(name, panel):
    res = fit_of(name)
    draws = res.simulate(3000, rng=1).to_numpy()
    with quiet():
        mean, upper = (
            res.predict(marginal=True),
            res.predict(which="quantile", q=0.8, marginal=True),
        )
        assert_allclose(res.predict(), res.fittedvalues)
        assert_allclose(res.predict(panel), res.fittedvalues)
    z = (draws.mean(1) - mean) / stats.sem(draws, axis=1)
    assert np.abs(z).max() < 4.5
    upper = upper.to_numpy()[:, None]
    assert np.mean(draws < upper) < 0.805
    assert np.mean(draws <= upper) > 0.795


def test_groups_in_new_data():
    res = oxboys_fit()
    new = pd.DataFrame({"age": 0.5, "boy": [3, 99, None]}, index=["known", "unseen", "missing"])
    linear, fixed = res.predict(new, which="linear"), 0.5 * res.fe_params["age"]
    assert list(linear.index) == list(new.index)
    average = res.mass_probs @ res.mass_points
    assert_allclose(linear - fixed, [res.random_effects[3], average, average], rtol=1e-12)
    marginal = res.predict(new)["unseen"]
    assert_allclose(res.predict(new, marginal=True), marginal)
    assert_allclose(res.predict(new[["age"]]), marginal)
    assert_allclose(res.predict({"age": 0.5}, groups=3), res.predict(new)["known"])
    assert res.predict(new.iloc[:0]).empty
    with pytest.raises(ValueError, match="only in spaces or type"):
        res.predict(new.assign(boy="3"))


def test_bad_new_data(engine, panel):
    res = model_of("fixed").fit()
    with pytest.raises(ValueError, match="'f' has the unseen level 'z'"):
        res.predict(panel.assign(f="z"))
    with pytest.raises(ValueError, match="'x', which is not a column"):
        res.predict(panel.drop(columns="x"))
    with pytest.raises(ValueError, match="'x' is not numeric.*'1,5'"):
        res.predict(panel.assign(x="1,5"))
    with pytest.raises(ValueError, match="Pass q"):
        res.predict(which="quantile")
    with pytest.raises(ValueError, match="Unknown keyword 'margnal'"):
        res.predict(panel, margnal=True)
    with pytest.warns(ValueWarning, match="1 rows have missing values"):
        assert res.predict(panel.head(2).assign(x=[np.nan, 1.0])).isna().tolist() == [True, False]


def test_array_models_predict_with_or_without_the_constant(oxboys):
    res = bcm.BoxCoxMix(
        oxboys.height.to_numpy(),
        np.column_stack([np.ones(234), oxboys.age]),
        oxboys.boy.to_numpy(),
        k_mass=8,
    ).fit()
    expected = oxboys_fit().predict(pd.DataFrame({"age": [0.0, 1.0]}))
    for exog in ([[1, 0], [1, 1]], [0.0, 1.0]):
        assert_allclose(res.predict(exog), expected)
    assert_allclose(res.model.predict(res.params, [[1, 0], [1, 1]]), expected)


def test_truncation_where_the_error_reaches_below_zero():
    res = bcm.boxcoxmix("faults ~ np.log(length)", load("fabric"), k_mass=1, lmbda=1).fit()
    new = pd.DataFrame({"length": [150.0, 20.0]})
    centre = res.predict(new, which="linear") + 1
    law = stats.truncnorm(-centre / res.sigma, np.inf, centre, res.sigma)
    with pytest.warns(ValueWarning, match="past the range"):
        assert_allclose(res.predict(new), law.mean(), rtol=1e-6)
    with pytest.warns(ValueWarning, match="past the range"):
        assert_allclose(res.predict(new, which="median"), law.median())
    moved = 1 - centre[0] / law.mean()[0]
    with pytest.warns(ValueWarning, match=f"by about {100 * moved:.2g}%"):
        res.predict(new[:1])
    assert (res.simulate(200, rng=0) > 0).all(axis=None)


def test_a_negative_power_gives_finite_means():
    res = bcm.boxcoxmix("faults ~ np.log(length)", load("fabric"), k_mass=1, lmbda=-0.2).fit()
    mu = res.predict({"length": 300.0}, which="linear").item()
    expected = integrate.quad(
        lambda e: special.inv_boxcox(mu + res.sigma * e, -0.2) * stats.norm.pdf(e), -8, 6.5
    )[0]
    assert res.predict({"length": 300.0}).item() == pytest.approx(expected, rel=1e-5)
    with pytest.warns(ValueWarning, match="past the range"):
        far = res.predict(pd.DataFrame({"length": [1e4, 1e8, 1e30]}))
    assert np.isfinite(far).all()
    assert far.is_monotonic_increasing


@pytest.mark.parametrize("name", MODELS)
def test_errors_of_means_and_effects_by_the_delta_method(name, panel):
    model, res = model_of(name), fit_with(name, "joint")
    covariance, steps = res.cov_params().to_numpy(), 1e-3 * res.bse.to_numpy()
    nudge = 1e-4 * (np.array(model.exog_names) == "x")

    def effect(params):
        return (
            np.mean(
                model.predict(params, model.exog + nudge)
                - model.predict(params, model.exog - nudge)
            )
            / 2e-4
        )

    with quiet():
        frame = fit_with(name, "conditional").get_prediction(marginal=True).summary_frame()
        margins = fit_with(name, "conditional").get_margeff().summary_frame().loc["x"]
    gradient = differences(model.predict, res.params, steps)
    assert_allclose(
        frame.mean_se, np.sqrt(np.sum(gradient @ covariance * gradient, axis=1)), rtol=1e-3
    )
    assert (frame.mean_ci_lower < frame["mean"]).all()
    assert (frame.obs_ci_upper > frame["mean"]).all()
    gradient = differences(effect, res.params, steps)
    assert margins["dy/dx"] == pytest.approx(effect(res.params), rel=1e-5)
    assert margins["Std. Err."] == pytest.approx(
        np.sqrt(gradient @ covariance @ gradient), rel=2e-3
    )


def test_intervals_agree_with_ols(panel):
    data = panel.assign(y=panel.y + 100)
    frame = (
        model_of("box-cox", data, k_mass=1, lmbda=1, groups=None)
        .fit(use_t=True)
        .get_prediction(data)
        .summary_frame()
    )
    expected = smf.ols("y ~ x + f", data).fit().get_prediction(data).summary_frame()
    assert list(frame.columns) == list(expected.columns)
    assert_allclose(frame.iloc[:, :4], expected.iloc[:, :4], rtol=1e-6)
    assert_allclose(
        frame.obs_ci_upper - frame["mean"], expected.obs_ci_upper - expected["mean"], rtol=0.02
    )


@pytest.mark.parametrize(
    "options", [{}, {"method": "eyex"}, {"method": "eydx", "at": "mean"}, {"dummy": True}]
)
def test_marginal_effects_agree_with_statsmodels(panel, options):
    data = panel.assign(b=(panel.f == "b") * 1.0)
    margins = (
        model_of("poisson", data, rhs="x + b", k_mass=1, groups=None)
        .fit(cov_type="conditional")
        .get_margeff(**options)
    )
    expected = smf.poisson("count ~ x + b", data).fit(disp=0).get_margeff(**options)
    assert_allclose(margins.margeff, expected.margeff, rtol=1e-5)
    assert_allclose(margins.margeff_se, expected.margeff_se, rtol=1e-4)
    assert list(margins.summary_frame().columns) == list(expected.summary_frame().columns)
    assert "Marginal Effects" in str(margins.summary())


def test_a_factors_effect_is_a_change_of_level(panel):
    res = fit_of("box-cox")
    change = res.predict(panel.assign(f="c"), marginal=True) - res.predict(
        panel.assign(f="a"), marginal=True
    )
    assert res.get_margeff(dummy=True).margeff[1] == pytest.approx(change.mean())


@pytest.mark.parametrize("name", ["box-cox", "poisson", "odds"])
def test_predict_posterior(name, panel):
    res = fit_of(name)
    renamed = panel.sample(frac=1, random_state=0).assign(g=lambda d: d.g + 100)
    posterior = res.predict_posterior(renamed)
    assert list(posterior.index) == list(range(100, 130))
    assert_allclose(posterior, res.posterior, atol=1e-12)
    with pytest.raises(ValueError, match="no groups column 'g'"):
        res.predict_posterior(panel.drop(columns="g"))


def test_groups_are_read_only_from_a_column_that_matches_them(panel):
    indexed = panel.set_index("g")
    res = model_of("fixed", indexed).fit()
    assert_allclose(res.predict(indexed), res.fittedvalues)
    assert_allclose(res.predict(res.model.exog, transform=False), res.predict(marginal=True))
    relabelled = model_of("fixed", groups=29 - panel.g).fit()
    assert_allclose(relabelled.predict(panel), relabelled.fittedvalues)
    paired = model_of("fixed", groups=panel.g // 2).fit()
    with pytest.warns(ValueWarning, match="groups=.*marginal=True"):
        assert_allclose(paired.predict(panel), paired.predict(panel, marginal=True))
