"""The files of a run folder that are for people, and can be written again from its stages."""

from hivjax import files, report
from hivjax.json_types import Json
from hivjax.study.folder import ESTIMATES, FORMAT_VERSION, WORKBOOK


def summary(results: report.Results) -> Json:
    return {"format_version": FORMAT_VERSION, **report.summary(results)}


def views(results: report.Results) -> dict[str, str | bytes]:
    """The content of each, by its name."""
    found: dict[str, str | bytes] = {
        "fit.csv": files.to_csv(results.posterior.fit),
        "summary.json": files.to_json(summary(results)) + "\n",
        "report.html": report.page(results),
        WORKBOOK: report.workbook(results),
    }
    if results.estimates:
        found[ESTIMATES] = files.to_csv(results.estimates.to_pandas())
    if plan := report.view_of_plan(results):
        found["allocation.csv"] = files.to_csv(plan.table())
    return found
