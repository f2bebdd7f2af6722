"""Sums of rows' log-densities within groups, and their derivatives by the chain rule.

A row's log-density depends on a few *arguments*: one or two linear predictors, log σ, and the
shape parameters. A `Piece` differentiates it in those, and carries the derivatives on to the
parameters, in which each argument is linear.

``own`` always holds the components' own parameters, B × A × d × (G or 1). The A *atoms* are the K
mass points or, under quadrature, the Q nodes of each of the K components.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._families import jet
from ..._families.response import Response, Rows
from ..._types import Array, Value
from ..design import Design
from ..layout import Layout

# Weighted second derivatives (B × K × n), by their pair of arguments.
_Seconds = dict[tuple[int, int], Array]

# Like `Terms.curvature`, with a weight for each atom (B × K × Q × G). If the number is 1 or 2, it
# works out only the components' own rows, from the second derivatives that involve at least so
# many linear predictors.
Curvature = Callable[[Array, int], tuple[Array, Array]]


class Argument(NamedTuple):
    """One argument of the log-density, and the parameters in which it is linear."""

    common: slice
    x: Array | None  # their covariates; None for ones
    own: slice
    z: Array | None

    @property
    def varies(self) -> bool:
        return self.own.stop > self.own.start


class Scoring(NamedTuple):
    """The derivatives of the expected log-likelihood for an M-step; each piece adds to them."""

    score: Array  # B × K × (c + d)
    common: Array  # the two parts of minus the Hessian, through the linear predictors only
    own: Array
    sigma: Array  # each component's two derivatives in log σ (2 × B × K)


def _with(values: Array, covariates: Array | None) -> Array:
    """``values`` (… × n) times each covariate: … × covariates × n."""
    return values[..., None, :] if covariates is None else values[..., None, :] * covariates


def _products(values: Array, left: Array | None, right: Array | None) -> Array:
    """The sums over rows of ``values`` times each pair of covariates."""
    if left is None and right is None:
        return values.sum(-1)[..., None, None]
    if right is None:
        return _products(values, right, left).swapaxes(-1, -2)
    if left is not None:
        values = _with(values, left)
    sums = values.reshape(-1, values.shape[-1]) @ right.T  # one product beats a stack of them
    return sums.reshape(*values.shape[:-1], *[1] * (left is None), len(right))


class Piece(ABC):
    """One term of each group's log-density."""

    def __init__(self, layout: Layout, design: Design, parts: list[int], scaled: bool) -> None:
        """It uses the linear predictors ``parts``; if ``scaled``, σ and the shapes too."""
        self.layout, self.design, self.parts, self.arguments = layout, design, parts, []
        for fixed, random in (design.parts[i] for i in parts):
            z = None if design.z is None or random.stop - random.start == 1 else design.z[random]
            self.arguments.append(Argument(fixed, design.x[fixed], random, z))
        self._sigma_covariates = design.error_covariates.get("sigma_formula")
        if self._sigma_covariates is not None:
            self._sigma_covariates = np.vstack([self._sigma_covariates, np.ones(design.n_rows)])
        if scaled and layout.n_scale:
            own = slice(layout.n_effects, layout.n_own)
            self.arguments.append(Argument(layout.sigma_places, self._sigma_covariates, own, None))
        for i in range(layout.i_lmbda, layout.i_factor) if scaled else ():
            self.arguments.append(Argument(slice(i, i + 1), None, slice(0, 0), None))
        self._n_unshaped = len(parts) + scaled * layout.n_scale  # arguments
        self._summers: list[tuple[Array, Any]] = []

    @abstractmethod
    def density(self, x: Array, own: Array, n_variables: int = 0) -> Value:
        """Each row's log-density (B × A × n), as a jet in the first few arguments."""

    def rest(self, x: Array) -> Any:
        """The total of what `density` leaves out, for each run."""
        return 0.0

    def rest_derivatives(self, x: Array, shapes: bool) -> tuple[Any, Any]:
        return 0.0, 0.0

    def rest_by_group(self, x: Array) -> tuple[Any, Any]:
        return 0.0, 0.0

    def sum(self, rows: Any) -> Array:
        repeats = self.design.repeats
        return self.design.sum(rows if repeats is None else rows * repeats)

    def _row_weights(self, weights: Array) -> Array:
        weights = self.design.spread(weights)
        return weights if self.design.repeats is None else weights * self.design.repeats

    def _weighted_sums(self, rows: Array, covariates: Array | None) -> Array:
        """`sum` of ``rows`` (… × n) times each covariate: … × covariates × G."""
        few_atoms = rows.size < 6 * rows.shape[-1]  # with more, a sparse product is faster
        if covariates is None or not self.design.grouped or few_atoms:
            return self.sum(_with(rows, covariates))
        summer = next((matrix for own, matrix in self._summers if own is covariates), None)
        if summer is None:
            self._summers.append((covariates, summer := self.design.summer(covariates)))
        sums = summer @ rows.reshape(-1, rows.shape[-1]).T
        return sums.T.reshape(*rows.shape[:-1], len(covariates), self.design.n_groups)

    def _stride(self, alike: int) -> int:
        """The step between atoms that this piece can tell apart.

        Each ``alike`` atoms in a row differ only in the first linear predictor.
        """
        return 1 if 0 in self.parts else alike

    def values(self, x: Array, own: Array, alike: int = 1) -> Array:
        stride = self._stride(alike)
        values = self.sum(self.density(x, own[:, ::stride]))
        return values if stride == 1 else values.repeat(stride, axis=1)

    def add_effect_derivatives(
        self, x: Array, own: Array, score: Array, information: Array
    ) -> Array:
        """Add each group's score and information in its effects; return its log-density."""
        density = self.density(x, own, len(self.parts))
        for i, (_, _, random, z) in enumerate(self.arguments[: len(self.parts)]):
            score[:, :, random] += self.sum(_with(density.d(i), z))
            information[:, :, random, random] += self.sum(
                _with(_with(np.abs(density.dd(i, i)), z), z)
            )
        return self.sum(density.value)

    def _add_scores(self, slopes: list[Any], total: Callable[..., Array], out: Array) -> None:
        """Add ``total`` of each argument's slopes and covariates to … × (c + d) × G."""
        own = out[..., self.layout.n_common :, :]
        for slope, argument in zip(slopes, self.arguments, strict=False):
            out[..., argument.common, :] += (sums := total(slope, argument.x))
            if argument.varies:
                same = argument.x is None and argument.z is None
                own[..., argument.own, :] += sums if same else total(slope, argument.z)

    def _assembled(self, seconds: _Seconds, runs: int, k: int, whole: bool) -> tuple[Array, Array]:
        """The two parts of a curvature; the first is left at 0 unless the ``whole`` is wanted."""
        c, d = self.layout.n_common, self.layout.n_own
        common, own = np.zeros((runs, c, c)), np.zeros((runs, k, d, c + d))
        for (i, j), values in seconds.items():
            one, other = self.arguments[i], self.arguments[j]
            if whole:
                block = _products(values.sum(1), one.x, other.x)
                common[:, one.common, other.common] = block
                common[:, other.common, one.common] = block.swapaxes(1, 2)
            for a, b in [(one, other), (other, one)][: 1 + (i != j)]:
                if a.varies:
                    own[..., a.own, b.common] = _products(values, a.z, b.x)
                if a.varies and b.varies:
                    own[..., c:][..., a.own, b.own] = _products(values, a.z, b.z)
        return common, own

    def add_terms(
        self, x: Array, own: Array, scores: Array, shapes: bool, alike: int = 1
    ) -> tuple[Array, Curvature]:
        """Add the groups' scores (B × A × (c + d) × G); return their values and curvature."""
        stride, n_parts = self._stride(alike), len(self.parts)
        n_variables = len(self.arguments) if shapes else self._n_unshaped
        density = self.density(x, own[:, ::stride], n_variables)
        shape, values = density.value.shape, self.sum(density.value)
        slopes = [np.broadcast_to(density.d(i), shape)[:, :, None] for i in range(n_variables)]
        out = scores.reshape(*shape[:2], stride, *scores.shape[2:])
        self._add_scores(slopes, self._weighted_sums, out)

        def curvature(weights: Array, n_predictors: int) -> tuple[Array, Array]:
            (runs, k), seconds = weights.shape[:2], {}
            if stride > 1:
                weights = weights.reshape(runs, k, -1, stride, weights.shape[-1]).sum(3)
            rows = self._row_weights(weights)
            for (i, j), second in density.second.items():
                if (i < n_parts) + (j < n_parts) >= n_predictors:
                    seconds[i, j] = _over_nodes(rows, np.broadcast_to(second, shape))
            return self._assembled(seconds, runs, k, not n_predictors)

        return values if stride == 1 else values.repeat(stride, axis=1), curvature

    def add_scoring(self, x: Array, own: Array, weights: Array, scoring: Scoring) -> Array:
        """Add the parts of one M-step; return the values."""
        n_parts, rows = len(self.parts), self._row_weights(weights)
        density = self.density(x, own, self._n_unshaped)
        self._add_scores(
            [rows * density.d(i) for i in range(n_parts)],
            lambda values, covariates: _products(values, covariates, None),
            scoring.score[..., None],
        )
        seconds = {(i, i): rows * np.abs(density.dd(i, i)) for i in range(n_parts)}
        parts = self._assembled(seconds, len(x), own.shape[1], True)
        for total, part in zip(scoring[1:3], parts, strict=True):
            total += part
        if self._n_unshaped > n_parts:
            for i, part in enumerate([density.d(n_parts), density.dd(n_parts, n_parts)]):
                scoring.sigma[i] += np.einsum("bkn,bkn->bk", rows, part)
        return self.sum(density.value)


def _over_nodes(weights: Array, values: Array) -> Array:
    """The weighted sum over each component's nodes."""
    if weights.shape[2] == 1:
        return weights[:, :, 0] * values
    values = values.reshape(weights.shape)
    sums = np.einsum("bkan,bkan->bkn", weights, values)
    if np.isfinite(sums.sum()):
        return sums
    return (weights * np.nan_to_num(values, posinf=0, neginf=0)).sum(2)  # far nodes can overflow


class ResponsePiece(Piece):
    """Rows with all that their response has."""

    def __init__(self, layout: Layout, design: Design, response: Response, data: Rows) -> None:
        """``data`` are the rows, as the response has prepared them."""
        super().__init__(layout, design, list(range(len(design.parts))), scaled=True)
        self.response, self.data = response, data

    def density(self, x: Array, own: Array, n_variables: int = 0) -> Value:
        layout, etas = self.layout, self.design.predictors(self.layout.coef(x), own)
        if "offset" in self.data:
            etas[0] += self.data["offset"]
        psi = list(layout.psi(x).T[..., None, None])
        if self._sigma_covariates is not None:
            psi[0] = (x[:, layout.sigma_places] @ self._sigma_covariates)[:, None]
        if layout.separate:
            offsets = own[:, :, -1]
            psi[0] = psi[0] + (offsets if offsets.shape[-1] == 1 else self.design.spread(offsets))
        inside = None
        if layout.gaussian and self.response.constraints:  # a normal's tail passes any limit
            clipped = self.response.clipped(etas[0], psi[layout.n_scale :])
            inside, etas[0] = clipped == etas[0], clipped
        values: list[Value] = [*etas, *psi]
        values[:n_variables] = jet.variables(values[:n_variables])
        density = self.response.log_density(self.data, values[: len(etas)], values[len(etas) :])
        return density.held(~inside) if n_variables and inside is not None else density

    @cached_property
    def _constants(self) -> Array:
        return self.sum(self.response.log_constant(self.data))

    def rest(self, x: Array) -> Any:
        return self._constants @ self.design.freq

    def rest_by_group(self, x: Array) -> tuple[Any, Any]:
        return self._constants, 0.0
