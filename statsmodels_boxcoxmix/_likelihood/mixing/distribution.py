"""What a mixing distribution supplies to the likelihood and the search."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._types import Array, Value


@dataclass(frozen=True)
class Mixing(ABC):
    """A family of distributions with K components. It holds no data and no parameters."""

    name: ClassVar[str]
    title: ClassVar[str]  # what K counts, in a summary
    free: ClassVar[bool]  # whether components may be moved, merged and added one at a time
    gaussian: ClassVar[bool] = False  # whether a group's effects are normal about its component
    fixed_nodes: ClassVar[bool] = False  # whether the components are the nodes of a quadrature rule
    conditional: ClassVar[bool] = False  # whether the likelihood conditions the effects out
    default_k: ClassVar[int | None] = 3  # None where K is chosen

    @property
    def nonparametric(self) -> bool:
        """Whether the effects lie on freely estimated mass points, as in the papers."""
        return self.free and not self.gaussian

    @property
    def normal_mixture(self) -> bool:
        """Whether the effects are a mixture of normals whose means are freely estimated."""
        return self.free and self.gaussian

    @property
    def on_points(self) -> bool:
        """Whether every group's effects are exactly those of one component."""
        return not (self.gaussian or self.conditional)

    @property
    def one_component(self) -> bool:
        """Whether K is always 1."""
        return not (self.free or self.fixed_nodes)

    @property
    def continuous(self) -> bool:
        """Whether the effects are continuous, so that only repeated rows tell them from errors."""
        return self.gaussian or self.fixed_nodes

    def refusal(self, k_mass: int | str, n_effects: int) -> str:
        """Why it cannot have this K or so many random coefficients; empty if it can."""
        return ""

    def point_basis(self, k: int) -> Array | None:
        """The directions in which the points may move together (K × m); None if each is free."""
        return None

    @abstractmethod
    def roles(self, k: int) -> list[str]:
        """What each of its reported parameters is."""

    @abstractmethod
    def report(self, points: Value, masses: Value, origin: Value) -> list[Value]:
        """Those parameters, from the intercepts measured from ``origin``."""

    @abstractmethod
    def read(self, params: Value, origin: Value, k: int) -> tuple[Value, Value]:
        """The points and masses: the inverse of `report`."""

    def pad(self, places: Array, masses: Array, k: int) -> tuple[Array, Array]:
        """The same distributions, one a row, on K components: the heaviest is shared out."""
        runs, heaviest = np.arange(len(places)), masses.round(6).argmax(1)
        extra, masses = k - masses.shape[1], masses.copy()
        masses[runs, heaviest] /= extra + 1
        places, masses = (
            np.hstack([a, np.repeat(a[runs, heaviest, None], extra, 1)]) for a in (places, masses)
        )
        return places, masses
