"""statsmodels' links, and the Box-Cox link for odds."""

from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

from .._families.inverse_links import Constraint, Link
from .._families.transformations import clipped_log_of_power, power_of_log
from .._inputs import arguments
from .._saving import Saved
from .._types import Array


# statsmodels' Binomial family accepts a link only if it descends from one of its own.
class BoxCoxOdds(Saved, links.Logit):
    """
    The link ``((μ / (1 - μ))**λ - 1) / λ``, which is the logit at λ = 0.

    Its values satisfy ``1 + λη > 0``. Beyond that the inverse gives the
    nearest probability.

    Parameters
    ----------
    lmbda : float
        The power applied to the odds.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from statsmodels_boxcoxmix import BoxCoxOdds
    >>> family = sm.families.Binomial(link=BoxCoxOdds(0.5))
    >>> round(float(family.link(0.8)), 6)
    2.0
    """

    def __init__(self, lmbda: float = 0.0) -> None:
        self.lmbda = arguments.number("lmbda", lmbda)

    def __repr__(self) -> str:
        return f"BoxCoxOdds({self.lmbda:g})"

    def __call__(self, p: Any) -> Array:
        """The linear predictor at probabilities ``p``."""
        return power_of_log(special.logit(self._clean(p)), self.lmbda)

    def inverse(self, z: Any) -> Array:
        """The probabilities at linear predictors ``z``."""
        return special.expit(clipped_log_of_power(np.asarray(z, dtype=float), self.lmbda))

    def deriv(self, p: Any) -> Array:
        """The first derivative of the link at ``p``."""
        p = self._clean(p)
        return np.exp(self.lmbda * special.logit(p)) / (p * (1 - p))

    def deriv2(self, p: Any) -> Array:
        """The second derivative of the link at ``p``."""
        p = self._clean(p)
        return self.deriv(p) * (self.lmbda + 2 * p - 1) / (p * (1 - p))

    def inverse_deriv(self, z: Any) -> Array:
        """The first derivative of the inverse link at ``z``."""
        return 1 / self.deriv(self.inverse(z))

    def inverse_deriv2(self, z: Any) -> Array:
        """The second derivative of the inverse link at ``z``."""
        p = self.inverse(z)
        return -self.deriv2(p) / self.deriv(p) ** 3


def _constraints(link: Any, family: str) -> tuple[Constraint, ...]:
    """The limits on eta within which the mean is one that the family can have."""
    binomial = family == "Binomial"
    if isinstance(link, BoxCoxOdds):
        return (Constraint(1.0, link.lmbda),) if link.lmbda else ()
    if isinstance(link, links.Power):
        if family == "Gaussian" and link.power == 1:
            return ()
        below_one = Constraint(1.0, -1.0) if link.power > 0 else Constraint(-1.0, 1.0)
        return (Constraint(0.0, 1.0), below_one) if binomial else (Constraint(0.0, 1.0),)
    negative = (links.LogC, links.NegativeBinomial, *([links.Log] if binomial else []))
    return (Constraint(0.0, -1.0),) if isinstance(link, negative) else ()


def adapted(link: Any, family: str) -> Link:
    """A statsmodels link as the kernels take it."""
    # Probit and cloglog descend from Logit, so the class alone does not tell.
    exact = {links.Log.inverse: "log", links.Logit.inverse: "logit"}.get(type(link).inverse, "")
    return Link(link, exact, _constraints(link, family))
