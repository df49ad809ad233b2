"""A funding request in plain words and tables: payers, gaps, additions and what is counted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import pandas as pd

from hivjax.report import futures, wording
from hivjax.report.futures import Answer
from hivjax.report.wording import joined, listing, lower
from hivjax.text import words

if TYPE_CHECKING:
    from hivjax.report.funding import Funding

# A smaller share of a plan's money than this is not worth a row or a sentence.
_TRIFLE = 1e-4
COUNTS = {
    "on_art": "On ART at the year's end",
    "tests": "HIV tests",
    "prep_users": "People who use PrEP",
    "infections": "New infections",
    "deaths": "HIV deaths",
}
SHARES = {
    "aware": "People with HIV who know it",
    "art_among_aware": "On ART, of those who know",
    "suppression_on_art": "Suppressed, of those on ART",
}


class Table(NamedTuple):
    """Numbers under a title. Each row of `rows` has its name as its index."""

    title: str
    rows: pd.DataFrame
    note: str = ""


def payer_name(payer: str) -> str:
    known = {"pepfar": "PEPFAR", "global_fund": "Global Fund"}
    return known.get(payer, words(payer))


def _filled(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows.sum(axis=1) >= 1]


@dataclass(frozen=True)
class Request:
    """What the plan of a `Funding` asks of its payers. An earlier version's plan has none of it."""

    funding: Funding
    # The rows of `framework` that are shares.
    shares: ClassVar[tuple[str, ...]] = (*SHARES.values(),)

    @property
    def plan(self) -> Answer:
        return self.funding.plan

    @property
    def is_asked(self) -> bool:
        """Whether the study is about payers, and not only about one pot."""
        asked = (self.funding.settings.get(key) for key in ("payers", "request_payer"))
        return bool(self.plan.get("payer_years")) and any(asked)

    @property
    def _paid(self) -> pd.DataFrame:
        """By (payer, programme) and year."""
        rows = pd.DataFrame(self.plan["payer_years"])
        return rows.pivot_table("spending", ["payer", "programme"], "year", sort=False)

    def _by_payer(self) -> pd.DataFrame:
        return self._paid.groupby("payer", sort=False).sum()

    def _unspent(self) -> pd.DataFrame:
        """By year, for each payer that has some money left."""
        money = pd.DataFrame(self.plan["payer_money"], self.plan["years"]).T
        return self._notable((money - self._by_payer()).clip(lower=0))

    def _notable(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows.sum(axis=1) > _TRIFLE * self.plan["cost"]]

    def _in_money(self, title: str, rows: pd.DataFrame, note: str = "") -> Table:
        """With a total for each row and each year."""
        rows = rows.assign(All=rows.sum(axis=1))
        rows.loc["All"] = rows.sum()
        return Table(f"{title}, in {self.funding.settings['currency']}", rows, note)

    def payers(self) -> Iterator[Table]:
        """Each payer's total, and then what each pays for. The request comes first."""
        if not self.plan.get("payer_years"):
            return
        note = "Each payer keeps as near to what it pays for today as the plan allows."
        yield self._in_money("Who pays", self._by_payer().rename(index=payer_name), note)
        if len(unspent := self._unspent()):
            yield self._in_money("Money that is not spent", unspent.rename(index=payer_name))
        asked = self.funding.settings.get("request_payer")
        for payer in sorted(self.plan["payer_money"], key=lambda name: name != asked):
            rows = _filled(self._paid.loc[payer]).rename(index=self.funding.label)
            title = "The base request to" if payer == asked else "Paid by"
            if len(rows):
                yield self._in_money(f"{title} {payer_name(payer)}", rows)

    def gaps(self) -> Iterator[Table]:
        if "gaps" not in self.plan:
            return
        rows = pd.DataFrame(self.plan["gaps"])
        rows["programme"] = rows["programme"].map(self.funding.label)
        gap, need = (
            _filled(rows.pivot_table(column, "programme", "year", sort=False))
            for column in ("gap", "need")
        )
        if len(gap):
            note = "A programme's gap includes what the plan chooses to cut."
            table = self._in_money("The gap between need and money", gap, note)
            net = (rows["need"] - rows["spending"]).groupby(rows["year"]).sum()
            beyond = net - gap.sum()
            table.rows.loc["Less what others get beyond their need"] = [*beyond, beyond.sum()]
            table.rows.loc["Net gap"] = [*net, net.sum()]
            yield table
        note = (
            "It is the cost of each programme's target_coverage, or else of keeping today's. For "
            "ART it is that of all who come for it under the plan."
        )
        yield self._in_money("The need", need, note)

    def additions(self) -> Iterator[Table]:
        if not (rows := self.funding.answers.get("above_budget")):
            return
        currency = self.funding.settings["currency"]
        columns = {
            "spending": f"Money, {currency}",
            "of_which_art": "Of which more ART",
            "so_far": "With those above",
            "people": "More people or tests",
            "dalys": "DALYs averted",
            "infections": "Infections averted",
            "deaths": "Deaths averted",
            "cost_per_daly": "Cost per DALY, before any savings",
        }
        table = pd.DataFrame(
            rows, [f"{x['rank']}. {self.funding.label(x['programme'])}" for x in rows]
        )
        table["so_far"] = table["spending"].cumsum()
        note = (
            "Each adds to the plan and to those above it, and takes nothing from them. "
            "Figures are means, and DALYs are discounted. The plan also counts the ART that it "
            "spares later, so an addition may restore something that it cut."
        )
        title = f"Above the budget, best first, over {futures.span(self.plan)}"
        yield Table(title, table[list(columns)].rename(columns=columns), note)
        by_year = pd.DataFrame(table["by_year"].tolist(), table.index, self.plan["years"])
        yield self._in_money("Those additions by year, without their ART", by_year)

    def framework(self, ends: tuple[str, ...] = ("mean",)) -> Iterator[Table]:
        """A table of what a grant would count, for each of the `ends` of its interval."""
        if "performance_framework" not in self.plan:
            return
        rows = pd.DataFrame(self.plan["performance_framework"])
        names = rows["indicator"].map(COUNTS | SHARES)
        rows["name"] = names.where(rows["group"] == "all", names + ": " + rows["group"])
        titles = {"mean": "Targets by year", "lower": "The lower end of each 95% interval"}
        for end in ends:
            table = rows.pivot_table(end, "name", "year", sort=False)
            note = "Means under the plan, without any addition to it." if end == "mean" else ""
            yield Table(titles.get(end, "The upper end"), table, note)

    def lines(self) -> Iterator[Table]:
        """Today's money by line, beside what is reported."""
        settings = self.funding.settings
        if not settings.get("reported_lines"):
            return
        rows = pd.DataFrame(self.funding.programmes.values())
        ours = rows.groupby(rows["line"].replace("", "With no line"), sort=False)["spending"].sum()
        theirs = pd.Series(settings["reported_lines"])
        table = pd.DataFrame({f"Here, in {settings['start']}": ours, "Reported": theirs})
        table = table.loc[list(dict.fromkeys([*ours.index, *theirs.index]))].fillna(0)
        table.loc["All"] = table.sum()
        note = f"Reported: {settings['reported_lines_source'] or 'as the study gives it'}."
        yield Table(f"Today's money by line, in {settings['currency']}", table, note)

    def summary(self) -> str:
        """Who pays, what is asked, and what is lacking."""
        return joined(*(self._of_payers() if self.is_asked else ()), self._of_additions())

    def _of_payers(self) -> Iterator[str]:
        money = self.funding.money
        paid = self._by_payer()
        first, last = (self.plan["years"][at] for at in (0, -1))
        paths = [
            f"{payer_name(str(payer))} pays {money(row[first])} in {first}"
            + (f" and {money(row[last])} in {last}" if last != first else "")
            for payer, row in self._notable(paid).iterrows()
        ]
        if paths:
            yield f"{'; '.join(paths)}."
        if asked := self.funding.settings.get("request_payer"):
            total = self._with_dollars(paid.loc[asked].sum())
            span = futures.span(self.plan)
            yield f"The base request to {payer_name(asked)} is {total} over {span}."
        for payer, row in self._unspent().iterrows():
            name = payer_name(str(payer))
            yield f"{money(row.sum())} of {name}'s money finds no use within its limits."
        gaps = pd.DataFrame(self.plan["gaps"]).groupby("year")[["need", "spending"]].sum()
        short = gaps["need"] - gaps["spending"]
        if (short := short[short > _TRIFLE * gaps["need"]]).any():
            yield (
                f"The net gap between need and money is {money(short.sum())}, in "
                f"{wording.years(short.index)}. It is widest in {short.idxmax()}, at "
                f"{money(short.max())}."
            )

    def _with_dollars(self, amount: float) -> str:
        text = self.funding.money(amount)
        rate = self.funding.settings.get("exchange_rate") or 1
        return text if rate == 1 else f"{text} (US${wording.number(round(amount / rate))})"

    def _of_additions(self) -> str:
        if (rows := self.funding.answers.get("above_budget")) is None:
            return ""
        if not rows:
            return "No addition to the plan that its limits allow would avert any DALYs."
        first = dict.fromkeys(lower(self.funding.label(row["programme"])) for row in rows[:3])
        total = pd.DataFrame(rows)[["spending", "infections", "deaths"]].sum()
        infections, deaths = (wording.number(total[harm], 2) for harm in ("infections", "deaths"))
        return (
            f"A further {self.funding.money(total['spending'])} would go first to "
            f"{listing(first)}, and avert about {infections} infections and {deaths} deaths."
        )
