"""Which kernel serves a model: the closed form wherever there is one."""

from ..._families.response import Response
from ..._families.transformed import TransformedNormal
from ..._types import Array
from ..design import Design
from ..kernel import Kernel
from .covariance_kernel import CovarianceKernel
from .normal_kernel import NormalKernel
from .row_kernel import RowKernel
from .within_kernel import WithinKernel


class _SeparateKernel(RowKernel):
    def with_common_sigma(self) -> Kernel:
        return kernel_for(self.response, self.design, self.rows, separate=False)


def kernel_for(
    response: Response,
    design: Design,
    rows: dict[str, Array],
    separate: bool,
    conditional: bool = False,
) -> Kernel:
    if separate:
        return _SeparateKernel(response, design, rows, separate)
    if isinstance(response, TransformedNormal) and response.plain:
        if conditional:
            return WithinKernel(response, design, rows)
        return (CovarianceKernel if design.error_blocks else NormalKernel)(response, design, rows)
    return RowKernel(response, design, rows)
