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
from statsmodels.regression import linear_model, mixed_linear_model
from statsmodels.regression.mixed_linear_model import MixedLMParams, VCSpec
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ... import _compat
from ..._families.transformations import YeoJohnson
from ..._fitting.power_problem import PowerLikelihood
from ..._inputs import columns
from ..._inputs.new_data import NewData
from ..._inputs.power_structure import RandomPart
from ..._runtime import warn
from ..._types import Array


class FormulaData(PandasData):
    """A model's data, with the `PowerTransformResults`, bare of rows, that reads new ones."""

    source: Any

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


def _design_of(results: Any, exog: Any, transform: bool) -> Any:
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


def _recast(wrapper: Any, cls: type) -> Any:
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


def _with_formula(model: Any, res: Any) -> Any:
    structure = res._structure
    model.data.__class__ = FormulaData
    model.data.source = replace(res, _structure=structure.without_rows(), _curves={}, _tested={})
    if (formula := structure.foreign or structure.sample.formula) is not None:
        model.formula = model.data.formula = formula.text
        model.data.frame = res._frame
    return model


def _linear(res: Any, endog: pd.Series, exog: pd.DataFrame) -> Any:
    weights, own = res._structure.rows.extras.get("weights"), endog.notna().to_numpy()
    endog, exog = endog[own], exog[own]
    model = OLS(endog, exog) if weights is None else WLS(endog, exog, weights[own])
    return _with_formula(model, res).fit()


def _condition_on_variances(fit: Any) -> None:
    """On a boundary the full Hessian is no covariance, so give the coefficients that of GLS."""
    k, covariance = fit.k_fe, fit.normalized_cov_params
    covariance[:k], covariance[:, :k] = 0, 0
    hessian = fit.model.hessian(fit.params_object)[0]
    covariance[:k, :k] = np.linalg.inv(-hessian[:k, :k]) / fit.scale


def _mixed(res: Any, random: RandomPart, endog: pd.Series, exog: pd.DataFrame) -> Any:
    """MixedLM at the maximum, which its own optimisers miss on a boundary or in odd units."""
    codes, labels = res._structure.rows.codes, res._sample.labels
    exog_re = pd.DataFrame(random.exog, exog.index, random.names) if random.names else None
    parts = [list(part) for part in zip(*random.components, strict=True)]
    model = MixedLM(
        endog, exog, labels.to_numpy()[codes], exog_re, VCSpec(*parts) if parts else None
    )

    # Rounding λ, or moving the origin of a model with no intercept, moves the variances.
    t = endog.to_numpy()[np.argsort(codes, kind="stable")]
    identity = PowerLikelihood(
        t[None], [YeoJohnson.around(t)], res._likelihood.errors, np.ones((1, 2))
    )
    best = identity.at(np.append(1.0, res._best.x[0, res._shapes.size :]), [0], [1.0])
    cov_re, vcomp = random.covariances(best.x[0, 1:])
    start = MixedLMParams.from_components(np.zeros(model.k_fe), cov_re, vcomp=vcomp)
    free = MixedLMParams.from_components(
        np.ones(model.k_fe), random.free * 1.0, vcomp=np.ones(model.k_vc)
    )
    fit = _with_formula(model, res).fit(
        start, res.reml, free=None if random.free.all() else free, method="bfgs", gtol=np.inf
    )
    if np.any(np.abs(best.x[0, 1:][identity.errors.start != 0]) < 1e-3):
        _condition_on_variances(fit._results)
    if not best.converged[0]:
        fit._results.converged = False
        warn("Not converged: the variances of the refit did not settle.", ConvergenceWarning)
    return fit


def refit(res: Any, rounded: bool, normalize: bool | None) -> Any:
    rows, random = res._structure.rows, res._structure.random
    transformed = np.asarray(res.transform(None, rounded, normalize)).reshape(-1, res._m)
    exog = pd.DataFrame(rows.exog, rows.index, res._sample.exog_names)
    fits = {}
    for name, column in zip(res._sample.endog_names, transformed.T, strict=True):
        endog = pd.Series(column, rows.index, name=name)
        fits[name] = (
            _linear(res, endog, exog) if random is None else _mixed(res, random, endog, exog)
        )
    return fits if res._m > 1 else fits.popitem()[1]
