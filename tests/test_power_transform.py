"""power_transform, against R's car, statsmodels and scipy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import statsmodels_boxcoxmix as bcm

from .helpers import load, model_of, oxboys_fit, quiet, reference

WOOL = "cycles ~ len + amp + load"


def _data(name):
    if name.startswith("lobd,"):
        return load("lobd").head(20).melt("pool", var_name="assay", value_name="y")
    return load(name)


@pytest.mark.parametrize(
    "case", reference("r_car"), ids=lambda c: f"{c['formula']}-{c.get('reml')}"
)
def test_matches_car(case):
    data, car, family = _data(case["data"]), case["car"], case.get("transformation", "box-cox")
    if "groups" in case:
        with quiet():
            fitted = smf.mixedlm(case["formula"], data, groups=case["groups"]).fit(
                reml=case["reml"]
            )
        res = bcm.power_transform(fitted, transformation=family)
    else:
        res = bcm.power_transform(
            case["formula"], data, transformation=family, weights=case.get("weights")
        )
    assert res.converged
    ratios = np.array([res.test_lmbda(value).statistic for value in (0, 1)])
    if family != "bcn":
        assert_allclose(res.lmbda, car["lmbda"], atol=1e-3)
        assert_allclose(res.bse_lmbda, car["se"], rtol=2e-3)
        assert_allclose(res.rounded, car["rounded"], atol=1e-3)
        assert_allclose(ratios, [car["lr0"], car["lr1"]], atol=0.01)
    elif best := case.get("optimum"):
        assert_allclose(res.lmbda, best["lmbda"], atol=1e-3)
        assert_allclose(res.gamma, best["gamma"], rtol=1e-3)
        assert_allclose(res.rounded, car["rounded"])
        assert res.llf == pytest.approx(best["llf"], abs=1e-5)
    else:
        # car stops short of the maximum, which lowers both of its statistics alike.
        shortfall = ratios - [car["lr0"], car["lr1"]]
        assert shortfall.min() > 0
        assert shortfall[0] == pytest.approx(shortfall[1], abs=0.01)


def test_bcn_tests_profile_gamma_out_where_car_holds_it():
    data = load("lobd")
    res = bcm.power_transform("I1L1 ~ pool", data, transformation="bcn")

    def llf(lmbda, gamma):
        root = np.hypot(data.I1L1, gamma)
        z = (data.I1L1 + root) / 2
        ols = smf.ols("t ~ pool", data.assign(t=special.boxcox(z, lmbda))).fit()
        return ols.llf + np.log(z**lmbda / root).sum()

    assert 2 * (llf(0.541106, 16.567636) - llf(0, 16.567636)) == pytest.approx(56.6901, abs=1e-3)
    best = optimize.minimize_scalar(lambda gamma: -llf(0, gamma), bounds=(0.1, data.I1L1.max()))
    assert res.test_lmbda(0).statistic == pytest.approx(2 * (res.llf + best.fun), abs=1e-4)


def test_the_manuals_other_examples():
    highway = bcm.power_transform("len + adt + trks + sigs1 ~ htype", load("highway1"))
    test = highway.test_lmbda([0, 0, 0, -1])
    assert (test.statistic, test.df) == (pytest.approx(31.12644, abs=1e-3), 4)
    assert_allclose(
        highway.transform(rounded=True)["len"], np.log(load("highway1")["len"]), atol=1e-12
    )
    assert list(highway.refit()) == list(highway.profile) == ["len", "adt", "trks", "sigs1"]
    refit = bcm.power_transform(WOOL, load("wool")).refit(rounded=True)
    assert_allclose(refit.params, [10.551813, 0.016648, -0.630866, -0.078524], atol=1e-6)
    assert_allclose(refit.predict(load("wool")), refit.fittedvalues)
    assert list(sm.stats.anova_lm(refit).index) == ["len", "amp", "load", "Residual"]


def test_eight_responses_converge():
    data = load("lobd")
    names = list(data.columns[1:])
    joint, apart = (
        bcm.power_transform(
            " + ".join(names) + " ~ pool", data, transformation="bcn", independent=flag
        )
        for flag in (False, True)
    )
    singles = [bcm.power_transform(f"{name} ~ pool", data, transformation="bcn") for name in names]
    assert joint.converged
    assert np.isfinite(joint.bse_lmbda).all()
    assert joint.llf > apart.llf == pytest.approx(sum(single.llf for single in singles))
    assert_allclose(apart.lmbda, [single.lmbda.item() for single in singles], atol=1e-4)
    assert "I4L2" in str(joint.summary())


def test_the_multinormal_likelihood():
    data = load("highway1")[["len", "adt"]]
    res = bcm.power_transform(data)
    t = res.transform()
    density = stats.multivariate_normal(t.mean(), t.cov(ddof=0)).logpdf(t).sum()
    assert res.llf == pytest.approx(density + ((res.lmbda - 1) * np.log(data).sum()).sum())
    assert_allclose(res.inverse_transform(t), data)
    low, high = res.conf_int(method="profile").loc["lmbda[adt]"]
    assert low < res.lmbda["adt"] < high


def test_every_kind_of_input_agrees():
    wool = load("wool")
    ols, wls = smf.ols(WOOL, wool), smf.wls(WOOL, wool, weights=wool.amp)
    plain, weighted = (
        bcm.power_transform(WOOL, wool),
        bcm.power_transform(WOOL, wool, weights="amp"),
    )
    for source, expected in [
        (ols, plain),
        (ols.fit(), plain),
        (sm.OLS(ols.endog, ols.exog), plain),
        (wls.fit(), weighted),
    ]:
        res = bcm.power_transform(source)
        assert (res.llf, res.lmbda.item()) == pytest.approx((expected.llf, expected.lmbda.item()))
        jacobian = (res.lmbda.item() - 1) * np.log(wool.cycles).sum()
        assert res.refit().llf + jacobian == pytest.approx(res.llf)
    for values in (wool.cycles, wool.cycles.tolist(), wool[["cycles"]], [*wool.cycles, np.nan]):
        assert bcm.power_transform(values).lmbda.item() == pytest.approx(
            stats.boxcox(wool.cycles)[1], abs=1e-6
        )
    some = wool.index > 4
    expected = bcm.power_transform(WOOL, wool[some]).llf
    assert bcm.power_transform(WOOL, wool, subset=some).llf == pytest.approx(expected)
    assert bcm.power_transform(WOOL, wool, weights=some * 1.0).llf == pytest.approx(expected)
    assert bcm.power_transform(wool.cycles, subset=some).nobs == 22


def test_a_model_without_an_intercept():
    wool = load("wool")
    res = bcm.power_transform("cycles ~ len + amp - 1", wool)
    lmbda = res.lmbda.item()

    def llf(power):
        return (
            sm.OLS(special.boxcox(wool.cycles, power), wool[["len", "amp"]]).fit().llf
            + (power - 1) * np.log(wool.cycles).sum()
        )

    assert res.llf == pytest.approx(llf(lmbda))
    assert res.llf > max(llf(lmbda - 0.01), llf(lmbda + 0.01))


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"re_formula": "~age"}, {"re_formula": "1", "vc_formula": {"slope": "0 + age"}}]
)
@pytest.mark.parametrize("family", ["box-cox", "yeo-johnson"])
def test_mixed_models_against_mixedlm(oxboys, reml, options, family):
    data = oxboys.sample(frac=0.9, random_state=0).assign(height=lambda d: d.height / 30)
    res = bcm.power_transform(
        smf.mixedlm("height ~ age", data, groups="boy", **options), reml=reml, transformation=family
    )
    log_y = np.log(data.height + (family == "yeo-johnson")).sum() * (1 - 2 * reml / len(data))

    def llf(lmbda):
        t = (bcm.box_cox if family == "box-cox" else bcm.yeo_johnson)(data.height, lmbda)
        fit = smf.mixedlm("t ~ age", data.assign(t=t), groups="boy", **options).fit(
            reml=reml, method="powell", ftol=1e-10
        )
        return fit.llf + (lmbda - 1) * log_y

    with quiet():
        assert res.llf == pytest.approx(llf(res.lmbda.item()), abs=1e-3)
        assert res.test_lmbda(1).statistic == pytest.approx(2 * (res.llf - llf(1)), abs=2e-3)
        assert res.refit(normalize=True).llf == pytest.approx(
            res.refit().llf
            - (len(data) - 2 * reml)
            * np.log(res.transform(normalize=True).std() / res.transform().std()),
            abs=0.5,
        )


def test_a_variance_at_zero_can_grow_again_at_another_lmbda():
    rng = np.random.default_rng(10)
    g = np.repeat(np.arange(12), 15)
    x = rng.normal(size=180)
    data = pd.DataFrame({"y": np.exp(0.5 * (x + rng.normal(size=180))), "x": x, "g": g})
    res = bcm.power_transform("y ~ x", data, groups="g")
    assert res.llf == pytest.approx(bcm.power_transform("y ~ x", data).llf, abs=1e-8)
    with quiet():
        untransformed = smf.mixedlm("y ~ x", data, groups="g").fit(reml=False, method="powell")
    assert untransformed.llf > smf.ols("y ~ x", data).fit().llf + 0.05
    assert res.llf - res.test_lmbda(1).statistic / 2 == pytest.approx(untransformed.llf, abs=1e-4)


def test_gaussian_against_npml(oxboys):
    res = bcm.power_transform("height ~ age", oxboys, groups="boy")
    at = [res.llf - res.test_lmbda(value).statistic / 2 for value in (1, 0)]
    assert at == pytest.approx([-470.284509, -446.973966], abs=1e-5)
    assert bcm.compare(res, oxboys_fit()).df.tolist() == [4, 17]
    with pytest.raises(ValueError, match="REML"):
        bcm.compare(bcm.power_transform("height ~ age", oxboys, groups="boy", reml=True), res)


@pytest.mark.parametrize("name", ["box-cox", "yeo-johnson", "bcn"])
def test_one_mass_point_is_power_transform(panel, name):
    mixture = model_of(name, k_mass=1).fit(cov_type="conditional")
    res = bcm.power_transform(mixture.model.formula, panel, transformation=name)
    assert (res.llf, res.aic, res.lmbda.item()) == pytest.approx(
        (mixture.llf, mixture.aic, mixture.lmbda), abs=1e-5
    )
    assert_allclose(res.bse, mixture.bse[res.params.index], rtol=1e-3)
    assert res.profile.conf_int() == pytest.approx(mixture.profile.conf_int(), abs=1e-4)


@pytest.mark.parametrize(
    ("y", "lmbda"),
    [
        ([35000, 36000, 37000, 38500, 41000, 45000, 56000], -4.44759),
        ([1960, 1992, 1998, 2003, 2006, 2008, 2009, 2010], 134.216),
        (1e-5 * np.array([9.3, 9.9, 10.2, 10.3, 10.35, 10.4, 10.45, 10.5]), 25.3473),
    ],
)
def test_samples_that_defeat_the_textbook_scale(y, lmbda):
    for unit in (1e-9, 1e6, 1):
        res = bcm.power_transform(np.multiply(y, unit))
        assert res.lmbda.item() == pytest.approx(lmbda, rel=1e-5)
        assert 0 < res.bse_lmbda.item() < 100
    with pytest.raises(ValueError, match="normalize=True"):
        res.transform()
    assert "normalize=True" in str(res.summary())
    assert_allclose(res.inverse_transform(res.transform(normalize=True), normalize=True), y)
    assert np.isfinite(res.refit(normalize=True).bse).all()
    low, high = res.profile.conf_int()
    assert res.test_lmbda(high).pvalue == pytest.approx(0.05, abs=1e-4)
    assert res.profile.table.lmbda.min() < low


def test_a_response_whose_squares_overflow():
    y = np.exp(np.random.default_rng(0).normal(size=100))
    assert_allclose(bcm.power_transform(y * 1e200).lmbda, bcm.power_transform(y).lmbda, atol=1e-8)


@pytest.mark.parametrize("transformation", ["yeo-johnson", "bcn"])
@pytest.mark.parametrize("size", [1e-160, 1e-200])
def test_a_response_too_small_to_bend(transformation, size):
    y = size * np.exp(np.random.default_rng(0).normal(size=100))
    with pytest.raises(ValueError, match="Rescale it"):
        bcm.power_transform(y, transformation=transformation)


def test_bounds_are_reported():
    res = bcm.power_transform(
        np.exp(stats.norm.ppf(np.arange(1, 40) / 40)) * 50, transformation="bcn", gamma_min=0.5
    )
    assert res.gamma.item() == pytest.approx(0.5)
    assert res.bse_gamma.isna().all()
    assert "gamma is on a bound" in str(res.summary())
    assert bcm.power_transform(WOOL, load("wool"), lmbda_bounds=(0.5, 2)).flags == (
        "lmbda_on_bound",
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(0 * y + 2) ~ x", {}, "constant"),
        ("y + I(3 * y) ~ x", {}, "collinear"),
        ("y + I(y ** 2) ~ x", {}, "collinear"),
        ("I(2 * x) ~ x", {}, "exactly"),
        ("y ~ x", {"weights": "signed"}, "weights signed are negative"),
        ("signed ~ x", {}, "yeo-johnson.*bcn"),
        ("y ~ x", {"family": "bcn"}, "Unknown keyword 'family'"),
        ("y ~ x", {"reml": True}, "needs a mixed model"),
        ("y ~ x", {"groups": np.zeros(150)}, "more than one group"),
    ],
)
def test_bad_input(panel, formula, options, message):
    with pytest.raises(ValueError, match=message):
        bcm.power_transform(formula, panel, **options)


def test_transform_takes_new_values():
    wool = load("wool")
    res = bcm.power_transform("I(cycles - 500) ~ len", wool, transformation="yeo-johnson")
    expected = stats.yeojohnson(wool.cycles - 500.0, res.lmbda.item())
    for values in (None, wool, wool.cycles - 500):
        assert_allclose(res.transform(values), expected)
    assert isinstance(res.transform(), pd.Series)
    with pytest.raises(ValueError, match="outside the range"):
        bcm.power_transform(WOOL, wool).inverse_transform([100.0])
