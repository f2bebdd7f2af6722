"""A fit's residuals beside the ones before them, to test and to draw serial correlation."""

from dataclasses import replace

import numpy as np

from ..._families.exponential import Exponential
from ..._families.hurdle import Hurdle
from ..._inference.assumptions.residual_tests import Lagged, serial_correlation
from ..._likelihood.errors.error_blocks import Visits
from ..._likelihood.errors.group_errors import GroupErrors
from ..._types import Array
from ..members.prediction_members import PredictionMembers
from .checked_rows import CheckedRows


def _standardized(res: PredictionMembers, rows: CheckedRows, columns: Array) -> Array:
    """The residuals and then the ``columns``, scaled so that the model's errors are alike."""
    kernel, x = rows.problem.kernel, res._estimate.x
    y, response, weights = kernel.rows["y"], kernel.response, kernel.rows.get("weights", 1.0)
    if response.plain:  # the groups' effects can stay in, since a regression will remove them
        errors = GroupErrors(kernel.layout, kernel.design, kernel.rows).within_groups(x[None])
        return errors.whiten(np.vstack([rows.predictor.latent_residuals(y), columns])[None])[0]
    own = res._own_rows()[rows.places]
    if not isinstance(response, Exponential):
        # A zero under a hurdle says nothing of the error.
        scales = np.sqrt(weights) * (y > 0 if isinstance(response, Hurdle) else 1)
        return np.vstack([np.nan_to_num(own.latent_residuals(y)), columns]) * scales
    mean, step = own.mean(), 1e-4 * response.eta_unit(kernel.layout.psi(x))
    moved = replace(
        own, rows=own.rows | {"offset": own.rows.get("offset", 0) + np.full(len(y), step)}
    )
    variance = response.row_variance(mean, kernel.layout.log_sigma(x).sum()) / weights
    return np.vstack([y - mean, columns * (moved.mean() - mean) / step]) / np.sqrt(
        variance + 1e-300
    )


def lagged_residuals(
    res: PredictionMembers, rows: CheckedRows, curves: list[Array]
) -> Lagged | None:
    """None where rows have no order, or their covariance is free. ``curves`` are allowed for."""
    design = rows.design
    if not design.grouped or design.repeats is not None or res._parameters.layout.block(Visits):
        return None
    fixed, random = design.parts[0]
    z = np.ones((1, design.n_rows)) if design.z is None else design.z[random]
    every = _standardized(res, rows, np.vstack([z, design.x[fixed], *curves]))
    (residuals,), z, x = np.split(every, [1, 1 + len(z)])
    return serial_correlation(design, residuals, z, x, rows.follows)
