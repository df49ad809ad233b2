"""How far a funding plan's advice can be trusted, in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hivjax.funding.silence import LARGE_MOVE, MIN_GAIN
from hivjax.report import futures
from hivjax.report.futures import Answer
from hivjax.report.wording import joined, listing, lower, number, upper

if TYPE_CHECKING:
    from hivjax.report.funding import Funding

INPUTS_NAMED = 3
_INPUTS = {"cost": "the cost of", "coverage": "today's reach of", "effect": "the effect of"}


@dataclass(frozen=True)
class Doubts:
    """What the answers of a `Funding` leave open."""

    funding: Funding

    def silent(self, plan: Answer) -> str:
        if not plan.get("silent"):
            return ""
        result = "that money is cut alike" if self.funding.is_cut(plan) else "none is made"
        return (
            f"The evidence is silent on {self.funding.names(plan['silent'])}: a large move would "
            f"bring under {MIN_GAIN:.0%} of the plan's gain, so {result}."
        )

    def unmodelled(self, future: Answer) -> str:
        """The part of a cut that the model takes to be harmless."""
        rows = self.funding.yearly(future)
        cut = (rows["status_quo_spending"] - rows["spending"])[self.funding.without_effect]
        cut = cut[cut > LARGE_MOVE * rows["status_quo_spending"].sum()]
        if cut.empty:
            return ""
        money = self.funding.rounded(cut.sum())
        return (
            f"{money} a year is cut from {self.funding.names(cut.index)}. "
            "The harm of that is not modelled, and is missing from these figures."
        )

    def variants(self, plan: Answer) -> list[Answer]:
        """The plan as given, and then under each other assumption that has one."""
        return [row for row in plan.get("robustness", ()) if not row["refused"]]

    def _with_a_choice(self, plan: Answer) -> list[Answer]:
        """The other assumptions that leave any money to advise on."""
        return [row for row in self.variants(plan)[1:] if row["has_choice"]]

    def advice(self, plan: Answer) -> Iterator[tuple[str, str, list[str]]]:
        """Each large move: its programme, "more" or "less", and the assumptions that undo it."""
        given = self.variants(plan)[0]
        others = self._with_a_choice(plan)
        as_needed = self.funding.art.as_needed(plan)
        table = self.funding.yearly(plan)
        moves = (table["spending"] - table["alike_spending"]).abs().sort_values(ascending=False)
        for name in moves.index[moves > LARGE_MOVE * table["spending"].sum()]:
            verdict = given["verdicts"][name]
            if verdict != "the same" and name not in as_needed:
                causes = [x["assumption"] for x in others if x["verdicts"][name] != verdict]
                yield name, verdict, causes

    def undone_by(self, plan: Answer, assumption: str) -> str:
        moves = [(name, side) for name, side, causes in self.advice(plan) if assumption in causes]
        return upper("; ".join(f"{side} for {lower(self.funding.label(x))}" for x, side in moves))

    def survivors(self, plan: Answer) -> str:
        """Which advice holds under every other assumption that was tried, and which does not."""
        count = len(self._with_a_choice(plan))
        advice = list(self.advice(plan)) if count > 0 else []
        if not advice:
            return ""

        def moves(does_survive: bool) -> str:
            chosen = [(name, side) for name, side, causes in advice if bool(causes) != does_survive]
            sides = {side: [x for x, y in chosen if y == side] for side in ("more", "less")}
            return "; ".join(
                f"{side} for {self.funding.names(x)}" for side, x in sides.items() if x
            )

        firm = moves(True)
        frail = moves(False)
        rival = self.funding.comparators.in_words(plan)
        return joined(
            firm and f"Beside {rival}, this survives all {count} other assumptions: {firm}.",
            frail and f"This does not survive them all: {frail}.",
        )

    def headline_range(self, plan: Answer) -> str:
        variants = self.variants(plan)
        if len(variants) < 2:
            return ""
        ranges = []
        for harm, noun in (("infections", "infections"), ("deaths", "HIV deaths")):
            medians = [row["averted"][harm]["median"] for row in variants]
            first, last = sorted((min(medians), max(medians)), key=abs)
            ranges.append(f"from {_change(first)} to {_change(last)} {noun}")
        return (
            f"Under other assumptions, the best plan's result over {futures.span(plan)} runs "
            f"{listing(ranges)}."
        )

    def worth_checking(self) -> str:
        rows = self.funding.answers.get("worth_checking", [])[:INPUTS_NAMED]
        if not rows:
            return ""
        return f"It would pay most to check {listing(lower(self.input_name(row)) for row in rows)}."

    def input_name(self, row: Answer) -> str:
        return upper(f"{_INPUTS[row['input']]} {lower(self.funding.label(row['programme']))}")

    def of_plan(self, plan: Answer) -> str:
        return joined(self.survivors(plan), self.headline_range(plan), self.silent(plan))


def _change(averted: float) -> str:
    return f"{number(abs(averted), 2)} {'fewer' if averted >= 0 else 'more'}"
