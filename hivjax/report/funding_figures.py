"""The figures of a funding plan, drawn from its JSON."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hivjax import plotting
from hivjax.plotting import BLUE, GREEN, GREY, RED, plain
from hivjax.report.figures import band, finish
from hivjax.report.funding import Answer, Funding, group_name
from hivjax.report.futures import followed, is_followed_later

_COUNTS = {"infections": "New infections", "deaths": "HIV deaths", "on_art": "People on ART"}
_SHARES = {
    "aware": "People with HIV who know it",
    "late_diagnosis": "Diagnosed late (CD4 under 200)",
    "suppression_on_art": "Suppressed, of those on ART",
}


def money_figure(
    before: pd.Series, after: pd.Series, unit: str, as_needed: Collection[str] = ()
) -> Figure:
    """Where money moves: a pair of bars for each label, with the change beside them.

    The labels in `as_needed` show no change, since nobody chose it.
    """
    shown = [name for name in before.index if max(before[name], after[name]) > 1e-4 * before.sum()]
    figure, (axes,) = plotting.panels(
        size=(6.2, 0.95 + min(0.235, 3.9 / max(len(shown), 1)) * len(shown))
    )
    places = np.arange(len(shown))
    largest = max(before.max(), after.max())
    axes.barh(places - 0.2, before[shown], 0.4, color="#B5BEC7", label="Today")
    axes.barh(places + 0.2, after[shown], 0.4, color=BLUE, label="Planned")
    for place, name in enumerate(shown):
        moved = after[name] - before[name]
        if name in as_needed:
            text = "as needed"
            colour = GREY
        elif abs(moved) < 1e-4 * before.sum():
            text = "same"
            colour = GREY
        else:
            text = f"{'+' if moved > 0 else '−'}{plotting.compact(float(f'{abs(moved):.2g}'))}"
            colour = "#007A59" if moved > 0 else "#B3261E"
        axes.text(
            max(before[name], after[name]) + 0.01 * largest,
            place,
            text,
            va="center",
            fontsize="small",
            color=colour,
        )
    axes.set_yticks(places, list(map(plain, shown)), fontsize="small")
    axes.set(xlim=(0, 1.22 * largest or 1), ylim=(len(shown) - 0.5, -0.5), xlabel=plain(unit))
    axes.xaxis.set_major_formatter(plotting.compact_ticks())
    axes.grid(axis="y", visible=False)
    axes.legend(frameon=False, loc="center right", fontsize="small")
    return figure


def plan_money_figure(funding: Funding, plan: Answer) -> Figure:
    table = funding.yearly(plan).rename(index=funding.label)
    unit = f"{funding.settings['currency']} a year, {funding.span(plan)}"
    as_needed = [funding.label(name) for name in funding.art.as_needed(plan)]
    return money_figure(table["status_quo_spending"], table["spending"], unit, as_needed)


def futures_figure(futures: Mapping[str, Answer]) -> Figure:
    """Infections, deaths and the cascade in each year. The first future is the status quo.

    A dotted line marks the plan's last year, if the futures are followed beyond it.
    """
    paths = {label: followed(future) for label, future in futures.items()}
    titles = dict(_COUNTS)
    if all(_SHARES.keys() <= path["yearly"].keys() for path in paths.values()):
        titles |= _SHARES
    figure, panels = plotting.panels(len(titles), size=(3.3, 2.9 if titles == _COUNTS else 2.4))
    colours = [GREY, *([RED, GREEN] if len(futures) == 3 else plotting.colours(len(futures) - 1))]
    ends = {future["years"][-1] for future in futures.values() if is_followed_later(future)}
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        for (label, path), colour in zip(paths.items(), colours, strict=True):
            band(axes, path["years"], path["yearly"][name], colour, plain(label))
        for end in ends:
            axes.axvline(end, color=GREY, linestyle=":", linewidth=1, label="Plan ends")
        finish(axes, title, share=name in _SHARES, from_zero=name in (*_COUNTS, "late_diagnosis"))
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, frameon=False)
    return figure


def three_futures(funding: Funding, plan: Answer) -> dict[str, Answer]:
    """Today's spending, the plan's comparator if that differs, and the plan."""
    return {
        "Today's spending": plan["status_quo"],
        **funding.comparators.usual(plan),
        "The plan": plan,
    }


def losses_figure(future: Answer) -> Figure:
    """Infections and deaths averted in each group."""
    groups: Mapping[str, Any] = future["averted_by_group"]
    figure, panels = plotting.panels(2, size=(4.2, 1.0 + 0.3 * len(groups)), sharey=True)
    titles = {"infections": "Infections", "deaths": "HIV deaths"}
    for axes, (harm, title) in zip(panels, titles.items(), strict=True):
        for place, (group, averted) in enumerate(groups.items()):
            found = averted[harm]
            colour = RED if harm in future["worse_off"].get(group, ()) else GREEN
            axes.plot([found["lower"], found["upper"]], [place] * 2, color=colour)
            axes.plot(found["median"], place, "o", color=colour, markersize=5)
        axes.axvline(0, color=GREY, linewidth=1)
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.xaxis.set_major_formatter(plotting.compact_ticks())
        axes.set_xlabel(f"{title} averted (below 0: added)")
    panels[0].set_yticks(range(len(groups)), [group_name(group).capitalize() for group in groups])
    panels[0].set_ylim(len(groups) - 0.5, -0.5)
    return figure
