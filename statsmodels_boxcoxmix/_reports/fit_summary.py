"""The summary of a mixture fit."""

from typing import Any

import numpy as np
import pandas as pd

from .._families.response import Cases
from .._families.transformed import TransformedNormal
from .._types import Array
from .numbers import figure, fixed
from .tables import Report, Table, criteria_facts, interval_names, lmbda_tests


def on_raw_scale(res: Any, eta: Array) -> Array:
    """Intercepts at the mean covariates, as the median response or a GLM's mean."""
    response, shape = res._parameters.response, list(res._parameters.layout.shape(res._estimate.x))
    with np.errstate(all="ignore"):
        if isinstance(response, TransformedNormal):
            return response.inverse(eta, shape)
        return response.mean(Cases(eta, 0.0, shape, {}))


def at_mean_covariates(res: Any, x: Array) -> Array:
    return on_raw_scale(res, res._parameters.layout.points(x))


def _coefficients(res: Any, xname: Any, limits: Array, alpha: float) -> Table:
    rows, names = res._parameters.where("coef"), res._parameters.coef_names
    if xname is not None and len(xname) not in (len(names), len(res.params)):
        raise ValueError(f"xname must name the {len(names)} coefficients {names!r}.")
    letter = "t" if np.isfinite(res._parameter_df[rows]).any() else "z"
    plain = [letter, f"P>|{letter}|"]
    values = np.column_stack([res.params, res.bse, res.tvalues, res.pvalues, limits])[rows]
    index = names if xname is None else list(xname)[: len(names)]
    return Table.of_estimates(
        pd.DataFrame(values, index, ["coef", "std err", *plain, *interval_names(alpha)]), plain
    )


def _mixing(res: Any) -> Table:
    parameters, masses = res._parameters, res.mass_probs
    last = np.isin(parameters.roles, "mass_prob") * 1.0  # the last mass is 1 less the others
    covariance = res.cov_params_default
    last_error = np.sqrt(abs(res.cov_params(last))) if last.any() else np.nan
    point_errors = res.bse[parameters.where("mass_point")]
    if parameters.mass_names:  # the average masses are no parameters
        last_error = np.full(res.k_mass, np.nan)
    elif np.isnan(last_error) and not np.isnan(point_errors[-1]) and res.k_mass > 1:
        jacobian = masses[-1] * (np.eye(res.k_mass)[-1] - masses)
        last_error = np.sqrt(
            jacobian @ res._estimate.joint[-res.k_mass :, -res.k_mass :] @ jacobian
        )
    mass_errors = np.append(np.sqrt(np.diag(covariance))[parameters.where("mass_prob")], last_error)
    raw = at_mean_covariates(res, res._estimate.x)
    values = pd.DataFrame(
        np.column_stack([res.mass_points, point_errors, masses, mass_errors, raw]),
        pd.Index(range(res.k_mass), name="Mixing distribution"),
        ["mass point", "std err", "mass", "std err", "y at mean x"],
    )
    gaps = np.diff(res.mass_points)
    resolution = np.fmin.reduce(
        [*gaps[gaps > 1e-12 * np.abs(res.mass_points[1:])], *point_errors, np.nan]
    )
    raw_gaps = np.abs(np.diff(raw))
    raw_resolution = np.fmin.reduce([*raw_gaps[raw_gaps > 1e-9 * np.abs(raw[1:])], np.nan])
    slopes = parameters.mass_table(res._estimate.x)[:, 1:].T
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


def _others(res: Any, limits: Array, alpha: float) -> Table:
    rows = res._parameters.where(
        "mass_coef", "re_mean", "re_sd", "re_corr", "sigma", "lmbda", "gamma"
    )
    values = np.column_stack([res.params, res.bse, limits])[rows]
    names = [res._parameters.names[i] for i in rows]
    return Table.of_estimates(
        pd.DataFrame(values, names, ["estimate", "std err", *interval_names(alpha)])
    )


def _method(res: Any) -> str:
    settings = res._estimate.settings
    return f"EM ({settings.start}, tol {settings.start_tol:g})" if settings.published else "EM"


def _covariance_note(res: Any) -> str:
    if res.cov_type == "em":
        return (
            "Standard errors are those of the last M-step: they treat lmbda and the posteriors "
            "as known, and exist for the coefficients alone."
        )
    if (settings := res._estimate.settings).sandwich:
        by = f"in {settings.n_clusters} clusters" if settings.n_clusters else "clustered by group"
        held = " and conditional on the estimated lmbda" * res._has_profile
        return f"Standard errors are robust, {by}{held}."
    if not res._has_profile:
        return ""
    if res.cov_type == "joint":
        return "Standard errors include the uncertainty of lmbda, which sets the scale."
    return (
        "Standard errors are conditional on the estimated lmbda, except its own. For a delta "
        "method that involves lmbda, use cov_params(joint=True)."
    )


def _widening_note(res: Any) -> str:
    factors = res._widening_factors
    if not factors.size:
        return ""
    most = f"up to {factors.max():.1f} times"
    smooth = res._sample.grouped or not res._parameters.response.normal_errors
    better = "mixing='smooth'" if smooth else "k_mass='auto'"
    if res._parameters.mixing.gaussian or (res._rivals and not smooth):
        return f"Errors are widened {most} for the doubt about K." * (res.cov_type == "auto")
    if res.cov_type == "auto":
        return f"Errors are widened {most}, lest the mass points be chance; {better} does better."
    return (
        f"These errors take the mass points as real; those of cov_type='auto' do not, and are "
        f"{most} as large. {better} does better."
    )


def _df_note(res: Any) -> str:
    df = res._parameter_df[res._parameters.where("coef")]
    level = res._estimate.group_level & (df != (res._df or np.inf))
    if not level.any():
        return ""
    others = "the normal" if res._df is None else f"t with {res._df}"
    rest = f"; the others use {others}" * (not level.all())
    return f"Group-level coefficients use t with {df[level][0]:g} degrees of freedom{rest}."


def _notes(res: Any, alpha: float) -> list[str]:
    notes = [*res.notes, _widening_note(res), _covariance_note(res), _df_note(res)]
    if res._has_profile and "collapsed" not in res.flags:
        notes.append("The interval for lmbda is from its profile likelihood.")
        if res._parameters.mixing.gaussian and res.n_distinct > 1 and res.n_groups > 100:
            notes[-1] += (
                " It may be a little short: if the random effect is skewed or heavy-tailed, lmbda "
                "takes up what the components miss."
            )
        notes.extend(res.profile._notes(alpha))
    if res._estimate.settings.published:
        notes.append(
            "The published procedure often stops at a local maximum; start='auto' searches for "
            "the global one."
        )
    return [note for note in notes if note]


def report(res: Any, yname: str | None, xname: Any, title: str | None, alpha: float) -> Report:
    model, parameters = res.model, res._parameters
    limits = res.conf_int(alpha)
    names, values = parameters.response.shape_names, parameters.shapes(res._estimate.x)
    shapes = zip(names, values, parameters.free, strict=True)
    left = [
        ("Dep. Variable", yname or " + ".join(res._sample.endog_names)),
        ("Model", type(model).__name__),
        *model._description(),
        *[("Mixing", model.mixing)] * parameters.mixing.gaussian,
        *((name, f"{value:.6g} (fixed)") for name, value, free in shapes if not free),
        ("Method", _method(res)),
        ("Converged", str(res.converged)),
        ("Covariance Type", res.cov_type),
    ]
    right = [
        ("No. Observations", str(res.nobs)),
        ("No. Groups", str(res.n_groups)),
        (parameters.mixing.title, str(res.k_mass) + " (chosen)" * (res._rivals is not None)),
        *criteria_facts(res),
    ]
    tables = [
        _coefficients(res, xname, limits, alpha),
        *([_mixing(res)] if parameters.mixing.free else []),
        _others(res, limits, alpha),
    ]
    if res._has_profile and "collapsed" not in res.flags:
        res._curve.at([0.0, 1.0])  # one search serves both
        tables.append(lmbda_tests(res))
    title = title or f"{type(model).__name__} Regression Results"
    return Report(
        title, left, right, [table for table in tables if table.cells], _notes(res, alpha)
    )
