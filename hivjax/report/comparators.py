"""A funding plan beside other ways to spend its money, in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hivjax.report import futures
from hivjax.report.futures import Answer
from hivjax.report.wording import joined, lower, upper

if TYPE_CHECKING:
    from hivjax.report.funding import Funding

# Money or coverage above this share of today's is as good as kept.
KEPT = 0.95


@dataclass(frozen=True)
class Comparators:
    """The names of the rivals of the plans in a `Funding`, and how they compare."""

    funding: Funding

    def in_words(self, plan: Answer) -> str:
        """Such as "keeping ART and care of pregnant women while cutting the rest alike"."""
        if self.funding.has_todays_budget(plan):
            return "today's spending"
        verb = "cutting" if self.funding.is_cut(plan) else "raising"
        if not self._protects(plan):
            return f"{verb} every programme alike"
        keeping = (
            "paying first for"
            if self.funding.art.shortfall(futures.comparator(plan).future)
            else "keeping"
        )
        return f"{keeping} {self.funding.what_is_protected} while {verb} the rest alike"

    def label(self, plan: Answer) -> str:
        """The comparator's name in a table or a legend."""
        verb = "cut" if self.funding.is_cut(plan) else "raised"
        if not self._protects(plan):
            return f"Every programme {verb} alike"
        what = "ART" if self.funding.has_all_art(self.funding.protected) else "Protected programmes"
        kept = (
            "paid first" if self.funding.art.shortfall(futures.comparator(plan).future) else "kept"
        )
        return f"{what} {kept} and the rest {verb} alike"

    def _protects(self, plan: Answer) -> bool:
        return futures.comparator(plan).keeps_protected and bool(self.funding.protected)

    def usual(self, plan: Answer) -> dict[str, Answer]:
        """The plan's comparator by its label, unless that is only today's spending."""
        if not futures.is_plan(plan) or self.funding.has_todays_budget(plan):
            return {}
        return {self.label(plan): futures.comparator(plan).future}

    def unprotected_cuts(self, plan: Answer) -> dict[str, Answer]:
        """The cut of every programme alike by its label, unless that is the comparator."""
        if not (futures.is_plan(plan) and self.funding.is_cut(plan) and self._protects(plan)):
            return {}
        if self.funding.has_all_art(self.funding.protected):
            return {"If ART is cut too": plan["pro_rata"]}
        return {"If protected programmes are cut too": plan["pro_rata"]}

    def rivals(self, plan: Answer) -> dict[str, Answer]:
        """The other ways to spend a plan's money, by their labels: its comparator comes first."""
        return self.usual(plan) | self.unprotected_cuts(plan)

    def cuts_at_a_glance(self) -> Iterator[tuple[str, Answer]]:
        """The best plan with no cut, and then each cut's comparator and best plan, by name."""
        if self.funding.has_todays_budget(self.funding.plan):
            yield "No cut: the best plan", self.funding.plan
        for cut in self.funding.cuts:
            name = upper(self.funding.cut_in_words(cut))
            others = self.rivals(cut) if cut is self.funding.middle_cut else self.usual(cut)
            best = "The best plan" if cut["evidence"]["converged"] else "An unconverged plan"
            for label, future in (others | {best: cut}).items():
                yield f"{name}: {lower(label)}", future

    def beside_usual(self, plan: Answer) -> str:
        if self.funding.has_todays_budget(plan) or not plan["cost"] or self.is_its_comparator(plan):
            return ""
        rival = futures.comparator(plan)
        return joined(
            f"{upper(self.in_words(plan))} {self.funding.effect(rival.future)} over "
            f"{futures.span(plan)}. Beside that, the plan {self.funding.effect(rival.gain)}.",
            self.caveat(plan),
        )

    def caveat(self, plan: Answer) -> str:
        """What makes the comparator worse than its name suggests."""
        if not self.funding.is_cut(plan) or not self.funding.protected:
            return ""
        if futures.comparator(plan).keeps_protected:
            return self._falling_coverage(futures.comparator(plan).future)
        protected = self.funding.names(self.funding.protected)
        return (
            f"That comparison, from an earlier version of hivjax, cuts {protected} too, so it "
            "overstates what the plan gains."
        )

    def _falling_coverage(self, future: Answer) -> str:
        """A protected programme keeps today's money, even if a cut makes more people need it."""
        texts = []
        for row in future["programme_years"]:
            name = row["programme"]
            is_kept = name in self.funding.protected and name not in self.funding.treatments
            if not is_kept or row["year"] != future["years"][-1]:
                continue
            is_paid = row["spending"] >= KEPT * row["status_quo_spending"]
            if is_paid and row["coverage"] < KEPT * row["status_quo_coverage"]:
                texts.append(
                    f"In that comparison {lower(self.funding.label(name))} keeps its money, but "
                    f"more people need it: it reaches {row['coverage']:.0%} of them in "
                    f"{row['year']}, not {row['status_quo_coverage']:.0%}."
                )
        return joined(*texts)

    def is_its_comparator(self, plan: Answer) -> bool:
        table = self.funding.yearly(plan)
        moved = (table["spending"] - table["alike_spending"]).abs().sum()
        return bool(moved <= 1e-5 * table["spending"].sum())

    def if_unprotected(self, plan: Answer) -> str:
        return joined(
            *(
                f"{label}, cutting every programme alike {self.funding.effect(future)} over "
                f"{futures.span(plan)}, beside today's spending."
                for label, future in self.unprotected_cuts(plan).items()
            )
        )

    def cost_of_cut(self, plan: Answer) -> str:
        """What less money costs, apart from what a better mix gains with or without a cut."""
        if not (parts := plan.get("cost_of_cut")):
            return ""
        cut = self.funding.effect(parts["with_best_mix"])
        mix = self.funding.effect(parts["better_mix_without_cut"])
        payers = self.funding.settings.get("payers", {}).values()
        # Only the study's own plan has its payers. Cuts and the app's scenarios are of one pot.
        is_the_studys = plan is self.funding.answers.get("optimum")
        has_earmarks = is_the_studys and any(x.get("may_fund") for x in payers)
        cause = "The cut, with the payers' earmarks," if has_earmarks else "The cut itself"
        return (
            f"{cause} {cut} over {futures.span(plan)}: that is the best plan with the cut "
            f"beside the best plan without it. With no cut, a better mix alone {mix}."
        )

    def parts_of_cut(self, plan: Answer) -> dict[str, Answer]:
        """The comparisons that tell the cut from the mix, by their labels."""
        if not (parts := plan.get("cost_of_cut")):
            return {}
        usual = lower(self.label(plan))
        return {
            f"The cut, with {usual}": parts["with_todays_mix"],
            "The cut, with the best mix both before and after it": parts["with_best_mix"],
            "A better mix, with no cut": parts["better_mix_without_cut"],
            "A better mix, once the cut is made": futures.comparator(plan).gain,
        }

    def who_loses_by_plan(self, plan: Answer) -> str:
        """Those who would be better off with the same money and no plan."""
        if self.funding.has_todays_budget(plan) or self.is_its_comparator(plan):
            return ""
        return self.funding.who_loses(futures.comparator(plan).gain, lower(self.label(plan)))

    def sureness(self, plan: Answer) -> str:
        rival = self.in_words(plan)
        if self.is_its_comparator(plan):
            return f"No plan within the limits was found that does better than {rival}."
        chance = futures.comparator(plan).gain["probability_better"]
        often = "all" if chance == 1 else f"{min(chance, 0.99):.0%}"
        return (
            f"In {often} of the futures that we tried, the plan does better than {rival}. Those "
            "futures span what the surveys, costs, coverage and effects leave open."
        )
