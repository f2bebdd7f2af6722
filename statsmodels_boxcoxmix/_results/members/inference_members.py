"""A fit's intervals, tests, profile and resampling."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._families.transformed import TransformedNormal
from ..._fitting.problem import Problem
from ..._inference import intervals
from ..._inference.estimate import estimate, finished
from ..._inputs import arguments
from ..._runtime import NotDefinedError, progress
from ..._types import Array
from .. import companions, error_notes, influence
from ..hypotheses import bootstrap, lr, null, pairwise, wald
from ..hypotheses.bootstrap import BootstrapResults
from ..hypotheses.lr import LRTest
from ..influence import GroupInfluence
from ..profile import LambdaProfile
from .curve_members import CurveMembers


class InferenceMembers(CurveMembers):
    """Intervals, tests, the profile and resampling."""

    def get_influence(self) -> GroupInfluence:
        """
        Find how much each group moves the estimates; without groups, each row.

        Returns
        -------
        GroupInfluence
            The changes in the coefficients and in λ, and Cook's distances.
        """
        return influence.by_group(self)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> Array:
        """
        Confidence intervals for the parameters.

        λ has its profile-likelihood interval, widened as its error is. The others
        have Wald intervals, on the log scale for σ and γ and on the logit scale
        for the masses.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"wald", "ridge"}
            With ``"ridge"``, the coefficients' intervals follow the
            likelihood's ridge in λ. They are asymmetric, and cover the
            coefficients on the scale of the true λ, whatever ``cov_type`` is.

        Returns
        -------
        DataFrame or ndarray
            Lower and upper limits, one row a parameter.
        """
        critical = intervals.critical(arguments.probability("alpha", alpha), self._parameter_df)
        limits = intervals.wald_limits(self._parameters, self.params, critical * self.bse)
        if arguments.choice("method", method, ["wald", "ridge"]) == "ridge":
            fit = self._parameters, self._estimate.x, companions.widened_joint(self)
            known = np.flatnonzero(np.isfinite(self.bse_fe))
            for radius in np.unique(critical[known]):
                rows = known[critical[known] == radius]
                limits[rows] = intervals.ridge_limits(*fit, radius)[rows]
        if self._has_profile and "collapsed" not in self._estimate.flags:
            limits[self._parameters.where("lmbda")] = self.profile.conf_int(alpha)
        return limits

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> Any:
        """
        The same estimates with another kind of covariance.

        Parameters
        ----------
        cov_type : str
            Any that ``fit`` takes.
        use_t : bool, optional
            As in ``fit``; by default as in this fit.
        **kwargs
            The ``cov_kwds`` of ``fit``, such as ``groups`` for ``"cluster"``.

        Returns
        -------
        MixResults
            New results; these are unchanged.
        """
        use_t, own = self.use_t if use_t is None else use_t, self._estimate
        asked = self.model._request(cov_type=cov_type, cov_kwds=kwargs, use_t=use_t).settings
        with np.errstate(all="ignore"):
            problem = Problem.of(self._parameters, self.model._search_kernel).refined(own.x)
            settings = own.settings.with_errors_of(asked)
            again = finished(self._parameters, problem, settings, own.best, own.path)
        fit = type(self)(self.model, replace(again, others=own.others, flags=list(own.flags)))
        fit._grid, fit._rivals = self._grid, self._rivals
        return fit._wrapped()

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """
        Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Constraints such as ``"x1 = x2, x3 = 1"``, a matrix R with a column
            for each parameter, or ``(R, q)``.
        cov_p : ndarray, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Use Student's t; by default as in the fit.

        Returns
        -------
        statsmodels ContrastResults
            With ``statistic``, ``pvalue`` and ``df``, which is 1.
        """
        return wald.t_test(self, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """
        Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Constraints, as for `t_test`.
        cov_p : ndarray, optional
            A covariance to use in place of the fit's.
        invcov : ndarray, optional
            The inverse covariance of the constraints.
        use_f : bool, optional
            Use F in place of χ²; by default as ``use_t`` in the fit.
        df_constraints : int, optional
            The number of constraints; by default their rank.
        scalar : bool
            Return the statistic as a float.

        Returns
        -------
        statsmodels ContrastResults
            With ``statistic``, ``pvalue`` and ``df``.
        """
        return wald.joint_test(self, r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """
        Test each term of the formula, all of its columns at once.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one column.
        extra_constraints : list of (name, constraints), optional
            Further joint tests.
        combine_terms : list of str, optional
            For each string, also test all terms whose names contain it.
        scalar : bool
            Return the statistics as floats.

        Returns
        -------
        statsmodels WaldTestResults
            With a ``table``, and arrays ``statistic``, ``pvalue`` and ``df``.
        """
        return wald.term_tests(self, skip_single, extra_constraints, combine_terms, scalar)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """
        Compare every pair of a factor's levels, on the scale of the coefficients.

        If the factor is in an interaction, the comparison holds in one cell
        alone, which a warning names. `get_means` compares levels in any cell, or
        on average, in the response's units.

        Parameters
        ----------
        term_name : str
            A factor's term, as the formula writes it.
        method : str or list of str
            The correction for multiple tests, as in statsmodels' ``multipletests``.
        alpha : float
            The family-wise level.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels MultiCompResult
            Its ``result_frame`` has one row a pair.
        """
        return pairwise.compare_levels(self, term_name, method, alpha, factor_labels)

    @property
    def profile(self) -> LambdaProfile:
        """The profile likelihood of λ, where λ was estimated."""
        if not self._has_profile:
            raise NotDefinedError(
                "This model has no lmbda."
                if self.lmbda is None
                else "lmbda was fixed. Fit with lmbda=None, or use model.profile_lmbda()."
            )
        return LambdaProfile(self)

    def test_lmbda(self, value: float) -> LRTest:
        """
        Test a value of λ by likelihood ratio.

        Where λ's error is robust or widened, the p-value allows for that: the
        statistic is first divided by the ratio of λ's variance to the model's.

        Parameters
        ----------
        value : float
            λ under the null hypothesis. For a transformed response, 1 is no
            transformation and 0 is the log.

        Returns
        -------
        LRTest
            The statistic, p-value and degrees of freedom.
        """
        return lr.test_lmbda(self, self.profile, value)

    def compare_lr_test(self, restricted: Any) -> LRTest:
        """
        Test a nested model by likelihood ratio.

        The test takes the model as true. It warns if the fit's errors do not,
        and `wald_test` is then the valid test.

        Parameters
        ----------
        restricted : MixResults
            A fit to the same rows and groups with the same K, with fewer
            covariates, a simpler model for the errors, or λ fixed.

        Returns
        -------
        LRTest
            The statistic, p-value and degrees of freedom.

        See Also
        --------
        test_k : For different numbers of mass points.
        """
        return lr.test_nested(self, restricted)

    def simulate(self, nsim: int = 1, rng: Any = None) -> pd.DataFrame:
        """
        Draw responses for the model's own rows, with new random effects.

        Parameters
        ----------
        nsim : int
            The number of data sets.
        rng : int, numpy.random.Generator or None
            The seed.

        Returns
        -------
        DataFrame
            One column a data set, on the scale of ``fittedvalues``.
        """
        return bootstrap.simulate(self, nsim, rng)

    def bootstrap(
        self,
        reps: int = 200,
        kind: str = "parametric",
        rng: Any = 0,
        n_jobs: int | None = 1,
        disp: bool | None = None,
    ) -> BootstrapResults:
        """
        Refit to resampled data, each time by the global search with λ estimated anew.

        Parameters
        ----------
        reps : int
            The number of samples.
        kind : {"parametric", "groups"}
            Draw responses from the fit, or draw whole groups with replacement.
            With ``cov_type="cluster"``, the latter draws whole clusters.
        rng : int, numpy.random.Generator or None
            The seed.
        n_jobs : int or None
            Workers, as in joblib. The result does not depend on it.
        disp : bool, optional
            Show progress; by default on long work at a terminal or in a notebook.

        Returns
        -------
        BootstrapResults
            The draws, their errors and percentile intervals.
        """
        return bootstrap.resample(self, reps, kind, rng, n_jobs, disp)

    def test_k(
        self, reps: int = 199, rng: Any = 0, n_jobs: int | None = 1, disp: bool | None = None
    ) -> LRTest:
        """
        Test K mass points against K + 1, by parametric bootstrap.

        The χ² distribution does not hold for this comparison.

        Parameters
        ----------
        reps : int
            The number of samples; the least p-value is ``1 / (reps + 1)``.
        rng : int, numpy.random.Generator or None
            The seed.
        n_jobs : int or None
            Workers, as in joblib. The result does not depend on it.
        disp : bool, optional
            Show progress; by default on long work at a terminal or in a notebook.

        Returns
        -------
        LRTest
            With the bootstrap's ``draws``. Its ``df`` is 2, and plays no part.
        """
        return bootstrap.test_k(self, reps, rng, n_jobs, disp)

    @property
    def llnull(self) -> float:
        """`llf` without covariates, refitted with the same mixing, K, offsets and range of λ."""
        return self._null[0]

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic for all covariates, ``2 * (llf - llnull)``."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`."""
        return null.test(self, self._null).pvalue

    @property
    def prsquared(self) -> float:
        """As in statsmodels: McFadden's R² for a discrete response, and else Cox and Snell's."""
        return self.pseudo_rsquared("cs" if self._parameters.response.has_density else "mcf")

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """
        The share of the response that the covariates account for, from `llnull`.

        Parameters
        ----------
        kind : {"cs", "mcf"}
            Cox and Snell's ``1 - exp(-llr / nobs)``, or McFadden's
            ``1 - llf / llnull``, which needs a discrete or rounded response.

        Returns
        -------
        float
            The pseudo R².
        """
        return null.pseudo_rsquared(self, self.llnull, kind)

    @cached_property
    def _null(self) -> tuple[float, int]:
        return null.fit(self)

    def _error_notes(self, alpha: float) -> list[str]:
        """What a summary says about the standard errors and the interval for λ."""
        has_interval = self._has_profile and "collapsed" not in self._estimate.flags
        return error_notes.sentences(self) + (self.profile._notes(alpha) if has_interval else [])

    @cached_property
    def _untransformed(self) -> Self | None:
        """The same model at λ = 1, if that is a different fit."""
        if not isinstance(self._parameters.response, TransformedNormal) or self.lmbda == 1:
            return None
        fixed = np.append(1.0, self._parameters.ranges[1:, 0])  # the least γ changes y least
        model = self.model._variant(fixed=fixed)
        settings = replace(self._estimate.settings, cov_type="conditional")
        with progress("Fitting at lmbda = 1", None):
            fitted = estimate(model._parameters, model._kernel, settings, settings.options)
        return type(self)(model, fitted)
