"""The global search: multi-start EM over a grid of λ, finished by Newton's method.

`global_search` is the entry. It calls `mass_points` or, for Gaussian effects,
`normal_components`. Both explore the first of the `subsamples`, which on small data is all of
them, and then refit the best solutions on ever more groups.
"""

from ..tuning import RACE_STEPS
from .global_search import search
from .multistart import lmbda_grid
from .next_component import seeds_from
from .polishing import polish
from .subsamples import samples

__all__ = ["RACE_STEPS", "lmbda_grid", "polish", "samples", "search", "seeds_from"]
