"""A run's yearly estimates by sex, age and area, as they are stored and as estimates.csv."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hivjax.data.parsing.ages import age_range

# Those of estimates.csv, where the model has them. It also has the model's own age bands.
INDICATORS = (
    "prevalence",
    "incidence",
    "plhiv",
    "new_infections",
    "hiv_deaths",
    "on_art",
    "art_coverage",
    "aware",
    "viral_suppression",
)
AGE_GROUPS = ("all", "0-14", "15-24", "15-49", "15-64", "15+")
_SPELT_OUT = {"msm": "men who have sex with men", "pwid": "people who inject drugs"}
ENDS = ("median", "lower", "upper")


class People(NamedTuple):
    """Whom a series is for. `group` is a label on another axis, such as sex_workers."""

    sex: str = "all"
    age_group: str = "all"
    area: str = "all"
    group: str = "all"

    @property
    def is_broad(self) -> bool:
        return self.age_group in AGE_GROUPS and self.area == "all"

    @property
    def in_words(self) -> str:
        """
        >>> [People(*who).in_words for who in (("female", "15+"), ("all", "0-14"), ("all", "all"))]
        ['women 15+', 'children 0-14', 'all ages']
        """
        nouns = {"female": "women", "male": "men"}
        if self.age_group == "all":
            nouns = {"female": "females", "male": "males"}
        elif age_range(self.age_group)[1] < 15:
            nouns = {"female": "girls", "male": "boys", "all": "children"}
        group = _SPELT_OUT.get(self.group, self.group.replace("_", " "))
        labels = self.area, group, nouns.get(self.sex, "all")
        who = " ".join(label for label in labels if label != "all")
        if self.age_group == "all":
            return who or "all ages"
        return f"{who or 'ages'} {self.age_group}"

    @property
    def heading(self) -> str:
        return self.in_words[:1].upper() + self.in_words[1:]


class Estimates:
    """Medians and 95% intervals by indicator, people and whole year."""

    def __init__(self, stored: Mapping[str, Any]) -> None:
        self.years: list[int] = stored["years"]
        self.series: dict[tuple[str, People], Mapping[str, Any]] = {
            (each["indicator"], People(*map(each.get, People._fields))): each
            for each in stored["series"]
        }

    def path(self, indicator: str, people: People) -> Mapping[str, Any] | None:
        return self.series.get((indicator, people))

    def at(self, indicator: str, people: People, year: int) -> dict[str, float] | None:
        if not (path := self.path(indicator, people)) or year not in self.years:
            return None
        return {end: path[end][self.years.index(year)] for end in ENDS}

    def to_pandas(self) -> pd.DataFrame:
        """What estimates.csv holds."""
        keys = [key for key in self.series if key[0] in INDICATORS and key[1].group == "all"]
        labels = np.repeat([(name, *people[:3]) for name, people in keys], len(self.years), axis=0)
        return pd.DataFrame(
            {
                "year": np.tile(self.years, len(keys)),
                **dict(zip(("indicator", *People._fields[:3]), labels.T, strict=True)),
                **{end: np.ravel([self.series[key][end] for key in keys]) for end in ENDS},
            }
        )
