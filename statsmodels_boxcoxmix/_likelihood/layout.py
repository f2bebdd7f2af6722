"""The internal parameter vector, and stacks of them.

A vector holds the coefficients in an orthonormal basis, log σ (where there is
one), the shape parameters, K mass points and K log masses. A stack has one
vector a row, and is what nearly every function here takes as ``x``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array


@dataclass(frozen=True)
class Layout:
    """Where each parameter sits. The accessors return views."""

    n_coef: int
    n_scale: int
    n_shape: int

    @property
    def n_common(self) -> int:
        return self.n_coef + self.n_scale + self.n_shape

    @property
    def i_lmbda(self) -> int:
        return self.n_coef + self.n_scale

    def k(self, x: Array) -> int:
        return (x.shape[-1] - self.n_common) // 2

    def common(self, x: Array) -> Array:
        return x[..., : self.n_common]

    def coef(self, x: Array) -> Array:
        return x[..., : self.n_coef]

    def log_sigma(self, x: Array) -> Array:
        return x[..., self.n_coef : self.i_lmbda]

    def shape(self, x: Array) -> Array:
        return x[..., self.i_lmbda : self.n_common]

    def psi(self, x: Array) -> Array:
        return x[..., self.n_coef : self.n_common]

    def points(self, x: Array) -> Array:
        return x[..., self.n_common : self.n_common + self.k(x)]

    def log_masses(self, x: Array) -> Array:
        return x[..., self.n_common + self.k(x) :]

    def with_mixture(self, x: Array, points: Array, masses: Array) -> Array:
        """``x`` with another mixing distribution, of any size."""
        masses = np.maximum(masses / masses.sum(-1, keepdims=True), 1e-300)
        return np.concatenate([self.common(x), points, np.log(masses)], axis=-1)

    def tidy(self, x: Array) -> Array:
        """``x`` with its points ascending and its masses summing to 1."""
        order = np.argsort(self.points(x), axis=-1, kind="stable")
        log_masses = np.take_along_axis(self.log_masses(x), order, -1)
        masses = np.exp(log_masses - log_masses.max(-1, keepdims=True))
        return self.with_mixture(x, np.take_along_axis(self.points(x), order, -1), masses)


@dataclass
class Runs:
    """A stack of parameter vectors, with where each got to."""

    x: Array
    llf: Array
    converged: Array

    def __len__(self) -> int:
        return len(self.llf)

    def __getitem__(self, which: Any) -> Runs:
        return Runs(self.x[which], self.llf[which], self.converged[which])

    def __setitem__(self, which: Any, runs: Runs) -> None:
        self.x[which], self.llf[which], self.converged[which] = runs.x, runs.llf, runs.converged

    @classmethod
    def join(cls, parts: list[Runs]) -> Runs:
        return cls(
            np.concatenate([part.x for part in parts]),
            np.concatenate([part.llf for part in parts]),
            np.concatenate([part.converged for part in parts]),
        )

    def best(self) -> Runs:
        return self[[int(np.argmax(self.llf))]]
