"""The results class of every mixture model, and its wrapper.

Most of its members are in `members`, by topic.
"""

from __future__ import annotations

from copy import copy
from typing import Any

from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper

from .._saving import Saved
from . import notes
from .members.report_members import ReportMembers
from .prediction import fitted
from .selection import KSelection


class MixResults(ReportMembers):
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

    @property
    def selection(self) -> KSelection | None:
        """The fits among which ``k_mass="auto"`` chose this one; otherwise None."""
        if self._rivals is None:
            return None
        criterion, fits = self._rivals
        return KSelection(dict(sorted({**fits, self.k_mass: self._wrapped()}.items())), criterion)

    def remove_data(self) -> None:
        """
        Discard everything that has one value a row.

        The summary, the checks of the assumptions, the profile, the history,
        the groups' posteriors and predictions for new data are kept, so what
        they need is computed first.
        Other results of the same model keep their data. Read `optimality_gap`
        beforehand if it is wanted.
        """
        if self._sample.rows is None:
            return
        # Change only copies of the parts that a copy.copy of these results would share.
        if self._rivals:
            self._rivals = self._rivals[0], {k: copy(fit) for k, fit in self._rivals[1].items()}
        rivals = [fit._results for fit in self._rivals[1].values()] if self._rivals else []
        self.history, self._checks  # noqa: B018
        for fit in [self, *rivals]:
            fit._entropy, fit._widening, fit._faults  # noqa: B018
        if self._has_profile:
            self._curve = self._attached(copy(self._curve))
            self._detach_profile()
        sample = self._sample.without_rows()
        for fit in [self, *rivals]:
            fit._estimate = copy(fit._estimate)
            fit._companions = [(weight, copy(other)) for weight, other in fit._companions]
            fitted.forget_rows(fit, sample)
            fit._forget_clusters()

    def _wrapped(self) -> MixResultsWrapper:
        return MixResultsWrapper(self)

    def _announced(self) -> MixResultsWrapper:
        checks_nodes = self._parameters.mixing.fixed_nodes
        notes.announce(
            self._fit_flags if checks_nodes else self._estimate.flags, self._estimate.collapsed_rows
        )
        return self._wrapped()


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
