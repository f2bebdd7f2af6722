"""Mundlak's device: the covariates' group means as further covariates.

The means take up any linear dependence of the random effects on the covariates, so the other
coefficients are estimated from changes within groups.

A group's means stay as they are when a variable changes in one of its rows. A variable z that is
constant within groups can only change for the whole group, so the mean of an interaction ``x:z``
is kept as z times the mean of x. Otherwise the effect of z would depend on the origin of x.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from .._runtime import warn
from .._types import Array
from .columns import varying_within
from .formulas.formula import Formula
from .formulas.terms import Span


def _means(values: Array, codes: Array, weights: Array) -> Array:
    """Each group's weighted mean of each column. Rows count equally if a group has no weight."""
    weights = np.where(np.bincount(codes, weights)[codes] > 0, weights, 1.0)
    shares = weights / np.bincount(codes, weights)[codes]
    return sparse.csc_array((shares, codes, np.arange(len(codes) + 1))) @ values


@dataclass
class GroupMeans:
    """The group means that end a sample's design."""

    names: list[str]
    positions: list[int]  # in the design, of the columns that they are the means of
    means: Array  # groups × names
    # The formula's factors that are constant within groups and enter those columns, and the means
    # of the columns with these factors left out.
    group_level: list[str] = field(default_factory=list)
    partial_means: Array | None = None

    @classmethod
    def of(cls, exog: Array, names: list[str], codes: Array, weights: Array) -> GroupMeans:
        """The means that add something to the design.

        That leaves out columns that are constant within groups, columns with one mean in every
        group, and means that the design or the earlier means determine.
        """
        centre, sizes, p = exog.mean(0), np.bincount(codes), exog.shape[1]
        centred = exog - centre
        means = _means(centred, codes, weights)
        between = means - sizes @ means / len(codes)
        cross = _means(centred, codes, np.ones(len(codes))).T @ (between * sizes[:, None])
        own, their = centred.T @ centred, between.T @ (between * sizes[:, None])
        span, varies = Span(np.block([[own, cross], [cross.T, their]])), np.ptp(exog, axis=0) > 0
        for j in np.flatnonzero(varies).tolist():
            span.grows_by(j)
        differs = varies & (np.diag(their) > 1e-12 * np.diag(own))
        kept = [int(j) for j in np.flatnonzero(differs) if span.grows_by(p + j)]
        labels = [f"mean:{names[j]}" for j in kept]
        labels = [label + "_" * (label in names) for label in labels]
        return cls(labels, kept, (means + centre)[:, kept])

    def with_interactions(
        self, formula: Formula, frame: pd.DataFrame, codes: Array, weights: Array
    ) -> GroupMeans:
        """With `group_level` and `partial_means`, from the variables of the fit's rows."""
        factors, averaged = formula.factors, {formula.column_names[j] for j in self.positions}
        if not all(factor.inputs and factor.context is None for factor in factors.values()):
            return self  # the design cannot be made again from these rows alone
        terms = zip(formula.terms, formula.term_columns().values(), strict=True)
        interactions = [t for t, own in terms if len(t.factors) > 1 and averaged.intersection(own)]
        group_level = [
            code
            for code in dict.fromkeys(code for term in interactions for code in term.factors)
            if not varying_within(frame[factors[code].inputs], codes)
        ]
        if not group_level:
            return self
        partial = formula.exog(frame, without=group_level)[:, self.positions]
        return replace(self, group_level=group_level, partial_means=_means(partial, codes, weights))

    def multipliers(self, formula: Formula, frame: pd.DataFrame) -> Array:
        """What turns `partial_means` into the means, for each row of ``frame``."""
        others = formula.factors.keys() - self.group_level
        return formula.exog(frame, without=others)[:, self.positions]

    def fitted(self, partial: bool) -> Array:
        return self.means if self.partial_means is None or not partial else self.partial_means

    def columns(
        self,
        design: Array,
        places: Array | None,
        codes: Array | None,
        weights: Array,
        partial: bool,
    ) -> Array:
        """The means for new rows: a known group's fitted ones, or else those of its new rows.

        ``design`` lacks the means, and may have rows of NaN. ``places`` are the rows' places
        among the fitted groups, or -1. ``codes`` number the new rows' own groups; a row with -1
        is a group by itself, as every row is without ``codes``. With ``partial``, the design
        and the result both leave out the `group_level` factors.
        """
        values = design[:, self.positions]
        if places is None or codes is None:
            if self.names:
                warn(
                    "With mundlak=True a prediction needs its group's means, and the new data "
                    "have no groups. Each row is taken as a group of its own, so differences "
                    "between rows are not effects within a group. Give the groups, or use "
                    "get_means(at=...).",
                    ValueWarning,
                )
            return values
        new = (places < 0) & (codes >= 0) & ~np.isnan(design).any(1)
        if new.any():
            values[new] = _means(values[new], codes[new], np.nan_to_num(weights[new]))[codes[new]]
        values[places >= 0] = self.fitted(partial)[places[places >= 0]]
        return values
