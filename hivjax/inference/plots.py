"""Figures of a fit."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hivjax import plotting
from hivjax.core import Output
from hivjax.data.parsing.ages import age_range
from hivjax.inference.diagnostics import elements
from hivjax.inference.likelihood import Z95

TITLE_WIDTH = 38
_MARKS = {
    "survey": ("o", "black", "Survey"),
    "estimate": ("s", plotting.RED, "Estimate"),
    "programme": ("D", plotting.GREEN, "Programme"),
    "antenatal": (".", plotting.PURPLE, "Clinic"),
    "count": ("o", "black", "Count"),
}


def fit_figure(curves: xr.Dataset, fit: pd.DataFrame, columns: int = 3) -> Figure:
    """A panel for each series. Hollow points were not fitted."""
    count = curves.sizes["series"]
    figure, panels = plotting.panels(count, columns, size=(3.4, 2.5) if count > 1 else (6, 3.6))
    each = sorted((curves.isel(series=i) for i in range(count)), key=_place)
    for axes, series in zip(panels, each, strict=True):
        indicator, title, unit = (series[name].item() for name in ("indicator", "title", "unit"))
        lower, median, upper = series["value"].values
        axes.fill_between(series["time"], lower, upper, color=plotting.BLUE, alpha=0.2, linewidth=0)
        axes.plot(series["time"], median, color=plotting.BLUE, label="Model, with 95% interval")
        compared = (fit["indicator"] == indicator) | (fit["measured_by"] == "antenatal")
        _points(axes, fit[compared & (fit["title"] == title)])
        plotting.label_output(axes, Output(indicator, title, (), unit=unit))
        axes.title.set(text=textwrap.fill(axes.get_title(), TITLE_WIDTH), fontsize="medium")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        axes.set_ylim(bottom=min(0, lower.min()))
    legend = {k: v for a in panels for v, k in zip(*a.get_legend_handles_labels(), strict=True)}
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _place(series: xr.Dataset) -> tuple[Any, ...]:
    """Prevalence first; in it a row for all, town and country; in that all, women and men."""
    indicator, sex, residence = (series[name].item() for name in ("indicator", "sex", "residence"))
    youngest, oldest = age_range(series["age_group"].item() if "age_group" in series else "all")
    place = residence != "all", residence != "urban", sex
    return indicator != "prevalence", indicator, *place, youngest, -oldest


def _points(axes: Axes, rows: pd.DataFrame) -> None:
    for (kind, use), alike in rows.groupby(["measured_by", "use"]):
        marker, colour, label = _MARKS[kind]
        has_bars = kind == "survey" or (kind in ("estimate", "programme") and use == "fit")
        axes.errorbar(
            alike["year"],
            alike["observed"],
            Z95 * alike["se"].fillna(0) if has_bars else None,
            fmt=marker,
            color=colour,
            markerfacecolor="white" if use == "check" else colour,
            markersize=3 if kind == "estimate" else 4.5,
            markeredgewidth=0.8,
            linewidth=0.9,
            zorder=3 + (kind == "survey"),
            label=label + (", not fitted" if use == "check" else ""),
        )


def prior_figure(posterior: xr.Dataset, prior: xr.Dataset) -> Figure:
    """Every parameter on one axis: the standard normal score of its place in its own prior."""
    from scipy.special import ndtri

    after = elements(posterior)
    before = elements(prior)
    figure, (axes,) = plotting.panels(size=(7.5, 1.1 + 0.21 * after.shape[1]))
    axes.axvspan(-Z95, Z95, color=plotting.GREY, alpha=0.15, linewidth=0, label="Prior, 95%")
    ranks = [
        np.searchsorted(np.sort(before[name]), after[name].quantile([0.025, 0.5, 0.975]))
        for name in after
    ]
    lower, median, upper = ndtri((np.transpose(ranks) + 0.5) / (len(before) + 1))
    rows = np.arange(after.shape[1])
    bars = [median - lower, upper - median]
    axes.errorbar(median, rows, xerr=bars, fmt="o", markersize=4, label="Posterior, 95%")
    axes.set_yticks(rows, map(plotting.plain, after), fontsize="small")
    axes.set_xticks([-Z95, 0, Z95], ["Prior's lower end", "Prior's median", "Prior's upper end"])
    axes.set(xlim=(-3.5, 3.5), ylim=(len(rows) - 0.4, -0.6))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
