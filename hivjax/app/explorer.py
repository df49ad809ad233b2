"""An open run, which turns a scenario into questions for its planner."""

import json
import shutil
import tempfile
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hivjax
from hivjax.app.scenario import Outcome, SavedScenarios, Scenario
from hivjax.core import Progress, no_progress
from hivjax.errors import InputError, unknown_name
from hivjax.funding import Future, Planner
from hivjax.funding.planner import decision_of
from hivjax.json_types import Json
from hivjax.report.funding import Funding
from hivjax.report.futures import is_earlier
from hivjax.report.page import plain_alerts
from hivjax.study.folder import MANIFEST, STAGES, WORKBOOK, digest

# The sliders stand in for these keys of the study.
_LIFTED: Json = {"relative": True, "donor": None, "total_budget": None, "locked": []}
_LIFTED |= {"payers": {}, "request_payer": None}
REPORTS = ("report.html", WORKBOOK)
# ART's need is settled once it moves by less than this share of a year's money. Each solve makes
# a slider wait, and at this share two or three are enough.
SETTLED = 2e-4
MAX_SOLVES = 8

Money = dict[str, np.ndarray]  # By programme, and then by year.


class Shared(NamedTuple):
    """A scenario that is not optimised: its changes for `Planner.what_if`, and what follows."""

    changes: list[Json]
    future: Future


class Explorer:
    def __init__(self, run: hivjax.Run) -> None:
        self.run = run
        self.saved = SavedScenarios(run.path)
        self._planner = run.planner()
        results = run.results
        self.title = results.title
        self.cautions = results.opening_cautions
        self.has_smaller_misses = bool(results.smaller_misses)
        # The stored plan's warnings do not hold for another scenario, which has its own.
        self.alerts = [x for x in plain_alerts(results) if x not in results.plan_warnings]
        self.fit_warnings = [x for x in run.warnings if x not in results.plan_warnings]
        settings = self._planner.settings
        status_quo = self._planner.status_quo.to_dict()
        self.funding = Funding(settings, {"programmes": self._planner.programmes})
        self.years: list[int] = status_quo["years"]
        self.today = {k: np.array(v) for k, v in self._planner.status_quo.spending.items()}
        self.total = np.sum(list(self.today.values()), axis=0)
        self._todays_money = decision_of(self._planner).held_out.todays_money.sum(axis=1)
        self.first_years = {k: v.get("first_year", 0) for k, v in settings["programmes"].items()}
        self.untouched = Scenario(since=self.years[0])
        self._basis = digest(json.dumps([settings, status_quo["totals"]]).encode())
        self._at_prices = lru_cache(4)(lambda costs: self._planner.replace(**self._prices(costs)))

    def is_current(self, outcome: Outcome) -> bool:
        return outcome.basis == self._basis and not is_earlier(outcome.future)

    def outcome(self, scenario: Scenario, progress: Progress = no_progress) -> Outcome:
        self._check(scenario)
        if scenario.optimised:
            planner = self._priced(scenario).replace(progress, **self._limits(scenario))
            future = planner.solve().to_dict() | {"cost_of_cut": planner.cost_of_cut()}
        else:
            future = self._shared(scenario).future.to_dict()
        return Outcome(scenario, future, self._basis)

    def study(self, scenario: Scenario) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            return self._write_study(scenario, Path(folder)).read_bytes()

    def reports(self, scenario: Scenario) -> dict[str, bytes]:
        """The run's own until a slider is moved, and then those of the scenario's study."""
        if scenario == self.untouched and self.run.allocation:
            return {name: (self.run.path / name).read_bytes() for name in REPORTS}
        with tempfile.TemporaryDirectory() as folder:
            for name in (MANIFEST, *STAGES["calibration"], *STAGES["projection"]):
                shutil.copy(self.run.path / name, folder)
            study = self._write_study(scenario, Path(folder))
            hivjax.run_study(study, folder, overwrite=True)
            return {name: Path(folder, name).read_bytes() for name in REPORTS}

    def _priced(self, scenario: Scenario) -> Planner:
        return self._at_prices(tuple(sorted(scenario.costs.items())))

    def _spare(self, scenario: Scenario) -> np.ndarray:
        """By year, the money that the locks leave."""
        spare = self._budget(scenario) - sum(self._locked(scenario).values())
        if (spare < -1e-9 * self.total).any():
            year = int(np.argmin(spare / self.total))
            raise InputError(
                f"The locked programmes take {self.funding.money(-spare[year])} more than the "
                f"budget of {self.years[year]}. Raise the budget, or lower or unlock one of them."
            )
        return spare.clip(0)

    def _shared(self, scenario: Scenario) -> Shared:
        """Keep what is protected and scale the rest alike, around the locks.

        This is `Planner.protected_pro_rata`, which takes no locks. What ART needs depends on what
        the rest gets, so the two are found in turn. In a year that cannot pay for the protected
        programmes, they share the money alike.
        """
        planner = self._priced(scenario)
        spare = self._spare(scenario)
        wanted = {
            name: scenario.costs.get(name, 1) * self.today[name]
            for name in self.funding.protected
            if name not in scenario.locked
        }
        art = [name for name in wanted if name in self.funding.treatments]
        # The first solve pays every need in full, since only that shows what the need is.
        paid = np.ones_like(spare)
        for _ in range(MAX_SOLVES):
            rest = self._scaled_alike(scenario, (spare - sum(wanted.values())).clip(0))
            kept = {name: paid * money for name, money in wanted.items() if name not in art}
            changes = self._as_changes(scenario, rest | kept | self._locked(scenario))
            changes += self._rationed({name: wanted[name] for name in art}, paid)
            future = planner.what_if(*changes)

            before = sum(wanted.values())
            for name in art:
                wanted[name] = np.where(paid < 1, wanted[name], future.spending[name])
            needed = sum(wanted.values())
            is_short = needed - spare > 1e-9 * self.total
            affordable = np.divide(spare, needed, out=np.ones_like(spare), where=is_short)
            error = np.abs(needed - before) + np.abs(affordable - paid) * needed
            if (error < SETTLED * self.total).all():
                break
            paid = affordable
        return Shared(changes, future)

    def _scaled_alike(self, scenario: Scenario, money: np.ndarray) -> Money:
        """Some money, shared as today by the programmes that are neither locked nor protected.

        Those with no effect are never raised.
        """
        others = {*scenario.locked, *self.funding.protected}
        today = {name: x for name, x in self.today.items() if name not in others and x.any()}
        alike = self._shares(today, money)
        without_effect = [name for name in today if name in self.funding.without_effect]
        kept = {name: np.minimum(alike[name], today[name]) for name in without_effect}
        rest = {name: x for name, x in today.items() if name not in kept}
        return kept | self._shares(rest, money - sum(kept.values()))

    def _shares(self, today: Money, money: np.ndarray) -> Money:
        total = sum(today.values())
        share = np.divide(money, total, out=np.zeros_like(money), where=total > 1e-9 * self.total)
        return {name: share.clip(0) * each for name, each in today.items()}

    def _rationed(self, needed: Money, paid: np.ndarray) -> list[Json]:
        """ART's money in the years that pay only a share of it. Other years pay its need."""
        return [
            {"programme": name, "spending": float(share * amount), "since": year, "months": 12}
            for name, amounts in needed.items()
            for year, share, amount in zip(self.years, paid, amounts, strict=True)
            if share < 1
        ]

    def _write_study(self, scenario: Scenario, folder: Path) -> Path:
        asked = {} if scenario.optimised else {"your_scenario": self._shared(scenario).changes}
        settings = self._prices(tuple(scenario.costs.items())) | self._limits(scenario)
        settings |= {"what_if": asked, "cuts": [], "targets": [], "cost_variants": False}
        settings |= {"robustness": False}
        return self.run.write_study(folder / "scenario.zip", **settings)

    def _check(self, scenario: Scenario) -> None:
        for name in {*scenario.locked, *scenario.costs} - self.today.keys():
            raise unknown_name("programme", name, self.today)
        for name in scenario.costs.keys() & set(self.funding.without_effect):
            raise InputError(f"{name} has no unit cost. Change its spending instead.")
        if scenario.since not in self.years:
            raise InputError(f"Choose a year from {self.years[0]} to {self.years[-1]}.")
        self._spare(scenario)

    def _prices(self, costs: tuple[tuple[str, float], ...]) -> Json:
        given = self.funding.programmes
        return {"programmes": {k: {"unit_cost": x * given[k]["unit_cost"]} for k, x in costs}}

    def _budget(self, scenario: Scenario) -> np.ndarray:
        return self.total * np.where(np.array(self.years) >= scenario.since, scenario.budget, 1)

    def _locked(self, scenario: Scenario) -> Money:
        """Their money by year."""
        found = {}
        years = np.array(self.years)
        for name, multiple in scenario.locked.items():
            today = self.today[name]
            since = max(scenario.since, self.first_years[name])
            usual = today if today.any() else self.total
            found[name] = np.where(years >= since, multiple * usual, today)
        return found

    def _limits(self, scenario: Scenario) -> Json:
        budget = self._steps(self._budget(scenario) / self._todays_money)
        locked = self._as_changes(scenario, self._locked(scenario))
        return _LIFTED | {"budget": budget, "locked": locked}

    def _as_changes(self, scenario: Scenario, money: Money) -> list[Json]:
        changes = []
        for name, amounts in money.items():
            needed = scenario.costs.get(name, 1) * self.today[name]
            key, values = ("relative", amounts / needed) if needed.all() else ("spending", amounts)
            steps = self._steps(values).items()
            changes += [{"programme": name, key: x, "since": year} for year, x in steps]
        return changes

    def _steps(self, by_year: np.ndarray) -> dict[int, float]:
        """Each value, by the year from which it holds."""
        values = by_year.round(12)
        starts = np.flatnonzero(np.diff(values, prepend=np.nan))
        return {self.years[at]: float(values[at]) for at in starts}
