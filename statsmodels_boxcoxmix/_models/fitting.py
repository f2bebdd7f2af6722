"""The arguments of ``fit``, and one fit of a mixture model."""

import inspect
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._inference.estimate import Estimate, Settings, estimate
from .._inference.prediction.ties import gains_from_ties, repeats_values
from .._inputs import arguments, clusters
from .._inputs.model_core import ModelCore
from .._results.mix import MixResults
from .._runtime import Workers, progress
from .._types import Array
from .collapse import note_collapse


class Request(NamedTuple):
    """The checked arguments of ``fit``."""

    settings: Settings
    start_params: Any
    n_jobs: Any
    disp: bool | None


def checked_request(model: ModelCore, fit: Any, given: dict[str, Any]) -> Request:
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
        given["use_t"] is not None and arguments.flag("use_t", given["use_t"]),
    )
    settings = _with_clusters(model, settings, given["cov_kwds"])
    if model._parameters.mixing.conditional and settings.cov_type == "auto":
        settings = replace(settings, cov_type="robust", use_t=True)  # as econometricians expect
    if model._parameters.mixing.conditional and settings.sandwich and not settings.n_clusters:
        settings = replace(settings, n_clusters=int(np.sum(model._kernel.design.counts > 1)))
    _check_combination(model, settings, given["start_params"])
    return Request(settings, given["start_params"], Workers(given["n_jobs"]).n_jobs, given["disp"])


def _with_clusters(model: ModelCore, settings: Settings, cov_kwds: Any) -> Settings:
    if settings.cov_type != "cluster":
        if cov_kwds is not None and (
            not isinstance(cov_kwds, dict) or set(cov_kwds) - set(clusters.DESCRIPTIVE)
        ):
            raise ValueError(f"cov_kwds belongs to cov_type='cluster', not {settings.cov_type!r}.")
        return settings
    codes, labels, use_correction, df_correction = clusters.read(model._sample, cov_kwds)
    if codes.shape[1] < model._search_kernel.design.n_groups:  # its repeated rows are written out
        codes = codes.repeat(model._kernel.design.freq.astype(int), axis=1)
    fewer, *more = sorted((codes.max(1) + 1).tolist())
    return replace(
        settings,
        n_clusters=fewer,
        n_other_clusters=more[0] if more else None,
        use_correction=use_correction,
        df_correction=df_correction,
        clusters=codes,
        cluster_labels=labels,
    )


def _check_combination(model: ModelCore, settings: Settings, start_params: Any) -> None:
    if settings.start_tol is not None and not settings.published:
        raise ValueError(
            "start_tol belongs to the published procedure: pass start='gq' or 'quantile' too."
        )
    if settings.published and start_params is not None:
        raise ValueError(f"Pass either start_params or start={settings.start!r}, not both.")
    own = model._parameters
    simple = own.mixing.nonparametric and own.layout.n_coordinates == 2 and own.response.plain
    if (settings.published or settings.cov_type == "em") and (
        model._rows.extras or own.error_blocks or not simple
    ):
        raise ValueError(
            "The published procedure and its cov_type='em' are for the papers' model: mixing='np', "
            "a random intercept alone, independent errors with one sigma, and no weights, limits "
            "or hurdle."
        )
    if own.chooses_k and start_params is not None:
        raise ValueError("start_params needs a number as k_mass.")
    if settings.published and model._parameters.free[1:].any():
        raise ValueError(
            "The published procedure cannot estimate gamma: fix it, or use start='auto'."
        )
    if settings.sandwich and (settings.n_clusters or model.n_groups) < 2:
        raise ValueError(
            f"cov_type={settings.cov_type!r} clusters by group, and needs more than one."
        )
    if settings.use_t and own.response.discrete and not settings.sandwich:
        raise ValueError(
            "use_t corrects for an estimated dispersion sigma, and this family has none. It can "
            "be used with a robust or clustered cov_type."
        )


def run(
    model: ModelCore, request: Request, normal: Array | None = None, **starts: Any
) -> MixResults:
    """Fit, without warnings."""
    if request.start_params is not None:
        starts = {"start": _start(model, request.start_params)}
    with progress("Searching", request.disp):
        workers = Workers(request.n_jobs)
        options = replace(request.settings.options, mapper=workers, normal=normal)
        fitted = estimate(
            model._parameters, model._search_kernel, request.settings, options, **starts
        )
    return results_of(model, fitted)


def results_of(model: ModelCore, fitted: Estimate) -> MixResults:
    """A new fit's results, checked for ties."""
    if model._kernel.conditional:  # the likelihood ignores the point, which reports the mean
        intercepts = model._kernel.group_effects(fitted.best.x)
        model._parameters.layout.points(fitted.x)[:] = intercepts.mean()
    note_collapse(model._parameters, model._sample, fitted)
    res = MixResults(model, fitted)
    sound = model._response.has_density and "collapsed" not in fitted.flags
    counts, memo = model._rows.extras.get("freq_weights"), model._kernel.memo
    if "repeats_values" not in memo:  # which the fits for other K share
        rows = model._kernel.rows
        memo["repeats_values"] = repeats_values(rows["y"][model._response.dense(rows)])
    tied = sound and (counts is not None or memo["repeats_values"])
    # Without groups a row's posterior depends on its own response, so use the marginal model.
    if tied and gains_from_ties(res._y, lambda: res._own_rows(not model._sample.grouped), counts):
        fitted.flags.append("ties")
    return res


def _start(model: ModelCore, params: Any) -> Array:
    x, layout = model._inward(params), model._parameters.layout
    low, high = model._parameters.bounds.T
    if np.any((layout.shape(x) < low - 1e-9) | (layout.shape(x) > high + 1e-9)):
        raise ValueError("start_params puts lmbda or gamma outside its bounds.")
    layout.shape(x)[:] = np.clip(layout.shape(x), low, high)
    return layout.tidy(x)
