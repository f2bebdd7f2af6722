"""The ordinary statsmodels fit to a transformed response.

statsmodels' own classes read new data with whichever formula engine is set,
and fit their formula again when they are unpickled. These subclasses read it
as `power_transform` did. Pickles name them, so they must stay in this module.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.base.model import Model, Results
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.regression import linear_model, mixed_linear_model
from statsmodels.regression.mixed_linear_model import MixedLMParams, VCSpec
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ... import _compat
from ..._families.transformations import YeoJohnson
from ..._fitting.power_problem import PowerLikelihood
from ..._inputs import arguments, columns
from ..._inputs.new_data import NewData
from ..._inputs.power_structure import Component, GroupingFactor, RandomPart
from ..._runtime import warn
from ..._types import Array
from .power_estimates import PowerEstimates
from .scale import convert


class FormulaData(PandasData):
    """A model's data, with a copy of the power transformation, without rows, to read new ones."""

    source: PowerEstimates

    @cached_property
    def _design(self) -> Any:
        structure = self.source._structure
        if structure.foreign is not None:
            return structure.foreign.spec
        formula = structure.sample.formula
        return formula.design_info() if formula is not None and _compat.uses_patsy() else None

    @property
    def model_spec(self) -> Any:
        if self._design is None:
            raise AttributeError("The model has no design for statsmodels' current formula engine.")
        return self._design

    design_info = model_spec  # its name in statsmodels 0.14

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_design"}

    def read(self, data: Any) -> Any:
        """The design of new data."""
        structure, data = self.source._structure, columns.as_pandas(data)
        sample = structure.sample
        if structure.foreign is not None:
            return structure.foreign.exog(columns.as_frame(data), sample.exog_names)
        if sample.formula is None:
            # Format 1 kept no formula of a statsmodels model, but it names the columns.
            if "Intercept" not in sample.exog_names or not isinstance(data, pd.DataFrame | Mapping):
                return data
            data = columns.as_frame(data).assign(Intercept=1.0)
        new = NewData.read(sample, data)
        return pd.DataFrame(new.exog(sample.exog_names), new.frame.index, sample.exog_names)


def _design_of(results: Results, exog: Any, transform: bool) -> Any:
    data = results.model.data
    ours = transform and exog is not None and isinstance(data, FormulaData)
    return data.read(exog) if ours else exog


class RegressionResults(linear_model.RegressionResults):
    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        return super().predict(_design_of(self, exog, transform), False, *args, **kwargs)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        return super().get_prediction(_design_of(self, exog, transform), False, *args, **kwargs)


class OLSResults(RegressionResults, linear_model.OLSResults):
    pass


class MixedLMResults(mixed_linear_model.MixedLMResults):
    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        return super().predict(_design_of(self, exog, transform), False, *args, **kwargs)


def _recast(wrapper: ResultsWrapper, cls: type) -> ResultsWrapper:
    """statsmodels' ``fit`` offers no choice of the results' class."""
    wrapper._results.__class__ = cls
    return wrapper


class OLS(linear_model.OLS):
    def fit(self, *args: Any, **kwargs: Any) -> Any:
        return _recast(super().fit(*args, **kwargs), OLSResults)


class WLS(linear_model.WLS):
    def fit(self, *args: Any, **kwargs: Any) -> Any:
        return _recast(super().fit(*args, **kwargs), RegressionResults)


class MixedLM(mixed_linear_model.MixedLM):
    def fit(self, *args: Any, **kwargs: Any) -> Any:
        return _recast(super().fit(*args, **kwargs), MixedLMResults)

    def get_fe_params(self, cov_re: Array, vcomp: Array, tol: float = 1e-10) -> Any:
        # statsmodels takes a variance below tol as infinite, whatever its covariate's unit.
        regular = np.all(vcomp > 0) and np.linalg.slogdet(cov_re)[0] > 0
        return super().get_fe_params(cov_re, vcomp, -np.inf if regular else tol)


def _with_formula(model: Model, res: PowerEstimates, frame: pd.DataFrame | None) -> Model:
    structure = res._structure
    model.data.__class__ = FormulaData
    model.data.source = replace(res, _structure=structure.without_rows(), _curves={}, _tested={})
    if (formula := structure.foreign or structure.sample.formula) is not None:
        model.formula = model.data.formula = formula.text
        model.data.frame = frame
    return model


def _linear_model(res: PowerEstimates, endog: pd.Series, exog: pd.DataFrame) -> Model:
    weights, own = res._structure.rows.extras.get("weights"), endog.notna().to_numpy()
    endog, exog = endog[own], exog[own]
    return OLS(endog, exog) if weights is None else WLS(endog, exog, weights[own])


def _component(factor: GroupingFactor, groups: Array) -> Component:
    """A factor that is nested in the groups, as one of MixedLM's variance components."""
    if len(factor.effects.names) > 1:
        raise ValueError(
            f"statsmodels' MixedLM cannot hold the correlated effects of {factor.name!r}, as the "
            "other grouping factors are not nested in it. So there is no refit; predict, "
            "get_means and get_margeff do not need one."
        )
    names, blocks = [], []
    for rows in pd.Series(groups).groupby(groups).indices.values():
        levels, places = np.unique(factor.codes[rows], return_inverse=True)
        arguments.cells("MixedLM's design", len(rows), len(levels))
        names.append([str(label) for label in factor.labels[levels]])
        blocks.append((places[:, None] == np.arange(len(levels))) * factor.effects.exog[rows])
    return factor.name, names, blocks


def _as_one_factor(
    factors: list[GroupingFactor], variances: Array
) -> tuple[GroupingFactor, Array, Array]:
    """MixedLM's groups and effects, with their ``cov_re`` and ``vcomp``.

    MixedLM has one grouping factor, and takes those nested in it as variance components. Crossed
    factors are the components of a single group.
    """
    ends = np.cumsum([factor.effects.n_parameters for factor in factors])
    parts = zip(factors, np.split(variances, ends[:-1]), strict=True)
    covariances = [factor.effects.covariances(own) for factor, own in parts]
    if len(factors) == 1:
        return factors[0], *covariances[0]
    outer = min(factors, key=lambda factor: len(factor.labels))
    cov_re = covariances[[factor is outer for factor in factors].index(True)][0]
    if any(columns.varying_within(pd.DataFrame(outer.codes), f.codes) for f in factors):
        n, cov_re = len(outer.codes), np.zeros((0, 0))
        none = RandomPart(np.zeros((n, 0)), [], np.zeros((0, 0), dtype=bool), [])
        outer = GroupingFactor(pd.Index([1]), np.zeros(n, dtype=int), none)
    inner = sorted((f.name, i) for i, f in enumerate(factors) if f is not outer)
    components = [_component(factors[i], outer.codes) for _, i in inner]
    vcomp = np.array([covariances[i][0].item() for _, i in inner])
    return replace(outer, effects=replace(outer.effects, components=components)), cov_re, vcomp


def _condition_on_variances(fit: MixedLMResults) -> None:
    """On a boundary the full Hessian is no covariance, so give the coefficients that of GLS."""
    k, covariance = fit.k_fe, fit.normalized_cov_params
    covariance[:k], covariance[:, :k] = 0, 0
    hessian = fit.model.hessian(fit.params_object)[0]
    covariance[:k, :k] = np.linalg.inv(-hessian[:k, :k]) / fit.scale


def _mixed(
    res: PowerEstimates, frame: pd.DataFrame | None, endog: pd.Series, exog: pd.DataFrame
) -> ResultsWrapper:
    """MixedLM at the maximum, which its own optimisers miss on a boundary or in odd units."""
    # Rounding λ, or moving the origin of a model with no intercept, moves the variances. They
    # are estimated again under a transformation that does nothing: Yeo-Johnson with λ = 1.
    t, errors = endog.to_numpy()[res._structure.order(0)], res._likelihood.errors
    identity = PowerLikelihood(t[None], [YeoJohnson.around(t)], errors, np.ones((1, 2)))
    best = identity.at(np.append(1.0, res._variances), [0], [1.0])
    groups, cov_re, vcomp = _as_one_factor(res._structure.factors, best.x[0, 1:])

    random = groups.effects
    exog_re = pd.DataFrame(random.exog, exog.index, random.names) if random.names else None
    parts = [list(part) for part in zip(*random.components, strict=True)]
    labels = groups.labels.map(str) if groups.labels.nlevels > 1 else groups.labels
    model = MixedLM(
        endog, exog, labels.to_numpy()[groups.codes], exog_re, VCSpec(*parts) if parts else None
    )
    start = MixedLMParams.from_components(np.zeros(model.k_fe), cov_re, vcomp=vcomp)
    free = MixedLMParams.from_components(
        np.ones(model.k_fe), random.free * 1.0, vcomp=np.ones(model.k_vc)
    )
    fit = _with_formula(model, res, frame).fit(
        start, res.reml, free=None if random.free.all() else free, method="bfgs", gtol=np.inf
    )
    if np.any(np.abs(best.x[0, 1:][errors.start != 0]) < 1e-3):
        _condition_on_variances(fit._results)
    if not best.converged[0]:
        fit._results.converged = False
        warn("Not converged: the variances of the refit did not settle.", ConvergenceWarning)
    return fit


def refit(
    res: PowerEstimates, frame: pd.DataFrame | None, rounded: bool, normalize: bool | None
) -> ResultsWrapper | dict[str, ResultsWrapper]:
    """``frame`` is the user's data, which statsmodels' plots read from the model."""
    rows = res._structure.rows
    transformed = np.asarray(convert(res, None, rounded, normalize, False)).reshape(-1, res._m)
    exog = pd.DataFrame(rows.exog, rows.index, res._sample.exog_names)
    fits = {}
    for name, column in zip(res._sample.endog_names, transformed.T, strict=True):
        endog = pd.Series(column, rows.index, name=name)
        if res._structure.random is None:
            fits[name] = _with_formula(_linear_model(res, endog, exog), res, frame).fit()
        else:
            fits[name] = _mixed(res, frame, endog, exog)
    return fits if res._m > 1 else fits.popitem()[1]
