"""The likelihood of power transformations under Gaussian errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._families import jet
from .._families.transformations import Power
from .._likelihood.gaussian_errors import Errors
from .._likelihood.layout import Runs
from .._types import Array
from .newton import Objective, Region, maximize

_MAXITER = 300
_TOL = 1e-10


class PowerLikelihood(Objective):
    """The log-likelihood, with the coefficients and σ profiled out.

    Its vector holds each response's λ, then each log γ, and then any variance parameters. The λ
    and γ are called *shapes*.
    """

    def __init__(self, y: Array, powers: list[Power], errors: Errors, bounds: Array) -> None:
        self.y, self.powers, self.errors = y, powers, errors
        self.m, self.n_shape = len(powers), len(bounds)
        self.bounds = np.vstack([bounds, np.tile([-np.inf, np.inf], (len(errors.start), 1))])
        # Each transformed response is divided by its typical size, so that it cannot overflow.
        self.sizes = np.array([power.unit(row) for power, row in zip(powers, y, strict=True)])
        # A change in each parameter that is large enough to matter. Under Box-Cox, λ enters as
        # λ log y, so that change is one over the standard deviation of log y.
        self.typical = np.ones(len(self.bounds))
        for i, power in enumerate(powers):
            logs = power.log_slope(y[i], [1.0, 0.0]) - power.log_slope(y[i], [0.0, 0.0])
            self.typical[i] = 1 / max(np.std(logs), 1e-200)

    def _response(self, i: int, shape: list[Any]) -> tuple[Any, Any]:
        """The transformed response ``i`` and the log of its slope."""
        power = self.powers[i]
        t = power.forward(self.y[i], shape)
        if not self.errors.has_constant:  # then the textbook origin is part of the model
            origin, log_slope = power.textbook(shape)
            t = t + origin * jet.exp(-log_slope)
        return t * (1 / self.sizes[i]), power.log_slope(self.y[i], shape) - np.log(self.sizes[i])

    def _shapes(self, x: Array) -> Array:
        return x[: self.n_shape].reshape(-1, self.m).T

    def transformed(self, x: Array) -> Array:
        return np.array([self._response(i, list(s))[0] for i, s in enumerate(self._shapes(x))])

    def _evaluate(self, x: Array, t: Any, log_slopes: Any) -> tuple[float, Array, Array]:
        try:
            llf, by_t, by_variance = self.errors.evaluate(np.array(t), x[self.n_shape :])
        except np.linalg.LinAlgError:
            return -np.inf, np.full(self.y.shape, np.nan), x[self.n_shape :]
        llf += self.errors.jacobian_share * sum(row.sum() for row in log_slopes)
        return llf if np.isfinite(llf) else -np.inf, by_t, by_variance

    def value(self, x: Array) -> Array:
        values = []
        for row in x:
            parts = [self._response(i, list(s)) for i, s in enumerate(self._shapes(row))]
            values.append(self._evaluate(row, *zip(*parts, strict=True))[0])
        return np.array(values)

    def _gradient(self, x: Array, parts: list[Any]) -> tuple[float, Array]:
        """``parts`` holds each `_response` at ``x``, as jets."""
        llf, by_t, by_variance = self._evaluate(
            x, [t.value for t, _ in parts], [log_slope.value for _, log_slope in parts]
        )
        by_shape = [
            by_t[i] @ t.d(j) + self.errors.jacobian_share * np.sum(log_slope.d(j))
            for j in range(self.n_shape // self.m)
            for i, (t, log_slope) in enumerate(parts)
        ]
        return llf, np.concatenate([by_shape, by_variance])

    def _derivatives(self, x: Array) -> tuple[float, Array, Array]:
        """The gradient is exact; the Hessian is its forward difference."""
        parts = [self._response(i, jet.variables(s)) for i, s in enumerate(self._shapes(x))]
        llf, gradient = self._gradient(x, parts)
        hessian = np.empty((len(x), len(x)))
        for place, step in enumerate(1e-6 * self.typical):
            near, moved = x.copy(), parts.copy()
            near[place] += step
            if place < self.n_shape:  # cheaper than transforming the response again
                j, i = divmod(place, self.m)
                moved[i] = tuple(part.nudged(j, step) for part in parts[i])
            hessian[place] = (self._gradient(near, moved)[1] - gradient) / step
        return llf, gradient, (hessian + hessian.T) / 2

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        llf, gradient, hessian = zip(*map(self._derivatives, x), strict=True)
        return np.array(llf), np.array(gradient), np.array(hessian)

    def units(self, x: Array) -> Array:
        return np.tile(self.typical, (len(x), 1))

    def _maximized(self, x: Array, held: Sequence[int] = ()) -> Runs:
        """The best maximum from the starting values ``x``, with the ``held`` parameters fixed."""
        lower, upper = self.bounds.T.copy()
        free = lower < upper
        free[list(held)], lower[list(held)], upper[list(held)] = False, -np.inf, np.inf
        if not free.any():
            return Runs(x, self.value(x), np.ones(len(x), dtype=bool)).best()
        return maximize(
            self, x, Region(np.eye(len(free))[:, free], lower, upper), _MAXITER, _TOL
        ).best()

    def _scan(self, x: Array, place: int | slice, values: Array) -> Array:
        """``x`` with ``x[place]`` replaced by the best of some values, if that is better."""
        trials = np.tile(x, (len(values), 1))
        trials[:, place] = values
        trials = np.vstack([x, trials])
        return trials[np.argmax(self.value(trials))]

    def _scan_variances(self, x: Array) -> Array:
        if not self.errors.start.size:
            return x
        starts = np.arcsinh(np.outer([0.3, 3, 10, 100], np.sinh(self.errors.start)))
        return self._scan(x, slice(self.n_shape, None), starts)

    def _starts(self) -> Array:
        """A starting value for each of a few sizes of γ, with each λ the best of a small grid."""
        bounds, starts = self.bounds[: self.n_shape], []
        for share in [0.0, 0.5, 0.9] if self.n_shape > self.m else [0.0]:
            lmbdas = np.clip([power.mild_lmbda for power in self.powers], *bounds[: self.m].T)
            gammas = bounds[self.m :] @ [1 - share, share]
            x = self._scan_variances(np.concatenate([lmbdas, gammas, self.errors.start]))
            for i in range(self.m):
                grid = x[i] + self.typical[i] * np.array([-1, -0.3, 0.3, 1])
                x = self._scan(x, i, np.clip(grid, *bounds[i]))
            starts.append(x)
        return np.array(starts)

    @np.errstate(all="ignore")
    def maximum(self) -> Runs:
        return self._maximized(self._starts())

    @np.errstate(all="ignore")
    def at(self, x: Array, held: Sequence[int], lmbdas: ArrayLike, searched: bool = True) -> Runs:
        """The maximum with some λ fixed, from ``x`` and, if ``searched``, from other starts too."""
        x = x.copy()
        x[list(held)] = lmbdas
        starts = [self._scan_variances(x) if searched else x]
        if searched and self.n_shape > self.m:  # γ can have a second peak
            scanned = starts[0]
            for i in range(self.m, self.n_shape):
                scanned = self._scan(
                    scanned, i, np.linspace(self.bounds[i, 0], self.bounds[i, 1], 8)
                )
            starts.append(scanned)
        return self._maximized(np.unique(starts, axis=0), held)

    @np.errstate(all="ignore")
    def covariance(self, x: Array) -> Array:
        """The covariance of the shapes; NaN for one that is fixed, or a γ on its bound."""
        information = -self._derivatives(x)[2]
        free = self.bounds[:, 0] < self.bounds[:, 1]
        free[self.m :] &= ~self.on_bound(x)[self.m :]
        scale = np.abs(np.diag(information)[free]) ** -0.5
        inverse = np.linalg.pinv(information[np.ix_(free, free)] * np.outer(scale, scale), 1e-10)
        covariance = np.full(information.shape, np.nan)
        covariance[np.ix_(free, free)] = inverse * np.outer(scale, scale)
        bad = np.flatnonzero(np.diag(covariance) <= 0)
        covariance[bad] = covariance[:, bad] = np.nan
        return covariance[: self.n_shape, : self.n_shape]

    def on_bound(self, x: Array) -> Array:
        return np.abs(x[:, None] - self.bounds).min(1) < 1e-8


class SeparateLikelihood(PowerLikelihood):
    """Independent responses, each with its own rows: the sum of their likelihoods."""

    def __init__(self, parts: list[PowerLikelihood], bounds: Array) -> None:
        ragged: Any = [part.y[0] for part in parts]
        super().__init__(ragged, [part.powers[0] for part in parts], parts[0].errors, bounds)
        self.parts = parts

    def _response(self, i: int, shape: list[Any]) -> tuple[Any, Any]:
        return self.parts[i]._response(0, shape)

    def _evaluate(self, x: Array, t: Any, log_slopes: Any) -> tuple[float, Any, Array]:
        none = x[:0]
        each = [
            part._evaluate(none, [own], [log_slope])
            for part, own, log_slope in zip(self.parts, t, log_slopes, strict=True)
        ]
        return sum(llf for llf, _, _ in each), [by_t[0] for _, by_t, _ in each], none
