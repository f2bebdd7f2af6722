"""Named blocks of parameters for a group's errors, and the entries that report parameters.

A block is declared once, as a subclass of `ErrorBlock`. `Layout` then gives it a place in the
internal vector and bounds in the optimiser, `Parametrization` reports it with its errors, and the
saved file holds its dataclass fields and its estimates under its name.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from .._types import Array, Value

Domain = Literal["real", "positive", "nonnegative", "probability", "correlation"]

# Below this share of the typical σ, some rows' σ counts as 0, and the likelihood as unbounded.
COLLAPSED = 1e-5


class Entry(NamedTuple):
    """One reported parameter."""

    role: str
    name: str
    domain: Domain = "real"  # which decides the scale of its Wald interval
    tested: bool = True  # whether a Wald test of 0 makes sense


@dataclass(frozen=True, eq=False)
class ErrorBlock(ABC):
    """Parameters of the errors' covariance besides σ. Its fields are plain values and arrays.

    ``values`` are its part of the internal vector, or of a stack of them.
    """

    name: ClassVar[str]
    bounds = -np.inf, np.inf  # of each of its values
    sorts_by: ClassVar[str | None] = None  # the column of the rows that orders a group's rows

    @property
    @abstractmethod
    def entries(self) -> list[Entry]:
        """Its reported parameters, as many as it has values."""

    @property
    @abstractmethod
    def description(self) -> tuple[str, str]:
        """A label and a fact for the head of a summary."""

    @abstractmethod
    def report(self, values: Value, scale: Value) -> Value:
        """The reported parameters. ``scale`` takes a standard deviation to the reported scale."""

    @abstractmethod
    def read(self, params: Value, scale: Value) -> Value:
        """The inverse of `report`. Here ``scale`` takes a standard deviation back."""

    def notes(self, values: Array) -> list[str]:
        """What a reader of the summary must know to understand these estimates."""
        return []

    def is_valid(self, params: Array) -> bool:
        return True

    def log_sigma_shift(self, values: Value) -> Value:
        """The reported log σ less the internal one."""
        return 0.0

    def least_sigma(self, values: Array, covariates: Array | None) -> Value:
        """The smallest σ that it gives any row, as a share of the typical σ."""
        return 1.0

    @property
    def reads(self) -> list[int]:
        """The model's columns on which the errors' variance depends through this block."""
        return []

    def covariates(self, exog: Array) -> Array | None:
        """What it reads of the model's columns, standardised (m × n)."""
        return None

    def log_sigmas(self, values: Array, covariates: Array | None) -> Value:
        """What it adds to each row's log σ, at one vector."""
        return 0.0
