"""A fit's fitted values and residuals."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from statsmodels.genmod import families

from ... import _compat
from ..._families.exponential import Exponential
from ..._families.hurdle import Hurdle
from ..._families.negative_binomial import AnyNegativeBinomial
from ..._families.transformed import TransformedNormal
from ..._inference.prediction.linearization import slope
from ..._inference.prediction.predictor import Predictor
from ..._inference.prediction.whitened import whitened_residuals
from ..._likelihood.kernels.covariance_kernel import CovarianceKernel
from ..._types import Array
from .. import notes
from ..prediction import residuals
from .group_members import GroupMembers


class ResidualMembers(GroupMembers):
    """Fitted values and residuals."""

    @property
    def fittedvalues(self) -> Array:
        """The mean of the raw response in each row, given its group's posterior."""
        _compat.refuse_component_plots()
        return self._fitted.copy()

    @property
    def resid(self) -> Array:
        """The raw response (for a binomial, its proportion) less `fittedvalues`."""
        _compat.refuse_component_plots()
        return self._y - self._fitted

    @property
    def fittedvalues_transformed(self) -> Array:
        """The linear predictor, with each group's posterior mean intercept."""
        return self._own_rows().linear()

    @property
    def resid_transformed(self) -> Array:
        """
        Residuals on the scale of the linear predictor; working residuals in a GLM.

        For a censored or rounded value it is the expected error. A hurdle's
        zero says nothing of that error, and gets 0.
        """
        rows = self._own_rows()
        return self._parameters.scale(rows.x)[1] * self._working_residuals(rows)

    @property
    def resid_pearson(self) -> Array:
        """
        Residuals over their standard deviation: `resid_transformed` over σ, or Pearson's.

        A hurdle's zero has the Pearson residual of the logit.
        """
        rows, response = self._own_rows(), self._parameters.response
        weights, effects = rows.rows.get("weights", 1.0), rows.effects(rows.x)
        # If the components differ in σ, a row has the variance that its posterior expects.
        variance = (effects.weights * np.exp(2 * rows.log_sigma(rows.x))).sum(0)
        if isinstance(response, Exponential):
            variance = response.row_variance(self._fitted, 0.5 * np.log(variance))
            return self.resid * np.sqrt(weights / (variance + 1e-300))
        found = self._working_residuals(rows) * np.sqrt(weights / variance)
        if isinstance(response, Hurdle):
            zeros = self._y == 0
            found[zeros] = -np.sqrt(_odds_of_positive(rows[zeros]))
        return found

    @property
    def resid_deviance(self) -> Array:
        """
        As in a GLM, at `fittedvalues`; for a transformed response, on its normal scale.

        A hurdle's zero has the deviance residual of the logit.
        """
        rows, response = self._own_rows(), self._parameters.response
        weights, options = rows.rows.get("weights", 1.0), {}
        if isinstance(response, AnyNegativeBinomial):
            options["alpha"] = np.exp(response.log_alpha(rows.log_sigma(rows.x)))
        if isinstance(response, Exponential):
            family = getattr(families, response.name)(**options)
            return family.resid_dev(self._y, self._fitted, weights)
        found = self.resid_transformed * np.sqrt(weights)
        if isinstance(response, Hurdle):
            zeros = self._y == 0
            found[zeros] = -np.sqrt(2 * np.log1p(_odds_of_positive(rows[zeros])))
        return found

    @property
    def resid_quantile(self) -> Array:
        """
        Quantile residuals, which are standard normal if the model is true.

        Each is the normal score of the response in its distribution given the
        covariates and the other rows of its group. Where the response is
        discrete or censored they are randomised, with a fixed seed. Under
        correlated errors or nesting, the rows are whitened, and each is given only
        the earlier ones, so that the residuals are independent too.
        """
        if self._parameters.layout.joins_rows:
            return self._whitened_residuals()
        return residuals.quantile(self._fitted_model, self._y, self._kernel_of)

    @np.errstate(all="ignore")
    def _whitened_residuals(self) -> Array:
        kernel, found = self._problem.kernel, np.empty(self._sample.n_rows)
        assert isinstance(kernel, CovarianceKernel)
        found[self.model._arranged[1]] = whitened_residuals(kernel, self._estimate.x)
        return found

    def _held_out(self) -> tuple[Array, Array, Array]:
        if self._parameters.layout.joins_rows:
            return self._y, self._own_rows(marginal=True).mean(), self._whitened_residuals()
        return residuals.for_plots(self._fitted_model, self._y, self._kernel_of)

    @cached_property
    def _fitted(self) -> Array:
        rows = self._own_rows()
        notes.check_range(rows.truncation_share(for_mean=True))
        return rows.mean()

    def _working_residuals(self, rows: Predictor) -> Array:
        """Residuals on the internal scale of the linear predictor."""
        if isinstance(rows.response, TransformedNormal):
            with np.errstate(all="ignore"):
                return rows.latent_residuals(self._y)
        return self.resid / (rows.expected(slope(rows, rows.response.mean, 0)) + 1e-300)


def _odds_of_positive(rows: Predictor) -> Array:
    _, zero, positive = rows.probabilities(np.zeros(len(rows)))
    return positive / np.maximum(zero, 1e-300)
