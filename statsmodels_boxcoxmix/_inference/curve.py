"""A profile log-likelihood in λ, evaluated on demand, and its level sets."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from .._runtime import progress
from .._types import Array

# Takes ascending values of λ and whether to search globally at each; returns
# the log-likelihoods and whether they converged.
Evaluator = Callable[[Array, bool], tuple[Array, Array]]

_SHARP = 0.02  # with a smaller error of λ, the next point of the grid lies far outside the set


def _key(lmbda: float) -> float:
    return round(float(lmbda), 12) + 0.0


@dataclass
class Curve:
    """The points known so far, and optionally the means to find more."""

    lmbda: float
    llf: float
    bounds: tuple[float, float]
    error: float  # a rough standard error of λ, to size the first steps
    interpolate: bool = False  # never evaluate between known points
    # For each λ: the log-likelihood, whether it converged, and whether it was searched for.
    points: dict[float, tuple[float, bool, bool]] = field(default_factory=dict)
    level_sets: dict[float, list[tuple[float, float]]] = field(default_factory=dict)
    evaluator: Evaluator | None = None
    rugged: Callable[[], bool] | None = None  # whether the fit may have missed nearby ridges

    def record(self, lmbdas: Any, llf: Any, converged: Any, searched: bool) -> None:
        for lmbda, value, done in zip(lmbdas, llf, converged, strict=True):
            old = self.points.get(_key(lmbda), (-np.inf, False, False))
            best = (float(value), bool(done)) if value >= old[0] - 1e-9 else old[:2]
            self.points[_key(lmbda)] = (*best, searched or old[2])
            self._forget_sets_without(lmbda, best[0])

    def _forget_sets_without(self, lmbda: float, llf: float) -> None:
        """Drop the cached level sets that this point belongs to but lies outside."""
        inside = self.bounds[0] <= lmbda <= self.bounds[1]
        for drop, intervals in list(self.level_sets.items()) if inside else []:
            if llf > self.llf - drop + 0.01 and not any(a <= lmbda <= b for a, b in intervals):
                del self.level_sets[drop]

    def knows(self, lmbda: float, searched: bool = True) -> bool:
        point = self.points.get(_key(lmbda))
        return point is not None and (point[2] or not searched)

    def at(self, lmbdas: Any, searched: bool = True) -> tuple[Array, Array]:
        """The log-likelihood at each λ, and whether its fit converged."""
        new = np.unique([_key(v) for v in lmbdas if not self.knows(v, searched)])
        if new.size and self.evaluator is not None:
            with progress("Profiling", None):
                self.record(new, *self.evaluator(new, searched), searched)
        found = [self.points[_key(v)] for v in lmbdas]
        return np.array([point[0] for point in found]), np.array([point[1] for point in found])

    @property
    def excess(self) -> float:
        """How far the highest point within the bounds lies above the reported maximum."""
        low, high = self.bounds
        return (
            max(v[0] for k, v in self.points.items() if low - 1e-9 <= k <= high + 1e-9) - self.llf
        )

    def _depth(self, llf: Any) -> Any:
        """The root of the fall from the maximum, which is nearly linear in λ beside a peak."""
        return np.sqrt(np.clip(self.llf - llf, 0, 1e12))

    def _known(self) -> tuple[Array, Array]:
        low, high = map(_key, self.bounds)
        lmbdas = np.array(sorted(key for key in self.points if low <= key <= high))
        # Other runs that ended at the maximum, less well converged, would distort the depths.
        gaps = np.abs(lmbdas - self.lmbda)
        lmbdas = lmbdas[(gaps == gaps.min()) | (gaps > 1e-4 * min(self.error, 1))]
        return lmbdas, self._depth(np.array([self.points[key][0] for key in lmbdas]))

    def _depth_at(self, lmbda: float) -> float:
        return float(self._depth(self.at([lmbda], searched=False)[0][0]))

    def _bracket(self, depth: float) -> None:
        """Step out from the peak until the level or a bound is passed on each side."""
        for side, bound in ((-1, self.bounds[0]), (1, self.bounds[1])):
            step = 1.1 * np.sqrt(2) * depth * self.error
            for attempt in range(40):
                lmbdas, depths = self._known()
                ahead = side * (lmbdas - self.lmbda)
                close = np.any((ahead > 0) & (ahead < 3 * step))
                ended = depths[ahead.argmax()] > depth or self.knows(bound, searched=False)
                if ended and (close or attempt):
                    break
                target = step if not attempt and not close else max(2 * ahead.max(), step)
                self._depth_at(float(np.clip(self.lmbda + side * target, *self.bounds)))

    def _recheck(self, depth: float) -> None:
        """Refit the points just outside the level: they may have been left on a lower ridge."""
        # The ends of another level's set have just been fitted from both sides.
        ends = np.ravel([end for own in self.level_sets.values() for end in own])
        checked = {v for v in self.points if np.any(np.abs(v - ends) < 0.01 * self.error)}
        while self.evaluator is not None:
            lmbdas, depths = self._known()
            inside = np.pad(depths <= depth, 1)
            edge = lmbdas[(inside[:-2] | inside[2:]) & ~inside[1:-1]]
            new = np.array([v for v in edge if v not in checked and not self.knows(v)])
            if not new.size:
                return
            self.record(new, *self.evaluator(new, False), False)
            checked.update(new)

    def level_set(self, drop: float) -> list[tuple[float, float]]:
        """The intervals on which the profile is within ``drop`` of its maximum."""
        if _key(drop) not in self.level_sets:
            with progress("Profiling", None):
                intervals = self._level_set(float(np.sqrt(drop)))
                while beyond := self._unsearched_beyond(intervals):
                    self.at(beyond)
                    intervals = self._level_set(float(np.sqrt(drop)))
            self.level_sets[_key(drop)] = intervals
        return list(self.level_sets[_key(drop)])

    def _unsearched_beyond(self, intervals: list[tuple[float, float]]) -> list[float]:
        """The next points of the default grid, where another ridge may carry the set further."""
        if self.error < _SHARP or not (self.evaluator and self.rugged and self.rugged()):
            return []
        ends = np.floor(10 * intervals[0][0]) / 10, np.ceil(10 * intervals[-1][1]) / 10
        return [v for v in np.clip(ends, *self.bounds) if not self.knows(v)]

    def _level_set(self, depth: float) -> list[tuple[float, float]]:
        exact = self.evaluator is not None and not self.interpolate
        if exact:
            self._recheck(depth)
            self._bracket(depth)
        lmbdas, depths = self._known()
        inside = depths <= depth
        ends = [self.bounds[0]] if inside[0] else []
        for i in np.flatnonzero(inside[1:] != inside[:-1]):
            a, b = lmbdas[i], lmbdas[i + 1]
            if exact:
                end = optimize.brentq(self._miss, a, b, args=(depth,), xtol=1e-5 * self.error)
            else:
                end = a + (b - a) * (depth - depths[i]) / (depths[i + 1] - depths[i])
            ends.append(float(end))
        ends += [self.bounds[1]] if inside[-1] else []
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _miss(self, lmbda: float, depth: float) -> float:
        miss = self._depth_at(lmbda) - depth
        return 0.0 if abs(miss) < 1e-5 else miss
