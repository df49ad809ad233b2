"""The report's figures of the projection and the plan, drawn from stored results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hivjax import plotting
from hivjax.core.outputs import RATIOS
from hivjax.plotting import BLUE, GREEN, GREY, plain, words
from hivjax.report.findings import rule_name
from hivjax.report.wording import label

_PROJECTED = ("prevalence", "incidence", "art_coverage", "plhiv", "new_infections", "hiv_deaths")


def projection_figure(projection: dict[str, Any]) -> Figure:
    outputs, time = projection["outputs"], projection["time"]
    shown = [name for name in _PROJECTED if max(outputs[name]["upper"]) > 0]
    figure, panels = plotting.panels(len(shown) or 1, size=(3.4, 2.5))
    for axes, name in zip(panels, shown, strict=False):
        _band(axes, time, outputs[name], BLUE)
        if projection["now"] < time[-1]:
            axes.axvline(projection["now"], color=GREY, linestyle=":", linewidth=1)
        _finish(axes, words(name), share=name in RATIOS)
    return figure


def plan_figure(plan: dict[str, Any], currency: str) -> Figure:
    """The plan beside the status quo: infections, spending, and coverage by group."""
    groups = [name for name in plan["paths"] if name.startswith("art_coverage.")]
    groups = groups if len(groups) <= len(plotting.COLOURS) else []
    figure, panels = plotting.panels(2 + bool(groups), size=(3.4, 2.9))
    for outcome, colour, name in ((plan["status_quo"], GREY, "Status quo"), (plan, GREEN, "Plan")):
        yearly = outcome["yearly"]
        _band(panels[0], yearly["time"], yearly["infections"], colour, name)
        _band(panels[1], yearly["time"], yearly["spending"], colour)
    _finish(panels[0], "Infections a year")
    _finish(panels[1], f"Spending a year {f'({currency})' if currency else ''}")
    panels[0].legend(frameon=False, fontsize="small")
    for name, colour in zip(groups, plotting.COLOURS, strict=False):
        time, before = plan["paths"]["time"], plan["status_quo"]["paths"][name]
        panels[2].plot(time, plan["paths"][name]["median"], color=colour, label=plain(label(name)))
        panels[2].plot(time, before["median"], color=colour, linestyle=":", linewidth=1)
    if groups:
        _finish(panels[2], "ART coverage (dotted: status quo)", share=True)
        panels[2].autoscale(axis="y")
        panels[2].set_ylim(top=1)
        panels[2].legend(frameon=False, fontsize="small")
    return figure


def rules_figure(comparison: dict[str, Any]) -> Figure:
    """Infections averted by the plan and by each rule."""
    rows = [row for row in comparison["rows"] if not row["refused"] and row["name"] != "status_quo"]
    named = {rule_name(row["name"]): row for row in rows} | {"Best plan": comparison["baseline"]}
    averted = {name: row["averted"]["infections"] for name, row in named.items()}
    figure, (axes,) = plotting.panels(size=(7.5, 0.9 + 0.28 * len(named)))
    for name, found in sorted(averted.items(), key=lambda item: item[1]["mean"]):
        colour = GREEN if name == "Best plan" else BLUE
        axes.plot([found["lower"], found["upper"]], [plain(name)] * 2, color=colour)
        axes.plot(found["mean"], plain(name), "o", color=colour)
    axes.axvline(0, color=GREY, linewidth=1)
    axes.xaxis.set_major_formatter(plotting.compact_ticks())
    axes.set_xlabel("Infections averted, against the status quo")
    return figure


def frontier_figure(frontier: dict[str, Any], currency: str) -> Figure:
    figure, panels = plotting.panels(2, size=(4.4, 2.9))
    costs, now = [point["cost"] for point in frontier["points"]], frontier["status_quo"]
    for axes, name, title in zip(
        panels, ("infections", "deaths"), ("Infections", "HIV deaths"), strict=True
    ):
        outcomes = [point["held_out"][name] for point in frontier["points"]]
        path = {key: [outcome[key] for outcome in outcomes] for key in outcomes[0]}
        _band(axes, costs, path, GREEN)
        axes.plot(costs, path["median"], "o", color=GREEN, markersize=4, label="Best plans")
        usual = now["cost"], now["held_out"][name]["median"]
        axes.plot(*usual, "x", color="black", label="Status quo")
        _finish(axes, title)
        axes.set_ylim(top=min(max(path["upper"]), 2 * max(path["median"])) or None)
        axes.xaxis.set_major_formatter(plotting.compact_ticks())
        axes.set_xlabel(plain(f"Cost {f'({currency})' if currency else ''}"))
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def _band(
    axes: Axes, x: Sequence[float], path: Mapping[str, Any], colour: str, name: str | None = None
) -> None:
    lower, upper = np.array(path["lower"]), np.array(path["upper"])
    axes.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, path["median"], color=colour, label=name)


def _finish(axes: Axes, title: str, share: bool = False) -> None:
    axes.yaxis.set_major_formatter(plotting.percent_ticks() if share else plotting.compact_ticks())
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.set_title(plain(title), fontsize="medium")
    axes.set_ylim(bottom=0)
