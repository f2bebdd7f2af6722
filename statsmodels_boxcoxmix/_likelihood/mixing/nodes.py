"""A Gaussian intercept on K fixed Gauss-Hermite nodes, as in npmlreg."""

import numpy as np
from scipy import special

from ..._types import Array, Value
from .distribution import Mixing


def normal_quadrature(k: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes and masses for a standard normal."""
    nodes, weights = special.roots_hermitenorm(k)
    return nodes, weights / weights.sum()


class QuadratureNodes(Mixing):
    name, title, free = "gq", "Quadrature nodes", False
    fixed_nodes = True

    def refusal(self, k_mass: int | str, n_effects: int) -> str:
        if k_mass == "auto":
            return (
                "With mixing='gq', k_mass counts quadrature nodes, which no criterion can choose. "
                "mixing='normal' picks its own."
            )
        if n_effects > 1:
            return "mixing='gq' takes no random slopes and no hurdle; use mixing='normal'."
        return ""

    def point_basis(self, k: int) -> Array:
        return np.vander(normal_quadrature(k)[0], min(k, 2), increasing=True)

    def roles(self, k: int) -> list[str]:
        return ["re_mean", "re_sd"][:k]

    def report(self, points: Value, masses: Value, origin: Value) -> list[Value]:
        moments = points @ np.linalg.pinv(self.point_basis(points.shape[-1])).T
        return [moments[..., :1] + origin, moments[..., 1:]]

    def read(self, params: Value, origin: Value, k: int) -> tuple[Value, Value]:
        return params @ self.point_basis(k).T - origin, normal_quadrature(k)[1]

    def pad(self, places: Array, masses: Array, k: int) -> tuple[Array, Array]:
        return np.repeat(places[:, :1], k, 1), np.tile(normal_quadrature(k)[1], (len(places), 1))
