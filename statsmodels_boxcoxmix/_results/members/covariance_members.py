"""A fit's covariance and standard errors."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults

from ..._inference import information, intervals
from ..._inputs import arguments
from ..._types import Array
from .. import companions, error_notes
from ..hypotheses.estimable import PartialCovariance
from .error_members import ErrorMembers


class CovarianceMembers(ErrorMembers):
    """The covariance that ``cov_type`` names, and what follows from it directly."""

    @cached_property
    def cov_params_default(self) -> Array:
        """The covariance of the kind that ``cov_type`` names."""
        return companions.covariance(self, self._estimate.covariance)

    @cached_property
    def normalized_cov_params(self) -> Array:
        """The same, under the name that statsmodels' tools read."""
        return self.cov_params_default

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """As in statsmodels: the options of ``cov_type``, and a ``description`` of the errors."""
        settings = self._estimate.settings
        own = {"use_t": self.use_t, "description": error_notes.description(self)}
        if self.cov_type != "cluster":
            return own | {"adjust_df": False}
        return own | {
            "adjust_df": settings.df_correction,
            "groups": settings.cluster_labels,
            "use_correction": settings.use_correction,
            "df_correction": settings.df_correction,
        }

    @property
    def bse(self) -> Array:
        """Standard errors; NaN, with a note in the summary, where there is none."""
        return np.sqrt(np.maximum(np.diag(self.cov_params_default), 0))

    @property
    def bse_fe(self) -> Array:
        """The standard errors of the coefficients."""
        return self.bse[self._parameters.where("coef")]

    @property
    def tvalues(self) -> Array:
        """Estimates over errors; NaN for σ, γ and the masses, which cannot be 0."""
        with np.errstate(all="ignore"):
            return np.where(self._parameters.tested, self.params / self.bse, np.nan)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values of `tvalues`."""
        return intervals.two_sided(self.tvalues, self._parameter_df)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
        *,
        joint: bool = False,
    ) -> Array:
        """
        The covariance of the parameters, or of linear combinations of them.

        By default it holds λ at its estimate for all parameters but λ itself,
        which suits tests of the coefficients. A delta method for any function
        of λ and other parameters, such as a prediction, needs ``joint=True``.

        Parameters
        ----------
        r_matrix : array_like, optional
            Combinations, one a row. Only one that involves a parameter without
            an error gives NaN.
        column : int or array_like, optional
            Positions of the parameters wanted.
        scale : None
            Unused; present as in statsmodels.
        cov_p : ndarray, optional
            A covariance to use in place of the fit's.
        other : array_like, optional
            Combinations to pair with ``r_matrix``.
        joint : bool
            Let every parameter vary with an estimated λ or γ.

        Returns
        -------
        DataFrame or ndarray
            The covariance of the kind that ``cov_type`` names.
        """
        if arguments.flag("joint", joint) and cov_p is None:
            cov_p = self._joint_cov_params()
        plain = LikelihoodModelResults.cov_params
        if r_matrix is None:
            cov_p = np.array(self.cov_params_default if cov_p is None else cov_p)
            return plain(self, None, column, scale, cov_p, other)
        covariance = self._partial_covariance(cov_p)
        product = plain(self, r_matrix, column, scale, covariance.matrix, other)
        lacking = covariance.lacks(r_matrix), covariance.lacks(r_matrix if other is None else other)
        return np.where(np.logical_or.outer(*lacking), np.nan, product)

    @np.errstate(all="ignore")
    def _joint_cov_params(self) -> Array:
        jacobian = self._parameters.outward_jacobian(self._estimate.x)
        joint = jacobian @ companions.joint_covariance(self, widened=True) @ jacobian.T
        missing = np.isnan(self.bse) & (self.cov_type != "em")
        return information.blanked((joint + joint.T) / 2, missing)

    @np.errstate(all="ignore")
    def _partial_covariance(self, cov_p: ArrayLike | None = None) -> PartialCovariance:
        """The fit's covariance, or ``cov_p``, ready for combinations of the parameters."""
        fit = self._estimate
        matrix = np.array(self.cov_params_default if cov_p is None else cov_p, dtype=float)
        flat = np.zeros((len(matrix), 0))
        if cov_p is None and fit.flat is not None and fit.estimable is not None:
            flat = np.nan_to_num(self._parameters.outward_jacobian(fit.x) @ fit.flat)
            flat *= np.isnan(np.diag(matrix))[:, None]
            matrix = companions.covariance(self, fit.estimable)
        return PartialCovariance(np.nan_to_num(matrix), np.isnan(np.diag(matrix)), flat)

    @property
    def _parameter_df(self) -> Array:
        return companions.parameter_df(self)

    @property
    def _calibration(self) -> intervals.Calibration:
        """The reference distribution of likelihood ratios for λ."""
        return companions.lmbda_calibration(self)
