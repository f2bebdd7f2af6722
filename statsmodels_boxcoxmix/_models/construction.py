"""Making a model from a formula or from arrays."""

import inspect
from typing import Any, Self

from .._families.response import Response
from .._inputs import arguments, model_input
from .._inputs.formulas.formula import caller_names
from .._inputs.model_core import ModelCore
from .._inputs.sample import Sample
from .._runtime import warn
from . import specification

_FORMULAS = ("re_formula", "mass_formula", "sigma_formula")


class Construction(ModelCore):
    """Reads a model's arguments into a sample, and specifies the model for it."""

    _models_errors = False  # whether it takes a σ formula, a correlation and nested groups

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
        model._made_by_mice = names.get("__name__") == "statsmodels.imputation.mice"
        if model._made_by_mice and model._parameters.free.any():
            warn(
                "Each imputation estimates its own lmbda, so the coefficients that are pooled are "
                "on different scales. Fix lmbda, or pass normalize=True.",
                UserWarning,
            )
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

    def _with_covariates(self, sample: Sample) -> Self:
        """The same kind of model for a sample of these rows with other covariates."""
        own, model = self._parameters, type(self).__new__(type(self))
        variance = "separate" if own.separate else "common"
        model._specify(sample, own.response, own.k, own.ranges, own.fixed, self.mixing, variance)
        return model
