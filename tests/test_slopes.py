"""Random slopes, separate variances, masses on covariates, weights and the gradient function."""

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

from .helpers import DEATHS, F, differences, load, quiet

POISSON = {"family": F.Poisson()}
MODELS = {
    "points": (bcm.boxcoxmix, "y", {"re_formula": "~ x"}),
    "three effects": (
        bcm.boxcoxmix,
        "y",
        {"re_formula": "~ x + v", "mixing": "normal", "k_mass": 1},
    ),
    "smooth": (bcm.boxcoxmix, "y", {"re_formula": "~ x", "mixing": "smooth", "var_weights": "a"}),
    "ungrouped": (bcm.boxcoxmix, "y", {"re_formula": "~ x", "groups": None}),
    "poisson points": (bcm.mixglm, "count", {"re_formula": "~ x", **POISSON}),
    "poisson normal": (
        bcm.mixglm,
        "count",
        {"re_formula": "~ x", "mixing": "normal", "k_mass": 1, **POISSON},
    ),
    "separate": (bcm.boxcoxmix, "y", {"variance": "separate"}),
    "masses": (bcm.boxcoxmix, "y", {"mass_formula": "~ w"}),
    "smooth masses": (bcm.boxcoxmix, "y", {"mass_formula": "~ w", "mixing": "smooth"}),
    "poisson masses": (bcm.mixglm, "count", {"mass_formula": "~ w", **POISSON}),
}


@cache
def growth():
    rng = np.random.default_rng(5)
    g = np.repeat(np.arange(45), rng.integers(1, 9, 45))
    n, w = len(g), rng.normal(size=45)
    high = (rng.random(45) < special.expit(w))[g]
    x, v, effects = rng.uniform(1, 3, n), rng.normal(size=n), 0.2 * rng.normal(size=(3, 45))[:, g]
    eta = 1 + high + effects[0] + (0.3 + 0.3 * high + effects[1]) * x + (0.2 + effects[2]) * v
    y = (1 + 0.3 * (eta + 0.2 * (1 + high) * rng.normal(size=n))) ** (1 / 0.3)
    columns = {"g": g, "x": x, "v": v, "w": w[g], "y": y, "count": rng.poisson(np.exp(eta))}
    return pd.DataFrame(columns | {"a": rng.uniform(0.5, 2, n), "n": rng.integers(0, 4, n)})


def model_of(name, data=None, **options):
    build, response, own = MODELS[name]
    options = {"groups": "g", "k_mass": 2} | own | options
    return build(f"{response} ~ x + v", growth() if data is None else data, **options)


@cache
def fit_of(name):
    return model_of(name).fit()


def naive_llf(name, res):
    data, params, table = growth(), res.params, res.mass_table
    effects = [column for column in table if column in ("Intercept", "x", "v")]
    spread = np.zeros((len(effects),) * 2)
    if "re_sd" in params:
        spread = res.cov_re.to_numpy() - np.cov(table[effects].T, aweights=table.mass, ddof=0)
    total = 0.0
    for _, rows in data.assign(Intercept=1.0).groupby(data.index if name == "ungrouped" else "g"):
        z, masses = rows[effects].to_numpy(), table.mass.to_numpy()
        fixed = sum(params[c] * rows[c].to_numpy() for c in "xv" if c not in effects)
        if "masses" in name:
            masses = special.softmax(
                [params["mass[0]:Intercept"] + params["mass[0]:w"] * rows.w.iloc[0], 0]
            )
        parts = []
        for k, point in enumerate(table[effects].to_numpy()):
            if "poisson" in name:
                u = np.stack(
                    np.meshgrid(*[np.linspace(-6, 6, 121 if spread.any() else 1)] * len(point)), -1
                ).reshape(-1, len(point))
                values, vectors = np.linalg.eigh(spread)
                means = np.exp(fixed + (point + u * np.sqrt(np.abs(values)) @ vectors.T) @ z.T)
                parts.append(
                    special.softmax(-(u * u).sum(1) / 2)
                    @ stats.poisson.pmf(rows["count"].to_numpy(), means).prod(1)
                )
                continue
            sigma = params.get(f"sigma[{k}]", params.get("sigma"))
            noise = np.diag(sigma**2 / (rows.a if name == "smooth" else np.ones(len(rows))))
            law = stats.multivariate_normal(fixed + z @ point, z @ spread @ z.T + noise)
            parts.append(
                law.pdf(special.boxcox(rows.y, res.lmbda)) * np.prod(rows.y ** (res.lmbda - 1))
            )
        total += np.log(masses @ parts)
    return total


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_its_derivatives(name):
    res = fit_of(name)
    model, rough = res.model, name == "poisson normal"
    assert res.converged
    assert res.llf == pytest.approx(naive_llf(name, res), abs=1e-3 if rough else 1e-7)
    assert model.loglike(res.params) == pytest.approx(res.llf, abs=1e-4 if rough else 1e-6)
    errors, params = res.bse.fillna(0.05).to_numpy(), res.params.copy()
    params += 0.2 * errors * np.cos(np.arange(len(errors)))
    params[params.index.str.startswith("re_corr")] = 0.3
    steps, scale, atol = 1e-5 * errors, np.outer(errors, errors), 5e-3 if rough else 1e-5
    assert_allclose(
        model.score_obs(params) * errors,
        differences(model.loglikeobs, params, steps) * errors,
        atol=atol,
    )
    numeric = differences(model.score, params, steps) * scale
    assert_allclose(model.hessian(params) * scale, numeric, atol=10 * atol, rtol=atol)


@pytest.mark.parametrize("name", MODELS)
def test_all_that_results_offer(name):
    res, data = model_of(name).fit(), growth()
    new = data.iloc[::40].assign(g=lambda rows: np.where(rows.g % 2, rows.g, 99))
    draws = res.simulate(1500, rng=0)
    with quiet():
        text, frame = str(res.summary()), res.get_prediction(new).summary_frame()
        mean, effects = res.predict(marginal=True), res.get_margeff(variables="all").summary_frame()
        for variable in effects.index:
            up, down = (
                res.predict(data.assign(**{variable: data[variable] + h}), marginal=True)
                for h in (1e-4, -1e-4)
            )
            assert effects.loc[variable, "dy/dx"] == pytest.approx(
                (up - down).mean() / 2e-4, rel=1e-4
            )
        res.plot_mixing()
        res.plot_diagnostics()
        assert np.isfinite(res.resid_quantile).all()
        assert res.history.disparity.is_monotonic_decreasing
        assert res.wald_test_terms().table.pvalue.notna().all()
        if name != "ungrouped":
            assert_allclose(res.predict(data), res.fittedvalues)
            assert (res.random_effects_se > 0).all(axis=None)
        if res.lmbda is not None:
            assert res.model.profile_lmbda([-0.5, 0.3, 1]).llf == pytest.approx(res.llf, abs=1e-5)
    assert np.abs((draws.mean(axis=1) - mean) / draws.std(axis=1)).max() < 5 / 1500**0.5
    loaded = pickle.loads(pickle.dumps(res))
    with quiet():
        if res.lmbda is None or name == "points":  # the others' profiles are slow
            loaded.remove_data()
            loaded = pickle.loads(pickle.dumps(loaded))
        assert str(loaded.summary()) == text
        assert_allclose(loaded.get_prediction(new).summary_frame(), frame)


@pytest.mark.parametrize("name", ["masses", "separate", "smooth", "poisson normal"])
def test_errors_of_means_by_the_delta_method(name):
    res, new = model_of(name).fit(cov_type="joint"), growth().iloc[::50].drop(columns="g")
    free = res.bse.notna().to_numpy()

    if name == "masses":
        gradient = differences(lambda p: _mean_with_masses(res, p, new), res.params, 1e-4 * res.bse)
    else:
        exog = np.column_stack([np.ones(len(new)), new.x, new.v])
        new = new.assign(a=1.0)
        steps = 1e-4 * res.bse.fillna(1e-6)
        gradient = differences(lambda p: res.model.predict(p, exog), res.params, steps)
    gradient, covariance = gradient[:, free], res.cov_params().loc[free, free].to_numpy()
    with quiet():
        errors = res.get_prediction(new).se_mean
    assert_allclose(errors, np.sqrt((gradient @ covariance * gradient).sum(1)), rtol=2e-3)


def _mean_with_masses(res, params, new):
    params, u = pd.Series(params, res.params.index), np.linspace(-6, 6, 49)[:, None]
    first = special.expit(params["mass[0]:Intercept"] + params["mass[0]:w"] * new.w.to_numpy())
    eta = params["x"] * new.x.to_numpy() + params["v"] * new.v.to_numpy() + params["sigma"] * u
    means = [
        special.softmax(-(u[:, 0] ** 2) / 2)
        @ special.inv_boxcox(eta + params[f"mass_point[{k}]"], params["lmbda"])
        for k in (0, 1)
    ]
    return first * means[0] + (1 - first) * means[1]


@pytest.mark.parametrize(
    ("name", "formula", "options", "disparity"),
    [
        ("oxboys", "height ~ age + (age | boy)", {"k_mass": 3}, 1315.0485),
        ("oxboys", "height ~ age + (age | boy)", {"k_mass": 8}, 842.4450),
        ("chickweight", "weight ~ Time + (1 + Time | Chick)", {"k_mass": 4}, 5051.2105),
        ("oxboys", "height ~ age + (age | boy)", {"mixing": "normal"}, 725.9677),
        ("oxboys", "height ~ age + (age | boy)", {"mixing": "smooth", "k_mass": 2}, 722.6778),
        ("betablocker", DEATHS + " + (Treatment | Center)", {"k_mass": 3}, 316.6190),
        ("betablocker", DEATHS + " + (Treatment | Center)", {"k_mass": 4}, 306.2877),
    ],
)
def test_slopes_reach_the_figures_of_npmlreg_and_lcmm(name, formula, options, disparity):
    build, lmbda = (bcm.boxcox_logitmix, 0) if name == "betablocker" else (bcm.boxcoxmix, 1)
    assert build(formula, load(name), lmbda=lmbda, **options).fit().disparity == pytest.approx(
        disparity, abs=1e-3
    )


def test_normal_slopes_are_mixedlm(oxboys):
    res = bcm.boxcoxmix("height ~ age + (age | boy)", oxboys, mixing="normal", lmbda=1).fit()
    peer = smf.mixedlm("height ~ age", oxboys, groups="boy", re_formula="~ age").fit(reml=False)
    assert_allclose(res.cov_re, peer.cov_re, rtol=2e-3)
    assert_allclose([res.params.age, res.bse.age], [peer.params.age, peer.bse.age], rtol=1e-3)
    assert_allclose(res.fittedvalues, peer.fittedvalues, rtol=1e-5)
    assert_allclose(
        res.random_effects.age - res.params.age,
        [b.age for b in peer.random_effects.values()],
        atol=2e-3,
    )
    arrays = bcm.BoxCoxMix(
        oxboys.height,
        oxboys[["age"]],
        oxboys.boy,
        exog_re=sm.add_constant(oxboys.age),
        mixing="normal",
        lmbda=1,
    )
    assert_allclose(arrays.fit().params, res.params)


def test_a_singular_covariance_is_an_answer():
    rng = np.random.default_rng(1)
    g, x = np.repeat(np.arange(20), 4), np.tile([0.0, 1, 2, 3], 20)
    noise = rng.normal(size=(20, 1)) * [1, -1, -1, 1]  # free of every group's line
    data = pd.DataFrame(
        {"g": g, "x": x, "y": 30 + rng.normal(size=20)[g] * (1 + x) + noise.ravel()}
    )
    res = bcm.boxcoxmix("y ~ x + (x | g)", data, mixing="normal", lmbda=1).fit()
    assert res.converged
    assert res.params["re_corr[Intercept, x]"] == pytest.approx(1)
    assert res.flags == ("singular_spread",)
    assert not fit_of("smooth").flags
    assert res.bse.x == pytest.approx(
        data.groupby("g").y.diff().groupby(g).mean().std(ddof=0) / 20**0.5, rel=0.1
    )


@pytest.mark.parametrize("name", ["points", "smooth", "poisson normal"])
def test_units_and_origin_do_not_matter(name):
    res, other = fit_of(name), model_of(name, growth().assign(x=1e-4 * growth().x + 2)).fit()
    assert other.llf == pytest.approx(res.llf, abs=1e-5)
    assert_allclose([other.params.x, other.bse.x], [1e4 * res.params.x, 1e4 * res.bse.x], rtol=1e-3)
    assert_allclose(other.fittedvalues, res.fittedvalues, rtol=1e-4)


@pytest.mark.parametrize("groups", ["g", None])
@pytest.mark.parametrize("name", ["points", "separate", "poisson masses"])
def test_frequency_weights_are_repeated_rows(name, groups):
    data = growth()
    with quiet():
        res = model_of(name, groups=groups, freq_weights="n").fit()
        long = model_of(name, data.loc[data.index.repeat(data.n)], groups=groups).fit()
        for member in ("llf", "bic", "nobs", "n_groups", "df_resid", "params", "bse"):
            assert_allclose(
                getattr(res, member),
                getattr(long, member),
                rtol=2e-3 if member == "bse" else 1e-5,
                err_msg=member,
            )
        assert res.info_criteria("icl") == pytest.approx(long.info_criteria("icl"))
        effects = [fit.get_margeff(variables=["v"]).margeff for fit in (res, long)]
        assert len(bcm.compare(res, long)) == 2
        assert res.bootstrap(2).n_failed == 0
    assert_allclose(*effects, rtol=1e-5)
    assert res.model.loglike(res.params) == pytest.approx(res.llf)


def test_variance_weights_are_wls():
    res = bcm.boxcoxmix("y ~ x", growth(), k_mass=1, lmbda=0, var_weights="a").fit(
        use_t=True, cov_type="conditional"
    )
    peer = smf.wls("np.log(y) ~ x", growth(), weights=growth().a).fit()
    assert_allclose([res.params.x, res.bse.x], [peer.params.x, peer.bse.x])
    assert res.llf == pytest.approx(peer.llf - np.log(growth().y).sum())


def test_separate_variances_match_scikit_learn():
    """The figures of GaussianMixture(2, n_init=20, tol=1e-12, reg_covar=0)."""
    res = bcm.boxcoxmix("users ~ 1", load("wwwusage"), k_mass=2, lmbda=1, variance="separate").fit()
    assert res.llf == pytest.approx(-486.1083, abs=1e-4)
    assert res.df_modelwc == 4


def test_classes_against_flexmix():
    """The figures of flexmix's FLXMRglmfix on log(weight), whose sigma is unbiased."""
    data = load("chickweight").eval("rich = Diet > 1")
    options, jacobian = {"groups": "Chick", "k_mass": 2, "lmbda": 0}, -np.log(data.weight).sum()
    res = bcm.boxcoxmix("weight ~ Time", data, mass_formula="~ rich", **options).fit()
    assert 0 < res.llf - jacobian - 90.82378 < 1e-3
    assert_allclose(res.params, [0.07697, 3.52943, 3.89444, 0.19369, -2.97965, 0.20036], rtol=1e-3)
    # With separate variances it stops short of the maximum, at a point of the same likelihood.
    model = bcm.boxcoxmix("weight ~ Time", data, variance="separate", **options)
    masses = np.linspace(0.2, 0.5, 301)
    llf = max(model.loglike([0.0770624, 3.550651, 3.901488, p, 0.245087, 0.181311]) for p in masses)
    assert llf - jacobian == pytest.approx(94.75774, abs=1e-3)
    assert model.fit().llf > llf


def test_the_ratio_of_the_sigmas_is_bounded():
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(20, 2, 60), rng.normal(30, 0.005, 20))
    with pytest.warns(EstimationWarning, match="bound of 20"):
        res = bcm.BoxCoxMix(y, k_mass=2, lmbda=1, variance="separate").fit()
    assert res.sigma[0] / res.sigma[1] == pytest.approx(20)
    assert "sigma_ratio" in res.flags


@pytest.mark.parametrize("k", [1, 3, 12])
@pytest.mark.parametrize("response", ["y", "count"])
def test_the_optimality_gap_bounds_a_fit_on_a_grid(response, k):
    data = growth()
    with quiet():
        build, options = (bcm.boxcoxmix, {"lmbda": 0}) if response == "y" else (bcm.mixglm, POISSON)
        res = build(f"{response} ~ x", data, groups="g", k_mass=k, **options).fit()
    eta = np.add.outer(res.params.x * data.x.to_numpy(), np.linspace(-2, 5, 1401))
    rows = (
        stats.norm.logpdf(np.log(data[["y"]]), eta, res.sigma) - np.log(data[["y"]].to_numpy())
        if response == "y"
        else stats.poisson.logpmf(data[["count"]], np.exp(eta))
    )
    logs = pd.DataFrame(rows).groupby(data.g).sum().to_numpy()
    own = res.model.loglikeobs(res.params)
    ratios, masses = np.exp(logs - own[:, None]), np.full(1401, 1 / 1401)
    for _ in range(2000):
        masses *= (1 / (ratios @ masses)) @ ratios / 45
    assert np.log(ratios @ masses).sum() <= res.optimality_gap + 1e-9
    assert res.optimality_gap == pytest.approx(45 * np.log(ratios.mean(0).max()), abs=0.02)
    assert res.plot_gradient().axes[0].lines


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass_formula": "~ w + x"}, "'x' in mass_formula varies within a group"),
        ({"mass_formula": "~ w", "mixing": "normal"}, "mass_formula needs"),
        ({"mass_formula": "~ w", "re_formula": "~ x"}, "cannot be combined"),
        ({"variance": "separate", "mixing": "smooth"}, "needs mixing='np'"),
        ({"re_formula": "~ 0 + x"}, "always random"),
        ({"re_formula": "~ x", "mixing": "gq"}, "no random slopes"),
        ({"re_formula": "~ x", "exog_re": growth().x}, "slopes once"),
        ({"exog_re": growth().v}, "'v' is not one of the covariates"),
        ({"freq_weights": "a"}, "fractional count"),
        ({"var_weights": -growth().a}, "not positive"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        bcm.boxcoxmix("y ~ x", growth(), groups="g", **options)


def test_groups_curves_are_their_fitted_values():
    data = growth()
    res = bcm.boxcoxmix("y ~ x + (x | g)", data, k_mass=2).fit()
    (ax,) = res.plot_groups().axes
    assert ax.get_xlabel() == "x"
    drawn = np.hstack([line.get_data() for line in ax.lines[::2]])
    assert_allclose(drawn[1, np.argsort(drawn[0])], res.fittedvalues.iloc[np.argsort(data.x)])
    with pytest.raises(ValueError, match="needs groups"):
        fit_of("ungrouped").plot_groups()
    with pytest.raises(ValueError, match="intercept alone"):
        res.plot_gradient()
