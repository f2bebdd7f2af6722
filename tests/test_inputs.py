"""Data as people bring them: the clean result, or an error that names the cause."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PrecisionWarning, ValueWarning

import statsmodels_boxcoxmix as bcm
from statsmodels_boxcoxmix._inputs.new_data import NewData

from .helpers import F, model_of, naive_llf, panel

FITTERS = {
    "box-cox": lambda data, rhs="x + f", **kw: bcm.boxcoxmix(
        f"y ~ {rhs}", data, k_mass=2, **kw
    ).fit(),
    "poisson": lambda data, rhs="x + f", **kw: bcm.mixglm(
        f"y ~ {rhs}", data, family=F.Poisson(), k_mass=2, **kw
    ).fit(),
    "odds": lambda data, rhs="x + f", **kw: bcm.boxcox_logitmix(
        f"y + losses ~ {rhs}", data, k_mass=2, lmbda=0.1, **kw
    ).fit(),
    "power": lambda data, rhs="x + f", **kw: bcm.power_transform(f"y ~ {rhs}", data, **kw),
}


@pytest.fixture
def clean():
    data = panel(groups=12)
    return data.assign(y=data.y.round(), x=(data.x * 8).round())[["y", "x", "f", "g", "losses"]]


@pytest.fixture(params=FITTERS)
def fit(request):
    return FITTERS[request.param]


def _numbers_as(dtype):
    return lambda d: d.astype({"y": dtype, "x": dtype})


def _with_empty_rows(d):
    return d.reindex(range(-2, len(d) + 3))


FORMS = {
    **{
        dtype: _numbers_as(dtype)
        for dtype in ["Int64", "Float64", "int8", "float32", "object", "double[pyarrow]"]
    },
    "decimal": lambda d: d.assign(x=d.x.map(Decimal)),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "nullable with NA": lambda d: _with_empty_rows(d).convert_dtypes(),
    "object with NA": lambda d: _with_empty_rows(d).convert_dtypes().astype(object),
    "empty rows": _with_empty_rows,
    "lists": lambda d: d.to_dict("list"),
    "polars": lambda d: pl.from_pandas(_with_empty_rows(d)),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicated index": lambda d: d.set_axis(d.index // 7),
    "multi-level index": lambda d: d.set_index(["g", "f"], drop=False),
    "text groups": lambda d: d.assign(g="site " + d.g.astype(str)),
    "date groups": lambda d: d.assign(g=pd.to_datetime(d.g, unit="D")),
    "unused levels": lambda d: d.assign(
        g=pd.Categorical(d.g, range(-3, 20)), f=pd.Categorical(d.f, list("zabcd"))
    ),
    "timestamps": lambda d: d.assign(x=(1.7e9 + d.x * 3600).astype("int64")),
    "years": lambda d: d.assign(x=d.x + 1990),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(clean, fit, form):
    data = FORMS[form](clean)
    before = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    res = fit(data, groups="g")
    assert res.llf == pytest.approx(fit(clean, groups="g").llf, abs=1e-7)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)
    if before is not None and hasattr(res, "fittedvalues"):
        used = data.dropna()
        pd.testing.assert_index_equal(res.fittedvalues.index, used.index)
        assert_allclose(res.predict(used), res.fittedvalues)


def test_groups_as_a_vector(clean, fit):
    expected = fit(clean, groups="g").llf
    for groups in (clean.g.sample(frac=1, random_state=0), clean.g.tolist(), clean.g.to_numpy()):
        assert fit(clean, groups=groups).llf == pytest.approx(expected)
    with pytest.raises(ValueError, match="index of groups"):
        fit(clean, groups=clean.g.set_axis(clean.index + 5))
    with pytest.raises(ValueError, match="groups has 3 values for 60 rows"):
        fit(clean, groups=[1, 2, 3])
    with pytest.raises(ValueError, match="no column 'gg'"):
        fit(clean, groups="gg")


def test_subset_with_groups_and_missing_values(clean, fit):
    data = clean.astype({"f": "category"}).sample(frac=1, random_state=1)
    data.loc[[3], "y"] = data.loc[[8], "x"] = data.loc[[20], "g"] = np.nan
    chosen = data.f != "a"
    expected = fit(data[chosen].dropna().astype({"f": str}), groups="g")
    for subset in (chosen, chosen.sort_index(), chosen.to_numpy(), data.index[chosen]):
        for groups in ("g", data.g.to_numpy(), data.g.sort_index()):
            res = fit(data, groups=groups, subset=subset)
            assert (res.llf, res.nobs) == (pytest.approx(expected.llf), expected.nobs)


def test_awkward_column_names(clean, fit):
    expected = fit(clean, groups="g").llf
    for name, term in [
        ("body mass", "Q('body mass')"),
        ("body mass", "`body mass`"),
        ("âge", "âge"),
        ("sigma", "sigma"),
        ("lmbda", "lmbda"),
        ("C", "C"),
    ]:
        res = fit(
            clean.rename(columns={"x": name, "g": "école id"}), f"{term} + f", groups="école id"
        )
        assert res.llf == pytest.approx(expected)
        assert res.params.index.is_unique
        assert str(res.summary())


def test_own_parameters_give_way_to_covariates(clean):
    res = FITTERS["box-cox"](
        clean.assign(sigma=clean.x, lmbda=clean.losses), "sigma + lmbda", groups="g"
    )
    assert list(res.fe_params.index) == ["sigma", "lmbda"]
    assert (res.params["sigma_"], res.params["lmbda_"]) == (res.sigma, res.lmbda)


@pytest.mark.parametrize("text", ["1,5", "n/a", "3-"])
@pytest.mark.parametrize("column", ["y", "x"])
def test_numbers_read_as_text(clean, fit, column, text):
    for values in (clean[column].astype(object), clean[column].astype(str)):
        values[7] = text
        with pytest.raises(
            ValueError, match=f"'{column}' is not numeric: it holds the text '{text}'"
        ):
            fit(clean.assign(**{column: values}))


@pytest.mark.parametrize(
    ("change", "rhs", "message"),
    [
        ({"y": 3.0, "losses": 0}, "x", "'y' is constant"),
        ({"y": lambda d: d.y.mask(d.index == 4, np.inf)}, "x", "'y' is not finite: inf in row 4"),
        ({"x": lambda d: d.x.mask(d.index == 4, -np.inf)}, "x", "'x' is not finite"),
        ({"x": np.nan}, "x", "No rows are left.*'x' is missing in 60 of 60"),
        ({"f": lambda d: ("a " + d.f).mask(d.index == 4, "a\xa0b")}, "f", "differ only in spaces"),
        ({"x": pd.Timestamp("2020-01-01")}, "x", "'x' holds datetime"),
        (
            {"f": lambda d: d.f.mask(d.index == 4, "a ")},
            "f",
            "'f' has labels that differ only in spaces",
        ),
        ({}, "xx", "'xx', which is not a column.*Did you mean 'x'"),
    ],
)
def test_bad_columns(clean, fit, change, rhs, message):
    with pytest.raises(ValueError, match=message):
        fit(clean.assign(**change), rhs)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(y - 5) ~ x", {}, "not positive.*'yeo-johnson'.*'bcn'"),
        ("f ~ x", {}, "'f' is not numeric"),
        ("y ~ x + losses + I(2 * x + 1)", {}, r"covariates 'x', 'I\(2 \* x \+ 1\)' are collinear"),
        ("y ~ I(0 * x + 0.1)", {}, "is constant"),
        ("y ~ f - 1", {}, "write no '- 1'"),
        ("y + x ~ f", {}, "one response"),
        ("x", {}, "needs a response"),
        ("y ~ x", {"groups": "g", "k_mass": 13}, "more mass points than groups.*'g' is 12"),
        ("y ~ x", {"groups": [1] * 60}, "more mass points than groups"),
        ("y ~ x", {"k_mass": 10**9}, "limit of 200"),
        ("y ~ x", {"k_mass": 2.5}, "positive integer"),
        ("y ~ x", {"kmass": 2}, "Unknown keyword 'kmass'. Did you mean 'k_mass'"),
        ("y ~ x", {"transformation": "log"}, "transformation must be one of"),
        ("y ~ x", {"lmbda": np.nan}, "finite number"),
        ("y ~ x", {"lmbda_bounds": (1, 0)}, "ascending"),
        ("y ~ x", {"lmbda_bounds": (-1e9, 1e9)}, "limit"),
        ("y ~ x", {"gamma": 1}, "belongs to"),
        ("y ~ x", {"subset": [False] * 60}, "no rows in the subset"),
    ],
)
def test_bad_models(clean, formula, options, message):
    with pytest.raises(ValueError, match=message):
        bcm.boxcoxmix(formula, clean, **options)


def test_bad_fit_options():
    model = model_of("box-cox")
    with pytest.raises(TypeError, match="start_tol.*ftol"):
        model.fit(tol=0.5)
    for options in [
        {"start": "random"},
        {"method": "bfgs"},
        {"cov_type": "HAC"},
        {"maxitr": 5},
        {"start_tol": 1},
        {"maxiter": 0},
        {"rng": "x"},
        {"n_jobs": 0},
    ]:
        for call in (model.fit, model.select_k, model.profile_lmbda):
            with pytest.raises(ValueError, match=next(iter(options))):
                call(**options)
    with pytest.raises(ValueError, match="limit of 10000"):
        model.profile_lmbda(range(10**9))
    with pytest.raises(ValueError, match="limit of 200"):
        model.select_k(10**6)


def test_arrays_with_missing_values(clean):
    y, x = clean.y.mask(clean.index == 2), clean[["x"]].sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="'y' is not finite.*missing='drop'"):
        bcm.BoxCoxMix(y, x, clean.g)
    res = bcm.BoxCoxMix(y, x, clean.g, k_mass=2, missing="drop").fit()
    assert_allclose(
        res.params, FITTERS["box-cox"](clean.drop(2), "x", groups="g").params, rtol=1e-7
    )
    lists = bcm.BoxCoxMix(
        [*clean.y, None], [[v] for v in [*clean.x, 1]], [*clean.g, 0], k_mass=2, missing="drop"
    )
    assert lists.fit().llf == pytest.approx(FITTERS["box-cox"](clean, "x", groups="g").llf)


def test_the_model_is_immune_to_later_changes(clean):
    y, x = clean.y.to_numpy(copy=True), clean[["x"]].to_numpy(copy=True)
    model, expected = (bcm.BoxCoxMix(a, b, k_mass=1) for a, b in [(y, x), (y.copy(), x.copy())])
    y[:], x[:] = 1, 1
    assert model.fit().llf == expected.fit().llf


def test_formulas_see_the_callers_names(clean):
    def half(values):
        return values / 2

    weight = clean.x.to_numpy()
    expected = bcm.boxcoxmix("y ~ x", clean, k_mass=1).fit().llf
    assert bcm.boxcoxmix("y ~ half(x)", clean, k_mass=1).fit().llf == pytest.approx(expected)
    assert bcm.BoxCoxMix.from_formula("y ~ weight", clean, k_mass=1).fit().llf == pytest.approx(
        expected
    )
    assert bcm.power_transform("y ~ half(weight)", clean).llf == pytest.approx(expected)
    assert half(weight).shape == (60,)


def test_transforms_and_missing_values(clean):
    data = clean.assign(x=clean.x.mask(clean.index == 5))
    for rhs in ("center(x)", "bs(x, df=4)", "I(x > 15)", "C(x // 10)"):
        res, expected = (
            bcm.boxcoxmix(f"y ~ {rhs}", d, k_mass=1).fit() for d in (data, data.dropna())
        )
        assert_allclose(res.params, expected.params)
        assert_allclose(res.predict(data.tail(3)), res.fittedvalues.tail(3))
    assert bcm.boxcoxmix("y ~ x.fillna(0)", data).nobs == 60
    assert bcm.boxcoxmix("y ~ x.shift(1)", clean).nobs == 59


def test_groups_of_one_row_and_a_single_group(clean):
    fit = FITTERS["box-cox"]
    assert fit(clean, groups=np.arange(60)).llf == pytest.approx(fit(clean).llf)
    one, none = (
        bcm.boxcoxmix("y ~ x", clean, groups=groups, k_mass=1).fit()
        for groups in (["all"] * 60, None)
    )
    assert_allclose(one.bse, none.bse)
    with pytest.raises(ValueError, match="more than one"):
        one.model.fit(cov_type="robust")


@pytest.mark.parametrize("name", ["box-cox", "poisson", "odds"])
def test_huge_groups_do_not_underflow(name):
    res = model_of(name, panel(groups=6, size=5000)).fit()
    assert res.llf == pytest.approx(naive_llf(name, res), rel=1e-11)
    assert_allclose(res.posterior[1], [1, 0, 0, 1, 0, 0], atol=1e-12)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_extreme_units(unit):
    data, lmbda = panel(), 2 if unit < 1 else -2
    expected = model_of("box-cox", lmbda=lmbda).fit()
    with pytest.warns(PrecisionWarning, match="normalize=True"):
        model_of("box-cox", data.assign(y=data.y * unit), lmbda=lmbda).fit()
    res = model_of("normalized", data.assign(y=data.y * unit), lmbda=lmbda).fit()
    assert res.model.loglike(res.params) + 150 * np.log(unit) == pytest.approx(expected.llf)
    assert_allclose(res.tvalues[:3], expected.tvalues[:3], rtol=1e-6)
    for name in ("gamma", "inverse-gaussian", "gaussian"):
        scaled = model_of(name, data.assign(y=data.y * unit)).fit()
        assert scaled.llf + 150 * np.log(unit) == pytest.approx(model_of(name).fit().llf)
        assert np.isfinite(scaled.bse).all()


def test_a_response_close_to_its_mean():
    data = panel()
    close = data.assign(y=1000 + np.log(data.y) / 3)
    res = model_of("normalized", close).fit()
    assert res.converged
    assert res.llf == pytest.approx(naive_llf("normalized", res), abs=1e-6)
    assert_allclose(res.tvalues[:3], model_of("fixed").fit().tvalues[:3], rtol=0.01)
    assert res.profile.conf_int() == (-3, 3)


@pytest.mark.parametrize("lmbda", [1, None])
def test_a_gross_outlier_gets_its_own_point(lmbda):
    data = panel()
    data.loc[0, "y"] = 1e9
    res = model_of("normalized", data, groups=None, k_mass=3, lmbda=lmbda).fit(cov_type="joint")
    assert res.converged
    assert res.mass_probs[-1] == pytest.approx(1 / 150)
    assert np.isfinite(res.bse).all()
    if lmbda is None:
        low, high = res.profile.conf_int()
        assert (high - low) / 3.92 == pytest.approx(res.bse["lmbda"], rel=0.05)


def test_an_outlier_beyond_the_digits_of_a_float_is_named():
    data = panel()
    data.loc[0, "y"] = 1e12
    with pytest.warns(ConvergenceWarning, match="rounding error decides"):
        res = model_of("normalized", data, groups=None, k_mass=3, lmbda=3).fit()
    assert not res.converged
    assert "rounding" in res.flags


def test_a_tiny_lmbda_acts_as_zero():
    tiny, zero = (model_of("box-cox", lmbda=value).fit() for value in (2.7e-15, 0))
    assert_allclose(tiny.params, zero.params, rtol=1e-9)
    assert_allclose(
        tiny.get_prediction().summary_frame(), zero.get_prediction().summary_frame(), rtol=1e-7
    )


@pytest.mark.parametrize("name", bcm.datasets.names())
def test_data_sets_are_complete_and_credited(name):
    data = bcm.datasets.load(name)
    assert data.notna().all(axis=None)
    assert data.attrs["source"]
    assert "GPL" in data.attrs["licence"]


@pytest.mark.parametrize("unit", [1e3, 1e12])
def test_bcn_does_not_depend_on_large_units(unit):
    data = panel()
    res, expected = (model_of("bcn", data.assign(bent=data.bent * u)).fit() for u in (unit, 1))
    assert res.llf + 150 * np.log(unit) == pytest.approx(expected.llf)
    assert (res.lmbda, res.gamma / unit) == pytest.approx(
        (expected.lmbda, expected.gamma), rel=1e-4
    )


GROUP_VECTORS = {
    "text": lambda d: d.g.astype(str),
    "array": lambda d: d.g.to_numpy(),
    "list of text": lambda d: d.g.astype(str).tolist(),
    "shifted": lambda d: d.g + 1,
    "categorical": lambda d: d.g.astype("category"),
    "renamed": lambda d: d.g.rename("id"),
}


@pytest.mark.parametrize("form", GROUP_VECTORS)
def test_new_data_find_the_column_that_the_groups_came_from(clean, form):
    res, named = (FITTERS["box-cox"](clean, groups=g) for g in (GROUP_VECTORS[form](clean), "g"))
    new = clean.assign(g=clean.g + 1)  # so the last group is unseen
    for fitted in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(fitted.predict(new), named.predict(new), rtol=1e-6)
    assert len(res.predict_posterior(new)) == 12


def test_groups_that_no_column_holds_are_not_dropped_in_silence(clean):
    def places(model, data, given=None, marginal=False):
        return NewData.read(model._sample, data).group_places(given, marginal)

    twice = clean.assign(copy=clean.g)
    for model in (
        bcm.boxcoxmix("y ~ x", clean, groups=clean.g // 2),
        bcm.boxcoxmix("y ~ x", twice, groups=clean.g.to_numpy()),
        bcm.boxcoxmix("y ~ x", clean, groups=(clean.g // 2).rename("pair")),
        bcm.BoxCoxMix(clean.y, clean[["x"]], clean.g.to_numpy()),
    ):
        with pytest.warns(ValueWarning, match="groups=.*marginal=True"):
            assert places(model, twice) is None
        assert places(model, twice, marginal=True) is None
        assert places(model, twice, model.groups).min() == 0
    for groups in ("g", clean.g):
        assert places(bcm.boxcoxmix("y ~ x", clean, groups=groups), clean[["x"]]) is None


@pytest.mark.parametrize("first", [10**17, 2**63, 10**30])
@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_huge_ids_with_a_gap_stay_exact(clean, first, gap):
    ids = [gap, *(first + int(g) for g in clean.g[1:])]
    columns = clean.to_dict("list") | {"g": ids}
    records = [dict(zip(columns, row)) for row in zip(*columns.values())]  # noqa: B905
    for data, groups in [(clean, ids), (clean, tuple(ids)), (columns, "g"), (records, "g")]:
        assert bcm.boxcoxmix("y ~ x", data, groups=groups).n_groups == 12
    res = FITTERS["box-cox"](clean, groups=ids)
    assert_allclose(res.predict(clean, groups=ids)[1:], res.fittedvalues)
    if first < 2**64:
        assert bcm.boxcoxmix("y ~ C(g)", columns).df_model == 11


def test_ids_that_are_floats_already_warn(clean):
    with pytest.warns(ValueWarning, match="rounded to one"):
        bcm.boxcoxmix("y ~ x", clean, groups=clean.g * 4 + 1e17)


def test_a_covariate_whose_squares_overflow_is_not_called_constant():
    data = panel()
    with pytest.raises(ValueError, match="'x' is too large"):
        bcm.boxcoxmix("y ~ x", data.assign(x=data.x * 1e200))
