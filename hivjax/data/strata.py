"""From the labels that a table gives its rows to those of a model's axes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from hivjax.data.formats.text import fold
from hivjax.data.observation import Observation
from hivjax.data.parsing.vocabulary import KEY_POPULATIONS
from hivjax.errors import InputError, unknown_name

PLACES = {"area", "region", "province", "district", "county", "zone", "location", "city"}
SUBPOPULATIONS = {
    *("group", "subgroup", "stratum", "risk", "key_population", "population", "subpopulation"),
    *("stage", "cd4", "wealth", "wealth_quintile", "education", "marital_status", "occupation"),
}


def axis_key(name: str) -> str:
    """What the spellings of an axis share.

    >>> axis_key("Risk group"), axis_key("District name")
    ('risk', 'district')
    """
    return fold(name).removesuffix("_group").removesuffix("_name").removesuffix("_id")


def match_strata(
    rows: Iterable[Observation], axes: Mapping[str, Sequence[str]]
) -> tuple[list[Observation], list[str]]:
    """The rows with each `stratum` in the model's own spelling, and warnings.

    Args:
        axes: The labels of each axis that the model's compartments run along.

    A row for people whom the model does not tell apart is refused. A label that selects nobody
    in particular, such as the one region of a whole table or a clinic's district, is dropped
    with a warning.
    """
    rows = list(rows)
    targets = {}
    warnings = []
    for name in dict.fromkeys(name for row in rows for name in row.stratum):
        labelled = [row for row in rows if name in row.stratum]
        if axis := _axis_of(name, {row.stratum[name] for row in labelled}, axes):
            targets[name] = axis
        elif _selects_people(name, labelled, rows):
            raise InputError(
                f"Some rows are for the {name} '{labelled[0].stratum[name]}', which this model "
                "does not tell apart. Leave them out, or give the model that axis."
            )
        else:
            warnings.append(f"The model has no axis '{name}', so the rows' {name} is ignored.")

    def respelled(row: Observation) -> Observation:
        labels = [(targets[name], label) for name, label in row.stratum.items() if name in targets]
        stratum = {axis: _label(axis, label, axes[axis]) for axis, label in labels}
        if len(stratum) < len(labels):
            raise InputError(f"A row has two labels on one axis: {dict(row.stratum)}. Keep one.")
        return replace(row, stratum=stratum)

    return [respelled(row) if row.stratum else row for row in rows], warnings


def _axis_of(name: str, labels: set[str], axes: Mapping[str, Sequence[str]]) -> str | None:
    """The axis of that name, or else the one axis that has some of those labels."""
    found = [axis for axis in axes if axis_key(axis) == axis_key(name)] or [
        axis for axis in axes if any(_namesakes(label, axes[axis]) for label in labels)
    ]
    return found[0] if len(found) == 1 else None


def _selects_people(
    name: str, labelled: Sequence[Observation], rows: Sequence[Observation]
) -> bool:
    if axis_key(name) not in PLACES:
        return axis_key(name) in SUBPOPULATIONS
    surveyed = [row for row in labelled if not row.site]
    indicators = {(row.year, row.indicator) for row in surveyed}
    places = {row.stratum[name] for row in surveyed} | {
        "all"
        for row in rows
        if name not in row.stratum
        and row.kind == "survey"
        and (row.year, row.indicator) in indicators
    }
    return len(places) > 1


def _namesakes(label: str, known: Sequence[str]) -> list[str]:
    """The known labels for the same people, as sex_workers is for "FSW"."""
    name = KEY_POPULATIONS.get(fold(label), fold(label))
    return [other for other in known if KEY_POPULATIONS.get(fold(other), fold(other)) == name]


def _label(axis: str, label: str, known: Sequence[str]) -> str:
    alike = [other for other in known if fold(other) == fold(label)] or _namesakes(label, known)
    if label not in known and len(alike) != 1:
        raise unknown_name(axis, label, known)
    return label if label in known else alike[0]
