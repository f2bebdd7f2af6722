"""The base class of the mixture models, with the ways to fit one."""

from typing import Any

from statsmodels.tools.sm_exceptions import ValueWarning

from .._inputs.model_core import ModelCore
from .._results.mix import MixResultsWrapper
from .._results.profile import LambdaProfile
from .._results.selection import KSelection
from .._runtime import warn
from .._saving import Saved
from . import choosing, fitting
from .construction import Construction
from .likelihood_methods import LikelihoodMethods


class MixModel(Saved, Construction, LikelihoodMethods):
    """A regression with random effects."""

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
            Start here and find the nearest maximum, in place of the global search.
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
        request = self._request(**given, **kwargs)
        if self._parameters.chooses_k:
            return choosing.chosen(self, request)._announced()
        return fitting.run(self, request)._announced()

    def _request(self, **given: Any) -> fitting.Request:
        return fitting.checked_request(self, MixModel.fit, given)

    def select_k(
        self, k_max: int = 10, criterion: str = "bic", *, k_min: int = 1, **fit_kwargs: Any
    ) -> KSelection:
        """
        Fit K = ``k_min`` to ``k_max`` mass points, and choose among them.

        A fit that is a likelihood spike, or has not converged, is never chosen.
        Except on small data, a K whose criterion is far worse than the best is fitted
        only from the estimates for K - 1, with no global search, and is flagged
        ``not_searched``. Giving ``search_reps`` searches every K.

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


class ProfilesLambda(ModelCore):
    """Adds `profile_lmbda` to the models that have a power λ."""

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
