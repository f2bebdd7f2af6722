"""Marginal effects in the response's own units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from .._inference.predictor import Predictor
from .._inputs import arguments
from .._saving import Saved
from .._types import Array
from . import notes
from .predictions import PredictingResults

if TYPE_CHECKING:
    from .._reports.tables import Summary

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
        The degrees of freedom of Student's t, for a fit with ``use_t``.
    """

    margeff: Array
    margeff_cov: Array
    names: list[str]
    endog_name: str
    at: str
    method: str
    df_resid: int | None

    @property
    def _law(self) -> stats.rv_continuous:
        return stats.norm if self.df_resid is None else stats.t(self.df_resid)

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
        return 2 * self._law.sf(np.abs(self.tvalues))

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
        critical = self._law.isf(arguments.probability("alpha", alpha) / 2)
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
        columns = [
            _LABELS[self.method],
            "Std. Err.",
            "z",
            "Pr(>|z|)",
            "Conf. Int. Low",
            "Cont. Int. Hi.",
        ]
        return pd.DataFrame(np.column_stack(values), self.names, columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """
        Summarise the effects.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Summary
            Renders as text, HTML and LaTeX.
        """
        from .._reports import summaries

        return summaries.of_margins(self, alpha)

    def __repr__(self) -> str:
        effects = ", ".join(
            f"{name}={value:.4g}" for name, value in zip(self.names, self.margeff, strict=True)
        )
        return f"<MarginalEffects ({self.method}): {effects}>"


def _ratio(top: tuple[Array, Array], bottom: tuple[Array, Array]) -> tuple[Array, Array]:
    ratio = top[0] / bottom[0]
    return ratio, (top[1] - ratio[:, None] * bottom[1]) / bottom[0][:, None]


def _slopes(rows: Predictor, method: str) -> tuple[Array, Array]:
    """Average derivatives in every covariate, and their gradients."""
    layout, inverse = rows.parameters.layout, rows.parameters.basis.inverse
    slope = rows.with_gradient(rows.slope)
    if method.startswith("ey"):
        slope = _ratio(slope, rows.with_gradient(rows.parameters.response.mean))
    scaling = rows.exog if method.endswith("ex") else np.ones(rows.exog.shape)
    average, gradient = (scaling.T @ part / len(scaling) for part in slope)
    coef = inverse @ layout.coef(rows.x)
    gradient *= coef[:, None]
    layout.coef(gradient)[:] += average[:, None] * inverse
    return coef * average, gradient


def _change(rows: Predictor, method: str, column: int, siblings: list[int]) -> tuple[float, Array]:
    """The average change from a factor's reference level to one of its others."""
    ends = []
    for value in (0.0, 1.0):
        exog = rows.exog.copy()
        exog[:, siblings], exog[:, column] = 0.0, value
        mean, gradient = replace(rows, exog=exog).with_gradient(rows.parameters.response.mean)
        ends.append(
            (np.log(mean), gradient / mean[:, None])
            if method.startswith("ey")
            else (mean, gradient)
        )
    return float(np.mean(ends[1][0] - ends[0][0])), (ends[1][1] - ends[0][1]).mean(0)


class MarginResults(PredictingResults):
    """The member of `MixResults` that gives marginal effects."""

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False
    ) -> MarginalEffects:
        """
        Effects of the covariates on the mean of the raw response.

        The mean is over the mixing distribution, and errors come from the joint
        covariance. As in statsmodels, each column of the design counts as one
        covariate: the effect of ``np.log(x)`` is per unit of the log.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            Average the effects over the rows, or take them at one point.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, elasticities, or either semi-elasticity.
        dummy : bool
            For 0/1 columns, give the change from the reference level in place
            of the derivative.

        Returns
        -------
        MarginalEffects
            The effects, with errors and a summary.
        """
        arguments.choice("at", at, ["overall", "mean", "median"])
        arguments.choice("method", method, _LABELS)
        names, rows = self._parameters.coef_names, self._own_rows(marginal=True)
        if not names:
            raise ValueError("The model has no covariates, so it has no marginal effects.")
        binary = np.array(np.isin(rows.exog, [0, 1]).all(0)) & arguments.flag("dummy", dummy)
        if at != "overall":
            middle = getattr(np, at)
            rows = self.model._predictor(
                rows.x, middle(rows.exog, axis=0)[None], {"offset": middle(rows.offset)}
            )
        with np.errstate(all="ignore"):
            notes.check_range(rows.doubt(for_mean=True))
            effects, gradient = _slopes(rows, method)
            for term in self._terms().values():
                columns = term.argmax(1).tolist()
                for j in columns if binary[columns].all() else []:
                    effects[j], gradient[j] = _change(rows, method, j, columns)
        covariance = gradient @ self._joint() @ gradient.T
        if {"separation", "singular"}.intersection(self.flags):
            covariance[np.isnan(self.bse_fe)] = covariance[:, np.isnan(self.bse_fe)] = np.nan
            notes.announce(list(self.flags))
        df = self.df_resid_inference if self.use_t else None
        return MarginalEffects(
            effects, covariance, list(names), self._sample.endog_names[0], at, method, df
        )
