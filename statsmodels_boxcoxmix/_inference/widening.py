"""Errors that hold whatever the random effects' distribution.

A fit's own errors take its mass points as real. Its *companions* are smooth fits to the
same data, at the same λ and with BIC weights w. The mean squared error of the fit's
estimate b of anything is then ``Σ w (V + (b' - b)(b' - b)')``, over the companions'
estimates b' and covariances V.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._families import jet
from .._fitting.problem import Problem
from .._fitting.search.polishing import economical
from .._fitting.search.tuning import RACE_STEPS
from .._likelihood.kernel import Kernel
from .._likelihood.parameters import Parametrization
from .._types import Array
from . import information
from .companion_fits import TOL, CompanionFits
from .estimate import Estimate, finished

_LEAST_WEIGHT = 0.005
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


@np.errstate(all="ignore")
def widening(parameters: Parametrization, kernel: Kernel, fit: Estimate) -> Widening:
    """Find a fit's companions, and widen the errors of its coefficients by them."""
    nothing = Widening(np.zeros(fit.joint.shape))
    alone = parameters.k == 1 and not parameters.layout.gaussian and kernel.design.counts.max() <= 1
    if alone or parameters.mixing.name == "normal" or {"collapsed", "binary"} & set(fit.flags):
        return nothing
    if (n_groups := kernel.design.freq.sum()) < 2:
        return nothing
    fits = CompanionFits(parameters, kernel, fit)
    found = [(replace(fits.family, k=k), run) for k, run in fits.runs.items()]
    found = [(parameters if run is fit.best else family, run) for family, run in found]
    if parameters.separate and fits.smooth and "spike" not in fit.flags:
        found.append((parameters, fit.best))
    if not found:
        return nothing
    bics = np.array([np.log(n_groups) * family.count - 2 * run.llf[0] for family, run in found])
    own_bic = np.log(n_groups) * parameters.count - 2 * fit.llf
    weights = special.softmax(-0.5 * bics)
    weights = np.where(weights > _LEAST_WEIGHT, weights, 0) / weights[weights > _LEAST_WEIGHT].sum()
    known = np.isfinite(np.diag(fit.covariance)[: len(parameters.coef_names)])
    picks = np.eye(len(known)) if known.all() else parameters.basis.inverse[known]
    own = information.conditional(parameters.layout, fit.joint)
    estimate, jacobian = _coefficients(parameters, fit.x, picks)
    spread = jacobian @ own @ jacobian.T
    companions, others, flags = [], [], []
    for weight, bic, (family, run) in zip(weights, bics, found, strict=True):
        checks_nodes = parameters.mixing.name == "gq" and fits.smooth and family.k == 1
        if not (weight or checks_nodes):
            continue
        covariance = own
        if run is not fit.best:
            problem = replace(fits.problem, k=family.k)
            covariance = information.observed(
                problem, run.x[0], run.llf[0], False, True
            ).conditional
            covariance *= fit.settings.inflation(parameters, kernel)
        values, slopes = _coefficients(family, run.x[0], picks)
        others.append((weight, values, slopes @ covariance @ slopes.T))
        companions += [Companion(float(weight), family, run.x[0])] * bool(weight)
        if checks_nodes and _differ(estimate, spread, *others[-1][1:], fit.llf - run.llf[0]):
            flags.append("quadrature")
        if bic == bics.min() and family.layout.gaussian and parameters.mixing.name == "np":
            entries = family.layout.factor_entries(np.arange(family.size))
            clear = np.abs(run.x[0, entries]) > _CLEARLY * np.sqrt(np.diag(covariance)[entries])
            flags += ["continuous"] * bool(clear.any() and own_bic > bic + _CLEARLY)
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
    return finished(
        parameters, problem, replace(fit.settings, cov_type="conditional", start="auto"), run
    )
