"""Plans beside those of SLSQP and of Optima's stochastic descent, at 30% to 200% of today."""

import pandas as pd

from calibration.funding.common import OUT, UNPROTECTED, planner
from calibration.funding.rivals import Search
from hivjax.funding import Planner

COUNTRIES = ("Uganda", "Malawi", "South Africa")
# With ART protected, the deepest cuts leave nothing to choose. So those are tried without.
BUDGETS = {False: (0.3, 0.5), True: (0.3, 0.7, 1.0, 1.4, 2.0)}
DRAWS = 16
EVALUATIONS = 500
ITERATIONS = 40


def main() -> None:
    rows = []
    for country in COUNTRIES:
        for protected, budgets in BUDGETS.items():
            lifted = {} if protected else UNPROTECTED
            for budget in budgets:
                asked = planner(country).replace(budget=budget, draws=DRAWS, programmes=lifted)
                rows.append({"country": country, "protected": protected, "budget": budget})
                rows[-1] |= _compared(asked)
                print(rows[-1], flush=True)
    OUT.table("optimality", pd.DataFrame(rows).round(4))


def _compared(asked: Planner) -> dict[str, object]:
    """A gap is the per cent by which a rival gains more over `protected_pro_rata` than ours."""
    plan = asked.solve()
    found = {
        "converged": plan.evidence.converged,
        "held_out_objective": -plan.averted["objective"].mean,
        "held_out_gain": plan.compared_with(plan.protected_pro_rata)["averted"]["objective"][
            "mean"
        ],
    }
    if not plan.evidence.iterations:
        return found
    slsqp = Search(asked)
    descent = Search(asked)
    for start in (slsqp.random_plan(0), plan._spending):
        slsqp.by_slsqp(start, ITERATIONS)
    descent.by_descent(maxiters=EVALUATIONS)
    gain = slsqp.protected_pro_rata - plan.objective
    rivals = {"slsqp_gap": slsqp, "descent_gap": descent}
    return found | {
        name: 100 * (plan.objective - each.best) / abs(gain)
        for name, each in rivals.items()
        if each.trace
    }
