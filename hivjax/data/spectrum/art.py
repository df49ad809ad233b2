"""The people on ART that a Spectrum file was given, with the file's own adjustments.

As in eppasm and leapfrog, a count gains the patients reallocated from other regions and is then
multiplied by the adjustment factor, unless the file's flag switches both off. A percentage is never
adjusted.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from hivjax.data.spectrum.archive import Block, Member
from hivjax.data.tables.context import ReadContext
from hivjax.errors import InputError

# The other ways in which adults' ART can be entered, by the file's <ARTCoverageSelection>.
_OTHER_WAYS = {
    1: "as shares by CD4 count",
    2: "as numbers by CD4 count",
    3: "as new patients",
    4: "by risk group",
}
# For each layout of children's treatment: the block of its units, and the row of those at 0-14.
_CHILDREN = {
    "ChildTreatInputs MV3": ("ChildARTByAgeGroupPerNum MV2", 3),
    "ChildTreatInputs2 MV": ("ChildARTPerNum MV", 2),
}


class Entered(NamedTuple):
    """By year, at 31 December: a count, or a percentage where `is_percent`. NaN if not given."""

    sex: Literal["female", "male", "all"]
    age_group: str
    values: np.ndarray
    is_percent: np.ndarray


def adults(blocks: Member, years: int) -> list[Entered]:
    """Women and men, and then both in any year that gives neither."""
    values = blocks.need(["HAARTBySex MV"]).figures([5, 4, 3], years)
    is_percent = _is_percent(blocks.need(["HAARTBySexPerNum MV"]), [5, 4, 3], years)
    added, factor = _adjustments(blocks, "Adult", [4, 3], years)
    adjusted = np.vstack([(values[:2] + added) * factor, values[2] + added.sum(axis=0)])
    adjusted[2] *= factor.mean(axis=0)
    is_total_alone = (values[2] > 0) & ~(values[:2] > 0).any(axis=0)
    is_given = np.vstack([values[:2] >= 0, is_total_alone])
    is_given[:2] &= ~is_total_alone
    values = np.where(is_given, np.where(is_percent, values, adjusted), np.nan)
    return [
        Entered("female", "15+", values[0], is_percent[0]),
        Entered("male", "15+", values[1], is_percent[1]),
        Entered("all", "15+", values[2], is_percent[2]),
    ]


def entered(blocks: Member, years: int, context: ReadContext) -> Iterator[Entered]:
    """What Spectrum took as the numbers on ART. What cannot be read is counted as skipped."""
    way = blocks.flag("ARTCoverageSelection MV")
    if way:
        how = _OTHER_WAYS.get(way, "in a way that hivjax does not know")
        context.warn(
            "art",
            f"Adults on ART were entered in Spectrum {how}, so its table by sex is not read. "
            "The numbers that it worked out stand in for them.",
        )
    else:
        yield from adults(blocks, years)
    try:
        yield from _children(blocks, years, context)
    except InputError:
        context.skip("block: children on ART, which could not be read")


def _children(blocks: Member, years: int, context: ReadContext) -> Iterator[Entered]:
    """Those aged 0-14, or where that is not given, the sum of three bands of five years."""
    for tag in (*blocks.versions("ChildTreatInputs"), *blocks.versions("ChildTreatInputs2")):
        units_tag, row = _CHILDREN.get(tag, ("", 0))
        table = blocks.find(tag)
        units = blocks.find(units_tag)
        if not (table and units):
            context.skip(f"block: children on ART in a layout that hivjax does not know, <{tag}>")
            continue
        total, *bands = table.figures(range(3, 7), years)
        is_by_band = ~(total > 0) & (np.min(bands, axis=0) >= 0)
        values = np.where(is_by_band, np.sum(bands, axis=0), total)
        is_percent = _is_percent(units, [row], years)[0] & ~is_by_band
        # Three percentages add up to no count, and no country has so few children on ART.
        values[is_by_band & (np.max(bands, axis=0) <= 100)] = np.nan
        added, factor = _adjustments(blocks, "Child", [2], years)
        values = np.where(is_percent, values, (values + added[0]) * factor[0])
        yield Entered("all", "0-14", np.where(values > 0, values, np.nan), is_percent)


def _is_percent(units: Block, rows: list[int], years: int) -> np.ndarray:
    flags = units.numbers(rows, years)
    if not np.isin(flags, (0, 1)).all():
        raise units.error("its units should be 0 for a number or 1 for a percentage")
    return flags == 1


def _adjustments(
    blocks: Member, who: str, rows: list[int], years: int
) -> tuple[np.ndarray, np.ndarray]:
    """By row and year: the patients to add to a count, and the factor that then multiplies it."""

    def table(name: str, otherwise: float) -> np.ndarray:
        tags = blocks.versions(f"{who}{name}")
        block = blocks.find(tags[0]) if tags else None
        if block is None or blocks.flag(f"{who}ARTAdjFactorFlag") == 0:
            return np.full((len(rows), years), otherwise)
        return np.nan_to_num(block.figures(rows, years), nan=otherwise)

    return table("PatsAllocToFromOtherRegion", 0.0), table("ARTAdjFactor", 1.0)
