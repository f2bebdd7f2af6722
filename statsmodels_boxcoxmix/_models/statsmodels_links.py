"""statsmodels' links, and the Box-Cox link for odds."""

import copy
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy import special, stats
from statsmodels.genmod.families import links

from .._families import link_tails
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


def _tails(link: Any) -> tuple[link_tails.Tail, link_tails.Tail] | None:
    inverse, law = type(link).inverse, getattr(link, "dbn", None)
    if inverse is links.Power.inverse:
        return link_tails.of_power(link.power)
    if inverse is links.CDFLink.inverse:
        if name := {type(stats.norm): "probit", type(stats.cauchy): "cauchy"}.get(type(law)):
            return link_tails.TAILS[name]
        known = all(hasattr(law, name) for name in ("logcdf", "logsf", "logpdf"))
        return link_tails.of_distribution(law) if known else None
    kinds = links.Log, links.LogC, links.CLogLog, links.LogLog
    return {kind.inverse: link_tails.TAILS[kind.__name__.lower()] for kind in kinds}.get(inverse)


def own_copy(link: Any) -> Any:
    """A link that later changes to the given one cannot reach."""
    if type(link) is links.Probit and type(link.dbn) is not type(stats.norm):
        link = links.CDFLink(link.dbn)  # which is what it computes
    try:
        return copy.deepcopy(link)
    except TypeError:  # it holds something like an open file
        return copy.copy(link)


def described(link: Any) -> str:
    """A link's name, with its parameters."""
    name = type(link).__name__
    if type(link) is links.CDFLink:
        law, keywords = link.dbn, getattr(link.dbn, "kwds", {}).items()
        given = [*getattr(law, "args", ()), *(f"{key}={value}" for key, value in keywords)]
        own = getattr(getattr(law, "dist", law), "name", type(law).__name__)
        return f"{name}({', '.join(map(str, [own, *given]))})"
    if type(link).__module__ == links.__name__ and name not in ("Power", "NegativeBinomial"):
        return name
    values = [f"{value:g}" for value in vars(link).values() if isinstance(value, Real)]
    return f"{name}({', '.join(values)})" if values else name


def _with_own_slopes(link: Any) -> Any:
    """A subclass with an inverse of its own must not inherit the derivatives of another."""
    members, mended = [vars(cls) for cls in type(link).__mro__], copy.copy(link)
    last = next(i for i, own in enumerate(members) if "inverse" in own)
    for name in ("deriv2", "inverse_deriv", "inverse_deriv2"):
        if not any(name in own for own in members[: last + 1]):
            setattr(mended, name, partial(getattr(links.Link, name), mended))
    return mended


@np.errstate(all="ignore")
def check_consistent(link: Any, mean: float) -> None:
    """Refuse a link whose methods describe different functions near this mean."""
    at, step = np.array([mean]), 1e-4 * (min(abs(mean), abs(1 - mean)) or 1.0)
    ends = link.inverse(link(at) + link.deriv(at) * step * np.array([-1, 1]))
    if not np.allclose(ends - mean, [-step, step], 0.01, 1e-13 * abs(mean)):
        raise ValueError(
            f"The link {type(link).__name__} does not agree with its own inverse or deriv at "
            f"{mean:g}. A subclass that changes one of the three must change them all."
        )


def adapted(link: Any, family: str) -> Link:
    """A statsmodels link as the kernels take it."""
    # Probit and cloglog descend from Logit, so the class alone does not tell.
    exact = {links.Log.inverse: "log", links.Logit.inverse: "logit"}.get(type(link).inverse, "")
    shared = link, _with_own_slopes(link), exact, _constraints(link, family)
    if family != "Binomial":
        return Link(*shared)
    odds = link.lmbda if type(link).inverse is BoxCoxOdds.inverse else {"logit": 0.0}.get(exact)
    return Link(*shared, _tails(link), odds)
