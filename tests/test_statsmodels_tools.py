"""statsmodels' tools that read a model's names are right, or fail clearly."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.graphics import regressionplots
from statsmodels.imputation import mice
from statsmodels.stats.mediation import Mediation

import statsmodels_boxcoxmix as bcm

from .helpers import fit_of


@pytest.mark.parametrize("method", ["parametric", "bootstrap"])
def test_mediation_is_refused_for_its_true_reason(panel, method):
    outcome = bcm.boxcoxmix("y ~ x + wins", panel, groups="g")
    mediation = Mediation(outcome, sm.OLS.from_formula("wins ~ x", panel), "x", "wins")
    with pytest.raises(ValueError, match="cannot be rebuilt from endog and exog"):
        mediation.fit(method)


@pytest.mark.parametrize("name", ["fixed", "poisson"])
@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        (sm.graphics.plot_ccpr, ["x"], "statsmodels' regression plots"),
        (sm.graphics.plot_ccpr, [3], "statsmodels' regression plots"),
        (sm.graphics.plot_ccpr_grid, [], "statsmodels' regression plots"),
        (sm.graphics.plot_fit, ["x"], "statsmodels' regression plots"),
        (sm.graphics.plot_regress_exog, ["x"], "statsmodels' regression plots"),
        (regressionplots.plot_partial_residuals, ["x"], "not implemented"),
        (regressionplots.plot_ceres_residuals, ["x"], "not available"),
    ],
)
def test_regression_plots_are_refused(name, plot, arguments, message):
    with pytest.raises(ValueError, match=message):
        plot(fit_of(name), *arguments)


def test_exog_names_name_exog():
    assert fit_of("fixed").model.exog_names == ["Intercept", "f[T.b]", "f[T.c]", "x"]


def imputed(panel, **options):
    data = panel[["y", "x", "wins"]].astype(float)
    data.loc[::10, "x"] = np.nan
    return mice.MICE("y ~ x", bcm.BoxCoxMix, mice.MICEData(data), 1, options).fit(1, 3)


def test_multiple_imputation_pools_by_name(panel):
    pooled = imputed(panel, k_mass=1, lmbda=0)
    table = pooled.summary().tables[1]
    assert list(table.index) == ["x", "mass_point[0]", "sigma"]
    each = [res.params for res in pooled.model.results_list]
    assert_allclose(table["Coef."], np.mean(each, 0))
    with pytest.warns(UserWarning, match="its own lmbda"):
        imputed(panel, k_mass=1)


def test_a_simulation_that_is_too_large_is_refused():
    y = np.random.default_rng(0).poisson(3, 200_000)
    res = bcm.MixGLM(y, family="poisson", k_mass=1).fit()
    with pytest.raises(ValueError, match=r"simulate\(nsim=1000000\) needs 200,000 rows"):
        res.simulate(10**6)
