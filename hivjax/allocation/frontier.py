"""The best outcome at each of many budgets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hivjax.allocation.budget import Caps
from hivjax.allocation.outcome import Allocation, aligned, figure
from hivjax.allocation.planner import Case, Planner, granted

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LABEL = "Tracing the frontier"


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """An allocation for each budget, from the smallest up.

    Attributes:
        chosen: Where the problem's own budget stands among the points, if it does.
    """

    points: tuple[Allocation, ...]
    chosen: int | None

    def to_dict(self) -> dict[str, Any]:
        points = [
            point.to_dict(paths=False) | extras
            for point, extras in zip(self.points, self._extras(), strict=True)
        ]
        status_quo = self.points[0].status_quo.to_dict(paths=False)
        return {"points": points, "chosen": self.chosen, "status_quo": status_quo}

    def to_pandas(self) -> pd.DataFrame:
        """A row for each budget."""
        import pandas as pd

        return pd.DataFrame(self._rows())

    def plot(self) -> Figure:
        """Infections, the marginal cost and the division of the money against the budget."""
        from hivjax.allocation import figures

        return figures.frontier(self.to_dict())

    def __repr__(self) -> str:
        rows = self._rows()
        table = [[key.replace("_", " ") for key in rows[0]]]
        table += [[figure(value) for value in row.values()] for row in rows]
        return "\n".join(aligned(table))

    def _rows(self) -> list[dict[str, Any]]:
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
            spent = Caps.spent_by(point._layout, point.status_quo._expected)
            usual = point._caps.counting(spent)
            step = point._beyond(before)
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


def useful_budgets(planner: Planner, case: Case, count: int) -> list[float]:
    """Even steps from the least possible to the most that can be used, one being the case's."""
    least = granted(planner.cheapest([case])[0])
    unlimited = replace(case, caps=Caps.unlimited(planner.layout))
    best = granted(planner.optima([unlimited], [least._rates], _LABEL, starts=2)[0])
    low, high = (
        case.caps.needed_for(Caps.spent_by(planner.layout, end._expected)) for end in (least, best)
    )
    own = case.caps.amount
    high = max(high, low, own or 0.0)
    # At the very least, no rate is free to move and so there is no marginal cost.
    amounts = np.linspace(low + 0.002 * (high - low), high, count)
    if own is not None and own >= low:
        amounts[np.argmin(np.abs(amounts - own))] = own
    return sorted(set(amounts.tolist()))


def trace(
    planner: Planner, case: Case, amounts: Sequence[float], optimum: Allocation | None
) -> Frontier:
    """Solve every budget as one batch. `optimum` is the answer at the case's own budget."""
    own = case.caps.amount if optimum else None
    chosen = next((i for i, x in enumerate(amounts) if own and abs(x / own - 1) < 1e-12), None)
    cases = [replace(case, caps=case.caps.resized(amount)) for amount in amounts]
    others = [one for i, one in enumerate(cases) if i != chosen]
    hints = [optimum._rates] if optimum else []
    points = list(map(granted, planner.optima(others, hints, _LABEL, starts=3)))
    if optimum and chosen is not None:
        points.insert(chosen, optimum)
    # A plan for less money is also a plan for more, so a worse point was a local minimum.
    for i in range(1, len(points)):
        if points[i].objective > points[i - 1].objective:
            points[i] = granted(planner.optima([cases[i]], [points[i - 1]._rates], _LABEL, 1)[0])
    return Frontier(tuple(points), chosen)
