"""The study's `estimates` key: which of another model's estimates are fitted beside the surveys."""

from collections.abc import Sequence
from dataclasses import replace

from hivjax.data import Observation
from hivjax.errors import InputError

RULES = ("fit", "check", "follow")
_FOLLOWING = (
    "This study follows another model's estimates, so that a plan starts from the official "
    "figures. Its intervals show how closely it follows them, and are narrower than the real "
    "doubt. Agreement with them is no evidence that either is right."
)
# What a survey of prevalence informs, so that an estimate of it repeats the survey.
_EPIDEMIC = ("prevalence", "incidence", "plhiv", "new_infections", "hiv_deaths")


def with_window(rows: Sequence[Observation], rule: str | None) -> tuple[list[Observation], str]:
    """The rows with some estimates turned to `check`, and the reason in words."""
    if rule == "follow":
        return list(rows), _FOLLOWING
    surveyed = [row.year for row in rows if is_survey(row) and _is_general(row)]
    if rule == "check" and not surveyed:
        raise InputError(
            "With estimates set to check, none is fitted after the first survey, but no survey of "
            "prevalence is fitted. Add one, or set estimates to fit."
        )
    if not (rule and surveyed):
        return list(rows), ""
    first = min(surveyed)
    last = max(surveyed)

    def is_left_out(row: Observation) -> bool:
        repeats = row.indicator in _EPIDEMIC and _is_general(row) and first <= row.year <= last
        return row.kind == "estimate" and (repeats or (rule == "check" and row.year > first))

    ruled = [replace(row, use="check") if is_left_out(row) else row for row in rows]
    return ruled, _reason(rule, int(first), int(last))


def is_survey(row: Observation) -> bool:
    """Whether a row is a fitted survey's prevalence."""
    return (row.kind, row.use, row.indicator) == ("survey", "fit", "prevalence")


def _is_general(row: Observation) -> bool:
    return row.stratum.keys() <= {"area"}


def _reason(rule: str, first: int, last: int) -> str:
    if rule == "check":
        return (
            f"No estimate dated after the first survey ({first}) is fitted, so those are a check "
            "on the model. Earlier ones may be, since no survey shows how the epidemic began."
        )
    span = f"from the first survey ({first}) to the last ({last})"
    return (
        f"Estimates of the epidemic are not fitted {span if first < last else 'at the survey'}, "
        "where they would count the same data twice. Earlier and later ones may be, since they "
        "carry what clinics saw in years without a survey."
    )
