"""numpyro's NUTS on any log density, in the coordinates of a transport map.

One compiled block of transitions serves every chain, the warm-up and the sampling. Between blocks
the chains pool their draws to improve the map, which amounts to a dense mass matrix.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from hivjax.core import Progress, no_progress
from hivjax.core.backend.compile import compiled
from hivjax.core.backend.devices import sharded_map
from hivjax.inference.diagnostics import has_mixed
from hivjax.inference.laplace import Affine
from hivjax.inference.log_posterior import LogDensity, energy_and_gradient, potential
from hivjax.inference.transport import TransportMap

D = TypeVar("D", bound=LogDensity)

BLOCK = 50
MAX_TREE_DEPTH = 9
# Where the number of draws is left open, a chain takes these many, a batch at a time.
BATCH = 100
MIN_DRAWS = 300
MAX_DRAWS = 4000
# Acceptance rates to aim for. A divergence moves on to the next, with shorter steps.
ACCEPTANCE = (0.93, 0.96, 0.98, 0.995)


class Draws(NamedTuple):
    """Arrays of (chain, draw, ...). `z` is in the transport map's coordinates."""

    z: Any
    diverging: Any
    n_steps: Any
    acceptance_rate: Any
    energy: Any

    @classmethod
    def join(cls, blocks: list["Draws"]) -> "Draws":
        return cls(*(np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True)))


class Chains(Generic[D]):
    """Several chains that share one transport map and one step size.

    Attributes:
        refit: Improves the map from some draws: after the first block, and after a divergence.
        refine: From the log density and some draws, one without a fault that would make chains
            diverge, or None. It is asked from the second divergence on.
        restarts: How often sampling began again with shorter steps, after a divergence.
        gradients: How many the transitions have taken, the warm-up's included.
    """

    def __init__(
        self,
        log_density: D,
        transport: TransportMap,
        count: int,
        rng: np.random.Generator,
        refit: Callable[[TransportMap, np.ndarray], TransportMap] | None = None,
        refine: Callable[[D, np.ndarray], D | None] = lambda *_: None,
    ) -> None:
        self.log_density = log_density
        self.transport = transport
        self.rng = rng
        self.refit = refit
        self.refine = refine
        self.acceptance, *self._higher = ACCEPTANCE
        self.step_size = 0.3
        self.restarts = 0
        self.gradients = 0
        self.z = np.array([self._first_point() for _ in range(count)])

    def warm_up(self, draws: int, progress: Progress = no_progress) -> None:
        """Tune the step size in every block, and the metric after all but the last."""
        blocks = -(-draws // BLOCK)
        seen = []
        for block in range(blocks):
            progress("Warming up the chains", block / blocks)
            last = block == blocks - 1
            taken = self._block(self.acceptance if last else 0.8)
            z = taken.z if block or last else self._refitted(taken)
            seen.append(self.transport.metric(z).reshape(-1, z.shape[-1]))
            if not last:
                self._fit_metric(np.concatenate(seen))

    def sample(
        self,
        draws: int | None,
        progress: Progress = no_progress,
        reported: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> Draws:
        """`draws` from each chain, or if that is None, as many as convergence needs.

        Args:
            reported: From points to the numbers whose convergence will be judged.
        """
        while True:
            taken = self._sample_once(draws, progress, reported)
            if not taken.diverging.any() or not self._higher:
                return taken
            refined = None
            if self.restarts:
                refined = self.refine(self.log_density, self.transport(taken.z))
            if refined:
                self.log_density = refined
            else:
                self._refitted(taken)
                self.acceptance = self._higher.pop(0)
                self._block(self.acceptance)
            self.restarts += 1

    def _sample_once(
        self, draws: int | None, progress: Progress, reported: Callable[[np.ndarray], np.ndarray]
    ) -> Draws:
        """It stops at a divergence, unless the steps are already at their shortest."""
        task = "Sampling again with shorter steps" if self.restarts else "Sampling"
        blocks: list[Draws] = []
        goal = draws or MIN_DRAWS
        while (taken := len(blocks) * BLOCK) < goal:
            progress(task, taken / goal)
            blocks.append(self._block())
            if self._higher and blocks[-1].diverging.any():
                return Draws.join(blocks)
            at_open_goal = draws is None and taken + BLOCK == goal < MAX_DRAWS
            if at_open_goal and not has_mixed(reported(self.transport(Draws.join(blocks).z))):
                goal += BATCH
        return Draws(*(rows[:, :goal] for rows in Draws.join(blocks)))

    def _refitted(self, taken: Draws) -> np.ndarray:
        """Refit the map, most of all where draws diverged. Returns them in its new coordinates."""
        if not self.refit:
            return taken.z
        z = taken.z.reshape(-1, self.transport.size)
        old = self.transport
        diverged = np.resize(
            taken.z[taken.diverging], (len(z) // 3 * taken.diverging.any(), old.size)
        )
        self.transport = self.refit(old, np.vstack([z, diverged]))
        self.z = self.transport.inverse(old(self.z))
        return self.transport.inverse(old(z))

    def _fit_metric(self, pooled: np.ndarray) -> None:
        """The draws' covariance, shrunk towards the identity while they are few.

        For n draws by (draw, coordinate) in d coordinates, the covariance has the weight n / (n +
        10 d).
        """
        count, size = pooled.shape
        trust = count / (count + 10 * size)
        covariance = trust * np.atleast_2d(np.cov(pooled.T)) + (1 - trust) * np.eye(size)
        metric = Affine(np.zeros(size), np.linalg.cholesky(covariance))
        self.z = metric.inverse(self.transport.metric(self.z))
        self.transport = self.transport._replace(metric=metric)

    def _first_point(self) -> np.ndarray:
        function = energy_and_gradient(self.log_density, self.transport)
        candidates = self.rng.standard_normal((100, self.transport.size))
        usable = (z for z in candidates if np.isfinite(function(z)[0]))
        return next(usable, np.zeros(self.transport.size))

    def _block(self, acceptance: float = 0.0) -> Draws:
        """`BLOCK` transitions. Given an acceptance rate, they tune the step size to it."""
        block = compiled_block(self.log_density, self.transport, len(self.z))
        starts = ParamInfo(self.z, *energy_and_gradient(self.log_density, self.transport)(self.z))
        seeds = self.rng.integers(2**32, size=(len(self.z), 2), dtype=np.uint32)
        settings = np.array([np.log(self.step_size), acceptance, acceptance > 0])
        draws, log_steps = jax.device_get(block(starts, seeds, settings))
        if acceptance:
            self.step_size = float(np.exp(np.median(log_steps)))
        self.z = draws.z[:, -1]
        self.gradients += int(draws.n_steps.sum())
        return draws


def compiled_block(
    log_density: LogDensity, transport: TransportMap, chains: int
) -> Callable[..., tuple[Draws, Array]]:
    z = np.zeros((chains, transport.size))
    seeds = np.zeros((chains, 2), np.uint32)
    starts = ParamInfo(z, np.zeros(chains), z)
    return compiled(advance, (log_density, transport), starts, seeds, np.zeros(3))


def advance(
    log_density: LogDensity,
    transport: TransportMap,
    starts: ParamInfo,
    seeds: Array,
    settings: Array,
) -> tuple[Draws, Array]:
    """`BLOCK` transitions of each chain, and the log step size that each would go on with."""
    log_step, acceptance, tuning = settings
    begin, transition = hmc(_energy(log_density, transport), algo="NUTS")
    begin_tuning, tune = dual_averaging(gamma=0.2)

    def step(carry: PyTree, _: None) -> tuple[PyTree, Draws]:
        state, averaging, log_step = carry
        sized = state.adapt_state._replace(step_size=jnp.exp(log_step))
        state = transition(state._replace(adapt_state=sized))
        averaging = tune(tuning * (acceptance - state.accept_prob), averaging)
        draw = Draws(state.z, state.diverging, state.num_steps, state.accept_prob, state.energy)
        return (state, averaging, averaging[0]), draw

    def chain(row: tuple[ParamInfo, Array]) -> tuple[Draws, Array]:
        state = begin(
            row[0],
            num_warmup=0,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            trajectory_length=None,
            max_tree_depth=MAX_TREE_DEPTH,
            rng_key=jax.random.wrap_key_data(row[1]),
        )
        carry = state, begin_tuning(log_step), log_step
        (_, averaging, _), draws = jax.lax.scan(step, carry, length=BLOCK)
        return draws, averaging[1]

    return sharded_map(chain, (starts, seeds))


def _energy(log_density: LogDensity, transport: TransportMap) -> Callable[[Array], Array]:
    """The energy, for numpyro to differentiate, with the gradient that is already traced."""
    both = jax.jit(lambda z: potential(log_density, transport, z)[:2], inline=True)
    energy = jax.custom_vjp(lambda z: both(z)[0])
    energy.defvjp(both, lambda gradient, cotangent: (cotangent * gradient,))
    return energy
