"""What every mixture model shares: its data, its likelihood and the ways to fit it."""

import inspect
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ValueWarning

from .._families.response import Response
from .._inference.prediction.predictor import Predictor
from .._inputs import arguments, covariate_columns, model_input
from .._inputs.formulas.formula import caller_names
from .._inputs.new_data import NewData
from .._inputs.sample import Rows, Sample
from .._likelihood import marginal
from .._likelihood.design import Design
from .._likelihood.kernel import Kernel
from .._likelihood.kernels.kernel_choice import kernel_for
from .._likelihood.parameters import Parametrization
from .._results.mix import MixResultsWrapper
from .._results.profile import LambdaProfile
from .._results.selection import KSelection
from .._runtime import NotDefinedError, warn
from .._saving import Saved
from .._types import Array
from . import choosing, fitting, specification

_FORMULAS = ("re_formula", "mass_formula", "sigma_formula")


class MixModel(Saved, LikelihoodModel):
    """A regression with random effects."""

    _sample: Sample
    _parameters: Parametrization
    _starts: tuple[str, ...] = ("auto",)
    _cov_types: tuple[str, ...] = ("auto", "conditional", "joint", "robust")
    _cov_types += ("nonrobust", "cluster", "HC0", "HC1")  # statsmodels' names
    _extras: tuple[str, ...] = ()  # keywords that hold one value a row, new rows too
    _models_errors = False  # whether it takes a σ formula, a correlation and nested groups
    _k_defaulted = False  # whether the number of mass points is the default, which nobody chose

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, groups: Any = None, **kwargs: Any
    ) -> Any:
        """
        Create the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            A patsy formula. Its intercept is replaced by the mass points.
        data : DataFrame
            A pandas or polars frame, or a dict of columns.
        subset : array_like, optional
            A boolean mask, or index labels, of the rows to use.
        groups : str or array_like, optional
            A column name or a vector of labels. A Series is matched by index.
        **kwargs
            The keywords of the class. ``missing`` defaults to ``"drop"``.
            ``re_formula="~ x"`` gives each group its own slope in x, as does
            lme4's ``(x | g)`` in the formula. ``mass_formula="~ w"`` lets the
            masses depend on group-level covariates, by a multinomial logit.
            For `BoxCoxMix`, ``(1 | a/b)`` in the formula adds normal effects for
            the levels of b within the groups a.
            ``eval_env`` says where the formula's other names are found: a
            mapping, or a number of frames above the caller.

        Returns
        -------
        model
            An instance of the class.
        """
        names = caller_names(kwargs.pop("eval_env", None), 1)
        errors = cls._error_arguments(kwargs)
        formulas = {name: errors.pop(name, kwargs.pop(name, None)) for name in _FORMULAS}
        known = inspect.signature(cls.__init__).parameters
        arguments.no_extras(
            {k: v for k, v in kwargs.items() if k not in known or k == "kwargs"}, cls.__init__
        )
        missing = kwargs.pop("missing", "drop")
        if isinstance(kwargs.get("hurdle"), str):
            formulas["hurdle"], kwargs["hurdle"] = kwargs["hurdle"], True
        roles = (*cls._extras, "freq_weights", "exog_re")
        vectors = {role: kwargs.pop(role, None) for role in roles}
        vectors |= {"groups": groups, "censored": kwargs.get("censored")}
        vectors["binomial"] = cls._is_binomial(kwargs)
        sample = model_input.from_formula(
            formula, data, names, subset, missing, formulas, **errors, **vectors
        )
        if sample.inner_name is not None and not cls._models_errors:
            raise ValueError(
                f"{cls.__name__} takes one grouping factor: nested levels, such as "
                f"{sample.inner_name!r} within the groups, are for BoxCoxMix. Keep one level, or "
                "keep the inner one and cluster the errors on the outer, with cov_type='cluster'."
            )
        model = cls(sample, **kwargs)
        model_input.warn_of_kept_intercepts(sample)
        return model

    @classmethod
    def _is_binomial(cls, keywords: dict[str, Any]) -> bool:
        return False

    @classmethod
    def _error_arguments(cls, keywords: dict[str, Any]) -> dict[str, Any]:
        """Take out the keywords that model a group's errors, if the class accepts them."""
        given = {n: keywords.pop(n, None) for n in ("sigma_formula", "correlation", "time")}
        for name, value in given.items():
            if value is not None and not cls._models_errors:
                raise ValueError(
                    f"{name} belongs to the models of a group's errors, which BoxCoxMix has and "
                    f"{cls.__name__} does not. The default standard errors allow for unequal "
                    "variances and correlation within groups."
                )
        return given

    @classmethod
    def _read(
        cls,
        endog: Any,
        exog: Any,
        missing: str,
        mundlak: Any,
        extras: dict[str, Any],
        **vectors: Any,
    ) -> Sample:
        errors = cls._error_arguments(extras)
        for name in _FORMULAS:
            if errors.pop(name, extras.pop(name, None)) is not None:
                raise ValueError(f"{name} needs a formula and data: use from_formula.")
        arguments.no_extras(extras, cls.__init__)
        sample = endog
        if not isinstance(sample, Sample):
            sample = model_input.from_arrays(endog, exog, missing, **errors, **vectors)
        return (
            model_input.with_group_means(sample) if arguments.flag("mundlak", mundlak) else sample
        )

    def _specify(
        self,
        sample: Sample,
        response: Response,
        k_mass: Any,
        ranges: Any,
        fixed: Any,
        mixing: str = "np",
        variance: str = "common",
    ) -> None:
        self._setup(
            sample,
            specification.specified(sample, response, k_mass, ranges, fixed, mixing, variance),
        )
        own = self._parameters
        self._k_defaulted = k_mass is None and own.mixing.free and own.k > 1

    def _setup(self, sample: Sample, parameters: Parametrization) -> None:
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
        model = cls.__new__(cls)
        model._setup(sample, parameters)
        model._k_defaulted = k_defaulted
        return model

    def _variant(self, **changes: Any) -> Self:
        """The same data under another K, or other settings of λ."""
        changes = ({"chooses_k": False} if "k" in changes else {}) | changes
        model = self._restored(self._sample, replace(self._parameters, **changes))
        model._k_defaulted = self._k_defaulted and "k" not in changes
        model._arranged, kernel = self._arranged, self._kernel
        kernel = (
            kernel if model._parameters.separate == kernel.separate else kernel.with_common_sigma()
        )
        model._kernel = kernel.with_gaussian(model._parameters.mixing.gaussian)
        return model

    def _with_sample(self, sample: Sample) -> Self:
        """The same model on a sample with the same columns, such as one without its rows."""
        return self._restored(sample, self._parameters, self._k_defaulted)

    def _with_covariates(self, sample: Sample) -> Self:
        """The same kind of model for a sample of these rows with other covariates."""
        own, model = self._parameters, type(self).__new__(type(self))
        variance = "separate" if own.separate else "common"
        model._specify(sample, own.response, own.k, own.ranges, own.fixed, self.mixing, variance)
        return model

    def _without_covariates(self) -> Self:
        rows = replace(self._rows, exog=self._rows.exog[:, :0], variables=None)
        sides = {name: side for name, side in self._sample.sides.items() if name == "sigma_formula"}
        sample = replace(self._sample, rows=rows, exog_names=[], formula=None, sides=sides)
        sample.slopes, sample.inner_slopes, sample.mundlak = [], [], None
        return self._with_covariates(sample)

    @property
    def _response(self) -> Any:
        return self._parameters.response

    @property
    def _rows(self) -> Rows:
        return self._sample.data

    @property
    def _exog(self) -> Array:
        return covariate_columns.covariates(self._parameters, self._sample, self._rows)

    def _exog_of(self, new: NewData) -> Array:
        """`_exog` for new data, NaN in rows with missing values."""
        main = new.exog(covariate_columns.main_names(self._parameters))
        return covariate_columns.joined(self._parameters, self._sample, main, new.sides())

    @cached_property
    def _arranged(self) -> tuple[Design, Array | slice]:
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
        """With few repeated rows written out, so that a search takes their path."""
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

    @property
    def exog_names(self) -> list[str]:
        """The columns of ``exog``. A result's ``params`` have other names, and no intercept."""
        return self.data.xnames

    def _get_init_kwds(self) -> dict[str, Any]:
        """Called by those of statsmodels' tools that rebuild a model from its arrays."""
        raise NotDefinedError(
            f"A {type(self).__name__} cannot be rebuilt from endog and exog, as Mediation does. "
            "That tool resamples single rows, or draws every parameter from a normal "
            "distribution, and neither is valid for groups, masses and an estimated lmbda. Use "
            "the result's predict and simulate, and its bootstrap for intervals."
        )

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
        """The random effects' distribution: ``"np"``, ``"smooth"``, ``"normal"`` or ``"gq"``."""
        return self._parameters.mixing.name

    def __repr__(self) -> str:
        sample = self._sample
        what = sample.formula.text if sample.formula else " + ".join(sample.endog_names)
        size = f"{self.nobs} rows, {self.n_groups} groups"
        return f"<{type(self).__name__} {what!r}: K={self.k_mass}, {size}>"

    def fit(
        self,
        start_params: Any = None,
        method: str = "em",
        maxiter: int = 500,
        *,
        start: str = "auto",
        start_tol: float | None = None,
        ftol: float | None = None,
        search_reps: int | None = None,
        rng: Any = 0,
        cov_type: str = "auto",
        use_t: bool | None = False,
        n_jobs: int | None = 1,
        disp: bool | None = None,
        cov_kwds: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> MixResultsWrapper:
        """
        Fit by maximum likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            Climb from here to the nearest maximum, in place of the search.
        method : {"em"}
            EM, finished by Newton steps except in the published procedure.
        maxiter : int
            The most iterations of any one run.
        start : {"auto", "gq", "quantile"}
            ``"auto"`` searches for the global maximum. The others, for
            `BoxCoxMix` alone, are the published procedure with its two rules
            for starting points.
        start_tol : float, optional
            The papers' *tol*, the spread of the published starting points.
            By default it is chosen at λ = 1 from 0.1, 0.2, ..., 2.
        ftol : float, optional
            Stop when the log-likelihood would gain less than this: by default
            1e-9, or 1e-4 in the published procedure.
        search_reps : int, optional
            Starts for each of 13 values of λ in each round of the search. By
            default the number follows the size of the problem.
        rng : int, numpy.random.Generator or None
            The seed of the search.
        cov_type : str
            ``"auto"`` gives errors that hold whatever the random effects'
            distribution, and that allow for dependence within groups and for
            unequal variances; λ is held at its estimate. The others take the fitted
            distribution as real: ``"conditional"`` holds λ and ``"joint"`` does not.
            ``"robust"`` is the conditional sandwich, clustered by group.
            ``"em"`` gives the papers' errors, for `BoxCoxMix`'s coefficients.
            statsmodels' names hold λ too, and make its small-sample corrections:
            ``"nonrobust"``; ``"HC0"`` and ``"HC1"``, by group if there are
            groups; and ``"cluster"``.
        use_t : bool or None
            Correct intervals and tests for a small sample, as least squares
            does: σ² is made unbiased, and t and F replace the normal and χ².
            None is False. A Poisson or binomial fit takes it only with a
            robust or clustered ``cov_type``.
        n_jobs : int or None
            Workers, as in joblib. The result does not depend on it.
        disp : bool, optional
            Show progress. By default it shows on long work at a terminal or
            in a notebook.
        cov_kwds : dict, optional
            For ``"cluster"``: ``groups``, a column's name or each row's label, or
            two of these for two-way clusters, which must not split the model's
            groups; and ``use_correction`` and ``df_correction``, as in statsmodels.
        **kwargs
            Refused, with an error that names the keyword.

        Returns
        -------
        MixResults
            The fit, in a `MixResultsWrapper`.
        """
        given = {name: value for name, value in locals().items() if name not in ("self", "kwargs")}
        for caution in self._cautions():
            warn(caution, ValueWarning)
        run: Any = choosing.chosen if self._parameters.chooses_k else fitting.run
        return run(self, self._request(**given, **kwargs))._announced()

    def _cautions(self) -> list[str]:
        """Reasons to doubt a fit that can be seen in the model alone."""
        return []

    def _request(self, **given: Any) -> fitting.Request:
        return fitting.checked_request(self, MixModel.fit, given)

    def select_k(
        self, k_max: int = 10, criterion: str = "bic", *, k_min: int = 1, **fit_kwargs: Any
    ) -> KSelection:
        """
        Fit K = ``k_min`` to ``k_max`` mass points, and choose among them.

        A fit that is a likelihood spike, or has not converged, is never chosen.
        On all but small data, a K that is far behind the best is climbed to from
        the fit before it and flagged ``not_searched``, unless ``search_reps`` is given.

        Parameters
        ----------
        k_max : int
            The largest K; no more than the number of groups is tried.
        criterion : {"bic", "aic", "bic_groups", "bicc", "icl"}
            The criterion to minimise.
        k_min : int
            The smallest K.
        **fit_kwargs
            Keywords of `fit`.

        Returns
        -------
        KSelection
            The table of fits, and the best.
        """
        return choosing.select_k(self, k_min, k_max, criterion, fit_kwargs)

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
        params = self._checked(params)
        if not self._parameters.is_valid(params):
            raise ValueError(
                "The parameters are outside their range: sigma and gamma must be positive, "
                "and the masses must be non-negative and sum to at most 1."
            )
        return self._parameters.inward(params)

    def _at(self, params: Any) -> tuple[Kernel, Array]:
        x = self._inward(params)
        return self._kernel.refined(x), x

    def loglike(self, params: Any) -> float:
        """
        The marginal log-likelihood of the raw response.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        float
            The log-likelihood; ``-inf`` outside the parameter space.
        """
        return float(self.loglikeobs(params).sum())

    @np.errstate(all="ignore")
    def loglikeobs(self, params: Any) -> Array:
        """
        Each group's contribution to `loglike`.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        ndarray
            One value a group, in the order of a result's ``posterior``.
        """
        if not self._parameters.is_valid(self._checked(params)):
            return np.full(self.n_groups, -np.inf)
        values = marginal.group_loglikes(*self._at(params))
        return np.where(np.isnan(values), -np.inf, values) * self._kernel.design.freq

    def score(self, params: Any) -> Array:
        """
        The analytic gradient of `loglike`.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        ndarray
            One value a parameter.
        """
        return self.score_obs(params).sum(0)

    @np.errstate(all="ignore")
    def score_obs(self, params: Any) -> Array:
        """
        Each group's contribution to `score`.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        ndarray
            Groups by parameters.
        """
        scores = marginal.group_scores(*self._at(params)) * self._kernel.design.freq[:, None]
        return scores @ self._parameters.inward_jacobian(self._checked(params))

    @np.errstate(all="ignore")
    def hessian(self, params: Any) -> Array:
        """
        The analytic Hessian of `loglike`.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        ndarray
            Parameters by parameters.
        """
        kernel, x = self._at(params)
        _, score, hessian = marginal.derivatives(kernel, x[None])
        jacobian = self._parameters.inward_jacobian(params := self._checked(params))
        bend = self._parameters.inward_hessian(params, score[0])
        return jacobian.T @ hessian[0] @ jacobian + bend

    def information(self, params: Any) -> Array:
        """
        The observed information, which is minus `hessian`.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.

        Returns
        -------
        ndarray
            Parameters by parameters.
        """
        return -self.hessian(params)

    def _predictor(self, x: Array, exog: Array, values: dict[str, Array]) -> Predictor:
        """Predictions for some rows from the mixing distribution."""
        rows = {name: array for name, array in values.items() if name != "y"}
        if "y" in values and "freq_weights" in self._rows.extras:
            rows["counts"] = self._rows.extras["freq_weights"]
        return Predictor(self._parameters, x, exog, rows)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """
        The mean response at given parameters, over the mixing distribution.

        A result's ``predict`` also takes formulas' data, groups and quantiles.

        Parameters
        ----------
        params : array_like
            Parameters in the order of a result's ``params``.
        exog : array_like, optional
            A design with the columns of the model's ``exog``, which is the
            default. With a new design, any offset is 0.

        Returns
        -------
        ndarray
            One mean a row.
        """
        if exog is None:
            values = self._row_values(self._rows)
            return self._predictor(self._inward(params), self._exog, values).mean()
        rows = Rows(pd.Index([]), np.empty(0), np.atleast_2d(np.asarray(exog, float)), None, {})
        if rows.exog.shape[1] != len(self._sample.exog_names):
            raise ValueError(f"exog must have the columns {self._sample.exog_names!r}.")
        if self._sample.sides or np.isnan(getattr(self._response, "limits", ())).any():
            raise ValueError(
                "A design matrix is not enough for this model; use a result's predict."
            )
        covariates = covariate_columns.covariates(self._parameters, self._sample, rows)
        return self._predictor(self._inward(params), covariates, {}).mean()


class ProfilesLambda:
    """The one method that only a model with a power λ has."""

    def profile_lmbda(self, grid: Any = None, **fit_kwargs: Any) -> LambdaProfile:
        """
        Maximise the likelihood at each λ of a grid.

        λ is estimated here even if the model fixes it.

        Parameters
        ----------
        grid : array_like, optional
            Values of λ; their range replaces ``lmbda_bounds``. The default has
            step 0.1 across the bounds.
        **fit_kwargs
            Keywords of `fit`.

        Returns
        -------
        LambdaProfile
            The profile. Its maximum is a grid point in the published
            procedure, and lies anywhere in the grid's range otherwise.
        """
        return choosing.profile_lmbda(self, grid, fit_kwargs)
