"""AIC and BIC by the papers' rule, and the table that compares fits."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from .._inference.widening import penalty
from .._inputs import arguments, statsmodels_fits
from .._runtime import warn

CRITERIA = ("aic", "bic", "bic_groups", "bicc", "icl")


class Entry(NamedTuple):
    """What `compare` needs to know of a fit, from its ``_entry()``."""

    label: str
    k_mass: float
    lmbda: float
    fingerprint: str
    # Its likelihood: a "density", one that gains from "ties", a "probability", or "both".
    measure: str = "density"
    dispersed: bool = False  # whether probabilities have an estimated dispersion, left uncounted


class Criteria:
    """Criteria from a log-likelihood and a count that leaves out the dispersion."""

    llf: Any
    df_modelwc: Any
    nobs: Any

    @property
    def disparity(self) -> float:
        """``-2 * llf``."""
        return -2 * self.llf

    @property
    def aic(self) -> float:
        """``disparity + 2 * df_modelwc``."""
        return self.disparity + 2 * self.df_modelwc

    @property
    def bic(self) -> float:
        """``disparity + log(nobs) * df_modelwc``."""
        return self.disparity + float(np.log(self.nobs)) * self.df_modelwc


def by_name(res: Any, crit: str) -> float:
    crit = arguments.choice("crit", crit.lower() if isinstance(crit, str) else crit, CRITERIA)
    if crit == "bic_groups":
        return res.disparity + float(np.log(res.n_groups)) * res.df_modelwc
    if crit == "bicc":
        return res.disparity + penalty(res._parameters, res.n_groups, res._estimate.group_level)
    if crit == "icl":
        return res.bic + 2 * res._entropy
    return res.aic if crit == "aic" else res.bic


def _measure_of(res: Any) -> str:
    """`Entry.measure` for a mixture fit."""
    response = res._parameters.response
    if "ties" in res._estimate.flags:
        return "ties"
    if not response.has_density:
        return "probability"
    return "both" if response.normal_errors and not response.plain else "density"


def entry_of(res: Any) -> Entry:
    """A mixture fit's line in `compare`."""
    model, own = res.model, res._parameters
    facts = dict(model._description())
    options = {
        "Gaussian mixing": model._parameters.mixing.fixed_nodes,
        model.mixing: own.mixing.gaussian,
        "slopes": any(own.basis.main[j] for j in own.basis.random),
        "hurdle": "Zeros" in facts,
        "censored": "Censored at" in facts,
        "rounded": "Resolution" in facts,
        f"lmbda={res.lmbda or 0:g}": model.lmbda is not None,
    }
    words = [type(model).__name__, next(iter(facts.values())), f"K={res.k_mass}"]
    label = ", ".join([*words, *(word for word, holds in options.items() if holds)])
    lmbda = np.nan if res.lmbda is None else res.lmbda
    dispersed = bool(own.layout.n_scale) and not own.response.has_density
    return Entry(label, res.k_mass, lmbda, res._sample.fingerprint(), _measure_of(res), dispersed)


def _check_measures(measures: list[str]) -> None:
    if "ties" in measures and len(set(measures)) > 1:
        warn(
            f"Fit {measures.index('ties') + 1} is a density that gains from tied values, so its "
            "likelihood does not compare with probabilities or with other densities. Refit it "
            "with resolution=, censored= or hurdle=.",
            ValueWarning,
        )
    elif {"both", "density"} <= set(measures):
        warn(
            "Some of these fits give the zeros or the censored values a probability, and others "
            "a density, so the ranking depends on the response's units.",
            ValueWarning,
        )


class _Row(Criteria):
    """A fit's line in the table."""

    def __init__(self, entry: Entry, llf: float, df: int, nobs: int) -> None:
        self.entry, self.llf, self.df_modelwc, self.nobs = entry, llf, df, nobs

    @property
    def data(self) -> tuple[str, int]:
        return self.entry.fingerprint, self.nobs


def _check_dispersions(rows: list[_Row]) -> None:
    """Warn if a fit comes first only because the rule does not count its dispersion."""
    uncounted = np.array([row.entry.dispersed for row in rows])
    plain = np.array([row.entry.measure == "probability" for row in rows]) & ~uncounted
    for name, cost in (("aic", 2.0), ("bic", np.log(rows[0].nobs))):
        values = np.array([getattr(row, name) for row in rows])
        first, counted = values.argmin(), (values + cost * uncounted).argmin()
        if uncounted[first] and plain[counted]:
            warn(
                f"Fit {first + 1} has the lowest {name.upper()} only because the papers' rule does "
                f"not count its dispersion. If it did, fit {counted + 1}, which has none, would.",
                ValueWarning,
            )
            return


def _rows_of(fit: Any, number: int) -> tuple[list[_Row], str]:
    """A row for each form of the fit's response, the raw one first; and why it has no raw one."""
    if isinstance(fit, Criteria):
        own: Any = fit
        return [_Row(own._entry(), fit.llf, fit.df_modelwc, fit.nobs)], ""
    refusal = f"Fit {number} ({type(fit.model).__name__}) cannot be compared. "
    try:
        with np.errstate(all="ignore"):
            forms, reason = statsmodels_fits.entries(fit)
    except ValueError as error:
        raise ValueError(f"{refusal}{error}") from None
    if not statsmodels_fits.converged(fit):
        message = f"Fit {number} has not converged, so its likelihood may be short of the maximum."
        warn(message, ConvergenceWarning)
    rows = [
        _Row(
            Entry(f.label, 1, f.lmbda, f.fingerprint, f.measure, f.uncounted == "alpha"),
            f.llf,
            f.df,
            f.nobs,
        )
        for f in forms
    ]
    return rows, reason and refusal + reason


def _on_common_data(fits: list[Any]) -> list[_Row]:
    options, reasons = zip(*(_rows_of(fit, i + 1) for i, fit in enumerate(fits)), strict=True)
    for first in options[0]:
        rows = [row for own in options for row in [r for r in own if r.data == first.data][:1]]
        if len(rows) == len(fits):
            return rows
    for reason in filter(None, reasons):
        raise ValueError(reason)
    first = options[0][0]
    i = next(i for i, own in enumerate(options) if first.data not in [row.data for row in own])
    foreign = not all(isinstance(fit, Criteria) for fit in fits)
    raise ValueError(
        f"Fits 1 and {i + 1} are not on the same response and rows ({first.nobs} and "
        f"{options[i][0].nobs} rows), so their likelihoods do not compare."
        + " A log is allowed for only if a statsmodels formula takes it, as in 'np.log(y) ~ x'."
        * (foreign and first.nobs == options[i][0].nobs)
    )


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
        or with a penalty; or if a formula's transformation is not a log.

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
    fits: list[Any] = [getattr(result, "_results", result) for result in results]
    if not fits or not all(isinstance(f, Criteria) or statsmodels_fits.is_fit(f) for f in fits):
        raise ValueError(
            "compare takes one or more fitted results, of this package or statsmodels."
        )
    fits = _on_common_data(fits)
    entries = [fit.entry for fit in fits]
    _check_measures([entry.measure for entry in entries])
    _check_dispersions(fits)
    if names is None:
        labels = [entry.label for entry in entries]
        names = [
            label + f" ({i + 1})" * (labels.count(label) > 1) for i, label in enumerate(labels)
        ]
    if len(names) != len(fits):
        raise ValueError(f"There are {len(names)} names for {len(fits)} results.")
    rows = [
        (entry.k_mass, entry.lmbda, fit.disparity, fit.df_modelwc, fit.aic, fit.bic)
        for entry, fit in zip(entries, fits, strict=True)
    ]
    columns = ["k_mass", "lmbda", "disparity", "df", "aic", "bic"]
    return pd.DataFrame(rows, pd.Index(names, name="model"), columns)
