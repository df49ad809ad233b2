"""A Spectrum file's estimates, programme figures, surveys and clinics, as observations.

The rows of each version of a block are those that the R packages eppasm and SpectrumUtils read.
"""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from hivjax.data.formats.text import File
from hivjax.data.observation import Fields, Observation, Observations, Sex
from hivjax.data.parsing.ages import age_range
from hivjax.data.parsing.country_names import country_key
from hivjax.data.spectrum.archive import Block, Member, read_members
from hivjax.data.spectrum.art import entered
from hivjax.data.spectrum.epp import epp_rows
from hivjax.data.spectrum.surveys import survey_rows
from hivjax.data.tables.context import ReadContext
from hivjax.errors import InputError

AGES = 81  # Single years, the last being 80 and over.
_AGE_GROUPS = ("0-14", "15-24", "15-49", "15-64", "15+", "all")
_SEXES: dict[Sex, slice] = {
    "female": slice(0, 1),
    "male": slice(1, 2),
    "all": slice(0, 2),
}
_YEARS = (1900, 2200)
_YEAR_END_SINCE = 6.2


def _by_sex(women: int, men: int, step: int = 1) -> list[int]:
    """The rows of each age of women and then of men, given those of age 0."""
    return [first + step * age for first in (women, men) for age in range(AGES)]


# The rows for both sexes together are never read: old files leave them at zero.
_COUNTS = {
    "population": {
        "BigPop MV3": _by_sex(84, 3),
        "BigPop MV2": _by_sex(246, 3),
        "BigPop MV": _by_sex(84, 3),
    },
    "plhiv": {"HIVBySingleAge MV2": _by_sex(84, 3), "HIVBySingleAge MV": _by_sex(85, 3)},
    "on_art": {"OnARTBySingleAge MV": _by_sex(4, 3, step=3)},
    "new_infections": {"NewInfectionsBySingleAge MV": _by_sex(4, 3, step=3)},
    "hiv_deaths": {"AidsDeathsByAge MV2": _by_sex(84, 3), "AidsDeathsByAge MV": _by_sex(86, 4)},
}
# Files of 2017 have these only by five-year bands, and leave the single ages out or at zero.
_BY_BAND = {"on_art": "OnART MV", "new_infections": "NewInfections MV"}
# Of the cells of a table of people, this share may be negative or no number.
MAX_ODD_CELLS = 0.02
_NOT_GIVEN = -9999
_BANDS = np.arange(AGES) // 5
_DAY_ZERO = datetime.date(1899, 12, 30)
STALE = (
    "The file's inputs were changed after it was last projected, so its estimates may be those of "
    "older inputs. To be sure of them, open it in Spectrum, project it and save it."
)


@dataclass(frozen=True)
class Projection:
    """What Spectrum worked out.

    Attributes:
        counts: By indicator, of shape (year, sex, single age), with women first.
        last_data_year: The last that had ended when the file was made. Later inputs are targets.
        warnings: What needs care in these results.
    """

    version: float
    years: np.ndarray
    counts: dict[str, np.ndarray]
    last_data_year: int
    warnings: tuple[str, ...]

    @property
    def is_year_end(self) -> bool:
        """Whether each year ends on 31 December, and not at mid-year."""
        return self.version >= _YEAR_END_SINCE


def read_projection(blocks: Member) -> Projection:
    first = _year(blocks, "FirstYear")
    last = _year(blocks, "FinalYear")
    if last < first:
        raise InputError(f"{blocks.file} ends in {last}, before it starts. Save it again.")
    years = np.arange(first, last + 1)
    warnings = [STALE] if blocks.flag("ProjectionValid MV2") == 0 else []
    counts = {name: _counts(blocks, name, len(years), warnings) for name in _COUNTS}
    if not counts["plhiv"].any():
        raise InputError(
            f"{blocks.file} holds nobody with HIV. Run AIM in Spectrum, and save the file again."
        )
    if not counts["on_art"].any():
        warnings.append("The file's results hold nobody on ART, so only its inputs say who is.")
    made = _year_made(blocks)
    if made is None:
        warnings.append(
            "The file does not say when it was made, so its recent years may be targets and not "
            "data. Set the use of any such row to check."
        )
    last_data_year = min((made or datetime.date.today().year) - 1, last)
    return Projection(_version(blocks), years, counts, last_data_year, tuple(warnings))


def _counts(blocks: Member, indicator: str, years: int, warnings: list[str]) -> np.ndarray:
    """Of (year, sex, single age). A table by bands is spread evenly over their ages."""
    layouts = _COUNTS[indicator]
    by_band = blocks.find(_BY_BAND[indicator]) if indicator in _BY_BAND else None
    if not by_band or any(blocks.versions(tag.split()[0]) for tag in layouts):
        block = blocks.need(layouts)
        people = _people(block, layouts[block.tag], years, warnings).T.reshape(years, 2, AGES)
        if not by_band or people.any():
            return people
    rows = [first + 3 * band for first in (7, 6) for band in range(_BANDS[-1] + 1)]
    people = _people(by_band, rows, years, warnings).T.reshape(years, 2, -1)
    return (people / np.bincount(_BANDS))[:, :, _BANDS]


def _people(block: Block, rows: list[int], years: int, warnings: list[str]) -> np.ndarray:
    """Of (row, year). A negative cell is 0, and one that is no number lies between its years'."""
    values = block.figures(rows, years)
    values[values == _NOT_GIVEN] = np.nan
    is_missing = np.isnan(values)
    is_odd = is_missing | (values <= -1)  # Less than a person is Spectrum's rounding.
    if is_odd.mean() > MAX_ODD_CELLS or is_missing.all(axis=1).any():
        raise block.error(f"{is_odd.sum():,} of its cells are negative, or are no numbers")
    for row in np.flatnonzero(is_missing.any(axis=1)):
        known = np.flatnonzero(~is_missing[row])
        values[row] = np.interp(np.arange(years), known, values[row, known])
    if is_odd.any():
        warnings.append(
            f"In <{block.tag}>, {is_odd.sum()} of {is_odd.size:,} cells are wrong. A negative "
            "one was read as 0, and one that is no number from the years around it."
        )
    return np.maximum(values, 0)


def _year_made(blocks: Member) -> int | None:
    """From the date on which the file was last saved, which it counts in days as Excel does."""
    days = blocks.flag("ValidDate MV")
    if days is None or not 30_000 < days < 100_000:
        return None
    return (_DAY_ZERO + datetime.timedelta(days)).year


def read_spectrum(path: File, context: ReadContext) -> Observations:
    """Spectrum's own estimates are `check` rows. Its inputs, which are data, are to be fitted."""
    blocks, place, epp = read_members(path)
    projection = read_projection(blocks)
    _check_place(place, context)
    for fields in _estimates(projection):
        _add(fields, context)
    inputs(blocks, projection, epp, context)
    context.skip("block: another of Spectrum's inputs or results", count=len(blocks.unread))
    if not context.rows:
        skipped = "; ".join(map(str, context.skipped))
        raise InputError(f"{path} gives no observations. Skipped {skipped}.")
    context.warn(
        "dates",
        f"Estimates stand at Spectrum's own years, which in version {projection.version:g} end "
        f"{'on 31 December' if projection.is_year_end else 'at mid-year'}. People are counted "
        "then, and infections and deaths over the twelve months before.",
    )
    layout = f"Spectrum {projection.version:g}"
    return Observations(tuple(context.rows), layout, context.skipped, (*context.warnings.values(),))


def inputs(
    blocks: Member, projection: Projection, epp: Sequence[bytes], context: ReadContext
) -> list[Observation]:
    """The context's rows, once it has the programmes' figures, the surveys and the clinics."""
    for text in projection.warnings:
        context.warn(text, text)
    surveys = survey_rows(blocks, context)
    clinics = epp_rows(epp, bool(surveys), context)
    art = _art(blocks, projection, context)
    for fields in (*art, *_mothers(blocks, projection, context), *surveys, *clinics):
        is_later = fields["year"] > projection.last_data_year + 1
        _add(fields | {"use": "check"} if is_later else fields, context)
    return context.rows


def read_fertility(blocks: Member, projection: Projection) -> np.ndarray:
    """Births a year to a woman at 15-19, ..., 45-49, by year."""
    total = blocks.need(["TFR MV"])
    by_age = blocks.need(["ASFR MV"])
    shares = by_age.numbers(range(3, 10), len(projection.years))
    if not np.allclose(shares.sum(axis=0), 100, atol=2) or shares.min() < 0:
        raise by_age.error("its percentages do not add up to 100")
    children = total.numbers([2], len(projection.years))
    if not 0 < children.min() <= children.max() < 15:
        raise total.error("it holds an impossible fertility")
    return (children * shares / shares.sum(axis=0) / 5).T


def place_of(place: Member) -> tuple[str, str]:
    """The name of the file's country, and of its region if it is of one. Either may be empty."""
    import pycountry

    code = place.find("Projection Parameters")
    country = code and pycountry.countries.get(numeric=code.text(2).zfill(3))
    region = place.find("Projection Parameters - Subnational Region Name2")
    return country.name if country else "", region.text(2)[:80] if region else ""


def _year(blocks: Member, name: str) -> int:
    rows = {f"{name} MV2": 2, f"{name} MV": 3}
    block = blocks.need(rows)
    year = block.numbers([rows[block.tag]]).item()
    if not (year.is_integer() and _YEARS[0] <= year <= _YEARS[1]):
        raise block.error(f"{year:g} is not a year from {_YEARS[0]} to {_YEARS[1]}")
    return int(year)


def _version(blocks: Member) -> float:
    block = blocks.need(["ValidVers MV"])
    if not (number := re.match(r"\d{1,2}[.,]\d{1,4}|\d{1,2}", block.text(2))):
        raise block.error("it names no version of Spectrum")
    return float(number[0].replace(",", "."))


def _check_place(place: Member, context: ReadContext) -> None:
    country, region = place_of(place)
    if country:
        context.places_wanted({(country, country_key(country))}, place.file)
    if region:
        context.warn("region", f"The file is of {region}, not of a whole country.")


def _add(fields: Fields, context: ReadContext) -> None:
    for name in ("indicator", "sex"):
        if getattr(context, name) not in (None, fields[name]):
            return context.skip(f"value: another {name}")
    try:
        return context.rows.append(Observation(**fields))
    except InputError:
        return context.skip(f"value: an impossible {fields['indicator']}")


def _estimates(projection: Projection) -> Iterator[Fields]:
    series = {}
    for group, (sex, sexes) in product(_AGE_GROUPS, _SEXES.items()):
        youngest, oldest = age_range(group)
        ages = slice(int(youngest), int(min(oldest + 1, AGES)))
        total = {name: by[:, sexes, ages].sum((1, 2)) for name, by in projection.counts.items()}
        # Spectrum's incidence is among those who were uninfected a year earlier.
        at_risk = np.append(0, (total["population"] - total["plhiv"])[:-1])
        ratios = {
            "prevalence": _ratio(total["plhiv"], total["population"]),
            "incidence": _ratio(total["new_infections"], at_risk),
            "art_coverage": _ratio(total["on_art"], total["plhiv"]),
        }
        series[group, sex] = ratios | total
    fixed: Fields = {"kind": "estimate", "use": "check", "source": "Spectrum's estimate"}
    # Prevalence at 15-49 leads, since the command line shows only the first rows.
    for indicator in series["all", "all"]:
        for group, sex in sorted(series, key=lambda key: (key[0] != "15-49", key[1] != "all")):
            people: Fields = {"indicator": indicator, "sex": sex, "age_group": group, **fixed}
            for year, value in zip(projection.years, series[group, sex][indicator], strict=True):
                if not math.isnan(value):
                    yield {"year": float(year), "value": float(value), **people}


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """NaN where there is less than one person to take a share of."""
    return np.divide(part, whole, out=np.full(len(part), np.nan), where=whole >= 1)


def _art(blocks: Member, projection: Projection, context: ReadContext) -> Iterator[Fields]:
    for series in entered(blocks, len(projection.years), context):
        who = "Children" if series.age_group == "0-14" else "Adults"
        for at in np.flatnonzero(~np.isnan(series.values)):
            year = int(projection.years[at])
            value = float(series.values[at])
            is_percent = bool(series.is_percent[at])
            is_target = year > projection.last_data_year
            # A percentage is of Spectrum's own estimate of need.
            is_counted = not (is_percent or is_target)
            yield {
                "year": year + 0.5,
                "indicator": "art_coverage" if is_percent else "on_art",
                "value": value / 100 if is_percent else value,
                "sex": series.sex,
                "age_group": series.age_group,
                "kind": "programme" if is_counted else "estimate",
                "use": "fit" if is_counted and value > 0 else "check",
                "source": f"{who} on ART, {'a target' if is_target else 'as'} entered in Spectrum",
            }


def _mothers(blocks: Member, projection: Projection, context: ReadContext) -> Iterator[Fields]:
    """Mothers with HIV who received antiretrovirals, over Spectrum's estimate of all of them."""
    served, needing = (blocks.find(f"Child{part}PMTCT MV") for part in ("On", "Need"))
    if not (served and needing):
        for tag in {
            *blocks.versions("ChildOnPMTCT"),
            *blocks.versions("ChildNeedPMTCT"),
        } & blocks.unread:
            context.skip(f"block: mothers' coverage in a layout that hivjax does not know, <{tag}>")
        return
    shares = _ratio(*(block.figures([2], len(projection.years))[0] for block in (served, needing)))
    for year, share in zip(projection.years.tolist(), shares.tolist(), strict=True):
        if share > 0:
            yield {
                "year": float(year),
                "indicator": "pmtct_coverage",
                "value": min(share, 1.0),
                "sex": "female",
                "age_group": "all",
                "kind": "estimate",
                "use": "check",
                "source": "Mothers on antiretrovirals, in Spectrum",
            }
