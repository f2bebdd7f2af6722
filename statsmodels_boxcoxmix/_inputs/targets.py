"""The rows for which something is predicted: a fit's own, or new ones."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._families.exponential import Binomial
from .._likelihood.parameters import Parametrization
from .._runtime import warn
from .._types import Array
from . import arguments, columns, covariate_columns, model_input, placing, responses
from .formulas import variables
from .formulas.factors import Factor
from .new_data import NewData, mean_names
from .sample import Sample

OFFSETS = ("offset", "exposure")


class OffsetVariable(NamedTuple):
    """A variable that an offset or an exposure was made from, up to a change of units."""

    name: str
    role: str
    logged: bool  # whether the linear predictor has its log

    def term(self, frame: pd.DataFrame) -> Array:
        values = columns.numeric(frame[self.name], self.name)
        with np.errstate(all="ignore"):
            return np.log(values) if self.logged else values


@dataclass(frozen=True)
class Target:
    """Rows to predict. From ``data`` on, the fields hold only those with no missing value."""

    index: pd.Index
    complete: Array
    labelled: bool  # whether predictions get the index
    data: NewData
    exog: Array  # as `Predictor` takes it
    extras: dict[str, Array]  # by role: offsets, weights, limits and a binomial's "trials"
    groups: Array  # each row's place among the fit's groups, or -1 to use the mixing distribution
    own: bool = False  # whether these are the fit's rows
    assumed_weight: float | None = None  # given to rows without a weight, if the fit's vary

    def __len__(self) -> int:
        return len(self.exog)

    def take(self, rows: Array) -> Target:
        """Some of the complete rows, as a target of their own."""
        data = self.data.take(rows)
        return replace(
            self,
            index=data.frame.index,
            complete=np.ones(len(data.frame), bool),
            data=data,
            exog=self.exog[rows],
            extras={role: values[rows] for role, values in self.extras.items()},
            groups=self.groups[rows],
        )

    def identifiers(self) -> list[Array]:
        """Beside the variables, everything in which two rows must agree to be predicted alike."""
        extras = (values for role, values in self.extras.items() if role != "freq_weights")
        return [self.groups, *extras, *(() if self.data.means is None else self.data.means.T)]

    @property
    def offset(self) -> Array:
        """With the log of any exposure."""
        offset = self.extras.get("offset", np.zeros(len(self)))
        return offset + np.log(self.extras["exposure"]) if "exposure" in self.extras else offset

    @property
    def values(self) -> dict[str, Array]:
        """What a `Predictor` needs beside the covariates."""
        names = {"low": "low", "high": "high", "trials": "weights", "var_weights": "weights"}
        values = {name: self.extras[role] for role, name in names.items() if role in self.extras}
        if "trials" in self.extras and not self.own:  # a new row without trials stands for one
            values["weights"] = np.maximum(self.extras["trials"], 1)
        if any(role in self.extras for role in OFFSETS):
            values["offset"] = self.offset
        return values

    @property
    def counts(self) -> Array:
        """How often each row counts in an average: its frequency, times a binomial's trials."""
        return self.extras.get("freq_weights", np.ones(len(self))) * self.extras.get("trials", 1)


def _numbers(values: pd.Series, role: str) -> Array:
    return (columns.limit if role in ("low", "high") else columns.numeric)(values, role)


def own_column(sample: Sample, name: Any) -> pd.Series:
    """A column of the fit's data that its formulas do not use, on the fit's rows."""
    rows = sample.data
    if sample.labels is not None and name == (sample.sources.get("groups") or "groups"):
        return pd.Series(sample.labels.take(rows.codes), rows.index)
    if rows.frame is None or not len(rows.frame.columns):
        raise ValueError(
            f"{name!r} is not a variable of the model, and this result has no other columns: it "
            "was fitted to arrays, or has been saved. Pass the values, or data that hold them."
        )
    values = columns.column(rows.frame, name)
    return values if rows.positions is None else values.iloc[rows.positions]


def with_gaps(complete: Array, values: Array) -> Array:
    """Values for the complete rows, with NaN for the others."""
    full = np.full(len(complete), np.nan)
    full[complete] = values
    return full


@dataclass(frozen=True)
class Reader:
    """Reads rows the way that a fit's own were read."""

    sample: Sample
    parameters: Parametrization
    keywords: tuple[str, ...] = ("var_weights",)  # those of the model that hold a value a row
    row_digests: Callable[[], Array | None] = lambda: None  # see `placing.steps_ahead`

    def covariates(self, new: NewData, extras: dict[str, Array]) -> Array:
        """As `Predictor` takes them; NaN in rows with missing values."""
        main = new.exog(covariate_columns.main_names(self.parameters))
        return covariate_columns.joined(self.parameters, self.sample, main, new.sides() | extras)

    @property
    def _factors(self) -> list[Factor]:
        return [factor for each in self.sample.formulas for factor in each.factors.values()]

    @cached_property
    def variables(self) -> list[str]:
        """The columns of the data that the covariates are made from."""
        if self.sample.formula is None:
            names = covariate_columns.main_names(self.parameters)
            return [name for name in names if name not in mean_names(self.sample)]
        return list(dict.fromkeys(name for factor in self._factors for name in factor.inputs))

    @cached_property
    def absorbed(self) -> list[str]:
        """The variables with a column that fixed effects have taken the place of."""
        formula, kept = self.sample.formula, {"Intercept", *self.parameters.coef_names}
        if formula is None or not self.parameters.mixing.conditional:
            return []
        terms = zip(formula.terms, formula.term_columns().values(), strict=True)
        lost = (code for term, own in terms if not kept.issuperset(own) for code in term.factors)
        return list(dict.fromkeys(name for code in lost for name in formula.factors[code].inputs))

    def check_estimable(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self.absorbed:
                raise ValueError(
                    f"The fixed effects absorb {name!r}, so its effect cannot be estimated. Use "
                    "mundlak=True with mixing='smooth' for that."
                )
            if name in self.sample.interacting:
                warn(
                    f"{name!r} is constant within groups, so the fixed effects absorb its main "
                    "effect. The estimates take that to be 0, and so depend on the origin or "
                    "reference level of what it interacts with.",
                    ValueWarning,
                )

    def _has_variables(self, target: Target) -> bool:
        """Whether the rows' covariates can be made again from their table."""
        present = set(self.variables) <= set(target.data.frame.columns)
        return present and all(factor.inputs for factor in self._factors)

    def rows_stand_alone(self, target: Target) -> bool:
        """Whether they can also be made for some rows without the others."""
        return self._has_variables(target) and not any(each.context for each in self._factors)

    def check_variables(self, target: Target) -> None:
        """Refuse rows whose variables cannot be given other values."""
        for factor in self._factors:
            if not factor.inputs:
                raise ValueError(
                    f"{factor.code!r} reads no column of the data. For means and effects by "
                    "variable, put its values in the data."
                )
        if not self._has_variables(target):
            raise ValueError(
                "Means and effects by variable need the data's own columns, which this result was "
                "saved without. Pass data=, or fit the model again."
            )
        variables.check_reproduced(
            self.sample, lambda: self.covariates(target.data, target.extras), target.exog
        )

    def read(self, data: Any, marginal: bool, given: Mapping[str, Any]) -> Target:
        """New rows, or without ``data`` the fit's own; ``given`` are the user's keywords."""
        marginal, given = arguments.flag("marginal", marginal), dict(given)
        is_design = not given.pop("transform", True)
        known = ("groups", *self.keywords, *["censored"] * bool(self._limits_by_row))
        known += ("time",) * (self.sample.correlation is not None and "time" in self.sample.sources)
        for name in given:
            if name not in known:
                raise ValueError(f"Unknown keyword {name!r}.{arguments.suggestion(name, known)}")
        given = {name: value for name, value in given.items() if value is not None}
        if data is None:
            return self._own(marginal, given)
        new = NewData.read(replace(self.sample, formula=None) if is_design else self.sample, data)
        return self._new(new, new.named or isinstance(data, pd.Series), marginal, given)

    @property
    def _limits_by_row(self) -> list[str]:
        return [role for role in ("low", "high") if role in self.sample.sources]

    @property
    def _is_binomial(self) -> bool:
        return isinstance(self.parameters.response, Binomial)

    def _own_frame(self) -> pd.DataFrame:
        """What the sample has kept of the data's columns."""
        sample, rows = self.sample, self.sample.data
        if sample.formula is not None and rows.variables is not None:
            frame = rows.variables.set_axis(rows.index)
        else:  # in the oldest files, a formula's variables are known only if they are columns
            frame = pd.DataFrame(rows.exog, rows.index, sample.exog_names, copy=False)
        sources = {
            name: rows.extras[role]
            for role in (*self.keywords, *self._limits_by_row)
            if isinstance(name := sample.sources.get(role), str) and name not in frame
        }
        return frame.assign(**sources)

    def _own(self, marginal: bool, given: Mapping[str, Any]) -> Target:
        sample, rows = self.sample, self.sample.data
        mundlak = sample.mundlak if mean_names(sample) else None
        means = None if mundlak is None else mundlak.fitted(partial=True)[rows.codes]
        data, extras = NewData(sample, self._own_frame(), True, means), dict(rows.extras)
        given = {
            role: own_column(sample, value)
            if role in self.keywords and isinstance(value, str) and value not in data.frame
            else value
            for role, value in given.items()
        }
        if self._is_binomial and rows.endog.shape[1] == 2:
            extras["trials"] = rows.endog.round().sum(1)
        extras |= self._given_extras(data, given, from_columns=False)
        groups = np.arange(sample.n_rows) if rows.codes is None else rows.codes
        if marginal or "groups" in given:
            groups = self._groups(data, marginal, given)
        if "time" in given:
            extras |= placing.times(data, self.parameters.layout, given["time"])
        if rows.inner_codes is not None:
            extras["inner"] = np.where(groups == rows.codes, rows.inner_codes, -1.0)
        exog = covariate_columns.covariates(self.parameters, sample, replace(rows, extras=extras))
        every = np.ones(sample.n_rows, bool)
        target = Target(rows.index, every, sample.pandas, data, exog, extras, groups, own=True)
        return self._checked(self._complete(target) if given else target)

    def _new(self, new: NewData, labelled: bool, marginal: bool, given: dict[str, Any]) -> Target:
        names = covariate_columns.main_names(self.parameters)
        is_vector = new.sample.formula is None and new.frame.shape[1] == 1 < len(names)
        if is_vector and not new.named and (len(self.variables) > 1 or not mean_names(self.sample)):
            new = new._replace(frame=new.frame.T)  # of one row's values
        extras = self._given_extras(new, given, from_columns=True)
        if "var_weights" not in extras and (trials := new.trials()) is not None:
            extras["trials"] = trials
        weights = np.ones(len(new.frame))
        for role in {"freq_weights", "var_weights", "trials"}.intersection(extras):
            weights = weights * extras[role]
        new = new.with_means(names, given.get("groups"), weights)
        assumed = self._fill_weights(extras, len(new.frame))
        extras |= placing.times(new, self.parameters.layout, given.get("time"))
        exog = self.covariates(new, extras)
        every, groups = np.ones(len(exog), bool), self._groups(new, marginal, given)
        extras |= placing.inner_units(new, groups)
        if (groups >= 0).any() and (fitted := self.row_digests()) is not None:
            extras |= placing.steps_ahead(new.frame.index, groups, exog, fitted)
        if new.sample.formula is None:  # the design's columns may have come without names
            new = new._replace(frame=new.frame.assign(**dict(zip(names, exog.T, strict=False))))
        target = Target(new.frame.index, every, labelled, new, exog, extras, groups, False, assumed)
        return self._checked(self._complete(target))

    def _groups(self, new: NewData, marginal: bool, given: Mapping[str, Any]) -> Array:
        places = new.group_places(given.get("groups"), marginal)
        return np.full(len(new.frame), -1) if places is None else places

    def _fill_weights(self, extras: dict[str, Array], n: int) -> float | None:
        """Give a weight to new rows that have none, or 0, which would drop them from a fit.

        A count's is 1. Other weights have an arbitrary unit, so the fit's median is taken, and is
        returned if the fit's weights may vary.
        """
        sample, given = self.sample, extras.get("var_weights", np.zeros(n))
        if "var_weights" not in sample.sources or self._is_binomial or given.all():
            return None
        own = None if sample.rows is None else sample.rows.extras["var_weights"]
        typical = (sample.typical_weight or 1.0) if own is None else float(np.median(own))
        discrete = self.parameters.response.discrete
        extras["var_weights"] = np.where(given == 0, 1.0 if discrete else typical, given)
        return typical if not discrete and (own is None or np.ptp(own)) else None

    def _given_extras(
        self, new: NewData, given: Mapping[str, Any], from_columns: bool
    ) -> dict[str, Array]:
        """From the keywords; with ``from_columns``, else from where the fit's own came."""
        sources, limits = self.sample.sources, model_input.limits(given.get("censored"))
        wanted = {role: given.get(role) for role in self.keywords if from_columns or role in given}
        for role in self._limits_by_row if from_columns or limits else ():
            none = np.inf if role == "high" else -np.inf
            wanted[role] = none if limits and limits[role] is None else limits.get(role)
        for role, other in (OFFSETS, OFFSETS[::-1]):
            if role in given and role not in sources and other not in given:
                wanted.pop(other, None)  # the one is given in place of the other
        extras = {}
        for role, value in wanted.items():
            if (values := new.vector(role, value)) is not None:
                extras[role] = _numbers(values, role)
            elif role in OFFSETS and role in sources:
                message = f"The model has an {role}, but the new data give none; pass {role}=."
                warn(message, ValueWarning)
            elif role in ("low", "high"):
                raise ValueError(
                    f"The model's {role} limit differs by row, and the new data give none. Pass "
                    "censored=(low, high)."
                )
        return extras

    def _complete(self, target: Target) -> Target:
        """Set aside the rows with missing values."""
        complete = ~np.isnan(np.column_stack([target.exog, *target.extras.values()])).any(1)
        if complete.all():
            return target
        return replace(target.take(complete), index=target.index, complete=complete)

    def _checked(self, target: Target) -> Target:
        extras, index = dict(target.extras), target.data.frame.index
        if self._is_binomial and "var_weights" in extras:
            responses.check_counts(extras["var_weights"], "var_weights", index)
            extras["trials"] = extras.pop("var_weights").round()
        for role in {"var_weights", "exposure"}.intersection(extras):
            good = np.isfinite(extras[role]) & (extras[role] > 0)
            columns.require(good, extras[role], index, f"{role!r} is not positive")
        return replace(target, extras=extras)

    def responses(self, target: Target) -> Array:
        """The complete rows' responses as the model records them: NaN where they are missing."""
        endog = self.sample.data.endog[target.complete] if target.own else target.data.endog()
        y = endog[:, 0] / (endog.sum(1).clip(min=1) if endog.shape[1] > 1 else 1)
        limits = getattr(self.parameters.response, "limits", (-np.inf, np.inf))
        return np.clip(y, target.extras.get("low", limits[0]), target.extras.get("high", limits[1]))

    def offset_variables(self, target: Target) -> list[OffsetVariable]:
        """The variables that the offset and the exposure move with."""
        frame, found = target.data.frame, []
        for role in (role for role in OFFSETS if role in target.extras and len(target)):
            given, source = target.extras[role], self.sample.sources.get(role, "")
            given = np.log(given) if role == "exposure" else given
            candidates = [
                OffsetVariable(name, role, logged)
                for name in dict.fromkeys([*self.variables, source])
                if name in frame and columns.plain(frame[name]).dtype.kind in "iuf"
                for logged in ((True,) if role == "exposure" else (False, True))
            ]
            for variable in candidates:
                with np.errstate(invalid="ignore"):
                    gaps = given - variable.term(frame)
                    # Constants are proportional by accident; the tolerance suits float32.
                    proportional = np.ptp(gaps) < 1e-6 * min(1, 1e3 * np.ptp(given))
                if proportional or (variable.name == source and not gaps.any()):
                    found.append(variable)
                    break
        return found

    def assigned(
        self, target: Target, values: Mapping[str, Any], in_offset: list[OffsetVariable]
    ) -> Target:
        """The same rows with other values of some variables, and whatever follows from those."""
        old, frame = target.data.frame, target.data.frame.copy(deep=False)
        for name, value in values.items():
            frame[name] = value
        data, extras = target.data._replace(frame=frame, named=True), dict(target.extras)
        for variable in (variable for variable in in_offset if variable.name in values):
            change, own = variable.term(frame) - variable.term(old), extras[variable.role]
            extras[variable.role] = (
                own + change if variable.role == "offset" else own * np.exp(change)
            )
        for role in {"var_weights", "low", "high"}.intersection(extras):
            if (name := self.sample.sources.get(role, "")) in values:
                extras[role] = _numbers(frame[name], role)
        if self.sample.time_scale and (time := self.sample.sources.get("time", "")) in values:
            extras["time"] = self.sample.time_scale.numbers(frame[time])
        return replace(target, data=data, exog=self.covariates(data, extras), extras=extras)
