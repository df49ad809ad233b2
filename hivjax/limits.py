"""Sizes far above real use. Beyond them an input is refused at once, before it fills memory."""

import math
import numbers

from hivjax.errors import InputError

YEARS = 2_000
TIME_POINTS = 100_000
REGIONS = 500
DRAWS = 100_000
CHAINS = 64
OBSERVATIONS = 20_000
DECISION_VARIABLES = 2_000
SENSITIVITY_RUNS = 5_000_000
# Different lists of what payers may fund. The limits on a plan can double with each.
EARMARKS = 12
QUESTIONS = 100
SCENARIOS = 1_000_000_000
DATA_ROWS = 1_000_000
DATA_FILE_BYTES = 200_000_000
UNPACKED_WORKBOOK_BYTES = 500_000_000
SPECTRUM_FILE_BYTES = 50_000_000
UNPACKED_SPECTRUM_BYTES = 200_000_000
STUDY_FILE_BYTES = 1_000_000
UPLOAD_BYTES = SPECTRUM_FILE_BYTES


def at_most(what: str, amount: float, limit: int) -> None:
    """Refuse an `amount` above its limit."""
    if amount > limit:
        raise InputError(f"Too many {what}: {amount:,.0f}. The limit is {limit:,}; use fewer.")


def number(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """`value` as a finite float from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        raise InputError(f"{name} must be {describe_range(low, high)}, not {float(value):g}.")
    return float(value)


def count(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    """`value` as a whole number from `low` to `high`."""
    if not number(name, value, low, high).is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def duration(years: object) -> float:
    """`years` as the length of a simulation."""
    length = number("years", years, -math.inf)
    if length <= 0:
        raise InputError(f"years must be above 0, not {length:g}.")
    at_most("years", length, YEARS)
    return length


def describe_range(low: float, high: float) -> str:
    """A closed range in words."""
    if high == math.inf:
        return "any number" if low == -math.inf else f"at least {low:,.10g}"
    return f"from {low:.10g} to {high:.10g}"
