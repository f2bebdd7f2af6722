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
from statsmodels.base.model import Model

from .._inference.prediction.ties import gains_from_ties
from .._types import Array
from . import responses
from .sample import Rows, Sample
from .statsmodels_response import Rescaling, raw_column, rescaling

# Each family's power of the mean in the variance, and its law from that mean and dispersion.
_DENSITIES: dict[str, tuple[int, Callable[[Array, Array], Any]]] = {
    "Gaussian": (0, lambda mean, scale: stats.norm(mean, np.sqrt(scale))),
    "Gamma": (2, lambda mean, scale: stats.gamma(1 / scale, 0, mean * scale)),
    "InverseGaussian": (3, lambda mean, scale: stats.invgauss(mean * scale, 0, 1 / scale)),
}


@dataclass(frozen=True)
class _Density:
    """Each row's fitted distribution, with what `gains_from_ties` reads of a predictor."""

    family: str
    mean: Array
    scale: Array
    rescaled: Rescaling = Rescaling()  # noqa: RUF009

    @property
    def law(self) -> Any:
        return _DENSITIES[self.family][1](self.mean, self.scale)

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, rows: Array | slice) -> _Density:
        return replace(self, mean=self.mean[rows], scale=self.scale[rows])

    def probabilities(self, y: Array) -> Array:
        law, t = self.law, self.rescaled(y)
        return np.array([law.cdf(t), np.zeros(len(t)), law.sf(t)])


@dataclass(frozen=True)
class Likelihood:
    """A fit's likelihood, as that of the values ``endog``."""

    label: str
    endog: Array
    counts: Array  # how often each row occurs
    llf: float
    df: int
    density: _Density | None = None  # None for probabilities
    lmbda: float = np.nan
    dispersed: bool = False  # whether probabilities have an estimated dispersion, left out of df

    @property
    def nobs(self) -> int:
        return int(self.counts.sum())

    @property
    def fingerprint(self) -> str:
        n, extras = len(self.endog), {"freq_weights": self.counts}
        rows = Rows(pd.RangeIndex(n), self.endog.reshape(n, -1), np.empty((n, 0)), None, extras)
        return Sample(rows, n, [], [], None, {}, None, False, total=self.nobs).fingerprint()

    @property
    def measure(self) -> str:
        density: Any = self.density
        if density is None:
            return "probability"
        kept = np.flatnonzero(self.counts)
        tied = gains_from_ties(self.endog[kept], lambda: density[kept], self.counts[kept])
        return "ties" if tied else "density"


def _whole(values: Array, name: str, model: Any) -> Array:
    advice = " That makes a quasi-likelihood, which has no AIC."
    index = model.data.row_labels
    index = index if index is not None and len(index) == len(values) else pd.RangeIndex(len(values))
    responses.check_counts(values, name, index, advice)
    return values.round()


def _least_squares(res: Any) -> Likelihood:
    model, counts = res.model, 1.0 * (res.model.weights > 0)
    if model.endog.ndim > 1:
        raise ValueError("It has several responses.")
    weights, resid = np.where(counts, model.weights, 1.0), np.asarray(res.resid)
    scale = counts @ (weights * resid**2) / counts.sum()
    density = _Density("Gaussian", model.endog - resid, scale / weights)
    llf, df = counts @ density.law.logpdf(model.endog), round(res.df_model + res.k_constant)
    return Likelihood(type(model).__name__, model.endog, counts, llf, df, density, 1.0)


def _mixed(res: Any) -> Likelihood:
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
    return Likelihood("MixedLM", model.endog, ones, llf, df, density, 1.0)


def _glm_density(res: Any, family: str, counts: Array) -> _Density:
    """With the dispersion at its maximum, where statsmodels' llf has Pearson's estimate."""
    model = res.model

    def at(log_scale: float) -> _Density:
        return _Density(family, res.mu, np.exp(log_scale) / model.var_weights)

    if isinstance(model.scaletype, float) and model.scaletype == res.scale:
        return at(np.log(res.scale))
    near = np.log(
        model.family.deviance(model.endog, res.mu, model.var_weights, counts) / counts.sum()
    )
    best = optimize.minimize_scalar(
        lambda value: -counts @ at(value).law.logpdf(model.endog), (near - 0.1, near)
    )
    return at(best.x)


def _glm_chances(res: Any, family: str) -> Array:
    """Log probabilities, where a row of weight w is the mean of w observations."""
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


def _glm(res: Any) -> Likelihood:
    model, family = res.model, type(res.model.family).__name__
    if family not in (*_DENSITIES, "Binomial", "Poisson", "NegativeBinomial"):
        raise ValueError(f"The {family} family is fitted by quasi-likelihood, which has no AIC.")
    power = 1 if family == "Poisson" else _DENSITIES.get(family, [None])[0]
    if power is not None and not np.allclose(model.family.variance(res.mu), res.mu**power):
        raise ValueError("Its own variance function makes a quasi-likelihood, which has no AIC.")
    if not np.all(model.var_weights > 0):
        raise ValueError("Some var_weights are not positive; leave those rows out.")
    counts, endog = _whole(model.freq_weights, "freq_weights", model), model.endog
    density = _glm_density(res, family, counts) if family in _DENSITIES else None
    llf = counts @ (_glm_chances(res, family) if density is None else density.law.logpdf(endog))
    df = round(res.df_model) + 1
    if np.ndim(model.data.endog) == 2:  # successes and failures
        endog = model.data.endog
    return Likelihood(f"GLM, {family}", endog, counts, float(llf), df, density)


def _discrete(res: Any) -> Likelihood:
    model = res.model
    endog = _whole(model.endog, str(model.endog_names), model)
    # A hurdle has two count models; inflation and truncation wrap one.
    parts = [getattr(model, name, model) for name in ("model1", "model2")]
    counts = [getattr(part, "model_main", part) for part in parts]
    dispersion = not hasattr(model, "k_levels") and any(getattr(c, "k_extra", 0) for c in counts)
    df = np.size(res.params) - getattr(res, "k_constr", 0) - dispersion
    ones, name = np.ones(len(endog)), type(model).__name__
    return Likelihood(name, endog, ones, float(res.llf), df, dispersed=dispersion)


def _reader(res: Any) -> Callable[[Any], Likelihood]:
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
            return reader
    raise ValueError(
        "Of statsmodels' models, compare takes OLS, WLS, GLM, MixedLM and discrete ones."
    )


def is_fit(value: Any) -> bool:
    return isinstance(getattr(value, "model", None), Model)


def converged(res: Any) -> bool:
    res = getattr(res, "results_constrained", res)  # the fit that did the work
    retvals = getattr(res, "mle_retvals", None) or {}
    return bool(np.all(retvals.get("converged", getattr(res, "converged", True))))


def likelihoods(res: Any) -> tuple[list[Likelihood], str]:
    """The likelihood of each form of the response, the raw one first; and why it has no raw one."""
    own, model = _reader(res)(res), res.model
    if not np.isfinite(own.llf):
        raise ValueError("Its likelihood is not finite.")
    if own.density is None:  # a label's probability is the same under any other name
        forms = [own.endog]
        if own.endog.ndim == 2 and np.all(own.endog.sum(1) == 1):
            forms += list(own.endog.T[::-1])
        elif hasattr(model, "k_levels") or hasattr(model, "J"):
            with suppress(ValueError, TypeError):
                forms.insert(0, np.asarray(model.data.orig_endog, float).reshape(len(own.endog)))
        return [replace(own, endog=endog) for endog in forms], ""
    if (y := raw_column(model)) is None or np.array_equal(y, own.endog):
        return [own], ""
    if (rescaled := rescaling(y, own.endog)) is None:
        return [own], (
            f"Its response {model.endog_names!r} is transformed, and only logs and changes of "
            "unit can be put on the raw scale. For a power, use power_transform or BoxCoxMix."
        )
    raw = replace(
        own,
        label=f"{own.label}, {model.endog_names}",
        endog=y,
        llf=own.llf + own.counts @ rescaled.log_jacobian(y),
        density=replace(own.density, rescaled=rescaled),
        lmbda=own.lmbda - rescaled.logged,
    )
    return [raw, own], ""
