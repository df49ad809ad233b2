"""What the transport map's couplings gain alone: NUTS on Uganda, with and without them.

Both samplers start from Laplace's approximation and learn a dense metric. Each takes a fixed number
of draws, whose cost is then scaled to an effective sample size of 400. The warm-up and any
restarts count in full, and compiling does not. The seconds also hold the fitting of the couplings.
"""

import time
from typing import Any

import numpy as np

from experiments.benchmarks import common
from hivjax import Study
from hivjax.inference.approximations import ByGradients, chains_in_a_flow
from hivjax.inference.diagnostics import MIN_ESS, mixing
from hivjax.inference.laplace import Affine, Mode, find_modes
from hivjax.inference.log_posterior import LogPosterior
from hivjax.inference.nuts import Chains
from hivjax.inference.transport import TransportMap

CHAINS = 4
WARMUP = 150


def one_run(
    density: LogPosterior, mode: Mode, prior_draws: np.ndarray, flow: bool, draws: int, seed: int
) -> list[Any]:
    """The least ESS, steps a draw and divergences; then gradients and CPU seconds to `MIN_ESS`."""
    rng = np.random.default_rng(seed)

    def begun() -> Chains:
        if flow:
            return chains_in_a_flow(ByGradients(), density, mode, prior_draws, CHAINS, rng)
        affine = TransportMap(Affine.identity(density.size), (), mode.laplace)
        return Chains(density, affine, CHAINS, rng)

    if seed == 0:  # Compile before the clock starts.
        begun().warm_up(1)
    started = time.process_time()
    chains = begun()
    mapped = time.process_time()
    chains.warm_up(WARMUP)
    kept = chains.sample(draws)
    seconds_each = (time.process_time() - mapped) / chains.gradients
    ess = mixing(chains.transport(kept.z))["ess_bulk"].min()
    needed = chains.gradients + kept.n_steps.sum() * (MIN_ESS / ess - 1)
    cost = needed, needed * seconds_each + mapped - started
    return [ess, kept.n_steps.mean(), kept.diverging.sum(), *cost]


def main() -> None:
    parser = common.arguments(__doc__, device=False)
    parser.add_argument("--draws", type=int, default=300, help="of each chain")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    common.begin("cpu")
    uganda = Study.read("uganda")
    density = LogPosterior.of(uganda.model, uganda.rows, uganda.priors)
    prior_draws, _ = density.priors.sample(np.random.default_rng(0), 1000)
    mode = find_modes(density.energy(), prior_draws)[0]
    rows = []
    for seed in range(given.seeds):
        for couplings in (True, False):
            found = one_run(density, mode, prior_draws, couplings, given.draws, seed)
            rows.append([seed, "With" if couplings else "Without", *(f"{x:,.0f}" for x in found)])
    header = (
        "Least ESS",
        "Steps a draw",
        "Divergences",
        "Gradients to ESS 400",
        "CPU seconds",
    )
    common.print_table(["Seed", "Couplings", *header], rows)


if __name__ == "__main__":
    main()
