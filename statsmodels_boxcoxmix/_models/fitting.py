"""Fitting a mixture model, once or over a range of K or λ."""

from __future__ import annotations

import inspect
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._fitting.problem import Problem
from .._fitting.search.multistart import lmbda_grid
from .._inference import resampling
from .._inference.estimate import Estimate, Settings, estimate
from .._inputs import arguments, sample
from .._inputs.formula import caller_names
from .._results.mix import MixResults, MixResultsWrapper
from .._results.profile import LambdaProfile
from .._results.selection import CRITERIA, KSelection
from .._runtime import Workers, progress
from .base import MixLikelihood


class Request(NamedTuple):
    """The checked arguments of ``fit``."""

    settings: Settings
    start_params: Any
    n_jobs: Any
    disp: bool | None


class MixModel(MixLikelihood):
    """A regression with a discrete random intercept, and the ways to fit it."""

    _starts: tuple[str, ...] = ("auto",)
    _cov_types: tuple[str, ...] = ("conditional", "joint", "robust")
    _extras: tuple[str, ...] = ()  # keywords that hold one value a row

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, groups: Any = None, **kwargs: Any
    ) -> Any:
        """
        Create the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            A patsy formula. Its intercept is replaced by the mass points.
        data : DataFrame
            A pandas or polars frame, or a dict of columns.
        subset : array_like, optional
            A boolean mask, or index labels, of the rows to use.
        groups : str or array_like, optional
            A column name or a vector of labels. A Series is matched by index.
        **kwargs
            The keywords of the class. ``missing`` defaults to ``"drop"``.
            ``eval_env`` says where the formula's other names are found: a
            mapping, or a number of frames above the caller.

        Returns
        -------
        model
            An instance of the class.
        """
        names = caller_names(kwargs.pop("eval_env", None), 1)
        vectors = {role: kwargs.pop(role, None) for role in cls._extras}
        known = inspect.signature(cls.__init__).parameters
        arguments.no_extras(
            {k: v for k, v in kwargs.items() if k not in known or k == "kwargs"}, cls.__init__
        )
        missing = kwargs.pop("missing", "drop")
        return cls(
            sample.from_formula(formula, data, names, subset, missing, groups=groups, **vectors),
            **kwargs,
        )

    @classmethod
    def _read(
        cls, endog: Any, exog: Any, missing: str, extras: dict[str, Any], **vectors: Any
    ) -> sample.Sample:
        arguments.no_extras(extras, cls.__init__)
        return (
            endog
            if isinstance(endog, sample.Sample)
            else sample.from_arrays(endog, exog, missing, **vectors)
        )

    def fit(
        self,
        start_params: Any = None,
        method: str = "em",
        maxiter: int = 500,
        *,
        start: str = "auto",
        start_tol: float | None = None,
        ftol: float | None = None,
        search_reps: int | None = None,
        rng: Any = 0,
        cov_type: str = "conditional",
        use_t: bool = False,
        n_jobs: int | None = 1,
        disp: bool | None = None,
        **kwargs: Any,
    ) -> MixResultsWrapper:
        """
        Fit by maximum likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            Climb from here to the nearest maximum, in place of the search.
        method : {"em"}
            EM, finished by Newton steps except in the published procedure.
        maxiter : int
            The most iterations of any one run.
        start : {"auto", "gq", "quantile"}
            ``"auto"`` searches for the global maximum. The others, for
            `BoxCoxMix` alone, are the published procedure with its two rules
            for starting points.
        start_tol : float, optional
            The papers' *tol*, the spread of the published starting points.
            By default it is chosen at λ = 1 from 0.1, 0.2, ..., 2.
        ftol : float, optional
            Stop when the log-likelihood would gain less than this: by default
            1e-9, or 1e-4 in the published procedure.
        search_reps : int, optional
            Starts for each of 13 values of λ in each round of the search. By
            default the number follows the size of the problem.
        rng : int, numpy.random.Generator or None
            The seed of the search.
        cov_type : {"conditional", "joint", "robust", "em"}
            ``"conditional"`` holds λ at its estimate and ``"joint"`` does not.
            ``"robust"`` is the conditional sandwich, clustered by group.
            ``"em"`` gives the papers' errors, for `BoxCoxMix`'s coefficients.
        use_t : bool
            Correct intervals and tests for a small sample, as least squares
            does: σ² is made unbiased, and t and F replace the normal and χ².
        n_jobs : int or None
            Workers, as in joblib. The result does not depend on it.
        disp : bool, optional
            Show progress. By default it shows on long work at a terminal or
            in a notebook.
        **kwargs
            Refused, with an error that names the keyword.

        Returns
        -------
        MixResults
            The fit, in a `MixResultsWrapper`.
        """
        given = {name: value for name, value in locals().items() if name not in ("self", "kwargs")}
        return self._fit(self._request(**given, **kwargs))._announced()

    def _request(self, **given: Any) -> Request:
        if "tol" in given:
            raise TypeError(
                "tol is ambiguous. Pass start_tol for the papers' spread of starting points, "
                "or ftol for the convergence tolerance."
            )
        signature = list(inspect.signature(MixModel.fit).parameters.values())[1:-1]
        defaults = {parameter.name: parameter.default for parameter in signature}
        arguments.no_extras({k: v for k, v in given.items() if k not in defaults}, MixModel.fit)
        given = defaults | given
        arguments.choice("method", given["method"], ["em"])
        start_tol, ftol, reps = given["start_tol"], given["ftol"], given["search_reps"]
        settings = Settings(
            arguments.choice("start", given["start"], self._starts),
            None if start_tol is None else arguments.number("start_tol", start_tol, above=-1e-300),
            arguments.whole("maxiter", given["maxiter"]),
            None if ftol is None else arguments.number("ftol", ftol, above=0),
            None if reps is None else arguments.whole("search_reps", reps, arguments.MAX_GRID),
            arguments.seed(given["rng"]),
            arguments.choice("cov_type", given["cov_type"], self._cov_types),
            arguments.flag("use_t", given["use_t"]),
        )
        self._check_combination(settings, given["start_params"])
        return Request(
            settings, given["start_params"], Workers(given["n_jobs"]).n_jobs, given["disp"]
        )

    def _check_combination(self, settings: Settings, start_params: Any) -> None:
        if settings.start_tol is not None and not settings.published:
            raise ValueError(
                "start_tol belongs to the published procedure: pass start='gq' or 'quantile' too."
            )
        if settings.published and start_params is not None:
            raise ValueError(f"Pass either start_params or start={settings.start!r}, not both.")
        if settings.published and self._parameters.free[1:].any():
            raise ValueError(
                "The published procedure cannot estimate gamma: fix it, or use start='auto'."
            )
        if settings.cov_type == "robust" and self.n_groups < 2:
            raise ValueError("cov_type='robust' clusters by group, and needs more than one.")
        if settings.use_t and not self._parameters.layout.n_scale:
            raise ValueError(
                "use_t corrects for an estimated dispersion, and this family has none."
            )

    def _fit(self, request: Request, **starts: Any) -> MixResults:
        """Fit, without warnings."""
        if request.start_params is not None:
            starts = {"start": self._start(request.start_params)}
        with progress("Searching", request.disp) as tick:
            options = replace(request.settings.options, mapper=Workers(request.n_jobs), tick=tick)
            fitted = estimate(self._parameters, self._kernel, request.settings, options, **starts)
        return MixResults(self, fitted)

    def _start(self, params: Any) -> Any:
        x, layout = self._inward(params), self._parameters.layout
        low, high = self._parameters.bounds.T
        if np.any((layout.shape(x) < low - 1e-9) | (layout.shape(x) > high + 1e-9)):
            raise ValueError("start_params puts lmbda or gamma outside its bounds.")
        layout.shape(x)[:] = np.clip(layout.shape(x), low, high)
        return layout.tidy(x)

    def select_k(self, k_max: int = 10, criterion: str = "bic", **fit_kwargs: Any) -> KSelection:
        """
        Fit K = 1 to ``k_max`` mass points, and choose among them.

        A fit that is a likelihood spike, or has not converged, is never chosen.

        Parameters
        ----------
        k_max : int
            The largest K; no more than the number of groups is tried.
        criterion : {"bic", "aic", "bic_groups", "icl"}
            The criterion to minimise.
        **fit_kwargs
            Keywords of `fit`. ``n_jobs`` fits several K at once.

        Returns
        -------
        KSelection
            The table of fits, and the best.
        """
        k_max = arguments.whole("k_max", k_max, arguments.MAX_K)
        arguments.choice("criterion", criterion, CRITERIA)
        settings, start_params, n_jobs, disp = self._request(**fit_kwargs)
        if start_params is not None:
            raise ValueError("start_params cannot serve several values of K.")
        k_max = min(k_max, self.n_groups) if self._parameters.mixing.free else k_max
        models = [self._variant(k=k) for k in range(1, k_max + 1)]
        tasks = [(model._parameters, self._kernel, settings, settings.options) for model in models]
        with progress("Choosing K", disp, k_max) as tick:
            fits = Workers(n_jobs, tick)(estimate, tasks)
        for i in range(1, k_max if self._parameters.mixing.free and not settings.published else 0):
            fits[i] = models[i - 1]._no_worse(fits[i - 1], fits[i], models[i])
        results = {
            m.k_mass: MixResults(m, fit)._wrapped() for m, fit in zip(models, fits, strict=True)
        }
        selection = KSelection(results, criterion)
        selection.best._announced()
        return selection

    @np.errstate(all="ignore")
    def _no_worse(self, own: Estimate, larger: Estimate, model: MixModel) -> Estimate:
        """The fit with one more point, redone if this model's solution leads higher."""
        problem, seeds = resampling.larger(Problem.of(self._parameters, self._kernel), own.x)
        if problem.em(seeds, 3).llf.max() <= larger.llf + 1e-7:
            return larger
        settings = larger.settings
        return estimate(model._parameters, self._kernel, settings, settings.options, seeds=seeds)


class LambdaModel(MixModel):
    """A mixture model with a power λ."""

    def profile_lmbda(self, grid: Any = None, **fit_kwargs: Any) -> LambdaProfile:
        """
        Maximise the likelihood at each λ of a grid.

        λ is estimated here even if the model fixes it.

        Parameters
        ----------
        grid : array_like, optional
            Values of λ; their range replaces ``lmbda_bounds``. The default has
            step 0.1 across the bounds.
        **fit_kwargs
            Keywords of `fit`.

        Returns
        -------
        LambdaProfile
            The profile. Its maximum is a grid point in the published
            procedure, and lies anywhere in the grid's range otherwise.
        """
        request = self._request(**fit_kwargs)
        grid = lmbda_grid(*self._parameters.ranges[0]) if grid is None else arguments.grid(grid, 2)
        model = self._with_lmbda(None, (grid[0], grid[-1]))
        results = model._fit(request, grid=grid)
        results._tabulate(grid, request.n_jobs, request.disp)
        if results._curve.excess > 1e-6 and not request.settings.published:
            found = results._profiler.solutions
            results, curve = (
                model._fit(request._replace(start_params=None), seeds=found.best().x),
                results._curve,
            )
            results._curve.record(grid, *curve.at(grid), searched=True)
        results._grid = grid
        return results._announced().profile
