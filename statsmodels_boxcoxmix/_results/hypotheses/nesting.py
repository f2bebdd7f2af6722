"""Whether one fit's model is a restriction of another's."""

from typing import Any

import numpy as np

from ..._families.inverse_links import Link
from ..._likelihood.errors.error_blocks import Autocorrelation, Visits
from ..._types import Array
from ..members.estimate_members import EstimateMembers

# The summary's facts on how the response was recorded, and the arguments that set them.
_RECORDING = {"Zeros": "hurdle", "Censored at": "censored", "Resolution": "resolution"}
_BY_ROW = {"var_weights": "var_weights", "freq_weights": "freq_weights"}
_BY_ROW |= {"low": "censored", "high": "censored"}


def check_same_rows(res: EstimateMembers, other: EstimateMembers) -> None:
    own, theirs = res._sample, other._sample
    same = own.fingerprint() == theirs.fingerprint()
    if same and own.rows and theirs.rows:
        same = np.array_equal(own.rows.endog, theirs.rows.endog)
    if not same:
        raise ValueError(
            f"The fits use different rows or responses ({res.nobs} and {other.nobs} rows). "
            "Missing values may have dropped rows from one; fit both to the same rows."
        )


def why_not_nested(res: EstimateMembers, other: EstimateMembers) -> str:
    """Why the other model is no restriction of this one; empty if it is one."""
    own, theirs = res._parameters, other._parameters
    if reason := _other_kind(res, other) or _other_errors(res, other):
        return reason
    if theirs.separate and not own.separate and own.k > 1:
        return "it has variance='separate'"
    if other.df_modelwc >= res.df_modelwc:
        return "it has no fewer parameters"
    shapes = theirs.layout.shape(other._estimate.x)
    allowed = (own.ranges[:, 0] - 1e-9 <= shapes) & (shapes <= own.ranges[:, 1] + 1e-9)
    if not np.where(own.free, allowed, np.abs(own.fixed - theirs.fixed) < 1e-12).all():
        return "its lmbda or gamma takes values that this one's cannot"
    if res._sample.rows is None or other._sample.rows is None:
        return _other_names(res, other)
    return _other_rows(res, other) or _outside_span(res, other)


def _other_kind(res: EstimateMembers, other: EstimateMembers) -> str:
    both = res._parameters, other._parameters
    facts = [dict(fit.model._description(), Scale="", Link="", Success="") for fit in (res, other)]
    for fact, argument in _RECORDING.items():
        if facts[0].get(fact) != facts[1].get(fact):
            return f"the two differ in {argument}"
    same = type(res.model) is type(other.model) and facts[0] == facts[1]
    links: list[Any] = [getattr(own.response, "link", None) for own in both]
    if not same or (isinstance(links[0], Link) and not links[0].agrees(links[1])):
        return "the families, links or transformations differ"
    mixings = ["normal" if own.mixing.gaussian and own.k == 1 else own.mixing.name for own in both]
    if mixings[0] != mixings[1]:
        return (
            f"it has mixing={other.model.mixing!r} and this one {res.model.mixing!r}, which no "
            "chi-squared test compares; see their BIC"
        )
    return ""


def _other_errors(res: EstimateMembers, other: EstimateMembers) -> str:
    """Why this model's errors cannot have the other's covariance; empty if they can."""
    own = res._parameters.layout
    for block in other._parameters.error_blocks:
        within_visits = isinstance(block, Autocorrelation) and own.block(Visits)
        if not (own.block(type(block)) or within_visits):
            return f"it has a model for the errors that this one lacks ({block.name})"
    return ""


def _other_names(res: EstimateMembers, other: EstimateMembers) -> str:
    """What can still be checked after ``remove_data``."""
    own, theirs = res._parameters, other._parameters
    for role in ("var_weights", "offset", "exposure"):
        if res._sample.sources.get(role, False) != other._sample.sources.get(role, False):
            return f"the two differ in {role}"
    if not set(theirs.coef_names) <= set(own.coef_names) or other.n_groups != res.n_groups:
        return "it has other covariates or groups"
    if not set(theirs.effect_names) <= set(own.effect_names):
        return "it has other random slopes"
    own_names, their_names = (
        np.array(p.names)[p.where("log_sigma", "inner_sd")] for p in (own, theirs)
    )
    if not set(their_names) <= set(own_names):
        return "it has other covariates in its model for the errors"
    nested = set(theirs.mass_names) <= set(own.mass_names)
    return "" if nested else "it has other covariates in mass_formula"


def _is_mixture(res: EstimateMembers) -> bool:
    return res.k_mass > 1 or res._parameters.mixing.gaussian


def _same_partition(one: Array, other: Array) -> bool:
    pairs = one.astype(np.int64) * len(one) + other
    return len({len(np.unique(codes)) for codes in (one, other, pairs)}) == 1


def _other_rows(res: EstimateMembers, other: EstimateMembers) -> str:
    rows, theirs, n = res.model._rows, other.model._rows, res._sample.n_rows
    for role, argument in _BY_ROW.items():
        if np.any(rows.extras.get(role, 1) != theirs.extras.get(role, 1)):
            return f"the two differ in {argument}"
    blocks = [block for block in other._parameters.error_blocks if block.sorts_by]
    if any(block.sorts_by == "time" for block in blocks):
        times = [own.extras["time"] for own in (rows, theirs)]
        if not _same_partition(*(np.unique(own, return_inverse=True)[1] for own in times)):
            return "the two differ in time"
    inner = [own.inner_codes for own in (rows, theirs) if own.inner_codes is not None]
    if len(inner) == 2 and not _same_partition(*inner):
        return "the inner groups differ"
    codes = [np.arange(n) if own.codes is None else own.codes for own in (rows, theirs)]
    same = _same_partition(*codes) and res.n_groups == other.n_groups
    pooled = res._parameters.mixing.nonparametric and res.k_mass == 1 and not blocks
    return "" if same or pooled else "the groups differ"


def _columns(res: EstimateMembers) -> dict[str, Array]:
    """The standardized covariates (rows) of each part of the model, each with a constant."""
    design = res._parameters.design(res.model._exog)
    ones = np.ones((1, design.n_rows))
    z = ones if design.z is None else design.z
    names = "covariates or offsets", "covariates in the hurdle"
    parts = {
        name: np.vstack([design.x[fixed], z[random]])
        for name, (fixed, random) in zip(names, design.parts, strict=False)
    }
    if _is_mixture(res):
        masses = [] if design.mass_covariates is None else [design.mass_covariates]
        parts["random slopes"] = z[design.parts[0][1]]
        parts["covariates in mass_formula"] = np.vstack([ones, *masses])
    for name, covariates in design.error_covariates.items():
        parts[f"covariates in {name}"] = np.vstack(
            [ones, covariates[np.ptp(covariates, axis=1) > 0]]
        )
    return parts


def _outside_span(res: EstimateMembers, other: EstimateMembers) -> str:
    own, needed = _columns(res), _columns(other)
    shift = other.model._rows.offset() - res.model._rows.offset()
    needed["covariates or offsets"] = np.vstack([needed["covariates or offsets"], shift])
    for name in (name for name in own if name in needed):
        basis = own[name]
        left = needed[name] - np.linalg.solve(basis @ basis.T, basis @ needed[name].T).T @ basis
        if np.abs(left).max() > 1e-5:
            return f"it has other {name}"
    return ""
