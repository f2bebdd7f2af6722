"""A refit keeps its formula and its maximum, and each response keeps its rows."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import load, quiet


def _copy(value):
    return pickle.loads(pickle.dumps(value))


def half(values):
    return values / 2


HERE = patsy.EvalEnvironment([globals()])  # statsmodels 0.14's mixedlm looks in the wrong frame
SOURCES = {
    "formula": lambda text, data: bcm.power_transform(text, data),
    "ols": lambda text, data: bcm.power_transform(smf.ols(text, data).fit()),
    "wls": lambda text, data: bcm.power_transform(smf.wls(text, data, weights=data.amp)),
    "mixedlm": lambda text, data: bcm.power_transform(
        smf.mixedlm(text, data, groups="g", eval_env=HERE)
    ),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("terms", ["len + amp + load", "center(len) + C(amp) * np.log(half(load))"])
def test_a_refit_keeps_its_formula(engine, source, terms):
    wool = load("wool").assign(g=np.arange(27) % 4)
    res = SOURCES[source](f"cycles ~ {terms}", wool)
    with quiet():
        fit = res.refit()
        fits = [fit, _copy(fit), _copy(res).refit(), _copy(_copy(res).refit())]
    expected = pd.Series(fit.model.exog @ fit.params[: fit.model.exog.shape[1]])
    bare = _copy(fit)
    bare.remove_data()
    for each in [*fits, _copy(bare)]:
        pd.testing.assert_series_equal(each.predict(wool.iloc[[5, 1]]), expected.iloc[[5, 1]])
        assert each.model.formula == f"cycles ~ {terms}"
    if source != "mixedlm":
        assert_allclose(fits[-1].get_prediction(wool.head(2)).predicted_mean, expected[:2])
        assert_allclose(fit.model.fit(cov_type="HC3").predict(wool), expected)
    assert str(fits[-1].summary())


def test_a_loaded_refit_knows_its_terms():
    res = bcm.power_transform(smf.ols("cycles ~ C(amp) + len", load("wool")))
    fit = _copy(_copy(res).refit())
    assert sm.stats.anova_lm(fit, typ=2).df.tolist() == [2, 1, 23]
    assert len(fit.t_test_pairwise("C(amp)").result_frame) == 3


def test_a_refit_warns_of_terms_that_read_other_rows(engine):
    wool = load("wool")
    for source in ("formula", "ols"):
        fit = _copy(SOURCES[source]("cycles ~ I(len - len.mean())", wool)).refit()
        with pytest.warns(ValueWarning, match="depends on the other rows"):
            fit.predict(wool.head(2))


def test_a_refit_without_its_formula_reads_columns_by_name():
    wool = load("wool")
    ols = smf.ols("cycles ~ len + amp + load", wool)
    fit = bcm.power_transform(sm.OLS(wool.cycles, ols.data.orig_exog)).refit()
    assert_allclose(fit.predict(wool.head(2)), fit.fittedvalues[:2])
    assert_allclose(fit.predict(ols.exog[:2]), fit.fittedvalues[:2])


def test_rs_syntax_in_a_statsmodels_model_warns(oxboys):
    for terms in ("age + (1 | boy)", "I(boy^2)"):
        with pytest.warns(ValueWarning, match="bitwise"):
            bcm.power_transform(smf.ols(f"height ~ {terms}", oxboys))


def _raw_llf(res, y, rounded=False):
    """The refit's log-likelihood, moved from the normalized scale to the raw one."""
    with quiet():
        fit = res.refit(rounded, normalize=True)
    assert fit.converged
    # The normalized Box-Cox scale has a Jacobian of 1.
    assert_allclose(fit.model.endog, res.transform(y, rounded, normalize=True))
    return fit.llf


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e7])
def test_a_mixed_refit_is_at_the_maximum_in_any_unit(oxboys, unit, reml):
    data = oxboys.assign(z=oxboys.age * unit)
    res = bcm.power_transform(
        smf.mixedlm("height ~ age", data, groups="boy", re_formula="~ z"), reml=reml
    )
    assert _raw_llf(res, data.height) == pytest.approx(res.llf, abs=1e-5)
    at_rounded = res.llf - res.test_lmbda(res.rounded).statistic / 2
    assert _raw_llf(res, data.height, rounded=True) == pytest.approx(at_rounded, abs=1e-5)
    if not reml:
        assert res.llf == pytest.approx(-335.62, abs=0.005)


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("random", ["1", "x"])
def test_a_mixed_refit_is_at_the_maximum_on_a_boundary(seed, spread, random):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(10), 6)
    x = rng.normal(size=60)
    y = np.exp(0.3 * (x + spread * rng.normal(size=10)[g] * (1 + x) + rng.normal(size=60)))
    res = bcm.power_transform(f"y ~ x + ({random} | g)", {"y": y, "x": x, "g": g})
    assert _raw_llf(res, y) == pytest.approx(res.llf, abs=1e-4)
    with quiet():
        fit = res.refit()
    exog, z, cov_re = fit.model.exog, fit.model.exog_re, np.asarray(fit.cov_re) / fit.scale
    cov = fit.scale * (z @ cov_re @ z.T * (g == g[:, None]) + np.eye(60))
    gls = np.sqrt(np.diag(np.linalg.inv(exog.T @ np.linalg.solve(cov, exog))))
    if (random, spread) == ("x", 0):  # with no true variance, these all lie on the boundary
        assert np.linalg.eigvalsh(cov_re)[0] < 1e-8
        assert_allclose(fit.bse_fe, gls, rtol=1e-4)


def test_lme4s_slopes_are_mixedlms(oxboys):
    data = oxboys.assign(z=oxboys.age.mask(oxboys.index == 3))
    for slopes in ("z", "1 + z", "0 + z"):
        res = bcm.power_transform(f"height ~ age + ({slopes} | boy)", data)
        model = smf.mixedlm("height ~ age", data.dropna(), groups="boy", re_formula=slopes)
        assert res.llf == pytest.approx(bcm.power_transform(model, reml=False).llf)


def test_crossed_effects():
    rng, (a, b) = np.random.default_rng(0), np.divmod(np.arange(48), 6)
    y = np.exp(0.3 * (rng.normal(size=8)[a] + rng.normal(size=6)[b] + rng.normal(size=48)))
    data = pd.DataFrame({"y": y, "a": a, "b": b, "all": 1})
    parts = {"a": "0 + C(a)", "b": "0 + C(b)"}
    res = bcm.power_transform(
        smf.mixedlm("y ~ 1", data, groups="all", vc_formula=parts), reml=False
    )
    with quiet():
        fit = res.refit(normalize=True)
        data["t"] = res.transform(normalize=True)
        own = smf.mixedlm("t ~ 1", data, groups="all", vc_formula=parts).fit(reml=False)
    cov = fit.vcomp[0] * (a == a[:, None]) + fit.vcomp[1] * (b == b[:, None])
    normal = stats.multivariate_normal(
        np.full(48, fit.params.iloc[0]), cov + fit.scale * np.eye(48)
    )
    assert res.llf == pytest.approx(normal.logpdf(data.t), abs=1e-6)
    assert res.llf == pytest.approx(own.llf, abs=1e-4)


@pytest.mark.parametrize("family", ["box-cox", "bcn"])
def test_independent_responses_use_their_own_rows(family):
    data = load("highway1")
    data = data.assign(len=data["len"].mask(data.index < 5), adt=data.adt.mask(data.index % 4 == 0))
    names, options = ["len", "adt"], {"transformation": family, "independent": True}
    for fit in (
        lambda ys: bcm.power_transform(data[ys], **options),
        lambda ys: bcm.power_transform(" + ".join(ys) + " ~ slim", data, weights="lane", **options),
    ):
        res, singles = _copy(fit(names)), [fit([name]) for name in names]
        assert (res.nobs, res.df_modelwc) == (37, sum(s.df_modelwc for s in singles))
        assert res.llf == pytest.approx(sum(s.llf for s in singles))
        assert_allclose(res.lmbda, [s.lmbda.item() for s in singles], atol=1e-4)
        assert_allclose(res.bse_lmbda, [s.bse_lmbda.item() for s in singles], rtol=1e-3)
        assert res.test_lmbda(1).statistic == pytest.approx(
            sum(s.test_lmbda(1).statistic for s in singles)
        )
        assert [refit.nobs for refit in res.refit().values()] == [34, 29]
        assert res.transform().notna().sum().tolist() == [34, 29]
        assert str(res.summary())
    with pytest.raises(ValueError, match="missing values"):
        bcm.power_transform(data[names], missing="raise", **options)
    with pytest.raises(ValueError, match="'adt' is missing in every row"):
        bcm.power_transform(data[names].assign(adt=np.nan), **options)


def test_transform_keeps_the_shape_of_an_array():
    y = load("wool").cycles.to_numpy()
    res = bcm.power_transform(y)
    for shape in [(27,), (27, 1)]:
        t = res.transform(y.reshape(shape))
        assert t.shape == res.inverse_transform(t).shape == shape
