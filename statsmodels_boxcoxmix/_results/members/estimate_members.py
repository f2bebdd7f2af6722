"""A fit's estimates, and the state that its other members share."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from ..._fitting.problem import Problem
from ..._inference import gradient_function
from ..._inference.estimate import Estimate, residual_df
from ..._inputs.model_core import ModelCore
from ..._inputs.sample import Sample
from ..._likelihood import marginal
from ..._likelihood.parameters import Parametrization
from ..._saving import Saved
from ..._types import Array
from .. import mixing
from ..criteria import Criteria


class EstimateMembers(Saved, Criteria, LikelihoodModelResults):
    """The estimates, and facts about the fit as a whole."""

    model: ModelCore
    method = "EM"
    _grid: Array | None = None  # of the profile, where the user chose it
    # The criterion that chose K, and the fits with other K.
    _rivals: tuple[str, dict[int, Any]] | None = None

    def __init__(self, model: ModelCore, estimate: Estimate) -> None:
        self._estimate = estimate
        with np.errstate(all="ignore"):
            params = model._parameters.outward(estimate.x)
        LikelihoodModelResults.__init__(self, model, params)
        del self.normalized_cov_params  # it is worked out when first needed
        self.cov_type, self.use_t = estimate.settings.cov_type, estimate.settings.use_t
        self.start_tol = estimate.settings.start_tol
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.df_resid_inference = residual_df(model._parameters, self._n_free_rows)
        self.mle_retvals = {"converged": self.converged}
        self.scale = mixing.dispersion(model._parameters, estimate.x, params)

    @property
    def fe_params(self) -> Array:
        """The coefficients. There is no intercept: the mass points take its place."""
        return self.params[self._parameters.where("coef")]

    @property
    def mass_points(self) -> Array:
        """The K values of the random intercept, or the means of its components; ascending."""
        with np.errstate(all="ignore"):
            return self._parameters.mass_points(self._estimate.x)

    @property
    def mass_probs(self) -> Array:
        """The probabilities of all K mass points; with ``mass_formula``, their averages."""
        return self._masses.copy()

    @property
    def mass_table(self) -> pd.DataFrame:
        """Each mass point's random coefficients, any ``sigma`` of its own, and its ``mass``."""
        return mixing.table(self._parameters, self._estimate.x, self._masses)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects: that of the mass points, plus any spread."""
        return mixing.covariance(self._parameters, self._estimate.x, self._masses)

    @property
    def cov_re_inner(self) -> pd.DataFrame:
        """The covariance of the inner factor's effects, where groups are nested."""
        return mixing.inner_covariance(self._parameters, self._estimate.x)

    @property
    def cov_resid(self) -> pd.DataFrame:
        """The errors' covariance over the visits, under ``correlation="unstructured"``."""
        scale = self._sample.time_scale
        return mixing.visit_covariance(self._parameters, self._estimate.x, scale and scale.labels)

    @property
    def sigma(self) -> Any:
        """
        The error's standard deviation, or the root of a GLM's dispersion; else None.

        With ``variance="separate"``, an array with one for each mass point. With
        ``sigma_formula`` it is that of a row whose covariates there are all 0, and with
        ``correlation="unstructured"`` that of the first visit.
        """
        return mixing.sigma(self._parameters, self.params)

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
    def optimality_gap(self) -> float:
        """
        The most that any number of further mass points could add to `llf`.

        The other parameters are held. It is 0 at the unrestricted NPML, and
        follows from the highest value of `plot_gradient`'s function.
        """
        return gradient_function.optimality_gap(self._gradient_function[1], self.n_groups)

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
    def _n_free_rows(self) -> int:
        """The rows, less one for each fixed effect."""
        return self.nobs - self.n_groups * self._parameters.mixing.conditional

    @property
    def _sample(self) -> Sample:
        return self.model._sample

    @property
    def _parameters(self) -> Parametrization:
        return self.model._parameters

    @cached_property
    @np.errstate(all="ignore")
    def _problem(self) -> Problem:
        return Problem.of(self._parameters, self.model._kernel).refined(self._estimate.x)

    def _shape(self, i: int) -> float | None:
        shapes = self._parameters.shapes(self._estimate.x)
        return float(shapes[i]) if i < len(shapes) else None

    @property
    def _y(self) -> Array:
        return self.model._row_values(self.model._rows)["y"]

    @cached_property
    def _weights(self) -> Array:
        with np.errstate(all="ignore"):
            return marginal.posterior(self._problem.kernel, self._estimate.x[None])[0].T

    @property
    def _group_index(self) -> pd.Index:
        return self.model._rows.index if self._sample.labels is None else self._sample.labels

    @cached_property
    def _entropy(self) -> float:
        return float(np.sum(special.entr(self._weights).sum(1) * self._problem.kernel.design.freq))

    @cached_property
    def _masses(self) -> Array:
        layout, x = self._parameters.layout, self._estimate.x
        if not layout.n_mass_coef:
            return np.exp(layout.log_masses(x))
        design = self.model._kernel.design
        return np.average(np.exp(marginal.log_priors(layout, design, x)), 1, design.freq)

    @cached_property
    def _gradient_function(self) -> tuple[Array, Array]:
        if not self._parameters.mixing.nonparametric or self._parameters.layout.n_coordinates > 2:
            raise ValueError(
                "The gradient function is for mixing='np' with a random intercept alone: no "
                "slopes, hurdle, separate variances or mass_formula."
            )
        return gradient_function.gradient_function(self._problem.kernel, self._estimate.x)
