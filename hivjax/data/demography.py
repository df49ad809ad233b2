"""A country's adult population over time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hivjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SERIES = ("women_15_49", "men_15_49", "women_15", "men_15", "women_49", "men_49", "urban_share")


@dataclass(frozen=True, eq=False, repr=False)
class Demography:
    """Mid-year figures for consecutive years. Arrays by sex have women first.

    Attributes:
        years: Shape (year,).
        adults: People aged 15-49, shape (year, sex).
        aged_15: People aged 15, shape (year, sex).
        aged_49: People aged 49, shape (year, sex).
        urban_share: The share of people who live in towns, shape (year,).
    """

    years: np.ndarray
    adults: np.ndarray
    aged_15: np.ndarray
    aged_49: np.ndarray
    urban_share: np.ndarray

    def __post_init__(self) -> None:
        count = np.size(self.years)
        for name, given in vars(self).items():
            shape = (count,) if name in ("years", "urban_share") else (count, 2)
            if np.shape(given) != shape:
                raise InputError(f"{name} must have the shape {shape}, not {np.shape(given)}.")
            values = np.asarray(given, dtype=float)
            if not np.all(np.isfinite(values) & (values >= 0)):
                raise InputError(f"{name} must be finite and not negative.")
            object.__setattr__(self, name, values)
        if count < 2 or np.any(np.diff(self.years) != 1):
            raise InputError("Demography needs two or more consecutive years.")
        if np.any(self.urban_share > 1):
            raise InputError("urban_share must be a proportion, from 0 to 1.")
        if np.any(too_many := self.aged_15 + self.aged_49 >= self.adults):
            year = self.years[too_many.any(axis=1)][0]
            raise InputError(
                f"In {year:g}, people aged 15-49 must outnumber those aged 15 and 49. "
                "Check that all are counted in the same unit."
            )

    def __repr__(self) -> str:
        first, last = (
            f"{self.adults[i].sum():,.0f} adults in {self.years[i]:g} "
            f"({self.urban_share[i]:.0%} urban)"
            for i in (0, -1)
        )
        return f"Demography: {first} to {last}"

    def to_pandas(self) -> pd.DataFrame:
        """The table that `read_demography` reads."""
        import pandas as pd

        series = (*self.adults.T, *self.aged_15.T, *self.aged_49.T, self.urban_share)
        return pd.DataFrame({"year": self.years, **dict(zip(SERIES, series, strict=True))})

    def plot(self) -> Figure:
        """Adults by sex, and the urban share."""
        from hivjax import plotting

        figure, (people, towns) = plotting.panels(2)
        people.plot(self.years, self.adults[:, 0], color=plotting.RED, label="women")
        people.plot(self.years, self.adults[:, 1], color=plotting.BLUE, label="men")
        people.set(title="People aged 15-49", ylim=(0, None))
        people.yaxis.set_major_formatter(plotting.compact_ticks())
        people.legend(frameon=False)
        towns.plot(self.years, self.urban_share, color=plotting.GREY)
        towns.set(title="Urban share", ylim=(0, None))
        towns.yaxis.set_major_formatter(plotting.percent_ticks())
        return figure
