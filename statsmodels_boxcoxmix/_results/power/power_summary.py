"""The summary of a power transformation."""

import numpy as np
import pandas as pd

from ..._reports.tables import Report, Table, criteria_facts, interval_names, lmbda_tests
from . import scale
from .power_estimates import PowerEstimates


def _tables(res: PowerEstimates, alpha: float) -> list[Table]:
    names, m = res._sample.endog_names, res._m
    values = np.column_stack([res.params, res.bse, res.conf_int(alpha)])
    values[:m][res._on_bound, 1:] = np.nan
    columns = ["estimate", "std err", *interval_names(alpha)]
    powers = pd.DataFrame(values[:m], pd.Index(names, name="lmbda"), columns)
    tables = [Table.of_estimates(powers.assign(rounded=res.rounded.to_numpy()))]
    for row, rounded in zip(tables[0].cells, res.rounded, strict=True):
        row[-1] = f"{rounded:.5g}"
    if res.gamma is not None:
        gammas = pd.DataFrame(values[m:], pd.Index(names, name="gamma"), columns)
        tables.append(Table.of_estimates(gammas))
    return [*tables, lmbda_tests(res)]


def _errors(res: PowerEstimates) -> str:
    if res._sample.labels is not None:
        return "mixed model"
    if res._structure.independent:
        return "independent"
    return "multinormal" if res._m > 1 else "normal"


def report(res: PowerEstimates, alpha: float) -> Report:
    names = res._sample.endog_names
    left = [
        ("Dep. Variable", names[0]) if res._m == 1 else ("Responses", str(res._m)),
        ("Transformation", res.transformation),
        ("Errors", _errors(res)),
        ("Method", "REML" if res.reml else "ML"),
        ("Converged", str(res.converged)),
    ]
    right = [("No. Observations", str(res.nobs)), *criteria_facts(res)]
    notes = [
        *res.notes,
        *scale.precision_notes(res),
        "Intervals are Wald intervals; conf_int(method='profile') gives likelihood intervals.",
    ]
    if res._on_bound.any():
        notes.append("A lmbda on a bound has no Wald error or interval.")
    return Report("Power Transformation Results", left, right, _tables(res, alpha), notes)
