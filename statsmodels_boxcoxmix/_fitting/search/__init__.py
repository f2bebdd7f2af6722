"""The global search: multi-start EM over a grid of λ, finished by Newton's method."""

from ..tuning import RACE_STEPS
from .growing import seeds_from
from .multistart import lmbda_grid
from .polishing import economical, polish
from .samples import samples
from .stages import search

__all__ = ["RACE_STEPS", "economical", "lmbda_grid", "polish", "samples", "search", "seeds_from"]
