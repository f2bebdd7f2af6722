"""What ``center``, ``standardize`` and the splines learn from the data, in records of our own.

patsy keeps this in private attributes, which a saved file must not depend on. They are read
once, here. From then on a transform is computed from its record, by patsy's public functions.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import patsy

Learnt = dict[str, Any]  # a ``kind``, and the keywords that `_TRANSFORMS` gives that kind


def from_attributes(own: Mapping[str, Any]) -> Learnt:
    """The record for a transform's attributes in patsy 1.0, which formats 1 and 2 held."""
    if set(own) == {"_sum", "_count"}:
        return {"kind": "center", "mean": np.asarray(own["_sum"] / own["_count"], float)}
    if set(own) == {"current_n", "current_mean", "current_M2"}:
        mean, squares = (np.asarray(own[key], float) for key in ("current_mean", "current_M2"))
        return {"kind": "standardize", "mean": mean, "squares": squares, "count": own["current_n"]}
    if set(own) == {"_degree", "_all_knots"}:  # each end is repeated degree + 1 times
        degree, knots = int(own["_degree"]), own["_all_knots"]
        return {"kind": "bs", "knots": knots[degree : len(knots) - degree], "degree": degree}
    if set(own) == {"_name", "_cyclic", "_all_knots", "_constraints"}:
        kind = "cc" if own["_cyclic"] else "cr"
        return {"kind": kind, "knots": own["_all_knots"], "constraints": own["_constraints"]}
    if set(own) == {"_constraints"}:
        return {"kind": "te", "constraints": own["_constraints"]}
    return {"kind": "other", "attributes": dict(own)}


def learnt_by(transforms: Mapping[str, Any]) -> list[Learnt]:
    """The records of an expression's fitted transforms, in their order there."""
    return [
        from_attributes(vars(each))
        if type(each).__module__.startswith("patsy.")
        else {"kind": "other", "attributes": vars(each)}
        for each in transforms.values()
    ]


def _center(learnt: Learnt, x: Any) -> Any:
    return np.subtract(x, learnt["mean"].squeeze())


def _standardize(
    learnt: Learnt, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Any:
    deviation = np.sqrt(learnt["squares"].squeeze() / (learnt["count"] - ddof))
    return np.divide(_center(learnt, x) if center else x, deviation if rescale else 1.0)


def _knots(learnt: Learnt) -> dict[str, Any]:
    knots = learnt["knots"]
    return {"knots": knots[1:-1], "lower_bound": knots[0], "upper_bound": knots[-1]}


def _b_spline(
    learnt: Learnt,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    *_: Any,
    **__: Any,
) -> Any:
    """It takes the arguments of ``bs``, of which the record replaces all but the intercept."""
    return patsy.bs(
        x, degree=learnt["degree"], include_intercept=include_intercept, **_knots(learnt)
    )


def _cubic_spline(learnt: Learnt, x: Any, *_: Any, **__: Any) -> Any:
    return getattr(patsy, learnt["kind"])(x, constraints=learnt["constraints"], **_knots(learnt))


def _tensor_product(learnt: Learnt, *margins: Any, **_: Any) -> Any:
    return patsy.te(*margins, constraints=learnt["constraints"])


_TRANSFORMS: dict[str, Callable[..., Any]] = {
    "center": _center,
    "standardize": _standardize,
    "bs": _b_spline,
    "cr": _cubic_spline,
    "cc": _cubic_spline,
    "te": _tensor_product,
}


def restore(transforms: dict[str, Any], records: list[Learnt]) -> None:
    """Make an expression's new transforms act as the fitted ones did."""
    for name, learnt in zip(list(transforms), records, strict=False):
        if learnt["kind"] == "other":  # the user's own class
            vars(transforms[name]).update(learnt["attributes"])
        else:
            transform = partial(_TRANSFORMS[learnt["kind"]], learnt)
            transforms[name] = SimpleNamespace(transform=transform)
