"""Each fault gets its own flag and a cure that works, and sound fits get none."""

import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import signal
from statsmodels.tools.sm_exceptions import SpecificationWarning

import statsmodels_boxcoxmix as bcm

from .helpers import MODELS, fit_of, model_of, quiet

ROWS = ["serial", "heteroskedastic", "correlated_effects", "nonlinear", "miscalibrated"]


@cache
def panel(groups=80, size=6):
    """A response for each fault, on the log scale but for `line`."""
    rng, n = np.random.default_rng(0), groups * size
    g = np.arange(groups).repeat(size)
    x, w = 0.8 * rng.normal(size=groups)[g] + 0.6 * rng.normal(size=n), rng.uniform(0, 3, n)
    b, e, t = rng.normal(size=groups)[g], rng.normal(size=n), g % 2
    x_mean = pd.Series(x).groupby(g).transform("mean").to_numpy()
    serial = signal.lfilter([0.7], [1, -0.7], e.reshape(groups, size)).ravel()
    logs = {
        "sound": 0.3 * x + 0.3 * b + 0.3 * e,
        "serial": 0.3 * x + 0.3 * b + 0.3 * serial,
        "correlated": 0.3 * x + 0.5 * x_mean + 0.15 * b + 0.4 * e,
        "spread": 1.5 + 0.2 * b + (0.5 + 0.5 * t) * e,
        "curved": 0.5 * x + 0.1 * b + 0.2 * e,
        "hump": np.sin(1.5 * w) + 0.2 * b + 0.2 * e,
    }
    columns = {"g": g, "x": x, "u": np.exp(0.7 * x), "w": w, "t": t, "x_mean": x_mean}
    columns["line"] = 10 + 2 * w + 0.4 * np.exp(0.55 * w) * e
    columns["count"] = rng.poisson(np.exp(1 + 0.3 * x + 0.5 * x_mean + 0.2 * b))
    return pd.DataFrame(columns | {name: np.exp(values) for name, values in logs.items()})


def fit(formula, data=None, **options):
    options = {"mixing": "normal"} | options if "|" in formula else {"k_mass": 1} | options
    return bcm.boxcoxmix(formula, panel() if data is None else data, **options).fit()


@pytest.mark.parametrize(
    ("formula", "flag", "cure", "cured"),
    [
        ("correlated ~ x + (1 | g)", "correlated_effects", "mundlak=True", {"mundlak": True}),
        ("spread ~ t + x + (1 | g)", "heteroskedastic", "='~ t'", {"sigma_formula": "~ t"}),
        ("line ~ w", "heteroskedastic", "sigma_formula='~ w'", {"sigma_formula": "~ w"}),
        ("curved ~ u + t + (1 | g)", "nonlinear", "curved ~ np.log(u) + t + (1 | g)", None),
        ("hump ~ x + w + (1 | g)", "nonlinear", "hump ~ x + cr(w, df=5) + (1 | g)", None),
    ],
)
def test_a_fault_gets_its_own_flag_and_a_cure(formula, flag, cure, cured):
    res = fit(formula)
    assert res.flags == (flag,)
    assert cure in res.notes[0]
    assert res.notes[0] in " ".join(str(res.summary()).split())
    table = res.check_assumptions().table
    assert table.index.tolist() == ROWS
    assert "no clear sign" not in table.loc[flag, "finding"]
    assert table.index[table["matters"]].tolist() == [flag]
    with pytest.warns(SpecificationWarning, match=re.escape(cure)):
        res.get_margeff()
    refit = fit(formula, **cured) if cured else fit(cure)
    assert refit.flags == ()
    if promised := re.search(r"lmbda from .* to about (\S+)\.", res.notes[0]):
        assert float(promised[1]) == pytest.approx(refit.lmbda, abs=0.15)


def test_the_statistics_are_those_of_least_squares():
    data = panel().assign(y=np.log(panel().correlated))
    res = fit("correlated ~ x + t + (1 | g)", lmbda=0)
    mundlak = smf.mixedlm("y ~ x + t + x_mean", data, groups="g").fit(reml=False, method="powell")
    found = res.check_assumptions().table.loc["correlated_effects"]
    assert found["df"] == 1
    assert found["statistic"] == pytest.approx(mundlak.tvalues["x_mean"] ** 2, rel=0.25)
    shrinkage = 1 - mundlak.params["x"] / res.params["x"]
    assert float(re.search(r"about (\d+)%", found["consequence"])[1]) == pytest.approx(
        100 * shrinkage, abs=2
    )


def test_serial_correlation_is_no_flag_and_has_a_cure():
    res = fit("serial ~ x + (1 | g)")
    assert res.flags == ()
    assert "correlation='ar1'" in res.check_assumptions().table.loc["serial", "cure"]
    shuffled = panel().assign(time=np.arange(480) % 6).sample(frac=1, random_state=0)
    timed = fit("serial ~ x + (1 | g)", shuffled, time="time").check_assumptions()
    assert timed.table.statistic.iloc[0] == pytest.approx(
        res.check_assumptions().table.statistic.iloc[0]
    )
    cured = fit("serial ~ x + (1 | g)", shuffled, correlation="ar1", time="time")
    assert cured.check_assumptions().table.loc["serial", "pvalue"] > 0.05
    assert res.check_assumptions().table.loc["serial", "matters"]


def test_serial_correlation_shows_in_a_sample_of_long_groups():
    table = fit("serial ~ x + (1 | g)", panel(12, 2000), lmbda=0).check_assumptions().table
    assert float(table.loc["serial", "finding"].split()[-1]) == pytest.approx(0.7, abs=0.05)


def test_zeros_under_a_hurdle_are_no_serial_correlation():
    data = panel(400).assign(y=lambda d: d.sound * (d.w > 1.2))
    table = fit("y ~ x", data, groups="g", hurdle=True, lmbda=0).check_assumptions().table
    assert abs(float(table.loc["serial", "finding"].split()[-1])) < 0.06


@pytest.mark.parametrize("rhs", ["t * C(visit)", "t * day + x"])
def test_drop_out_at_random_is_no_fault(rhs):
    data = panel(300).assign(visit=np.arange(1800) % 6)
    data["day"] = 30 * data.visit + data.w
    stays = data.groupby("g").sound.shift(fill_value=9).gt(0.6).groupby(data.g).cummin()
    assert fit(f"sound ~ {rhs} + (1 | g)", data[stays], lmbda=0).flags == ()


def test_a_glm_is_checked():
    options = {"family": sm.families.Poisson(), "mixing": "normal"}
    res = bcm.mixglm("count ~ x + (1 | g)", panel(), **options).fit()
    assert res.flags == ("correlated_effects",)
    assert "'fixed'" not in res.notes[0]
    assert "takes no sigma_formula" in str(res.check_assumptions().summary())


def test_a_mean_that_the_data_contradict_is_flagged():
    rng, g = np.random.default_rng(0), np.arange(1200) // 4
    data = pd.DataFrame({"g": g, "y": rng.poisson(np.exp(2 - 4 * (g % 3 == 0)))})
    options = {"family": sm.families.Poisson()}
    res = bcm.mixglm("y ~ 1 + (1 | g)", data, mixing="normal", **options).fit()
    assert res.flags == ("miscalibrated",)
    assert f"{res.predict(marginal=True).mean():.4g}, and the data's is" in res.notes[0]
    assert bcm.mixglm("y ~ 1 + (1 | g)", data, k_mass=2, **options).fit().flags == ()


@pytest.mark.parametrize(
    ("formula", "flags"),
    [
        ("correlated ~ x", ()),
        ("curved ~ u", ("nonlinear",)),
        ("line ~ w", ("heteroskedastic",)),
    ],
)
def test_fixed_effects_are_checked(formula, flags):
    res = fit(f"{formula} + (1 | g)", mixing="fixed")
    assert res.flags == flags
    assert np.isnan(res.check_assumptions().table.loc["correlated_effects", "pvalue"])
    assert "heteroskedastic" not in flags or "mundlak=True and sigma_formula" in res.notes[0]


@pytest.mark.parametrize("shape", [(4000, 6), (12, 2000)])
def test_large_data_reject_small_faults_without_a_flag(shape):
    data = panel(*shape)
    data = data.assign(y=data.sound * np.exp(0.025 * data.x**2))
    res = fit("y ~ x + (1 | g)", data, lmbda=0)
    checks = res.check_assumptions()
    assert checks.n_checked < checks.n_rows / 3
    assert checks.table.loc["nonlinear", "pvalue"] < 0.01
    assert "nonlinear" not in res.flags
    assert fit("curved ~ u + (1 | g)", data).flags[0] == "nonlinear"


def test_the_checks_do_not_depend_on_units_or_on_the_interface():
    data = panel()
    table = fit("correlated ~ x + w + (1 | g)").check_assumptions().table
    exog = np.column_stack([np.ones(480), 1e6 * data.x, 1e-4 * data.w])
    other = bcm.BoxCoxMix(1e3 * data.correlated.to_numpy(), exog, data.g, mixing="normal").fit()
    np.testing.assert_allclose(other.check_assumptions().table.statistic, table.statistic, 1e-3)


def test_frequency_weights_count_as_rows():
    data = panel().assign(n=np.arange(480) % 3 + 1)
    weighted = fit("line ~ w", data, freq_weights="n").check_assumptions().table
    repeated = fit("line ~ w", data.loc[data.index.repeat(data.n)]).check_assumptions().table
    np.testing.assert_allclose(weighted.statistic.iloc[1], repeated.statistic.iloc[1], 0.02)


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_is_checked(name):
    checks = fit_of(name).check_assumptions()
    assert checks.table.loc[["serial", "correlated_effects", "nonlinear"], "pvalue"].gt(0).all()
    for text in (checks.summary().as_text(), checks.summary().as_html()):
        assert "nan" not in text.replace("nonlinear", "")


def test_a_failed_fit_is_not_checked():
    with quiet():
        res = model_of("box-cox").fit(maxiter=1)
    assert res.check_assumptions().table["pvalue"].isna().all()
    assert "not_converged" in str(res.check_assumptions().summary())


@pytest.mark.parametrize("remove", [False, True])
def test_flags_and_checks_survive_saving(remove):
    res, other = (fit("correlated ~ x + (1 | g)") for _ in range(2))
    if remove:
        other.remove_data()
    other = pickle.loads(pickle.dumps(other))
    assert other.notes == res.notes
    checks = pickle.loads(pickle.dumps(other.check_assumptions()))
    pd.testing.assert_frame_equal(checks.table, res.check_assumptions().table)


def test_the_diagnostics_show_the_faults():
    data, res = panel(), fit("correlated ~ w + x + (1 | g)", lmbda=1)
    with quiet():
        ax = res.plot_diagnostics().axes[-1]
    assert ax.get_xlabel() == "Group mean of x"
    np.testing.assert_allclose(ax.lines[0].get_xdata(), data.groupby("g").x.mean())
    ax = fit("serial ~ x + (1 | g)", lmbda=0).plot_diagnostics().axes[-2]
    assert np.corrcoef(*ax.lines[0].get_data())[0, 1] > 0.1
