"""A mixture fit's estimates, criteria, posteriors and residuals."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from .._families.transformed import TransformedNormal
from .._fitting import history
from .._fitting.problem import Problem
from .._inference.estimate import Estimate, residual_df
from .._inference.predictor import Predictor
from .._inputs import arguments
from .._likelihood import marginal
from .._likelihood.parameters import Parametrization
from .._types import Array
from . import notes
from .criteria import Criteria
from .selection import CRITERIA

if TYPE_CHECKING:
    from .._models.fitting import MixModel


class FitResults(Criteria, LikelihoodModelResults):
    """The members of `MixResults` that describe the fit."""

    model: MixModel
    method = "EM"

    def __init__(self, model: MixModel, estimate: Estimate) -> None:
        self._estimate = estimate
        with np.errstate(all="ignore"):
            params = model._parameters.outward(estimate.x)
        LikelihoodModelResults.__init__(self, model, params, estimate.covariance)
        settings = estimate.settings
        self.cov_params_default = estimate.covariance
        self.cov_type, self.use_t, self.start_tol = (
            settings.cov_type,
            settings.use_t,
            settings.start_tol,
        )
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.df_resid_inference = residual_df(model._parameters, model.nobs)
        self.mle_retvals = {"converged": self.converged}
        self.scale = 1.0 if self.sigma is None else self.sigma * self.sigma

    @property
    def _parameters(self) -> Parametrization:
        return self.model._parameters

    @property
    def _problem(self) -> Problem:
        return Problem.of(self._parameters, self.model._kernel)

    def _shape(self, i: int) -> float | None:
        shapes = self._parameters.shapes(self._estimate.x)
        return float(shapes[i]) if i < len(shapes) else None

    @property
    def fe_params(self) -> Array:
        """The coefficients. There is no intercept: the mass points take its place."""
        return self.params[self._parameters.where("coef")]

    @property
    def bse_fe(self) -> Array:
        """The standard errors of the coefficients."""
        return self.bse[self._parameters.where("coef")]

    @property
    def mass_points(self) -> Array:
        """The K values of the random intercept, ascending."""
        with np.errstate(all="ignore"):
            return self._parameters.mass_points(self._estimate.x)

    @property
    def mass_probs(self) -> Array:
        """The probabilities of all K mass points."""
        return np.exp(self._parameters.layout.log_masses(self._estimate.x))

    @property
    def sigma(self) -> float | None:
        """The error's standard deviation, or the root of a GLM's dispersion; else None."""
        values = self.params[self._parameters.where("sigma")]
        return float(values[0]) if values.size else None

    @property
    def lmbda(self) -> float | None:
        """λ, fixed or estimated; None if the model has none."""
        return self._shape(0)

    @property
    def gamma(self) -> float | None:
        """γ of the ``"bcn"`` family, fixed or estimated; otherwise None."""
        return self._shape(1)

    @property
    def k_mass(self) -> int:
        """The number of mass points."""
        return self._parameters.k

    @property
    def n_distinct(self) -> int:
        """The number of mass points that differ from each other and carry mass."""
        return self._estimate.n_distinct

    @property
    def llf(self) -> float:
        """The marginal log-likelihood of the raw response."""
        return self._estimate.llf

    @property
    def df_modelwc(self) -> int:
        """The number of parameters in AIC and BIC: p + 2K - 1 + c, without σ."""
        return self._parameters.count

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return self.model.nobs

    @property
    def n_groups(self) -> int:
        """The number of groups; without groups, the number of rows."""
        return self.model.n_groups

    @property
    def converged(self) -> bool:
        """Whether the iterations ended at a maximum."""
        return bool(self._estimate.best.converged[0])

    @property
    def flags(self) -> tuple[str, ...]:
        """Short names for what is amiss with the fit, such as ``"spike"``."""
        return tuple(self._estimate.flags)

    @property
    def notes(self) -> list[str]:
        """The `flags` in words, as the summary prints them."""
        return notes.sentences(self._estimate.flags, n_distinct=self.n_distinct, k=self.k_mass)

    def info_criteria(self, crit: str) -> float:
        """
        An information criterion, by name.

        Parameters
        ----------
        crit : {"aic", "bic", "bic_groups", "icl"}
            ``"bic_groups"`` counts groups in place of rows. ``"icl"`` adds
            twice the entropy of the posteriors to BIC.

        Returns
        -------
        float
            The criterion; lower is better.
        """
        crit = arguments.choice("crit", crit.lower() if isinstance(crit, str) else crit, CRITERIA)
        if crit == "bic_groups":
            return self.disparity + float(np.log(self.n_groups)) * self.df_modelwc
        if crit == "icl":
            return self.bic + 2 * self._entropy
        return self.aic if crit == "aic" else self.bic

    @cached_property
    def _entropy(self) -> float:
        return float(special.entr(self._weights).sum())

    @cached_property
    def history(self) -> pd.DataFrame:
        """
        The disparity and the mass points by EM iteration.

        The default search has no single path. For it this is one EM run, at
        the reported λ, from a diffuse start that leads to the reported
        maximum. Unless the published procedure was used, the last row is the
        fit after its Newton steps.
        """
        estimate = self._estimate
        with np.errstate(all="ignore"):
            if estimate.path is None:
                estimate.path = history.approach(
                    self._problem, estimate.best, estimate.settings.maxiter
                )
            points = np.array([self._parameters.mass_points(x) for x in estimate.path.x])
        points = points[:, np.argsort(points[-1], kind="stable")]
        points[-1] = self.mass_points
        table = pd.DataFrame(points, columns=[f"mass_point[{k}]" for k in range(self.k_mass)])
        table.insert(0, "disparity", -2 * estimate.path.llf)
        return table.rename_axis("iteration")

    @cached_property
    def _weights(self) -> Array:
        with np.errstate(all="ignore"):
            return marginal.posterior(self.model._kernel, self._estimate.x[None])[0].T

    @property
    def posterior(self) -> pd.DataFrame:
        """The probability of each mass point (columns) for each group (rows, by label)."""
        labels = self.model._sample.labels
        return self._posterior_frame(
            self._weights, self.model._rows.index if labels is None else labels
        )

    def _posterior_frame(self, weights: Array, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(
            weights, index, pd.RangeIndex(self.k_mass, name="mass_point"), copy=True
        )

    @property
    def random_effects(self) -> pd.Series:
        """The posterior mean of each group's intercept, on the scale of `mass_points`."""
        return (self.posterior @ self.mass_points).rename("random_effect")

    def _own_rows(self, marginal: bool = False) -> Predictor:
        model, codes = self.model, self.model._rows.codes
        predictor = model._predictor(self._estimate.x, model._exog, model._row_values(model._rows))
        if marginal:
            return predictor
        weights = self._weights if codes is None else self._weights[codes]
        return replace(predictor, weights=weights, known=~predictor.known)

    @property
    def _y(self) -> Array:
        return self.model._row_values(self.model._rows)["y"]

    @cached_property
    def _fitted(self) -> Array:
        return self._mean(self._own_rows())

    def _mean(self, predictor: Predictor) -> Array:
        notes.check_range(predictor.doubt(for_mean=True))
        return predictor.mean()

    @property
    def fittedvalues(self) -> Array:
        """The mean of the raw response in each row, given its group's posterior."""
        return self._fitted.copy()

    @property
    def resid(self) -> Array:
        """The raw response (for a binomial, its proportion) less `fittedvalues`."""
        return self._y - self._fitted

    @property
    def fittedvalues_transformed(self) -> Array:
        """The linear predictor, with each group's posterior mean intercept."""
        return self._own_rows().linear()

    @property
    def resid_transformed(self) -> Array:
        """Residuals on the scale of the linear predictor; working residuals in a GLM."""
        return self._parameters.scale(self._estimate.x)[1] * self._inner_residuals()

    def _inner_residuals(self) -> Array:
        rows, response = self._own_rows(), self._parameters.response
        eta = rows.average(rows.eta)
        if isinstance(response, TransformedNormal):
            return response.transform(self._y, list(rows.psi[1:])) - eta
        return self.resid / (rows.average(rows.slope(rows.eta, rows.psi)) + 1e-300)

    @property
    def resid_pearson(self) -> Array:
        """Residuals over their standard deviation: `resid_transformed` over σ, or Pearson's."""
        response: Any = self._parameters.response
        rows = self._own_rows()
        if isinstance(response, TransformedNormal):
            return self._inner_residuals() / response.eta_unit(rows.psi)
        return self.resid / np.sqrt(
            self.scale * response.variance(self._fitted) / rows.trials + 1e-300
        )
