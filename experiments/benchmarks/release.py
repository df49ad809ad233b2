"""A solve of Uganda's model and its gradient, beside those of another checkout of hivjax.

git worktree add ../release d0d3720
python -m experiments.benchmarks.release ../release
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

YEARS = 46
ROUNDS = 9
CALLS = 10
WORKS = ("solve", "gradient")


def compiled_works() -> dict[str, Callable[[], object]]:
    """Of whichever hivjax is first on the path. Both take yearly steps, as a fit does."""
    import hivjax  # isort: skip
    import jax
    import jax.numpy as jnp
    import numpy as np

    from hivjax.core.backend.compile import options_for
    from hivjax.core.knots import stopping_at_knots
    from hivjax.core.solve import solve
    from hivjax.core.solvers import FixedSteps

    model = hivjax.Study.of_country("Uganda").model
    fitted = {name: getattr(model, name) for name in model.priors() if name in model.parameters()}
    solver = stopping_at_knots(FixedSteps(), model, fitted)
    times = model.start + np.arange(YEARS + 1.0)

    def log_people_with_hiv(values: dict[str, jax.Array], model: hivjax.Model) -> jax.Array:
        states = solve(model.replace(values), times, solver).states
        by_year = sum(states[name].reshape(len(times), -1).sum(axis=1) for name in model.infected)
        return jnp.log(by_year).sum()

    functions = log_people_with_hiv, jax.grad(log_people_with_hiv)
    arguments = jax.device_put((fitted, model))
    jitted = [jax.jit(function, compiler_options=options_for("cpu")) for function in functions]
    return {
        name: lambda function=function: jax.block_until_ready(function(*arguments))
        for name, function in zip(WORKS, jitted, strict=True)
    }


def work() -> None:
    """Compile, and then print the seconds of each work that is named on standard input."""
    works = compiled_works()
    for call in works.values():
        call()
    print("ready", flush=True)
    for line in sys.stdin:
        started = time.perf_counter()
        for _ in range(CALLS):
            works[line.strip()]()
        print((time.perf_counter() - started) / CALLS, flush=True)


def timed(worker: subprocess.Popen[str], name: str) -> float:
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main(other: Path) -> None:
    from experiments.benchmarks import common

    with ExitStack() as stack:
        workers = {}
        for label, checkout in (("other", other), ("ours", Path(__file__).parents[2])):
            environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            command = [sys.executable, "-P", __file__, "--work"]
            workers[label] = stack.enter_context(
                subprocess.Popen(command, env=environment, **pipes)
            )
        for worker in workers.values():
            worker.stdout.readline()
        timers = {
            f"{label} {name}": partial(timed, worker, name)
            for name in WORKS
            for label, worker in workers.items()
        }
        best = common.fastest(timers, ROUNDS)
    rows = []
    for name in WORKS:
        theirs = best[f"other {name}"]
        ours = best[f"ours {name}"]
        rows.append([name, f"{1e3 * theirs:.1f}", f"{1e3 * ours:.1f}", f"{ours / theirs:.2f}"])
    common.print_table(["Work", f"{other.name}, ms", "Ours, ms", "Ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1:] == ["--work"]:
        work()
    elif len(sys.argv) == 2:
        main(Path(sys.argv[1]))
    else:
        sys.exit(__doc__)
