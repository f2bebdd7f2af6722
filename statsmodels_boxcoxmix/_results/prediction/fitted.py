"""What a mixture fit computes from its rows and can keep without them."""

import numpy as np
import pandas as pd

from ..._fitting import history
from ..._inputs.sample import Sample
from ..members.group_members import GroupMembers


def forget_rows(res: GroupMembers, sample: Sample) -> None:
    """Put a fit and its companions on a sample without rows, keeping what predictions need."""
    grouped = sample.labels is not None
    for fit in [res, *(fit for _, fit in res._companions if fit is not None)]:
        fit._masses  # noqa: B018
        if grouped:
            fit._keep_for_forecasts()
        by_row = [] if grouped else ["_weights", "_effects"]
        for name in ("_problem", "_profiler", "_fitted", "_untransformed", *by_row):
            fit.__dict__.pop(name, None)
        fit.model = fit.model._with_sample(sample)


def history_table(res: GroupMembers) -> pd.DataFrame:
    estimate = res._estimate
    with np.errstate(all="ignore"):
        if estimate.path is None:
            estimate.path = history.approach(res._problem, estimate.best, estimate.settings.maxiter)
        points = np.array([res._parameters.mass_points(x) for x in estimate.path.x])
    points = points[:, np.argsort(points[-1], kind="stable")]
    points[-1] = res.mass_points
    table = pd.DataFrame(points, columns=[f"mass_point[{k}]" for k in range(res.k_mass)])
    table.insert(0, "disparity", -2 * estimate.path.llf)
    return table.rename_axis("iteration")
