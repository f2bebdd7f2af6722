"""Choices of K, and of the published procedure's *tol*."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._likelihood.layout import Runs
from .._reports import curves, summaries
from .._reports.docstrings import draws_axes
from .._reports.tables import Summary
from .._saving import Saved
from .._types import Array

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

    fits: dict[int, Any]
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
    def best(self) -> Any:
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
        return summaries.of_k_selection(self)

    @draws_axes
    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the criteria against K."""
        return curves.criteria(self, ax)

    @draws_axes
    def plot_lmbda(self, ax: Axes | None = None) -> Figure:
        """Plot the estimate of λ against K."""
        if self.best.lmbda is None:
            raise ValueError("This model has no lmbda to plot.")
        return curves.lmbda_by_k(self, ax)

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
    best: Any

    @classmethod
    def _of(cls, grid: Array, runs: Runs, lmbda: float, best: Any) -> StartTolSelection:
        columns = {"disparity": -2 * runs.llf, "converged": np.array(runs.converged)}
        return cls(pd.DataFrame(columns, pd.Index(grid, name="start_tol")), lmbda, best)

    @property
    def start_tol(self) -> float:
        """The value with the lowest disparity."""
        return self.best.start_tol

    def summary(self) -> Summary:
        """
        Summarise the disparities and the choice.

        Returns
        -------
        Summary
            Renders as text, HTML and LaTeX.
        """
        return summaries.of_start_tol(self)

    @draws_axes
    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the disparity against *tol*."""
        return curves.start_tol(self, ax)

    def __repr__(self) -> str:
        lowest = self.table["disparity"].min()
        return f"<StartTolSelection: start_tol={self.start_tol:g}, disparity={lowest:.4f}>"
