"""Where new rows lie within their groups: at which time, or in which inner unit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from .._likelihood.errors.error_blocks import Visits
from .._likelihood.layout import Layout
from .._types import Array
from . import columns, grouping
from .new_data import NewData
from .sample import Rows
from .times import check_distinct


def times(new: NewData, layout: Layout, given: Any) -> dict[str, Array]:
    """The rows' "time", as given or from the fit's column; nothing if the model needs none."""
    sample, visits = new.sample, layout.block(Visits)
    if sample.correlation is None or sample.time_scale is None:
        return {}
    if (values := new.vector("time", given)) is None:
        if visits:
            raise ValueError(
                "Each visit has its own variance, so the new data need their visits: add the "
                f"column {visits.source!r}, or pass time=."
            )
        return {}
    numbers = sample.time_scale.numbers(values)
    if visits and (unseen := ~np.isin(numbers, visits.times) & ~np.isnan(numbers)).any():
        raise ValueError(
            f"{visits.source!r} has the unseen visit {values[unseen].tolist()[0]!r}, whose "
            f"variance is unknown. The model's visits are {', '.join(visits.labels)}."
        )
    return {"time": numbers}


def inner_units(new: NewData, groups: Array) -> dict[str, Array]:
    """The rows' places among the fit's inner units, as "inner"; -1 for a new or unnamed unit."""
    if new.sample.inner_labels is None:
        return {}
    places = grouping.new_inner_places(new.sample, new.frame, groups)
    return {"inner": np.full(len(groups), -1.0) if places is None else places * 1.0}


def digests(index: pd.Index, groups: Array, exog: Array) -> Array:
    """A number for each row, by which a fitted row is known when it is passed again."""
    table = pd.DataFrame(np.column_stack([groups, exog.astype(np.float32) + 0.0]), index)
    return hash_pandas_object(table).to_numpy()


def steps_ahead(index: pd.Index, groups: Array, exog: Array, fitted: Array) -> dict[str, Array]:
    """Without times, new rows follow their group's last by 1, 2, … steps. A fitted row has 0."""
    is_new = pd.Series(~np.isin(digests(index, groups, exog), fitted))
    return {"steps": (is_new.groupby(groups).cumsum() * is_new).to_numpy(float)}


def within_groups(rows: Rows, new: NewData) -> Rows:
    """Whole new groups, with the times or inner units that their likelihood needs."""
    sample, codes = new.sample, np.asarray(rows.codes)
    if sample.inner_labels is not None:
        labels = columns.column(new.frame, sample.inner_name)
        extras = {role: values for role, values in rows.extras.items() if role != "inner"}
        return replace(rows, extras=extras, inner_codes=pd.factorize(labels)[0])
    if sample.correlation is None:
        return rows
    if sample.time_scale is None:
        order = pd.Series(codes).groupby(codes).cumcount().to_numpy(float)
        return replace(rows, extras=rows.extras | {"time": order})
    if "time" not in rows.extras:
        raise ValueError(
            f"The data need their times: add {sample.sources['time']!r}, or pass time=."
        )
    check_distinct(
        rows.extras["time"],
        codes,
        pd.RangeIndex(len(codes)),
        pd.Series(rows.extras["time"], rows.index),
    )
    return rows
