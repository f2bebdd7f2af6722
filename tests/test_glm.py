"""Mixtures of GLMs, against statsmodels and R's npmlreg 0.46-5."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import DEATHS, STRENGTH, F, differences, fit_of, load, model_of, panel, quiet

L = F.links
FAULTS = "faults ~ np.log(length)"


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("response", "family"),
    [
        *(("count", F.Poisson(link())) for link in (L.Log, L.Sqrt, L.Identity)),
        *(
            ("wins + losses", F.Binomial(link()))
            for link in (L.Logit, L.Probit, L.CLogLog, L.Cauchy, L.Log, L.LogLog)
        ),
        ("wins + losses", F.Binomial(bcm.BoxCoxOdds(0.4))),
        *(("y", F.Gamma(link())) for link in (L.InversePower, L.Log, L.Identity)),
        *(("y", F.InverseGaussian(link())) for link in (L.InverseSquared, L.Log)),
        *(("y", F.Gaussian(link())) for link in (L.Identity, L.Log, L.InversePower)),
    ],
    ids=lambda value: (
        value if isinstance(value, str) else f"{type(value).__name__}-{type(value.link).__name__}"
    ),
)
def test_one_point_is_statsmodels_glm(panel, response, family):
    formula = f"{response} ~ x + f"
    res = bcm.mixglm(formula, panel, family=family, k_mass=1).fit()
    glm = smf.glm(formula, panel, family=family).fit(tol=1e-13)
    assert_allclose([*res.mass_points, *res.fe_params], glm.params, rtol=1e-5)
    assert_allclose(res.fittedvalues, glm.fittedvalues, rtol=1e-5)
    assert res.llf == pytest.approx(glm.model.loglike(glm.params.to_numpy(), scale=res.scale))
    assert_allclose(res.resid_pearson * np.sqrt(res.scale), glm.resid_pearson, atol=1e-4)
    with quiet():
        two = bcm.mixglm(formula, panel, family=family, groups="g", k_mass=2).fit()
    assert two.converged
    assert two.llf > res.llf + 10


def test_the_gaussian_family_is_box_cox_at_one():
    res, expected = fit_of("gaussian"), model_of("box-cox", lmbda=1).fit()
    assert (res.llf, res.aic, res.sigma) == pytest.approx(
        (expected.llf, expected.aic, expected.sigma)
    )
    assert_allclose(res.mass_points, expected.mass_points + 1)
    assert_allclose(res.bse, expected.bse, rtol=1e-6)


def test_offset_and_exposure(panel):
    data = panel.assign(time=np.linspace(1, 3, len(panel)))
    glm = smf.glm("count ~ x + f", data, family=F.Poisson(), exposure=data.time).fit()
    for options in ({"exposure": "time"}, {"exposure": data.time}, {"offset": np.log(data.time)}):
        res = model_of("poisson", data, k_mass=1, **options).fit()
        assert res.llf == pytest.approx(glm.llf)
        assert_allclose(res.predict(data, **options), glm.fittedvalues)
        if "exposure" in options:
            assert_allclose(res.predict(data.assign(time=2 * data.time)), 2 * glm.fittedvalues)
    with pytest.warns(ValueWarning, match="pass offset="):
        assert_allclose(res.predict(data), glm.fittedvalues / data.time)


@pytest.mark.parametrize(
    ("options", "disparity", "effect"),
    [
        ({"lmbda": 0}, 318.7211, -0.258143),
        ({"lmbda": 0.2}, 319.9315, None),
        ({"lmbda": -0.56}, 317.2049, -0.90321),
        ({}, 317.2049, None),
        ({"lmbda": 0, "mixing": "gq"}, 320.9816, None),
        ({"lmbda": -0.56, "mixing": "gq"}, 320.8788, None),
    ],
)
def test_betablocker(options, disparity, effect):
    with quiet() if "mixing" in options else nullcontext():  # three nodes are few
        res = bcm.boxcox_logitmix(DEATHS, load("betablocker"), groups="Center", **options).fit()
    assert res.disparity <= disparity + 0.01
    if effect:
        assert res.fe_params.item() == pytest.approx(effect, abs=1e-3)
    if not options:
        assert (res.aic, res.bic) == pytest.approx((331.2049, 343.6942), abs=0.01)
        assert res.test_lmbda(0).statistic == pytest.approx(318.7211 - res.disparity, abs=1e-3)


def test_the_odds_link_stays_in_its_domain(panel):
    for data, formula, groups in [
        (load("betablocker"), DEATHS, "Center"),
        (panel, "wins + losses ~ x", "g"),
    ]:
        profile = bcm.boxcox_logitmix(formula, data, groups=groups, k_mass=2).profile_lmbda()
        assert profile.table.converged.all()
        for row in profile.table.iloc[::10].itertuples():
            with quiet():
                res = bcm.boxcox_logitmix(
                    formula, data, groups=groups, k_mass=2, lmbda=row.lmbda
                ).fit()
            eta = res.model.exog[:, 1:] * res.fe_params.item() + res.mass_points
            assert (1 + row.lmbda * eta > 0).all()
            assert res.llf == pytest.approx(row.llf, abs=1e-4)


def test_fabric_table_6():
    data = load("fabric")
    logs = [bcm.boxcoxmix(FAULTS, data, k_mass=k, lmbda=0).fit() for k in (1, 2)]
    counts = [bcm.mixglm(FAULTS, data, family=F.Poisson(), k_mass=k).fit() for k in (1, 2, 3, 4)]
    table = bcm.compare(*logs, *counts)
    assert_allclose(table.aic[2:], [191.84, 180.66, 184.66, 188.66], atol=0.01)
    assert_allclose(table.bic[2:], [194.77, 186.52, 193.46, 200.39], atol=0.01)
    # The paper's K = 1 row uses the unbiased sigma.
    assert table.disparity.iloc[0] == pytest.approx(175.98 - 32 * np.log(32 / 30), abs=0.01)
    assert table.disparity.iloc[1] <= 173.29
    assert table.bic.argmin() == 0
    # npmlreg stops at 172.6637 with slope 0.8045, a little short on a flat ridge.
    assert counts[1].disparity < 172.6637
    held = bcm.mixglm(
        "faults ~ 1", data, family=F.Poisson(), k_mass=2, offset=0.8045 * np.log(data.length)
    )
    assert counts[1].disparity < held.fit().disparity <= 172.6637


def test_strength_inverse_gaussian():
    with quiet():
        res = bcm.mixglm(STRENGTH, load("strength"), family=F.InverseGaussian()).fit()
    assert res.disparity <= -67.957


def test_the_forms_of_a_binomial_response(panel):
    counts = model_of("odds", lmbda=0).fit()
    shares = bcm.mixglm(
        "I(wins / 12) ~ x + f", panel, family=F.Binomial(), groups="g", k_mass=2, var_weights=12
    ).fit()
    assert_allclose(shares.params, counts.params, rtol=1e-6)
    rows = panel.loc[panel.index.repeat(12)]
    rows["won"] = np.tile(np.arange(12), len(panel)) < rows.wins
    binary = bcm.boxcox_logitmix("won ~ x + f", rows, groups="g", k_mass=2, lmbda=0).fit()
    assert_allclose(binary.params, counts.params, rtol=1e-5)


@pytest.mark.parametrize("lmbda", [-0.7, 0, 2.7e-15, 0.5])
def test_the_link_in_a_plain_glm(lmbda):
    link, p = bcm.BoxCoxOdds(lmbda), np.array([0.05, 0.4, 0.9])
    steps = np.full(3, 1e-6)
    assert_allclose(link(p), bcm.box_cox(p / (1 - p), lmbda))
    assert_allclose(link.inverse(link(p)), p)
    for function, slope, at in [
        (link, link.deriv, p),
        (link.deriv, link.deriv2, p),
        (link.inverse, link.inverse_deriv, link(p)),
        (link.inverse_deriv, link.inverse_deriv2, link(p)),
    ]:
        assert_allclose(slope(at), np.diag(differences(function, at, steps)), rtol=1e-5)
    data = load("betablocker")
    glm = smf.glm(DEATHS, data, family=sm.families.Binomial(link)).fit()
    assert glm.llf == pytest.approx(
        bcm.boxcox_logitmix(DEATHS, data, k_mass=1, lmbda=lmbda).fit().llf
    )


def _one_warning(model, words):
    with pytest.warns(UserWarning, match=words) as caught:
        res = model.fit()
        assert words in " ".join(str(res.summary()).split())
    assert len(caught) == 1
    return res


@pytest.mark.parametrize(
    ("name", "options"), [("poisson", {}), ("probit", {}), ("odds", {"lmbda": -0.5}), ("odds", {})]
)
def test_groups_with_no_events(panel, name, options):
    panel.loc[panel.g < 6, ["count", "wins"]] = 0
    res = _one_warning(model_of(name, panel, k_mass=3, **options), "no events")
    assert np.isnan(res.bse["mass_point[0]"])
    assert res.mass_probs[0] == pytest.approx(0.2, abs=1e-3)
    assert np.isfinite(res.bse_fe).all()


@pytest.mark.parametrize("k", [1, 2])
def test_separation(panel, k):
    panel["won"] = panel.x > 2
    _one_warning(
        bcm.mixglm("won ~ x", panel, family=F.Binomial(), groups="g", k_mass=k), "Separation"
    )
    _one_warning(bcm.boxcox_logitmix("won ~ x", panel, groups="g", k_mass=k), "Separation")
    panel.loc[panel.f == "c", "count"] = 0
    res = _one_warning(model_of("poisson", panel, k_mass=k), "Separation")
    assert res.bse_fe.isna().tolist() == [False, True, False]


def test_what_the_data_cannot_identify(panel):
    panel["won"] = panel.wins > 5
    res = _one_warning(bcm.mixglm("won ~ x", panel, family=F.Binomial(), k_mass=2), "Ungrouped 0/1")
    assert res.bse.isna().all()
    assert res.model.select_k(3).k_mass == 1
    res = _one_warning(
        bcm.boxcox_logitmix(DEATHS, load("betablocker"), k_mass=1), "do not identify lmbda"
    )
    assert res.lmbda == 0
    assert res.profile.conf_int() == (-2, 2)
    assert np.isnan(res.bse["lmbda"])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, 2, -1, 4], {"family": F.Poisson()}, "'y' holds a negative count: -1 in row 2"),
        ([1, 2.5, 1, 4], {"family": F.Poisson()}, "'y' holds a fractional count"),
        ([0, 1, 1.5, 0], {"family": F.Binomial()}, r"'y' is a proportion outside \[0, 1\]"),
        ([0, 1, 0.5, 0], {"family": F.Binomial()}, "number of trials"),
        ([0, 0, 0, 0], {"family": F.Binomial()}, "constant"),
        ([1, 2, 0, 4], {"family": F.Gamma()}, "not positive"),
        ([1, 2, 3, 4], {"family": F.Poisson}, "instance"),
        ([1, 2, 3, 4], {"family": F.Tweedie()}, "instance"),
        (
            [1, 2, 3, 4],
            {"family": F.Poisson(), "exposure": [1, 1, 0, 1]},
            "'exposure' is not positive",
        ),
        ([1, 2, 3, 4], {"exposure": [1, 1, 2, 1]}, "log link"),
        ([1, 2, 3, 4], {"mixing": "gamma"}, "mixing must be"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        bcm.mixglm("y ~ 1", pd.DataFrame({"y": y}), k_mass=1, **options)


def test_gaussian_mixing_approaches_the_integral(panel):
    with quiet():
        selection = model_of("poisson-gq", rhs="x").select_k(2)
    assert selection.fits[1].llf == pytest.approx(
        smf.glm("count ~ x", panel, family=F.Poisson()).fit().llf
    )
    res = model_of("poisson-gq", rhs="x", k_mass=60).fit()
    assert list(res.params.index) == ["x", "re_mean", "re_sd"]
    z = np.linspace(-8, 8, 2001)
    means = np.exp(
        np.add.outer(
            res.params["x"] * panel.x.to_numpy(), res.params["re_mean"] + res.params["re_sd"] * z
        )
    )
    densities = pd.DataFrame(stats.poisson.pmf(panel[["count"]], means)).groupby(panel.g).prod()
    assert res.llf == pytest.approx(
        np.log(densities @ stats.norm.pdf(z) * (z[1] - z[0])).sum(), abs=0.01
    )


@pytest.mark.parametrize("seed", [49, 53])
def test_a_gaussian_spread_at_zero_can_grow_again(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=60)
    events = 30 - rng.binomial(30, special.expit(0.8 * x - 0.5))
    data = pd.DataFrame({"s": events, "f": 30 - events, "x": x, "g": np.arange(60) // 4})
    model = bcm.boxcox_logitmix("s + f ~ x", data, groups="g", k_mass=5, mixing="gq", lmbda=1)
    with quiet():
        res = model.fit()
    nodes, weights = special.roots_hermitenorm(5)

    def deviance(p):
        odds = 1 + p[0] * x[:, None] + p[1] + p[2] * nodes
        rows = stats.binom.logpmf(events[:, None], 30, np.where(odds > 0, odds / (1 + odds), 0))
        groups = special.logsumexp(rows.reshape(15, 4, 5).sum(1), 1, weights / weights.sum())
        return -2 * groups.sum() if odds.min() > 0 else np.inf

    naive = optimize.minimize(deviance, [-0.1, 0, 0.01], method="Nelder-Mead")
    assert res.disparity < naive.fun + 1e-4
    assert res.disparity == pytest.approx(deviance(res.params.to_numpy()))
    assert set(res.flags) <= {"link_edge", "quadrature"}


def test_new_binomial_rows_bring_their_trials(panel):
    res = fit_of("odds")
    expected = res.get_prediction().summary_frame()
    assert_allclose(res.get_prediction(panel).summary_frame(), expected)
    assert_allclose(
        res.get_prediction(panel[["x", "f", "g"]], var_weights=12).summary_frame(), expected
    )


@pytest.mark.parametrize("seed", [0, 2])
def test_gaussian_effects_that_pass_the_links_pole_are_named(seed):
    """The default link's predictor, 1 / mean², lies about one spread from 0 in some rows."""
    options = {"groups": "g", "mixing": "normal"}
    with pytest.warns(UserWarning, match="reach past the edge"):
        res = bcm.mixglm("y ~ x + f", panel(seed), family=F.InverseGaussian(), **options).fit()
    assert "spread_at_edge" in res.flags
    assert not bcm.mixglm("y ~ x + f", panel(seed), family=F.Gamma(), **options).fit().flags
