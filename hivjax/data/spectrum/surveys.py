"""The household surveys that were entered in a Spectrum file to check its estimates."""

from collections.abc import Iterator, Sequence

import numpy as np

from hivjax.data.observation import Fields, Sex
from hivjax.data.parsing.ages import age_group
from hivjax.data.parsing.dates import dates_in, parse_year
from hivjax.data.spectrum.archive import Block, Member
from hivjax.data.tables.context import ReadContext
from hivjax.errors import InputError

# For each version of the surveys' block: how many it holds, and the version of its companions.
_LAYOUTS = {
    "PrevSurveyData MV5": (8, "MV3"),
    "PrevSurveyData MV4": (5, "MV2"),
    "PrevSurveyData MV3": (4, "MV"),
}
_AGES = 17
_SEXES: tuple[Sex, ...] = ("all", "male", "female")


def survey_rows(blocks: Member, context: ReadContext) -> list[Fields]:
    """The fields of observations. A file may do without them, so a fault only skips them."""
    rows = []
    for tag in blocks.versions("PrevSurveyData"):
        try:
            rows += list(_surveys(blocks, tag, context))
        except InputError:
            context.skip(f"block: surveys that could not be read, <{tag}>")
    return rows


def _surveys(blocks: Member, tag: str, context: ReadContext) -> Iterator[Fields]:
    count, version = _LAYOUTS.get(tag, (0, ""))
    data = blocks.find(tag)
    used, dates = (blocks.find(f"PrevSurvey{part} {version}") for part in ("Used", "Year"))
    if not (count and data and used and dates):
        context.skip(f"block: surveys in a layout that hivjax does not know, <{tag}>")
        return
    years = dates.numbers([2], count)[0].tolist()
    for survey, is_used in enumerate(used.numbers([2], count)[0]):
        title = 3 + survey * (1 + 3 * _AGES)
        name = data.text(title, -2)
        cells = list(_cells(data, title + 1, context))
        if not is_used:
            context.skip("value: a survey that is switched off in the file", count=len(cells))
            continue
        if cells:
            _warn_of_another_date(name, years[survey], context)
        for fields in cells:
            yield fields | {"year": years[survey], "source": name}


def _warn_of_another_date(name: str, year: float, context: ReadContext) -> None:
    try:
        named = [parse_year(date) for date in dates_in(name)]
    except InputError:
        return
    if named and min(abs(date - year) for date in named) > 1:
        text = f"The file dates its survey '{name}' to {year:g}, and it was read so. Check that."
        context.warn(f"survey {name}", text)


def _cells(data: Block, first: int, context: ReadContext) -> Iterator[Fields]:
    table = data.figures(range(first, first + 3 * _AGES), 5)[:, 1:].reshape(3, _AGES, 4)
    context.skip(
        "value: a survey's cell that is no number", count=int(np.isnan(table[..., 0]).sum())
    )
    # A cell that was not measured is negative, or zero with a sample of nobody.
    given = (table[..., 0] > 0) | ((table[..., 0] == 0) & (table[..., 3] > 0))
    for sex, age in np.argwhere(given).tolist():
        yield _figures(table[sex, age].tolist()) | {
            "indicator": "prevalence",
            "sex": _SEXES[sex],
            "age_group": age_group(data.text(first + sex * _AGES + age, -1)),
            "use": "check" if sex == 0 and given[1:, age].any() else "fit",
        }


def _figures(cells: Sequence[float]) -> Fields:
    percent, lower, upper, tested = cells
    figures: Fields = {"value": percent / 100, "n": tested if tested > 0 else None}
    if 0 <= lower <= percent < upper:
        figures |= {"lower": lower / 100, "upper": upper / 100}
    return figures
