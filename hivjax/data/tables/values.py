"""From the cells of one observation to its numbers: proportions, rates per person, or persons."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import Any

from hivjax.data.observation import COUNTS, PROPORTIONS
from hivjax.data.parsing.labels import Label
from hivjax.data.parsing.numbers import (
    COUNT_UNITS,
    UNITS,
    NumericCell,
    Quantity,
    parse_quantity,
    shift,
    split_range,
)
from hivjax.data.parsing.vocabulary import suits
from hivjax.data.tables.table import Cell

Warn = Callable[[str, object], None]

_EITHER_MARK = re.compile(r"(?<![\d.,])[1-9]\d{0,2}([.,])\d{3}(?![\d.,])")
# The effective sample size that a standard error implies: seldom, and never, reached by a survey.
_LARGE_SURVEY = 3e4
_NO_SURVEY = 1e6


def read_values(
    label: Label, cells: Mapping[str, Cell], warn: Warn | None
) -> dict[str, Any] | None:
    """The numeric fields of an observation, or None if its value is missing."""
    indicator = label.indicator or ""
    cell = cells["value"]
    is_count = indicator in COUNTS
    whole = is_count and label.unit in (None, "persons")
    quantity = read_quantity(cell, warn if is_count else None, whole=whole)
    if quantity is None:
        return None
    unit = quantity.unit or label.unit
    if unit and not suits(unit, indicator):
        problem = f"{indicator} cannot be given in {unit}."
        if indicator == "on_art":
            problem += " For a share, write art_coverage or art_among_aware."
        raise cell.error(problem)
    values: dict[str, Any] = {"value": _scaled(quantity, cell, unit), "bound": quantity.bound}
    for name in ("n", "design_effect"):
        if name in cells:
            values[name] = _plain_number(cells[name], warn, is_size=name == "n")
    errors = _errors(quantity, cells, warn if is_count else None, whole)
    for name, (source, error) in errors.items():
        own_unit = error.unit or source.unit
        values[name] = _scaled(error, source, own_unit or _shared_unit(error, quantity, label))
        is_bare = unit == "percent" and not own_unit
        if is_bare and name == "se" and warn:
            values[name] = _se_beside_percent(source, error.value, values, warn)
        elif is_bare and source != cell and _may_be_proportion(name, error, quantity, label):
            problem = f"{error.value:g} may be percent or a proportion."
            raise source.error(f"{problem} Write it in percent, with %.")
    values = without_zeros_for_empty(values)
    if warn and indicator in (*PROPORTIONS, "incidence") and (size := _implied_size(values)) > 0:
        if size < 1:
            warn("se", cells["se"].error("the SE is too large for any sample. Is it in percent?"))
        elif size > 10 * max(_NO_SURVEY, values.get("n") or 0):
            warn("se", cells["se"].error("the SE is too small for any sample. Check its unit."))
    return _at_95_percent(values, label.level)


def without_zeros_for_empty(values: Mapping[str, Any]) -> dict[str, Any]:
    """Without each error or size of 0, which software prints where it has none."""
    empty = {name for name in ("se", "n", "design_effect", "margin") if values.get(name) == 0}
    if values["value"] and values.get("upper") == 0 and not values.get("lower"):
        empty |= {"lower", "upper"}
    return {name: value for name, value in values.items() if name not in empty}


def read_quantity(
    cell: Cell, warn: Warn | None = None, *, whole: bool = False, is_size: bool = False
) -> Quantity | None:
    """A cell's figure, under the decimal mark of its column or else of its sheet.

    With `warn` the cell counts people, where "14,716" may be thousands even beside "7,5".
    """
    table = cell.record.table
    either = _EITHER_MARK.search(cell.text)
    decimal = (table.decimal(cell.position) if either else None) or table.sheet.decimal
    if warn and either and not (isinstance(cell.text, NumericCell) or table.decimal(cell.position)):
        mark = either[1]
        if mark == decimal or (decimal is None and mark == "." and not whole):
            if whole and (is_size or mark == ","):
                decimal = None
            read = "decimal" if decimal or not whole else "thousands"
            problem = (
                f"'{mark}' in {either[0]} may mark decimals or thousands, and was read as {read}."
            )
            warn(f"mark {table.title(cell.position)}", cell.error(f"{problem} Check it."))
    return cell.parse(lambda text: parse_quantity(text, decimal=decimal, whole=whole))


def _plain_number(cell: Cell, warn: Warn | None, *, is_size: bool) -> float | None:
    whole = is_size and cell.unit is None
    quantity = read_quantity(
        _unbracketed(cell), warn if is_size else None, whole=whole, is_size=is_size
    )
    if quantity and (quantity.bound or quantity.lower):
        raise cell.error(f"'{cell.text}' is a bound or a range. Write one number.")
    unit = cell.unit if cell.unit in COUNT_UNITS else None
    return _scaled(quantity, cell, quantity.unit or unit) if quantity else None


def _scaled(quantity: Quantity, cell: Cell, unit: str | None) -> float:
    """A column in thousands describes what its cells show, which a number format may shrink."""
    shrunk = cell.text.scale if isinstance(cell.text, NumericCell) else 0
    power = UNITS[unit] if unit else 0
    return shift(quantity.value, power - shrunk if power > 0 else power)


def _shared_unit(error: Quantity, quantity: Quantity, label: Label) -> str | None:
    """The unit of a bare error. Beside "1.4 million", an end may be 1.2 or 1 200 000."""
    if quantity.unit in COUNT_UNITS and error.value > 100 * quantity.value:
        return label.unit
    return quantity.unit or label.unit


def _may_be_proportion(name: str, error: Quantity, quantity: Quantity, label: Label) -> bool:
    """Whether a bare error beside "7%" is small enough to be meant as 0.06, not as 0.06%."""
    is_open = name == "upper" or label.unit != "percent"
    return bool(quantity.unit) and is_open and 0 < error.value <= quantity.value / 100


def _errors(
    quantity: Quantity, cells: Mapping[str, Cell], warn: Warn | None, whole: bool
) -> dict[str, tuple[Cell, Quantity]]:
    """The ends of the interval and the standard error, each with the cell that it came from."""
    errors = {
        name: (cells[name], read_quantity(_unbracketed(cells[name]), warn, whole=whole))
        for name in ("lower", "upper", "se", "margin")
        if name in cells
    }
    source = cells["value"]
    lower = quantity.lower
    upper = quantity.upper
    if "interval" in cells and any(map(str.isdigit, cells["interval"].text)):
        source = cells["interval"]
        ends = (source._replace(text=end) for end in source.parse(split_range))
        lower, upper = (read_quantity(end, warn, whole=whole) for end in ends)
    if lower and upper:
        if not lower.unit and lower.value <= upper.value:
            lower = replace(lower, unit=upper.unit)  # As in "5.8-6.7%".
        errors |= {"lower": (source, lower), "upper": (source, upper)}
    # An end such as ">95" says only that the interval runs further.
    return {name: (cell, q) for name, (cell, q) in errors.items() if q and not q.bound}


def _unbracketed(cell: Cell) -> Cell:
    """Reports put brackets around an error or a sample's size, and "n=" before the size."""
    bare = re.sub(r"(?i)^[\[(]?(?:n ?= ?)?|(?<=\d)[\])]$", "", cell.text)
    return cell if bare == cell.text else cell._replace(text=bare)


def _se_beside_percent(cell: Cell, bare: float, values: Mapping[str, Any], warn: Warn) -> float:
    """A bare SE beside a percentage is in percent too, unless no survey could be so precise."""
    size = _implied_size(values)
    if values.get("n"):
        # The two readings imply sizes that are 10,000 times apart.
        is_proportion = size > 100 * values["n"]
        is_clear = size < 10 * values["n"]
    else:
        is_proportion = size > _NO_SURVEY
        is_clear = size < _LARGE_SURVEY
    se = bare if is_proportion else values["se"]
    if not is_clear:
        warn(
            "se",
            cell.error(
                f"the SE {bare:g} stands beside a percentage, and may be percent or a proportion. "
                f"It was read as {100 * se:g} percentage points. Settle it with SE (%) or "
                "SE (proportion) in the header."
            ),
        )
    return se


def _implied_size(values: Mapping[str, Any]) -> float:
    share = values["value"]
    se = values.get("se")
    return share * (1 - share) / se / se if se else 0.0


def _at_95_percent(values: dict[str, Any], level: int | None) -> dict[str, Any]:
    """A margin, or an interval that is not a 95% one, gives a standard error."""
    z = NormalDist().inv_cdf(0.5 + (level or 95) / 200)
    if "margin" in values:
        return {"se": values.pop("margin") / z} | values
    if level in (None, 95) or not {"lower", "upper"} & values.keys():
        return values
    lower = values.pop("lower", math.nan)
    upper = values.pop("upper", math.nan)
    return {"se": (upper - lower) / (2 * z)} | values
