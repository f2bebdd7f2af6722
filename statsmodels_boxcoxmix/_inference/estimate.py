"""From a problem and settings to a finished estimate."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._families.exponential import Exponential
from .._families.negative_binomial import NegativeBinomial
from .._fitting import history
from .._fitting.options import Options
from .._fitting.problem import Problem
from .._fitting.published import PUBLISHED_TOL, Recipe
from .._fitting.search import lmbda_grid, polish, search
from .._likelihood.design import Design
from .._likelihood.gaussian import Rotation
from .._likelihood.kernel import Kernel
from .._likelihood.layout import Runs
from .._likelihood.parameters import Parametrization
from .._types import Array
from . import checks, glm_covariance, information

_EM_BEFORE_NEWTON = 100
_NO_GAIN = 2e-7  # a log-likelihood within this of the Poisson's leaves α unidentified


@dataclass(frozen=True)
class Settings:
    """The arguments of ``fit`` that decide its result."""

    start: str
    start_tol: float | None
    maxiter: int
    ftol: float | None
    search_reps: int | None
    seed: int
    cov_type: str
    use_t: bool
    # For cov_type="cluster". With two-way clusters, `n_clusters` is the smaller count.
    n_clusters: int | None = None
    n_other_clusters: int | None = None
    use_correction: bool = True
    df_correction: bool = True
    # These two grow with the data, and are removed with them. They hold the number of each
    # cluster (ways × the searched kernel's groups), and the labels that were given for the rows.
    clusters: Array | None = field(default=None, compare=False)
    cluster_labels: Any = field(default=None, compare=False)

    @property
    def sandwich(self) -> bool:
        return self.cov_type in ("robust", "cluster", "HC0", "HC1")

    @property
    def published(self) -> bool:
        return self.start in ("gq", "quantile")

    @property
    def options(self) -> Options:
        return Options(self.maxiter, self.ftol or Options.ftol, self.search_reps, self.seed)

    def inflation(self, parameters: Parametrization, kernel: Kernel) -> float:
        """The small-sample factor of the covariance."""
        n, groups = kernel.design.total, self.n_clusters or kernel.design.freq.sum()
        corrected = {  # as in statsmodels, whose GLM makes no correction for HC1
            "nonrobust": not parameters.response.discrete,
            "cluster": self.use_correction,
            "HC0": False,
            "HC1": not isinstance(parameters.response, Exponential),
        }
        if not corrected.get(self.cov_type, self.use_t):
            return 1.0
        if self.sandwich and kernel.conditional:
            # As in pyfixest: a group of one row is left out, and the intercepts count as one.
            n -= np.sum(kernel.design.counts == 1)
            return groups / (groups - 1) * (n - 1) / max(n - len(parameters.coef_names) - 1, 1)
        if self.sandwich:
            return groups / (groups - 1) * (n - 1) / residual_df(parameters, n)
        n -= kernel.design.n_groups * kernel.conditional
        return n / residual_df(parameters, n)

    def with_errors_of(self, other: Settings) -> Settings:
        """These settings of the search, with another's settings of the errors."""
        search = "start", "start_tol", "maxiter", "ftol", "search_reps", "seed"
        return replace(other, **{name: getattr(self, name) for name in search})

    def clusterings(self) -> information.Clusterings:
        """Two-way clustering adds the two ways, and subtracts their intersection."""
        if self.clusters is None or len(self.clusters) == 1:
            return [] if self.clusters is None else [(1.0, self.clusters[0])]
        first, second = self.clusters.astype(np.int64)
        ways = first, second, np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
        counts = np.array([way.max() + 1 for way in ways])
        # Each has the correction for its own count, and `inflation` holds the largest.
        corrections = counts / (counts - 1) if self.use_correction else np.ones(3)
        return list(zip(np.array([1, 1, -1]) * corrections / corrections.max(), ways, strict=True))

    def recipe(self, parameters: Parametrization, kernel: Kernel) -> Recipe:
        problem, tol = Problem.of(parameters, kernel), self.ftol or PUBLISHED_TOL
        return Recipe(problem, parameters.basis, self.start, self.maxiter, tol)


@dataclass
class Estimate:
    """A fit's estimates and covariances, without its data."""

    settings: Settings
    best: Runs  # of length 1
    others: Runs  # the best solutions met at other values of λ
    covariance: Array  # of the reported parameters
    joint: Array  # of the internal vector, for predictions
    flags: list[str]
    n_distinct: int
    path: Runs | None
    group_level: Array  # whether each coefficient is estimated from differences between groups
    # If some parameters are not identified: the directions with no information (columns),
    # and `covariance` before it lost those parameters, which holds for what does not move.
    flat: Array | None = None
    estimable: Array | None = None
    collapsed_rows: str = ""  # names those whose σ went to 0, if the others' did not
    lmbda_ratio: float = 1.0  # λ's variance under a sandwich, over the model's

    @property
    def x(self) -> Array:
        return self.best.x[0]

    @property
    def llf(self) -> float:
        return float(self.best.llf[0])


def _published(
    parameters: Parametrization, kernel: Kernel, settings: Settings, grid: Array | None
) -> tuple[Settings, Runs, Runs, Runs]:
    recipe = settings.recipe(parameters, kernel)
    if settings.start_tol is None:
        settings = replace(settings, start_tol=recipe.best_start_tol())
    grid = lmbda_grid(*recipe.problem.bounds[0]) if grid is None else grid
    others = recipe.run(grid, settings.start_tol)
    if not np.isfinite(others.llf).any():
        raise ValueError("The published procedure overflows on these data; use start='auto'.")
    path: list[Runs] = []
    best = recipe.run(grid[np.argmax(others.llf)], settings.start_tol, path)
    return settings, best, others, Runs.join(path)


def _local(problem: Problem, x: Array, options: Options) -> tuple[Runs, Runs]:
    if not np.isfinite(problem.value(x[None])[0]):
        raise ValueError("The likelihood is not defined at start_params.")
    path = history.trace(problem, x, min(options.maxiter, _EM_BEFORE_NEWTON))
    best = polish(problem, path.x[-1:], options)
    best.converged &= ~problem.collapsed(best.x)
    return best, Runs.join([path, best])


def _retried_dispersion(problem: Problem, best: Runs, options: Options) -> Runs:
    """Refit a negative binomial whose α is near 0, starting from α = 0.1.

    The score of log α vanishes near α = 0, so the search can stop there by mistake.
    """
    response, x = problem.kernel.response, best.x.copy()
    log_sigma = problem.layout.log_sigma(x)
    if not isinstance(response, NegativeBinomial) or log_sigma > response.log_sigma_at(1e-3):
        return best
    log_sigma[:] = response.log_sigma_at(0.1)
    again = polish(problem, x, options)
    return again if again.llf[0] > best.llf[0] + _NO_GAIN else best


def _at_poisson_limit(problem: Problem, best: Runs) -> Runs:
    """Set a negative binomial's α to its lower bound, if that fits as well."""
    if not isinstance(problem.kernel.response, NegativeBinomial):
        return best
    x = best.x.copy()
    problem.layout.log_sigma(x)[:] = floor = problem.kernel.log_sigma_floor
    llf = problem.value(x)
    there = llf[0] > best.llf[0] - _NO_GAIN or problem.layout.log_sigma(best.x) < floor
    return Runs(x, llf, best.converged) if there else best


def residual_df(parameters: Parametrization, n_rows: float) -> int:
    """The number of rows, less that of the parameters other than σ and the masses."""
    return max(
        round(n_rows) - parameters.count + len(parameters.where("mass_prob", "mass_coef")), 1
    )


def _em_covariance(parameters: Parametrization, recipe: Recipe, before: Array, x: Array) -> Array:
    jacobian = parameters.outward_jacobian(x)[:, : parameters.layout.n_coef]
    covariance = jacobian @ recipe.coefficient_covariance(before, x) @ jacobian.T
    return information.blanked(covariance, parameters.roles != "coef")


def group_level(parameters: Parametrization, design: Design) -> Array:
    """Whether each coefficient is estimated mainly from differences between groups.

    That is so if it is random, or if under a tenth of its covariate's variance is within groups.
    """
    basis, level = parameters.basis, np.zeros(len(parameters.coef_names), dtype=bool)
    if design.counts.max() > 1:
        between = Rotation(design, design.repeats).between(design.x)
        between = between.reshape(len(between), design.n_effects * design.n_groups)
        own = basis.factor[basis.fixed]
        within = design.total * np.eye(len(own)) - between @ between.T
        level = np.einsum("ij,ij->j", own, within @ own) < 0.1 * design.total * (own**2).sum(0)
        level[list(basis.random)] = True
    return level


@np.errstate(all="ignore")
def estimate(
    parameters: Parametrization,
    kernel: Kernel,
    settings: Settings,
    options: Options,
    *,
    start: Array | None = None,
    seeds: Array | None = None,
    grid: Array | None = None,
) -> Estimate:
    """Fit from ``start`` if given, else as the settings say."""
    problem, path = Problem.of(parameters, kernel), None
    if start is not None:
        best, path = _local(problem, start, options)
        others = best[:0]
    elif settings.published:
        settings, best, others, path = _published(parameters, kernel, settings, grid)
    else:
        best, others = search(problem, options, seeds)
    best = _retried_dispersion(problem, best, options)
    fit = finished(parameters, problem.refined(best.x[0]), settings, best, path)
    return replace(fit, others=others[np.isfinite(others.llf)])


def finished(
    parameters: Parametrization,
    problem: Problem,
    settings: Settings,
    best: Runs,
    path: Runs | None = None,
) -> Estimate:
    """A maximum, with its covariances and its flags."""
    kernel, best = problem.kernel, _at_poisson_limit(problem, best)
    x, polished = best.x[0], not settings.published
    observed = information.observed(
        problem, x, best.llf[0], settings.sandwich, polished, settings.clusterings()
    )
    flags = checks.flags(parameters, problem, x, observed, best.converged[0])
    factor = settings.inflation(parameters, kernel)
    lmbda_ratio = observed.lmbda_ratio * factor if settings.sandwich else 1.0
    if kernel.conditional and lmbda_ratio < 1:
        # Fixed effects have a sandwich by default, which with few groups is too small for λ.
        added = information.for_lmbda(problem.layout, observed.joint, 1 / lmbda_ratio)
        observed, lmbda_ratio = observed._replace(joint=observed.joint + added), 1.0
    if settings.cov_type == "nonrobust" and not observed.flat.size:
        held = glm_covariance.textbook(problem, x, observed.conditional * factor) / factor
        joint = observed.joint + (held - observed.conditional)
        observed = observed._replace(conditional=held, joint=joint)
    if settings.cov_type == "em":
        steps = path.x[-2:] if path is not None and settings.published else best.x
        recipe = settings.recipe(parameters, kernel)
        covariance = _em_covariance(parameters, recipe, steps[0], steps[-1])
    else:
        covariance = information.reported(parameters, x, observed, settings.cov_type == "joint")
        covariance *= factor
    missing = np.full(len(covariance), "collapsed" in flags or "binary" in flags)
    if "runaway" in flags:
        missing[parameters.where("mass_point")] |= checks.runaway_points(problem, x)
    missing[parameters.where("sigma")] |= "poisson_limit" in flags
    if settings.n_other_clusters:  # a difference of covariances may have negative variances
        missing |= np.diag(covariance) < 0
    covariance = information.blanked(covariance, missing)
    joint, n_distinct = observed.joint * factor, int(observed.owners.max()) + 1
    if settings.n_other_clusters:
        joint = information.without_negative_variances(joint)
    level = group_level(parameters, kernel.design)
    fit = Estimate(settings, best, best[:0], covariance, joint, flags, n_distinct, path, level)
    fit.lmbda_ratio = lmbda_ratio
    if observed.flat.size and settings.cov_type != "em":
        fit.flat, fit.estimable = observed.flat, covariance.copy()
        information.blanked(covariance, information.unidentified(parameters, x, observed))
        # A point that is stopped by the edge of the link's domain does not diverge.
        if "separation" in flags or ("runaway" in flags and "link_edge" not in flags):
            fit.joint = information.with_flat(joint, observed.flat)
    return fit
