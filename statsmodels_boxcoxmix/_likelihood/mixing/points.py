"""Free mass points: nonparametric maximum likelihood."""

import numpy as np

from ..._families import jet
from ..._types import Array, Value
from .distribution import Mixing


class MassPoints(Mixing):
    name, title, free = "np", "Mass points (K)", True

    def roles(self, k: int) -> list[str]:
        return ["mass_point"] * k + ["mass_prob"] * (k - 1)

    def report(self, points: Value, log_masses: Value, origin: Value) -> list[Value]:
        masses = jet.exp(log_masses)
        return [points + origin, (masses * jet.power(jet.total(masses), -1))[..., :-1]]

    def read(self, params: Value, origin: Value, k: int) -> tuple[Value, Value]:
        masses = params[..., k:]
        return params[..., :k] - origin, jet.concatenate([masses, 1 - jet.total(masses)])

    def pad(self, points: Array, masses: Array, k: int) -> tuple[Array, Array]:
        runs, heaviest = np.arange(len(points)), masses.round(6).argmax(1)
        extra, masses = k - points.shape[1], masses.copy()
        masses[runs, heaviest] /= extra + 1
        points, masses = (
            np.hstack([a, np.repeat(a[runs, heaviest, None], extra, 1)]) for a in (points, masses)
        )
        return points, masses
