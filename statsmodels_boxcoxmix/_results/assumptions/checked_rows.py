"""The rows on which a fit's assumptions are checked: all of them, or a sample of many."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._fitting.problem import Problem
from ..._inference.prediction.predictor import Predictor
from ..._likelihood.design import Design
from ..._likelihood.kernel import Kernel
from ..._types import Array
from ..members.prediction_members import PredictionMembers

_ENOUGH_ROWS = 5000  # to find a fault that is large enough to matter
_ENOUGH_GROUPS = 250
_RUN = 4  # adjacent rows are sampled together, so that serial correlation shows


class CheckedRows(NamedTuple):
    """Everything is in order of group, and then of any time."""

    problem: Problem
    predictor: Predictor  # over the mixing distribution, or with fixed effects at their estimates
    places: Array  # of the rows in the data
    follows: Array  # whether each row comes straight after the one before it, in the same group
    clusters: Array | None  # of the groups, if the user named any
    share: float  # of the fit's rows
    whole: Design  # of the same groups, with all their rows
    whole_exog: Array
    whole_weights: Array

    @property
    def design(self) -> Design:
        return self.problem.kernel.design

    @property
    def counts(self) -> Array:
        """How many observations each row stands for."""
        design = self.design
        return design.row_freq if design.repeats is None else design.row_freq * design.repeats

    def group_means(self) -> Array:
        """The covariates' means over all of each group's rows (p × G)."""
        sums = self.whole.sum(self.whole_exog.T * self.whole_weights)
        return sums / (self.whole.sum(self.whole_weights) + 1e-300)


def _some_groups(design: Design, wanted: int, rng: np.random.Generator) -> Array:
    count = max(design.n_groups * wanted // design.n_rows, _ENOUGH_GROUPS)
    return np.sort(rng.choice(design.n_groups, min(count, design.n_groups), replace=False))


def _some_rows(design: Design, wanted: int, rng: np.random.Generator) -> Array:
    """Whether to keep each row. Only large groups lose any, and none loses its first."""
    most = max(wanted / design.n_groups, 20)
    draws = rng.random(design.n_rows // _RUN + 1).repeat(_RUN)[: design.n_rows]
    kept = draws * design.spread(design.sizes) < most
    kept[design.starts] = True
    return kept


def _with_rows(kernel: Kernel, rows: Array, sizes: Array) -> Kernel:
    """The same groups, with these rows of theirs."""
    design = kernel.design.taken(rows, slice(None), sizes, kernel.design.freq)
    values = {name: column[rows] for name, column in kernel.rows.items()}
    return replace(kernel, design=design, rows=values)


def _clusters(res: PredictionMembers) -> Array | None:
    """Each group's cluster; of two ways of clustering, the one with fewer clusters."""
    if (ways := res._estimate.settings.clusters) is None:
        return None
    codes, freq = ways[ways.max(1).argmin()], res._problem.kernel.design.freq
    # They belong to the searched data, in which repeated rows may have been written out.
    return codes if len(codes) == len(freq) else codes[np.cumsum(freq).astype(int) - 1]


def checked_rows(res: PredictionMembers) -> CheckedRows:
    """Large data are sampled, with a fixed seed, so that the checks add little to a fit's time."""
    kernel, predictor = (
        res._problem.kernel,
        res._own_rows(marginal=not res._parameters.mixing.conditional),
    )
    n, clusters, rng = kernel.design.n_rows, _clusters(res), np.random.default_rng(0)
    places, wanted = np.arange(n)[res.model._arranged[1]], max(_ENOUGH_ROWS, n // 40)
    if n > 1.5 * wanted:
        groups = _some_groups(kernel.design, wanted, rng)
        kernel, places = kernel.take(groups), places[kernel.design.take(groups, None)[1]]
        clusters = None if clusters is None else clusters[groups]
    if (times := res._sample.data.extras.get("time")) is not None:
        groups = kernel.design.spread(np.arange(kernel.design.n_groups))
        order = np.lexsort((times[places], kernel.rows.get("inner", groups), groups))
        kernel, places = _with_rows(kernel, order, kernel.design.sizes), places[order]
    whole, whole_exog = kernel.design, predictor.exog[places]
    weights = kernel.rows.get("weights", np.ones(whole.n_rows))
    weights = weights if whole.repeats is None else weights * whole.repeats
    follows = np.ones(whole.n_rows, dtype=bool)
    follows[whole.starts] = False
    if whole.n_rows > 1.5 * wanted:
        kept = _some_rows(whole, wanted, rng)
        sizes, rows = np.add.reduceat(kept * 1, whole.starts), np.flatnonzero(kept)
        kernel, places = _with_rows(kernel, rows, sizes), places[rows]
        follows = (follows & np.roll(kept, 1))[rows]
    problem, share = res._problem.on(kernel.rough), len(places) / n
    return CheckedRows(
        problem, predictor[places], places, follows, clusters, share, whole, whole_exog, weights
    )
