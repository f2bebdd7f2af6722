"""AIC and BIC by the papers' rule, which counts every free parameter but one dispersion."""

from abc import abstractmethod

import numpy as np

CRITERIA = ("aic", "bic", "bic_groups", "bicc", "icl")


class Criteria:
    """The criteria that follow from a fit's log-likelihood and its number of parameters."""

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log-likelihood of the raw response."""

    @property
    @abstractmethod
    def df_modelwc(self) -> int:
        """The number of parameters, without one dispersion."""

    @property
    @abstractmethod
    def nobs(self) -> int:
        """The number of rows."""

    @property
    def disparity(self) -> float:
        """``-2 * llf``."""
        return -2 * self.llf

    @property
    def aic(self) -> float:
        """``disparity + 2 * df_modelwc``."""
        return self.disparity + 2 * self.df_modelwc

    @property
    def bic(self) -> float:
        """``disparity + log(nobs) * df_modelwc``."""
        return self.disparity + float(np.log(self.nobs)) * self.df_modelwc
