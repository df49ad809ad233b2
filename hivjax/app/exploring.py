"""The second tab: sliders, and what follows from them.

The page sends a scenario only when the last one has been answered, so answers never queue up.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from shiny import Inputs, Session, reactive, render
from shiny.ui import TagChild

from hivjax.app import views
from hivjax.app.explorer import Explorer
from hivjax.app.scenario import Outcome, Scenario

# Drawing takes longer than solving, so figures wait until the sliders have been still this long.
STILL_SECONDS = 0.6


def connect(
    input: Inputs, session: Session, explorer: reactive.Value[Explorer | None]
) -> reactive.Value[Outcome | None]:
    """Gives what is on screen, which is None while the sliders ask for the impossible."""
    on_screen = reactive.value[Outcome | None](None)
    fault = reactive.value[Exception | None](None)

    @reactive.extended_task
    async def answering(run: Explorer, asked: Any) -> tuple[Explorer, Outcome | Exception]:
        try:
            return run, await asyncio.to_thread(run.outcome, Scenario.of(asked))
        except Exception as error:
            return run, error

    stop_optimising = _optimising(input, explorer, on_screen)

    @reactive.effect
    @reactive.event(input.scenario)
    def ask() -> None:
        stop_optimising()
        answering(views.needed(explorer()), input.scenario())

    @reactive.effect
    @reactive.event(explorer)
    def begin() -> None:
        if run := explorer():
            stop_optimising()
            on_screen.set(None)
            answering(run, run.untouched.model_dump())

    @reactive.effect
    @reactive.event(answering.status)
    async def show() -> None:
        if answering.status() == "success":
            run, found = answering.value()
            if run is explorer():
                fault.set(found if isinstance(found, Exception) else None)
                on_screen.set(None if isinstance(found, Exception) else found)
            await session.send_custom_message("answered", {})

    @reactive.effect
    async def move_sliders() -> None:
        if (run := explorer()) and (outcome := on_screen()):
            fault.set(None)
            await session.send_custom_message("positions", _positions(run, outcome))

    @render.ui
    def controls() -> TagChild:
        run = explorer()
        return views.html("controls", run=run) if run else "Open a run first, on the Start tab."

    def page(template: str) -> TagChild:
        run = views.needed(explorer())
        outcome = views.needed(on_screen())
        words = views.in_words(run, outcome)
        table = views.yearly(run, outcome)
        shown = {"future": outcome.future, "locked": outcome.scenario.locked}
        return views.html(template, run=run, words=words, table=table, **shown)

    @render.ui
    def answer() -> TagChild:
        return views.alarm(error) if (error := fault()) else page("answer")

    @render.ui
    def detail() -> TagChild:
        return page("detail")

    _drawing(explorer, on_screen)
    return on_screen


def _positions(run: Explorer, outcome: Outcome) -> dict[str, object]:
    """Where each programme's slider stands: its money as a multiple of today's, once it changes."""
    money = run.funding.by_year(outcome.future, "spending")
    later = money.columns >= outcome.scenario.since
    found = dict[str, object]()
    for name, today in run.today.items():
        usual = today if today.any() else run.total
        found[name] = round(float(money.loc[name][later].sum() / usual[later].sum()), 5)
    return found


def _optimising(
    input: Inputs,
    explorer: reactive.Value[Explorer | None],
    on_screen: reactive.Value[Outcome | None],
) -> Callable[[], None]:
    """Gives the function that stops it."""

    @reactive.extended_task
    async def task(run: Explorer, scenario: Scenario) -> Outcome:
        is_wanted = True

        def stop_if_unwanted(*_: object) -> None:
            if not is_wanted:
                raise CancelledError

        try:
            return await asyncio.to_thread(run.outcome, scenario, stop_if_unwanted)
        finally:
            is_wanted = False

    @reactive.effect
    @reactive.event(input.optimise)
    def start() -> None:
        task.cancel()
        with views.notifying():
            task(views.needed(explorer()), Scenario.of(input.optimise() | {"optimised": True}))

    @reactive.effect
    @reactive.event(input.cancel_optimising)
    def cancel() -> None:
        task.cancel()

    @reactive.effect
    def show() -> None:
        if task.status() == "success":
            on_screen.set(task.value())

    @render.ui
    def optimising() -> TagChild:
        waiting = views.html("progress", task="Finding the best plan", cancel="cancel_optimising")
        return views.of_task(task, waiting, lambda _: None)

    def stop() -> None:
        task.cancel()
        if task.status() == "error":
            task.status.set("initial")

    return stop


def _drawing(
    explorer: reactive.Value[Explorer | None], on_screen: reactive.Value[Outcome | None]
) -> None:
    drawn = reactive.value[Any](None)

    @reactive.extended_task
    async def task(run: Explorer, outcome: Outcome) -> TagChild:
        await asyncio.sleep(STILL_SECONDS)
        return await asyncio.to_thread(views.scenario_figures, run, outcome)

    @reactive.effect
    def draw() -> None:
        task.cancel()
        if (run := explorer()) and (outcome := on_screen()):
            task(run, outcome)
        else:
            drawn.set(None)

    @reactive.effect
    def keep() -> None:
        if task.status() in ("success", "error"):
            drawn.set(views.of_task(task, None))

    @render.ui
    def figures() -> TagChild:
        return drawn()
