"""Quantile residuals, each from a prediction that has not seen its row's response."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ..._inference.prediction.posterior import GroupEffects
from ..._inference.prediction.predictor import Predictor
from ..._inputs.sample import Rows
from ..._likelihood.kernel import Kernel
from ..._types import Array
from .fitted_model import FittedModel, in_order

KernelOf = Callable[[Rows], Kernel]  # the likelihood of some rows

_FOLDS = 10


def _held_out(fit: FittedModel, kernel_of: KernelOf) -> Iterator[tuple[Array, Predictor]]:
    """Sets of rows, each predicted from the rest of its group.

    A group of more than `_FOLDS` rows leaves out several at a time.
    """
    rows, data = fit.own_rows(marginal=True), fit.sample.data
    codes, counts = data.codes, data.extras.get("freq_weights")
    if codes is None:
        yield np.arange(len(rows)), rows
        return
    folds = pd.Series(codes).groupby(codes).cumcount().to_numpy() % _FOLDS
    for fold in range(folds.max() + 1):
        held = folds == fold
        left = np.maximum((1.0 if counts is None else counts) - held, 0)
        kept = (left > 0) & np.isin(codes, codes[held])
        groups, own = np.unique(codes[kept], return_inverse=True)
        known = held & np.isin(codes, groups)
        if (alone := np.flatnonzero(held & ~known)).size:
            yield alone, rows[alone]
        if groups.size:
            extras = data.extras if counts is None else {**data.extras, "freq_weights": left}
            extras = {role: values[kept] for role, values in extras.items()}
            others = Rows(data.index[kept], data.endog[kept], rows.exog[kept], own, extras)
            effects = GroupEffects.integrated(kernel_of(others), fit.x)
            posterior = effects[np.searchsorted(groups, codes[known])]
            yield np.flatnonzero(known), replace(rows[known], posterior=posterior)


def _normal_scores(chances: Array) -> Array:
    """From the chances below, at and above each response, by the nearer tail."""
    below, at, above = chances
    # The seed is not one that users are likely to have made their data with.
    share = np.random.default_rng(7_340_981).random(len(at))
    below, above = below + share * at, above + (1 - share) * at
    nearer = np.clip(np.minimum(below, above), np.finfo(float).tiny, 0.5)
    return np.where(below < above, 1, -1) * special.ndtri(nearer)


@np.errstate(all="ignore")
def quantile(fit: FittedModel, y: Array, kernel_of: KernelOf) -> Array:
    parts = _held_out(fit, kernel_of)
    return _normal_scores(in_order(parts, lambda at, rows: rows.probabilities(y[at])))


@np.errstate(all="ignore")
def for_plots(fit: FittedModel, y: Array, kernel_of: KernelOf) -> tuple[Array, Array, Array]:
    """Responses, means and residuals; a row with a frequency weight appears that often."""
    parts = _held_out(fit, kernel_of)
    table = in_order(
        parts, lambda at, rows: np.vstack([y[at], rows.mean(), rows.probabilities(y[at])])
    )
    if (counts := fit.sample.data.extras.get("freq_weights")) is not None:
        most_drawn = max(200_000, len(counts))
        ends = np.cumsum(counts) * min(1, most_drawn / counts.sum())
        table = np.repeat(table, np.diff(ends.round(), prepend=0).astype(int), axis=1)
    return table[0], table[1], _normal_scores(table[2:])
