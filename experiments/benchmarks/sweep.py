"""A sweep of `two-sex-art` over 100 years, beside a SciPy loop, summer2 and Numba."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numba
import numpy as np
from scipy.stats import qmc

import hivjax
from experiments.benchmarks import common
from experiments.benchmarks.baselines import OUTPUTS, by_numba, by_scipy, constants_of
from experiments.benchmarks.common import RANGES, YEARS

TOLERANCE = 1e-5
SCENARIOS = 131_072
ROUNDS = 5
CHECKED = 128
SUMMER = ("summerepi2==1.3.6", "jax==0.4.38")
MODEL = hivjax.load_model("two-sex-art")
CONSTANTS = constants_of(MODEL)

Timed = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From scenarios to the seconds that they took, and their first columns of `OUTPUTS`."""


@dataclass
class Entrant:
    """A way to solve, and on how many scenarios it is timed."""

    name: str
    solve: Timed
    count: int
    first_run: float = 0.0
    error: float = np.inf

    def checked(self, rows: np.ndarray, truth: np.ndarray) -> "Entrant":
        taken, results = self.solve(rows[: self.count])
        self.first_run += taken
        self.error = np.abs(results[: len(truth)] / truth[:, : results.shape[1]] - 1).max()
        return self

    def seconds(self, rows: np.ndarray) -> float:
        return self.solve(rows[: self.count])[0]


def timed(solve: Callable[..., np.ndarray], *settings: object) -> Timed:
    def run(rows: np.ndarray) -> tuple[float, np.ndarray]:
        results = []
        return common.seconds(lambda: results.append(solve(rows, *settings))), results[0]

    return run


def by_hivjax(device: str, outputs: tuple[str, ...] | None, out: Path | None = None) -> Timed:
    """The whole of `hivjax.sweep`: checking the input, solving, checking the error, any writing."""

    def run(rows: np.ndarray) -> tuple[float, np.ndarray]:
        table = dict(zip(RANGES, rows.T, strict=True))
        results = []
        call = partial(hivjax.sweep, outputs=outputs, device=device, out=out, overwrite=True)
        taken = common.seconds(lambda: results.append(call(MODEL, table, YEARS)))
        return taken, np.stack([results[0][name] for name in OUTPUTS], axis=1)

    return run


@contextmanager
def summer_in(environment: Path) -> Iterator[Callable[[str | None, bool], Timed]]:
    python = environment / "bin" / "python"
    if not python.exists():
        print(f"Installing summer2 in {environment}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *SUMMER], check=True)
    command = [python, "-P", Path(__file__).with_name("summer.py"), str(numba.get_num_threads())]
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    constants = {name: np.asarray(value).tolist() for name, value in CONSTANTS._asdict().items()}
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=clean
    ) as process:

        def run(setup: list[object], rows: np.ndarray) -> tuple[float, np.ndarray]:
            request = {"setup": setup, "rows": rows.tolist()}
            print(json.dumps(request), file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise SystemExit(f"summer2 failed. Remove {environment} to install it again.")
            taken, prevalence = json.loads(answer)
            return taken, np.array(prevalence)[:, None]

        yield lambda method, every_core: partial(run, [constants, YEARS, method, every_core])


def main() -> None:
    parser = common.arguments(__doc__)
    parser.add_argument(
        "--summer", type=Path, default=Path(".venv-summer"), help="its environment, made if absent"
    )
    given = parser.parse_args()
    common.begin(given.device)
    rows = qmc.scale(
        qmc.LatinHypercube(6, rng=0).random(SCENARIOS), *np.array([*RANGES.values()]).T
    )
    truth = by_scipy(rows[:CHECKED], CONSTANTS, YEARS, "DOP853", 1e-12)

    def first_accurate(ladder: Iterable[Entrant]) -> Entrant:
        for entrant in ladder:
            if entrant.checked(rows, truth).error <= TOLERANCE:
                return entrant
        raise SystemExit(f"{entrant.name} has an error of {entrant.error:.1e}, which is too large.")

    def scipy(method: str) -> Iterator[Entrant]:
        for rtol in (1e-5, 3e-6, 1e-6, 3e-7, 1e-7):
            solve = timed(by_scipy, CONSTANTS, YEARS, method, rtol)
            yield Entrant(f"SciPy loop, {method}, rtol {rtol:g}", solve, CHECKED)

    def runge_kutta() -> Iterator[Entrant]:
        compiling = common.seconds(lambda: by_numba(rows[:1], CONSTANTS, YEARS, 1))
        for steps in range(100, 300, 10):
            name = f"Numba RK4, {steps} steps, {numba.get_num_threads()} threads"
            yield Entrant(name, timed(by_numba, CONSTANTS, YEARS, steps), SCENARIOS // 4, compiling)

    with summer_in(given.summer) as summer, tempfile.TemporaryDirectory() as folder:
        ours = partial(by_hivjax, given.device)
        file = Path(folder) / "results.parquet"
        batch = 256 * numba.get_num_threads()
        ladders = [
            [Entrant("hivjax", ours(OUTPUTS), SCENARIOS)],
            [Entrant("hivjax, its nine usual outputs", ours(None), SCENARIOS)],
            [Entrant("hivjax, nine outputs to Parquet", ours(None, file), SCENARIOS)],
            scipy("RK45"),
            scipy("DOP853"),
            [Entrant("summer2, jit and vmap", summer(None, False), batch)],
            [Entrant("summer2, its RK4, a vmap on each core", summer("rk4", True), batch)],
            runge_kutta(),
        ]
        entrants = list(map(first_accurate, ladders))
        best = common.fastest({e.name: partial(e.seconds, rows) for e in entrants}, ROUNDS)
    each = {e.name: best[e.name] / e.count for e in entrants}
    common.print_table(
        ["Solver", "µs a scenario", "Times hivjax's", "Largest error", "Compiling, s", "Scenarios"],
        (
            [
                e.name,
                f"{each[e.name] * 1e6:,.1f}",
                f"{each[e.name] / each['hivjax']:,.1f}",
                f"{e.error:.0e}",
                f"{max(0, e.first_run - best[e.name]):.1f}",
                f"{e.count:,}",
            ]
            for e in entrants
        ),
    )
    print(
        f"\nBest of {ROUNDS} turns. Errors are relative, against DOP853 at rtol 1e-12 on {CHECKED} "
        f"scenarios, in {', '.join(OUTPUTS)} (summer2: prevalence alone). SciPy and Numba have the "
        f"loosest setting that keeps them within {TOLERANCE:g}."
    )


if __name__ == "__main__":
    main()
