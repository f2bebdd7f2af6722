"""The sentences that say how a fit's standard errors were made."""

from typing import Any

import numpy as np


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


def sentences(res: Any) -> list[str]:
    notes = [_widening_note(res), _covariance_note(res), _df_note(res)]
    if res._has_profile and "collapsed" not in res._estimate.flags:
        notes.append("The interval for lmbda is from its profile likelihood.")
        if res._parameters.mixing.gaussian and res.n_distinct > 1 and res.n_groups > 100:
            notes[-1] += (
                " It may be a little short: if the random effect is skewed or heavy-tailed, lmbda "
                "takes up what the components miss."
            )
    return [note for note in notes if note]
