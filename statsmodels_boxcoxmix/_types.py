"""Type aliases shared by the package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A float, an array or a Jet: one formula yields values and derivatives.
Value: TypeAlias = Any
