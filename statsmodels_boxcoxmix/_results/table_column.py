"""Coefficients, effects or means as a column for Stargazer, maketables and ``summary_col``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.tools.sm_exceptions import ValueWarning

from .._families.transformed import TransformedNormal
from .._inference import intervals
from .._inputs import arguments
from .._runtime import warn
from .._types import Array
from .mix import MixResults
from .power.results import PowerTransformResults
from .prediction.marginal_effects import MarginalEffects
from .prediction.marginal_means import MarginalMeans


@dataclass
class _Column:
    """The attributes that the libraries for tables read from a statsmodels result."""

    params: pd.Series
    bse: pd.Series
    tvalues: pd.Series
    pvalues: pd.Series
    limits: Callable[[float], Array]
    model: SimpleNamespace

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return pd.DataFrame(self.limits(alpha), self.params.index)


class TableColumn(ResultsWrapper):
    """
    One column of a regression table. Get one from `table_column`.

    It has ``params``, ``bse``, ``tvalues``, ``pvalues`` and ``conf_int()``, as
    a statsmodels result does. A p-value is None where a test of 0 makes no
    sense. It has ``nobs``, and a fit's column also has ``ngroups``, ``llf``,
    ``aic``, ``bic`` and ``cov_type``.
    """

    def __repr__(self) -> str:
        return repr(pd.DataFrame({"estimate": self.params, "std err": self.bse, "p": self.pvalues}))


def _column(
    response: str,
    names: list[str],
    figures: list[Array],
    limits: Callable[[float], Array],
    textbook: bool = False,
    **facts: Any,
) -> TableColumn:
    """``figures`` are the estimates, errors, test statistics and p-values."""
    params, bse, tvalues, pvalues = (pd.Series(values, names, float) for values in figures)
    if (tiny := (params.abs() < 5e-4) & (pvalues < 0.1)).any():
        cure = "Pass normalize=True, or" if textbook else "Rescale the data, or"
        warn(
            f"At the usual three decimals, {params.index[tiny][0]!r} will print as 0.000 with "
            f"stars; it is {params[tiny].iloc[0]:.3g}. {cure} ask the table for more digits.",
            ValueWarning,
        )
    # Stargazer gives three stars to a p-value of NaN, and none to None.
    pvalues = pvalues.astype(object).where(pvalues.notna(), None)
    model = SimpleNamespace(endog_names=response, exog_names=names, data=SimpleNamespace())
    column = _Column(params, bse, tvalues, pvalues, limits, model)
    vars(column).update(facts)
    return TableColumn(column)


@np.errstate(all="ignore")
def _rescaled(res: MixResults, normalize: bool | None) -> tuple[Array, Array, bool]:
    """The parameters on the scale asked for, the factor that takes their errors there, and
    whether that is a transformed response's textbook scale.

    With λ held, each parameter on one scale is a linear function of itself on the other.
    """
    own, x = res._parameters, res._estimate.x
    if not isinstance(own.response, TransformedNormal):
        if normalize:
            raise ValueError("normalize is for a transformed response; a GLM has one scale.")
        return res.params, np.ones(len(res.params)), False
    normalize = own.response.normalize if normalize is None else normalize
    asked = replace(own, response=replace(own.response, normalize=normalize))
    sizes = []
    for parameters in (asked, own):
        jacobian = parameters.outward_jacobian(x)
        own.layout.shape(jacobian)[:] = 0
        sizes.append(np.abs(jacobian).max(1))
    return asked.outward(x), np.where(sizes[1] > 0, sizes[0] / sizes[1], 1.0), not normalize


def _of_fit(res: MixResults, normalize: bool | None, variances: bool) -> TableColumn:
    roles, names = res._parameters.roles, np.array(res._parameters.names, dtype=object)
    params, factors, textbook = _rescaled(res, normalize)
    if res.k_mass == 1:  # then the mixing distribution is an intercept and any spread about it
        names[np.isin(roles, ["mass_point", "re_mean"])] = "Intercept"
        shown = np.ones(len(roles), dtype=bool)
    else:
        shown = ~(np.char.startswith(roles, "mass") | np.char.startswith(roles, "re_"))
    if not variances:
        shown &= (roles == "coef") | (names == "Intercept")
    # Whether λ is 0 is seldom the question, and the fit's interval for it is not Wald's.
    tested = ~np.isnan(res.tvalues) & (roles != "lmbda")
    errors = factors * res.bse
    with np.errstate(all="ignore"):
        tvalues = np.where(tested, params / errors, np.nan)
    pvalues = intervals.two_sided(tvalues, res._parameter_df)

    def limits(alpha: float) -> Array:
        distances = np.asarray(res.conf_int(alpha)) - res.params[:, None]
        return (params[:, None] + factors[:, None] * distances)[shown]

    facts = {name: getattr(res, name) for name in ("nobs", "llf", "aic", "bic", "cov_type")}
    facts |= {"ngroups": res.n_groups} if res._sample.grouped else {}
    figures = [values[shown] for values in (params, errors, tvalues, pvalues)]
    response = " + ".join(res._sample.endog_names)
    return _column(response, names[shown].tolist(), figures, limits, textbook=textbook, **facts)


def _of_averages(found: MarginalEffects | MarginalMeans) -> TableColumn:
    settings = [] if found.cells is None else found.cells.astype(str).to_dict("records")
    cells = [", ".join(f"{name}: {value}" for name, value in own.items()) for own in settings]
    tests = [found.tvalues, found.pvalues]
    if isinstance(found, MarginalMeans):
        names, figures = [cell or found.title for cell in cells], [found.estimate, found.se]
        if found.kind == "mean":  # that a mean is not 0 is no finding
            tests = [np.full(len(names), np.nan)] * 2
    else:
        names, figures = list(found.names), [found.margeff, found.margeff_se]
        if cells:
            names = [f"{name} at {cell}" for name, cell in zip(names, cells, strict=True)]
    return _column(found.endog_name, names, [*figures, *tests], found.conf_int, nobs=found.nobs)


def table_column(
    results: Any, *, normalize: bool | None = None, variances: bool = True
) -> TableColumn:
    """
    Prepare a fit, or its effects or means, for Stargazer, maketables or ``summary_col``.

    Given the results themselves, those libraries list every mass point, star
    standard deviations and compute a residual error on the wrong scale. A column
    holds only what belongs in a table, and can stand beside statsmodels' fits.

    Parameters
    ----------
    results : MixResults, MarginalEffects or MarginalMeans
        A fitted mixture, or what ``get_margeff``, ``get_means`` or ``contrast``
        returns. Means have no stars, and those of ratios test 1.
    normalize : bool, optional
        For a transformed response: report the coefficients on the normalized
        scale, which reads in the response's units near its typical value.
        The default is the model's own scale.
    variances : bool
        For a fit: follow the coefficients with the standard deviations,
        correlations and λ. Standard deviations and λ have no stars. A mixing
        distribution of several components is left out; see ``mass_table``.

    Returns
    -------
    TableColumn
        To pass in place of the results.

    Examples
    --------
    >>> import statsmodels_boxcoxmix as bcm
    >>> boys = bcm.datasets.load("oxboys")
    >>> res = bcm.boxcoxmix("height ~ age + (1 | boy)", boys, mixing="normal").fit()
    >>> bcm.table_column(res, normalize=True).params.round(2).to_dict()
    {'age': 6.43, 'Intercept': 148.56, 're_sd': 8.17, 'sigma': 1.05, 'lmbda': -1.94}
    """
    results = getattr(results, "_results", results)
    normalize = None if normalize is None else arguments.flag("normalize", normalize)
    if isinstance(results, MixResults):
        return _of_fit(results, normalize, arguments.flag("variances", variances))
    if isinstance(results, PowerTransformResults):
        raise ValueError(
            "power_transform estimates only the powers. For a table, pass its get_margeff() to "
            "table_column, or its refit() to the table itself."
        )
    if not isinstance(results, (MarginalEffects, MarginalMeans)):
        raise ValueError(
            "table_column takes a fitted mixture, its marginal effects or its means, not "
            f"{type(results).__name__}. Pass statsmodels' own results to the table as they are."
        )
    if normalize is not None:
        raise ValueError("normalize is for coefficients; effects are in the response's units.")
    return _of_averages(results)
