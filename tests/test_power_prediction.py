"""Raw-scale predictions and effects of `power_transform`, against a naive model and simulation."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.regression.mixed_linear_model import MixedLMParams
from statsmodels.tools.numdiff import approx_hess3

import statsmodels_boxcoxmix as bcm

from .helpers import differences, load, quiet

GROUPS, SIZE = 16, 5
NODES, MASSES = special.roots_hermitenorm(7)
STEPS, WIDTHS = special.roots_legendre(40)


@cache
def _data():
    rng, n = np.random.default_rng(3), GROUPS * SIZE
    g, x, w = np.arange(n) % GROUPS, rng.uniform(1, 3, n), rng.uniform(0.5, 2, n)
    f, effects = rng.choice(list("abc"), n), rng.normal(size=(2, GROUPS))
    eta = 2 + 0.8 * x + 0.3 * (f == "b") + 0.4 * effects[0, g] + 0.25 * effects[1, g] * x
    y, z = np.exp(0.5 * eta + 0.12 * rng.normal(size=n)), 2 * x - 1.2 + 0.1 * rng.normal(size=n)
    other = np.exp(0.3 * eta + 0.1 * rng.normal(size=n))
    columns = {"y": y, "other": other, "signed": y - 5, "bent": z - 4 / z}
    return pd.DataFrame(columns | {"x": x, "f": f, "w": w, "g": g}, index=np.arange(n)[::-1] * 2)


def _copy(value):
    return pickle.loads(pickle.dumps(value))


def _forward(family, y, shape):
    """The transformed values, and the log of their Jacobian."""
    lmbda = shape[0]
    if family == "yeo-johnson":
        return stats.yeojohnson(y, lmbda), (lmbda - 1) * np.sum(np.sign(y) * np.log1p(np.abs(y)))
    if family == "bcn":
        root = np.hypot(y, shape[1])
        return special.boxcox((y + root) / 2, lmbda), np.log(((y + root) / 2) ** lmbda / root).sum()
    return special.boxcox(y, lmbda), (lmbda - 1) * np.log(y).sum()


def _inverse(family, t, shape):
    if family == "yeo-johnson":
        below, above = (special.inv_boxcox1p(np.abs(t), p) for p in (2 - shape[0], shape[0]))
        return np.where(t < 0, -below, above)
    z = special.inv_boxcox(t, shape[0])
    return z - shape[1] ** 2 / (4 * z) if family == "bcn" else z


class Naive:
    """The model by dense matrices. Its vector is the shapes, log σ, the free factor and β."""

    def __init__(self, res, y, x, z=None, free=None, weights=1.0):
        self.res, self.y, self.x, self.weights = res, y.to_numpy(), x, weights
        self.z = np.zeros((len(x), 0)) if z is None else z
        self.free = np.tri(self.z.shape[1], dtype=bool) if free is None else free
        self.same = np.equal.outer(*[_data().g.to_numpy()] * 2)
        shape = res.params.to_numpy()

        def completed(variances):
            t, _, v, _ = self._parts(np.r_[shape, variances, np.zeros(x.shape[1])])
            solved = np.linalg.solve(v, x)
            return np.r_[shape, variances, np.linalg.solve(x.T @ solved, solved.T @ t)]

        start = np.r_[-1.0, np.full(self.free.sum(), 0.3)]
        self.theta = completed(optimize.minimize(lambda v: -self.llf(completed(v)), start).x)
        self.covariance = np.linalg.inv(-approx_hess3(self.theta, self.llf, 2e-4))

    def _split(self, theta):
        shape, log_sigma, entries, beta = np.split(
            theta, np.cumsum([len(self.res.params), 1, self.free.sum()])
        )
        factor = np.zeros(self.free.shape)
        factor[self.free] = entries
        return shape, np.exp(2 * log_sigma) / self.weights, self.z @ factor, beta

    def _parts(self, theta):
        shape, noise, loadings, _ = self._split(theta)
        t, log_jacobian = _forward(self.res.transformation, self.y, shape)
        shared = loadings @ loadings.T * self.same
        return t, log_jacobian, shared + np.eye(len(t)) * noise, shared

    def llf(self, theta):
        t, log_jacobian, v, _ = self._parts(theta)
        r, (n, p) = t - self.x @ self._split(theta)[3], self.x.shape
        llf = log_jacobian - 0.5 * (np.linalg.slogdet(v)[1] + r @ np.linalg.solve(v, r))
        if self.res.reml:
            llf -= 0.5 * np.linalg.slogdet(self.x.T @ np.linalg.solve(v, self.x))[1]
            llf -= p / n * log_jacobian
        return llf

    def normal(self, theta, known):
        """The mean and standard deviation of a new transformed value like each row's."""
        (t, _, v, shared), centre = self._parts(theta), self.x @ self._split(theta)[3]
        gain = np.linalg.solve(v, shared).T * known
        return centre + gain @ (t - centre), np.sqrt(np.diag(v - gain @ shared))

    def raw(self, t, theta):
        return _inverse(self.res.transformation, t, self._split(theta)[0])

    def lowest(self, theta, centre, spread):
        """Where the normal is cut off, in standard deviations."""
        ends = theta[0] > 0 and self.res.transformation != "yeo-johnson"
        return np.maximum((-1 / theta[0] - centre) / spread if ends else -np.inf, -6)

    def mean(self, theta, known=False):
        centre, spread = self.normal(theta, known)
        low = self.lowest(theta, centre, spread)
        z = low + (6 - low) * (STEPS[:, None] + 1) / 2
        masses = WIDTHS[:, None] * np.exp(-z * z / 2)
        return (masses * self.raw(centre + z * spread, theta)).sum(0) / masses.sum(0)

    def error(self, function):
        gradient = np.atleast_2d(differences(function, self.theta, np.full(len(self.theta), 1e-5)))
        return np.sqrt(np.sum(gradient @ self.covariance * gradient, axis=1))


def _uncorrelated(data):
    free = MixedLMParams.from_components(np.ones(2), np.eye(2))
    with quiet():
        return smf.mixedlm("y ~ x", data, groups="g", re_formula="~x").fit(reml=False, free=free)


def _formula(text, **options):
    return lambda data: bcm.power_transform(text, data, **options)


# How to fit, and the naive model's response, fixed columns, random columns and options.
CASES = {
    "ols": (_formula("y ~ x"), "y", "1x", "", {}),
    "no intercept": (_formula("y ~ 0 + x"), "y", "x", "", {}),
    "yeo-johnson": (_formula("signed ~ x", transformation="yeo-johnson"), "signed", "1x", "", {}),
    "bcn": (_formula("bent ~ x", transformation="bcn"), "bent", "1x", "", {}),
    "wls": (_formula("y ~ x", weights="w"), "y", "1x", "", {"weights": _data().w.to_numpy()}),
    "intercepts": (_formula("y ~ x", groups="g"), "y", "1x", "1", {}),
    "slopes": (_formula("y ~ x + (x | g)"), "y", "1x", "1x", {}),
    "slopes alone": (_formula("y ~ 0 + x + (0 + x | g)"), "y", "x", "x", {}),
    "reml": (
        lambda data: bcm.power_transform(smf.mixedlm("y ~ x", data, groups="g", re_formula="~x")),
        *("y", "1x", "1x", {}),
    ),
    "uncorrelated": (
        lambda data: bcm.power_transform(_uncorrelated(data)),
        *("y", "1x", "1x", {"free": np.eye(2, dtype=bool)}),
    ),
    "components": (
        lambda data: bcm.power_transform(
            smf.mixedlm("y ~ x", data, groups="g", re_formula="1", vc_formula={"s": "0 + x"})
        ),
        *("y", "1x", "1x", {"free": np.eye(2, dtype=bool)}),
    ),
}


@cache
def _fit(name):
    return CASES[name][0](_data())


@cache
def _naive(name):
    data, (_, y, fixed, random, options) = _data(), CASES[name]
    x, z = (data.assign(**{"1": 1.0})[list(names)].to_numpy() for names in (fixed, random))
    return Naive(_fit(name), data[y], x, z, **options)


@pytest.mark.parametrize("name", CASES)
def test_means_and_errors_are_the_naive_delta_methods(name):
    res, naive, data = _fit(name), _naive(name), _data()
    with quiet():
        found = res.get_prediction(data, marginal=True)
        assert_allclose(res.predict(marginal=True), found.predicted_mean)
    assert_allclose(found.predicted_mean, naive.mean(naive.theta), 1e-4, 1e-3)
    assert_allclose(found.se_mean, naive.error(naive.mean), 5e-3)


@pytest.mark.parametrize("name", ["wls", "bcn", "slopes", "slopes alone", "reml", "uncorrelated"])
@pytest.mark.parametrize("known", [False, True])
def test_quantiles_and_chances_are_the_naive_ones(name, known):
    res, naive, data = _fit(name), _naive(name), _data()
    new = data if known else data.assign(g=-1)
    centre, spread = naive.normal(naive.theta, known)
    normal = stats.truncnorm(naive.lowest(naive.theta, centre, spread), np.inf, centre, spread)
    quantiles = naive.raw(normal.ppf([[0.1], [0.8]]).T, naive.theta)
    assert_allclose(res.predict(new, "quantile", [0.1, 0.8]), quantiles, 1e-3, 1e-3)
    assert_allclose(res.predict(new, "linear"), centre, 1e-4, 1e-4)
    chances = normal.cdf(res.transform())
    assert_allclose(res.predict(new, "cdf"), chances, atol=1e-4)
    assert res.predict(new).index.equals(data.index)


def test_a_known_groups_mean_and_error_match_simulation():
    res, naive, rng = _fit("reml"), _naive("reml"), np.random.default_rng(0)
    found, (centre, spread) = res.get_prediction(_data().head(4)), naive.normal(naive.theta, True)
    draws = naive.raw(rng.normal(centre[:4], spread[:4], (100_000, 4)), naive.theta)
    assert_allclose(found.predicted_mean, draws.mean(0), 3e-3)
    assert_allclose(found.conf_int(obs=True).T, np.quantile(draws, [0.025, 0.975], axis=0), 5e-3)
    noise = naive._split(naive.theta)[1]
    effects = rng.normal(centre[:4], np.sqrt(spread[:4] ** 2 - noise), (20_000, 1, 4))
    means = MASSES @ naive.raw(effects + NODES[:, None] * noise**0.5, naive.theta) / MASSES.sum()
    from_parameters = naive.error(lambda theta: naive.mean(theta, True)[:4])
    assert_allclose(found.se_mean, np.hypot(from_parameters, means.std(0)), 0.02)


@pytest.mark.parametrize("name", ["ols", "no intercept", "wls", "reml", "slopes alone"])
def test_effects_are_the_naive_delta_methods(name):
    naive = _naive(name)

    def effect(theta):
        x, z, ends = naive.x, naive.z, []
        for step in (-1e-3, 1e-3):
            naive.x, naive.z = (np.where(a == 1, 1, a + step) for a in (x, z))
            ends.append(naive.mean(theta).mean())
        naive.x, naive.z = x, z
        return (ends[1] - ends[0]) / 2e-3

    with quiet():
        found = [_fit(name).get_margeff(variables=variables) for variables in (None, ["x"])]
    for each in found:
        assert_allclose(each.margeff, effect(naive.theta), 1e-3)
        assert_allclose(each.margeff_se, naive.error(effect), 5e-3)


@pytest.mark.parametrize(("random", "use_t"), [("", False), ("", True), (" + (x | g)", True)])
def test_the_same_model_by_boxcoxmix_agrees(random, use_t):
    text, data = f"y ~ x + I(x**2) + f{random}", _data()
    options = {"mixing": "normal"} if random else {"k_mass": 1}
    ours = bcm.power_transform(text, data)
    theirs = bcm.boxcoxmix(text, data, **options).fit(cov_type="joint", use_t=use_t)
    found, expected = ours.get_prediction(use_t=use_t), theirs.get_prediction()
    assert_allclose(found.se_mean, expected.se_mean, 1e-3)
    assert_allclose(found.conf_int(obs=True), expected.conf_int(obs=True), 1e-4)
    found, expected = (
        ours.get_margeff(variables="all", use_t=use_t),
        theirs.get_margeff(variables="all"),
    )
    assert found.names == ["x", "f[T.b]", "f[T.c]"]
    assert_allclose(found.margeff, expected.margeff, 1e-4)
    assert_allclose(found.margeff_se, expected.margeff_se, 1e-3)


@pytest.mark.parametrize("kind", ["ols", "wls", "mixedlm"])
def test_a_statsmodels_model_predicts_as_its_formula_does(engine, kind):
    text, data = "y ~ np.log(x) + f", _data().copy()
    data.iloc[7, data.columns.get_loc("x")] = np.nan
    theirs = {"ols": {}, "wls": {"weights": data.w}, "mixedlm": {"groups": "g"}}[kind]
    model = getattr(smf, kind)(text, data, missing="drop", **theirs)
    res = bcm.power_transform(model, reml=False)
    direct, new = bcm.power_transform(text, data, **theirs), data.head(5)
    given = {"weights": "w"} if kind == "wls" else {}
    expected = direct.get_prediction(new).summary_frame()
    for each in (res, _copy(res)):
        assert_allclose(each.get_prediction(new, **given).summary_frame(), expected, 1e-4)
    if getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "") == "formulaic":
        with pytest.raises(ValueError, match="Effects by variable need"):
            res.get_margeff(variables="all")
        return
    effects = [each.get_margeff(variables="all").summary_frame() for each in (res, direct)]
    pd.testing.assert_frame_equal(*effects, rtol=1e-3)


def test_groups_given_as_values_are_found_in_new_data():
    data = _data()
    res = bcm.power_transform(smf.mixedlm("y ~ x", data, groups=data.g), reml=False)
    assert_allclose(res.predict(data), _fit("intercepts").predict(), 1e-6)


def test_arrays_and_other_codings_predict_alike():
    data = _data()
    expected = bcm.power_transform("y ~ f + x", data)
    means, effects = expected.get_prediction(), expected.get_margeff(variables="all")
    design = np.column_stack([pd.get_dummies(data.f), data.x])
    arrays = bcm.power_transform(sm.OLS(data.y.to_numpy(), design))
    assert isinstance(arrays.predict(design[:3]), np.ndarray)
    assert_allclose(arrays.get_prediction(design).se_mean, means.se_mean, 1e-5)
    cells = bcm.power_transform("y ~ 0 + f + x", data)
    assert_allclose(cells.predict(data), means.predicted_mean, 1e-6)
    assert_allclose(cells.get_margeff().summary_frame(), effects.summary_frame(), 1e-4, 1e-9)


def test_a_polynomial_far_from_the_origin_is_not_collinear():
    data = _data().assign(year=2000 + 5 * _data().x)
    near, far = (
        bcm.power_transform(f"y ~ {x} + I({x}**2) + I({x}**3)", data) for x in ("x", "year")
    )
    assert_allclose(
        far.get_prediction().summary_frame(), near.get_prediction().summary_frame(), 1e-4
    )


def test_a_bare_vector_predicts_its_own_distribution():
    res = bcm.power_transform(_data().y.to_numpy())
    assert_allclose(res.predict(which="median"), res.inverse_transform(res.transform().mean())[0])
    with pytest.raises(ValueError, match="no covariates"):
        res.get_margeff()


def test_an_extreme_power_predicts_on_the_raw_scale():
    years = [1960, 1992, 1998, 2003, 2006, 2008, 2009, 2010]
    res = bcm.power_transform(years)
    with quiet():
        found = res.get_prediction().summary_frame().iloc[0]
    assert 1990 < found["mean_ci_lower"] < np.mean(years) < found["mean_ci_upper"] < 2010
    with pytest.raises(ValueError, match="normalize=True"):
        res.predict(which="linear")


def test_a_variance_of_zero_leaves_the_errors_of_least_squares():
    wool = load("wool").assign(g=np.arange(27) % 2)
    mixed, plain = (
        bcm.power_transform("cycles ~ len + amp + load", wool, groups=g) for g in ("g", None)
    )
    assert_allclose(mixed.llf, plain.llf)
    assert_allclose(mixed.get_prediction().se_mean, plain.get_prediction().se_mean, 1e-3)


def test_several_responses_carry_the_joint_error_of_their_powers():
    data, x = _data(), sm.add_constant(_data().x.to_numpy())
    res, y = bcm.power_transform("y + other ~ x", data), data[["y", "other"]].to_numpy()

    def llf(theta):
        factor = np.array([[theta[2], 0], theta[3:5]])
        errors = special.boxcox(y, theta[:2]) - x @ theta[5:].reshape(2, 2)
        density = stats.multivariate_normal.logpdf(errors, cov=factor @ factor.T)
        return density.sum() + (theta[:2] - 1) @ np.log(y).sum(0)

    def mean(theta):
        t = x @ theta[5:].reshape(2, 2)[:, 1] + np.hypot(*theta[3:5]) * NODES[:, None]
        return MASSES @ special.inv_boxcox(t, theta[1]) / MASSES.sum()

    beta = np.linalg.lstsq(x, t := special.boxcox(y, res.lmbda.to_numpy()))[0]
    factor = np.linalg.cholesky(np.cov((t - x @ beta).T, bias=True))
    theta = np.r_[res.lmbda, factor[np.tril_indices(2)], beta.ravel()]
    gradient = differences(mean, theta, np.full(9, 1e-6))
    errors = np.sum(gradient @ np.linalg.inv(-approx_hess3(theta, llf, 2e-5)) * gradient, 1) ** 0.5
    assert_allclose(res.predict(data)["other"], mean(theta), 1e-6)
    assert_allclose(res.get_prediction(data)["other"].se_mean, errors, 2e-3)
    assert list(res.get_margeff()) == ["y", "other"]
    table = res.predict(data, "quantile", [0.25, 0.75])
    assert table.columns.tolist() == [(name, q) for name in ("y", "other") for q in (0.25, 0.75)]
    pd.testing.assert_frame_equal(res.predict(data, "cdf"), res.predict(which="cdf"))


def test_rows_that_played_no_part_keep_their_place():
    data = _data().copy()
    data.iloc[0, data.columns.get_loc("other")] = np.nan
    data.iloc[1, data.columns.get_loc("w")] = 0
    res = bcm.power_transform("y + other ~ x", data, independent=True, weights="w")
    alone = bcm.power_transform("other ~ x", data.iloc[2:], weights="w")
    assert res.predict().isna().to_numpy()[:3].tolist() == [[0, 1], [1, 1], [0, 0]]
    table = res.get_prediction()["other"].summary_frame()
    pd.testing.assert_frame_equal(table.dropna(), alone.get_prediction().summary_frame(), rtol=1e-4)
    assert_allclose(res.get_margeff()["other"].margeff_se, alone.get_margeff().margeff_se, 1e-4)


@pytest.mark.parametrize("name", ["wls", "bcn", "intercepts"])
def test_predictions_survive_saving_with_and_without_data(name):
    res, new = _fit(name), _data().head(4).assign(g=[0, 1, -1, 2])
    bare = _copy(res)
    bare.remove_data()
    for use_t in (False, True):
        expected = res.get_prediction(new, use_t=use_t)
        for each in (_copy(res), bare, _copy(bare)):
            found = _copy(each.get_prediction(new, use_t=use_t))
            pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame())
    for needs_rows in (bare.predict, bare.get_margeff):
        with pytest.raises(ValueError, match="remove_data"):
            needs_rows()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (_formula("y ~ f + (x | g)"), "random slope 'x' is not one of the covariates"),
        (_formula("y ~ x + I(2 * x)"), "are collinear"),
        (
            lambda data: bcm.power_transform(
                smf.mixedlm("y ~ x", data, groups="g", re_formula="1", vc_formula={"v": "0 + f"})
            ),
            "variance component 'v'",
        ),
    ],
)
def test_what_cannot_be_predicted_is_refused_by_name(make, message):
    res = make(_data())
    with pytest.raises(ValueError, match=message):
        res.get_margeff()


def test_a_refusal_outlasts_the_data():
    res = bcm.power_transform("y ~ x + I(2 * x)", _data())
    res.remove_data()
    with pytest.raises(ValueError, match="are collinear"):
        _copy(res).predict(_data())


def test_bad_arguments_are_refused():
    res = _fit("wls")
    with pytest.raises(ValueError, match="Unknown keyword 'weight'.*'weights'"):
        res.predict(_data(), weight=2)
    with pytest.raises(ValueError, match="'weights' needs new data"):
        res.get_prediction(weights=2)
    with pytest.raises(ValueError, match="which"):
        res.predict(which="prob")


def test_wald_tests_are_of_the_log():
    res = _fit("bcn")
    assert_allclose(res.tvalues["lmbda"], res.lmbda.item() / res.bse_lmbda.item())
    assert_allclose(res.conf_int(res.pvalues["lmbda"]).loc["lmbda"].abs().min(), 0, atol=1e-9)
    assert np.isnan([res.tvalues["gamma"], res.pvalues["gamma"]]).all()
    assert bcm.power_transform("y ~ x", _data(), lmbda_bounds=(1, 2)).pvalues.isna().all()


@pytest.mark.parametrize("random", ["", " + (x | g)"])
def test_means_effects_and_densities_are_the_equivalent_mixtures(random):
    data, formula = _data(), f"y ~ x + f{random}"
    power = bcm.power_transform(formula, data)
    options = {"mixing": "normal"} if random else {"k_mass": 1}
    mixture = bcm.boxcoxmix(formula, data, **options).fit(cov_type="conditional")
    for read in (
        lambda res: res.get_means(at={"x": [1.5, 2.5]}, by="f"),
        lambda res: res.get_means(at="f", which="median").contrast(kind="ratio"),
        lambda res: res.get_means(by="g", marginal=False, which="cdf", y_values=6),
        lambda res: res.get_margeff(at={"x": [1.5, 2.5]}, by="f", variables=["x"]),
        lambda res: res.get_margeff(atexog={"x": 2.0}, dummy=True),
    ):
        with quiet():
            found, expected = (read(res).summary_frame().iloc[:, :2] for res in (power, mixture))
        assert_allclose(found, expected, 2e-3, 1e-8)
    medians = [res.get_prediction(data[:3], which="median").se for res in (power, mixture)]
    assert_allclose(*medians, 2e-3)
    assert_allclose(power.logpdf(data), mixture.logpdf(data), atol=1e-4)


def test_several_responses_have_means_and_densities_each():
    data = _data()
    res = bcm.power_transform("y + other ~ x", data, weights="w", independent=True)
    assert_allclose(res.logpdf(data).sum().sum(), res.llf)
    means = res.get_means(by="f")
    assert_allclose(means["other"].estimate, res.predict()["other"].groupby(data.f).mean())
