"""The best plan as a table."""

from typing import Any

import numpy as np
import pandas as pd


def controls(plan: dict[str, Any], status_quo: dict[str, Any] | None = None) -> pd.DataFrame:
    """A row for each period and control of a stored plan, beside the status quo."""
    status_quo = status_quo or plan["status_quo"]
    names, periods = plan["controls"], plan["periods"]

    def rates(outcome: dict[str, Any]) -> np.ndarray:
        count = len(outcome["periods"])
        rows = np.hstack([np.reshape(values, (count, -1)) for values in outcome["plan"].values()])
        return np.broadcast_to(rows, (len(periods), len(names))).ravel()

    def coverage(outcome: dict[str, Any]) -> list[float | None]:
        found = {k.partition(".")[2]: v["mean"] for k, v in outcome["final_coverage"].items()}
        groups = (name.partition(".")[2] for name in names)
        return [found.get(group) if group else None for group in groups] * len(periods)

    return pd.DataFrame(
        {
            "period": np.repeat(periods, len(names)),
            "control": names * len(periods),
            "group": [name.partition(".")[2] for name in names] * len(periods),
            "rate": rates(plan),
            "status_quo_rate": rates(status_quo),
            "final_coverage": coverage(plan),
            "status_quo_final_coverage": coverage(status_quo),
        }
    )
