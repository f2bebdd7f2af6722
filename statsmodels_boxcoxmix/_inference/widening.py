"""The default errors, which hold whatever the random effects' distribution.

A fit's own errors take its mixing distribution as real. Its *companions* are smooth fits to the
same data, at the same λ and with small-sample BIC weights w. The mean squared error of
the fit's estimate b of anything is then ``Σ w (V + (b' - b)(b' - b)')``, over the
companions' estimates b' and covariances V. Each V is first checked against the `jackknife`.
A fit that has no companions has its own covariance checked.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from .._fitting.problem import Problem
from .._fitting.search import RACE_STEPS
from .._likelihood.kernel import Kernel
from .._likelihood.layout import Runs
from .._likelihood.parameters import Parametrization
from .._types import Array
from . import information, jackknife
from .companion_fits import TOL, CompanionFits
from .estimate import Estimate, finished

_LEAST_WEIGHT = 0.005  # a companion with less is dropped


class Companion(NamedTuple):
    weight: float
    parameters: Parametrization
    x: Array


@dataclass
class Widening:
    """What the default errors add to the model's covariance of the internal vector."""

    added: Array  # in all, with the shapes held
    flags: list[str] = field(default_factory=list)
    companions: list[Companion] = field(default_factory=list)  # none if the fit stands alone
    lmbda_ratio: float = 1.0  # multiplies the variance of λ
    # The rest is None where the jackknife played no part.
    for_mixing: Array | None = None  # what `added` would be without it
    for_dependence: Array | None = None  # what it adds to the fit's own covariance, λ's included
    effective_groups: Array | None = None  # these two as in `jackknife.Allowance`
    raised: Array | None = None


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


def _inverse(covariance: Array) -> Array:
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance))) + 1e-300
    return np.linalg.pinv(covariance / scale, 1e-12, hermitian=True) / scale


def penalty(parameters: Parametrization, n_groups: float, group_level: Array) -> float:
    """BIC's penalty, with a small-sample factor like AICc's on what is estimated from the groups.

    Without it a few groups often prefer chance clusters, and give them tiny errors.
    """
    within = len(parameters.where("lmbda", "gamma")) + np.sum(~group_level)
    between = parameters.count - within
    return np.log(n_groups) * (within + between * n_groups / max(n_groups - between - 1, 1))


def _reml_factor(parameters: Parametrization, n_groups: float, group_level: Array) -> float:
    """What REML would multiply a smooth fit's group-level variances by; 1 if that is under 1%."""
    # With a dummy for each group, no random effect is left whose variance could be too small.
    if not parameters.mixing.normal_mixture or not 0 < group_level.sum() < n_groups - 1:
        return 1.0
    factor = n_groups / max(n_groups - 1 - group_level.sum(), min(n_groups - 1, 3))
    return factor if factor > 1.01 else 1.0


def _as_reml(
    parameters: Parametrization, x: Array, covariance: Array, n_groups: float, group_level: Array
) -> Array:
    """A covariance of the internal vector, with `_reml_factor` on the group-level coefficients."""
    if (factor := _reml_factor(parameters, n_groups, group_level)) == 1:
        return covariance
    jacobian = parameters.basis.inverse[group_level] @ information.coefficients(parameters, x)[1]
    cross = information.conditional(parameters.layout, covariance) @ jacobian.T
    return covariance + (factor - 1) * cross @ _inverse(jacobian @ cross) @ cross.T


def _own_allowance(
    parameters: Parametrization, problem: Problem, fit: Estimate
) -> jackknife.Allowance:
    """The jackknife's check of a fit's own covariance."""
    joint = fit.joint / fit.settings.inflation(parameters, problem.kernel)
    if fit.flat is not None:  # then `joint` may hold huge variances, which stand for infinite ones
        joint = information.observed(problem, fit.x, fit.llf, False, True).joint
    return jackknife.allowance(parameters, problem, fit.x, joint)


def _with_lmbda(parameters: Parametrization, fit: Estimate, found: jackknife.Allowance) -> Array:
    """All that the jackknife adds to a fit's joint covariance."""
    return found.added + information.for_lmbda(parameters.layout, fit.joint, found.lmbda_ratio)


class _Candidate(NamedTuple):
    """A fit that may become a companion."""

    parameters: Parametrization
    run: Runs  # at the fit's λ
    peak: Runs  # at its own λ, where that was worth finding
    bic: float


def _candidates(
    parameters: Parametrization, fits: CompanionFits, fit: Estimate, n_groups: float
) -> list[_Candidate]:
    found = [(replace(fits.family, k=k), run) for k, run in fits.runs.items()]
    if _reml_factor(parameters, n_groups, fit.group_level) == 1:  # the fit can stand for itself
        found = [(parameters if run is fit.best else family, run) for family, run in found]
    if parameters.separate and fits.smooth and "spike" not in fit.flags:
        found.append((parameters, fit.best))
    peaks = [run if run is fit.best else fits.at_own_lmbda(run) for _, run in found]
    return [
        _Candidate(family, run, peak, penalty(family, n_groups, fit.group_level) - 2 * peak.llf[0])
        for (family, run), peak in zip(found, peaks, strict=True)
    ]


class _Summary(NamedTuple):
    """A candidate's estimates and their errors."""

    coefficients: Array  # standardized
    jacobian: Array  # of those, in its internal vector
    held: Array  # the model's covariance of that vector, with the shapes held
    lmbda_gap: float  # its estimate of λ, less the fit's
    lmbda_variance: float
    allowance: jackknife.Allowance | None

    @property
    def covariance(self) -> Array:
        """That of the coefficients."""
        return self.jacobian @ self.held @ self.jacobian.T

    @property
    def checked(self) -> _Summary:
        """The same, with the jackknife's allowance in its variances."""
        if self.allowance is None:
            return self
        variance = self.lmbda_variance * self.allowance.lmbda_ratio
        return self._replace(held=self.held + self.allowance.added, lmbda_variance=variance)


def _summarize(
    candidate: _Candidate, problem: Problem, fit: Estimate, picks: Array, dependence: bool
) -> _Summary:
    """``problem`` has λ free if the fit has, and ``picks`` are the coefficients' combinations."""
    family, x, layout = candidate.parameters, candidate.run.x[0], problem.layout
    if candidate.run is fit.best:
        joint, gap = fit.joint, 0.0
        allowance = _own_allowance(family, problem, fit) if dependence else None
    else:
        joint = information.observed(problem, x, candidate.run.llf[0], False, True).joint
        allowance = jackknife.allowance(family, problem, x, joint) if dependence else None
        step = candidate.peak.x[0] - x
        if candidate.peak is candidate.run and problem.free_lmbda:
            step = joint @ problem.derivatives(x[None])[1][0]  # Newton's
        moved = np.clip(layout.shape(x + step), *problem.bounds.T) - layout.shape(x)
        joint, gap = joint * fit.settings.inflation(family, problem.kernel), moved[:1].sum()
    values, jacobian = information.coefficients(family, x)
    held = information.conditional(layout, joint)
    variance = information.lmbda_variance(layout, joint)
    return _Summary(picks @ values, picks @ jacobian, held, gap, variance, allowance)


def _nodes_mislead(own: _Summary, exact: _Summary, gain: float) -> bool:
    """Whether fixed and adaptive quadrature disagree by enough for a reader to notice."""
    own_errors, errors = (np.sqrt(np.diag(each.covariance)) for each in (own, exact))
    moved = np.abs(own.coefficients - exact.coefficients) > 0.25 * errors
    return bool(abs(gain) > 1 or np.any(moved | (np.abs(np.log(own_errors / errors)) > 0.2)))


def _clearly_continuous(best: _Candidate, summary: _Summary, bic_lead: float) -> bool:
    """Whether the best companion beats the mass points, with a spread that is clearly not 0."""
    entries = best.parameters.layout.factor_entries(np.arange(best.parameters.size))
    # A standard deviation that is four errors from 0 puts the variance two errors from 0.
    clear = np.abs(best.run.x[0, entries]) > 4 * np.sqrt(np.diag(summary.held)[entries])
    return bool(clear.any() and bic_lead > 4)


def _identified(parameters: Parametrization, fit: Estimate) -> Array:
    """Rows that span the combinations of the standardized coefficients that have errors."""
    known = np.isfinite(np.diag(fit.covariance)[: len(parameters.coef_names)])
    if known.all():
        return np.eye(len(known))
    if fit.flat is None:
        return parameters.basis.inverse[known]
    return information.identified_coefficients(parameters, fit.x, fit.flat)


def _added(own: _Summary, others: list[tuple[float, _Summary]]) -> Array:
    """What takes the covariance of the fit's coefficients to their mean squared error.

    The other parameters keep their regression on the coefficients.
    """
    if not others:
        return 0 * own.held
    regression = own.held @ own.jacobian.T @ _inverse(own.covariance)
    parts = [(weight, each.coefficients, each.covariance) for weight, each in others]
    excess = mean_squared_error(own.covariance, own.coefficients, parts) - own.covariance
    return np.nan_to_num(regression @ excess @ regression.T)


def _lmbda_ratio(own: _Summary, others: list[tuple[float, _Summary]]) -> float:
    """λ's mean squared error over its own variance; 1 if the difference is negligible."""
    if not own.lmbda_variance:
        return 1.0
    total = 0.0
    for weight, each in others:
        variance = each.checked.lmbda_variance or own.lmbda_variance
        total += weight * (variance + each.lmbda_gap**2)
    ratio = float(max(total, own.checked.lmbda_variance) / own.lmbda_variance)
    return ratio if ratio > jackknife.NEGLIGIBLE else 1.0


def _pooled(
    parameters: Parametrization, fit: Estimate, own: _Summary, others: list[tuple[float, _Summary]]
) -> Widening:
    """The widening of a fit by its own jackknife and by its weighted companions, if any."""
    # The degrees of freedom are those of the companion that counts most.
    if (main := max(others, key=lambda pair: pair[0], default=(1, own))[1].allowance) is None:
        return Widening(_added(own, others))
    by_companions = _added(own.checked, [(weight, each.checked) for weight, each in others])
    return Widening(
        by_companions + (0 if own.allowance is None else own.allowance.added),
        lmbda_ratio=_lmbda_ratio(own, others),
        for_mixing=_added(own, others),
        for_dependence=None
        if own.allowance is None
        else _with_lmbda(parameters, fit, own.allowance),
        effective_groups=main.effective_groups,
        raised=main.raised,
    )


@np.errstate(all="ignore")
def widening(
    parameters: Parametrization, kernel: Kernel, fit: Estimate, rivals: Sequence[Runs] = ()
) -> Widening:
    """Find a fit's companions, and widen its errors by them and by the jackknife.

    Under a ``cov_type`` other than the default only the flags and notes need this, and the
    jackknife is left out. ``rivals`` are fits with other K, which serve as starting values.
    """
    n_groups, dependence = kernel.design.freq.sum(), fit.settings.cov_type == "auto"
    if n_groups < 2 or {"collapsed", "binary"} & set(fit.flags):
        return Widening(np.zeros(fit.joint.shape))
    problem = Problem.of(parameters, kernel).refined(fit.x)
    picks, itself = _identified(parameters, fit), _Candidate(parameters, fit.best, fit.best, 0.0)
    plain = parameters.k == 1 and not parameters.layout.gaussian and kernel.design.counts.max() <= 1
    alone = plain or parameters.mixing.one_component
    fits = None if alone else CompanionFits(parameters, kernel, fit, rivals)
    if fits is None or not (candidates := _candidates(parameters, fits, fit, n_groups)):
        return _pooled(parameters, fit, _summarize(itself, problem, fit, picks, dependence), [])
    weights = special.softmax([-0.5 * candidate.bic for candidate in candidates])
    weights = np.where(weights > _LEAST_WEIGHT, weights, 0) / weights[weights > _LEAST_WEIGHT].sum()

    # The jackknife of mass points that are not real is noisy, and the companions' serves instead.
    real = parameters.k == 1 or any(own.run is fit.best for own in compress(candidates, weights))
    own = _summarize(itself, problem, fit, picks, dependence and real)
    companions, summaries, flags = [], [], []
    for weight, candidate in zip(weights.tolist(), candidates, strict=True):
        family, run = candidate.parameters, candidate.run
        checks_nodes = parameters.mixing.fixed_nodes and fits.smooth and family.k == 1
        if not (weight or checks_nodes):
            continue
        summary = own
        if run is not fit.best:
            its_problem = replace(fits.problem_of(run), bounds=problem.bounds)
            summary = _summarize(candidate, its_problem, fit, picks, dependence and weight > 0)
        gain = candidate.peak.llf[0] - fit.llf
        if checks_nodes and _nodes_mislead(own, summary, gain):
            flags.append("quadrature")
        if weight == weights.max() and family.layout.gaussian and parameters.mixing.nonparametric:
            lead = 2 * gain + np.log(n_groups) * (parameters.count - family.count)
            flags += ["continuous"] * _clearly_continuous(candidate, summary, lead)
        if weight:
            companions.append(Companion(weight, family, candidate.peak.x[0]))
            held = _as_reml(family, run.x[0], summary.held, n_groups, fit.group_level)
            summaries.append((weight, summary._replace(held=held)))
    if len(companions) == 1 and companions[0].parameters is parameters:
        companions = []
    return replace(_pooled(parameters, fit, own, summaries), flags=flags, companions=companions)


@np.errstate(all="ignore")
def freed(companion: Companion, kernel: Kernel, fit: Estimate) -> Estimate:
    """A companion with λ estimated anew, for what is measured on the raw scale."""
    parameters = companion.parameters
    kernel = kernel if parameters.separate == kernel.separate else kernel.with_common_sigma()
    problem = Problem.of(parameters, kernel)
    run = problem.newton(companion.x[None], RACE_STEPS, TOL)
    settings = replace(fit.settings, cov_type="conditional", start="auto")
    free = finished(parameters, problem, settings, run)
    joint = _as_reml(parameters, free.x, free.joint, kernel.design.freq.sum(), fit.group_level)
    if "collapsed" not in free.flags:
        joint = joint + _with_lmbda(parameters, free, _own_allowance(parameters, problem, free))
    return replace(free, joint=joint)
