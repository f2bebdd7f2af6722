"""The mixture with one component that predicts as a response's power transformation does."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._families.transformed import TransformedNormal
from ..._inference.estimate import group_level, residual_df
from ..._inference.prediction.posterior import GroupEffects
from ..._inputs.power_structure import Structure
from ..._inputs.sample import Rows, Sample
from ..._inputs.targets import Reader
from ..._likelihood.design import Basis, CollinearError
from ..._likelihood.gaussian_errors import Errors
from ..._likelihood.mixed_errors import Mixed
from ..._likelihood.mixing import MIXINGS
from ..._likelihood.parameters import Parametrization
from ..._types import Array
from ..prediction import fitted_model
from ..prediction.fitted_model import FittedModel
from .crossed import CrossedModel, CrossedReader, LevelEffects
from .power_estimates import PowerEstimates
from .translation import Translation, errors_of


class NoEquivalentError(ValueError):
    """The model's rows cannot be predicted from their covariates and their group."""


@dataclass(frozen=True)
class Equivalent:
    """What one response's predictions need, all of which outlasts ``remove_data``."""

    sample: Sample
    parameters: Parametrization
    x: Array
    covariance: Array  # of x
    effects: GroupEffects | LevelEffects | None  # by group, or by level of several factors
    groups_df: int | None  # of Student's t, for means over the effects' distribution

    def _errors(self, use_t: bool, reml: bool) -> fitted_model.Errors:
        if not use_t:
            return fitted_model.Errors(self.covariance, population_df=self.groups_df)
        n = self.sample.nobs
        df = residual_df(self.parameters, n)
        return fitted_model.Errors(
            self.covariance * (1.0 if reml else n / df),  # REML's variances are unbiased already
            df,
            self.groups_df or df,
            # An unbiased σ², plus the average variance of a fitted value.
            sigma_factor=float(np.sqrt((2 * n - df) / df)),
        )

    def fitted(self, structure: Structure, use_t: bool = False) -> FittedModel:
        effects, errors = self.effects, self._errors(use_t, structure.reml)
        if isinstance(effects, LevelEffects):
            own = [] if self.sample.rows is None else [f.codes for f in structure.factors]
            reader = CrossedReader(self.sample, self.parameters, effects=effects, own_levels=own)
            return CrossedModel(reader, self.x, self._no_groups, lambda: errors, effects=effects)
        by_group = self._no_groups if effects is None else lambda _: effects
        return FittedModel(Reader(self.sample, self.parameters), self.x, by_group, lambda: errors)

    def _no_groups(self, drift: bool) -> GroupEffects:
        """Every row has the one mass point."""
        weights = np.ones((1, self.sample.n_rows))
        return GroupEffects.on_points(self.parameters.layout, self.x, weights)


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
        frame=rows.frame,
        positions=used if rows.positions is None else rows.positions[used],
    )
    sources = {"var_weights" if k == "weights" else k: v for k, v in sample.sources.items()}
    names = [sample.endog_names[i]]
    return replace(
        sample,
        rows=own,
        n_rows=len(used),
        endog_names=names,
        sources=sources,
        formula=formula,
        digest="",
    )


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


def groups_df(n_groups: int, between: Array) -> int:
    """The groups, less the intercept and the coefficients that are estimated ``between`` them."""
    return max(n_groups - 1 - int(between.sum()), min(n_groups - 1, 3))


def _fewest_df(structure: Structure, parameters: Parametrization) -> int | None:
    """`groups_df` of the grouping factor that has the fewest."""
    kept = [structure.sample.exog_names.index(name) for name in parameters.coef_names]
    found = []
    for factor in (factor for factor in structure.factors if len(factor.labels) > 1):
        design = parameters.design(structure.rows.exog[:, kept]).arranged(factor.codes, None)[0]
        found.append(groups_df(len(factor.labels), group_level(parameters, design)))
    return min(found, default=None)


def _combines_columns(labels: pd.Index) -> bool:
    """Whether a factor was written as ``a:b``."""
    return labels.nlevels > 1 and None not in labels.names


@np.errstate(all="ignore")
def equivalent(res: PowerEstimates, i: int) -> Equivalent:
    """For response ``i``."""
    structure, sample = res._structure, _sample_of(res._structure, i)
    parameters = _parametrization(res, i, sample)
    own = Translation(res, i, parameters)
    levels = own.level_effects()
    effects: GroupEffects | LevelEffects | None = levels
    if levels is not None and not structure.further and not _combines_columns(levels.labels[0]):
        effects = levels.of_rows(np.arange(sample.n_groups), drift=True)
    df = _fewest_df(structure, parameters)
    return Equivalent(sample, parameters, own.x, own.covariance, effects, df)
