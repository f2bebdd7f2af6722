"""Gaussian and smooth mixing, and the choice of K."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import EstimationWarning

import statsmodels_boxcoxmix as bcm

from .helpers import differences, load, model_of, naive_density, panel, quiet

EPIL = "y ~ lbase * trt + lage + V4"
NAMES = ["box-cox", "poisson", "gamma", "odds"]
GRID = np.linspace(-7, 7, 281)


def epil(**options):
    return bcm.mixglm(EPIL, load("epil"), groups="subject", family=sm.families.Poisson(), **options)


def oxboys(**options):
    return bcm.boxcoxmix("height ~ age", load("oxboys"), groups="boy", **options)


@cache
def blurred():
    """Two bumps of intercepts, with a response for each of `NAMES`."""
    rng, g = np.random.default_rng(3), np.repeat(np.arange(30), 5)
    x = rng.uniform(1, 3, 150)
    eta = 0.4 * x + rng.normal(np.where(np.arange(30) % 3, 0.0, 1.6), 0.3)[g]
    wins = rng.binomial(40, special.expit(eta - 1.5))
    y = (1 + 0.3 * (1 + eta + 0.2 * rng.normal(size=150))) ** (1 / 0.3)
    columns = {"y": y, "count": rng.poisson(np.exp(1 + eta)), "wins": wins, "losses": 40 - wins}
    return pd.DataFrame(columns | {"x": x, "g": g})


@cache
def smooth(name):
    return model_of(name, blurred(), "x", mixing="smooth").fit(cov_type="joint")


def naive_posterior(name, res):
    """Intercepts on a grid, and each group's log joint density with them."""
    z = np.add.outer(res.mass_points, res.params["re_sd"] * GRID).ravel()
    prior = np.outer(res.mass_probs, stats.norm.pdf(GRID) * (GRID[1] - GRID[0])).ravel()
    fixed = res.model.exog[:, 1:] @ np.asarray(res.fe_params)
    with np.errstate(all="ignore"):
        rows = np.array([naive_density(name, res, res.model.endog, fixed + own) for own in z])
    return z, np.nan_to_num(rows, nan=-1e9).T.reshape(30, 5, -1).sum(1) + np.log(prior)


@pytest.mark.parametrize(("lmbda", "llf"), [(1, -470.284509), (0, -446.973966)])
def test_normal_matches_lme4(lmbda, llf):
    assert oxboys(mixing="normal", lmbda=lmbda).fit().llf == pytest.approx(llf, abs=1e-5)


def test_normal_matches_mixedlm_and_power_transform():
    model = smf.mixedlm("height ~ age", load("oxboys"), groups="boy")
    theirs, res = model.fit(reml=False), oxboys(mixing="normal", lmbda=1).fit()
    assert_allclose(
        res.get_robustcov_results("conditional").bse["age"], theirs.bse["age"], rtol=1e-3
    )
    assert_allclose(res.cov_re, theirs.cov_re, rtol=1e-3)
    effects = pd.DataFrame(theirs.random_effects).iloc[0]
    assert_allclose(res.random_effects - res.params["re_mean"], effects, atol=1e-3)
    free, power = oxboys(mixing="normal").fit(), bcm.power_transform(theirs)
    assert_allclose([free.lmbda, free.llf], [np.ravel(power.lmbda)[0], power.llf], atol=1e-4)


def test_normal_matches_glmer():
    res, terms = epil(mixing="normal").fit(), ["lbase:trt[T.progabide]", "trt[T.progabide]"]
    assert_allclose(res.params[[*terms, "re_sd"]], [0.338803, -0.334254, 0.502386], atol=1e-4)
    assert_allclose(res.bse[terms], [0.203194, 0.147947], atol=1e-4)


def test_smooth_reaches_lcmm():
    table = oxboys(mixing="smooth", lmbda=1).select_k(k_max=3).table
    assert np.all(table["disparity"] < np.add([940.5690, 940.3837, 939.2911], 1e-3))
    options = {"groups": "Chick", "mixing": "smooth", "k_mass": 3, "lmbda": 0}
    res = bcm.boxcoxmix("weight ~ Time + C(Diet)", load("chickweight"), **options).fit()
    assert res.disparity < 5069.5062 + 1e-3


@pytest.mark.parametrize("name", NAMES)
def test_likelihood_and_random_effects_match_a_plain_integral(name):
    res = smooth(name)
    z, joint = naive_posterior(name, res)
    assert res.params["re_sd"] > 0.02
    assert res.llf == pytest.approx(special.logsumexp(joint, axis=1).sum(), abs=1e-4)
    weights = special.softmax(joint, axis=1)
    assert_allclose(res.random_effects, weights @ z, atol=1e-4)
    assert_allclose(res.posterior, weights.reshape(30, 2, -1).sum(2), atol=1e-4)
    ratios = res.random_effects_se / np.sqrt(weights @ z**2 - (weights @ z) ** 2)
    assert np.all((ratios > 1) & (ratios < 2.5))  # the parameters are uncertain too


@pytest.mark.parametrize("name", NAMES)
def test_derivatives_match_differences(name):
    res = smooth(name)
    model, errors = res.model, res.bse.to_numpy()
    near = res.params.to_numpy() + 0.02 * errors
    score = differences(model.loglike, near, 1e-4 * errors)
    assert_allclose(model.score(near) * errors, score * errors, rtol=1e-4, atol=1e-3)
    hessian = differences(model.score, res.params, 1e-4 * errors)
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(-hessian))), errors, rtol=2e-3)


@pytest.mark.parametrize("name", ["box-cox", "poisson", "odds"])
def test_smooth_is_never_below_the_models_that_it_nests(name):
    for data in (blurred(), panel()):
        with quiet():
            own, points = (model_of(name, data, "x", mixing=m).fit() for m in ("smooth", "np"))
            normal = model_of(name, data, "x", mixing="normal", k_mass=1).fit()
        assert own.llf > max(points.llf, normal.llf) - 1e-5


@pytest.mark.parametrize("name", ["box-cox", "odds"])
def test_profile_matches_fits_at_fixed_lmbda(name):
    res = smooth(name)
    assert res.test_lmbda(res.lmbda + 1e-6).statistic == pytest.approx(0, abs=1e-6)
    end = res.profile.conf_int()[1]
    fixed = model_of(name, blurred(), "x", mixing="smooth", lmbda=end).fit()
    assert 2 * (res.llf - fixed.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


@pytest.mark.parametrize("name", ["fixed", "poisson"])
def test_no_spread_is_a_proper_answer(name):
    data = pd.concat([panel().head(6).assign(g=g) for g in range(8)])  # groups all alike
    res = model_of(name, data, "x", mixing="normal", k_mass=1).fit()
    plain = model_of(name, data, "x", k_mass=1, groups=None).fit()
    assert (res.params["re_sd"], res._fit_flags, res.converged) == (0, ["no_spread"], True)
    assert_allclose([res.llf, res.bse["x"]], [plain.llf, plain.bse["x"]], rtol=1e-6)
    assert np.isfinite(res.get_prediction().summary_frame().to_numpy()).all()
    assert "re_sd is 0" in str(res.summary())


@pytest.mark.parametrize("name", ["box-cox", "poisson", "odds"])
def test_predictions_match_the_posterior_and_simulation(name):
    res = smooth(name)
    draws = res.simulate(2000, rng=1).to_numpy()
    with quiet():
        z = (draws.mean(1) - res.predict(marginal=True)) / stats.sem(draws, axis=1)
        up, down = (
            res.predict(blurred().eval(f"x = x + {h}"), marginal=True) for h in (1e-4, -1e-4)
        )
        assert_allclose(res.get_margeff().margeff, (up - down).mean() / 2e-4, rtol=1e-4)
    assert np.abs(z).max() < 4.5
    if name == "poisson":
        z, joint = naive_posterior(name, res)
        levels = np.repeat(special.softmax(joint, axis=1) @ np.exp(z), 5)
        assert_allclose(res.fittedvalues, levels * np.exp(res.params["x"] * blurred().x), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "mixing", "k"),
    [("box-cox", "smooth", "auto"), ("poisson", "normal", 1)],
)
def test_saved_results_keep_their_answers(name, mixing, k):
    new = pd.DataFrame({"x": [1.5, 2.5], "g": [3, 4]})

    def answers(res):
        tables = [res.get_prediction(new, marginal=m).summary_frame() for m in (False, True)]
        parts = [res.conf_int(), res.random_effects, res.random_effects_se, *tables]
        return np.concatenate([np.ravel(part) for part in parts])

    with quiet():
        res = model_of(name, blurred(), "x", mixing=mixing, k_mass=k).fit()
        whole, expected, text = pickle.loads(pickle.dumps(res)), answers(res), str(res.summary())
        res.remove_data()
        for each in (whole, pickle.loads(pickle.dumps(res))):
            assert_allclose(answers(each), expected, rtol=1e-5)
            assert str(each.summary()) == text
            assert (each.selection is None) == (k != "auto")


def test_plots_show_a_density():
    res = smooth("poisson")
    mean, density = res.plot_mixing().axes[0].lines[0].get_data()
    z = np.log(mean) - res.params["x"] * blurred().x.mean()
    expected = stats.norm.pdf(z[:, None], res.mass_points, res.params["re_sd"]) @ res.mass_probs
    assert_allclose(density, expected / mean, atol=2e-3 * density.max())
    with quiet():
        assert all(
            plot().axes for plot in (res.plot_diagnostics, res.plot_history, res.plot_posterior)
        )


@pytest.mark.parametrize("name", ["fixed", "poisson"])
def test_resampling(name):
    res = model_of(name, blurred(), "x", mixing="normal", k_mass=1).fit()
    for kind in ("parametric", "groups"):
        boot = res.bootstrap(12, kind)
        assert boot.n_failed == 0
        assert 0.4 < boot.draws["re_sd"].std() / res.bse["re_sd"] < 1.8
    test = model_of(name, blurred(), "x", mixing="smooth", k_mass=1).fit().test_k(4)
    two = model_of(name, blurred(), "x", mixing="smooth").fit()
    assert_allclose([test.statistic, test.pvalue], [2 * (two.llf - res.llf), 1 / 5], atol=1e-4)
    assert sorted(bcm.compare(res, two)["disparity"]) == [two.disparity, res.disparity]


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("count", sm.families.Poisson(sm.families.links.Sqrt())),
        ("y", sm.families.Gamma(sm.families.links.Identity())),
        ("y", sm.families.Gamma()),
        ("wins + losses", sm.families.Binomial(sm.families.links.Log())),
    ],
)
def test_links_with_a_bounded_domain(response, family):
    with quiet():
        model = bcm.mixglm(f"{response} ~ x", blurred(), groups="g", family=family, mixing="normal")
        res, plain = (
            model.fit(),
            bcm.mixglm(f"{response} ~ x", blurred(), family=family, k_mass=1).fit(),
        )
        assert res.converged
        assert res.llf > plain.llf + 20
        assert np.isfinite(res.get_prediction().summary_frame().to_numpy()).all()
        assert np.corrcoef(res.fittedvalues, res.fittedvalues + res.resid)[0, 1] > 0.9
        assert np.isfinite(res.simulate(20, rng=0).to_numpy()).all()


def test_a_spread_needs_groups_to_be_told_from_sigma():
    with pytest.raises(ValueError, match="groups"):
        bcm.boxcoxmix("y ~ x", panel(), mixing="smooth")


def test_k_is_chosen():
    assert model_of("box-cox", blurred(), "x", mixing="smooth", k_mass=None).fit().k_mass == 2
    res = model_of("box-cox", k_mass="auto").fit()
    assert (res.k_mass, list(res.selection.table.index)) == (2, [1, 2, 3, 4])
    assert res.llf == pytest.approx(model_of("box-cox").fit().llf)
    assert "largest_k" not in res.flags
    g = np.repeat(np.arange(12), 4)  # twelve groups, each far from all the others
    apart = bcm.BoxCoxMix(
        10 * 1.3**g + np.resize([0, 0.1, -0.1, 0.05], 48), None, g, k_mass="auto", lmbda=1
    )
    assert "largest_k" in apart.fit().flags
    summary = str(oxboys(lmbda=0).select_k(k_max=3).best.summary())
    assert "largest that was tried" in " ".join(summary.split())


def test_fixed_nodes_warn_when_they_mislead():
    with pytest.warns(EstimationWarning, match="mixing='normal'"):
        res = epil(mixing="gq").fit(cov_type="conditional")
    name = "lbase:trt[T.progabide]"
    assert_allclose([res.params[name], res.bse[name]], [0.713, 0.077], atol=1e-3)
    assert "quadrature" in res.flags
    options = {"groups": "Center", "family": sm.families.Binomial(), "mixing": "gq", "k_mass": 100}
    assert (
        not bcm.mixglm("Deaths + Survived ~ Treatment", load("betablocker"), **options).fit().flags
    )


def test_smooth_without_a_spread_is_the_npml_fit():
    rows = panel().head(6)
    data = pd.concat([rows.assign(g=g, y=rows.y * (1 + 9 * (g % 2))) for g in range(8)])
    own, points = (model_of("fixed", data, "x", mixing=m).fit() for m in ("smooth", "np"))
    assert (own.params["re_sd"], own._fit_flags, own.converged) == (0, ["no_spread"], True)
    assert_allclose([own.llf, *own.mass_points], [points.llf, *points.mass_points], rtol=1e-6)


def test_a_lower_maximum_does_not_cut_the_interval_for_lmbda_short():
    rng, g = np.random.default_rng(16), np.repeat(np.arange(40), 5)
    x = np.column_stack([rng.normal(size=200), g % 2])
    y = (5 + rng.normal(x.sum(1) / 2 + rng.normal(rng.choice([-1, 1], 40), 0.3)[g], 0.5) / 2) ** 2
    res = bcm.BoxCoxMix(y, x, g, mixing="smooth", k_mass=2).fit()
    for end in res.profile.conf_int():
        fixed = bcm.BoxCoxMix(y, x, g, mixing="smooth", k_mass=2, lmbda=end).fit()
        assert 2 * (res.llf - fixed.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)
