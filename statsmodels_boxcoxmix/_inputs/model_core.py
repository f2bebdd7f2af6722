"""What a fit needs of its model: the sample, the parametrization and the likelihood's kernel."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from .._families.response import Response
from .._inference.prediction.predictor import Predictor
from .._likelihood.design import Design
from .._likelihood.kernel import Kernel
from .._likelihood.kernels.kernel_choice import kernel_for
from .._likelihood.parameters import Parametrization
from .._types import Array
from . import covariate_columns
from .sample import Rows, Sample


class ModelCore(LikelihoodModel):
    """A sample and a parametrization, with the arrays that follow from the two.

    The model classes add the public methods. Code below them takes this type.
    """

    _sample: Sample
    _parameters: Parametrization
    _starts: tuple[str, ...] = ("auto",)  # the values that fit's ``start`` may have
    _cov_types: tuple[str, ...] = ("auto", "conditional", "joint", "robust")
    _cov_types += ("nonrobust", "cluster", "HC0", "HC1")  # statsmodels' names
    _extras: tuple[str, ...] = ()  # keywords that hold one value a row, new rows too
    _k_defaulted = False  # whether the number of mass points is the default, which nobody chose
    # statsmodels' MICE labels its pooled parameters by exog_names, so a model that it has made
    # lists the parameters there, for every reader.
    _made_by_mice = False

    def _setup(self, sample: Sample, parameters: Parametrization) -> None:
        """Set the attributes that statsmodels expects of a model."""
        k = parameters.k
        if k > sample.n_groups and parameters.mixing.free:
            units = "rows" if sample.labels is None else "groups"
            source = f" in {sample.sources['groups']!r}" if sample.sources.get("groups") else ""
            raise ValueError(
                f"k_mass={k} asks for more mass points than groups: the number of {units}{source} "
                f"is {sample.n_groups}."
            )
        self._sample, self._parameters = sample, parameters
        # Without data, one made-up row lets statsmodels record the names.
        ones = [np.ones((1, len(names))) for names in (sample.endog_names, sample.exog_names)]
        rows = sample.rows or Rows(pd.RangeIndex(1), ones[0], ones[1], None, {})
        endog: Any = rows.endog
        exog: Any = rows.exog
        if sample.pandas:
            endog = pd.DataFrame(endog, rows.index, sample.endog_names, copy=False)
            exog = pd.DataFrame(exog, rows.index, sample.exog_names, copy=False)
        LikelihoodModel.__init__(self, endog, exog if sample.exog_names else None, hasconst=False)
        self.k_constant = self.data.k_constant = 1
        self.data.xnames = list(sample.exog_names)
        self.data.param_names, self.data.coef_names = self._parameters.names, parameters.coef_names
        self.df_model = len(parameters.coef_names)
        self.df_resid = sample.nobs - parameters.count
        self.df_resid -= sample.n_groups * parameters.mixing.conditional
        if sample.formula is not None:
            self.formula = sample.formula.text
        if sample.rows is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None

    @classmethod
    def _restored(
        cls, sample: Sample, parameters: Parametrization, k_defaulted: bool = False
    ) -> Self:
        """A model from parts that have been checked already."""
        model = cls.__new__(cls)
        model._setup(sample, parameters)
        model._k_defaulted = k_defaulted
        return model

    def _variant(self, **changes: Any) -> Self:
        """The same data under another K, or other settings of λ."""
        changes = ({"chooses_k": False} if "k" in changes else {}) | changes
        model = self._restored(self._sample, replace(self._parameters, **changes))
        model._k_defaulted = self._k_defaulted and "k" not in changes
        model._made_by_mice = self._made_by_mice
        model._arranged, kernel = self._arranged, self._kernel
        kernel = (
            kernel if model._parameters.separate == kernel.separate else kernel.with_common_sigma()
        )
        model._kernel = kernel.with_gaussian(model._parameters.mixing.gaussian)
        return model

    def _with_sample(self, sample: Sample) -> Self:
        """The same model on a sample with the same columns, such as one without its rows."""
        return self._restored(sample, self._parameters, self._k_defaulted)

    @abstractmethod
    def _with_covariates(self, sample: Sample) -> Self:
        """The same kind of model for a sample of these rows with other covariates."""

    def _without_covariates(self) -> Self:
        rows = replace(self._rows, exog=self._rows.exog[:, :0], variables=None)
        sides = {name: side for name, side in self._sample.sides.items() if name == "sigma_formula"}
        sample = replace(self._sample, rows=rows, exog_names=[], formula=None, sides=sides)
        sample.slopes, sample.inner_slopes, sample.mundlak = [], [], None
        return self._with_covariates(sample)

    @property
    def _response(self) -> Response:
        return self._parameters.response

    @property
    def _rows(self) -> Rows:
        return self._sample.data

    @property
    def _exog(self) -> Array:
        """The covariates of every part of the model, side by side, with no intercept."""
        return covariate_columns.covariates(self._parameters, self._sample, self._rows)

    @cached_property
    def _arranged(self) -> tuple[Design, Array | slice]:
        """The design with each group's rows together, and the order of rows that gives it."""
        within = covariate_columns.order_within_groups(self._parameters, self._rows).values()
        return self._parameters.design(self._exog).arranged(
            self._rows.codes, self._rows.extras.get("freq_weights"), *within
        )

    @cached_property
    def _kernel(self) -> Kernel:
        within = covariate_columns.order_within_groups(self._parameters, self._rows)
        return self._kernel_for(self._arranged, self._row_values(self._rows) | within)

    @cached_property
    def _search_kernel(self) -> Kernel:
        """The kernel for a search. Unless they are many, rows that ``freq_weights`` repeat are
        written out, so that the search finds just what it would on the repeated data."""
        return (
            self._kernel.expanded()
            if self.nobs < max(3 * self._sample.n_rows, 20_000)
            else self._kernel
        )

    def _kernel_for(
        self, arranged: tuple[Design, Array | slice], values: dict[str, Array]
    ) -> Kernel:
        design, order = arranged
        ordered = {name: np.ascontiguousarray(array[order]) for name, array in values.items()}
        own = self._parameters
        kernel = kernel_for(own.response, design, ordered, own.separate, own.mixing.conditional)
        return kernel.with_gaussian(own.mixing.gaussian)

    @abstractmethod
    def _row_values(self, rows: Rows) -> dict[str, Array]:
        """The kernel's arrays for some rows, checked."""

    @abstractmethod
    def _description(self) -> list[tuple[str, str]]:
        """Labelled facts that tell this model from others of its class."""

    @abstractmethod
    def _request(self, **given: Any) -> Any:
        """Keywords of ``fit``, checked and with its defaults: a `fitting.Request`."""

    def _cautions(self) -> list[str]:
        """Reasons to doubt a fit that can be seen in the model alone."""
        return []

    def _predictor(self, x: Array, exog: Array, values: dict[str, Array]) -> Predictor:
        """Predictions for some rows from the mixing distribution."""
        rows = {name: array for name, array in values.items() if name != "y"}
        if "y" in values and "freq_weights" in self._rows.extras:
            rows["counts"] = self._rows.extras["freq_weights"]
        return Predictor(self._parameters, x, exog, rows)

    def _checked(self, params: Any) -> Array:
        if self._parameters.chooses_k:
            raise ValueError(
                "With k_mass='auto' the parameters depend on the fit. Give k_mass a number, or use "
                "the model of a result."
            )
        names = self._parameters.names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        params = np.asarray(params, dtype=float)
        if params.shape != (len(names),) or not np.isfinite(params).all():
            raise ValueError(f"Expected {len(names)} finite parameters, in the order {names!r}.")
        return params

    def _inward(self, params: Any) -> Array:
        """The internal vector for parameters in the order of a result's ``params``."""
        params = self._checked(params)
        if not self._parameters.is_valid(params):
            raise ValueError(
                "The parameters are outside their range: sigma and gamma must be positive, "
                "and the masses must be non-negative and sum to at most 1."
            )
        return self._parameters.inward(params)

    @property
    def exog_names(self) -> list[str]:
        """The columns of ``exog``. A result's ``params`` have other names, and no intercept."""
        return self.data.param_names if self._made_by_mice else self.data.xnames

    @property
    def k_mass(self) -> Any:
        """The number of mass points or components, or ``"auto"`` if a fit chooses it."""
        return "auto" if self._parameters.chooses_k else self._parameters.k

    @property
    def nobs(self) -> int:
        """The number of rows, each as often as ``freq_weights`` says."""
        return self._sample.nobs

    @property
    def n_groups(self) -> int:
        """The number of groups; without groups, the number of rows."""
        return self._sample.n_groups

    @property
    def groups(self) -> Array | None:
        """The group label of each row, or None without groups."""
        labels = self._sample.labels
        return None if labels is None else labels.to_numpy()[self._rows.codes]

    @property
    def lmbda(self) -> float | None:
        """The fixed λ, or None if it is estimated or the model has none."""
        fixed = self._parameters.fixed
        return float(fixed[0]) if fixed.size and np.isfinite(fixed[0]) else None

    @property
    def lmbda_bounds(self) -> tuple[float, float] | None:
        """The range in which λ is sought, or None if the model has no λ."""
        ranges = self._parameters.ranges
        return (float(ranges[0, 0]), float(ranges[0, 1])) if ranges.size else None

    @property
    def mundlak(self) -> bool:
        """Whether the covariates' group means were added to them."""
        return self._sample.mundlak is not None

    @property
    def mixing(self) -> str:
        """The name of the random effects' distribution, such as ``"np"`` or ``"smooth"``."""
        return self._parameters.mixing.name

    def __repr__(self) -> str:
        sample = self._sample
        what = sample.formula.text if sample.formula else " + ".join(sample.endog_names)
        size = f"{self.nobs} rows, {self.n_groups} groups"
        return f"<{type(self).__name__} {what!r}: K={self.k_mass}, {size}>"
