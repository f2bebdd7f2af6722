"""The summaries of profiles, selections, bootstraps, effects and power transformations."""

from typing import Any

import numpy as np
import pandas as pd

from .numbers import figure, fixed
from .tables import Report, Summary, Table, criteria_facts, interval_names, lmbda_tests

_PROFILE_ROWS = 15


def _short(value: float) -> str:
    return f"{value:g}"


def of_profile(profile: Any, alpha: float) -> Summary:
    table = profile.table  # first, as it may show another peak
    low, high = profile.conf_int(alpha)
    shown = table.iloc[:: -(-len(table) // _PROFILE_ROWS)]
    index = pd.Index(map(_short, shown["lmbda"]), name="lmbda")
    values = shown[["llf", "converged"]].set_axis(index)
    values.insert(1, "LR statistic", 2 * (profile.llf - values["llf"]))
    resolution = (high - low) / 4
    left = [
        ("Dep. Variable", profile._name),
        ("lmbda", figure(profile.lmbda, resolution)),
        ("Log-Likelihood", fixed(profile.llf)),
    ]
    right = [
        ("Confidence level", f"{1 - alpha:g}"),
        ("Lower limit", figure(low, resolution)),
        ("Upper limit", figure(high, resolution)),
    ]
    cut = [f"`table` holds all {len(table)} grid points."] * (len(shown) < len(table))
    tables, notes = (
        [Table.of(values, fixed, fixed, str)],
        profile._notes(alpha) + profile._table_notes() + cut,
    )
    return Summary(Report("Profile Likelihood of lmbda", left, right, tables, notes))


def of_k_selection(selection: Any) -> Summary:
    table = selection.table.drop(columns=["converged", "spike", "n_distinct"])
    table.index = pd.Index([f"{k}{' *' * (k == selection.k_mass)}" for k in table.index], name="K")
    formats = [str if name in ("df", "flags") else fixed for name in table.columns]
    best, notes = selection.best, ["* marks the chosen K."]
    if len(selection._eligible) < len(table):
        notes.append(
            "A likelihood spike, or a fit that is not converged or not identified, is never chosen."
        )
    if selection.k_mass == max(selection.fits) > min(selection.fits):
        notes.append("The criterion is lowest at the largest K tried; a larger k_max may lower it.")
    left = [
        ("Dep. Variable", " + ".join(best._sample.endog_names)),
        ("Model", type(best.model).__name__),
    ]
    right = [("Criterion", selection.criterion), ("Chosen K", str(selection.k_mass))]
    return Summary(Report("Number of Mass Points", left, right, [Table.of(table, *formats)], notes))


def of_start_tol(selection: Any) -> Summary:
    table = selection.table.rename(index=_short)
    left = [("Start", selection.best._estimate.settings.start), ("lmbda", _short(selection.lmbda))]
    right = [
        ("Mass points (K)", str(selection.best.k_mass)),
        ("Chosen start_tol", _short(selection.start_tol)),
    ]
    return Summary(
        Report("Spread of the Starting Points", left, right, [Table.of(table, fixed, str)])
    )


def of_bootstrap(boot: Any, alpha: float) -> Summary:
    values = pd.concat([boot.params, boot.bse, boot.conf_int(alpha)], axis=1)
    values.columns = ["estimate", "std err", *interval_names(alpha)]
    left = [("Kind", boot.kind), ("Intervals", "percentile")]
    right = [("Samples", str(boot.reps)), ("Failed refits", str(boot.n_failed))]
    notes = ["A free lmbda is estimated anew in each sample, and the scale moves with it."]
    return Summary(Report("Bootstrap Results", left, right, [Table.of_estimates(values)], notes))


def of_margins(margins: Any, alpha: float) -> Summary:
    values = margins.summary_frame(alpha)
    letter = "z" if margins.df_resid is None else "t"
    plain = [letter, f"P>|{letter}|"]
    values.columns = [values.columns[0], "std err", *plain, *interval_names(alpha)]
    left = [("Dep. Variable", margins.endog_name)]
    right = [("Method, at", f"{margins.method}, {margins.at}")]
    notes = [
        "Effects are on the raw response. Errors include the uncertainty of any estimated lmbda.",
        *margins.notes,
    ]
    return Summary(
        Report("Marginal Effects", left, right, [Table.of_estimates(values, plain)], notes)
    )


def of_power(res: Any, alpha: float) -> Summary:
    structure, names, m = res._structure, res._sample.endog_names, res._m
    values = np.column_stack([res.params, res.bse, res.conf_int(alpha)])
    on_bound = res._on_bound
    values[:m][on_bound, 1:] = np.nan
    columns = ["estimate", "std err", *interval_names(alpha)]
    powers = pd.DataFrame(values[:m], pd.Index(names, name="lmbda"), columns).assign(
        rounded=res.rounded.to_numpy()
    )
    tables = [Table.of_estimates(powers)]
    for row, rounded in zip(tables[0].cells, res.rounded, strict=True):
        row[-1] = f"{rounded:.5g}"
    if res.gamma is not None:
        tables.append(
            Table.of_estimates(pd.DataFrame(values[m:], pd.Index(names, name="gamma"), columns))
        )
    errors = "independent" if structure.independent else "multinormal" if m > 1 else "normal"
    left = [
        ("Dep. Variable", names[0]) if m == 1 else ("Responses", str(m)),
        ("Transformation", res.transformation),
        ("Errors", errors if res._sample.labels is None else "mixed model"),
        ("Method", "REML" if res.reml else "ML"),
        ("Converged", str(res.converged)),
    ]
    right = [("No. Observations", str(res.nobs)), *criteria_facts(res)]
    notes = [
        *res.notes,
        *res._scale_notes(),
        "Intervals are Wald intervals; conf_int(method='profile') gives likelihood intervals.",
        *["A lmbda on a bound has no Wald error or interval."] * bool(on_bound.any()),
    ]
    return Summary(
        Report("Power Transformation Results", left, right, [*tables, lmbda_tests(res)], notes)
    )
