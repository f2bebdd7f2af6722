"""The `BoxCoxMix` fit that stands for one response of a power transformation.

It has one component, and is placed at the estimates, never fitted. What `BoxCoxMix` cannot
say, such as REML, no intercept, uncorrelated effects or a λ that other responses inform,
lies in that place and in the covariance about it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..._families.transformed import TransformedNormal
from ..._fitting.power_problem import SeparateLikelihood
from ..._fitting.problem import Problem
from ..._inference.estimate import finished
from ..._inference.widening import Widening
from ..._inputs.power_structure import Structure
from ..._inputs.sample import Rows, Sample
from ..._likelihood.design import Basis, CollinearError, Design
from ..._likelihood.gaussian import Correlated
from ..._likelihood.layout import Runs
from ..._likelihood.mixing import MIXINGS
from ..._likelihood.parameters import Parametrization
from ..._saving.registry import Record
from ..._types import Array
from ..mix import MixResults


class NoEquivalentError(ValueError):
    """The model's rows cannot be predicted from their covariates and their group."""


def _sample_of(structure: Structure, i: int) -> Sample:
    """The rows that count for one response."""
    sample, rows, used = structure.sample, structure.rows, structure.used(i)
    formula, variables = sample.formula, rows.variables
    if formula is not None:  # the columns of a matrix response cannot be read one by one
        apart = len(formula.responses) == len(sample.endog_names)
        formula = replace(formula, responses=formula.responses[i : i + 1] * apart)
    own = Rows(
        rows.index[used],
        rows.endog[used, i : i + 1],
        rows.exog[used],
        rows.codes,
        {"var_weights": structure.weights[used]} if "weights" in rows.extras else {},
        None if variables is None else variables.iloc[used].reset_index(drop=True),
    )
    sources = {"var_weights" if k == "weights" else k: v for k, v in sample.sources.items()}
    changes: Any = {"rows": own, "n_rows": len(used), "sources": sources, "formula": formula}
    return replace(sample, endog_names=[sample.endog_names[i]], digest="", **changes)


def _covariates(sample: Sample, has_constant: bool) -> list[int]:
    """The design's columns, less one that the intercept makes redundant."""
    exog, spare = sample.data.exog, has_constant
    kept = list(range(exog.shape[1]))
    if constants := [j for j in kept if exog[0, j] and not np.ptp(exog[:, j])]:
        kept, spare = [j for j in kept if j != constants[0]], False
    while True:
        try:
            Basis.of(exog[:, kept])
        except CollinearError as error:
            if not spare:
                raise NoEquivalentError(
                    f"The covariates {[sample.exog_names[kept[j]] for j in error.columns]!r} are "
                    "collinear, among themselves or with the intercept, so the data do not "
                    "identify predictions and effects. Drop one of them."
                ) from None
            kept, spare = np.delete(kept, error.columns[0]).tolist(), False
        else:
            return kept


def _errors_of(res: Any, i: int) -> Any:
    likelihood = res._likelihood
    return (
        likelihood.parts[i] if isinstance(likelihood, SeparateLikelihood) else likelihood
    ).errors


def _random_columns(structure: Structure, exog: Array) -> tuple[int, ...]:
    """The covariates that, with a constant, span those of the random effects."""
    random, codes = structure.random, structure.rows.codes
    if random is None or codes is None:
        return ()
    (z, pattern), basis = random.columns(codes), Basis.of(exog)
    x, z = basis.project(exog[np.argsort(codes, kind="stable")]), z - z.mean(1, keepdims=True)
    shares = z @ x.T / len(exog)
    for j in np.flatnonzero(np.std(z - shares @ x, axis=1) > 1e-7)[:1]:
        if j < len(random.names):
            raise NoEquivalentError(
                f"The random slope {random.names[j]!r} is not one of the covariates, so it is "
                "unknown in new rows. To predict, add it to them."
            )
        name = random.components[pattern[j, j] - np.tril(random.free).sum()][0]
        raise NoEquivalentError(
            f"The variance component {name!r} is not a slope in one of the covariates. Nested "
            "and crossed effects have no raw-scale predictions; use refit() and inverse_transform."
        )
    sizes = np.abs(shares @ basis.inverse.T).max(0) * exog.std(0)
    return tuple(np.flatnonzero(sizes > 1e-7).tolist())


def _parametrization(res: Any, i: int, sample: Sample) -> Parametrization:
    structure, kept = res._structure, _covariates(sample, _errors_of(res, i).has_constant)
    power, rows, bounds = structure.powers[i], sample.data, structure.bounds[i :: res._m]
    exog = rows.exog[:, kept]
    return Parametrization(
        response=TransformedNormal(power, power.unit(rows.endog[:, 0]), res._normalize),
        basis=Basis.of(exog, _random_columns(structure, exog)),
        coef_names=[sample.exog_names[j] for j in kept],
        k=1,
        mixing=MIXINGS["np" if structure.random is None else "normal"],
        ranges=bounds,
        fixed=np.full(len(bounds), np.nan),
    )


def _triangular(loadings: Array, like: Array | None) -> Array:
    """The lower triangle with the same outer product, its columns signed ``like`` another's."""
    padded = np.vstack([loadings.T, np.zeros((len(loadings),) * 2)])
    factor = np.asarray(np.linalg.qr(padded, mode="r")).T
    factor = factor * np.where(np.diag(factor) < 0, -1, 1)
    return factor if like is None else factor * np.where((factor * like).sum(0) < 0, -1, 1)


@dataclass
class _Ridge:
    """The model's vector at the best coefficients and σ, as the power likelihood's vector moves."""

    model: Any
    errors: Any
    shape_places: Array
    first_variance: int
    random: Array | None  # the covariates of the likelihood's own effects, a row each

    @cached_property
    def _design(self) -> Design:
        return self.model._arranged[0]

    @cached_property
    def _rows(self) -> dict[str, Array]:
        values, order = self.model._row_values(self.model._rows), self.model._arranged[1]
        return {name: array[order] for name, array in values.items()}

    @cached_property
    def _z(self) -> Array:
        return np.ones((1, self._design.n_rows)) if self._design.z is None else self._design.z

    @cached_property
    def _directions(self) -> Array:
        """Those in which the model's coefficients, then its mean effects, are free (columns)."""
        basis = self.model._parameters.basis
        if self.errors.has_constant:
            return np.eye(len(basis.centre) + 1)
        columns = np.vstack(
            [basis.factor[basis.fixed], basis.centre, basis.factor[[*basis.random]]]
        )
        return linalg.qr(columns, mode="economic")[0]

    @cached_property
    def _x(self) -> Array:
        return self._directions.T @ np.vstack([self._design.x, self._z])

    def _gram(self, table: Array, factor: Array | None) -> Array:
        """The products of some rows under the errors' precision, relative to σ²."""
        if factor is None:
            return table * self._rows.get("weights", 1.0) @ table.T
        between, within = self.errors._split(table)
        solved = Correlated(np.zeros(1), factor[None], self.errors.rotation).solve(between[None])
        return within @ within.T + np.tensordot(solved[0], between, ([1, 2], [1, 2]))

    def at(self, theirs: Array, like: Array | None = None) -> tuple[Array, Array]:
        """The vector, and a root of its covariance with ``theirs`` held."""
        parameters, shape = self.model._parameters, list(theirs[self.shape_places])
        layout, response, origin = parameters.layout, parameters.response, 0.0
        if not self.errors.has_constant:  # then the textbook origin is part of the model
            origin, log_slope = response.power.textbook(shape)
            origin *= np.exp(-log_slope) / response.unit
        t, relative = response.transform(self._rows["y"], shape) + origin, None
        if layout.gaussian:
            relative = np.append(np.sinh(theirs[self.first_variance :]), 0.0)[self.errors.pattern]
        gram = self._gram(np.vstack([self._x, t]), relative)
        spread = np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1])).T
        coef, n = spread @ spread.T @ gram[:-1, -1], len(t) * self.errors.jacobian_share
        sigma = np.sqrt(self._gram((t - coef @ self._x)[None], relative).item() / n)

        x, places = np.zeros(parameters.size), np.arange(parameters.size)
        linear = np.append(layout.coef(places), layout.effects(places))
        x[linear], layout.shape(x)[:] = self._directions @ coef, shape
        layout.points(x)[:] -= origin
        layout.log_sigma(x)[:] = np.log(sigma)
        if self.random is not None:
            loadings = self._z @ self.random.T @ relative * (sigma / len(t))
            factor = _triangular(loadings, None if like is None else layout.factor(like))
            layout.factor_entries(x)[:] = factor[layout.triangle]
        root = np.zeros((len(x), spread.shape[1] + 1))
        root[linear, :-1] = sigma * self._directions @ spread
        layout.log_sigma(root[:, -1])[:] = 1 / np.sqrt(2 * n)
        layout.factor_entries(root[:, -1])[:] = layout.factor_entries(x) / np.sqrt(2 * n)
        return x, root


def _full_covariance(res: Any) -> Array:
    """Of the power likelihood's vector: the shapes', carried on to the variance parameters."""
    shapes, n = np.nan_to_num(res._covariance), len(res._covariance)
    if n == res._best.x.shape[1]:
        return shapes
    information = -res._likelihood.derivatives(res._best.x)[2][0]
    values, vectors = np.linalg.eigh(information[n:, n:])
    known = values > 1e-6 * max(values.max(), 1)  # a variance of 0 leaves its correlations free
    held = vectors[:, known] / values[known] @ vectors[:, known].T
    ridge = np.vstack([np.eye(n), -held @ information[n:, :n]])
    return ridge @ shapes @ ridge.T + linalg.block_diag(0 * shapes, held)


def _placed(res: Any, i: int, model: Any) -> tuple[Array, Array]:
    """The model's vector, and the inverse of the observed information about it."""
    likelihood, theirs, n = res._likelihood, res._best.x[0], len(res._covariance)
    random = res._structure.random and res._structure.random.columns(model._rows.codes)[0]
    ridge = _Ridge(model, _errors_of(res, i), np.arange(i, n, res._m), n, random)
    x, root = ridge.at(theirs)
    slopes = np.zeros((len(x), len(theirs)))
    for j in [*ridge.shape_places, *range(n, len(theirs))]:
        step = 1e-5 * likelihood.typical * (np.arange(len(theirs)) == j)
        low, high = (ridge.at(theirs + sign * step, x)[0] for sign in (-1, 1))
        slopes[:, j] = (high - low) / (2 * step[j])
    return x, root @ root.T + slopes @ _full_covariance(res) @ slopes.T


def _gaussian(fit: MixResults) -> MixResults:
    """The effects are normal by assumption, so no other fit widens the errors."""
    fit._companions, fit._widening = [], Widening(0 * fit._estimate.joint)
    return fit


@np.errstate(all="ignore")
def equivalent(res: Any, i: int) -> MixResults:
    """The fit for response ``i``."""
    sample = _sample_of(res._structure, i)
    parameters = _parametrization(res, i, sample)
    # The models lie above this layer, so the model is made as a saved one is.
    model = Record("BoxCoxMix", {"specification": parameters, "data": sample}).value
    x, joint = _placed(res, i, model)
    problem = Problem.of(parameters, model._kernel)
    best = Runs(x[None], problem.value(x[None]), res._best.converged)
    estimate = finished(parameters, problem, model._request().settings, best)
    return _gaussian(MixResults(model, replace(estimate, joint=joint, flags=list(res.flags))))


def with_t(fit: MixResults, reml: bool) -> MixResults:
    """The same under ``use_t``; REML's variances are unbiased already."""
    estimate, factor = fit._estimate, 1.0 if reml else fit.nobs / fit.df_resid_inference
    settings = replace(estimate.settings, use_t=True)
    other = MixResults(
        fit.model, replace(estimate, settings=settings, joint=factor * estimate.joint)
    )
    if fit._sample.labels is not None:
        other._effects = fit._effects
    return _gaussian(other)
