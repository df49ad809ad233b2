"""A funding plan in plain words and tables, from its JSON. Figures in sentences are medians."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from hivjax.data.units import Currency
from hivjax.funding.settings import EVERY_PROGRAMME, SET_BY_USER
from hivjax.report import futures, wording
from hivjax.report.futures import Answer as Answer
from hivjax.report.wording import change, interval, listing, lower, negated, number, percent, upper
from hivjax.text import words

# A smaller move than this share of the budget is not worth a sentence, and this many are named.
NOTABLE = 0.004
NAMED = 3
# ART that is paid as needed costs its patients times its price, to within this share.
PAID_AS_NEEDED = 1e-6
# A budget within this share of today's is today's.
SAME_BUDGET = 5e-4
HARMS = {"infections": "infections", "deaths": "HIV deaths", "dalys": "DALYs"}
MEASURES = {
    "aware": "People with HIV who know it",
    "art_among_aware": "On ART, of those who know",
    "suppression_on_art": "Suppressed, of those on ART",
}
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

    @cached_property
    def programmes(self) -> dict[str, Answer]:
        return {row["programme"]: row for row in self.answers["programmes"]}

    @cached_property
    def treatments(self) -> list[str]:
        """The programmes that pay for ART."""
        return [name for name, row in self.programmes.items() if row["unit"].endswith("on ART")]

    @cached_property
    def protected(self) -> list[str]:
        return [name for name, row in self.programmes.items() if row["protected"]]

    @property
    def cuts(self) -> list[Answer]:
        return [cut for cut in self.answers.get("cuts", ()) if not cut["refused"]]

    @property
    def middle_cut(self) -> Answer | None:
        """The one that is shown in full."""
        return min(self.cuts, key=lambda cut: abs(cut["cut"] - 0.3), default=None)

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

    def names(self, programmes: Collection[str]) -> str:
        """Some programmes within a sentence. Those for ART are just "ART" if all are among them."""
        if not self._has_all_art(programmes):
            return listing(lower(self.label(name)) for name in programmes)
        others = [lower(self.label(name)) for name in programmes if name not in self.treatments]
        return listing(["ART", *others])

    def _has_all_art(self, programmes: Collection[str]) -> bool:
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

    def comparator_in_words(self, plan: Answer) -> str:
        """Such as "keeping ART and care of pregnant women while cutting the rest alike"."""
        if self.has_todays_budget(plan):
            return "today's spending"
        verb = "cutting" if self.is_cut(plan) else "raising"
        if not self._comparator_protects(plan):
            return f"{verb} every programme alike"
        keeping = (
            "paying first for" if self.shortfall(futures.comparator(plan).future) else "keeping"
        )
        return f"{keeping} {self.names(self.protected)} while {verb} the rest alike"

    def comparator_label(self, plan: Answer) -> str:
        """The comparator's name in a table or a legend."""
        verb = "cut" if self.is_cut(plan) else "raised"
        if not self._comparator_protects(plan):
            return f"Every programme {verb} alike"
        what = "ART" if self._has_all_art(self.protected) else "Protected programmes"
        kept = "paid first" if self.shortfall(futures.comparator(plan).future) else "kept"
        return f"{what} {kept} and the rest {verb} alike"

    def _comparator_protects(self, plan: Answer) -> bool:
        return futures.comparator(plan).keeps_protected and bool(self.protected)

    def comparators(self, plan: Answer) -> dict[str, Answer]:
        """The plan's comparator by its label, unless that is only today's spending."""
        if not futures.is_plan(plan) or self.has_todays_budget(plan):
            return {}
        return {self.comparator_label(plan): futures.comparator(plan).future}

    def unprotected_cuts(self, plan: Answer) -> dict[str, Answer]:
        """The cut of every programme alike by its label, unless that is the comparator."""
        if not (futures.is_plan(plan) and self.is_cut(plan) and self._comparator_protects(plan)):
            return {}
        if self._has_all_art(self.protected):
            return {"If ART is cut too": plan["pro_rata"]}
        return {"If protected programmes are cut too": plan["pro_rata"]}

    def rivals(self, plan: Answer) -> dict[str, Answer]:
        """The other ways to spend a plan's money, by their labels: its comparator comes first."""
        return self.comparators(plan) | self.unprotected_cuts(plan)

    def cuts_at_a_glance(self) -> Iterator[tuple[str, Answer]]:
        """The best plan with no cut, and then each cut's comparator and best plan, by name."""
        if self.has_todays_budget(self.plan):
            yield "No cut: the best plan", self.plan
        for cut in self.cuts:
            name = upper(self.cut_in_words(cut))
            others = self.rivals(cut) if cut is self.middle_cut else self.comparators(cut)
            for label, future in (others | {"The best plan": cut}).items():
                yield f"{name}: {lower(label)}", future

    def art_as_needed(self, future: Answer) -> list[str]:
        """The ART programmes that in every year pay for all who seek ART, and for no more."""
        is_met = self._pays_need(future).all(axis=1)
        return list(is_met.index[is_met])

    def _pays_need(self, future: Answer) -> pd.DataFrame:
        """By ART programme and year, whether its money is exactly what its patients cost.

        Money that is held at some level is not: places go unused, or clinics are overfull.
        """
        rows = pd.DataFrame(future["programme_years"]).set_index(["programme", "year"])
        needed = rows["people"] * rows["status_quo_spending"] / rows["status_quo_people"]
        is_exact = (rows["spending"] - needed).abs() < PAID_AS_NEEDED * rows["spending"]
        return is_exact.unstack().loc[self.treatments]

    def _promised_art(self, locked: Collection[str] = ()) -> list[str]:
        """The protected ART programmes whose money no lock or bound sets."""
        held = {*locked, *(each["programme"] for each in self.settings.get("locked", ()))}
        if EVERY_PROGRAMME in held:
            return []
        for name, keys in self.settings["programmes"].items():
            if keys.get("least") or keys.get("most") is not None:
                held.add(name)
        return [name for name in self.treatments if name in self.protected and name not in held]

    def shortfall(self, future: Answer, locked: Collection[str] = ()) -> str:
        """Says so if a budget cannot pay for protected ART, other than programmes in `locked`."""
        if futures.is_earlier(future):  # Its ART was held at today's money, whatever the need.
            return ""
        is_short = ~self._pays_need(future).loc[self._promised_art(locked)].all()
        if not is_short.any():
            return ""
        return (
            "The budget cannot pay for ART for all who need it in "
            f"{wording.years(is_short.index[is_short])}, so people are refused it or taken off it."
        )

    def patients(self, future: Answer) -> str:
        """Why ART's money differs from today's although nobody chose to change it."""
        if not self._has_all_art(self.art_as_needed(future)):
            return ""
        rows = self.yearly(future).loc[self.treatments].sum()
        more = rows["people"] - rows["status_quo_people"]
        text = "ART is paid for all who need it and come for it."
        if abs(more) < 1e-3 * rows["status_quo_people"]:
            return text
        return (
            f"{text} In an average year that is {number(abs(more), 2)} "
            f"{'more' if more > 0 else 'fewer'} patients than with today's spending, because other "
            "programmes change how many are infected, diagnosed and kept in care."
        )

    def budget(self, plan: Answer) -> str:
        """Such as "30% less money than today, US$260 million a year"."""
        share = self.share_of_today(plan)
        years = len(plan["years"])
        money = f"{self.money(share * plan['status_quo']['cost'] / years)} a year"
        if self.has_todays_budget(plan):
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
        shortfall = self.shortfall(plan)
        if shortfall:
            art = self._promised_art()
        else:
            art = [name for name in self.art_as_needed(plan) if name in self.protected]
        moved = (ours - today).drop(art).sort_values()
        moved = moved[moved.abs() > NOTABLE * today.sum()]

        def named(amounts: pd.Series) -> str:
            texts = [
                f"{lower(self.label(str(name)))} ({'+' if amount > 0 else ''}{self.rounded(amount)}"
                f"{', all of it' if ours[name] < 1e-3 * today[name] else ''})"
                for name, amount in amounts.head(NAMED).items()
            ]
            others = len(amounts) - NAMED
            return listing([*texts, *[f"{others} other{'s' * (others > 1)}"] * (others > 0)])

        steps = []
        if shortfall:
            steps.append(shortfall)
        elif self._has_all_art(art):
            steps.append("Pay for ART for all who need it.")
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
        """Such as "averts 900 (700 to 1,200) infections and adds 50 (40 to 60) HIV deaths"."""
        return _effect(future["averted"])

    def outcome(self, plan: Answer) -> str:
        """What a plan does beside today's spending, and beside its comparator."""
        text = f"Beside today's spending, that {self.effect(plan)} over {self.span(plan)}."
        return _joined(text, self.to_2050(plan), self.beside_comparator(plan))

    def beside_comparator(self, plan: Answer) -> str:
        if self.has_todays_budget(plan) or not plan["cost"] or self._is_its_comparator(plan):
            return ""
        rival = futures.comparator(plan)
        return _joined(
            f"{upper(self.comparator_in_words(plan))} {self.effect(rival.future)} over "
            f"{self.span(plan)}. Beside that, the plan {self.effect(rival.gain)}.",
            self.comparator_caveat(plan),
        )

    def comparator_caveat(self, plan: Answer) -> str:
        if futures.comparator(plan).keeps_protected or not (self.is_cut(plan) and self.protected):
            return ""
        return (
            "That comparison, from an earlier version of hivjax, cuts "
            f"{self.names(self.protected)} too, so it overstates what the plan gains."
        )

    def _is_its_comparator(self, plan: Answer) -> bool:
        table = self.yearly(plan)
        moved = (table["spending"] - table["alike_spending"]).abs().sum()
        return bool(moved <= 1e-5 * table["spending"].sum())

    def if_unprotected(self, plan: Answer) -> str:
        return _joined(
            *(
                f"{label}, cutting every programme alike {self.effect(future)} over "
                f"{self.span(plan)}, beside today's spending."
                for label, future in self.unprotected_cuts(plan).items()
            )
        )

    def cost_of_cut(self, plan: Answer) -> str:
        """What less money costs, apart from what a better mix gains with or without a cut."""
        if not (parts := plan.get("cost_of_cut")):
            return ""
        return (
            f"The cut itself {self.effect(parts['with_best_mix'])} over {self.span(plan)}: that is "
            "the best plan with the cut beside the best plan without it. With no cut, a better mix "
            f"alone {self.effect(parts['better_mix_without_cut'])}."
        )

    def parts_of_cut(self, plan: Answer) -> dict[str, Answer]:
        """The comparisons that tell the cut from the mix, by their labels."""
        if not (parts := plan.get("cost_of_cut")):
            return {}
        usual = lower(self.comparator_label(plan))
        return {
            f"The cut, with {usual}": parts["with_todays_mix"],
            "The cut, with the best mix both before and after it": parts["with_best_mix"],
            "A better mix, with no cut": parts["better_mix_without_cut"],
            "A better mix, once the cut is made": futures.comparator(plan).gain,
        }

    def to_2050(self, future: Answer) -> str:
        _, *later = futures.periods(future)
        return _joined(*(f"Over {each.span} it {_effect(each.averted)}." for each in later))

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
            + listing(_loss(future["averted_by_group"][group][harm], harm) for harm in harms)
            for group, harms in future["worse_off"].items()
        ]
        if not losses:
            return f"No group has more infections or deaths than with {beside}, on average."
        if len(losses) == len(future["averted_by_group"]):
            return f"Every group is worse off than with {beside}."
        return f"Worse off than with {beside}: {'; '.join(losses)}."

    def who_loses_by_plan(self, plan: Answer) -> str:
        """Those who would be better off with the same money and no plan."""
        if self.has_todays_budget(plan) or self._is_its_comparator(plan):
            return ""
        return self.who_loses(futures.comparator(plan).gain, lower(self.comparator_label(plan)))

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
        table = self.yearly(plan).drop(self.art_as_needed(plan))
        protected = pd.Series(table.index.isin(self.protected), table.index)
        left = table["people"] / table["status_quo_people"]
        ended = left.index[(left < 0.01) & ~protected]
        shrunk = table[left.between(0.01, 0.9) & ~protected]
        largest = (shrunk["spending"] - shrunk["status_quo_spending"]).nsmallest(NAMED - 1)
        texts = []
        for name in [*left.index[(left < 0.98) & protected], *largest.index]:
            row = table.loc[name]
            unit = self.programmes[name]["unit"]
            which = f" ({lower(self.label(name))})" * bool(
                protected[name] or "person-years" in unit
            )
            texts.append(f"{number(row.status_quo_people - row.people, 2)} fewer {unit}{which}")
        sentences = [
            texts and f"In an average year there are {listing(texts)}.",
            len(ended) and f"It ends {listing(lower(self.label(name)) for name in ended)}.",
        ]
        return " ".join(map(str, filter(None, sentences)))

    def idle_money(self, future: Answer) -> str:
        """ART's money buys nothing once all who seek it have a place."""
        rows = self.yearly(future).loc[self.treatments]
        used = rows["status_quo_spending"] * rows["people"] / rows["status_quo_people"]
        if (idle := (rows["spending"] - used).sum()) <= 0.05 * rows["spending"].sum():
            return ""
        return f"About {self.rounded(idle)} a year of ART's money finds no patient."

    def sureness(self, plan: Answer) -> str:
        rival = self.comparator_in_words(plan)
        if self._is_its_comparator(plan):
            return f"No plan within the limits was found that does better than {rival}."
        chance = futures.comparator(plan).gain["probability_better"]
        often = "all" if chance == 1 else f"{min(chance, 0.99):.0%}"
        return (
            f"In {often} of the futures that we tried, the plan does better than {rival}. Those "
            "futures span what the surveys, costs and effects leave open."
        )

    def prices(self) -> str:
        """Whose they are, and how much of today's money rests on them."""
        rows = self.programmes.values()
        total = sum(row["spending"] for row in rows)
        share = sum(row["spending"] for row in rows if row["cost_basis"] == "sourced") / total
        own = [lower(row["label"]) for row in rows if row["cost_basis"] == "sourced"]
        text = (
            f"Prices are the country's own for {listing(own)}, which take {share:.0%} of the money."
            + " The others are assumed, or stand in from other countries." * (len(own) < len(rows))
            if own
            else "No price here is the country's own: all are assumed, or from other countries."
        )
        if chosen := [lower(row["label"]) for row in rows if row["cost_source"] == SET_BY_USER]:
            text += f" You set those of {listing(chosen)}, and today's money is counted at them."
        guessed = sum(row["coverage_basis"] != "sourced" for row in rows)
        text += f" Today's coverage is assumed for {guessed} of {len(rows)} programmes." * (
            guessed > 0
        )
        money = "Money is not discounted, nor adjusted for inflation."
        if self.settings.get("inflation"):
            money = f"Money is that of {self.settings['price_year']}, and is not discounted."
        return f"{text} {self.beside_reported()} {money}"

    def beside_reported(self) -> str:
        ours = sum(row["spending"] for row in self.programmes.values())
        text = f"These programmes cost {self.money(ours)} in {self.settings['start']}"
        if not (theirs := self.settings.get("reported_total")):
            return f"{text}."
        source = self.settings.get("reported_source")
        text += f", against {self.money(theirs)} in all" + f" ({lower(source or '')})" * bool(
            source
        )
        if theirs >= ours:
            return f"{text}. The rest is taken as fixed."
        return f"{text}. Ours is the larger, so the prices or coverages may be too high."

    def cut_in_words(self, cut: Answer) -> str:
        whose = (
            f" in the money of {words(self.settings['donor'])}"
            if self.settings.get("donor")
            else ""
        )
        return f"a cut of {100 * cut['cut']:g}%{whose}"

    def cost_per_daly(self, row: Answer) -> str:
        cost = row["cost_per_daly"]
        return "No gain" if cost is None else "Saves money" if cost < 0 else self.rounded(cost)

    def is_last_dollar(self, row: Answer) -> bool:
        """Whether a row of `marginal` is the worth of money already spent, and not of more."""
        return row["programme"] in self.treatments and not futures.is_earlier(self.plan)

    def marginal_label(self, row: Answer) -> str:
        label = self.label(row["programme"])
        return f"{label} (its last dollars)" if self.is_last_dollar(row) else label

    def deserves_more(self, row: Answer) -> str:
        if self.is_last_dollar(row):
            return "More buys nothing"
        return f"{row['probability_deserves_more']:.0%}"

    def art_at_the_margin(self) -> str:
        if futures.is_earlier(self.plan):
            return (
                "ART's own figure holds only for the first few per cent: once all who seek it have "
                "a place, more money buys nothing."
            )
        return (
            "ART's figures are the worth of its last dollars, which a small cut would lose. "
            "All who seek ART have a place already, so more money for ART alone buys nothing."
        )

    def caveats(self, programme: str) -> str:
        """Which of its figures are no measurement of the country's own."""
        row = self.programmes[programme]
        bases = {what: row[f"{what}_basis"] for what in ("cost", "coverage", "effect")}
        return ", ".join(f"{basis} {what}" for what, basis in bases.items() if basis != "sourced")

    def entry_prices(self) -> Iterator[str]:
        for name, price in self.answers.get("entry_prices", {}).items():
            now = self.money(self.programmes[name]["unit_cost"])
            if price is None:
                yield f"{self.label(name)} has no place at any price: limits take all the money."
            else:
                below = self.rounded(price)
                yield f"{self.label(name)} enters the plan below {below}; here it costs {now}."

    def price_of(self, limit: Answer) -> str:
        doubt = " The search did not converge, so it may cost more." * (not limit["converged"])
        if limit["averted"]["objective"]["mean"] < 1:
            return f"{limit['limit']}: this costs nothing here.{doubt}"
        dalys = change(limit["averted"]["dalys"], "averts a further", "adds")
        return (
            f"{limit['limit']}: without this limit the best plan {dalys} DALYs (discounted). It "
            f"{self.effect(limit)}. {self.who_loses(limit, 'the limit')}{doubt}"
        )

    def costly_limits(self) -> Iterator[str]:
        """Those that cause much of a cut's harm."""
        for cut in self.cuts:
            lost = -cut["averted"]["dalys"]["mean"]
            for limit in cut.get("limits", ()):
                if limit["averted"]["dalys"]["mean"] > 0.25 * lost > 0:
                    yield (
                        f"In {self.cut_in_words(cut)}, one limit costs much: "
                        f"{lower(limit['limit'])}. Lifting it {self.effect(limit)}."
                    )

    def least_money(self, plan: Answer) -> str:
        extra = plan["cost"] - plan["status_quo"]["cost"]
        years = len(plan["years"])
        missed = not all(target["reachable"] for target in plan["targets"])
        if extra < 1 and not missed:
            return "Today's spending reaches it."
        if not missed:
            aim = "Reaching it"
        elif plan["evidence"]["converged"]:
            aim = "No money reaches it with these programmes. Coming near the best that they can do"
        else:
            aim = "The search did not converge, and did not reach it. Coming as near as it did"
        return (
            f"{aim} takes {self.money(extra / years)} a year more than today over "
            f"{self.span(plan)}, a rise of {extra / plan['status_quo']['cost']:.0%}. That "
            f"{self.effect(plan)}."
        )

    def target_row(self, target: Answer) -> list[str]:
        is_count = target["measure"] in ("new_infections", "hiv_deaths")
        style = number if is_count else lambda share: f"{100 * share:.3g}%"
        name = MEASURES.get(target["measure"], words(target["measure"]))
        name += f" ({target['groups']})" * bool(target["groups"])
        return [
            f"{name}, {target['year']}",
            f"{target['side']} {style(target['level'])}",
            *(style(target[key]) for key in ("status_quo", "reached")),
            f"{target['probability']:.0%}",
        ]

    def survivals(self) -> Iterator[tuple[str, str, str]]:
        """Each programme, the plan's verdict on it, and the changes of cost that overturn that."""
        table = pd.DataFrame(self.answers["cost_variants"])
        for name, rows in table.groupby("programme", sort=False):
            verdict = rows["verdict"].iloc[0]
            others = rows.loc[rows["verdict"] != verdict, "variant"].str.rpartition(" ")
            causes = [f"{lower(self.label(row[0]))} {row[2]}" for row in others.to_numpy()]
            yield self.label(str(name)), verdict, "; ".join(causes) or "Survives all"

    def findings(self) -> list[str]:
        texts = []
        for plan in filter(None, (self.plan, self.middle_cut)):
            texts += [
                _joined(self.decision(plan), self.outcome(plan)),
                _joined(self.cost_of_cut(plan), self.if_unprotected(plan)),
                _joined(self.who_loses(plan), self.who_loses_by_plan(plan), self.diagnosis(plan)),
            ]
        basis = _joined(
            self.after_the_plan(self.plan), self.prices(), "Brackets hold 95% intervals."
        )
        return [*filter(None, texts), basis]


def _effect(averted: Answer) -> str:
    return listing(
        f"{change(averted[harm], 'averts', 'adds')} {HARMS[harm]}"
        for harm in ("infections", "deaths")
    )


def _loss(averted: Answer, harm: str) -> str:
    """A group is worse off by its mean, which a few bad futures can turn against its median."""
    if averted["median"] < 0:
        return f"{interval(negated(averted), _whole)} more {HARMS[harm]}"
    mean = _whole(-averted["mean"])
    return f"{mean} more {HARMS[harm]} on average, though fewer in most futures"


def _whole(people: float) -> str:
    return number(round(people))


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
