"""Estimates, intervals and tests of power transformations."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._fitting.power_problem import PowerLikelihood
from .._fitting.search.multistart import lmbda_grid
from .._inference.curve import Curve
from .._inputs import arguments
from .._inputs.power_structure import Structure
from .._inputs.sample import Sample
from .._likelihood.layout import Runs
from .._saving import Saved
from .._types import Array
from . import notes
from .criteria import Criteria, Entry
from .lr import Calibration, LRTest
from .profile import LambdaProfile

_CONVENIENT = (1, 0, -1, 0.5, 0.33, -0.5, -0.33, 2, -2)


@dataclass(repr=False, eq=False)
class PowerEstimates(Saved, Criteria):
    """The members of `PowerTransformResults` that concern λ and γ themselves."""

    _structure: Structure
    _best: Runs
    _covariance: Array  # of each λ, then each log γ
    _spreads: Array  # of the normalized responses
    _count: int
    _nobs: int
    _flags: list[str]
    _normalize: bool
    _curves: dict[int, Curve] = field(default_factory=dict)
    _tested: dict[tuple[float, ...], float] = field(default_factory=dict)

    _calibration = Calibration()

    @cached_property
    def _likelihood(self) -> PowerLikelihood:
        return self._structure.likelihood()

    @property
    def _sample(self) -> Sample:
        return self._structure.sample

    @property
    def _m(self) -> int:
        return len(self._structure.powers)

    @property
    def _shapes(self) -> Array:
        """λ in the first row, and log γ in the second if there is one."""
        return self._best.x[0, : len(self._covariance)].reshape(-1, self._m)

    def _by_response(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._sample.endog_names, dtype=float, name=name)

    def _wrapped(self) -> PowerEstimates:
        return self

    def _entry(self) -> Entry:
        if self.reml:
            raise ValueError(
                "A REML likelihood is that of residual contrasts, not of the response, so it does "
                "not compare with other models. Fit the MixedLM with reml=False."
            )
        label = f"power_transform, {self.transformation}" + ", Gaussian random effects" * (
            self._sample.labels is not None
        )
        k_mass = 1 if self._sample.labels is None else np.nan
        return Entry(
            label,
            k_mass,
            self._shapes[0, 0] if self._m == 1 else np.nan,
            self._sample.fingerprint(),
        )

    @property
    def transformation(self) -> str:
        """The name of the power family."""
        return self._structure.powers[0].name

    @property
    def reml(self) -> bool:
        """Whether the likelihood is the restricted one of a mixed model."""
        return self._structure.reml

    @property
    def llf(self) -> float:
        """The log-likelihood of the raw responses, Jacobian included."""
        return float(self._best.llf[0])

    @property
    def df_modelwc(self) -> int:
        """The number of parameters in AIC and BIC, without each response's dispersion."""
        return self._count

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._nobs

    @property
    def converged(self) -> bool:
        """Whether the iterations ended at a maximum."""
        return bool(self._best.converged[0])

    @property
    def flags(self) -> tuple[str, ...]:
        """Short names for what is amiss with the fit, such as ``"gamma_on_bound"``."""
        return tuple(self._flags)

    @property
    def notes(self) -> list[str]:
        """The `flags` in words, as the summary prints them."""
        return notes.sentences(self._flags)

    @property
    def lmbda(self) -> pd.Series:
        """The power for each response."""
        return self._by_response(self._shapes[0], "lmbda")

    @property
    def gamma(self) -> pd.Series | None:
        """The location for each response in the ``"bcn"`` family; otherwise None."""
        return (
            self._by_response(np.exp(self._shapes[1]), "gamma") if len(self._shapes) > 1 else None
        )

    @property
    def params(self) -> pd.Series:
        """``lmbda`` and any ``gamma``; with several responses, as ``lmbda[name]``."""
        names = [
            f"{kind}[{name}]" if self._m > 1 else kind
            for kind in self._structure.powers[0].shape_names
            for name in self._sample.endog_names
        ]
        return pd.Series(np.concatenate([self._shapes[0], *np.exp(self._shapes[1:])]), names)

    def cov_params(self) -> pd.DataFrame:
        """
        The inverse of the observed information.

        Returns
        -------
        DataFrame
            The covariance of `params`; NaN for a γ on its bound.
        """
        params = self.params
        slopes = np.where(np.arange(len(params)) < self._m, 1.0, params)
        return pd.DataFrame(self._covariance * np.outer(slopes, slopes), params.index, params.index)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self.params.index)

    @property
    def bse_lmbda(self) -> pd.Series:
        """The standard error of each power."""
        return self._by_response(self.bse.to_numpy()[: self._m], "bse_lmbda")

    @property
    def bse_gamma(self) -> pd.Series | None:
        """The standard error of each location, NaN on a bound; None without γ."""
        return (
            None
            if self.gamma is None
            else self._by_response(self.bse.to_numpy()[self._m :], "bse_gamma")
        )

    @property
    def rounded(self) -> pd.Series:
        """
        A convenient power for each response.

        The first of 1, 0, -1, 0.5, 0.33, -0.5, -0.33, 2 and -2 that lies inside
        the 95% Wald interval, or else the estimate.
        """
        limits = self.conf_int().to_numpy()[: self._m]
        values = [
            next((value for value in _CONVENIENT if low <= value <= high), estimate)
            for estimate, (low, high) in zip(self._shapes[0], limits, strict=True)
        ]
        return self._by_response(values, "rounded")

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """
        Confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"wald", "profile"}
            The kind of interval for λ. A γ has its Wald interval, cut off at 0.

        Returns
        -------
        DataFrame
            Lower and upper limits, one row a parameter.
        """
        half = -special.ndtri(arguments.probability("alpha", alpha) / 2) * self.bse
        limits = pd.DataFrame({0: self.params - half, 1: self.params + half})
        limits.iloc[self._m :] = limits.iloc[self._m :].clip(lower=0)
        if arguments.choice("method", method, ["wald", "profile"]) == "profile":
            limits.iloc[: self._m] = [
                LambdaProfile(self, i).conf_int(alpha) for i in range(self._m)
            ]
        return limits

    def _powers_given(self, value: Any) -> tuple[float, ...]:
        names = self._sample.endog_names
        if isinstance(value, (pd.Series, dict)) and set(value.keys()) == set(names):
            value = [value[name] for name in names]
        values = [value] * self._m if np.ndim(value) == 0 else list(value)
        if len(values) != self._m:
            raise ValueError(f"value must be one number, or one for each of {names!r}.")
        return tuple(arguments.number("value", item) for item in values)

    def test_lmbda(self, value: Any) -> LRTest:
        """
        Test given powers by likelihood ratio, with any γ estimated anew.

        Parameters
        ----------
        value : float or array_like
            One power for all responses, or one for each.

        Returns
        -------
        LRTest
            The statistic, p-value and degrees of freedom.
        """
        powers = self._powers_given(value)
        if powers not in self._tested:
            self._tested[powers] = float(
                self._likelihood.at(self._best.x[0], range(self._m), powers).llf[0]
            )
        shown = ", ".join(
            f"{power:g}" for power in (powers if len(set(powers)) > 1 else powers[:1])
        )
        return self._calibration.test(self.llf - self._tested[powers], self._m, f"lmbda = {shown}")

    def _evaluate(self, response: int, lmbdas: Array, searched: bool) -> tuple[Array, Array]:
        """Profile outwards from the estimate, each point starting from the last."""
        runs, centre = self._best[[0] * len(lmbdas)], self._shapes[0, response]
        for side in (np.flatnonzero(lmbdas >= centre), np.flatnonzero(lmbdas < centre)[::-1]):
            x = self._best.x[0]
            for i in side:
                runs[[i]] = self._likelihood.at(x, [response], lmbdas[i], searched and self._m == 1)
                x = runs.x[i] if runs.converged[i] else x
        return runs.llf, runs.converged

    def _curve_of(self, response: int) -> Curve:
        if response not in self._curves:
            lmbda, (low, high) = float(self._shapes[0, response]), self._structure.bounds[response]
            error = float(np.nan_to_num(self.bse_lmbda.iloc[response], nan=0.25))
            self._curves[response] = Curve(lmbda, self.llf, (float(low), float(high)), error)
            self._curves[response].record([lmbda], [self.llf], [self.converged], True)
        curve = self._curves[response]
        curve.evaluator = None if self._sample.rows is None else partial(self._evaluate, response)
        return curve

    def _tabulated(self, response: int) -> Array:
        """From -2 to 2, as MASS draws it, and further if the interval needs it."""
        curve = self._curve_of(response)
        low = max(curve.bounds[0], min(-2, curve.lmbda - 4 * curve.error))
        high = min(curve.bounds[1], max(2, curve.lmbda + 4 * curve.error))
        return lmbda_grid(low, high, max(0.1, 10 ** np.ceil(np.log10((high - low) / 250))))

    @property
    def profile(self) -> Any:
        """The `LambdaProfile`; with several responses, a dict of them by name."""
        profiles = {name: LambdaProfile(self, i) for i, name in enumerate(self._sample.endog_names)}
        return profiles if self._m > 1 else profiles.popitem()[1]
