"""What to ask for above a plan's budget: a ranked list, in which each only adds to those before."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hivjax.funding.coverage import MEAN
from hivjax.funding.decision import Decision
from hivjax.funding.goals import harms
from hivjax.funding.need import Spending
from hivjax.funding.results import Plan, spending_of
from hivjax.json_types import Json

# One step gives a programme at most this share of its extent, and of all the money on offer.
_OF_EXTENT = 0.5
_OF_ALLOWANCE = 0.15
# A smaller share of the money on offer is left unasked, and no step is smaller than the second.
_LEFT_OVER = 0.01
_SMALLEST_STEP = 0.002
_MAX_STEPS = 60
_TASK = "Ranking additions to the plan"


class _Addition(NamedTuple):
    """More money for the programme at a place, by year."""

    place: int
    money: np.ndarray


class _Standing(NamedTuple):
    """Some spending by (year, programme), its mean harms, and its cost of ART as needed.

    Attributes:
        people: By programme, those served in all years.
    """

    spending: np.ndarray
    harms: dict[str, float]
    treatment: float
    people: np.ndarray


class _Judged(NamedTuple):
    addition: _Addition
    before: _Standing
    after: _Standing

    @property
    def treatment(self) -> float:
        """The ART that it adds. Any that it spares is not taken from the plan."""
        return max(self.after.treatment - self.before.treatment, 0.0)

    @property
    def cost(self) -> float:
        return float(self.addition.money.sum()) + self.treatment

    def averted(self, harm: str) -> float:
        return self.before.harms[harm] - self.after.harms[harm]

    @property
    def dalys_a_dollar(self) -> float:
        return self.averted("dalys") / self.cost


def above(decision: Decision, plan: Plan, allowance: float) -> list[Json]:
    """A greedy search. Returns diminish, so only the leader is judged again (Minoux 1978)."""
    ranking = _Ranking(decision, spending_of(plan), allowance)
    names = list(decision.settings.programmes)
    return [
        {
            "rank": rank,
            "programme": names[each.addition.place],
            "spending": each.cost,
            "dalys": each.averted("dalys"),
            "cost_per_daly": 1 / each.dalys_a_dollar,
            "of_which_art": each.treatment,
            "people": float((each.after.people - each.before.people)[each.addition.place]),
            "infections": each.averted("infections"),
            "deaths": each.averted("deaths"),
            "by_year": each.addition.money.tolist(),
        }
        for rank, each in enumerate(ranking.best_first(), start=1)
    ]


class _Ranking:
    """Additions to some spending, of `allowance` in all, judged in the held-out draws."""

    def __init__(self, decision: Decision, base: Spending, allowance: float) -> None:
        self._decision = decision
        self._baseline = baseline = decision.held_out
        self._as_needed = base.as_needed
        self._allowance = allowance
        self._base = self._standing(base.money)

        settings = decision.settings
        payer = settings.request_payer
        is_allowed = [not payer or settings.may_fund(payer, name) for name in settings.programmes]
        feasible = decision.feasible
        need = baseline.needed(baseline.run(base.money, baseline.treats))
        most = np.where(baseline.treats, np.minimum(need, feasible.high), feasible.high)
        self._most = np.where(is_allowed & ~base.as_needed, most, 0)
        self._step = _OF_EXTENT * np.maximum(feasible.room, baseline.today)

    def best_first(self) -> list[_Judged]:
        """A programme can gain more after one that helps it, so the list is sorted again.

        The gains were found in the order of choosing, so they still add up to the whole.
        """
        judged = self._in_turn(self._chosen())
        useful = [each for each in judged if each.dalys_a_dollar > 0]
        return sorted(useful, key=lambda each: -each.dalys_a_dollar)

    def _chosen(self) -> list[_Addition]:
        standing = self._base
        left = self._allowance
        chosen: list[_Addition] = []
        offers = {at: self._offer(at, standing, left) for at in range(self._baseline.count)}
        while len(chosen) < _MAX_STEPS and left > _LEFT_OVER * self._allowance:
            self._decision.progress(_TASK, 1 - left / self._allowance)
            useful = [each for each in offers.values() if each and each.dalys_a_dollar > 0]
            if not useful:
                break
            best = max(useful, key=lambda each: each.dalys_a_dollar)
            if best.before is standing:
                chosen.append(best.addition)
                standing = best.after
                left -= best.cost
            offers[best.addition.place] = self._offer(best.addition.place, standing, left)
        return chosen

    def _offer(self, place: int, standing: _Standing, left: float) -> _Judged | None:
        """A programme's next step, if it can take one, costing no more than what is `left`."""
        money = np.minimum(self._step, self._most - standing.spending)[:, place].clip(0)
        limit = min(left, _OF_ALLOWANCE * self._allowance)
        money = money * min(1, limit / max(money.sum(), 1e-300))
        while money.sum() > _SMALLEST_STEP * self._allowance:
            judged = self._judged(_Addition(place, money), standing)
            if judged.cost <= left:
                return judged
            money = money * (1 - _LEFT_OVER) * left / judged.cost
        return None

    def _in_turn(self, additions: Sequence[_Addition]) -> list[_Judged]:
        """Each after those before it. Neighbours for one programme become one."""
        found: list[_Judged] = []
        for place, steps in itertools.groupby(additions, key=lambda each: each.place):
            joined = _Addition(place, np.sum([each.money for each in steps], axis=0))
            found.append(self._judged(joined, found[-1].after if found else self._base))
        return found

    def _judged(self, addition: _Addition, before: _Standing) -> _Judged:
        spending = before.spending.copy()
        spending[:, addition.place] += addition.money
        return _Judged(addition, before, self._standing(spending))

    def _standing(self, spending: np.ndarray) -> _Standing:
        baseline = self._baseline
        run = baseline.run(spending, self._as_needed)
        outcomes = baseline.outcomes.of_run(run, spending)
        totals = {name: float(total(outcomes)) for name, total in harms(baseline).items()}
        treatment = float(np.sum(self._as_needed * baseline.needed(run)))
        people = np.asarray(run.people)[:, :, MEAN, : baseline.count].mean(axis=1).sum(axis=0)
        return _Standing(spending, totals, treatment, people * baseline.costing.counted)
