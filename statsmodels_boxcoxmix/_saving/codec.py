"""Conversion of objects to trees of built-in values, and back.

A value that is not None, a bool, a number, text or bytes becomes a tuple whose
first item names its kind. Arrays and pandas objects are taken apart too, since
their own pickles change between versions.
"""

import ast
import datetime
import decimal
import io
import pickle
import re
import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz
from statsmodels.genmod.families import links
from statsmodels.tools.sm_exceptions import ValueWarning

from .._runtime import warn
from .registry import WRITERS, Fields

_PACKAGE = __name__.partition(".")[0]
_ATOMS = (type(None), bool, int, float, complex, str, bytes)
_STANDARD = (datetime.date, datetime.time, datetime.timedelta, datetime.datetime, decimal.Decimal)
LOST = object()


def _index_parts(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step, index.name
    if isinstance(index, pd.MultiIndex):
        return "multi-index", list(index.levels), list(index.codes), list(index.names)
    if isinstance(index, pd.CategoricalIndex):
        return "categorical", index.codes, index.categories, index.ordered, index.name
    if isinstance(index, pd.DatetimeIndex):
        if (zone := index.tz) is None:
            return "dates", index.to_numpy(), None, index.freqstr, index.name
        if isinstance(zone, datetime.timezone):  # its text may be any name
            zone = f"FixedOffset({zone.utcoffset(None).total_seconds() / 60})"
        return "dates", index.tz_convert(None).to_numpy(), str(zone), index.freqstr, index.name
    plain = isinstance(index.dtype, np.dtype)
    values = index.to_numpy() if plain else index.to_numpy(dtype=object, na_value=None)
    return "index", values, str(index.dtype), index.name


def _home(module: str, name: str) -> str:
    """Where to import a name from: this package's private modules may move."""
    ours = module.startswith(f"{_PACKAGE}._") and name in sys.modules[_PACKAGE].__all__
    return _PACKAGE if ours else module


def _parts(value: Any, key: str) -> tuple[Any, ...]:
    """A value's kind, and the values that it is rebuilt from; ``key`` names it in a warning."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "O":
            return "objects", value.ravel().tolist(), value.shape
        return "array", value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, pd.Index):
        return _index_parts(value)
    if isinstance(value, pd.Series):
        return "series", value.to_numpy(), value.index, value.name
    if isinstance(value, pd.DataFrame):
        return (
            "frame",
            [values.to_numpy() for _, values in value.items()],
            value.index,
            value.columns,
        )
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, (pd.Timestamp, pd.Timedelta, pd.Period)):
        if isinstance(value, pd.Period):
            return "period", str(value), value.freqstr
        return "item", pd.Index([value])
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if type(value).__module__ == links.__name__ and type(value) is not links.CDFLink:
        options = {k: v for k, v in vars(value).items() if k in ("power", "alpha")}
        takes_options = type(value) in (links.Power, links.NegativeBinomial)
        return "statsmodels link", type(value).__name__, options if takes_options else {}
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if (
        isinstance(name, str)
        and module != "__main__"
        and getattr(sys.modules.get(module or ""), name, None) is value
    ):
        return "import", _home(str(module), name), name
    import cloudpickle  # the user's own function or object: there is no other way

    try:
        return "pickle", cloudpickle.dumps(value)
    except Exception as error:  # pickling can raise anything
        warn(
            f"{key!r} cannot be pickled ({error}), so it is left out of the saved object. The "
            "estimates will load, but whatever needs it, such as predicting for new data, will "
            "not work. Define it in a module that can be imported.",
            ValueWarning,
        )
        return ("lost",)


class Encoder:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, Any]] = {}  # so that shared parts are stored once

    def encode(self, value: Any, key: str = "") -> Any:
        if isinstance(value, np.generic):
            return (
                value.item() if value.dtype.kind not in "mM" else self.encode(pd.Index([value])[0])
            )
        if type(value) in _ATOMS or type(value) in _STANDARD:
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._encode(value, key)
        return self._seen[id(value)][1]

    def _encode(self, value: Any, key: str) -> tuple[Any, ...]:
        if known := next((cls for cls in type(value).__mro__ if cls in WRITERS), None):
            kind, write = WRITERS[known]
            return (
                "object",
                kind,
                {name: self.encode(item, name) for name, item in write(value).items()},
            )
        if type(value) in (list, tuple, set):
            return type(value).__name__, *(self.encode(item, key) for item in value)
        if type(value) is dict:
            return "dict", *(
                self.encode(part, str(pair[0])) for pair in value.items() for part in pair
            )
        kind, *parts = _parts(value, key)
        return kind, *(self.encode(part, key) for part in parts)


def _objects(items: list[Any], shape: tuple[int, ...]) -> Any:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _index(values: Any, dtype: str, name: Any) -> pd.Index:
    try:
        return pd.Index(
            values, dtype=None if dtype == "str" else dtype, name=name, tupleize_cols=False
        )
    except (TypeError, ValueError, ImportError, NotImplementedError):  # a dtype unknown here
        return pd.Index(values, name=name, tupleize_cols=False)


def _zone(text: str) -> Any:
    """A time zone from its name, or from the call that dateutil or pytz prints for it."""
    if not (
        call := re.fullmatch(
            r"(?:pytz\.)?(tz(?:utc|offset|file|local|str)|FixedOffset)\((.*)\)", text
        )
    ):
        return text
    arguments = ast.literal_eval(f"[{call[2]}]")
    if call[1] == "FixedOffset":
        return datetime.timezone(datetime.timedelta(minutes=arguments[0]))
    if call[1] == "tzfile":  # the path is another machine's
        return tz.gettz(arguments[0].rpartition("zoneinfo/")[2]) or text
    return getattr(tz, call[1])(*arguments)


def _dates(values: Any, zone: str | None, freq: str | None, name: Any) -> pd.Index:
    index = pd.DatetimeIndex(values, name=name, tz="UTC" if zone else None)
    try:
        index = index.tz_convert(_zone(zone)) if zone else index
    except Exception:  # each library of zones has errors of its own
        warn(f"The time zone {zone!r} is not known here, so times are in UTC.", ValueWarning)
    return pd.DatetimeIndex(index, freq="infer") if freq else index


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(_home(module, name), name)


def _external(load: Any) -> Any:
    """Load something of the user's; without it all but new predictions still works."""

    def guarded(*parts: Any) -> Any:
        try:
            return load(*parts)
        except Exception as error:  # unpickling can raise anything
            warn(f"A name that the formula uses could not be restored: {error}", ValueWarning)
            return LOST

    return guarded


_BUILDERS: dict[str, Any] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "dict": lambda *parts: {
        k: v for k, v in zip(parts[::2], parts[1::2], strict=True) if v is not LOST
    },
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "objects": _objects,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "categorical": lambda codes, levels, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "dates": _dates,
    "index": _index,
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "frame": lambda values, index, names: pd.DataFrame(dict(enumerate(values)), index).set_axis(
        names, axis=1
    ),
    "interval": pd.Interval,
    "period": pd.Period,
    "item": lambda index: index[0],
    "statsmodels link": lambda name, options: getattr(links, name)(**options),
    "module": _external(import_module),
    "import": _external(lambda module, name: getattr(import_module(_home(module, name)), name)),
    "pickle": _external(lambda data: _Unpickler(io.BytesIO(data)).load()),
    "lost": lambda: LOST,
}


class Decoder:
    def __init__(self, record: Callable[[str, Fields], Any]) -> None:
        self._record = record
        self._seen: dict[int, Any] = {}

    def decode(self, node: Any) -> Any:
        if not isinstance(node, tuple):
            return node
        if id(node) not in self._seen:
            self._seen[id(node)] = self._decode(*node)
        return self._seen[id(node)]

    def _decode(self, kind: str, *parts: Any) -> Any:
        if kind != "object":
            return _BUILDERS[kind](*map(self.decode, parts))
        return self._record(parts[0], {key: self.decode(item) for key, item in parts[1].items()})
