"""The app's pieces of HTML, in the report's words and figures. Templates escape all text."""

import logging
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import pandas as pd
from matplotlib.figure import Figure
from shiny import req, ui
from shiny.ui import TagChild

from hivjax import plotting
from hivjax.app.explorer import Explorer
from hivjax.app.scenario import Outcome
from hivjax.data import Observation
from hivjax.errors import HivjaxError
from hivjax.report import funding_figures, futures, wording
from hivjax.report.brief import funding_tiles
from hivjax.report.figures import finish
from hivjax.report.funding import group_name
from hivjax.report.page import embedded, templates
from hivjax.report.wording import when

T = TypeVar("T")
MAX_ROWS = 1000
_INDICATORS = {
    "plhiv": "people with HIV",
    "hiv_deaths": "HIV deaths",
    "on_art": "people on ART",
    "pmtct_coverage": "mothers on antiretrovirals",
    "art_coverage": "ART coverage",
    "aware": "knowing one's status",
    "art_among_aware": "on ART, of those who know",
    "suppression_on_art": "suppressed, of those on ART",
}
_MAIN_SERIES = {
    "Prevalence at ages 15-49": ("prevalence", ("15-49",)),
    "People on ART": ("on_art", (None, "all", "15+")),
    "People with HIV": ("plhiv", (None, "all", "15+")),
}
_COLOURS = {"all": plotting.GREY, "female": plotting.RED, "male": plotting.BLUE}
_DRAWING = threading.Lock()  # matplotlib's settings are global.


_TEMPLATES = templates("hivjax.app")
_TEMPLATES.filters["group_name"] = group_name
_TEMPLATES.globals |= {
    "group_name": group_name,
    "indicator": lambda name: _INDICATORS.get(name, name.replace("_", " ")),
    "more_or_fewer": wording.more_or_fewer,
    "most_rows": MAX_ROWS,
    "tiles_of": funding_tiles,
    "when": when,
}


def html(template: str, **values: object) -> ui.HTML:
    return ui.HTML(_TEMPLATES.get_template(f"{template}.html").render(values))


def needed(value: T | None) -> T:
    """Shiny's `req`, which silently stops an effect or an output that has nothing to work on."""
    req(value)
    assert value is not None
    return value


def message(error: BaseException) -> str:
    if isinstance(error, HivjaxError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.strerror or error}: {error.filename}. Mend that, and try again."
    logging.getLogger("hivjax").error("The app failed.", exc_info=error)
    return "Something went wrong inside hivjax. Nothing is lost, and the terminal has the details."


def alarm(error: BaseException) -> ui.Tag:
    return ui.p(message(error), class_="alarm", role="alert")


@contextmanager
def notifying() -> Iterator[None]:
    """Show a refusal or a failure of the disk. Raised within an effect, it would close the page."""
    try:
        yield
    except (HivjaxError, OSError) as error:
        ui.notification_show(ui.span(message(error)), type="error", duration=15)


def of_task(
    task: Any, waiting: TagChild, shown: Callable[[Any], Any] = lambda result: result
) -> TagChild:
    """What stands for a Shiny task as it runs, fails or ends."""
    match task.status():
        case "running":
            return waiting
        case "error":
            return alarm(task.error())
        case "success":
            return shown(task.value())
    return None


def in_words(explorer: Explorer, outcome: Outcome) -> str:
    scenario = outcome.scenario
    funding = explorer.funding
    labels = {name: wording.lower(row["label"]) for name, row in funding.programmes.items()}
    locked = [labels.get(name, name) for name in scenario.locked]
    costs = [
        f"{labels.get(name, name)} at {x:.0%} of its cost" for name, x in scenario.costs.items()
    ]
    money = f"{scenario.budget:.0%} of today's money from {scenario.since}"
    parts = [
        "Today's money" if scenario.budget == 1 else money,
        *([f"{wording.listing(locked)} locked"] if locked else []),
        _how_shared(explorer, outcome),
        *costs,
    ]
    text = "; ".join(parts) + "."
    if costs:
        share = funding.share_of_today(outcome.future)
        text += f" That is {share:.0%} of what today's services would then cost."
    return text


def _how_shared(explorer: Explorer, outcome: Outcome) -> str:
    scenario = outcome.scenario
    funding = explorer.funding
    rest = "the rest " if scenario.locked else ""
    if scenario.optimised:
        return f"{rest}spent in the best way"
    if scenario.budget == 1 and not (scenario.locked or scenario.costs):
        return "shared as today"
    kept = [name for name in funding.protected if name not in scenario.locked]
    if futures.is_earlier(outcome.future) or not kept:
        whom = "the rest" if scenario.locked else "every programme"
        too = f", {funding.names(kept)} too" if kept else ""
        return f"{whom} scaled alike{too}"
    verb = "paid first" if funding.art.shortfall(outcome.future, scenario.locked) else "kept"
    names = funding.what_is_protected if kept == funding.protected else funding.names(kept)
    return f"{names} {verb}, and the rest scaled alike"


def yearly(explorer: Explorer, outcome: Outcome) -> pd.DataFrame:
    """Each programme in an average year, beside today's money at the study's own prices."""
    today = {name: money.mean() for name, money in explorer.today.items()}
    return explorer.funding.yearly(outcome.future).assign(status_quo_spending=pd.Series(today))


def scenario_figures(explorer: Explorer, outcome: Outcome) -> ui.HTML:
    funding = explorer.funding
    future = outcome.future
    shown = {"Today's services": future["status_quo"], **funding.comparators.usual(future)}
    as_needed = [funding.label(name) for name in funding.art.as_needed(future)]
    table = yearly(explorer, outcome).rename(index=funding.label)
    unit = f"{funding.settings['currency']} a year, {funding.span(future)}"
    with _DRAWING:
        return _figures(
            {
                "Each year": funding_figures.futures_figure(shown | {"This scenario": future}),
                "Where the money moves": funding_figures.money_figure(
                    table["status_quo_spending"], table["spending"], unit, as_needed
                ),
                "Who gains and who loses": funding_figures.losses_figure(future),
            }
        )


def compared_figure(outcomes: Mapping[str, Outcome]) -> ui.HTML:
    kept = {name: outcome.future for name, outcome in outcomes.items()}
    today = {"Today's services, kept up": list(kept.values())[-1]["status_quo"]}
    with _DRAWING:
        return _figures({"Scenarios compared": funding_figures.futures_figure(today | kept)})


def data_figure(rows: Sequence[Observation]) -> ui.HTML:
    """The main series that a study has. A figure that fails must not stand in the way of a fit."""
    try:
        with _DRAWING:
            return _data_figure(rows)
    except Exception:
        logging.getLogger("hivjax").exception("The data could not be drawn.")
        return ui.HTML("")


def _data_figure(rows: Sequence[Observation]) -> ui.HTML:
    general = [r for r in rows if r.residence == "all" and not (r.stratum or r.site or r.bound)]
    series = {
        title: [row for row in general if row.indicator == indicator and row.age_group in ages]
        for title, (indicator, ages) in _MAIN_SERIES.items()
    }
    shown = [title for title in series if series[title]][:2]
    if not shown:
        return ui.HTML("")
    figure, panels = plotting.panels(len(shown), size=(4.0, 2.8))
    for axes, title in zip(panels, shown, strict=True):
        for sex, colour in _COLOURS.items():
            for marker, is_estimate in (("o", False), ("+", True)):
                some = [
                    r for r in series[title] if (r.sex, r.kind == "estimate") == (sex, is_estimate)
                ]
                if some:
                    label = wording.upper(sex) + (", estimated" if is_estimate else "")
                    points = [r.year for r in some], [r.value for r in some]
                    axes.plot(*points, marker, color=colour, markersize=4, label=label)
        finish(axes, title, share=series[title][0].indicator == "prevalence")
        axes.legend(frameon=False, fontsize="small")
    return _figures({"The data": figure})


def _figures(figures: Mapping[str, Figure]) -> ui.HTML:
    shown = [(k, round(96 * v.get_figwidth()), embedded(v)) for k, v in figures.items()]
    return html("figures", figures=shown)
