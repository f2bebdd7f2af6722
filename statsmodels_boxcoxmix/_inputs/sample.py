"""The rows that a model is fitted to, with their names and groups."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import RemovedDataError
from .._types import Array
from . import arguments, columns
from .formulas.formula import Formula
from .mundlak import GroupMeans
from .times import TimeScale


@dataclass
class Rows:
    """Everything that grows with the data."""

    index: pd.Index
    endog: Array  # n × responses
    exog: Array  # with its constant column, if it has one
    codes: Array | None  # group numbers
    extras: dict[str, Array]  # weights, offsets and the like
    variables: pd.DataFrame | None = None  # the columns of the data that the covariates read
    sides: dict[str, Array] = field(default_factory=dict)  # the designs of further formulas
    inner_codes: Array | None = None  # the numbers of the units that are nested in the groups
    # The data as they were given, which are never saved, and the positions in them of these rows
    # (None for all). For arrays it is a frame with their index and no columns.
    frame: pd.DataFrame | None = None
    positions: Array | None = None

    def offset(self) -> Array:
        """The offset, with the log of any exposure."""
        offset = self.extras.get("offset", np.zeros(len(self.index)))
        if (exposure := self.extras.get("exposure")) is None:
            return offset
        columns.require(~(exposure <= 0), exposure, self.index, "'exposure' is not positive")
        return offset + np.log(exposure)


@dataclass
class Sample:
    """Complete, finite rows with their names; ``rows`` is None once data are removed."""

    rows: Rows | None
    n_rows: int
    endog_names: list[str]
    exog_names: list[str]
    labels: pd.Index | None  # of the groups
    sources: dict[str, Any]  # the column, or None, that gave the groups and each extra
    formula: Formula | None
    pandas: bool
    digest: str = field(default="")
    # Set if the groups were no column of the data: each group's value in the column that
    # stands for them, under that column's name. It is empty if no column does.
    group_keys: pd.Index | None = None
    sides: dict[str, Formula] = field(default_factory=dict)  # of a hurdle, the masses and σ
    slopes: list[str] = field(default_factory=list)  # the columns with random coefficients
    total: int | None = None  # of the frequency weights, if there are any
    correlation: str | None = None  # of a group's errors
    # How the user's times became the extra "time". Without it, that extra counts a group's rows.
    time_scale: TimeScale | None = None
    inner_name: str | None = None  # the column of a second grouping factor, nested in the groups
    inner_labels: pd.MultiIndex | None = None  # of its units: the group's label, then their own
    inner_slopes: list[str] = field(default_factory=list)  # as ``slopes``, for those units
    mundlak: GroupMeans | None = None  # with mundlak=True: the last columns of the design
    # Under fixed effects: the variables that are constant within groups, but enter interactions.
    interacting: list[str] = field(default_factory=list)
    typical_weight: float | None = None  # the median of any var_weights, once the rows are gone

    @property
    def nobs(self) -> int:
        return self.total or self.n_rows

    @property
    def grouped(self) -> bool:
        return self.n_groups < self.nobs

    @property
    def n_groups(self) -> int:
        return self.nobs if self.labels is None else len(self.labels)

    @property
    def data(self) -> Rows:
        if self.rows is None:
            raise RemovedDataError("This needs the data, which remove_data() has discarded.")
        return self.rows

    @property
    def formulas(self) -> list[Formula]:
        """Every formula that makes covariates."""
        return [] if self.formula is None else [self.formula, *self.sides.values()]

    def fingerprint(self) -> str:
        """Identifies the response's values, in any order."""
        if not self.digest and self.rows is not None:
            values, counts = self.rows.endog + 0.0, self.rows.extras.get("freq_weights")
            if counts is not None:  # as the repeated rows', where those can be held
                few = self.nobs <= arguments.MAX_CELLS // 10
                values = values.repeat(counts.astype(int), 0) if few else np.c_[values, counts]
            values = np.sort(values, axis=0).astype("<f8")
            self.digest = hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()
        return self.digest

    def without_rows(self) -> Sample:
        weights = None if self.rows is None else self.rows.extras.get("var_weights")
        typical = self.typical_weight if weights is None else float(np.median(weights))
        return replace(self, rows=None, digest=self.fingerprint(), typical_weight=typical)

    def with_group_means(self) -> Sample:
        """This sample with Mundlak's means after its covariates. There may be none to add."""
        rows = self.data
        if rows.codes is None or not self.grouped:
            raise ValueError("mundlak=True adds group means, so it needs groups of several rows.")
        # A row counts as the observations that it stands for, which for a binomial are its trials.
        weights = rows.endog.sum(1) if rows.endog.shape[1] == 2 else np.ones(len(rows.codes))
        weights = weights * rows.extras.get("var_weights", 1) * rows.extras.get("freq_weights", 1)
        means = GroupMeans.of(rows.exog, self.exog_names, rows.codes, weights)
        if self.formula is not None and rows.variables is not None:
            means = means.with_interactions(self.formula, rows.variables, rows.codes, weights)
        rows = replace(rows, exog=np.hstack([rows.exog, means.means[rows.codes]]))
        return replace(self, rows=rows, exog_names=self.exog_names + means.names, mundlak=means)
