"""Formulas, by patsy, held in a form that can be saved without the data.

statsmodels' own handling re-reads the data on unpickling, keeps levels that
missing values have emptied, and expands a text response into dummies.
"""

from __future__ import annotations

import math
import re
import sys
from collections import OrderedDict
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._runtime import warn
from ..._types import Array
from .. import arguments
from ..columns import as_frame, column, no_rows_left
from . import stateful, syntax
from .factors import Factor, Values, inputs_of, names_in, unknown_name
from .terms import Term, terms_of, without_aliases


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


class _PatsyFactor(patsy.EvalFactor):
    """Lets patsy read raw data as the `Formula` in its state does."""

    def eval(self, state: dict[str, Any], data: Any) -> Any:
        formula = state["formula"]
        factor = formula.factors[self.code]
        values = formula._evaluate(factor, as_frame(data), factor.categories is None).data
        return values if factor.categories is None else np.ravel(values.astype(object))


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
    aliased: list[str] = field(default_factory=list)  # the columns dropped for empty cells
    cells: dict[str, Array] = field(default_factory=dict)  # those with rows, if a term lacks any

    @classmethod
    def fit(
        cls,
        text: str,
        frame: pd.DataFrame,
        names: Mapping[str, Any],
        excluded: Mapping[str, Array],
        any_response: bool = False,
    ) -> tuple[Formula, Matrices]:
        """Evaluate a formula on the rows that are complete.

        ``excluded`` marks further rows to leave out, under the name of what they lack.
        With ``any_response``, one response is enough for a row, and the rest may be NaN.
        """
        usable = ~np.any([np.zeros(len(frame), bool), *excluded.values()], axis=0)
        description = syntax.parse(text, list(frame.columns))
        responses = [
            _factor(f.code, frame) for term in description.lhs_termlist for f in term.factors
        ]
        factors = {
            f.code: _factor(f.code, frame)
            for term in description.rhs_termlist
            for f in term.factors
        }
        formula = cls(text, {}, responses, factors, [], [])
        formula._take_names(names)
        needed = list(factors.values()) if any_response else formula._every
        inputs = {name for factor in formula._every for name in factor.inputs}
        gappy = {
            name: present for name in inputs if not (present := column(frame, name).notna()).all()
        }
        for factor in formula._every:
            own = {name for f in [*needed, factor] for name in f.inputs}.intersection(gappy)
            complete = np.flatnonzero(np.all([usable, *(gappy[name] for name in own)], axis=0))
            if complete.size:
                factor.learn(frame, formula.names, complete)
        left, right = formula._responses(frame), formula._covariates(frame)
        evaluated = list(zip(formula._every, [*left, *right.values()], strict=True))
        gaps = [values.missing for values in left]
        gaps = [np.all(gaps, axis=0)] if any_response else gaps
        kept = ~np.any([~usable, *gaps, *(values.missing for values in right.values())], axis=0)
        if not kept.any():
            named = {factor.code: values.missing for factor, values in evaluated}
            raise no_rows_left({**excluded, **named})
        for factor, values in evaluated:
            factor.learn_context(frame, formula.names, values)
        exog = formula._learn_design(description, right, kept)
        formula._forget_vectors(len(frame))
        endog = [np.where(values.missing[:, None], np.nan, values.data) for values in left]
        return formula, Matrices(np.hstack([np.empty((len(frame), 0)), *endog])[kept], exog, kept)

    @classmethod
    def of_design(
        cls,
        text: str,
        design: patsy.DesignInfo,
        responses: list[str],
        frame: pd.DataFrame,
        names: Mapping[str, Any],
    ) -> Formula:
        """The formula that patsy has already fitted to ``frame``."""
        factors = {}
        for key, info in design.factor_infos.items():
            names = info.state["eval_env"].with_outer_namespace(names).namespace
            factors[key.code] = replace(
                _factor(key.code, frame),
                memory=stateful.learnt_by(info.state["transforms"]),
                categories=None if info.categories is None else list(info.categories),
                n_columns=info.num_columns,
            )
        left = [_factor(code, frame) for code in responses]
        formula = cls(text, {}, left, factors, terms_of(design), list(design.column_names))
        formula._take_names(names)
        for factor in formula._every:
            # Whatever cannot be evaluated here raises again when new data need it.
            with suppress(ValueError), np.errstate(all="ignore"):
                if factor.code in responses:
                    factor.learn(frame, formula.names, np.arange(len(frame)))
                values = factor.evaluate(frame, formula.names, factor.categories is None)
                factor.learn_context(frame, formula.names, values)
        formula._forget_vectors(len(frame))
        return formula

    @property
    def _every(self) -> list[Factor]:
        return [*self.responses, *self.factors.values()]

    def _take_names(self, names: Mapping[str, Any]) -> None:
        used = {n for f in self._every for n in names_in(f.code) if n not in f.inputs}
        self.names = syntax.with_r_names(names, used)

    def _forget_vectors(self, n: int) -> None:
        """Drop the caller's vectors of one value a row, which new data must supply afresh."""
        self.names = {k: v for k, v in self.names.items() if not _is_vector(v, n)}

    def _evaluate(self, factor: Factor, frame: pd.DataFrame, as_number: bool) -> Values:
        for name in factor.inputs:
            if name not in frame.columns:
                raise unknown_name(name, frame)
        if factor.context is not None and factor.context != factor.digest(frame):
            _warn_of_context(factor.code)
        present = replace(factor, inputs=inputs_of(factor.code, frame))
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

    def _learn_design(
        self, description: patsy.ModelDesc, values: dict[str, Values], kept: Array
    ) -> Array:
        terms = [[factor.code for factor in term.factors] for term in description.rhs_termlist]
        for code, factor in self.factors.items():
            if factor.memory and _repeats_constant(code, values[code], kept, terms):
                factor.drop_last = True
                values[code] = values[code]._replace(data=values[code].data[:, :-1])
        coded, n = self._coded(values, kept), int(kept.sum())
        self._check_size(terms, n)
        self._learn_terms(description, coded)
        self._drop_aliases(coded, n)
        return self._matrix(coded, n)

    def _check_size(self, terms: list[list[str]], n: int) -> None:
        widths = {
            code: factor.n_columns or len(factor.categories or [])
            for code, factor in self.factors.items()
        }
        sizes = [math.prod(widths[code] for code in term) for term in terms]
        if widths:
            widest = ":".join(terms[sizes.index(max(sizes))]) or "Intercept"
            advice = f" The term {widest!r} makes {max(sizes):,}; an id belongs in groups=."
            arguments.cells("The design", n, sum(sizes), advice)

    def _cells_of(self, term: Term, coded: dict[str, Any]) -> tuple[Array, int]:
        """The number of each row's cell among a term's factors, and how many cells there are."""
        levels = [coded[c].data for c in term.factors if self.factors[c].categories is not None]
        shape = [len(level.categories) for level in levels]
        return np.ravel_multi_index([level.codes for level in levels], shape), math.prod(shape)

    def _drop_aliases(self, coded: dict[str, Any], n: int) -> None:
        for term in self.terms:
            if any(len(block.contrasts) > 1 for block in term.blocks):
                cells, count = self._cells_of(term, coded)
                if len(filled := np.unique(cells)) < count:
                    self.cells[term.name] = filled
        if not self.cells:
            return
        widths = {code: factor.n_columns for code, factor in self.factors.items()}
        ones = {code: np.ones((n, width)) for code, width in widths.items() if width}
        self.terms, kept = without_aliases(self.terms, widths, self._matrix(coded | ones, n))
        self.aliased = np.delete(self.column_names, kept).tolist()
        self.column_names = [self.column_names[j] for j in kept]
        if self.aliased:
            warn(
                f"Some cells of {', '.join(self.cells)} have no rows, so these columns cannot be "
                f"estimated and are dropped: {', '.join(self.aliased[:10])}"
                + f" and {len(self.aliased) - 10} more"
                * (len(self.aliased) > 10),
                ValueWarning,
            )

    def _check_cells(self, coded: dict[str, Any]) -> None:
        for term in (term for term in self.terms if term.name in self.cells):
            if count := np.sum(~np.isin(self._cells_of(term, coded)[0], self.cells[term.name])):
                warn(
                    f"{count} rows lie in cells of {term.name} that were empty in the fit. The "
                    "data do not identify their predictions, which depend on the coding.",
                    ValueWarning,
                )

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
        self.terms, self.column_names = terms_of(info), list(info.column_names)

    def design_info(self) -> patsy.DesignInfo:
        """Patsy's description of the design."""
        made, infos = {}, {}
        for code, factor in self.factors.items():
            made[code] = key = _PatsyFactor(code)
            kind = "numerical" if factor.categories is None else "categorical"
            state = {"formula": self}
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

    def _matrix(self, coded: dict[str, Any], n: int, without: Collection[str] = ()) -> Array:
        """The design, held by column, which is several times faster than patsy's by row."""
        columns = np.ones((len(self.column_names), n))
        blocks = [block for term in self.terms for block in term.blocks] if coded and n else []
        ends = np.cumsum([block.n_columns for block in blocks])
        for block, own in zip(blocks, np.split(columns, ends), strict=False):
            inner = 1  # the first factor's columns vary fastest
            for code in block.factors:
                coding = block.contrasts.get(code)
                values = coded[code].T if coding is None else coding.T[:, coded[code].data.codes]
                if code not in without:
                    own.reshape(-1, len(values), inner, n)[:] *= values[:, None]
                inner *= len(values)
        return columns.T

    def exog(self, frame: pd.DataFrame, without: Collection[str] = ()) -> Array:
        """The design of new data, NaN in rows with missing values.

        Each column is a product of factors. Those in ``without`` are left out of the products.
        """
        arguments.cells("The design of the new data", len(frame), len(self.column_names))
        values = self._covariates(frame)
        kept = ~np.any([np.zeros(len(frame), bool), *(v.missing for v in values.values())], axis=0)
        for code, factor in self.factors.items():
            if factor.categories is not None and not values[code].categorical:
                values[code] = Values(pd.Series(values[code].data[:, 0]), values[code].missing)
        exog = np.full((len(frame), len(self.column_names)), np.nan)
        if kept.any():
            coded = self._coded(values, kept)
            self._check_cells(coded)
            exog[kept] = self._matrix(coded, int(kept.sum()), without)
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


@dataclass
class ForeignFormula:
    """A formula that formulaic has fitted, for a statsmodels model."""

    text: str
    names: dict[str, Any]
    contextual: list[str]  # the factors whose value in a row depends on the others
    spec: Any = None  # formulaic's ModelSpec, unless it could not be restored

    @classmethod
    def of_design(
        cls, text: str, spec: Any, frame: pd.DataFrame, names: Mapping[str, Any]
    ) -> ForeignFormula:
        used = set(re.findall(r"\w+", text)) & set(names) - set(frame.columns)
        own = {name: names[name] for name in used if not _is_vector(names[name], len(frame))}
        contextual = []
        for code in dict.fromkeys(f.expr for term in spec.formula for f in term.factors):
            # Only formulaic can evaluate its own transforms, and those remember their data.
            with suppress(ValueError), np.errstate(all="ignore"):
                factor = _factor(code, frame)
                factor.learn(frame, own, np.arange(len(frame)))
                factor.learn_context(frame, own, factor.evaluate(frame, own, False))
                contextual += [code] * (factor.context is not None)
        return cls(text, own, contextual, spec)

    def exog(self, frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        """The design of new data, NaN in rows with missing values."""
        if self.spec is None:
            raise ValueError(f"Reading new data for {self.text!r} needs the package formulaic.")
        for code in self.contextual:
            _warn_of_context(code)
        matrix = self.spec.get_model_matrix(frame.reset_index(drop=True), context=self.names)
        return (
            pd.DataFrame(matrix)
            .reindex(range(len(frame)))
            .set_axis(frame.index)
            .set_axis(names, axis=1)
        )


def _warn_of_context(code: str) -> None:
    warn(
        f"The value of {code!r} in a row depends on the other rows, so it means something else "
        "in other data than in the fit, and the result can be far off. Make it a column of the "
        "data, or use center() or standardize(), which remember.",
        ValueWarning,
    )


def _factor(code: str, frame: pd.DataFrame) -> Factor:
    try:
        return Factor(code, inputs_of(code, frame), [])
    except SyntaxError:
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a name with spaces as Q('{code}')."
        ) from None


def _is_vector(value: Any, n: int) -> bool:
    return isinstance(value, (np.ndarray, pd.Series, pd.DataFrame, list)) and np.shape(value)[
        :1
    ] == (n,)


def _repeats_constant(code: str, values: Values, kept: Array, terms: list[list[str]]) -> bool:
    """Whether a basis sums to 1, as that of ``cr`` does, in a model that has that sum already."""
    if values.categorical or values.data.shape[1] < 2:
        return False
    others = [set(term) for term in terms]
    return bool(np.allclose(values.data[kept].sum(1), 1, rtol=1e-9, atol=0)) and all(
        term - {code} in others for term in others if code in term
    )
