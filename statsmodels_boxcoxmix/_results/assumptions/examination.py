"""The checks of one fit: each test, how much its fault matters, and whether to flag it."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._inference.assumptions import residual_tests
from ..._inference.assumptions.extended_model import Addition, ExtendedModel, Test
from ..._inference.assumptions.residual_tests import Lagged
from ..._types import Array
from ..members.prediction_members import PredictionMembers
from . import advice
from .additions import additions_for, variables_of
from .checked_rows import checked_rows
from .consequences import Consequences
from .lagged_residuals import lagged_residuals

CHECKS = ("serial", "heteroskedastic", "correlated_effects", "nonlinear", "miscalibrated")
LEVEL = 0.01
_UNSOUND = {"collapsed", "rounding", "binary", "separation", "spike", "not_converged"}


class Finding(NamedTuple):
    """The result of one check."""

    test: Test | None  # None if the check does not apply
    matters: bool
    fault: str  # what was found, or why the check does not apply
    consequence: str = ""
    cure: str = ""

    @property
    def raised(self) -> bool:
        return self.test is not None and self.test.pvalue < LEVEL and self.matters

    @property
    def sentence(self) -> str:
        return f"{self.cure}: {self.fault}. {self.consequence}."


class Examination:
    """The checks of a fit that has its data. Each is made when it is asked for."""

    def __init__(self, res: PredictionMembers) -> None:
        self.res, self.parameters, self.rows = res, res._parameters, checked_rows(res)
        # With too many variables to test, those with the clearest effects are taken.
        variances = np.diag(res._estimate.covariance)[self.parameters.where("coef")]
        clarity = np.nan_to_num(res.fe_params**2 / variances)
        variables = variables_of(res._sample, self.parameters)
        self.variables = sorted(variables, key=lambda own: -clarity[own.columns].max())
        self.additions = additions_for(self.variables, self.parameters, self.rows)

    @cached_property
    def model(self) -> ExtendedModel:
        rows = self.rows
        return ExtendedModel(rows.problem, self.res._estimate.x, self.additions, rows.clusters)

    @cached_property
    def consequences(self) -> Consequences:
        return Consequences(self.res, self.rows, self.model, self.variables)

    def of(self, fault: str) -> list[Addition]:
        return [own for own in self.additions if own.fault == fault]

    def culprits(self, fault: str) -> list[Addition]:
        """The variables whose own tests reject, the clearest first; or else that one alone."""
        tests = {own: self.model.test([own]) for own in self.of(fault)}
        ranked = sorted(tests, key=lambda own: (tests[own].pvalue, -tests[own].statistic))
        return [own for own in ranked if tests[own].pvalue < LEVEL] or ranked[:1]

    def _log_suffices(self, curve: Addition) -> bool:
        """Whether the variable and its spline are needless beside its logarithm."""
        basis, (j,) = self.parameters.basis, curve.columns
        if not curve.has_log or j in basis.random:
            return False
        contrasts = np.eye(len(self.model.estimate))[self.model.places[curve]]
        contrasts[0] = 0
        contrasts[0, self.model.own_places[: len(basis.fixed)]] = basis.inverse[j, basis.fixed]
        contrasts[0] /= np.linalg.norm(contrasts[0])
        return self.model.test([curve], contrasts).pvalue > LEVEL

    def _by_extension(self, fault: str, thorough: bool) -> Finding | None:
        if not (additions := self.of(fault)) or not np.isfinite(self.model.top.llf):
            return Finding(None, False, advice.why_not(fault, self.res._sample, self.parameters))
        # The robust test takes longer and never has the smaller p-value, so it comes second.
        if not thorough and any(
            self.model.test(additions, robust=robust).pvalue >= LEVEL for robust in (False, True)
        ):
            return None
        culprits, sample = self.culprits(fault), self.res._sample
        cure_adds = additions if fault == "correlated_effects" else culprits
        move = self.consequences.largest_move(cure_adds, with_effects=self.calibration.raised)
        names = [own.name for own in culprits]
        if fault == "heteroskedastic":
            found, cure = advice.for_sigma(names, sample, self.parameters)
        elif fault == "correlated_effects":
            found, cure = advice.for_effects(names, sample, self.parameters)
        else:
            exog = self.rows.predictor.exog
            curves = [
                advice.Curve(
                    own.name, self._log_suffices(own), len(np.unique(exog[:, own.columns]))
                )
                for own in culprits
            ]
            found, cure = advice.for_curves(curves, sample)
        test = self.model.test(additions)
        found = "no clear sign that " * (test.pvalue >= LEVEL) + found
        return Finding(test, move.size > 1, found, advice.of_move(move), cure)

    @cached_property
    def _row_clusters(self) -> Array | None:
        design, clusters = self.rows.design, self.rows.clusters
        if clusters is None and design.grouped and design.n_groups > 2:
            clusters = np.arange(design.n_groups)
        return None if clusters is None else design.spread(clusters)

    @cached_property
    def calibration(self) -> Finding:
        y, fitted = self.rows.problem.kernel.rows["y"], self.rows.predictor.mean()
        counts = self.rows.counts
        if self.parameters.response.discrete:  # a binomial's proportions count by their trials
            counts = counts * self.rows.predictor.rows.get("weights", 1.0)
        # Drop-out at random moves the data's mean and not the model's, so the two must also
        # differ in the first rows, which every group has.
        design = self.rows.design
        first = np.arange(len(y)) - design.spread(design.starts) < design.sizes.min()
        finite, clusters = np.nan_to_num(fitted, posinf=1e300), self._row_clusters
        tests = [
            residual_tests.equal_means(y, finite, own, clusters) for own in (counts, counts * first)
        ]
        test = max(tests, key=lambda own: own.pvalue)
        observed, expected, size = np.average([y, fitted, np.abs(y)], 1, counts)
        words = advice.for_calibration(observed, expected, self.res._sample, self.parameters)
        return Finding(test, bool(abs(expected - observed) > 0.1 * size), *words)

    @cached_property
    def lagged(self) -> Lagged | None:
        return lagged_residuals(self.res, self.rows, [own.values for own in self.of("nonlinear")])

    def _serial(self) -> Finding:
        if self.lagged is None:
            return Finding(None, False, advice.why_not("serial", self.res._sample, self.parameters))
        correlation = self.lagged.correlation
        words = advice.for_serial(correlation, self.res._sample, self.parameters)
        return Finding(self.lagged.test, abs(correlation) > 0.1, *words)


@np.errstate(all="ignore")
def findings(res: PredictionMembers, thorough: bool) -> tuple[dict[str, Finding], int]:
    """The result of every check, and the number of rows that they were made on.

    Unless ``thorough``, checks that cannot raise a flag may be left out.
    """
    if unsound := _UNSOUND.intersection(res._estimate.flags):
        reason = f"the fit has the flag {min(unsound)!r}, which must be mended first"
        return dict.fromkeys(CHECKS, Finding(None, False, reason)), res._sample.n_rows
    own = Examination(res)
    found: dict[str, Finding | None] = {"serial": own._serial() if thorough else None}
    found |= {fault: own._by_extension(fault, thorough) for fault in CHECKS[1:-1]}
    found["miscalibrated"] = calibration = own.calibration
    if any(one and one.raised for name, one in found.items() if name in CHECKS[1:-1]):
        found["miscalibrated"] = calibration._replace(cure=advice.after_others(calibration.cure))
    return {name: one for name, one in found.items() if one is not None}, len(own.rows.places)
