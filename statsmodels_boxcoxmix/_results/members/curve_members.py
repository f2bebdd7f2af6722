"""The points of a mixture's profile likelihood, found when they are needed."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._fitting.search import lmbda_grid, samples
from ..._inference import information
from ..._inference.curve import Curve
from ..._inference.profiler import Profiler
from ..._likelihood.layout import Runs
from ..._runtime import Workers, progress
from ..._types import Array
from .covariance_members import CovarianceMembers


class CurveMembers(CovarianceMembers):
    """What a `LambdaProfile` asks of a mixture's results."""

    @cached_property
    def _profiler(self) -> Profiler:
        known = Runs.join([self._estimate.others, self._estimate.best])
        return Profiler(self._problem, self._estimate.settings.options, known)

    def _evaluate(self, lmbdas: Array, searched: bool) -> tuple[Array, Array]:
        settings = self._estimate.settings
        if not settings.published:
            return self._profiler(lmbdas, searched)
        with np.errstate(all="ignore"):
            recipe = settings.recipe(self._parameters, self.model._kernel)
            runs = recipe.run(lmbdas, settings.start_tol)
        return runs.llf, runs.converged

    @cached_property
    def _curve(self) -> Curve:
        """The profile, starting from the points that the search met."""
        fit, layout = self._estimate, self._parameters.layout
        i, (low, high) = layout.i_lmbda, map(float, self._parameters.ranges[0])
        error = float(np.sqrt(information.lmbda_variance(layout, fit.joint) / fit.lmbda_ratio))
        curve = Curve(float(fit.x[i]), self.llf, (low, high), error or 0.25, fit.settings.published)
        for runs, searched in ((fit.others, curve.interpolate), (fit.best, True)):
            curve.record(runs.x[:, i], runs.llf, runs.converged, searched)
        return self._attached(curve)

    def _attached(self, curve: Curve) -> Curve:
        """``curve``, with the means to find more points of this fit's profile."""
        curve.evaluator, curve.rugged = self._evaluate, self._may_hide_ridges
        return curve

    def _may_hide_ridges(self) -> bool:
        """Whether the search may have missed maxima near the peak.

        It scans a fine grid of λ only for mass points, and only on small data.
        """
        mixing = self._parameters.mixing
        if mixing.normal_mixture:
            return self.k_mass > 1 and not self._problem.costly
        points = self.k_mass > 2 and mixing.nonparametric
        return points and not self._estimate.settings.published and len(samples(self._problem)) > 1

    def _curve_of(self, response: int) -> Curve:
        return self._curve

    def _tabulate(self, grid: Array, n_jobs: int | None = 1, disp: bool | None = None) -> None:
        """Compute the profile on a grid."""
        if self._estimate.settings.published or all(map(self._curve.knows, grid)):
            return
        options = self._profiler.options
        with progress("Profiling", disp):
            self._profiler.options = replace(options, mapper=Workers(n_jobs))
            try:
                self._curve.at(grid)
            finally:
                self._profiler.options = options

    def _tabulated(self, response: int) -> Array:
        """The profile's grid, with every point on it computed."""
        grid = lmbda_grid(*self._curve.bounds) if self._grid is None else self._grid
        self._tabulate(grid)
        return grid

    def _detach_profile(self) -> None:
        """Compute what the profile will need once the data are gone."""
        self._curve.at([0.0, 1.0, *self._tabulated(0)])
        for alpha in (0.05, 0.1, 0.01):
            self._curve.level_set(self._calibration.drop(alpha))
        self._curve.evaluator = None
