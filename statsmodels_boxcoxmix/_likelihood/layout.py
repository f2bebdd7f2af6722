"""The internal parameter vector, and stacks of them.

A vector holds what is common to all components of the mixture: the coefficients
in an orthonormal basis, any `ErrorBlock`s, log σ (where there is one), the shape
parameters, and the Cholesky factor of any Gaussian effects. Then come the components,
one coordinate after another, K values each: the mass points, any further random
coefficients, any offsets of log σ, any coefficients of the masses, and the log
masses. A stack has one vector a row, and is what nearly every function takes as
``x``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._types import Array, Value
from .blocks import ErrorBlock

_Block = TypeVar("_Block", bound=ErrorBlock)

MAX_SIGMA_RATIO = 20  # between components with their own σ, whose likelihood is otherwise unbounded


@dataclass(frozen=True)
class Layout:
    """Where each parameter sits. The accessors return views."""

    n_coef: int
    n_scale: int
    n_shape: int
    n_effects: int = 1  # q: the intercept, and the other random coefficients
    gaussian: bool = False
    separate: bool = False  # whether each component has its own σ
    n_mass_coef: int = 0
    error_blocks: tuple[ErrorBlock, ...] = ()  # any σ formula is the last, next to log σ

    offset_bound = 0.5 * np.log(MAX_SIGMA_RATIO)  # of each component's offset of log σ

    @cached_property
    def _error_places(self) -> dict[str, slice]:
        ends = np.cumsum(
            [self.n_coef, *(len(block.entries) for block in self.error_blocks)]
        ).tolist()
        return {block.name: slice(*ends[i : i + 2]) for i, block in enumerate(self.error_blocks)}

    @cached_property
    def i_sigma(self) -> int:
        return max([self.n_coef, *(places.stop for places in self._error_places.values())])

    @cached_property
    def sigma_places(self) -> slice:
        """Of the coefficients of any σ formula, and of log σ, which is their intercept."""
        formula = self._error_places.get("sigma_formula")
        return slice(formula.start if formula else self.i_sigma, self.i_lmbda)

    @cached_property
    def i_lmbda(self) -> int:
        return self.i_sigma + self.n_scale

    @cached_property
    def i_factor(self) -> int:
        return self.i_lmbda + self.n_shape

    @cached_property
    def n_common(self) -> int:
        return self.i_factor + self.gaussian * len(self.triangle[0])

    @cached_property
    def n_own(self) -> int:
        """The coordinates of a component on which its density depends."""
        return self.n_effects + self.separate

    @cached_property
    def n_coordinates(self) -> int:
        return self.n_own + self.n_mass_coef + 1

    @cached_property
    def triangle(self) -> tuple[Array, ...]:
        """The rows and columns of the Cholesky factor's entries."""
        return np.tril_indices(self.n_effects)

    def size(self, k: int) -> int:
        return self.n_common + k * self.n_coordinates

    def k(self, x: Array) -> int:
        return (x.shape[-1] - self.n_common) // self.n_coordinates

    def common(self, x: Array) -> Array:
        return x[..., : self.n_common]

    def coef(self, x: Array) -> Array:
        return x[..., : self.n_coef]

    @property
    def joins_rows(self) -> bool:
        """Whether a group's rows are correlated even when its effects are known."""
        return any(block.sorts_by for block in self.error_blocks)

    def block(self, kind: type[_Block]) -> _Block | None:
        """The model's block of this kind, if it has one."""
        return next((block for block in self.error_blocks if isinstance(block, kind)), None)

    def values(self, x: Value, block: ErrorBlock) -> Value:
        return x[..., self._error_places[block.name]]

    def errors(self, x: Array) -> Array:
        """The `values` of all the blocks."""
        return x[..., self.n_coef : self.i_sigma]

    def log_sigma(self, x: Array) -> Array:
        return x[..., self.i_sigma : self.i_lmbda]

    def row_log_sigmas(self, x: Array, covariates: dict[str, Array]) -> Value:
        """Each row's log σ at one vector, before any weights; one number if all rows share it."""
        return self.log_sigma(x).sum() + sum(
            block.log_sigmas(self.values(x, block), covariates.get(block.name))
            for block in self.error_blocks
        )

    def shape(self, x: Array) -> Array:
        return x[..., self.i_lmbda : self.i_factor]

    def psi(self, x: Array) -> Array:
        """log σ and the shapes: what a row's density needs besides its linear predictors."""
        return x[..., self.i_sigma : self.i_factor]

    def factor_entries(self, x: Array) -> Array:
        return x[..., self.i_factor : self.n_common]

    def factor(self, x: Array) -> Array:
        """The Cholesky factor (… × q × q), as a copy; 0 without Gaussian effects."""
        factor = np.zeros((*x.shape[:-1], self.n_effects, self.n_effects))
        if self.gaussian:
            factor[..., self.triangle[0], self.triangle[1]] = self.factor_entries(x)
        return factor

    def coordinate(self, x: Array, i: int) -> Array:
        k = self.k(x)
        return x[..., self.n_common + i * k : self.n_common + (i + 1) * k]

    def points(self, x: Array) -> Array:
        return self.coordinate(x, 0)

    def log_masses(self, x: Array) -> Array:
        return x[..., x.shape[-1] - self.k(x) :]

    def components(self, x: Array) -> Array:
        """Every coordinate of every component (… × K × D)."""
        by_coordinate = x[..., self.n_common :].reshape(
            *x.shape[:-1], self.n_coordinates, self.k(x)
        )
        return by_coordinate.swapaxes(-1, -2)

    def places(self, x: Array) -> Array:
        """`components` without the log masses."""
        return self.components(x)[..., :-1]

    def effects(self, x: Array) -> Array:
        """The components' random coefficients (… × K × q)."""
        return self.components(x)[..., : self.n_effects]

    def sigma_offsets(self, x: Array) -> Array:
        return self.components(x)[..., self.n_effects : self.n_own]

    def mass_coef(self, x: Array) -> Array:
        return self.components(x)[..., self.n_own : -1]

    def named_places(self, k: int) -> dict[str, Array]:
        """The places of every block of the vector, by the name under which it is saved."""
        places = np.arange(self.size(k))
        return {
            "coefficients": self.coef(places),
            **{block.name: self.values(places, block) for block in self.error_blocks},
            "log_sigma": self.log_sigma(places),
            "shapes": self.shape(places),
            "factor": self.factor_entries(places),
            "points": self.effects(places),
            "log_sigma_offsets": self.sigma_offsets(places),
            "mass_coefficients": self.mass_coef(places),
            "log_masses": self.log_masses(places),
        }

    def with_mixture(self, x: Array, places: Array, masses: Array) -> Array:
        """``x`` with other components, of any number; coordinates left out of ``places`` are 0."""
        other = np.zeros((*x.shape[:-1], self.size(masses.shape[-1])))
        self.common(other)[:] = self.common(x)
        self.components(other)[..., : places.shape[-1]] = places
        masses = np.maximum(masses / masses.sum(-1, keepdims=True), 1e-300)
        self.log_masses(other)[:] = np.log(masses)
        return other

    def tidy(self, x: Array) -> Array:
        """``x`` with its points ascending and its masses summing to 1."""
        order = np.argsort(self.points(x), axis=-1, kind="stable")
        components = np.take_along_axis(self.components(x), order[..., None], -2)
        masses = np.exp(components[..., -1] - components[..., -1].max(-1, keepdims=True))
        x = self.with_mixture(x, components[..., :-1], masses)
        if self.n_mass_coef:  # a sharp logit's intercepts lie beyond the range of exp
            logs = components[..., -1]
            self.log_masses(x)[:] = logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True)
            self.mass_coef(x)[:] -= (
                masses[..., None, :] @ self.mass_coef(x) / masses.sum(-1)[..., None, None]
            )
        if self.separate:  # centred, so that their bounds bind only when the ratio's does
            offsets = self.sigma_offsets(x)
            middle = (offsets.max(-2) + offsets.min(-2)) / 2
            offsets -= middle[..., None]
            self.log_sigma(x)[:] += middle
        return x

    def adopted(self, x: Array, source: Layout) -> Array:
        """Convert vectors of the same model with or without Gaussian effects; new ones are 0."""
        factor = np.zeros((*x.shape[:-1], self.n_common - self.i_factor))
        if self.gaussian == source.gaussian:
            return x.copy()
        return np.concatenate([x[..., : self.i_factor], factor, x[..., source.n_common :]], -1)


@dataclass
class Runs:
    """A stack of parameter vectors, with the log-likelihood of each and whether it converged."""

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

    def ranked(self) -> Runs:
        return self[np.argsort(-self.llf, kind="stable")]

    def distinct(self, gap: float) -> Runs:
        """From the best down, without any whose log-likelihood is within ``gap`` of the last."""
        runs = self.ranked()
        return runs[~(np.diff(runs.llf, prepend=np.inf) > -gap)]

    def best(self) -> Runs:
        return self[[int(np.argmax(self.llf))]]
