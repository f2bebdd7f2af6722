"""First-order autoregressive errors, whose inverse covariance is tridiagonal."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._families import jet
from ..._types import Array, Value
from ..design import Design
from .error_covariance import Covariance


class Autoregressive(Covariance):
    """The correlation matrix of a Markov chain, with each group's rows in order of time.

    ``neighbours`` is the correlation of two adjacent rows for each distinct gap in time, as a jet
    in the one parameter (B × gaps). ``gaps`` says which of them precedes each row; it is -1 for a
    group's first row.
    """

    def __init__(self, groups: Design, neighbours: jet.Jet, gaps: Array) -> None:
        self.groups, self._gaps = groups, gaps
        self._phi = neighbours.map(lambda a: np.concatenate([a, 0 * a[..., :1]], axis=-1))
        self._innovation = (1 - self._phi) * (1 + self._phi)  # each row's variance, given the last
        self._precision = jet.power(self._innovation, -1)

    def _by_row(self, values: Array) -> Array:
        return values.take(self._gaps, axis=-1)

    def _bands(self, part: Callable[[Value], Array]) -> tuple[Array, Array]:
        """The diagonal of Σ⁻¹ and the band below it, or a derivative of them."""
        diagonal = self._by_row(part(self._precision))
        diagonal[:, :-1] += self._by_row(part(self._precision - 1))[:, 1:]
        return diagonal[:, None], -self._by_row(part(self._phi * self._precision))[:, None, 1:]

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        return self._bands(lambda function: function.value)

    @cached_property
    def _inverse_derivative(self) -> tuple[Array, Array]:
        return self._bands(lambda function: function.d(0))

    def solve(self, vectors: Array) -> Array:
        return _banded_product(*self._inverse, vectors)

    def solve_derivatives(self, vectors: Array) -> Array:
        return _banded_product(*self._inverse_derivative, vectors)[:, None]

    @cached_property
    def log_det(self) -> Array:
        return self.groups.sum(self._by_row(np.log(self._innovation.value)))

    @cached_property
    def log_det_derivatives(self) -> Array:
        return self.groups.sum(self._by_row(jet.log(self._innovation).d(0)))[:, None]

    def hessian(self, vectors: Array, counts: Array) -> Array:
        second = _banded_product(*self._bands(lambda function: function.dd(0, 0)), vectors)
        log_det = self.groups.sum(self._by_row(jet.log(self._innovation).dd(0, 0)))
        return (np.einsum("bmn,bmn->b", vectors, second) + (counts * log_det).sum(1))[:, None, None]

    def whiten(self, vectors: Array) -> Array:
        """Each row's innovation: what the row before it does not predict, standardised."""
        phi, variance = (self._by_row(a.value)[:, None] for a in (self._phi, self._innovation))
        return (vectors - phi * np.roll(vectors, 1, axis=-1)) / np.sqrt(variance)

    def draw(self, rng: np.random.Generator) -> Array:
        """Errors with this correlation, at the first value of the parameter."""
        phi, variance = (self._by_row(a.value[0]) for a in (self._phi, self._innovation))
        bands = np.array([np.ones(len(phi)), -np.roll(phi, -1)])
        return linalg.solve_banded((1, 0), bands, np.sqrt(variance) * rng.standard_normal(len(phi)))


def _banded_product(diagonal: Array, below: Array, vectors: Array) -> Array:
    result = diagonal * vectors
    result[..., 1:] += below * vectors[..., :-1]
    result[..., :-1] += below * vectors[..., 1:]
    return result
