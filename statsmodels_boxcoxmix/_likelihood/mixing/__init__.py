"""The distributions of the groups' random effects, by the name that ``mixing`` takes."""

from .distribution import Mixing
from .nodes import QuadratureNodes
from .points import MassPoints

MIXINGS: dict[str, Mixing] = {each.name: each for each in (MassPoints(), QuadratureNodes())}
