"""Gaussian random effects."""

import numpy as np

from ..._types import Value
from .distribution import Mixing


class Normal(Mixing):
    name, title, free = "normal", "Components (K)", False
    gaussian, default_k = True, 1

    def refusal(self, k_mass: int | str, n_effects: int) -> str:
        if k_mass in ("auto", 1):
            return ""
        return (
            "mixing='normal' has one component and picks its own quadrature nodes, so it takes no "
            f"k_mass={k_mass}. mixing='smooth' is a mixture of several normals."
        )

    def roles(self, k: int) -> list[str]:
        return ["re_mean"]

    def report(self, points: Value, masses: Value, origin: Value) -> list[Value]:
        return [points + origin]

    def read(self, params: Value, origin: Value, k: int) -> tuple[Value, Value]:
        return params - origin, np.ones(1)
