"""Quantile residuals of a transformed normal whose errors are correlated within groups."""

import numpy as np
from scipy import special

from ..._likelihood import marginal
from ..._likelihood.design import Design
from ..._likelihood.gaussian import dot, inverted, times
from ..._likelihood.kernels.covariance_kernel import CovarianceKernel
from ..._types import Array


def _earlier_sums(design: Design, values: Array) -> Array:
    """For each row, the sum over the rows before it in its group."""
    sums = np.cumsum(values, axis=-1) - values
    return sums - design.spread(sums[..., design.starts])


def whitened_residuals(kernel: CovarianceKernel, x: Array) -> Array:
    """The normal score of each whitened row given its group's earlier ones, in the kernel's order.

    Under the model these are independent standard normals (Rosenblatt's transformation).
    """
    layout, design, errors = kernel.layout, kernel.design, kernel.errors.within_groups(x[None])
    z = errors.whiten(np.ones((1, 1, design.n_rows)) if design.z is None else design.z[None])[0]
    residuals, loadings = errors.whiten(kernel.residuals(x[None]))[0], layout.factor(x).T @ z

    # Within a component, the earlier rows predict the Gaussian effects by ridge regression.
    gram = _earlier_sums(design, loadings[:, None] * loadings) + np.eye(len(z))[..., None]
    gains = times(inverted(gram)[0], loadings)
    scores = residuals - dot(gains, _earlier_sums(design, residuals[:, None] * loadings))
    scores /= np.sqrt(1 + dot(gains, loadings))

    # Clipping keeps one far component from costing the running sums their digits.
    log_weights = _earlier_sums(design, -0.5 * np.minimum(scores**2, 1e6))
    priors = marginal.log_priors(layout, design, x)
    log_weights += priors if priors.shape[-1] == 1 else design.spread(priors)
    log_weights = special.log_softmax(log_weights, axis=0)
    if design.repeats is not None:  # whitening has added up the copies of a row
        scores /= np.sqrt(design.repeats)
    below, above = (
        special.logsumexp(log_weights + special.log_ndtr(s), 0) for s in (scores, -scores)
    )
    return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))
