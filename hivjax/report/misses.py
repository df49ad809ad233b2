"""Which of a country's misses could change a decision about money.

A plan rests on the epidemic's present size and on who is served now, so a miss counts against it
if three things hold.

1. It is of a total: the rows of one indicator, date and kind of source taken together, for both
   sexes or for one. Surveys are fitted by five-year age, so a survey that is missed a little in
   every cell shows only in its total.
2. It is recent, or the latest survey to measure that indicator.
3. It is large, both in standard errors and beside the figure itself.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from hivjax.data.parsing.ages import age_group, age_range
from hivjax.inference.diagnostics import BAD_MISS

# A fitted row further than this many of its standard errors from the model is a miss.
MISS = 2.5
# How long before the newest fitted row a total is still recent.
RECENT_YEARS = 5
# A material gap is this share of the figure. A share near 1, such as a step of the cascade, cannot
# move so far without multiplying the people left out, so for shares these points are enough.
MATERIAL_SHARE = 0.1
MATERIAL_POINTS = 0.05
# A total must span these ages, in which most adults acquire HIV.
CORE_AGES = (20, 44)
FIRST_ADULT_AGE = 15
# The fit as a whole is poor beyond this share of rows missed, which is eight times what chance
# gives. Among few rows, one or two misses would pass it and say nothing of the whole.
POOR_SHARE = 0.1
MIN_POOR_ROWS = 5

_SERIES = ["indicator", "stratum", "residence"]


class Total(NamedTuple):
    """Fitted rows taken together. Counts are added, and shares are averaged.

    Attributes:
        rows: Those of the fit's table, each with its `youngest` and `oldest` age.
        sex: "all", "female" or "male".
        residual: In standard errors, and positive where the model lies above the rows.
    """

    rows: pd.DataFrame
    sex: str
    is_share: bool
    observed: float
    modelled: float
    residual: float

    @property
    def age_group(self) -> str:
        youngest = self.rows["youngest"].min()
        oldest = self.rows["oldest"].max()
        return age_group(f"{youngest}+" if oldest == math.inf else f"{youngest}-{oldest:.0f}")

    @property
    def is_missed(self) -> bool:
        gap = abs(self.modelled - self.observed)
        material = MATERIAL_SHARE * self.observed
        if self.is_share:
            material = min(material, MATERIAL_POINTS)
        return abs(self.residual) > BAD_MISS and gap > material


def missed_rows(fit: pd.DataFrame) -> pd.DataFrame:
    """Every fitted row that is missed, by its z or by its residual, the worst first."""
    rows = _fitted(fit)
    rows = rows[(rows["z"].abs() > MISS) | (rows["residual"].abs() > MISS)]
    return rows.sort_values("residual", key=np.abs, ascending=False)


def missed_totals(fit: pd.DataFrame) -> list[Total]:
    """The recent totals that are missed by enough to change a decision, the worst first.

    One sex's total is given only where that of both sexes is not missed.
    """
    missed = []
    for _, rows in _recent(fit).groupby([*_SERIES, "measured_by", "year"]):
        found = [total for total in _totals(rows) if total.is_missed]
        of_both_sexes = [total for total in found if total.sex == "all"]
        missed += of_both_sexes or found
    return sorted(missed, key=lambda total: -abs(total.residual))


def poor_as_a_whole(fit: pd.DataFrame) -> str:
    """A warning if so many rows are missed, of any date, that the model does not suit the data."""
    sizes = _fitted(fit)["residual"].abs()
    count = int((sizes > MISS).sum())
    if count < MIN_POOR_ROWS or count <= POOR_SHARE * len(sizes):
        return ""
    by_chance = len(sizes) * math.erfc(MISS / math.sqrt(2))
    return (
        f"The fit as a whole is poor: it lies far from {count} of {len(sizes)} fitted figures, "
        f"where chance would explain about {math.ceil(by_chance)}. Have a modeller look at them "
        "before deciding anything."
    )


def _fitted(fit: pd.DataFrame) -> pd.DataFrame:
    return fit[fit["use"] == "fit"]


def _recent(fit: pd.DataFrame) -> pd.DataFrame:
    """The fitted rows that describe the present. A clinic's are no part of any total."""
    rows = _fitted(fit)
    is_recent = rows["year"] >= rows["year"].max() - RECENT_YEARS
    survey_dates = rows["year"].where(rows["measured_by"] == "survey")
    latest = survey_dates.groupby([rows[column] for column in _SERIES]).transform("max")
    is_usable = rows["residual"].notna() & (rows["measured_by"] != "antenatal")
    return rows[(is_recent | (survey_dates == latest)) & is_usable]


def _totals(rows: pd.DataFrame) -> Iterator[Total]:
    """The totals of one indicator at one date: for each sex that has rows, and for both."""
    is_share = bool(rows["unit"].str.startswith("share").all())
    ages = [age_range(group or "all") for group in rows["age_group"]]
    rows = rows.assign(youngest=[low for low, _ in ages], oldest=[high for _, high in ages])
    if is_share:  # An average with children's shares would dilute the adults'.
        rows = rows[rows["oldest"] >= FIRST_ADULT_AGE]
    parts = {sex: rows[rows["sex"] == sex] for sex in ("female", "male")}
    if rows["sex"].nunique() > 1 or (rows["sex"] == "all").any():
        parts["all"] = rows
    for sex, part in parts.items():
        if part["youngest"].min() <= CORE_AGES[0] and part["oldest"].max() >= CORE_AGES[1]:
            yield _total(part, sex, is_share)


def _total(rows: pd.DataFrame, sex: str, is_share: bool) -> Total:
    """Rows pooled by Stouffer's weighted method: sum(weight × residual) / sqrt(sum(weight²)).

    The result is about N(0, 1) under a right model, as each residual is. A row's weight is its
    size, so that a small part can neither raise an alarm nor mask one.
    """
    is_within_bound = (rows["bound"] != "") & (rows["residual"] == 0)
    observed = rows["observed"].mask(is_within_bound, rows["median"])
    weights = np.maximum(observed, rows["median"])
    spread = math.sqrt((weights**2).sum())
    residual = (weights * rows["residual"]).sum() / spread if spread else 0.0
    divisor = len(rows) if is_share else 1
    modelled = rows["median"].sum() / divisor
    return Total(rows, sex, is_share, observed.sum() / divisor, modelled, residual)
