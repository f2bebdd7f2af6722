"""The default search: the global maximum, on known and on simulated data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import statsmodels_boxcoxmix as bcm

from .helpers import (
    MODELS,
    STRENGTH,
    fit_of,
    load,
    model_of,
    naive_llf,
    oxboys_fit,
    panel,
    quiet,
    reference,
)


@pytest.mark.parametrize(
    "case", reference("best_known"), ids=lambda c: f"{c['data']}-{c['k_mass']}"
)
def test_reaches_the_best_known_disparity(case):
    for lmbda, best in [(1, case["disparity_at_1"]), (None, case["disparity"])]:
        options = {"groups": case["groups"], "k_mass": case["k_mass"], "lmbda": lmbda}
        res = bcm.boxcoxmix(case["formula"], load(case["data"]), **options).fit()
        assert res.converged
        assert res.disparity <= best + 0.01
        assert naive_llf("box-cox", res) == pytest.approx(res.llf, abs=1e-5)


def test_the_headline_fit():
    res = oxboys_fit()
    assert res.lmbda == pytest.approx(-1.90, abs=0.005)
    assert res.disparity <= 861.10
    assert (res.df_modelwc, res.nobs, res.n_groups) == (17, 234, 26)
    assert res.aic == pytest.approx(res.disparity + 34)
    assert res.bic == pytest.approx(res.disparity + 17 * np.log(234))
    assert res.info_criteria("bic_groups") == pytest.approx(res.disparity + 17 * np.log(26))
    entropy = stats.entropy(res.posterior, axis=1).sum()
    assert res.info_criteria("icl") == pytest.approx(res.bic + 2 * entropy)
    mixing = [f"mass_point[{k}]" for k in range(8)] + [f"mass_prob[{k}]" for k in range(7)]
    assert list(res.params.index) == ["age", *mixing, "sigma", "lmbda"]
    assert np.all(np.diff(res.mass_points) > 0)
    assert_array_equal(res.model.fit().params, res.params)


def test_one_point_is_least_squares(panel):
    res = model_of("fixed", k_mass=1).fit()
    ols = smf.ols("np.log(y) ~ x + f", panel).fit()
    assert_allclose(res.fe_params, ols.params[1:])
    assert_allclose(res.mass_points, ols.params.iloc[0])
    assert res.llf == pytest.approx(ols.llf - np.log(panel.y).sum())
    assert_allclose(res.resid_transformed, ols.resid, atol=1e-12)
    assert_allclose(res.fittedvalues_transformed, ols.fittedvalues)
    plain = bcm.BoxCoxMix(panel.y, k_mass=1).fit()
    assert plain.lmbda == pytest.approx(stats.boxcox(panel.y)[1], abs=1e-6)


def test_normalize_is_the_same_fit_in_the_units_of_y():
    plain, normalized = oxboys_fit(), oxboys_fit(normalize=True)
    slope = stats.gmean(plain.model.endog) ** (1 - plain.lmbda)
    assert normalized.llf == plain.llf
    assert_allclose(normalized.fe_params, plain.fe_params * slope)
    assert_allclose(normalized.fittedvalues, plain.fittedvalues)


def test_arrays_give_the_formulas_fit(oxboys):
    y, x, g = (oxboys[name].to_numpy() for name in ("height", "age", "boy"))
    for exog in (x, np.column_stack([np.ones(len(x)), x]), np.column_stack([x, np.ones(len(x))])):
        res = bcm.BoxCoxMix(y, exog, g, k_mass=8).fit()
        assert isinstance(res.params, np.ndarray)
        assert_allclose(res.params, oxboys_fit().params, rtol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_no_start_climbs_higher_on_new_data(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=80)
    y = np.exp(0.2 * (x + rng.choice([0, 2.5, 6], 80) + rng.normal(size=80)))
    model = bcm.BoxCoxMix(y, x, k_mass=4)
    res = model.fit()
    with quiet():
        for lmbda in rng.uniform(-2, 2, 12):
            t = bcm.box_cox(y, lmbda)
            start = [0.2, *rng.choice(t - 0.2 * x, 4), 0.25, 0.25, 0.25, t.std() / 5, lmbda]
            assert model.fit(start).llf <= res.llf + 1e-6


def test_overlapping_components_are_polished():
    quantiles = [
        stats.norm.ppf((np.arange(n) + 0.5) / n, mean) for n, mean in [(300, 10), (100, 12)]
    ]
    res = bcm.BoxCoxMix(np.concatenate(quantiles), k_mass=2, lmbda=1).fit()
    assert res.mass_probs.max() == pytest.approx(0.746, abs=0.001)


@pytest.mark.parametrize("lmbda", [1, None])
def test_a_collapse_is_never_converged(lmbda):
    with pytest.warns(ConvergenceWarning, match="collapsed") as caught:
        res = bcm.BoxCoxMix([1, 2, 3] * 5, k_mass=3, lmbda=lmbda).fit()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert not res.converged
    assert "collapsed" in str(res.summary())
    assert res.model.select_k(4).k_mass < 3


@pytest.mark.parametrize(
    ("name", "formula", "k"), [("fabric", "faults ~ np.log(length)", 7), ("strength", STRENGTH, 4)]
)
def test_spikes_are_flagged_and_never_selected(name, formula, k):
    model = bcm.boxcoxmix(formula, load(name), k_mass=k)
    with pytest.warns(EstimationWarning, match="spike"):
        assert "spike" in str(model.fit().summary())
    selection = model.select_k(k + 2, criterion="aic")
    assert selection.table.spike.tolist() == [False] * (k - 1) + [True] * 3
    assert selection.k_mass < k


def test_true_clusters_in_a_small_sample_are_no_spike():
    y = np.repeat([10, 20, 30, 40], 5) + np.random.default_rng(0).normal(0, 0.2, 20)
    assert bcm.BoxCoxMix(y, k_mass=4, lmbda=1).fit().flags == ()


def test_too_few_iterations_are_reported():
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        res = bcm.boxcoxmix("users ~ 1", load("wwwusage"), k_mass=4).fit(maxiter=2)
    assert not res.converged
    assert "Not converged" in str(res.summary())


def test_lmbda_on_a_bound_is_noted():
    res = oxboys_fit(lmbda_bounds=(-1, 1))
    assert res.lmbda == -1
    assert res.llf == pytest.approx(oxboys_fit(lmbda=-1).llf)
    assert "on a bound" in str(res.summary())
    assert res.profile.conf_int()[0] == -1
    assert res.test_lmbda(2).statistic == pytest.approx(2 * (res.llf - oxboys_fit(lmbda=2).llf))


@pytest.mark.parametrize("name", MODELS)
def test_history_falls_to_the_fit(name):
    res = fit_of(name)
    history = res.history
    assert len(history) > 2
    assert np.all(np.diff(history.disparity) <= 1e-9)
    assert history.disparity.iloc[-1] == res.disparity
    assert_allclose(history.iloc[-1, 1:], res.mass_points)


def test_start_params_climb_to_the_nearest_maximum():
    res = fit_of("box-cox")
    again = res.model.fit(res.params + 0.5 * res.bse)
    assert_allclose(again.params, res.params, rtol=1e-6)
    assert again.history.disparity.iloc[0] == pytest.approx(
        -2 * res.model.loglike(res.params + 0.5 * res.bse)
    )


@pytest.mark.parametrize(
    ("name", "size"), [("box-cox", 1), ("box-cox", 4), ("poisson", 8), ("odds", 4)]
)
def test_large_data_are_polished_on_every_row(name, size):
    res = model_of(name, panel(groups=20_000 // size, size=size)).fit()
    assert res.converged
    assert res.llf == pytest.approx(naive_llf(name, res), rel=1e-11)
    assert np.abs(res.model.score(res.params) * res.bse).max() < 1e-4
    assert res.mass_probs[1] == pytest.approx(1 / 3, abs=0.02)


def test_a_rare_cluster_survives_sampling():
    y = np.random.default_rng(3).normal(50, 1, 30_000)
    y[:10_000] += 5
    y[-3:] += 30
    res = bcm.BoxCoxMix(pd.Series(y), k_mass=3, lmbda=1).fit()
    assert_allclose(res.mass_points + 1, [50, 55, y[-3:].mean()], atol=0.05)


@pytest.mark.parametrize(
    ("n", "levels", "size", "rows"), [(1500, 30, 6, 1), (20_000, 20, 6, 1), (1500, 30, 6, 3)]
)
def test_rare_factor_levels_find_their_mass_points(n, levels, size, rows):
    rng = np.random.default_rng(0)
    f = np.pad(np.repeat(np.arange(1, levels + 1), size), (0, n - levels * size))
    beta, g = np.append(0, rng.normal(0, 3, levels)), np.repeat(np.arange(n), rows)
    means = 50 + beta[f] + rng.choice([0, 5, 11], n, p=[0.5, 0.3, 0.2])
    data = {"y": means[g] + rng.normal(size=n * rows), "f": f[g], "g": g}
    model = bcm.boxcoxmix("y ~ C(f)", data, groups="g", lmbda=1)
    from_truth = model.fit([*beta[1:], 49, 54, 60, 0.5, 0.3, 1])
    assert model.fit().llf >= from_truth.llf - 1e-6


def test_only_a_hopeless_k_goes_without_a_search():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    y = 20 + x + rng.choice([0, 6], 1500) + rng.normal(size=1500)
    model = bcm.BoxCoxMix(y, x, lmbda=1)
    table, searched = model.select_k(5).table, model.select_k(5, search_reps=8).table
    skipped = table["flags"].str.contains("not_searched")
    assert skipped.tolist() == [False, False, False, True, True]
    assert not searched["flags"].str.contains("not_searched").any()
    assert table.bic.idxmin() == searched.bic.idxmin() == 2
    assert np.all(np.diff(table.disparity) < 1e-6)
    assert np.all(table.disparity[~skipped] < searched.disparity[~skipped] + 0.01)
    assert np.all(searched.bic[skipped] > table.bic.min())


@pytest.mark.parametrize("seed", [0, 1, 13])
def test_a_sample_does_not_choose_between_two_tails(seed):
    """A second point may take either tail, and λ then tames the other."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30_000, 4))
    model = bcm.BoxCoxMix(np.exp((x.sum(1) + rng.standard_t(4, 30_000)) / 2), x, k_mass=2)
    starts = [-2, 0, 0.01], [0, 2, 0.99]
    best = max(model.fit([0.5] * 4 + [*start, 0.5, 0]).llf for start in starts)
    assert model.fit().llf > best - 1e-5


@pytest.mark.parametrize(("mixing", "rows", "size"), [("np", 30_000, 1), ("smooth", 9000, 3)])
def test_the_profile_of_large_data_is_that_of_separate_fits(mixing, rows, size):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=rows), np.arange(rows) // size
    z = rng.choice([0, 3, 7], rows // size) + 0.3 * rng.normal(size=rows // size)
    y, options = (8 + (x + z[g] + rng.normal(size=rows)) / 2) ** 2, {"mixing": mixing, "k_mass": 3}
    table = bcm.BoxCoxMix(y, x, g, **options).profile_lmbda(np.linspace(-2, 3, 11)).table
    assert table.converged.all()
    for lmbda, llf in zip(table.lmbda[::2], table.llf[::2], strict=True):
        alone = bcm.BoxCoxMix(y, x, g, lmbda=lmbda, **options).fit()
        assert llf == pytest.approx(alone.llf, abs=0.01)


def test_a_sharp_logit_for_the_masses_keeps_its_likelihood():
    """The classes split at a value of w far from its mean, so the logit's intercept is huge."""
    w = np.append(np.linspace(0, 1, 57), [1.001, 1.002, 1.003])
    y = 10 + 8 * (w > 1) + np.random.default_rng(0).normal(size=60)
    data = pd.DataFrame({"y": y, "w": w})
    model = bcm.boxcoxmix("y ~ 1", data, mass_formula="~ w", k_mass=2, lmbda=1)
    with quiet():
        res = model.fit()
    known = smf.ols("y ~ I(w > 1)", data).fit()
    assert res.llf == pytest.approx(known.llf, abs=1e-3)
    assert model.loglike(res.params) == pytest.approx(res.llf, abs=1e-6)
