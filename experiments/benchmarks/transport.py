"""What the transport map's couplings gain alone: NUTS on Uganda, with and without them.

Both samplers start from Laplace's approximation and learn a dense metric. Each takes a fixed number
of draws, whose cost is then scaled to an effective sample size of 400. Fitting the couplings, the
warm-up and any restarts count in full, and compiling does not.
"""

import time
from functools import partial
from typing import Any

import numpy as np

from experiments.benchmarks import common
from hivjax import Study
from hivjax.inference.diagnostics import MIN_ESS, mixing
from hivjax.inference.laplace import Affine, EnergyAndGradient, find_modes
from hivjax.inference.log_posterior import LogPosterior, energy_and_gradient
from hivjax.inference.nuts import Chains
from hivjax.inference.transport import TransportMap, fit_transport

CHAINS = 4
WARMUP = 150


def counted(counts: list[int], density: LogPosterior, transport: TransportMap) -> EnergyAndGradient:
    function = energy_and_gradient(density, transport)

    def counting(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts.append(z.size // density.size)
        return function(z)

    return counting


def one_run(
    density: LogPosterior, mode: Affine, couplings: bool, draws: int, seed: int
) -> list[Any]:
    """The least ESS, steps a draw and divergences; then gradients and CPU seconds to `MIN_ESS`."""
    rng = np.random.default_rng(seed)
    counts = []
    transport = TransportMap.identity(density.size)._replace(laplace=mode)
    if not couplings:
        transport = transport._replace(couplings=())
    if seed == 0:  # Compile before the clock starts.
        Chains(density, transport, CHAINS, rng).warm_up(1)
    started = time.process_time()
    if couplings:
        transport = fit_transport(partial(counted, counts, density), mode, rng)
    mapped = time.process_time()
    chains = Chains(density, transport, CHAINS, rng)
    chains.warm_up(WARMUP)
    kept = chains.sample(draws)
    seconds_each = (time.process_time() - mapped) / chains.gradients
    ess = mixing(chains.transport(kept.z))["ess_bulk"].min()
    needed = chains.gradients + kept.n_steps.sum() * (MIN_ESS / ess - 1)
    cost = needed + sum(counts), needed * seconds_each + mapped - started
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
    mode = find_modes(density.energy(), prior_draws)[0].laplace
    rows = []
    for seed in range(given.seeds):
        for couplings in (True, False):
            found = one_run(density, mode, couplings, given.draws, seed)
            rows.append([seed, "With" if couplings else "Without", *(f"{x:,.0f}" for x in found)])
    header = "Least ESS", "Steps a draw", "Divergences", "Gradients to ESS 400", "CPU seconds"
    common.print_table(["Seed", "Couplings", *header], rows)


if __name__ == "__main__":
    main()
