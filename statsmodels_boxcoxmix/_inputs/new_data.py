"""New rows, read the way that a sample's own were."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._runtime import warn
from .._types import Array
from . import columns
from .columns import as_matrix, as_table
from .covariate_columns import picked
from .sample import Sample


def mean_names(sample: Sample) -> list[str]:
    """Mundlak's columns, which end the design."""
    return [] if sample.mundlak is None else sample.mundlak.names


class NewData(NamedTuple):
    """A user's table; ``named`` says whether its columns have names."""

    sample: Sample
    frame: pd.DataFrame
    named: bool
    # Mundlak's means, which stay as they are when variables change. Under a formula they are the
    # `GroupMeans.partial_means`, if there are any.
    means: Array | None = None

    @classmethod
    def read(cls, sample: Sample, data: Any) -> NewData:
        if sample.formula is not None:
            inputs = {
                name
                for own in sample.formulas
                for factor in own.factors.values()
                for name in factor.inputs
            }
            one_column = isinstance(data, pd.Series) and data.name in inputs
            return cls(sample, data.to_frame() if one_column else columns.as_frame(data), True)
        return cls(sample, *as_table(data, "exog"))

    def take(self, rows: Array) -> NewData:
        means = None if self.means is None else self.means[rows]
        return self._replace(frame=self.frame.iloc[rows], means=means)

    def exog(self, names: list[str]) -> Array:
        """The named columns of the design, NaN in rows with missing values."""
        if self.means is None:
            return self._columns(names)
        own = [name for name in names if name not in mean_names(self.sample)]
        formula, mundlak, means = self.sample.formula, self.sample.mundlak, self.means
        if formula is not None and mundlak is not None and mundlak.group_level:
            means = means * mundlak.multipliers(formula, self.frame)
        whole, every = np.hstack([self._columns(own), means]), own + mean_names(self.sample)
        return whole[:, [every.index(name) for name in names]]

    def _columns(self, names: list[str]) -> Array:
        every, frame = self.sample.exog_names, self.frame
        if self.sample.formula is not None:
            exog = picked(self.sample.formula.exog(frame), self.sample.formula.column_names, names)
        elif self.named and (self.sample.pandas or set(names) <= set(map(str, frame.columns))):
            frame = frame.rename(columns=str)
            exog = np.array([columns.numeric(columns.column(frame, n), n) for n in names])
            exog = exog.reshape(len(names), len(frame)).T
        else:
            without_means = every[: len(every) - len(mean_names(self.sample))]
            layouts = [own for own in (every, names, without_means) if len(own) == frame.shape[1]]
            if not layouts:
                raise ValueError(f"exog has {frame.shape[1]} columns, but the model has {every!r}.")
            exog = as_matrix(frame, layouts[0])[:, [layouts[0].index(name) for name in names]]
        for j in np.flatnonzero(np.isinf(exog).any(0)):
            good = ~np.isinf(exog[:, j])
            columns.require(good, exog[:, j], frame.index, f"{names[j]!r} is not finite")
        return exog

    def with_means(self, names: list[str], groups: Any, weights: Array) -> NewData:
        """With Mundlak's means for a model of these covariates, unless a design brings its own."""
        sample, mundlak = self.sample, self.sample.mundlak
        if mundlak is None or not mundlak.names:
            return self
        has_all = set(mundlak.names) <= set(self.frame.columns) or (
            not self.named and self.frame.shape[1] == len(sample.exog_names)
        )
        if sample.formula is None and has_all:
            return self._replace(means=self._columns(names)[:, -len(mundlak.names) :])
        if sample.formula is not None:
            design = sample.formula.exog(self.frame, without=mundlak.group_level)
        else:
            own = [name for name in names if name not in mundlak.names]
            design = np.ones((len(self.frame), len(sample.exog_names) - len(mundlak.names)))
            design[:, [sample.exog_names.index(name) for name in own]] = self._columns(own)
        places = codes = None
        if sample.labels is not None and (labels := self.vector("groups", groups)) is not None:
            places, codes = columns.positions(sample.labels, labels), pd.factorize(labels)[0]
        partial = sample.formula is not None
        return self._replace(means=mundlak.columns(design, places, codes, weights, partial))

    def sides(self) -> dict[str, Array]:
        """The designs of the sample's further formulas."""
        if self.sample.sides and self.sample.formula is None:
            raise ValueError("A model with several formulas needs the data, not a design matrix.")
        return {name: formula.exog(self.frame) for name, formula in self.sample.sides.items()}

    def endog(self) -> Array:
        if self.sample.formula is not None:
            return self.sample.formula.endog(self.frame)
        frame, names = self.frame.rename(columns=str), self.sample.endog_names
        return np.array([columns.numeric(columns.column(frame, name), name) for name in names]).T

    def trials(self) -> Array | None:
        """Successes plus failures, where the data hold both."""
        formula = self.sample.formula
        needed = (
            self.sample.endog_names
            if formula is None
            else [n for f in formula.responses for n in f.inputs]
        )
        if (
            len(self.sample.endog_names) != 2
            or not needed
            or not set(needed) <= set(self.frame.columns)
        ):
            return None
        return np.nan_to_num(self.endog().sum(1), nan=1.0)

    def vector(self, role: str, given: Any) -> pd.Series | None:
        """Groups or an extra: as given, or from the column that the sample's came from."""
        if given is None:
            source = self.sample.sources.get(role)
            if columns.has_column(self.frame, source):
                return columns.column(self.frame, source)
            return self._groups_by_key() if role == "groups" else None
        if isinstance(given, str) and (role != "groups" or given in self.frame.columns):
            return columns.column(self.frame, given)
        values = [given] * len(self.frame) if np.ndim(given) == 0 else given
        return columns.aligned(values, self.frame.index, role, self.named)

    def _groups_by_key(self) -> pd.Series | None:
        """The groups, from the column that the sample's were made from."""
        keys, labels = self.sample.group_keys, self.sample.labels
        if keys is None or labels is None or not columns.has_column(self.frame, keys.name):
            return None
        values = columns.column(self.frame, keys.name)
        if keys.astype(str).tolist() == labels.tolist() and values.isin(labels).any():
            return values  # made into text, as the sample's were
        places = columns.positions(keys, values)
        # An unseen value must not pass for a known group's label.
        unseen = (f"{keys.name} = " + values.astype(str)).where(values.notna()).to_numpy(object)
        found = np.where(places >= 0, labels.to_numpy(object)[places], unseen)
        return pd.Series(found, values.index, object, keys.name)

    def group_places(self, given: Any, marginal: bool) -> Array | None:
        """Each row's place among the sample's groups, or -1; None to predict without groups."""
        sample = self.sample
        if marginal or sample.labels is None:
            return None
        if (groups := self.vector("groups", given)) is not None:
            return columns.positions(sample.labels, groups)
        # Leaving out the column that the model was told of is a way to ask for no groups.
        unnamed = sample.group_keys is not None or sample.sources.get("groups") is None
        # So is passing the design's columns and nothing else.
        if (
            unnamed
            and self.named
            and not set(map(str, self.frame.columns)) <= set(sample.exog_names)
        ):
            warn(
                "The model's groups were given as values, and no column of the new data is known "
                "to hold them, so these predictions leave out the group effects. Pass groups= "
                "for the new rows, or marginal=True if that is what you want.",
                ValueWarning,
            )
        return None
