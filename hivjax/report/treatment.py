"""Whether a future pays for the ART that people need, in plain words."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from hivjax.funding.programmes import EVERY_PROGRAMME
from hivjax.report import futures, wording
from hivjax.report.futures import Answer
from hivjax.report.wording import number

if TYPE_CHECKING:
    from hivjax.report.funding import Funding

# ART that is paid as needed costs its patients times its price, to within this share.
PAID_AS_NEEDED = 1e-6


@dataclass(frozen=True)
class Treatment:
    """What the answers of a `Funding` say of ART."""

    funding: Funding

    def as_needed(self, future: Answer) -> list[str]:
        """The ART programmes that in every year pay for all who seek ART, and for no more."""
        is_met = self._pays_need(future).all(axis=1)
        return list(is_met.index[is_met])

    def _pays_need(self, future: Answer) -> pd.DataFrame:
        """By ART programme and year, whether its money is exactly what its patients cost.

        Money that is held at some level is not: places go unused, or clinics are overfull.
        """
        rows = pd.DataFrame(future["programme_years"]).set_index(["programme", "year"])
        is_exact = (rows["spending"] - _used(rows)).abs() < PAID_AS_NEEDED * rows["spending"]
        return is_exact.unstack().loc[self.funding.treatments]

    def promised(self, locked: Collection[str] = ()) -> list[str]:
        """The protected ART programmes whose money no lock or bound sets."""
        held = {*locked, *(each["programme"] for each in self.funding.settings.get("locked", ()))}
        if EVERY_PROGRAMME in held:
            return []
        for name, keys in self.funding.settings["programmes"].items():
            if keys.get("least") or keys.get("most") is not None:
                held.add(name)
        return [
            name
            for name in self.funding.treatments
            if name in self.funding.protected and name not in held
        ]

    def shortfall(self, future: Answer, locked: Collection[str] = ()) -> str:
        """Says so if a budget cannot pay for protected ART, other than programmes in `locked`."""
        if futures.is_earlier(future):  # Its ART was held at today's money, whatever the need.
            return ""
        is_short = ~self._pays_need(future).loc[self.promised(locked)].all()
        if not is_short.any():
            return ""
        return (
            "The budget cannot pay for ART for all who come for it in "
            f"{wording.years(is_short.index[is_short])}, so people are refused it or taken off it."
        )

    def patients(self, future: Answer) -> str:
        """Why ART's money differs from today's although nobody chose to change it."""
        if not self.funding.has_all_art(self.as_needed(future)):
            return ""
        rows = self.funding.yearly(future).loc[self.funding.treatments].sum()
        more = rows["people"] - rows["status_quo_people"]
        text = "ART is paid for all who are diagnosed and come for it."
        if abs(more) < 1e-3 * rows["status_quo_people"]:
            return text
        return (
            f"{text} In an average year that is {number(abs(more), 2)} "
            f"{'more' if more > 0 else 'fewer'} patients than with today's spending, because other "
            "programmes change how many are infected, diagnosed and kept in care."
        )

    def idle_money(self, future: Answer) -> str:
        """ART's money buys nothing once all who seek it have a place."""
        rows = self.funding.yearly(future).loc[self.funding.treatments]
        if (idle := (rows["spending"] - _used(rows)).sum()) <= 0.05 * rows["spending"].sum():
            return ""
        return f"About {self.funding.rounded(idle)} a year of ART's money finds no patient."


def _used(rows: pd.DataFrame) -> pd.Series:
    """What the people of some rows cost. Version 0.1 did not store it, and had one price."""
    if "used" in rows:
        return rows["used"]
    return rows["status_quo_spending"] * rows["people"] / rows["status_quo_people"]
