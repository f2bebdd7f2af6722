"""One maximisation problem, with its two algorithms: EM and Newton's method."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from .._likelihood import marginal
from .._likelihood.blocks import COLLAPSED
from .._likelihood.kernel import Kernel
from .._likelihood.kernels.row_kernel import QuadratureKernel
from .._likelihood.layout import Layout, Runs
from .._likelihood.mixing import MIXINGS, Mixing
from .._likelihood.parameters import Parametrization
from .._runtime import pulse
from .._types import Array
from .newton import Objective, Region, maximize
from .tuning import PROFILE_STEPS

_COSTLY_CELLS = 80_000  # an evaluation of this size takes longer than the Python around it
_REMEMBERED = 8  # evaluations: enough to return to the start of a Newton run
_BUFFER = 256  # NumPy copies broadcast rows that are shorter than its buffer, by default 8192


@dataclass(frozen=True)
class Problem(Objective):
    """A kernel under a mixing distribution with K components."""

    kernel: Kernel
    k: int
    bounds: Array  # of the shape parameters, a row each; equal ends fix one
    mixing: Mixing = MIXINGS["np"]

    @classmethod
    def of(cls, parameters: Parametrization, kernel: Kernel) -> Problem:
        kernel = kernel.with_gaussian(parameters.mixing.gaussian)
        return cls(kernel, parameters.k, parameters.bounds, parameters.mixing)

    def under(self, mixing: str, k: int) -> Problem:
        """The same data with another mixing distribution."""
        other = MIXINGS[mixing]
        return Problem(self.kernel.with_gaussian(other.gaussian), k, self.bounds, other)

    def refined(self, x: Array) -> Problem:
        return self.on(self.kernel.refined(x))

    @property
    def rough(self) -> Problem:
        """With the fewest quadrature nodes, if there are any."""
        return self.on(self.kernel.rough)

    @property
    def by_quadrature(self) -> bool:
        return isinstance(self.kernel, QuadratureKernel)

    @property
    def layout(self) -> Layout:
        return self.kernel.layout

    @property
    def has_limits(self) -> bool:
        return bool(self.kernel.response.constraints)

    @property
    def cost(self) -> int:
        """The work of one EM iteration for one run."""
        return self.k * self.kernel.em_cost

    @property
    def costly(self) -> bool:
        return self.k * self.kernel.cells > _COSTLY_CELLS

    @property
    def free_shapes(self) -> Array:
        return self.bounds[:, 0] < self.bounds[:, 1]

    @property
    def free_lmbda(self) -> bool:
        return bool(self.free_shapes[:1].any())

    def shape_grid(self, i: int, size: int) -> Array:
        """Even steps across one shape parameter's bounds; one value if it is fixed."""
        return np.unique(np.linspace(self.bounds[i, 0], self.bounds[i, 1], size))

    def on(self, kernel: Kernel) -> Problem:
        return replace(self, kernel=kernel)

    def held_at(self, lmbda: float) -> Problem:
        return replace(self, bounds=np.vstack([[lmbda, lmbda], self.bounds[1:]]))

    def collapsed(self, x: Array) -> Array:
        """Whether σ has gone to 0, where the likelihood has no maximum."""
        if not self.layout.n_scale:
            return np.zeros(x.shape[:-1], dtype=bool)
        low = self.layout.log_sigma(x)[..., 0] < self.kernel.log_sigma_floor + 1
        low = low | (self.kernel.least_sigma(x) < COLLAPSED)
        return low & self.kernel.response.has_density

    def unresolved(self, x: Array) -> Array:
        """Whether a point is so many σ out that rounding error decides the likelihood."""
        far = np.abs(self.layout.points(x)).max(-1) > 1e14 * self.kernel.eta_unit(x)
        return far & self.kernel.response.has_density & bool(self.layout.n_shape)

    def region(self, k: int, hold_lmbda: bool = False) -> Region:
        layout = self.layout
        size = layout.size(k)
        lower, upper, free = np.full(size, -np.inf), np.full(size, np.inf), np.ones(size, bool)
        if layout.n_scale:
            layout.log_sigma(lower)[:] = self.kernel.log_sigma_floor
        layout.sigma_offsets(lower)[:], layout.sigma_offsets(upper)[:] = (
            -layout.offset_bound,
            layout.offset_bound,
        )
        for block in layout.error_blocks:
            layout.values(lower, block)[:], layout.values(upper, block)[:] = block.bounds
        layout.shape(lower)[:], layout.shape(upper)[:] = self.bounds.T
        layout.shape(free)[:] = self.free_shapes
        if hold_lmbda:
            layout.shape(free)[:1] = False
            layout.shape(lower)[:1], layout.shape(upper)[:1] = -np.inf, np.inf
        if (basis := self.mixing.point_basis(k)) is None:
            return Region(np.eye(size)[:, free], lower, upper)
        free[layout.n_common :] = False
        together = layout.points(np.eye(size)) @ basis
        return Region(np.hstack([np.eye(size)[:, free], together]), lower, upper)

    # Newton's objective subtracts G·(Σ masses - 1), which makes the masses sum
    # to 1 at every maximum without a constraint.

    def value(self, x: Array) -> Array:
        x = self._normalized(x)
        known = self._remembered(x)
        return known[0] if known and np.isfinite(known[0][0]) else marginal.loglike(self.kernel, x)

    def value_ahead(self, x: Array) -> Array:
        if self.costly and len(x) == 1:
            self.derivatives(x)
        return self.value(x)

    def scored(self, x: Array) -> Runs:
        """Solutions from elsewhere, with their log-likelihoods here."""
        x = self.kernel.feasible(x)
        return Runs(x, self.value(x), np.zeros(len(x), dtype=bool))

    def _remembered(self, x: Array, shapes: bool = False) -> tuple[Array, Array, Array] | None:
        """The derivatives at one vector, if a recent costly evaluation was at the same one."""
        for at, with_shapes, found in self.kernel.memo.get("derivatives", ()):
            same = at.shape == x.shape and np.allclose(at, x, rtol=1e-14, atol=1e-14)
            if same and with_shapes >= shapes:
                return deepcopy(found)
        return None

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        x, shapes = self._normalized(x), bool(self.free_shapes.any())
        if (known := self._remembered(x, shapes)) is None:
            known = marginal.derivatives(self.kernel, x, shapes)
            if self.costly and len(x) == 1:
                earlier = self.kernel.memo.get("derivatives", ())[: _REMEMBERED - 1]
                self.kernel.memo["derivatives"] = (x, shapes, deepcopy(known)), *earlier
        llf, score, hessian = known
        layout, n_groups = self.layout, self.kernel.design.freq.sum()
        if layout.n_mass_coef:  # adding a constant to all the log odds does nothing: fix it
            for places in layout.components(np.arange(x.shape[1])).T[layout.n_own :]:
                hessian[:, places[:, None], places] -= n_groups / len(places) ** 2
            return llf, score, hessian
        expected = n_groups * np.exp(layout.log_masses(x))
        layout.log_masses(score)[:] -= expected
        layout.log_masses(np.einsum("bii->bi", hessian))[:] -= expected
        return llf, score, hessian

    def group_scores(self, x: Array) -> Array:
        """Each group's share of that objective's score at one vector (G × its size)."""
        layout, scores = self.layout, marginal.group_scores(self.kernel, x)
        layout.log_masses(scores)[:] -= np.exp(layout.log_masses(x)) * (not layout.n_mass_coef)
        return scores

    def _normalized(self, x: Array) -> Array:
        x = x.copy()
        log_masses = self.layout.log_masses(x)
        log_masses -= np.logaddexp.reduce(log_masses, axis=1, keepdims=True)
        return x

    def units(self, x: Array) -> Array:
        layout, units, unit = self.layout, np.ones(x.shape), self.kernel.eta_unit(x)[:, None]
        fixed, random = self.kernel.design.parts[0]  # a hurdle's logit has unit 1
        layout.coef(units)[:, fixed], layout.effects(units)[..., random] = unit, unit[..., None]
        layout.factor_entries(units)[:] = unit
        return units

    def repair(self, x: Array, trial: Array) -> Array | None:
        if self.costly or self.layout.gaussian:  # then an EM step costs more than it saves
            return None
        return self.em(self.kernel.feasible(self._normalized(trial)), 1).x

    def limits(self, x: Array, step: Array) -> tuple[Array, Array] | None:
        return self.kernel.limits(x, step)

    @np.errstate(all="ignore")  # which also restores the buffer's size
    def newton(
        self,
        x: Array,
        maxiter: int,
        tol: Array | float,
        hold_lmbda: bool = False,
        margin: float = np.inf,
        known: float = -np.inf,
    ) -> Runs:
        np.setbufsize(_BUFFER)
        region = self.region(self.layout.k(x), hold_lmbda)
        # With λ held, at whatever value, the objective skips the derivatives in it.
        objective = self.held_at(0.0) if hold_lmbda and self.free_lmbda else self
        runs = maximize(objective, x, region, maxiter, tol, margin, known)
        runs.x = self.layout.tidy(runs.x)
        runs.converged &= ~self.unresolved(runs.x)
        return runs

    @np.errstate(all="ignore")  # also runs in workers; failed runs end at -inf
    def em(self, x: Array, iterations: int, tol: float = 0.0, source: Array | None = None) -> Runs:
        """Run EM at fixed shape parameters until an iteration gains less than ``tol``.

        The first E-step is taken at ``source`` if given, which carries a
        solution from one λ to another.
        """
        np.setbufsize(_BUFFER)
        runs = Runs(x.copy(), np.full(len(x), -np.inf), np.zeros(len(x), dtype=bool))
        cells = self.kernel.em_cells(self.layout.k(x))
        for part in marginal.batches(len(x), cells):
            origin = None if source is None else source[part]
            deque(self.em_steps(runs[part], iterations, tol, origin), maxlen=0)
        runs.llf[~np.isfinite(runs.llf + runs.x.sum(1))] = -np.inf
        return runs

    def em_steps(
        self, runs: Runs, iterations: int, tol: float, source: Array | None = None
    ) -> Iterator[None]:
        """Update ``runs`` in place, pausing at the start and after each iteration."""
        kernel, layout, freq = self.kernel, self.layout, self.kernel.design.freq
        basis = self.mixing.point_basis(self.k)
        x, live = runs.x.copy(), np.arange(len(runs))
        summaries = kernel.summaries(x)
        origin = x if source is None else source
        densities = kernel.densities(
            origin, summaries if source is None else kernel.summaries(origin)
        )
        weights, llf = marginal.e_step(kernel, origin, densities)
        if source is None:
            runs.llf[:] = llf
        yield
        for _ in range(iterations):
            pulse()
            weights[~np.isfinite(llf)] = 1 / layout.k(x)
            weights *= freq
            if basis is None:
                marginal.mass_step(kernel, x, weights)
            weights, llf = marginal.e_step(kernel, x, kernel.m_step(x, weights, summaries, basis))
            going = ~(np.abs(llf - runs.llf[live]) < tol)
            runs[live] = Runs(x, llf, ~going)
            yield
            if not going.any():
                break
            if going.mean() < 0.8:  # copying costs more than a few idle runs
                x, live, weights, llf = x[going], live[going], weights[going], llf[going]
                summaries = [array[going] for array in summaries]

    def warm_start(self, x: Array, lmbdas: Array) -> Array:
        """Starts at other values of λ that keep the posteriors of ``x``."""
        moved = x.copy()
        moved[:, self.layout.i_lmbda] = lmbdas
        return self.em(self.kernel.feasible(moved), 1, source=x).x

    def follow(self, x: Array, lmbdas: Array, tol: float) -> Runs:
        """The maxima at other values of λ on the same ridge as the vector ``x``."""
        starts = self.warm_start(np.tile(x, (len(lmbdas), 1)), lmbdas)
        return self.newton(starts, PROFILE_STEPS, tol, hold_lmbda=True)
