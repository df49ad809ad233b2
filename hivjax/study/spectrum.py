"""The study of a Spectrum file: its tables, and which of their rows are fitted."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hivjax import data, files
from hivjax.data import Observation, Observations, read_data
from hivjax.data.demography import FERTILITY_COLUMNS, POPULATION_COLUMNS
from hivjax.data.observation import COUNTS
from hivjax.data.spectrum.archive import read_members
from hivjax.data.spectrum.read import Projection, inputs, place_of, read_fertility, read_projection
from hivjax.data.tables.context import ReadContext
from hivjax.errors import InputError, unknown_name
from hivjax.json_types import Json
from hivjax.models.cascade.parameters import DRIFT_YEARS
from hivjax.report.comparison import PROJECTED
from hivjax.study.country import STUDY, filled_template
from hivjax.study.toml import assignments
from hivjax.study.window import RULES

MODEL_START = 1980
FOLLOWED_FROM = 2010
FOLLOWED_TO = 2030
_WOMEN = ("female", "15+")
_MEN = ("male", "15+")
_CHILDREN = ("all", "0-14")
_ALL = ("all", "all")
_CELLS = {_WOMEN: np.s_[:1, 15:], _MEN: np.s_[1:, 15:], _CHILDREN: np.s_[:, :15], _ALL: np.s_[:, :]}
# The series that are followed, each with its assumed relative error.
FOLLOWED = {
    ("plhiv", _WOMEN): 0.015,
    ("plhiv", _MEN): 0.015,
    ("plhiv", _CHILDREN): 0.1,
    ("on_art", _WOMEN): 0.015,
    ("on_art", _MEN): 0.015,
    ("on_art", _CHILDREN): 0.15,
    ("new_infections", _ALL): 0.035,
    ("hiv_deaths", _ALL): 0.035,
}
# Earlier estimates only show how the epidemic began.
EARLY_YEARS = (1990, 1995, 2000, 2005)
EARLY_ERROR = 0.15
_LEAST_COUNT = 50
# The 95% bound on each drift over five years: while the file is followed, and after its data end.
_DRIFTS = {"mortality_drift": (0.8, 0.01), "risk_drift": (0.5, 0.26)}


def study_files(path: str | os.PathLike[str], estimates: str | None = None) -> dict[str, str]:
    """The text of the study and of each of its tables, by file name."""
    if estimates not in (None, *RULES):
        raise unknown_name("choice of estimates", estimates, RULES)
    follows = estimates in (None, "follow")
    blocks, place, epp = read_members(Path(path))
    file = read_projection(blocks)
    context = ReadContext()
    if file.years[0] > MODEL_START or file.years[-1] < FOLLOWED_FROM:
        raise InputError(
            f"{path} runs from {file.years[0]} to {file.years[-1]}, but a study needs "
            f"{MODEL_START} to {FOLLOWED_FROM} at least. Project it over those in Spectrum."
        )
    name, region = place_of(place)
    country = None
    with suppress(InputError):  # It then gets the region's prices.
        country = data.country(name)
    rows = [
        row for row in inputs(blocks, file, epp, context) if MODEL_START < row.year < FOLLOWED_TO
    ]
    surveys = [_usable(row, follows) for row in rows if row.kind in ("survey", "antenatal")]
    if not follows and not any((row.kind, row.use) == ("survey", "fit") for row in surveys):
        raise InputError(
            f"{path} holds no survey with a sample size or an interval to fit. Leave --estimates "
            "out, to follow the file."
        )
    modelled = list(_estimates(file, follows))
    tables = {
        "surveys.csv": surveys,
        "programmes.csv": [*_programmes(rows, modelled, file, follows)],
        "estimates.csv": [row for row in modelled if row.kind == "estimate"],
    }
    if country and not region:
        tables["programmes.csv"] += _prevention(country.folder)
    tables = {name: some for name, some in tables.items() if some}
    keys: Json = {
        "country": country.name if country else name or "the file's country",
        "title": f"HIV in {region}" if region else "",
        "estimates": estimates or "follow",
        "warnings": list(_warnings(context, surveys)),
        "sources": [
            f"Demography, estimates and programme figures: {Path(path).name}, of Spectrum "
            f"{file.version:g}. People are counted at mid-year here, and events by calendar year, "
            "so the file's figures were interpolated to those dates."
        ],
    }
    priors = _following_priors(file.last_data_year) if follows else ""
    text = filled_template(keys, country, tables, priors, is_national=not region)
    demography = _demography(file, read_fertility(blocks, file), country if not region else None)
    return {STUDY: text, "demography.csv": demography} | {k: _table(v) for k, v in tables.items()}


def _warnings(context: ReadContext, surveys: list[Observation]) -> Iterator[str]:
    yield from context.warnings.values()
    if context.skipped:
        yield f"Skipped in the Spectrum file: {'; '.join(map(str, context.skipped))}."
    if bare := [row for row in surveys if row.kind == "survey" and not _has_error(row)]:
        yield (
            f"{len(bare)} of the file's survey figures have no sample size or interval, so they "
            "are shown and not fitted."
        )


def _following_priors(last_year: int) -> str:
    priors: Json = {}
    for name, bounds in _DRIFTS.items():
        upper = np.where(DRIFT_YEARS[:-1] < min(last_year, FOLLOWED_TO), *bounds)
        priors[name] = {"distribution": "normal", "lower": list(-upper), "upper": list(upper)}
    priors["interruption_rate"] = {"lower": 0.01, "upper": 0.14}
    priors["bias.on_art"] = {"distribution": "normal", "lower": -0.005, "upper": 0.005}
    comment = "# These let the model bend to Spectrum's estimates. Delete them to stop following."
    return f"{comment}\n{assignments(priors)}\n"


def _usable(row: Observation, follows: bool) -> Observation:
    """Spectrum's estimates already rest on the clinics. A row without an error is only shown."""
    return row if _has_error(row) and not (follows and row.site) else replace(row, use="check")


def _has_error(row: Observation) -> bool:
    return bool(row.n or row.se or row.upper)


def _at_mid_year(file: Projection, indicator: str) -> np.ndarray:
    """Counts on hivjax's dates. Spectrum's events are of the twelve months before its own date."""
    counts = file.counts[indicator]
    is_event = indicator in ("new_infections", "hiv_deaths")
    if is_event == file.is_year_end:
        return counts
    if is_event:
        return (counts + np.concatenate([counts[1:], counts[-1:]])) / 2
    return (counts + np.concatenate([counts[:1], counts[:-1]])) / 2


def _estimates(file: Projection, follows: bool) -> Iterator[Observation]:
    """Every other year is fitted, since a series' errors are correlated. ART can jump in any."""
    last = min(file.last_data_year, FOLLOWED_TO)
    for indicator, people in dict.fromkeys([*FOLLOWED, ("plhiv", _ALL), ("on_art", _ALL)]):
        series = _at_mid_year(file, indicator)
        error = FOLLOWED.get((indicator, people))
        for year in range(EARLY_YEARS[0], min(file.years[-1], FOLLOWED_TO) + 1):
            value = round(series[(year - file.years[0], *_CELLS[people])].sum())
            is_chosen = year % 2 == 0 or year == last or indicator == "on_art"
            is_late = FOLLOWED_FROM <= year <= last and is_chosen
            is_early = year in EARLY_YEARS and indicator != "on_art" and people != _CHILDREN
            fitted = error and value >= _LEAST_COUNT and (is_early or (is_late and follows))
            remark = PROJECTED if year > last else ""
            if value >= _LEAST_COUNT:
                yield Observation(
                    year,
                    indicator,
                    value,
                    sex=people[0],  # type: ignore[arg-type]
                    age_group=people[1],
                    se=round(value * (EARLY_ERROR if is_early else error or 0), 1)
                    if fitted
                    else None,
                    kind="estimate",
                    use="fit" if fitted else "check",
                    source="Spectrum; error assumed" if fitted else f"Spectrum{remark}",
                )


def _programmes(
    rows: list[Observation], modelled: list[Observation], file: Projection, follows: bool
) -> Iterator[Observation]:
    """People on ART, and mothers' coverage. A percentage is fitted as the number that it gave."""
    entered = [row for row in rows if (row.indicator, row.kind) == ("on_art", "programme")]
    counts = [row for row in entered if row.value >= _LEAST_COUNT]
    if not follows:
        given = {(int(row.year), row.sex) for row in counts if row.age_group == "15+"}
        counts += [
            replace(row, kind="programme", source="Adults on ART, as Spectrum worked them out")
            for row in modelled
            if (row.indicator, row.age_group) == ("on_art", "15+")
            and given.isdisjoint({(row.year, row.sex), (row.year, "all")})
            and row.year <= file.last_data_year
        ]
    peak = max((row.value for row in counts), default=0)
    are_followed = follows and file.counts["on_art"].any()
    for row in counts:
        fitted = int(row.year) % 2 and row.value > 0.02 * peak
        fitted = fitted and not (are_followed and row.year > FOLLOWED_FROM - 1)
        se = 0.25 * row.value if row.value < 0.1 * peak else None
        yield replace(row, use="fit" if fitted else "check", se=se)
    for row in rows:
        if row.indicator == "pmtct_coverage" and 2005 <= row.year <= file.last_data_year:
            value = min(round(row.value, 3), 0.95)
            fitted = value > 0 and row.year in range(2010, FOLLOWED_TO, 4)
            se = round(0.1 * value, 4) or None
            yield replace(row, value=value, se=se, use="fit" if fitted else "check")


def _prevention(folder: Path) -> list[Observation]:
    """The country's bundled rows on circumcision and sex workers, which the file lacks."""
    known: Json = {"axes": ("age", "subpopulation")}
    tables = (
        read_data(folder / f"{name}.csv", **known)
        for name in ("surveys", "programmes", "estimates")
    )
    return [
        row for rows in tables for row in rows if row.stratum or "circumcision" in row.indicator
    ]


def _table(rows: list[Observation]) -> str:
    table = (
        Observations(tuple(rows)).to_pandas().rename(columns=lambda x: x.removeprefix("stratum."))
    )
    table["unit"] = np.where(table["indicator"].isin(COUNTS), "persons", "proportion")
    table = table.drop(columns="residence").dropna(axis=1, how="all")
    return files.to_csv(table.map(lambda x: f"{x:.10g}" if isinstance(x, float) and x == x else x))


def _demography(file: Projection, fertility: np.ndarray, country: data.Country | None) -> str:
    bands = np.arange(file.counts["population"].shape[2])[:, None].clip(max=70) // 5 == np.arange(
        15
    )
    people = (_at_mid_year(file, "population") @ bands).reshape(len(file.years), -1)
    table = pd.DataFrame({"year": file.years, "urban_share": 0.0})
    if country:  # The file has none, and only a model with areas needs it.
        known = pd.read_csv(country.folder / "demography.csv")
        table["urban_share"] = np.interp(file.years, known["year"], known["urban_share"])
    table[list(POPULATION_COLUMNS)] = people.round().clip(1).astype(int)
    table[list(FERTILITY_COLUMNS)] = fertility.round(4)
    return files.to_csv(table[table["year"] >= MODEL_START])
