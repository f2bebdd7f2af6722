"""Formulas, by patsy, held in a form that can be saved without the data.

statsmodels' own handling re-reads the data on unpickling, keeps levels that
missing values have emptied, and expands a text response into dummies.
"""

from __future__ import annotations

import re
import sys
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._types import Array
from .columns import no_rows_left
from .factors import Factor, Values, inputs_of, names_in, unknown_name


def caller_names(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The names that a formula may use; ``depth`` frames up is the user's call."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if eval_env == -1:
        return {}
    frame = sys._getframe(depth + 1 + (eval_env or 0))
    return {"np": np, **frame.f_globals, **frame.f_locals}


@dataclass
class Block:
    """Columns made by multiplying some factors, each coded by its contrasts."""

    factors: list[str]
    contrasts: dict[str, Array]
    n_columns: int


@dataclass
class Term:
    factors: list[str]
    blocks: list[Block]

    @property
    def name(self) -> str:
        return ":".join(self.factors) or "Intercept"


class Matrices(NamedTuple):
    endog: Array
    exog: Array
    kept: Array  # whether each row of the frame is in them


@dataclass
class Formula:
    """A formula fitted to data."""

    text: str
    names: dict[str, Any]  # the caller's functions and constants that it uses
    responses: list[Factor]
    factors: dict[str, Factor]
    terms: list[Term]
    column_names: list[str]

    @classmethod
    def fit(
        cls, text: str, frame: pd.DataFrame, names: Mapping[str, Any], usable: Array
    ) -> tuple[Formula, Matrices]:
        """Evaluate a formula on the rows that are ``usable`` and complete."""
        description = _parse(text)
        responses = [
            _factor(f.code, frame) for term in description.lhs_termlist for f in term.factors
        ]
        factors = {
            f.code: _factor(f.code, frame)
            for term in description.rhs_termlist
            for f in term.factors
        }
        every = [*responses, *factors.values()]
        used = {n for f in every for n in names_in(f.code) if n not in f.inputs and n in names}
        formula = cls(
            text, {name: names[name] for name in sorted(used)}, responses, factors, [], []
        )
        inputs = list(dict.fromkeys(name for factor in every for name in factor.inputs))
        complete = np.flatnonzero(usable & frame[inputs].notna().all(axis=1).to_numpy())
        for factor in every if complete.size else []:
            factor.learn(frame, formula.names, complete)
        left, right = formula._responses(frame), formula._covariates(frame)
        kept = usable & ~np.any([values.missing for values in [*left, *right.values()]], axis=0)
        if not kept.any():
            named = {
                f.code: v.missing for f, v in zip(every, [*left, *right.values()], strict=True)
            }
            raise no_rows_left(named | {"groups, weights or offset": ~usable})
        coded = formula._coded(right, kept)
        formula._learn_terms(description, coded)
        # A vector from the caller is data: new data must bring their own.
        formula.names = {k: v for k, v in formula.names.items() if not _is_vector(v, len(frame))}
        endog = np.hstack([values.data for values in left])[kept]
        return formula, Matrices(endog, formula._matrix(coded, int(kept.sum())), kept)

    def _evaluate(self, factor: Factor, frame: pd.DataFrame, as_number: bool) -> Values:
        for name in factor.inputs:
            if name not in frame.columns:
                raise unknown_name(name, frame)
        present = Factor(
            factor.code, inputs_of(factor.code, frame), factor.memory, factor.categories
        )
        return present.evaluate(frame, self.names, as_number)

    def _responses(self, frame: pd.DataFrame) -> list[Values]:
        return [self._evaluate(factor, frame, True) for factor in self.responses]

    def _covariates(self, frame: pd.DataFrame) -> dict[str, Values]:
        return {
            code: self._evaluate(factor, frame, factor.n_columns is not None)
            for code, factor in self.factors.items()
        }

    def _coded(self, values: dict[str, Values], kept: Array) -> dict[str, Any]:
        rows = slice(None) if kept.all() else np.flatnonzero(kept)
        return {code: factor.coded(values[code], rows) for code, factor in self.factors.items()}

    def _learn_terms(self, description: patsy.ModelDesc, coded: dict[str, Any]) -> None:
        terms = [
            patsy.Term([patsy.LookupFactor(factor.code) for factor in term.factors])
            for term in description.rhs_termlist
        ]
        try:
            environment = patsy.EvalEnvironment([])
            (info,) = patsy.design_matrix_builders([terms], lambda: iter([coded]), environment)
        except patsy.PatsyError as error:
            raise ValueError(f"Cannot code the formula {self.text!r}: {error.message}") from error
        self.column_names = list(info.column_names)
        for term, parts in info.term_codings.items():
            blocks = [
                Block(
                    [factor.name() for factor in part.factors],
                    {f.name(): coding.matrix for f, coding in part.contrast_matrices.items()},
                    part.num_columns,
                )
                for part in parts
            ]
            self.terms.append(Term([factor.name() for factor in term.factors], blocks))

    def design_info(self, evaluated: bool = False) -> patsy.DesignInfo:
        """Patsy's description of the design, for raw data or for ``evaluated`` factors."""
        made, infos = {}, {}
        for code, factor in self.factors.items():
            made[code] = key = patsy.LookupFactor(code) if evaluated else patsy.EvalFactor(code)
            kind = "numerical" if factor.categories is None else "categorical"
            state = {} if evaluated else factor.state(self.names)
            infos[key] = patsy.FactorInfo(key, kind, state, factor.n_columns, factor.categories)
        codings = OrderedDict()
        for term in self.terms:
            codings[patsy.Term([made[code] for code in term.factors])] = [
                patsy.SubtermInfo(
                    [made[code] for code in block.factors],
                    {
                        made[c]: patsy.ContrastMatrix(m, [""] * m.shape[1])
                        for c, m in block.contrasts.items()
                    },
                    block.n_columns,
                )
                for block in term.blocks
            ]
        return patsy.DesignInfo(self.column_names, infos, codings)

    def _matrix(self, coded: dict[str, Any], n: int) -> Array:
        if not coded or not n:
            return np.ones((n, len(self.column_names)))
        keep_all = patsy.NAAction(NA_types=[])
        return np.asarray(patsy.build_design_matrices([self.design_info(True)], coded, keep_all)[0])

    def exog(self, frame: pd.DataFrame) -> Array:
        """The design of new data, NaN in rows with missing values."""
        values = self._covariates(frame)
        kept = ~np.any([np.zeros(len(frame), bool), *(v.missing for v in values.values())], axis=0)
        for code, factor in self.factors.items():
            if factor.categories is not None and not values[code].categorical:
                values[code] = Values(pd.Series(values[code].data[:, 0]), values[code].missing)
        exog = np.full((len(frame), len(self.column_names)), np.nan)
        if kept.any():
            exog[kept] = self._matrix(self._coded(values, kept), int(kept.sum()))
        return exog

    def endog(self, frame: pd.DataFrame) -> Array:
        return np.hstack([values.data for values in self._responses(frame)])

    def term_columns(self) -> dict[str, list[str]]:
        """The names of each term's columns."""
        names = iter(self.column_names)
        return {
            term.name: [next(names) for block in term.blocks for _ in range(block.n_columns)]
            for term in self.terms
        }


def _factor(code: str, frame: pd.DataFrame) -> Factor:
    try:
        return Factor(code, inputs_of(code, frame), {})
    except SyntaxError:
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a name with spaces as Q('{code}')."
        ) from None


def _is_vector(value: Any, n: int) -> bool:
    return isinstance(value, (np.ndarray, pd.Series, pd.DataFrame, list)) and np.shape(value)[
        :1
    ] == (n,)


def _parse(text: Any) -> patsy.ModelDesc:
    if not isinstance(text, str):
        raise ValueError(f"formula must be a string such as 'y ~ x', not {type(text).__name__}.")
    try:
        quoted = re.sub(r"`([^`]+)`", lambda match: f"Q({match[1]!r})", text)
        description = patsy.ModelDesc.from_formula(quoted)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula: {error}") from None
    if not description.lhs_termlist or any(len(t.factors) != 1 for t in description.lhs_termlist):
        raise ValueError(f"The formula {text!r} needs a response on the left of '~'.")
    return description
