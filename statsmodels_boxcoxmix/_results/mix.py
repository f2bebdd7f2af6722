"""The results class of every mixture model, and its wrapper."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper

from .._saving import Saved
from . import notes
from .criteria import Entry
from .plotting import PlottingResults

if TYPE_CHECKING:
    from .._reports.tables import Summary, Summary2

# Computed from the data, and saved if they have been.
_KEPT = {"weights": "_weights", "entropy": "_entropy", "curve": "_curve", "grid": "_grid"}


class MixResults(Saved, PlottingResults):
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

    def _state(self) -> dict[str, Any]:
        kept = {key: vars(self)[name] for key, name in _KEPT.items() if name in vars(self)}
        if self._sample.rows is not None:
            kept.pop("weights", None)
        return {"model": self.model, "estimate": self._estimate, **kept}

    @classmethod
    def _restored(cls, model: Any, estimate: Any, **kept: Any) -> MixResults:
        results = cls(model, estimate)
        results.__dict__.update({_KEPT[key]: value for key, value in kept.items()})
        if "curve" in kept and model._sample.rows is not None:
            results._curve.evaluator = results._evaluate
        return results

    def _wrapped(self) -> MixResultsWrapper:
        return MixResultsWrapper(self)

    def _announced(self) -> MixResultsWrapper:
        notes.announce(self._estimate.flags)
        return self._wrapped()

    def _entry(self) -> Entry:
        label = f"{type(self.model).__name__}, {self.model._description()[0][1]}, K={self.k_mass}"
        label += ", Gaussian mixing" * (not self._parameters.mixing.free)
        label += "" if self.model.lmbda is None else f", lmbda={self.lmbda:g}"
        return Entry(
            label,
            self.k_mass,
            np.nan if self.lmbda is None else self.lmbda,
            self._sample.fingerprint(),
        )

    def remove_data(self) -> None:
        """
        Discard everything that has one value a row.

        The summary, the profile, the history, the groups' posteriors and
        predictions for new data are kept, so what they need is computed first.
        Other results of the same model keep their data.
        """
        if self._sample.rows is None:
            return
        for name in ("history", "_entropy"):
            getattr(self, name)
        if self._has_profile:
            for alpha in (0.05, 0.1, 0.01):
                self.profile.conf_set(alpha)
            self._curve.at([0.0, 1.0, *self._tabulated(0)])
            self._curve.evaluator = None
        for name in (
            "_profiler",
            "_fitted",
            "_untransformed",
            *["_weights"] * (self._sample.labels is None),
        ):
            self.__dict__.pop(name, None)
        self.model = self.model._restored(self._sample.without_rows(), self._parameters)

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
        from .._reports import fit_summary, tables

        return tables.Summary(fit_summary.report(self, yname, xname, title, alpha))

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
        from .._reports import fit_summary, tables

        return tables.Summary2(fit_summary.report(self, yname, xname, title, alpha), float_format)

    def __repr__(self) -> str:
        lmbda = "" if self.lmbda is None else f", lmbda={self.lmbda:.4g}"
        flags = f", flags: {', '.join(self.flags)}" if self.flags else ""
        return (
            f"<{type(self.model).__name__} results: K={self.k_mass}{lmbda}, "
            f"disparity={self.disparity:.2f}, bic={self.bic:.2f}{flags}>"
        )


class MixResultsWrapper(Saved, LikelihoodResultsWrapper):
    """`MixResults` with pandas labels, where the model's data had them."""

    _wrap_attrs = wrapper.union_dicts(
        LikelihoodResultsWrapper._wrap_attrs,
        dict.fromkeys(["fittedvalues_transformed", "resid_transformed", "resid_pearson"], "rows"),
        dict.fromkeys(["fe_params", "bse_fe"], ("generic_columns", "coef_names")),
    )
    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    def _state(self) -> dict[str, Any]:
        return {"results": self._results}

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """See `MixResults.cov_params`. The whole matrix comes with labels."""
        covariance = self._results.cov_params(*args, **kwargs)
        return (
            covariance
            if args or kwargs
            else self._results.model.data.wrap_output(covariance, "cov")
        )

    def __repr__(self) -> str:
        return repr(self._results)


wrapper.populate_wrapper(MixResultsWrapper, MixResults)
