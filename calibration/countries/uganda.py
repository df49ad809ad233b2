"""Uganda's totals in 2023, and its cells by residence beside the `national` model's fit."""

import pandas as pd

from calibration.countries.common import Part, fitted, national_totals
from hivjax import InputError, Model, Observation, Study, calibrate
from hivjax.data import Country, country
from hivjax.data.parsing.ages import age_range

# UNAIDS's round of 2024. The bundled table rounds the first to two figures.
UNAIDS_2023 = {"plhiv": 1_490_000, "new_infections": 38_000, "hiv_deaths": 20_000}


def _only_uganda(one: Country) -> None:
    if one.iso3 != "UGA":
        raise InputError("This part is about Uganda alone.")


def _totals(one: Country, method: str) -> pd.DataFrame:
    """The default study fits that year's infections and deaths, so the other is the harder test."""
    _only_uganda(one)
    tables = []
    for rule in ("fit", "check"):
        fit = fitted(Study.of_country(one.iso3, method=method, estimates=rule)).fit
        tables.append(national_totals(fit, [2023]).assign(estimates=rule))
    table = pd.concat(tables).round()
    table["observed"] = table.indicator.map(UNAIDS_2023)
    return table.assign(gap=table["median"] / table.observed - 1)


def _is_adult_survey(row: Observation) -> bool:
    is_adult = age_range(row.age_group or "all")[0] >= 15
    return (row.kind, row.indicator) == ("survey", "prevalence") and is_adult


def by_residence(study: Study) -> tuple[Model, list[Observation]]:
    """With the survey rows that `national` fits, in place of `cascade`'s cells by age."""
    shared = [
        row for row in Study.read("uganda").rows if row.use == "fit" and _is_adult_survey(row)
    ]
    rows = [*shared, *(row for row in study.rows if not _is_adult_survey(row))]
    return study.model.for_observations(rows).with_demography(study.demography), rows


def _residence(one: Country, method: str) -> pd.DataFrame:
    _only_uganda(one)
    national = Study.read("uganda", method=method)
    model, rows = by_residence(Study.of_country(one.iso3))
    fits = {"national": fitted(national), "cascade": calibrate(model, rows, method=method)}
    chosen = "use == 'fit' and measured_by == 'survey' and residence != 'all'"
    columns = ["year", "sex", "residence", "age_group", "observed", "median", "z"]
    return pd.concat(
        posterior.fit.query(chosen)[columns].assign(model=name) for name, posterior in fits.items()
    )


def _side_by_side(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    cells = table.pivot_table(["median", "z"], ["year", "sex", "residence", "observed"], "model")
    cells.columns = [f"{model} {what}" for what, model in cells]
    scores = table.groupby("model").z.agg(
        rms_z=lambda z: (z**2).mean() ** 0.5, largest_z=lambda z: z.abs().max(), cells="size"
    )
    return {"residence-by-cell": cells.reset_index(), "residence": scores.reset_index()}


TOTALS = Part("uganda", lambda: [country("UGA")], "nuts", _totals, lambda table: {"uganda": table})
RESIDENCE = Part("residence", lambda: [country("UGA")], "nuts", _residence, _side_by_side)
