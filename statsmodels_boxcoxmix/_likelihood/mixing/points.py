"""Free mass points: nonparametric maximum likelihood."""

from ..._families import jet
from ..._types import Value
from .distribution import Mixing


class MassPoints(Mixing):
    name, title, free = "np", "Mass points (K)", True

    def roles(self, k: int) -> list[str]:
        return ["mass_point"] * k + ["mass_prob"] * (k - 1)

    def report(self, points: Value, masses: Value, origin: Value) -> list[Value]:
        return [points + origin, masses[..., :-1]]

    def read(self, params: Value, origin: Value, k: int) -> tuple[Value, Value]:
        masses = params[..., k:]
        return params[..., :k] - origin, jet.concatenate([masses, 1 - jet.total(masses)])
