"""Responses with zeros, limits and rounding, against naive likelihoods, R and simulation."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import F, differences, load, quiet

HOURS = "hours ~ youngkids + oldkids + age + education + experience"
KINDS = {
    "hurdle": ("spent", {"hurdle": True}),
    "hurdle formula": ("spent", {"hurdle": "~ w"}),
    "tobit": ("floored", {"censored": (0, None)}),
    "by row": ("y", {"censored": (1.5, "cap")}),
    "counts": ("count", {"resolution": 1}),
    "rating": ("rating", {"resolution": 1, "censored": (1, 5)}),
    "signed": ("signed", {"resolution": 0.5, "transformation": "yeo-johnson"}),
}
MIXINGS = {"np": {"k_mass": 2}, "normal": {"mixing": "normal"}}
CASES = [(kind, mixing) for kind in KINDS for mixing in MIXINGS]


@cache
def recorded():
    rng = np.random.default_rng(3)
    g, x = np.repeat(np.arange(40), 5), rng.uniform(0, 2, 200)
    z, w = (np.arange(40) % 2 * 1.4 + 0.3 * rng.normal(size=40))[g], rng.normal(size=200)
    t = 0.8 * x + z + 0.5 * rng.normal(size=200)
    y, passes = (1 + 0.25 * t) ** 4, rng.random(200) < special.expit(1.2 * z - 0.5 * w)
    columns = {"g": g, "x": x, "w": w, "y": y, "cap": rng.choice([9.0, 12.0, np.inf], 200)}
    columns |= {"spent": y * passes, "floored": np.maximum(0.8 * t - 0.6, 0) ** 1.25}
    columns |= {"count": np.round(y / 3), "rating": np.clip(np.round(y / 2), 1, 5)}
    return pd.DataFrame(columns | {"signed": np.round(2 * (y - 4)) / 2})


def model_of(kind, mixing, /, **options):
    response, own = KINDS[kind]
    options = {"groups": "g"} | own | MIXINGS[mixing] | options
    return bcm.boxcoxmix(f"{response} ~ x", recorded(), **options)


@cache
def fit_of(kind, mixing):
    return model_of(kind, mixing).fit()


def _row_chances(kind, params, intercept, logit):
    """Each row's likelihood at some intercepts, which run along the first axis."""
    data, (response, options) = recorded(), KINDS[kind]
    y, lmbda, half = data[response].to_numpy(), params["lmbda"], options.get("resolution", 0) / 2
    law = stats.norm(intercept[:, None] + params["x"] * data.x.to_numpy(), params["sigma"])

    def below(value):
        if kind == "signed":
            return law.cdf(stats.yeojohnson(value, lmbda))
        return np.where(value < 0, 0, law.cdf(special.boxcox(np.abs(value), lmbda)))

    safe = np.where(y > 0, y, 1)
    density = law.pdf(special.boxcox(safe, lmbda)) * safe ** (lmbda - 1)
    if "hurdle" in options:
        name = "x" if options["hurdle"] is True else "w"
        passes = special.expit(logit[:, None] + params[f"hurdle:{name}"] * data[name].to_numpy())
        return np.where(y > 0, passes * density, 1 - passes)
    low, high = options.get("censored", (None, None))
    low, high = (
        -np.inf if low is None else low,
        data[high].to_numpy() if high == "cap" else high or np.inf,
    )
    y = np.clip(y, low, high)
    inside = below(y + half) - below(y - half) if half else density
    return np.where(y == low, below(y + half), np.where(y == high, 1 - below(y - half), inside))


def naive_llf(kind, res):
    params = res.params
    if res.model.mixing == "np":
        table = res.mass_table
        intercept, weights = table["Intercept"].to_numpy(), table["mass"].to_numpy()
        logit = np.asarray(table.get("hurdle:Intercept"))
    else:
        u = np.linspace(-6, 6, 97)
        u, v = (a.ravel() for a in np.meshgrid(u, u[::3] if "hurdle" in kind else [0.0]))
        weights, intercept = (
            special.softmax(-(u * u + v * v) / 2),
            params["re_mean"] + params["re_sd"] * u,
        )
        r = params.get("re_corr[Intercept, hurdle:Intercept]", 0)
        spread = params.get("re_sd[hurdle:Intercept]", 0) * (r * u + np.sqrt(max(1 - r * r, 0)) * v)
        logit = params.get("hurdle:Intercept", 0) + spread
    groups = _row_chances(kind, params, intercept, logit).reshape(len(weights), 40, 5).prod(2)
    return np.log(weights @ groups).sum()


@pytest.mark.parametrize(("kind", "mixing"), CASES)
def test_the_likelihood_and_its_derivatives(kind, mixing):
    res = fit_of(kind, mixing)
    model = res.model
    assert res.converged
    assert res.llf == pytest.approx(naive_llf(kind, res), abs=2e-4)
    assert model.loglike(res.params) == pytest.approx(res.llf, abs=1e-4)
    errors, params = res.bse.fillna(0.02).to_numpy(), res.params.copy()
    params += 0.2 * np.minimum(errors, 0.3) * np.cos(np.arange(len(errors)))
    params[params.index.str.startswith("re_corr")] = 0.5
    steps, scale = 1e-5 * errors, np.outer(errors, errors)
    atol = 1e-5 if mixing == "np" else 5e-3  # the quadrature's own error
    assert_allclose(
        model.score(params) * errors, differences(model.loglike, params, steps) * errors, atol=atol
    )
    numeric = differences(model.score, params, steps) * scale
    assert_allclose(model.hessian(params) * scale, numeric, atol=10 * atol, rtol=atol)


@pytest.mark.parametrize(("kind", "mixing"), CASES)
def test_predictions_agree_with_simulation(kind, mixing):
    res, rows = fit_of(kind, mixing), slice(0, 200, 40)
    draws = res.simulate(3000, rng=1).to_numpy()[rows]
    new = recorded().iloc[rows].drop(columns="g")
    with quiet():
        mean, chance = res.predict(new), res.predict(new, "prob-positive")
        positive, median = res.predict(new, "mean-positive"), res.predict(new, "median")
        below = res.predict(new, "cdf", y_values=[0, 2, 3.3])
    assert_allclose(mean, draws.mean(1), atol=4 * draws.std() / 3000**0.5)
    assert_allclose(chance, (draws > 0).mean(1), atol=0.035)
    assert_allclose(positive, np.nanmean(np.where(draws > 0, draws, np.nan), axis=1), rtol=0.09)
    assert_allclose(below, (draws[..., None] <= [0, 2, 3.3]).mean(1), atol=0.035)
    assert ((draws < median.to_numpy()[:, None]).mean(1) < 0.535).all()
    assert ((draws <= median.to_numpy()[:, None]).mean(1) > 0.465).all()


@pytest.mark.parametrize("kind", ["counts", "rating", "signed"])
@pytest.mark.parametrize("step", [1, 0.05])
def test_a_rounded_mean_is_the_sum_over_its_values(kind, step):
    own = KINDS[kind][1]["resolution"] * step
    res = (
        fit_of(kind, "np")
        if step == 1
        else model_of(kind, "np", k_mass=1, lmbda=0.4, resolution=own).fit()
    )
    values, new = np.arange(-20 / own, 150 / own) * own, pd.DataFrame({"x": [0.0, 2.0]})
    with quiet():
        chances = (
            np.diff(res.predict(new, "cdf", y_values=values), prepend=0)
            if step < 1
            else res.predict(new, "prob", y_values=values)
        )
        assert_allclose(np.sum(chances, axis=1), 1, atol=1e-6)
        assert_allclose(chances @ values, res.predict(new), rtol=2e-5)


@pytest.mark.parametrize(("kind", "mixing"), CASES[::3])
def test_all_that_results_offer(kind, mixing):
    res, new = fit_of(kind, mixing), recorded().iloc[::40].assign(g=[0, 9, 99, 3, 77])
    with quiet():
        text, frame = str(res.summary()), res.get_prediction(new).summary_frame()
        effect = res.get_margeff(variables=["x"])
        up, down = (
            res.predict(recorded().assign(x=recorded().x + h), marginal=True) for h in (1e-4, -1e-4)
        )
        for name in (
            "resid",
            "resid_transformed",
            "resid_pearson",
            "resid_quantile",
            "random_effects_se",
        ):
            assert np.isfinite(getattr(res, name)).all(axis=None), name
        loaded = pickle.loads(pickle.dumps(res))
        assert str(loaded.summary()) == text
        assert_allclose(loaded.get_prediction(new).summary_frame(), frame)
        assert_allclose(loaded.predict_posterior(recorded()), res.posterior, atol=1e-6)
        res.plot_diagnostics()
    assert effect.margeff.item() == pytest.approx((up - down).mean() / 2e-4, rel=1e-4)
    assert (frame.mean_ci_lower < frame["mean"]).all()
    assert (frame["mean"] < frame.mean_ci_upper).all()
    assert stats.kstest(res.resid_quantile, "norm").pvalue > 0.01
    low, high = res.profile.conf_int()
    assert low < res.lmbda < high


@pytest.mark.parametrize("kind", ["hurdle", "tobit", "rating"])
def test_smooth_mixing_nests_the_others(kind):
    with quiet():
        res = model_of(kind, "np", mixing="smooth").fit()
    assert res.llf > max(fit_of(kind, mixing).llf for mixing in MIXINGS) - 1e-3


def test_censoring_matches_survreg():
    """Figures by R's survival::survreg."""
    data = load("psid1976")
    res = bcm.boxcoxmix(HOURS, data, k_mass=1, lmbda=1, censored=(0, None)).fit()
    assert res.disparity == pytest.approx(7653.9344, abs=1e-3)
    assert res.params["youngkids"] == pytest.approx(-925.536, abs=1e-2)
    latent = res.predict(which="linear") + 1
    z = latent / res.sigma
    assert_allclose(res.predict(), latent * stats.norm.cdf(z) + res.sigma * stats.norm.pdf(z))
    assert_allclose(res.predict(which="mean-uncensored"), latent, atol=1e-6)
    far = data.head(1).assign(youngkids=80)
    assert 0 < res.predict(far, "mean-positive").item() < res.sigma / 20
    assert res.predict(far.assign(youngkids=25), "prob-positive").item() == pytest.approx(
        stats.norm.cdf((res.predict(far.assign(youngkids=25), "linear").item() + 1) / res.sigma),
        rel=1e-6,
        abs=0,
    )


def test_a_row_far_in_a_tail_keeps_its_likelihood():
    res = model_of("rating", "np", k_mass=1, lmbda=1).fit()
    params = res.params.copy()
    params["mass_point[0]"] = 200 * res.sigma
    data, y = recorded(), recorded().rating
    z = (y + 0.5 - 1 - params["mass_point[0]"] - params["x"] * data.x) / res.sigma
    assert res.model.loglike(params) == pytest.approx(special.log_ndtr(z)[y < 5].sum(), rel=1e-9)


def test_one_point_hurdle_is_a_logit_beside_box_cox():
    data = load("psid1976")
    res = bcm.boxcoxmix(HOURS, data, k_mass=1, hurdle=True).fit(cov_type="conditional")
    logit = smf.logit(HOURS.replace("hours", "I(1 * (hours > 0))"), data).fit(disp=0)
    positive = bcm.boxcoxmix(HOURS, data[data.hours > 0], k_mass=1).fit(cov_type="conditional")
    assert res.llf == pytest.approx(logit.llf + positive.llf)
    assert res.lmbda == pytest.approx(positive.lmbda, abs=1e-5)
    for own, theirs in ((res.params, logit.params), (res.bse, logit.bse)):
        assert_allclose(own.filter(regex="^hurdle"), theirs, rtol=1e-5)
    assert_allclose(res.bse_fe[:5], positive.bse_fe, rtol=1e-4)


def test_fine_rounding_is_the_density_times_the_step():
    data = recorded().assign(y=recorded().y.round(4))
    exact, rounded = (
        bcm.boxcoxmix("y ~ x", data, groups="g", k_mass=2, **o).fit()
        for o in ({}, {"resolution": 1e-4})
    )
    assert rounded.llf == pytest.approx(exact.llf + 200 * np.log(1e-4), abs=1e-5)
    assert_allclose(rounded.bse, exact.bse, rtol=1e-3)


def test_a_density_that_gains_from_ties_is_flagged_and_not_chosen():
    with pytest.warns(EstimationWarning, match="hurdle=True"):
        zeros = bcm.boxcoxmix(HOURS, load("psid1976"), transformation="yeo-johnson").fit()
    assert "ties" in zeros.flags
    with quiet():
        selection = bcm.boxcoxmix("rating ~ x", recorded()).select_k(4)
        chosen = bcm.boxcoxmix("rating ~ x", recorded(), k_mass="auto").fit()
    assert "ties" in selection.fits[4].flags
    assert selection.table.bic.idxmin() > selection.k_mass == chosen.k_mass
    counts = bcm.mixglm("rating ~ x", recorded(), family=F.Poisson(), k_mass=1).fit()
    with pytest.warns(ValueWarning, match="tied values"):
        bcm.compare(selection.fits[4], counts)
    assert len(bcm.compare(fit_of("rating", "np"), counts)) == 2


def test_power_transform_flags_ties_too():
    with pytest.warns(EstimationWarning, match="hurdle=True"):
        res = bcm.power_transform(HOURS, load("psid1976"), transformation="yeo-johnson")
    assert res.flags == ("ties",)
    assert not bcm.power_transform("count ~ x", recorded(), transformation="yeo-johnson").flags


def test_zeros_among_values_that_come_close_to_zero_are_flagged():
    y = np.random.default_rng(0).exponential(size=400) * (np.arange(400) % 3 > 0)
    with pytest.warns(EstimationWarning, match="tied values"):
        bcm.BoxCoxMix(y, k_mass=1, transformation="yeo-johnson").fit()


@pytest.mark.parametrize(
    ("name", "formula"), [("oxboys", "height ~ age"), ("wwwusage", "users ~ 1")]
)
def test_harmless_rounding_is_not_flagged(name, formula):
    data = load(name).round()
    assert "ties" not in bcm.boxcoxmix(formula, data, k_mass=4).fit().flags


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("spent", {}, "hurdle=True, censored=.*resolution=.*yeo-johnson"),
        ("y", {"hurdle": True}, "no zeros"),
        ("signed", {"hurdle": True}, "is negative"),
        ("signed", {"resolution": 0.5}, "is negative"),
        ("spent", {"hurdle": True, "resolution": 1}, "cannot be combined"),
        ("spent", {"hurdle": "y ~ x"}, "no response"),
        ("spent", {"hurdle": True, "mixing": "gq", "groups": "g"}, "no hurdle"),
        ("spent", {"hurdle": True, "mixing": "normal"}, "needs groups"),
        ("floored", {"censored": (0, None), "lmbda": 0}, "needs lmbda > 0"),
        ("floored", {"censored": (None, 2)}, "not positive"),
        ("y", {"censored": 3}, "must be a pair"),
        ("y", {"censored": (5, 2)}, "not below the upper"),
        ("y", {"censored": (None, "top")}, "no column 'top'"),
        ("y", {"resolution": -1}, "resolution must be"),
    ],
)
def test_bad_input(response, options, message):
    with pytest.raises(ValueError, match=message):
        bcm.boxcoxmix(f"{response} ~ x", recorded(), **options)


def test_new_rows_need_their_limits_and_values_their_grid():
    res = fit_of("by row", "np")
    with pytest.raises(ValueError, match="censored=\\(low, high\\)"):
        res.predict({"x": 2.0})
    capped, free = (res.predict({"x": 2.0}, censored=(None, cap)).item() for cap in (6, None))
    assert capped < 6 < free
    with pytest.warns(ValueWarning, match="whole steps"):
        bcm.boxcoxmix("y ~ x", recorded(), resolution=1)
    with pytest.raises(ValueError, match="counts and rounded values"):
        res.predict(which="prob")
