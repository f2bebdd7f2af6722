"""How much each group moves the estimates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from .._inference import deletion, information
from .._runtime import progress
from .._saving import Saved
from .._types import Array
from . import companions
from .members.error_members import ErrorMembers


@dataclass(frozen=True, repr=False)
class GroupInfluence(Saved):
    """
    What leaving out each group does; without groups, each row. Get one from ``get_influence``.

    Attributes
    ----------
    dfbeta : DataFrame
        The mean intercept and the coefficients, less their values without the
        group. λ is held, so that they stay on one scale.
    dfbetas : DataFrame
        The same, in standard errors.
    distance : Series
        Cook's distance: the squared length of `dfbeta` in the estimates'
        covariance, over their number. That covariance leaves out the default
        errors' allowance for dependence, which an influential group enlarges.
    d_lmbda : Series or None
        An estimated λ, less its value without the group.
    refitted : Series
        Whether the group was left out and the model refitted, as the most
        influential are. The others have one Newton step.
    """

    dfbeta: pd.DataFrame
    dfbetas: pd.DataFrame
    distance: pd.Series
    d_lmbda: pd.Series | None
    refitted: pd.Series

    @property
    def d_params(self) -> pd.DataFrame:
        """`dfbeta`, under the name that statsmodels' likelihood models use."""
        return self.dfbeta

    @property
    def cooks_distance(self) -> tuple[Array, Array]:
        """As in statsmodels: `distance`, and the confidence region that it reaches, as a tail."""
        distance, count = self.distance.to_numpy(), self.dfbeta.shape[1]
        return distance, stats.chi2.sf(count * distance, count)

    def summary_frame(self) -> pd.DataFrame:
        """
        All the measures.

        Returns
        -------
        DataFrame
            One row a group: ``dfb_`` and each name for `dfbetas`, ``cooks_d``,
            any ``d_lmbda``, and ``refitted``.
        """
        own = {"cooks_d": self.distance, "d_lmbda": self.d_lmbda, "refitted": self.refitted}
        own = {name: values.to_numpy() for name, values in own.items() if values is not None}
        return self.dfbetas.add_prefix("dfb_").assign(**own)

    def __repr__(self) -> str:
        most = f"{self.distance.max():.3g}, of {self.distance.idxmax()}"
        return f"<GroupInfluence: {len(self.distance)} groups; largest Cook's distance {most}>"


@np.errstate(all="ignore")
def by_group(res: ErrorMembers) -> GroupInfluence:
    parameters, x, layout = res._parameters, res._estimate.x, res._parameters.layout

    def estimates(x: Array) -> Array:  # the intercept less its large constant, to keep digits
        points = parameters.random_coefficients(x, list(layout.effects(x).T))[0]
        mean = np.average(points, weights=np.exp(layout.log_masses(x)))
        return np.append(mean, parameters.outward(x)[parameters.where("coef")])

    jacobian = approx_fprime(x, estimates, centered=True).reshape(-1, len(x))

    def covariance(joint: Array) -> Array:
        return jacobian @ information.conditional(layout, joint) @ jacobian.T

    joint = companions.joint_covariance(res, widened=True)
    errors = np.sqrt(np.diag(covariance(joint)))
    if res.cov_type == "auto":  # a group that widened the errors would hide its own distance
        joint = res._estimate.joint + companions.added_for_mixing(res)
    scaled_covariance = np.nan_to_num(covariance(joint) / np.outer(errors, errors))
    precision = np.linalg.pinv(scaled_covariance, hermitian=True)

    def distances(changes: Array) -> Array:
        scaled = np.nan_to_num(changes / errors)
        return (scaled @ precision * scaled).sum(1) / len(errors)

    held = res._problem.held_at(x[layout.i_lmbda]) if res._has_profile else res._problem
    changes = deletion.first_steps(held, x) @ jacobian.T
    moves = deletion.first_steps(res._problem, x)[:, layout.i_lmbda] if res._has_profile else None
    scores = [distances(changes)] if moves is None else [distances(changes), np.abs(moves)]
    chosen = deletion.worth_refitting(held, scores)
    with progress("Leaving out groups", None, len(chosen)) as tick:
        for group in chosen:
            changes[group] = estimates(x) - estimates(deletion.without(held, x, group))
            if moves is not None:
                moves[group] = (x - deletion.without(res._problem, x, group))[layout.i_lmbda]
            tick()
    index = res._group_index
    table = pd.DataFrame(changes, index, ["Intercept", *parameters.coef_names])
    return GroupInfluence(
        table,
        table / errors,
        pd.Series(distances(changes), index, name="cooks_d"),
        None if moves is None else pd.Series(moves, index, name="d_lmbda"),
        pd.Series(np.isin(np.arange(len(index)), chosen), index, name="refitted"),
    )
