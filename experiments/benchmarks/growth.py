"""What ten times the work costs, what more regions cost to compile, and a long sweep's memory."""

import tempfile
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import hivjax
from experiments.benchmarks import common
from experiments.benchmarks.common import RANGES, YEARS
from hivjax.models import TwoSexART
from hivjax.scenarios import LatinHypercube

MODEL = hivjax.load_model("two-sex-art")


def members(count: int) -> hivjax.Ensemble:
    spread = np.exp(np.random.default_rng(0).normal(0, 0.15, count))
    return hivjax.Ensemble.of(MODEL, {"progression_rate": 0.04 * spread})


def tenfold(device: str) -> None:
    def sweep(subject: object, scenarios: int, years: float = YEARS) -> Callable[[], object]:
        design = LatinHypercube(RANGES, scenarios)
        return partial(hivjax.sweep, subject, design, years, device=device)

    def plan(draws: int) -> Callable[[], object]:
        return partial(hivjax.optimize, members(draws), years=20, budget=30e6, draws=draws)

    pairs = {
        "Sweep, 50,000 scenarios": (sweep(MODEL, 50_000), sweep(MODEL, 500_000)),
        "Sweep, 100 years": (sweep(MODEL, 32_768), sweep(MODEL, 32_768, 10 * YEARS)),
        "Sweep, 100 draws": (sweep(members(100), 500), sweep(members(1000), 500)),
        "Optimiser, 32 draws": (plan(32), plan(320)),
    }
    rows = []
    for name, pair in pairs.items():
        timers = {str(i): partial(common.seconds, work) for i, work in enumerate(pair)}
        usual, large = common.fastest(timers, 3).values()  # The first round compiles.
        rows.append([name, f"{usual:.2f}", f"{large:.2f}", f"{large / usual:.1f}"])
    common.print_table(["Usual size", "Seconds", "At ten times the size", "Ratio"], rows)


def regions() -> None:
    rows = []
    for count in (3, 2, 20, 150):  # The first pays for what any first compilation does.
        shares = {"infected_share": 0.1, "treated_share": 0.05}
        names = tuple(f"region{i}" for i in range(count))
        model = TwoSexART(regions=names, contacts=60, population=1e5, **shares)

        def run(model: hivjax.Model = model) -> None:
            jax.block_until_ready(hivjax.simulate(model, YEARS))

        first = common.seconds(run)
        again = common.seconds(run)
        rows.append([count, f"{first - again:.1f}", f"{again:.3f}"])
    common.print_table(["Regions", "Compiling `simulate`, s", "Running, s"], rows[1:])


def memory(device: str) -> None:
    ranges = [f"--range={name}={low},{high}" for name, (low, high) in RANGES.items()]
    rows = []
    for count in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            flags = f"--samples={count}", f"--years={YEARS}", f"--device={device}"
            out = f"--out={folder}/out.parquet"
            rows.append(
                [f"{count:,}", *common.command("sweep", "two-sex-art", *ranges, *flags, out)]
            )
    common.print_table(["`hivjax sweep` to Parquet", "Seconds", "Peak memory, GB"], rows)


def main() -> None:
    device = common.arguments(__doc__).parse_args().device
    memory(device)
    common.begin(device)
    tenfold(device)
    regions()


if __name__ == "__main__":
    main()
