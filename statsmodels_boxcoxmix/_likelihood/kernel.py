"""The interface between a model's likelihood and the code that maximises it.

A *kernel* holds a response distribution and its data. For a stack of parameter vectors, one for
each *run* of the optimiser, it gives each group's log-density in each component of the mixture,
the derivatives of those, and an M-step. `marginal` mixes the components into the likelihood.

Array axes are named B (runs), K (components), G (groups), n (rows),
p (coefficients), q (random coefficients), c (the parameters common to all
components) and d (those of one component).
"""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._families.response import Response
from .._types import Array
from .blocks import COLLAPSED
from .design import Design
from .gaussian import dot
from .layout import Layout

_BLOCK_ROWS = 8192  # large data are worked through in blocks that stay in cache


class Densities(NamedTuple):
    """The groups' log-densities, split in two parts."""

    varying: Array  # B × K × G: the part that depends on the component
    rest: Array  # B: the other part, summed over the groups


class Terms(NamedTuple):
    """`Densities` with their derivatives."""

    densities: Densities
    scores: Array  # of the varying part: B × K × (c + d) × G
    rest_score: Any  # B × c
    # Takes weights B × K × G, and returns the weighted sum of the Hessians in two parts: the
    # block of the common parameters, which includes the Hessian of the rest (B × c × c), and
    # the rows of each component's own parameters (B × K × d × (c + d)).
    curvature: Callable[[Array], tuple[Array, Array]]
    # The coefficients' scores may be left out of ``scores``, and given as the product of
    # these two (B × K × q × G and p × q × G), which saves a Gram matrix for each component.
    factored: tuple[Array, Array] | None = None

    @property
    def all_scores(self) -> Array:
        if self.factored is None:
            return self.scores
        residuals, covariates = self.factored
        return np.concatenate([dot(residuals[:, :, None], covariates), self.scores], axis=2)


class Posterior(NamedTuple):
    """The posterior of each group's random effects in each component, less its mass point."""

    log_weights: Array  # B × K × Q × G, of Q quadrature nodes
    shifts: Array  # B × K × Q × q × G
    covariance: Array | None  # B × q × q × G, about each node


def assembled(common: Array, own: Array) -> Array:
    """Full symmetric Hessians, from the two parts that `Terms.curvature` returns."""
    (runs, k, d), c = own.shape[:3], common.shape[-1]
    full, places = np.zeros((runs, c + d * k, c + d * k)), c + np.arange(d * k).reshape(d, k).T
    full[:, :c, :c], full[:, places, :c] = common, own[..., :c]
    full[:, :c, c:] = full[:, c:, :c].transpose(0, 2, 1)
    full[:, places[..., None], places[:, None]] = own[..., c:]
    return full


def flattened(scores: Array, c: int) -> Array:
    """Scores B × K × (c + d) × … in the order of a vector: B × (c + d K) × …"""
    own = scores[:, :, c:].swapaxes(1, 2).reshape(len(scores), -1, *scores.shape[3:])
    return np.concatenate([scores[:, :, :c].sum(1), own], axis=1)


@dataclass(frozen=True)
class Kernel(ABC):
    """A response distribution with its data, in the design's order of rows.

    With ``gaussian``, a group's effects are normal about its component's point,
    and its densities have them integrated out.
    """

    response: Response
    design: Design
    rows: dict[str, Array]  # "y", and whatever else comes one to a row
    separate: bool = False

    gaussian = False
    conditional = False  # whether each group has a fixed effect, which is conditioned out

    @cached_property
    def layout(self) -> Layout:
        design, response = self.design, self.response
        counts = len(design.x), response.n_scale, len(response.shape_names), design.n_effects
        n_mass_coef = 0 if design.mass_covariates is None else len(design.mass_covariates)
        return Layout(*counts, self.gaussian, self.separate, n_mass_coef, design.error_blocks)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """A cache of costly results on these data, which later fits may ask for again."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "memo"}

    @abstractmethod
    def _twin(self) -> Kernel:
        """The same data with the opposite of ``gaussian``."""

    def with_gaussian(self, gaussian: bool) -> Kernel:
        if gaussian == self.gaussian:
            return self
        twin = self.memo.get("twin") or self.memo.get("origin", lambda: None)()
        if twin is None:
            twin = self.memo["twin"] = self._twin()
            twin.memo["origin"] = weakref.ref(self)  # a cycle would keep the data alive
        return twin

    def on(self, other: Kernel) -> Kernel:
        """This kind of kernel, on the data of ``other``."""
        return other.with_gaussian(self.gaussian)

    def with_common_sigma(self) -> Kernel:
        return self

    def refined(self, x: Array) -> Kernel:
        """This kernel, with any numerical integration made accurate at the vector ``x``."""
        return self

    @property
    def rough(self) -> Kernel:
        """This kernel, with the fewest quadrature nodes: enough to rank starting values."""
        return self

    def take(self, groups: Array | slice, freq: Array | None = None) -> Kernel:
        design, rows = self.design.take(groups, freq)
        return replace(self, design=design, rows={k: v[rows] for k, v in self.rows.items()})

    def expanded(self) -> Kernel:
        """With each repeated row or group written out."""
        design = self.design
        if design.repeats is None:
            groups = np.arange(design.n_groups).repeat(design.freq.astype(int))
            return (
                self if len(groups) == design.n_groups else self.take(groups, np.ones(len(groups)))
            )
        rows = np.arange(design.n_rows).repeat(design.repeats.astype(int))
        design = replace(design, repeats=None).taken(
            rows, slice(None), design.counts.astype(int), design.freq
        )
        return replace(self, design=design, rows={k: v[rows] for k, v in self.rows.items()})

    def with_response(self, y: Array) -> Kernel:
        return replace(self, rows={**self.rows, "y": y})

    @property
    def block_rows(self) -> int:
        return _BLOCK_ROWS

    @property
    def blocks(self) -> list[Kernel]:
        return self._blocks if self.design.n_rows > 2 * self.block_rows else [self]

    @cached_property
    def _blocks(self) -> list[Kernel]:
        firsts = np.flatnonzero(np.diff(self.design.starts // self.block_rows, prepend=-1))
        lasts = [*firsts[1:], self.design.n_groups]
        return [self.take(slice(a, b)) for a, b in zip(firsts, lasts, strict=True)]

    def shape_columns(self, x: Array, ndim: int = 2) -> list[Array]:
        """The shape parameters, each ready to broadcast along the runs."""
        return [column.reshape(-1, *[1] * (ndim - 1)) for column in self.layout.shape(x).T]

    def eta_unit(self, x: Array) -> Array:
        """The standard error of a mass point from one row, which sets the scale of steps."""
        unit = self.response.eta_unit(self.layout.psi(x))
        return np.hypot(unit, self.layout.factor_entries(x)[..., 0]) if self.gaussian else unit

    def feasible(self, x: Array) -> Array:
        """``x``, moved if need be to where the likelihood is defined."""
        return x

    def limits(self, x: Array, step: Array) -> tuple[Array, Array] | None:
        """If the step leaves that region: the distances to its edges, and their gradients."""
        return None

    def least_sigma(self, x: Array) -> Array:
        """The smallest σ of any row, as a share of the typical σ."""
        least, covariates = np.ones(x.shape[:-1]), self.design.error_covariates
        for block in self.layout.error_blocks:
            own = block.least_sigma(self.layout.values(x, block), covariates.get(block.name))
            least = np.minimum(least, own)
        return least

    def _unless_collapsed(self, x: Array, varying: Array) -> Array:
        """The log-densities, undefined well past a collapse, so that a climb stops there."""
        varying[~(self.least_sigma(x) > COLLAPSED / 30)] = np.nan
        return varying

    @cached_property
    def log_sigma_floor(self) -> float:
        """The log σ at which the fit counts as collapsed."""
        return self.response.log_sigma_floor(self.rows["y"])

    @property
    @abstractmethod
    def em_cost(self) -> int:
        """Roughly the array elements that one EM iteration touches, for a run and component."""

    @property
    def cells(self) -> int:
        """The size of the largest array that `densities` makes for one run and component."""
        return self.design.n_rows

    def em_cells(self, k: int) -> int:
        """The same for `m_step`, with all its components."""
        return k * self.em_cost

    def derivative_cells(self, k: int) -> int:
        """The same for `terms`, with all its components."""
        return k * self.cells * (self.layout.n_common + 1)

    def null(self, shapes: Array) -> Array:
        """Starting values with K = 1 and no covariates, at the given shape parameters."""
        x = np.zeros((len(shapes), self.layout.size(1)))
        self.layout.shape(x)[:] = shapes
        return x

    @abstractmethod
    def group_effects(self, x: Array) -> Array:
        """Rough estimates of each group's effects from its own rows (B × q × G)."""

    def summaries(self, x: Array) -> list[Any]:
        """Arrays, one row a run, that stay fixed during EM."""
        return []

    @abstractmethod
    def densities(self, x: Array, summaries: list[Any] | None = None) -> Densities:
        """Each group's log-density in each component."""

    @abstractmethod
    def terms(self, x: Array, shapes: bool = True) -> Terms:
        """`densities` with their derivatives; those in the shapes only if ``shapes``."""

    @abstractmethod
    def rest_by_group(self, x: Array) -> tuple[Array, Array]:
        """Each group's part of `Densities.rest` (G) and of its score (c × G), at one vector."""

    def posterior(self, x: Array) -> Posterior:
        """Where a group's effects lie within each component."""
        shape = len(x), self.layout.k(x), 1, self.layout.n_effects, self.design.n_groups
        return Posterior(np.zeros(shape[:3] + shape[4:]), np.zeros(shape), None)

    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        """Update ``x`` in place, but not its shapes or masses. Points move along ``basis``."""
        return self.newton_m_step(x, weights)

    def newton_m_step(self, x: Array, weights: Array) -> Densities:
        """One Newton step on the expected log-likelihood."""
        layout, terms, step = self.layout, self.terms(x, False), np.zeros_like(x)
        score = flattened(np.einsum("bkcg,bkg->bkc", terms.all_scores, weights), layout.n_common)
        layout.common(score)[:] += terms.rest_score
        free = np.delete(np.arange(score.shape[1]), np.s_[layout.i_lmbda : layout.i_factor])
        hessian = assembled(*terms.curvature(weights))[:, free[:, None], free]
        hessian = np.nan_to_num(hessian, posinf=0, neginf=0)
        scale = (
            np.abs(np.einsum("bii->bi", hessian)) + 1e-6 / self.eta_unit(x)[:, None] ** 2
        ) ** -0.5
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian * scale[:, None] * scale[..., None]))
        along = ((score[:, free] * scale)[:, None] @ vectors)[:, 0] / (np.abs(values) + 1e-4)
        step[:, free] = (vectors @ along[..., None])[..., 0] * scale
        # Where a variance is collapsing there is no curvature, and the step would be endless.
        step /= np.abs(layout.errors(step)).max(1, keepdims=True, initial=1)
        return self.ascend(x, step, weights, terms.densities)

    def ascend(self, x: Array, step: Array, weights: Array, now: Densities) -> Densities:
        """Move ``x`` in place by the step, shortened until the expected log-likelihood gains."""
        varying, rest = now
        expected, waiting = np.einsum("bkg,bkg->b", weights, varying) + rest, np.arange(len(x))
        for attempt in range(6):
            trial = x[waiting] + step[waiting] * 0.3**attempt
            then = self.densities(trial)
            reached = np.einsum("bkg,bkg->b", weights[waiting], then.varying) + then.rest
            gains = reached >= expected[waiting] - 1e-13 * np.abs(reached)
            done, waiting = waiting[gains], waiting[~gains]
            x[done], varying[done], rest[done] = trial[gains], then.varying[gains], then.rest[gains]
            if not waiting.size:
                break
        return now
