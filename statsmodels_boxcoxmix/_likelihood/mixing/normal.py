"""Gaussian random effects."""

import numpy as np

from ..._types import Value
from .distribution import Mixing


class Normal(Mixing):
    name, title, free = "normal", "Components (K)", False
    gaussian, default_k = True, 1

    def roles(self, k: int) -> list[str]:
        return ["re_mean"]

    def report(self, points: Value, masses: Value, origin: Value) -> list[Value]:
        return [points + origin]

    def read(self, params: Value, origin: Value, k: int) -> tuple[Value, Value]:
        return params - origin, np.ones(1)
