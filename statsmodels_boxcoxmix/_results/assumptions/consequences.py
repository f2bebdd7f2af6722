"""How far a cure would move λ, the coefficients and the average effects."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._inference.assumptions.extended_model import Addition, ExtendedModel
from ..._types import Array
from ..members.prediction_members import PredictionMembers
from .additions import Variable
from .checked_rows import CheckedRows

# A move matters if it is larger than the estimate's standard error, and than:
_LEAST_SHARE = 0.1  # of a coefficient or an average effect
_LEAST_IN_LMBDA = 0.2
_ROWS_FOR_EFFECTS = 200


class Move(NamedTuple):
    """The change that a cure would make to one estimate."""

    kind: str  # "lmbda", "coefficient" or "average effect"
    name: str
    before: float
    after: float
    error: float

    @property
    def size(self) -> float:
        """The change, over the least that matters."""
        least = _LEAST_IN_LMBDA if self.kind == "lmbda" else _LEAST_SHARE * abs(self.before)
        return float(np.nan_to_num(abs(self.after - self.before) / np.maximum(self.error, least)))


class Consequences:
    """Compares a fit with its cures, in λ and in these ``variables``.

    Coefficients are compared on the normalised scale, on which a change of λ does not rescale them.
    """

    def __init__(
        self,
        res: PredictionMembers,
        rows: CheckedRows,
        model: ExtendedModel,
        variables: list[Variable],
    ) -> None:
        self.rows, self.model = rows, model
        self.columns = [j for own in variables for j in own.columns]
        # A higher power or an interaction cannot change on its own, so it has no average effect.
        firsts = [
            own.columns[: None if len(own.terms) == 1 else 1]
            for own in variables
            if not own.interaction
        ]
        self.effect_columns = [j for columns in firsts for j in columns]
        self.parameters = parameters = res._parameters
        # A sample has its own estimates, and larger errors.
        self.before = model.start.x if rows.share == 1 else model.step_from(model.start, [])
        errors = res.bse / np.sqrt(rows.share)
        slopes = np.where(parameters.basis.main, parameters.scale(res._estimate.x)[1], 1.0)
        self.errors = errors[parameters.where("coef")] / slopes
        self.lmbda_error = np.nan_to_num(errors[parameters.where("lmbda")])

    def _coefficients(self, x: Array) -> Array:
        standardized = self.parameters.standardized_coefficients(x[self.model.own_places])
        return self.parameters.basis.inverse @ standardized

    def _effects(self, x: Array, cure: list[Addition]) -> tuple[Array, float]:
        """The mean's average derivative in each column, and in the linear predictor."""
        n, own = len(self.rows.places), x[self.model.own_places]
        at = np.random.default_rng(0).permutation(n)[:_ROWS_FOR_EFFECTS]
        # The linear predictor and log σ: what the cure adds to them, and their rates of change.
        added, rates = np.zeros((2, len(at))), np.zeros((2, len(self.errors), len(at)))
        rates[0] = (self._coefficients(x) * self.parameters.basis.main)[:, None]
        for addition in cure:
            part, coefficients = int(addition.of_sigma), x[self.model.places[addition]]
            added[part] += coefficients @ addition.values[:, at]
            if addition.derivatives is not None:
                rates[part, addition.columns] += coefficients @ addition.derivatives(at)
        rows = replace(self.rows.predictor[at], x=own)
        unit = float(self.parameters.response.eta_unit(self.parameters.layout.psi(own)))

        def mean(eta: float, log_sigma: float) -> Array:
            extras = {"offset": rows.rows.get("offset", 0.0) + added[0] + eta}
            if rates[1].any():
                extras["weights"] = (
                    rows.rows.get("weights", 1.0) / np.exp(added[1] + log_sigma) ** 2
                )
            return replace(rows, rows=rows.rows | extras).mean()

        step, weights, here = 0.01, self.rows.counts[at] / self.rows.counts[at].sum(), mean(0, 0)
        by_eta = (mean(step * unit, 0) - here) / (step * unit) * weights
        by_sigma = (mean(0, step) - here) / step * weights if rates[1].any() else 0 * weights
        return rates[0] @ by_eta + rates[1] @ by_sigma, float(by_eta.sum())

    @cached_property
    def _effects_before(self) -> tuple[Array, float]:
        return self._effects(self.before, [])

    def _largest(self, kind: str, values: Array, columns: list[int]) -> list[Move]:
        names = self.parameters.coef_names
        moves = [Move(kind, names[j], *values[:, j]) for j in columns]
        return sorted(moves, key=lambda move: -move.size)[:1]

    def largest_move(self, cure: list[Addition], with_effects: bool) -> Move:
        """The move that matters most.

        Average effects take longer, so unless ``with_effects`` they are left out where λ or a
        coefficient already moves by enough.
        """
        before, after = self.before, self.model.with_only(cure)
        i = self.model.problem.layout.i_lmbda
        moves = [Move("lmbda", "lmbda", before[i], after[i], error) for error in self.lmbda_error]
        # The coefficient of a variable that gains a curve has a new meaning.
        curved = [j for own in cure if own.fault == "nonlinear" for j in own.columns]
        values = np.array([self._coefficients(before), self._coefficients(after), self.errors])
        moves += self._largest("coefficient", values, [j for j in self.columns if j not in curved])
        if with_effects or not any(move.size > 1 for move in moves):
            (old, slope), (new, _) = self._effects_before, self._effects(after, cure)
            values = np.array([old, new, abs(slope) * self.errors])
            moves += self._largest("average effect", values, self.effect_columns)
        return max(moves, key=lambda move: move.size)
