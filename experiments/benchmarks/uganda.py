"""Uganda: the whole command, and its sampler beside diffrax's and numpyro's defaults."""

import tempfile
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import diffrax
import jax
import numpy as np
from numpyro.infer import NUTS

from experiments.benchmarks import common
from hivjax import calibrate
from hivjax.core.backend.devices import sharded_map
from hivjax.core.solvers import Field
from hivjax.inference.diagnostics import mixing
from hivjax.inference.laplace import find_modes
from hivjax.inference.log_posterior import LogPosterior
from hivjax.study.inputs import Study

TURNS = 3


@dataclass(frozen=True)
class Defaults:
    """One adaptive Tsit5 solve with diffrax's default adjoint, at a tolerance of 1e-5."""

    def integrate(self, field: Field, z0: Any, times: np.ndarray, _: Any) -> tuple[Any, Any]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, z, _: field(t, z)),
            diffrax.Tsit5(),
            times[0],
            times[-1],
            None,
            z0,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-5),
            throw=False,
        )
        # Interpolation dips below zero where treatment begins, which must not reject the draw.
        path = jax.tree.map(lambda people: people.clip(0), solution.ys)
        return path, solution.result == diffrax.RESULTS.successful


def by_defaults(uganda: Study, warmup: int, draws: int) -> list[Any]:
    """A chain on each core. It is given the mode, since from the prior it only diverges."""
    density = LogPosterior.of(uganda.model, uganda.rows, {})
    prior_draws, _ = density.priors.sample(np.random.default_rng(0), 1000)
    start = find_modes(density.energy(), prior_draws)[0].laplace.centre
    density = replace(density, solver=Defaults())

    kernel = NUTS(potential_fn=lambda x: -density(x)[0])

    def chain(key: jax.Array) -> Any:
        def step(state: Any, _: None) -> Any:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps, state.diverging)

        return jax.lax.scan(step, kernel.init(key, warmup, start), length=warmup + draws)[1]

    keys = jax.random.split(jax.random.PRNGKey(0), jax.local_device_count())
    found = []
    jitted = jax.jit(lambda keys: sharded_map(chain, keys))
    compiling = common.seconds(lambda: found.append(jitted.lower(keys).compile()))
    taken = common.seconds(lambda: found.extend(jax.device_get(found.pop()(keys))))
    z, steps, diverging = (rows[:, warmup:] for rows in found)
    return [
        z.shape[:2],
        mixing(z)["ess_bulk"].min(),
        steps.mean(),
        diverging.sum(),
        taken,
        compiling,
    ]


def by_hivjax(uganda: Study) -> list[Any]:
    """All of `calibrate`: the mode, the transport map, warm-up, sampling and diagnostics."""
    fits = []
    first, taken = (
        common.seconds(lambda: fits.append(calibrate(uganda.model, uganda.rows))) for _ in range(2)
    )
    found = fits[1].diagnostics
    steps = fits[1].to_xarray()["sample_stats"]["n_steps"].mean()
    shape = found.chains, found.draws
    return [shape, found.min_ess_bulk, float(steps), found.divergences, taken, first - taken]


def whole_commands() -> None:
    """Each turn starts with an empty cache. The work of a fit differs much between seeds."""
    found: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for turn in range(TURNS):
        with tempfile.TemporaryDirectory() as folder:
            runs = {"cold": (), "warm": (), "warm, another seed each turn": (f"--seed={turn + 1}",)}
            for number, (state, flags) in enumerate(runs.items()):
                arguments = "run", "uganda", f"--out={folder}/{number}", *flags
                measured = common.command(*arguments, JAX_COMPILATION_CACHE_DIR=f"{folder}/cache")
                found[f"`hivjax run uganda`, {state}"].append(measured)
        found["`hivjax --help`"].append(common.command("--help"))
    common.print_table(
        ["Command", "Seconds, each turn", "Peak memory, GB"],
        ([name, *map(", ".join, zip(*turns, strict=True))] for name, turns in found.items()),
    )


def main() -> None:
    parser = common.arguments(__doc__, device=False)
    parser.add_argument("--warmup", type=int, default=60, help="of each baseline chain")
    parser.add_argument("--draws", type=int, default=30, help="of each baseline chain")
    given = parser.parse_args()
    whole_commands()
    common.begin("cpu")
    uganda = Study.read("uganda")
    found = {
        "hivjax": by_hivjax(uganda),
        "Defaults": by_defaults(uganda, given.warmup, given.draws),
    }
    header = "Chains × draws", "Least ESS", "Steps a draw", "Divergences", "Seconds", "Compiling, s"
    common.print_table(
        ["Sampler", *header, "ESS a second"],
        (
            [name, f"{chains} × {draws}", *(f"{x:,.0f}" for x in rest), f"{rest[0] / rest[3]:.2f}"]
            for name, ((chains, draws), *rest) in found.items()
        ),
    )


if __name__ == "__main__":
    main()
