"""Box-Cox with fixed effects, against least squares with dummies and the likelihood's formula."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import differences, quiet


def unbalanced(seed=0, groups=60, sigma=0.5):
    """The higher groups are the larger, and their covariate is higher too. λ is 0.3."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=groups)
    g = np.repeat(np.arange(groups), np.where(level > 0, 6, 2))
    x = level[g] + rng.normal(size=len(g))
    eta = 6 + level[g] + 0.5 * x
    columns = {"x": x, "g": g, "eta": eta, "w": rng.uniform(0.5, 2, len(g)), "level": level[g]}
    y = special.inv_boxcox(eta + sigma * rng.normal(size=len(g)), 0.3)
    return pd.DataFrame(columns | {"y": y}).sample(frac=1, random_state=seed)


def fixed(data, formula="y ~ x", **options):
    return bcm.boxcoxmix(formula, data, groups="g", mixing="fixed", **options)


@pytest.mark.parametrize("weighted", [False, True])
def test_lmbda_maximises_the_likelihood_within_groups(weighted):
    data = unbalanced(groups=25)
    w = data.w if weighted else 1 + 0 * data.w
    share = 1 - w / w.groupby(data.g).transform("sum")

    def disparity(lmbda):
        squares = (
            smf.wls("t ~ x + C(g)", data.assign(t=special.boxcox(data.y, lmbda)), weights=w)
            .fit()
            .ssr
        )
        normal = share.sum() * (np.log(2 * np.pi * squares / share.sum()) + 1)
        return normal - 2 * share @ ((lmbda - 1) * np.log(data.y) + 0.5 * np.log(w))

    best = optimize.minimize_scalar(disparity, (0, 1), tol=1e-6)
    res = fixed(data, var_weights=w if weighted else None).fit()
    assert list(res.params.index) == ["x", "sigma", "lmbda"]
    assert (res.lmbda, res.disparity) == pytest.approx((best.x, best.fun), abs=1e-4)
    params, steps = res.params * 1.05, np.full(3, 1e-6)
    assert res.model.score(params) == pytest.approx(differences(res.model.loglike, params, steps))
    assert res.model.hessian(params) == pytest.approx(differences(res.model.score, params, steps))


def test_lmbda_is_unbiased_where_dummies_are_not():
    low, high = fixed(unbalanced(groups=3000)).fit().conf_int().loc["lmbda"]
    assert 0.26 < low < 0.3 < high < 0.34


def test_errors_are_clustered_as_pyfixests_and_else_those_of_least_squares():
    data = unbalanced()
    lone = data.iloc[:3].assign(g=[100, 101, 102])  # groups of one row say nothing
    model = fixed(pd.concat([data, lone], ignore_index=True), lmbda=0)
    dummies, res = smf.ols("np.log(y) ~ x + C(g)", data), model.fit()
    plain = dummies.fit(cov_type="cluster", cov_kwds={"groups": data.g, "use_correction": False})
    factor = 60 / 59 * (len(data) - 1) / (len(data) - 2)
    assert res.params["x"] == pytest.approx(plain.params["x"])
    assert res.bse["x"] == pytest.approx(plain.bse["x"] * np.sqrt(factor))
    classical = model.fit(cov_type="nonrobust", use_t=True).conf_int().loc["x"]
    assert classical.to_numpy() == pytest.approx(dummies.fit().conf_int().loc["x"].to_numpy())


def test_covariates_that_the_intercepts_absorb_are_dropped_by_name():
    with pytest.warns(ValueWarning, match="constant within groups: 'level'.*collinear.*x - level"):
        model = fixed(unbalanced(), "y ~ level + x + I(x - level)")
    assert model.fit().llf == pytest.approx(fixed(unbalanced()).fit().llf)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": (None, 50)}, "exactly recorded"),
        ({"correlation": "ar1"}, "mixing='fixed'"),
        ({"sigma_formula": "~ x"}, "mixing='fixed'"),
        ({"re_formula": "~ x"}, "no random slopes"),
        ({"k_mass": 2}, "no k_mass=2"),
    ],
)
def test_other_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        fixed(unbalanced(), **options)


def test_glms_and_ungrouped_rows_are_refused():
    with pytest.raises(ValueError, match="is for BoxCoxMix"):
        bcm.mixglm("y ~ x", unbalanced(), groups="g", family="gamma", mixing="fixed")
    with pytest.raises(ValueError, match="needs groups"):
        bcm.boxcoxmix("y ~ x", unbalanced(), mixing="fixed")


def test_means_and_effects_are_unbiased_with_short_groups():
    data = unbalanced(groups=6000, sigma=1.5)
    res, (nodes, masses) = fixed(data, lmbda=0.3).fit(), special.roots_hermitenorm(8)

    def truth(shift):
        means = special.inv_boxcox(data.eta.to_numpy()[:, None] + shift + 1.5 * nodes, 0.3)
        return np.nan_to_num(means) @ masses / masses.sum()

    short = data.groupby("g").g.transform("size") == 2
    with quiet():
        assert res.fittedvalues[short].mean() == pytest.approx(truth(0)[short].mean(), rel=0.015)
        ((low, high),) = res.get_margeff().conf_int()
        assert low < (truth(0.5e-3) - truth(-0.5e-3)).mean() / 2e-3 < high < 1.1 * low
        below = res.get_means(which="cdf", y_values=15).estimate.item()
        fresh = special.inv_boxcox(
            data.eta + 1.5 * np.random.default_rng(1).normal(size=len(data)), 0.3
        )
        ends = res.predict(which="quantile", q=[0.025, 0.975])
    assert below == pytest.approx(np.mean(data.y <= 15), abs=0.005)
    assert fresh.between(ends[0.025], ends[0.975]).mean() == pytest.approx(0.95, abs=0.01)
    assert res.cov_re.iloc[0, 0] == pytest.approx(1, abs=0.1)


def test_an_absorbed_variable_has_no_effect_to_report():
    with pytest.warns(ValueWarning, match="drops"):
        res = fixed(unbalanced(), "y ~ level + x").fit()
    assert res.get_margeff(variables="all").names == ["x"]
    with pytest.raises(ValueError, match="fixed effects absorb 'level'"):
        res.get_means(at={"level": [0, 1]})
    with pytest.raises(ValueError, match="leave out the fixed effects"):
        res.model.predict(res.params)


def test_a_new_group_is_warned_of_only_where_the_intercepts_follow_the_covariates():
    data = unbalanced()
    res = fixed(data).fit()
    for ask in (
        lambda: res.predict({"x": [1.0]}),
        lambda: res.get_prediction(marginal=True),
        lambda: res.get_means(data=data.assign(g=data.g + 100)),
    ):
        with pytest.warns(SpecificationWarning, match="mundlak=True to predict for new groups"):
            ask()
    unrelated = fixed(data.assign(x=data.x - data.level)).fit()
    with warnings.catch_warnings(action="error"):
        (
            res.predict(data),
            res.get_means(),
            res.get_margeff(at="mean"),
            unrelated.predict({"x": [1]}),
        )
        res.resid_quantile, res.plot_diagnostics()


def test_a_group_level_variable_in_an_interaction_alone_is_warned_of():
    data = unbalanced()
    res = pickle.loads(pickle.dumps(fixed(data, "y ~ x + x:level").fit()))
    res.remove_data()
    assert res.get_margeff(variables="x", data=data).names == ["x"]
    with pytest.warns(ValueWarning, match="'level' is constant within groups"):
        res.get_margeff(variables="all", data=data)
    with pytest.warns(ValueWarning, match="'level' is constant within groups"):
        res.get_means(at={"level": [0, 1]}, data=data)
