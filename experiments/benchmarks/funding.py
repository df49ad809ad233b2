"""Uganda's funding plan beside Optima's stochastic descent and optax's Adam, on the same solve."""

import tempfile
import warnings

import hivjax
from calibration.funding.rivals import Search
from experiments.benchmarks import common

BUDGET = 0.7
PATIENCE = 50
ADAM_STEPS = 300
# A plan is of equal quality if it has all but this share of our gain over the rival's start.
EQUAL = 0.005


def main() -> None:
    parser = common.arguments(__doc__, device=False)
    parser.add_argument(
        "--run", help="a finished run of Uganda, in place of timing the whole study"
    )
    given = parser.parse_args()
    warnings.simplefilter("ignore", hivjax.HivjaxWarning)
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            ["`hivjax run uganda`, cold", *common.command("run", "uganda", f"--out={folder}/a")]
        ]
        if not given.run:
            whole = common.command("run", "--country=Uganda", f"--out={folder}/b")
            rows.append(["`hivjax run --country Uganda`, cold", *whole])
        run = hivjax.open_run(given.run or f"{folder}/b")
        planner = run.planner()
        tenfold = run.planner(draws=320)
    for warmed in (planner, tenfold):
        warmed.replace(budget=BUDGET).pro_rata().to_dict()
    planner.solve()
    ours = common.seconds(lambda: planner.replace(budget=BUDGET).solve())
    more = common.seconds(lambda: tenfold.replace(budget=BUDGET).solve())
    slsqp = common.seconds(lambda: planner.replace(budget=BUDGET).solve(optimiser="slsqp"))
    rows += [["One plan, 32 draws", f"{ours:.1f}", ""], ["By SLSQP", f"{slsqp:.1f}", ""]]
    rows += [["With 320 draws", f"{more:.1f}", ""]]
    common.print_table(["", "Seconds", "Peak memory, GB"], rows)

    asked = planner.replace(budget=BUDGET)
    descent = Search(asked)
    best = descent.ours
    adam = Search(asked)
    descent.by_descent(maxtime=PATIENCE * ours)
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
