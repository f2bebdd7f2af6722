"""Mundlak's device: the covariates' group means as further covariates.

The means take up any linear dependence of the random effects on the covariates, so the other
coefficients are estimated from changes within groups.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from .._runtime import warn
from .._types import Array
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

    def columns(
        self, design: Array, places: Array | None, codes: Array | None, weights: Array | None = None
    ) -> Array:
        """The means for new rows: a known group's fitted ones, or else those of its new rows.

        ``design`` lacks the means, and may have rows of NaN. ``places`` are the rows' places
        among the fitted groups, or -1. ``codes`` number the new rows' own groups; a row with -1
        is a group by itself, as every row is without ``codes``.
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
            own = np.ones(new.sum()) if weights is None else np.nan_to_num(weights[new])
            values[new] = _means(values[new], codes[new], own)[codes[new]]
        values[places >= 0] = self.means[places[places >= 0]]
        return values
