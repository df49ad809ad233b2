"""What follows from a plan, judged on the draws that the optimiser did not see."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hivjax.allocation.controls import COST, OBJECTIVE, SPENT, DecisionSpace, Trajectory
from hivjax.allocation.costs import Caps
from hivjax.allocation.objective import OUTCOMES
from hivjax.errors import InputError
from hivjax.json_types import Json
from hivjax.optim.multistart import Evidence
from hivjax.text import words

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Plans whose objectives are closer than this share are tied, and neither beats the other.
_TIE = 1e-4
# A smaller rise than this share of a group's deaths or infections is the solver's rounding.
_UNCHANGED = 1e-6
_TOTALS = {"objective": OBJECTIVE, "cost": COST} | {name: f"total {name}" for name in OUTCOMES}
_YEARLY = {"spending": SPENT, "infections": _TOTALS["infections"], "deaths": _TOTALS["deaths"]}


class Interval(NamedTuple):
    """The mean, median and central 95% of some draws: numbers, or lists for a path.

    It prints as the median and that interval, since a long tail makes the mean unsteady.
    """

    mean: Any
    lower: Any
    median: Any
    upper: Any

    @classmethod
    def of(cls, draws: np.ndarray) -> Interval:
        quantiles = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
        return cls(draws.mean(axis=0).tolist(), *quantiles.tolist())

    def __str__(self) -> str:
        spread = f" ({figure(self.lower)} to {figure(self.upper)})"
        return figure(self.median) + (spread if self.lower != self.upper else "")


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
    _space: DecisionSpace
    _rates: np.ndarray
    _expected: Trajectory  # The mean over the optimiser's draws.
    _final: Mapping[str, np.ndarray]  # Each held-out draw's last values.
    _paths: Mapping[str, Mapping[str, Interval]]
    _draws: tuple[int, int]
    _status_quo: Outcome | None

    @classmethod
    def _of(cls, space: DecisionSpace, judged: Trajectory, **fields: Any) -> Outcome:
        """Keeps only summaries of the `judged` trajectories, which may be thousands."""
        paths = {
            "paths": _intervals({name: judged[name] for name in space.outputs}),
            "yearly": _intervals({key: np.diff(judged[name]) for key, name in _YEARLY.items()}),
        }
        final = {name: values[:, -1].copy() for name, values in judged.items()}
        return cls(_space=space, _final=final, _paths=paths, **fields)

    @property
    def plan(self) -> dict[str, np.ndarray]:
        """Each planned parameter's value. With several periods it has a row for each."""
        return self._space.split(self._rates if len(self._rates) > 1 else self._rates[0])

    @property
    def periods(self) -> tuple[float, ...]:
        """The date from which each row of the plan holds."""
        return self._space.periods

    @property
    def status_quo(self) -> Outcome:
        return self._status_quo or self

    @property
    def held_out(self) -> dict[str, Interval]:
        """The objective, cost, infections, deaths, life-years lost and final prevalence."""
        return {name: Interval.of(draws) for name, draws in self._totals().items()}

    @property
    def averted(self) -> dict[str, Interval]:
        """The status quo's harms less this plan's, draw by draw."""
        return {k: v for k, v in self.status_quo._beyond(self).items() if k != "cost"}

    @property
    def averted_by_group(self) -> dict[str, dict[str, Interval]]:
        """Infections and deaths averted in each group. A model without groups has one, "all"."""
        before = self.status_quo._final
        after = self._final
        space = self._space
        found: dict[str, dict[str, Interval]] = {}
        for outcome in ("infections", "deaths"):
            for group, column in space.totals_by_group(outcome).items():
                found.setdefault(group, {})[outcome] = Interval.of(before[column] - after[column])
        return found

    @property
    def worse_off(self) -> dict[str, list[str]]:
        """The groups whose expected deaths or infections exceed the status quo's, and which do."""
        before = self.status_quo._final
        after = self._final
        found: dict[str, list[str]] = {}
        for outcome in ("deaths", "infections"):
            for group, column in self._space.totals_by_group(outcome).items():
                if after[column].mean() > before[column].mean() * (1 + _UNCHANGED):
                    found.setdefault(group, []).append(outcome)
        return found

    @property
    def probability_beats_status_quo(self) -> float:
        return self._chance_to_beat(self.status_quo)

    @property
    def spending(self) -> dict[str, float]:
        """Mean undiscounted spending on each programme, in each group."""
        accounts = self._space.accounts
        return {name: float(self._final[f"{SPENT}.{name}"].mean()) for name in accounts}

    @property
    def final_coverage(self) -> dict[str, Interval]:
        """Each programme's coverage at the end, in all and in each group."""
        return {name: Interval.of(self._final[name]) for name in self._space.coverages}

    def to_dict(self, paths: bool = True) -> Json:
        """Everything as plain values, ready for JSON. Without `paths`, only totals."""
        space = self._space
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
            "draws": dict(zip(("optimised", "held_out"), self._draws, strict=True)),
            "held_out": as_dicts(self.held_out),
            "averted": as_dicts(self.averted),
            "averted_by_group": {k: as_dicts(v) for k, v in self.averted_by_group.items()},
            "worse_off": self.worse_off,
            "probability_beats_status_quo": self.probability_beats_status_quo,
            "spending": self.spending,
            "final_coverage": as_dicts(self.final_coverage),
            "labels": {o.name: o.label for o in space.declared if o.name in space.outputs},
            "warnings": list(self.warnings),
        }
        if paths:
            content["paths"] = {"time": list(space.years), **as_dicts(self._paths["paths"])}
            content["yearly"] = {"time": list(space.years[:-1]), **as_dicts(self._paths["yearly"])}
        return content

    def to_pandas(self) -> pd.DataFrame:
        """A row for each period and control. Coverage and spending are the whole plan's."""
        import pandas as pd

        space = self._space
        coverage = self.final_coverage
        spending = self.spending
        rows = [
            {
                "period": period,
                "control": control,
                "rate": self._rates[row, column],
                "status_quo_rate": self.status_quo._rates[row, column],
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
        for i, name in enumerate(self._space.controls):
            row = (self.status_quo._rates[0, i], *self._rates[:, i])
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
        means = "Expected objective" if self._draws[0] > 1 else "Objective"
        return f"{means} {figure(self.objective)} at a cost of {figure(self.cost)}"

    def _who_loses(self) -> list[str]:
        averted = self.averted_by_group
        lines = []
        for group, outcomes in self.worse_off.items():
            who = words(group).lower() if self._space.groups else "everybody together"
            rises = [f"{_negated(averted[group][name])} more {name}" for name in outcomes]
            lines.append(f"Worse off than under the status quo: {who}, with {' and '.join(rises)}.")
        return lines

    def _basis(self) -> list[str]:
        optimised, held_out = self._draws
        which = f"{held_out:,} held-out" if held_out else f"the optimiser's own {optimised}"
        text = (
            f"Medians and 95% intervals over {which} draws. "
            f"The plan beats the status quo in {self.probability_beats_status_quo:.0%}."
        )
        return [text] if held_out or optimised > 1 else []

    def _group_table(self) -> list[str]:
        """With the means too, as those are what `worse_off` and `NoGroupWorseOff` are about."""
        means = max(self._draws) > 1
        table = [["averted", "infections", "deaths"]]
        if means:
            table[0] += ["mean infections", "mean deaths"]
        for group, averted in self.averted_by_group.items():
            expected = [figure(one.mean) for one in averted.values()] if means else []
            table.append([words(group).lower(), *map(str, averted.values()), *expected])
        return aligned(table) if self._space.groups else []

    def _totals(self) -> dict[str, np.ndarray]:
        return {k: self._final[v] for k, v in (_TOTALS | {"prevalence": "prevalence"}).items()}

    def _beyond(self, other: Outcome) -> dict[str, Interval]:
        mine = self._totals()
        theirs = other._totals()
        return {k: Interval.of(mine[k] - theirs[k]) for k in mine if k != "prevalence"}

    def _chance_to_beat(self, other: Outcome) -> float:
        return float(np.mean(self._final[OBJECTIVE] < other._final[OBJECTIVE] * (1 - _TIE)))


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
    _caps: Caps

    @property
    def budget(self) -> float | None:
        """In money: the total, or else the sum of the yearly caps."""
        return self._caps.amount

    def to_dict(self, paths: bool = True) -> Json:
        yearly = [cap if math.isfinite(cap) else None for cap in self._caps.yearly.tolist()]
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
        if math.isfinite(self._caps.total):
            line += f", within a budget of {figure(self._caps.total)}"
        if np.isfinite(self._caps.yearly).any():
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


def as_dicts(intervals: Mapping[str, Interval]) -> dict[str, Json]:
    return {name: interval._asdict() for name, interval in intervals.items()}


def figure(value: Any) -> str:
    """A number to read: whole from a thousand up, and four digits below."""
    if isinstance(value, list):
        return f"[{', '.join(map(figure, value))}]"
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def aligned(rows: list[list[str]]) -> list[str]:
    """Lines of a table, with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in rows
    ]
