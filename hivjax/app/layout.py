"""The app's one page, whose three tabs the server fills in."""

from importlib import resources

from shiny import ui

import hivjax
from hivjax import limits
from hivjax.app.scenario import LONGEST_NAME
from hivjax.app.workspace import UPLOADS

START = "Start"
EXPLORE = "Explore"
COMPARE = "Compare"
_METHODS = {
    "laplace": "Quick: a few minutes, with intervals that are only approximate",
    "nuts": "Full: slower, for decisions",
}
_DOWNLOADS = {"report": "Report", "workbook": "results.xlsx", "study": "Study file"}


def page() -> ui.Tag:
    report_style = resources.files("hivjax.report").joinpath("templates/style.css")
    return ui.page_fluid(
        ui.head_content(
            ui.tags.style(ui.HTML(report_style.read_text("utf-8"))),
            ui.tags.link(rel="stylesheet", href="app.css"),
            ui.tags.link(rel="icon", href="data:,"),
            ui.tags.script(src="app.js", defer=True),
        ),
        ui.busy_indicators.use(spinners=False, pulse=False, fade=False),
        ui.navset_underline(
            ui.nav_control(ui.h1("hivjax")),
            ui.nav_panel(START, _start()),
            ui.nav_panel(EXPLORE, _explore()),
            ui.nav_panel(COMPARE, ui.output_ui("comparison"), ui.output_ui("compared_figure")),
            id="tab",
        ),
        title="hivjax",
        lang="en",
    )


def _start() -> ui.Tag:
    countries = {"": "Choose one"} | {each.name: each.name for each in hivjax.countries()}
    return ui.div(
        ui.div(
            ui.h2("Open a finished run"),
            ui.input_select("run", "Run", {}),
            ui.input_action_button("open", "Open", disabled=True),
            ui.h2("Or fit a new one"),
            ui.input_select("country", "Pick a country", countries),
            ui.input_file(
                "upload",
                f"Or upload a Spectrum file or a study, of up to {limits.UPLOAD_BYTES / 1e6:g} MB",
                accept=list(UPLOADS),
            ),
            ui.input_radio_buttons("method", "Kind of fit", _METHODS),
            ui.input_action_button("fit", "Fit", class_="btn-primary", disabled=True),
        ),
        ui.div(ui.output_ui("opening"), ui.output_ui("fits"), ui.output_ui("checks")),
        class_="columns",
    )


def _explore() -> ui.Tag:
    name = ui.input_text("name", "Keep this scenario as")
    name.children[1].attrs["maxlength"] = str(LONGEST_NAME)  # type: ignore[union-attr]
    actions = ui.div(
        ui.div(name, ui.input_action_button("keep", "Keep"), class_="actions"),
        ui.div(
            ui.span("Download what is on screen:"),
            *(ui.download_button(key, label) for key, label in _DOWNLOADS.items()),
            class_="actions",
        ),
        id="actions",
    )
    return ui.div(
        ui.output_ui("controls"),
        ui.div(
            ui.output_ui("optimising"),
            ui.output_ui("answer"),
            actions,
            ui.output_ui("figures"),
            ui.output_ui("detail"),
            class_="results",
        ),
        class_="columns",
    )
