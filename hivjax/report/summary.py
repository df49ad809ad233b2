"""The headline results, as JSON and in plain words. Every figure in a sentence is a median."""

from hivjax.json_types import Json
from hivjax.report.country import Country
from hivjax.report.misses import missed_rows
from hivjax.report.plan_view import view_of_plan
from hivjax.report.results import HEADLINES, Results
from hivjax.report.wording import (
    date,
    in_date,
    interval,
    percent,
)

_MISSED_ROW = ["title", "year", "source", "observed", "median", "z", "residual"]


def summary(results: Results) -> Json:
    """What summary.json holds. The part of a stage that is not finished is None."""
    surveys = results.surveys
    projection = results.projection
    plan = view_of_plan(results)
    outputs = dict.fromkeys((*HEADLINES, *results.projected))
    return {
        "title": results.title,
        "seed": results.manifest["seed"],
        "warnings": [*results.alerts, *results.cautions],
        "findings": findings(results),
        "diagnostics": results.posterior.diagnostics.to_dict(),
        "fit": {
            "warning": " ".join(results.misses) or None,
            "survey_rows": len(surveys),
            "max_abs_z": float(surveys["z"].abs().max()) if len(surveys) else None,
            "population_error": projection and projection["population_error"],
            "loo": results.posterior.loo,
            **_country_misses(results),
        },
        "epidemic": projection
        and {"year": projection["now"]} | {k: results.at(k, projection["now"]) for k in outputs},
        "allocation": None,
        "data_warnings": results.manifest["warnings"],
    } | (plan.summary() if plan else {})


def _country_misses(results: Results) -> dict[str, object]:
    """For a country's fit: which warnings could change a decision, and every row that is missed."""
    if not results.has_country_fit:
        return {}
    rows = missed_rows(results.posterior.fit)[_MISSED_ROW]
    return {
        "decisive_misses": results.decisive_misses,
        "missed_totals": results.totals_missed,
        # JSON has no NaN, and a row that is a bound may have no z.
        "missed_rows": rows.astype(object).where(rows.notna(), None).to_dict("records"),
    }


def findings(results: Results) -> list[str]:
    """Short paragraphs: the plan and who loses by it, what it changes, its rivals, the epidemic."""
    plan = view_of_plan(results)
    paragraphs = plan.findings() if plan else []
    epidemic = Country(results).findings() if results.is_of_country else [_epidemic(results)]
    return [text for text in (*paragraphs, *epidemic) if text]


def _epidemic(results: Results) -> str:
    if not results.projection:
        return "The model is fitted, and its projection is not finished. Run the study again."
    now = results.projection["now"]
    fit = results.posterior.fit
    text = (
        f"{in_date(now)}, the model puts prevalence among {results.manifest['people']} at "
        f"{interval(results.at('prevalence', now), percent)}, which is "
        f"{interval(results.at('plhiv', now))} people, with "
        f"{interval(results.at('new_infections', now))} new infections a year."
    )
    covered = [each["coverage"] for each in results.manifest.get("programmes", ())]
    for name in results.projected:
        if name in ("art_coverage", *covered) and (found := results.at(name, now))["upper"] > 0:
            text += f" {results.label(name).label} is {interval(found, results.label(name).style)}."
    if (last := fit[fit["use"] == "fit"]["year"].max()) < now:
        text += f" The latest data are from {date(int(last))}, so this is a projection."
    return text
