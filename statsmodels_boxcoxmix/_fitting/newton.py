"""Damped Newton ascent on a stack of starting points, within bounds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._likelihood.layout import Runs
from .._runtime import pulse
from .._types import Array

_UNDAMPED = 1e-6  # the damping at the start, which only a poor step raises


class Objective(ABC):
    """A function to maximise, evaluated on stacks of vectors."""

    @property
    def has_limits(self) -> bool:
        return False

    @property
    def costly(self) -> bool:
        """Whether one evaluation takes long enough to be worth avoiding."""
        return False

    @abstractmethod
    def value(self, x: Array) -> Array:
        """The function; -inf where it is not defined."""

    def value_ahead(self, x: Array) -> Array:
        """`value`, where `derivatives` will probably be wanted next."""
        return self.value(x)

    @abstractmethod
    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """The function, its gradient and its Hessian."""

    @abstractmethod
    def units(self, x: Array) -> Array:
        """A cautious step in each coordinate, for where curvature says nothing."""

    def repair(self, x: Array, trial: Array) -> Array | None:
        """Improve a poor ``trial`` step from ``x`` by another algorithm, if there is one."""
        return None

    def limits(self, x: Array, step: Array) -> tuple[Array, Array] | None:
        """Margins that must stay positive and their gradients, if a step breaks one."""
        return None


class Region(NamedTuple):
    """The directions in which a vector may move (as columns), and its bounds."""

    directions: Array
    lower: Array
    upper: Array


class _Quadratic(NamedTuple):
    """A concave model of the objective, along its principal axes."""

    axes: Array  # B × d × f
    slopes: Array
    curvatures: Array

    def take(self, which: Array) -> _Quadratic:
        return _Quadratic(*(array[which] for array in self))


def _quadratic(
    x: Array, gradient: Array, hessian: Array, units: Array, region: Region
) -> _Quadratic:
    held = (x <= region.lower) & (gradient <= 0) | (x >= region.upper) & (gradient >= 0)
    directions = region.directions * ~held[..., None]
    curvature = -directions.transpose(0, 2, 1) @ hessian @ directions
    scale = np.abs(np.einsum("bii->bi", curvature)) + units**-2 @ region.directions**2
    scale = scale**-0.5
    curvature = curvature * scale[:, None] * scale[..., None]
    curvatures, vectors = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
    axes = (directions * scale[:, None]) @ vectors
    slopes = (gradient[:, None] @ axes)[:, 0]
    # Taking absolute curvatures turns a step towards a saddle into one away from it.
    # Right on a saddle, as at a variance of 0, there is no slope, so one is supplied.
    least = np.where(curvatures < -1e-6, -0.1 * curvatures, 0)
    slopes = np.copysign(np.maximum(np.abs(slopes), least), slopes)
    return _Quadratic(axes, slopes, np.abs(curvatures) + 1e-11)  # less is rounding error


def _limited(slopes: Array, curvatures: Array, margins: Array, gradients: Array) -> Array:
    """The best step that uses up at most 99% of each margin (least-distance problem)."""
    root, free = np.sqrt(curvatures), slopes / curvatures
    system = np.vstack([(gradients / root).T, -0.99 * margins - gradients @ free])
    system /= np.linalg.norm(system, axis=0) + 1e-300
    target = np.eye(len(system))[-1]
    try:
        residual = system @ optimize.nnls(system, target, maxiter=10_000)[0] - target
    except (RuntimeError, ValueError):
        return free
    return free - residual[:-1] / residual[-1] / root


def _step(objective: Objective, x: Array, model: _Quadratic, damping: Array) -> tuple[Array, Array]:
    """A step for each run, and the gain that the model expects of it."""
    curvatures = model.curvatures + damping[:, None]
    along = model.slopes / curvatures
    if objective.has_limits:
        for i in range(len(x)):
            if limits := objective.limits(x[i], model.axes[i] @ along[i]):
                along[i] = _limited(
                    model.slopes[i], curvatures[i], limits[0], limits[1] @ model.axes[i]
                )
    gain = (along * (model.slopes - 0.5 * model.curvatures * along)).sum(1)
    return (model.axes @ along[..., None])[..., 0], gain


def _raised(model: _Quadratic, damping: Array) -> Array:
    """The damping that shortens each step to about a third (Hebden's iteration, once)."""
    curvatures = model.curvatures + damping[:, None]
    squares = (model.slopes / curvatures) ** 2 + 1e-300
    return damping + 2 * squares.sum(1) / (squares / curvatures).sum(1)


def _within(x: Array, step: Array, region: Region) -> Array:
    """Take the step, shortened to end on the first bound that it meets."""
    room = np.where(step > 0, region.upper - x, region.lower - x) / step
    fraction = np.where(room > 0, room, 1).min(1, initial=1)
    return np.clip(x + step * (fraction[:, None] * (1 + 1e-12)), region.lower, region.upper)


def maximize(
    objective: Objective,
    x: Array,
    region: Region,
    maxiter: int,
    tol: Array | float,
    margin: float = np.inf,
    known: float = -np.inf,
) -> Runs:
    """Climb from each row of ``x`` until a full step would gain less than ``tol``.

    A run stops early if it has no prospect of coming within ``margin`` of the best,
    or of a value that is ``known`` from elsewhere.
    """
    runs = Runs(x.copy(), np.full(len(x), -np.inf), np.zeros(len(x), dtype=bool))
    if maxiter <= 0:
        runs.llf = objective.value(x)
    damping, live = np.full(len(x), _UNDAMPED), np.arange(len(x))
    tols = np.full(len(x), tol)
    for _ in range(maxiter):
        if not live.size:
            break
        pulse()
        value, gradient, hessian = objective.derivatives(runs.x[live])
        runs.llf[live] = np.where(np.isfinite(value), value, -np.inf)
        sound = np.isfinite(value + gradient.sum(1) + hessian.sum((1, 2)))
        live, here = live[sound], runs.x[live[sound]]
        model = _quadratic(here, gradient[sound], hessian[sound], objective.units(here), region)
        remaining = np.abs(_step(objective, here, model, np.zeros(len(live)))[1])
        done = remaining < tols[live] + 1e-15 * np.abs(runs.llf[live])
        runs.converged[live] = done
        # The quadratic model can understate what is left to gain, so allow four times that.
        going = ~(runs.llf[live] + 4 * (remaining + 1) < runs.llf.max(initial=known) - margin)
        if objective.costly:  # skip a negligible last step: these derivatives then serve again
            going &= ~(done & (remaining < 1e-3))
        live, model, done, remaining = live[going], model.take(going), done[going], remaining[going]
        moved = _advance(objective, runs, live, model, region, damping, done, tols)
        # Rounding error can stop a run that is as good as at the top.
        runs.converged[live] = done | (~moved & (remaining < np.maximum(tols[live], 1e-5)))
        live = live[moved & ~done]
    return runs


def _advance(
    objective: Objective,
    runs: Runs,
    live: Array,
    model: _Quadratic,
    region: Region,
    damping: Array,
    last: Array,
    tols: Array,
) -> Array:
    """Move each live run uphill, raising its damping until a step gains."""
    moved, waiting = np.zeros(len(live), dtype=bool), np.arange(len(live))
    for _ in range(14):
        if not waiting.size:
            break
        ids, final = live[waiting], last[waiting]
        here, level = runs.x[ids], runs.llf[ids]
        step, expected = _step(objective, here, model.take(waiting), damping[ids])
        trial = _within(here, step, region)
        hopeful = not final.any() and damping[ids].max() <= _UNDAMPED
        value = objective.value_ahead(trial) if hopeful else objective.value(trial)
        poor = np.flatnonzero(~(value > level + 0.25 * expected) & ~final)
        if poor.size and (repaired := objective.repair(here[poor], trial[poor])) is not None:
            repaired_value = objective.value(repaired)
            better = repaired_value > value[poor]
            trial[poor[better]], value[poor[better]] = repaired[better], repaired_value[better]
        gains = value > level - final * 1e-13 * (1 + np.abs(level))
        runs.x[ids[gains]], runs.llf[ids[gains]] = trial[gains], value[gains]
        good = value > level + 0.25 * expected
        damping[ids] = np.where(good, damping[ids] / 8, _raised(model.take(waiting), damping[ids]))
        moved[waiting[gains]] = True
        waiting = waiting[~gains & ~final & ~(expected < 0.1 * tols[ids])]
    return moved
