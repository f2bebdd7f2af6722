"""Tests on a fit's residuals, whose errors are clustered."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._likelihood.design import Design
from ..._types import Array
from .extended_model import Test


def _t_test(value: float, variance: float, n_clusters: float) -> Test:
    statistic = value**2 / (variance * n_clusters / (n_clusters - 1) + 1e-300)
    return Test(float(statistic), 1, float(special.fdtrc(1, n_clusters - 1, statistic)))


def equal_means(y: Array, fitted: Array, counts: Array, clusters: Array | None) -> Test:
    """Test that the fitted values have the mean of ``y``; for a response of one sign, by ratio.

    The fitted values are taken as known, which is conservative: estimated from the same data,
    they follow the mean of ``y``.
    """
    weights = counts / counts.sum()
    observed, expected = weights @ y, weights @ fitted
    if y.min() >= 0 and min(observed, expected) > 0:
        value, errors = np.log(expected / observed), y / observed - fitted / expected
    else:
        value, errors = expected - observed, (y - observed) - (fitted - expected)
    if clusters is None:
        return _t_test(value, float(weights @ errors**2 / counts.sum()), counts.sum())
    sums = np.bincount(clusters, weights * errors)
    return _t_test(value, float(sums @ sums), len(np.unique(clusters)))


class Lagged(NamedTuple):
    """Residuals beside those of the row before them in their group."""

    earlier: Array
    later: Array
    chance: float  # the slope of the later on the earlier that independent errors would give
    correlation: float  # beyond that
    test: Test


def serial_correlation(
    design: Design, residuals: Array, z: Array, x: Array, follows: Array
) -> Lagged | None:
    """Test that the errors of a group's adjacent rows are uncorrelated; None if too few can tell.

    The residuals are first regressed on ``z`` (q × n) within each group, and on ``x`` (p × n),
    so that neither the random effects nor the covariates' shape can pass for correlation. That
    leaves adjacent residuals with a known negative covariance, which is allowed for. A row is
    paired with the one before it if it ``follows`` that, and is left out if its ``z`` is 0.
    """
    gram = design.sum(z[:, None] * z).transpose(2, 0, 1)
    inverse = np.linalg.pinv(gram, rcond=1e-10, hermitian=True)
    solved = np.einsum("ijn,jn->in", design.spread(inverse.transpose(1, 2, 0)), z)

    def within(values: Array) -> Array:
        return values - np.einsum(
            "min,in->mn", design.spread(design.sum(values[:, None] * z)), solved
        )

    residuals, x = within(residuals[None])[0], within(x)
    x = x[np.sum(x**2, axis=1) > 1e-8 * design.n_rows]
    residuals = residuals - np.linalg.lstsq(x @ x.T, x @ residuals, 1e-10)[0] @ x
    present = np.asarray(z.any(0))
    df = design.sum(present * 1.0) - np.einsum("gij,gji->g", inverse, gram).round()
    usable = design.spread(df >= 2) & present
    paired = usable & np.roll(usable, 1) & follows
    if (n_groups := np.sum(df >= 2)) < 2 or not paired.any():
        return None
    variances = design.spread(design.sum(residuals**2) / np.maximum(df, 1))
    leverages = np.sum(np.roll(z, 1, axis=1) * solved, axis=0)
    excess = (residuals * np.roll(residuals, 1) + leverages * variances) * paired
    # Each group is scaled by its own variance, so that a few noisy ones cannot decide the test.
    sums = design.sum(excess / (variances + 1e-300))[df >= 2]
    test = _t_test(sums.sum(), np.sum((sums - sums.mean()) ** 2), n_groups)
    scaled = residuals / np.sqrt(variances[usable].mean() + 1e-300)
    chance = -np.sum(leverages[paired]) / np.sum(1 - np.sum(z * solved, axis=0)[paired])
    earlier, later = np.roll(scaled, 1)[paired], scaled[paired]
    return Lagged(earlier, later, float(chance), sums.sum() / paired.sum(), test)
