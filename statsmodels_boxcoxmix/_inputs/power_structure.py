"""The Gaussian model whose response is to be transformed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._families.transformations import Power
from .._fitting.power_problem import PowerLikelihood, SeparateLikelihood
from .._likelihood.design import Design
from .._likelihood.gaussian_errors import Errors, Linear, Mixed
from .._types import Array
from .formulas.formula import ForeignFormula
from .sample import Rows, Sample


@dataclass
class RandomPart:
    """Gaussian random effects, as statsmodels' MixedLM describes them."""

    exog: Array  # n × q, with correlated effects
    names: list[str]
    free: Array  # q × q, the entries of their covariance that are estimated
    components: list[tuple[str, list[list[str]], list[Array]]]  # each with a block a group

    def _sizes(self) -> tuple[Array, Array]:
        """The root mean square of each covariate and of each component, which `columns` removes."""
        squares = [sum(np.sum(part**2) for part in parts) for _, _, parts in self.components]
        return np.sqrt(np.mean(self.exog**2, axis=0)), np.sqrt(np.divide(squares, len(self.exog)))

    def covariances(self, variances: Array) -> tuple[Array, Array]:
        """MixedLM's ``cov_re`` and ``vcomp``, relative to σ², from `Mixed`'s parameters.

        MixedLM inverts them, so a variance of 0 is moved off it by less than shows in a fit.
        """
        (sizes, vc_sizes), free = self._sizes(), np.tril(self.free)
        factor = np.zeros(free.shape)
        factor[free], roots = np.split(np.sinh(variances), [free.sum()])
        cov_re = factor @ factor.T
        cov_re += 1e-10 * np.diag(1 + np.diag(cov_re))
        return cov_re / np.outer(sizes, sizes), (roots**2 + 1e-10) / vc_sizes**2

    def columns(self, codes: Array) -> tuple[Array, Array]:
        """All random covariates (one a row, rows in group order), and `Mixed`'s pattern."""
        order, q = np.argsort(codes, kind="stable"), len(self.names)
        sizes, vc_sizes = self._sizes()
        blocks = [self.exog[order] / sizes]
        for (_, _, parts), size in zip(self.components, vc_sizes, strict=True):
            width = max(part.shape[1] for part in parts)
            block = np.vstack(
                [np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts]
            )
            blocks.append(block / size)
        columns, free = np.hstack(blocks).T, np.tril(self.free)
        pattern = np.full((len(columns), len(columns)), -1)
        pattern[:q, :q][free] = np.arange(free.sum())
        owners = np.repeat(
            np.arange(len(self.components)), [block.shape[1] for block in blocks[1:]]
        )
        pattern[np.arange(q, len(columns)), np.arange(q, len(columns))] = free.sum() + owners
        return np.ascontiguousarray(columns), pattern


@dataclass
class Structure:
    """The data, the errors' structure and the family."""

    sample: Sample
    random: RandomPart | None
    reml: bool
    independent: bool
    powers: list[Power]
    bounds: Array  # of each λ, then of each log γ
    foreign: ForeignFormula | None = None

    @property
    def rows(self) -> Rows:
        return self.sample.data

    def without_rows(self) -> Structure:
        return replace(self, sample=self.sample.without_rows(), random=None)

    @property
    def weights(self) -> Array:
        return self.rows.extras.get("weights", np.ones(len(self.rows.index)))

    def used(self, response: int) -> Array:
        """The rows that count for a response."""
        return np.flatnonzero((self.weights > 0) & ~np.isnan(self.rows.endog[:, response]))

    def likelihood(self) -> PowerLikelihood:
        rows, m = self.rows, len(self.powers)
        if not np.isnan(rows.endog).any():
            return self._likelihood_of(slice(None), self.used(0), self.bounds)
        parts = [
            self._likelihood_of(slice(i, i + 1), self.used(i), self.bounds[i::m]) for i in range(m)
        ]
        return SeparateLikelihood(parts, self.bounds)

    def _likelihood_of(self, responses: slice, used: Array, bounds: Array) -> PowerLikelihood:
        rows = self.rows
        errors: Errors
        if self.random is None or rows.codes is None:
            errors = Linear(rows.exog[used], self.weights[used], self.independent)
        else:
            used, sizes = np.argsort(rows.codes, kind="stable"), np.bincount(rows.codes)
            columns, pattern = self.random.columns(rows.codes)
            intercept = len(columns) == 1 and np.all(columns == 1)
            design = Design(columns[:0], sizes, np.ones(len(sizes)), None if intercept else columns)
            errors = Mixed(rows.exog[used], design, pattern, self.reml)
        y = np.ascontiguousarray(rows.endog[used, responses].T)
        return PowerLikelihood(y, self.powers[responses], errors, bounds)
