"""How far a mixture lies from the unrestricted NPML (Lindsay, 1983)."""

import numpy as np
from scipy import special

from .._likelihood import marginal
from .._likelihood.kernel import Kernel
from .._types import Array

_STEPS = 4  # to the error of the largest group's effect, which is the width of a peak
_POINTS = 101, 2001  # the fewest and the most on the grid


def _ratios(kernel: Kernel, x: Array, points: Array) -> Array:
    """The log of the mean over groups of each point's likelihood over the mixture's."""
    total = np.full(len(points), -np.inf)
    for block in kernel.blocks:
        own = marginal.varying_loglikes(block, x[None])[0] - np.log(block.design.freq)
        for some in marginal.batches(len(points), block.cells):
            probe = kernel.layout.with_mixture(x, points[some, None], np.ones(len(points[some])))
            ratios = np.nan_to_num(block.densities(probe[None]).varying[0] - own, nan=-np.inf)
            total[some] = np.logaddexp(total[some], special.logsumexp(ratios, axis=1))
    return total - np.log(kernel.design.freq.sum())


@np.errstate(all="ignore")
def gradient_function(kernel: Kernel, x: Array) -> tuple[Array, Array]:
    """Intercepts, ascending, and log(1 + D / G), as D itself can overflow.

    D is the rate at which moving mass to an intercept would raise ``llf``.
    """
    effects, own = kernel.group_effects(x[None])[0, 0], kernel.layout.points(x)
    low, high = np.nanmin(effects), np.nanmax(effects)
    width = kernel.eta_unit(x) / np.sqrt(
        kernel.design.counts.max() * np.max(kernel.rows.get("weights", 1))
    )
    margin = 0.0 if kernel.response.plain else max(high - low, 4 * kernel.eta_unit(x))
    count = int(np.clip(_STEPS * (high - low + 2 * margin) / width, *_POINTS))
    points = np.linspace(low - margin, high + margin, count)
    # A group with no events does best far out, and a lone one only at its own effect.
    far = np.outer([-1, 1], [2, 4, 8]).ravel() * margin + (low + high) / 2
    ranked = np.sort(effects[np.isfinite(effects)])[:: 1 + len(effects) // 200]
    points = np.unique([*points, *own, *far, *ranked])
    if kernel.response.constraints:
        alone = np.tile(x, (len(points), 1)), points[:, None, None], np.ones((len(points), 1))
        probes = kernel.layout.with_mixture(*alone)
        points = points[(kernel.feasible(probes.copy()) == probes).all(1)]
    ratios = _ratios(kernel, x, points)
    for _ in range(3):  # close in on the highest peaks
        padded = np.pad(ratios, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((ratios >= padded[:-2]) & (ratios >= padded[2:]))
        peaks = peaks[np.argsort(-ratios[peaks])[:4]]
        ends = points[np.clip([peaks - 1, peaks + 1], 0, len(points) - 1)]
        finer = np.linspace(ends[0], ends[1], 10)[1:-1].ravel()
        points, order = np.unique(np.append(points, finer), return_index=True)
        ratios = np.append(ratios, _ratios(kernel, x, finer))[order]
    return points, ratios


def optimality_gap(log_ratios: Array, n_groups: float) -> float:
    """The most that any mixing distribution can add to ``llf``, by Jensen's inequality."""
    return float(n_groups * max(log_ratios.max(), 0))
