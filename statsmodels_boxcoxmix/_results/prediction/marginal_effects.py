"""A table of marginal effects, with statsmodels' names."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._inference import intervals
from ..._inputs import arguments
from ..._reports.docstrings import summarizes
from ..._reports.tables import Report, Summary, Table, interval_names
from ..._saving import Saved
from ..._saving.registry import register_attributes
from ..._types import Array
from .marginal_means import MarginalMeans, row_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, repr=False)
class MarginalEffects(Saved):
    """
    Effects of the covariates on the mean response. Get one from ``get_margeff``.

    Attributes
    ----------
    margeff : ndarray
        One effect for each of `names`.
    margeff_cov : ndarray
        Their covariance, with the uncertainty of λ.
    names : list of str
        The columns of the design, or the variables and their levels.
    endog_name : str
        The response.
    at : str
        Where the effects were taken.
    method : str
        The kind of effect.
    df_resid : int or None
        The degrees of freedom of Student's t, or None for the normal.
    notes : tuple of str
        Reasons for caution, as the summary prints them.
    nobs : int or None
        The number of rows in the fit.
    cells : DataFrame or None
        With a dict as ``at``, or with ``by``: their variables' values for each effect.
    """

    margeff: Array
    margeff_cov: Array
    names: list[str]
    endog_name: str
    at: str
    method: str
    df_resid: int | None
    notes: tuple[str, ...] = ()
    nobs: int | None = None
    cells: pd.DataFrame | None = None
    _references: dict[Any, Any] = field(default_factory=dict)  # of the model's factors

    @property
    def _table(self) -> MarginalMeans:
        cells = (
            pd.DataFrame(index=range(len(self.names))) if self.cells is None else self.cells.copy()
        )
        cells.insert(0, "effect" + "_" * ("effect" in cells), self.names)
        title = f"{METHODS[self.method]} for {self.endog_name}"
        return MarginalMeans(
            self.margeff,
            self.margeff_cov,
            cells,
            "effect",
            title,
            self.endog_name,
            self.df_resid,
            self.nobs,
            notes=self.notes,
            _references=self._references,
        )

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.names) if self.cells is None else self._table._index

    @property
    def margeff_se(self) -> Array:
        """Standard errors, by the delta method."""
        return np.sqrt(np.diag(self.margeff_cov))

    @property
    def tvalues(self) -> Array:
        """Effects over their errors."""
        with np.errstate(invalid="ignore"):  # an elasticity at 0 is 0, with no error
            return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        return intervals.two_sided(self.tvalues, self.df_resid)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """
        Wald intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            Lower and upper limits, one row an effect.
        """
        critical = intervals.critical(arguments.probability("alpha", alpha), self.df_resid)
        return self.margeff[:, None] + np.outer(critical * self.margeff_se, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """
        The effects as a table, with statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            One row an effect.
        """
        values = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        columns = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(np.column_stack(values), self._index, [METHODS[self.method], *columns])

    @summarizes
    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the effects."""
        values, letter = self.summary_frame(alpha), "z" if self.df_resid is None else "t"
        tests = [letter, f"P>|{letter}|"]
        values.columns = [values.columns[0], "std err", *tests, *interval_names(alpha)]
        if self.cells is not None:
            cells = self._table.cells
            values.index = pd.Index(row_labels(cells), name=", ".join(map(str, cells.columns)))
        left, right = (
            [("Dep. Variable", self.endog_name)],
            [("Method, at", f"{self.method}, {self.at}")],
        )
        notes = [
            "Effects are on the raw response. Errors include the uncertainty of any estimated "
            "lmbda.",
            *self.notes,
        ]
        return Summary(
            Report("Marginal Effects", left, right, [Table.of_estimates(values, tests)], notes)
        )

    def cov_params(self) -> pd.DataFrame:
        """
        `margeff_cov`, with labels.

        Returns
        -------
        DataFrame
            In the order of `summary_frame`.
        """
        return pd.DataFrame(self.margeff_cov, self._index, self._index, copy=True)

    def contrast(
        self, name: str | None = None, kind: str = "difference", **options: Any
    ) -> MarginalMeans:
        """
        Compare each effect between the levels of a variable of ``at`` or ``by``.

        Parameters
        ----------
        name : str, optional
            The variable, or ``"effect"`` to compare the effects with each other.
        kind : {"difference", "ratio"}
            Each level less the reference, or over it.
        **options
            ``reference``, ``pairs`` and ``adjust``, as in `MarginalMeans.contrast`.

        Returns
        -------
        MarginalMeans
            The contrasts.
        """
        return self._table.contrast(name, kind, **options)

    def plot(self, ax: Axes | None = None, alpha: float = 0.05, *, x: str | None = None) -> Figure:
        """
        Draw the effects with their intervals, as `MarginalMeans.plot` does.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            One minus the confidence level.
        x : str, optional
            The variable of ``at`` or ``by`` for the horizontal axis, or ``"effect"``.

        Returns
        -------
        Figure
            The figure that holds the plot.
        """
        return self._table.plot(ax, alpha, x=x)

    def __repr__(self) -> str:
        if self.cells is not None:
            return str(self.summary())
        pairs = zip(self.names, self.margeff, strict=True)
        shown = ", ".join(f"{name}={value:.4g}" for name, value in pairs)
        return f"<MarginalEffects ({self.method}): {shown}>"


register_attributes(
    "MarginalEffects",
    MarginalEffects,
    "margeff margeff_cov names endog_name at method df_resid notes nobs cells",
    references="_references",
)
