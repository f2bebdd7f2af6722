"""Fits with a σ formula, correlated errors or nesting: likelihoods, R's figures and refusals."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_boxcoxmix as bcm

from .error_models import (
    AR1,
    ERROR_MODELS,
    dense_llf,
    dense_means,
    dense_parts,
    error_fit,
    error_model,
    visits,
)
from .helpers import differences, load, quiet


@pytest.mark.parametrize("name", ERROR_MODELS)
def test_the_likelihood_is_the_dense_one(name):
    res = error_fit(name)
    assert res.converged
    assert res.llf == pytest.approx(dense_llf(name, res, visits()), abs=1e-7)
    assert res.model.loglike(res.params) == pytest.approx(res.llf, abs=1e-6)
    assert res.aic == pytest.approx(res.disparity + 2 * (len(res.params) - 1))


def check_derivatives(model, params):
    params = params.mask(params.index.str.contains("_corr"), 0.3) * 0.99
    steps = 1e-6 * np.maximum(np.abs(params), 0.1)
    assert model.score(params) == pytest.approx(
        differences(model.loglike, params, steps), rel=1e-5, abs=1e-4
    )
    assert model.hessian(params) == pytest.approx(
        differences(model.score, params, steps), rel=1e-4, abs=1e-2
    )


@pytest.mark.parametrize(
    "name", ["ar1-np", "ar1-smooth", "unstructured", "nested-np", "nested-smooth"]
)
def test_derivatives_are_the_numerical_ones(name):
    res = error_fit(name)
    check_derivatives(res.model, res.params.mask(res.params.index.str.contains("_sd"), 0.2))


# By nlme 3.1-162 and lme4 1.1-31, with maximum likelihood.
@pytest.mark.parametrize(
    ("formula", "options", "disparity"),
    [
        ("weight ~ Time + (1 | Chick)", {"sigma_formula": "~ C(Diet)"}, 5079.119885),
        ("weight ~ Time + (1 | Chick)", {"sigma_formula": "~ Time"}, 5033.691944),
        ("weight ~ Time + (1 | Diet/Chick)", {}, 5082.998838),
        ("height ~ age + (1 | boy)", {"correlation": "ar1"}, 682.227475),
        ("height ~ age + (1 | boy)", {"correlation": "ar1", "time": "age"}, 681.928096),
    ],
)
def test_fits_match_nlme_and_lme4(formula, options, disparity):
    name, lmbda = ("chickweight", 0) if "Chick" in formula else ("oxboys", 1)
    res = bcm.boxcoxmix(formula, load(name), mixing="normal", lmbda=lmbda, **options).fit()
    assert res.disparity == pytest.approx(disparity, abs=1e-3)
    if "correlation" in options:  # ρ near 1 leaves nothing for the intercept
        assert res.params["rho"] == pytest.approx(
            0.98068 if "time" in options else 0.99523, abs=1e-4
        )
        assert res.params["re_sd"] < 0.05 and np.isfinite(res.bse["rho"]) and res.converged


def test_the_mmrm_matches_gls():
    data = load("chickweight").query("Time in [0, 6, 12, 20]")
    options = {"groups": "Chick", "correlation": "unstructured", "time": "Time", "lmbda": 0}
    res = bcm.boxcoxmix("weight ~ C(Time) + C(Diet)", data, **options).fit()
    assert (res.k_mass, res.disparity) == (1, pytest.approx(1398.318689, abs=1e-4))
    assert list(res.cov_resid.index) == list(res.cov_resid.columns) == [0, 6, 12, 20]
    last = [-0.003457287, 0.02832481, 0.09424326, 0.1426414]
    assert res.cov_resid[20].to_numpy() == pytest.approx(last, rel=1e-3)


def test_the_mmrm_matches_bcmixed():
    path = Path(__file__).parents[2] / "shared" / "data" / "aidscd4.csv"
    if not path.exists():
        pytest.skip("the aidscd4 data are not distributed")
    options = {"groups": "id", "correlation": "unstructured", "time": "weekc"}
    res = bcm.boxcoxmix("cd4 ~ C(treatment) * C(weekc) + age", pd.read_csv(path), **options).fit()
    assert 27246.617 < res.disparity < 27246.627
    assert res.lmbda == pytest.approx(0.183, abs=1e-3)


@pytest.mark.parametrize("time", ["t", "jitter"])
def test_the_unit_and_origin_of_time_do_not_matter(time):
    data, options = visits(), {"mixing": "np", "k_mass": 1}
    own = error_model("ar1", time=time, **options).fit()
    other = error_model("ar1", data.assign(u=1990 + data[time] / 12), time="u", **options).fit()
    assert own.params["rho"] > 0.5
    assert other.llf == pytest.approx(own.llf, abs=1e-6)
    assert other.params["rho"] == pytest.approx(own.params["rho"] ** 12, rel=1e-3)
    assert "a usual step in these data, it is" in " ".join(str(other.summary()).split())
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(data[time], "D")
    dated = error_model("ar1", data.assign(u=dates), time="u", **options).fit()
    assert dated.params["rho"] == pytest.approx(own.params["rho"], rel=1e-4)


def test_a_negative_correlation_is_found():
    rng, t = np.random.default_rng(0), np.array([0, 1, 2, 4, 5, 6])
    errors = rng.multivariate_normal(np.zeros(6), (-0.6) ** np.abs(t[:, None] - t), 150)
    y = np.exp(0.2 * (errors + rng.normal(size=(150, 1)))).ravel()
    data = pd.DataFrame({"y": y, "t": np.tile(t, 150), "g": np.repeat(np.arange(150), 6)})
    res = bcm.boxcoxmix("y ~ 1 + (1 | g)", data, mixing="normal", **AR1).fit()
    low, high = res.conf_int().loc["rho"]
    assert -0.7 < low < -0.6 < high < -0.5


@pytest.mark.parametrize("name", ["sigma", "nested"])
def test_frequencies_are_repeated_rows(name):
    data = visits().reset_index(drop=True)
    data["n"], res = 1 + data.index % 3, error_fit(name)
    counted, repeated = (
        error_model(name, data, freq_weights="n"),
        data.loc[data.index.repeat(data.n)],
    )
    assert counted.loglike(res.params) == pytest.approx(dense_llf(name, res, repeated))


LIMITS = {
    "hurdle": {"hurdle": "~ 1"},
    "censored": {"censored": (None, 25)},
    "rounded": {"resolution": 1},
}


def limited_data(kind):
    data = visits()
    return data.assign(
        y=data.y.round() if kind == "rounded" else data.y * (data.w > 0.9 * (kind == "hurdle"))
    )


@pytest.mark.parametrize("kind", LIMITS)
def test_a_sigma_formula_serves_limited_responses(kind):
    data, options = limited_data(kind), {"sigma_formula": "~ x", **LIMITS[kind]}
    res = bcm.boxcoxmix("y ~ x", data, k_mass=1, **options).fit()
    params, y = res.params, data.y.to_numpy()
    normal = stats.norm(
        params["mass_point[0]"] + params["x"] * data.x,
        params["sigma"] * np.exp(params["log_sigma:x"] * data.x),
    )
    positive = np.where(y > 0, y, 1)
    rows = normal.logpdf(special.boxcox(positive, res.lmbda)) + (res.lmbda - 1) * np.log(positive)
    if kind == "hurdle":
        rows = np.where(y > 0, rows + np.log(np.mean(y > 0)), np.log(np.mean(y == 0)))
    elif kind == "censored":
        rows = np.where(y < 25, rows, normal.logsf(special.boxcox(25, res.lmbda)))
    else:
        ends = [normal.cdf(special.boxcox(y + half, res.lmbda)) for half in (-0.5, 0.5)]
        rows = np.log(ends[1] - ends[0])
    assert res.llf == pytest.approx(rows.sum())
    with quiet():
        grouped = bcm.boxcoxmix("y ~ x + (1 | g)", data, mixing="normal", **options).fit()
    assert grouped.llf > res.llf
    steps = np.full(len(grouped.params), 1e-4)
    slopes = differences(grouped.model.loglike, grouped.params, steps)
    assert np.nanmax(np.abs(slopes * grouped.bse)) < 0.01


UNSTRUCTURED = {"correlation": "unstructured", "time": "t"}


@pytest.mark.parametrize(
    ("random", "options", "message"),
    [
        ("(1 | g)", UNSTRUCTURED | {"mixing": "normal"}, "leaves mixing='normal' unidentified"),
        ("(1 | g)", UNSTRUCTURED | {"mixing": "smooth"}, "leaves mixing='smooth' unidentified"),
        ("(1 | g)", UNSTRUCTURED | {"sigma_formula": "~ x"}, "combined with sigma_formula"),
        ("(1 | g)", UNSTRUCTURED | {"time": "jitter"}, "takes 2 to 20 visits"),
        ("(1 | g)", AR1 | {"censored": (None, 25)}, "exactly recorded"),
        ("(1 | g)", AR1 | {"freq_weights": 2}, "freq_weights"),
        ("(1 | g)", AR1 | {"mixing": "gq"}, "mixing='gq'"),
        ("(1 | g/inner)", AR1, "nested groups"),
        ("(1 | g/inner)", {"resolution": 1e-3}, "exactly recorded"),
        ("(1 | g)", {"sigma_formula": "~ x", "variance": "separate"}, "variance='separate'"),
        ("(1 | g)", {"sigma_formula": "~ x + I(2 * x)"}, "collinear in sigma_formula"),
        ("(1 | g)", {"sigma_formula": "~ x + np.log(y)"}, "made from the response"),
    ],
)
def test_other_combinations_are_refused_by_name(random, options, message):
    with pytest.raises(ValueError, match=message):
        bcm.boxcoxmix(f"y ~ x + {random}", visits(), **options)


def test_visits_that_are_never_seen_together_are_refused():
    data = visits().query("not ((t == 0 and g < 15) or (t == 8 and g >= 15))")
    with pytest.raises(ValueError, match="both the visits 0 and 8 of 't'"):
        error_model("unstructured", data)


@pytest.mark.parametrize("options", [{"k_mass": 1}, {"mixing": "normal"}, {"censored": (1, 25)}])
def test_a_level_whose_sigma_collapses_is_named(options):
    data = visits().reset_index(drop=True)
    data.loc[data.y.idxmin(), "f"] = "lone"
    model = bcm.boxcoxmix(
        "y ~ x + f + (1 | g)", data, sigma_formula="~ f", **{"k_mass": 1} | options
    )
    with pytest.warns(UserWarning, match="collapsed to 0 where f = 'lone'"):
        res = model.fit()
    assert ("zero_sigma" if "mixing" in options else "collapsed") in res.flags
    assert "f = 'lone'" in pickle.loads(pickle.dumps(res)).notes[0]


def test_a_visit_whose_sigma_collapses_is_named():
    data = visits().query("t < 4")
    data["y"] = data.y.mask(data.t == 1, 10)
    with pytest.warns(ConvergenceWarning, match="collapsed to 0 where t = 1"):
        bcm.boxcoxmix("y ~ C(t) + (1 | g)", data, **UNSTRUCTURED).fit()


@pytest.mark.parametrize("name", ["sigma", "ar1", "unstructured", "nested"])
def test_simulated_responses_have_the_models_covariance(name):
    res, data = error_fit(name), visits()
    draws, ratios = special.boxcox(res.simulate(300, rng=0), res.lmbda), []
    for _, rows in data.groupby("g"):
        root = np.linalg.cholesky(sum(dense_parts(name, res.params, rows)))
        ratios.append(np.linalg.solve(root, draws.loc[rows.index] - dense_means(res, rows).T)[:3])
    assert np.cov(np.hstack(ratios)) == pytest.approx(np.eye(3), abs=0.05)


def test_uneven_times_without_positive_correlation_give_rho_0():
    res = error_model("ar1", time="jitter").fit()
    assert res.llf == pytest.approx(error_model("ar1", correlation=None, time=None).fit().llf)
    assert "rho is 0" in str(res.summary())
