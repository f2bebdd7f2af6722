"""Figures and axes to draw on; matplotlib is loaded on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GUIDE_LINE: dict[str, Any] = {"color": "0.4", "linewidth": 1}


def text(label: object) -> str:
    """Escape a user's label, so that matplotlib does not read it as mathematics."""
    return str(label).replace("$", r"\$")


def panels(
    fig: Figure | None, rows: int, columns: int, size: tuple[float, float] = (4.2, 3.4)
) -> tuple[Figure, list[Axes]]:
    """A figure, new unless one is given, and a grid of axes on it, each of ``size`` inches."""
    if fig is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                "Plots need matplotlib. Install it, or install this package with its 'plot' extra."
            ) from error
        fig = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    if not hasattr(fig, "subplots"):
        raise ValueError(f"fig must be a matplotlib Figure, not {type(fig).__name__}.")
    ready = len(fig.axes) == rows * columns
    return fig, list(fig.axes if ready else fig.subplots(rows, columns, squeeze=False).flat)


def panels_for(
    fig: Figure | None,
    count: int,
    columns: int | None = None,
    size: tuple[float, float] = (4.2, 3.4),
) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` axes, by default in rows of up to three."""
    if len(getattr(fig, "axes", ())) == count:
        return panels(fig, 1, count)
    columns = columns or min(count, 2 if count == 4 else 3)
    fig, axes = panels(fig, -(-count // columns), columns, size)
    for ax in axes[count:]:
        ax.remove()
    return fig, axes[:count]


def single(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return panels(None, 1, 1, (6.0, 3.8))[1][0] if ax is None else ax


def figure_of(ax: Axes) -> Figure:
    return cast("Figure", ax.figure)


def whole_ticks(ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def legend(ax: Axes, **options: Any) -> None:
    ax.legend(fontsize="small", framealpha=0.85, **options)


def colours(count: int) -> Array:
    """Distinct colours for a few items, and a spectrum for many."""
    from matplotlib import colormaps

    if count <= 10:
        return colormaps["tab10"](np.arange(count))
    return colormaps["turbo"](np.linspace(0, 1, count))
