"""How a transformed response was recorded: exactly, behind a hurdle, censored or rounded."""

from numbers import Real
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from .._families.hurdle import Hurdle
from .._families.limited import Limited
from .._families.transformations import BoxCox, Power
from .._families.transformed import TransformedNormal
from .._inputs import arguments, responses
from .._inputs.columns import require
from .._inputs.sample import Rows, Sample
from .._runtime import warn
from .._types import Array

_LEAST_POWER = 0.01  # the lowest λ for a response censored at 0, which only λ > 0 can reach
_MOST_REPEATS = (
    5_000_000  # the most rows that freq_weights are expanded to, to find a typical value
)


def _limits(rows: Rows) -> tuple[Any, Any]:
    return rows.extras.get("low", -np.inf), rows.extras.get("high", np.inf)


def _recorded(rows: Rows, name: str, family: type[Power], zeros: bool) -> Array:
    """The response, clipped to its censoring limits and checked for the transformation.

    ``zeros`` says whether a 0 is allowed in any row, as it is under a hurdle or rounding.
    """
    low, high = _limits(rows)
    y = np.clip(rows.endog[:, 0], low, high)
    for role in {"low", "high"}.intersection(rows.extras):
        limit = np.asarray(rows.extras[role])
        with np.errstate(over="ignore"):  # a float32 response holds its limit rounded
            y = np.where(y == limit.astype(np.float32), limit, y)
    require(
        np.broadcast_to(low < high, y.shape),
        y,
        rows.index,
        "censored has a lower limit that is not below the upper",
    )
    if zeros and family.lowest == 0:
        require(y >= 0, y, rows.index, f"The response {name!r} is negative")
    else:
        responses.check_domain(np.where((y == 0) & (y == low), 1, y), name, rows.index, family)
    return y


def kernel_rows(response: TransformedNormal, rows: Rows, name: str) -> dict[str, Array]:
    """The arrays that the likelihood reads: the response, and any weights and limits by row."""
    zeros = isinstance(response, Hurdle) or getattr(response, "step", 0) > 0
    limits = dict(zip(("low", "high"), getattr(response, "limits", ()), strict=False))
    given = {role: rows.extras[role] for role in limits if np.isnan(limits[role])}
    own = Rows(rows.index, rows.endog, rows.exog, None, {**limits, **given})
    values = {"y": _recorded(own, name, type(response.power), zeros), **given}
    if (weights := rows.extras.get("var_weights")) is not None:
        require(weights > 0, weights, rows.index, "'var_weights' is not positive")
        values["weights"] = weights
    return values


def _grid_origin(y: Array, step: float, name: str) -> float:
    """The value nearest 0 on the grid to which ``y`` is rounded; warns if there is no one grid."""
    origin = float(y[0] - step * np.round(y[0] / step))
    origin = 0.0 if abs(origin) < 1e-6 * step else origin
    steps = (y - origin) / step
    if (off := np.abs(steps - steps.round()) > 1e-4).any() and step > y.std() / 20:
        warn(
            f"{off.sum()} values of {name!r}, such as {y[off][0]:g}, do not lie whole steps of "
            f"resolution={step:g} from {y[0]:g}. Their intervals overlap, so llf is no "
            "probability; round them, or check the resolution.",
            ValueWarning,
        )
    return origin


def transformed_response(
    sample: Sample,
    family: type[Power],
    normalize: bool,
    hurdle: Any,
    censored: Any,
    resolution: Any,
) -> TransformedNormal:
    """The distribution of a row under these arguments of `BoxCoxMix`, which are checked here."""
    rows, name = sample.data, sample.endog_names[0]
    if isinstance(hurdle, str):
        raise ValueError(f"hurdle={hurdle!r} is a formula, which needs data: use from_formula.")
    step = 0.0 if resolution is None else arguments.number("resolution", resolution, above=0)
    limited = bool(step) or "low" in rows.extras or "high" in rows.extras
    if arguments.flag("hurdle", hurdle) and (limited or family is not BoxCox):
        raise ValueError(
            "hurdle takes positive values under Box-Cox as they are, so it cannot be combined with "
            "censored, resolution or another transformation."
        )
    y, (low, high) = _recorded(rows, name, family, hurdle or bool(step)), _limits(rows)
    responses.check_varies(y, name)
    if hurdle and y.all():
        raise ValueError(f"The response {name!r} has no zeros, so there is no hurdle to model.")
    inside = (y > low) & (y < high)
    if not inside.any():
        raise ValueError(f"Every value of {name!r} is censored, which leaves no scale to estimate.")
    usable = y > family.lowest
    if hurdle:
        responses.check_varies(y[usable], f"{name} > 0")
    counts = rows.extras.get("freq_weights", np.ones(1)) * usable
    typical = y.repeat(np.ceil(counts * min(_MOST_REPEATS / counts.sum(), 1)).astype(int))
    power = family.around(typical)
    shared = power, power.unit(typical), normalize
    if not limited:
        return (Hurdle if hurdle else TransformedNormal)(*shared)
    limits = [-np.inf, np.inf]
    for i, role in enumerate(("low", "high")):
        if isinstance(censored and censored[i], Real):  # one limit for all rows needs no column
            limits[i] = float(rows.extras.pop(role)[0])
            del sample.sources[role]
        elif role in rows.extras:
            limits[i] = np.nan
    return Limited(
        *shared, (limits[0], limits[1]), step, _grid_origin(y[inside], step, name) if step else 0.0
    )


def lmbda_range(
    response: TransformedNormal, y: Array, bounds: tuple[float, float], lmbda: Any
) -> tuple[float, float]:
    """The bounds of λ, which must be positive for Box-Cox to reach a limit at 0."""
    if not isinstance(response, Limited) or response.step or np.all(y > response.power.lowest):
        return bounds
    if bounds[1] <= _LEAST_POWER or (lmbda is not None and arguments.number("lmbda", lmbda) <= 0):
        raise ValueError(
            "A response that is censored at 0 needs lmbda > 0: no other power reaches 0. Use "
            "hurdle=True, or a positive limit."
        )
    return max(bounds[0], _LEAST_POWER), bounds[1]


def recording(response: TransformedNormal) -> list[tuple[str, str]]:
    """Labelled facts for a summary."""
    if not isinstance(response, Limited):
        return [("Zeros", "hurdle")] * isinstance(response, Hurdle)
    limits = [
        "by row" if np.isnan(v) else "none" if np.isinf(v) else f"{v:g}" for v in response.limits
    ]
    facts = [("Censored at", ", ".join(limits))] * (limits != ["none", "none"])
    return facts + [("Resolution", f"{response.step:g}")] * bool(response.step)
