"""A free intercept for each group, which the likelihood conditions out."""

import numpy as np

from ..._types import Array, Value
from .distribution import Mixing


class Fixed(Mixing):
    """It has no parameters. The vector keeps one point, on which the likelihood does not depend."""

    name, title, free = "fixed", "Components (K)", False
    conditional, default_k = True, 1

    def refusal(self, k_mass: int | str, n_effects: int) -> str:
        if k_mass not in ("auto", 1):
            return (
                f"mixing='fixed' gives each group its own intercept, and takes no k_mass={k_mass}."
            )
        if n_effects > 1:
            return "mixing='fixed' takes no random slopes and no hurdle; use mundlak=True."
        return ""

    def point_basis(self, k: int) -> Array:
        return np.zeros((k, 0))

    def roles(self, k: int) -> list[str]:
        return []

    def report(self, points: Value, masses: Value, origin: Value) -> list[Value]:
        return []

    def read(self, params: Value, origin: Value, k: int) -> tuple[Value, Value]:
        return np.zeros(1), np.ones(1)
