"""The figures of the analyses."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hivjax import plotting
from hivjax.analysis.continuation import Branch, Landmark
from hivjax.plotting import BLUE, GREY, RED, Figure
from hivjax.text import words

MAX_BARS = 22
MAX_PANELS = 6


def elasticities(r0: float, shares: Mapping[str, float]) -> Figure:
    names = [name for name in shares if abs(shares[name]) > 1e-9]
    names = sorted(names, key=lambda name: -abs(shares[name]))[:MAX_BARS]
    figure, (axes,) = _bar_panels(1, names)
    _signed_bars(axes, [shares[name] for name in names])
    axes.set(title=f"R0 = {r0:.4g}", xlabel="Change in R0 (%) when a parameter rises by 1%")
    return figure


def reproduction_over_time(time: np.ndarray, effective: np.ndarray, basic: np.ndarray) -> Figure:
    figure, (axes,) = plotting.panels(size=(5.5, 3.4))
    axes.plot(time, effective, color=BLUE, label="R(t)")
    axes.plot(time, basic, color=RED, linestyle="--", label="R0 at that time's rates")
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.set(xlabel="Time", ylabel="Reproduction number", ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def diagram(
    parameter: str,
    branches: Sequence[Branch],
    folds: Sequence[Landmark],
    crossings: Sequence[Landmark],
    against_r0: bool,
) -> Figure:
    figure, (axes,) = plotting.panels(size=(5.8, 3.8))
    styles: dict[bool, dict[str, Any]] = {
        True: {"color": BLUE, "label": "Stable"},
        False: {"color": RED, "label": "Unstable", "linestyle": "--"},
    }
    for branch in branches:
        x = branch.r0 if against_r0 else branch.values
        first = 0
        # A fold or a crossing is neutral, which counts as stable, so both ends must be stable.
        for stable, run in itertools.groupby(branch.stable[1:] & branch.stable[:-1]):
            last = first + len(list(run))
            axes.plot(x[first : last + 1], branch.prevalence[first : last + 1], **styles[stable])
            first = last
    handles = [Line2D([], [], **style) for style in styles.values()]
    for label, marker, points in (("Fold", "o", folds), ("Crossing", "s", crossings)):
        if points:
            places = [point.r0 if against_r0 else point.value for point in points]
            heights = [point.prevalence for point in points]
            handles += axes.plot(places, heights, marker, color="black", markersize=4, label=label)
    name = plotting.plain(parameter)
    axes.set(xlabel=f"R0, as {name} varies" if against_r0 else name, ylabel="Prevalence")
    highest = max(branch.prevalence.max() for branch in branches) or 1.0
    axes.set_ylim(-0.04 * highest, 1.04 * highest)
    axes.yaxis.set_major_formatter(plotting.percent_ticks())
    axes.legend(handles=handles, frameon=False)
    return figure


def tornado(rows: pd.DataFrame, method: str, output: str) -> Figure:
    times = rows["time"].unique()
    times = times[np.unique(np.linspace(0, len(times) - 1, MAX_PANELS).round().astype(int))]
    tables = [rows[rows["time"] == time].set_index("parameter") for time in times]
    names = list(tables[-1].index[:MAX_BARS])
    figure, panels = _bar_panels(len(times), names)
    draw = {"oat": _oat, "gradient": _gradient, "prcc": _prcc, "sobol": _sobol}[method]
    for axes, time, table in zip(panels, times, tables, strict=True):
        draw(axes, table.loc[names])
        axes.set_title(plotting.plain(f"{words(output)} at time {time:g}"))
    handles, labels = panels[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _oat(axes: Axes, table: pd.DataFrame) -> None:
    rows = np.arange(len(table))
    axes.barh(rows - 0.2, table["down"], 0.4, color=BLUE, label="Parameter lowered")
    axes.barh(rows + 0.2, table["up"], 0.4, color=RED, label="Parameter raised")
    axes.xaxis.set_major_formatter(plotting.percent_ticks())
    axes.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
    axes.set_xlabel("Change in the output")


def _gradient(axes: Axes, table: pd.DataFrame) -> None:
    column = "elasticity" if "elasticity" in table else "gradient"
    _signed_bars(axes, table[column])
    axes.set_xlabel(words(column))


def _prcc(axes: Axes, table: pd.DataFrame) -> None:
    for bar, p in zip(_signed_bars(axes, table["prcc"]), table["p_value"], strict=True):
        bar.set_alpha(1 if p < 0.05 else 0.3)
    axes.set(xlim=(-1, 1), xlabel="PRCC (pale where p ≥ 0.05)")


def _sobol(axes: Axes, table: pd.DataFrame) -> None:
    for name, colour, shift in (("total", RED, -0.2), ("first_order", BLUE, 0.2)):
        rows = np.arange(len(table)) + shift
        axes.barh(rows, table[name], 0.4, color=colour, label=words(name))
        axes.hlines(rows, table[f"{name}_lower"], table[f"{name}_upper"], "black", linewidth=0.8)
    axes.set_xlabel("Share of the variance, with 95% interval")


def _bar_panels(count: int, names: list[str]) -> tuple[Figure, list[Axes]]:
    columns = count if count <= 4 else 3
    width = 3.2 + (1.4 + 0.07 * max(map(len, names), default=0)) / columns
    size = (width, 1.5 + 0.22 * len(names))
    figure, panels = plotting.panels(count, columns, size, sharex=True, sharey=True)
    for axes in panels:
        axes.set_yticks(range(len(names)), [plotting.plain(name) for name in names])
        axes.set_ylim(len(names) - 0.4, -0.6)
        axes.axvline(0, color=GREY, linewidth=0.8)
    return figure, panels


def _signed_bars(axes: Axes, lengths: Iterable[float]) -> Any:
    values = list(lengths)
    return axes.barh(range(len(values)), values, color=[RED if x > 0 else BLUE for x in values])
