"""What each piece that stands in for a library gains alone, on the job that it serves."""

import shutil
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import hivjax
from experiments.benchmarks import common
from hivjax.core.backend import rk_fixed
from hivjax.core.backend.compile import options_for
from hivjax.core.knots import stopping_at_knots
from hivjax.core.solve import solve
from hivjax.core.solvers import solver_named
from hivjax.scenarios import kernel
from hivjax.scenarios.batch import BatchSolver

ROUNDS = 15
DIFFRAX = "`--solver diffrax`"
NATIONAL = hivjax.load_model("national")
THESIS = hivjax.load_model("two-sex-art")


def derived_adjoint(given: rk_fixed.StepInputs, slope: rk_fixed.Slope) -> Any:
    last, (path, _) = rk_fixed._forward(given, slope)
    return last, path


def plain_vmap(function: Callable[..., Any], *columns: Any) -> Any:
    return jax.vmap(function, -1, -1)(*columns)


WITHOUT: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "JAX derives the adjoint": partial(mock.patch, "hivjax.core.solvers.rk_fixed", derived_adjoint),
    "`jax.vmap`": partial(mock.patch, "hivjax.core.solve.vmap_last_axis", plain_vmap),
}


def gradient(
    subject: Any, years: int, free: list[str], solver_name: str = "fixed"
) -> Callable[[], float]:
    """A timer for the gradient of all yearly states, as a fit or a plan needs it."""
    model = getattr(subject, "model", subject)
    solver = stopping_at_knots(solver_named(solver_name), subject, free)
    times = model.start + np.arange(years + 1.0)

    def infected(values: dict[str, Any], subject: Any) -> Any:
        return jnp.log(solve(subject.replace(values), times, solver).states["infected"]).sum()

    arguments = jax.device_put(({name: getattr(model, name) for name in free}, subject))
    code = (
        jax.jit(jax.grad(infected), compiler_options=options_for("cpu")).lower(*arguments).compile()
    )
    return lambda: (
        common.seconds(lambda: jax.block_until_ready([code(*arguments) for _ in range(20)])) / 20
    )


def sweep(model: hivjax.Model, years: int) -> Callable[[], float]:
    """A timer for a block of scenarios, with a compilation of its own."""
    lows, highs = np.array([*common.RANGES.values()]).T
    values = np.random.default_rng(0).uniform(lows, highs, (8192, len(lows))).T
    alone = hivjax.Ensemble.of(model, {"beta_mw": [model.beta_mw]})
    solver = BatchSolver(alone, list(common.RANGES), years)
    solver.over_chunks = jax.jit(
        partial(kernel.over_chunks), static_argnums=(0, 1, 2), compiler_options=options_for("cpu")
    )
    block = partial(solver, values, np.zeros(8192, np.int32))
    block()
    return partial(common.seconds, block)


def solver_parts() -> None:
    draws = hivjax.Ensemble.of(THESIS, {"beta_mw": np.linspace(0.002, 0.005, 32)})
    fitted = ["beta_mw", "beta_wm", "contacts", "behaviour_drift", "tau", "scale_up"]
    fit = partial(gradient, NATIONAL, 42, fitted)
    plan = partial(gradient, draws, 20, ["tau"])
    adjoint, last_axis = WITHOUT
    jobs: dict[str, tuple[Callable[..., Callable[[], float]], list[str]]] = {
        "A fit's gradient: `national`, 42 years": (fit, [adjoint, DIFFRAX]),
        "A plan's gradient: `two-sex-art`, 32 draws, 20 years": (plan, [*WITHOUT, DIFFRAX]),
        "8,192 scenarios of `two-sex-art`, 100 years": (partial(sweep, THESIS, 100), [last_axis]),
        "8,192 scenarios of `national`, 60 years": (partial(sweep, NATIONAL, 60), [last_axis]),
    }
    header = ["As it is", *WITHOUT, DIFFRAX]
    rows = []
    for job, (timer, changes) in jobs.items():
        timers = {header[0]: timer()}
        for name in changes:
            with WITHOUT.get(name, nullcontext)():
                timers[name] = timer("diffrax") if name == DIFFRAX else timer()
        best = common.fastest(timers, ROUNDS)
        rows.append([job, *(f"{1e3 * best[name]:.3g}" if name in best else "" for name in header)])
    common.print_table(["Milliseconds", *header], rows)


def export_cache() -> None:
    """JAX's own cache is warm throughout, and ours is emptied before every second run."""
    with tempfile.TemporaryDirectory() as folder:
        run = partial(
            common.command,
            *("run", "uganda", f"--out={folder}/run", "--overwrite"),
            JAX_COMPILATION_CACHE_DIR=f"{folder}/cache",
        )

        def seconds(keep: bool) -> float:
            shutil.rmtree(Path(folder, "run"), ignore_errors=True)
            if not keep:
                shutil.rmtree(Path(folder, "cache", "programs"), ignore_errors=True)
            return float(run()[0])

        seconds(True)
        best = common.fastest(
            {"With": partial(seconds, True), "Without": partial(seconds, False)}, 2
        )
    common.print_table(["Seconds", *best], [["A second `hivjax run uganda`", *best.values()]])


def main() -> None:
    parser = common.arguments(__doc__, device=False)
    parser.add_argument("--no-cache", action="store_true", help="leave out the cache on disk")
    if not parser.parse_args().no_cache:
        export_cache()
    common.begin("cpu")
    solver_parts()


if __name__ == "__main__":
    main()
