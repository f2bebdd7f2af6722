"""The route for large data, against fits that do not take it."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_boxcoxmix as bcm

from .helpers import quiet


@pytest.mark.parametrize("seed", [322, 324, 352])
def test_either_tail_may_take_the_second_point(seed):
    rng = np.random.default_rng(seed)
    rng.choice(2)
    x = rng.normal(size=(8000, 3))
    y = np.exp((x.sum(1) + rng.standard_t(rng.choice([3, 4, 6]), 8000)) / 2)
    model = bcm.BoxCoxMix(y, x, k_mass=2)
    starts = [[-size, 0, 0.002, 0.7, -0.1] for size in (2, 6)]
    starts += [[0, size, 0.998, 0.7, 0.1] for size in (2, 6)]
    best = max(model.fit([0.5] * 3 + start).llf for start in starts)
    assert model.fit().llf > best - 1e-5


def test_a_logit_that_separates_a_sample_comes_back():
    """A mixture of steps fits the first few hundred rows best."""
    rng = np.random.default_rng(16)
    x = rng.normal(size=(3, 25_000))
    passes = rng.random(25_000) < special.expit(0.5 + 0.5 * x[0])
    y = passes * (20 + x.sum(0) + rng.normal(size=25_000))
    one, three = (bcm.BoxCoxMix(y, x.T, k_mass=k, hurdle=True, lmbda=1).fit() for k in (1, 3))
    assert three.llf > one.llf
    assert "separation" not in three.flags


def classes(groups, size, seed=0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    z = (rng.choice([0, 3, 7], groups) + 0.6 * rng.normal(size=groups))[g]
    x, w = rng.normal(size=len(g)), rng.normal(size=groups)[g]
    y = (8 + (x + 0.5 * w + z + rng.normal(size=len(g))) / 2) ** 2
    passes = rng.logistic(size=len(g)) < 0.5 + 0.5 * x + 0.2 * z + rng.normal(size=groups)[g]
    columns = {"y": y, "x": x, "w": w, "g": g, "spent": y * passes, "floored": np.maximum(y, 66)}
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("response", "options"),
    [("y", {}), ("floored", {"censored": (66, None)}), ("spent", {"hurdle": True})],
)
def test_default_errors_are_those_about_the_smooth_fit(response, options):
    formula, data = f"{response} ~ x + w", classes(8000, 5)
    options = options | {"groups": "g", "k_mass": 3, "lmbda": 0.5}
    with quiet():
        res = bcm.boxcoxmix(formula, data, **options).fit()
        smooth = bcm.boxcoxmix(formula, data, mixing="smooth", **options).fit(
            cov_type="conditional"
        )
    assert_allclose(res.bse["w"], np.hypot(smooth.bse, smooth.params - res.params)["w"], rtol=0.02)


def test_a_profile_changes_ridge_between_its_searches():
    data = classes(20_000, 1)
    table = bcm.boxcoxmix("y ~ x + w", data, k_mass=4).fit().profile.table
    assert table.converged.all()
    for lmbda, llf in zip(table.lmbda[2::7], table.llf[2::7], strict=True):
        with quiet():
            alone = bcm.boxcoxmix("y ~ x + w", data, k_mass=4, lmbda=lmbda).fit()
        assert llf == pytest.approx(alone.llf, abs=0.01 + 1e-4 * (table.llf.max() - llf))


@pytest.mark.parametrize(("size", "mixing"), [(1, "np"), (3, "np"), (3, "smooth")])
def test_choosing_k_from_bins_reaches_each_fits_maximum(size, mixing):
    data = classes(6000, size).iloc[np.random.default_rng(1).random(6000 * size) < 0.8]
    options = {"groups": "g", "mixing": mixing}
    with quiet():
        selection = bcm.boxcoxmix("y ~ x + w", data, **options).select_k(5)
        alone = [bcm.boxcoxmix("y ~ x + w", data, k_mass=k, **options).fit() for k in (2, 3, 4)]
    assert np.all(np.diff(selection.table.disparity) < 1e-6)
    assert np.all(selection.table.disparity.loc[2:4] < [fit.disparity + 0.01 for fit in alone])


@pytest.mark.parametrize("family", [None, "poisson"])
def test_growing_k_reaches_the_searched_maximum(family):
    """From one normal, the counts' second component gains nothing unless it is searched for."""
    rng = np.random.default_rng(9)
    g, x = np.arange(5000) // 5, rng.normal(size=5000)
    eta = x + (rng.choice([-3, 0, 3], 1000) + 0.4 * rng.normal(size=1000))[g]
    y = rng.poisson(np.exp(1 + 0.4 * eta)) if family else 20 + eta + rng.normal(size=5000)
    build = partial(bcm.MixGLM, family=family) if family else bcm.BoxCoxMix
    with quiet():
        chosen, alone = (
            build(y, x, groups=g, mixing="smooth", k_mass=k).fit() for k in ("auto", 3)
        )
    assert chosen.k_mass == 3
    assert chosen.llf == pytest.approx(alone.llf, abs=1e-5)
    assert "not_searched" not in chosen._fit_flags


def test_a_profile_passes_values_of_lmbda_with_no_likelihood():
    """Zeros that are censored values are impossible unless λ > 0."""
    data = classes(2000, 3).eval("y = (y - 70) * (y > 70)")
    with quiet():
        res = bcm.boxcoxmix("y ~ x", data, groups="g", censored=(0, None), k_mass=2).fit()
        res.remove_data()
    assert res.profile.table.llf.max() < res.llf + 1e-6


@pytest.mark.parametrize(("seed", "end"), [(20, 1), (23, 0)])
def test_an_interval_goes_on_along_another_ridge(seed, end):
    """Points that stand in for a continuous intercept have many, close to each other."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=4000)
    y = 30 + x + rng.gamma(2, 1.5, 4000) + rng.normal(size=4000)
    with quiet():
        res, blind = (bcm.BoxCoxMix(y, x, k_mass=6).fit(cov_type="conditional") for _ in range(2))
        assert res.profile.llf == res.llf  # so that the file holds a curve, with no interval yet
        limits = pickle.loads(pickle.dumps(res)).profile.conf_int()
        at_end = bcm.BoxCoxMix(y, x, k_mass=6, lmbda=limits[end]).fit(cov_type="conditional")
    assert res.llf - at_end.llf == pytest.approx(res.profile._drop(0.05), abs=1e-3)

    # An interval that has missed such a ridge is not kept once the table has shown it.
    blind._curve.rugged = None
    assert abs(blind.profile.conf_int()[end] - limits[end]) > 0.1
    assert "The data are large" in str(blind.profile.summary())
    assert_allclose(blind.profile.conf_int(), limits, atol=1e-3)


def test_a_lower_maximum_beside_the_peak_does_not_end_the_interval():
    """Rare levels on other mass points make such maxima, at nearly the same λ."""
    data, chances = classes(7000, 3), 1 / np.arange(1, 41) ** 2
    levels = np.random.default_rng(0).choice(40, 7000, p=chances / chances.sum())
    formula, data = "y ~ x + C(f)", data.assign(f=levels[data.g])
    with quiet():
        res = bcm.boxcoxmix(formula, data, groups="g").fit()
    half = 1.96 * res.bse["lmbda"]
    assert_allclose(np.subtract(res.profile.conf_int(), res.lmbda), [-half, half], rtol=0.05)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"lmbda": -2}),
        ("y", {"lmbda": 2.5}),
        ("I(y - 90)", {"transformation": "yeo-johnson"}),
        ("floored", {"censored": (66, None)}),
        ("np.round(y / 30)", {"resolution": 1}),
        ("spent", {"hurdle": True}),
    ],
)
def test_many_means_at_once_are_those_of_a_few(response, options):
    new = pd.DataFrame({"x": np.linspace(-25, 25, 20_000)})
    with quiet():
        model = bcm.boxcoxmix(f"{response} ~ x", classes(60, 4), groups="g", k_mass=2, **options)
        res = model.fit(cov_type="conditional")
        many, few = (res.get_prediction(rows) for rows in (new, new[::400]))
    assert_allclose(np.asarray(many.predicted)[::400], few.predicted, rtol=1e-7, atol=1e-12)
    assert_allclose(np.asarray(many.se)[::400], few.se, rtol=1e-5, atol=1e-10)
