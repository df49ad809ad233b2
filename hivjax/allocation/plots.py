"""Figures of results, drawn from their `to_dict()`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hivjax import plotting
from hivjax.json_types import Json
from hivjax.text import words


def outcome(plan: Json, status_quo: Json) -> plotting.Figure:
    figure, (infections, spending, coverage) = plotting.panels(3, size=(3.8, 3.0))
    both = (("Status quo", status_quo, plotting.GREY), ("Plan", plan, plotting.BLUE))
    for axes, name in ((infections, "infections"), (spending, "spending")):
        for label, content, colour in both:
            _band(axes, content["yearly"]["time"], content["yearly"][name], colour, label)
        axes.set(title=f"{words(name)} a year", xlabel="Year", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.yaxis.set_major_formatter(plotting.compact_ticks())
    infections.legend(frameon=False, fontsize="small")

    names = list(plan["final_coverage"])[:12]
    for shift, (_, content, colour) in zip((-0.15, 0.15), both, strict=True):
        _whiskers(coverage, [content["final_coverage"][name] for name in names], colour, shift)
    coverage.set_yticks(range(len(names)), [_coverage_label(plan, name) for name in names])
    coverage.set(title="Coverage at the end", xlim=(-0.03, 1.03), yinverted=True)
    coverage.xaxis.set_major_formatter(plotting.percent_ticks())
    if not names:
        coverage.remove()
    return figure


def comparison(content: Json) -> plotting.Figure:
    rows = [row for row in content["rows"] if not row["refused"]]
    figure, (axes,) = plotting.panels(1, size=(7.5, 1.1 + 0.3 * len(rows)))
    _whiskers(axes, [row["extra"]["infections"] for row in rows], plotting.BLUE)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [_label(row["name"]) for row in rows])
    axes.set(xlabel="Infections beyond the baseline's", yinverted=True)
    axes.xaxis.set_major_formatter(plotting.compact_ticks())
    return figure


def frontier(content: Json) -> plotting.Figure:
    figure, panels = plotting.panels(3, size=(3.8, 3.0))
    infections, marginal, spending = panels
    points = content["points"]
    status_quo = content["status_quo"]
    budgets = [point["budget"] for point in points]
    totals = [point["held_out"]["infections"] for point in points]
    by_part = {part: [total[part] for total in totals] for part in totals[0]}
    converged = all(point["evidence"]["converged"] for point in points)
    _band(
        infections, budgets, by_part, plotting.BLUE, "Best plan" if converged else "Not converged"
    )
    if points[0]["yearly_budget"] is None:
        usual = status_quo["cost"], status_quo["held_out"]["infections"]["median"]
        infections.plot(*usual, "o", color=plotting.GREY, label="Status quo")
    marginal.plot(budgets, np.array([p["marginal_cost"] for p in points], float), marker="o")
    accounts = list(points[0]["spending"])
    spending.stackplot(
        budgets,
        [[point["spending"][account] for point in points] for account in accounts],
        labels=[_label(account.replace(".", ", ")) for account in accounts],
    )
    marginal.sharex(infections)
    titles = ("Infections", "Cost of one more unit averted", "Spending, undiscounted")
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="Budget", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.xaxis.set_major_formatter(plotting.compact_ticks())
        axes.yaxis.set_major_formatter(plotting.compact_ticks())
    infections.legend(frameon=False, fontsize="small")
    if len(accounts) <= len(plotting.COLOURS):
        spending.legend(fontsize="small", loc="upper left", reverse=True)
    return figure


def _coverage_label(plan: Json, key: str) -> str:
    """Its group, and with several programmes which one's coverage it is."""
    output, _, group = key.partition(".")
    label = _label(group or "all")
    if len({p["coverage"] for p in plan["programmes"]} - {None}) > 1:
        return f"{plotting.plain(plan['labels'][output])}: {label}"
    return label


def _label(name: str) -> str:
    return plotting.plain(words(name))


def _band(axes: Axes, x: list[float], interval: Json, colour: str, label: str) -> None:
    axes.fill_between(x, interval["lower"], interval["upper"], color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, interval["median"], color=colour, label=label)


def _whiskers(axes: Axes, intervals: list[Json], colour: str, shift: float = 0.0) -> None:
    rows = np.arange(len(intervals)) + shift
    parts = ("median", "lower", "upper")
    median, lower, upper = ([one[part] for one in intervals] for part in parts)
    axes.hlines(rows, lower, upper, color=colour)
    axes.plot(median, rows, "o", color=colour)
