"""Spending plans side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hivjax.allocation import Outcome


def plan_table(plans: Mapping[str, Outcome]) -> pd.DataFrame:
    """A row for each plan: its rates, its discounted cost, and the infections and deaths."""
    return pd.DataFrame(
        {
            "plan": label,
            **{name: " ".join(f"{x:.3f}" for x in np.ravel(v)) for name, v in plan.plan.items()},
            **{name: round(plan.held_out[name].mean) for name in ("cost", "infections", "deaths")},
        }
        for label, plan in plans.items()
    )
