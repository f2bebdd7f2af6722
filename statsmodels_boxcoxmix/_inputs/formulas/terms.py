"""The columns that each term of a formula gives, and those that cannot be estimated."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import patsy
from scipy import linalg

from ..._types import Array


@dataclass
class Block:
    """Columns made by multiplying some factors, each coded by its contrasts."""

    factors: list[str]
    contrasts: dict[str, Array]
    n_columns: int

    def pieces(self, widths: Mapping[str, int | None]) -> Iterator[tuple[Block, Array]]:
        """A block for each product of single contrasts, with its columns' places in this one."""
        shape = [
            self.contrasts[code].shape[1] if code in self.contrasts else widths[code] or 1
            for code in self.factors
        ]
        places = np.arange(self.n_columns).reshape(shape, order="F")  # patsy's order
        codes = [code for code in reversed(self.factors) if code in self.contrasts]
        for choice in product(*(range(self.contrasts[code].shape[1]) for code in codes)):
            chosen = dict(zip(codes, choice, strict=True))
            own = places[tuple(chosen.get(code, slice(None)) for code in self.factors)]
            contrasts = {code: self.contrasts[code][:, [j]] for code, j in chosen.items()}
            yield Block(self.factors, contrasts, own.size), np.ravel(own, order="F")


@dataclass
class Term:
    factors: list[str]
    blocks: list[Block]

    @property
    def name(self) -> str:
        return ":".join(self.factors) or "Intercept"


def terms_of(design: patsy.DesignInfo) -> list[Term]:
    return [
        Term(
            [factor.name() for factor in term.factors],
            [
                Block(
                    [factor.name() for factor in part.factors],
                    {f.name(): coding.matrix for f, coding in part.contrast_matrices.items()},
                    part.num_columns,
                )
                for part in parts
            ],
        )
        for term, parts in design.term_codings.items()
    ]


class Span:
    """The span of some columns, kept as a Cholesky factor of their Gram matrix."""

    def __init__(self, gram: Array) -> None:
        self.gram, self.factor = gram, np.zeros_like(gram)
        self.members: list[int] = []

    def grows_by(self, j: int) -> bool:
        """Add a column, unless it lies in the span."""
        k, row = len(self.members), self.gram[j, self.members]
        if k:
            row = linalg.solve_triangular(self.factor[:k, :k], row, lower=True, check_finite=False)
        rest = self.gram[j, j] - row @ row
        if rest <= 1e-10 * self.gram[j, j]:
            return False
        self.factor[k, : k + 1] = [*row, np.sqrt(rest)]
        self.members.append(j)
        return True


def without_aliases(
    terms: list[Term], widths: Mapping[str, int | None], pattern: Array
) -> tuple[list[Term], list[int]]:
    """The terms without the columns that empty cells make redundant, and the columns kept.

    ``pattern`` is the design with 1 for every number, so that only the cells
    decide, and collinear numbers are never dropped.
    """
    gram, start = pattern.T @ pattern, 0
    spans: dict[frozenset[str], Span] = {}
    reduced, kept = [], []
    for term in terms:
        blocks = []
        for block in term.blocks:
            numbers = frozenset(block.factors) - set(block.contrasts)
            if numbers not in spans:
                spans[numbers] = Span(gram)
            pieces = [(piece, start + places) for piece, places in block.pieces(widths)]
            needed = [piece for piece in pieces if spans[numbers].grows_by(piece[1][0])]
            if len(needed) == len(pieces) or len(block.contrasts) < 2:
                needed = [(block, start + np.arange(block.n_columns))]
            blocks += [piece for piece, _ in needed]
            kept += [int(j) for _, places in needed for j in places]
            start += block.n_columns
        reduced.append(Term(term.factors, blocks))
    return reduced, kept
