"""The numpydoc sections that many methods share."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])


def _appending(sections: str) -> Callable[[Method], Method]:
    def decorate(method: Method) -> Method:
        method.__doc__ = f"{inspect.getdoc(method)}\n{sections}"
        return method

    return decorate


draws_figure = _appending("""
Parameters
----------
fig : matplotlib Figure, optional
    Where to draw; by default a new figure.

Returns
-------
Figure
    The figure that holds the plots.
""")
draws_axes = _appending("""
Parameters
----------
ax : matplotlib Axes, optional
    Where to draw; by default a new figure.

Returns
-------
Figure
    The figure that holds the plot.
""")
summarizes = _appending("""
Parameters
----------
alpha : float
    One minus the confidence level.

Returns
-------
Summary
    Renders as text, HTML and LaTeX.
""")
draws_residuals = _appending("""
Parameters
----------
fig : matplotlib Figure, optional
    Where to draw; by default a new figure.
published : bool
    Draw the papers' plots, of ``resid_pearson`` and ``fittedvalues``, which
    have seen each row's response. By default the residuals are
    ``resid_quantile``, no fitted value has seen its own response, and the
    fit at λ = 1 is left out on more than 2,000 rows.

Returns
-------
Figure
    The figure that holds the plots.
""")
