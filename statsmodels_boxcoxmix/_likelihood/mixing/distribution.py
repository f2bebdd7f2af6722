"""What a mixing distribution supplies to the likelihood and the search."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from ..._types import Array, Value


@dataclass(frozen=True)
class Mixing(ABC):
    """A family of distributions with K components. It holds no data and no parameters."""

    name: ClassVar[str]
    title: ClassVar[str]  # what K counts, in a summary
    free: ClassVar[bool]  # whether components may be moved, merged and added one at a time

    def point_basis(self, k: int) -> Array | None:
        """The directions in which the points may move together (K × m); None if each is free."""
        return None

    @abstractmethod
    def roles(self, k: int) -> list[str]:
        """What each of its reported parameters is."""

    @abstractmethod
    def report(self, points: Value, log_masses: Value, origin: Value) -> list[Value]:
        """The reported parameters, from points measured from ``origin``."""

    @abstractmethod
    def read(self, params: Value, origin: Value, k: int) -> tuple[Value, Value]:
        """The points and masses: the inverse of `report`."""

    @abstractmethod
    def pad(self, points: Array, masses: Array, k: int) -> tuple[Array, Array]:
        """The same distributions, one a row, written with K components."""
