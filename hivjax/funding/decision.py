"""One statement of a funding decision, and its best plan. `Planner` is its public front."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from hivjax.core import Ensemble, Progress
from hivjax.core.accuracy import refined_until
from hivjax.errors import InputError
from hivjax.funding import search
from hivjax.funding.baseline import Baseline
from hivjax.funding.budget import SpendingCaps
from hivjax.funding.changes import scheduled, unmet_changes
from hivjax.funding.epidemic import Epidemic
from hivjax.funding.feasible import FeasibleSet
from hivjax.funding.goals import Goal, Goals, WeightedSum, harms
from hivjax.funding.need import Spending, protected_pro_rata, settled
from hivjax.funding.past import baseline_of
from hivjax.funding.portfolio import slots_for
from hivjax.funding.program import PlanProgram, Steadiness
from hivjax.funding.results import UNCHANGED, Future, Plan, future_of, status_quo_of
from hivjax.funding.revision import revised
from hivjax.funding.search import FEASIBLE, MAX_SOLVER_ERROR, Optimum
from hivjax.funding.settings import Settings
from hivjax.funding.silence import without_small_gains
from hivjax.funding.simulator import MAX_REFINEMENT
from hivjax.json_types import Json
from hivjax.text import listing

TODAYS_BUDGET: Json = {"budget": 1.0, "total_budget": None, "relative": True}
TODAYS_BUDGET |= {"payers": {}, "request_payer": None}
FINDING = "Finding the best plan"


@dataclass(frozen=True, eq=False)
class Decision:
    """The first draws tune a plan, and the others judge it and set today's prices.

    Attributes:
        members: Gives up to so many posterior draws.
        refinement: The solver's steps are so many times shorter than usual.
        is_rough: The search for a variant may stop at ten times the usual tolerances.
        uncut: The last best plan with today's budget, by its settings. Revisions share it.
    """

    members: Callable[[int], Ensemble]
    epidemic: Epidemic
    settings: Settings
    seed: int
    optimiser: str
    progress: Progress
    refinement: int = 1
    is_rough: bool = False
    uncut: dict[str, Plan] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        members: Callable[[int], Ensemble],
        settings: Settings,
        seed: int,
        solver: str,
        optimiser: str,
        progress: Progress,
    ) -> Decision:
        search.check_optimiser(optimiser)
        epidemic = Epidemic(members(_draws(settings)), slots_for(settings.programmes), solver)
        return cls(members, epidemic, settings, seed, optimiser, progress)

    def revised(self, changes: Mapping[str, object]) -> Decision:
        """The decision with other settings. It shares the draws' past wherever it can."""
        settings = revised(self.settings, changes)
        epidemic = self.epidemic
        members = epidemic.members
        uncut = self.uncut
        if _draws(settings) > max(len(members), _draws(self.settings)):
            members = self.members(_draws(settings))
            uncut = {}
        if slots_for(settings.programmes) != epidemic.slots or len(members) > len(epidemic.members):
            epidemic = Epidemic(members, slots_for(settings.programmes), epidemic.solver)
        return replace(self, epidemic=epidemic, settings=settings, uncut=uncut)

    @cached_property
    def held_out(self) -> Baseline:
        settings = self.settings
        count = len(self.epidemic.members)
        first = min(settings.draws, count // 2)
        rows = np.arange(first, min(count, first + settings.held_out_draws))
        baseline = baseline_of(self.epidemic, settings, rows, 2 * self.seed, self.refinement)
        if not baseline.today[0].any():
            raise InputError("No programme has any spending today. Add those that exist.")
        return baseline

    @cached_property
    def training(self) -> Baseline:
        rows = np.arange(max(self.held_out.rows[0], 1))
        seed = 2 * self.seed + 1
        return baseline_of(
            self.epidemic, self.settings, rows, seed, self.refinement, priced_as=self.held_out
        )

    @cached_property
    def status_quo(self) -> Future:
        return status_quo_of(self.held_out)

    @cached_property
    def budget(self) -> SpendingCaps:
        return SpendingCaps.of(self.held_out)

    @cached_property
    def usual_spending(self) -> Spending:
        """What a ministry would do without a plan."""
        return protected_pro_rata(self.held_out, self.budget)

    @cached_property
    def feasible(self) -> FeasibleSet:
        return FeasibleSet.within_budget(self.held_out, self.budget, self.usual_spending.money)

    @cached_property
    def protected_pro_rata(self) -> Future:
        return self.future(*self.usual_spending)

    @cached_property
    def goals(self) -> Goals:
        """The study's own objective."""
        return Goals(harms(self.training)["objective"])

    @cached_property
    def optimum(self) -> Optimum:
        return self.searched(self.goals, FINDING)

    @cached_property
    def plan(self) -> Plan:
        key = f"{self.settings!r} {self.optimiser}"
        plan = self.uncut.get(key) or self.accurately(Decision._study_plan)
        if self.settings == revised(self.settings, TODAYS_BUDGET):
            self.uncut.clear()
            self.uncut[key] = plan
        return plan

    def best(self, task: str, goals: Goals | None = None, like: Optimum | None = None) -> Plan:
        """The best plan for other goals than the study's, or as a variant of a `like` one."""
        return self.accurately(
            lambda each: each._planned(each.searched(goals or each.goals, task, like))
        )

    def accurately(self, plan_for: Callable[[Decision], Plan]) -> Plan:
        """A plan, found again with shorter steps for as long as they change its outcomes."""

        def plan_at(factor: int) -> Plan:
            return plan_for(self if factor == self.refinement else replace(self, refinement=factor))

        return refined_until(
            plan_at,
            lambda plan: plan.evidence.solver_error <= MAX_SOLVER_ERROR,
            first=self.refinement,
            last=MAX_REFINEMENT // 2,
        )

    def searched(self, goals: Goals, task: str, like: Optimum | None = None) -> Optimum:
        """The least of an objective within the budget and the limits.

        A variant sets out from the optimum that it is `like`, and is silent on the same programmes.
        """
        self.progress(task, 0.0)
        limits = self._group_limits() if self.settings.no_group_worse_off else {}
        outputs = (*goals.outputs, *(key for limit in limits.values() for key in limit.weights))
        goals = Goals(goals.objective, tuple(limits.values()), outputs)
        start = np.maximum(self.budget.pro_rata, self.held_out.today)
        if like:
            # The same quantities, at this decision's prices.
            costs = self.held_out.unit_costs / like.program.feasible.baseline.unit_costs
            start = like.spending * costs
        found = self.minimised(goals, self.feasible, start, self.usual_spending, task, like=like)

        excesses = found.rows[1 : 1 + len(limits)]
        broken = [
            name.replace("_", " ")
            for name, excess in zip(limits, excesses, strict=True)
            if excess > 10 * FEASIBLE
        ]
        if broken:
            raise InputError(
                f"No plan was found that leaves {listing(broken)} no worse off than keeping what "
                "is protected and scaling the rest alike would, and that keeps to the other "
                "limits. Lift no_group_worse_off, or what is locked or bounded."
            )
        return found

    def minimised(
        self,
        goals: Goals,
        feasible: FeasibleSet,
        start: np.ndarray,
        usual: Spending,
        task: str,
        may_swing: bool = False,
        like: Optimum | None = None,
    ) -> Optimum:
        """A search over the training draws. Its gain, and its steadiness, are from `usual`."""
        steadiness = Steadiness(feasible.with_need(usual.money).trimmed(usual.money))
        program = PlanProgram(self.training.outcomes, feasible, goals, steadiness)
        without = float(goals.objective(self.training.outcomes(*usual, goals.outputs)))
        is_steady = self.settings.steady and not may_swing
        minimise = partial(
            search.minimise,
            usual=without,
            optimiser=self.optimiser,
            report=partial(self.progress, task),
            is_steady=is_steady,
        )
        if like:
            is_silent = np.isin(list(self.settings.programmes), like.silent)
            held = replace(program, feasible=feasible.holding(is_silent, steadiness.usual))
            found = minimise(
                held,
                held.feasible.trimmed(start),
                multipliers=like.multipliers,
                is_rough=self.is_rough,
            )
            return found._replace(silent=like.silent)
        found = minimise(program, feasible.trimmed(start), is_rough=is_steady)
        return without_small_gains(found, without, minimise) if is_steady else found

    def _planned(self, optimum: Optimum) -> Plan:
        """The plan of a search within the budget, beside what the same money would do anyway."""
        objective = optimum.program.goals.objective
        plan = self.judged(optimum, objective, self.budget.pro_rata, self.protected_pro_rata)
        return replace(plan, _by_payer=self.budget.by_payer)

    def _study_plan(self) -> Plan:
        """The plan for the study's own objective, which says if its limits hold it back."""
        plan = self._planned(self.optimum)
        futures = plan, self.protected_pro_rata
        ours, usual = (float(self.goals.objective(future.outcomes)) for future in futures)
        return replace(plan, _is_held_back=ours - usual > UNCHANGED * abs(usual))

    def judged(
        self, optimum: Optimum, objective: Goal, pro_rata: np.ndarray, usual: Future
    ) -> Plan:
        """What the spending of a search does in the held-out draws."""
        held_out = self.held_out
        feasible = optimum.program.feasible
        outputs = optimum.program.goals.outputs
        spending = settled(feasible, optimum.spending)
        run = held_out.run(*spending)
        locks = scheduled(held_out, self.settings.locked)
        ours = self.training.outcomes(*spending, outputs)
        error = search.solver_error(self.training.outcomes, spending, ours)
        return Plan(
            held_out,
            spending.money,
            run,
            _status_quo=self.status_quo,
            _notes=(*feasible.overruled_protection(), *unmet_changes(held_out, locks, run)),
            pro_rata=self.future(pro_rata),
            budget=[float(cap) if np.isfinite(cap) else None for cap in feasible.budget.caps],
            objective=float(objective(ours) - objective(self.training.todays_outcomes(outputs))),
            evidence=optimum.evidence._replace(solver_error=error),
            protected_pro_rata=usual,
            silent=optimum.silent,
            _as_needed=spending.as_needed,
        )

    def future(self, spending: np.ndarray, as_needed: np.ndarray | bool = False) -> Future:
        return future_of(self.held_out, spending, as_needed, self.status_quo)

    def _group_limits(self) -> dict[str, WeightedSum]:
        """Each group's relative rise in deaths over `usual_spending`, held to today's at most."""
        keys = {name: f"deaths.{strata}" for name, strata in self.epidemic.groups.items()}
        money, as_needed = self.usual_spending
        money = np.minimum(money, self.held_out.today)
        usual = self.training.outcomes(money, as_needed, tuple(keys.values()))
        every_year = np.ones(self.settings.years)
        return {
            name: WeightedSum({key: every_year / np.asarray(usual[key]).sum(axis=1).mean()}, -1.0)
            for name, key in keys.items()
        }


def _draws(settings: Settings) -> int:
    return settings.draws + settings.held_out_draws
