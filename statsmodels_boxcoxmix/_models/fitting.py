"""Fitting a mixture model, once or over a range of K or λ."""

import inspect
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._fitting.problem import Problem
from .._fitting.search.multistart import lmbda_grid
from .._inference import resampling
from .._inference.estimate import Estimate, Settings, estimate
from .._inputs import arguments
from .._results.criteria import CRITERIA
from .._results.mix import MixResults
from .._results.profile import LambdaProfile, tabulate
from .._results.selection import KSelection
from .._runtime import Workers, progress
from .._types import Array


class Request(NamedTuple):
    """The checked arguments of ``fit``."""

    settings: Settings
    start_params: Any
    n_jobs: Any
    disp: bool | None


def checked_request(model: Any, fit: Any, given: dict[str, Any]) -> Request:
    """Check keywords of the method ``fit``, whose signature supplies the defaults."""
    if "tol" in given:
        raise TypeError(
            "tol is ambiguous. Pass start_tol for the papers' spread of starting points, "
            "or ftol for the convergence tolerance."
        )
    signature = list(inspect.signature(fit).parameters.values())[1:-1]
    defaults = {parameter.name: parameter.default for parameter in signature}
    arguments.no_extras({k: v for k, v in given.items() if k not in defaults}, fit)
    given = defaults | given
    arguments.choice("method", given["method"], ["em"])
    start_tol, ftol, reps = given["start_tol"], given["ftol"], given["search_reps"]
    settings = Settings(
        arguments.choice("start", given["start"], model._starts),
        None if start_tol is None else arguments.number("start_tol", start_tol, above=-1e-300),
        arguments.whole("maxiter", given["maxiter"]),
        None if ftol is None else arguments.number("ftol", ftol, above=0),
        None if reps is None else arguments.whole("search_reps", reps, arguments.MAX_GRID),
        arguments.seed(given["rng"]),
        arguments.choice("cov_type", given["cov_type"], model._cov_types),
        arguments.flag("use_t", given["use_t"]),
    )
    _check_combination(model, settings, given["start_params"])
    return Request(settings, given["start_params"], Workers(given["n_jobs"]).n_jobs, given["disp"])


def _check_combination(model: Any, settings: Settings, start_params: Any) -> None:
    if settings.start_tol is not None and not settings.published:
        raise ValueError(
            "start_tol belongs to the published procedure: pass start='gq' or 'quantile' too."
        )
    if settings.published and start_params is not None:
        raise ValueError(f"Pass either start_params or start={settings.start!r}, not both.")
    if settings.published and model._parameters.free[1:].any():
        raise ValueError(
            "The published procedure cannot estimate gamma: fix it, or use start='auto'."
        )
    if settings.cov_type == "robust" and model.n_groups < 2:
        raise ValueError("cov_type='robust' clusters by group, and needs more than one.")
    if settings.use_t and not model._parameters.layout.n_scale:
        raise ValueError("use_t corrects for an estimated dispersion, and this family has none.")


def run(model: Any, request: Request, **starts: Any) -> MixResults:
    """Fit, without warnings."""
    if request.start_params is not None:
        starts = {"start": _start(model, request.start_params)}
    with progress("Searching", request.disp) as tick:
        options = replace(request.settings.options, mapper=Workers(request.n_jobs), tick=tick)
        fitted = estimate(model._parameters, model._kernel, request.settings, options, **starts)
    return MixResults(model, fitted)


def _start(model: Any, params: Any) -> Array:
    x, layout = model._inward(params), model._parameters.layout
    low, high = model._parameters.bounds.T
    if np.any((layout.shape(x) < low - 1e-9) | (layout.shape(x) > high + 1e-9)):
        raise ValueError("start_params puts lmbda or gamma outside its bounds.")
    layout.shape(x)[:] = np.clip(layout.shape(x), low, high)
    return layout.tidy(x)


def select_k(model: Any, k_max: int, criterion: str, fit_kwargs: dict[str, Any]) -> KSelection:
    k_max = arguments.whole("k_max", k_max, arguments.MAX_K)
    arguments.choice("criterion", criterion, CRITERIA)
    settings, start_params, n_jobs, disp = model._request(**fit_kwargs)
    if start_params is not None:
        raise ValueError("start_params cannot serve several values of K.")
    k_max = min(k_max, model.n_groups) if model._parameters.mixing.free else k_max
    models = [model._variant(k=k) for k in range(1, k_max + 1)]
    tasks = [(m._parameters, m._kernel, settings, settings.options) for m in models]
    with progress("Choosing K", disp, k_max) as tick:
        fits = Workers(n_jobs, tick)(estimate, tasks)
    for i in range(1, k_max if model._parameters.mixing.free and not settings.published else 0):
        fits[i] = _no_worse(models[i - 1], models[i], fits[i - 1], fits[i])
    results = {m.k_mass: MixResults(m, fit)._wrapped() for m, fit in zip(models, fits, strict=True)}
    selection = KSelection(results, criterion)
    selection.best._announced()
    return selection


@np.errstate(all="ignore")
def _no_worse(small: Any, large: Any, own: Estimate, larger: Estimate) -> Estimate:
    """The fit with one more point, redone if the smaller model's solution leads higher."""
    problem, seeds = resampling.larger(Problem.of(small._parameters, small._kernel), own.x)
    if problem.em(seeds, 3).llf.max() <= larger.llf + 1e-7:
        return larger
    settings = larger.settings
    return estimate(large._parameters, large._kernel, settings, settings.options, seeds=seeds)


def profile_lmbda(model: Any, grid: Any, fit_kwargs: dict[str, Any]) -> LambdaProfile:
    request = model._request(**fit_kwargs)
    grid = lmbda_grid(*model._parameters.ranges[0]) if grid is None else arguments.grid(grid, 2)
    ranges, fixed = model._parameters.ranges.copy(), model._parameters.fixed.copy()
    ranges[0], fixed[0] = grid[[0, -1]], np.nan
    model = model._variant(ranges=ranges, fixed=fixed)
    results = run(model, request, grid=grid)
    tabulate(results, grid, request.n_jobs, request.disp)
    if results._curve.excess > 1e-6 and not request.settings.published:
        curve, seeds = results._curve, results._profiler.solutions.best().x
        results = run(model, request._replace(start_params=None), seeds=seeds)
        results._curve.record(grid, *curve.at(grid), searched=True)
    results._grid = grid
    return results._announced().profile
