"""`cascade`: a solve beside diffrax and Spectrum's engine, and a sweep beside Numba."""

import inspect
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from jaxtyping import PyTree
from numba.extending import register_jitable
from scipy.stats import qmc

import hivjax
from calibration import cascade_loops as loops
from experiments.benchmarks import common
from hivjax.core.backend.compile import options_for
from hivjax.core.knots import stopping_at_knots
from hivjax.core.solve import Path as Solution
from hivjax.core.solve import solve
from hivjax.core.solvers import Field, FixedSteps, Solver, subdivide, take_rows

MODEL = hivjax.load_model("cascade")
LEAPFROG_YEARS = 60
SWEEP_YEARS = 50
ROUNDS = 7
CALLS = 10
SCENARIOS = 1024
CHECKED = 64
TOLERANCE = 1e-5
FINEST = 64  # Steps a year in the solve that errors are measured against.
SWEPT = {"beta_mw": MODEL.beta_mw, "beta_wm": MODEL.beta_wm}
SWEPT |= {"tau.women": MODEL.tau[0], "tau.men": MODEL.tau[1]}
OUTPUTS = ("population", "prevalence", "cumulative_infections", "cumulative_hiv_deaths")

for _, function in inspect.getmembers(loops, inspect.isfunction):
    if function.__module__ == loops.__name__ and function is not loops.constants:
        register_jitable(fastmath=True, error_model="numpy")(function)


@numba.njit(fastmath=True, error_model="numpy")
def _one(p: Any, start: float, years: int, steps_a_year: int) -> np.ndarray:
    y = loops.first_state(p)
    h = 1 / steps_a_year
    infections = deaths = 0.0
    trial = y.copy()
    dy = y.copy()
    old = y.ravel()
    new = trial.ravel()
    total = y.copy().ravel()
    change = dy.ravel()
    for step in range(years * steps_a_year):
        for at, weight, following in ((0.0, 1, 0.5), (0.5, 2, 0.5), (0.5, 2, 1.0), (1.0, 1, 0.0)):
            infected, dead = loops.slope(start + (step + at) * h, trial, p, dy)
            infections += weight * h / 6 * infected
            deaths += weight * h / 6 * dead
            for i in range(len(old)):
                total[i] += weight * h / 6 * change[i]
                new[i] = old[i] + following * h * change[i]
        for i in range(len(old)):
            old[i] = new[i] = total[i]
    return np.array([y.sum(), y[:, loops.ACUTE :].sum() / y.sum(), infections, deaths])


@numba.njit(parallel=True)
def _all(scenarios: np.ndarray, start: float, years: int, steps_a_year: int) -> np.ndarray:
    results = np.empty((len(scenarios), 4))
    for row in numba.prange(len(scenarios)):
        results[row] = _one(scenarios[row], start, years, steps_a_year)
    return results


def records(rows: np.ndarray) -> np.ndarray:
    """For each row of `SWEPT`, all the model's numbers as one record."""
    constants = loops.constants(MODEL)
    fields = [(name, value.dtype, value.shape) for name, value in constants.items()]
    table = np.array([tuple(constants.values())], fields).repeat(len(rows))
    table["beta_mw"] = rows[:, 0]
    table["beta_wm"] = rows[:, 1]
    table["tau"] = rows[:, 2:]
    return table


def by_numba(scenarios: np.ndarray, years: int, steps_a_year: int) -> np.ndarray:
    """`OUTPUTS` by classical Runge-Kutta, with the scenarios shared between threads."""
    return _all(scenarios, MODEL.start, years, steps_a_year)


def largest_error(found: Any, truth: np.ndarray) -> float:
    return float(np.abs(np.asarray(found)[: len(truth)] / truth - 1).max())


def timer(work: Callable[[], object]) -> Callable[[], float]:
    return lambda: common.seconds(lambda: [jax.block_until_ready(work()) for _ in range(CALLS)])


@dataclass(frozen=True)
class DiffraxSteps(FixedSteps):
    """The same steps by `diffeqsolve`, with a checkpoint at each, which is its fastest adjoint."""

    def integrate(
        self, field: Field, z0: PyTree, times: np.ndarray, jumps: jax.Array
    ) -> tuple[PyTree, jax.Array]:
        assert not jumps.size
        grid, wanted = subdivide(times, self.step)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, z, _: field(t, z)),
            diffrax.Tsit5(),
            grid[0],
            grid[-1],
            None,
            z0,
            saveat=diffrax.SaveAt(t0=True, steps=True),
            stepsize_controller=diffrax.StepTo(grid),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=len(grid)),
            max_steps=len(grid) - 1,
            throw=False,
        )
        return take_rows(solution.ys, wanted), jnp.array(True)


def solve_and_gradient(leapfrog_inputs: Path | None) -> None:
    fitted = {name: getattr(MODEL, name) for name in MODEL.priors() if name in MODEL.parameters()}
    times = MODEL.start + np.arange(LEAPFROG_YEARS + 1.0)

    def yearly(solver: Solver, values: dict[str, jax.Array], model: hivjax.Model) -> Solution:
        return solve(model.replace(values), times, solver)

    def people_with_hiv(solver: Solver, *arguments: PyTree) -> jax.Array:
        states = yearly(solver, *arguments).states
        return jnp.log(sum(states[k].reshape(len(times), -1).sum(1) for k in MODEL.infected)).sum()

    def called(function: Callable[..., PyTree]) -> Callable[[], PyTree]:
        return partial(jax.jit(function, compiler_options=options_for("cpu")), *arguments)

    arguments = jax.device_put((fitted, MODEL))
    size = sum(np.size(value) for value in fitted.values())
    works = {}
    for name, kind in (("hivjax", FixedSteps), ("`diffeqsolve`", DiffraxSteps)):
        solver = stopping_at_knots(kind(), MODEL, fitted)
        gradient = jax.value_and_grad(partial(people_with_hiv, solver))
        works[f"{name}, one solve"] = called(partial(yearly, solver))
        works[f"{name}, its gradient in {size} parameters"] = called(gradient)
    ours, _, theirs, _ = works.values()
    if leapfrog_inputs:
        import leapfrog_py

        inputs = leapfrog_py.read_h5_file(str(leapfrog_inputs))
        coarse = "HivCoarseAgeStratification"
        works["leapfrog, coarse ages"] = partial(leapfrog_py.run_model, inputs, coarse)
    first = {name: common.seconds(work) for name, work in works.items()}
    best = common.fastest({name: timer(work) for name, work in works.items()}, ROUNDS)
    common.print_table(
        ["Work", "Milliseconds", "In hivjax's solves", "Compiling, s"],
        (
            [
                name,
                f"{1e3 * s / CALLS:.2f}",
                f"{s / best[next(iter(works))]:.1f}",
                f"{first[name]:.0f}",
            ]
            for name, s in best.items()
        ),
    )
    truth = by_numba(records(np.array([[*SWEPT.values()]])), LEAPFROG_YEARS, FINEST)
    errors = [f"{largest_error([final_outputs(work())], truth):.0e}" for work in (ours, theirs)]
    print(f"\n{LEAPFROG_YEARS} years. The two solves' largest errors are {' and '.join(errors)}.")


def final_outputs(path: Solution) -> list[float]:
    people, infected = (
        sum(path.states[name][-1].sum() for name in names)
        for names in (MODEL.compartments, MODEL.infected)
    )
    return [people, infected / people, *(path.totals[name][-1].sum() for name in OUTPUTS[2:])]


def sweeps(device: str) -> None:
    middle = np.array([*SWEPT.values()])
    rows = qmc.scale(qmc.LatinHypercube(4, rng=0).random(SCENARIOS), 0.7 * middle, 1.3 * middle)
    scenarios = records(rows)
    table = dict(zip(SWEPT, rows.T, strict=True))
    truth = by_numba(scenarios[:CHECKED], SWEEP_YEARS, FINEST)

    def ours() -> np.ndarray:
        swept = hivjax.sweep(MODEL, table, SWEEP_YEARS, outputs=OUTPUTS, device=device)
        return np.stack([swept[name] for name in OUTPUTS], axis=1)

    steps = next(
        steps
        for steps in itertools.count(1)
        if largest_error(by_numba(scenarios[:CHECKED], SWEEP_YEARS, steps), truth) <= TOLERANCE
    )
    works = {
        "hivjax": ours,
        f"Numba RK4, {steps} steps a year, {numba.get_num_threads()} threads": partial(
            by_numba, scenarios, SWEEP_YEARS, steps
        ),
    }
    errors = {name: largest_error(work(), truth) for name, work in works.items()}
    best = common.fastest({name: partial(common.seconds, work) for name, work in works.items()}, 3)
    common.print_table(
        ["Sweep", "Milliseconds a scenario", "Times hivjax's", "Largest error"],
        (
            [name, f"{1e3 * s / SCENARIOS:.2f}", f"{s / best['hivjax']:.2f}", f"{errors[name]:.0e}"]
            for name, s in best.items()
        ),
    )
    print(
        f"\n{SCENARIOS} scenarios of {SWEEP_YEARS} years. Errors are relative, against {FINEST} "
        f"steps a year on {CHECKED} scenarios. Numba has the fewest steps within {TOLERANCE:g}."
    )


def main() -> None:
    parser = common.arguments(__doc__)
    parser.add_argument("--leapfrog", type=Path, help="an HDF5 file of inputs for leapfrog-py")
    parser.add_argument("--only", choices=("solve", "sweep"))
    given = parser.parse_args()
    common.begin(given.device)
    if given.only != "sweep":
        solve_and_gradient(given.leapfrog)
    if given.only != "solve":
        sweeps(given.device)


if __name__ == "__main__":
    main()
