"""Where money does most good: costs, objectives, constraints and the optimiser."""

from hivjax.allocation.analyses import Comparison, Frontier, InformationValue
from hivjax.allocation.constraints import (
    Bounds,
    CoverageFloor,
    CoverageGap,
    NoGroupWorseOff,
    Target,
)
from hivjax.allocation.costs import Budget, Cost
from hivjax.allocation.objective import Objective
from hivjax.allocation.problem import Problem, optimize
from hivjax.allocation.results import Allocation, Infeasible, Outcome
from hivjax.comparing import Interval
from hivjax.optim.multistart import Evidence

__all__ = [
    "Allocation",
    "Bounds",
    "Budget",
    "Comparison",
    "Cost",
    "CoverageFloor",
    "CoverageGap",
    "Evidence",
    "Frontier",
    "Infeasible",
    "InformationValue",
    "Interval",
    "NoGroupWorseOff",
    "Objective",
    "Outcome",
    "Problem",
    "Target",
    "optimize",
]
