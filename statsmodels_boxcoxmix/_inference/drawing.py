"""Responses drawn from a fitted model, on its own rows."""

import numpy as np
from scipy import special

from .._likelihood import marginal
from .._likelihood.errors.error_covariance import Independent
from .._likelihood.errors.group_errors import GroupErrors
from .._likelihood.kernel import Kernel
from .._types import Array


def _with_gaussian_part(kernel: Kernel, x: Array, points: Array, rng: np.random.Generator) -> Array:
    """Normal effects about ``points``. Those that leave a link's domain are drawn again."""
    layout, design = kernel.layout, kernel.design
    effects, again = points.copy(), np.ones(design.n_groups, dtype=bool)
    for _ in range(100):
        noise = rng.standard_normal((layout.n_effects, again.sum()))
        effects[:, again] = points[:, again] + layout.factor(x) @ noise
        eta = design.predictor(0, layout.coef(x), effects[None])[0] + kernel.rows.get("offset", 0.0)
        outside = np.zeros(design.n_rows)
        for constraint in kernel.response.constraints:
            outside += constraint.margin(eta, list(layout.shape(x))) <= 0
        if not (again := design.sum(outside) > 0).any():
            break
    return effects


def _draw_effects(kernel: Kernel, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each group's component and its effects (q × G). Fixed effects keep their estimates."""
    layout, design = kernel.layout, kernel.design
    if kernel.conditional:
        return np.zeros(design.n_groups, dtype=int), kernel.group_effects(x[None])[0]
    cumulative = np.exp(marginal.log_priors(layout, design, x)).cumsum(0)
    chosen = (cumulative[:-1] / cumulative[-1] <= rng.random(design.n_groups)).sum(0)
    effects = layout.effects(x)[chosen].T
    if layout.gaussian:
        effects = _with_gaussian_part(kernel, x, effects, rng)
    return chosen, effects


@np.errstate(all="ignore")
def draw_response(kernel: Kernel, x: Array, rng: np.random.Generator) -> Array:
    """A response in the kernel's order of rows, with new random effects."""
    layout, design, response = kernel.layout, kernel.design, kernel.response
    chosen, effects = _draw_effects(kernel, x, rng)
    etas = [eta[0] for eta in design.predictors(layout.coef(x), effects[None])]
    etas[0] += kernel.rows.get("offset", 0.0)
    errors = GroupErrors(layout, design, kernel.rows)
    if errors.inner:
        etas[0] += errors.draw_inner_effects(x, rng)
    log_sigma = layout.row_log_sigmas(x, design.error_covariates)
    log_sigma = log_sigma + design.spread(layout.sigma_offsets(x)[chosen].sum(1))
    cases = response.cases(etas, log_sigma, list(layout.shape(x)), kernel.rows)
    if isinstance(correlation := errors.correlation(x[None]), Independent):
        return response.draw(cases, rng)
    # Through their probabilities, correlated errors stay within the transformation's range.
    return response.to_raw(response.ppf(special.ndtr(correlation.draw(rng)), cases), cases)
