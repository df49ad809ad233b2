"""What follows from some spending, over draws that no plan was tuned on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from hivjax.allocation.results import Interval
from hivjax.funding import checks
from hivjax.funding.dynamics import ELIGIBLE, FIRST, MEAN, TALLIES
from hivjax.funding.history import JANUARY
from hivjax.funding.response import Response
from hivjax.funding.search import Diagnostics
from hivjax.funding.simulator import Trajectory
from hivjax.funding.targets import MEASURES
from hivjax.text import upper

_BY_GROUP = ("infections", "deaths")
# A smaller rise than this share of a group's harms is no more than the solver's error.
_UNCHANGED = 1e-4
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

    _response: Response
    _spending: np.ndarray  # Money a year, by period.
    _run: Trajectory
    # What was asked of it and could not be done.
    _notes: tuple[str, ...] = field(default=(), kw_only=True)

    @cached_property
    def status_quo(self) -> Future:
        """Today's coverage, kept up."""
        return status_quo_of(self._response)

    @property
    def spending(self) -> dict[str, list[float]]:
        """Each programme's money in each year."""
        names = self._response.settings.programmes
        return dict(zip(names, (self._years @ self._spending).T.tolist(), strict=True))

    @property
    def cost(self) -> float:
        """All its money."""
        return float((self._years @ self._spending).sum())

    @property
    def averted(self) -> dict[str, Interval]:
        """`dalys`, `infections`, `deaths` and `objective`, and the part that is `later_dalys`."""
        return self._averted(self.status_quo)

    @property
    def averted_by_group(self) -> dict[str, dict[str, Interval]]:
        """Infections and deaths. Women, men and children make up everybody; the others overlap."""
        return self._averted_by_group(self.status_quo)

    def compared_with(self, other: Future) -> dict[str, Any]:
        """What this future averts beside another of the same planner, and who loses, as JSON.

        Args:
            other: The future to measure against.
        """
        gain = other._harms["objective"] - self._harms["objective"]
        worse = {
            group: [
                harm
                for harm, ours in harms.items()
                if ours.mean() > other._by_group[group][harm].mean() * (1 + _UNCHANGED)
            ]
            for group, harms in self._by_group.items()
        }
        return {
            "averted": _plain(self._averted(other)),
            "averted_by_group": _plain(self._averted_by_group(other)),
            "averted_to_2050": _plain(
                {harm: Interval.of(other._to_2050[harm] - x) for harm, x in self._to_2050.items()}
            ),
            "worse_off": {group: harms for group, harms in worse.items() if harms},
            "probability_better": float(np.mean(gain > 0)),
        }

    def to_pandas(self) -> pd.DataFrame:
        """A row for each year and programme: its money, and the mean number of people served."""
        settings = self._response.settings
        columns = {}
        for prefix, future in (("", self), ("status_quo_", self.status_quo)):
            people = future._run.people[..., : self._response.count].mean(axis=1)
            columns[f"{prefix}spending"] = self._years @ future._spending
            columns[f"{prefix}people"] = self._years @ people[:, MEAN]
            columns[f"{prefix}coverage"] = self._years @ (people[:, FIRST] / people[:, ELIGIBLE])
        index = pd.MultiIndex.from_product(
            [settings.calendar, settings.programmes], names=["year", "programme"]
        )
        return pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index).reset_index()

    def to_dict(self) -> dict[str, Any]:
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
        settings = self._response.settings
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
        doubts = checks.doubts(self._response.settings)
        return list(
            dict.fromkeys([*self._unmet, *doubts, *self._response.history.members.warnings])
        )

    @property
    def _unmet(self) -> list[str]:
        settings = self._response.settings
        # A stored study may hold figures that are refused today.
        found = [*self._notes, *(upper(str(mistake)) for mistake in checks.mistakes(settings))]
        draws = len(self._response.history.members)
        if 1 < draws < settings.draws + settings.held_out_draws:
            found.append(
                f"{settings.draws} draws were asked for to tune a plan and "
                f"{settings.held_out_draws} to judge it, but the fit has only {draws}."
            )
        return found

    def _levels(self) -> dict[str, Any]:
        """Totals and yearly paths, over the plan and to 2050."""
        calendar = self._response.settings.calendar
        within = {name: path[: len(calendar)] for name, path in self._paths.items()}
        years = len(self._paths["deaths"])
        return {
            "years": list(calendar),
            "totals": _plain({harm: Interval.of(self._harms[harm]) for harm in _BY_GROUP}),
            "yearly": _plain({name: Interval.of(path.T) for name, path in within.items()}),
            "to_2050": {
                "years": list(range(calendar.start, calendar.start + years)),
                "totals": _plain({harm: Interval.of(x) for harm, x in self._to_2050.items()}),
                "yearly": _plain({name: Interval.of(path.T) for name, path in self._paths.items()}),
            },
        }

    @cached_property
    def _paths(self) -> dict[str, np.ndarray]:
        """By (year, draw), to 2050 or the end of a longer plan. The cascade is at a year's end."""
        tallies = self._run.tallies.sum(axis=3)
        later = self._response.continued(self._run).sum(axis=3)
        within = 1.0 * (self._years > 0)
        last_periods = len(within.T) - 1 - within[:, ::-1].argmax(axis=1)
        sums = _by_name(np.concatenate([np.tensordot(within, tallies, 1), later]))
        ends = _by_name(np.concatenate([tallies[last_periods], later]))
        paths = {harm: sums[harm] for harm in _BY_GROUP}
        paths["on_art"] = sums["treated_years"]
        for name, (part, whole) in list(MEASURES.items())[:3]:
            paths[name] = ends[part] / ends[str(whole)].clip(1e-9)
        paths["late_diagnosis"] = sums["late_diagnoses"] / sums["diagnoses"].clip(1e-9)
        return paths

    @cached_property
    def _to_2050(self) -> dict[str, np.ndarray]:
        return {harm: self._paths[harm].sum(axis=0) for harm in _BY_GROUP}

    def _averted(self, other: Future) -> dict[str, Interval]:
        names = ("dalys", *_BY_GROUP, "objective", "later_dalys")
        return {name: Interval.of(other._harms[name] - self._harms[name]) for name in names}

    def _averted_by_group(self, other: Future) -> dict[str, dict[str, Interval]]:
        return {
            group: {harm: Interval.of(other._by_group[group][harm] - x) for harm, x in each.items()}
            for group, each in self._by_group.items()
        }

    @cached_property
    def _years(self) -> np.ndarray:
        """Of (year, period): how much of the year each period is."""
        edges = self._response.edges
        calendar = np.array(self._response.settings.calendar)
        return (np.floor(edges[:-1] - JANUARY) == calendar[:, None]) * np.diff(edges)

    @cached_property
    def _harms(self) -> dict[str, np.ndarray]:
        return {name: harm.of(self._run) for name, harm in self._response.harms.items()}

    @cached_property
    def _by_group(self) -> dict[str, dict[str, np.ndarray]]:
        totals = self._run.tallies.sum(axis=0)
        return {
            group: {harm: totals[:, TALLIES.index(harm)] @ weights for harm in _BY_GROUP}
            for group, weights in self._response.history.groups.items()
        }


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Future):
    """The best spending that was found.

    Attributes:
        pro_rata: The same money, with every programme scaled alike, so that ART is cut too.
        budget: Each year's cap, or None where it has none.
        objective: What was minimised, over the draws that the plan was tuned on, less the status
            quo's.
        evidence: Whether the search converged, and in how many iterations.
        targets: For the least budget, each target beside what is reached.
        protected_pro_rata: The same money, with protected programmes kept and the rest scaled
            alike. It is what a plan must beat.
    """

    pro_rata: Future
    budget: list[float | None]
    objective: float
    evidence: Diagnostics
    targets: list[dict[str, Any]] = field(default_factory=list)
    protected_pro_rata: Future = field(kw_only=True)

    @property
    def warnings(self) -> list[str]:
        """What a reader must know first, of the plan and then of the fit."""
        found = []
        if not self.evidence.converged:
            found.append(
                "The search for a plan has not converged, so a better one may exist. Do not act "
                "on it as it stands: try another seed, or fewer limits."
            )
        alike = self.protected_pro_rata._harms["objective"]
        loss = np.mean(self._harms["objective"] - alike)
        if not self.targets and loss > _UNCHANGED * np.abs(alike).mean():
            found.append(HELD_BACK)
        return [*found, *self._warnings]

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        settings = self._response.settings
        return super().to_dict() | {
            "plan": self.spending,
            "controls": list(settings.programmes),
            "periods": list(settings.calendar),
            "budget": self.budget,
            "objective": self.objective,
            "protected_pro_rata": _as_comparator(self.protected_pro_rata),
            "over_protected_pro_rata": self.compared_with(self.protected_pro_rata),
            "pro_rata": _as_comparator(self.pro_rata),
            "over_pro_rata": self.compared_with(self.pro_rata),
            "targets": self.targets,
            "evidence": self.evidence._asdict(),
            "draws": {
                "optimiser": max(int(self._response.rows[0]), 1),
                "held_out": len(self._response.rows),
            },
            "warnings": self.warnings,
        }


@lru_cache(1)  # So that the futures of one response follow it to 2050 only once.
def status_quo_of(response: Response) -> Future:
    return Future(response, response.today, response.status_quo)


def _as_comparator(future: Future) -> dict[str, Any]:
    return {
        k: v for k, v in future.to_dict().items() if k not in ("status_quo", "unmet", "warnings")
    }


def _by_name(tallies: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(TALLIES, np.moveaxis(tallies, -1, 0), strict=True))


def _plain(tree: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v._asdict() if isinstance(v, Interval) else _plain(v) for k, v in tree.items()}
