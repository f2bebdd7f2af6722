"""A fit's standard errors, tests, profile and resampling."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._fitting.search import lmbda_grid
from ..._inference import intervals
from ..._inference.curve import Curve
from ..._inference.profiler import Profiler
from ..._inference.widening import Widening
from ..._inputs import arguments
from ..._likelihood.layout import Runs
from ..._types import Array
from .. import companions, covariance_types, error_notes, influence, profile
from ..hypotheses import bootstrap, lr, null, wald
from ..hypotheses.bootstrap import BootstrapResults
from ..hypotheses.lr import LRTest
from ..influence import GroupInfluence
from ..profile import LambdaProfile
from .estimate_members import EstimateMembers

if TYPE_CHECKING:
    pass


class InferenceMembers(EstimateMembers):
    """Standard errors, tests, the profile and resampling."""

    def get_influence(self) -> GroupInfluence:
        """
        Find how much each group moves the estimates; without groups, each row.

        Returns
        -------
        GroupInfluence
            The changes in the coefficients and in λ, and Cook's distances.
        """
        return influence.by_group(self)

    @cached_property
    def cov_params_default(self) -> Array:
        """The covariance of the kind that ``cov_type`` names."""
        return companions.covariance(self, self._estimate.covariance)

    @cached_property
    def normalized_cov_params(self) -> Array:
        """The same, under the name that statsmodels' tools read."""
        return self.cov_params_default

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """As in statsmodels: the options of ``cov_type``, and a ``description`` of the errors."""
        settings = self._estimate.settings
        own = {"use_t": self.use_t, "description": error_notes.description(self)}
        if self.cov_type != "cluster":
            return own | {"adjust_df": False}
        return own | {
            "adjust_df": settings.df_correction,
            "groups": settings.cluster_labels,
            "use_correction": settings.use_correction,
            "df_correction": settings.df_correction,
        }

    @property
    def bse(self) -> Array:
        """Standard errors; NaN, with a note in the summary, where there is none."""
        return np.sqrt(np.maximum(np.diag(self.cov_params_default), 0))

    @property
    def bse_fe(self) -> Array:
        """The standard errors of the coefficients."""
        return self.bse[self._parameters.where("coef")]

    @property
    def tvalues(self) -> Array:
        """Estimates over errors; NaN for σ, γ and the masses, which cannot be 0."""
        return wald.tvalues(self)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values of `tvalues`."""
        return intervals.two_sided(self.tvalues, self._parameter_df)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> Array:
        """
        Confidence intervals for the parameters.

        λ has its profile-likelihood interval. The others have Wald intervals,
        on the log scale for σ and γ and on the logit scale for the masses.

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
        return wald.conf_int(self, alpha, method)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
        *,
        joint: bool = False,
    ) -> Array:
        """
        The covariance of the parameters, or of linear combinations of them.

        By default it holds λ at its estimate for all parameters but λ itself,
        which suits tests of the coefficients. A delta method for any function
        of λ and other parameters, such as a prediction, needs ``joint=True``.

        Parameters
        ----------
        r_matrix : array_like, optional
            Combinations, one a row. Only one that involves a parameter without
            an error gives NaN.
        column : int or array_like, optional
            Positions of the parameters wanted.
        scale : None
            Unused; present as in statsmodels.
        cov_p : ndarray, optional
            A covariance to use in place of the fit's.
        other : array_like, optional
            Combinations to pair with ``r_matrix``.
        joint : bool
            Let every parameter vary with an estimated λ or γ.

        Returns
        -------
        DataFrame or ndarray
            The covariance of the kind that ``cov_type`` names.
        """
        if arguments.flag("joint", joint) and cov_p is None:
            cov_p = wald.joint_cov_params(self)
        return wald.cov_params(self, r_matrix, column, scale, cov_p, other)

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
        return covariance_types.with_covariance(self, cov_type, use_t, kwargs)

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
        Compare every pair of a factor's levels.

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
        return wald.pairwise(self, term_name, method, alpha, factor_labels)

    @property
    def profile(self) -> LambdaProfile:
        """The profile likelihood of λ, where λ was estimated."""
        profile.require_profile(self)
        return LambdaProfile(self)

    def test_lmbda(self, value: float) -> LRTest:
        """
        Test a value of λ by likelihood ratio.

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
        return lr.test_lmbda(self, value)

    def compare_lr_test(self, restricted: Any) -> LRTest:
        """
        Test a nested model by likelihood ratio.

        Parameters
        ----------
        restricted : MixResults
            A fit to the same rows and groups with the same K, with fewer
            covariates or with λ fixed.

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
        return null.test(self).pvalue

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
        return null.pseudo_rsquared(self, kind)

    @cached_property
    def _null(self) -> tuple[float, int]:
        return null.fit(self)

    @cached_property
    def _widening(self) -> Widening:
        return companions.widening_of(self)

    @cached_property
    def _companions(self) -> list[tuple[float, Any]]:
        return companions.fitted(self)

    @property
    def _widening_factors(self) -> Array:
        """Those of `companions.mixing_factors` that are worth a word."""
        factors = companions.mixing_factors(self)
        return factors[factors > companions.NOTICEABLE]

    def _error_notes(self, alpha: float) -> list[str]:
        """What a summary says about the standard errors and the interval for λ."""
        has_interval = self._has_profile and "collapsed" not in self._estimate.flags
        return error_notes.sentences(self) + (self.profile._notes(alpha) if has_interval else [])

    def _forget_clusters(self) -> None:
        """Discard the rows' cluster numbers, when the data are removed."""
        self._estimate.settings = replace(
            self._estimate.settings, clusters=None, cluster_labels=None
        )

    @property
    def _parameter_df(self) -> Array:
        return companions.parameter_df(self)

    @property
    def _df(self) -> int | None:
        """The degrees of freedom of Student's t within groups; None for the normal."""
        settings = self._estimate.settings
        if self.use_t and settings.n_clusters:
            return settings.n_clusters - 1 if settings.df_correction else self.df_resid_inference
        if self.use_t and settings.sandwich and self._sample.labels is not None:
            return self.n_groups - 1
        return self.df_resid_inference if self.use_t else None

    @property
    def _calibration(self) -> intervals.Calibration:
        """The reference distribution of likelihood ratios for λ."""
        return companions.lmbda_calibration(self)

    @property
    def _model_calibration(self) -> intervals.Calibration:
        """That of likelihood ratios which take the model as true."""
        return intervals.Calibration(
            self._n_free_rows, self.df_resid_inference if self.use_t else None
        )

    @cached_property
    def _untransformed(self) -> Any:
        return profile.untransformed(self)

    @property
    def _has_profile(self) -> bool:
        return bool(self._parameters.free[:1].any())

    @cached_property
    def _profiler(self) -> Profiler:
        known = Runs.join([self._estimate.others, self._estimate.best])
        return Profiler(self._problem, self._estimate.settings.options, known)

    def _evaluate(self, lmbdas: Array, searched: bool) -> tuple[Array, Array]:
        return profile.evaluate_mixture(self, lmbdas, searched)

    @cached_property
    def _curve(self) -> Curve:
        return profile.mixture_curve(self)

    def _curve_of(self, response: int) -> Curve:
        return self._curve

    def _tabulated(self, response: int) -> Array:
        """The profile's grid, with every point on it computed."""
        grid = lmbda_grid(*self._curve.bounds) if self._grid is None else self._grid
        profile.tabulate(self, grid)
        return grid
