"""A table of estimates in the response's units, with its contrasts and its plot."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.multitest import multipletests

from ..._inference import intervals
from ..._inference.prediction.quantities import Prediction
from ..._inputs import arguments
from ..._inputs.population import check_size
from ..._likelihood.parameters import Parametrization
from ..._reports.docstrings import summarizes
from ..._reports.tables import Report, Summary, Table, interval_names
from ..._saving import Saved
from ..._saving.registry import register_attributes
from ..._types import Array
from . import mean_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIGNS = {"difference": "-", "ratio": "/"}


@dataclass(frozen=True, repr=False)
class MarginalMeans(Saved):
    """
    Averages of predictions, or contrasts of them. Get one from ``get_means``.

    Attributes
    ----------
    estimate : ndarray
        One estimate for each row of `cells`.
    cells : DataFrame
        What each estimate is of: a column for each variable of ``at`` and ``by``.
    kind : str
        ``"mean"``, ``"effect"``, ``"difference"`` or ``"ratio"``.
    title : str
        The quantity in words, such as "mean of weight".
    endog_name : str
        The response.
    df_resid : int or None
        The degrees of freedom of Student's t, or None for the normal.
    nobs : int or None
        The number of rows in the fit.
    adjust : str or None
        The adjustment for multiple comparisons.
    notes : tuple of str
        What the summary says beneath the table.
    """

    estimate: Array
    _covariance: Array
    cells: pd.DataFrame
    kind: str
    title: str
    endog_name: str
    df_resid: int | None
    nobs: int | None = None
    adjust: str | None = None
    notes: tuple[str, ...] = ()
    _references: dict[Any, Any] = field(default_factory=dict)  # of the model's factors
    # For means: their ``which``, the model and its shape parameters, which bound their intervals.
    _scale: tuple[str, Parametrization, list[float]] | None = None

    @property
    def se(self) -> Array:
        """Standard errors by the delta method, with the uncertainty of λ."""
        return np.sqrt(np.maximum(np.diag(self._covariance), 0))

    @property
    def tvalues(self) -> Array:
        """Tests that an estimate is 0; or on the log scale, that a ratio is 1."""
        with np.errstate(all="ignore"):
            log = np.log(self.estimate) if self.kind == "ratio" else 1.0
            return log * self.estimate / self.se

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values of `tvalues`, with any adjustment."""
        pvalues = intervals.two_sided(self.tvalues, self.df_resid)
        if self.adjust and (known := ~np.isnan(pvalues)).any():
            pvalues[known] = multipletests(pvalues[known], method=self.adjust)[1]
        return pvalues

    @property
    def _index(self) -> pd.Index:
        return index_of(self.cells, "all")

    def cov_params(self) -> pd.DataFrame:
        """
        The joint covariance of the estimates.

        Returns
        -------
        DataFrame
            In the order of `summary_frame`. For ratios too it is on their own scale.
        """
        return pd.DataFrame(self._covariance, self._index, self._index, copy=True)

    @np.errstate(all="ignore")
    def conf_int(self, alpha: float = 0.05) -> Array:
        """
        Confidence intervals.

        A ratio's is made on the log scale, and a mean's on a scale that keeps
        it among possible values. With an adjustment they are Bonferroni's.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            Lower and upper limits, one row an estimate.
        """
        alpha = arguments.probability("alpha", alpha) / (len(self.estimate) if self.adjust else 1)
        value, half = self.estimate, intervals.critical(alpha, self.df_resid) * self.se
        if self.kind == "ratio":
            return value[:, None] * np.exp(np.outer(half / value, [-1, 1]))
        if self._scale is None:
            return value[:, None] + np.outer(half, [-1, 1])
        which, parameters, shape = self._scale
        return np.column_stack(Prediction(which).interval(parameters.response, shape, value, half))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """
        The estimates as a table.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by the variables of ``at`` and ``by``. The columns are
            ``estimate`` and ``se``; for contrasts, ``statistic`` and ``pvalue``;
            then ``ci_lower`` and ``ci_upper``.
        """
        table = {"estimate": self.estimate, "se": self.se}
        if self.kind != "mean":
            table |= {"statistic": self.tvalues, "pvalue": self.pvalues}
        lower, upper = self.conf_int(alpha).T
        return pd.DataFrame(table | {"ci_lower": lower, "ci_upper": upper}, self._index)

    @summarizes
    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the estimates."""
        values, letter = self.summary_frame(alpha), "z" if self.df_resid is None else "t"
        tests = [] if self.kind == "mean" else [letter, f"P>|{letter}|"]
        values.columns = ["estimate", "std err", *tests, *interval_names(alpha)]
        values.index = pd.Index(row_labels(self.cells) or ["all"])
        values.index.name = ", ".join(map(str, self.cells.columns))
        notes = ["Errors include the uncertainty of any estimated lmbda.", *self.notes]
        if self.kind == "ratio":
            notes.append("Intervals and tests are made on the log scale; the tests are of 1.")
        if self.adjust:
            notes.append(
                f"The p-values are adjusted for {len(values)} comparisons by the method "
                f"{self.adjust!r}, and the intervals by Bonferroni's."
            )
        left = [("Dep. Variable", self.endog_name)]
        right = [("Df", "normal" if self.df_resid is None else f"{self.df_resid:g}")]
        title = self.title[0].upper() + self.title[1:]
        return Summary(Report(title, left, right, [Table.of_estimates(values, tests)], notes))

    def __repr__(self) -> str:
        return str(self.summary())

    def contrast(
        self,
        name: str | None = None,
        kind: str = "difference",
        *,
        reference: Any = None,
        pairs: bool = False,
        adjust: str | None = None,
    ) -> MarginalMeans:
        """
        Compare the levels of one variable, within each cell of the others.

        Parameters
        ----------
        name : str, optional
            A variable of ``at`` or ``by``. It may be left out if only one varies.
        kind : {"difference", "ratio"}
            Each level less the reference, or over it.
        reference : optional
            The level to compare with. By default it is the model's reference
            level for a factor, and otherwise the first.
        pairs : bool
            Compare every level with every earlier one.
        adjust : str, optional
            ``"holm"``, or another method of statsmodels' ``multipletests``. It
            adjusts the p-values for all the contrasts in the table.

        Returns
        -------
        MarginalMeans
            The contrasts. Contrast these in turn for a difference of differences.
        """
        sign, name = _SIGNS[arguments.choice("kind", kind, _SIGNS)], self._varying(name)
        if adjust is not None:
            methods = "holm", "bonferroni", "sidak", "holm-sidak", "hs", "fdr_bh", "fdr_by"
            arguments.choice("adjust", adjust, methods)
        later, earlier = self._pairs(name, reference, arguments.flag("pairs", pairs))
        levels = [f"({v})" if " - " in v or " / " in v else v for v in _texts(self.cells[name])]
        cells = self.cells.iloc[later].reset_index(drop=True)
        cells[name] = [
            f"{levels[a]} {sign} {levels[b]}" for a, b in zip(later, earlier, strict=True)
        ]
        top, bottom = self.estimate[later], self.estimate[earlier]
        if kind == "difference":
            estimate, slopes = top - bottom, np.repeat([1.0, -1.0], len(top))
        elif np.any(np.minimum(top, bottom) <= 0):
            raise ValueError(
                f"Ratios need positive estimates, but one is {min(top.min(), bottom.min()):.4g}. "
                "Use kind='difference'."
            )
        else:
            estimate, slopes = top / bottom, np.append(1 / bottom, -top / bottom**2)
        places = np.tile(np.arange(len(top)), 2), np.append(later, earlier)
        jacobian = sparse.csr_array((slopes, places), (len(top), len(self.estimate)))
        return replace(
            self,
            estimate=estimate,
            _covariance=jacobian @ (jacobian @ self._covariance).T,
            cells=cells,
            kind=kind,
            title=f"{kind} {'in' if kind == 'difference' else 'of'} {self.title}",
            adjust=adjust,
            _references={k: v for k, v in self._references.items() if k != name},
            _scale=None,
        )

    def _varying(self, name: Any) -> Any:
        """The variable that is named, or else the only one with several levels."""
        varying = [column for column, values in self.cells.items() if values.nunique() > 1]
        if name is None and len(varying) == 1:
            return varying[0]
        if name in self.cells.columns and name not in varying:
            raise ValueError(f"{name!r} has only one level here. Give it more in at or by.")
        if name not in varying:
            problem = "Name the variable" if name is None else f"{name!r} is not a variable"
            raise ValueError(
                f"{problem} of at or by to compare; those with several levels are {varying!r}."
                + arguments.suggestion(name, varying)
            )
        return name

    def _pairs(self, name: Any, reference: Any, pairs: bool) -> Array:
        """The rows of each contrast's level and of the level that it is compared with (2 × m)."""
        if pairs and reference is not None:
            raise ValueError("Pass reference or pairs=True, not both.")
        codes, levels = pd.factorize(self.cells[name])
        levels = levels.tolist()
        if reference is None:
            reference = self._references.get(name, levels[0])
        elif reference not in levels:
            raise ValueError(f"{name!r} has no level {reference!r} here; it has {levels!r}.")
        found: list[tuple[int, int]] = []
        for label, rows in _blocks(self.cells.drop(columns=name)):
            bases = rows[codes[rows] == levels.index(reference)]
            if not (pairs or bases.size):
                raise ValueError(
                    f"The subset with {name} = {reference} is empty where {label}, so there is "
                    "nothing to compare with. Set the variable with at=, or pass pairs=True."
                )
            check_size(1, len(found) + (len(rows) * (len(rows) - 1) // 2 if pairs else 0), 1)
            if pairs:
                found += [(b, a) for a, b in combinations(rows, 2)]
            else:
                found += [(row, bases[0]) for row in rows if row != bases[0]]
        if not found:
            raise ValueError(f"No two levels of {name!r} share a cell of the other variables.")
        return np.array(found).T

    def plot(self, ax: Axes | None = None, alpha: float = 0.05, *, x: str | None = None) -> Figure:
        """
        Draw the estimates: points with intervals for a factor, a curve with a band for a number.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            One minus the confidence level.
        x : str, optional
            The variable for the horizontal axis. By default it is the number
            with the most values, or else the factor with the most. The others
            make up the legend.

        Returns
        -------
        Figure
            The figure that holds the plot.
        """
        cells = self.cells if self.cells.shape[1] else pd.DataFrame({"": ["all"]})
        numbers = [
            name
            for name, values in cells.items()
            if values.dtype.kind in "iufM" and values.nunique() > 2 and name not in self._references
        ]
        if x is None:
            x = max(numbers or cells.columns, key=lambda name: cells[name].nunique())
        elif x not in cells.columns:
            raise ValueError(f"x must be one of {list(cells.columns)!r}, not {x!r}.")
        others = cells.drop(columns=x)
        if (varies := others.nunique() > 1).any():
            others = others.loc[:, varies]
        positions = cells[x] if x in numbers else pd.Series(_texts(cells[x]), name=x)
        null = {"mean": None, "ratio": 1.0}.get(self.kind, 0.0)
        table = np.column_stack([self.estimate, self.conf_int(alpha)])
        return mean_plot.draw(ax, positions, table, _blocks(others), self.title, null)


def _texts(values: pd.Series) -> list[str]:
    return [f"{value:.8g}" if isinstance(value, float) else str(value) for value in values]


def row_labels(cells: pd.DataFrame) -> list[str]:
    """Each row's levels, as one text."""
    return [", ".join(row) for row in zip(*(_texts(v) for _, v in cells.items()), strict=True)]


def index_of(cells: pd.DataFrame, alone: str) -> pd.Index:
    if cells.shape[1] > 1:
        return pd.MultiIndex.from_frame(cells)
    return pd.Index(cells.iloc[:, 0]) if cells.shape[1] else pd.Index([alone])


def _blocks(cells: pd.DataFrame) -> list[tuple[str, Array]]:
    """The rows of each distinct combination of levels, with its label."""
    codes = np.zeros(len(cells), int)
    for _, values in cells.items():
        codes = pd.factorize(codes * len(cells) + pd.factorize(values)[0])[0]
    texts = {name: _texts(values) for name, values in cells.items()}
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return [(", ".join(f"{n} = {t[rows[0]]}" for n, t in texts.items()), rows) for rows in members]


register_attributes(
    "MarginalMeans",
    MarginalMeans,
    "estimate cells kind title endog_name df_resid nobs adjust notes",
    covariance="_covariance",
    references="_references",
    scale="_scale",
)
