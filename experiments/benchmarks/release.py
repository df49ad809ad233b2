"""Uganda's run, and the work that follows it, beside another checkout of hivjax.

git worktree add ../release d0d3720
python -m experiments.benchmarks.release ../release
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

YEARS = 46
SCENARIOS = 16
# So many calls are timed together, and the best of so many turns is kept.
WORKS = {
    "One solve, of 46 years": (10, 9),
    "Its gradient": (10, 9),
    "A sweep of spending: 16 scenarios, 168 draws, 10 years": (1, 3),
    "A move of the budget's slider": (1, 5),
    "One plan for a 30% cut": (1, 1),
}
FIRST_GRADIENT = """
import time, hivjax, jax
model = hivjax.load_model("cascade")
began = time.perf_counter()
jax.grad(lambda tau: hivjax.simulate(model.replace(tau=tau), 50)["prevalence"][-1])(model.tau)
print(time.perf_counter() - began)
"""


def works(folder: str) -> list[Callable[[], object]]:
    """Those of `WORKS`, by whichever hivjax is first on the path, on the run that it made."""
    import hivjax  # isort: skip
    import jax
    import jax.numpy as jnp
    import numpy as np

    from hivjax.app.explorer import Explorer
    from hivjax.app.scenario import Scenario
    from hivjax.core.backend.compile import options_for
    from hivjax.core.knots import stopping_at_knots
    from hivjax.core.solve import solve
    from hivjax.core.solvers import FixedSteps

    warnings.simplefilter("ignore", hivjax.HivjaxWarning)
    model = hivjax.Study.of_country("Uganda").model
    fitted = {name: getattr(model, name) for name in model.priors() if name in model.parameters()}
    solver = stopping_at_knots(FixedSteps(), model, fitted)
    times = model.start + np.arange(YEARS + 1.0)

    def log_people_with_hiv(values: dict[str, jax.Array], model: hivjax.Model) -> jax.Array:
        states = solve(model.replace(values), times, solver).states
        by_year = sum(states[name].reshape(len(times), -1).sum(axis=1) for name in model.infected)
        return jnp.log(by_year).sum()

    def called(function: Callable[..., object]) -> Callable[[], object]:
        jitted = jax.jit(function, compiler_options=options_for("cpu"))
        return lambda: jax.block_until_ready(jitted(*arguments))

    arguments = jax.device_put((fitted, model))
    run = hivjax.open_run(folder)
    planner = run.planner()
    explorer = Explorer(run)
    # Each call has other figures, so that no answer is remembered.
    rng = np.random.default_rng(0)
    return [
        called(log_people_with_hiv),
        called(jax.grad(log_people_with_hiv)),
        lambda: planner.sweep({"relative_spending.testing": rng.uniform(0, 2, SCENARIOS)}),
        lambda: explorer.outcome(Scenario(since=2027, budget=rng.uniform(0.7, 1))),
        lambda: planner.replace(budget=0.7 + 1e-6 * rng.random()).solve(),
    ]


def work(folder: str) -> None:
    """Compile, and then print the seconds of each work that is named on standard input."""
    calls = dict(zip(WORKS, works(folder), strict=True))
    for call in calls.values():
        call()
    print("ready", flush=True)
    for name in map(str.strip, sys.stdin):
        count = WORKS[name][0]
        started = time.perf_counter()
        for _ in range(count):
            calls[name]()
        print((time.perf_counter() - started) / count, flush=True)


def timed(worker: subprocess.Popen[str], name: str) -> float:
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main() -> None:
    from experiments.benchmarks import common

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("--keep", type=Path, help="a folder for the runs, to go on from later")
    given = parser.parse_args()
    checkouts = {"other": given.other.resolve(), "ours": Path(__file__).parents[2]}
    rows = []

    def add(name: str, theirs: float, ours: float) -> None:
        rows.append([name, f"{theirs:.3g}", f"{ours:.3g}", f"{ours / theirs:.2f}"])
        print(*rows[-1], sep="; ", file=sys.stderr, flush=True)

    with ExitStack() as stack:
        folder = given.keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        environments = {
            label: {
                "PYTHONPATH": str(checkout),
                "PYTHONSAFEPATH": "1",
                "JAX_COMPILATION_CACHE_DIR": str(folder / f"{label}-cache"),
            }
            for label, checkout in checkouts.items()
        }
        if not (folder / "ours" / "summary.json").exists():
            seconds, memory = zip(
                *(
                    common.command("run", "--country=Uganda", f"--out={folder / label}", **each)
                    for label, each in environments.items()
                ),
                strict=True,
            )
            add("A cold `hivjax run --country Uganda`", *map(float, seconds))
            add("Its peak memory, GB", *map(float, memory))

        uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        first = (
            subprocess.check_output([sys.executable, "-c", FIRST_GRADIENT], env=uncached | each)
            for each in environments.values()
        )
        add("A first `jax.grad` of `simulate`", *map(float, first))

        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = {}
        for label, each in environments.items():
            command = [sys.executable, __file__, "--work", str(folder / label)]
            process = subprocess.Popen(command, env=os.environ | each, **pipes)
            workers[label] = stack.enter_context(process)
        for worker in workers.values():
            worker.stdout.readline()
        for name, (_, turns) in WORKS.items():
            timers = {label: partial(timed, worker, name) for label, worker in workers.items()}
            add(name, *common.fastest(timers, turns).values())
    common.print_table(["Seconds", given.other.name, "Ours", "Ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        work(sys.argv[2])
    else:
        main()
