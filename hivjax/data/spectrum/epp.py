"""The antenatal sites and surveys in a Spectrum file's EPP member, which is Java beans as XML.

Its properties are those that the R package epp reads.
"""

from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hivjax.data.observation import Fields
from hivjax.data.tables.context import ReadContext

FIRST_YEAR = 1985
_LONGEST = 2000  # Of an array: a country has a few hundred sites.
# Prevalence and sample size, and what the source is called.
_CLINICS = (
    ("survData", "survSampleSizes", "Sentinel surveillance, in EPP"),
    ("PMTCTData", "PMTCTSiteSampleSizes", "Routine antenatal testing, in EPP"),
)


def epp_rows(members: Sequence[bytes], has_surveys: bool, context: ReadContext) -> list[Fields]:
    """The fields of observations. A study can do without them, so a fault only skips them."""
    if len(members) != 1:
        context.skip("block: EPP's data, since the file has several sets", count=len(members))
        return []
    content = members[0]
    try:
        if b"<!DOCTYPE" in content or b"\x00" in content[:100]:
            raise ValueError("Java writes no DTD, and none is expanded.")
        root = ElementTree.fromstring(content)
        kind = root.findtext(".//void[@property='epidemicType']//string", "")
        if kind.lower() == "concentrated":
            context.skip("block: EPP's data, which are of a concentrated epidemic's own groups")
            return []
        sets = root.findall(".//object[@class='epp2011.core.sets.ProjectionSet']")
        routine = root.findtext(".//void[@property='dataInputMode']//string") == "ANC"
        rows = [row for each in sets for row in _clinics(each, len(sets) > 1, routine, context)]
        surveys = [row for each in sets for row in _surveys(each) if not has_surveys]
        if len(sets) > 1:
            context.skip("value: EPP's survey of one region among several", count=len(surveys))
            return rows
        return rows + surveys
    except (ElementTree.ParseError, ValueError, LookupError, TypeError, RecursionError):
        context.skip("block: EPP's data, in a layout that hivjax does not know")
        return []


def _property(owner: Element, name: str) -> list[Any]:
    array = owner.find(f"void[@property='{name}']/array")
    return [] if array is None else _array(array)


def _array(array: Element) -> list[Any]:
    """Java leaves out the entries that are 0 or false."""
    if (length := int(array.attrib["length"])) > _LONGEST:
        raise ValueError("No real array is so long.")
    values: list[Any] = [0] * length
    for entry in array:
        item = entry[0]
        text = entry[0].text or ""
        read: Any = {"string": str, "boolean": "true".__eq__}.get(item.tag, float)
        values[int(entry.attrib["index"])] = _array(item) if item.tag == "array" else read(text)
    return values


def _clinics(
    owner: Element, is_region: bool, routine: bool, context: ReadContext
) -> Iterator[Fields]:
    region = owner.findtext("void[@property='name']/string", "") + ": " if is_region else ""
    sites = list(zip(_property(owner, "siteNames"), _property(owner, "siteSelected"), strict=False))
    for percents, sizes, source in _CLINICS if routine else _CLINICS[:1]:
        tables = zip(sites, _property(owner, percents), _property(owner, sizes), strict=False)
        for (site, is_used), by_year, tested in tables:
            for year, (percent, n) in enumerate(zip(by_year, tested, strict=True), FIRST_YEAR):
                if percent >= 0 and "pseudo" in str(site).lower():
                    context.skip("value: a pseudo-site, which was made up to steer EPP")
                elif percent >= 0 and n > 0:
                    yield {
                        "year": float(year),
                        "indicator": "prevalence",
                        "value": percent / 100,
                        "sex": "female",
                        "n": n,
                        "kind": "antenatal",
                        "use": "fit" if is_used else "check",
                        "site": f"{region}{site}"[:80],
                        "source": source,
                    }
                elif percent >= 0:
                    context.skip("value: an antenatal site's figure with no sample size")
    if routine:
        yield from _all_clinics(owner, region)


def _all_clinics(owner: Element, region: str) -> Iterator[Fields]:
    """What EPP calls the census level of routine testing."""
    percents = _property(owner, "censusPMTCTSurvData")
    sizes = _property(owner, "censusPMTCTSampleSizes")
    for year, (percent, n) in enumerate(zip(percents, sizes, strict=False), FIRST_YEAR):
        if percent >= 0 and n > 0:
            yield {
                "year": float(year),
                "indicator": "prevalence",
                "value": percent / 100,
                "sex": "female",
                "n": n,
                "kind": "antenatal",
                "use": "check",  # It holds the sites' own routine tests.
                "site": f"{region}All clinics"[:80],
                "source": "Routine antenatal testing in all clinics, in EPP",
            }


def _surveys(owner: Element) -> Iterator[Fields]:
    names = ("surveyYears", "surveyHIV", "surveyStandardError", "surveyIsUsed")
    found = list(zip(*(_property(owner, name) for name in names), strict=False))
    # Later versions keep a list of objects, each field of which is set by a call.
    for survey in owner.findall("void[@property='surveyData']/*/void/object"):
        calls = survey.findall(".//void[@method='getField']")
        fields = {call.findtext("string"): call.findtext("void/*[last()]", "") for call in calls}
        if {"year", *names[1:3]} <= fields.keys():
            figures = (float(fields[name]) for name in ("year", *names[1:3]))
            found.append((*figures, fields.get("used") != "false"))
    for year, percent, se, is_used in found:
        if percent > 0 and se > 0:
            yield {
                "year": float(year),
                "indicator": "prevalence",
                "value": percent / 100,
                "se": se / 100,
                "sex": "all",
                "age_group": "15-49",
                "use": "fit" if is_used else "check",
                "source": f"Household survey {year:g}",
            }
