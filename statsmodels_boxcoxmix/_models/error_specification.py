"""The blocks of parameters that a sample's errors call for, and what they combine with."""

import numpy as np

from .._inputs.sample import Sample
from .._likelihood.blocks import ErrorBlock
from .._likelihood.design import Basis, order_by_group
from .._likelihood.errors.error_blocks import (
    MAX_VISITS,
    Autocorrelation,
    InnerEffects,
    SigmaFormula,
    Visits,
)
from .._likelihood.parameters import Parametrization


def _autocorrelation(sample: Sample) -> Autocorrelation:
    times, codes = sample.data.extras["time"], sample.data.codes
    assert codes is not None
    order = order_by_group(codes, times)
    gaps = np.diff(times[order])[np.diff(codes[order]) == 0]
    if not gaps.size:
        raise ValueError("correlation='ar1' needs groups of more than one row.")
    return Autocorrelation.of(np.unique(gaps) if np.ptp(gaps) == 0 else gaps)


def _visits(sample: Sample, column: int) -> Visits:
    assert sample.time_scale is not None
    source, labels = sample.sources.get("time") or "time", list(map(str, sample.time_scale.labels))
    if not 2 <= len(labels) <= MAX_VISITS:
        raise ValueError(
            f"correlation='unstructured' takes 2 to {MAX_VISITS} visits, and {source!r} has "
            f"{len(labels)} distinct values. Number the visits, or use correlation='ar1'."
        )
    if sample.n_groups <= len(labels):
        raise ValueError(
            f"correlation='unstructured' needs more groups than visits, and there are "
            f"{sample.n_groups} groups for {len(labels)} visits. Use correlation='ar1'."
        )
    block = Visits(sample.time_scale.visits, labels, str(source), column)
    attended = np.zeros((sample.n_groups, len(labels)))
    attended[sample.data.codes, block.places(sample.data.extras["time"])] = 1
    for a, b in np.argwhere(np.triu(attended.T @ attended < 3))[:1]:
        visits = f"visit {labels[a]}" if a == b else f"both the visits {labels[a]} and {labels[b]}"
        raise ValueError(
            f"correlation='unstructured' is not identified: fewer than three groups have {visits} "
            f"of {source!r}. Drop or merge visits, or use correlation='ar1'."
        )
    return block


def _inner_effects(sample: Sample, coef_names: list[str]) -> InnerEffects:
    names = list(sample.inner_slopes)
    basis = Basis.of(sample.data.exog[:, [sample.exog_names.index(name) for name in names]])
    return InnerEffects(names, list(map(coef_names.index, names)), basis.centre, basis.factor)


def error_blocks(
    sample: Sample, coef_names: list[str], n_columns: int, sigma: tuple[list[str], Basis | None]
) -> tuple[ErrorBlock, ...]:
    """The columns of a σ formula (``sigma``), or the visit, follow the other ``n_columns``."""
    blocks: list[ErrorBlock] = []
    if sample.correlation is not None:
        blocks.append(
            _autocorrelation(sample) if sample.correlation == "ar1" else _visits(sample, n_columns)
        )
    if sample.inner_labels is not None:
        blocks.append(_inner_effects(sample, coef_names))
    names, basis = sigma
    if basis is not None:
        columns = list(range(n_columns, n_columns + len(names)))
        blocks.append(SigmaFormula(names, columns, basis.centre, basis.factor))
    return tuple(blocks)


def refusal(own: Parametrization, sample: Sample) -> str:
    """Why the errors' model does not go with the other options; empty if it does."""
    layout, mixing = own.layout, own.mixing
    nested, sigma = layout.block(InnerEffects), layout.block(SigmaFormula)
    if not own.error_blocks:
        return ""
    asked = "sigma_formula"
    if sample.correlation or nested:
        asked = f"correlation={sample.correlation!r}" if sample.correlation else "A nested factor"
    if sample.correlation and nested:
        return f"{asked} cannot be combined with nested groups. Keep one of the two."
    if (sample.correlation or nested) and not own.response.plain:
        return (
            f"{asked} needs an exactly recorded response, so it cannot be combined with hurdle, "
            "censored or resolution."
        )
    if not (mixing.free or mixing.gaussian):
        instead = "mixing='normal'" + " with mundlak=True" * mixing.conditional
        return f"{asked} cannot be combined with mixing={mixing.name!r}; use {instead}."
    if own.separate:
        return f"{asked} cannot be combined with variance='separate'."
    if sample.correlation and sample.nobs > sample.n_rows:
        return (
            f"{asked} cannot be combined with freq_weights: a repeated row would be two rows of a "
            "group at one time."
        )
    if layout.block(Visits) and sigma:
        return (
            f"{asked} already gives each visit its own variance, and cannot be combined with "
            "sigma_formula."
        )
    if layout.block(Visits) and mixing.gaussian:
        return (
            f"{asked} leaves mixing={mixing.name!r} unidentified: a normal intercept or slope only "
            "adds to a covariance that is already free. Use mixing='np', whose default here is "
            "k_mass=1."
        )
    return ""
