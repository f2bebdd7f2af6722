"""Generalised linear models with a discrete random intercept."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import special
from statsmodels.genmod.families import links
from statsmodels.tools.sm_exceptions import ValueWarning

from .._families.exponential import Binomial, Exponential
from .._families.inverse_links import Link, OddsPower
from .._inputs import arguments, outcomes, responses
from .._inputs.columns import require
from .._inputs.formulas.formula import caller_names
from .._inputs.sample import Rows, Sample
from .._runtime import warn
from .._types import Array
from .base import MixModel, ProfilesLambda
from .statsmodels_families import family_of, read_family, response_of
from .statsmodels_links import adapted, check_consistent, described

_COUNTS = ("Poisson", "NegativeBinomial")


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
        return y / np.maximum(trials, 1), trials
    advice = " Counts go in two columns, as in 'successes + failures ~ x'."
    require(
        (y >= 0) & (y <= 1), y, rows.index, f"{names[0]!r} is a proportion outside [0, 1]", advice
    )
    trials = np.ones(len(y)) if trials is None else trials
    responses.check_counts(trials, "var_weights", rows.index)
    advice = " A proportion needs its number of trials, as var_weights." + advice
    whole = np.abs(y * trials - (y * trials).round()) <= 1e-6 * trials
    require(whole, y, rows.index, f"{names[0]!r} gives a fractional count of successes", advice)
    return (y * trials).round() / np.maximum(trials.round(), 1), trials.round()


def _response_values(family: str, rows: Rows, names: list[str]) -> tuple[Array, Array]:
    """The response, checked for its family, and its weights or numbers of trials."""
    if len(names) > 1 + (family == "Binomial"):
        raise ValueError(f"The {family} family cannot take the responses {names!r}.")
    if family == "Binomial":
        return _binomial(rows, names)
    y, weights = rows.endog[:, 0], rows.extras.get("var_weights", np.ones(len(rows.endog)))
    require(weights > 0, weights, rows.index, "'var_weights' is not positive")
    if family in _COUNTS and "var_weights" in rows.extras:
        require(y >= 0, y, rows.index, f"{names[0]!r} holds a negative rate")
    elif family in _COUNTS:
        responses.check_counts(y, names[0], rows.index)
    elif family != "Gaussian":
        require(y > 0, y, rows.index, f"The {family} response {names[0]!r} is not positive")
    return y, weights


def _overall_mean(family: str, sample: Sample, rows: Rows) -> float:
    """The response's weighted mean, after checking that its values suit the family."""
    y, trials = _response_values(family, rows, sample.endog_names)
    name = sample.endog_names[0]
    if not trials.any():
        raise ValueError(f"The response {name!r} has no trials in any row.")
    if family != "Binomial" or y[trials > 0][0] in (0, 1):
        responses.check_varies(y[trials > 0], name)
    if family in _COUNTS and not np.allclose(y * trials, (y * trials).round(), 1e-6, 1e-6):
        warn(
            f"{name!r} times var_weights is not a whole count in every row. The estimates solve "
            "the usual equations, but llf is no probability, and quantiles and simulations "
            "describe whole counts.",
            ValueWarning,
        )
    return float(np.average(y, weights=trials * rows.extras.get("freq_weights", 1)))


class _GLM(MixModel):
    """What the two models share: their rows, and binomial responses that come as labels."""

    @property
    def _response(self) -> Exponential:
        return cast(Exponential, self._parameters.response)

    def _row_values(self, rows: Rows) -> dict[str, Array]:
        y, weights = _response_values(self._response.name, rows, self._sample.endog_names)
        # The kernel is faster without weights that are all 1, or offsets that are all 0.
        values = {"y": y}
        if np.any(weights != 1):
            values["weights"] = weights
        if np.any((offset := rows.offset()) != 0):
            values["offset"] = offset
        return values

    @classmethod
    def _is_binomial(cls, keywords: dict[str, Any]) -> bool:
        return True

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, groups: Any = None, **kwargs: Any
    ) -> Any:
        names = caller_names(kwargs.pop("eval_env", None), 1)
        levels: outcomes.Levels = ()
        if cls._is_binomial(kwargs):
            data, levels = outcomes.in_formula(formula, data, names, subset)
        model = super().from_formula(formula, data, subset, groups=groups, eval_env=names, **kwargs)
        if levels:
            model._sample.formula.responses[0].categories = list(levels)
        return model

    from_formula.__func__.__doc__ = MixModel.from_formula.__doc__  # type: ignore[attr-defined]

    def _success(self) -> list[tuple[str, str]]:
        """For the summary: which of a response's two labels is the success."""
        levels = getattr(self._response, "levels", ())
        if self._sample.formula is not None:
            levels = self._sample.formula.responses[0].categories
        return [("Success", str(levels[1]))] if levels else []


class MixGLM(_GLM):
    """
    A generalised linear model with a random intercept of unspecified distribution.

    ``llf`` is the full log-likelihood, constants included. A family with a
    dispersion reports its square root as ``sigma``, at the ML value;
    the negative binomial reports ``alpha``, where the variance is ``μ + α μ²``.

    Parameters
    ----------
    endog : array_like
        The response. A binomial one is 0/1, two labels (the second is the
        success), two columns of successes and failures, or proportions with
        ``var_weights``.
    exog : array_like, optional
        The covariates. A constant column may be present, and is ignored.
    groups : array_like, optional
        A label for each row. Without it, each row is its own group.
    family : statsmodels family or str, optional
        Poisson, NegativeBinomial, Binomial, Gamma, InverseGaussian or Gaussian
        (the default), with any of its links. A name such as ``"poisson"`` or
        ``"inverse-gaussian"`` gives the default link. ``"negative-binomial"``
        estimates alpha, whereas statsmodels' family fixes it.
    k_mass : int or "auto", optional
        The number of mass points, components or nodes, K; ``"auto"`` chooses it
        by BIC. The default is 3, but ``"auto"`` for ``mixing="smooth"``.
    mixing : {"np", "smooth", "normal", "gq"}
        The random effects' distribution: K mass points; a mixture of K normals
        with a common standard deviation; a normal, by adaptive quadrature; or a
        normal on K fixed nodes, as in R's npmlreg.
    offset : array_like, optional
        Added to the linear predictor.
    exposure : array_like, optional
        Its log is added to the linear predictor; needs the log link.
    var_weights : array_like, optional
        The number of observations that each row is the mean of, which divides
        its variance: a binomial's trials, or the exposure of a rate.
    freq_weights : array_like, optional
        How often each row occurs: within its group, or else as groups of its own.
    mundlak : bool
        Add the group mean of each covariate that varies both within and between
        groups, named ``mean:x``. The random effects may then depend on the
        covariates, whose own coefficients measure changes within a group.
        Like fixed effects, it is biased if groups drop out because of their
        earlier responses, as patients may in a trial.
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
        mundlak: bool = False,
        exog_re: Any = None,
        variance: str = "common",
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        name, source, options = read_family(family)
        if name == "Binomial" and not isinstance(endog, Sample):
            endog, options["levels"] = outcomes.in_array(endog)
        vectors = {"offset": offset, "exposure": exposure, "var_weights": var_weights}
        vectors |= {
            "freq_weights": freq_weights,
            "exog_re": exog_re,
            "binomial": name == "Binomial",
        }
        sample = self._read(endog, exog, missing, mundlak, kwargs, groups=groups, **vectors)
        rows, link = sample.data, adapted(source, name)
        if "exposure" in rows.extras and link.exact != "log":
            raise ValueError("exposure needs the log link; use offset with other links.")
        rows.offset()
        response = response_of(name, link, _overall_mean(name, sample, rows), 1.0, **options)
        weight = 1.0 if name == "Binomial" else np.mean(rows.extras.get("var_weights", 1.0))
        with np.errstate(all="ignore"):
            slope = abs(source.deriv(np.array([response.centre]))[0])
            unit = slope * np.sqrt(response.variance(response.centre) / weight)
        reachable = response.centre > 0 or not (link.constraints or link.exact)
        if not (np.isfinite(unit) and reachable):
            raise ValueError(
                f"The link cannot reach {response.centre:g}, the mean of {sample.endog_names[0]!r}."
            )
        if type(source).__module__ != links.__name__:
            check_consistent(source, response.centre)
        self._specify(sample, replace(response, unit=float(unit)), k_mass, [], [], mixing, variance)

    @property
    def family(self) -> Any:
        """A copy of the statsmodels family; ``"negative-binomial"`` if its alpha is estimated."""
        return family_of(self._response)

    @classmethod
    def _is_binomial(cls, keywords: dict[str, Any]) -> bool:
        return read_family(keywords.get("family"))[0] == "Binomial"

    def _description(self) -> list[tuple[str, str]]:
        response = self._response
        fixed = [("alpha", f"{response.alpha:g} (fixed)")] if hasattr(response, "alpha") else []
        link = described(cast(Link, response.link).source)
        return [("Family", response.name), ("Link", link), *fixed, *self._success()]


class BoxCoxLogitMix(_GLM, ProfilesLambda):
    """
    A binomial model whose link is the Box-Cox transform of the odds.

    ``((μ / (1 - μ))**λ - 1) / λ = x'β + z``, with a random intercept ``z`` of
    unspecified distribution. λ = 0 gives the logit.

    Parameters
    ----------
    endog : array_like
        0/1 values, two labels (the second is the success), two columns of
        successes and failures, or proportions with ``var_weights``.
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
        with a common standard deviation; a normal, by adaptive quadrature; or a
        normal on K fixed nodes, as in R's npmlreg.
    var_weights : array_like, optional
        The number of trials behind each proportion.
    freq_weights : array_like, optional
        How often each row occurs: within its group, or else as groups of its own.
    mundlak : bool
        Add the group mean of each covariate that varies both within and between
        groups, named ``mean:x``. The random effects may then depend on the
        covariates, whose own coefficients measure changes within a group.
        Like fixed effects, it is biased if groups drop out because of their
        earlier responses, as patients may in a trial.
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
        mundlak: bool = False,
        exog_re: Any = None,
        variance: str = "common",
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        endog, levels = (endog, ()) if isinstance(endog, Sample) else outcomes.in_array(endog)
        vectors = {"var_weights": var_weights, "freq_weights": freq_weights, "exog_re": exog_re}
        sample = self._read(
            endog, exog, missing, mundlak, kwargs, groups=groups, binomial=True, **vectors
        )
        mean = _overall_mean("Binomial", sample, sample.data)
        link = OddsPower(float(special.logit(mean)))
        response = Binomial(link, mean, (mean * (1 - mean)) ** -0.5, levels)
        fixed = np.nan if lmbda is None else arguments.number("lmbda", lmbda)
        bounds = arguments.bounds(lmbda_bounds)
        self._specify(sample, response, k_mass, bounds, [fixed], mixing, variance)

    def _description(self) -> list[tuple[str, str]]:
        return [("Family", "Binomial"), ("Link", "Box-Cox odds"), *self._success()]


mixglm = MixGLM.from_formula
boxcox_logitmix = BoxCoxLogitMix.from_formula
