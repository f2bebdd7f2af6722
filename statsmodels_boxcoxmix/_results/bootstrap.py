"""Simulation from a fit, and the bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._fitting.search.stages import search
from .._inference import resampling
from .._inputs import arguments
from .._runtime import Workers, progress, warn
from .._saving import Saved
from .lr import LRTest
from .wald import WaldResults

if TYPE_CHECKING:
    from .._reports.tables import Summary


@dataclass(frozen=True, repr=False)
class BootstrapResults(Saved):
    """
    Bootstrap estimates of a fit's parameters. Get one from ``bootstrap``.

    Attributes
    ----------
    params : Series
        The estimates from the data.
    draws : DataFrame
        The estimates from each sample that could be fitted, one a row.
    kind : str
        ``"parametric"`` or ``"groups"``.
    n_failed : int
        The number of samples that could not be fitted.
    """

    params: pd.Series
    draws: pd.DataFrame
    kind: str
    n_failed: int

    @property
    def reps(self) -> int:
        """The number of samples drawn."""
        return len(self.draws) + self.n_failed

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the draws."""
        return self.draws.std()

    def cov_params(self) -> pd.DataFrame:
        """
        The covariance of the draws.

        Returns
        -------
        DataFrame
            Parameters by parameters.
        """
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """
        Percentile intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Lower and upper limits, one row a parameter.
        """
        tail = arguments.probability("alpha", alpha) / 2
        return self.draws.quantile([tail, 1 - tail]).T.set_axis([0, 1], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """
        Summarise the errors and intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Summary
            Renders as text, HTML and LaTeX.
        """
        from .._reports import summaries

        return summaries.of_bootstrap(self, alpha)

    def __repr__(self) -> str:
        return f"<BootstrapResults: {self.reps} {self.kind} samples, {self.n_failed} failed>"


class SimulationResults(WaldResults):
    """The members of `MixResults` that draw random samples."""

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
        draws = np.empty((self.nobs, arguments.whole("nsim", nsim, arguments.MAX_REPS)))
        generator, order = np.random.default_rng(arguments.seed(rng)), self.model._arranged[1]
        for column in draws.T:
            column[order] = resampling.draw_response(
                self.model._kernel, self._estimate.x, generator
            )
        return pd.DataFrame(draws, self.model._rows.index, copy=False)

    def _replicates(
        self,
        function: Callable[..., Any],
        extra: tuple[Any, ...],
        reps: int,
        rng: Any,
        n_jobs: Any,
        disp: Any,
    ) -> list[Any]:
        """The replicates that succeeded; each has its own seed, whatever the workers."""
        if "collapsed" in self.flags:
            raise ValueError("sigma collapsed to 0 in this fit, so there is nothing to resample.")
        seeds = np.random.SeedSequence(arguments.seed(rng)).spawn(reps)
        fixed = (self._problem, self._estimate.x, *extra, self._estimate.settings.options)
        with progress("Bootstrap", disp, reps) as tick:
            outcomes = Workers(n_jobs, tick)(function, [(*fixed, seed) for seed in seeds])
        good = [outcome for outcome in outcomes if outcome is not None]
        causes = "did not converge, collapsed, or lost all variation in a column"
        if not good:
            raise ValueError(f"All {reps} bootstrap refits failed: they {causes}.")
        if len(good) < reps:
            warn(
                f"{reps - len(good)} of {reps} bootstrap refits failed and are left out: "
                f"they {causes}.",
                ConvergenceWarning,
            )
        return good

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
        arguments.choice("kind", kind, ["parametric", "groups"])
        if arguments.whole("reps", reps, arguments.MAX_REPS) < 2:
            raise ValueError("reps must be at least 2 to give a standard error.")
        if kind == "groups" and self.n_groups < 2:
            raise ValueError("kind='groups' needs more than one group.")
        vectors = self._replicates(resampling.replicate, (kind,), reps, rng, n_jobs, disp)
        names = self._parameters.names
        draws = pd.DataFrame([self._parameters.outward(x) for x in vectors], columns=names)
        return BootstrapResults(pd.Series(self.params, names), draws, kind, reps - len(draws))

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
        reps, settings = arguments.whole("reps", reps, arguments.MAX_REPS), self._estimate.settings
        if not self._parameters.mixing.free:
            raise ValueError(
                "With mixing='gq', K counts quadrature nodes, which is not a hypothesis."
            )
        self.model._variant(k=self.k_mass + 1)  # refuses more points than groups
        with np.errstate(all="ignore"):
            # Both fits must be global maxima, as they are in the samples.
            own = search(self._problem, settings.options, self._estimate.best.x)[0]
            problem, seeds = resampling.larger(self._problem, own.x[0])
            larger = search(problem, settings.options, seeds)[0]
        if problem.collapsed(larger.x)[0]:
            raise ValueError(
                f"With {self.k_mass + 1} mass points sigma collapses to 0, so there is no test."
            )
        draws = np.array(self._replicates(resampling.null_statistic, (), reps, rng, n_jobs, disp))
        test = self._calibration.test(
            larger.llf[0] - own.llf[0], 2, f"K = {self.k_mass} against {self.k_mass + 1}"
        )
        pvalue = (1 + np.sum(draws >= test.statistic - 1e-6)) / (1 + len(draws))
        return replace(test, pvalue=float(pvalue), draws=draws, n_failed=reps - len(draws))
