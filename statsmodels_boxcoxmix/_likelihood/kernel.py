"""What a model supplies to the shared EM, Newton and search code.

Array axes are named B (runs), K (mass points), G (groups), n (rows),
p (coefficients) and c (the parameters common to all mass points).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._families.response import Response
from .._types import Array
from .design import Design
from .layout import Layout

_BLOCK_ROWS = 16_384  # large data are worked through in blocks that stay in cache


class Terms(NamedTuple):
    """Derivatives of each group's log-density at each mass point."""

    log_densities: Array  # B × K × G
    scores: Array  # B × K × (c + 1) × G, the last in the mass point itself
    # Second derivatives summed with weights B × K × G: among the common
    # parameters (B × c × c), and with the mass point (B × K × (c + 1)).
    curvature: Callable[[Array], tuple[Array, Array]]


class Densities(NamedTuple):
    """Log-densities, less terms that do not depend on the mass point."""

    varying: Array  # B × K × G
    rest: Array  # B, the total of what was left out


@dataclass(frozen=True)
class Kernel(ABC):
    """A response distribution with its data, in the design's order of rows."""

    response: Response
    design: Design
    rows: dict[str, Array]  # "y", and whatever else comes one to a row

    @cached_property
    def layout(self) -> Layout:
        return Layout(len(self.design.x), self.response.n_scale, len(self.response.shape_names))

    def take(self, groups: Array | slice, freq: Array | None = None) -> Kernel:
        design, rows = self.design.take(groups, freq)
        return replace(self, design=design, rows={k: v[rows] for k, v in self.rows.items()})

    def with_response(self, y: Array) -> Kernel:
        return replace(self, rows={**self.rows, "y": y})

    @property
    def blocks(self) -> list[Kernel]:
        return self._blocks if self.design.n_rows > _BLOCK_ROWS else [self]

    @cached_property
    def _blocks(self) -> list[Kernel]:
        firsts = np.flatnonzero(np.diff(self.design.starts // _BLOCK_ROWS, prepend=-1))
        lasts = [*firsts[1:], self.design.n_groups]
        return [self.take(slice(a, b)) for a, b in zip(firsts, lasts, strict=True)]

    def shape_columns(self, x: Array, ndim: int = 2) -> list[Array]:
        """The shape parameters, each ready to broadcast along the runs."""
        return [column.reshape(-1, *[1] * (ndim - 1)) for column in self.layout.shape(x).T]

    def eta_unit(self, x: Array) -> Array:
        return self.response.eta_unit(self.layout.psi(x))

    def feasible(self, x: Array) -> Array:
        """``x``, moved if need be to where the likelihood is defined."""
        return x

    def limits(self, x: Array, step: Array) -> tuple[Array, Array] | None:
        """Margins to the edge of that region and their gradients, if a step crosses it."""
        return None

    @property
    @abstractmethod
    def log_sigma_floor(self) -> float:
        """The log σ at which the fit counts as collapsed."""

    @property
    @abstractmethod
    def em_cost(self) -> int:
        """The work of one EM iteration for one run and mass point."""

    @abstractmethod
    def null(self, shapes: Array) -> Array:
        """Rough one-point vectors at the given shape parameters."""

    @abstractmethod
    def group_effects(self, x: Array) -> Array:
        """The intercept that each group would choose for itself (B × G)."""

    @abstractmethod
    def log_densities(self, x: Array) -> Array:
        """Each group's log-density at each mass point (B × K × G)."""

    @abstractmethod
    def terms(self, x: Array) -> Terms:
        """`log_densities` with its derivatives."""

    @abstractmethod
    def summaries(self, x: Array) -> list[Any]:
        """Arrays, one row a run, that stay fixed during EM."""

    @abstractmethod
    def densities(self, x: Array, summaries: list[Any]) -> Densities:
        """`log_densities`, as cheaply as the E-step can use them."""

    @abstractmethod
    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        """Update the coefficients, points and σ of ``x`` in place; the points along ``basis``."""
