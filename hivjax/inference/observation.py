"""The observation operator: the model's outputs for the people whom each row describes."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hivjax import limits
from hivjax.core import Model, Output
from hivjax.core.delay import DelayModel
from hivjax.core.knots import knots
from hivjax.core.model import strata_of
from hivjax.core.outputs import Quantity, outputs_of
from hivjax.core.strata import AGE, Strata
from hivjax.data import Observation, overlap_warnings
from hivjax.data.observation import with_outputs
from hivjax.data.parsing.ages import age_group, age_range, excess_years
from hivjax.data.strata import match_strata
from hivjax.errors import InputError, unknown_name
from hivjax.inference.readout import Readout, Table

Key = tuple[str, str, str, str, tuple[tuple[str, str], ...]]
"""An indicator, then the sex, residence, ages and other strata of the people that it is for."""

# What clinics measure, in a model that has this output. In any other, it is women's prevalence.
ANTENATAL_OUTPUT = "pregnant_prevalence"
# What a survey sees of an indicator, in a model that has these outputs.
SURVEYED_OUTPUTS = {"aware": "reported_aware", "art_among_aware": "art_among_reported_aware"}
# For a model with a `fit_horizon`, arrays are padded to multiples of these lengths.
PADDED_ROWS = 256
PADDED_FITTED_DATES = 40
PADDED_DATES = 128

_PEOPLE = {"female": "women", "male": "men"}


def checked_rows(model: Model, observations: Any) -> tuple[list[Observation], list[str]]:
    """The rows with their strata in the model's spelling, and warnings about fitting them."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, not {model!r}. Get one from hivjax.load_model.")
    rows = list(observations) if isinstance(observations, Iterable) else [observations]
    if not all(isinstance(row, Observation) for row in rows):
        raise InputError(
            "observations must be a list of hivjax.Observation. For a file or a DataFrame, pass "
            "hivjax.read_data(source)."
        )
    limits.at_most("observations", len(rows), limits.OBSERVATIONS)
    rows, left_out = with_outputs(rows, outputs_of(model))
    if not any(row.use == "fit" for row in rows):
        problem = "There is no observation to fit. Give at least one whose use is 'fit'."
        raise InputError(" ".join([problem, *left_out]))
    rows, unmatched = match_strata(rows, strata_of(model).axes)
    return rows, [*left_out, *unmatched, *overlap_warnings(rows, ages=None)]


def describe(row: Any) -> str:
    """An `Observation`, or a row of a fit's table, such as "prevalence in 2011 (urban female)"."""
    stratum = getattr(row, "stratum", "")
    labels = row.residence, row.sex, row.age_group, stratum_text(stratum)
    who = " ".join(label for label in labels if label and label != "all")
    return f"{row.indicator} in {row.year:g}" + (f" ({who})" if who else "")


def stratum_text(stratum: Mapping[str, str] | str) -> str:
    """Such as "risk=high, stage=acute"."""
    return stratum if isinstance(stratum, str) else ", ".join(map("=".join, stratum.items()))


def series_title(
    label: str, sex: str, residence: str, ages: str = "all", stratum: Iterable[tuple[str, str]] = ()
) -> str:
    """Such as "Prevalence, urban women 15-24, risk high"."""
    who = " ".join(word for word in (residence, _PEOPLE.get(sex, sex), ages) if word != "all")
    others = (" ".join(pair).replace("_", " ") for pair in stratum)
    return ", ".join(filter(None, [label, who, *others]))


@dataclass(frozen=True)
class ObservationOperator:
    """The series that a calibration follows, at every whole year, knot and observation's date.

    Attributes:
        quantities: For each key, its output and the share of each of the model's cells in it.
        by_age: Whether the model tells ages apart.
        notes: What a reader must know of how the rows' ages were matched to the model's.
        readout: The part that compiled code holds.
    """

    keys: tuple[Key, ...]
    quantities: tuple[Quantity, ...]
    times: tuple[float, ...]
    by_age: bool
    notes: tuple[str, ...]
    readout: Readout

    @classmethod
    def covering(cls, model: Model, rows: Sequence[Observation]) -> Self:
        outputs = outputs_of(model)
        strata = strata_of(model)
        if early := [row for row in rows if row.year < model.start]:
            raise InputError(
                f"The row for {describe(early[0])} is before the model starts, in "
                f"{model.start:g}. Leave it out."
            )
        end = max(row.year for row in rows)
        limits.at_most("years to the last observation", end - model.start, limits.YEARS)
        bends = [t for t in knots(model) if model.start < t < end]
        times = np.unique([*np.arange(model.start, end), *bends, *(row.year for row in rows)])
        by_age = AGE in strata.axes
        fitted = {_key(row, by_age, outputs): row for row in rows if row.use == "fit"}
        examples = fitted | {_key(row, by_age, outputs): row for row in rows}
        quantities = tuple(_quantity(outputs, strata, key, row) for key, row in examples.items())
        notes = [*(note for q in quantities for note in q.notes), *_age_notes(strata, rows)]
        fitted_dates = np.unique([row.year for row in rows if row.use == "fit"])
        readout = _readout(model, quantities, len(fitted), times, fitted_dates)
        distinct = tuple(dict.fromkeys(notes))
        return cls(tuple(examples), quantities, tuple(times.tolist()), by_age, distinct, readout)

    @property
    def titles(self) -> list[str]:
        pairs = zip(self.quantities, self.keys, strict=True)
        return [series_title(quantity.output.label, *key[1:]) for quantity, key in pairs]

    def locate(self, rows: Sequence[Observation]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place in an array of (key, time)."""
        outputs = {key[0] for key in self.keys}
        which = np.array([self.keys.index(_key(row, self.by_age, outputs)) for row in rows])
        return which, np.searchsorted(self.times, [row.year for row in rows])

    def quantities_of(self, rows: Sequence[Observation]) -> list[Quantity]:
        return [self.quantities[which] for which in self.locate(rows)[0]]

    def shares(self, rows: Sequence[Observation]) -> list[bool]:
        return [quantity.output.is_share for quantity in self.quantities_of(rows)]


def padded(items: Any, multiple: int) -> list[Any]:
    """With the last repeated, up to a length that is a multiple of this."""
    return [*items, *[items[-1]] * (-len(items) % multiple)]


def _readout(
    model: Model,
    quantities: Sequence[Quantity],
    fitted: int,
    times: np.ndarray,
    fitted_dates: np.ndarray,
) -> Readout:
    """`fitted` is how many of the first quantities the likelihood reads."""
    interpolated = model.fit_horizon is not None and not isinstance(model, DelayModel)
    outputs = outputs_of(model)
    membership = strata_of(model).membership
    # Every output that a row is likely to read, so that it does not matter which of them it does.
    usual = {k for k, o in outputs.items() if not o.cumulative and k not in model.compartments}

    def table(read: Sequence[Quantity], dates: Any) -> Table:
        names = {name for quantity in read for name in quantity.counts}
        if interpolated:
            names |= usual | {outputs[name].per or name for name in usual}
        weights = np.array([quantity.weights for quantity in read])
        by_group = np.array_equal(weights[:, : membership.shape[1]] @ membership.T, weights)
        return Table(tuple(sorted(names)), by_group, np.array(dates, dtype=float))

    if not interpolated:
        tables = table(quantities[:fitted], times), table(quantities, times)
        return Readout(tuple(times.tolist()), False, *tables)
    years = np.ceil(max(model.fit_horizon or 0, times[-1], model.start + 1) - model.start)
    return Readout(
        tuple((model.start + np.arange(years + 1)).tolist()),
        True,
        table(quantities[:fitted], padded(fitted_dates, PADDED_FITTED_DATES)),
        table(quantities, padded(times, PADDED_DATES)),
    )


def _key(row: Observation, by_age: bool, outputs: Container[str]) -> Key:
    indicator = row.indicator
    sex = row.sex
    if row.kind == "antenatal":  # Clinics see women.
        sex = "female"
        if indicator == "prevalence" and ANTENATAL_OUTPUT in outputs:
            indicator = ANTENATAL_OUTPUT
    elif row.kind == "survey" and SURVEYED_OUTPUTS.get(indicator, "") in outputs:
        indicator = SURVEYED_OUTPUTS[indicator]
    ages = age_group(row.age_group) if by_age and row.age_group else "all"
    return indicator, sex, row.residence, ages, tuple(sorted(row.stratum.items()))


def _quantity(
    outputs: Mapping[str, Output], strata: Strata, key: Key, row: Observation
) -> Quantity:
    indicator, sex, residence, ages, stratum = key
    if indicator not in outputs:
        raise unknown_name("indicator", indicator, outputs)
    labels = ("sex", sex), ("area", residence), (AGE, ages), *stratum
    chosen = [(axis, label) for axis, label in labels if label != "all" or (axis, label) in stratum]
    try:
        if len(dict(chosen)) < len(set(chosen)):
            raise InputError("It has two labels on one axis.")
        return Quantity.among(outputs, strata, indicator, dict(chosen))
    except InputError as error:
        known = "; ".join(f"{axis} ({', '.join(each)})" for axis, each in strata.axes.items())
        why = f"{error} The model runs along {known}." if known else "The model has no groups."
        raise InputError(
            f"The row for {describe(row)} describes a group that this model does not have. {why} "
            "Leave the row out, or use a model that tells these people apart."
        ) from None


def _age_notes(strata: Strata, rows: Sequence[Observation]) -> list[str]:
    """Where a row is compared with everyone in the model, though it may mean other ages."""
    groups = sorted({age_group(row.age_group or "all") for row in rows if row.use == "fit"})
    spans = [age_range(band) for band in strata.axes.get(AGE, ())]
    if spans and "all" in groups and (min(spans)[0], max(spans)[1]) != age_range("all"):
        return [
            "Rows for all ages, or with no age group, are compared with everyone in the model, "
            f"whose ages are {', '.join(strata.axes[AGE])}."
        ]
    narrow = [group for group in groups if excess_years(group, "15-49") == np.inf]
    if AGE not in strata.axes and narrow:
        return [f"The model has no ages, so rows for {', '.join(narrow)} stand for everyone in it."]
    return []
