"""What each group's data say of its random effects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._fitting.problem import Problem
from ..._likelihood import marginal
from ..._likelihood.kernel import Kernel
from ..._likelihood.layout import Layout
from ..._types import Array


@dataclass(frozen=True)
class GroupEffects:
    """Each group's posterior, as a mixture of A *atoms*: points, or normals about them.

    The last axis is the groups', or has length 1 for what they share.
    """

    weights: Array  # A × G
    atoms: Array  # A × q × G
    covariance: Array | None = None  # q × q × G, about every atom
    drift: Array | None = None  # q × d × G: the derivatives of `mean` in the fitted vector
    # q × q × G: the covariance of further effects that the rows do not share with any fitted row,
    # such as those of a new class in a known school. It widens the response's distribution, but
    # is no uncertainty about its mean.
    unseen: Array | None = None

    @classmethod
    def on_points(cls, layout: Layout, x: Array, weights: Array) -> GroupEffects:
        """With no Gaussian effects, from the probabilities of the mass points (K × G)."""
        return cls(weights, layout.effects(x)[..., None])

    @classmethod
    def integrated(cls, kernel: Kernel, x: Array) -> GroupEffects:
        """The posteriors of a kernel's groups."""
        if not (kernel.gaussian or kernel.conditional):
            return cls.on_points(kernel.layout, x, marginal.posterior(kernel, x[None])[0])
        parts = []
        for block in kernel.blocks:
            own, q = block.posterior(x[None]), kernel.layout.n_effects
            weights = marginal.posterior(block, x[None])[0][:, None] * np.exp(own.log_weights[0])
            atoms = kernel.layout.effects(x)[:, None, :, None] + own.shifts[0]
            flat = weights.reshape(-1, weights.shape[-1]), atoms.reshape(-1, q, weights.shape[-1])
            parts.append(flat if own.covariance is None else (*flat, own.covariance[0]))
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def with_drift(self, problem: Problem, x: Array) -> GroupEffects:
        """With `drift`, by forward differences."""
        steps, here = 1e-5 * problem.units(x[None])[0], self.mean
        drift = np.zeros((len(here), len(x), here.shape[1]))
        for j in np.flatnonzero(problem.region(problem.k).directions.any(1)):
            moved = x + steps[j] * (np.arange(len(x)) == j)
            drift[:, j] = (self.integrated(problem.kernel, moved).mean - here) / steps[j]
        return replace(self, drift=np.nan_to_num(drift))

    def derivatives(self, layout: Layout, size: int) -> Array:
        """`drift`; or, for a posterior on mass points, what follows from those points moving."""
        if self.drift is not None:
            return self.drift
        drift = np.zeros((layout.n_effects, size, self.weights.shape[1]))
        for i, places in enumerate(layout.effects(np.arange(size)).T):
            drift[i, places] = self.weights
        return drift

    def with_new_group(self) -> GroupEffects:
        """Estimated fixed effects, followed by that of a new group.

        It is normal, with the estimates' mean, and their variance less what is due to noise.
        """
        assert self.covariance is not None
        count, total = self.weights.shape[1], self.atoms.var(-1, ddof=1, keepdims=True)
        unseen = np.maximum(total - self.covariance.mean(-1, keepdims=True), 0)

        def with_mean(values: Array) -> Array:
            return np.concatenate([values, values.mean(-1, keepdims=True)], axis=-1)

        return GroupEffects(
            with_mean(self.weights),
            with_mean(self.atoms),
            np.concatenate([self.covariance, total / count], axis=-1),
            None if self.drift is None else with_mean(self.drift),
            np.concatenate([0 * self.covariance, unseen], axis=-1),
        )

    def __getitem__(self, groups: Array | slice) -> GroupEffects:
        shared = self.atoms.shape[-1] < self.weights.shape[-1]
        optional = self.covariance, self.drift, self.unseen
        others = (None if a is None else a[..., groups] for a in optional)
        atoms = self.atoms if shared else self.atoms[..., groups]
        return GroupEffects(self.weights[:, groups], atoms, *others)

    @property
    def spread(self) -> Array | None:
        """The covariance of all normal effects about each atom."""
        if self.covariance is None or self.unseen is None:
            return self.unseen if self.covariance is None else self.covariance
        return self.covariance + self.unseen

    @property
    def mean(self) -> Array:
        """q × G."""
        return (self.weights[:, None] * self.atoms).sum(0)

    @property
    def variance(self) -> Array:
        """q × q × G."""
        gaps = self.atoms - self.mean
        between = np.einsum("ag,aig,ajg->ijg", self.weights, gaps, gaps)
        return between if self.covariance is None else between + self.covariance
