"""Single columns: their types, their alignment and their missing values."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from statsmodels.tools.sm_exceptions import MissingDataError, ValueWarning

from .._runtime import warn
from .._types import Array
from .arguments import suggestion

_MISSING_WORDS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "?", "missing"}
_INVISIBLE = dict.fromkeys([0, 0x200B, 0xFEFF])


def _is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def as_pandas(data: Any) -> Any:
    """Polars data as pandas data, with no need for pyarrow; the rest as it is."""
    if not _is_polars(data):
        return data
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "columns"):
        return pd.DataFrame({name: as_pandas(data[name]) for name in data.columns})
    if type(data.dtype).__name__ == "Enum":
        return pd.Series(
            pd.Categorical(data.to_list(), data.dtype.categories.to_list()), name=data.name
        )
    gaps = data.dtype.is_integer() and data.null_count()
    return pd.Series(_exact(data.to_list()) if gaps else data.to_numpy(), name=data.name or None)


def _exact(values: Any) -> Any:
    """Put a list of integers with missing values in a nullable type: pandas would use floats."""
    if not isinstance(values, (list, tuple)):
        return values
    objects = pd.Series(values, dtype=object)
    if not objects.hasnans or types.infer_dtype(objects.dropna()) != "integer":
        return values
    return _nullable(objects).array


def _nullable(integers: pd.Series) -> pd.Series:
    present = integers.dropna()
    low, high = int(present.min()), int(present.max())
    signed, unsigned = low >= -(2**63) and high < 2**63, low >= 0 and high < 2**64
    items = integers.astype(object).where(integers.notna(), None).tolist()
    dtype = "Int64" if signed else "UInt64" if unsigned else object
    return pd.Series(items, integers.index, dtype, integers.name)


def is_huge(values: pd.Series) -> bool:
    """Whether these are integers that floats cannot tell apart."""
    present = values.dropna()
    if not len(present) or types.infer_dtype(present) != "integer":
        return False
    return max(-int(present.min()), int(present.max())) >= 2**53


def as_frame(data: Any) -> pd.DataFrame:
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        data = data.to_dict()
    if isinstance(data, Mapping):
        one_row = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame([data] if one_row else {k: _exact(v) for k, v in data.items()})
    if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return pd.DataFrame({name: _exact([row.get(name) for row in data]) for name in names})
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise ValueError(f"data must be a DataFrame or a dict of columns, not {type(data).__name__}.")


def column_hint(name: Any, frame: pd.DataFrame) -> str:
    shown = f"{list(frame.columns[:10])!r}" + " and more" * (frame.shape[1] > 10)
    return suggestion(name, frame.columns) or f" The columns are {shown}."


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    return name is not None and (name in frame.columns or name in frame.index.names)


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """A column, or failing that a level of the index."""
    if name not in frame.columns:
        if has_column(frame, name):
            return frame.index.get_level_values(name).to_series(frame.index)
        raise ValueError(f"The data have no column {name!r}.{column_hint(name, frame)}")
    values = frame[name]
    if values.ndim > 1:
        raise ValueError(f"The data have more than one column named {name!r}.")
    return values


def plain(values: pd.Series) -> pd.Series:
    """Numbers as float64 (small integers as int64), text as objects, dates as dates."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype in (np.float64, np.bool_):
        return values
    if types.is_bool_dtype(dtype):
        return values.astype(object if values.hasnans else bool)
    if types.is_complex_dtype(dtype) or dtype.kind in "mM":
        return values
    if values.hasnans and is_huge(values) and (exact := _nullable(values)).dtype != object:
        return exact
    if not types.is_numeric_dtype(dtype):
        values = values.astype(object)
        if not _holds_numbers(values):
            return values.infer_objects() if types.infer_dtype(values) != "string" else values
        values = values.where(values.notna(), np.nan).infer_objects()
    if types.is_integer_dtype(values.dtype) and not values.hasnans:
        # Huge integers are labels, and must stay exact.
        largest = max(abs(int(values.min())), abs(int(values.max()))) if len(values) else 0
        if not 2**12 < largest < 2**53:
            return values.astype(np.int64) if largest < 2**63 else values
    floats = values.to_numpy(dtype=float, na_value=np.nan)
    return pd.Series(floats, index=values.index, name=values.name)


def _holds_numbers(values: pd.Series) -> bool:
    if types.infer_dtype(values) in ("string", "boolean"):
        return False
    return all(isinstance(value, (Real, Decimal)) for value in values.dropna())


def text_error(values: pd.Series, name: str, advice: str = "") -> ValueError:
    """An error that shows the value that most likely made the column text."""
    present = values.dropna().astype(object)
    text = present[[not isinstance(value, Real) for value in present]]
    unreadable = text[pd.to_numeric(text.astype(str), errors="coerce").isna().to_numpy()]
    shown = (unreadable if len(unreadable) else text if len(text) else present).iloc[0]
    return ValueError(
        f"{name!r} is not numeric: it holds {'the text ' * isinstance(shown, str)}{shown!r}. "
        "Convert it to numbers (when reading a file, see `decimal`, `thousands` and "
        f"`na_values`){advice}."
    )


def numeric(values: pd.Series, name: str) -> Array:
    """A column as floats, NaN where missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    values = plain(values)
    if values.dtype.kind not in "biuf" and types.infer_dtype(values) not in ("boolean", "empty"):
        raise text_error(values, name)
    return values.to_numpy(dtype=float, na_value=np.nan)


def as_written(values: pd.Series, name: str) -> Array:
    """`numeric`, with a float32 as the decimal that was meant: 0.3001, not 0.30010000467."""
    floats = numeric(values, name)
    if getattr(values.dtype, "numpy_dtype", values.dtype) != np.float32:
        return floats
    distinct, places = np.unique(floats, return_inverse=True)
    return distinct.astype(np.float32).astype(str).astype(float)[places]


def limit(values: pd.Series, role: str) -> Array:
    """Censoring limits, ``"low"`` or ``"high"``, as floats. A missing limit is none, as in R."""
    floats = as_written(values, values.name or role)
    return np.where(np.isnan(floats), -np.inf if role == "low" else np.inf, floats)


def successes(values: pd.Series, name: str, levels: Any) -> Array:
    """0 for the first of two levels and 1 for the second, NaN where missing."""
    values = values.astype(object)
    coded = values.map({levels[0]: 0.0, levels[1]: 1.0}.get).to_numpy(float, na_value=np.nan)
    if len(unseen := values[np.isnan(coded)].dropna()):
        raise ValueError(
            f"{name!r} has the unseen level {unseen.iloc[0]!r}; the model knows {list(levels)!r}."
        )
    return coded


def check_not_misread(values: pd.Series, name: str) -> None:
    """Refuse a text covariate that looks like numbers read wrongly."""
    levels = pd.Series(values.dropna().unique(), dtype=object)
    words = levels.astype(str).str.strip()
    marks = words.str.lower().isin(_MISSING_WORDS)
    numbers = words.str.fullmatch(
        r"[-+−(]?[$€£]?\s?[\d.,' \xa0\u202f]*\d([eE][-+]?\d+)?[-−)]?\s?[%€]?"
    )
    many = len(levels) > 10 and numbers.mean() > 0.8
    if numbers.any() and (many or (numbers | marks).all()):
        codes = words.str.fullmatch(r"\d+").all() and len(levels) <= len(values) / 2
        if not codes or types.infer_dtype(levels) != "string":
            raise text_error(values, name, f", or write C({name}) to treat it as a factor")


def check_not_rounded(labels: pd.Series | pd.Index, name: str) -> None:
    """Warn of ids that came as floats too coarse to hold them."""
    if labels.dtype.kind == "f" and len(present := labels.dropna()):
        sizes = np.abs(np.asarray(present, dtype=getattr(labels.dtype, "numpy_dtype", None)))
        if np.spacing(sizes.max()) > 1:
            warn(
                f"{name!r} holds floats as large as {sizes.max():.3g}, so different ids may have "
                "been rounded to one. Read them as text, or with dtype='Int64'.",
                ValueWarning,
            )


def _bare(label: Any) -> str:
    """A label as text, without differences that cannot be seen: in spaces, or in Unicode form."""
    return " ".join(unicodedata.normalize("NFC", str(label)).translate(_INVISIBLE).split())


def factorize(values: pd.Series, name: str) -> tuple[Array, pd.Index]:
    """Codes and the labels that occur, sorted (a categorical keeps its order)."""
    try:
        codes, labels = pd.factorize(values, sort=True)
    except TypeError:  # labels of mixed types have no order
        codes, labels = pd.factorize(values)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories[labels.codes]
    check_not_rounded(labels, name)
    if labels.dtype.kind in "OUT":
        texts = pd.Index([_bare(label) for label in labels])
        if texts.has_duplicates:
            twins = list(labels[texts == texts[texts.duplicated()][0]])
            raise ValueError(
                f"{name!r} has labels that differ only in spaces or type, or in how "
                f"an accent is encoded: {twins!a}."
            )
        if "" in texts:
            warn(
                f"{name!r} has a blank label, which is taken as a level like any other. If it "
                "stands for a missing value, replace it by NaN.",
                ValueWarning,
            )
    return codes, labels


def combined(factors: list[tuple[Array, pd.Index]]) -> tuple[Array, pd.MultiIndex]:
    """`factorize` for the combinations of several factors, each given as its codes and labels."""
    codes = factors[0][0]
    for own, labels in factors[1:]:
        codes = pd.factorize(codes * len(labels) + own, sort=True)[0]
    rows = np.empty(codes.max() + 1, dtype=int)  # one of each combination
    rows[codes] = np.arange(len(codes))
    levels = [labels for _, labels in factors]
    return codes, pd.MultiIndex(levels, [own[rows] for own, _ in factors])


def aligned(values: Any, index: pd.Index, name: str, by_label: bool = True) -> pd.Series:
    """A vector on ``index``: a Series by its labels, anything else by position."""
    by_label = by_label and not _is_polars(values)
    values = _exact(as_pandas(values))
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series) and by_label:
        return in_order(values, index, name)
    if not isinstance(values, (pd.Series, pd.Index, pd.api.extensions.ExtensionArray, list)):
        values = (
            np.ma.filled(values.astype(object), None) if np.ma.isMA(values) else np.asarray(values)
        )
        values = values[:, 0] if values.shape[1:] == (1,) else values
        if values.ndim != 1:
            raise ValueError(f"{name} must be one-dimensional, but has shape {values.shape}.")
    if len(values) != len(index):
        raise ValueError(f"{name} has {len(values)} values for {len(index)} rows.")
    return pd.Series(values).set_axis(index)


def in_order(values: Any, index: pd.Index, name: str) -> Any:
    """A Series or DataFrame, rearranged to follow ``index``."""
    if values.index.equals(index):
        return values
    if values.index.is_unique and values.index.nlevels == index.nlevels:
        positions = values.index.get_indexer(index)
        if np.all(positions >= 0) and (index.is_unique or len(index) != len(values)):
            return values.iloc[positions]
    raise ValueError(
        f"The index of {name} cannot be matched to the data's: labels are missing or "
        "repeated. Pass an array to match by position."
    )


def subset_positions(subset: Any, index: pd.Index) -> Array:
    """The rows chosen by a boolean mask or by index labels."""
    if isinstance(subset, slice):
        return pd.Series(np.arange(len(index)), index).loc[subset].to_numpy()
    if np.ndim(subset) == 0:
        raise ValueError(f"subset must be a boolean mask or index labels, not {subset!r}.")
    if types.infer_dtype(pd.Series(as_pandas(subset)).dropna()) == "boolean":
        return np.flatnonzero(aligned(subset, index, "subset").to_numpy(bool, na_value=False))
    positions = index.get_indexer_for(pd.Index(subset).unique() if not index.is_unique else subset)
    if np.any(positions < 0):
        raise ValueError("subset holds labels that are not in the data's index.")
    return positions


def require(good: Array, values: Array, index: pd.Index, problem: str, advice: str = "") -> None:
    """Raise, showing the first offending row, unless every row is good."""
    if not good.all():
        first, count = int(np.argmin(good)), int(np.sum(~good))
        label = index[first : first + 1].tolist()[0]
        more = f" and {count - 1} more" if count > 1 else ""
        raise ValueError(f"{problem}: {values[first]:g} in row {label!r}{more}.{advice}")


def positions(labels: pd.Index, values: pd.Series) -> Array:
    """Where each value is among the labels, or -1."""
    values = values.astype(object) if isinstance(values.dtype, pd.CategoricalDtype) else values
    if is_huge(values):
        labels, values = labels.astype(object), values.astype(object)
    else:
        values = plain(values)
        check_not_rounded(values, "groups")
    found = labels.get_indexer(pd.Index(values, dtype=values.dtype))
    unseen = values[(found < 0) & values.notna().to_numpy()].unique()
    if len(unseen) and (labels.dtype.kind in "OUT" or values.dtype == object):
        texts = {_bare(label): label for label in labels}
        for value in unseen:
            if (twin := texts.get(_bare(value))) is not None:
                raise ValueError(
                    f"The group {value!r} differs from the known {twin!r} only in spaces or type."
                )
    return found


class MissingValuesError(ValueError, MissingDataError):
    """Also what statsmodels' own models raise under ``missing="raise"``."""


def no_rows_left(missing: Mapping[str, Any]) -> ValueError:
    worst = max(missing, key=lambda name: np.sum(missing[name]))
    return ValueError(
        f"No rows are left once those with missing values are dropped; {worst!r} is missing in "
        f"{np.sum(missing[worst])} of {len(missing[worst])}."
    )


def as_table(values: Any, role: str) -> tuple[pd.DataFrame, bool]:
    """Any vector or matrix as a DataFrame, and whether it came with names."""
    values = as_pandas(values)
    if isinstance(values, (pd.DataFrame, Mapping)):
        return pd.DataFrame(values), True
    if isinstance(values, pd.Series):
        return values.to_frame(), values.name is not None
    if np.ma.isMA(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if np.ndim(values) not in (1, 2):
        raise ValueError(
            f"{role} must be a vector or a matrix, "
            f"not {type(values).__name__} of shape {np.shape(values)}."
        )
    return pd.DataFrame(values), False


def as_matrix(table: pd.DataFrame, names: list[str]) -> Array:
    floats = [numeric(values, name) for name, (_, values) in zip(names, table.items(), strict=True)]
    return np.array(floats).reshape(len(names), len(table)).T


def varying_within(frame: pd.DataFrame, codes: Array | None) -> list[Any]:
    """The columns that have more than one value in some group."""
    return frame.columns[(frame.groupby(codes).nunique() > 1).any()].tolist()
