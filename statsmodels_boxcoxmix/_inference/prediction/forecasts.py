"""What a known group's rows say about another of its rows, beyond the group's own effects.

Under correlated errors they predict that row's error, and under nesting its inner unit's effects.
Given the group's effects b, either prediction is a weighted sum of a few *states*, each of which
is ``a - M b``. So it can be folded into the posterior of the row's intercept.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._families.transformed import TransformedNormal
from ..._likelihood.errors.error_blocks import Autocorrelation, InnerEffects, Visits
from ..._likelihood.errors.group_errors import GroupErrors
from ..._likelihood.gaussian import dot, product, times, transposed
from ..._likelihood.kernel import Kernel
from ..._types import Array
from .posterior import GroupEffects
from .predictor import Predictor

_STEP = 1e-6  # of the forward differences in the fitted vector


def _states(kernel: Kernel, errors: GroupErrors, x: Array) -> Array:
    """``a`` and ``M`` ((1 + q) × r × U): of each inner unit's effects, or of each row's error."""
    layout, design = kernel.layout, kernel.design
    assert isinstance(kernel.response, TransformedNormal)
    transformed = kernel.response.transform(kernel.rows["y"], list(layout.shape(x)))
    z = np.ones((1, design.n_rows)) if design.z is None else design.z
    vectors = np.vstack([transformed - layout.coef(x) @ design.x, z])
    if errors.inner:
        return errors.with_inner(x[None]).posterior_means(vectors[None])[0]
    log_sigmas = layout.row_log_sigmas(x, design.error_covariates)
    return (vectors * np.sqrt(kernel.rows.get("weights", 1.0)) / np.exp(log_sigmas))[:, None]


def _given(states: Array, effects: Array) -> Array:
    """``a - M b`` (… × r × U), for effects that are … × q × U."""
    return states[0] - times(states[1:].swapaxes(0, 1), effects)


@dataclass(frozen=True)
class History:
    """The states of U rows or inner units, in order of group and then of time or unit."""

    groups: Array
    keys: Array  # each row's time, or each unit's number
    states: Array  # (1 + q) × r × U
    covariance: Array | None  # r × r × U: of a unit's effects, given its group's
    drift: Array | None = None  # r × d × U: the derivatives of the states at the groups' effects

    @classmethod
    def of(cls, kernel: Kernel, x: Array) -> History:
        errors, design = GroupErrors(kernel.layout, kernel.design, kernel.rows), kernel.design
        groups, states = design.spread(np.arange(design.n_groups)), _states(kernel, errors, x)
        if not errors.inner:
            return cls(groups, kernel.rows["time"], states, None)
        firsts, covariance = errors.units.starts, errors.with_inner(x[None]).posterior_covariance
        return cls(groups[firsts], kernel.rows["inner"][firsts], states, covariance[0])

    def with_drift(self, kernel: Kernel, x: Array, effects: GroupEffects) -> History:
        errors, means = GroupErrors(kernel.layout, kernel.design, kernel.rows), effects.mean
        here = _given(self.states, means[:, self.groups])
        drift = np.zeros((len(here), len(x), len(self.keys)))
        for j in range(kernel.layout.i_factor):
            moved = _states(kernel, errors, x + _STEP * (np.arange(len(x)) == j))
            drift[:, j] = (_given(moved, means[:, self.groups]) - here) / _STEP
        return replace(self, drift=drift)

    def means(self, effects: GroupEffects) -> Array:
        """The states' posterior means (r × U), from those of the groups' ``effects``."""
        return _given(self.states, effects.mean[:, self.groups])

    def variances(self, effects: GroupEffects, drift: Array, of_vector: Array) -> Array:
        """Of the units' effects about their `means` (r × r × U); ``drift`` is the groups'."""
        slopes = self.states[1:].swapaxes(0, 1)
        moves = self.drift - np.einsum("rqu,qdu->rdu", slopes, drift[..., self.groups])
        outer = product(slopes, product(effects.variance[..., self.groups], transposed(slopes)))
        return self.covariance + outer + np.einsum("idu,jdu->iju", of_vector @ moves, moves)

    def later(self, groups: Array, steps: Array) -> Array:
        """The times that lie so many steps after each group's last row."""
        return self.keys[np.searchsorted(self.groups, groups, "right") - 1] + steps

    def shortened(self, n_visits: int | None) -> History:
        """What forecasts need: each group's last row, or those of groups that missed a visit."""
        if self.covariance is not None:
            return self
        if n_visits is None:
            kept = np.diff(self.groups, append=-1) != 0
        else:
            kept = np.bincount(self.groups)[self.groups] < n_visits
        drift = None if self.drift is None else self.drift[..., kept]
        return History(self.groups[kept], self.keys[kept], self.states[..., kept], None, drift)

    def _places(self, groups: Array, keys: Array) -> Array:
        """Where these pairs would be sorted in. Complex numbers sort by their real part first."""
        return np.searchsorted(self.groups + 1j * self.keys, groups + 1j * keys)

    def _neighbours(self, rows: Predictor, groups: Array, keys: Array) -> tuple[Array, Array]:
        """The states that inform each row (j × n), and whether each of those exists."""
        layout, after = rows.parameters.layout, self._places(groups, keys)
        if visits := layout.block(Visits):
            places = self._places(groups, 0 * groups + visits.times[0])
            places = places + np.arange(len(visits.times))[:, None]
        else:  # in a Markov chain, only the nearest row on each side matters
            places = np.array([after - 1, after] if self.covariance is None else [after])
        inside = (places >= 0) & (places < len(self.keys))
        places = places.clip(0, len(self.keys) - 1)
        found = inside & (self.groups[places] == groups)
        same = found & (np.abs(self.keys[places] - keys) <= 1e-12 * np.abs(keys))
        if self.covariance is not None:
            return places, same
        # A row at a fitted time is that row again. Its own residual would only return its response.
        return places, found & ~same.any(0) & ~np.isnan(keys)

    def _loadings(
        self, rows: Predictor, x: Array, keys: Array, places: Array, found: Array
    ) -> tuple[Array, Array]:
        """The states' weights (j × r × n), and the share of the error's variance that is left."""
        layout = rows.parameters.layout
        if layout.block(InnerEffects):
            return rows.design.error_covariates[InnerEffects.name][None] * found, np.ones(len(rows))
        block = layout.block(Autocorrelation) or layout.block(Visits)
        assert block is not None
        values, known = layout.values(x, block), self.keys[places].T
        both = found.T[:, :, None] & found.T[:, None]
        among = np.where(
            both, block.between(values, known[:, :, None], known[:, None]), np.eye(len(places))
        )
        across = block.between(values, known, np.nan_to_num(keys)[:, None]) * found.T
        weights = np.linalg.solve(among, across[..., None])[..., 0]
        sigmas = np.exp(rows.log_sigma(x)) / np.sqrt(rows.rows.get("weights", 1.0))
        return (weights.T * sigmas)[:, None], np.maximum(1 - (weights * across).sum(1), 1e-12)

    def applied(self, rows: Predictor, groups: Array, keys: Array) -> Predictor:
        """Rows that have their groups' posteriors, with what the states add to those.

        ``keys`` are the rows' times or units; NaN or -1 where there is none to go by.
        """
        own, x, layout = rows.posterior, rows.x, rows.parameters.layout
        assert own is not None
        if not len(self.keys):
            return rows
        places, found = self._neighbours(rows, groups, keys)
        if self.covariance is None and not found.any():
            return rows
        loadings, share = self._loadings(rows, x, keys, places, found)
        states = self.states[..., places]  # (1 + q) × r × j × n
        total = np.einsum("crjn,jrn->cn", states, loadings)

        # The intercept takes the whole prediction, so the effects become e₀a + (I - e₀M) b.
        first = np.eye(layout.n_effects)[0, :, None]
        change = np.eye(layout.n_effects)[..., None] - first[:, None] * total[1:]
        atoms = times(change, own.atoms) + first * total[0]
        covariance = np.zeros(change.shape)
        if own.covariance is not None:
            covariance = product(change, product(own.covariance, transposed(change)))
        unseen, values = None, {"weights": rows.rows.get("weights", 1.0) / share}
        if self.covariance is not None:
            variance = dot(loadings[0], times(self.covariance[..., places[0]], loadings[0]))
            covariance[0, 0] += variance
            values |= {"unit": places[0], "unit_variance": variance}
            unseen = rows.inner_covariance(x) * ~found[0]

        drift = None
        if self.drift is not None:
            drift = np.einsum("ijn,jdn->idn", change, own.derivatives(layout, len(x)))
            drift[0] += np.einsum("rdjn,jrn->dn", self.drift[..., places], loadings)
            given = states[0] - np.einsum("qrjn,qn->rjn", states[1:], own.mean)
            for j in range(layout.n_coef, layout.i_lmbda) if self.covariance is None else ():
                moved = self._loadings(
                    rows, x + _STEP * (np.arange(len(x)) == j), keys, places, found
                )
                drift[0, j] += np.einsum("rjn,jrn->n", given, moved[0] - loadings) / _STEP
        posterior = GroupEffects(own.weights, atoms, covariance, drift, unseen)
        return replace(rows, posterior=posterior, rows=rows.rows | values)
