"""Signs that a fit should not be diverging at face value, as named flags."""

from dataclasses import replace

import numpy as np
from scipy import special

from .._families.exponential import Binomial, Exponential
from .._families.hurdle import Hurdle
from .._families.limited import Limited
from .._families.negative_binomial import NegativeBinomial
from .._families.response import Cases
from .._families.transformations import loses_precision
from .._families.transformed import TransformedNormal
from .._fitting.one_point import one_point_fits
from .._fitting.problem import Problem
from .._likelihood import marginal, quadrature
from .._likelihood.kernels.row_kernel import QuadratureKernel
from .._likelihood.parameters import Parametrization
from .._types import Array
from .information import Information, on_bounds, unidentified

_FEW_ROWS = 3  # for each parameter: with more, a fit is never called a spike
_CERTAIN = 1e-6  # an outcome is certain if all the others have less chance than this
_NEVER = 1e-4  # an outcome never occurs if its expected count is below this


def _raw_log_sigma(problem: Problem, x: Array) -> float:
    """log σ in the response's own units, so that it can be compared across λ."""
    layout, response = problem.layout, problem.kernel.response
    log_sigma = float(layout.log_sigma(x)[0])
    if not isinstance(response, TransformedNormal):
        return log_sigma
    return log_sigma - response.log_jacobian(problem.kernel.rows["y"], list(layout.shape(x))).mean()


def is_spike(problem: Problem, x: Array, ranges: Array) -> bool:
    """Whether rows are few, σ is under a fifth of that at K = 1, and chance could explain it.

    If there is no random effect, the share of the variance that one assignment of groups to mass
    points leaves has a beta distribution. Its tail, summed over all assignments, bounds the
    probability that the best of them leaves as little as this fit does.
    """
    layout, design, k = problem.layout, problem.kernel.design, problem.k
    if k == 1 or not problem.mixing.free or not problem.kernel.response.has_density:
        return False
    n_params = layout.n_coef + layout.n_coordinates * k + 1
    if design.total >= _FEW_ROWS * n_params:
        return False
    free = replace(problem, bounds=ranges)  # a poor fixed λ would make any σ look tiny
    plain = one_point_fits(free, free.shape_grid(0, 61) if layout.n_shape else None).best().x[0]
    share = min(np.exp(2 * (_raw_log_sigma(problem, x) - _raw_log_sigma(problem, plain))), 1)
    df = max(design.total - layout.n_coef - k * layout.n_effects - problem.free_shapes.sum(), 1)
    log_assignments = design.n_groups * np.log(k) - special.gammaln(k + 1)
    log_chance = log_assignments + np.log(special.betainc(df / 2, (k - 1) / 2, share))
    saturated = design.total < _FEW_ROWS / 2 * n_params
    # The threshold is low because ties and unequal variances also make a small σ more likely.
    return bool(share < 0.2**2 and (saturated or log_chance > np.log(1e-8)))


def _lacks_an_outcome(problem: Problem, x: Array, outcomes: list[Array]) -> Array:
    """Whether each mass point holds only groups in which one of these outcomes never occurs."""
    if not outcomes or not problem.mixing.free or problem.k == 1:
        return np.zeros(problem.k, dtype=bool)
    counts, sizes, start = np.zeros((len(outcomes), problem.k)), np.zeros(problem.k), 0
    for block in problem.kernel.blocks:
        weights, stop = marginal.posterior(block, x[None])[0], start + block.design.n_rows
        counts += (
            block.design.sum(np.array([own[start:stop] for own in outcomes], float)) @ weights.T
        )
        sizes, start = sizes + weights.sum(1), stop
        if counts.min() >= _NEVER:
            break
    return (counts.min(0) < _NEVER) & (sizes > 0.01)


def runaway_points(problem: Problem, x: Array) -> Array:
    """Whether each mass point holds only groups with no events, or only ones at one limit."""
    response, rows, outcomes = problem.kernel.response, problem.kernel.rows, []
    if isinstance(response, Limited):
        side = response.prepared(rows)["side"]
        outcomes = [side <= 0, side >= 0]
    elif isinstance(response, Hurdle):
        outcomes = [rows["y"] > 0]
    elif response.discrete:
        shares = [rows["y"], 1 - rows["y"]] if isinstance(response, Binomial) else [rows["y"]]
        outcomes = [share * rows.get("weights", 1) for share in shares]
    return _lacks_an_outcome(problem, x, outcomes)


def _runaways(parameters: Parametrization, problem: Problem, x: Array) -> tuple[bool, Array]:
    """Whether any component diverges, and which reported parameters diverge with it."""
    points = runaway_points(problem, x)
    components, diverging = points, np.zeros(len(parameters.names), dtype=bool)
    if isinstance(problem.kernel.response, Hurdle):  # with no zeros, only its logit diverges
        components = points | _lacks_an_outcome(problem, x, [problem.kernel.rows["y"] == 0])
    if components.any():
        slopes = parameters.where("mass_slope")
        diverging[parameters.where("mass_point")] = points
        diverging[slopes] = np.resize(components[:-1], len(slopes))
        diverging[list(parameters.basis.random)] = True  # they are means over the components
    return bool(components.any()), diverging


def _separated(parameters: Parametrization, problem: Problem, x: Array, flat: Array) -> bool:
    """Whether ``flat`` (unidentified) coefficients make a class, a zero or a limit certain."""
    kernel, layout, response = problem.kernel, problem.layout, problem.kernel.response
    flat_masses = flat[parameters.where("mass_coef")].any()
    if flat_masses and marginal.log_priors(layout, kernel.design, x).min() < np.log(_CERTAIN):
        return True
    flat, main = flat[parameters.where("coef")], parameters.basis.main
    if not isinstance(response, (Hurdle, Limited)) or not flat.any():
        return False
    etas = kernel.design.predictors(layout.coef(x), layout.effects(x)[..., None])
    if isinstance(response, Hurdle):
        return bool(flat[~main].any() and special.expit(-np.abs(etas[1]).max()) < _CERTAIN)
    rows = response.prepared(kernel.rows)
    log_chances = response.log_density(rows, list(etas), list(layout.psi(x)))
    return bool(np.any((log_chances > -_CERTAIN) & (rows["side"] != 0)))


def _glm_flags(
    problem: Problem, response: Exponential, x: Array, flat_coefficients: bool
) -> dict[str, bool]:
    kernel, layout = problem.kernel, problem.layout
    (eta,) = kernel.design.predictors(layout.coef(x), layout.effects(x)[..., None])
    eta += kernel.rows.get("offset", 0.0)
    binomial = isinstance(response, Binomial)
    on_edge = reached = False
    five_sds = 5 * np.linalg.norm(layout.factor_entries(x)) * np.array([-1, 1])[:, None, None]
    for constraint in response.constraints:
        margin = constraint.margin(eta, list(layout.shape(x)))
        near = min(1e-6 * np.abs(margin).mean(), 1e-4 * (abs(constraint.level) or np.inf))
        on_edge |= bool(margin.min() < near)
        reached |= bool(constraint.margin(eta + five_sds, list(layout.shape(x))).min() < 0)
    extreme, weights = False, kernel.rows.get("weights", np.ones(kernel.design.n_rows))
    repeats = 1 if kernel.design.repeats is None else kernel.design.repeats
    if flat_coefficients and response.discrete:
        mean = response.mean(Cases(eta, 0.0, list(layout.shape(x)), {}))
        if on_edge:  # a mass point can lie there for rows that do not belong to it
            mean = (mean * kernel.design.spread(marginal.posterior(kernel, x[None])[0])).sum(0)
        rare = np.minimum(mean, 1 - mean) if binomial else mean * weights
        extreme = bool(np.any(rare[..., weights > 0] < _CERTAIN))
    return {
        "separation": extreme,
        "binary": binomial
        and (problem.k > 1 or layout.gaussian)
        and kernel.design.sum(weights * repeats).max() <= 1,
        "link_edge": on_edge,
        # The edge puts a kink in the integrand, so even the finest quadrature is inexact.
        "spread_at_edge": reached
        and isinstance(kernel, QuadratureKernel)
        and kernel.level == quadrature.finest(layout.n_effects) > 0,
        "poisson_limit": isinstance(response, NegativeBinomial)
        and layout.log_sigma(x)[0] < kernel.log_sigma_floor + 1e-8,
    }


def flags(
    parameters: Parametrization,
    problem: Problem,
    x: Array,
    information: Information,
    converged: bool,
) -> list[str]:
    """The names of all that is amiss with the fit at ``x``."""
    if problem.collapsed(x):
        return ["collapsed", "spike"]
    layout, response = problem.layout, problem.kernel.response
    flat = unidentified(parameters, x, information)
    on_bound = dict(zip(response.shape_names, on_bounds(parameters, x), strict=True))
    known = dict(
        zip(response.shape_names, information.known_shapes | ~parameters.free, strict=True)
    )
    found = {
        "not_converged": not converged,
        "rounding": bool(problem.unresolved(x)) and not converged,
        "spike": is_spike(problem, x, parameters.ranges),
        "no_spread": layout.gaussian and not layout.factor_entries(x).any(),
        "singular_spread": _is_singular(layout.factor(x)),
        "sigma_ratio": bool(np.any(np.abs(layout.sigma_offsets(x)) > layout.offset_bound - 1e-6)),
        "redundant": information.owners.max() + 1 < problem.k,
        "lmbda_on_bound": on_bound.get("lmbda", False),
        "gamma_on_bound": on_bound.get("gamma", False),
        "lmbda_flat": not known.get("lmbda", True) and not on_bound["lmbda"],
        "gamma_flat": not known.get("gamma", True) and not on_bound["gamma"],
    }
    runaway, diverging = _runaways(parameters, problem, x)
    flat &= ~diverging
    if isinstance(response, Exponential):
        found |= _glm_flags(problem, response, x, bool(flat[parameters.where("coef")].any()))
    if isinstance(response, TransformedNormal):
        origin, log_slope = response.reporting_scale(list(layout.shape(x)))
        found["scale"] = loses_precision(origin, log_slope, float(response.eta_unit(layout.psi(x))))
    found["separation"] = found.get("separation") or _separated(parameters, problem, x, flat)
    explained = any(found.get(name) for name in ("separation", "binary"))
    found["runaway"] = runaway and not explained
    found["singular"] = flat.any() and not explained and not found.get("link_edge")
    return [name for name, raised in found.items() if raised]


def _is_singular(factor: Array) -> bool:
    """Whether Gaussian effects vary, but one is constant or fixed by the others."""
    return bool(factor.any() and np.any(np.diag(factor) ** 2 <= 1e-6 * (factor**2).sum(1)))
