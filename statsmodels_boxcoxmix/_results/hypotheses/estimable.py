"""Which combinations of the parameters have a standard error, when some parameters have none."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._types import Array

_CANCELLED = 1e-4  # a sum that is this small beside its terms counts as 0


class PartialCovariance(NamedTuple):
    """A covariance, and what it cannot describe."""

    matrix: Array  # with 0 where there is none
    missing: Array  # whether each parameter has no error even in a combination
    flat: Array  # how the parameters move along each direction with no information (columns)

    def lacks(self, combinations: ArrayLike) -> Array:
        """Whether each combination has no error: it is missing one, or is not identified."""
        combinations = np.asarray(combinations, dtype=float)
        size = np.linalg.norm(np.abs(combinations) @ np.abs(self.flat), axis=-1)
        moves = np.linalg.norm(combinations @ self.flat, axis=-1) > _CANCELLED * size
        return moves | combinations[..., self.missing].any(-1)

    def testable(self, matrix: Array) -> Array:
        """Rows that combine the constraints into all those that have an error."""
        moves = np.hstack([self.flat, np.eye(len(self.flat))[:, self.missing]])
        size = np.linalg.norm(np.abs(matrix) @ np.abs(moves), axis=1)
        size = np.where(size > 0, size, 1)
        axes, values, _ = np.linalg.svd(matrix @ moves / size[:, None])
        axes = axes.T[np.sum(values > _CANCELLED) :]
        mix = np.where(np.abs(axes) > 1e-12, axes, 0) / size
        return mix[~self.lacks(mix @ matrix) & (mix @ matrix).any(1)]

    def complaint(self, matrix: Array, names: list[str]) -> str:
        """Names the parameters that leave some constraints without an error; empty if none do."""
        involved = matrix[self.lacks(matrix)].any(0) & self.lacks(np.eye(len(names)))
        if not (lacking := [names[j] for j in np.flatnonzero(involved)]):
            return ""
        return f"{lacking!r} cannot be tested, having no standard error; see the summary's notes."
