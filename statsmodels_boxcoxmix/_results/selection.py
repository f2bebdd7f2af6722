"""Choices of K, and of the published procedure's *tol*."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from .._likelihood.layout import Runs
from .._reports import likelihood_plots
from .._reports.docstrings import draws_axes
from .._reports.numbers import fixed
from .._reports.tables import Report, Summary, Table
from .._saving import Saved
from .._types import Array
from .members.report_members import ReportMembers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DISQUALIFYING = {"spike", "not_converged", "binary", "ties", "sigma_ratio"}


@dataclass(frozen=True, repr=False)
class KSelection(Saved):
    """
    Fits for a range of K, and the best of them. Get one from ``select_k``.

    Attributes
    ----------
    fits : dict
        The results, by K.
    criterion : str
        The criterion that `best` minimises.
    """

    fits: dict[int, ReportMembers]
    criterion: str

    @property
    def table(self) -> pd.DataFrame:
        """
        One row for each K.

        Columns ``lmbda`` (if the model has one), ``disparity``, ``df``, the
        criteria, ``n_distinct``, ``converged``, ``spike`` and ``flags``.
        """
        rows = {
            k: ({} if fit.lmbda is None else {"lmbda": fit.lmbda})
            | {"disparity": fit.disparity, "df": fit.df_modelwc}
            | {name: fit.info_criteria(name) for name in ("aic", "bic", self.criterion)}
            | {"n_distinct": fit.n_distinct, "converged": fit.converged}
            | {"spike": "spike" in fit._estimate.flags, "flags": ", ".join(fit._estimate.flags)}
            for k, fit in self.fits.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("k_mass")

    @property
    def _eligible(self) -> list[int]:
        flags = {k: fit._estimate.flags for k, fit in self.fits.items()}
        return [k for k in flags if not _DISQUALIFYING.intersection(flags[k])]

    @property
    def k_mass(self) -> int:
        """The K with the lowest criterion, among fits that converged and are not spurious."""
        return min(
            self._eligible or [min(self.fits)],
            key=lambda k: self.fits[k].info_criteria(self.criterion),
        )

    @property
    def best(self) -> ReportMembers:
        """The results for `k_mass`."""
        return self.fits[self.k_mass]

    def summary(self) -> Summary:
        """
        Summarise the fits and the choice.

        Returns
        -------
        Summary
            Renders as text, HTML and LaTeX.
        """
        table = self.table.drop(columns=["converged", "spike", "n_distinct"])
        labels = [f"{k} *" if k == self.k_mass else str(k) for k in table.index]
        table.index = pd.Index(labels, name="K")
        formats = [str if name in ("df", "flags") else fixed for name in table.columns]
        notes = ["* marks the chosen K."]
        if len(self._eligible) < len(table):
            notes.append(
                "A likelihood spike, or a fit that is not converged or not identified, is never "
                "chosen."
            )
        if self.k_mass == max(self.fits) > min(self.fits):
            notes.append(
                "The criterion is lowest at the largest K tried; a larger k_max may lower it."
            )
        left = [
            ("Dep. Variable", " + ".join(self.best._sample.endog_names)),
            ("Model", type(self.best.model).__name__),
        ]
        right = [("Criterion", self.criterion), ("Chosen K", str(self.k_mass))]
        tables = [Table.of(table, *formats)]
        return Summary(Report("Number of Mass Points", left, right, tables, notes))

    @property
    def _plotted(self) -> likelihood_plots.KChoice:
        return likelihood_plots.KChoice(self.table, self._eligible, self.criterion, self.k_mass)

    @draws_axes
    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the criteria against K."""
        return likelihood_plots.criteria(self._plotted, ax)

    @draws_axes
    def plot_lmbda(self, ax: Axes | None = None) -> Figure:
        """Plot the estimate of λ against K."""
        if self.best.lmbda is None:
            raise ValueError("This model has no lmbda to plot.")
        return likelihood_plots.lmbda_by_k(self._plotted, ax)

    def __repr__(self) -> str:
        value = f"{self.criterion}={self.best.info_criteria(self.criterion):.2f}"
        return f"<KSelection: K={self.k_mass} of {min(self.fits)} to {max(self.fits)}, {value}>"


@dataclass(frozen=True, repr=False)
class StartTolSelection(Saved):
    """
    The published procedure for a range of *tol*. Get one from ``select_start_tol``.

    Attributes
    ----------
    table : DataFrame
        Indexed by ``start_tol``, with columns ``disparity`` and ``converged``.
    lmbda : float
        The λ at which the table was made.
    best : MixResults
        The model fitted with `start_tol`.
    """

    table: pd.DataFrame
    lmbda: float
    best: ReportMembers

    @classmethod
    def _of(cls, grid: Array, runs: Runs, lmbda: float, best: ReportMembers) -> StartTolSelection:
        columns = {"disparity": -2 * runs.llf, "converged": np.array(runs.converged)}
        return cls(pd.DataFrame(columns, pd.Index(grid, name="start_tol")), lmbda, best)

    @property
    def start_tol(self) -> float:
        """The value with the lowest disparity."""
        return cast(float, self.best.start_tol)

    def summary(self) -> Summary:
        """
        Summarise the disparities and the choice.

        Returns
        -------
        Summary
            Renders as text, HTML and LaTeX.
        """
        tables = [Table.of(self.table.rename(index=lambda tol: f"{tol:g}"), fixed, str)]
        left = [("Start", self.best._estimate.settings.start), ("lmbda", f"{self.lmbda:g}")]
        right = [
            ("Mass points (K)", str(self.best.k_mass)),
            ("Chosen start_tol", f"{self.start_tol:g}"),
        ]
        return Summary(Report("Spread of the Starting Points", left, right, tables))

    @draws_axes
    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the disparity against *tol*."""
        return likelihood_plots.start_tol(self.table["disparity"], self.start_tol, self.lmbda, ax)

    def __repr__(self) -> str:
        lowest = self.table["disparity"].min()
        return f"<StartTolSelection: start_tol={self.start_tol:g}, disparity={lowest:.4f}>"
