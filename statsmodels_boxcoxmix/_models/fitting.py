"""Fitting a mixture model, once or over a range of K or λ."""

import inspect
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._fitting.problem import Problem
from .._fitting.search.multistart import lmbda_grid
from .._inference import resampling
from .._inference.estimate import Estimate, Settings, estimate
from .._inference.ties import gains_from_ties
from .._inputs import arguments
from .._results.criteria import CRITERIA
from .._results.mix import MixResults
from .._results.profile import LambdaProfile, tabulate
from .._results.selection import KSelection
from .._runtime import Workers, progress
from .._types import Array

_MOST_CHOSEN = 10  # as select_k's default
_PATIENCE = 2  # one more component may not help where two do, as with three even bumps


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
    own = model._parameters
    simple = own.mixing.name == "np" and own.layout.n_coordinates == 2 and own.response.plain
    if (settings.published or settings.cov_type == "em") and (model._rows.extras or not simple):
        raise ValueError(
            "The published procedure and its cov_type='em' are for the papers' model: mixing='np', "
            "a random intercept alone, and no weights, limits or hurdle."
        )
    if own.chooses_k and start_params is not None:
        raise ValueError("start_params needs a number as k_mass.")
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
    if model._parameters.chooses_k:
        return _chosen(model, request)
    if request.start_params is not None:
        starts = {"start": _start(model, request.start_params)}
    with progress("Searching", request.disp) as tick:
        options = replace(request.settings.options, mapper=Workers(request.n_jobs), tick=tick)
        fitted = estimate(
            model._parameters, model._search_kernel, request.settings, options, **starts
        )
    return _results(model, fitted)


def _results(model: Any, fitted: Estimate) -> MixResults:
    """A new fit's results, checked for ties."""
    res = MixResults(model, fitted)
    # Without groups, a row's posterior has been drawn to its own value.
    sound = model._response.has_density and "collapsed" not in fitted.flags
    if sound and gains_from_ties(
        res._y,
        lambda: res._own_rows(not model._sample.grouped),
        model._rows.extras.get("freq_weights"),
    ):
        fitted.flags.append("ties")
    return res


def _start(model: Any, params: Any) -> Array:
    x, layout = model._inward(params), model._parameters.layout
    low, high = model._parameters.bounds.T
    if np.any((layout.shape(x) < low - 1e-9) | (layout.shape(x) > high + 1e-9)):
        raise ValueError("start_params puts lmbda or gamma outside its bounds.")
    layout.shape(x)[:] = np.clip(layout.shape(x), low, high)
    return layout.tidy(x)


def _most_k(model: Any, k_max: int) -> int:
    mixing = model._parameters.mixing
    return min(
        k_max, model._kernel.design.n_groups if mixing.free else k_max if mixing.name == "gq" else 1
    )


def _marked(fits: dict[int, MixResults], criterion: str) -> KSelection:
    """The selection, whose best fit says so if it has the largest K."""
    selection = KSelection({k: fit._wrapped() for k, fit in fits.items()}, criterion)
    if selection.k_mass == max(fits) > min(fits):
        selection.best._estimate.flags.append("largest_k")
    return selection


def select_k(
    model: Any, k_min: int, k_max: int, criterion: str, fit_kwargs: dict[str, Any]
) -> KSelection:
    k_max = _most_k(model, arguments.whole("k_max", k_max, arguments.MAX_K))
    k_min = arguments.whole("k_min", k_min, k_max)
    arguments.choice("criterion", criterion, CRITERIA)
    settings, start_params, n_jobs, disp = model._request(**fit_kwargs)
    if start_params is not None:
        raise ValueError("start_params cannot serve several values of K.")
    models = [model._variant(k=k) for k in range(k_min, k_max + 1)]
    tasks = [(m._parameters, m._search_kernel, settings, settings.options) for m in models]
    with progress("Choosing K", disp, len(models)) as tick:
        fits = Workers(n_jobs, tick)(estimate, tasks)
    for i in range(1, len(fits) if model._parameters.mixing.free and not settings.published else 0):
        fits[i] = _no_worse(models[i - 1], models[i], fits[i - 1], fits[i])
    results = {m.k_mass: _results(m, fit) for m, fit in zip(models, fits, strict=True)}
    selection = _marked(results, criterion)
    selection.best._announced()
    return selection


def _chosen(model: Any, request: Request) -> MixResults:
    """Add components until the criterion has stopped falling."""
    # A spread makes each group one observation of a continuous distribution.
    criterion = "bic_groups" if model._parameters.mixing.gaussian else "bic"
    fits: dict[int, MixResults] = {}
    with progress("Choosing K", request.disp) as tick:
        for k in range(1, _most_k(model, _MOST_CHOSEN) + 1):
            seeds = None
            if k > 1 and not request.settings.published:
                with np.errstate(all="ignore"):
                    seeds = resampling.larger(fits[k - 1]._problem, fits[k - 1]._estimate.x)[1]
            fits[k] = run(model._variant(k=k), request._replace(disp=False), seeds=seeds)
            tick()
            if KSelection(fits, criterion).k_mass <= k - _PATIENCE:
                break
    selection = _marked(fits, criterion)
    best = fits[selection.k_mass]
    best._rivals = criterion, {k: fit for k, fit in selection.fits.items() if k != best.k_mass}
    return best


@np.errstate(all="ignore")
def _no_worse(small: Any, large: Any, own: Estimate, larger: Estimate) -> Estimate:
    """The fit with one more point, redone if the smaller model's solution leads higher."""
    problem, seeds = resampling.larger(Problem.of(small._parameters, small._kernel), own.x)
    if problem.refined(larger.x).em(seeds, 3).llf.max() <= larger.llf + 1e-7:
        return larger
    settings = larger.settings
    return estimate(
        large._parameters, large._search_kernel, settings, settings.options, seeds=seeds
    )


def profile_lmbda(model: Any, grid: Any, fit_kwargs: dict[str, Any]) -> LambdaProfile:
    request = model._request(**fit_kwargs)
    grid = lmbda_grid(*model._parameters.ranges[0]) if grid is None else arguments.grid(grid, 2)
    ranges, fixed = model._parameters.ranges.copy(), model._parameters.fixed.copy()
    ranges[0], fixed[0] = grid[[0, -1]], np.nan
    model = model._variant(ranges=ranges, fixed=fixed)
    if model._parameters.chooses_k:
        model = run(model, request).model
    results = run(model, request, grid=grid)
    tabulate(results, grid, request.n_jobs, request.disp)
    if results._curve.excess > 1e-6 and not request.settings.published:
        curve, seeds = results._curve, results._profiler.solutions.best().x
        results = run(model, request._replace(start_params=None), seeds=seeds)
        results._curve.record(grid, *curve.at(grid), searched=True)
    results._grid = grid
    return results._announced().profile
