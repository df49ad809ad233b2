"""What follows from a plan, judged on the draws that the optimiser did not see."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from hivjax import comparing
from hivjax.allocation.controls import COST, OBJECTIVE, SPENT, DecisionSpace, Trajectory
from hivjax.allocation.costs import Caps
from hivjax.allocation.objective import OUTCOMES
from hivjax.comparing import Interval, as_json
from hivjax.errors import InputError
from hivjax.json_types import Json
from hivjax.optim.multistart import Evidence
from hivjax.text import figure, words

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Plans whose objectives are closer than this share are tied, and neither beats the other.
_TIE = 1e-4
# A smaller rise than this share of a group's deaths or infections is the solver's rounding.
_UNCHANGED = 1e-6
_TOTALS = {"objective": OBJECTIVE, "cost": COST} | {name: f"total {name}" for name in OUTCOMES}
_YEARLY = {"spending": SPENT, "infections": _TOTALS["infections"], "deaths": _TOTALS["deaths"]}


@dataclass(frozen=True, eq=False)
class Solved:
    """A plan's numbers, as the searches and the analyses read them.

    Attributes:
        rates: By (period, control).
        expected: The mean trajectory over the optimiser's draws.
        final: By column, each held-out draw's last value.
        paths, yearly: Intervals over the held-out draws, of outputs and of each year's totals.
        draws: How many the optimiser saw, and how many were held out.
    """

    space: DecisionSpace
    rates: np.ndarray
    expected: Trajectory
    final: Mapping[str, np.ndarray]
    paths: Mapping[str, Interval]
    yearly: Mapping[str, Interval]
    draws: tuple[int, int]

    @classmethod
    def of(
        cls,
        space: DecisionSpace,
        rates: np.ndarray,
        expected: Trajectory,
        judged: Trajectory,
        draws: tuple[int, int],
    ) -> Solved:
        """Keeps only summaries of the `judged` trajectories, which may be thousands."""
        final = {name: values[:, -1].copy() for name, values in judged.items()}
        paths = _intervals({name: judged[name] for name in space.outputs})
        yearly = _intervals({key: np.diff(judged[name]) for key, name in _YEARLY.items()})
        return cls(space, rates, expected, final, paths, yearly, draws)

    @property
    def totals(self) -> dict[str, np.ndarray]:
        """The objective, the cost and each harm, by held-out draw."""
        return {name: self.final[column] for name, column in _TOTALS.items()}

    def by_group(self, *harms: str) -> dict[str, dict[str, np.ndarray]]:
        """By group and then harm, the total in each held-out draw."""
        found: dict[str, dict[str, np.ndarray]] = {}
        for harm in harms:
            for group, column in self.space.totals_by_group(harm).items():
                found.setdefault(group, {})[harm] = self.final[column]
        return found

    def beyond(self, other: Solved) -> dict[str, Interval]:
        """Its `totals`, less another's."""
        return comparing.averted(self.totals, other.totals)

    def chance_to_beat(self, other: Solved) -> float:
        return float(np.mean(self.final[OBJECTIVE] < other.final[OBJECTIVE] * (1 - _TIE)))


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """A plan and what follows from it.

    Attributes:
        objective, cost: Over the optimiser's draws, where the budget holds. Everything else is
            over the held-out draws, if there are any.
        warnings: What a reader must know first, such as that a search did not converge.
    """

    objective: float
    cost: float
    warnings: tuple[str, ...]
    solved: Solved
    _status_quo: Outcome | None

    @property
    def plan(self) -> dict[str, np.ndarray]:
        """Each planned parameter's value. With several periods it has a row for each."""
        return self.solved.space.split(
            self.solved.rates if len(self.solved.rates) > 1 else self.solved.rates[0]
        )

    @property
    def periods(self) -> tuple[float, ...]:
        """The date from which each row of the plan holds."""
        return self.solved.space.periods

    @property
    def status_quo(self) -> Outcome:
        return self._status_quo or self

    @property
    def held_out(self) -> dict[str, Interval]:
        """The objective, cost, infections, deaths, life-years lost and final prevalence."""
        totals = self.solved.totals | {"prevalence": self.solved.final["prevalence"]}
        return {name: Interval.of(draws) for name, draws in totals.items()}

    @property
    def averted(self) -> dict[str, Interval]:
        """The status quo's harms less this plan's, draw by draw."""
        gains = self.status_quo.solved.beyond(self.solved)
        return {name: gain for name, gain in gains.items() if name != "cost"}

    @property
    def averted_by_group(self) -> dict[str, dict[str, Interval]]:
        """Infections and deaths averted in each group. A model without groups has one, "all"."""
        usual, ours = (x.solved.by_group("infections", "deaths") for x in (self.status_quo, self))
        return comparing.averted_by_group(usual, ours)

    @property
    def worse_off(self) -> dict[str, list[str]]:
        """The groups whose expected deaths or infections exceed the status quo's, and which do."""
        usual, ours = (x.solved.by_group("deaths", "infections") for x in (self.status_quo, self))
        return comparing.worse_off(usual, ours, _UNCHANGED)

    @property
    def probability_beats_status_quo(self) -> float:
        return self.solved.chance_to_beat(self.status_quo.solved)

    @property
    def spending(self) -> dict[str, float]:
        """Mean undiscounted spending on each programme, in each group."""
        accounts = self.solved.space.accounts
        return {name: float(self.solved.final[f"{SPENT}.{name}"].mean()) for name in accounts}

    @property
    def final_coverage(self) -> dict[str, Interval]:
        """Each programme's coverage at the end, in all and in each group."""
        return {name: Interval.of(self.solved.final[name]) for name in self.solved.space.coverages}

    def to_dict(self, paths: bool = True) -> Json:
        """Everything as plain values, ready for JSON. Without `paths`, only totals."""
        space = self.solved.space
        content = {
            "plan": {name: rates.tolist() for name, rates in self.plan.items()},
            "controls": list(space.controls),
            "periods": list(self.periods),
            "programmes": [
                {"name": p.name, "parameter": p.parameter, "coverage": p.coverage}
                for p in space.programmes
            ],
            "objective": self.objective,
            "cost": self.cost,
            "draws": dict(zip(("optimised", "held_out"), self.solved.draws, strict=True)),
            "held_out": as_json(self.held_out),
            "averted": as_json(self.averted),
            "averted_by_group": as_json(self.averted_by_group),
            "worse_off": self.worse_off,
            "probability_beats_status_quo": self.probability_beats_status_quo,
            "spending": self.spending,
            "final_coverage": as_json(self.final_coverage),
            "labels": {o.name: o.label for o in space.declared if o.name in space.outputs},
            "warnings": list(self.warnings),
        }
        if paths:
            content["paths"] = {"time": list(space.years), **as_json(self.solved.paths)}
            content["yearly"] = {"time": list(space.years[:-1]), **as_json(self.solved.yearly)}
        return content

    def to_pandas(self) -> pd.DataFrame:
        """A row for each period and control. Coverage and spending are the whole plan's."""
        import pandas as pd

        space = self.solved.space
        coverage = self.final_coverage
        spending = self.spending
        rows = [
            {
                "period": period,
                "control": control,
                "rate": self.solved.rates[row, column],
                "status_quo_rate": self.status_quo.solved.rates[row, column],
                "final_coverage": coverage[output].mean if output else None,
                "spending": spending[account] if account else None,
            }
            for row, period in enumerate(space.periods)
            for column, (control, output, account) in enumerate(space.describe_controls())
        ]
        return pd.DataFrame(rows)

    def plot(self) -> Figure:
        """Infections, spending and coverage beside the status quo's."""
        from hivjax.allocation import plots

        return plots.outcome(self.to_dict(), self.status_quo.to_dict())

    def __repr__(self) -> str:
        return "\n\n".join("\n".join(lines) for lines in self._paragraphs() if lines)

    def _paragraphs(self) -> list[list[str]]:
        rates = [["", "status quo", *(f"from {date:g}" for date in self.periods)]]
        for i, name in enumerate(self.solved.space.controls):
            row = (self.status_quo.solved.rates[0, i], *self.solved.rates[:, i])
            rates.append([name, *(f"{rate:.4g}" for rate in row)])
        totals = [["", "status quo", "plan", "averted"]]
        averted = self.averted
        held_out = self.held_out
        for name, before in self.status_quo.held_out.items():
            cells = (before, held_out[name], averted.get(name, ""))
            totals.append([name.replace("_", " "), *map(str, cells)])
        opening = [*cautions([self]), self._headline(), *self._who_loses()]
        return [opening, aligned(rates), self._basis() + aligned(totals), self._group_table()]

    def _headline(self) -> str:
        means = "Expected objective" if self.solved.draws[0] > 1 else "Objective"
        return f"{means} {figure(self.objective)} at a cost of {figure(self.cost)}"

    def _who_loses(self) -> list[str]:
        averted = self.averted_by_group
        lines = []
        for group, outcomes in self.worse_off.items():
            who = words(group).lower() if self.solved.space.groups else "everybody together"
            rises = [f"{_negated(averted[group][name])} more {name}" for name in outcomes]
            lines.append(f"Worse off than under the status quo: {who}, with {' and '.join(rises)}.")
        return lines

    def _basis(self) -> list[str]:
        optimised, held_out = self.solved.draws
        which = f"{held_out:,} held-out" if held_out else f"the optimiser's own {optimised}"
        text = (
            f"Medians and 95% intervals over {which} draws. "
            f"The plan beats the status quo in {self.probability_beats_status_quo:.0%}."
        )
        return [text] if held_out or optimised > 1 else []

    def _group_table(self) -> list[str]:
        """With the means too, as those are what `worse_off` and `NoGroupWorseOff` are about."""
        means = max(self.solved.draws) > 1
        table = [["averted", "infections", "deaths"]]
        if means:
            table[0] += ["mean infections", "mean deaths"]
        for group, averted in self.averted_by_group.items():
            expected = [figure(one.mean) for one in averted.values()] if means else []
            table.append([words(group).lower(), *map(str, averted.values()), *expected])
        return aligned(table) if self.solved.space.groups else []


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Outcome):
    """The plan that the search chose, and whether it can be trusted to be the best.

    Attributes:
        marginal_cost: The money that would avert one more unit of the objective, such as one
            infection. None where the budget is not what holds the plan back.
        assumptions: What the plan rests on, in sentences.
    """

    evidence: Evidence
    marginal_cost: float | None
    assumptions: tuple[str, ...]
    caps: Caps

    @property
    def budget(self) -> float | None:
        """In money: the total, or else the sum of the yearly caps."""
        return self.caps.amount

    def to_dict(self, paths: bool = True) -> Json:
        yearly = [cap if math.isfinite(cap) else None for cap in self.caps.yearly.tolist()]
        content = super().to_dict(paths) | {
            "budget": self.budget,
            "yearly_budget": yearly if set(yearly) != {None} else None,
            "marginal_cost": self.marginal_cost,
            "evidence": asdict(self.evidence),
            "assumptions": list(self.assumptions),
        }
        return content | ({"status_quo": self.status_quo.to_dict()} if paths else {})

    def _paragraphs(self) -> list[list[str]]:
        closing = [f"{self.evidence}.", *self.assumptions]
        if self.marginal_cost is not None:
            closing.insert(0, f"Averting one more unit would cost {figure(self.marginal_cost)}.")
        return [*super()._paragraphs(), closing]

    def _headline(self) -> str:
        line = super()._headline()
        if math.isfinite(self.caps.total):
            line += f", within a budget of {figure(self.caps.total)}"
        if np.isfinite(self.caps.yearly).any():
            line += ", within each year's cap"
        return line


class Infeasible(InputError):
    """No plan meets the budget and the constraints.

    Attributes:
        nearest: The plan that comes closest.
        least_budget: The least budget, in money, that can be met. None if money is not the cause.
    """

    def __init__(
        self, message: str, nearest: Outcome | None = None, least_budget: float | None = None
    ) -> None:
        super().__init__(message)
        self.nearest = nearest
        self.least_budget = least_budget


def _intervals(draws: Mapping[str, np.ndarray]) -> dict[str, Interval]:
    together = Interval.of(np.stack(list(draws.values()), axis=1))
    return {name: Interval(*parts) for name, *parts in zip(draws, *together, strict=True)}


def _negated(interval: Interval) -> Interval:
    return Interval(-interval.mean, -interval.upper, -interval.median, -interval.lower)


def cautions(plans: Iterable[Outcome]) -> list[str]:
    """The lines that come first where these plans are printed."""
    return list(dict.fromkeys(f"Warning: {text}" for plan in plans for text in plan.warnings))


def aligned(rows: list[list[str]]) -> list[str]:
    """Lines of a table, with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in rows
    ]
