"""The distributions of the groups' random effects, by the name that ``mixing`` takes."""

from .distribution import Mixing
from .fixed import Fixed
from .nodes import QuadratureNodes
from .normal import Normal
from .points import MassPoints
from .smooth import Smooth

MIXINGS: dict[str, Mixing] = {
    each.name: each for each in (MassPoints(), Normal(), Smooth(), QuadratureNodes(), Fixed())
}
