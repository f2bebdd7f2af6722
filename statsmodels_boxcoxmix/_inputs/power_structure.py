"""The Gaussian model whose response is to be transformed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg

from .._families.transformations import Power
from .._fitting.power_problem import PowerLikelihood, SeparateLikelihood
from .._likelihood.gaussian_errors import Errors, Linear
from .._likelihood.mixed_errors import Mixed, Term
from .._types import Array
from .formulas.formula import ForeignFormula
from .sample import Rows, Sample

# A variance component: its name, and for each group its columns' names and their values.
Component = tuple[str, list[list[str]], list[Array]]


@dataclass
class RandomPart:
    """One grouping factor's Gaussian random effects, as statsmodels' MixedLM describes them."""

    exog: Array  # n × q, with correlated effects
    names: list[str]
    free: Array  # q × q, the entries of their covariance that are estimated
    components: list[Component]

    @property
    def n_parameters(self) -> int:
        return int(np.tril(self.free).sum()) + len(self.components)

    def _sizes(self) -> tuple[Array, Array]:
        """The root mean square of each covariate and of each component, which `term` removes."""
        squares = [sum(np.sum(part**2) for part in parts) for _, _, parts in self.components]
        return np.sqrt(np.mean(self.exog**2, axis=0)), np.sqrt(np.divide(squares, len(self.exog)))

    def covariances(self, variances: Array) -> tuple[Array, Array]:
        """MixedLM's ``cov_re`` and ``vcomp``, relative to σ², from this part's parameters.

        MixedLM inverts them, so a variance of 0 is raised by less than shows in a fit.
        """
        (sizes, vc_sizes), free = self._sizes(), np.tril(self.free)
        factor = np.zeros(free.shape)
        factor[free], roots = np.split(np.sinh(variances), [free.sum()])
        cov_re = factor @ factor.T
        cov_re += 1e-10 * np.diag(1 + np.diag(cov_re))
        return cov_re / np.outer(sizes, sizes), (roots**2 + 1e-10) / vc_sizes**2

    def term(self, codes: Array, order: Array, first_parameter: int) -> Term:
        """For the rows in ``order``; only the factor that sets that order has components."""
        q, (sizes, vc_sizes) = len(self.names), self._sizes()
        scaled = self.exog[order] / sizes
        products = scaled.T @ scaled / len(order)
        root = np.linalg.cholesky(products + 1e-13 * np.eye(q)) if q > 1 else np.eye(q)
        blocks = [scaled @ np.linalg.inv(root).T]
        for (_, _, parts), size in zip(self.components, vc_sizes, strict=True):
            width = max(part.shape[1] for part in parts)
            padded = [np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts]
            blocks.append(np.vstack(padded) / size)
        z, free = np.ascontiguousarray(np.hstack(blocks).T), np.tril(self.free)
        numbers = first_parameter + np.arange(self.n_parameters)
        pattern, others = np.full((len(z), len(z)), -1), np.arange(q, len(z))
        pattern[:q, :q][free] = numbers[: free.sum()]
        widths = np.array([block.shape[1] for block in blocks[1:]], dtype=int)
        pattern[others, others] = np.repeat(numbers[free.sum() :], widths)
        return Term(codes[order], z, linalg.block_diag(root, np.eye(len(others))), pattern)


@dataclass
class GroupingFactor:
    """A grouping factor with its random effects."""

    labels: pd.Index  # of the levels, named for the columns that make them
    codes: Array  # each row's level
    effects: RandomPart

    @property
    def name(self) -> str:
        return ":".join(map(str, self.labels.names))

    @property
    def n_effects(self) -> int:
        return len(self.labels) * len(self.effects.names)


@dataclass
class Structure:
    """The data, the errors' structure and the family."""

    sample: Sample
    random: RandomPart | None  # for the sample's groups
    reml: bool
    independent: bool
    powers: list[Power]
    bounds: Array  # of each λ, then of each log γ
    foreign: ForeignFormula | None = None
    further: Sequence[GroupingFactor] = ()  # crossed or nested with those

    @property
    def rows(self) -> Rows:
        return self.sample.data

    def without_rows(self) -> Structure:
        return replace(self, sample=self.sample.without_rows(), random=None, further=())

    @property
    def weights(self) -> Array:
        return self.rows.extras.get("weights", np.ones(len(self.rows.index)))

    @property
    def factors(self) -> list[GroupingFactor]:
        """Every grouping factor, the sample's own first."""
        labels, codes = self.sample.labels, self.rows.codes
        if labels is None or codes is None or self.random is None:
            return []
        return [GroupingFactor(labels, codes, self.random), *self.further]

    def used(self, response: int) -> Array:
        """The rows that count for a response."""
        return np.flatnonzero((self.weights > 0) & ~np.isnan(self.rows.endog[:, response]))

    def order(self, response: int) -> Array:
        """Those rows as the likelihood holds them: in a mixed model, by group."""
        codes = self.rows.codes
        return self.used(response) if codes is None else np.argsort(codes, kind="stable")

    def likelihood(self) -> PowerLikelihood:
        rows, m = self.rows, len(self.powers)
        if not np.isnan(rows.endog).any():
            return self._likelihood_of(slice(None), self.order(0), self.bounds)
        parts = [
            self._likelihood_of(slice(i, i + 1), self.order(i), self.bounds[i::m]) for i in range(m)
        ]
        return SeparateLikelihood(parts, self.bounds)

    def _errors(self, order: Array) -> Errors:
        exog, weights = self.rows.exog[order], self.rows.extras.get("weights")
        if not self.factors:
            return Linear(exog, None if weights is None else weights[order], self.independent)
        terms, first_parameter = [], 0
        for factor in self.factors:
            terms.append(factor.effects.term(factor.codes, order, first_parameter))
            first_parameter += factor.effects.n_parameters
        return Mixed(exog, terms, self.reml)

    def _likelihood_of(self, responses: slice, order: Array, bounds: Array) -> PowerLikelihood:
        y = np.ascontiguousarray(self.rows.endog[order, responses].T)
        return PowerLikelihood(y, self.powers[responses], self._errors(order), bounds)
