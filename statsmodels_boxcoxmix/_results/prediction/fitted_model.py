"""What predictions, effects and means need to know of a fit, whichever class made it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._inference.prediction.forecasts import History
from ..._inference.prediction.linearization import Linearized
from ..._inference.prediction.posterior import GroupEffects
from ..._inference.prediction.predictor import Predictor
from ..._inputs.sample import Sample
from ..._inputs.targets import Reader, Target
from ..._likelihood.parameters import Parametrization
from ..._runtime import quietly, warn
from ..._types import Array

# Rows of new groups and rows of known ones, each with their places among a target's complete rows.
Parts = list[tuple[Array, Predictor]]
# From a fit and the covariance of its vector: estimates, and their covariance or their variances.
Measure = Callable[["FittedModel", Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Errors:
    """A fit's uncertainty."""

    covariance: Array  # of the internal vector, λ included
    df: int | None = None  # of Student's t for a known group; None for the normal
    population_df: int | None = None  # the same for what is averaged over the mixing distribution
    sigma_factor: float = 1.0  # with ``df``: widens σ for a new observation's interval
    flat: Array | None = None  # under separation, the directions that have no information
    unidentified: tuple[int, ...] = ()  # the coefficients that have no standard error
    notes: tuple[str, ...] = ()  # cautions on the intervals of raw-scale averages
    # Applies a measure in place of ``covariance``, for errors that also consult other fits.
    widened: Callable[[Measure], tuple[Array, Array]] | None = None

    def of(self, fit: FittedModel, measure: Measure) -> tuple[Array, Array]:
        return measure(fit, self.covariance) if self.widened is None else self.widened(measure)


@dataclass(frozen=True)
class FittedModel:
    """A parameter vector, with the way to read rows. What is costly comes from a function."""

    reader: Reader
    x: Array
    # The posterior of each fitted group; without groups, of each row. If the argument is true,
    # it comes with its `GroupEffects.drift`, which standard errors need.
    group_effects: Callable[[bool], GroupEffects]
    errors: Callable[[], Errors]
    flags: tuple[str, ...] = ()
    bias_notes: Callable[[], tuple[str, ...]] = tuple  # why means and effects may be biased
    # Under correlated errors or nesting, what the groups' rows say; the argument is as above.
    history: Callable[[bool], History | None] = lambda drift: None

    @property
    def parameters(self) -> Parametrization:
        return self.reader.parameters

    @property
    def sample(self) -> Sample:
        return self.reader.sample

    def predictor(self, target: Target, drift: bool = False) -> Predictor:
        """A target's rows under the mixing distribution, or with their fixed effects."""
        posterior = self.fixed_effects(target.groups, drift)
        if posterior is not None and np.any(target.groups < 0) and self._average_misleads:
            warn(
                "Under mixing='fixed', a row of no fitted group gets the average intercept "
                "whatever its covariates. That is biased where the intercepts are correlated with "
                "the covariates. Give each row a fitted group, or refit with mundlak=True to "
                "predict for new groups.",
                SpecificationWarning,
            )
        return Predictor(self.parameters, self.x, target.exog, target.values, posterior)

    @cached_property
    def _average_misleads(self) -> bool:
        """Whether the fixed effects clearly follow the covariates, or no data are left to tell."""
        if self.sample.rows is None:
            return True
        own = self.reader.read(None, False, {})
        effects = self.group_effects(False)
        eta = Predictor(self.parameters, self.x, own.exog, own.values, effects[own.groups]).eta()
        intercepts = effects.mean[0]
        from_covariates = np.bincount(own.groups, eta) / np.bincount(own.groups) - intercepts
        if len(intercepts) < 3 or np.ptp(from_covariates) <= 1e-8 * np.ptp(intercepts):
            return False
        test = stats.linregress(from_covariates, intercepts)
        return bool(test.pvalue < 0.01 and abs(test.rvalue) > 0.3)

    def fixed_effects(self, groups: Array, drift: bool) -> GroupEffects | None:
        """Those of these groups, where -1 is a new one; None if the effects are random."""
        if not self.parameters.mixing.conditional:
            return None
        return self.group_effects(drift).with_new_group()[groups]

    def posterior(self, target: Target, rows: Array, drift: bool) -> GroupEffects:
        """For some rows of known groups, the distribution of each row's random effects."""
        return self.group_effects(drift)[target.groups[rows]]

    def effect_errors(
        self, linearized: Linearized, weights: sparse.csr_array, groups: Array
    ) -> sparse.csr_array | None:
        """A matrix L, such that the errors of known groups' effects add LL' to weighted sums'."""
        if linearized.rows.posterior is None:
            return None
        count, units = self.sample.n_groups + 1, self.sample.inner_labels  # the last is a new group
        return linearized.group_errors(
            weights, groups % count, count, 0 if units is None else len(units)
        )

    def parts(self, target: Target, drift: bool = False) -> Parts:
        """A target's rows, those of known groups with their posteriors.

        Every prediction, mean, residual and density gets its rows from here.
        """
        rows = self.predictor(target, drift)
        if rows.posterior is not None:
            return [(np.arange(len(rows)), rows)]
        known, new = np.flatnonzero(target.groups >= 0), np.flatnonzero(target.groups < 0)
        if not known.size:
            return [(new, rows)]
        posterior = self.posterior(target, known, drift)
        own = replace(rows[known] if new.size else rows, posterior=posterior)
        own = self._with_history(own, target, known, drift)
        return [(new, rows[new]), (known, own)] if new.size else [(known, own)]

    def _with_history(
        self, rows: Predictor, target: Target, known: Array, drift: bool
    ) -> Predictor:
        """Known groups' rows, with their inner units' effects or the forecasts of their errors."""
        role = next((role for role in ("inner", "steps", "time") if role in target.extras), None)
        if role is None or (history := self.history(drift)) is None:
            return rows
        groups, keys = target.groups[known], target.extras[role][known]
        return history.applied(
            rows, groups, history.later(groups, keys) if role == "steps" else keys
        )

    def own_rows(self, marginal: bool = False) -> Predictor:
        """The fit's own rows; with frequency weights, these are among them as "counts"."""
        target = self.reader.read(None, marginal, {})
        with quietly():  # the warning on new groups is for the user's own predictions
            ((_, rows),) = self.parts(target)
        if (counts := target.extras.get("freq_weights")) is None:
            return rows
        return replace(rows, rows={**rows.rows, "counts": counts})


def in_order(
    parts: Iterable[tuple[Array, Predictor]], function: Callable[[Array, Predictor], Array]
) -> Array:
    """A function of each part's places and rows, in the target's order along the last axis."""
    places, values = zip(*((at, function(at, rows)) for at, rows in parts), strict=True)
    if len(values) == 1:
        return values[0]
    return np.concatenate(values, axis=-1)[..., np.argsort(np.concatenate(places))]
