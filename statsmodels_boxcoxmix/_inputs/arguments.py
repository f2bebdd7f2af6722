"""Checks of scalar arguments."""

from __future__ import annotations

import difflib
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._types import Array

MAX_K = 200
MAX_GRID = 10_000
MAX_REPS = 1_000_000
MAX_CELLS = 250_000_000  # of one matrix: 2 GB


def suggestion(name: object, known: Iterable[object]) -> str:
    close = difflib.get_close_matches(str(name), [str(item) for item in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def listed(items: Iterable[object], most: int = 10) -> str:
    """Items for a message, of which a long list shows only the first few."""
    shown = [repr(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def listed_columns(names: Iterable[str]) -> str:
    """Columns of a design for a message, with a factor's many dummies counted and not listed."""
    terms: dict[str, list[str]] = {}
    for name in names:
        terms.setdefault(re.sub(r"\[[^\[]*\](?=:|$)", "", name), []).append(name)
    items: list[str] = []
    for term, own in terms.items():
        items += own if len(own) < 4 else [f"{term}[{len(own)} columns]"]
    return listed(items)


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def whole(name: str, value: Any, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} is {value}, above the limit of {most}.")
    return int(value)


def cells(what: str, rows: int, columns: int, advice: str = "") -> None:
    """Refuse a matrix that is too large, before it is made."""
    if int(rows) * int(columns) > MAX_CELLS:
        raise ValueError(
            f"{what} needs {rows:,} rows by {columns:,} columns, above the limit of "
            f"{MAX_CELLS:,} cells.{advice}"
        )


def number(name: str, value: Any, above: float = -np.inf, below: float = np.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        span = "" if np.isinf(above) else f" above {above:g}"
        span += "" if np.isinf(below) else f" and below {below:g}"
        raise ValueError(f"{name} must be a finite number{span}, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    return number(name, value, 0, 1)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def bounds(value: Any, finite: bool = True) -> tuple[float, float]:
    try:
        low, high = map(float, value)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high or (finite and not np.isfinite(high - low)):
        kind = "finite numbers" if finite else "numbers"
        raise ValueError(f"lmbda_bounds must be two {kind} in ascending order, not {value!r}.")
    if finite and high - low > MAX_GRID / 10:
        raise ValueError(
            f"lmbda_bounds {value!r} need a grid of more than the limit of {MAX_GRID} points."
        )
    return low, high


def grid(values: Any, least: int) -> Array:
    """A grid's distinct values, ascending."""
    if hasattr(values, "__len__") and len(values) > MAX_GRID:
        raise ValueError(f"grid has {len(values)} points, above the limit of {MAX_GRID}.")
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != 1 or not np.isfinite(array).all() or len(np.unique(array)) < least:
        raise ValueError(f"grid must be a sequence of at least {least} distinct finite numbers.")
    return np.unique(array.round(12) + 0.0)


def seed(rng: Any) -> int:
    """An integer seed, drawn from ``rng`` if that is a generator or None."""
    if isinstance(rng, Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31))
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be a non-negative integer, a numpy Generator or None, not {rng!r}."
        ) from None


def no_extras(kwargs: Mapping[str, Any], function: Callable[..., Any]) -> None:
    """Refuse keywords that ``function`` does not name."""
    for name in kwargs:
        known = inspect.signature(function).parameters
        raise ValueError(f"Unknown keyword {name!r}.{suggestion(name, known)}")
