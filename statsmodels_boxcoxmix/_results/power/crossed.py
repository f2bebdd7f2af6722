"""Predictions for known and new levels of several grouping factors.

A row may belong to a known level of one factor and a new level of another. Its *code* is one
number for its combination of levels, and -1 if all of them are new.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._inference.prediction.linearization import Linearized
from ..._inference.prediction.posterior import GroupEffects
from ..._inputs import columns
from ..._inputs.new_data import NewData
from ..._inputs.targets import Reader, Target
from ..._likelihood.mixed_errors import Posterior, block_diagonal
from ..._types import Array
from ..prediction.fitted_model import FittedModel

_ROWS_AT_ONCE = 2_000  # each needs a dense vector as long as the further factors' effects


@dataclass(frozen=True)
class LevelEffects:
    """The joint posterior of all levels' effects, and what it gives a row's random coefficients.

    Those are the q coefficients of the equivalent mixture, to which every factor adds.
    """

    labels: list[pd.Index]  # for each factor
    maps: list[Array]  # from a factor's own effects to the q coefficients
    covariances: list[Array]  # of a new level's own effects
    posterior: Posterior
    mean: Array  # of the q coefficients over all levels
    places: Array  # of that mean in the mixture's vector
    drift: Array  # the derivatives of the posterior means in that vector

    @property
    def _shape(self) -> list[int]:
        return [len(labels) + 1 for labels in self.labels]

    def codes(self, levels: list[Array]) -> Array:
        """From each row's level of each factor, which is -1 if new."""
        return np.ravel_multi_index([own + 1 for own in levels], self._shape) - 1

    def _levels(self, codes: Array) -> list[Array]:
        return [own - 1 for own in np.unravel_index(codes + 1, self._shape)]

    def _design(self, codes: Array) -> sparse.csr_array:
        """The matrix that takes all the effects to each row's q coefficients (rows q × effects)."""
        blocks = []
        for levels, labels, own in zip(self._levels(codes), self.labels, self.maps, strict=True):
            known = np.flatnonzero(levels >= 0)
            entries = np.ones(len(known)), (known, levels[known])
            blocks.append(sparse.kron(sparse.csr_array(entries, (len(codes), len(labels))), own))
        return sparse.csr_array(sparse.hstack(blocks))

    def _covariance(self, codes: Array) -> Array:
        """The posterior covariance of each row's coefficients (rows × q × q)."""
        posterior, first, levels = self.posterior, self.maps[0], self._levels(codes)[0]
        covariance = (first @ posterior.own[levels] @ first.T) * (levels >= 0)[:, None, None]
        for start in range(0, len(codes) if posterior.root.size else 0, _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            shared = self._design(codes[some]) @ posterior.loadings @ posterior.root
            shared = shared.reshape(len(codes[some]), len(first), -1)
            covariance[some] += shared @ shared.swapaxes(1, 2)
        return covariance

    def of_rows(self, codes: Array, drift: bool) -> GroupEffects:
        codes, rows = np.unique(codes, return_inverse=True)
        design, n, q = self._design(codes), len(codes), len(self.mean)
        atoms = self.mean + (design @ self.posterior.means).reshape(n, q)
        derivatives = unseen = None
        if drift:
            derivatives = (design @ self.drift).reshape(n, q, -1).transpose(1, 2, 0)
            derivatives[np.arange(q), self.places] += 1
        if len(self.labels) > 1:
            each = zip(self.maps, self.covariances, self._levels(codes), strict=True)
            parts = [(m @ own @ m.T)[..., None] * (levels < 0) for m, own, levels in each]
            unseen = np.sum(parts, axis=0)
        covariance = self._covariance(codes).T
        return GroupEffects(np.ones((1, n)), atoms.T[None], covariance, derivatives, unseen)[rows]

    def errors(self, slopes: sparse.csr_array, codes: Array) -> sparse.csr_array:
        """A root of the posterior covariance of some sums of the rows' coefficients.

        ``slopes`` has a row for each sum, and q columns for each of the rows.
        """
        by_effect, posterior = slopes @ self._design(codes), self.posterior
        values, vectors = np.linalg.eigh(posterior.own)
        own = block_diagonal(vectors * np.sqrt(np.maximum(values, 0))[:, None])
        shared = sparse.csr_array(by_effect @ posterior.loadings @ posterior.root)
        return sparse.csr_array(sparse.hstack([by_effect[:, : own.shape[0]] @ own, shared]))


def _levels_in(frame: pd.DataFrame, labels: pd.Index) -> Array:
    """Each row's place among a factor's levels; -1 if it is new, or a column is left out."""
    if not all(columns.has_column(frame, name) for name in labels.names):
        return np.full(len(frame), -1)
    if not isinstance(labels, pd.MultiIndex):
        return columns.positions(labels, columns.column(frame, labels.name))
    each = [
        columns.positions(level, columns.column(frame, name))
        for level, name in zip(labels.levels, labels.names, strict=True)
    ]
    return pd.MultiIndex.from_arrays(labels.codes).get_indexer(pd.MultiIndex.from_arrays(each))


@dataclass(frozen=True, kw_only=True)
class CrossedReader(Reader):
    """Reads each row's code in place of its group."""

    effects: LevelEffects
    own_levels: list[Array]  # of the fit's rows, for each factor

    def _groups(self, new: NewData, marginal: bool, given: Mapping[str, Any]) -> Array:
        if "groups" in given:
            names = list(dict.fromkeys(n for own in self.effects.labels for n in own.names))
            raise ValueError(
                f"The model groups its rows by the columns {names!r}, so groups= is ambiguous. "
                "Put those columns in the new data, and leave one out for a new level."
            )
        if marginal:
            return np.full(len(new.frame), -1)
        return self.effects.codes([_levels_in(new.frame, own) for own in self.effects.labels])

    def _own_frame(self) -> pd.DataFrame:
        """With the grouping columns, which ``by`` may name."""
        frame = super()._own_frame()
        for labels, levels in zip(self.effects.labels, self.own_levels, strict=True):
            for name in (name for name in labels.names if name not in frame):
                frame = frame.assign(**{name: labels.get_level_values(name)[levels]})
        return frame

    def _own(self, marginal: bool, given: Mapping[str, Any]) -> Target:
        target = super()._own(marginal, given)
        if marginal:
            return target
        return replace(target, groups=self.effects.codes(self.own_levels)[target.complete])


@dataclass(frozen=True, kw_only=True)
class CrossedModel(FittedModel):
    """A fit whose rows have a code, and whose levels' posteriors are correlated."""

    effects: LevelEffects

    def posterior(self, target: Target, rows: Array, drift: bool) -> GroupEffects:
        return self.effects.of_rows(target.groups[rows], drift)

    def effect_errors(
        self, linearized: Linearized, weights: sparse.csr_array, groups: Array
    ) -> sparse.csr_array:
        by_row = block_diagonal(linearized.by_effects.T[:, None])
        return self.effects.errors(sparse.csr_array(weights @ by_row), groups)
