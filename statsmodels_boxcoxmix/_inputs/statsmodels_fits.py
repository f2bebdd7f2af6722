"""statsmodels' own results, read as maximised likelihoods that compare with ours."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from statsmodels.base.model import LikelihoodModelResults, Model

from .._inference.prediction.ties import gains_from_ties, rounding_gain
from .._types import Array
from . import responses
from .likelihood_entry import Entry, Measure, counts_behind, fingerprint
from .statsmodels_response import Rescaling, raw_column, rescaling

# For each continuous family: the power of the mean in its variance, and its scipy distribution
# given the mean and the dispersion.
_DENSITIES: dict[str, tuple[int, Callable[[Array, Array], Any]]] = {
    "Gaussian": (0, lambda mean, scale: stats.norm(mean, np.sqrt(scale))),
    "Gamma": (2, lambda mean, scale: stats.gamma(1 / scale, 0, mean * scale)),
    "InverseGaussian": (3, lambda mean, scale: stats.invgauss(mean * scale, 0, 1 / scale)),
}


@dataclass(frozen=True)
class _Density:
    """Each row's fitted distribution, for a continuous response."""

    family: str
    mean: Array
    scale: Array
    rescaled: Rescaling = Rescaling()  # noqa: RUF009

    @property
    def distribution(self) -> Any:
        return _DENSITIES[self.family][1](self.mean, self.scale)

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, rows: Array | slice) -> _Density:
        return replace(self, mean=self.mean[rows], scale=self.scale[rows])

    def probabilities(self, y: Array) -> Array:
        """The probabilities of a response below, at and above each row's ``y``."""
        distribution, t = self.distribution, self.rescaled(y)
        return np.array([distribution.cdf(t), np.zeros(len(t)), distribution.sf(t)])


@dataclass(frozen=True)
class _Likelihood:
    """A fit's likelihood, as that of the values ``endog``."""

    label: str
    endog: Array
    frequencies: Array  # how often each row occurs
    llf: float
    df: int
    density: _Density | None = None  # None for a discrete response
    lmbda: float = np.nan
    uncounted: str = ""  # as in `Entry`
    step: float | None = 1.0
    totals: Array | None = None  # the counts behind weighted proportions or rates

    def entry(self) -> Entry:
        kept, density = np.flatnonzero(self.frequencies), self.density
        y, frequencies = self.endog[kept], self.frequencies[kept]
        measure: Measure = "probability"
        if density is not None:
            tied = gains_from_ties(y, lambda: density[kept], frequencies)
            measure = "ties" if tied else "density"
        return Entry(
            self.label,
            self.llf,
            self.df,
            int(frequencies.sum()),
            fingerprint(self.endog, self.frequencies),
            measure,
            lmbda=self.lmbda,
            uncounted=self.uncounted,
            step=self.step,
            totals="" if self.totals is None else fingerprint(self.totals, self.frequencies),
            rounding_gain=lambda: rounding_gain(y, density[kept], frequencies) if density else 0.0,
        )


def _whole(values: Array, name: str, model: Model) -> Array:
    """The values as whole numbers; an error if they are not."""
    advice = " That makes a quasi-likelihood, which has no AIC."
    index = model.data.row_labels
    index = index if index is not None and len(index) == len(values) else pd.RangeIndex(len(values))
    responses.check_counts(values, name, index, advice)
    return values.round()


def _rank(exog: Array) -> int:
    """The number of linearly independent columns, whatever their units."""
    norms = np.linalg.norm(exog, axis=0)
    return int(np.linalg.matrix_rank(exog[:, norms > 0] / norms[norms > 0])) if norms.any() else 0


def _count_coefficients(res: LikelihoodModelResults, usual: float) -> int:
    """The ``usual`` count, unless the fit is ``fit_regularized(refit=True)``.

    Such a refit's ``df_model`` includes the intercept, which it otherwise leaves out.
    """
    if getattr(res, "regularized", False):
        return _rank(res.model.exog[:, np.asarray(res.params) != 0])
    return round(usual)


def _least_squares(res: LikelihoodModelResults) -> _Likelihood:
    model, used = res.model, 1.0 * (res.model.weights > 0)
    if model.endog.ndim > 1:
        raise ValueError("It has several responses.")
    weights, resid = np.where(used, model.weights, 1.0), np.asarray(res.resid)
    scale = used @ (weights * resid**2) / used.sum()
    density = _Density("Gaussian", model.endog - resid, scale / weights)
    llf = used @ density.distribution.logpdf(model.endog)
    df = _count_coefficients(res, res.df_model + res.k_constant)
    return _Likelihood(type(model).__name__, model.endog, used, llf, df, density, 1.0, "sigma")


def _mixed(res: LikelihoodModelResults) -> _Likelihood:
    if not hasattr(res, "reml") or res.cov_pen is not None:
        raise ValueError("It is penalised, so it is not at the maximum of a likelihood.")
    if res.reml:
        raise ValueError(
            "A REML likelihood is that of residual contrasts, not of the response. Fit the "
            "MixedLM with reml=False."
        )
    model = copy.copy(res.model)  # it remembers the settings of its latest fit, not of this one
    model.reml, model.cov_pen, model.fe_pen = False, None, None
    variances, ones = model.k_re2 + model.k_vc, np.ones(len(model.endog))
    if (free := res.freepat) is not None:
        variances = np.count_nonzero(np.tril(free.cov_re)) + np.count_nonzero(free.vcomp)
    mean = model.exog @ res.fe_params
    with suppress(ValueError, np.linalg.LinAlgError):  # singular effects are not predicted
        mean = np.asarray(res.fittedvalues)
    llf, df = model.loglike(res.params_object, profile_fe=False), int(model.k_fe + variances)
    density = _Density("Gaussian", mean, res.scale * ones)
    return _Likelihood("MixedLM", model.endog, ones, llf, df, density, 1.0, "sigma")


def _has_fixed_scale(res: LikelihoodModelResults) -> bool:
    scale = getattr(res.model, "scaletype", None)
    return isinstance(scale, float) and scale == res.scale


def _glm_density(res: LikelihoodModelResults, family: str, frequencies: Array) -> _Density:
    """With the dispersion at its maximum, where statsmodels' llf has Pearson's estimate."""
    model = res.model

    def at(log_scale: float) -> _Density:
        return _Density(family, res.mu, np.exp(log_scale) / model.var_weights)

    if _has_fixed_scale(res):
        return at(np.log(res.scale))
    deviance = model.family.deviance(model.endog, res.mu, model.var_weights, frequencies)
    near = np.log(deviance / frequencies.sum())
    best = optimize.minimize_scalar(
        lambda value: -frequencies @ at(value).distribution.logpdf(model.endog), (near - 0.1, near)
    )
    return at(best.x)


def _glm_log_probabilities(res: LikelihoodModelResults, family: str) -> Array:
    """For a discrete family, where a row of weight w is the mean of w observations."""
    model, weights = res.model, res.model.var_weights * res.model.n_trials
    if res.scale != 1:
        raise ValueError(
            f"A {family} model with a scale other than 1 is a quasi-likelihood, which has no AIC."
        )
    totals = _whole(model.endog * weights, str(model.endog_names), model)
    if family == "Binomial":
        return stats.binom.logpmf(totals, _whole(weights, "var_weights", model), res.mu)
    if family == "Poisson":
        return stats.poisson.logpmf(totals, res.mu * weights)
    alpha = model.family.alpha
    return stats.nbinom.logpmf(totals, weights / alpha, 1 / (1 + alpha * res.mu))


def _glm(res: LikelihoodModelResults) -> _Likelihood:
    model, family = res.model, type(res.model.family).__name__
    if family not in (*_DENSITIES, "Binomial", "Poisson", "NegativeBinomial"):
        raise ValueError(f"The {family} family is fitted by quasi-likelihood, which has no AIC.")
    power = 1 if family == "Poisson" else _DENSITIES.get(family, [None])[0]
    if power is not None and not np.allclose(model.family.variance(res.mu), res.mu**power):
        raise ValueError("Its own variance function makes a quasi-likelihood, which has no AIC.")
    if not np.all(model.var_weights > 0):
        raise ValueError("Some var_weights are not positive; leave those rows out.")
    frequencies, endog = _whole(model.freq_weights, "freq_weights", model), model.endog
    label, df = f"GLM, {family}", _count_coefficients(res, res.df_model + 1)
    if family in _DENSITIES:
        density = _glm_density(res, family, frequencies)
        llf = float(frequencies @ density.distribution.logpdf(endog))
        uncounted = "" if _has_fixed_scale(res) else "dispersion"
        return _Likelihood(label, endog, frequencies, llf, df, density, uncounted=uncounted)
    llf = float(frequencies @ _glm_log_probabilities(res, family))
    given = model.data.endog if np.ndim(model.data.endog) == 2 else endog  # successes and failures
    own = _Likelihood(label, given, frequencies, llf, df)
    if np.all(model.var_weights == 1):
        return own
    weights = model.var_weights * model.n_trials
    totals = counts_behind(endog, weights, family == "Binomial")
    return replace(own, totals=totals, step=1 / np.average(weights, weights=frequencies))


def _redundant_coefficients(model: Model) -> int:
    """How many of a discrete model's coefficients belong to collinear columns."""
    # A multinomial model has a coefficient for each outcome but one, and a hurdle has two.
    repeats = getattr(model, "J", 3 if hasattr(model, "model2") else 2) - 1
    designs = [model.exog] * repeats + [getattr(model, "exog_infl", None)]
    return sum(exog.shape[1] - _rank(exog) for exog in designs if exog is not None)


def _discrete(res: LikelihoodModelResults) -> _Likelihood:
    model = res.model
    endog = _whole(model.endog, str(model.endog_names), model)
    # A hurdle has two count models; inflation and truncation wrap one.
    parts = [getattr(model, name, model) for name in ("model1", "model2")]
    counts = [getattr(part, "model_main", part) for part in parts]
    dispersed = not hasattr(model, "k_levels") and any(getattr(c, "k_extra", 0) for c in counts)
    df = np.size(res.params) - dispersed
    # A constraint on collinear columns may be what identifies them, so do not subtract both.
    df -= max(getattr(res, "k_constr", 0), _redundant_coefficients(model))
    return _Likelihood(
        type(model).__name__,
        endog,
        np.ones(len(endog)),
        float(res.llf),
        df,
        uncounted="alpha" if dispersed else "",
        step=None if _has_labels(model) else 1.0,
    )


def _has_labels(model: Model) -> bool:
    """Whether the response is ordinal or multinomial."""
    return hasattr(model, "k_levels") or hasattr(model, "J")


def _read(res: LikelihoodModelResults) -> _Likelihood:
    from statsmodels.discrete.discrete_model import DiscreteModel
    from statsmodels.genmod.generalized_estimating_equations import GEE
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.miscmodels.ordinal_model import OrderedModel
    from statsmodels.regression.linear_model import WLS
    from statsmodels.regression.mixed_linear_model import MixedLM

    model = res.model
    if isinstance(model, GEE):
        raise ValueError("Estimating equations have only a quasi-likelihood, which has no AIC.")
    if hasattr(model, "penal") or type(res).__name__.startswith(("L1", "Regularized")):
        raise ValueError("It is penalised, so it is not at the maximum of a likelihood.")
    if model.endog is None:
        raise ValueError("Its data have been removed, so its rows cannot be checked.")
    readers = {WLS: _least_squares, MixedLM: _mixed, GLM: _glm}
    for cls, reader in (readers | {DiscreteModel: _discrete, OrderedModel: _discrete}).items():
        if isinstance(model, cls):
            return reader(res)
    raise ValueError(
        "Of statsmodels' models, compare takes OLS, WLS, GLM, MixedLM and discrete ones."
    )


def is_fit(value: object) -> bool:
    return isinstance(getattr(value, "model", None), Model)


def converged(res: LikelihoodModelResults) -> bool:
    if getattr(res, "regularized", False):  # its flag is of the penalised fit, not of the refit
        return True
    res = getattr(res, "results_constrained", res)  # the fit that did the work
    retvals = getattr(res, "mle_retvals", None) or {}
    return bool(np.all(retvals.get("converged", getattr(res, "converged", True))))


def _discrete_forms(own: _Likelihood, model: Model) -> list[_Likelihood]:
    """The ways to write a discrete response; an outcome has one probability under any name."""
    forms = [own.endog]
    if own.endog.ndim == 2 and np.all(own.endog.sum(1) == 1):  # a binary outcome in two columns
        forms += list(own.endog.T[::-1])
    elif _has_labels(model):
        with suppress(ValueError, TypeError):
            forms.insert(0, np.asarray(model.data.orig_endog, float).reshape(len(own.endog)))
    elif own.endog.ndim == 1 and np.isin(own.endog, [0, 1]).all() and own.totals is None:
        forms.append(np.column_stack([own.endog, 1 - own.endog]))
    as_counts = [] if own.totals is None else [replace(own, endog=own.totals, step=1.0)]
    return [replace(own, endog=endog) for endog in forms] + as_counts


def entries(res: LikelihoodModelResults) -> tuple[list[Entry], str]:
    """An entry for each form of the response, the raw one first; and why none is raw."""
    own, model = _read(res), res.model
    if not np.isfinite(own.llf):
        raise ValueError("Its likelihood is not finite.")
    if own.density is None:
        return [form.entry() for form in _discrete_forms(own, model)], ""
    if (y := raw_column(model)) is None or np.array_equal(y, own.endog):
        return [own.entry()], ""
    if (rescaled := rescaling(y, own.endog)) is None:
        return [own.entry()], (
            f"Its response {model.endog_names!r} is transformed, and only logs and changes of "
            "unit can be put on the raw scale. For a power, use power_transform or BoxCoxMix."
        )
    raw = replace(
        own,
        label=f"{own.label}, {model.endog_names}",
        endog=y,
        llf=own.llf + own.frequencies @ rescaled.log_jacobian(y),
        density=replace(own.density, rescaled=rescaled),
        lmbda=own.lmbda - rescaled.logged,
    )
    return [raw.entry(), own.entry()], ""
