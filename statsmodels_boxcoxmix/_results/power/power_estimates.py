"""The estimated powers of `power_transform`, with their intervals and tests."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._fitting.power_problem import PowerLikelihood
from ..._fitting.search import lmbda_grid
from ..._inference import intervals
from ..._inference.curve import Curve
from ..._inputs import arguments
from ..._inputs.power_structure import Structure
from ..._inputs.sample import Sample
from ..._likelihood.layout import Runs
from ..._saving import Saved
from ..._types import Array
from .. import notes
from ..criteria import Criteria
from ..hypotheses.lr import LRTest, ratio_test
from ..profile import LambdaProfile

_CONVENIENT = (1, 0, -1, 0.5, 0.33, -0.5, -0.33, 2, -2)


def _convenient(estimate: float, low: float, high: float) -> float:
    return next((value for value in _CONVENIENT if low <= value <= high), estimate)


@dataclass(repr=False, eq=False)
class PowerEstimates(Saved, Criteria):
    """The part of `PowerTransformResults` that concerns the powers themselves."""

    _structure: Structure
    _best: Runs
    _covariance: Array  # of each λ, then each log γ
    _spreads: Array  # the standard deviations of the normalized responses
    _count: int  # of the parameters in AIC and BIC
    _nobs: int
    _flags: list[str]
    _normalize: bool
    _curves: dict[int, Curve] = field(default_factory=dict)
    _tested: dict[tuple[float, ...], float] = field(default_factory=dict)  # llf at given powers

    _calibration = intervals.Calibration()

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"<PowerTransformResults ({self.transformation}): {shown}>"

    # The fit as a whole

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
        """The number of rows used; with ``independent``, by any response."""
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

    # Estimates and inference

    @property
    def lmbda(self) -> pd.Series:
        """The power for each response."""
        return self._by_response(self._shapes[0], "lmbda")

    @property
    def gamma(self) -> pd.Series | None:
        """The location for each response in the ``"bcn"`` family; otherwise None."""
        shapes = self._shapes
        return self._by_response(np.exp(shapes[1]), "gamma") if len(shapes) > 1 else None

    @property
    def params(self) -> pd.Series:
        """``lmbda`` and any ``gamma``; with several responses, as ``lmbda[name]``."""
        kinds, ys = self._structure.powers[0].shape_names, self._sample.endog_names
        names = [f"{kind}[{y}]" if self._m > 1 else kind for kind in kinds for y in ys]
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
        errors = self.bse.to_numpy()[self._m :]
        return self._by_response(errors, "bse_gamma") if errors.size else None

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over errors, which test λ = 0; NaN for a λ on a bound, and for γ."""
        values = self.params / self.bse
        return values.mask(np.append(self._on_bound, np.ones(len(values) - self._m, dtype=bool)))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`. `test_lmbda` is more exact, and takes any power."""
        return pd.Series(intervals.two_sided(self.tvalues.to_numpy(), None), self.params.index)

    @property
    def rounded(self) -> pd.Series:
        """
        A convenient power for each response.

        The first of 1, 0, -1, 0.5, 0.33, -0.5, -0.33, 2 and -2 that lies inside
        the 95% Wald interval, or else the estimate.
        """
        limits = self.conf_int().to_numpy()[: self._m]
        return self._by_response(list(map(_convenient, self._shapes[0], *limits.T)), "rounded")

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
        half = intervals.critical(arguments.probability("alpha", alpha), None) * self.bse
        limits, m = pd.DataFrame({0: self.params - half, 1: self.params + half}), self._m
        limits.iloc[m:] = limits.iloc[m:].clip(lower=0)
        if arguments.choice("method", method, ["wald", "profile"]) == "profile":
            limits.iloc[:m] = [profile.conf_int(alpha) for profile in self._profiles]
        elif "lmbda_on_bound" in self.flags:  # such a λ has no Wald error
            for i in np.flatnonzero(half.iloc[:m].isna()):
                limits.iloc[i] = self._profiles[i].conf_int(alpha)
        return limits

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
        names, m = self._sample.endog_names, self._m
        if isinstance(value, (pd.Series, dict)) and set(value.keys()) == set(names):
            value = [value[name] for name in names]
        values = [value] * m if np.ndim(value) == 0 else list(value)
        if len(values) != m:
            raise ValueError(f"value must be one number, or one for each of {names!r}.")
        powers = tuple(arguments.number("value", item) for item in values)
        if powers not in self._tested:
            restricted = self._likelihood.at(self._best.x[0], range(m), powers)
            self._tested[powers] = float(restricted.llf[0])
        shown = ", ".join(
            f"{power:g}" for power in (powers if len(set(powers)) > 1 else powers[:1])
        )
        return ratio_test(self, self.llf - self._tested[powers], m, f"lmbda = {shown}")

    @property
    def profile(self) -> Any:
        """The `LambdaProfile`; with several responses, a dict of them by name."""
        profiles = dict(zip(self._sample.endog_names, self._profiles, strict=True))
        return profiles if self._m > 1 else profiles.popitem()[1]

    @cached_property
    def _likelihood(self) -> PowerLikelihood:
        return self._structure.likelihood()

    @property
    def _on_bound(self) -> Array:
        """Whether each λ is on a bound, where it has no Wald inference."""
        return np.abs(self._shapes[0, :, None] - self._structure.bounds[: self._m]).min(1) <= 1e-8

    @property
    def _sample(self) -> Sample:
        return self._structure.sample

    @property
    def _m(self) -> int:
        """The number of responses."""
        return len(self._structure.powers)

    @property
    def _shapes(self) -> Array:
        """λ in the first row, and log γ in the second if there is one."""
        return self._best.x[0, : len(self._covariance)].reshape(-1, self._m)

    @property
    def _variances(self) -> Array:
        """The parameters of the random effects' covariances, relative to σ²."""
        return self._best.x[0, len(self._covariance) :]

    def _by_response(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._sample.endog_names, dtype=float, name=name)

    # What `LambdaProfile` reads

    def _wrapped(self) -> Self:
        return self

    @property
    def _profiles(self) -> list[LambdaProfile]:
        return [LambdaProfile(self, i) for i in range(self._m)]

    def _curve_of(self, response: int) -> Curve:
        if response not in self._curves:
            lmbda, (low, high) = float(self._shapes[0, response]), self._structure.bounds[response]
            error = float(np.nan_to_num(self.bse_lmbda.iloc[response], nan=0.25))
            self._curves[response] = Curve(lmbda, self.llf, (float(low), float(high)), error)
            self._curves[response].record([lmbda], [self.llf], [self.converged], True)
        curve = self._curves[response]
        curve.evaluator = None if self._sample.rows is None else partial(self._profiled, response)
        return curve

    def _profiled(self, response: int, lmbdas: Array, searched: bool) -> tuple[Array, Array]:
        """Profile outwards from the estimate, each point starting from the last."""
        runs, centre = self._best[[0] * len(lmbdas)], self._shapes[0, response]
        for side in (np.flatnonzero(lmbdas >= centre), np.flatnonzero(lmbdas < centre)[::-1]):
            x = self._best.x[0]
            for i in side:
                runs[[i]] = self._likelihood.at(x, [response], lmbdas[i], searched and self._m == 1)
                x = runs.x[i] if runs.converged[i] else x
        return runs.llf, runs.converged

    def _tabulated(self, response: int) -> Array:
        """The profile's grid: -2 to 2, as MASS draws it, and further if the interval needs it."""
        curve = self._curve_of(response)
        low = max(curve.bounds[0], min(-2, curve.lmbda - 4 * curve.error))
        high = min(curve.bounds[1], max(2, curve.lmbda + 4 * curve.error))
        return lmbda_grid(low, high, max(0.1, 10 ** np.ceil(np.log10((high - low) / 250))))
