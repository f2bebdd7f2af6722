"""Columns for Stargazer, maketables and summary_col hold what belongs in a table."""

from functools import cache

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import fit_of, load


@cache
def _boys(normalize=False):
    formula = "height ~ age + (1 | boy)"
    return bcm.boxcoxmix(formula, load("oxboys"), mixing="normal", normalize=normalize).fit()


def _columns():
    ols = smf.ols("height ~ age", load("oxboys")).fit()
    return [ols, bcm.table_column(_boys(), normalize=True), bcm.table_column(_boys().get_margeff())]


def test_the_normalized_column_is_the_normalized_fit():
    column, fit = bcm.table_column(_boys(), normalize=True), _boys(normalize=True)
    assert column.params.index.tolist() == ["age", "Intercept", "re_sd", "sigma", "lmbda"]
    assert_allclose(column.params, fit.params, 1e-6)
    assert_allclose(column.bse, fit.bse, 1e-6)
    assert_allclose(column.conf_int(0.1), fit.conf_int(0.1), 1e-5)
    assert_allclose(column.tvalues[:2], fit.tvalues[:2], 1e-6)
    assert column.pvalues[2:].tolist() == [None] * 3


def test_a_coefficient_that_would_print_as_zero_is_warned_of():
    with pytest.warns(ValueWarning, match="'age' will print as 0.000.*normalize=True"):
        assert bcm.table_column(_boys()).params["age"] == _boys().params["age"]


def test_mass_points_are_left_out():
    res = fit_of("poisson")
    column = bcm.table_column(res)
    assert column.params.to_dict() == res.fe_params.to_dict()
    assert_allclose(column.pvalues.astype(float), res.pvalues[:3])
    assert (column.nobs, column.ngroups) == (150, 30)
    bare = bcm.table_column(_boys(True), variances=False)
    assert bare.params.index.tolist() == ["age", "Intercept"]


def test_means_contrasts_and_effects_in_cells():
    means = fit_of("box-cox").get_means(at="f")
    assert bcm.table_column(means).pvalues.to_dict() == dict.fromkeys(["f: a", "f: b", "f: c"])
    ratios = means.contrast(kind="ratio")
    column = bcm.table_column(ratios)
    assert column.params.index.tolist() == ["f: b / a", "f: c / a"]
    assert_allclose(column.conf_int(), ratios.conf_int())
    assert column.pvalues.tolist() == ratios.pvalues.tolist()
    effects = fit_of("box-cox").get_margeff(by="f", variables=["x"])
    assert bcm.table_column(effects).params["x at f: c"] == effects.margeff[2]


def test_stargazer_stars_only_coefficients():
    lines = Stargazer(_columns()).render_latex().splitlines()
    rows = {line.split("&")[0].strip(): line for line in lines}
    assert rows["age"].count("***") == 3
    assert f"{_boys().get_margeff().margeff[0]:.3f}" in rows["age"]
    assert not any("*" in rows[name] for name in ("sigma", "re_sd", "lmbda"))
    assert rows["Residual Std. Error"].count("df=") == 1  # that of least squares
    assert rows["Observations"].count("234") == 3


def test_summary_col():
    table = summary_col(_columns(), stars=True).tables[0]
    assert table.loc["age"].str.endswith("***").all()
    assert table.loc["sigma"].tolist() == ["", f"{_boys(True).sigma:.4f}", ""]


def test_maketables():
    table = pytest.importorskip("maketables").ETable(_columns()).df.droplevel(0)
    assert table.loc["age"].iloc[1].startswith(f"{_boys(True).params['age']:.3f}***")
    assert "*" not in "".join(table.loc["sigma"])


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: fit_of("poisson"), {"normalize": True}, "a GLM has one scale"),
        (lambda: _boys().get_margeff(), {"normalize": True}, "is for coefficients"),
        (lambda: bcm.power_transform(np.arange(1, 9) ** 2), {}, "only the powers"),
        (lambda: _columns()[0], {}, "as they are"),
    ],
)
def test_refusals(make, options, message):
    with pytest.raises(ValueError, match=message):
        bcm.table_column(make(), **options)
