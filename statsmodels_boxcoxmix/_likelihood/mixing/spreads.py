"""Gaussian effects' standard deviations and correlations, to and from their Cholesky factor."""

from itertools import combinations, product

import numpy as np

from ..._families import jet
from ..._types import Array, Value
from ..blocks import Entry


def entries(effects: list[str], level: str = "re") -> list[Entry]:
    """The standard deviations, and then the correlations; ``level`` begins their names."""
    sd, corr = f"{level}_sd", f"{level}_corr"
    deviations = [sd, *(f"{sd}[{name}]" for name in effects[1:])]
    return [Entry(sd, name, "nonnegative", False) for name in deviations] + [
        Entry(corr, f"{corr}[{a}, {b}]", "correlation", False) for a, b in combinations(effects, 2)
    ]


def report(factor: Value, outward: Array, scales: list[Value]) -> list[Value]:
    """From the factor's entries; the user's effects are ``scales`` times ``outward`` times ours."""
    q = len(outward)
    if q == 1:  # this keeps its slope at 0
        return [factor * scales[0] * np.where(jet.lift(factor).value < 0, -1.0, 1.0)]
    rows, columns = np.tril_indices(q)
    loadings = [factor @ (row[rows, None] * np.eye(q)[columns]) for row in outward]
    deviations = [jet.power(jet.total(own * own) + 1e-100, 0.5) for own in loadings]
    unit = [own * jet.power(size, -1) for own, size in zip(loadings, deviations, strict=True)]
    correlations = [jet.total(a * b) for a, b in combinations(unit, 2)]
    return [size * scale for size, scale in zip(deviations, scales, strict=True)] + correlations


def read(params: Value, inward: Array, scales: list[Value]) -> list[Value]:
    """The inverse of `report`."""
    q = len(inward)
    sizes = [params[..., i : i + 1] * scale for i, scale in enumerate(scales)]
    if q == 1:
        return sizes
    theirs = {(i, i): size * size for i, size in enumerate(sizes)}
    for place, (a, b) in enumerate(combinations(range(q), 2), start=q):
        theirs[a, b] = theirs[b, a] = sizes[a] * sizes[b] * params[..., place : place + 1]
    factor: dict[Value, Value] = {}
    for i, j in zip(*np.tril_indices(q), strict=True):
        pairs = product(*(np.flatnonzero(inward[row]).tolist() for row in (i, j)))
        left = sum(theirs[a, b] * (inward[i, a] * inward[j, b]) for a, b in pairs)
        left = left - sum(factor[i, m] * factor[j, m] for m in range(j))
        if i == j:  # rounding can take a singular matrix below 0
            factor[i, j] = jet.power(left + np.maximum(-jet.lift(left).value, 0) + 1e-30, 0.5)
        else:
            factor[i, j] = left * jet.power(factor[j, j], -1)
    return list(factor.values())


def is_valid(correlations: Array, q: int) -> bool:
    matrix = np.eye(q)
    matrix[np.triu_indices(q if correlations.size else 1, 1)] = correlations
    return bool(np.linalg.eigvalsh(matrix, "U")[0] > -1e-9)
