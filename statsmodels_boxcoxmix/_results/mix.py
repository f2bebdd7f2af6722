"""The results class of every mixture model, and its wrapper.

The class lists and documents the members; the modules beside it do their work.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from .._fitting.problem import Problem
from .._fitting.search.multistart import lmbda_grid
from .._inference import gradient_function, intervals
from .._inference.curve import Curve
from .._inference.estimate import Estimate, residual_df
from .._inference.prediction.posterior import GroupEffects
from .._inference.prediction.predictor import Predictor
from .._inference.profiler import Profiler
from .._inference.widening import Widening
from .._inputs import arguments
from .._inputs.sample import Sample
from .._likelihood import marginal
from .._likelihood.layout import Runs
from .._likelihood.parameters import Parametrization
from .._reports import diagnostics, fit_summary, mixture_plots
from .._reports.docstrings import draws_axes, draws_figure, draws_residuals
from .._reports.tables import Summary, Summary2
from .._saving import Saved
from .._types import Array
from . import companions, covariance_types, criteria, influence, mixing, notes, profile
from .criteria import Criteria, Entry
from .hypotheses import bootstrap, lr, null, wald
from .hypotheses.bootstrap import BootstrapResults
from .hypotheses.lr import LRTest
from .influence import GroupInfluence
from .prediction import fitted, margins, predictions, residuals
from .prediction.margins import MarginalEffects
from .prediction.predictions import PredictionResults
from .profile import LambdaProfile
from .selection import KSelection

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MixResults(Saved, Criteria, LikelihoodModelResults):
    """
    A fitted `BoxCoxMix`, `MixGLM` or `BoxCoxLogitMix`. Get one from ``fit``.

    Attributes
    ----------
    params : Series or ndarray
        The coefficients; ``mass_point[0]`` to ``mass_point[K-1]``, ascending;
        ``mass_prob[0]`` to ``mass_prob[K-2]``; ``sigma``; and ``lmbda`` and
        ``gamma`` where estimated. A name that a covariate has already gains a
        trailing underscore.
    model : model
        The model that was fitted.
    cov_type : str
        The kind of covariance behind `bse` and the Wald tests.
    start_tol : float or None
        The *tol* that the published procedure used.
    """

    model: Any
    method = "EM"
    _grid: Array | None = None  # of the profile, where the user chose it
    _rivals: tuple[str, dict[int, Any]] | None = (
        None  # the criterion that chose K, and the other fits
    )

    def __init__(self, model: Any, estimate: Estimate) -> None:
        self._estimate = estimate
        with np.errstate(all="ignore"):
            params = model._parameters.outward(estimate.x)
        LikelihoodModelResults.__init__(self, model, params)
        del self.normalized_cov_params  # it is worked out when first needed
        self.cov_type, self.use_t = estimate.settings.cov_type, estimate.settings.use_t
        self.start_tol = estimate.settings.start_tol
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.df_resid_inference = residual_df(model._parameters, model.nobs)
        self.mle_retvals = {"converged": self.converged}
        self.scale = mixing.dispersion(self)

    def __repr__(self) -> str:
        lmbda = "" if self.lmbda is None else f", lmbda={self.lmbda:.4g}"
        mixing = f"{self.model.mixing}, " * self._parameters.mixing.gaussian
        flags = f", flags: {', '.join(self.flags)}" if self.flags else ""
        return (
            f"<{type(self.model).__name__} results: {mixing}K={self.k_mass}{lmbda}, "
            f"disparity={self.disparity:.2f}, bic={self.bic:.2f}{flags}>"
        )

    # Estimates

    @property
    def fe_params(self) -> Array:
        """The coefficients. There is no intercept: the mass points take its place."""
        return self.params[self._parameters.where("coef")]

    @property
    def mass_points(self) -> Array:
        """The K values of the random intercept, or the means of its components; ascending."""
        with np.errstate(all="ignore"):
            return self._parameters.mass_points(self._estimate.x)

    @property
    def mass_probs(self) -> Array:
        """The probabilities of all K mass points; with ``mass_formula``, their averages."""
        return self._masses.copy()

    @property
    def mass_table(self) -> pd.DataFrame:
        """Each mass point's random coefficients, any ``sigma`` of its own, and its ``mass``."""
        return mixing.table(self)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects: that of the mass points, plus any spread."""
        return mixing.covariance(self)

    @property
    def sigma(self) -> Any:
        """
        The error's standard deviation, or the root of a GLM's dispersion; else None.

        With ``variance="separate"``, an array with one for each mass point.
        """
        return mixing.sigma(self)

    @property
    def lmbda(self) -> float | None:
        """λ, fixed or estimated; None if the model has none."""
        return self._shape(0)

    @property
    def gamma(self) -> float | None:
        """γ of the ``"bcn"`` family, fixed or estimated; otherwise None."""
        return self._shape(1)

    @property
    def k_mass(self) -> int:
        """The number of mass points."""
        return self._parameters.k

    @property
    def n_distinct(self) -> int:
        """The number of mass points that differ from each other and carry mass."""
        return self._estimate.n_distinct

    # The fit as a whole

    @property
    def llf(self) -> float:
        """The marginal log-likelihood of the raw response."""
        return self._estimate.llf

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

    @property
    def df_modelwc(self) -> int:
        """The number of parameters in AIC and BIC: p + 2K - 1 + c, without σ."""
        return self._parameters.count

    @property
    def optimality_gap(self) -> float:
        """
        The most that any number of further mass points could add to `llf`.

        The other parameters are held. It is 0 at the unrestricted NPML, and
        follows from the highest value of `plot_gradient`'s function.
        """
        return gradient_function.optimality_gap(self._gradient_function[1], self.n_groups)

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return self.model.nobs

    @property
    def n_groups(self) -> int:
        """The number of groups; without groups, the number of rows."""
        return self.model.n_groups

    @property
    def converged(self) -> bool:
        """Whether the iterations ended at a maximum."""
        return bool(self._estimate.best.converged[0])

    @property
    def flags(self) -> tuple[str, ...]:
        """Short names for what is amiss with the fit, such as ``"spike"``."""
        return (*self._estimate.flags, *self._widening.flags)

    @property
    def notes(self) -> list[str]:
        """The `flags` in words, as the summary prints them."""
        return notes.sentences(list(self.flags), n_distinct=self.n_distinct, k=self.k_mass)

    @property
    def selection(self) -> KSelection | None:
        """The fits among which ``k_mass="auto"`` chose this one; otherwise None."""
        if self._rivals is None:
            return None
        criterion, fits = self._rivals
        return KSelection(dict(sorted({**fits, self.k_mass: self._wrapped()}.items())), criterion)

    def info_criteria(self, crit: str) -> float:
        """
        An information criterion, by name.

        Parameters
        ----------
        crit : {"aic", "bic", "bic_groups", "bicc", "icl"}
            ``"bic_groups"`` counts groups in place of rows, and ``"bicc"``
            corrects that for few groups. ``"icl"`` adds
            twice the entropy of the posteriors to BIC.

        Returns
        -------
        float
            The criterion; lower is better.
        """
        return criteria.by_name(self, crit)

    @cached_property
    def history(self) -> pd.DataFrame:
        """
        The disparity and the mass points by EM iteration.

        The default search has no single path. For it this is one EM run, at
        the reported λ, from a diffuse start that leads to the reported
        maximum. Unless the published procedure was used, the last row is the
        fit after its Newton steps.
        """
        return fitted.history_table(self)

    # Groups, fitted values and residuals

    @property
    def posterior(self) -> pd.DataFrame:
        """The probability of each mass point (columns) for each group (rows, by label)."""
        return fitted.posterior_frame(self._weights, self._group_index)

    @property
    def random_effects(self) -> Any:
        """
        The posterior mean of each group's intercept, on the scale of `mass_points`.

        A Series; with further random coefficients, a DataFrame with a column for each.
        """
        return fitted.random_effects(self)

    @property
    def random_effects_se(self) -> Any:
        """The errors of `random_effects`, with those of the parameters but λ."""
        return fitted.random_effects_se(self)

    @property
    def fittedvalues(self) -> Array:
        """The mean of the raw response in each row, given its group's posterior."""
        return self._fitted.copy()

    @property
    def resid(self) -> Array:
        """The raw response (for a binomial, its proportion) less `fittedvalues`."""
        return self._y - self._fitted

    @property
    def fittedvalues_transformed(self) -> Array:
        """The linear predictor, with each group's posterior mean intercept."""
        return self._own_rows().linear()

    @property
    def resid_transformed(self) -> Array:
        """Residuals on the scale of the linear predictor; working residuals in a GLM."""
        return self._parameters.scale(self._estimate.x)[1] * fitted.working_residuals(self)

    @property
    def resid_pearson(self) -> Array:
        """Residuals over their standard deviation: `resid_transformed` over σ, or Pearson's."""
        return fitted.pearson_residuals(self)

    @property
    def resid_deviance(self) -> Array:
        """As in a GLM, at `fittedvalues`; for a transformed response, on its normal scale."""
        return fitted.deviance_residuals(self)

    @property
    def resid_quantile(self) -> Array:
        """
        Quantile residuals, which are standard normal if the model is true.

        Each is the normal score of the response in its distribution given the
        covariates and the other rows of its group. Where the response is
        discrete or censored they are randomised, with a fixed seed.
        """
        return residuals.quantile(self)

    def get_influence(self) -> GroupInfluence:
        """
        Find how much each group moves the estimates; without groups, each row.

        Returns
        -------
        GroupInfluence
            The changes in the coefficients and in λ, and Cook's distances.
        """
        return influence.by_group(self)

    # Wald inference

    @cached_property
    def cov_params_default(self) -> Array:
        """The covariance of the kind that ``cov_type`` names."""
        return companions.covariance(self)

    @cached_property
    def normalized_cov_params(self) -> Array:
        """The same, under the name that statsmodels' tools read."""
        return self.cov_params_default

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
    ) -> MixResultsWrapper:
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

    # Likelihood ratios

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

    # Resampling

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

    # Predictions and effects

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        q: Any = None,
        marginal: bool = False,
        **kwargs: Any,
    ) -> Any:
        """
        Predict the raw response.

        A row of a known group uses that group's posterior. An unseen group, or
        data with no groups column, uses the mixing distribution.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data: a frame for a formula, else columns like the model's
            ``exog``. By default the model's own rows.
        which : str
            What to predict, of the response as it is recorded:

            - ``"mean"``: the true mean, not the back-transformed one.
            - ``"median"``, ``"quantile"``.
            - ``"cdf"``; and ``"prob"``, for counts and rounded values. They are
              taken at the keyword ``y_values``, or else at each row's response.
            - ``"prob-positive"``, ``"mean-positive"``: the chance of a positive
              value, and the mean of one.
            - ``"mean-uncensored"``: the mean before any limit, rounding or hurdle.
            - ``"linear"``: the mean on the transformed scale.
        q : float or sequence of float, optional
            The probabilities for ``"quantile"``.
        marginal : bool
            Use the mixing distribution for every row.
        **kwargs
            ``groups``, ``var_weights``, ``censored``, and a GLM's ``offset`` and
            ``exposure``, for the new rows. By default they are read from the
            columns that the model's came from. As in statsmodels,
            ``transform=False`` says that ``exog`` is already a design matrix.

        Returns
        -------
        Series, DataFrame or ndarray
            On the data's index; one column for each of several ``q`` or ``y_values``.
        """
        return predictions.predict(self, exog, which, q, marginal, kwargs)

    def get_prediction(
        self, exog: Any = None, marginal: bool = False, *, which: str = "mean", **kwargs: Any
    ) -> PredictionResults:
        """
        Predict the mean, with intervals for it and for a new observation.

        Errors come from the joint covariance, so they carry λ's uncertainty.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data, as for `predict`.
        marginal : bool
            Use the mixing distribution for every row.
        which : str
            As for `predict`. Only the mean comes with an interval for a new
            observation, and ``"linear"`` holds λ, as the coefficients do.
        **kwargs
            As for `predict`, with one ``q`` or one of ``y_values``.

        Returns
        -------
        PredictionResults
            See its ``summary_frame``.
        """
        return predictions.with_intervals(self, exog, marginal, kwargs | {"which": which})

    def predict_posterior(self, data: Any, **kwargs: Any) -> pd.DataFrame:
        """
        Classify new groups from their responses.

        Parameters
        ----------
        data : DataFrame
            Rows with the response, the covariates and the groups column. Rows
            with missing values are left out.
        **kwargs
            As for `predict`.

        Returns
        -------
        DataFrame
            Like ``posterior``, from these rows alone.
        """
        return predictions.classify(self, data, kwargs)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        variables: Any = None,
    ) -> MarginalEffects:
        """
        Effects of the covariates on the mean of the raw response.

        The mean is over the mixing distribution, and errors come from the joint
        covariance.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            Average the effects over the rows, or take them at one point.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, elasticities, or either semi-elasticity.
        dummy : bool
            For 0/1 columns, give the change from the reference level in place
            of the derivative.
        variables : "all" or list of str, optional
            Variables of the data. Each is traced through its logs, powers,
            splines and interactions; a factor or Boolean gets the change from
            its reference level. By default, as in statsmodels, each column of
            the design counts as one covariate: the effect of ``np.log(x)`` is
            per unit of the log. With a hurdle, or covariates of the masses, the
            default is ``"all"``.

        Returns
        -------
        MarginalEffects
            The effects, with errors and a summary.
        """
        return margins.marginal_effects(self, at, method, dummy, variables)

    # Summaries and plots

    def summary(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """
        Summarise the fit.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the coefficients.
        title : str, optional
            A title in place of the default.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Summary
            A statsmodels summary, which renders as text, HTML and LaTeX.
        """
        return Summary(fit_summary.report(self, yname, xname, title, alpha))

    def summary2(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Summary2:
        """
        Summarise the fit, with tables that are DataFrames of numbers.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the coefficients.
        title : str, optional
            A title in place of the default.
        alpha : float
            One minus the confidence level.
        float_format : str, optional
            A format such as ``"%.4f"``; by default digits follow the errors.

        Returns
        -------
        Summary
            A ``statsmodels.iolib.summary2`` summary.
        """
        return Summary2(fit_summary.report(self, yname, xname, title, alpha), float_format)

    @draws_figure
    def plot_history(self, fig: Figure | None = None) -> Figure:
        """Plot the disparity and the mass points by EM iteration."""
        return mixture_plots.history(self, fig)

    @draws_residuals
    def plot_fitted(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """Plot fitted against observed values, beside the fit at λ = 1."""
        return diagnostics.paired(self, "fitted", fig, published)

    @draws_residuals
    def plot_qq(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """Draw a normal Q-Q plot of the residuals, beside the fit at λ = 1."""
        return diagnostics.paired(self, "qq", fig, published)

    @draws_residuals
    def plot_control(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """Draw a control chart of the residuals, beside the fit at λ = 1."""
        return diagnostics.paired(self, "control", fig, published)

    @draws_residuals
    def plot_hist(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """Draw a histogram of the residuals, beside the fit at λ = 1."""
        return diagnostics.paired(self, "hist", fig, published)

    @draws_residuals
    def plot_resid(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """Plot residuals against fitted values, beside the fit at λ = 1."""
        return diagnostics.paired(self, "resid", fig, published)

    @draws_axes
    def plot_posterior(self, ax: Axes | None = None) -> Figure:
        """Plot each group's posterior probabilities, groups ordered by their effect."""
        return mixture_plots.posterior(self, ax)

    @draws_axes
    def plot_mixing(self, ax: Axes | None = None) -> Figure:
        """Plot the mixing distribution; with slopes or a hurdle, of the first two effects."""
        return mixture_plots.mixing(self, ax)

    @draws_axes
    def plot_gradient(self, ax: Axes | None = None) -> Figure:
        """Plot the gradient function, which is positive where a further mass point would help."""
        return mixture_plots.gradient(self, ax)

    def plot_groups(self, variable: str | None = None, ax: Axes | None = None) -> Figure:
        """
        Plot the groups' fitted curves over their responses, on the raw scale.

        Parameters
        ----------
        variable : str, optional
            What to plot against; by default the first variable with a random
            slope, or else the first that varies within groups.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure that holds the plot. It shows at most 60 groups.
        """
        return mixture_plots.groups(self, variable, ax)

    @draws_residuals
    def plot_diagnostics(self, fig: Figure | None = None, *, published: bool = False) -> Figure:
        """Draw residuals, the mixing distribution and the λ profile in one figure."""
        return diagnostics.overview(self, fig, published)

    # Saving

    def remove_data(self) -> None:
        """
        Discard everything that has one value a row.

        The summary, the profile, the history, the groups' posteriors and
        predictions for new data are kept, so what they need is computed first.
        Other results of the same model keep their data. Read `optimality_gap`
        beforehand if it is wanted.
        """
        if self._sample.rows is None:
            return
        for name in ("history", "_entropy", "_widening"):
            getattr(self, name)
        if self._has_profile:
            profile.detach(self)
        rivals = [fit._results for fit in self._rivals[1].values()] if self._rivals else []
        for fit in rivals:
            fit._entropy, fit._widening  # noqa: B018
        sample = self._sample.without_rows()
        for fit in [self, *rivals]:
            fitted.forget_rows(fit, sample)

    # What the topic modules and the reports share

    def _wrapped(self) -> MixResultsWrapper:
        return MixResultsWrapper(self)

    def _announced(self) -> MixResultsWrapper:
        checks_nodes = self._parameters.mixing.name == "gq"
        notes.announce(list(self.flags) if checks_nodes else self._estimate.flags)
        return self._wrapped()

    def _entry(self) -> Entry:
        return criteria.entry_of(self)

    @property
    def _sample(self) -> Sample:
        return self.model._sample

    @property
    def _parameters(self) -> Parametrization:
        return self.model._parameters

    @cached_property
    @np.errstate(all="ignore")
    def _problem(self) -> Problem:
        return Problem.of(self._parameters, self.model._kernel).refined(self._estimate.x)

    def _shape(self, i: int) -> float | None:
        shapes = self._parameters.shapes(self._estimate.x)
        return float(shapes[i]) if i < len(shapes) else None

    @property
    def _y(self) -> Array:
        return self.model._row_values(self.model._rows)["y"]

    @cached_property
    def _weights(self) -> Array:
        with np.errstate(all="ignore"):
            return marginal.posterior(self._problem.kernel, self._estimate.x[None])[0].T

    @property
    def _group_index(self) -> pd.Index:
        return self.model._rows.index if self._sample.labels is None else self._sample.labels

    @cached_property
    def _effects(self) -> GroupEffects:
        return fitted.group_effects(self)

    @cached_property
    def _widening(self) -> Widening:
        return companions.widening_of(self)

    @cached_property
    def _companions(self) -> list[tuple[float, Any]]:
        return companions.fitted(self)

    @property
    def _widening_factors(self) -> Array:
        """Those of `companions.factors` that are worth a word."""
        factors = companions.factors(self)
        return factors[factors > companions.NOTICEABLE]

    @property
    def _parameter_df(self) -> Array:
        return companions.parameter_df(self)

    @cached_property
    def _entropy(self) -> float:
        return float(np.sum(special.entr(self._weights).sum(1) * self._problem.kernel.design.freq))

    @cached_property
    def _null(self) -> tuple[float, int]:
        return null.fit(self)

    @cached_property
    def _masses(self) -> Array:
        return mixing.masses(self)

    @cached_property
    def _gradient_function(self) -> tuple[Array, Array]:
        return mixing.gradient(self)

    def _own_rows(self, marginal: bool = False) -> Predictor:
        return fitted.own_rows(self, marginal)

    def _held_out(self) -> tuple[Array, Array, Array]:
        return residuals.for_plots(self)

    @cached_property
    def _fitted(self) -> Array:
        return fitted.checked_mean(self._own_rows())

    @property
    def _df(self) -> int | None:
        """The degrees of freedom of Student's t within groups; None for the normal."""
        settings = self._estimate.settings
        if self.use_t and settings.n_clusters:
            return settings.n_clusters - 1
        if self.use_t and settings.sandwich and self._sample.labels is not None:
            return self.n_groups - 1
        return self.df_resid_inference if self.use_t else None

    @property
    def _calibration(self) -> intervals.Calibration:
        return intervals.Calibration(self.nobs, self.df_resid_inference if self.use_t else None)

    @cached_property
    def _untransformed(self) -> MixResults | None:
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


class MixResultsWrapper(Saved, LikelihoodResultsWrapper):
    """`MixResults` with pandas labels, where the model's data had them."""

    _wrap_attrs = wrapper.union_dicts(
        LikelihoodResultsWrapper._wrap_attrs,
        dict.fromkeys(["fittedvalues_transformed", "resid_transformed", "resid_pearson"], "rows"),
        dict.fromkeys(["resid_deviance", "resid_quantile"], "rows"),
        dict.fromkeys(["fe_params", "bse_fe"], ("generic_columns", "coef_names")),
    )
    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """See `MixResults.cov_params`. The whole matrix comes with labels."""
        covariance = self._results.cov_params(*args, **kwargs)
        whole = not args and set(kwargs) <= {"joint"}
        return self.model.data.wrap_output(covariance, "cov") if whole else covariance

    def __repr__(self) -> str:
        return repr(self._results)


wrapper.populate_wrapper(MixResultsWrapper, MixResults)
