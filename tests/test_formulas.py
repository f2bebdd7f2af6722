"""Formulas mean what their writer meant, or are refused with the spelling that works."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm
from statsmodels_boxcoxmix._inputs.formulas.syntax import split_random

from .helpers import F, load, panel, quiet

FITTERS = {
    "box-cox": lambda text, data, **kw: bcm.boxcoxmix(text, data, k_mass=2, lmbda=0, **kw).fit(),
    "poisson": lambda text, data, **kw: bcm.mixglm(
        text, data, family=F.Poisson(), k_mass=2, **kw
    ).fit(),
    "power": bcm.power_transform,
}


@pytest.fixture(params=FITTERS)
def fit(request):
    return FITTERS[request.param]


@pytest.fixture
def data():
    data = panel(groups=12)[["y", "x", "f", "g"]]
    k = np.random.default_rng(0).integers(1, 10, len(data))
    return data.assign(y=data.y.round(), k=k, real=k * 1.0, a=k > 6, b=k % 2 == 0)


def _linear(text, data):
    return bcm.boxcoxmix(text, data, k_mass=1, lmbda=1).fit()


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("y ~ x + (1 | g)", ("y ~ x", [(("g",), None)])),
        ("y~(1|g)", ("y ~ 1", [(("g",), None)])),
        ("y ~ (1 | `my id`) + x - 1", ("y ~ x - 1", [(("my id",), None)])),
        ("y ~ x + (x | factor(g)) + z", ("y ~ x + z", [(("g",), "~ x")])),
        ("y ~ x + (1 + log(x) | site.id)", ("y ~ x", [(("site.id",), "~ 1 + log(x)")])),
        ("y ~ I(a | b) + (0 + x | g)", ("y ~ I(a | b)", [(("g",), "~ 0 + x")])),
        ("y ~ (x | a / C(b))", ("y ~ 1", [(("a",), "~ x"), (("a", "b"), "~ x")])),
        ("y ~ (1 | a:b) + x + (1 | c)", ("y ~ x", [(("a", "b"), None), (("c",), None)])),
        ("y ~ Q('a|b') + I(~a)", ("y ~ Q('a|b') + I(~a)", [])),
    ],
)
def test_random_terms_are_split_off(text, parts):
    assert split_random(text) == parts


def test_lme4s_intercept_is_groups(fit, data):
    expected = fit("y ~ x", data, groups="g").llf
    for groups in (None, "g", data.g.astype(str)):
        assert fit("y ~ x + (1 | g)", data, groups=groups).llf == pytest.approx(expected)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y ~ I(k^2)", "y ~ I(real**2)"),
        ("y ~ I(k ^ -1) + I(2^k) + I(k^(1/3))", "y ~ I(1 / real) + I(2**real) + np.cbrt(real)"),
        ("y ~ I(k**-1)", "y ~ I(1 / real)"),
        ("y ~ np.reciprocal(k)", "y ~ I(1 / real)"),
        ("y ~ I(k**25)", "y ~ I(real**25)"),
        ("y ~ np.log((k * 10**17)**2)", "y ~ np.log(real)"),
        ("y ~ I(k & 1)", "y ~ b"),
        ("y ~ I(k.astype(str) == '3')", "y ~ I(real == 3)"),
        ("y ~ I(a | b)", "y ~ np.logical_or(a, b)"),
        ("y ~ I(a == TRUE)", "y ~ a"),
        ("y ~ log(k) + sqrt(k) + sin(pi * x)", "y ~ np.log(k) + np.sqrt(k) + np.sin(np.pi * x)"),
        ("y ~ factor(k // 4) + as.factor(f)", "y ~ C(k // 4) + f"),
        ("y ~ (x + k + a)^2", "y ~ x * k + x * a + k * a"),
        ("y ~ log(dose.mg)", "y ~ np.log(k)"),
        ("y ~ np.log(huge**2)", "y ~ np.log(k)"),
    ],
)
def test_what_is_meant_is_fitted(data, written, meant):
    data = data.assign(**{"dose.mg": data.k, "huge": data.k * 10**17})
    res, expected = _linear(written, data), _linear(meant, data)
    assert res.llf == pytest.approx(expected.llf)
    assert bcm.power_transform(written, data).llf == pytest.approx(
        bcm.power_transform(meant, data).llf
    )
    with quiet():
        loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(
        loaded.predict(data.tail(2), "linear"), expected.predict(which="linear").tail(2)
    )


@pytest.mark.parametrize(
    "term", ["C(k // 5)", "pd.Categorical(k // 5)", "I((k // 5).astype('category'))"]
)
def test_levels_from_integers_are_named_as_integers(data, term):
    assert list(_linear(f"y ~ {term}", data).fe_params.index) == [f"{term}[T.1]"]


def test_cbind_lists_responses():
    trial = load("betablocker").rename(columns={"Deaths": "s", "Total": "n"})
    fits = [
        bcm.mixglm(f"{left} ~ 1", trial, family=F.Binomial(), k_mass=1).fit().llf
        for left in ("cbind(s, n - s)", "s + I(n - s)")
    ]
    assert fits[0] == fits[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x + (1 | f + g)", r"\(1 \| a/b\)"),
        ("y ~ x + (1 | g // 2)", "Add a column for"),
        ("y ~ x + (x || g)", r"uncorrelated.*\(x \| g\)"),
        ("y ~ (1 | g) + (0 + x | g)", "uncorrelated"),
        ("y ~ x | g", r"\(1 \| g\).*I\(a \| b\)"),
        ("y ~ x * (1 | g)", "term of their own"),
        ("y ~ (1 | gg)", "no column 'gg'"),
        ("y ~ x + k^2", r"Write I\(k\*\*2\)"),
        ("y ~ (k - 1)**2", r"Write I\(\(k - 1\)\*\*2\)"),
        ("y ~ log(k)^2", r"Write I\(log\(k\)\*\*2\)"),
        ("y ~ I(a ^ b)", r"I\(a\*\*b\).*I\(a != b\)"),
        ("y ~ I(a + b)", r"I\(1 \* a \+ b\)"),
        ("y ~ I(k > 1 & k < 5)", "each comparison in parentheses"),
        ("y ~ log(k, 10)", r"log10\(x\)"),
        ("y ~ 1 / k", r"I\(1 / x\)"),
        ("y - k ~ x", r"write I\(y - k\)"),
        ("y / k ~ x", r"write I\(y / k\)"),
        ("y * 2 ~ x", r"write I\(y \* 2\)"),
        ("y + 1 ~ x", r"write I\(y \+ 1\)"),
        ("y - 1 ~ x", r"write I\(y - 1\)"),
        ("y^2 ~ x", r"write I\(y\*\*2\)"),
        ("-y ~ x", r"write I\(-y\)"),
        ("y ~ .", r"x \+ f \+ g"),
        ("y ~ poly(x, 2)", r"x \+ I\(x\*\*2\)"),
        ("y ~ x + offset(log(k))", "offset= or exposure="),
        ("y ~ a + b %in% a", "a:b for nesting"),
        ("y ~ I(x - mean(x))", r"center\(x\)"),
        ("y ~ ifelse(a, x, 0)", "np.where"),
        ("y ~ I(!a)", "~a"),
        ("y ~ data$x", "name alone"),
    ],
)
def test_the_rest_is_refused_with_the_spelling_that_works(fit, data, text, message):
    with pytest.raises(ValueError, match=message):
        fit(text, data)


def test_removing_an_absent_term_warns(data):
    with pytest.warns(ValueWarning, match=r"'- k' has no effect.*I\(a - b\)"):
        _linear("y ~ x - k", data)
    assert list(_linear("y ~ x * k - x:k", data).fe_params.index) == ["x", "k"]


def demean(values):
    return values - np.mean(values)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / x.std())",
        "I(k - k.min())",
        "x.rank()",
        "x.shift()",
        "x.cumsum()",
        "pd.qcut(x, 3, labels=False)",
        "pd.cut(x, 3, labels=['low', 'mid', 'high'])",
        "x.clip(upper=x.quantile(0.99))",
        "x.groupby(g).transform('mean')",
        "x.fillna(x.median())",
        "center(demean(x)**2)",
        "I(x > x.median())",
    ],
)
def test_terms_that_read_other_rows_warn_on_new_data(data, term):
    res = _linear(f"y ~ {term}", data)
    assert res.model._sample.formula.exog(data).shape[0] == len(data)  # no warning: the same rows
    with quiet():
        loaded = pickle.loads(pickle.dumps(res))
    for fitted in (res, loaded):
        with pytest.warns(ValueWarning) as caught:
            fitted.predict(data.iloc[8:30])
        assert "depends on the other rows" in str(caught[0].message)


def test_a_response_that_reads_other_rows_warns(data):
    res = bcm.power_transform("I(y / y.mean()) ~ x", data)
    with pytest.warns(ValueWarning, match="depends on the other rows"):
        res.transform(data.head(3))


@pytest.mark.parametrize(
    "term",
    ["standardize(x)", "bs(x, df=4)", "C(k // 4)", "x.fillna(0)", "pd.cut(k, [0, 3, 9])", "f:x"],
)
def test_other_terms_predict_one_row_in_silence(data, term):
    res = _linear(f"y ~ {term}", data)
    assert res.predict(data.iloc[[8]], "linear").item() == pytest.approx(
        res.predict(which="linear")[8]
    )


@pytest.mark.parametrize("corner", [0, 1, 2])
@pytest.mark.parametrize(
    "terms", ["C(amp) * C(load)", "C(amp) / C(load)", "len * C(amp) * C(load)"]
)
def test_empty_cells_lose_their_columns(corner, terms):
    wool = load("wool")
    empty = (wool.amp == 8 + corner) & (wool.load == 40 + 5 * corner)
    text, rest = f"np.log(cycles) ~ {terms}", wool[~empty]
    with pytest.warns(ValueWarning, match="have no rows.*dropped"):
        res = _linear(text, rest)
    with quiet():
        ols = smf.ols(text, rest).fit()
        loaded = pickle.loads(pickle.dumps(res))
    assert (res.llf, res.df_model) == pytest.approx((ols.llf, ols.df_model))
    assert_allclose(loaded.predict(rest, "linear") + 1, ols.fittedvalues)
    assert res.wald_test_terms().df.sum() == ols.df_model
    with pytest.warns(ValueWarning, match="3 rows lie in cells.*empty"):
        loaded.predict(wool, "linear")


def test_collinear_numbers_stay_an_error_beside_an_empty_cell():
    with quiet(), pytest.raises(ValueError, match="'len', 'I.2 . len.' are collinear"):
        _linear(
            "cycles ~ C(amp) * C(load) + len + I(2 * len)", load("wool").query("amp + load > 48")
        )


@pytest.mark.parametrize(
    "terms", ["cr(x, df=4)", "f * cr(x, df=3)", "cc(x, df=4) + cr(k, df=3)", "cr(x, df=3):k"]
)
def test_splines_that_hold_a_constant(data, terms):
    res = _linear(f"y ~ {terms}", data)
    with quiet():
        ols = smf.ols(f"y ~ {terms}", data).fit()
        loaded = pickle.loads(pickle.dumps(res))
    assert res.llf == pytest.approx(ols.llf)
    assert_allclose(loaded.predict(data.tail(3), "linear") + 1, ols.fittedvalues.tail(3), 1e-6)


def test_an_id_as_a_covariate_is_refused_at_once(fit):
    n = 20_000
    data = pd.DataFrame({"y": np.arange(n) % 7 + 1, "id": [f"p{i}" for i in range(n)]})
    with pytest.raises(ValueError, match="limit of 250,000,000 cells.*'id' makes 20,000"):
        fit("y ~ id", data)


def test_the_design_is_patsys(panel):
    data = panel.assign(h=panel.g % 4)
    formula = "C(f, Sum) * C(h) + bs(x, df=4):f + x:signed:C(h)"
    model = bcm.boxcoxmix(f"y ~ {formula}", data, k_mass=1)
    assert_allclose(model.exog, patsy.dmatrix(formula, data), atol=1e-14)
