"""The third tab: the scenarios that were kept, side by side."""

import asyncio

from shiny import Inputs, Session, reactive, render, req, ui
from shiny.ui import TagChild

from hivjax.app import layout, views
from hivjax.app.explorer import Explorer
from hivjax.app.scenario import Outcome

# More bands than this cannot be told apart.
MAX_DRAWN = 5


def connect(
    input: Inputs,
    session: Session,
    explorer: reactive.Value[Explorer | None],
    on_screen: reactive.Value[Outcome | None],
) -> None:
    def stamps() -> object:
        with reactive.isolate():
            return (run := explorer()) and run.saved.stamps()

    changes = reactive.poll(stamps, 0.5)(stamps)

    @reactive.calc
    def saved() -> tuple[dict[str, Outcome], list[str]]:
        changes()
        return run.saved.read() if (run := explorer()) else ({}, [])

    @reactive.effect
    @reactive.event(input.keep)
    def keep() -> None:
        with views.notifying():
            views.needed(explorer()).saved.save(input.name(), views.needed(on_screen()))
            ui.notification_show("Kept. See it on the Compare tab.")
            ui.update_text("name", value="")

    @reactive.effect
    @reactive.event(input.delete)
    def delete() -> None:
        with views.notifying():
            views.needed(explorer()).saved.delete(input.delete())

    @reactive.effect
    @reactive.event(input.restore)
    async def restore() -> None:
        run = views.needed(explorer())
        outcome = views.needed(saved()[0].get(input.restore()))
        is_current = run.is_current(outcome)
        if is_current:
            on_screen.set(outcome)
        scenario = outcome.scenario.model_dump()
        await session.send_custom_message("restore", {"scenario": scenario, "ask": not is_current})
        ui.update_navset("tab", selected=layout.EXPLORE)

    @render.ui
    def comparison() -> TagChild:
        outcomes, faults = saved()
        run = explorer()
        words = {k: views.in_words(run, v) for k, v in outcomes.items() if run}
        return views.html("comparison", run=run, outcomes=outcomes, faults=faults, words=words)

    @reactive.extended_task
    async def drawing(outcomes: dict[str, Outcome]) -> TagChild:
        return await asyncio.to_thread(views.compared_figure, outcomes) if outcomes else None

    @reactive.effect
    def draw() -> None:
        req(input.tab() == layout.COMPARE)
        drawing(dict(list(saved()[0].items())[-MAX_DRAWN:]))

    @render.ui
    def compared_figure() -> TagChild:
        return views.of_task(drawing, None)
