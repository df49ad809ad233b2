"""Uganda's funding plan beside SLSQP, Optima's stochastic descent and Adam, on the same solve."""

import warnings
from functools import partial

import hivjax
from calibration.funding.rivals import Search
from experiments.benchmarks import common

BUDGET = 0.7
MAX_YEARS = 50
MAX_PROGRAMMES = 64
PATIENCE = 10
ADAM_STEPS = 300
# A plan is of equal quality if it has all but this share of our gain over the rival's start.
EQUAL = 0.005


def largest(run: hivjax.Run) -> None:
    """The most years and programmes that a study may have. The new ones are PrEP at other costs."""
    programmes = run.planner().settings["programmes"]
    more = {}
    for at in range(MAX_PROGRAMMES - len(programmes)):
        age = 15 + 5 * (at // 2 % 7)
        people = f"{('women', 'men')[at % 2]}.{age}-{age + 4}"
        more[f"prep_{at}"] = {"service": "prep", "groups": [people], "coverage": 0, "effect": 0.7}
        more[f"prep_{at}"]["unit_cost"] = 2 + at / 2
    planner = run.planner(years=MAX_YEARS, budget=BUDGET, programmes=more)
    preparing = common.seconds(lambda: planner.pro_rata())
    searching = common.seconds(planner.solve)
    print(f"{MAX_YEARS * MAX_PROGRAMMES} controls: {preparing:.0f} s to compile and prepare, and")
    print(f"{searching:.0f} s to plan. {planner.solve().evidence}")


def main() -> None:
    parser = common.arguments(__doc__, device=False)
    parser.add_argument("run", help="a finished run of Uganda")
    parser.add_argument("--largest", action="store_true", help="time the largest plan alone")
    parser.add_argument("--rivals", action="store_true", help="also the descent and Adam")
    given = parser.parse_args()
    warnings.simplefilter("ignore", hivjax.HivjaxWarning)
    run = hivjax.open_run(given.run)
    if given.largest:
        largest(run)
        return
    planner = run.planner()
    planner.replace(budget=0.9).solve()  # So that nothing is compiled while it is timed.
    seconds = {
        name: common.seconds(partial(planner.replace(budget=BUDGET).solve, optimiser=name))
        for name in ("optax", "slsqp")
    }
    common.print_table(["One plan", "Seconds"], ([k, f"{s:.1f}"] for k, s in seconds.items()))
    if not given.rivals:
        return

    asked = planner.replace(budget=BUDGET)
    descent = Search(asked)
    best = descent.ours
    adam = Search(asked)
    descent.by_descent(maxtime=PATIENCE * seconds["optax"])
    adam.by_adam(ADAM_STEPS)
    rows = []
    for name, search in (("Stochastic descent", descent), (f"Adam, {ADAM_STEPS} steps", adam)):
        gain = search.trace[0][1] - best
        there = [f"{at:.0f}" for at, value in search.trace if value - best <= EQUAL * gain]
        gap = f"{(search.best - best) / gain:.1%}"
        rows.append([name, there[0] if there else "Never", f"{search.trace[-1][0]:.0f}", gap])
    print(f"\n{(descent.feasible.high > descent.feasible.low).sum()} controls")
    common.print_table(["Rival", "Seconds to equal quality", "To its best", "Gap there"], rows)


if __name__ == "__main__":
    main()
