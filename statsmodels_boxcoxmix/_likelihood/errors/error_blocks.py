"""The blocks of parameters that model a group's errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import interpolate

from ..._families import jet
from ..._types import Array, Value
from ..blocks import Entry, ErrorBlock
from ..design import Basis
from ..mixing import spreads
from .cholesky import Cholesky

MAX_VISITS = 20  # of an unstructured covariance, which then has 210 parameters


@dataclass(frozen=True, eq=False)
class _WithCovariates(ErrorBlock):
    """A block that reads some of the model's ``columns``, in an orthonormal basis."""

    names: list[str]
    columns: list[int]
    centre: Array
    factor: Array

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.centre, self.factor)

    @property
    def reads(self) -> list[int]:
        return self.columns


@dataclass(frozen=True, eq=False)
class SigmaFormula(_WithCovariates):
    """Coefficients of log σ. The reported σ is that of a row whose covariates are all 0."""

    name = "sigma_formula"

    @property
    def entries(self) -> list[Entry]:
        return [Entry("log_sigma", f"log_sigma:{name}") for name in self.names]

    @property
    def description(self) -> tuple[str, str]:
        return "Error variance", "by formula"

    def report(self, values: Value, scale: Value) -> Value:
        return values @ self.basis.inverse.T

    def read(self, params: Value, scale: Value) -> Value:
        return params @ self.factor.T

    def notes(self, values: Array) -> list[str]:
        if abs(shift := self.log_sigma_shift(values).item()) < 2:
            return []
        return [
            "sigma is that of a row whose covariates in sigma_formula are all 0, and is "
            f"exp({shift:.3g}) times that of a typical row. Centre them to make it typical."
        ]

    def log_sigma_shift(self, values: Value) -> Value:
        return values @ self.basis.uncentring[:1, 1:].T

    def covariates(self, exog: Array) -> Array:
        return self.basis.project(exog[:, self.columns])

    def log_sigmas(self, values: Array, covariates: Array | None) -> Value:
        return values @ covariates

    def least_sigma(self, values: Array, covariates: Array | None) -> Value:
        return np.exp((values @ covariates).min(-1))


@dataclass(frozen=True, eq=False)
class InnerEffects(_WithCovariates):
    """The Cholesky factor of normal effects for units that are nested in the groups."""

    name, sorts_by = "inner_effects", "inner"

    @property
    def effect_names(self) -> list[str]:
        return ["Intercept", *self.names]

    @property
    def entries(self) -> list[Entry]:
        return spreads.entries(self.effect_names, "inner")

    @property
    def description(self) -> tuple[str, str]:
        return "Inner effects", "normal"

    def report(self, values: Value, scale: Value) -> Value:
        scales = [scale] * len(self.effect_names)
        return jet.concatenate(spreads.report(values, self.basis.uncentring, scales))

    def read(self, params: Value, scale: Value) -> Value:
        inward, scales = np.linalg.inv(self.basis.uncentring), [scale] * len(self.effect_names)
        return jet.concatenate(spreads.read(params, inward, scales))

    def is_valid(self, params: Array) -> bool:
        return spreads.is_valid(params[len(self.effect_names) :], len(self.effect_names))

    def covariates(self, exog: Array) -> Array:
        return np.vstack([np.ones(len(exog)), self.basis.project(exog[:, self.columns])])

    def cholesky(self, values: Array) -> Cholesky:
        return Cholesky.of(values, len(self.effect_names))


@dataclass(frozen=True, eq=False)
class Autocorrelation(ErrorBlock):
    """ρ, the correlation of errors that lie one unit of time apart.

    Internally time is counted in ``step``s, so that the fit does not depend on its unit. If every
    gap is a ``whole`` number of steps, the value is the artanh of the correlation over one step,
    which may be negative. Otherwise it is the log of the steps over which the correlation falls
    by a factor of e.
    """

    step: float
    whole: bool
    shortest: float  # gap, in steps

    name, sorts_by = "ar1", "time"

    @classmethod
    def of(cls, gaps: Array) -> Autocorrelation:
        """For these gaps in time between adjacent rows."""
        for parts in (1, 2, 3):  # with finer steps, no data could tell a negative ρ's sign
            steps = gaps * (parts / gaps.min())
            if np.abs(steps - steps.round()).max() < 1e-5:
                return cls(float(gaps.sum() / steps.round().sum()), True, parts)
        return cls(float(np.median(gaps)), False, float(gaps.min() / np.median(gaps)))

    @property
    def bounds(self) -> tuple[float, float]:  # type: ignore[override]
        """They keep correlations 1e-10 from ±1, and without whole steps the largest above 1e-6."""
        return (
            (-12.0, 12.0)
            if self.whole
            else (np.log(self.shortest / 14), np.log(self.shortest) + 23)
        )

    @property
    def entries(self) -> list[Entry]:
        return [Entry("rho", "rho", "correlation" if self.whole else "probability", self.whole)]

    @property
    def description(self) -> tuple[str, str]:
        return "Correlation", "AR(1)"

    def in_steps(self, gaps: Array) -> Array:
        """Gaps in time as steps, without rounding error where they are whole."""
        steps = gaps / self.step
        return np.where(np.abs(steps - steps.round()) < 1e-4, steps.round(), steps)

    def correlations(self, values: Value, steps: Array) -> Value:
        """Of errors that are so many steps apart."""
        if not self.whole:
            return jet.exp(jet.exp(-values) * -steps)

        def power(rho: Array, less: int) -> Array:  # the cosine is the sign, for whole steps
            exponent = np.maximum(steps - less, 0)
            return np.abs(rho) ** exponent * np.where(rho < 0, np.cos(np.pi * exponent), 1)

        return jet.apply(
            _tanh(values),
            lambda rho: power(rho, 0),
            lambda rho, _: (steps * power(rho, 1), steps * (steps - 1) * power(rho, 2)),
        )

    def between(self, values: Array, times: Array, others: Array) -> Array:
        """The correlation of a group's errors at two times."""
        return self.correlations(values, self.in_steps(np.abs(times - others)))

    def notes(self, values: Array) -> list[str]:
        nearest = self.correlations(values, np.array(self.shortest)).item()
        if not self.whole and nearest < 1e-3:
            return [
                "rho is 0, and its standard error means nothing: the errors show no positive "
                "correlation. A negative rho needs times that lie whole steps apart."
            ]
        if 0.5 < self.step < 2:
            return []
        return [
            f"rho is the correlation over one unit of time. Over {self.step:.4g} units, a usual "
            f"step in these data, it is {self.correlations(values, np.array(1.0)).item():.3f}."
        ]

    def value_for(self, correlation: Array, steps: float) -> Array:
        """The value at which errors so many steps apart have a positive ``correlation``."""
        log_rho = np.log(correlation) / steps
        return np.arctanh(np.exp(log_rho)) if self.whole else -np.log(-log_rho)

    def report(self, values: Value, scale: Value) -> Value:
        if self.whole:
            return _signed_power(_tanh(values), 1 / self.step)
        return self.correlations(values, np.array(1 / self.step))

    def read(self, params: Value, scale: Value) -> Value:
        if not self.whole:
            return -jet.log(jet.log(params) * -self.step)
        rho = _signed_power(params, self.step)
        return (jet.log(1 + rho) - jet.log(1 - rho)) * 0.5

    def is_valid(self, params: Array) -> bool:
        return bool(-1 * self.whole < params[0] < 1)


def _tanh(x: Value) -> Value:
    return jet.apply(x, np.tanh, lambda _, f: (1 - f * f, -2 * f * (1 - f * f)))


def _signed_power(x: Value, exponent: float) -> Value:
    if abs(exponent - 1) < 1e-12:
        return x
    sign = np.where(jet.lift(x).value < 0, -1.0, 1.0)
    return jet.power(x * sign, exponent) * sign


@dataclass(frozen=True, eq=False)
class Visits(ErrorBlock):
    """An unstructured covariance, relative to the first visit's variance σ².

    The values are the entries of its Cholesky factor less the identity, but for the first.
    """

    times: Array  # ascending
    labels: list[str]
    source: str  # the name of the time variable
    column: int  # the model's column that holds it

    name, sorts_by = "unstructured", "time"

    @property
    def entries(self) -> list[Entry]:
        ratios = [f"log_sigma:{self.source}[T.{label}]" for label in self.labels[1:]]
        pairs = [f"corr[{a}, {b}]" for a, b in combinations(self.labels, 2)]
        return [Entry("log_sigma", name) for name in ratios] + [
            Entry("visit_corr", name, "correlation") for name in pairs
        ]

    @property
    def description(self) -> tuple[str, str]:
        return "Correlation", "unstructured"

    @property
    def _identity(self) -> Array:
        rows, columns = np.tril_indices(len(self.times))
        return (rows == columns) * 1.0

    def _factor_entries(self, values: Value) -> Value:
        return values @ np.eye(len(self._identity))[1:] + self._identity

    def cholesky(self, values: Array) -> Cholesky:
        whole = Cholesky.of(self._factor_entries(values), len(self.times))
        return Cholesky(whole.factor, whole.rows[1:], whole.columns[1:])

    def values_for(self, covariance: Array) -> Array:
        """Of a stack of covariance matrices."""
        rows, columns = np.tril_indices(len(self.times))
        entries = np.linalg.cholesky(covariance / covariance[:, :1, :1])[:, rows, columns]
        return (entries - self._identity)[:, 1:]

    def places(self, times: Array) -> Array:
        """The number of the visit at each of these times."""
        return np.searchsorted(self.times, times).clip(max=len(self.times) - 1)

    def report(self, values: Value, scale: Value) -> Value:
        count = len(self.times)
        own = spreads.report(self._factor_entries(values), np.eye(count), [1.0] * count)
        return jet.concatenate([*map(jet.log, own[1:count]), *own[count:]])

    def read(self, params: Value, scale: Value) -> Value:
        count = len(self.times)
        own = jet.concatenate(
            [np.ones(1), jet.exp(params[..., : count - 1]), params[..., count - 1 :]]
        )
        entries = jet.concatenate(spreads.read(own, np.eye(count), [1.0] * count))
        return (entries - self._identity)[..., 1:]

    def is_valid(self, params: Array) -> bool:
        return spreads.is_valid(params[len(self.times) - 1 :], len(self.times))

    def covariates(self, exog: Array) -> Array:
        return exog[:, [self.column]].T

    def log_sigmas(self, values: Array, covariates: Array | None) -> Value:
        """Between visits it is interpolated, so that time can have a marginal effect."""
        assert covariates is not None
        by_visit = np.log(np.linalg.norm(self.cholesky(values[None]).factor[0], axis=1))
        return interpolate.make_interp_spline(self.times, by_visit, k=1)(covariates[0])

    def between(self, values: Array, times: Array, others: Array) -> Array:
        """The correlation of a group's errors at two visits."""
        factor = self.cholesky(values[None]).factor[0]
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        return (factor @ factor.T)[self.places(times), self.places(others)]

    def innovations(self, values: Array) -> Array:
        """Each visit's σ given the earlier visits, over the largest of these."""
        factor = self.cholesky(np.atleast_2d(values)).factor
        deviations = np.abs(np.einsum("bii->bi", factor)).reshape(
            *values.shape[:-1], len(self.times)
        )
        return deviations / deviations.max(-1, keepdims=True)

    def least_sigma(self, values: Array, covariates: Array | None) -> Value:
        return self.innovations(values).min(-1)


BLOCKS = {block.name: block for block in (Autocorrelation, Visits, InnerEffects, SigmaFormula)}
