"""How precise each observation is, from whichever of its SE, interval or size it gives."""

import math
from typing import Literal, NamedTuple

from hivjax.core.outputs import RATIOS
from hivjax.data import Observation
from hivjax.errors import InputError

Z95 = 1.959964
# Assumed where a row does not say. Uganda's national surveys have design effects of 2.0 to 2.4.
DESIGN_EFFECT = 2.0
ESTIMATE_SD = 0.15

Family = Literal["normal", "binomial", "below", "above", "count", "antenatal", "unknown"]


class Precision(NamedTuple):
    """A row's error model.

    Attributes:
        sd: On the logit scale for a share, and on the log scale for a number of people.
        n: The effective sample size of a binomial row.
        se: On the row's own scale, for its z; NaN if it has none.
        assumed: What had to be assumed, in words.
    """

    family: Family
    sd: float = 1.0
    n: float = 1.0
    se: float = math.nan
    assumed: str = ""


def is_share(row: Observation) -> bool:
    return row.indicator in RATIOS


def describe(row: Observation) -> str:
    who = " ".join(word for word in (row.residence, row.sex) if word != "all")
    return f"{row.indicator} in {row.year:g}" + (f" ({who})" if who else "")


def precision_of(row: Observation) -> Precision:
    """The first of these that the row allows: its SE, its interval, its size, an assumption."""
    if row.kind == "count":
        return Precision("count")
    if row.kind == "antenatal":
        return _antenatal(row)
    if row.bound and row.value > 0:
        return Precision(row.bound, ESTIMATE_SD)
    slope = row.value * (1 - row.value) if is_share(row) else row.value
    if slope <= 0:
        return _at_the_edge(row)
    if row.se:
        return Precision("normal", row.se / slope, se=row.se)
    if row.lower is not None and row.upper is not None and row.upper > row.lower:
        se = (row.upper - row.lower) / (2 * Z95)
        width = link(row, row.upper) - link(row, row.lower)
        return Precision("normal", width / (2 * Z95) if math.isfinite(width) else se / slope, se=se)
    if row.n and is_share(row):
        return _binomial(row)
    if row.kind == "estimate" and row.use == "fit":
        assumed = (
            f"Estimates of {row.indicator} with no error get a relative one of {ESTIMATE_SD:.0%}."
        )
        return Precision("normal", ESTIMATE_SD, se=ESTIMATE_SD * slope, assumed=assumed)
    return _unusable(row, "has no se, interval or n. Give one, or assume an n in the study file")


def link(row: Observation, value: float) -> float:
    """`value` on the scale where the row's error is normal."""
    if value <= 0 or (is_share(row) and value >= 1):
        return math.copysign(math.inf, value - 0.5)
    return math.log(value / (1 - value)) if is_share(row) else math.log(value)


def corrected_share(row: Observation, n: float) -> float:
    """The row's share with half a case added on each side, so that zero has a variance."""
    return (row.value * n + 0.5) / (n + 1)


def _binomial(row: Observation) -> Precision:
    n = (row.n or 0) / (row.design_effect or DESIGN_EFFECT)
    share = row.value if 0 < row.value < 1 else corrected_share(row, n)
    assumed = f"Surveys with no design effect get one of {DESIGN_EFFECT:g}."
    se = math.sqrt(share * (1 - share) / n)
    return Precision("binomial", n=n, se=se, assumed="" if row.design_effect else assumed)


def _at_the_edge(row: Observation) -> Precision:
    """No positives, or nothing but: the logit is infinite, so the row must be binomial."""
    width = (row.upper or 0) - (row.lower or 0) if row.upper is not None else 0
    if is_share(row) and row.n:
        return _binomial(row)
    if is_share(row) and 0 < width < 1:
        # The sample size whose exact 95% interval for no positives is this wide.
        return Precision("binomial", n=math.log(0.025) / math.log1p(-width), se=width / (2 * Z95))
    return _unusable(row, f"is exactly {row.value:g}. Give its n, or leave that year out")


def _antenatal(row: Observation) -> Precision:
    if not row.n or not is_share(row):
        return _unusable(row, "is from a clinic, so it needs a prevalence and n, the number tested")
    share = corrected_share(row, row.n)
    variance = share * (1 - share)
    return Precision("antenatal", (row.n * variance) ** -0.5, row.n, math.sqrt(variance / row.n))


def _unusable(row: Observation, why: str) -> Precision:
    if row.use == "fit":
        raise InputError(f"The row for {describe(row)} {why}.")
    return Precision("unknown")
