"""A funding plan in plain words and tables, from its JSON. Figures in sentences are medians."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from hivjax.data.parsing.units import Currency
from hivjax.funding.settings import SET_BY_USER
from hivjax.report import futures, wording
from hivjax.report.analyses import Analyses
from hivjax.report.comparators import Comparators
from hivjax.report.doubts import Doubts
from hivjax.report.futures import Answer as Answer
from hivjax.report.request import Request
from hivjax.report.treatment import Treatment
from hivjax.report.wording import (
    joined,
    listing,
    loss,
    lower,
    number,
    percent,
)
from hivjax.text import words

# A smaller move than this share of the budget is not worth a sentence, and this many are named.
NOTABLE = 0.004
NAMED = 3
# A programme that serves less than this share of today's people has stopped.
ENDED = 0.01
# A budget within this share of today's is today's.
SAME_BUDGET = 5e-4
# Of a study's cuts, the nearest to this is shown in full.
MAIN_CUT = 0.3
HARMS = {"infections": "infections", "deaths": "HIV deaths", "dalys": "DALYs"}
# What fewer tests cost, long before deaths show it.
DIAGNOSIS = {"aware": "Know they have HIV", "late_diagnosis": "Diagnosed late"}
_GROUPS = {
    "young_women": "women aged 15-24",
    "msm": "men who have sex with men",
    "pwid": "people who inject drugs",
}


def group_name(group: str) -> str:
    return _GROUPS.get(group, group.replace("_", " "))


@dataclass(frozen=True)
class Funding:
    """A study's `[funding]` section, and the answers to it."""

    settings: Answer
    answers: Answer

    @property
    def plan(self) -> Answer:
        return self.answers["optimum"]

    @property
    def art(self) -> Treatment:
        return Treatment(self)

    @property
    def comparators(self) -> Comparators:
        return Comparators(self)

    @property
    def analyses(self) -> Analyses:
        return Analyses(self)

    @property
    def request(self) -> Request:
        return Request(self)

    @property
    def doubts(self) -> Doubts:
        return Doubts(self)

    @cached_property
    def programmes(self) -> dict[str, Answer]:
        return {row["programme"]: row for row in self.answers["programmes"]}

    @cached_property
    def treatments(self) -> list[str]:
        """The programmes that pay for ART."""
        return [name for name, row in self.programmes.items() if row["unit"].endswith("on ART")]

    @cached_property
    def without_effect(self) -> list[str]:
        return [name for name, row in self.programmes.items() if not row.get("has_effect", True)]

    @cached_property
    def protected(self) -> list[str]:
        return [name for name, row in self.programmes.items() if row["protected"]]

    @property
    def cuts(self) -> list[Answer]:
        return [cut for cut in self.answers.get("cuts", ()) if not cut["refused"]]

    @property
    def middle_cut(self) -> Answer | None:
        """The one that is shown in full."""
        return min(self.cuts, key=lambda cut: abs(cut["cut"] - MAIN_CUT), default=None)

    def unmet(self) -> list[str]:
        """What the study asked of its plan and its what-ifs, and could not have."""
        of_plan = self.plan.get("unmet", [])
        return of_plan + [
            f"In the what-if {future['name']}: {lower(text)}"
            for future in self.answers.get("what_if", ())
            for text in future.get("unmet", ())
            if text not in of_plan
        ]

    def money(self, amount: float) -> str:
        minus = "−" if round(amount) < 0 else ""
        return minus + Currency(self.settings["currency"]).written(number(abs(round(amount))))

    def rounded(self, amount: float) -> str:
        return self.money(float(f"{amount:.2g}"))

    def label(self, programme: str) -> str:
        return str(self.programmes[programme]["label"])

    def served(self, programme: str, people: float, today: float) -> tuple[str, str]:
        """Such as "1,300 tests" and "1,500". A programme with no effect has neither."""
        if programme in self.without_effect:
            return "", ""
        return f"{number(round(people))} {self.programmes[programme]['unit']}", number(round(today))

    def names(self, programmes: Collection[str]) -> str:
        """Some programmes within a sentence. Those for ART are just "ART" if all are among them."""
        if not self.has_all_art(programmes):
            return listing(lower(self.label(name)) for name in programmes)
        others = [lower(self.label(name)) for name in programmes if name not in self.treatments]
        return listing(["ART", *others])

    @property
    def what_is_protected(self) -> str:
        """Within a sentence. A long list is cut short."""
        others = [name for name in self.protected if name not in self.treatments]
        if len(others) > 1 and self.has_all_art(self.protected):
            return "ART and the other protected programmes"
        return self.names(self.protected)

    def has_all_art(self, programmes: Collection[str]) -> bool:
        return bool(self.treatments) and set(self.treatments) <= set(programmes)

    def span(self, plan: Answer) -> str:
        return futures.span(plan)

    def yearly(self, plan: Answer) -> pd.DataFrame:
        """Each programme in an average year: today, in the plan's comparator, and in the plan."""
        table = pd.DataFrame(plan["programme_years"])
        usual = futures.comparator(plan).future if futures.is_plan(plan) else plan
        alike = pd.DataFrame(usual["programme_years"])
        table = table.assign(alike_spending=alike["spending"], alike_people=alike["people"])
        return table.drop(columns="year").groupby("programme", sort=False).mean()

    def by_year(self, plan: Answer, column: str) -> pd.DataFrame:
        table = pd.DataFrame(plan["programme_years"])
        return table.pivot(index="programme", columns="year", values=column).loc[
            list(self.programmes)
        ]

    def share_of_today(self, plan: Answer) -> float:
        """The money on offer, which the plan may not need all of."""
        return float(plan.get("pro_rata", plan)["cost"] / plan["status_quo"]["cost"])

    def is_cut(self, plan: Answer) -> bool:
        return self.share_of_today(plan) < 1 - SAME_BUDGET

    def has_todays_budget(self, plan: Answer) -> bool:
        return abs(self.share_of_today(plan) - 1) < SAME_BUDGET

    def budget(self, plan: Answer) -> str:
        """Such as "30% less money than today, US$260 million a year"."""
        offered = plan.get("pro_rata", plan)["cost"]
        # A new price changes the cost of today's coverage, and not today's money.
        share = offered / plan.get("todays_money", plan["status_quo"]["cost"])
        money = f"{self.money(offered / len(plan['years']))} a year"
        if abs(share - 1) < SAME_BUDGET:
            return f"today's money, {money}"
        side = "less" if share < 1 else "more"
        return f"{percent(abs(share - 1)).replace('.0%', '%')} {side} money than today, {money}"

    def opening(self, plan: Answer) -> str:
        return f"With {self.budget(plan)} over {self.span(plan)}"

    def decision(self, plan: Answer) -> str:
        steps = " ".join(self.steps(plan))
        return f"{self.opening(plan)}, {steps[:1].lower()}{steps[1:]}"

    def steps(self, plan: Answer) -> list[str]:
        table = self.yearly(plan)
        ours = table["spending"]
        today = table["status_quo_spending"]
        if not ours.any():
            return ["No programme can be paid for."]
        # The plan does not choose the money of ART that is paid as needed, or as far as it can be.
        shortfall = self.art.shortfall(plan)
        if shortfall:
            art = self.art.promised()
        else:
            art = [name for name in self.art.as_needed(plan) if name in self.protected]
        moved = (ours - today).drop(art).sort_values()
        moved = moved[moved.abs() > NOTABLE * today.sum()]

        def named(amounts: pd.Series) -> str:
            texts = [
                f"{lower(self.label(str(name)))} ({'+' if amount > 0 else ''}{self.rounded(amount)}"
                f"{', all of it' if ours[name] < 1e-3 * today[name] else ''})"
                for name, amount in amounts.head(NAMED).items()
            ]
            others = len(amounts) - NAMED
            if others > 0:
                texts.append("1 other" if others == 1 else f"{others} others")
            return listing(texts)

        steps = []
        if shortfall:
            steps.append(shortfall)
        elif self.has_all_art(art):
            steps.append("Pay for ART for all who come for it.")
        elif art:
            steps.append(f"Pay for {self.names(art)} as it is needed.")
        if moved.empty:
            return [*steps, f"Keep {'other ' if art else ''}spending much as it is."]
        others = [name for name in self.protected if name not in art]
        if kept := [name for name in others if ours[name] >= 0.999 * today[name]]:
            steps.append(f"Keep paying in full for {self.names(kept)}.")
        if (moved > 0).any():
            steps.append(f"Spend more on {named(moved[moved > 0][::-1])}.")
        if (moved < 0).any():
            steps.append(f"Spend less on {named(moved[moved < 0])}.")
        return steps

    def effect(self, future: Answer) -> str:
        return wording.effect(future["averted"])

    def outcome(self, plan: Answer) -> str:
        """What a plan does beside today's spending, and beside its comparator."""
        text = f"Beside today's spending, that {self.effect(plan)} over {self.span(plan)}."
        return joined(text, self.to_2050(plan), self.comparators.beside_usual(plan))

    def to_2050(self, future: Answer) -> str:
        _, *later = futures.periods(future)
        return joined(*(f"Over {each.span} it {wording.effect(each.averted)}." for each in later))

    def after_the_plan(self, future: Answer) -> str:
        """What the figures to 2050 assume."""
        if not futures.is_followed_later(future):
            return ""
        return (
            f"Figures to {futures.followed(future)['years'][-1]} assume that every service is back "
            f"at today's coverage from {future['years'][-1] + 1}, with ART for all who seek it. A "
            "change that lasted longer would gain or cost more."
        )

    def diagnosis(self, future: Answer) -> str:
        """Awareness and late diagnosis in the plan's last year."""
        if not DIAGNOSIS.keys() <= future["yearly"].keys():
            return ""
        aware, late = self.final_shares(future).values()
        usual_aware, usually_late = self.final_shares(future["status_quo"]).values()
        return (
            f"In {future['years'][-1]}, {aware:.0%} of people with HIV know it ({usual_aware:.0%} "
            f"with today's spending), and {late:.0%} of newly diagnosed adults are found late, "
            f"with a CD4 count under 200 ({usually_late:.0%} with today's spending)."
        )

    def final_shares(self, future: Answer) -> dict[str, float]:
        """The medians of `DIAGNOSIS` in the plan's last year, by their labels."""
        yearly = future["yearly"]
        return {
            label: yearly[name]["median"][-1] for name, label in DIAGNOSIS.items() if name in yearly
        }

    def who_loses(self, future: Answer, beside: str = "today's spending") -> str:
        losses = [
            f"{group_name(group)}, with "
            + listing(loss(future["averted_by_group"][group][harm], HARMS[harm]) for harm in harms)
            for group, harms in future["worse_off"].items()
        ]
        if not losses:
            return f"No group has more infections or deaths than with {beside}, on average."
        if len(losses) == len(future["averted_by_group"]):
            return f"Every group is worse off than with {beside}, in infections or deaths."
        return f"Worse off than with {beside}: {'; '.join(losses)}."

    def losers_of_other_cuts(self) -> str:
        """Who is worse off under each cut that is not shown in full, which a total can hide."""
        texts = []
        for cut in self.cuts:
            losers = list(map(group_name, cut["worse_off"]))
            if losers and cut is not self.middle_cut:
                is_all = len(losers) == len(cut["averted_by_group"])
                who = "every group" if is_all else listing(losers)
                texts.append(f"Worse off with {self.cut_in_words(cut)} and its best plan: {who}.")
        return joined(*texts)

    def later_harm(self, future: Answer) -> str:
        """Those who are infected during a plan mostly fall ill after it."""
        lost, later = (-future["averted"][name]["mean"] for name in ("dalys", "later_dalys"))
        if not 0.3 * lost < later < lost:
            return ""
        return (
            f"Of the healthy years that the plan loses beside today's spending, {later / lost:.0%} "
            f"are lost after {future['years'][-1]}, so the deaths up to then are only a part."
        )

    def stopped_services(self, plan: Answer) -> str:
        """People who lose a service, whatever that does to their health."""
        table = self.yearly(plan).drop(self.art.as_needed(plan))
        protected = pd.Series(table.index.isin(self.protected), table.index)
        left = table["people"] / table["status_quo_people"]
        ended = left.index[(left < ENDED) & ~protected]
        shrunk = table[left.between(ENDED, 0.9) & ~protected]
        largest = (shrunk["spending"] - shrunk["status_quo_spending"]).nsmallest(NAMED - 1)
        units = [row["unit"] for row in self.programmes.values()]
        texts = []
        for name in [*left.index[(left < 0.98) & protected], *largest.index]:
            row = table.loc[name]
            unit = self.programmes[name]["unit"]
            text = f"{number(row.status_quo_people - row.people, 2)} fewer {unit}"
            if protected[name] or "person-years" in unit or units.count(unit) > 1:
                text += f" ({lower(self.label(name))})"
            texts.append(text)
        sentences = []
        if texts:
            sentences.append(f"In an average year there are {listing(texts)}.")
        if len(ended):
            sentences.append(f"It ends {listing(lower(self.label(name)) for name in ended)}.")
        return joined(*sentences, self._pauses(plan, left.index.difference(ended, sort=False)))

    def _pauses(self, plan: Answer, programmes: pd.Index) -> str:
        """The years in which a plan stops some programmes, which their average years hide."""
        left = self.by_year(plan, "people") / self.by_year(plan, "status_quo_people")
        is_stopped = left.loc[programmes] < ENDED
        pauses = [
            f"{lower(self.label(str(name)))} in {wording.years(row.index[row])}"
            for name, row in is_stopped.iterrows()
            if row.any()
        ]
        return f"It stops {'; '.join(pauses)}." if pauses else ""

    def prices(self) -> str:
        """Whose they are, and how much of today's money rests on them."""
        rows = [row for name, row in self.programmes.items() if name not in self.without_effect]
        total = sum(row["spending"] for row in self.programmes.values())
        share = sum(row["spending"] for row in rows if row["cost_basis"] == "sourced") / total
        own = [lower(row["label"]) for row in rows if row["cost_basis"] == "sourced"]
        if own:
            text = f"Prices are the country's own for {listing(own)}, "
            text += f"which take {share:.0%} of the money."
        else:
            text = "No price here is the country's own: all are assumed, or from other countries."
        if 0 < len(own) < len(rows):
            text += " The others are assumed, or stand in from other countries."
        if chosen := [lower(row["label"]) for row in rows if row["cost_source"] == SET_BY_USER]:
            text += f" You set those of {listing(chosen)}."
        guessed = sum(row["coverage_basis"] != "sourced" for row in rows)
        if guessed:
            text += f" Today's coverage is assumed for {guessed} of {len(rows)} programmes."
        money = "Money is not discounted, nor adjusted for inflation."
        if self.settings.get("inflation"):
            money = f"Money is that of {self.settings['price_year']}, and is not discounted."
        return f"{text} {self.beside_reported()} {money}"

    def beside_reported(self) -> str:
        ours = sum(row["spending"] for row in self.programmes.values())
        text = f"These programmes cost {self.money(ours)} in {self.settings['start']}"
        if other := sum(self.programmes[name]["spending"] for name in self.without_effect):
            text += f", of which {self.money(other)} has no modelled effect"
        if not (theirs := self.settings.get("reported_total")):
            return f"{text}."
        text += f", against {self.money(theirs)} in all"
        if source := self.settings.get("reported_source"):
            text += f" ({lower(source)})"
        if abs(theirs - ours) < SAME_BUDGET * ours or self.settings.get("inflation"):
            return f"{text}."
        if theirs > ours:
            return f"{text}. The rest is outside the budget."
        return f"{text}. Ours is the larger, so the prices or coverages may be too high."

    def cut_in_words(self, cut: Answer) -> str:
        whose = (
            f" in the money of {words(self.settings['donor'])}"
            if self.settings.get("donor")
            else ""
        )
        return f"a cut of {100 * cut['cut']:g}%{whose}"

    def caveats(self, programme: str) -> str:
        """Which of its figures are no measurement of the country's own."""
        row = self.programmes[programme]
        bases = {what: row[f"{what}_basis"] for what in ("cost", "coverage", "effect")}
        return ", ".join(f"{basis} {what}" for what, basis in bases.items() if basis != "sourced")

    def findings(self) -> list[str]:
        texts = []
        for plan in filter(None, (self.plan, self.middle_cut)):
            texts += [
                joined(self.decision(plan), self.outcome(plan), self.doubts.unmodelled(plan)),
                joined(self.comparators.cost_of_cut(plan), self.comparators.if_unprotected(plan)),
                joined(
                    self.who_loses(plan),
                    self.comparators.who_loses_by_plan(plan),
                    self.diagnosis(plan),
                ),
                self.doubts.of_plan(plan),
            ]
        texts += [self.request.summary(), self.doubts.worth_checking()]
        basis = joined(
            self.after_the_plan(self.plan), self.prices(), "Brackets hold 95% intervals."
        )
        return [*filter(None, texts), basis]
