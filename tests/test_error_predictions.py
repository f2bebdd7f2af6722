"""Predictions under the error models, against conditioning in a dense multivariate normal."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import statsmodels_boxcoxmix as bcm

from .error_models import (
    ERROR_MODELS,
    dense_log_joint,
    dense_means,
    dense_parts,
    error_fit,
    error_model,
    visits,
)
from .helpers import differences, load, quiet


def new_rows(name):
    """Rows of known groups at times that they lack, in known and new units; and of a new group."""
    data = visits()
    lacking = [(g, t) for g, own in data.groupby("g").t for t in {0, 1, 2, 4, 5, 8} - set(own)]
    new = pd.DataFrame([*lacking[:5], (99, 2)], columns=["g", "t"])
    if "ar1" in name:
        new.loc[:1, "t"] = [9, 12]
    columns = {"x": 2.5, "f": "b", "w": 1.5, "y": 15.0, "inner": [0, 1, 2, 7, 0, 0]}
    return new.assign(jitter=new.t + 0.6, **columns)


def dense_forecast(name, res, row):
    """The weights, means and deviation of the normals that the row's T(y) is a mixture of."""
    seen = visits().query("g == @row.g.item()")
    both = pd.concat([seen, row])
    covariance, means = sum(dense_parts(name, res.params, both)), dense_means(res, both)
    if not len(seen):
        return res.mass_probs, means[:, 0], np.sqrt(covariance[0, 0])
    slopes = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    residuals = special.boxcox(seen.y.to_numpy(), res.lmbda) - means[:, :-1]
    deviation = np.sqrt(covariance[-1, -1] - slopes @ covariance[:-1, -1])
    weights = special.softmax(dense_log_joint(name, res, seen))
    return weights, means[:, -1] + residuals @ slopes, deviation


@pytest.mark.parametrize("name", ERROR_MODELS)
def test_a_new_row_has_its_conditional_distribution(name):
    res, new = error_fit(name), new_rows(name)
    found = zip(res.predict(new, which="linear"), res.predict(new), res.logpdf(new), strict=True)
    nodes, masses = special.roots_hermitenorm(9)
    for i, own in enumerate(found):
        weights, means, deviation = dense_forecast(name, res, new.iloc[[i]])
        raw = special.inv_boxcox(means[:, None] + deviation * nodes, res.lmbda) @ masses
        density = weights @ stats.norm.pdf(special.boxcox(15, res.lmbda), means, deviation)
        log_density = np.log(density) + (res.lmbda - 1) * np.log(15)
        assert own == pytest.approx((weights @ means, weights @ raw / masses.sum(), log_density))


@pytest.mark.parametrize("name", ["ar1", "unstructured", "nested"])
def test_a_forecasts_error_follows_the_parameters(name):
    res, new = error_fit(name).get_robustcov_results("joint"), new_rows(name)
    fit = res._fitted_model
    ((_, rows),) = fit.parts(fit.reader.read(new[:5], False, {}), drift=True)

    def intercepts(x):
        moved = type(res._results)(res.model, _at(res._estimate, x))._fitted_model
        return moved.parts(moved.reader.read(new[:5], False, {}))[0][1].posterior.mean[0]

    numerical = differences(intercepts, fit.x, np.full(len(fit.x), 1e-6))
    assert rows.posterior.drift[0].T[:, :-1] == pytest.approx(numerical[:, :-1], abs=1e-4)


def _at(estimate, x):
    moved = pickle.loads(pickle.dumps(estimate))
    moved.best.x[0] = x
    return moved


def test_without_times_new_rows_are_the_next_steps():
    data = visits().sort_values(["g", "t"])
    data["t"] = data.groupby("g").cumcount()
    timed, ordered = (error_model("ar1", data, time=time).fit() for time in ("t", None))
    new = pd.DataFrame({"g": [3, 4, 3], "x": 2, "f": "a"})
    later = new.assign(t=data.groupby("g").t.max()[new.g].to_numpy() + np.array([1, 1, 2]))
    for _ in range(2):
        assert ordered.predict(new).to_numpy() == pytest.approx(timed.predict(later))
        assert ordered.predict(data[5:20]).to_numpy() == pytest.approx(timed.fittedvalues[5:20])
        ordered.remove_data()
        ordered = pickle.loads(pickle.dumps(ordered))


def test_a_visit_must_be_given_and_known():
    res, new = error_fit("unstructured"), new_rows("unstructured")
    with pytest.raises(ValueError, match="add the column 't'"):
        res.predict(new.drop(columns="t"))
    with pytest.raises(ValueError, match="unseen visit 3"):
        res.predict(new.assign(t=3))


def test_nested_effects_match_lme4():
    formula = "weight ~ Time + (1 | Diet/Chick)"
    res = bcm.boxcoxmix(formula, load("chickweight"), mixing="normal", lmbda=0).fit()
    effects, errors = res.random_effects, res.random_effects_se
    diets = effects["Diet"] - res.params["re_mean"]
    assert diets.tolist() == pytest.approx([-0.137048, -0.020680, 0.079472, 0.078256], abs=1e-4)
    assert effects["Chick"][:2].tolist() == pytest.approx([0.047375, 0.102149], abs=1e-4)
    assert res.fittedvalues_transformed[0] == pytest.approx(3.739789, abs=1e-4)
    assert res.cov_re_inner.iloc[0, 0] == pytest.approx(0.155903**2, rel=1e-3)
    assert errors["Chick"].between(0.05, 0.13).all()


def test_the_inner_units_errors_average_out_within_a_group():
    res = error_fit("nested").get_robustcov_results("joint")
    rows = pd.DataFrame({"g": 0, "inner": [0, 1, 2], "x": 2.0, "f": "a"})
    seen = visits().query("g == 0")
    effects, errors = dense_parts("nested", res.params, pd.concat([seen, rows.assign(t=0)]))
    known, across = (effects + errors)[:-3, :-3], effects[-3:, :-3]
    posterior = effects[-3:, -3:] - across @ np.linalg.solve(known, across.T)
    found = res.get_means(which="linear", data=rows, marginal=False).se.item()
    assert np.sqrt(posterior.mean()) < found < 1.15 * np.sqrt(posterior.mean())


@pytest.mark.parametrize("name", ["sigma", "unstructured", "nested-np"])
def test_an_effect_runs_through_the_mean_and_the_variance(name):
    res, data = error_fit(name), visits()
    low, high = (res.predict(data.assign(x=data.x + h), marginal=True) for h in (-1e-4, 1e-4))
    found = res.get_margeff(variables=["x"]).margeff.item()
    assert found == pytest.approx((high - low).mean() / 2e-4, rel=1e-5)


def test_a_treatment_that_raises_only_sigma_raises_the_mean():
    rng, treated = np.random.default_rng(0), np.arange(2000) % 2
    data = {"d": treated, "y": np.exp(1 + (0.5 + 0.5 * treated) * rng.normal(size=2000))}
    res = bcm.boxcoxmix("y ~ C(d)", data, k_mass=1, sigma_formula="~ C(d)").fit()
    with quiet():
        ((low, high),) = res.get_margeff().conf_int()
    assert 0.7 < low < np.exp(1.5) - np.exp(1.125) < high < 2


@pytest.mark.parametrize("name", ["ar1", "ar1-np", "unstructured", "nested"])
def test_quantile_residuals_are_whitened(name):
    data = visits(groups=300).sort_values(["g", "t"])
    options = {"cov_type": "conditional"}
    data["y"] = error_model(name, data).fit(**options).simulate(rng=1)[0]
    data["r"] = error_model(name, data).fit(**options).resid_quantile
    assert (data.r.mean(), data.r.std()) == pytest.approx((0, 1), abs=3 / len(data) ** 0.5)
    lag = data.groupby("g" if name != "nested" else ["g", "inner"]).r.shift()
    assert abs(data.r.corr(lag)) < 0.08
