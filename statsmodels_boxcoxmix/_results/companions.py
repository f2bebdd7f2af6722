"""The covariances of a fit and of what is computed from it, and their degrees of freedom."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._inference import information, intervals, widening
from .._types import Array
from . import notes
from .members.error_members import ErrorMembers

NOTICEABLE = 1.1  # the widening of an error that is worth a word

_Fit = TypeVar("_Fit", bound=ErrorMembers)


@np.errstate(all="ignore")
def _reported(res: ErrorMembers, added: Array) -> Array:
    """An addition to the internal vector's covariance, as one to the parameters'."""
    jacobian = res._parameters.outward_jacobian(res._estimate.x)
    added = jacobian @ added @ jacobian.T
    return (added + added.T) / 2


def covariance(res: ErrorMembers, own: Array) -> Array:
    """The parameters' covariance under ``cov_type``, from the one that the estimate holds."""
    if res.cov_type != "auto":
        return own
    widened, lmbda = own + _reported(res, res._widening.added), res._parameters.where("lmbda")
    widened[lmbda, lmbda] *= res._widening.lmbda_ratio
    return widened


def added_for_mixing(res: ErrorMembers) -> Array:
    """What the companions add to the internal vector's covariance, without the jackknife."""
    found = res._widening
    return found.added if found.for_mixing is None else found.for_mixing


@np.errstate(all="ignore")
def _factors(res: ErrorMembers, added: Array) -> Array:
    ratios = np.diag(_reported(res, added)) / np.diag(res._estimate.covariance)
    return np.sqrt(1 + np.nan_to_num(ratios, posinf=0).clip(min=0))


def mixing_factors(res: ErrorMembers) -> Array:
    """How many times wider than the fit's own the companions make each coefficient's error."""
    return _factors(res, added_for_mixing(res))[res._parameters.where("coef")]


def dependence_factors(res: ErrorMembers) -> Array:
    """How many times wider again the jackknife makes each parameter's error; 1 for λ."""
    return _factors(res, res._widening.added) / _factors(res, added_for_mixing(res))


def joint_covariance(res: ErrorMembers, widened: bool = False) -> Array:
    """The covariance of the internal vector, with λ free.

    Under ``cov_type="auto"`` it allows for dependence. With ``widened`` it also holds what the
    companions add; `with_errors` does that better, by measuring the same thing in each companion.
    It always holds that where the companions cannot measure raw-scale quantities.
    """
    if unsound := {"collapsed", "binary"}.intersection(res._estimate.flags):
        raise ValueError(f"This fit has no standard errors. {notes.NOTES[unsound.pop()][1]}")
    if res.cov_type == "auto" and not (widened or res._has_pole):
        added = res._widening.for_dependence
        return res._estimate.joint + (0 if added is None else added)
    return widened_joint(res)


def widened_joint(res: ErrorMembers) -> Array:
    """`joint_covariance` with all that the default errors add, even for a fit that has none."""
    joint = res._estimate.joint
    if res.cov_type != "auto":
        return joint
    found = res._widening
    return (
        joint
        + found.added
        + information.for_lmbda(res._parameters.layout, joint, found.lmbda_ratio)
    )


def with_errors(
    res: _Fit, measure: Callable[[_Fit], tuple[Array, Array] | Array]
) -> tuple[Array, Array]:
    """A fit's estimates and their covariance (or variances) by ``measure``, widened."""
    values, own = measure(res)
    others = []
    for weight, fit in res._companions:
        estimates, covariance = (values, own) if fit is None else measure(fit)
        others.append((weight, estimates, covariance))
    if not others:
        return values, own
    if own.ndim == 2 and values.ndim == 1:
        return values, widening.mean_squared_error(own, values, others)
    return values, np.fmax(own, sum(w * (var + (b - values) ** 2) for w, b, var in others))


def groups_df(res: ErrorMembers) -> int | None:
    """The degrees of freedom of what is estimated from the groups; None for the normal."""
    parameters, level = res._parameters, res._estimate.group_level
    mixed = parameters.k > 1 or parameters.mixing.gaussian
    modelled = res.use_t and mixed and not res._estimate.settings.sandwich
    if res.n_groups in (1, res.nobs) or not (res.cov_type == "auto" or modelled):
        return res._df
    mixture = 2 * (res.n_distinct - 1) * parameters.mixing.gaussian
    return max(res.n_groups - 1 - int(level.sum()) - mixture, min(res.n_groups - 1, 3))


def raw_scale_df(res: ErrorMembers) -> int | None:
    """The same for means and effects over all groups, which rest on the mixing distribution."""
    return groups_df(res) if res.cov_type == "auto" or res._estimate.group_level.any() else res._df


def parameter_df(res: ErrorMembers) -> Array:
    """The degrees of freedom of each parameter; infinite for the normal."""
    df, level = np.full(len(res._parameters.names), res._df or np.inf), res._estimate.group_level
    df[np.append(np.flatnonzero(level), res._parameters.where("re_mean"))] = (
        groups_df(res) or np.inf
    )
    rows = res._parameters.where("coef", "lmbda")
    df[rows] = np.minimum(df[rows], jackknife_df(res)[: len(rows)])
    return df


def jackknife_df(res: ErrorMembers) -> Array:
    """Those of the jackknife, for each coefficient and then λ; infinite where it was not used."""
    if res.cov_type == "auto":
        counts, raised = res._widening.effective_groups, res._widening.raised
        if counts is not None and raised is not None:
            return np.where(raised, np.minimum(counts.round(), res.n_groups - 1), np.inf)
    return np.full(len(res._parameters.coef_names) + 1, np.inf)


def lmbda_calibration(res: ErrorMembers) -> intervals.Calibration:
    """The reference distribution of likelihood ratios for λ, which follows its variance."""
    if res._estimate.settings.sandwich and res._estimate.lmbda_ratio != 1:
        return intervals.Calibration(scale=res._estimate.lmbda_ratio, df_scale=res._df)
    if res.cov_type != "auto" or res._widening.lmbda_ratio == 1:
        return res._model_calibration
    df = jackknife_df(res)[-1]
    return replace(
        res._model_calibration,
        scale=res._widening.lmbda_ratio,
        df_scale=float(df) if np.isfinite(df) else None,
    )
