"""Reading times, nested grouping factors and a σ formula."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import statsmodels_boxcoxmix as bcm
from statsmodels_boxcoxmix._inputs import grouping, model_input
from statsmodels_boxcoxmix._likelihood.design import order_by_group

from .helpers import panel

STEPS = np.array([0, 1, 2, 4, 5])


@pytest.fixture
def data():
    data = panel(groups=12)
    return data.assign(t=np.tile(STEPS, 12), school=data.g // 3, room=data.g % 3)


def read(data, text="y ~ x", formulas=None, **given):
    return model_input.from_formula(text, data, {}, None, "drop", formulas or {}, **given)


def dates(freq, start="2020-03-27", **options):
    return pd.date_range(start, periods=7, freq=freq, **options)


@pytest.mark.parametrize(
    ("times", "first", "step"),
    [
        (pd.Index(np.arange(7) / 2 + 3), 3, 0.5),
        (pd.Index(197 + np.arange(7) / 10, "float32"), 197, 0.1),
        (pd.CategoricalIndex(np.arange(7) * 2), 0, 2),
        (dates("W"), 0, 7),
        (dates("6h"), 0, 0.25),
        (dates("D", tz="Europe/London"), 0, 1),
        (dates("12h", tz="Europe/London"), 0, 0.5),
        (dates("MS"), 0, 1),
        (dates("ME", "2020-01-01", tz="America/New_York"), 0, 1),
        (dates("QE"), 0, 3),
        (dates("YS"), 0, 12),
        (pd.Index([pd.Timestamp("2021-01-30") + pd.DateOffset(months=i) for i in range(7)]), 0, 1),
        (pd.Index([datetime.date(2020, month, 15) for month in range(1, 8)]), 0, 1),
        (pd.timedelta_range("1D", periods=7, freq="12h"), 1, 0.5),
        (pd.period_range("1971Q1", periods=7, freq="Q"), 4, 1),
        (pd.CategoricalIndex(list("gfedcba"), list("gfedcba"), ordered=True), 0, 1),
    ],
)
def test_times_become_evenly_spaced_numbers(data, times, first, step):
    data = data.sample(frac=1, random_state=0)
    sample = read(data.assign(when=times[data.t]), groups="g", time="when", correlation="ar1")
    assert_allclose(sample.data.extras["time"], first + step * data.t, 1e-12)
    model = bcm.boxcoxmix("y ~ x", data.assign(when=times[data.t]), groups="g", time="when")
    for scale in (sample.time_scale, pickle.loads(pickle.dumps(model))._sample.time_scale):
        assert list(scale.labels.astype(str).str[:10]) == list(times[STEPS].astype(str).str[:10])
        assert_allclose(scale.visits, first + step * STEPS)
        new = pd.Series(times[[6, 3]]).reindex(range(3))
        assert_allclose(scale.numbers(new), [first + 6 * step, first + 3 * step, np.nan])


def test_new_dates_may_be_text_but_not_numbers(data):
    scale = read(data.assign(t=dates("MS", "2020-01-01")[data.t]), time="t").time_scale
    assert_allclose(scale.numbers(pd.Series(["2021-01-01", "2020-02-16"])), [12, 1 + 15 / 31])
    with pytest.raises(ValueError, match="The time 3 cannot be compared"):
        scale.numbers(pd.Series([3]))


def test_names_of_visits_serve_an_unstructured_covariance_alone(data):
    data["visit"] = "week " + (3 * data.t).astype(str)
    scale = read(data, groups="g", time="visit", correlation="unstructured").time_scale
    assert list(scale.labels) == [f"week {3 * step}" for step in STEPS]
    with pytest.raises(ValueError, match="unseen time 'week 9'"):
        scale.numbers(pd.Series(["week 9"]))
    with pytest.raises(ValueError, match="labels such as 'week 0'"):
        read(data, groups="g", time="visit", correlation="ar1")


def test_without_times_a_dropped_row_leaves_a_gap(data):
    data = data.sort_values("t", kind="stable")
    data.loc[1, "x"] = np.nan
    arrays = model_input.from_arrays(data.y, data.x, "drop", "ar1", groups=data.g)
    for sample in (read(data, groups="g", correlation="ar1"), arrays):
        assert sample.time_scale is None
        assert_array_equal(sample.data.extras["time"][sample.data.codes == 0], [0, 2, 3, 4])
    assert "time" not in read(data, groups="g").data.extras


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "school", "time": "t"}, "Rows 0 and 5 of the group 0 are both at time 0, and"),
        ({"groups": "g", "correlation": "unstructured"}, "needs time="),
        ({"correlation": "ar1", "time": "t"}, "needs groups"),
        ({"groups": "g", "correlation": "ar2"}, "correlation must be one of 'ar1'"),
        ({"groups": "g", "time": np.full(60, np.inf)}, "'time' is not finite"),
        ({"sigma_formula": "y ~ x"}, "sigma_formula must be a formula with no response"),
        ({"sigma_formula": "~ (1 | g)"}, "no random term"),
    ],
)
def test_bad_arguments_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        bcm.boxcoxmix("y ~ x", data, **options)


def test_a_sigma_formula_drops_its_own_missing_rows(data):
    data.loc[3, "signed"] = np.nan
    sample = read(data, formulas={"sigma_formula": "~ signed"})
    assert sample.sides["sigma_formula"].column_names == ["Intercept", "signed"]
    assert_allclose(sample.data.sides["sigma_formula"][:, 1], data.signed.dropna())


@pytest.mark.parametrize(
    ("terms", "groups", "inner", "slopes"),
    [
        ("(1 | school/room)", None, "room", ([], [])),
        ("(x | school/room)", "school", "room", (["x"], ["x"])),
        ("(1 | room:school) + (x | school)", None, "room", (["x"], [])),
        ("(x | g) + (1 | school)", None, "g", ([], ["x"])),
        ("(1 | school) + (1 | g)", None, "g", ([], [])),
        ("(1 | g)", "school", "g", ([], [])),
        ("(1 | school:room)", "school", "room", ([], [])),
    ],
)
def test_two_nested_levels(data, terms, groups, inner, slopes):
    data = data.sample(frac=1, random_state=0)
    sample = read(data, f"y ~ x + {terms}", groups=groups, time="t")
    assert_array_equal(sample.data.codes, data.school)
    assert_array_equal(sample.data.inner_codes, data.g)
    assert (sample.inner_name, sample.inner_labels.names) == (inner, ["school", inner])
    assert list(sample.inner_labels[data.g]) == list(zip(data.school, data[inner], strict=True))
    assert (sample.slopes, sample.inner_slopes) == slopes
    new = pd.DataFrame({"g": [4, 99, 4], "room": [1, 7, 1]})
    assert list(grouping.new_inner_places(sample, new, np.array([1, 1, -1]))) == [4, -1, -1]
    assert grouping.new_inner_labels(sample, data[["x"]]) is None


@pytest.mark.parametrize(
    ("terms", "groups", "message"),
    [
        ("(1 | school) + (1 | room)", None, r"crossed.*power_transform.*\(1 \| school/room\)"),
        ("(1 | room)", "school", "crossed.*power_transform"),
        ("(1 | school/room/f)", None, "3 grouping factors.*two nested levels"),
        ("(1 | g/f)", "school", "3 grouping factors"),
        ("(1 | school)", "g", "groups must be the outer level"),
        ("(1 | g/room)", None, "same groups"),
        ("(1 | g/t)", None, "has one row"),
        ("(1 | f:g)", None, "Add a column for f:g"),
        ("(1 | school) + (0 + x | g)", None, "leave out the intercept"),
    ],
)
def test_other_groupings_are_refused(data, terms, groups, message):
    with pytest.raises(ValueError, match=message):
        bcm.boxcoxmix(f"y ~ x + {terms}", data, groups=groups)


@pytest.mark.parametrize("model", [bcm.MixGLM, bcm.BoxCoxLogitMix])
def test_glms_refuse_the_models_of_errors(data, model):
    data["won"] = 1 * (data.wins > 5)
    for name, value in {"sigma_formula": "~ x", "correlation": "ar1", "time": data.t}.items():
        with pytest.raises(ValueError, match=f"{name} belongs.*{model.__name__} does not"):
            model.from_formula("won ~ x", data, groups="g", **{name: value})
        with pytest.raises(ValueError, match=f"{name} belongs"):
            model(data.won, data.x, data.g, **{name: value})
    with pytest.raises(ValueError, match="nested levels"):
        model.from_formula("won ~ x + (1 | school/room)", data)


@pytest.mark.parametrize("shuffled", [False, True])
def test_rows_are_ordered_by_group_and_time_and_ties_keep_their_order(shuffled):
    rng = np.random.default_rng(0)
    codes, times = rng.integers(30, size=300), rng.integers(-4, 4, 300) / 3
    if not shuffled:
        codes = np.sort(codes)
    places = np.arange(300)
    assert np.array_equal(places[order_by_group(codes, times)], np.lexsort((times, codes)))
    assert np.array_equal(places[order_by_group(codes)], np.argsort(codes, kind="stable"))
