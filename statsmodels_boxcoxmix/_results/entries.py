"""This package's own fits, as `compare` reads them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._inference.prediction.ties import rounding_gain
from .._inputs.likelihood_entry import Entry, Measure, counts_behind, fingerprint
from .._likelihood.errors.error_blocks import Autocorrelation, InnerEffects, SigmaFormula, Visits
from .mix import MixResults
from .power.results import PowerTransformResults


def _label(res: MixResults) -> str:
    model, own = res.model, res._parameters
    facts = dict(model._description())
    options = {
        "Gaussian mixing": model._parameters.mixing.fixed_nodes,
        model.mixing: own.mixing.gaussian or own.mixing.conditional,
        "slopes": any(own.basis.main[j] for j in own.basis.random),
        "sigma formula": own.layout.block(SigmaFormula) is not None,
        "AR(1)": own.layout.block(Autocorrelation) is not None,
        "unstructured": own.layout.block(Visits) is not None,
        "nested": own.layout.block(InnerEffects) is not None,
        "Mundlak": model.mundlak,
        "hurdle": "Zeros" in facts,
        "censored": "Censored at" in facts,
        "rounded": "Resolution" in facts,
        f"lmbda={res.lmbda or 0:g}": model.lmbda is not None,
    }
    words = [type(model).__name__, next(iter(facts.values()))]
    if not own.mixing.conditional:
        words.append(f"K={res.k_mass}")
    return ", ".join([*words, *(word for word, holds in options.items() if holds)])


def _measure(res: MixResults) -> Measure:
    response = res._parameters.response
    if "ties" in res._estimate.flags:
        return "ties"
    if not response.has_density:
        return "probability"
    return "mixed" if response.normal_errors and not response.plain else "density"


def mixture_entries(res: MixResults) -> list[Entry]:
    """An entry for the response as it was given, and one for any counts that it stands for."""
    response, rows = res._parameters.response, res._sample.rows
    entry = Entry(
        _label(res),
        res.llf,
        res.df_modelwc,
        res.nobs,
        res._sample.fingerprint(),
        _measure(res),
        k_mass=np.nan if res._parameters.mixing.conditional else res.k_mass,
        lmbda=np.nan if res.lmbda is None else res.lmbda,
        uncounted=response.scale_name if res._parameters.layout.n_scale else "",
        step=getattr(response, "step", 0.0) or 1.0,
        fixed_groups=res.n_groups if res._parameters.mixing.conditional else 0,
    )
    if rows is None:
        return [entry]
    frequencies = rows.extras.get("freq_weights")
    if entry.fixed_groups and rows.codes is not None:
        ranks = np.unique(rows.endog[:, 0], return_inverse=True)[1]  # these add up exactly
        sums = np.bincount(rows.codes, ranks * (1 if frequencies is None else frequencies))
        entry = replace(entry, grouping=fingerprint(sums * 1.0, None))
    if not response.discrete:
        gain = lambda: rounding_gain(res._y, res._own_rows(), frequencies)  # noqa: E731
        return [replace(entry, rounding_gain=gain)]
    if rows.endog.shape[1] > 1:  # successes and failures already
        return [entry]
    weights = rows.extras.get("var_weights", np.ones(len(rows.endog)))
    binomial = getattr(response, "name", "") == "Binomial"
    totals = fingerprint(counts_behind(rows.endog[:, 0], weights, binomial), frequencies)
    entry = replace(entry, totals=totals if np.any(weights != 1) else "")
    step = 1 / np.average(weights, weights=frequencies)
    return [replace(entry, step=step), replace(entry, fingerprint=totals)]


def power_entry(res: PowerTransformResults) -> Entry:
    if res.reml:
        raise ValueError(
            "A REML likelihood is that of residual contrasts, not of the response, so it does "
            "not compare with other models. Fit the MixedLM with reml=False."
        )
    mixed = res._sample.labels is not None
    label = f"power_transform, {res.transformation}"
    return Entry(
        f"{label}, Gaussian random effects" if mixed else label,
        res.llf,
        res.df_modelwc,
        res.nobs,
        res._sample.fingerprint(),
        "ties" if res._has_ties() else "density",
        k_mass=np.nan if mixed else 1,
        lmbda=res.lmbda.iloc[0] if len(res.lmbda) == 1 else np.nan,
        uncounted="sigma",
        rounding_gain=res._rounding_gain,
    )
