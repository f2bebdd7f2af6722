"""Means, contrasts and effects in cells, against predictions, emmeans and the bootstrap."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_boxcoxmix as bcm

from .helpers import differences, fit_with, load, model_of, panel, quiet

GRID = {"f": ["a", "b", "c"], "x": [1.5, 2.5]}
KINDS = {
    "normal": ("box-cox", {"mixing": "normal", "k_mass": 1}),
    "hurdle": ("box-cox", {"hurdle": True, "k_mass": 1, "groups": None}),
    "censored": ("box-cox", {"censored": (None, 9.0)}),
    "poisson": ("poisson", {"mixing": "normal", "k_mass": 1}),
    "odds": ("odds", {}),
}


@cache
def data():
    rng = np.random.default_rng(3)
    return panel().assign(side=rng.choice(["east", "west"], 150), n=rng.integers(1, 4, 150))


@cache
def fit_of(kind):
    name, options = KINDS[kind]
    rows = data().assign(y=data().y * (data().n > 1)) if kind == "hurdle" else data()
    with quiet():
        return model_of(name, rows, "x * f", **options).fit(cov_type="joint")


@pytest.fixture(autouse=True)
def _no_warnings_of_truncation():
    with quiet():
        yield


@pytest.mark.parametrize(
    ("kind", "which", "options"),
    [
        ("normal", "mean", {}),
        ("normal", "quantile", {"q": 0.8}),
        ("normal", "cdf", {"y_values": 5}),
        ("hurdle", "mean", {}),
        ("hurdle", "prob-positive", {}),
        ("hurdle", "mean-positive", {}),
        ("hurdle", "quantile", {"q": 0.9}),
        ("censored", "median", {}),
        ("censored", "mean-uncensored", {}),
        ("poisson", "mean", {}),
        ("poisson", "prob", {"y_values": 2}),
        ("odds", "mean", {}),
    ],
)
def test_means_and_their_covariance_by_hand(kind, which, options):
    res, rows = fit_of(kind), data()[:40]
    found = res.get_means({"f": ["a", "c"]}, "side", which, data=rows, **options)
    both = pd.concat([rows.assign(f=f) for f in "ac"], ignore_index=True)

    def by_hand(params):
        moved = pickle.loads(saved)
        moved._estimate.best.x[0] = res.model._inward(params)
        values = moved.predict(both, which, marginal=True, **options)
        return values.groupby([both.f, both.side]).mean().to_numpy()

    saved = pickle.dumps(res)
    assert found.summary_frame().index.tolist() == [(f, s) for f in "ac" for s in ("east", "west")]
    assert_allclose(found.estimate, by_hand(res.params), rtol=1e-7)
    gradient = differences(by_hand, res.params, 1e-4 * res.bse.to_numpy())
    expected = gradient @ res.cov_params().to_numpy() @ gradient.T
    assert_allclose(found.cov_params(), expected, atol=2e-3 * expected.max())
    assert np.all(
        (found.conf_int()[:, 0] < found.estimate) & (found.estimate < found.conf_int()[:, 1])
    )


def test_means_and_contrasts_match_emmeans():
    """emmeans on lm(weight + 1000 ~ Time * Diet) at Time = 21; the ratios by regrid("log")."""
    chicks = load("chickweight").eval("w = weight + 1000")
    model = bcm.boxcoxmix("w ~ Time * C(Diet)", chicks, k_mass=1, lmbda=1)
    means = model.fit(cov_type="conditional", use_t=True).get_means(
        {"Diet": [1, 2, 3, 4], "Time": 21}
    )
    assert_allclose(means.estimate, [1174.60872, 1209.42546, 1258.13062, 1234.79380])
    assert_allclose(means.se, [4.25725691, 5.57588378, 5.57588378, 5.72086604], rtol=1e-6)
    assert_allclose(means.conf_int()[:, 0], [1166.24690, 1198.47367, 1247.17883, 1223.55725])
    pairs = means.contrast(pairs=True, adjust="holm").summary_frame().droplevel("Time")
    expected = {
        "2 - 1": 2.754442e-06,
        "3 - 2": 4.986117e-09,
        "4 - 2": 3.152731e-03,
        "4 - 3": 3.624472e-03,
    }
    assert_allclose(pairs.pvalue[list(expected)], list(expected.values()), rtol=1e-4)
    assert_allclose(pairs.loc["4 - 3"][:2], [-23.33682, 7.988666], rtol=1e-6)
    ratios = means.contrast("Diet", "ratio").summary_frame()
    expected = [1.02964114, 0.00603827277, 1.01784920, 1.04156968]
    assert_allclose(ratios[["estimate", "se", "ci_lower", "ci_upper"]].iloc[0], expected, rtol=1e-6)


def test_slopes_by_subset_match_emtrends():
    """emtrends on the ML fit of lmer(weight + 1000 ~ Time * Diet + (1 | Chick))."""
    chicks = load("chickweight").eval("w = weight + 1000")
    model = bcm.boxcoxmix("w ~ Time * C(Diet) + (1 | Chick)", chicks, mixing="normal", lmbda=1)
    res = model.fit(cov_type="conditional")
    for cells in ({"by": "Diet"}, {"at": {"Diet": [1, 2, 3, 4]}}, {"at": "median", "by": "Diet"}):
        slopes = res.get_margeff(variables="Time", **cells)
        assert_allclose(slopes.margeff, [6.7130156, 8.6091363, 11.4228710, 9.6625132], rtol=1e-5)
        assert_allclose(slopes.margeff_se, [0.25730848, 0.34041394, 0.34041394, 0.34732801], 2e-3)
    assert_allclose(slopes.contrast("Diet").estimate, res.params.filter(like="Time:"), rtol=1e-5)


def test_errors_agree_with_a_bootstrap():
    res = bcm.BoxCoxMix(data().y, data()[["x"]], k_mass=1).fit(cov_type="conditional")
    means, model = res.get_means({"x": [1.0, 3.0]}), res.model
    exog = np.array([[1.0], [3.0]])
    draws = np.array([model.predict(own, exog) for own in res.bootstrap(60).draws.to_numpy()])
    expected = [*draws.std(0), np.std(draws[:, 1] / draws[:, 0])]
    found = [*means.se, *means.contrast(kind="ratio").se]
    assert_allclose(found, expected, rtol=0.25)  # 2.7 simulation errors


def test_contrasts_start_from_the_models_reference_and_nest():
    res = model_of("fixed", data(), "x * C(f, Treatment('b'))").fit(cov_type="conditional")
    means = res.get_means(GRID)
    table = means.contrast("f").summary_frame()
    assert table.index.tolist() == [(f, x) for x in (1.5, 2.5) for f in ("a - b", "c - b")]
    assert means.contrast("f", reference="c").cells.f[0] == "a - c"
    twice, weights = means.contrast("f").contrast("x"), np.array([-1, 1, 1, -1, 0, 0])
    assert twice.estimate[0] == pytest.approx(weights @ means.estimate)
    assert twice.se[0] ** 2 == pytest.approx(weights @ means.cov_params().to_numpy() @ weights)
    assert "a - b, 2.5 - 1.5" in str(twice.summary())


def test_known_groups_bring_their_effects_and_their_uncertainty():
    res = fit_of("normal")
    means = res.get_means(by="g", marginal=False)
    assert_allclose(means.estimate, res.fittedvalues.groupby(data().g).mean())
    assert "marginal=False" in str(res.get_means(by="g"))
    # With one row for each group, a cell is that row's prediction.
    firsts = data().groupby("g").head(1)
    means = res.get_means({"x": [2.0, 2.01]}, "g", data=firsts, marginal=False)
    assert_allclose(means.se[:30], res.get_prediction(firsts.assign(x=2.0)).se, rtol=1e-5)
    assert np.all(means.contrast("x").se < 0.05 * means.se[:30])  # the group's error cancels


def test_rows_count_by_their_frequencies():
    options = {"k_mass": 1, "groups": None}
    counted = model_of("box-cox", data(), freq_weights="n", **options).fit(cov_type="conditional")
    repeated = data().loc[data().index.repeat(data().n)].reset_index(drop=True)
    repeated = model_of("box-cox", repeated, **options).fit(cov_type="conditional")
    expected = repeated.get_means({"f": "b"}, "side").summary_frame()
    for rows in (None, data()):
        assert_allclose(
            counted.get_means({"f": "b"}, "side", data=rows).summary_frame(), expected, 1e-5
        )


def test_weights_may_name_any_column_of_the_data():
    res = fit_of("normal")
    expected = np.average(res.predict(marginal=True), weights=data().n)
    assert_allclose(res.get_means(freq_weights="n").estimate, expected)
    assert "not in the fit" in res.get_means(data=data().assign(g=99), marginal=False).notes[0]


def test_by_takes_vectors_and_skips_dropped_rows():
    gappy = data().assign(x=data().x.mask(data().index < 5))
    res = model_of("fixed", gappy).fit(cov_type="conditional")
    expected = res.predict(marginal=True).groupby(gappy.side).mean()
    for by in ("side", gappy.side, gappy.side.to_numpy(), list(gappy.side[5:])):
        assert_allclose(res.get_means(by=by).estimate, expected)


def test_arrays_are_set_by_their_columns():
    res = bcm.BoxCoxMix(data().y, data()[["x", "n"]], k_mass=1).fit()
    expected = [res.predict(data()[["x", "n"]].assign(n=n)).mean() for n in (1, 3)]
    for rows in (None, data()[["x", "n"]].to_numpy()):
        assert_allclose(res.get_means({"n": [1, 3]}, data=rows).estimate, expected)


def test_saved_results_and_results_without_data():
    res = pickle.loads(pickle.dumps(fit_of("normal")))
    means, effects = res.get_means(GRID, marginal=False), res.get_margeff(by="f")
    for own in (means, means.contrast("f", "ratio", adjust="holm"), effects):
        assert str(pickle.loads(pickle.dumps(own)).summary()) == str(own.summary())
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    with pytest.raises(ValueError, match="Pass them as data="):
        res.get_means()
    again = res.get_means(GRID, data=data()[["g"]], marginal=False)
    assert_allclose(again.summary_frame(), means.summary_frame(), rtol=1e-6)
    assert_allclose(res.get_margeff(by="f", data=data()).margeff_cov, effects.margeff_cov, 1e-5)
    one_row = res.get_margeff(variables="all", data={"x": 2.0, "f": "b"})
    assert one_row.names == ["x", "f[T.b]", "f[T.c]"]
    assert_allclose(one_row.margeff, fit_of("normal").get_margeff({"x": 2, "f": "b"}).margeff)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.get_means({"xx": 1}), "'xx', which is not a variable.*Did you mean 'x'"),
        (lambda res: res.get_means({"f": "z"}), "unseen level 'z'"),
        (lambda res: res.get_means({"x": "high"}), "holds numbers"),
        (lambda res: res.get_means({"x": []}), "no values"),
        (lambda res: res.get_means({"x": [1, np.nan]}), "missing value"),
        (lambda res: res.get_means({"x": range(10**9)}), "grid is too large"),
        (lambda res: res.get_means({"x": range(100)}, "y"), "grid is too large"),
        (lambda res: res.get_means(by="sides"), "no column 'sides'"),
        (lambda res: res.get_means({"f": "a"}, "f"), "both at and by"),
        (lambda res: res.get_means(data=data()[:0]), "no rows"),
        (lambda res: res.get_means(which="cdf"), "needs y_values"),
        (lambda res: res.get_means(GRID).contrast(), "Name the variable"),
        (lambda res: res.get_means(GRID).contrast("g"), "'g' is not a variable"),
        (lambda res: res.get_means(GRID).contrast("f", reference="z"), "no level 'z'"),
        (lambda res: res.get_means(GRID).contrast("f").contrast("x", "ratio"), "positive"),
        (lambda res: res.get_means(by=["f", "g"]).contrast("f"), "f = a is empty where g ="),
        (lambda res: res.get_margeff(atexog={9: 1}), "has the key 9"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit_of("normal"))


def test_plots():
    res = fit_of("normal")
    curves = res.get_means({"x": [3, 1, 2]}, "f")
    (ax,) = curves.plot().axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "mean of y")
    assert [text.get_text() for text in ax.get_legend().texts] == ["f = a", "f = b", "f = c"]
    assert_allclose(ax.lines[0].get_ydata(), curves.estimate[[3, 6, 0]])
    assert len(ax.collections) == 3
    points = res.get_means("f").contrast(kind="ratio")
    (ax,) = points.plot().axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["b / a", "c / a"]
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], points.conf_int())


@pytest.mark.parametrize(
    "options",
    [
        {"at": "zero"},
        {"count": True},
        {"count": True, "at": "mean", "method": "eydx"},
        {"atexog": {1: 2.0}},
        {"atexog": {2: 1.0}, "at": "median"},
        {"atexog": np.array([[1, 2.0, 1], [1, 1.5, 3]])},
    ],
)
def test_statsmodels_options_for_effects(options):
    model = model_of("poisson", data(), "x + n", k_mass=1, groups=None)
    res = model.fit(cov_type="conditional")
    expected = smf.poisson("count ~ x + n", data()).fit(disp=0).get_margeff(**options)
    for variables in (None, "all")[: 1 + isinstance(options.get("atexog", {}), dict)]:
        found = res.get_margeff(variables=variables, **options)
        assert_allclose(found.margeff, expected.margeff, rtol=1e-5)
        assert_allclose(found.margeff_se, expected.margeff_se, rtol=1e-4)


def test_effects_at_values_are_slopes_of_the_means():
    res = model_of("box-cox", data(), "x + I(x**2) + f").fit(cov_type="conditional")
    for x in (2.0, 3.5):  # the second lies beyond the data
        effect = res.get_margeff({"x": x}, variables="x")
        change = res.get_means({"x": [x - 1e-3, x + 1e-3]}).contrast()
        assert_allclose(
            [effect.margeff, effect.margeff_se], [500 * change.estimate, 500 * change.se], 1e-3
        )


def test_many_rows_give_the_errors_of_few():
    rows = data().assign(y=data().y * (data().n > 1))
    res = model_of("box-cox", rows, "x", hurdle=True, mixing="normal", k_mass=1).fit(
        cov_type="joint"
    )
    many = pd.DataFrame({"x": np.linspace(1, 3, 1200)})
    whole, some = res.get_prediction(many), res.get_prediction(many[::100])
    assert_allclose(whole.predicted[::100], some.predicted, rtol=1e-6)
    assert_allclose(whole.se[::100], some.se, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("box-cox", {"var_weights": "n"}),
        ("box-cox", {"variance": "separate", "k_mass": 2}),
        ("bcn", {}),
        ("box-cox", {"censored": (3.0, 9.0)}),
        ("box-cox", {"hurdle": True}),
        ("box-cox", {"resolution": 1}),
        ("poisson", {"exposure": "x", "mixing": "normal"}),
        ("probit", {"k_mass": 2}),
        ("gamma", {"var_weights": "n"}),
        ("odds", {}),
    ],
)
def test_logpdf_adds_up_to_the_likelihood_without_groups(name, options):
    rows = data()
    if "hurdle" in options or "resolution" in options:
        rows = rows.assign(y=(rows.y * (rows.n > 1)).round())
    res = model_of(name, rows, **{"k_mass": 1, "groups": None} | options).fit(cov_type="joint")
    assert res.logpdf(rows).sum() == pytest.approx(res.llf, abs=1e-4)


def test_logpdf_of_known_groups_and_of_bad_rows():
    res, rows = fit_with("fixed", "joint"), panel()[:3]
    centres = (res.predict(rows, "linear") - res.random_effects[0]).to_numpy()[:, None]
    densities = stats.lognorm.pdf(rows[["y"]], res.sigma, scale=np.exp(centres + res.mass_points))
    assert_allclose(res.logpdf(rows), np.log(densities @ res.posterior.loc[0]))
    assert_allclose(res.logpdf(rows, marginal=True), np.log(densities @ res.mass_probs))
    with pytest.warns(UserWarning, match="logpdf is (NaN|-inf)"):
        found = res.logpdf(rows.assign(y=[np.nan, -1, rows.y[2]]))
    assert_allclose(found, [np.nan, -np.inf, res.logpdf(rows)[2]])
