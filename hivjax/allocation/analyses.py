"""A planner's further questions, as functions of a problem, and the results that they give."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hivjax.allocation.constraints import LinearConstraint, NoGroupWorseOff
from hivjax.allocation.controls import Variables
from hivjax.allocation.costs import Caps
from hivjax.allocation.formulate import Formulation
from hivjax.allocation.objective import tail_mean
from hivjax.allocation.results import (
    Allocation,
    Infeasible,
    Outcome,
    aligned,
    cautions,
)
from hivjax.comparing import Interval, as_json
from hivjax.core.backend.devices import in_threads
from hivjax.errors import InputError, unknown_name
from hivjax.json_types import Json
from hivjax.optim.multistart import TOLERANCE, Evidence
from hivjax.text import figure, words

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def follow_rules(problem: Formulation) -> dict[str, Outcome]:
    """Each simple rule at its best level, within the budget but blind to requirements.

    The level is the same in every period, unless it has yearly caps to follow.
    """
    period = np.indices(problem.variables.variable_index.shape)[1]
    shared = problem.variables._replace(
        variable_index=period * np.isfinite(problem.caps.yearly).any()
    )

    problem = replace(problem, starts=2).with_fewer_starts(1)

    def follow(served: np.ndarray) -> Outcome:
        nlp = problem.nlp(problem.budget_rows, variables=shared._replace(waiting=1.0 - served))
        return problem.outcome(problem.solve(nlp)[0][0])

    rules = problem.space.rules
    return dict(zip(rules, in_threads(follow, list(rules.values())), strict=True))


def optima(
    problems: Sequence[Formulation],
    warm_starts: Sequence[np.ndarray],
    report: Callable[[float], None],
    solve: Callable[[Formulation, Sequence[np.ndarray]], Allocation] = Formulation.optimum,
) -> list[Allocation | Infeasible]:
    """The best plan for each problem, or the reason why it has none."""
    found: dict[int, Allocation | Infeasible] = {}

    def answer(i: int) -> None:
        try:
            found[i] = solve(problems[i].with_fewer_starts(3), warm_starts)
        except Infeasible as refusal:
            found[i] = refusal
        report(len(found) / len(problems))

    report(0.0)
    in_threads(answer, range(len(problems)))
    return [found[i] for i in range(len(problems))]


def useful_budgets(problem: Formulation, count: int) -> list[float]:
    """Even steps from the least possible to the most that can be used, one being the problem's."""
    kept = tuple(one for one in problem.requirements if one != NoGroupWorseOff())
    problem = problem.with_fewer_starts(3)
    least = replace(problem, requirements=kept).cheapest()
    most = replace(problem, caps=Caps.unlimited(problem.space)).optimum([least.solved.rates])
    low, high = (
        problem.caps.needed_for(Caps.spent_by(end.solved.expected)) for end in (least, most)
    )
    own = problem.caps.amount
    high = max(high, low, own or 0.0)
    # At the very least, no rate is free to move and so there is no marginal cost.
    amounts = np.linspace(low + 0.002 * (high - low), high, count)
    if own is not None and own >= low:
        amounts[np.argmin(np.abs(amounts - own))] = own
    return sorted(set(amounts.tolist()))


def trace_frontier(
    problem: Formulation,
    amounts: Sequence[float],
    optimum: Allocation | None,
    report: Callable[[float], None],
) -> Frontier:
    """The best plan at each of increasing budgets. `optimum` is that at the problem's own."""
    own = problem.caps.amount if optimum else None
    known = [optimum.solved.rates] if optimum else []
    chosen = next((i for i, x in enumerate(amounts) if own and abs(x / own - 1) < 1e-12), None)
    harmless = 0.0  # The least budget with which no group's deaths need rise.
    if NoGroupWorseOff() in problem.requirements:
        least = problem.with_fewer_starts(3).cheapest()
        harmless = least.budget or 0.0
        known = [*known, least.solved.rates]

    def solve(one: Formulation, warm_starts: Sequence[np.ndarray]) -> Allocation:
        cut = (one.caps.amount or 0.0) * (1 + TOLERANCE) < harmless
        return one.least_harmful(warm_starts) if cut else one.optimum(warm_starts)

    problems = [replace(problem, caps=problem.caps.resized(amount)) for amount in amounts]
    points = []
    for point in optima([p for i, p in enumerate(problems) if i != chosen], known, report, solve):
        if isinstance(point, Infeasible):
            raise point
        points.append(point)
    if optimum and chosen is not None:
        points.insert(chosen, optimum)
    # A plan for less money is also a plan for more, so a worse point was a local minimum.
    for i in range(1, len(points)):
        if points[i].objective > points[i - 1].objective and amounts[i - 1] >= harmless:
            points[i] = problems[i].optimum([points[i - 1].solved.rates])
    return Frontier(tuple(points), chosen)


def value_of_information(problem: Formulation, optimum: Allocation) -> InformationValue:
    """Plan anew for each of as many held-out draws as the optimiser had.

    The value is the objective under one plan for all draws, less that under a plan for each.
    """
    count = len(problem.evaluator.own)
    tail = problem.objective.tail
    if count < 2 or len(problem.evaluator.held_out) < count:
        raise InputError(
            "The value of information needs an ensemble, such as a calibrated run's draws, with "
            "at least two for the optimiser and as many held out."
        )
    evaluator = replace(problem.evaluator, own=problem.evaluator.held_out[:count])
    before = evaluator.follow(problem.coefficients, optimum.solved.rates, evaluator.own)
    # Move each bound so that the plan has exactly the room on these draws that it had on its own.
    expected = evaluator.named(before.mean(axis=0))
    rows = [
        LinearConstraint(
            r.terms, r.bound + r.level(expected) - r.level(optimum.solved.expected), r.scale
        )
        for r in problem.rows
    ]
    index = np.arange(count * optimum.solved.rates.size).reshape(count, *problem.space.shape)
    informed = replace(problem, evaluator=evaluator, starts=2)
    variables = Variables.of(problem.low, problem.high, index)
    plans, solution = informed.solve(
        informed.nlp(rows, [optimum.solved.rates], variables=variables)
    )
    after = evaluator.follow(problem.coefficients, plans, evaluator.own)
    old = before[:, -1, 0]
    new = after[:, -1, 0]
    objective = tail_mean(old, tail)
    value = max(0.0, objective - tail_mean(new, tail))
    # Money that only moves between draws is no gain, so charge for it before taking the spread.
    freed = [
        [r.level(evaluator.named(change)) / r.scale for r in rows] for change in before - after
    ]
    gains = old - new + np.reshape(freed, (count, -1)) @ solution.multipliers[count:][: len(rows)]
    error = 1.96 * float(gains.std(ddof=1)) / count**0.5
    money = None if optimum.marginal_cost is None else value * optimum.marginal_cost
    share = value / objective if objective else 0.0
    lower = max(0.0, value - error)
    upper = value + error
    return InformationValue(value, lower, upper, share, money, count, solution.evidence)


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """An allocation for each budget, from the smallest up.

    Attributes:
        chosen: Where the problem's own budget stands among the points, if it does.
    """

    points: tuple[Allocation, ...]
    chosen: int | None

    def to_dict(self) -> Json:
        points = [
            point.to_dict(paths=False) | extras
            for point, extras in zip(self.points, self._extras(), strict=True)
        ]
        status_quo = self.points[0].status_quo.to_dict(paths=False)
        return {"points": points, "chosen": self.chosen, "status_quo": status_quo}

    def to_pandas(self) -> pd.DataFrame:
        """A row for each budget, with the mean of the infections averted."""
        import pandas as pd

        return pd.DataFrame(self._rows())

    def plot(self) -> Figure:
        """Infections, the marginal cost and the division of the money against the budget."""
        from hivjax.allocation import plots

        return plots.frontier(self.to_dict())

    def __repr__(self) -> str:
        rows = self._rows()
        table = [[*(key.replace("_", " ") for key in rows[0]), "more deaths"]]
        for point, row in zip(self.points, rows, strict=True):
            row["infections_averted"] = point.averted["infections"].median
            table.append([*map(figure, row.values()), _more_deaths(point)])
        return "\n".join(cautions(self.points) + aligned(table))

    def _rows(self) -> list[Json]:
        return [
            {
                "budget": point.budget,
                "cost": point.cost,
                "objective": point.objective,
                "infections_averted": point.averted["infections"].mean,
                "marginal_cost": point.marginal_cost,
                "cost_per_infection_averted": extras["cost_per_infection_averted"],
                "kkt_residual": point.evidence.kkt_residual,
            }
            for point, extras in zip(self.points, self._extras(), strict=True)
        ]

    def _extras(self) -> list[dict[str, float | None]]:
        extras = []
        for point, before in zip(self.points, (self.points[0], *self.points), strict=False):
            spent = Caps.spent_by(point.status_quo.solved.expected)
            usual = point.caps.counting(spent)
            step = point.solved.beyond(before.solved)
            averted = -step["infections"].mean
            worthwhile = averted > 1e-6 * point.held_out["infections"].mean
            extras.append(
                {
                    "relative_budget": point.budget / usual if usual and point.budget else None,
                    "cost_per_infection_averted": step["cost"].mean / averted
                    if worthwhile
                    else None,
                }
            )
        return extras


@dataclass(frozen=True)
class InformationValue:
    """How much lower the objective would be if each draw had a plan of its own.

    Attributes:
        value: In the objective's units, on held-out draws, at the same expected cost.
        lower, upper: Its 95% Monte Carlo interval.
        share: `value` as a share of the objective.
        money: `value` times the plan's marginal cost.
        draws: How many held-out draws it rests on.
    """

    value: float
    lower: float
    upper: float
    share: float
    money: float | None
    draws: int
    evidence: Evidence

    def to_dict(self) -> Json:
        return asdict(self)

    def __str__(self) -> str:
        worth = "" if self.money is None else f", worth {figure(self.money)} at the margin"
        doubt = "" if self.evidence.converged else "NOT converged, so this may be too low. "
        return (
            f"{doubt}Perfect information would lower the objective by {figure(self.value)} "
            f"({figure(self.lower)} to {figure(self.upper)}), or {self.share:.2%}{worth}.\n"
            f"{self.evidence}."
        )


class Comparison:
    """Named plans, each set against `baseline` draw by draw. `comparison[name]` is that plan."""

    def __init__(
        self,
        baseline: Allocation,
        others: Mapping[str, Outcome | Infeasible],
        rows: Sequence[LinearConstraint] = (),
    ) -> None:
        self.baseline = baseline
        self._others = dict(others)
        self._rows = rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._others)

    def __getitem__(self, name: str) -> Outcome:
        """The plan of that name. If there can be none, this raises the reason."""
        if name not in self._others:
            raise unknown_name("plan", name, self._others)
        if isinstance(other := self._others[name], Infeasible):
            raise other
        return other

    def extra(self, name: str) -> dict[str, Interval]:
        """That plan's objective, cost and harms, less the baseline's.

        Args:
            name: The label of one of the plans.
        """
        return self[name].solved.beyond(self.baseline.solved)

    def to_dict(self) -> Json:
        return {"baseline": self.baseline.to_dict(False), "rows": list(map(self._row, self))}

    def to_pandas(self) -> pd.DataFrame:
        """A row for each plan, with the extra infections' mean and 95% interval."""
        import pandas as pd

        keys = ("refused", "feasible", "objective", "cost", "probability_baseline_better")
        table = {}
        for row in map(self._row, self):
            extra = row["extra"]["infections"] if "extra" in row else {}
            table[row["name"]] = {key: row.get(key) for key in (*keys, "money_moved")} | {
                f"extra_infections_{part}": extra.get(part) for part in ("mean", "lower", "upper")
            }
        return pd.DataFrame.from_dict(table, orient="index").rename_axis("name")

    def plot(self) -> Figure:
        """Each plan's infections beyond the baseline's."""
        from hivjax.allocation import plots

        return plots.comparison(self.to_dict())

    def __repr__(self) -> str:
        table = [["", "objective", "cost", "extra infections", "baseline better", "money moved"]]
        table[0].append("more deaths")
        table.append(
            [
                "baseline",
                *map(figure, (self.baseline.objective, self.baseline.cost)),
                *[""] * 3,
                _more_deaths(self.baseline),
            ]
        )
        notes = []
        outside = []
        for row in map(self._row, self):
            if row["refused"]:
                notes.append(f"{row['name']}: {row['refused']}")
                continue
            if not row["feasible"]:
                outside.append(row["name"])
            cells = (
                figure(row["objective"]),
                figure(row["cost"]),
                self.extra(row["name"])["infections"],
            )
            shares = (f"{row[key]:.0%}" for key in ("probability_baseline_better", "money_moved"))
            table.append([row["name"], *map(str, cells), *shares, _more_deaths(self[row["name"]])])
        if outside:
            notes.append(f"Outside the budget or the constraints: {', '.join(outside)}.")
        plans = [self.baseline, *(x for x in self._others.values() if isinstance(x, Outcome))]
        return "\n".join(cautions(plans) + aligned(table) + notes)

    def _row(self, name: str) -> Json:
        other = self._others[name]
        if isinstance(other, Infeasible):
            return {"name": name, "refused": str(other)}
        return {
            "name": name,
            "refused": None,
            "feasible": all(_meets(other, row) for row in self._rows),
            "extra": as_json(self.extra(name)),
            "probability_baseline_better": self.baseline.solved.chance_to_beat(other.solved),
            "money_moved": float(np.abs(_shares(other) - _shares(self.baseline)).sum() / 2),
            **other.to_dict(paths=False),
        }


def _shares(outcome: Outcome) -> np.ndarray:
    spending = np.array(list(outcome.spending.values()))
    return spending / (spending.sum() or 1.0)


def _meets(outcome: Outcome, row: LinearConstraint) -> bool:
    if row.excess(outcome.solved.expected) > TOLERANCE:
        return False
    return not (row.held_out and _more_deaths(outcome))


def _more_deaths(outcome: Outcome) -> str:
    losers = [group for group, rises in outcome.worse_off.items() if "deaths" in rises]
    return ", ".join(words(group).lower() for group in losers)
