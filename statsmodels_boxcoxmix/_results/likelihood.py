"""Inference from the likelihood itself: the profile of λ, and ratio tests."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._fitting.search.multistart import lmbda_grid
from .._inference.curve import Curve
from .._inference.profiler import Profiler
from .._inputs import arguments
from .._inputs.sample import Sample
from .._likelihood.layout import Runs
from .._runtime import RemovedDataError, Workers, progress
from .._types import Array
from .fit import FitResults
from .lr import Calibration, LRTest
from .profile import LambdaProfile, check_peak


class NoProfileError(ValueError, AttributeError):
    """An AttributeError too, so that ``hasattr(res, "profile")`` works."""


class LikelihoodResults(FitResults):
    """The members of `MixResults` that refit the model at other values of λ."""

    _grid: Array | None = None

    @property
    def _sample(self) -> Sample:
        return self.model._sample

    @property
    def _calibration(self) -> Calibration:
        return Calibration(self.nobs, self.df_resid_inference if self.use_t else None)

    @property
    def _has_profile(self) -> bool:
        return bool(self._parameters.free[:1].any())

    def _require_profile(self) -> None:
        if not self._has_profile:
            raise NoProfileError(
                "This model has no lmbda."
                if self.lmbda is None
                else "lmbda was fixed. Fit with lmbda=None, or use model.profile_lmbda()."
            )

    @cached_property
    def _profiler(self) -> Profiler:
        estimate = self._estimate
        return Profiler(
            self._problem, estimate.settings.options, Runs.join([estimate.others, estimate.best])
        )

    def _evaluate(self, lmbdas: Array, searched: bool) -> tuple[Array, Array]:
        settings = self._estimate.settings
        if not settings.published:
            return self._profiler(lmbdas, searched)
        with np.errstate(all="ignore"):
            runs = settings.recipe(self._parameters, self.model._kernel).run(
                lmbdas, settings.start_tol
            )
        return runs.llf, runs.converged

    @cached_property
    def _curve(self) -> Curve:
        estimate, i = self._estimate, self._parameters.layout.i_lmbda
        low, high = map(float, self._parameters.ranges[0])
        error = np.sqrt(estimate.joint[i, i]) if estimate.joint[i, i] > 0 else 0.25
        curve = Curve(
            float(estimate.x[i]), self.llf, (low, high), float(error), estimate.settings.published
        )
        for runs, searched in ((estimate.others, curve.interpolate), (estimate.best, True)):
            curve.record(runs.x[:, i], runs.llf, runs.converged, searched)
        curve.evaluator = self._evaluate
        return curve

    def _curve_of(self, response: int) -> Curve:
        return self._curve

    def _tabulate(self, grid: Array, n_jobs: Any = 1, disp: bool | None = None) -> None:
        if self._estimate.settings.published or all(map(self._curve.knows, grid)):
            return
        options = self._profiler.options
        with progress("Profiling", disp) as tick:
            self._profiler.options = replace(options, mapper=Workers(n_jobs), tick=tick)
            try:
                self._curve.at(grid)
            finally:
                self._profiler.options = options

    def _tabulated(self, response: int) -> Array:
        """The profile's grid, with every point on it computed."""
        grid = lmbda_grid(*self._curve.bounds) if self._grid is None else self._grid
        self._tabulate(grid)
        return grid

    @property
    def profile(self) -> LambdaProfile:
        """The profile likelihood of λ, where λ was estimated."""
        self._require_profile()
        return LambdaProfile(self)

    def test_lmbda(self, value: float) -> LRTest:
        """
        Test a value of λ by likelihood ratio.

        Parameters
        ----------
        value : float
            λ under the null hypothesis. For a transformed response, 1 is no
            transformation and 0 is the log.

        Returns
        -------
        LRTest
            The statistic, p-value and degrees of freedom.
        """
        self._require_profile()
        value = arguments.number("value", value)
        if self._sample.rows is None and not self._curve.knows(value):
            raise RemovedDataError(
                "After remove_data(), only values on the profile's grid can be tested."
            )
        llf = self._curve.at([value])[0][0]
        check_peak(self._curve)
        return self._calibration.test(self.llf - llf, 1, f"lmbda = {value:g}")

    def compare_lr_test(self, restricted: Any) -> LRTest:
        """
        Test a nested model by likelihood ratio.

        Parameters
        ----------
        restricted : MixResults
            A fit to the same rows and groups with the same K, with fewer
            covariates or with λ fixed.

        Returns
        -------
        LRTest
            The statistic, p-value and degrees of freedom.

        See Also
        --------
        test_k : For different numbers of mass points.
        """
        other = getattr(restricted, "_results", restricted)
        if not isinstance(other, LikelihoodResults):
            raise ValueError(
                "restricted must be the result of one of this package's mixture models."
            )
        self._check_same_rows(other)
        if other.k_mass != self.k_mass:
            raise ValueError(
                f"The fits have different K ({self.k_mass} and {other.k_mass}), where the "
                "chi-squared distribution does not hold. Use test_k."
            )
        if reason := self._not_nested(other):
            raise ValueError(f"The restricted model is not nested in this one: {reason}.")
        if other.llf > self.llf + 1e-4:
            raise ValueError(
                "The restricted fit has the higher likelihood, so this one is a local maximum. "
                "Refit it with start='auto', or with a larger search_reps."
            )
        df = self.df_modelwc - other.df_modelwc
        return self._calibration.test(self.llf - other.llf, df, "the restricted model")

    def _check_same_rows(self, other: LikelihoodResults) -> None:
        own, theirs = self._sample, other._sample
        same = own.fingerprint() == theirs.fingerprint()
        if same and own.rows and theirs.rows:
            same = np.array_equal(own.rows.endog, theirs.rows.endog)
        if not same:
            raise ValueError(
                f"The fits use different rows or responses ({self.nobs} and {other.nobs} rows). "
                "Missing values may have dropped rows from one; fit both to the same rows."
            )

    def _not_nested(self, other: LikelihoodResults) -> str:
        own, theirs = self._parameters, other._parameters
        kinds = [
            (
                type(fit.model),
                fit._parameters.mixing.name,
                [f for f in fit.model._description() if f[0] != "Scale"],
            )
            for fit in (self, other)
        ]
        if kinds[0] != kinds[1]:
            return "the families, links or transformations differ"
        if other.df_modelwc >= self.df_modelwc:
            return "it has no fewer parameters"
        shapes = theirs.layout.shape(other._estimate.x)
        allowed = (own.ranges[:, 0] - 1e-9 <= shapes) & (shapes <= own.ranges[:, 1] + 1e-9)
        if not np.where(own.free, allowed, np.abs(own.fixed - theirs.fixed) < 1e-12).all():
            return "its lmbda or gamma takes values that this one's cannot"
        if self._sample.rows is None or other._sample.rows is None:
            nested = (
                set(theirs.coef_names) <= set(own.coef_names) and other.n_groups == self.n_groups
            )
            return "" if nested else "it has other covariates or groups"
        return self._outside_span(other)

    def _outside_span(self, other: LikelihoodResults) -> str:
        rows, theirs = self.model._rows, other.model._rows
        codes = [np.arange(self.nobs) if r.codes is None else r.codes for r in (rows, theirs)]
        pairs = len(np.unique(codes[0] * self.nobs + codes[1]))
        if self.k_mass > 1 and not pairs == self.n_groups == other.n_groups:
            return "the groups differ"
        basis = self._parameters.basis.project(self.model._exog)
        shift = theirs.offset() - rows.offset()
        needed = np.vstack(
            [other._parameters.basis.project(other.model._exog), shift - shift.mean()]
        )
        left = needed - needed @ basis.T @ basis / self.nobs
        return "it has other covariates or offsets" if np.abs(left).max() > 1e-5 else ""
