"""The likelihood of many ungrouped normal rows near given vectors, from bins of their residuals.

At held coefficients and λ a row counts only through its residual. Two points in each narrow bin,
with its mean and variance, then give the likelihood of any σ and any mass points. A change of
the coefficients moves each bin by its mean covariates, and the rows' spread about those means
adds a quadratic term. So, but for the bins' width, the value is exact at the coefficients that
made them, and the score and the Hessian are exact at that whole vector. The search's `condensing`
also bins groups of unequal size or weight, but holds the coefficients and gives only starts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._families.response import HALF_LOG_2PI
from .._types import Array
from . import intercept
from .kernel import Kernel
from .kernels.normal_kernel import NormalKernel
from .layout import Layout, Runs
from .quadrature import normalized

_FINER = 1.0  # the fall in log σ that makes the bins too wide
_EMPTY = 1e-30  # the frequency of a bin that only pads a stack


def applies(kernel: Kernel) -> bool:
    """Whether the rows differ in nothing but their residuals, and λ is the only shape."""
    layout = kernel.layout
    simple = layout.n_coordinates == 2 and layout.n_shape == 1 and not layout.gaussian
    return simple and isinstance(kernel, NormalKernel) and kernel.rotation.identity


def _posterior(layout: Layout, x: Array, residuals: Array) -> tuple[Array, Array, Array]:
    """Standardised residuals and posteriors (… × K × G), and log-densities (… × G)."""
    log_sigma = layout.log_sigma(x)
    d = (residuals - layout.points(x)[..., None]) * np.exp(-log_sigma)[..., None]
    log_heights = layout.log_masses(x) - log_sigma - HALF_LOG_2PI
    return d, *normalized(log_heights[..., None] - 0.5 * d * d)


def _gram(rows: Array, weights: Array) -> Array:
    """Of long rows. If they are few, one product of matrices is much slower than this."""
    if len(rows) >= intercept.WIDE:
        return (rows * weights) @ rows.T
    gram = np.zeros((len(rows), len(rows)))
    for i, row in enumerate(rows):
        gram[i, i:] = gram[i:, i] = rows[i:] @ (row * weights)
    return gram


class _Sorting:
    """The rows in bins of ``width`` times σ, by their residuals at the vector ``x``."""

    def __init__(self, kernel: NormalKernel, x: Array, width: float) -> None:
        summaries, self.sigma = kernel.summaries(x[None]), np.exp(kernel.layout.log_sigma(x)[0])
        self.log_jacobian = summaries[1][0]
        residuals = kernel.between(x[None], summaries)[0, 0]
        self.places = residuals * (1 / (step := width * self.sigma))
        low = np.floor(self.places.min())
        if dense := (span := self.places.max() - low) < len(residuals):
            self.places -= low
            self._index, edges = self.places.astype(np.intp), low + np.arange(span + 1)
            self.places -= self._index  # within the bin, from 0 to 1
        else:  # gross outliers, or an overflow
            edges, self._index = np.unique(np.floor(self.places), return_inverse=True)
            self.places -= edges[self._index]
        self._freq = None if kernel.unweighted else kernel.design.freq
        counts = np.bincount(self._index, self._freq)
        self._used = np.flatnonzero(counts)
        self.counts = counts[self._used]
        self.centres = self.means(self.places)
        spread = np.sqrt(np.maximum(self.means(self.places**2) - self.centres**2, 0))
        # An outlier's mass point must meet it to the last digit.
        middles = (edges[self._used] + self.centres) * step if dense else self.means(residuals)
        self.pairs = middles + spread * [[-step], [step]]

    def _weighted(self, rows: Array) -> Array:
        return rows if self._freq is None else rows * self._freq

    def means(self, rows: Array) -> Array:
        return np.bincount(self._index, self._weighted(rows))[self._used] / self.counts

    def spread(self, values: Array) -> Array:
        """Each row's bin's value, times the row's frequency."""
        table = np.zeros(self._used[-1] + 1)
        table[self._used] = values
        return self._weighted(table.take(self._index))


def loglike(kernel: NormalKernel, x: Array, width: float) -> float:
    """At one vector, for a third of the work that its rows would take."""
    rows = _Sorting(kernel, x, width)
    values = _posterior(kernel.layout, x, rows.pairs.ravel())[2].reshape(2, -1).mean(0)
    return values @ rows.counts + rows.log_jacobian


class ResidualBins(NamedTuple):
    """Of one vector, or of a stack; G counts the two points of each bin."""

    anchor: Array  # the vector that they were made at
    log_jacobian: Array
    slope: Array  # in the coefficients, of what the bins' means leave out
    bend: Array  # p × p, the same
    freq: Array  # 1 × G
    residuals: Array  # 1 × G
    covariates: Array  # p × G

    @classmethod
    def of(cls, kernel: NormalKernel, x: Array, width: float) -> ResidualBins:
        """At the vector ``x``, in bins of ``width`` times its σ."""
        rows, design = _Sorting(kernel, x, width), kernel.design
        covariates = np.array([*map(rows.means, design.x)]).reshape(-1, len(rows.counts))
        d, posterior, _ = _posterior(kernel.layout, x, rows.pairs.mean(0))
        bends = (posterior * (d - (posterior * d).sum(0)) ** 2).sum(0) - 1  # of a row, times σ²
        weights, within = rows.spread(bends), covariates * (bends * rows.counts)
        slope = (within @ rows.centres - design.x @ (weights * rows.places)) * (width / rows.sigma)
        bend = (_gram(design.x, weights) - within @ covariates.T) / rows.sigma**2
        freq, residuals = np.tile(rows.counts / 2, (1, 2)), rows.pairs.reshape(1, -1)
        return cls(
            x.copy(), rows.log_jacobian, slope, bend, freq, residuals, np.tile(covariates, 2)
        )

    @classmethod
    def stacked(cls, parts: list[ResidualBins]) -> ResidualBins:
        size = max(part.freq.size for part in parts)
        values = np.zeros((len(parts), 2 + len(parts[0].covariates), size))
        values[:, 0] = _EMPTY
        for own, part in zip(values, parts, strict=True):
            own[:, : part.freq.size] = np.vstack(part[4:])
        whole = (np.array([part[i] for part in parts]) for i in range(4))
        return cls(*whole, *np.split(values, [1, 2], axis=1))

    def take(self, runs: Array) -> ResidualBins:
        return ResidualBins(*(array[runs] for array in self))

    def _evaluated(self, layout: Layout, x: Array) -> tuple[Array, Array, Array, Array]:
        change = layout.coef(x - self.anchor)[:, None]
        d, posterior, values = _posterior(layout, x, self.residuals - change @ self.covariates)
        slope = self.slope + (change @ self.bend)[:, 0]
        rest = self.log_jacobian + 0.5 * ((slope + self.slope) * change[:, 0]).sum(1)
        return (values * self.freq[:, 0]).sum(1) + rest, slope, posterior, d

    def near(self, layout: Layout, x: Array) -> Array:
        """Whether the coefficients and σ are close enough to the anchor's for the bins to judge."""
        step, sigma = x - self.anchor, np.exp(layout.log_sigma(x)[..., 0])
        close = np.linalg.norm(layout.coef(step), axis=-1) < sigma
        return close & (layout.log_sigma(step)[..., 0] > -_FINER)

    def loglike(self, layout: Layout, x: Array) -> Array:
        """It is -inf unless `near`."""
        llf = self._evaluated(layout, x)[0]
        return np.where(np.isfinite(llf) & self.near(layout, x), llf, -np.inf)

    def em(self, layout: Layout, x: Array, iterations: int) -> Runs:
        """EM for σ and the mass points, at the coefficients of ``x``."""
        x, total, least = x.copy(), self.freq.sum(2), layout.log_sigma(self.anchor) - 0.9 * _FINER
        residuals = self.residuals - layout.coef(x - self.anchor)[:, None] @ self.covariates
        for _ in range(iterations):
            weights = _posterior(layout, x, residuals)[1] * self.freq
            counts = weights.sum(2)
            layout.points(x)[:] = (weights @ residuals.swapaxes(1, 2))[..., 0] / counts
            layout.log_masses(x)[:] = np.log(counts / total)
            squares = (residuals - layout.points(x)[..., None]) ** 2
            log_sigma = 0.5 * np.log(np.einsum("bkg,bkg->b", weights, squares)[:, None] / total)
            layout.log_sigma(x)[:] = np.maximum(log_sigma, least)
        return Runs(layout.tidy(x), self.loglike(layout, x), np.zeros(len(x), dtype=bool))

    def derivatives(self, layout: Layout, x: Array) -> tuple[Array, Array, Array]:
        """As `marginal.derivatives`, without the shapes."""
        (llf, slope, posterior, d), p = self._evaluated(layout, x), layout.n_coef
        scale, held = np.exp(-layout.log_sigma(x))[..., None], np.zeros((len(x), 2, d.shape[-1]))
        groups = intercept.Groups(self.freq, self.covariates, held, scale, scale, scale**0)
        score, hessian = intercept.derivatives(groups, posterior, d, 1)
        score[:, :p] += slope
        hessian[:, :p, :p] += self.bend
        hessian[:, :p, :p] -= intercept.weighted_gram(self.covariates, self.freq * scale**2)
        return llf, score, hessian
