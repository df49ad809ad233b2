"""The expected value of perfect information: what knowing the true parameters would be worth."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from hivjax.allocation.course import objective_by_draw
from hivjax.allocation.objective import tail_mean
from hivjax.allocation.outcome import Allocation, figure
from hivjax.allocation.planner import Case, Planner
from hivjax.allocation.question import Evidence
from hivjax.errors import InputError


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

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        worth = "" if self.money is None else f", worth {figure(self.money)} at the margin"
        return (
            f"Perfect information would lower the objective by {figure(self.value)} "
            f"({figure(self.lower)} to {figure(self.upper)}), or {self.share:.2%}{worth}.\n"
            f"{self.evidence}."
        )


def value_of_information(planner: Planner, case: Case, optimum: Allocation) -> InformationValue:
    """Plan anew for each of as many held-out draws as the optimiser had."""
    engine, layout = planner.engine, planner.layout
    count, size = engine.draws, len(engine.members)
    if count < 2 or size < 2 * count:
        raise InputError(
            "The value of information needs an ensemble, such as a calibrated run's draws, with "
            "at least two for the optimiser and as many held out."
        )
    engine = engine.reordered(np.roll(np.arange(size), -count))
    before = optimum._courses[:count]
    # Move each limit so that the plan has exactly the room on these draws that it had on its own.
    limits = [
        limit._replace(
            bound=limit.bound
            + limit.scale * (limit.excess(before.mean(axis=0)) - limit.excess(optimum._expected))
        )
        for limit in planner.limits(case)
    ]
    plans = [optimum._rates]
    question = replace(
        planner.question(case, limits, [*plans, planner.between(0.5)], plans),
        ties=np.arange(count * optimum._rates.size).reshape(count, *layout.shape),
    )
    (answer,) = engine.solve([question], "Valuing information")
    after = answer.courses[:count]
    old, new = (objective_by_draw(layout, case.prices, courses) for courses in (before, after))
    objective = tail_mean(old, question.tail)
    value = max(0.0, objective - tail_mean(new, question.tail))
    # Money that only moves between draws is no gain, so charge for it before taking the spread.
    used = [
        [lim.excess(b) - lim.excess(a) for lim in limits]
        for b, a in zip(before, after, strict=True)
    ]
    gains = old - new + new.mean() * np.reshape(used, (count, -1)) @ answer.multipliers
    error = 1.96 * float(gains.std(ddof=1)) / count**0.5
    money = None if optimum.marginal_cost is None else value * optimum.marginal_cost
    share = value / objective if objective else 0.0
    return InformationValue(
        value, max(0.0, value - error), value + error, share, money, count, answer.evidence
    )
