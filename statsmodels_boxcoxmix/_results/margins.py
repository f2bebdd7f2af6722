"""Marginal effects in the response's own units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._inference import effects, intervals
from .._inputs import arguments
from .._reports import summaries
from .._reports.docstrings import summarizes
from .._reports.tables import Summary
from .._saving import Saved
from .._types import Array
from . import companions, notes
from .wald import term_rows

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, repr=False)
class MarginalEffects(Saved):
    """
    Effects of the covariates on the mean response. Get one from ``get_margeff``.

    Attributes
    ----------
    margeff : ndarray
        One effect for each coefficient.
    margeff_cov : ndarray
        Their covariance, with the uncertainty of λ.
    names : list of str
        The covariates.
    endog_name : str
        The response.
    at : str
        Where the effects were taken.
    method : str
        The kind of effect.
    df_resid : int or None
        The degrees of freedom of Student's t, or None for the normal.
    """

    margeff: Array
    margeff_cov: Array
    names: list[str]
    endog_name: str
    at: str
    method: str
    df_resid: int | None

    @property
    def margeff_se(self) -> Array:
        """Standard errors, by the delta method."""
        return np.sqrt(np.diag(self.margeff_cov))

    @property
    def tvalues(self) -> Array:
        """Effects over their errors."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        return intervals.two_sided(self.tvalues, self.df_resid)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """
        Wald intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            Lower and upper limits, one row an effect.
        """
        critical = intervals.critical(arguments.probability("alpha", alpha), self.df_resid)
        return self.margeff[:, None] + np.outer(critical * self.margeff_se, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """
        The effects as a table, with statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            One row an effect.
        """
        values = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        columns = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(np.column_stack(values), self.names, [_LABELS[self.method], *columns])

    @summarizes
    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the effects."""
        return summaries.of_margins(self, alpha)

    def __repr__(self) -> str:
        pairs = zip(self.names, self.margeff, strict=True)
        shown = ", ".join(f"{name}={value:.4g}" for name, value in pairs)
        return f"<MarginalEffects ({self.method}): {shown}>"


def marginal_effects(res: Any, at: str, method: str, dummy: bool) -> MarginalEffects:
    arguments.choice("at", at, ["overall", "mean", "median"])
    arguments.choice("method", method, _LABELS)
    names, own = res._parameters.coef_names, res._own_rows(marginal=True)
    if not names:
        raise ValueError("The model has no covariates, so it has no marginal effects.")
    binary = np.array(np.isin(own.exog, [0, 1]).all(0)) & arguments.flag("dummy", dummy)
    terms = [term.argmax(1).tolist() for term in term_rows(res).values()]
    levels = {j: columns for columns in terms if binary[columns].all() for j in columns}
    if at != "overall":
        middle = getattr(np, at)
        rows = {name: middle(values)[None] for name, values in own.rows.items()}
        own = replace(own, exog=middle(own.exog, axis=0)[None], rows=rows)

    def by_column(each: effects.Effects, j: int) -> tuple[float, Array]:
        if j not in levels:
            rates = own.exog[:, [j]] if method.endswith("ex") else np.ones((len(own), 1))
            return each.derivative(np.array([j]), rates)
        before, after = own.exog.copy(), own.exog.copy()
        before[:, levels[j]], after[:, levels[j]], after[:, j] = 0.0, 0.0, 1.0
        return each.change(before, after)

    def measure(fit: Any) -> tuple[Array, Array]:
        rows = replace(own, parameters=fit._parameters, x=fit._estimate.x)
        each = effects.Effects(rows, method.startswith("ey"))
        values, gradient = map(
            np.array, zip(*(by_column(each, j) for j in range(len(names))), strict=True)
        )
        return values, gradient @ companions.joint_covariance(fit) @ gradient.T

    with np.errstate(all="ignore"):
        notes.check_range(own.doubt(for_mean=True))
        values, covariance = companions.with_errors(res, measure)
    if {"separation", "singular"}.intersection(res._estimate.flags):
        covariance[np.isnan(res.bse_fe)] = covariance[:, np.isnan(res.bse_fe)] = np.nan
        notes.announce(res._estimate.flags)
    response, df = res._sample.endog_names[0], companions.raw_scale_df(res)
    return MarginalEffects(values, covariance, list(names), response, at, method, df)
