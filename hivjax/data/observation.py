"""One measurement, in the form that every reader gives and the likelihood takes."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Observation:
    """One row of the observation table.

    Proportions run from 0 to 1, rates are per person per year, and counts are persons.

    Attributes:
        year: The date. A whole number is the middle of that year, as in the UN's and UNAIDS's
            tables, so a survey of 2016-17 stands at 2016.5.
        indicator: `prevalence`, `incidence`, `art_coverage`, `on_art`, `plhiv`, `population`, or
            any other output of the model to be fitted.
        lower, upper: A 95% interval.
        se: The standard error, with any design effect already in it.
        n: The number of people tested.
        design_effect: By how much the sampling design inflates the variance; used with `n`.
        kind: `survey` for a sample of the population, `estimate` for another model's output or a
            programme's figure, `antenatal` for a clinic, `count` for a noisy count of people.
        use: `check` rows are shown beside the model, and not fitted.
        bound: Set when `value` is a limit, as in "<0.1", and not a measurement.
    """

    year: float
    indicator: str
    value: float
    sex: Literal["female", "male", "all"] = "all"
    residence: Literal["urban", "rural", "all"] = "all"
    lower: float | None = None
    upper: float | None = None
    se: float | None = None
    n: float | None = None
    design_effect: float | None = None
    kind: Literal["survey", "estimate", "antenatal", "count"] = "survey"
    use: Literal["fit", "check"] = "fit"
    bound: Literal["below", "above"] | None = None
    age_group: str | None = None
    site: str | None = None
    source: str = ""
