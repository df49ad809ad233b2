"""What follows from some spending, over draws that no plan was tuned on."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np
import pandas as pd

from hivjax import comparing
from hivjax.comparing import Interval, as_json
from hivjax.funding import checks, request
from hivjax.funding.baseline import Baseline
from hivjax.funding.coverage import ELIGIBLE, FIRST, MEAN
from hivjax.funding.dynamics import TALLIES
from hivjax.funding.goals import harms
from hivjax.funding.need import Spending
from hivjax.funding.outcomes import USUAL_TALLIES
from hivjax.funding.search import MAX_SOLVER_ERROR, PlanEvidence
from hivjax.funding.simulator import Trajectory
from hivjax.funding.targets import MEASURES
from hivjax.json_types import Json
from hivjax.text import upper

# The last year to which a plan's infections and deaths are followed.
HORIZON = 2050
_BY_GROUP = ("infections", "deaths")
# A smaller rise than this share of a group's harms is no more than the solver's error.
UNCHANGED = 1e-4
HELD_BACK = (
    "Keeping what is protected and scaling the rest alike does better than this plan, whose limits "
    "hold it back. See what each limit costs."
)


@dataclass(frozen=True, eq=False, repr=False)
class Future:
    """Some spending, and what follows. Money, infections and deaths are not discounted.

    DALYs are discounted, and count the years after the plan too. In those years, services are
    today's again. Whatever is averted is the status quo's less this future's, draw by draw, so a
    loss is negative.
    """

    _baseline: Baseline
    _spending: np.ndarray  # Money a year, by period.
    _run: Trajectory
    _status_quo: Future | None = field(default=None, kw_only=True)
    # What was asked of it and could not be done.
    _notes: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def status_quo(self) -> Future:
        """Today's coverage, kept up."""
        return self._status_quo or self

    @cached_property
    def outcomes(self) -> dict[str, np.ndarray]:
        """Arrays of (held-out draw, year), as `Planner.outcomes` names them.

        They include the infections and deaths of each group in `averted_by_group`, by its strata.
        """
        groups = self._baseline.epidemic.groups.values()
        keys = [f"{harm}.{strata}" for strata in groups for harm in _BY_GROUP]
        keys += request.counted_outputs(self._baseline).values()
        found = self._baseline.outcomes.of_run(self._run, self._spending, outputs=keys)
        return jax.device_get(found)

    @property
    def spending(self) -> dict[str, list[float]]:
        """Each programme's money in each year."""
        names = self._baseline.settings.programmes
        return dict(zip(names, (self._baseline.lengths @ self._spending).T.tolist(), strict=True))

    @property
    def cost(self) -> float:
        """All its money."""
        return float((self._baseline.lengths @ self._spending).sum())

    @property
    def averted(self) -> dict[str, Interval]:
        """`dalys`, `infections`, `deaths` and `objective`, and the part that is `later_dalys`."""
        return comparing.averted(self.status_quo._harms, self._harms)

    @property
    def averted_by_group(self) -> dict[str, dict[str, Interval]]:
        """Infections and deaths. Women, men and children make up everybody; the others overlap."""
        return comparing.averted_by_group(self.status_quo._by_group, self._by_group)

    def compared_with(self, other: Future) -> Json:
        """What this future averts beside another of the same planner, and who loses, as JSON.

        Args:
            other: The future to measure against.
        """
        gain = other._harms["objective"] - self._harms["objective"]
        return {
            "averted": as_json(comparing.averted(other._harms, self._harms)),
            "averted_by_group": as_json(
                comparing.averted_by_group(other._by_group, self._by_group)
            ),
            "averted_to_2050": as_json(comparing.averted(other._to_2050, self._to_2050)),
            "worse_off": comparing.worse_off(other._by_group, self._by_group, UNCHANGED),
            "probability_better": float(np.mean(gain > 0)),
        }

    def to_pandas(self) -> pd.DataFrame:
        """A row for each year and programme: its money, and the mean number of people served.

        `used` is what those people cost. It differs from ART's money where places go unfilled.
        """
        settings = self._baseline.settings
        counted = self._baseline.costing.counted
        columns = {}
        for prefix, future in (("", self), ("status_quo_", self.status_quo)):
            people = np.asarray(future._run.people)[..., : self._baseline.count].mean(axis=1)
            columns[f"{prefix}spending"] = self._baseline.lengths @ future._spending
            columns[f"{prefix}people"] = self._baseline.lengths @ people[:, MEAN] * counted
            columns[f"{prefix}coverage"] = self._baseline.lengths @ (
                people[:, FIRST] / people[:, ELIGIBLE]
            )
        used = np.where(self._baseline.has_effect, self._baseline.needed(self._run), self._spending)
        columns["used"] = self._baseline.lengths @ used
        index = pd.MultiIndex.from_product(
            [settings.calendar, settings.programmes], names=["year", "programme"]
        )
        return pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index).reset_index()

    def performance_framework(self) -> pd.DataFrame:
        """What a grant would count in each year: the mean, the median and a 95% interval.

        The indicators are `on_art` at the year's end by sex and age, in the country's own count;
        `tests`; `prep_users`; `infections`; `deaths`; and the three shares of 95-95-95.
        """
        return request.performance_framework(self._baseline, self.outcomes)

    def to_dict(self) -> Json:
        """As JSON."""
        against = self.compared_with(self.status_quo)
        return {
            "cost": self.cost,
            "probability_beats_status_quo": against.pop("probability_better"),
            **against,
            "programme_years": self.to_pandas().to_dict("records"),
            **self._levels(),
            "status_quo": {"cost": self.status_quo.cost, **self.status_quo._levels()},
            "unmet": self._unmet,
            "warnings": self._warnings,
        }

    def __repr__(self) -> str:
        settings = self._baseline.settings
        table = self.to_pandas()
        columns = ["status_quo_spending", "spending", "status_quo_people", "people"]
        means = table.groupby("programme", sort=False)[columns].mean()
        return "\n".join(
            [
                f"{settings.start}-{settings.calendar[-1]}, in an average year:",
                means.to_string(float_format="{:,.0f}".format),
                f"DALYs averted, discounted: {self.averted['dalys']}",
                *(f"{harm.capitalize()} averted: {self.averted[harm]}" for harm in _BY_GROUP),
            ]
        )

    @property
    def _warnings(self) -> list[str]:
        """Of what was asked, and then of the fit."""
        settings = self._baseline.settings
        doubts = *checks.doubts(settings), *self._baseline.costing.doubts(settings)
        return list(
            dict.fromkeys([*self._unmet, *doubts, *self._baseline.epidemic.members.warnings])
        )

    @property
    def _unmet(self) -> list[str]:
        settings = self._baseline.settings
        # A stored study may hold figures that are refused today.
        found = [*self._notes, *(upper(str(mistake)) for mistake in checks.mistakes(settings))]
        draws = len(self._baseline.epidemic.members)
        if 1 < draws < settings.draws + settings.held_out_draws:
            found.append(
                f"{settings.draws} draws were asked for to tune a plan and "
                f"{settings.held_out_draws} to judge it, but the fit has only {draws}."
            )
        return found

    def _levels(self) -> Json:
        """Totals and yearly paths, over the plan and to 2050."""
        calendar = self._baseline.settings.calendar
        within = {name: path[: len(calendar)] for name, path in self._paths.items()}
        years = len(self._paths["deaths"])
        return {
            "years": list(calendar),
            "totals": as_json({harm: Interval.of(self._harms[harm]) for harm in _BY_GROUP}),
            "yearly": as_json({name: Interval.of(path.T) for name, path in within.items()}),
            "to_2050": {
                "years": list(range(calendar.start, calendar.start + years)),
                "totals": as_json({harm: Interval.of(x) for harm, x in self._to_2050.items()}),
                "yearly": as_json(
                    {name: Interval.of(path.T) for name, path in self._paths.items()}
                ),
            },
        }

    @cached_property
    def _paths(self) -> dict[str, np.ndarray]:
        """By (year, draw), to 2050 or the end of a longer plan. The cascade is at a year's end."""
        later = self._baseline.continued(self._run, HORIZON).sum(axis=3)
        tallies = {
            name: np.concatenate([self.outcomes[name].T, later[..., TALLIES.index(name)]])
            for name in USUAL_TALLIES
        }
        paths = {harm: tallies[harm] for harm in _BY_GROUP}
        paths["on_art"] = tallies["treated_years"]
        for name, (part, whole) in list(MEASURES.items())[:3]:
            paths[name] = tallies[part] / tallies[str(whole)].clip(1e-9)
        paths["late_diagnosis"] = tallies["late_diagnoses"] / tallies["diagnoses"].clip(1e-9)
        return paths

    @cached_property
    def _to_2050(self) -> dict[str, np.ndarray]:
        return {harm: self._paths[harm].sum(axis=0) for harm in _BY_GROUP}

    @cached_property
    def _harms(self) -> dict[str, np.ndarray]:
        totals = harms(self._baseline).items()
        return {name: np.asarray(total.by_draw(self.outcomes)) for name, total in totals}

    @cached_property
    def _by_group(self) -> dict[str, dict[str, np.ndarray]]:
        return {
            group: {harm: self.outcomes[f"{harm}.{strata}"].sum(axis=1) for harm in _BY_GROUP}
            for group, strata in self._baseline.epidemic.groups.items()
        }


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Future):
    """The best spending that was found.

    Attributes:
        pro_rata: The same money, with every programme scaled alike, so that ART is cut too.
        budget: Each year's cap, or None where it has none.
        objective: What was minimised, over the draws that the plan was tuned on, less the status
            quo's.
        evidence: Whether the search converged, with its `optimiser`, `optimality_gap` and
            `solver_error`.
        targets: For the least budget, each target beside what is reached.
        protected_pro_rata: The same money, with protected programmes kept and the rest scaled
            alike. It is what a plan must beat.
        silent: The programmes on which the evidence is silent. A large move of their money would
            gain under 1%, so they stay as in `protected_pro_rata`.
    """

    pro_rata: Future
    budget: list[float | None]
    objective: float
    evidence: PlanEvidence
    targets: list[Json] = field(default_factory=list)
    protected_pro_rata: Future = field(kw_only=True)
    silent: tuple[str, ...] = field(default=(), kw_only=True)
    _is_held_back: bool = field(default=False, kw_only=True)
    _as_needed: np.ndarray | bool = field(default=False, kw_only=True)
    # Each payer's money by (year, payer, programme). The least money for a target is no payer's.
    _by_payer: np.ndarray | None = field(default=None, kw_only=True)

    def payer_years(self) -> pd.DataFrame:
        """Who pays for what: a row for each year, payer and programme.

        Each payer keeps as near to what it pays for today as the plan and its `may_fund` allow.
        """
        if self._by_payer is None:
            return pd.DataFrame(columns=["year", "payer", "programme", "spending"])
        return request.payer_years(self._baseline, self._by_payer, self._spending)

    def gaps(self) -> pd.DataFrame:
        """A row for each year and programme: its `need`, its `spending` and the `gap` between.

        The need is the cost of its `target_coverage`, or else of keeping today's. ART's is that of
        all who seek it under this plan.
        """
        baseline = self._baseline
        is_short = (baseline.treats & ~np.asarray(self._as_needed)).any()
        run = baseline.run(self._spending, baseline.treats) if is_short else self._run
        return request.gaps(baseline, self._spending, baseline.needed(run))

    @property
    def warnings(self) -> list[str]:
        """What a reader must know first, of the plan and then of the fit."""
        found = []
        if not self.evidence.converged:
            found.append(
                "The search for a plan has not converged, so a better one may exist. Do not act "
                "on it as it stands: try another seed, or fewer limits."
            )
        if self.evidence.solver_error > MAX_SOLVER_ERROR:
            found.append(
                "Shorter steps of the solver change this plan's outcomes by "
                f"{self.evidence.solver_error:.1%}. Check the programmes' effects and coverages."
            )
        if self._is_held_back:
            found.append(HELD_BACK)
        return [*found, *self._warnings]

    def to_dict(self) -> Json:
        """As JSON."""
        settings = self._baseline.settings
        return super().to_dict() | {
            "plan": self.spending,
            "controls": list(settings.programmes),
            "periods": list(settings.calendar),
            "budget": self.budget,
            "todays_money": float(self._baseline.todays_money.sum()),
            "objective": self.objective,
            "silent": list(self.silent),
            "payer_money": self._payer_money(),
            "payer_years": self.payer_years().to_dict("records"),
            "gaps": self.gaps().to_dict("records"),
            "performance_framework": self.performance_framework().to_dict("records"),
            "protected_pro_rata": _as_comparator(self.protected_pro_rata),
            "over_protected_pro_rata": self.compared_with(self.protected_pro_rata),
            "pro_rata": _as_comparator(self.pro_rata),
            "over_pro_rata": self.compared_with(self.pro_rata),
            "targets": self.targets,
            "evidence": self.evidence._asdict(),
            "draws": {
                "optimiser": max(int(self._baseline.rows[0]), 1),
                "held_out": len(self._baseline.rows),
            },
            "warnings": self.warnings,
        }

    def _payer_money(self) -> dict[str, list[float]]:
        if self._by_payer is None:
            return {}
        return request.payer_money(self._baseline, self._by_payer)


def status_quo_of(baseline: Baseline) -> Future:
    return Future(baseline, baseline.today, baseline.projection)


def future_of(
    baseline: Baseline, spending: np.ndarray, as_needed: np.ndarray | bool, status_quo: Future
) -> Future:
    return Future(baseline, spending, baseline.run(spending, as_needed), _status_quo=status_quo)


def spending_of(plan: Plan) -> Spending:
    return Spending(plan._spending, np.broadcast_to(plan._as_needed, plan._spending.shape))


def _as_comparator(future: Future) -> Json:
    return {
        k: v for k, v in future.to_dict().items() if k not in ("status_quo", "unmet", "warnings")
    }
