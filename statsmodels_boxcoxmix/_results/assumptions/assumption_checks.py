"""What ``check_assumptions`` returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._reports.numbers import fixed
from ..._reports.tables import Report, Summary, Table
from ..._saving import Saved
from ..._saving.registry import register_attributes
from .examination import LEVEL, Finding

_VERDICTS = ("not tested", "passes", "small", "matters")


@dataclass(frozen=True, repr=False)
class AssumptionChecks(Saved):
    """
    Tests of what a fit takes for granted. Get one from ``check_assumptions``.

    Attributes
    ----------
    table : DataFrame
        The rows are ``serial``, ``heteroskedastic``, ``correlated_effects``,
        ``nonlinear`` and ``miscalibrated``. The columns are:

        - ``statistic``, ``df`` and ``pvalue``: the test; NaN if it does not apply.
        - ``matters``: whether it rejects at 1% and the fault is large. All
          rows but ``serial`` are then among the fit's ``flags``.
        - ``finding``: the fault that was tested for, or why there is no test.
        - ``consequence``: how much the fault matters.
        - ``cure``: how to mend it.
    endog_name : str
        The response.
    n_rows : int
        The number of rows in the fit.
    n_checked : int
        The number that were checked. Large data are checked on a random sample.
    """

    table: pd.DataFrame
    endog_name: str
    n_rows: int
    n_checked: int

    @classmethod
    def _of(
        cls, findings: dict[str, Finding], endog_name: str, n_rows: int, n_checked: int
    ) -> AssumptionChecks:
        rows = [
            (*(own.test or [np.nan] * 3), own.raised, own.fault, own.consequence, own.cure)
            for own in findings.values()
        ]
        columns = ["statistic", "df", "pvalue", "matters", "finding", "consequence", "cure"]
        table = pd.DataFrame(rows, pd.Index(findings, name="check"), columns)
        return cls(table, endog_name, n_rows, n_checked)

    def summary(self) -> Summary:
        """
        Summarise the tests, with the cure for each fault that matters.

        Returns
        -------
        Summary
            Renders as text, HTML and LaTeX.
        """
        table, notes = self.table, []
        grades = table["pvalue"].notna() * 1 + (table["pvalue"] < LEVEL) + table["matters"]
        for grade in (3, 2, 0):
            for name, row in table[grades == grade].iterrows():
                texts = {
                    3: Finding(
                        None, True, row["finding"], row["consequence"], row["cure"]
                    ).sentence,
                    2: f"Too small to matter: {row['finding']}.",
                    0: f"Not tested, since {row['finding']}.",
                }
                notes.append(f"{name}. {texts[grade]}")
        shown = table[["statistic", "df", "pvalue"]].rename(columns={"pvalue": "p-value"})
        shown["verdict"] = [_VERDICTS[grade] for grade in grades]
        cells = Table.of(shown, fixed, lambda df: fixed(df, 0), lambda p: fixed(p, 4), str)
        size = f"{self.n_checked} of " * (self.n_checked < self.n_rows) + str(self.n_rows)
        facts = [("Dep. Variable", self.endog_name)], [("Rows checked", size)]
        return Summary(Report("Checks of the Assumptions", *facts, [cells], notes))

    def __repr__(self) -> str:
        faults = ", ".join(self.table.index[self.table["matters"]])
        return f"<AssumptionChecks: {faults or 'no fault that matters'}>"


register_attributes("AssumptionChecks", AssumptionChecks, "table endog_name n_rows n_checked")
