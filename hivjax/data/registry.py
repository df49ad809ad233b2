"""The countries whose tables are bundled."""

import csv
import difflib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hivjax.data.formats.text import fold
from hivjax.data.parsing.country_names import country_key, is_country
from hivjax.errors import InputError

FOLDER = Path(__file__).parent / "bundled" / "countries"
NOTICE = FOLDER / "NOTICE"


@dataclass(frozen=True)
class Country:
    """A country with bundled tables.

    Attributes:
        folder: Holds demography.csv, surveys.csv, programmes.csv and estimates.csv.
        surveys: How many national household surveys of HIV prevalence it has.
        last_survey: The date of the latest. One of 2020-21 stands at 2020.5.
    """

    iso3: str
    name: str
    folder: Path
    surveys: int
    last_survey: float


def countries() -> list[Country]:
    """The bundled countries that have a survey, in order of name."""
    found = [_country(iso3) for iso3 in _names() if _has_survey(iso3)]
    return sorted(found, key=lambda one: fold(one.name))


def country(name: str) -> Country:
    """A bundled country, by its ISO code or any usual spelling of its name.

    Args:
        name: Such as "MWI", "Malawi" or "ivory coast".

    Examples:
        >>> country("cote d'ivoire").iso3, country("Swaziland").name
        ('CIV', 'Eswatini')
    """
    if not isinstance(name, str):
        raise InputError(f"A country is a name or an ISO code, such as Malawi, not {name!r}.")
    iso3 = country_key(name)
    if iso3 in _names() and _has_survey(iso3):
        return _country(iso3)
    survey = (
        "a national survey's HIV prevalence by sex and age, with sample sizes, and numbers on ART"
    )
    start = "`hivjax init --country Malawi` writes tables to copy the layout from"
    if iso3 in _names():
        raise InputError(
            f"hivjax has no household survey for {_names()[iso3]}, and cannot fit its epidemic "
            f"without one. Bring {survey}; {start}. Its population is in "
            f"{FOLDER / iso3 / 'demography.csv'}."
        )
    if is_country(name.title()):
        raise InputError(
            f"hivjax has no tables for {name.strip()}; `hivjax countries` lists those it has. "
            f"Bring its population and fertility by age, {survey}; {start}."
        )
    spellings = {fold(text): known for code, known in _names().items() for text in (code, known)}
    nearest = difflib.get_close_matches(fold(name), spellings, n=1, cutoff=0.5)
    hint = f" Did you mean '{spellings[nearest[0]]}'?" if nearest else ""
    raise InputError(f"Unknown country '{name}'.{hint} `hivjax countries` lists them.")


def _has_survey(iso3: str) -> bool:
    return (FOLDER / iso3 / "surveys.csv").is_file()


def _country(iso3: str) -> Country:
    rows = _rows(FOLDER / iso3 / "surveys.csv")
    # Some surveys asked about circumcision and did not test for HIV.
    dates = {float(row["year"]) for row in rows if row["indicator"] == "prevalence"}
    return Country(iso3, _names()[iso3], FOLDER / iso3, len(dates), max(dates))


@cache
def _names() -> dict[str, str]:
    return {row["iso3"]: row["name"] for row in _rows(FOLDER / "names.csv")}


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))
