"""`compare`: a table of fits to one response, with warnings where likelihoods differ in kind."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from .._inputs import statsmodels_fits
from .._inputs.likelihood_entry import Entry
from .._runtime import warn
from .entries import mixture_entries, power_entry
from .mix import MixResults
from .power.results import PowerTransformResults

_NEGLIGIBLE_GAIN = 1.0  # of log-likelihood: what AIC charges for one parameter


def _entries_of(fit: Any, number: int) -> tuple[list[Entry], str]:
    """An entry for each form of the fit's response, the raw one first; and why none is raw."""
    if isinstance(fit, MixResults):
        return mixture_entries(fit), ""
    if isinstance(fit, PowerTransformResults):
        return [power_entry(fit)], ""
    refusal = f"Fit {number} ({type(fit.model).__name__}) cannot be compared. "
    try:
        entries, reason = statsmodels_fits.entries(fit)
    except ValueError as error:
        raise ValueError(f"{refusal}{error}") from None
    if not statsmodels_fits.converged(fit):
        message = f"Fit {number} has not converged, so its likelihood may be short of the maximum."
        warn(message, ConvergenceWarning)
    return entries, reason and refusal + reason


def _on_common_data(fits: list[Any]) -> list[Entry]:
    """Each fit's entry for a form of the response that all of them have."""
    forms, reasons = zip(*(_entries_of(fit, i + 1) for i, fit in enumerate(fits)), strict=True)
    by_data = [{entry.data: entry for entry in reversed(own)} for own in forms]
    for candidate in forms[0]:
        if all(candidate.data in own for own in by_data):
            return [own[candidate.data] for own in by_data]
    for reason in filter(None, reasons):
        raise ValueError(reason)
    first = forms[0][0]
    i = next(i for i, own in enumerate(by_data) if first.data not in own)
    message = (
        f"Fits 1 and {i + 1} are not on the same response and rows ({first.nobs} and "
        f"{forms[i][0].nobs} rows), so their likelihoods do not compare."
    )
    if first.nobs == forms[i][0].nobs and not all(map(_is_ours, fits)):
        message += (
            " A log is allowed for only if a statsmodels formula takes it, as in 'np.log(y) ~ x'."
        )
    raise ValueError(message)


def _check_same_events(entries: list[Entry]) -> None:
    """Refuse likelihoods that share a response's values, but are not of the same observations."""
    fixed = [i for i, entry in enumerate(entries) if entry.fixed_groups]
    if fixed and len(fixed) < len(entries):
        raise ValueError(
            f"Fit {fixed[0] + 1} has mixing='fixed'. Its likelihood is that of the differences "
            "within groups, not of the response, so it compares only with other fits with "
            "mixing='fixed'. To choose between fixed and random effects, see the row "
            "'correlated_effects' of the random-effects fit's check_assumptions()."
        )
    groupings = {entry.grouping for entry in entries} - {""}
    if len({entry.fixed_groups for entry in entries}) > 1 or len(groupings) > 1:
        raise ValueError(
            "These fits have mixing='fixed' with different groups, so their likelihoods are of "
            "different contrasts and do not compare."
        )
    if len({entry.totals for entry in entries} - {""}) > 1:
        raise ValueError(
            "These fits share their proportions or rates, but their var_weights make different "
            "counts of them, so their likelihoods do not compare."
        )


def _warn_of_units(entries: list[Entry]) -> bool:
    """Warn, and return True, if the ranking would change with the response's units."""
    measures = {entry.measure for entry in entries}
    steps = {round(e.step, 12) for e in entries if e.measure == "probability" and e.step}
    if "mixed" in measures and "density" in measures:
        message = (
            "Some of these fits give the zeros or the censored values a probability, and others "
            "a density, so the ranking depends on the response's units."
        )
    elif len(steps) > 1:
        message = (
            "These fits give probabilities to intervals of different widths "
            f"({', '.join(f'{step:g}' for step in sorted(steps))}), and a wider interval has more, "
            "so their likelihoods do not compare. Give them the same resolution."
        )
    elif steps - {1.0} and len(measures) > 1:
        message = (
            f"Some of these fits give probabilities to intervals of width {steps.pop():g}, and "
            "others have a density, so the ranking depends on the response's units. Give every "
            "fit the same resolution."
        )
    else:
        return False
    warn(message, ValueWarning)
    return True


def _warn_of_densities(entries: list[Entry]) -> None:
    """Warn of a density that is set against the probabilities of whole numbers, if it matters."""
    for number, entry in enumerate(entries, 1):
        if entry.measure == "probability":
            continue
        gain = entry.rounding_gain()
        if abs(gain) < _NEGLIGIBLE_GAIN:
            continue
        if np.isnan(gain):
            size = "Its AIC and BIC do not compare with theirs."
        else:
            side = "lower" if gain > 0 else "higher"
            size = (
                f"Its AIC and BIC are about {2 * abs(gain):.0f} {side} than they would be with "
                "the probabilities that it gives to the same whole numbers."
            )
        warn(
            f"Fit {number} has a density, and other fits give probabilities to whole numbers. "
            f"{size} To compare, fit it with boxcoxmix and resolution=1, without a hurdle.",
            ValueWarning,
        )


def _check_measures(entries: list[Entry]) -> None:
    measures = [entry.measure for entry in entries]
    if "ties" in measures and len(set(measures)) > 1:
        warn(
            f"Fit {measures.index('ties') + 1} is a density that gains from tied values, so its "
            "likelihood does not compare with probabilities or with other densities. Refit it "
            "with resolution=, censored= or hurdle=.",
            ValueWarning,
        )
    elif not _warn_of_units(entries) and "probability" in measures:
        _warn_of_densities(entries)


def _check_dispersions(entries: list[Entry]) -> None:
    """Say where leaving a dispersion out of ``df`` favours a fit over one that has none."""
    uncounted = np.array([bool(entry.uncounted) for entry in entries])
    if uncounted.all() or not uncounted.any():
        return
    charges = {"aic": 2.0, "bic": np.log(entries[0].nobs)}
    counting = f"Counting it would add 2 to AIC and {charges['bic']:.1f} to BIC"
    for name, charge in charges.items():
        values = np.array([getattr(entry, name) for entry in entries])
        first, counted = values.argmin(), (values + charge * uncounted).argmin()
        if first != counted:
            warn(
                f"Fit {first + 1} has the lowest {name.upper()} only because df leaves out its "
                f"{entries[first].uncounted}. {counting}, and put fit {counted + 1}, which has "
                "none, first.",
                ValueWarning,
            )
            return
    # Users expect a negative binomial to have one parameter more than a Poisson.
    if alphas := [str(i) for i, entry in enumerate(entries, 1) if entry.uncounted == "alpha"]:
        warn(
            f"df counts every parameter but one dispersion, so it leaves out the alpha of fit "
            f"{' and '.join(alphas)}, while fit {uncounted.argmin() + 1} has none to leave out. "
            f"{counting}; the same fit would still come first.",
            ValueWarning,
        )


def _is_ours(fit: object) -> bool:
    return isinstance(fit, (MixResults, PowerTransformResults))


def compare(*results: Any, names: Any = None) -> pd.DataFrame:
    """
    Set fits to the same response side by side.

    Every likelihood is that of the raw response, and ``df`` counts every free
    parameter but one dispersion. So a statsmodels fit gains the Jacobian of a
    log that its formula takes, a GLM's dispersion is put at its maximum, and the
    figures can differ from the fit's own ``llf`` and ``aic``.

    Parameters
    ----------
    *results
        Results of any of the package's models, and of statsmodels' OLS, WLS,
        GLM, MixedLM and discrete models; or one list or dict of them.
    names : sequence of str, optional
        Row labels. By default a dict's keys, or a description of each model.

    Returns
    -------
    DataFrame
        Columns ``k_mass``, ``lmbda``, ``disparity``, ``df``, ``aic`` and
        ``bic``. A model with no K or no single λ has NaN there.

    Raises
    ------
    ValueError
        If the responses or rows differ; if a fit is by REML, by quasi-likelihood
        or with a penalty; if a formula's transformation is not a log; or if only
        some of the fits have ``mixing="fixed"``.

    Warns
    -----
    ValueWarning
        If a density is set against probabilities and that affects the figures,
        or if ``df`` leaves out a negative binomial's α beside a Poisson.

    Examples
    --------
    >>> import statsmodels_boxcoxmix as bcm
    >>> data = bcm.datasets.load("wwwusage")
    >>> fits = {k: bcm.boxcoxmix("users ~ 1", data, k_mass=k).fit() for k in (1, 2)}
    >>> bcm.compare(fits)["df"].tolist()
    [2, 4]
    """
    if len(results) == 1 and isinstance(results[0], Mapping):
        names, results = list(results[0]) if names is None else names, tuple(results[0].values())
    elif len(results) == 1 and isinstance(results[0], (list, tuple)):
        results = tuple(results[0])
    fits = [getattr(result, "_results", result) for result in results]
    if not fits or not all(_is_ours(fit) or statsmodels_fits.is_fit(fit) for fit in fits):
        raise ValueError(
            "compare takes one or more fitted results, of this package or statsmodels."
        )
    if names is not None and len(names) != len(fits):
        raise ValueError(f"There are {len(names)} names for {len(fits)} results.")
    with np.errstate(all="ignore"):
        entries = _on_common_data(fits)
        _check_same_events(entries)
        _check_measures(entries)
        _check_dispersions(entries)
    if names is None:
        labels = [entry.label for entry in entries]
        names = [
            label if labels.count(label) == 1 else f"{label} ({number})"
            for number, label in enumerate(labels, 1)
        ]
    rows = [(e.k_mass, e.lmbda, e.disparity, e.df, e.aic, e.bic) for e in entries]
    columns = ["k_mass", "lmbda", "disparity", "df", "aic", "bic"]
    return pd.DataFrame(rows, pd.Index(names, name="model"), columns)
