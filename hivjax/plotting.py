"""The look that all figures share. Nothing here touches pyplot or a user's own settings."""

from __future__ import annotations

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from numpy.typing import ArrayLike

from hivjax import files
from hivjax.errors import unknown_name

if TYPE_CHECKING:
    from hivjax.core import Output

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY)
GREY = "#5F6B76"
FORMATS = (".png", ".svg", ".pdf")


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(
    count: int = 1, columns: int = 3, size: tuple[float, float] = (3.6, 2.7), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each of `size` inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained", dpi=110)
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for unused in grid[count:]:
        unused.remove()
    for axes in grid[:count]:
        axes.set_prop_cycle(color=COLOURS)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#E3E7EB", linewidth=0.7)
        axes.set_axisbelow(True)
    return figure, grid[:count]


def plain(text: object) -> str:
    """Text that matplotlib draws as typed, where a pair of dollar signs would start mathematics."""
    return str(text).replace("$", r"\$")


def compact(value: float) -> str:
    """A number in a few characters: 1.5M, 20k, 0.25."""
    for scale, suffix in ((1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= scale:
            return f"{value / scale:.4g}{suffix}"
    return f"{value:.4g}"


def compact_ticks() -> FuncFormatter:
    return FuncFormatter(lambda value, _: compact(value))


def percent_ticks() -> FuncFormatter:
    return FuncFormatter(lambda value, _: f"{100 * value:.4g}%")


def colours(count: int) -> list[Any]:
    """The palette's first colours or, for more than it has, a scale from dark to light."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count)))


def label_output(axes: Axes, output: Output, people: str = "") -> None:
    """Give a panel the title, unit and ticks of an output, which may be for only some `people`."""
    among = f", {people.replace('.', ' ').replace('_', ' ')}" if people else ""
    axes.set_title(plain(output.label + among))
    axes.yaxis.set_major_formatter(percent_ticks() if output.is_share else compact_ticks())
    if output.unit not in ("share", "people"):
        axes.set_ylabel(plain(output.unit.replace("share", "percent").capitalize()))


def band(axes: Axes, x: ArrayLike, draws: ArrayLike, colour: str, label: str | None = None) -> None:
    """The median and 95% interval of `draws`, whose first axis runs over draws."""
    lower, median, upper = np.quantile(np.asarray(draws), [0.025, 0.5, 0.975], axis=0)
    axes.fill_between(np.asarray(x), lower, upper, color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, median, color=colour, label=label)


def save(figure: matplotlib.figure.Figure, path: Path) -> None:
    """Write a figure atomically, in the format that its suffix names."""
    if path.suffix.lower() not in FORMATS:
        raise unknown_name("figure format", path.suffix, FORMATS)
    with files.atomic(path) as partial:
        figure.savefig(partial)
