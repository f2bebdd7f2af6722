"""Figures and axes to draw on; matplotlib is loaded on first use."""

from typing import Any


def text(label: Any) -> str:
    """A user's label, kept from being read as mathematics."""
    return str(label).replace("$", r"\$")


def panels(
    fig: Any, rows: int, columns: int, size: tuple[float, float] = (4.2, 3.4)
) -> tuple[Any, list[Any]]:
    """A figure, new unless given, and a grid of axes on it."""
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


def single(ax: Any) -> Any:
    return panels(None, 1, 1, (6.0, 3.8))[1][0] if ax is None else ax


def whole_ticks(ax: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def legend(ax: Any, **options: Any) -> None:
    ax.legend(fontsize="small", framealpha=0.85, **options)
