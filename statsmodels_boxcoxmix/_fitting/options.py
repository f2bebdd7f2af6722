"""Settings of a search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._types import Array
from .tuning import CLIMB_STEPS, EM_BURSTS, MIN_GAIN, PROFILE_STEPS, SEARCH_TOL

Mapper = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], list[Any]]


def run_in_turn(function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [function(*task) for task in tasks]


@dataclass(frozen=True)
class Options:
    """How hard to search, and where to run the work."""

    maxiter: int = 500
    ftol: float = 1e-9
    reps: int | None = None
    seed: int = 0
    mapper: Mapper = run_in_turn
    tol: float = SEARCH_TOL  # to which the search's solutions converge
    normal: Array | None = None  # the fit with one Gaussian component, if it is known

    @property
    def min_gain(self) -> float:
        """A solution that gains less is the same local maximum, better converged."""
        return max(MIN_GAIN, 10 * self.tol)

    @property
    def em_iterations(self) -> int:
        """A run's share of ``maxiter`` for EM."""
        return min(sum(EM_BURSTS), max(self.maxiter // 2, 3), self.maxiter)

    @property
    def newton_iterations(self) -> int:
        return self.maxiter - self.em_iterations

    @property
    def climb_steps(self) -> int:
        return min(self.newton_iterations, CLIMB_STEPS)

    @property
    def profile_steps(self) -> int:
        return min(self.newton_iterations, PROFILE_STEPS)
