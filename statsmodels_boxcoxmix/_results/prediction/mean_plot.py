"""The plot of means, effects or contrasts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._reports import canvas
from ..._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw(
    ax: Axes | None,
    x: pd.Series,
    table: Array,
    series: list[tuple[str, Array]],
    title: str,
    null: float | None,
) -> Figure:
    """Draw a table of estimates and limits against ``x``, which is text for a factor.

    ``series`` holds the label and the rows of each entry of the legend.
    """
    ax, is_number = canvas.single(ax), x.dtype.kind in "iufM"
    places, levels = pd.factorize(x)
    shifts = (np.arange(len(series)) - (len(series) - 1) / 2) * min(0.15, 0.6 / len(series))
    colours = canvas.colours(len(series))
    for (label, rows), colour, shift in zip(series, colours, shifts, strict=True):
        style = {"color": colour, "label": canvas.text(label or title)}
        if is_number:
            rows = rows[np.argsort(x.to_numpy()[rows])]
            ax.plot(x.to_numpy()[rows], table[rows, 0], **style)
            ax.fill_between(x.to_numpy()[rows], *table[rows, 1:].T, color=colour, alpha=0.2, lw=0)
        else:
            bars = np.abs(table[rows, 1:] - table[rows, :1]).T
            ax.errorbar(places[rows] + shift, table[rows, 0], bars, fmt="o", capsize=3, **style)
    if not is_number:
        shown = np.arange(0, len(levels), 1 + len(levels) // 40)
        crowded = len(shown) * max(map(len, levels)) > 55
        labels = [canvas.text(levels[i]) for i in shown]
        ax.set_xticks(shown, labels, rotation=90 * crowded)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    if null is not None:
        ax.axhline(null, **canvas.GUIDE_LINE)
    ax.set(xlabel=canvas.text(x.name), ylabel=canvas.text(title))
    if len(series) <= 20:  # a longer legend would hide the plot
        canvas.legend(ax)
    return canvas.figure_of(ax)
