"""The study of a bundled country: one template, and that country's tables and prices."""

import re
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

from hivjax import data
from hivjax.data.registry import FOLDER, NOTICE
from hivjax.json_types import Json
from hivjax.study.toml import document

STUDY = "study.toml"
TABLES = ("surveys.csv", "programmes.csv", "estimates.csv")
_TEMPLATE = FOLDER.parent / "country_study.toml"
_PROGRAMMES = FOLDER.parent / "programmes.toml"
_SOURCES = [
    "Population and fertility: UN World Population Prospects 2024. Urban share: World Bank.",
    "The bundled figures were read from third parties' copies, not from their publishers, and some "
    "were transcribed by a model. Check them against your own.",
    "The file NOTICE, which `hivjax init --country` writes, gives each publisher's terms. UNAIDS's "
    "are non-commercial.",
]
_NATIONAL_PROGRAMMES = ("fixed_costs", "other_spending")
_PRICE_KEYS = ("unit_cost", "cost_low", "cost_high", "price_year", "cost_source")
_EASTERN = {"BDI", "ERI", "ETH", "KEN", "RWA", "SSD", "TZA", "UGA"}
_SOUTHERN = {"BWA", "LSO", "MOZ", "MWI", "NAM", "SWZ", "ZAF", "ZMB", "ZWE"}
# Spectrum's mean rates for Zimbabwe and Ghana over Ethiopia's: in the first year of those who start
# under CD4 200, and after it for those who start at 350 or more.
_MORTALITY_ON_ART = {"southern": (1.08, 1.52), "western and central": (0.97, 1.4)}


def study_text(country: data.Country) -> str:
    keys = {"country": country.name, "estimates": "fit", "sources": _SOURCES}
    return filled_template(keys, country)


def study_files(name: str) -> dict[str, str]:
    """The text of a country's study, and of its tables and their notice, by file name."""
    country = data.country(name)
    copied = [*sorted(country.folder.glob("*.csv")), NOTICE]
    return {STUDY: study_text(country)} | {file.name: file.read_text("utf-8") for file in copied}


def filled_template(
    keys: Mapping[str, Any],
    country: data.Country | None,
    tables: Collection[str] = TABLES,
    priors: str = "",
    is_national: bool = True,
) -> str:
    """The template with these keys, tables and priors, and the country's prices or the region's."""

    def line(match: re.Match[str]) -> str:
        if match[1] in TABLES:
            return f'[[data]]\nfile = "{match[1]}"\n' if match[1] in tables else ""
        if match[1] == "priors":
            return priors
        if match[1] == "fixed":
            return _regional_mortality(country)
        return document(_stated({match[1]: keys.get(match[1], "")}))

    text = re.sub(r"(?m)^<(\S+)>\n", line, _TEMPLATE.read_text("utf-8"))
    own = tomllib.loads((country.folder / "funding.toml").read_text("utf-8")) if country else {}
    if not is_national:
        own = _for_a_region(own)
    absent = own.pop("absent", ["circumcision", *_NATIONAL_PROGRAMMES])
    changes = own.pop("programmes", {})
    programmes = {
        name: _stated(usual | changes.get(name, {}))
        for name, usual in tomllib.loads(_PROGRAMMES.read_text("utf-8")).items()
        if name not in absent
    }
    funding = document({"funding": _stated(own) | {"programmes": programmes}})
    return text + (
        funding.removeprefix("[funding]\n") if "[funding]" in funding else f"\n{funding}"
    )


def _for_a_region(funding: Json) -> Json:
    """A country's keys without its totals and its counts of people, which are not a region's."""
    kept = {key: x for key, x in funding.items() if not key.startswith(("reported", "patients"))}
    kept["absent"] = [*funding.get("absent", ["circumcision"]), *_NATIONAL_PROGRAMMES]
    kept["programmes"] = {
        name: {key: keys[key] for key in _PRICE_KEYS if key in keys} if "people" in keys else keys
        for name, keys in funding.get("programmes", {}).items()
    }
    return kept


def _regional_mortality(country: data.Country | None) -> str:
    """The lines of `[fixed]` that set deaths on ART. The model's own are eastern Africa's."""
    if country is None or country.iso3 in _EASTERN:
        return ""
    region = "southern" if country.iso3 in _SOUTHERN else "western and central"
    early, later = _MORTALITY_ON_ART[region]
    values = {"regional_early_mortality": early, "regional_later_mortality": later}
    return f"# Spectrum's deaths on ART in {region} Africa.\n{document(values)}"


def _stated(keys: Json) -> Json:
    return {key: value for key, value in keys.items() if value not in ("", {}, [])}
