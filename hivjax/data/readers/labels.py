"""The sentences with which UNAIDS, and those who republish it, name their columns."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import TypeVar

from hivjax.data.observation import COUNTS, PROPORTIONS
from hivjax.data.reading import Columns
from hivjax.data.text import fold
from hivjax.data.vocabulary import Measure, ages_in, split_unit, suits

Key = TypeVar("Key", bound=Hashable)

_OTHER_PEOPLE = re.compile(
    r"mother|pregnan|pmtct|know|suppress|sex work|inject|men who|transgender|prison|orphan"
    r"|avert|tubercul|ratio\b|women s share"
)
# The first that matches is taken, since coverage is also "of people living with HIV".
_INDICATORS = {
    "on_art": r"number .*(?:receiving|on) (?:art|antiretroviral)",
    "art_coverage": r"(?:receiving|on) (?:art|antiretroviral)|(?:art|therapy) coverage",
    "prevalence": r"prevalence",
    "incidence": r"incidence",
    "hiv_deaths": r"deaths",
    "new_infections": r"newly infected|new (?:hiv )?infections",
    "plhiv": r"living with hiv",
}
_END = re.compile(r"[-_ ]+(low|high|upp)(?:er)?(?: estimate| bound)?$", re.IGNORECASE)
_CENTRE = re.compile(r" - central estimate$", re.IGNORECASE)


def published_measure(label: str) -> Measure | None:
    """What a label measures, or None if that is not something a model is fitted to.

    >>> measure = published_measure("Young women (15-24) prevalence (%)")
    >>> measure.indicator, measure.unit, measure.sex, measure.age_group
    ('prevalence', 'percent', 'female', '15-24')
    """
    words = fold(label).replace("_", " ")
    indicator = next((name for name, form in _INDICATORS.items() if re.search(form, words)), None)
    if indicator is None or _OTHER_PEOPLE.search(words):
        return None
    unit = split_unit(label)[1] or usual_unit(indicator)
    if unit is None or not suits(unit, indicator):
        return None
    return Measure(indicator, unit, *people_in(label))


def usual_unit(indicator: str) -> str | None:
    """The unit in which UNAIDS gives an indicator. Incidence has two, so it has no usual one."""
    return "percent" if indicator in PROPORTIONS else "persons" if indicator in COUNTS else None


def people_in(label: str) -> tuple[str | None, None, str | None]:
    """The sex, residence and ages that a label mentions."""
    words = set(fold(label).split("_"))
    women, men = words & {"female", "females", "women"}, words & {"male", "males", "men"}
    sex = None if bool(women) == bool(men) else "female" if women else "male"
    adults, children = bool(words & {"adult", "adults"}), "children" in words
    implied = {(True, True): "all", (True, False): "15+", (False, True): "0-14"}
    ages = "all" if adults and children else ages_in(label) or implied.get((adults, children))
    return sex, None, ages


def split_end(label: str) -> tuple[str, str]:
    """A label without its "_lower" or "- HIGH ESTIMATE", and which of `Columns` that makes it."""
    if end := _END.search(label):
        return label[: end.start()], "lower" if end[1].lower() == "low" else "upper"
    return _CENTRE.sub("", label), "value"


def with_intervals(columns: Iterable[tuple[int, Key, str]]) -> dict[Key, Columns]:
    """Join each value's column to its interval's, from (position, what it measures, end)."""
    groups: dict[Key, dict[str, int]] = defaultdict(dict)
    for position, key, end in columns:
        groups[key][end] = position
    return {key: Columns(**ends) for key, ends in groups.items() if "value" in ends}
