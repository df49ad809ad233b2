"""The worth of more money, the price of limits, targets and other costs, in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from hivjax.report import futures
from hivjax.report.futures import Answer
from hivjax.report.request import COUNTS, SHARES
from hivjax.report.wording import change, lower, number
from hivjax.text import words

if TYPE_CHECKING:
    from hivjax.report.funding import Funding


@dataclass(frozen=True)
class Analyses:
    """The answers of a `Funding` to the questions beyond its plan."""

    funding: Funding

    def cost_per_daly(self, row: Answer) -> str:
        cost = row["cost_per_daly"]
        if cost is None:
            return "Saves money" if row.get("net_cost", 0) < 0 else "No gain"
        return "Saves money" if cost < 0 else self.funding.rounded(cost)

    def is_last_dollar(self, row: Answer) -> bool:
        """Whether a row of `marginal` is the worth of money already spent, and not of more."""
        return row["programme"] in self.funding.treatments and not futures.is_earlier(
            self.funding.plan
        )

    def marginal_label(self, row: Answer) -> str:
        label = self.funding.label(row["programme"])
        return f"{label} (its last dollars)" if self.is_last_dollar(row) else label

    def deserves_more(self, row: Answer) -> str:
        if self.is_last_dollar(row):
            return "More buys nothing"
        return f"{row['probability_deserves_more']:.0%}"

    def art_at_the_margin(self) -> str:
        if futures.is_earlier(self.funding.plan):
            return (
                "ART's own figure holds only for the first few per cent: once all who seek it have "
                "a place, more money buys nothing."
            )
        return (
            "ART's figures are the worth of its last dollars, which a small cut would lose. "
            "All who seek ART have a place already, so more money for ART alone buys nothing."
        )

    def entry_prices(self) -> Iterator[str]:
        for name, price in self.funding.answers.get("entry_prices", {}).items():
            label = self.funding.label(name)
            now = self.funding.money(self.funding.programmes[name]["unit_cost"])
            if price is None:
                yield f"{label} has no place at any price: limits take all the money."
            else:
                below = self.funding.rounded(price)
                yield f"{label} beats the plan's last dollar below {below}; here it costs {now}."

    def price_of(self, limit: Answer) -> str:
        doubt = "" if limit["converged"] else " The search did not converge, so it may cost more."
        if limit["averted"]["objective"]["mean"] < 1:
            return f"{limit['limit']}: this costs nothing here.{doubt}"
        dalys = change(limit["averted"]["dalys"], "averts a further", "adds")
        return (
            f"{limit['limit']}: without this limit the best plan {dalys} DALYs (discounted). It "
            f"{self.funding.effect(limit)}. {self.funding.who_loses(limit, 'the limit')}{doubt}"
        )

    def costly_limits(self) -> Iterator[str]:
        """Those that cause much of a cut's harm."""
        for cut in self.funding.cuts:
            lost = -cut["averted"]["dalys"]["mean"]
            for limit in cut.get("limits", ()):
                if limit["averted"]["dalys"]["mean"] > 0.25 * lost > 0:
                    yield (
                        f"In {self.funding.cut_in_words(cut)}, one limit costs much: "
                        f"{lower(limit['limit'])}. Lifting it {self.funding.effect(limit)}."
                    )

    def least_money(self, plan: Answer) -> str:
        extra = plan["cost"] - plan["status_quo"]["cost"]
        years = len(plan["years"])
        missed = not all(target["reachable"] for target in plan["targets"])
        if abs(extra) < 1e-4 * plan["cost"] and not missed:
            return "Today's spending reaches it."
        if not missed:
            aim = "Reaching it"
        elif plan["evidence"]["converged"]:
            aim = "No money reaches it with these programmes. Coming near the best that they can do"
        else:
            aim = "The search did not converge, and did not reach it. Coming as near as it did"
        side, kind = ("more", "rise") if extra > 0 else ("less", "fall")
        return (
            f"{aim} takes {self.funding.money(abs(extra) / years)} a year {side} than today over "
            f"{futures.span(plan)}, a {kind} of {abs(extra) / plan['status_quo']['cost']:.0%}. "
            f"That {self.funding.effect(plan)}."
        )

    def target_row(self, target: Answer) -> list[str]:
        is_count = target["measure"] in ("new_infections", "hiv_deaths", *COUNTS)
        style = number if is_count else lambda share: f"{100 * share:.3g}%"
        name = (COUNTS | SHARES).get(target["measure"], words(target["measure"]))
        if target["groups"]:
            name += f" ({target['groups']})"
        return [
            f"{name}, {target['year']}",
            f"{target['side']} {style(target['level'])}",
            *(style(target[key]) for key in ("status_quo", "reached")),
            f"{target['probability']:.0%}",
        ]

    def survivals(self) -> Iterator[tuple[str, str, str]]:
        """Each programme, the plan's verdict on it, and the changes of cost that overturn that."""
        table = pd.DataFrame(self.funding.answers["cost_variants"])
        for name, rows in table.groupby("programme", sort=False):
            verdict = rows["verdict"].iloc[0]
            others = rows.loc[rows["verdict"] != verdict, "variant"].str.rpartition(" ")
            causes = [f"{lower(self.funding.label(row[0]))} {row[2]}" for row in others.to_numpy()]
            yield self.funding.label(str(name)), verdict, "; ".join(causes) or "Survives all"
