"""A country's adult population over time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True, eq=False)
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


def read_demography(path: str | Path, *, country: str | None = None) -> Demography:
    """Read a table with a row per year."""
    table = np.genfromtxt(path, delimiter=",", names=True)
    adults, aged_15, aged_49 = (
        np.column_stack([table[f"women_{ages}"], table[f"men_{ages}"]])
        for ages in ("15_49", "15", "49")
    )
    return Demography(table["year"], adults, aged_15, aged_49, table["urban_share"])
