"""The report's figures of the projection and the plan, drawn from stored results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hivjax import plotting
from hivjax.plotting import BLUE, GREEN, GREY, RED, plain
from hivjax.report.futures import Answer
from hivjax.report.results import Results


def projection_figure(results: Results) -> Figure:
    projection = results.projection
    assert projection
    time = projection["time"]
    shown = results.projected
    figure, panels = plotting.panels(len(shown) or 1, size=(3.4, 2.5))
    for axes, name in zip(panels, shown, strict=False):
        band(axes, time, projection["outputs"][name], BLUE)
        if projection["now"] < time[-1]:
            axes.axvline(projection["now"], color=GREY, linestyle=":", linewidth=1)
        finish(axes, results.label(name).title, results.label(name).is_share)
    return figure


def plan_figure(results: Results, plan: Answer) -> Figure:
    """The plan beside the status quo: infections, spending, and each programme's coverage."""
    named = dict.fromkeys(programme.coverage for programme in results.programmes)
    coverages = [name for name in named if name and name in plan["paths"]]
    count = 2 + len(coverages)
    size = (4.6, 3.2) if count == 4 else (3.4, 3.2)
    figure, panels = plotting.panels(count, 2 if count == 4 else 3, size)
    for outcome, colour, name in ((plan["status_quo"], GREY, "Status quo"), (plan, GREEN, "Plan")):
        yearly = outcome["yearly"]
        band(panels[0], yearly["time"], yearly["infections"], colour, name)
        band(panels[1], yearly["time"], yearly["spending"], colour)
    finish(panels[0], "Infections a year")
    finish(panels[1], _in_currency("Spending a year", results.currency))
    panels[0].legend(frameon=False, fontsize="small")
    for axes, name in zip(panels[2:], coverages, strict=True):
        _coverage(axes, results, plan, name)
    return figure


def groups_figure(results: Results, plans: Mapping[str, Answer]) -> Figure:
    """Infections and deaths averted in each group, under one plan or beside another."""
    groups = list(next(iter(plans.values()))["averted_by_group"])
    height = 1.2 + 0.22 * len(groups) * (1 + len(plans)) / 1.5
    figure, panels = plotting.panels(2, size=(4.4, height), sharey=True)
    titles = {"infections": "Infections", "deaths": results.label("hiv_deaths").label}
    for axes, (harm, title) in zip(panels, titles.items(), strict=True):
        for i, (name, plan) in enumerate(plans.items()):
            for row, group in enumerate(groups):
                loses = harm in plan["worse_off"].get(group, ())
                place = row + 0.3 * (i - (len(plans) - 1) / 2)
                marker = "oD"[i]
                colour = RED if loses else (GREEN, GREY)[i]
                _point(axes, place, plan["averted_by_group"][group][harm], colour, marker)
            axes.plot([], [], "oD"[i], color=(GREEN, GREY)[i], label=name)
        _averted_axis(axes, f"{title} averted (below 0: added)")
    panels[0].set_yticks(range(len(groups)), [plain(results.heading(group)) for group in groups])
    panels[0].set_ylim(len(groups) - 0.5, -0.5)
    if any(plan["worse_off"] for plan in plans.values()):
        panels[0].plot([], [], color=RED, label="Worse off")
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3, frameon=False)
    return figure


def rules_figure(results: Results, comparison: Answer) -> Figure:
    """Infections averted by the plan and by each rule."""
    rows = [row for row in comparison["rows"] if not row["refused"] and row["name"] != "status_quo"]
    named = {results.rule_name(row["name"]): row for row in rows} | {
        "The plan": comparison["baseline"]
    }
    order = sorted(named, key=lambda name: named[name]["averted"]["infections"]["median"])
    figure, (axes,) = plotting.panels(size=(7.5, 0.9 + 0.28 * len(named)))
    for place, name in enumerate(order):
        colour = RED if named[name].get("worse_off") else GREEN if name == "The plan" else BLUE
        _point(axes, place, named[name]["averted"]["infections"], colour)
    axes.set_yticks(range(len(order)), list(map(plain, order)))
    reach = 2 * max(abs(row["averted"]["infections"]["median"]) for row in named.values())
    if reach:
        axes.set_xlim(*np.clip(axes.get_xlim(), -reach, reach))
    _averted_axis(axes, "Infections averted, against the status quo")
    return figure


def frontier_figure(results: Results, frontier: Answer) -> Figure:
    figure, panels = plotting.panels(2, size=(4.4, 2.9))
    costs = [point["cost"] for point in frontier["points"]]
    now = frontier["status_quo"]
    titles = {"infections": "Infections", "deaths": results.label("hiv_deaths").label}
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        outcomes = [point["held_out"][name] for point in frontier["points"]]
        path = {key: [outcome[key] for outcome in outcomes] for key in outcomes[0]}
        band(axes, costs, path, GREEN)
        axes.plot(costs, path["median"], "o", color=GREEN, markersize=4, label="Plans")
        usual = now["cost"], now["held_out"][name]["median"]
        axes.plot(*usual, "x", color="black", label="Status quo")
        finish(axes, title)
        axes.set_ylim(top=min(max(path["upper"]), 2 * max(path["median"])) or None)
        axes.xaxis.set_major_formatter(plotting.compact_ticks())
        axes.set_xlabel(plain(_in_currency("Cost", results.currency)))
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def _coverage(axes: Axes, results: Results, plan: Answer, output: str) -> None:
    """A line for each group that has any coverage, or for everybody if they are too many."""
    after = plan["paths"]
    before = plan["status_quo"]["paths"]
    names = [
        name
        for name in after
        if name.startswith(f"{output}.") and np.any([after[name]["median"], before[name]["median"]])
    ]
    names = names if 0 < len(names) <= len(plotting.COLOURS) else [output]
    for name, colour in zip(names, plotting.COLOURS, strict=False):
        group = plain(results.heading(name.partition(".")[2]) or "Everybody")
        axes.plot(after["time"], after[name]["median"], color=colour, label=group)
        axes.plot(after["time"], before[name]["median"], color=colour, linestyle=":", linewidth=1)
    title = results.label(output).label
    finish(axes, f"{title} (dotted: status quo)", share=True, from_zero=False)
    axes.legend(
        frameon=False, fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.1)
    )


def band(
    axes: Axes, x: Sequence[float], path: Mapping[str, Any], colour: str, name: str | None = None
) -> None:
    lower = np.array(path["lower"])
    upper = np.array(path["upper"])
    axes.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, path["median"], color=colour, label=name)


def _point(
    axes: Axes, place: float, found: Mapping[str, float], colour: str, marker: str = "o"
) -> None:
    axes.plot([found["lower"], found["upper"]], [place] * 2, color=colour)
    axes.plot(found["median"], place, marker, color=colour, markersize=5)


def _averted_axis(axes: Axes, title: str) -> None:
    axes.axvline(0, color=GREY, linewidth=1)
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.xaxis.set_major_formatter(plotting.compact_ticks())
    axes.set_xlabel(plain(title))


def _in_currency(title: str, currency: str) -> str:
    return f"{title} ({currency})" if currency else title


def finish(axes: Axes, title: str, share: bool = False, from_zero: bool = True) -> None:
    axes.yaxis.set_major_formatter(plotting.percent_ticks() if share else plotting.compact_ticks())
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.set_title(plain(title), fontsize="medium")
    if from_zero and axes.has_data():
        axes.set_ylim(bottom=min(0, axes.dataLim.ymin))
