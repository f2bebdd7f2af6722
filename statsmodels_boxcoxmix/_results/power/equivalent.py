"""The `BoxCoxMix` fit that stands for one response of a power transformation.

It has one component, and is placed at the estimates, never fitted. What `BoxCoxMix` cannot
say, such as REML, no intercept, uncorrelated effects or a λ that other responses inform,
lies in that place and in the covariance about it.
"""

from __future__ import annotations

from dataclasses import replace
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
from ..._likelihood.design import Basis, CollinearError
from ..._likelihood.gaussian_errors import Errors
from ..._likelihood.layout import Runs
from ..._likelihood.mixed_errors import Mixed
from ..._likelihood.mixing import MIXINGS
from ..._likelihood.parameters import Parametrization
from ..._saving.registry import Record
from ..._types import Array
from ..mix import MixResults
from .power_estimates import PowerEstimates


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


def errors_of(res: PowerEstimates, i: int) -> Errors:
    likelihood = res._likelihood
    own = likelihood.parts[i] if isinstance(likelihood, SeparateLikelihood) else likelihood
    return own.errors


def _random_columns(structure: Structure, errors: Errors, exog: Array) -> tuple[int, ...]:
    """The covariates that, with a constant, span those of the random effects."""
    if not isinstance(errors, Mixed):
        return ()
    basis, columns = Basis.of(exog), set()
    x = basis.project(exog[structure.order(0)])
    for factor, term in zip(structure.factors, errors.terms, strict=True):
        z, effects = term.z - term.z.mean(1, keepdims=True), factor.effects
        shares = z @ x.T / len(exog)
        for j in np.flatnonzero(np.std(z - shares @ x, axis=1) > 1e-7)[:1]:
            if j < len(effects.names):
                raise NoEquivalentError(
                    f"The random slope {effects.names[j]!r} is not one of the covariates, so it is "
                    "unknown in new rows. To predict, add it to them."
                )
            name = effects.components[term.pattern[j, j] - np.tril(effects.free).sum()][0]
            raise NoEquivalentError(
                f"The variance component {name!r} is not a slope in one of the covariates, so "
                "its levels are unknown in new rows. To predict from nested or crossed effects, "
                "give power_transform a formula, such as 'y ~ x + (1 | a) + (1 | b)'."
            )
        sizes = np.abs(shares @ basis.inverse.T).max(0) * exog.std(0)
        columns |= set(np.flatnonzero(sizes > 1e-7).tolist())
    return tuple(sorted(columns))


def _parametrization(res: PowerEstimates, i: int, sample: Sample) -> Parametrization:
    structure, errors = res._structure, errors_of(res, i)
    power, rows, bounds = structure.powers[i], sample.data, structure.bounds[i :: res._m]
    kept = _covariates(sample, errors.has_constant)
    exog = rows.exog[:, kept]
    return Parametrization(
        response=TransformedNormal(power, power.unit(rows.endog[:, 0]), res._normalize),
        basis=Basis.of(exog, _random_columns(structure, errors, exog)),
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


class Translation:
    """Writes one response's estimates as the internal vector of a mixture with one component."""

    def __init__(self, res: PowerEstimates, i: int, parameters: Parametrization) -> None:
        structure, n_shape = res._structure, len(res._covariance)
        self.parameters, self.errors = parameters, errors_of(res, i)
        self.shape_places, self.first_variance = np.arange(i, n_shape, res._m), n_shape
        order = structure.order(i)
        kept = [structure.sample.exog_names.index(name) for name in parameters.coef_names]
        design = parameters.design(structure.rows.exog[order][:, kept])
        self.y, n = structure.rows.endog[order, i], len(order)
        # The mixture's covariates are orthonormal, so a projection on them is a product.
        z = np.ones((1, n)) if design.z is None else design.z
        self._coefficient_map = np.vstack([design.x, z]) @ self.errors.covariates.T / n
        terms = self.errors.terms if isinstance(self.errors, Mixed) else []
        self.effect_maps = [(term, z @ term.z.T / n) for term in terms]

    def transformed(self, vector: Array) -> tuple[Array, float]:
        """The response that the power likelihood models, and its origin on the mixture's scale."""
        response, shape = self.parameters.response, list(vector[self.shape_places])
        assert isinstance(response, TransformedNormal)
        origin = 0.0
        if not self.errors.has_constant:  # then the textbook origin is part of the model
            origin, log_slope = response.power.textbook(shape)
            origin *= np.exp(-log_slope) / response.unit
        return response.transform(self.y, shape) + origin, origin

    def at(self, vector: Array, like: Array | None = None) -> tuple[Array, Array]:
        """The mixture's vector, at the best coefficients and σ for a power likelihood's ``vector``.

        Also a root of its covariance with that ``vector`` held. ``like`` is a nearby result, whose
        signs the random effects' Cholesky factor is to share.
        """
        layout, variances = self.parameters.layout, vector[self.first_variance :]
        t, origin = self.transformed(vector)
        best = self.errors.coefficients(t, variances)
        x, places = np.zeros(self.parameters.size), np.arange(self.parameters.size)
        linear = np.append(layout.coef(places), layout.effects(places))
        x[linear] = self._coefficient_map @ best.values
        layout.shape(x)[:] = vector[self.shape_places]
        layout.points(x)[:] -= origin
        layout.log_sigma(x)[:] = np.log(best.sigma)
        if self.effect_maps:  # a row of new levels has the effects of all the factors, added up
            loadings = [own @ term.factor(variances) for term, own in self.effect_maps]
            signs = None if like is None else layout.factor(like)
            factor = _triangular(best.sigma * np.hstack(loadings), signs)
            layout.factor_entries(x)[:] = factor[layout.triangle]
        root = np.zeros((len(x), self.errors.rank + 1))
        root[linear, :-1] = self._coefficient_map @ best.root
        log_sigma_error = 1 / np.sqrt(2 * len(t) * self.errors.jacobian_share)
        layout.log_sigma(root[:, -1])[:] = log_sigma_error
        layout.factor_entries(root[:, -1])[:] = layout.factor_entries(x) * log_sigma_error
        return x, root


def _full_covariance(res: PowerEstimates) -> Array:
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


def _placed(res: PowerEstimates, i: int, parameters: Parametrization) -> tuple[Array, Array]:
    """The model's vector, and the inverse of the observed information about it."""
    likelihood, theirs, n = res._likelihood, res._best.x[0], len(res._covariance)
    ridge = Translation(res, i, parameters)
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
def equivalent(res: PowerEstimates, i: int) -> MixResults:
    """The fit for response ``i``."""
    if res._structure.further or (
        res._sample.labels is not None and res._sample.labels.nlevels > 1
    ):
        raise NoEquivalentError("Nested and crossed effects have no predictions.")
    sample = _sample_of(res._structure, i)
    parameters = _parametrization(res, i, sample)
    # The models lie above this layer, so the model is made as a saved one is.
    model = Record("BoxCoxMix", {"specification": parameters, "data": sample}).value
    x, joint = _placed(res, i, parameters)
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
