"""Plans beside those of SLSQP and of Optima's stochastic descent, at 30% to 200% of today."""

import pandas as pd

from calibration.funding.common import OUT, UNPROTECTED, planner
from calibration.funding.rivals import Search
from hivjax.funding import Planner
from hivjax.funding.planner import decision_of

COUNTRIES = ("Uganda", "Malawi", "South Africa")
# With ART protected, the deepest cuts leave nothing to choose. So those are tried without.
BUDGETS = {False: (0.3, 0.5), True: (0.3, 0.7, 1.0, 1.4, 2.0)}
DRAWS = 16
EVALUATIONS = 500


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
    decision = decision_of(asked)
    usual = decision.training.outcomes(*decision.usual_spending)
    today = decision.training.outcomes(decision.held_out.today, decision.held_out.treats)
    plan = asked.solve()
    over_usual = plan.compared_with(plan.protected_pro_rata)
    found = {
        "converged": plan.evidence.converged,
        "held_out_objective": -plan.averted["objective"].mean,
        "held_out_gain": over_usual["averted"]["objective"]["mean"],
        "solver_error": 100 * plan.evidence.solver_error,
    }
    if not plan.evidence.iterations:
        return found
    objective = decision.goals.objective
    gain = abs(float(objective(usual) - objective(today)) - plan.objective)
    by_slsqp = asked.solve(optimiser="slsqp")
    descent = Search(asked)
    descent.by_descent(maxiters=EVALUATIONS)
    return found | {
        "slsqp_gap": 100 * (plan.objective - by_slsqp.objective) / gain,
        "descent_gap": 100 * (descent.ours - descent.best) / gain,
    }
