"""A planner's questions, asked of posterior draws."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hivjax import limits
from hivjax.core import Ensemble, Model, Progress, no_progress
from hivjax.core.simulation import base_model
from hivjax.errors import InputError
from hivjax.funding import analyses, checks, targets
from hivjax.funding.assumptions import programme_table
from hivjax.funding.changes import scheduled, span, unmet_changes
from hivjax.funding.history import History
from hivjax.funding.portfolio import PADDING, reaches_nobody
from hivjax.funding.region import Region
from hivjax.funding.response import Response, Smooth
from hivjax.funding.results import Future, Plan, status_quo_of
from hivjax.funding.revision import revised
from hivjax.funding.search import FEASIBLE, NEED_TOLERANCE, Diagnostics, minimise_with_need
from hivjax.funding.settings import Settings
from hivjax.funding.simulator import Functional
from hivjax.section import refuse

if TYPE_CHECKING:
    import pandas as pd

    from hivjax.scenarios import Sweep

TODAYS_BUDGET: dict[str, Any] = {"budget": 1.0, "total_budget": None, "relative": True}


class Planner:
    """What to fund, and what follows. `Run.planner` gives the one that a study describes.

    Args:
        members: Posterior draws of `cascade`, or one model. The first tune a plan, and the others
            judge it.
        seed: For the draws of costs and effects.
        solver: "fixed" for hivjax's fixed steps, or "diffrax" for `diffeqsolve` and its adjoint.
        progress: Called with the current task and the share of it that is done.
        settings: The keys of a study's `[funding]` section, `programmes` among them.
    """

    def __init__(
        self,
        members: Model | Ensemble,
        *,
        seed: int = 0,
        solver: str = "fixed",
        progress: Progress = no_progress,
        **settings: Any,
    ) -> None:
        base_model(members)
        checked = Settings.of(settings)
        refuse(checks.mistakes(checked))
        self._begin(lambda _: Ensemble.around(members), checked, seed, solver, progress)

    @classmethod
    def _of_fit(
        cls,
        members: Callable[[int], Ensemble],
        settings: Settings,
        seed: int,
        solver: str,
        progress: Progress,
    ) -> Planner:
        """A planner of checked settings, for which `members` gives up to so many draws."""
        planner = cls.__new__(cls)
        planner._begin(members, settings, seed, solver, progress)
        return planner

    def _begin(
        self,
        members: Callable[[int], Ensemble],
        settings: Settings,
        seed: int,
        solver: str,
        progress: Progress,
    ) -> None:
        self._members = members
        self._settings = settings
        self._progress = progress
        self._solved_before: Response | None = None
        # The last best plan with today's budget, by its settings. `replace` shares it.
        self._uncut: dict[str, Plan] = {}
        self._seed = limits.count("seed", seed, 0)
        self._history = History(members(_draws(settings)), _slots(settings), solver)

    @property
    def settings(self) -> dict[str, Any]:
        """Its keywords, as a study's `[funding]` section would hold them."""
        return self._settings.model_dump(exclude_none=True)

    def replace(self, progress: Progress | None = None, **settings: Any) -> Planner:
        """A planner with other settings, which shares this one's work.

        Args:
            progress: In place of this planner's.
            settings: Such as `budget={2027: 0.7}` or `programmes={"art": {"unit_cost": 120}}`.
        """
        other = copy.copy(self)
        other._settings = revised(self._settings, settings)
        other._progress = progress or self._progress
        for name in ("_judging", "_tuning", "_optimum", "_protected_pro_rata"):
            vars(other).pop(name, None)
        members = self._history.members
        if _draws(other._settings) > max(len(members), _draws(self._settings)):
            members = self._members(_draws(other._settings))
            other._uncut = {}
        slots = _slots(other._settings)
        if slots != _slots(self._settings) or len(members) > len(self._history.members):
            other._history = History(members, slots, self._history.solver)
        is_alike = other._settings.services == self._settings.services
        other._solved_before = vars(self).get("_judging", self._solved_before) if is_alike else None
        return other

    @property
    def programmes(self) -> list[dict[str, Any]]:
        """Each one's cost, coverage and effect in the first year, and their sources, as JSON."""
        return programme_table(self._judging)

    @property
    def status_quo(self) -> Future:
        """Today's coverage, kept up: the calibrated projection and what it costs."""
        return status_quo_of(self._judging)

    def pro_rata(self) -> Future:
        """The budget with every programme scaled alike, whatever the limits."""
        return self._future(Region.pro_rata_of(self._judging))

    def protected_pro_rata(self) -> Future:
        """The budget with protected programmes kept and the rest scaled alike, whatever the limits.

        It is what a ministry would do without a plan. Protected ART is paid as it is needed.
        """
        return self._protected_pro_rata

    def solve(self) -> Plan:
        """The best use of the budget within the limits, year by year."""
        return self._optimum

    def cost_of_cut(self) -> dict[str, Any] | None:
        """What less money costs, apart from what a better mix gains, as JSON. None without a cut.

        Each part is as `Future.compared_with` gives it. `with_todays_mix` is `protected_pro_rata`
        against today, `with_best_mix` is the best plan against the best with today's budget, and
        `better_mix_without_cut` is the latter against today.
        """
        today = self._judging.today.sum(axis=1)
        if np.all(Region.pro_rata_of(self._judging).sum(axis=1) >= today * (1 - 1e-9)):
            return None
        uncut = self.replace(**TODAYS_BUDGET).solve()
        return {
            "with_todays_mix": self.protected_pro_rata().compared_with(self.status_quo),
            "with_best_mix": self.solve().compared_with(uncut),
            "better_mix_without_cut": uncut.compared_with(self.status_quo),
        }

    def what_if(self, *changes: Mapping[str, Any]) -> Future:
        """What follows from spending or coverage that you give. The rest stays as it is today.

        Treatment that you leave alone serves all who seek it, and costs what that takes.

        Args:
            changes: Each has a `programme`, or "all"; one of `spending` (money a year), `relative`
                (a multiple of today's) and `coverage`; and perhaps `since` (a year) and `months`.
        """
        checked = revised(self._settings, {"what_if": {"change": list(changes)}})
        asked = checked.what_if["change"]
        dates = [date for change in asked for date in span(change, self._settings)]
        response = self._judging
        if any(date % 1 for date in dates):
            response = Response(self._history, self._settings, response.rows, response.seed, dates)
        schedule = scheduled(response, asked)
        funded = schedule.is_given | ~response.treats
        run = response.run_at(schedule.levels, funded)
        spending = np.where(funded, schedule.spending, response.needed(run))
        notes = [*checks.doubts_about(asked), *unmet_changes(response, schedule, run)]
        return Future(response, spending, run, _notes=tuple(notes))

    def least_budget(self, *goals: str) -> Plan:
        """The least money that reaches some targets, with no programme cut.

        The plan runs to the last target's year. Where no money reaches one, the plan comes near
        the best that money can do, and its `targets` say so.

        Args:
            goals: Such as "95-95-95@2030", "aware.men>=0.9" or "hiv_deaths<=0.5x@2035".
        """
        asked = [target for goal in goals for target in targets.parsed(goal, self._settings)]
        if not asked:
            raise InputError("Give a target, such as 95-95-95@2030.")
        last = max(target.year for target in asked)
        years = last - self._settings.start + 1
        locked = [x.model_dump() for x in self._settings.locked if (x.since or 0) <= last]
        return self.replace(years=years, locked=locked, what_if={}, **TODAYS_BUDGET)._cheapest(
            asked
        )

    def marginal(self) -> pd.DataFrame:
        """At today's spending, each programme's cost per DALY for a little more, best first.

        The cost is net of the treatment that it adds or spares, and both are discounted.
        `probability_deserves_more` is the share of draws in which it does more with a dollar than
        the unprotected programmes do on average. More money for ART alone buys nothing, so its
        figures are those of its last dollars, and that share is 0.
        """
        self._progress("Ranking the programmes", 0.0)
        return analyses.marginal(self._judging)

    def entry_prices(self) -> dict[str, float | None]:
        """For each new programme, the unit cost below which it enters the best plan.

        None means that the limits leave no money for it at any price.
        """
        return analyses.entry_prices(self)

    def price_of_limits(self) -> list[dict[str, Any]]:
        """For each limit, what the best plan without it averts beyond the best plan, as JSON."""
        return analyses.price_of_limits(self)

    def cost_variants(self) -> pd.DataFrame:
        """The best plan with each unit cost halved and doubled in turn.

        A programme's `verdict` is whether it gets more or less than `protected_pro_rata` gives it.
        """
        return analyses.cost_variants(self)

    def sweep(
        self,
        scenarios: Any,
        *,
        out: str | os.PathLike[str] | None = None,
        outputs: Sequence[str] | None = None,
        overwrite: bool = False,
    ) -> Sweep:
        """The outcome of each scenario in each held-out draw, over the plan's years.

        Args:
            scenarios: As for `hivjax.sweep`, with columns such as `spending.art` (money a year)
                or `relative_spending.testing` (a multiple of today's).
            out: A .parquet or .csv file to stream to. The same call resumes a stopped sweep.
            outputs: Some of the result's columns. By default, all of them.
            overwrite: Replace `out`.
        """
        from hivjax.funding.sweep import sweep

        return sweep(self._judging, scenarios, out, outputs, overwrite, self._progress)

    @cached_property
    def _judging(self) -> Response:
        count = len(self._history.members)
        settings = self._settings
        own = min(settings.draws, count // 2 if count < 2 * settings.draws else count)
        rows = np.arange(own, min(count, own + settings.held_out_draws))
        response = Response(self._history, settings, rows, 2 * self._seed)
        if earlier := self._solved_before:
            response.projection = earlier.projection
        for name, people in zip(settings.programmes, response.eligible[0], strict=True):
            if people < 1e-6:
                raise InputError(
                    f"The programme {name}: {reaches_nobody(settings.programmes[name])}"
                )
        if not response.today[0].any():
            raise InputError("No programme has any spending today. Add those that exist.")
        return response

    @cached_property
    def _tuning(self) -> Response:
        rows = np.arange(max(self._judging.rows[0], 1))
        seed = 2 * self._seed + 1
        return Response(self._history, self._settings, rows, seed, priced_as=self._judging)

    @cached_property
    def _protected_pro_rata(self) -> Future:
        return self._future(*Region.protected_pro_rata_of(self._judging))

    @cached_property
    def _optimum(self) -> Plan:
        key = repr(self._settings)
        plan = self._uncut.get(key) or self._best_from(None, "Finding the best plan")
        if self._settings == revised(self._settings, TODAYS_BUDGET):
            self._uncut.clear()
            self._uncut[key] = plan
        return plan

    def _best_from(self, start: np.ndarray | None, task: str) -> Plan:
        self._progress(task, 0.0)
        region = Region.within_budget(self._judging)
        tuning = self._tuning
        harm = tuning.mean_of(tuning.harms["objective"], region.as_needed)
        search = partial(minimise_with_need, lambda _: harm, report=partial(self._progress, task))
        if start is None:
            start = np.maximum(region.pro_rata, tuning.today)
        spending, region, evidence = search(region, tuning, start)
        # Each group's limit costs an adjoint solve a step, so only those that are broken are added.
        others = self._group_limits(region)
        held = []
        while broken := [name for name, each in others.items() if each.value(spending) > FEASIBLE]:
            held += [others.pop(name) for name in broken]
            spending, region, evidence = search(region, tuning, spending, held)
            if evidence.violation > 10 * FEASIBLE:
                raise InputError(
                    f"No plan was found that leaves {' and '.join(broken).replace('_', ' ')} no "
                    "worse off than keeping what is protected and scaling the rest alike would, "
                    "and that keeps to the other limits. Lift no_group_worse_off, or what is "
                    "locked or bounded."
                )
        return self._plan(region, spending, evidence, region.pro_rata, self._protected_pro_rata)

    def _group_limits(self, region: Region) -> dict[str, Smooth]:
        """Each group's rise in deaths over `protected_pro_rata`, or with more money over today."""
        if not self._settings.no_group_worse_off:
            return {}
        tuning = self._tuning
        spending, as_needed = Region.protected_pro_rata_of(self._judging)
        usual = tuning.run(np.minimum(spending, tuning.today), as_needed)
        found = {}
        for name, weights in self._history.groups.items():
            deaths = tuning.total("deaths", weights)
            relative = Functional.sum([(1 / deaths.of(usual).mean(), deaths)])
            found[name] = tuning.mean_of(relative, region.as_needed, less=1)
        return found

    def _cheapest(self, asked: Sequence[targets.Target]) -> Plan:
        self._progress(task := "Finding the least budget", 0.0)
        region = Region.above_today(self._judging)
        tuning = self._tuning
        judging = self._judging
        goals = [targets.absolute(tuning, target) for target in asked]
        spending, region, evidence, held = targets.cheapest(
            region, tuning, goals, partial(self._progress, task)
        )
        run = judging.run(spending, region.as_needed)
        rows = [
            targets.described(judging, target, run, is_reachable=goal == kept)
            for target, goal, kept in zip(asked, goals, held, strict=True)
        ]
        money = spending.sum(axis=1)
        alike = judging.today * (money / judging.today.sum(axis=1))[:, None]
        protected = self._future(*Region.protected_pro_rata_of(judging, money))
        return self._plan(region, spending, evidence, alike, protected, rows)

    def _plan(
        self,
        region: Region,
        spending: np.ndarray,
        evidence: Diagnostics,
        pro_rata: np.ndarray,
        protected_pro_rata: Future,
        goals: Sequence[dict[str, Any]] = (),
    ) -> Plan:
        judging = self._judging
        tuning = self._tuning
        spending, as_needed = region.settled(region.topped_up(spending, NEED_TOLERANCE))
        harm = tuning.harms["objective"]
        change = harm.of(tuning.run(spending, as_needed)) - harm.of(tuning.status_quo)
        run = judging.run(spending, as_needed)
        locks = scheduled(judging, self._settings.locked)
        notes = [*region.overruled_protection(), *unmet_changes(judging, locks, run)]
        return Plan(
            judging,
            spending,
            run,
            _notes=tuple(notes),
            pro_rata=self._future(pro_rata),
            budget=[float(cap) if np.isfinite(cap) else None for cap in region.caps],
            objective=float(change.mean()),
            evidence=evidence,
            targets=list(goals),
            protected_pro_rata=protected_pro_rata,
        )

    def _future(self, spending: np.ndarray, as_needed: np.ndarray | bool = False) -> Future:
        return Future(self._judging, spending, self._judging.run(spending, as_needed))


def _draws(settings: Settings) -> int:
    return settings.draws + settings.held_out_draws


def _slots(settings: Settings) -> int:
    return len(settings.programmes) + -len(settings.programmes) % PADDING
