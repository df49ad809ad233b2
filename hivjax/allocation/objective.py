"""What a plan should make small."""

from dataclasses import dataclass

import numpy as np

from hivjax import limits
from hivjax.errors import InputError, unknown_name

TERMS = ("infections", "deaths", "prevalence", "life_years_lost")


@dataclass(frozen=True, kw_only=True)
class Objective:
    """A weighted sum of outcomes, and how to average it over draws.

    >>> print(Objective(infections=1, deaths=2, tail=0.1))
    infections + 2 × deaths, in the worst 10% of draws

    Attributes:
        infections: The weight of a new infection during the plan.
        deaths: The weight of an HIV death during the plan.
        prevalence: The weight of prevalence, as a share, at the plan's end.
        life_years_lost: The weight of a year of life lost to an HIV death.
        discount: What happens t years into the plan counts exp(-discount t).
        tail: The mean is over this worst share of draws, which is the conditional value at risk
            of Rockafellar and Uryasev (2000). At 1 it is the expected value.
        years_per_death: The years that a death takes. By default, those left of the plan.
    """

    infections: float = 0.0
    deaths: float = 0.0
    prevalence: float = 0.0
    life_years_lost: float = 0.0
    discount: float = 0.0
    tail: float = 1.0
    years_per_death: float | None = None

    def __post_init__(self) -> None:
        if not sum(limits.number(f"The weight of {term}", getattr(self, term)) for term in TERMS):
            raise InputError(f"An objective needs a weight above 0 for one of: {', '.join(TERMS)}.")
        limits.number("The objective's discount", self.discount, 0, 1)
        limits.number("tail", self.tail, 1e-6, 1)
        if self.years_per_death is not None:
            limits.number("years_per_death", self.years_per_death, 1e-6, 150)

    def __str__(self) -> str:
        weights = {term.replace("_", " "): getattr(self, term) for term in TERMS}
        words = " + ".join(t if w == 1 else f"{w:g} × {t}" for t, w in weights.items() if w)
        words += f", discounted at {100 * self.discount:g}% a year" if self.discount else ""
        return words + (f", in the worst {100 * self.tail:g}% of draws" if self.tail < 1 else "")


def tail_mean(values: np.ndarray, tail: float) -> float:
    """The mean of the largest `tail` share of `values`.

    >>> tail_mean(np.array([1.0, 2.0, 3.0, 4.0]), 0.5)
    3.5
    """
    weights = np.clip(tail * len(values) - np.arange(len(values)), 0, 1)
    return float(np.sort(values)[::-1] @ weights / weights.sum())


def as_objective(given: object) -> Objective:
    """An objective as it is, or the one that a term's name stands for."""
    if isinstance(given, Objective):
        return given
    term = str(given).replace("-", "_")
    if term not in TERMS:
        raise unknown_name("objective", given, TERMS)
    return Objective(**{term: 1.0})
