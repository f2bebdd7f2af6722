"""Quantile residuals, each from a prediction that has not seen its row's response."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._inference.prediction.posterior import GroupEffects
from ..._inference.prediction.predictor import Predictor
from ..._likelihood import marginal
from ..._likelihood.kernel import Kernel
from ..._types import Array

_FOLDS = 10
_SEED = 7_340_981  # not one that users are likely to have made their data with
_MOST_DRAWN = 200_000


def _effects_given(kernel: Kernel, x: Array) -> GroupEffects:
    """The posterior of each of a kernel's groups."""
    if kernel.gaussian:
        return GroupEffects.integrated(kernel, x)
    return GroupEffects.on_points(kernel.layout, x, marginal.posterior(kernel, x[None])[0])


def _held_out(res: Any) -> Iterator[tuple[Array, Predictor]]:
    """Sets of rows, each predicted from the rest of its group.

    A group of more than `_FOLDS` rows leaves out several at a time.
    """
    model, x, rows = res.model, res._estimate.x, res._own_rows(marginal=True)
    codes, values = model._rows.codes, model._row_values(model._rows)
    if codes is None:
        yield np.arange(len(rows)), rows
        return
    counts = values.get("counts")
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
            design = res._parameters.design(rows.exog[kept])
            arranged = design.arranged(own, None if counts is None else left[kept])
            kernel = model._kernel_for(arranged, {k: v[kept] for k, v in values.items()})
            effects = _effects_given(kernel.refined(x), x)
            posterior = effects[np.searchsorted(groups, codes[known])]
            yield np.flatnonzero(known), replace(rows[known], posterior=posterior)


@np.errstate(all="ignore")
def _by_row(res: Any, function: Callable[[Predictor, Array], Array]) -> Array:
    y = res._y
    places, parts = zip(*((at, function(rows, y[at])) for at, rows in _held_out(res)), strict=True)
    return np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(places))]


def _normal_scores(chances: Array) -> Array:
    """From the chances below, at and above each response, by the nearer tail."""
    below, at, above = chances
    share = np.random.default_rng(_SEED).random(len(at))
    below, above = below + share * at, above + (1 - share) * at
    nearer = np.clip(np.minimum(below, above), np.finfo(float).tiny, 0.5)
    return np.where(below < above, 1, -1) * special.ndtri(nearer)


def quantile(res: Any) -> Array:
    return _normal_scores(_by_row(res, Predictor.probabilities))


def for_plots(res: Any) -> tuple[Array, Array, Array]:
    """Responses, means and residuals; a row with a frequency weight appears that often."""
    table = _by_row(res, lambda rows, y: np.vstack([y, rows.mean(), rows.probabilities(y)]))
    if (counts := res._own_rows(marginal=True).rows.get("counts")) is not None:
        ends = np.cumsum(counts) * min(1, max(_MOST_DRAWN, len(counts)) / counts.sum())
        table = np.repeat(table, np.diff(ends.round(), prepend=0).astype(int), axis=1)
    return table[0], table[1], _normal_scores(table[2:])
