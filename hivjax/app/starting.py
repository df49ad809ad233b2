"""The first tab: choose a study, see its data and checks, and fit it. Or open a finished run."""

import asyncio
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from shiny import Inputs, reactive, render, ui
from shiny.ui import TagChild

from hivjax.app import layout, views
from hivjax.app.explorer import Explorer
from hivjax.app.workspace import Candidate, Workspace

_POLL_SECONDS = 0.5


def connect(input: Inputs, workspace: Workspace, explorer: reactive.Value[Explorer | None]) -> None:
    open_run = _opening(input, workspace, explorer)
    _fitting(input, workspace, _checking(input, workspace), open_run)


def _opening(
    input: Inputs, workspace: Workspace, explorer: reactive.Value[Explorer | None]
) -> Callable[[str], None]:
    @reactive.extended_task
    async def task(name: str) -> Explorer:
        return await asyncio.to_thread(workspace.explorer, name)

    @reactive.poll(workspace.runs, 2)
    def runs() -> dict[str, str]:
        return workspace.runs()

    @reactive.effect
    def list_runs() -> None:
        with reactive.isolate():
            chosen = input.run() if input.run() in runs() else None
        ui.update_select("run", choices=runs() or {"": "None yet"}, selected=chosen)
        ui.update_action_button("open", disabled=not runs())

    @reactive.effect
    @reactive.event(input.open)
    def open_chosen() -> None:
        task(input.run())

    @reactive.effect
    def show() -> None:
        if task.status() == "success":
            explorer.set(task.value())
            ui.update_navset("tab", selected=layout.EXPLORE)

    @render.ui
    def opening() -> TagChild:
        waiting = views.html("progress", task="Opening the run. The first takes up to a minute.")
        return views.of_task(task, waiting, lambda _: None)

    if "." in workspace.runs():
        task(".")
    return task


def _checking(input: Inputs, workspace: Workspace) -> Callable[[], Candidate | None]:
    @reactive.extended_task
    async def task(read: Callable[[], Candidate]) -> tuple[Candidate, ui.HTML]:
        found = await asyncio.to_thread(read)
        return found, await asyncio.to_thread(views.data_figure, found.check.rows)

    @reactive.effect
    @reactive.event(input.country)
    def check_country() -> None:
        if input.country():
            task.cancel()
            task(partial(workspace.country, input.country()))

    @reactive.effect
    @reactive.event(input.upload)
    def check_upload() -> None:
        file = input.upload()[0]
        ui.update_select("country", selected="")
        task.cancel()
        task(partial(workspace.upload, file["name"], Path(file["datapath"])))

    @render.ui
    def checks() -> TagChild:
        return views.of_task(
            task,
            views.html("progress", task="Reading the data"),
            lambda found: views.html("checks", check=found[0].check, figure=found[1]),
        ) or views.html("welcome")

    return lambda: task.value()[0] if task.status() == "success" else None


def _fitting(
    input: Inputs,
    workspace: Workspace,
    candidate: Callable[[], Candidate | None],
    open_run: Callable[[str], None],
) -> None:
    awaited = reactive.value[str | None](None)

    def states() -> dict[str, tuple[Any, ...]]:
        return {k: (x.task, x.done, x.error, x.is_running) for k, x in workspace.fits.items()}

    progress = reactive.poll(states, _POLL_SECONDS)(states)
    # Apart from the bars, so that a button is not drawn again while it has the keyboard's focus.
    listed = reactive.value[dict[str, tuple[Any, ...]]]({})

    @reactive.effect
    def follow() -> None:
        now = {name: state[2:] for name, state in progress().items()}
        with reactive.isolate():
            if now != listed():
                listed.set(now)
        if (name := awaited()) and not workspace.fits[name].is_running:
            awaited.set(None)
            if not workspace.fits[name].error:
                open_run(name)

    @reactive.effect
    def offer() -> None:
        ui.update_action_button("fit", disabled=candidate() is None)

    @reactive.effect
    @reactive.event(input.fit)
    def start() -> None:
        if chosen := candidate():
            with views.notifying():
                awaited.set(workspace.fit(chosen, input.method()).out.name)

    @reactive.effect
    @reactive.event(input.cancel_fit)
    def cancel() -> None:
        if fit := workspace.fits.get(input.cancel_fit()):
            fit.cancel()

    @render.ui
    def fits() -> TagChild:
        shown = {name: workspace.fits[name] for name in listed()}
        return views.html("fits", fits=shown), ui.output_ui("bars")

    @render.ui
    def bars() -> TagChild:
        running = [workspace.fits[name] for name, state in progress().items() if state[-1]]
        return [views.html("progress", task=fit.task, done=fit.done) for fit in running]
