"""Simulation from a fit, and the bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from ..._fitting.search import search, seeds_from
from ..._inference import resampling
from ..._inputs import arguments
from ..._reports.docstrings import summarizes
from ..._reports.tables import Report, Summary, Table, interval_names
from ..._runtime import Workers, progress, warn
from ..._saving import Saved
from ..._types import Array
from .. import companions, error_notes
from ..members.error_members import ErrorMembers
from .lr import LRTest, dependent_on_mixing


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

    @summarizes
    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the errors and intervals."""
        values = pd.concat([self.params, self.bse, self.conf_int(alpha)], axis=1)
        values.columns = ["estimate", "std err", *interval_names(alpha)]
        left = [("Kind", self.kind), ("Intervals", "percentile")]
        right = [("Samples", str(self.reps)), ("Failed refits", str(self.n_failed))]
        notes = ["A free lmbda is estimated anew in each sample, and the scale moves with it."]
        tables = [Table.of_estimates(values)]
        return Summary(Report("Bootstrap Results", left, right, tables, notes))

    def __repr__(self) -> str:
        return f"<BootstrapResults: {self.reps} {self.kind} samples, {self.n_failed} failed>"


def simulate(res: ErrorMembers, nsim: int, rng: Any) -> pd.DataFrame:
    nsim = arguments.whole("nsim", nsim, arguments.MAX_REPS)
    arguments.cells(f"simulate(nsim={nsim})", res._sample.n_rows, nsim, " Draw fewer at a time.")
    draws = np.empty((res._sample.n_rows, nsim))
    generator, order = np.random.default_rng(arguments.seed(rng)), res.model._arranged[1]
    for column in draws.T:
        column[order] = resampling.draw_response(res.model._kernel, res._estimate.x, generator)
    return pd.DataFrame(draws, res.model._rows.index, copy=False)


def _replicates(
    res: ErrorMembers,
    function: Callable[..., Any],
    extra: tuple[Any, ...],
    reps: int,
    rng: Any,
    n_jobs: int | None,
    disp: bool | None,
) -> list[Any]:
    """The replicates that succeeded; each has its own seed, whatever the workers."""
    if "collapsed" in res._estimate.flags:
        raise ValueError("sigma collapsed to 0 in this fit, so there is nothing to resample.")
    seeds = np.random.SeedSequence(arguments.seed(rng)).spawn(reps)
    arguments.cells("Resampling", res.nobs, len(res._parameters.coef_names))
    fixed = (
        res._problem.on(res._problem.kernel.expanded()),
        res._estimate.x,
        *extra,
        res._estimate.settings.options,
    )
    with progress("Bootstrap", disp, reps) as tick:
        outcomes = Workers(n_jobs, tick)(function, [(*fixed, seed) for seed in seeds])
    good = [outcome for outcome in outcomes if outcome is not None]
    causes = "did not converge, collapsed, or lost all variation in a column"
    if not good:
        raise ValueError(f"All {reps} bootstrap refits failed: they {causes}.")
    if len(good) < reps:
        failed = f"{reps - len(good)} of {reps} bootstrap refits failed"
        warn(f"{failed} and are left out: they {causes}.", ConvergenceWarning)
    return good


def _clusters(res: ErrorMembers) -> Array:
    """The number of each group's cluster, with repeated rows written out."""
    settings = res._estimate.settings
    if res.cov_type != "cluster":
        return np.arange(res.n_groups)
    if settings.n_other_clusters:
        raise ValueError(
            "kind='groups' cannot resample two-way clusters. Choose one way, with "
            "get_robustcov_results('cluster', groups=...)."
        )
    freq = res.model._search_kernel.design.freq
    if settings.clusters is None:
        raise ValueError(
            "This fit was saved without its clusters. Give them again, with "
            "get_robustcov_results('cluster', groups=...)."
        )
    return settings.clusters[0].repeat(freq.astype(int))


def _warn_if_model_doubted(res: ErrorMembers) -> None:
    """A parametric bootstrap can only repeat the model's own errors."""
    factors = companions.dependence_factors(res)[res._parameters.where("coef")]
    if names := dependent_on_mixing(res):
        problem = f"takes the mass points as real, so its errors for {names!r} are too small"
        advice = "Use the fit's own default errors, or mixing='smooth'"
    elif res._estimate.settings.sandwich:
        problem = f"draws from the model, and so ignores cov_type={res.cov_type!r}"
        advice = "Use kind='groups'"
    elif np.any(factors > 1.5):  # more than chance gives, even to the largest of many
        worst = res._parameters.coef_names[factors.argmax()]
        problem = (
            f"draws from the model, but the error of {worst!r} is widened {factors.max():.1f} "
            f"times for {error_notes.fault(res)}"
        )
        advice = "Use kind='groups', which allows for that"
    else:
        return
    warn(f"A parametric bootstrap {problem}. {advice}.", ValueWarning)


def resample(
    res: ErrorMembers, reps: int, kind: str, rng: Any, n_jobs: int | None, disp: bool | None
) -> BootstrapResults:
    arguments.choice("kind", kind, ["parametric", "groups"])
    if arguments.whole("reps", reps, arguments.MAX_REPS) < 2:
        raise ValueError("reps must be at least 2 to give a standard error.")
    if kind == "groups" and res.n_groups < 2:
        raise ValueError("kind='groups' needs more than one group.")
    if kind == "parametric":
        _warn_if_model_doubted(res)
    clusters = _clusters(res) if kind == "groups" else None
    vectors = _replicates(res, resampling.replicate, (clusters,), reps, rng, n_jobs, disp)
    names = res._parameters.names
    draws = pd.DataFrame([res._parameters.outward(x) for x in vectors], columns=names)
    return BootstrapResults(pd.Series(res.params, names), draws, kind, reps - len(draws))


def test_k(res: ErrorMembers, reps: int, rng: Any, n_jobs: int | None, disp: bool | None) -> LRTest:
    reps, settings = arguments.whole("reps", reps, arguments.MAX_REPS), res._estimate.settings
    if not res._parameters.mixing.free:
        raise ValueError(
            "test_k needs mixing='np' or 'smooth': with 'gq', K counts quadrature nodes, and "
            "'normal' is 'smooth' with k_mass=1."
        )
    res.model._variant(k=res.k_mass + 1)  # refuses more points than groups
    with np.errstate(all="ignore"):
        # Both fits must be global maxima, as they are in the samples.
        own = search(res._problem, settings.options, res._estimate.best.x)[0]
        problem = replace(res._problem, k=res.k_mass + 1)
        seeds = seeds_from(problem, own.x[0], settings.options)
        larger = search(problem, settings.options, seeds)[0]
    if problem.collapsed(larger.x)[0]:
        raise ValueError(
            f"With {res.k_mass + 1} mass points sigma collapses to 0, so there is no test."
        )
    draws = np.array(_replicates(res, resampling.null_statistic, (), reps, rng, n_jobs, disp))
    hypothesis = f"K = {res.k_mass} against {res.k_mass + 1}"
    statistic = max(2 * float(larger.llf[0] - own.llf[0]), 0.0)
    pvalue = float((1 + np.sum(draws >= statistic - 1e-6)) / (1 + len(draws)))
    df = problem.layout.n_coordinates
    return LRTest(statistic, pvalue, df, hypothesis, draws, reps - len(draws))
