"""Summaries and plots."""

import io
import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib import summary, summary2

import statsmodels_boxcoxmix as bcm

from .helpers import MODELS, fit_of, model_of, oxboys_fit, panel

NASTY = "<b>a_b</b> 5% $x^{$"
PLOTS = [
    "history",
    "fitted",
    "qq",
    "control",
    "hist",
    "resid",
    "posterior",
    "mixing",
    "diagnostics",
]


@pytest.fixture(scope="module")
def nasty():
    data = panel()
    exog = data[["x"]].rename(columns={"x": "x " + NASTY})
    return bcm.BoxCoxMix(
        data.y.rename(NASTY), exog, (NASTY + data.g.astype(str)).rename(NASTY), k_mass=2
    ).fit()


def test_the_summary_keeps_tiny_differences_readable():
    res = oxboys_fit().get_robustcov_results("conditional")
    text = str(res.summary())
    assert isinstance(res.summary(), summary.Summary)
    assert max(map(len, text.splitlines())) == 78
    assert re.search(r"age +3\.197e-06 +6\.197e-08", text)
    points = [float(point) for point in re.findall(r"^\d +(0\.526\d+)", text, re.MULTILINE)]
    assert_allclose(points, res.mass_points, atol=0.01 * np.diff(res.mass_points).min())
    assert len(re.search(r"^sigma.*", text, re.MULTILINE)[0].split()) == 5
    assert re.search(r"lmbda = 1 +70\.279", text)
    assert "conditional on the estimated lmbda" in text


@pytest.mark.parametrize("name", MODELS)
def test_every_summary_renders(name):
    res = fit_of(name)
    for table in (res.summary(), res.summary2()):
        for text in (table.as_text(), table.as_html(), table.as_latex()):
            assert f"{res.aic:.3f}" in text
            assert "nan" not in text
    assert isinstance(res.summary2(), summary2.Summary)
    assert_allclose(res.summary2().tables[1]["coef"], res.fe_params)
    assert "K=2" in repr(res)
    assert "K=2" in repr(res.model)


def test_labels_stay_text(nasty):
    power = bcm.power_transform(nasty.model.data.orig_endog)
    others = [
        nasty.profile,
        nasty.get_margeff(),
        nasty.model.select_k(2),
        nasty.bootstrap(2),
        power,
    ]
    for table in [nasty.summary(), nasty.summary2(), *(other.summary() for other in others)]:
        assert NASTY in str(table)
        assert "&lt;b&gt;a_b" in table._repr_html_()
        assert "<b>" not in table.as_html()
        assert r"\textless{}b\textgreater{}a\_b" in table._repr_latex_()
        assert not re.search(r"(?<!\\)[_%$^]", table.as_latex())
    for figure in (nasty.plot_diagnostics(), nasty.plot_posterior(), power.plot_profile()):
        figure.savefig(io.BytesIO(), dpi=30)  # unescaped, the label is invalid mathtext


def test_tables_beside_ols(panel):
    fits = [fit_of("fixed"), fit_of("poisson"), smf.ols("np.log(y) ~ x + f", panel).fit()]
    coefficient = fits[0].params["x"]
    assert f"{coefficient:.4f}***" in str(summary2.summary_col(fits, stars=True))
    assert f"{coefficient:.3f}" in Stargazer(fits).render_html()
    assert "mass" in Stargazer(fits).render_latex()


@pytest.mark.parametrize("name", ["box-cox", "poisson-gq"])
@pytest.mark.parametrize("plot", PLOTS)
def test_plots_draw_where_they_are_told(name, plot):
    method, figure = getattr(fit_of(name), f"plot_{plot}"), Figure()
    drawn = method(ax=figure.subplots()) if plot in ("posterior", "mixing") else method(fig=figure)
    assert drawn is figure
    assert all(ax.get_xlabel() and ax.get_ylabel() and ax.has_data() for ax in figure.axes)
    assert not pyplot.get_fignums()


def test_residual_plots_show_the_untransformed_fit_too():
    left, right = fit_of("box-cox").plot_qq(published=True).axes
    assert_allclose(
        left.lines[0].get_ydata(), np.sort(model_of("box-cox", lmbda=1).fit().resid_pearson)
    )
    assert_allclose(right.lines[0].get_ydata(), np.sort(fit_of("box-cox").resid_pearson))


def test_a_power_on_its_bound_prints_no_wald_error(panel):
    res = bcm.power_transform(panel[["y", "x"]], lmbda_bounds=(0.6, 3), independent=True)
    assert res.lmbda["y"] == 0.6
    text = str(res.summary())
    assert len(re.findall(r"\d\.\d", re.search(r"^y .*", text, re.MULTILINE)[0])) <= 2
    assert len(re.findall(r"\d\.\d", re.search(r"^x .*", text, re.MULTILINE)[0])) >= 4
    assert "no Wald error" in text


def test_curves_plot_their_tables():
    res = fit_of("box-cox")
    selection, tols = res.model.select_k(3), res.model.select_start_tol([0.5, 1, 1.5])
    assert_allclose(selection.plot().axes[0].lines[1].get_ydata(), selection.table.bic)
    assert_allclose(selection.plot_lmbda().axes[0].lines[0].get_ydata(), selection.table.lmbda)
    assert_allclose(tols.plot().axes[0].lines[0].get_ydata(), tols.table.disparity)
    for zoom in (False, True):
        assert max(res.profile.plot(zoom=zoom).axes[0].lines[0].get_ydata()) == pytest.approx(
            res.llf
        )


@pytest.mark.parametrize("mixing", ["np", "smooth", "normal"])
def test_one_component_is_summarised_as_an_intercept(mixing):
    res = model_of("poisson", mixing=mixing, k_mass=1).fit(cov_type="conditional")
    text = str(res.summary())
    assert "Mixing distribution" not in text
    shown = re.search(r"^Intercept\D+([\d.]+)", text, re.MULTILINE)[1]
    assert float(shown) == pytest.approx(res.mass_points[0], abs=1e-4)


def test_a_single_normal_gets_a_caterpillar_plot():
    res = model_of("poisson", mixing="normal", k_mass=None).fit(cov_type="conditional")
    ax, ranked = res.plot_diagnostics().axes[3], res.random_effects.sort_values()
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, ranked.index))
    at_mean = res.model.exog[:, 1:].mean(0) @ res.fe_params
    assert_allclose(ax.lines[0].get_ydata(), np.exp(ranked + at_mean))
    ends = np.array(ax.collections[0].get_segments())[..., 1]
    assert_allclose(np.log(ends).mean(1), ranked + at_mean)


@pytest.mark.parametrize("rhs", ["x + I(x**2) + f", "x * f"])
def test_group_curves_hold_the_other_covariates(rhs):
    res = model_of("fixed", rhs=rhs).fit(cov_type="conditional")
    curves = res.plot_groups("x").axes[0].lines[::2]
    assert all(np.all(np.diff(curve.get_ydata()) > 0) for curve in curves)


def test_the_profile_panel_shows_the_interval():
    res = fit_of("box-cox")
    (start, stop), (low, high) = res.plot_diagnostics().axes[5].get_xlim(), res.profile.conf_int()
    assert start < low < high < stop < start + 2 * (high - low)


def test_a_default_k_is_noted():
    assert "K = 3 is the default" in str(model_of("fixed", k_mass=None).fit().summary())
    assert "is the default" not in str(fit_of("fixed").summary())
