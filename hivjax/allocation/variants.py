"""Other unit costs that a planner could as well have assumed."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hivjax.allocation.costs import Cost
from hivjax.allocation.rules import families
from hivjax.core import Programme


def usual_variants(
    costs: Mapping[Programme, Cost], groups: tuple[str, ...]
) -> dict[str, dict[str, Cost]]:
    """Unit costs by programme, under a label for each change to an assumed figure."""
    given = {programme.name: cost for programme, cost in costs.items()}
    variants: dict[str, dict[str, Cost]] = {}
    for name, cost in given.items():
        per_year, per_start, _ = cost.table(groups)
        changes = {}
        for words, factor in (("half", 0.5), ("twice", 2.0)):
            if cost.source is None:
                changes[f"costs {words} as much"] = cost.times(factor, groups)
            if per_year.any() and per_start.any():
                dearer = replace(cost, per_start=(factor * per_start).tolist(), source=None)
                changes[f"starts cost {words} as much"] = dearer
        if cost.ceiling is not None:
            changes["starts get no dearer"] = replace(cost, ceiling=None, source=None)
        for family, members in families(groups).items():
            if family in ("men", "rural"):
                factors = np.where(np.isin(groups, members), 1.5, 1.0)
                changes[f"costs 50% more for {family}"] = cost.times(factors, groups)
        variants |= {f"{name} {words}": given | {name: new} for words, new in changes.items()}
    return variants
