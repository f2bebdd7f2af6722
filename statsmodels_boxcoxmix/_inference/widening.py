"""Errors that hold whatever the random effects' distribution.

A fit's own errors take its mass points as real. Its *companions* are smooth fits to the
same data, at the same λ and with small-sample BIC weights w. The mean squared error of
the fit's estimate b of anything is then ``Σ w (V + (b' - b)(b' - b)')``, over the
companions' estimates b' and covariances V.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._families import jet
from .._fitting.problem import Problem
from .._fitting.search import RACE_STEPS, economical
from .._likelihood.kernel import Kernel
from .._likelihood.parameters import Parametrization
from .._types import Array
from . import information
from .companion_fits import TOL, CompanionFits
from .estimate import Estimate, finished

_LEAST_WEIGHT = 0.005
_LEAST_INFLATION = 1.01  # of a variance; less is not worth a second pass over the rows
_CLEARLY = 4.0  # a difference in BIC; and τ over its error, which puts τ² two errors from 0


class Companion(NamedTuple):
    weight: float
    parameters: Parametrization
    x: Array


@dataclass
class Widening:
    """What a fit's companions say of it."""

    added: Array  # to the covariance of the internal vector
    flags: list[str] = field(default_factory=list)
    companions: list[Companion] = field(default_factory=list)  # none if the fit stands alone


def mean_squared_error(
    own: Array, estimate: Array, others: Iterable[tuple[float, Array, Array]]
) -> Array:
    """From each companion's weight, estimate and covariance; in no direction below ``own``."""
    total = sum(w * (cov + np.outer(b - estimate, b - estimate)) for w, b, cov in others)
    known = np.flatnonzero((np.diag(own) > 0) & np.isfinite(np.diag(own + total)))
    square, widened = np.ix_(known, known), own.copy()
    if known.size:
        scale = np.sqrt(np.diag(own + total)[known])
        values, vectors = np.linalg.eigh((own + total)[square] / np.outer(scale, scale))
        kept = values > 1e-12 * values.max()
        root, back = (vectors[:, kept] * values[kept] ** power for power in (0.5, -0.5))
        excess, axes = np.linalg.eigh(
            back.T @ ((total - own)[square] / np.outer(scale, scale)) @ back
        )
        axes = scale[:, None] * root @ axes
        widened[square] += (axes * np.maximum(excess, 0)) @ axes.T
    return widened


def _coefficients(parameters: Parametrization, x: Array, picks: Array) -> tuple[Array, Array]:
    """Combinations of the standardized coefficients, and their Jacobian."""
    values = parameters.standardized_coefficients(jet.Jet(x, {0: np.eye(len(x))}, {}))
    return picks @ values.value, picks @ values.d(0).T


def penalty(parameters: Parametrization, n_groups: float, group_level: Array) -> float:
    """BIC's, with a small-sample factor like AICc's on what is estimated from the groups.

    Without it a few groups often prefer chance clusters, and give them tiny errors.
    """
    within = len(parameters.where("lmbda", "gamma")) + np.sum(~group_level)
    between = parameters.count - within
    return np.log(n_groups) * (within + between * n_groups / max(n_groups - between - 1, 1))


def _inflation(parameters: Parametrization, n_groups: float, group_level: Array) -> float:
    """What REML would multiply a smooth fit's group-level variances by."""
    if not parameters.mixing.normal_mixture or not group_level.any():
        return 1.0
    factor = n_groups / max(n_groups - 1 - group_level.sum(), min(n_groups - 1, 3))
    return factor if factor > _LEAST_INFLATION else 1.0


def _inflated(
    parameters: Parametrization, x: Array, covariance: Array, n_groups: float, group_level: Array
) -> Array:
    """A covariance of the internal vector, with `_inflation` along the group-level coefficients."""
    if (factor := _inflation(parameters, n_groups, group_level)) == 1:
        return covariance
    jacobian = _coefficients(parameters, x, parameters.basis.inverse[group_level])[1]
    cross = information.conditional(parameters.layout, covariance) @ jacobian.T
    return covariance + (factor - 1) * cross @ _inverse(jacobian @ cross) @ cross.T


@np.errstate(all="ignore")
def widening(parameters: Parametrization, kernel: Kernel, fit: Estimate) -> Widening:
    """Find a fit's companions, and widen the errors of its coefficients by them."""
    nothing = Widening(np.zeros(fit.joint.shape))
    alone = parameters.k == 1 and not parameters.layout.gaussian and kernel.design.counts.max() <= 1
    if alone or parameters.mixing.one_component or {"collapsed", "binary"} & set(fit.flags):
        return nothing
    if (n_groups := kernel.design.freq.sum()) < 2:
        return nothing
    fits = CompanionFits(parameters, kernel, fit)
    found = [(replace(fits.family, k=k), run) for k, run in fits.runs.items()]
    level = fit.group_level
    if _inflation(parameters, n_groups, level) == 1:  # then the fit can stand for itself
        found = [(parameters if run is fit.best else family, run) for family, run in found]
    if parameters.separate and fits.smooth and "spike" not in fit.flags:
        found.append((parameters, fit.best))
    if not found:
        return nothing
    peaks = [run if run is fit.best else fits.at_own_lmbda(run) for _, run in found]
    penalties = np.array([penalty(family, n_groups, level) for family, _ in found])
    bics = penalties - 2 * np.array([peak.llf[0] for peak in peaks])
    weights = special.softmax(-0.5 * bics)
    weights = np.where(weights > _LEAST_WEIGHT, weights, 0) / weights[weights > _LEAST_WEIGHT].sum()
    known = np.isfinite(np.diag(fit.covariance)[: len(parameters.coef_names)])
    picks = np.eye(len(known)) if known.all() else parameters.basis.inverse[known]
    if fit.flat is not None and not known.all():  # some of their contrasts may be known
        picks = information.identified_coefficients(parameters, fit.x, fit.flat)
    own = information.conditional(parameters.layout, fit.joint)
    estimate, jacobian = _coefficients(parameters, fit.x, picks)
    spread = jacobian @ own @ jacobian.T
    companions, others, flags = [], [], []
    for weight, bic, (family, run), peak in zip(weights, bics, found, peaks, strict=True):
        checks_nodes = parameters.mixing.fixed_nodes and fits.smooth and family.k == 1
        if not (weight or checks_nodes):
            continue
        covariance, x = own, run.x[0]
        if run is not fit.best:
            problem = fits.problem_of(run)
            covariance = information.observed(problem, x, run.llf[0], False, True).conditional
            covariance *= fit.settings.inflation(parameters, kernel)
        values, slopes = _coefficients(family, x, picks)
        inflated = _inflated(family, run.x[0], covariance, n_groups, level)
        others.append((weight, values, slopes @ inflated @ slopes.T))
        companions += [Companion(float(weight), family, peak.x[0])] * bool(weight)
        gain = peak.llf[0] - fit.llf
        if checks_nodes and _differ(estimate, spread, values, slopes @ covariance @ slopes.T, gain):
            flags.append("quadrature")
        if bic == bics.min() and family.layout.gaussian and parameters.mixing.nonparametric:
            entries = family.layout.factor_entries(np.arange(family.size))
            clear = np.abs(run.x[0, entries]) > _CLEARLY * np.sqrt(np.diag(covariance)[entries])
            lead = 2 * gain + np.log(n_groups) * (parameters.count - family.count)  # in plain BIC
            flags += ["continuous"] * bool(clear.any() and lead > _CLEARLY)
    # The other parameters keep their regression on the coefficients.
    carry = own @ jacobian.T @ _inverse(spread)
    added = carry @ (mean_squared_error(spread, estimate, others) - spread) @ carry.T
    only_itself = len(companions) == 1 and companions[0].parameters is parameters
    return Widening(np.nan_to_num(added), flags, [] if only_itself else companions)


def _inverse(covariance: Array) -> Array:
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance))) + 1e-300
    return np.linalg.pinv(covariance / scale, 1e-12, hermitian=True) / scale


def _differ(
    own: Array, own_covariance: Array, other: Array, covariance: Array, gain: float
) -> bool:
    """Whether two fits of one model disagree by enough for a reader to notice."""
    errors = np.sqrt(np.diag(covariance))
    ratios = np.sqrt(np.diag(own_covariance)) / errors
    return bool(
        abs(gain) > 1
        or np.any((np.abs(own - other) > 0.25 * errors) | (np.abs(np.log(ratios)) > 0.2))
    )


@np.errstate(all="ignore")
def freed(companion: Companion, kernel: Kernel, fit: Estimate) -> Estimate:
    """A companion with λ estimated anew, for what is measured on the raw scale."""
    parameters = companion.parameters
    kernel = kernel if parameters.separate == kernel.separate else kernel.with_common_sigma()
    problem = economical(Problem.of(parameters, kernel))
    run = problem.newton(companion.x[None], RACE_STEPS, TOL)
    settings = replace(fit.settings, cov_type="conditional", start="auto")
    free = finished(parameters, problem, settings, run)
    n_groups = kernel.design.freq.sum()
    return replace(free, joint=_inflated(parameters, free.x, free.joint, n_groups, fit.group_level))
