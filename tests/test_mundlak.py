"""Group means as covariates, and the warning about dummies for small groups."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import panel, quiet


@pytest.fixture
def data():
    """An unbalanced panel whose x rises with the group's effect."""
    data = panel().assign(t=np.tile(range(5), 30))
    data["x"] += data.g % 3 == 0
    return data.assign(level=data.g % 4, w=1 + data.t % 3).sample(130, random_state=1)


def with_means(data):
    return data.assign(xbar=data.groupby("g").x.transform("mean"))


@pytest.mark.parametrize("weights", [None, "w"])
def test_coefficients_are_the_within_estimates(data, weights):
    options = {"groups": "g", "mixing": "normal", "lmbda": 0, "var_weights": weights}
    with quiet():
        res = bcm.boxcoxmix("y ~ x + f + level", data, mundlak=True, **options).fit()
    within = smf.wls("np.log(y) ~ x + f + C(g)", data, weights=data.get(weights, 1.0)).fit()
    varying = ["f[T.b]", "f[T.c]", "x"]
    assert list(res.fe_params.index) == [*varying, "level", *(f"mean:{v}" for v in varying)]
    assert_allclose(res.fe_params[varying], within.params[varying], 1e-6)


@pytest.mark.parametrize(
    ("model", "response", "options"),
    [
        (bcm.BoxCoxMix, "y", {"k_mass": 2}),
        (bcm.BoxCoxMix, "y", {"mixing": "smooth", "k_mass": 2, "lmbda": 0}),
        (bcm.MixGLM, "count", {"family": "poisson", "mixing": "gq", "k_mass": 5}),
        (bcm.BoxCoxLogitMix, "won", {"mixing": "normal", "lmbda": 0}),
    ],
)
def test_the_means_are_covariates_like_any_other(data, model, response, options):
    data = with_means(data).assign(won=1 * (data.wins > 5))
    by_hand = model.from_formula(f"{response} ~ x + xbar", data, groups="g", **options)
    arrays = model(
        data[response].values, data[["x"]].values, data.g.values, mundlak=True, **options
    )
    formula = model.from_formula(f"{response} ~ x", data, groups="g", mundlak=True, **options)
    assert (formula.exog_names[-1], arrays.exog_names[-1]) == ("mean:x", "mean:x1")
    with quiet():
        res = by_hand.fit(cov_type="conditional")
    for each in (arrays, formula, pickle.loads(pickle.dumps(formula))):
        assert each.mundlak
        assert each.loglike(res.params.values) == pytest.approx(res.llf)


def test_a_binomial_row_counts_by_its_trials(data):
    data["losses"] += 10 * data.t
    model = bcm.boxcox_logitmix("wins + losses ~ x", data, groups="g", mundlak=True)
    trials = data.loc[data.index.repeat(data.wins + data.losses)]
    assert_allclose(model.exog[:, -1], data.g.map(trials.groupby("g").x.mean()))


def test_means_that_add_nothing_are_left_out():
    data = with_means(panel().assign(t=np.tile(range(5), 30)))
    data["age"] = 1e6 + data.g % 7 + data.t
    model = bcm.boxcoxmix("y ~ t + age + signed + x + xbar", data, groups="g", mundlak=True)
    assert [name for name in model.exog_names if "mean:" in name] == ["mean:signed"]
    with pytest.warns(ValueWarning, match="adds nothing"):
        bcm.boxcoxmix("y ~ C(t) + xbar", data, groups="g", mundlak=True)
    with pytest.warns(ValueWarning, match="every difference among the 3 groups"):
        bcm.boxcoxmix("y ~ x + f + signed", data.head(15), groups="g", mundlak=True)
    with pytest.raises(ValueError, match="needs groups"):
        bcm.boxcoxmix("y ~ x", data, mundlak=True)


def test_dummies_for_small_unequal_groups_name_fixed_effects():
    def fit(sizes, **options):
        g = np.repeat(range(30), sizes * 15)
        data = pd.DataFrame({"g": g, "y": np.random.default_rng(0).gamma(5, size=len(g))})
        return bcm.boxcoxmix("y ~ C(g)", data, k_mass=1, **options).fit(cov_type="conditional")

    with pytest.warns(ValueWarning, match=r"\(2 to 6 rows\).*mixing='fixed'"):
        fit([2, 6])
    fit([2, 6], lmbda=0)
    fit([4, 4])


@pytest.mark.parametrize("term", ["level", "C(level)", "np.exp(level)"])
def test_a_group_level_effect_does_not_depend_on_the_origin_of_what_it_interacts_with(data, term):
    options = {"groups": "g", "mixing": "normal", "lmbda": 0, "mundlak": True}
    with quiet():
        shifted = (data.assign(x=data.x + shift) for shift in (0, 50))
        models = (bcm.boxcoxmix(f"y ~ x * {term}", rows, **options) for rows in shifted)
        fits = [model.fit(cov_type="conditional") for model in models]
        effects = [res.get_margeff(variables="all") for res in fits]
    assert_allclose(effects[0].margeff, effects[1].margeff, 1e-4)
    assert_allclose(effects[0].margeff_se, effects[1].margeff_se, 1e-3)


def test_the_mean_of_an_interaction_follows_its_group_level_variable(data):
    def by_hand(rows):
        return with_means(rows).eval("product = xbar * level")

    options = {"groups": "g", "mixing": "normal", "lmbda": 0}
    with quiet():
        res = bcm.boxcoxmix("y ~ x * level", data, mundlak=True, **options).fit()
        plain = bcm.boxcoxmix("y ~ x * level + xbar + product", by_hand(data), **options).fit()
        some = by_hand(data.assign(level=2)).groupby("g").head(1).assign(x=1.0)
        expected = plain.predict(some, marginal=True)
        assert_allclose(res.predict(some[["x", "level", "g"]], marginal=True), expected, 1e-5)
        new = data.assign(g=data.g + 100)
        assert_allclose(res.predict(new), plain.predict(by_hand(new)), 1e-5)
        design = res.model.exog[:, :4]
        from_design = res.predict(design, transform=False, groups=data.g.to_numpy())
        assert_allclose(from_design, res.predict(), 1e-9)
        saved = pickle.loads(pickle.dumps(res))
        saved.remove_data()
        means = saved.get_means({"x": 1.0, "level": 2}, data=data.groupby("g").head(1))
    assert_allclose(means.summary_frame().iloc[0, 0], expected.mean(), 1e-5)
