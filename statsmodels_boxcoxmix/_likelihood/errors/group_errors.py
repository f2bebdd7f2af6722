"""The covariance of a model's errors on its data, put together from its blocks of parameters."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._families import jet
from ..._types import Array
from ..design import Design
from ..layout import Layout
from .autoregressive import Autoregressive
from .cholesky import Cholesky
from .error_blocks import Autocorrelation, InnerEffects, SigmaFormula, Visits
from .error_covariance import Covariance, Independent, Scaled
from .gaussian_effects import WithEffects
from .unstructured import Attendance, Unstructured


class GroupErrors:
    """The rows of a transformed normal, in order of group and then of time or inner unit.

    Its methods take stacks of internal vectors.
    """

    def __init__(self, layout: Layout, design: Design, rows: dict[str, Array]) -> None:
        self.layout, self.design, self.rows = layout, design, rows
        self.serial, self.visits = layout.block(Autocorrelation), layout.block(Visits)
        self.inner, self.sigma = layout.block(InnerEffects), layout.block(SigmaFormula)

    @cached_property
    def _first_rows(self) -> Array:
        first = np.zeros(self.design.n_rows, dtype=bool)
        first[self.design.starts] = True
        return first

    @cached_property
    def _gaps(self) -> tuple[Array, Array]:
        """The distinct gaps between adjacent rows, in steps, and the one before each row."""
        assert self.serial
        later, before = ~self._first_rows, np.full(self.design.n_rows, -1)
        steps = self.serial.in_steps(np.diff(self.rows["time"], prepend=0)[later])
        distinct, before[later] = np.unique(steps, return_inverse=True)
        return distinct if distinct.size else np.ones(1), before

    @cached_property
    def attendance(self) -> Attendance:
        assert self.visits
        return Attendance(
            self.design, self.visits.places(self.rows["time"]), len(self.visits.times)
        )

    @cached_property
    def units(self) -> Design:
        """The inner units as groups, with the covariates of their effects."""
        starts = np.flatnonzero(self._first_rows | (np.diff(self.rows["inner"], prepend=0) != 0))
        sizes, z = np.diff(starts, append=self.design.n_rows), self._covariates(InnerEffects)
        return Design(self.design.x, sizes, np.ones(len(sizes)), z if len(z) > 1 else None)

    def _covariates(self, kind: type[InnerEffects | SigmaFormula]) -> Array:
        return self.design.error_covariates[kind.name]

    @cached_property
    def _sigma_covariates(self) -> Array:
        if not self.sigma:
            return np.ones((1, 1))
        return np.vstack([self._covariates(SigmaFormula), np.ones(self.design.n_rows)])

    @cached_property
    def places(self) -> Array:
        """Where the parameters of `with_effects` lie in the internal vector."""
        layout, every = self.layout, np.arange(self.layout.n_common)
        own = [layout.values(every, block) for block in (self.serial, self.visits) if block]
        own.append(every[layout.sigma_places])
        own += [layout.values(every, self.inner)] if self.inner else []
        return np.concatenate([*own, layout.factor_entries(every)])

    def correlation(self, x: Array) -> Independent | Autoregressive | Unstructured:
        """Of the errors, before they are scaled by σ."""
        if self.serial:
            (value,), (steps, before) = (
                jet.variables([self.layout.values(x, self.serial)]),
                self._gaps,
            )
            return Autoregressive(self.design, self.serial.correlations(value, steps), before)
        if self.visits:
            cholesky = self.visits.cholesky(self.layout.values(x, self.visits))
            return Unstructured(self.attendance, cholesky)
        return Independent(self.design)

    def scaled(self, x: Array) -> Covariance:
        """Of the rows, given all their random effects."""
        coefficients, weights = x[:, self.layout.sigma_places], self.rows.get("weights")
        return Scaled(self.correlation(x), coefficients, self._sigma_covariates, weights)

    def with_inner(self, x: Array) -> WithEffects:
        assert self.inner
        cholesky = self.inner.cholesky(self.layout.values(x, self.inner))
        return WithEffects(self.scaled(x), self.units, cholesky)

    def within_groups(self, x: Array) -> Covariance:
        """Of the rows, given their groups' random effects."""
        return self.with_inner(x) if self.inner else self.scaled(x)

    def with_gaussian(self, x: Array) -> WithEffects:
        cholesky = Cholesky(self.layout.factor(x), *self.layout.triangle)
        return WithEffects(self.within_groups(x), replace(self.design, repeats=None), cholesky)

    def with_effects(self, x: Array) -> Covariance:
        """Of the rows, given only their groups' components of the mixture."""
        return self.with_gaussian(x) if self.layout.gaussian else self.within_groups(x)

    def draw_inner_effects(self, x: Array, rng: np.random.Generator) -> Array:
        """What new effects of the inner units add to each row, at one vector."""
        assert self.inner
        factor = self.inner.cholesky(self.layout.values(x[None], self.inner)).factor[0]
        effects = factor @ rng.standard_normal((len(factor), self.units.n_groups))
        return (self.units.spread(effects) * self._covariates(InnerEffects)).sum(0)

    def start(self, x: Array, residuals: Array) -> None:
        """Put starting values for σ and the blocks in ``x``, from least-squares residuals."""
        layout, deviation = self.layout, np.sqrt(np.mean(residuals**2, axis=1, keepdims=True))
        residuals = np.nan_to_num(residuals / deviation, posinf=0, neginf=0)
        if self.serial:
            steps, before = self._gaps
            lagged = np.mean(residuals * np.roll(residuals, 1, axis=1), axis=1, where=before >= 0)
            value = self.serial.value_for(np.clip(lagged, 0.2, 0.9), np.median(steps[before]))
            layout.values(x, self.serial)[:, 0] = np.clip(value, *self.serial.bounds)
        if self.visits:
            covariance = _pairwise_covariance(self.attendance, residuals)
            layout.values(x, self.visits)[:] = self.visits.values_for(covariance)
            deviation = deviation * np.sqrt(covariance[:, 0, :1])
        if self.inner:
            rows, columns = np.tril_indices(len(self.inner.effect_names))
            layout.values(x, self.inner)[:] = deviation * (rows == columns) * 0.6 / (1 + 2 * rows)
            deviation = 0.7 * deviation
        layout.log_sigma(x)[:] = np.log(deviation)


def _pairwise_covariance(attendance: Attendance, residuals: Array) -> Array:
    """From the groups that attended both visits, and then made positive definite."""
    table, attended = attendance.wide(residuals), attendance.wide(np.ones(residuals.shape[1]))
    covariance = table @ table.swapaxes(1, 2) / np.maximum(attended @ attended.T, 1)
    deviations = np.sqrt(np.einsum("bii->bi", covariance) + 1e-8)
    scale = deviations[:, :, None] * deviations[:, None]
    values, vectors = np.linalg.eigh(covariance / scale)
    return (vectors * np.maximum(values, 0.01)[:, None]) @ vectors.swapaxes(1, 2) * scale
