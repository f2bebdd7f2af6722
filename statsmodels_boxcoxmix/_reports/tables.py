"""One description of a summary, rendered as text, HTML and LaTeX."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, Protocol

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from .numbers import figure, fixed

_WIDTH = 78
_LATEX = str.maketrans(
    {char: "\\" + char for char in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)

Facts = list[tuple[str, str]]


@dataclass
class Table:
    """A table's numbers, and each of them formatted as text."""

    values: pd.DataFrame
    cells: list[list[str]]

    @classmethod
    def of(cls, values: pd.DataFrame, *formats: Callable[[Any], str]) -> Table:
        """Format each column with its own function."""
        rows = values.itertuples(index=False)
        return cls(
            values, [[show(v) for show, v in zip(formats, row, strict=True)] for row in rows]
        )

    @classmethod
    def of_estimates(cls, values: pd.DataFrame, plain: Sequence[str] = ()) -> Table:
        """Show as many digits as the standard errors, in the second column, justify.

        The ``plain`` columns, such as test statistics, get three decimals.
        """
        errors = values.iloc[:, 1].to_numpy()
        cells = [
            [
                fixed(v) if name in plain else figure(v, error)
                for name, v in zip(values.columns, row, strict=True)
            ]
            for row, error in zip(values.to_numpy(), errors, strict=True)
        ]
        return cls(values, cells)


@dataclass
class Report:
    """A title, two columns of labelled facts, tables and notes."""

    title: str
    left: Facts
    right: Facts
    tables: list[Table]
    notes: list[str] = field(default_factory=list)

    def fact_rows(self) -> list[list[str]]:
        pairs = zip_longest(self.left, self.right, fillvalue=("", ""))
        return [[a and f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in pairs]

    def _grids(self) -> list[list[list[str]]]:
        grids = [self.fact_rows()]
        for table in self.tables:
            header = [str(table.values.index.name or ""), *map(str, table.values.columns)]
            rows = zip(table.values.index, table.cells, strict=True)
            grids.append([header, *([str(stub), *row] for stub, row in rows)])
        return grids

    def simple_tables(self, escape: Callable[[str], str] = str) -> list[SimpleTable]:
        """The facts and the tables as statsmodels' tables, padded to a common width."""
        grids = [[[escape(cell) for cell in row] for row in grid] for grid in self._grids()]
        for row in grids[0]:
            row[2] = "   " + row[2]
        widths = [
            [max(map(len, column)) + (j > 0) for j, column in enumerate(zip(*grid, strict=True))]
            for grid in grids
        ]
        total = max(_WIDTH, *(sum(own) + len(own) - 1 for own in widths))
        tables = []
        for i, (grid, own) in enumerate(zip(grids, widths, strict=True)):
            wide = [1, 3] if i == 0 else range(1, len(own))
            for step in range(total - sum(own) - len(own) + 1):
                own[min(wide, key=lambda j: (own[j], j - step))] += 1
            text = {
                "colwidths": own,
                "colsep": " ",
                "data_aligns": "r" if i else "rlr",
                "header_align": "r",
                "empty_align": "r",
            }
            body = grid[1:] if i else grid
            tables.append(
                SimpleTable(
                    [row[1:] for row in body],
                    headers=grid[0][1:] if i else None,
                    stubs=[row[0] for row in body],
                    title=None if i else escape(self.title),
                    datatypes=list(range(len(own) - 1)),
                    txt_fmt=text
                    | {"table_dec_above": "=", "table_dec_below": "=", "title_align": "c"},
                    ltx_fmt={"replacements": {}},
                )
            )
            if i:
                tables[-1][0][0].data = grid[0][0]
                tables[-1][0][0].datatype = "stub"
        return tables

    def note_lines(self) -> list[str]:
        return ["Notes:"] * bool(self.notes) + [
            f"[{i}] {note}" for i, note in enumerate(self.notes, 1)
        ]

    def wrapped_notes(self) -> str:
        return "\n".join(
            textwrap.fill(line, _WIDTH, subsequent_indent="    ") for line in self.note_lines()
        )

    def as_text(self) -> str:
        tables = summary.summary_return(self.simple_tables(), "text")
        return f"{tables}\n\n{self.wrapped_notes()}".rstrip()

    def as_html(self, extra: str) -> str:
        tables = [table.as_html() for table in self.simple_tables(html.escape)]
        return "\n".join(tables) + "<br/>".join(["", *map(html.escape, _paragraphs(extra))])

    def as_latex(self, extra: str) -> str:
        tables = []
        for i, grid in enumerate(self._grids()):
            rows = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in grid]
            rows[1:1] = [r"\midrule"] * bool(i)
            layout = "l" + "r" * (len(grid[0]) - 1) if i else "lrlr"
            opening = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule"]
            tables.append("\n".join([*opening, *rows, r"\bottomrule", r"\end{tabular}"]))
        body = "\n\n".join([rf"\textbf{{{self.title.translate(_LATEX)}}}", *tables])
        notes = [line.translate(_LATEX) for line in _paragraphs(extra)]
        return "\n\n".join([f"\\begin{{center}}\n{body}\n\\end{{center}}", *notes])


def _paragraphs(text: str) -> list[str]:
    return text.replace("\n    ", " ").splitlines()


class Summary(summary.Summary):
    """A statsmodels summary that escapes the user's labels in HTML and LaTeX."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self._report, self.tables = report, report.simple_tables()
        self.extra_txt = report.wrapped_notes() or None

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        return self._report.as_html(self.extra_txt or "")

    def as_latex(self) -> str:
        return self._report.as_latex(self.extra_txt or "")


class Summary2(summary2.Summary):
    """The same, with ``tables`` that are DataFrames."""

    def __init__(self, report: Report, float_format: str | None) -> None:
        super().__init__()
        self._report = report
        self.add_title(report.title)
        self.add_df(pd.DataFrame(report.fact_rows()), index=False, header=False)
        for table in report.tables:
            self.add_df(table.values)
            if float_format is not None:
                table.cells = [
                    ["" if np.isnan(v) else float_format % v for v in row]
                    for row in table.values.to_numpy(float)
                ]

    def __repr__(self) -> str:
        return self.as_text()

    def _extra(self) -> str:
        return "\n".join([self._report.wrapped_notes(), *self.extra_txt])

    def as_text(self) -> str:
        return "\n".join([self._report.as_text(), *self.extra_txt])

    def as_html(self) -> str:
        return self._report.as_html(self._extra())

    def as_latex(self, label: str = "") -> str:
        return self._report.as_latex(self._extra()) + (rf"\label{{{label}}}" if label else "")


def interval_names(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


class _Test(Protocol):
    @property
    def hypothesis(self) -> str: ...
    @property
    def statistic(self) -> float: ...
    @property
    def df(self) -> int: ...
    @property
    def pvalue(self) -> float: ...


class _Fit(Protocol):
    """What the summaries of mixtures and of power transformations both report."""

    @property
    def llf(self) -> float: ...
    @property
    def disparity(self) -> float: ...
    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    @property
    def df_modelwc(self) -> int: ...
    def test_lmbda(self, value: float, /) -> _Test: ...


def criteria_facts(results: _Fit) -> Facts:
    values = {"Log-Likelihood": results.llf, "Disparity": results.disparity}
    values |= {"AIC": results.aic, "BIC": results.bic}
    facts = [(label, fixed(value)) for label, value in values.items()]
    return [("Df (AIC, BIC)", str(results.df_modelwc)), *facts]


def lmbda_tests(results: _Fit) -> Table:
    """Likelihood-ratio tests of λ = 0 and λ = 1."""
    tests = [results.test_lmbda(value) for value in (0, 1)]
    index = pd.Index([test.hypothesis for test in tests], name="Likelihood-ratio test")
    values = pd.DataFrame(
        [(t.statistic, t.df, t.pvalue) for t in tests], index, ["statistic", "df", "p-value"]
    )
    return Table.of(values, fixed, str, lambda p: fixed(p, 4))
