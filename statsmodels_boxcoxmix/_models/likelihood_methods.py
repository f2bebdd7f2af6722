"""A model's likelihood, its derivatives and its mean, at parameters that the user gives."""

from typing import Any

import numpy as np
import pandas as pd

from .._inputs import covariate_columns
from .._inputs.model_core import ModelCore
from .._inputs.sample import Rows
from .._likelihood import marginal
from .._likelihood.kernel import Kernel
from .._runtime import NotDefinedError
from .._types import Array


class LikelihoodMethods(ModelCore):
    """statsmodels' methods of a likelihood model, in the parameters that results report."""

    def _at(self, params: Any) -> tuple[Kernel, Array]:
        x = self._inward(params)
        return self._kernel.refined(x), x

    def loglike(self, params: Any) -> float:
        """
        The marginal log-likelihood of the raw response.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        float
            The log-likelihood; ``-inf`` outside the parameter space.
        """
        return float(self.loglikeobs(params).sum())

    @np.errstate(all="ignore")
    def loglikeobs(self, params: Any) -> Array:
        """
        Each group's contribution to `loglike`.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        ndarray
            One value a group, in the order of a result's ``posterior``.
        """
        if not self._parameters.is_valid(self._checked(params)):
            return np.full(self.n_groups, -np.inf)
        values = marginal.group_loglikes(*self._at(params))
        return np.where(np.isnan(values), -np.inf, values) * self._kernel.design.freq

    def score(self, params: Any) -> Array:
        """
        The analytic gradient of `loglike`.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        ndarray
            One value a parameter.
        """
        return self.score_obs(params).sum(0)

    @np.errstate(all="ignore")
    def score_obs(self, params: Any) -> Array:
        """
        Each group's contribution to `score`.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        ndarray
            Groups by parameters.
        """
        scores = marginal.group_scores(*self._at(params)) * self._kernel.design.freq[:, None]
        return scores @ self._parameters.inward_jacobian(self._checked(params))

    @np.errstate(all="ignore")
    def hessian(self, params: Any) -> Array:
        """
        The analytic Hessian of `loglike`.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        ndarray
            Parameters by parameters.
        """
        kernel, x = self._at(params)
        _, score, hessian = marginal.derivatives(kernel, x[None])
        jacobian = self._parameters.inward_jacobian(params := self._checked(params))
        curvature = self._parameters.inward_hessian(params, score[0])
        return jacobian.T @ hessian[0] @ jacobian + curvature

    def information(self, params: Any) -> Array:
        """
        The observed information, which is minus `hessian`.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        ndarray
            Parameters by parameters.
        """
        return -self.hessian(params)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """
        The mean response at given parameters, over the mixing distribution.

        A result's ``predict`` also takes formulas' data, groups and quantiles.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.
        exog : array_like, optional
            A design with the columns of the model's ``exog``, which is the
            default. With a new design, any offset is 0.

        Returns
        -------
        ndarray
            One mean a row.
        """
        if self._parameters.mixing.conditional:
            raise ValueError("The parameters leave out the fixed effects; use a result's predict.")
        if exog is None:
            values = self._row_values(self._rows)
            return self._predictor(self._inward(params), self._exog, values).mean()
        rows = Rows(pd.Index([]), np.empty(0), np.atleast_2d(np.asarray(exog, float)), None, {})
        if rows.exog.shape[1] != len(self._sample.exog_names):
            raise ValueError(f"exog must have the columns {self._sample.exog_names!r}.")
        by_row = np.isnan(getattr(self._response, "limits", ())).any()
        if self._sample.sides or by_row or self._sample.correlation == "unstructured":
            raise ValueError(
                "A design matrix is not enough for this model; use a result's predict."
            )
        covariates = covariate_columns.covariates(self._parameters, self._sample, rows)
        return self._predictor(self._inward(params), covariates, {}).mean()

    def _get_init_kwds(self) -> dict[str, Any]:
        """Called by those of statsmodels' tools that rebuild a model from its arrays."""
        raise NotDefinedError(
            f"A {type(self).__name__} cannot be rebuilt from endog and exog, as Mediation does. "
            "That tool resamples single rows, or draws every parameter from a normal "
            "distribution, and neither is valid for groups, masses and an estimated lmbda. Use "
            "the result's predict and simulate, and its bootstrap for intervals."
        )
