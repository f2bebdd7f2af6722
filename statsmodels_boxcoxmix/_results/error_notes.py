"""The sentences that say how a fit's standard errors were made."""

from itertools import compress

import numpy as np

from .._inference import jackknife
from . import companions
from .members.error_members import ErrorMembers

_FEW_CLUSTERS = 15  # a sandwich on fewer gets a caution


def description(res: ErrorMembers) -> str:
    """What the fit's ``cov_type`` means."""
    settings = res._estimate.settings
    if res.cov_type == "em":
        return (
            "Standard errors are those of the last M-step: they treat lmbda and the posteriors "
            "as known, and exist for the coefficients alone."
        )
    if settings.sandwich:
        by = "clustered by group" if res._sample.grouped else "row by row"
        if settings.n_other_clusters:
            by = f"two-way in {settings.n_other_clusters} and {settings.n_clusters} clusters"
        elif settings.n_clusters:
            by = f"in {settings.n_clusters} clusters"
        held = " and conditional on the estimated lmbda" * res._has_profile
        return f"Standard errors are robust, {by}{held}."
    if res.cov_type == "auto":
        return "Standard errors are the model's, widened where the data contradict the model."
    return "Standard errors take the fitted model as true."


def _kind(res: ErrorMembers) -> list[str]:
    settings = res._estimate.settings
    if settings.n_other_clusters and np.isnan(res._estimate.covariance).any():
        return [description(res), "A negative two-way variance is shown as a missing error."]
    if settings.sandwich or res.cov_type == "em":
        return [description(res)]
    if not res._has_profile:
        return []
    if res.cov_type == "joint":
        return ["Standard errors include the uncertainty of lmbda, which sets the scale."]
    return [
        "Standard errors are conditional on the estimated lmbda, except its own. For a delta "
        "method that involves lmbda, use cov_params(joint=True)."
    ]


def fault(res: ErrorMembers) -> str:
    """What the jackknife allows for in this kind of model."""
    spread = "overdispersion" if res._parameters.response.discrete else "unequal variances"
    return f"dependence within groups or {spread}" if res._sample.grouped else spread


def _dependence(res: ErrorMembers) -> list[str]:
    if res.cov_type != "auto":
        return []
    factors = companions.dependence_factors(res)[res._parameters.where("coef")]
    if not np.any(factors > companions.NOTICEABLE):
        return []
    name = res._parameters.coef_names[factors.argmax()]
    return [
        f"Errors are widened up to {factors.max():.1f} times (for {name}), because the residuals "
        f"suggest {fault(res)}."
    ]


def _few_groups(res: ErrorMembers) -> list[str]:
    """Where too few groups inform an estimate for dependence within them to be measured."""
    if res.cov_type != "auto" or not res._sample.grouped or res._widening.effective_groups is None:
        return []
    if res.n_groups < jackknife.FEWEST_GROUPS:
        return [
            f"With only {res.n_groups} groups, the errors cannot allow for dependence within "
            "groups beyond the model's."
        ]
    names, counts = res._parameters.coef_names, res._widening.effective_groups
    known = np.isfinite(np.diag(res._estimate.covariance)[: len(names)])
    few = (counts[:-1] < min(6, res.n_groups / 2)) & ~res._estimate.group_level & known
    if not (names := list(compress(names, few))):
        return []
    shown = ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
    return [
        f"Fewer than six groups carry most of the information on {shown}. That is too few to "
        "measure dependence within groups well; if there is any, the error may be too small."
    ]


def _few_clusters(res: ErrorMembers) -> list[str]:
    settings = res._estimate.settings
    if not settings.sandwich or not (settings.n_clusters or res._sample.grouped):
        return []
    counts = filter(None, (settings.n_clusters, settings.n_other_clusters))
    if (count := min(counts, default=res.n_groups)) >= _FEW_CLUSTERS:
        return []
    return [f"With only {count} clusters, robust errors are unreliable, and often too small."]


def _mixing(res: ErrorMembers) -> list[str]:
    factors = companions.mixing_factors(res)
    if not np.any(factors > companions.NOTICEABLE):
        return []
    most = f"up to {factors.max():.1f} times"
    smooth = res._sample.grouped or not res._parameters.response.normal_errors
    better = "mixing='smooth'" if smooth else "k_mass='auto'"
    if res._parameters.mixing.gaussian or (res._rivals and not smooth):
        note = f"Errors are widened {most} for the uncertainty in the number of components."
        return [note] * (res.cov_type == "auto")
    if res.cov_type == "auto":
        return [
            f"Errors are widened {most}, because the random effect may not lie on these mass "
            f"points; {better} gives more precise estimates."
        ]
    return [
        f"These errors take the mass points as real; those of cov_type='auto' do not, and are "
        f"{most} as large. {better} gives more precise estimates."
    ]


def _degrees_of_freedom(res: ErrorMembers) -> list[str]:
    usual, by_groups = res._df or np.inf, companions.groups_df(res) or np.inf
    own = companions.jackknife_df(res)[:-1]
    parts = []
    if res._estimate.group_level.any() and by_groups != usual:
        parts.append(f"group-level coefficients use t with {by_groups:g} degrees of freedom")
    if (own := own[own < min(usual, 200)]).size:
        counts = f"{own.min():g}" + f" to {own.max():g}" * bool(np.ptp(own))
        parts.append(f"widened errors use t with {counts}" + " degrees of freedom" * (not parts))
    if parts and np.any(companions.parameter_df(res)[res._parameters.where("coef")] == usual):
        parts.append("the others use " + ("the normal" if res._df is None else f"t with {usual}"))
    return ["; ".join(parts).capitalize() + "."] if parts else []


def _lmbda_adjustment(res: ErrorMembers) -> str:
    """How the likelihood ratios for λ were adjusted; empty if they were not."""
    if (scale := companions.lmbda_calibration(res).scale) == 1:
        return ""
    if res.cov_type != "auto":
        reason = "to follow the robust error of lmbda"
    elif np.isfinite(companions.jackknife_df(res)[-1]):
        reason = f"to allow for {fault(res)}"
    else:
        reason = "because lmbda depends on the random effect's distribution"
    return (
        f"The interval and p-values for lmbda divide the likelihood ratio by {scale:.3g}, {reason}."
    )


def _lmbda(res: ErrorMembers) -> list[str]:
    if not res._has_profile or "collapsed" in res._estimate.flags:
        return []
    note = _lmbda_adjustment(res) or "The interval for lmbda is from its profile likelihood."
    if res._parameters.mixing.gaussian and res.n_distinct > 1 and res.n_groups > 100:
        note += (
            " The interval may be a little short: if the random effect is skewed or heavy-tailed, "
            "lmbda takes up what the components miss."
        )
    return [note]


def sentences(res: ErrorMembers) -> list[str]:
    """All that a summary says about the errors."""
    topics = _dependence, _mixing, _few_groups, _kind, _few_clusters, _degrees_of_freedom, _lmbda
    return [sentence for topic in topics for sentence in topic(res)]
