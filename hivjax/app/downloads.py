"""The report, the workbook and the study of what is on screen."""

import asyncio
from collections.abc import AsyncIterator
from functools import lru_cache

from shiny import reactive, render, ui

from hivjax.app import views
from hivjax.app.explorer import REPORTS, Explorer
from hivjax.app.scenario import Outcome, Scenario

_WAIT = "Preparing your file. For a scenario of your own that takes up to a minute."


def connect(
    explorer: reactive.Value[Explorer | None], on_screen: reactive.Value[Outcome | None]
) -> None:
    @lru_cache(1)
    def reports(run: Explorer, scenario: str) -> dict[str, bytes]:
        return run.reports(Scenario.model_validate_json(scenario))

    def made(name: str, run: Explorer, scenario: Scenario) -> bytes:
        if name in REPORTS:
            return reports(run, scenario.model_dump_json())[name]
        return run.study(scenario)

    def offer(key: str, name: str) -> None:
        async def content() -> AsyncIterator[bytes]:
            run = views.needed(explorer())
            outcome = views.needed(on_screen())
            notice = ui.notification_show(_WAIT, duration=None)
            try:
                yield await asyncio.to_thread(made, name, run, outcome.scenario)
            except Exception as error:
                ui.notification_show(ui.span(views.message(error)), type="error", duration=None)
                raise  # So that the browser saves no empty file.
            finally:
                ui.notification_remove(notice)

        content.__name__ = key
        render.download_button(filename=name)(content)

    for key, name in zip(("report", "workbook", "study"), (*REPORTS, "study.zip"), strict=True):
        offer(key, name)
