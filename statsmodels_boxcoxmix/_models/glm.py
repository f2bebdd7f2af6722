"""Generalised linear models with a discrete random intercept."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

from .._families.exponential import FAMILIES, Binomial
from .._families.inverse_links import OddsPower
from .._inputs import arguments, responses
from .._inputs.columns import require
from .._inputs.sample import Rows, Sample
from .._types import Array
from .base import MixModel, ProfilesLambda
from .statsmodels_links import adapted


def _binomial(rows: Rows, names: list[str]) -> tuple[Array, Array]:
    """Proportions of successes, and numbers of trials."""
    y, trials = rows.endog[:, 0], rows.extras.get("var_weights")
    if len(names) == 2:
        if trials is not None:
            raise ValueError(
                "Pass successes and failures, or proportions with var_weights, not both."
            )
        for counts, name in zip(rows.endog.T, names, strict=True):
            responses.check_counts(counts, name, rows.index)
        y, trials = y.round(), rows.endog.round().sum(1)
        require(
            trials > 0, trials, rows.index, f"{names[0]!r} and {names[1]!r} add up to no trials"
        )
        return y / trials, trials
    advice = " Counts go in two columns, as in 'successes + failures ~ x'."
    require(
        (y >= 0) & (y <= 1), y, rows.index, f"{names[0]!r} is a proportion outside [0, 1]", advice
    )
    trials = np.ones(len(y)) if trials is None else trials
    responses.check_counts(trials, "var_weights", rows.index)
    require(trials > 0, trials, rows.index, "'var_weights' gives no trials")
    advice = " A proportion needs its number of trials, as var_weights." + advice
    whole = np.abs(y * trials - (y * trials).round()) < 1e-6 * trials
    require(whole, y, rows.index, f"{names[0]!r} gives a fractional count of successes", advice)
    return (y * trials).round() / trials.round(), trials.round()


def _response_values(family: str, rows: Rows, names: list[str]) -> tuple[Array, Array]:
    if len(names) > 1 + (family == "Binomial"):
        raise ValueError(f"The {family} family cannot take the responses {names!r}.")
    if family == "Binomial":
        return _binomial(rows, names)
    if "var_weights" in rows.extras:
        raise ValueError("var_weights gives binomial numbers of trials; other families take none.")
    y = rows.endog[:, 0]
    if family == "Poisson":
        responses.check_counts(y, names[0], rows.index)
    elif family != "Gaussian":
        require(y > 0, y, rows.index, f"The {family} response {names[0]!r} is not positive")
    return y, np.ones(len(y))


def _overall_mean(family: str, sample: Sample, rows: Rows) -> float:
    y, trials = _response_values(family, rows, sample.endog_names)
    if family != "Binomial" or y[0] in (0, 1):
        responses.check_varies(y, sample.endog_names[0])
    return float(np.average(y, weights=trials * rows.extras.get("freq_weights", 1)))


def _glm_values(model: MixModel, rows: Rows) -> dict[str, Array]:
    y, trials = _response_values(model._response.name, rows, model._sample.endog_names)
    values = {"y": y, "weights": trials, "offset": rows.offset()}
    neutral = {
        "y": np.nan,
        "weights": 1,
        "offset": 0,
    }  # leaving these out saves passes over the rows
    return {name: array for name, array in values.items() if np.any(array != neutral[name])}


class MixGLM(MixModel):
    """
    A generalised linear model with a random intercept of unspecified distribution.

    ``llf`` is the full log-likelihood, constants included. A family with a
    dispersion reports its square root as ``sigma``, at the ML value.

    Parameters
    ----------
    endog : array_like
        The response. A binomial one is 0/1, two columns of successes and
        failures, or proportions with ``var_weights``.
    exog : array_like, optional
        The covariates. A constant column may be present, and is ignored.
    groups : array_like, optional
        A label for each row. Without it, each row is its own group.
    family : statsmodels family, optional
        Poisson, Binomial, Gamma, InverseGaussian or Gaussian (the default),
        with any of its links.
    k_mass : int or "auto", optional
        The number of mass points, components or nodes, K; ``"auto"`` chooses it
        by BIC. The default is 3, but ``"auto"`` for ``mixing="smooth"``.
    mixing : {"np", "smooth", "normal", "gq"}
        The random effects' distribution: K mass points; a mixture of K normals
        with one spread; a normal, by adaptive quadrature; or a normal on K fixed
        nodes, as in R's npmlreg.
    offset : array_like, optional
        Added to the linear predictor.
    exposure : array_like, optional
        Its log is added to the linear predictor; needs the log link.
    var_weights : array_like, optional
        The number of trials behind each binomial proportion.
    freq_weights : array_like, optional
        How often each row occurs: within its group, or else as groups of its own.
    exog_re : array_like, optional
        Columns of ``exog`` whose coefficients vary by group, as the intercept
        always does. See also ``re_formula`` in `from_formula`.
    variance : {"common", "separate"}
        With ``"separate"``, each mass point has its own σ, in a family that has
        one. The largest is at most 20 times the smallest.
    missing : {"none", "drop", "raise"}
        ``"drop"`` leaves out rows with missing values; the others refuse them.
    **kwargs
        Refused, with an error that names the keyword.

    See Also
    --------
    mixglm : The same from a formula.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_boxcoxmix as bcm
    >>> data = bcm.datasets.load("fabric")
    >>> model = bcm.mixglm(
    ...     "faults ~ np.log(length)", data, family=sm.families.Poisson(), k_mass=2
    ... )
    >>> round(model.fit().disparity, 2)
    172.66
    """

    _row_values = _glm_values
    _extras = ("offset", "exposure", "var_weights")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        groups: Any = None,
        *,
        family: Any = None,
        k_mass: int | str | None = None,
        mixing: str = "np",
        offset: Any = None,
        exposure: Any = None,
        var_weights: Any = None,
        freq_weights: Any = None,
        exog_re: Any = None,
        variance: str = "common",
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        family = families.Gaussian() if family is None else family
        name = next((n for n in FAMILIES if isinstance(family, getattr(families, n))), None)
        if name is None:
            raise ValueError(
                f"family must be an instance of statsmodels' {', '.join(FAMILIES)}, such as "
                f"sm.families.Poisson(); got {family!r}."
            )
        vectors = {"offset": offset, "exposure": exposure, "var_weights": var_weights}
        vectors |= {"freq_weights": freq_weights, "exog_re": exog_re}
        sample = self._read(endog, exog, missing, kwargs, groups=groups, **vectors)
        rows, link = sample.data, adapted(family.link, name)
        if "exposure" in rows.extras and link.exact != "log":
            raise ValueError("exposure needs the log link; use offset with other links.")
        rows.offset()
        response = FAMILIES[name](link, _overall_mean(name, sample, rows))
        with np.errstate(all="ignore"):
            slope = abs(family.link.deriv(np.array([response.centre]))[0])
            unit = slope * np.sqrt(response.variance(response.centre))
        reachable = response.centre > 0 or not (link.constraints or link.exact)
        if not (np.isfinite(unit) and reachable):
            raise ValueError(
                f"The link cannot reach {response.centre:g}, the mean of {sample.endog_names[0]!r}."
            )
        self._specify(sample, replace(response, unit=float(unit)), k_mass, [], [], mixing, variance)

    @property
    def family(self) -> Any:
        """The statsmodels family, with its link."""
        link = self._response.link.source
        return getattr(families, self._response.name)(link, check_link=False)

    def _description(self) -> list[tuple[str, str]]:
        link = self.family.link
        name = repr(link) if hasattr(link, "lmbda") else type(link).__name__
        return [("Family", self._response.name), ("Link", name)]


class BoxCoxLogitMix(ProfilesLambda, MixModel):
    """
    A binomial model whose link is the Box-Cox transform of the odds.

    ``((μ / (1 - μ))**λ - 1) / λ = x'β + z``, with a random intercept ``z`` of
    unspecified distribution. λ = 0 gives the logit.

    Parameters
    ----------
    endog : array_like
        0/1 values, two columns of successes and failures, or proportions with
        ``var_weights``.
    exog : array_like, optional
        The covariates. A constant column may be present, and is ignored.
    groups : array_like, optional
        A label for each row. Without it, each row is its own group.
    k_mass : int or "auto", optional
        The number of mass points, components or nodes, K; ``"auto"`` chooses it
        by BIC. The default is 3, but ``"auto"`` for ``mixing="smooth"``.
    lmbda : float, optional
        A number fixes λ; None estimates it.
    lmbda_bounds : pair of float
        The range in which λ is sought.
    mixing : {"np", "smooth", "normal", "gq"}
        The random effects' distribution: K mass points; a mixture of K normals
        with one spread; a normal, by adaptive quadrature; or a normal on K fixed
        nodes, as in R's npmlreg.
    var_weights : array_like, optional
        The number of trials behind each proportion.
    freq_weights : array_like, optional
        How often each row occurs: within its group, or else as groups of its own.
    exog_re : array_like, optional
        Columns of ``exog`` whose coefficients vary by group, as the intercept
        always does. See also ``re_formula`` in `from_formula`.
    variance : {"common"}
        As for the other models; a binomial has no σ to separate.
    missing : {"none", "drop", "raise"}
        ``"drop"`` leaves out rows with missing values; the others refuse them.
    **kwargs
        Refused, with an error that names the keyword.

    See Also
    --------
    boxcox_logitmix : The same from a formula.
    BoxCoxOdds : The link on its own.

    Examples
    --------
    >>> import statsmodels_boxcoxmix as bcm
    >>> data = bcm.datasets.load("betablocker")
    >>> model = bcm.boxcox_logitmix(
    ...     "Deaths + I(Total - Deaths) ~ Treatment", data, groups="Center", lmbda=0
    ... )
    >>> round(model.fit().disparity, 2)
    318.72
    """

    _row_values = _glm_values
    _extras = ("var_weights",)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        groups: Any = None,
        *,
        k_mass: int | str | None = None,
        lmbda: float | None = None,
        lmbda_bounds: tuple[float, float] = (-2, 2),
        mixing: str = "np",
        var_weights: Any = None,
        freq_weights: Any = None,
        exog_re: Any = None,
        variance: str = "common",
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        vectors = {"var_weights": var_weights, "freq_weights": freq_weights, "exog_re": exog_re}
        sample = self._read(endog, exog, missing, kwargs, groups=groups, **vectors)
        mean = _overall_mean("Binomial", sample, sample.data)
        link = OddsPower(float(special.logit(mean)))
        response = Binomial(link, mean, (mean * (1 - mean)) ** -0.5)
        fixed = np.nan if lmbda is None else arguments.number("lmbda", lmbda)
        bounds = arguments.bounds(lmbda_bounds)
        self._specify(sample, response, k_mass, bounds, [fixed], mixing, variance)

    def _description(self) -> list[tuple[str, str]]:
        return [("Family", "Binomial"), ("Link", "Box-Cox odds")]


mixglm = MixGLM.from_formula
boxcox_logitmix = BoxCoxLogitMix.from_formula
