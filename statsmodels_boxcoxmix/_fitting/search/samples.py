"""Samples of ever more groups."""

from __future__ import annotations

import numpy as np

from ..._likelihood.kernel import Kernel
from ..._types import Array
from .. import tuning
from ..one_point import one_point_fits
from ..problem import Problem


def _stratified(order: Array, freq: Array, size: int) -> tuple[Array, Array]:
    """Groups at even ranks, and their weights. The tails are taken more densely."""
    n = len(order)
    tail = np.geomspace(1, n / size, max(size // 20, 2)).cumsum()
    edges = np.concatenate([[0], tail, np.linspace(tail[-1], n - tail[-1], size), n - tail, [n]])
    edges = np.unique(edges.round().astype(int))
    shares = np.add.reduceat(freq[order], edges[:-1]) / freq.sum()
    return order[(edges[1:] + edges[:-1]) // 2], shares * len(shares)


def samples(problem: Problem) -> list[Problem]:
    """The problem on ever more groups, ending with all of them.

    Groups are ranked by their residual. That makes each sample typical, keeps
    the outliers in it, and frees the search from the order of rows and labels.
    """
    kernel, n = problem.kernel.with_gaussian(False), problem.kernel.design.n_groups
    size = max(
        tuning.SAMPLE_COST * n // kernel.em_cost, 200, 20 * (problem.layout.n_coef + problem.k)
    )
    key = "samples", min(size, n), problem.bounds.tobytes()
    if key not in kernel.memo:
        kernel.memo[key] = _sampled(kernel, problem.bounds, size)
    levels = [problem.on(problem.kernel.on(own)) for own in kernel.memo[key]]
    return levels if n <= 1.5 * size else [*levels, problem]


def _sampled(kernel: Kernel, bounds: Array, size: int) -> list[Kernel]:
    """Samples from this size up; or, if it is nearly all, all the groups in a fixed order."""
    n, mild = kernel.design.n_groups, np.clip([0.0], *bounds[0]) if len(bounds) else None
    rough = Problem(kernel, 1, np.repeat(bounds.mean(1)[:, None], 2, axis=1))
    if n <= 1.5 * size:
        effects = kernel.group_effects(one_point_fits(rough, mild).x)[0, 0]
        # Rounded, so that ties are broken by the covariates and not by noise.
        keys = np.round([*kernel.design.x_means, effects / (np.ptp(effects) or 1)], 9)
        return [kernel.take(np.lexsort(keys))]
    null = kernel.null(rough.bounds[None, :, 0])
    kernel.layout.shape(null)[:, :1] = 0 if mild is None else mild
    # One M-step ranks well enough, and large data make more costly.
    order = np.argsort(kernel.group_effects(rough.em(null, 1).x)[0, 0])
    steps = int(np.ceil(np.log(n / size) / np.log(tuning.GROWTH)))
    sizes = np.geomspace(size, n, steps + 1)[:-1].round().astype(int)
    return [kernel.take(*_stratified(order, kernel.design.freq, own)) for own in sizes]
