"""The report's first screen: a brief for a minister, who has no statistician at hand."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from hivjax.report import futures, wording
from hivjax.report.funding import HARMS, Funding, group_name
from hivjax.report.funding_figures import money_figure, plan_money_figure
from hivjax.report.futures import Answer
from hivjax.report.rates import who_loses
from hivjax.report.results import Results
from hivjax.report.wording import interval, listing, lower, negated


class Tile(NamedTuple):
    """One large number with its interval, and perhaps the same figure over more years."""

    text: str
    caption: str
    is_loss: bool = False
    later: str = ""


class Brief(NamedTuple):
    decision: str
    tiles: list[Tile]
    figure: Figure
    groups: dict[str, tuple[Mapping[str, Any], list[str]]]
    losers: str
    sureness: str
    prices: str
    steps: Sequence[str] = ()


def averted_tile(averted: Mapping[str, float], noun: str) -> Tile:
    if averted["median"] < 0:
        return Tile(interval(negated(averted)), f"more {noun}", is_loss=True)
    return Tile(interval(averted), f"fewer {noun}")


def funding_tiles(funding: Funding, future: Answer) -> list[Tile]:
    within, *beyond = futures.periods(future)
    tiles = [Tile(funding.money(future["cost"] / len(future["years"])), "a year, on average")]
    for harm in ("infections", "deaths"):
        tile = averted_tile(within.averted[harm], f"{HARMS[harm]}, {within.span}")
        for period in beyond:
            median, bracket, ends = wording.more_or_fewer(period.averted[harm]).partition(" (")
            year = futures.followed(future)["years"][-1]
            tile = tile._replace(later=f"{median} by {year}{bracket}{ends}")
        tiles.append(tile)
    dalys = "healthy years lost, then and later (DALYs, discounted)"
    return [*tiles, averted_tile(within.averted["dalys"], dalys)]


def money_brief(funding: Funding) -> Brief:
    plan = funding.plan
    losers = (
        funding.who_loses(plan),
        funding.comparators.who_loses_by_plan(plan),
        funding.stopped_services(plan),
        funding.art.idle_money(plan),
        funding.doubts.unmodelled(plan),
    )
    return Brief(
        f"{funding.opening(plan)}:",
        funding_tiles(funding, plan),
        plan_money_figure(funding, plan),
        {
            group_name(group).capitalize(): (averted, plan["worse_off"].get(group, []))
            for group, averted in plan["averted_by_group"].items()
        },
        " ".join(filter(None, losers)),
        wording.joined(funding.comparators.sureness(plan), funding.doubts.headline_range(plan)),
        funding.prices(),
        funding.steps(plan),
    )


def rates_brief(results: Results, plan: Answer) -> Brief:
    settings = results.study["plan"]
    time = plan["paths"]["time"]
    span = f"{wording.date(time[0])} to {time[-1]:.0f}"
    table = results.controls(plan, plan["status_quo"]).drop_duplicates("control", keep="last")
    table["label"] = [
        results.heading(row.programme)
        + (f" for {lower(results.heading(row.group))}" if row.group else "")
        for row in table.itertuples()
    ]
    money = (
        table.groupby("label", sort=False)[["status_quo_spending", "spending"]].sum().astype(float)
    )
    moved = (money["spending"] - money["status_quo_spending"]) / money["status_quo_spending"].sum()
    steps = [
        f"{side} on {listing(map(lower, names)) if len(names) <= 4 else f'{len(names)} groups'}"
        for side, names in (
            ("more", moved.index[moved > 0.002]),
            ("less", moved.index[moved < -0.002]),
        )
        if len(names)
    ]
    discounted = f"discounted at {settings['discount']:.0%} a year" if settings["discount"] else ""
    sources = dict.fromkeys(
        cost["source"] or "an assumption" for cost in settings["costs"].values()
    )
    chance = plan["probability_beats_status_quo"]
    return Brief(
        f"From {span}, "
        + (f"spend {', and '.join(steps)}." if steps else "keep spending as it is."),
        [
            Tile(results.money(plan["cost"]), ", ".join(filter(None, ["in all", discounted]))),
            averted_tile(plan["averted"]["infections"], "infections"),
            averted_tile(plan["averted"]["deaths"], lower(results.label("hiv_deaths").label)),
        ],
        money_figure(
            money["status_quo_spending"],
            money["spending"],
            ", ".join(filter(None, [f"{results.currency or 'Money'} from {span}", discounted])),
        ),
        {
            results.heading(group): (averted, plan["worse_off"].get(group, []))
            for group, averted in plan.get("averted_by_group", {}).items()
            if group != "all"
        },
        who_loses(results, plan),
        f"The plan does better than carrying on as now in {chance:.0%} of the futures that we "
        "tried, which span what the data leave open.",
        f"Prices: {'; '.join(source.rstrip('.') for source in sources)}. Money is "
        f"{discounted or 'not discounted'}.",
    )
