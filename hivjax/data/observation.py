"""The observation table: what every reader gives, and the likelihood takes."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Literal, TypedDict, get_args

from hivjax import limits
from hivjax.data.parsing.ages import age_range
from hivjax.errors import InputError, unknown_name
from hivjax.text import words

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Sex = Literal["female", "male", "all"]
Use = Literal["fit", "check"]
Kind = Literal["survey", "estimate", "programme", "antenatal", "count"]

CASCADE = ("aware", "art_among_aware", "art_coverage", "suppression_on_art", "viral_suppression")
CONDITIONAL = {"art_coverage": "art_among_aware", "viral_suppression": "suppression_on_art"}
"""For a share of all people with HIV, the same people as a share of the step before."""
PROPORTIONS = (
    "prevalence",
    "pregnant_prevalence",
    *CASCADE,
    "pmtct_coverage",
    "circumcision_coverage",
)
COUNTS = ("on_art", "plhiv", "population", "new_infections", "hiv_deaths", "circumcisions")
INDICATORS = (*PROPORTIONS, "incidence", *COUNTS)
# Publishers give these beside the others, whether or not a model has them.
_OPTIONAL = {*PROPORTIONS, "circumcisions"} - {"prevalence", "art_coverage"}
CHOICES = {
    "sex": ("female", "male", "all"),
    "residence": ("urban", "rural", "all"),
    "kind": get_args(Kind),
    "use": ("fit", "check"),
    "bound": ("below", "above", None),
}
_MARKERS = {"all": "o", "urban": "s", "rural": "D"}
_BOUND_MARKERS = {"below": "v", "above": "^"}


@dataclass(frozen=True)
class Observation:
    """One row of the observation table.

    Proportions run from 0 to 1, rates are per person per year, and counts are persons.

    Attributes:
        year: The date. A whole number is the middle of that year, as in the UN's and UNAIDS's
            tables, so a survey of 2016-17 stands at 2016.5.
        indicator: An output of the model to be fitted, such as `prevalence` or `on_art`. `aware`,
            `art_coverage` and `viral_suppression` are shares of all people with HIV; the second
            and third 95 are `art_among_aware` and `suppression_on_art`.
        lower, upper: A 95% interval.
        se: The standard error, with any design effect already in it.
        n: The number of people tested.
        design_effect: By how much the sampling design inflates the variance; used with `n`.
        kind: `survey` for a sample of the population, `estimate` for another model's output,
            `programme` for a programme's own total, `antenatal` for a clinic, `count` for a
            noisy count of people.
        use: `check` rows are shown beside the model, and not fitted.
        bound: Set when `value` is a limit, as in "<0.1", and not a measurement.
        stratum: Labels on any other axes of the model, such as `{"risk": "high"}` or
            `{"area": "north"}`. An axis that is left out is summed over.
    """

    year: float
    indicator: str
    value: float
    sex: Sex = "all"
    residence: Literal["urban", "rural", "all"] = "all"
    lower: float | None = None
    upper: float | None = None
    se: float | None = None
    n: float | None = None
    design_effect: float | None = None
    kind: Kind = "survey"
    use: Use = "fit"
    bound: Literal["below", "above"] | None = None
    age_group: str | None = None
    site: str | None = None
    source: str = ""
    stratum: Mapping[str, str] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name in vars(self):
            _check(self, name)
        object.__setattr__(self, "stratum", dict(sorted(self.stratum.items())))


class Fields(TypedDict, total=False):
    """Some arguments of an `Observation`, before they are checked."""

    year: float
    indicator: str
    value: float
    sex: Sex
    lower: float | None
    upper: float | None
    se: float | None
    n: float | None
    kind: Kind
    use: Use
    age_group: str | None
    site: str | None
    source: str


def as_record(row: Observation) -> dict[str, object]:
    """A row's fields by name, with `stratum` only if it has one."""
    return {name: value for name, value in vars(row).items() if name != "stratum" or value}


def with_outputs(
    rows: Sequence[Observation], outputs: Collection[str]
) -> tuple[list[Observation], list[str]]:
    """The rows without those of care and prevention that a model does not give, and a warning.

    Any other indicator that it lacks is left to be refused, as a likely mistake.
    """
    lacking = sorted(_OPTIONAL.intersection(row.indicator for row in rows).difference(outputs))
    if not lacking:
        return list(rows), []
    warning = f"Rows of {', '.join(lacking)} are left out, since the model has no such output."
    return [row for row in rows if row.indicator not in lacking], [warning]


def impossible_field(given: Mapping[str, Any]) -> str | None:
    """The field for which an observation of these values is refused, to name its cell."""
    row = SimpleNamespace(
        **{field.name: field.default for field in fields(Observation)} | {**given}
    )
    for name in vars(row):
        try:
            _check(row, name)
        except InputError:
            return name
    return None


def _check(row: Any, field: str) -> None:
    """Refuse an impossible value of one field, given that the fields before it are possible."""
    value = getattr(row, field)
    if field in CHOICES and value not in CHOICES[field]:
        raise unknown_name(field, value, filter(None, CHOICES[field]))
    match field:
        case "year":
            limits.number("year", value, -math.inf)
        case "indicator" if not (isinstance(value, str) and value):
            raise InputError(f"indicator must be a name such as prevalence, not {value!r}.")
        case "value":
            limits.number(row.indicator, value, *_range(row))
        case "lower" if value is not None:
            limits.number("The interval's lower end", value, _range(row)[0], row.value)
        case "upper" if value is not None:
            limits.number("The interval's upper end", value, row.value, _range(row)[1])
        case "se" | "n" | "design_effect" if value is not None:
            if limits.number(field, value, -math.inf) <= 0:
                raise InputError(
                    f"{field} must be above 0, not {value:g}. Leave it out if unknown."
                )
            if field == "se" and row.indicator in PROPORTIONS and value > 0.5:
                raise InputError(
                    f"se of a proportion is at most 0.5, not {value:g}. Is it percent?"
                )
        case "age_group" if value is not None:
            age_range(str(value))
        case "stratum" if not _is_stratum(value):
            raise InputError(
                f'stratum must label each axis, as in {{"risk": "high"}}, not {value!r}. '
                "Sex and ages have fields of their own."
            )


def _is_stratum(value: object) -> bool:
    return (
        isinstance(value, Mapping)
        and all(isinstance(text, str) and text for pair in value.items() for text in pair)
        and not {"sex", "age"} & value.keys()
    )


def _range(row: Any) -> tuple[float, float]:
    if row.indicator in (*PROPORTIONS, "incidence"):
        return 0.0, 1.0
    return 0.0 if row.indicator in COUNTS or row.kind == "count" else -math.inf, math.inf


@dataclass(frozen=True)
class Skipped:
    """How many rows, values, columns or sheets were left out for one reason."""

    what: str
    reason: str
    count: int

    def __str__(self) -> str:
        return f"{self.count:,} {self.what}{'' if self.count == 1 else 's'}: {self.reason}"


@dataclass(frozen=True, repr=False)
class Observations(Sequence[Observation]):
    """A sequence of observations, with what was left out of their file.

    Attributes:
        layout: The layout that the file was recognised as.
        skipped: What was left out, and why.
        warnings: What needs care before the rows are fitted.
    """

    rows: tuple[Observation, ...]
    layout: str = "plain table"
    skipped: tuple[Skipped, ...] = ()
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        return self.rows[index]

    def __repr__(self) -> str:
        lines = [f"{len(self):,} observation{'' if len(self) == 1 else 's'} ({self.layout})"]
        for indicator, rows in self._by_indicator().items():
            years = sorted(row.year for row in rows)
            uses = Counter("bound" if row.bound else f"to {row.use}" for row in rows)
            counts = ", ".join(f"{count} {use}" for use, count in uses.items())
            lines.append(f"  {indicator}, {years[0]:.7g} to {years[-1]:.7g}: {counts}")
        lines += [f"Skipped {skipped}" for skipped in self.skipped]
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join(lines)

    def to_pandas(self) -> pd.DataFrame:
        """The plain table, which `read_data` reads back."""
        import pandas as pd

        names = [field.name for field in fields(Observation) if field.name != "stratum"]
        numeric = dict.fromkeys(("lower", "upper", "se", "n", "design_effect"), float)
        table = pd.DataFrame([vars(row) for row in self.rows], columns=names).astype(numeric)
        for axis in dict.fromkeys(axis for row in self.rows for axis in row.stratum):
            table[f"stratum.{axis}"] = [row.stratum.get(axis, "all") for row in self.rows]
        return table

    def plot(self) -> Figure:
        """A panel per indicator, with 95% intervals. Hollow points are not fitted."""
        from hivjax import plotting

        groups = self._by_indicator()
        figure, panels = plotting.panels(len(groups), size=(4.4, 3.2))
        for axes, (indicator, rows) in zip(panels, groups.items(), strict=True):
            _draw(axes, rows)
            is_ratio = indicator in INDICATORS and indicator not in COUNTS
            ticks = plotting.percent_ticks() if is_ratio else plotting.compact_ticks()
            axes.yaxis.set_major_formatter(ticks)
            axes.set_ylim(bottom=min(0, *(row.value for row in rows)))
            axes.locator_params(axis="x", integer=True, nbins=5)
            axes.set_title(plotting.plain(words(indicator)))
        return figure

    def _by_indicator(self) -> dict[str, list[Observation]]:
        groups = defaultdict(list)
        for row in self.rows:
            groups[row.indicator].append(row)
        return groups


def _draw(axes: Axes, rows: Sequence[Observation]) -> None:
    from hivjax import plotting

    colours = {"female": plotting.RED, "male": plotting.BLUE, "all": plotting.GREY}
    series: dict[tuple[Any, ...], list[Observation]] = defaultdict(list)
    for row in rows:
        series[row.sex, row.residence, row.use, row.bound, *row.stratum.values()].append(row)
    for (sex, residence, use, bound, *labels), members in series.items():
        people = " ".join(word for word in (*labels, residence, sex) if word != "all") or "all"
        axes.errorbar(
            [row.year for row in members],
            [row.value for row in members],
            list(zip(*map(_error_bar, members), strict=True)),
            fmt=_BOUND_MARKERS[bound] if bound else _MARKERS[residence],
            color=colours[sex],
            markerfacecolor="white" if use == "check" else None,
            markersize=4,
            linewidth=1,
            label=plotting.plain(people)
            + (f", {bound}" if bound else ", check" if use == "check" else ""),
        )
    if len(series) > 1:
        axes.legend(frameon=False, fontsize="x-small", ncols=1 + len(series) // 5)


def _error_bar(row: Observation) -> tuple[float, float]:
    half_width = 1.96 * (row.se or 0)
    return (
        half_width if row.lower is None else row.value - row.lower,
        half_width if row.upper is None else row.upper - row.value,
    )
