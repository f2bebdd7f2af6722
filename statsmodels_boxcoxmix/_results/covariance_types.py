"""The same fit under another ``cov_type``."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._fitting.problem import Problem
from .._inference.estimate import finished


@np.errstate(all="ignore")
def with_covariance(res: Any, cov_type: str, use_t: bool | None, cov_kwds: dict[str, Any]) -> Any:
    """New results, as ``fit`` would have given them with these arguments."""
    model, own = res.model, res._estimate
    asked = model._request(
        cov_type=cov_type, cov_kwds=cov_kwds, use_t=res.use_t if use_t is None else use_t
    ).settings
    names = "cov_type", "use_t", "n_clusters", "n_other_clusters", "use_correction"
    names += "df_correction", "clusters", "cluster_labels"
    settings = replace(own.settings, **{name: getattr(asked, name) for name in names})
    problem = Problem.of(res._parameters, model._search_kernel).refined(own.x)
    estimate = finished(res._parameters, problem, settings, own.best, own.path)
    fit = type(res)(model, replace(estimate, others=own.others, flags=list(own.flags)))
    fit._grid, fit._rivals = res._grid, res._rivals
    return fit._wrapped()
