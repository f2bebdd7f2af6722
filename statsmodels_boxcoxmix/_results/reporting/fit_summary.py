"""The summary of a mixture fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._reports.numbers import figure, fixed
from ..._reports.tables import Facts, Report, Table, criteria_facts, interval_names, lmbda_tests
from ..._types import Array
from ..members.check_members import CheckMembers
from .raw_intercepts import raw_mass_points

# The only mass point, or the mean of a normal random intercept, is the model's intercept.
_INTERCEPTS = {"mass_point": "Intercept", "re_mean": "Intercept (re_mean)"}


def _tested(res: CheckMembers, rows: Array, names: list[str], alpha: float) -> Table:
    """A table of parameters, each with a test of 0."""
    letter = "t" if np.isfinite(res._parameter_df[rows]).any() else "z"
    tests = [letter, f"P>|{letter}|"]
    values = np.column_stack([res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(alpha)])
    columns = ["coef", "std err", *tests, *interval_names(alpha)]
    return Table.of_estimates(pd.DataFrame(values[rows], names, columns), tests)


def _untested(res: CheckMembers, rows: Array, names: list[str], alpha: float) -> Table:
    values = np.column_stack([res.params, res.bse, res.conf_int(alpha)])
    columns = ["estimate", "std err", *interval_names(alpha)]
    return Table.of_estimates(pd.DataFrame(values[rows], names, columns))


def _coefficients(res: CheckMembers, xname: Sequence[str] | None, alpha: float) -> Table:
    rows, names = res._parameters.where("coef"), res._parameters.coef_names
    if xname is not None and len(xname) not in (len(names), len(res.params)):
        raise ValueError(f"xname must name the {len(names)} coefficients {names!r}.")
    return _tested(res, rows, names if xname is None else list(xname)[: len(names)], alpha)


def _mass_errors(res: CheckMembers) -> Array:
    """The standard errors of all K masses, though the last is not among the parameters."""
    parameters, masses, k = res._parameters, res.mass_probs, res.k_mass
    if parameters.mass_names:  # the masses shown are averages over the groups
        return np.full(k, np.nan)
    free = parameters.roles == "mass_prob"
    last = np.sqrt(abs(res.cov_params(free * 1.0)))  # the last mass is 1 less the others
    if np.isnan(last) and not np.isnan(res.bse[parameters.where("mass_point")][-1]):
        # Other points coincide and have no errors, but this one is distinct.
        jacobian = masses[-1] * (np.eye(k)[-1] - masses)
        last = np.sqrt(jacobian @ res._estimate.joint[-k:, -k:] @ jacobian)
    return np.append(res.bse[free], last)


def _mixing(res: CheckMembers) -> Table:
    parameters, x, points = res._parameters, res._estimate.x, res.mass_points
    point_errors, raw = res.bse[parameters.where("mass_point")], raw_mass_points(parameters, x)
    values = pd.DataFrame(
        np.column_stack([points, point_errors, res.mass_probs, _mass_errors(res), raw]),
        pd.Index(range(res.k_mass), name="Mixing distribution"),
        ["mass point", "std err", "mass", "std err", "y at mean x"],
    )
    # Show enough digits to tell neighbouring points apart.
    gaps, raw_gaps = np.diff(points), np.abs(np.diff(raw))
    resolution = np.fmin.reduce([*gaps[gaps > 1e-12 * np.abs(points[1:])], *point_errors, np.nan])
    raw_resolution = np.fmin.reduce([*raw_gaps[raw_gaps > 1e-9 * np.abs(raw[1:])], np.nan])
    slopes = parameters.mass_table(x)[:, 1:].T
    for name, column in zip(parameters.effect_names[1:], slopes, strict=True):
        values.insert(values.shape[1], name, column, allow_duplicates=True)
    return Table.of(
        values,
        lambda point: figure(point, resolution),
        lambda error: figure(error, error),
        lambda mass: fixed(mass, 4) if mass > 5e-5 else figure(mass),
        lambda error: fixed(error, 4),
        lambda y: figure(y, raw_resolution),
        *[figure] * len(slopes),
    )


def _tables(res: CheckMembers, xname: Sequence[str] | None, alpha: float) -> list[Table]:
    """Every parameter, once. One whose role has no table of its own stands beside σ and λ."""
    parameters, names = res._parameters, np.array(res._parameters.names)
    tables, shown = [_coefficients(res, xname, alpha)], [*parameters.where("coef")]
    if (rows := parameters.where("log_sigma")).size:
        tables.append(_tested(res, rows, names[rows].tolist(), alpha))
        shown.extend(rows)
    if len(parameters.where("mass_point")) > 1:
        tables.append(_mixing(res))
        shown.extend(parameters.where("mass_point", "mass_prob", "mass_slope"))
    rest = np.delete(np.arange(len(names)), np.array(shown, int))
    labels = [_INTERCEPTS.get(parameters.roles[i], parameters.names[i]) for i in rest]
    tables.append(_untested(res, rest, labels, alpha))
    if _has_lmbda_tests(res):
        res._curve.at([0.0, 1.0])  # one search serves both tests
        tables.append(lmbda_tests(res))
    return [table for table in tables if table.cells]


def _has_lmbda_tests(res: CheckMembers) -> bool:
    return res._has_profile and "collapsed" not in res._estimate.flags


def _notes(res: CheckMembers, alpha: float) -> list[str]:
    notes = [*res.notes, *res.model._cautions()]
    if res.model._k_defaulted:
        choices = "k_mass='auto' or model.select_k()"
        if res._sample.grouped or not res._parameters.response.normal_errors:
            choices += ", or use mixing='smooth'"
        notes.append(
            f"K = {res.k_mass} is the default, and was not chosen from the data; the estimates can "
            f"depend on it. Choose it with {choices}."
        )
    notes += res._error_notes(alpha)
    for block in res._parameters.error_blocks:
        notes += block.notes(res._parameters.layout.values(res._estimate.x, block))
    if res._parameters.mixing.conditional:
        notes.append("Predictions and marginal effects use each group's own estimated intercept.")
    if res._estimate.settings.published:
        notes.append(
            "Leave out the argument start to search for the global maximum. The published "
            "procedure, used here, often stops at a local one."
        )
    return notes


def _model_facts(res: CheckMembers, yname: str | None) -> Facts:
    model, parameters, settings = res.model, res._parameters, res._estimate.settings
    names, values = parameters.response.shape_names, parameters.shapes(res._estimate.x)
    shapes = zip(names, values, parameters.free, strict=True)
    method = f"EM ({settings.start}, tol {settings.start_tol:g})" if settings.published else "EM"
    return [
        ("Dep. Variable", yname or " + ".join(res._sample.endog_names)),
        ("Model", type(model).__name__),
        *model._description(),
        *(block.description for block in parameters.error_blocks),
        *[("Mixing", model.mixing)] * (parameters.mixing.gaussian or parameters.mixing.conditional),
        *((name, f"{value:.6g} (fixed)") for name, value, free in shapes if not free),
        ("Method", method),
        ("Converged", str(res.converged)),
        ("Covariance Type", res.cov_type),
    ]


def report(
    res: CheckMembers,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> Report:
    sizes = [
        ("No. Observations", str(res.nobs)),
        ("No. Groups", str(res.n_groups)),
    ]
    if not (mixing := res._parameters.mixing).conditional:
        sizes.append((mixing.title, str(res.k_mass) + " (chosen)" * (res._rivals is not None)))
    return Report(
        title or f"{type(res.model).__name__} Regression Results",
        _model_facts(res, yname),
        [*sizes, *criteria_facts(res)],
        _tables(res, xname, alpha),
        _notes(res, alpha),
    )
