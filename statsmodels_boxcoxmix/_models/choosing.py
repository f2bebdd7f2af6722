"""Fitting a mixture model over a range of K or of λ."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._fitting.problem import Problem
from .._fitting.search import lmbda_grid, next_component, polish
from .._inference.estimate import Estimate, estimate, finished
from .._inputs import arguments
from .._inputs.model_core import ModelCore
from .._likelihood.layout import Runs
from .._results.criteria import CRITERIA
from .._results.mix import MixResults
from .._results.profile import LambdaProfile
from .._results.selection import KSelection
from .._runtime import Workers, progress
from .._types import Array
from .fitting import Request, results_of, run

_MOST_CHOSEN = 10  # as select_k's default
_OUT_OF_REACH = 15.0  # a search improves the criterion of a fit grown from K - 1 by less
_SMALL = 2000  # groups times coefficients, below which every K is worth a whole search


def _most_k(model: ModelCore, k_max: int) -> int:
    mixing = model._parameters.mixing
    if mixing.free:
        return min(k_max, model._kernel.design.n_groups)
    return 1 if mixing.one_component else k_max


def _seeds(smaller: MixResults) -> Array:
    problem, fit = smaller._problem, smaller._estimate
    return next_component.seeds_from(replace(problem, k=problem.k + 1), fit.x, fit.settings.options)


@np.errstate(all="ignore")
def _results(model: ModelCore, request: Request, best: Runs, polished: bool) -> MixResults:
    """The results at a solution that no global search has checked."""
    problem = Problem.of(model._parameters, model._search_kernel).refined(best.x[0])
    if polished:
        best = polish(problem, best.x, request.settings.options)
        best.converged &= ~problem.collapsed(best.x)
    fitted = finished(model._parameters, problem.refined(best.x[0]), request.settings, best)
    return results_of(model, fitted)


@np.errstate(all="ignore")
def _grown(model: ModelCore, request: Request, seeds: Array, polished: bool = False) -> MixResults:
    """The maximum above the best of the seeds, with no global search."""
    problem = Problem.of(model._parameters, model._search_kernel)
    best = next_component.grown(problem, seeds, request.settings.options)
    fit = _results(model, request, best, polished)
    fit._estimate.flags.append("not_searched")
    return fit


def _each_grown(
    model: ModelCore, request: Request, sizes: range, criterion: str
) -> dict[int, MixResults]:
    """Each K from the last with no global search, until one does not help.

    That serves a mixture of normals on many groups, which has few local maxima and gains less
    with each component. If a check of the last fit finds otherwise, every K is searched after all.
    Only the best fit is converged further than its criterion needs.
    """
    with progress("Choosing K", request.disp, None) as tick:
        fits = {1: run(model._variant(k=1), request._replace(disp=False))}
        while (k := KSelection(fits, criterion).k_mass) == len(fits) < sizes[-1]:
            fits[k + 1] = _grown(model._variant(k=k + 1), request, _seeds(fits[k]))
            tick()
    last = fits[len(fits)]
    if next_component.misses_clusters(
        last._problem, last._estimate.best.x, request.settings.options
    ):
        return _in_turn(model, request, sizes, criterion, stop=True)
    if k > 1:
        fits[k] = _results(fits[k].model, request, fits[k]._estimate.best, polished=True)
    return fits


def _in_turn(
    model: ModelCore, request: Request, sizes: range, criterion: str, stop: bool
) -> dict[int, MixResults]:
    """A search for each K, seeded by the last; with ``stop``, only until more no longer help."""
    fits: dict[int, MixResults] = {}
    with progress("Choosing K", request.disp, None if stop else len(sizes)) as tick:
        for k in sizes:
            best = KSelection(fits, criterion).k_mass if fits else k
            if stop and best < k - 2:  # one more may not help where two do, as with three clusters
                break
            fits[k] = _next(model._variant(k=k), request, fits, criterion, best < k - 1)
            tick()
    return fits


def _next(
    model: ModelCore, request: Request, fits: dict[int, MixResults], criterion: str, doubtful: bool
) -> MixResults:
    """The fit that follows ``fits``. If ``doubtful`` or costly, it is searched only if close."""
    request = request._replace(disp=False)
    if not fits or request.settings.published:
        return run(model, request)
    seeds = _seeds(fits[max(fits)])
    costly = Problem.of(model._parameters, model._search_kernel).costly
    if doubtful or costly:
        grown, best = _grown(model, request, seeds, not costly), KSelection(fits, criterion).best
        if grown.info_criteria(criterion) > best.info_criteria(criterion) + _OUT_OF_REACH:
            return grown
    return run(model, request, fits[1]._estimate.best.x if 1 in fits else None, seeds=seeds)


def _at_once(model: ModelCore, request: Request, sizes: range) -> dict[int, MixResults]:
    """Each K by a search of its own, which is redone if the fit with K - 1 leads higher."""
    settings, models = request.settings, [model._variant(k=k) for k in sizes]
    tasks = [(own._parameters, own._search_kernel, settings, settings.options) for own in models]
    with progress("Choosing K", request.disp, len(models)) as tick:
        found: list[Estimate] = Workers(request.n_jobs, tick)(estimate, tasks)
    fits: dict[int, MixResults] = {}
    for k, own, fitted in zip(sizes, models, found, strict=True):
        fits[k] = results_of(own, fitted)
        if k - 1 in fits and own._parameters.mixing.free and not settings.published:
            seeds = _seeds(fits[k - 1])
            if fits[k]._problem.em(seeds, 3).llf.max() > fitted.llf + 1e-7:
                fits[k] = run(own, request._replace(disp=False), seeds=seeds)
    return fits


def _selection(fits: dict[int, MixResults], criterion: str) -> KSelection:
    """Its best fit says so if it has the largest K."""
    selection = KSelection({k: fit._wrapped() for k, fit in fits.items()}, criterion)
    if selection.k_mass == max(fits) > min(fits):
        selection.best._estimate.flags.append("largest_k")
    return selection


def select_k(
    model: ModelCore, k_min: int, k_max: int, criterion: str, fit_kwargs: dict[str, Any]
) -> KSelection:
    k_max = _most_k(model, arguments.whole("k_max", k_max, arguments.MAX_K))
    sizes, request = (
        range(arguments.whole("k_min", k_min, k_max), k_max + 1),
        model._request(**fit_kwargs),
    )
    arguments.choice("criterion", criterion, CRITERIA)
    if request.start_params is not None:
        raise ValueError("start_params cannot serve several values of K.")
    small = model.n_groups * (1 + model.df_model) < _SMALL
    if small or request.settings.search_reps or not model._parameters.mixing.free:
        selection = _selection(_at_once(model, request, sizes), criterion)
    else:
        selection = _selection(_in_turn(model, request, sizes, criterion, stop=False), criterion)
    selection.best._announced()
    return selection


def chosen(model: ModelCore, request: Request) -> MixResults:
    """The fit for ``k_mass="auto"``."""
    # A spread makes each group one observation of a continuous distribution.
    criterion = "bicc" if model._parameters.mixing.gaussian else "bic"
    sizes = range(1, _most_k(model, _MOST_CHOSEN) + 1)
    many = model.n_groups >= 1000 and not request.settings.search_reps
    if many and model._parameters.mixing.normal_mixture:
        selection = _selection(_each_grown(model, request, sizes, criterion), criterion)
    else:
        selection = _selection(_in_turn(model, request, sizes, criterion, stop=True), criterion)
    best = selection.best._results
    best._rivals = criterion, {k: fit for k, fit in selection.fits.items() if k != best.k_mass}
    return best


def profile_lmbda(model: ModelCore, grid: Any, fit_kwargs: dict[str, Any]) -> LambdaProfile:
    request = model._request(**fit_kwargs)
    grid = lmbda_grid(*model._parameters.ranges[0]) if grid is None else arguments.grid(grid, 2)
    ranges, fixed = model._parameters.ranges.copy(), model._parameters.fixed.copy()
    ranges[0], fixed[0] = grid[[0, -1]], np.nan
    model = model._variant(ranges=ranges, fixed=fixed)
    if model._parameters.chooses_k:
        model = chosen(model, request).model
    results = run(model, request, grid=grid)
    results._tabulate(grid, request.n_jobs, request.disp)
    if results._curve.excess > 1e-6 and not request.settings.published:
        curve, seeds = results._curve, results._profiler.solutions.best().x
        results = run(model, request._replace(start_params=None), seeds=seeds)
        results._curve.record(grid, *curve.at(grid), searched=True)
    results._grid = grid
    return results._announced().profile
