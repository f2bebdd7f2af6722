"""Invariances, on seeded random data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_boxcoxmix as bcm

from .helpers import model_of, panel, quiet

seeds = st.integers(0, 10_000)
powers = st.floats(-3, 3)
sizes = st.sampled_from([1, 4])
models = st.sampled_from(["box-cox", "yeo-johnson", "poisson", "gamma"])


def _fit(name, data, k=3, **options):
    with quiet():
        return model_of(name, data, rhs="x", k_mass=k, **options).fit()


@given(seeds, sizes, st.integers(-12, 12), st.integers(-9, 9), st.booleans())
def test_units(seed, size, y_power, x_power, flip):
    data, unit = panel(seed, 60 // size, size), 10.0**y_power
    res = _fit("box-cox", data)
    other = _fit(
        "box-cox", data.assign(y=data.y * unit, x=(data.x + 2000) * 10.0**x_power * (-1) ** flip)
    )
    assert other.llf + len(data) * np.log(unit) == pytest.approx(res.llf, abs=1e-6)
    assert other.lmbda == pytest.approx(res.lmbda, abs=1e-5)
    assert_allclose(other.posterior, res.posterior, atol=1e-5)
    with quiet():
        assert_allclose(other.fittedvalues / unit, res.fittedvalues, rtol=1e-5)


@given(seeds, sizes, models)
def test_row_order_and_group_labels(seed, size, name):
    data = panel(seed, 60 // size, size)
    labels = pd.Series(np.random.default_rng(seed).permutation(60)).map("group {}".format)
    res = _fit(name, data)
    other = _fit(name, data.assign(g=data.g.map(labels)).sample(frac=1, random_state=seed))
    assert other.llf == pytest.approx(res.llf, abs=1e-7)
    assert_allclose(other.posterior.loc[labels[res.posterior.index]], res.posterior, atol=1e-5)


@settings(max_examples=10)
@given(seeds, sizes, models)
def test_the_likelihood_never_falls(seed, size, name):
    fits = [_fit(name, panel(seed, 60 // size, size), k) for k in range(1, 5)]
    assert np.all(np.diff([fit.llf for fit in fits]) > -1e-6)
    assert np.all(np.diff(fits[-1].history.disparity) < 1e-8)


@given(st.lists(st.floats(0.05, 20), min_size=1, max_size=6), powers)
def test_box_cox(y, lmbda):
    t = bcm.box_cox(y, lmbda)
    assert_allclose(t, special.boxcox(y, lmbda), rtol=1e-10, atol=1e-14)
    assert_allclose(bcm.inv_box_cox(t, lmbda), y, rtol=1e-9)
    adjusted = bcm.box_cox(y, lmbda, jacobian_adjusted=True)
    assert_allclose(adjusted, t * stats.gmean(y) ** (1 - lmbda), rtol=1e-10)
    assert_allclose(bcm.inv_box_cox(adjusted, lmbda, reference=y), y, rtol=1e-9)


@given(st.lists(st.floats(-10, 10), min_size=1, max_size=6), powers, st.floats(1, 50))
def test_the_families_for_negative_values(y, lmbda, gamma):
    y = np.array(y)
    t = bcm.yeo_johnson(y, lmbda)
    assert_allclose(t, stats.yeojohnson(y, lmbda), rtol=1e-9, atol=1e-12)
    assert_allclose(bcm.inv_yeo_johnson(t, lmbda), y, atol=1e-8)
    t = bcm.bcn(y, lmbda, gamma)
    assert_allclose(t, special.boxcox((y + np.hypot(y, gamma)) / 2, lmbda), rtol=1e-9, atol=1e-11)
    assert_allclose(bcm.inv_bcn(t, lmbda, gamma), y, atol=1e-7)
    root = np.hypot(y, gamma)
    adjusted = bcm.bcn(y, lmbda, gamma, jacobian_adjusted=True)
    assert_allclose(adjusted, t / stats.gmean(((y + root) / 2) ** lmbda / root), rtol=1e-8)


def test_the_functions_keep_labels():
    frame = pd.DataFrame({"a": [1.0, 4.0], "b": [np.nan, np.e]}, index=["u", "v"])
    expected = pd.DataFrame({"a": [0.0, 2.0], "b": [np.nan, 1.0]}, index=["u", "v"])
    pd.testing.assert_frame_equal(bcm.box_cox(frame, pd.Series({"b": 0, "a": 0.5})), expected)
    pd.testing.assert_series_equal(bcm.inv_box_cox(expected.a, 0.5), frame.a)
    assert bcm.box_cox(4, 0.5) == pytest.approx(2)
    with pytest.raises(ValueError, match="'a' is not positive"):
        bcm.box_cox(-frame, 1)
    with pytest.raises(ValueError, match="outside the range"):
        bcm.inv_box_cox([-3.0], 1)
