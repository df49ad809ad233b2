"""The workbook's sheets and columns, which writing and reading share."""

from collections.abc import Iterator, Mapping
from typing import Any

from hivjax.data.observation import CHOICES, INDICATORS
from hivjax.funding.settings import HARMS
from hivjax.study.window import RULES

VERSION = 1
VERSION_KEY = "workbook_version"
STUDY = "Study"
BUDGET = "Budget and limits"
PROGRAMMES = "Programmes"
PAYERS = "Payers"
WHAT_IF = "What if"
DEMOGRAPHY = "Demography"
TABLES = {"Surveys": "surveys.csv", "ART": "programmes.csv", "Estimates": "estimates.csv"}
SHEETS = (STUDY, BUDGET, PROGRAMMES, PAYERS, WHAT_IF, *TABLES, DEMOGRAPHY)
# In the sheet of what-ifs, the name of the changes that hold in the plan itself.
LOCKED = "locked"
# And that of the changes that are part of today.
PAST = "already happened"
SEPARATOR = "; "

OBSERVATION_NOTES = {
    "year": "A whole number is mid-year. A survey of 2020-21, or December 2020, is 2020.5.",
    "indicator": "What was measured.",
    "sex": "female, male or all.",
    "age_group": "Such as 15-49, 15+ or all. Format the cell as text, or 5-9 becomes a date.",
    "residence": "urban or rural gives the model two areas. Leave it empty for the whole country.",
    "subpopulation": "A key population, if the row is of one.",
    "value": "The figure, in the row's unit.",
    "bound": "below or above, if the figure is a limit such as <0.1.",
    "lower": "The lower end of its 95% interval.",
    "upper": "The upper end of its 95% interval.",
    "se": "Its standard error. A survey's row needs this, an interval or n.",
    "n": "How many people were tested.",
    "design_effect": "Of the survey, used with n. 2 is assumed if it is empty.",
    "unit": "proportion (0.05), percent (5) or persons.",
    "kind": "survey, programme (a count of patients), estimate (another model's) or antenatal.",
    "use": "fit, or check to show it beside the model without fitting it.",
    "site": "The clinic, for an antenatal row.",
    "source": "Where it is from. Rows of one survey share one name and one year.",
}
OBSERVATION_NUMBERS = ("year", "value", "lower", "upper", "se", "n", "design_effect")
OBSERVATION_CHOICES = {
    "indicator": INDICATORS,
    "subpopulation": ("sex_workers", "clients", "msm", "pwid", "all"),
    "unit": ("proportion", "percent", "persons"),
} | {name: tuple(filter(None, each)) for name, each in CHOICES.items()}

NOTES = {
    VERSION_KEY: "The layout of this workbook. Leave it as it is.",
    "title": "Of the report. By default, the country's name.",
    "country": "Its name.",
    "model": "Leave it as cascade.",
    "seed": "The same seed gives the same result.",
    "estimates": "Another model's estimates: fit some, only check against them, or follow them.",
    "calibration.method": "nuts is the full fit, and laplace a quick approximation.",
    "sources": "The report lists it. Add a row named sources for each further one.",
    "assumptions": "The report lists it. Add a row named assumptions for each further one.",
    "warnings": "Every run repeats it. Delete the row once it no longer holds.",
    "priors": "95% of this prior lies from lower to upper.",
    "budget": "Each year's cap, such as 70% or US$150m. From a later year, add a row budget.2030.",
    "objective": "dalys, infections or deaths. For a mix, name rows like objective.deaths.",
    "cuts": "Further cuts to study, such as 10%; 30%.",
    "programme": "A short name, of letters, digits and _.",
    "name": f"Rows with one name make one what-if. Those named {LOCKED} hold in the plan "
    f"itself, and those named {PAST} are part of today.",
    "relative": "A multiple of today's spending, such as 0.5 or 50%. 0 is a pause.",
    "since": "The year in whose January it begins.",
    "months": "How long it lasts. Leave it empty for good.",
}
CHANGE_NOTES = NOTES | {
    "programme": "Its name on the sheet Programmes, or all.",
    "spending": "Money a year.",
    "coverage": "The share reached, from 0 to 1.",
}
PAYER_NOTES = {
    "payer": "A donor from the sheet Budget and limits, government, or a new payer.",
    "since": "The year from which this row's budget holds. Add a row for each change.",
    "budget": "Money a year, such as US$120m, or a share of what it pays today, such as 80%.",
    "growth": "A year, such as -20%, from the year of each row's budget.",
    "may_fund": "The only programmes that it pays for, such as art; pmtct. Else any.",
}
SETTING_CHOICES = {
    "estimates": RULES,
    "calibration.method": ("nuts", "laplace"),
    "objective": HARMS,
}
YES_NO = ("yes", "no")


def kind_of(key: str) -> str:
    """What a cell of the sheet Study holds: a string, an integer, a number or a list of numbers."""
    first, _, rest = key.partition(".")
    last = key.rpartition(".")[2]
    if first == "priors":
        kinds = {"lower": "list", "upper": "list", "distribution": "string", "why": "string"}
        return kinds.get(last, "number")
    if first == "calibration":
        return "string" if rest in ("", "method") else "integer"
    if first in (VERSION_KEY, "seed", "equations"):
        return "integer"
    return "number" if first == "fixed" else "string"


def flattened(content: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if isinstance(value, Mapping) and value:
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
