"""The times of a group's rows, as numbers: from numbers, dates, periods or the names of visits."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._types import Array
from . import arguments, columns

_DAY = pd.Timedelta(days=1)


@dataclass
class TimeScale:
    """Turns times into numbers, in the same way for the fitted rows and for new ones.

    ``labels`` are the distinct fitted times, in order. ``unit`` is one of:

    ``"number"``
        The times are numbers already.
    ``"month"``, ``"calendar day"``, ``"day"``
        Dates, counted from the first. Months and calendar days are read on the local clock, so
        that a change to summer time leaves the steps whole. A ``"day"`` is 24 hours.
    ``"duration"``
        Timedeltas, in days.
    ``"period"``
        Periods, by their ordinals.
    ``"category"``
        An ordered categorical, by its codes.
    ``"label"``
        Names of visits, by their places in ``labels``. Their distances mean nothing.
    """

    unit: str
    labels: pd.Index

    @classmethod
    def of(cls, values: pd.Series, name: str) -> TimeScale:
        """The scale for some times, none of which is missing."""
        categorical = isinstance(values.dtype, pd.CategoricalDtype)
        if categorical and values.dtype.ordered:
            return cls("category", pd.CategoricalIndex(values.unique().sort_values(), name=name))
        distinct = _typed(pd.Series(values.unique()))
        if unit := _unit_of(distinct):
            return cls(unit, pd.Index(distinct, name=name).unique().sort_values())
        labels = columns.factorize(values, name)[1]
        order = labels if categorical else sorted(labels, key=_natural_order)
        return cls("label", pd.Index(order, name=name, tupleize_cols=False))

    @property
    def visits(self) -> Array:
        """The number that stands for each of ``labels``, ascending."""
        return self.numbers(self.labels.to_series())

    def numbers(self, values: pd.Series) -> Array:
        """Times as floats, NaN where missing."""
        codes, distinct = pd.factorize(values)
        if not len(distinct):
            return np.full(len(values), np.nan)
        return np.append(self._numbers(pd.Series(distinct)), np.nan)[codes]

    def _numbers(self, values: pd.Series) -> Array:
        if self.unit == "number":
            return columns.as_written(values, self.labels.name)
        if self.unit in ("category", "label"):
            return self._places(values)
        try:
            return self._counted(_typed(values))
        except (TypeError, ValueError):
            raise ValueError(
                f"The time {values.tolist()[0]!r} cannot be compared with the fitted times in "
                f"{self.labels.name!r}, such as {self.labels[0]!r}."
            ) from None

    def _places(self, values: pd.Series) -> Array:
        known = self.labels.categories if self.unit == "category" else self.labels
        places = known.get_indexer(pd.Index(values.tolist(), tupleize_cols=False))
        if (places < 0).any():
            raise ValueError(
                f"{self.labels.name!r} has the unseen time {values[places < 0].tolist()[0]!r}; the "
                f"model knows [{arguments.listed(known.tolist())}]."
            )
        return places.astype(float)

    def _counted(self, values: pd.Series) -> Array:
        """Periods, timedeltas or dates in the scale's unit. New data may spell them as text."""
        if values.dtype.kind in "biuf" and self.unit != "period":
            raise TypeError("a bare number has no unit")
        if self.unit == "period":
            if not isinstance(values.dtype, pd.PeriodDtype):
                values = values if values.dtype.kind == "M" else values.astype(str)
            elif values.dtype != self.labels.dtype:
                raise TypeError("periods of another length")
            return pd.PeriodIndex(values, freq=self.labels.freq).asi8.astype(float)
        if self.unit == "duration":
            return np.asarray(pd.to_timedelta(values) / _DAY, float)
        dates = pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601"))
        if (zone := self.labels.tz) is not None and dates.tz is not None:
            dates = dates.tz_convert(zone)
        if self.unit == "day" and zone is not None:
            dates = dates.tz_localize(zone) if dates.tz is None else dates
            return np.asarray((dates - self.labels[0]) / _DAY, float)
        dates, fitted = dates.tz_localize(None), self.labels.tz_localize(None)
        if self.unit == "month":
            return _months(dates, fitted)
        return np.asarray((dates - fitted[0]) / _DAY, float)


def _typed(values: pd.Series) -> pd.Series:
    """Values in the pandas type for what they are, however they were stored."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return values
    values = pd.Series(values.tolist())
    if values.dtype == object and types.infer_dtype(values) in ("date", "datetime"):
        # pandas leaves plain dates as objects, and also times with several offsets from UTC.
        return pd.to_datetime(values, utc=getattr(values[0], "tzinfo", None) is not None)
    return values if isinstance(values.dtype, pd.PeriodDtype) else columns.plain(values)


def _unit_of(values: pd.Series) -> str | None:
    """The unit for these distinct times, or None if they are only names."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return "period"
    if values.dtype.kind != "M":
        return {"m": "duration", **dict.fromkeys("biuf", "number")}.get(values.dtype.kind)
    local = pd.DatetimeIndex(values).tz_localize(None)
    if (local - local.normalize()).nunique() > 1:
        return "day"
    return "calendar day" if _days_from_due(local, local).any() else "month"


def _days_from_due(dates: pd.DatetimeIndex, fitted: pd.DatetimeIndex) -> Array:
    """How far each date is from the day of its month on which the fitted dates fall."""
    day = 31 if fitted.is_month_end.all() else fitted.day.max()
    return np.asarray(dates.day - np.minimum(day, dates.days_in_month))


def _months(dates: pd.DatetimeIndex, fitted: pd.DatetimeIndex) -> Array:
    """Months since the first fitted date. A new date between two of theirs gets a fraction."""
    first = fitted[0]
    part_of_day = ((dates - dates.normalize()) - (first - first.normalize())) / _DAY
    whole = 12 * (dates.year - first.year) + dates.month - first.month
    return np.asarray(whole + (_days_from_due(dates, fitted) + part_of_day) / 31, float)


def _natural_order(label: Any) -> list[Any]:
    """A key that sorts "week 2" before "week 10"."""
    parts = re.split(r"(\d+)", str(label))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def check_distinct(times: Array, codes: Array, labels: pd.Index, given: pd.Series) -> None:
    """Refuse two rows of a group at one time; ``given`` holds the times as the user wrote them."""
    steps = np.diff(codes)
    if np.all((steps > 0) | ((steps == 0) & (np.diff(times) > 0))):
        return
    repeated = pd.DataFrame({"group": codes, "time": times}).duplicated().to_numpy()
    if repeated.any():
        row = int(repeated.argmax())
        tied = given[(codes == codes[row]) & (times == times[row])]
        first, second = tied.index[:2].tolist()
        which = f"Rows {first!r} and {second!r}"
        which = f"Two rows labelled {first!r}" if first == second else which
        more = f", and {repeated.sum() - 1} more rows repeat a time" * int(repeated.sum() > 1)
        raise ValueError(
            f"{which} of the group {labels[[codes[row]]].tolist()[0]!r} are both at time "
            f"{tied.iloc[0]}{more}. A group can have one row at each time: drop or average the "
            "repeats, or check the groups."
        )
