"""Effects by variable, against calculus, statsmodels and differences of predictions."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import model_of, panel


@pytest.fixture(scope="module")
def data():
    rng, data = np.random.default_rng(5), panel()
    tiny = 10 ** rng.uniform(-12, 0, len(data))
    return data.assign(n=rng.integers(0, 6, len(data)), b=rng.random(len(data)) < 0.4, tiny=tiny)


def poisson(data, rhs, **options):
    options = {"k_mass": 1, "groups": None} | options
    return model_of("poisson", data, rhs, **options).fit(cov_type="joint")


def change(res, data, name, before, after):
    low, high = (res.predict(data.assign(**{name: v}), marginal=True) for v in (before, after))
    return np.mean(high - low)


@pytest.mark.parametrize(
    "rhs",
    ["x + I(x**2) + f", "np.log(x) * f", "bs(x, df=4) + n", "center(x) * n", "I(x / (n + 1))"],
)
def test_a_number_is_traced_through_its_terms(data, rhs):
    res = model_of("fixed", data, rhs).fit(cov_type="joint")
    low, high = (np.clip(data.x + h, data.x.min(), data.x.max()) for h in (-1e-6, 1e-6))
    ends = [res.predict(data.assign(x=x), marginal=True) for x in (low, high)]
    expected = np.mean((ends[1] - ends[0]) / (high - low))
    assert_allclose(res.get_margeff(variables=["x"]).margeff, expected, rtol=1e-5)


def test_the_error_of_a_square_agrees_with_ols(data):
    data = data.assign(y=data.y + 100)
    res = model_of("box-cox", data, "n + I(n**2)", k_mass=1, lmbda=1, groups=None).fit(use_t=True)
    expected = smf.ols("y ~ n + I(n**2)", data).fit().t_test([0, 1, 2 * data.n.mean()])
    for at in ("overall", "mean"):
        effects = res.get_margeff(at, variables="all")
        assert_allclose(effects.margeff, expected.effect, rtol=1e-5)
        assert_allclose(effects.margeff_se, expected.sd[0], rtol=1e-4)
    with pytest.warns(ValueWarning, match="'n' enters more than one"):
        res.get_margeff()


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
@pytest.mark.parametrize("method", ["dydx", "eydx", "eyex", "dyex"])
def test_plain_variables_are_their_columns(data, at, method):
    data = data.assign(b=data.b * 1)
    res = poisson(data, "x + b")
    arrays = bcm.MixGLM(data["count"], data[["x", "b"]], family=res.model.family, k_mass=1)
    for dummy in (False, True):
        expected = res.get_margeff(at, method, dummy=dummy).summary_frame()
        for fit in (res, arrays.fit(cov_type="joint")):
            found = fit.get_margeff(at, method, dummy=dummy, variables="all").summary_frame()
            assert list(found.index) == ["x", "b"]
            assert_allclose(found.iloc[:, :2], expected.iloc[:, :2], rtol=1e-5, atol=1e-12)


def test_factors_get_contrasts_with_their_reference(data):
    res = poisson(data, "C(f, Treatment('b')) * x + b + C(n) + n:x", k_mass=2, groups="g")
    effects = res.get_margeff(variables=["f", "b", "n"]).summary_frame()["dy/dx"]
    expected = {f"f[T.{v}]": change(res, data, "f", "b", v) for v in "ac"}
    expected["b[T.True]"] = change(res, data, "b", False, True)
    expected |= {f"n[T.{v}]": change(res, data, "n", 0, v) for v in range(1, 6)}
    assert effects.to_dict() == pytest.approx(expected)


def test_the_log_of_small_values(data):
    res = poisson(data, "np.log(tiny)")
    assert_allclose(res.get_margeff(method="eyex", variables="all").margeff, res.fe_params, 1e-5)


@pytest.mark.parametrize("step", ["I(n > 2)", "I(1.0 * (n > 2))", "C(n // 3)", "np.floor(n / 3)"])
def test_step_functions(data, step):
    res = poisson(data, step)
    effects = res.get_margeff(variables="all")
    assert effects.names == ["n[T.3 to 5]"]
    assert_allclose(effects.margeff, change(res, data, "n", 0, 3))
    res = poisson(data, f"n + {step}")
    with pytest.warns(ValueWarning, match="leaves out the jumps"):
        effects = res.get_margeff(method="eydx", variables="all")
    assert_allclose(effects.margeff, res.params["n"], rtol=1e-6)


def test_a_kink_is_no_jump_and_a_root_has_no_derivative_at_zero(data):
    res = poisson(data, "I((x > 2) * (x - 2)) + np.sqrt(n)")
    with pytest.warns(ValueWarning, match="no finite derivative at n = 0"):
        effects = res.get_margeff(method="eydx", variables="all")
    assert_allclose(effects.margeff, [res.params.iloc[0] * np.mean(data.x > 2), np.nan], 1e-6)


def test_a_variable_that_is_an_exposure_too(data):
    for given in ({"exposure": "x"}, {"offset": np.log(data.x)}):
        res = poisson(data, "np.log(x)", **given)
        for at in ("overall", "mean"):
            effects = res.get_margeff(at, "eyex", variables="all")
            assert_allclose(effects.margeff, 1 + res.fe_params, rtol=1e-6)


def test_what_cannot_be_traced_is_refused(data):
    res = poisson(data, "I(x - x.mean()) + n")
    with pytest.raises(ValueError, match="depends on the other rows"):
        res.get_margeff(variables="all")
    assert_allclose(res.get_margeff("mean", "eydx", variables="n").margeff, res.params["n"], 1e-6)
    with pytest.raises(ValueError, match="'z' is not a variable"):
        res.get_margeff(variables=["z"])
    res.model._sample.rows = replace(res.model._rows, variables=None)  # as in format 1
    with pytest.raises(ValueError, match="saved without"):
        res.get_margeff(variables="all")


def test_effects_that_hang_on_rare_groups_say_so(data):
    res = poisson(data, "x", k_mass=2, groups="g")
    assert "rare large groups" in str(res.get_margeff().summary())
    assert not res.get_margeff(method="eydx").notes
    assert not poisson(data, "x").get_margeff().notes
