"""The kernel of fixed effects: the density of a transformed response's residuals within groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array
from ..kernel import Densities, Kernel, Posterior, Terms
from .summary_kernel import SummaryKernel


@dataclass(frozen=True)
class WithinKernel(SummaryKernel):
    """Each group spends one observation on its intercept, and its rows share that loss.

    A row's log Jacobian therefore counts ``1 - h`` times, where h is its leverage on the group's
    intercept. Counting it in full would bias λ wherever a group's size depends on its level.
    """

    conditional = True

    def _twin(self) -> Kernel:
        raise TypeError("Fixed effects have no Gaussian spread.")

    @property
    def em_cost(self) -> int:
        return max(self.design.n_groups, self.layout.n_coef**2)

    @property
    def block_rows(self) -> int:
        return 4 * super().block_rows

    @cached_property
    def counts(self) -> Array:
        return self.design.counts - 1

    @cached_property
    def _shares(self) -> Array:
        return 1 - self.rows.get("weights", 1.0) / self.design.spread(self.rotation.zz[0, 0])

    def _log_jacobians(self, shape: list[Any]) -> Any:
        return super()._log_jacobians(shape) * self._shares

    def densities(self, x: Array, summaries: list[Any] | None = None) -> Densities:
        varying = np.zeros((len(x), 1, self.design.n_groups))
        return Densities(varying, self.rest(x, summaries or self.summaries(x)))

    def terms(self, x: Array, shapes: bool = True) -> Terms:
        summaries, slopes = self.differentiated(x, shapes)
        score, hessian = self.rest_derivatives(x, summaries, slopes)
        size = len(x), 1, self.layout.n_common + 1
        return Terms(
            self.densities(x, summaries),
            np.zeros((*size, self.design.n_groups)),
            score,
            lambda weights: (hessian.copy(), np.zeros((len(x), 1, *size[1:]))),
        )

    def m_step(
        self, x: Array, weights: Array, summaries: list[Any], basis: Array | None
    ) -> Densities:
        """Least squares within groups, which is the maximum at these shapes."""
        self.layout.coef(x)[:] = summaries[2]
        log_sigma = 0.5 * np.log(summaries[3] / self.total)
        self.layout.log_sigma(x)[:, 0] = np.maximum(log_sigma, self.log_sigma_floor)
        return self.densities(x, summaries)

    def group_effects(self, x: Array) -> Array:
        return self.between(x, self.summaries(x)) * self.rotation.whiten[0]

    def posterior(self, x: Array) -> Posterior:
        """Each group's estimated intercept, with its sampling variance."""
        shifts = (self.group_effects(x) - self.layout.points(x)[..., None])[:, None, None]
        variance = np.exp(2 * self.layout.log_sigma(x))[..., None, None] / self.rotation.zz
        return Posterior(np.zeros(shifts[..., 0, :].shape), shifts, variance)
