"""Other plans beside one optimum: simple rules, fairer plans, or plans under other costs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hivjax.allocation.constraints import Limit
from hivjax.allocation.engine import TOLERANCE
from hivjax.allocation.outcome import (
    Allocation,
    Infeasible,
    Interval,
    Outcome,
    aligned,
    as_dicts,
    figure,
)
from hivjax.errors import unknown_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Comparison:
    """Named plans, each set against `baseline` draw by draw. `comparison[name]` is that plan."""

    def __init__(
        self,
        baseline: Allocation,
        others: Mapping[str, Outcome | Infeasible],
        limits: Sequence[Limit] = (),
    ) -> None:
        self.baseline, self._others, self._limits = baseline, dict(others), limits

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
        """That plan's objective, cost and harms, less the baseline's."""
        return self[name]._beyond(self.baseline)

    def to_dict(self) -> dict[str, Any]:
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
        from hivjax.allocation import figures

        return figures.comparison(self.to_dict())

    def __repr__(self) -> str:
        table = [["", "objective", "cost", "extra infections", "baseline better", "money moved"]]
        table.append(
            ["baseline", *map(figure, (self.baseline.objective, self.baseline.cost)), *[""] * 3]
        )
        notes, outside = [], []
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
            table.append([row["name"], *map(str, cells), *shares])
        if outside:
            notes.append(f"Outside the budget or the constraints: {', '.join(outside)}.")
        return "\n".join(aligned(table) + notes)

    def _row(self, name: str) -> dict[str, Any]:
        other = self._others[name]
        if isinstance(other, Infeasible):
            return {"name": name, "refused": str(other)}
        return {
            "name": name,
            "refused": None,
            "feasible": all(limit.excess(other._expected) <= TOLERANCE for limit in self._limits),
            "extra": as_dicts(self.extra(name)),
            "probability_baseline_better": self.baseline._chance_to_beat(other),
            "money_moved": float(np.abs(_shares(other) - _shares(self.baseline)).sum() / 2),
            **other.to_dict(paths=False),
        }


def _shares(outcome: Outcome) -> np.ndarray:
    spending = np.array(list(outcome.spending.values()))
    return spending / (spending.sum() or 1.0)
