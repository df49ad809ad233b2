"""numpyro's NUTS, run in coordinates that make the posterior nearly round.

One compiled block of transitions serves every chain, the warm-up and the sampling. Between blocks
the chains pool their draws to improve the coordinates, which is a dense mass matrix learnt from all
chains at once, starting from the Laplace approximation instead of from nothing.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from hivjax.core.devices import spread
from hivjax.inference.laplace import Gaussian
from hivjax.inference.target import Compiled, Target

BLOCK = 50
MAX_TREE_DEPTH = 9


class Draws(NamedTuple):
    """Arrays of (chain, draw, ...)."""

    x: Any
    diverging: Any
    n_steps: Any
    acceptance_rate: Any
    energy: Any

    @classmethod
    def join(cls, blocks: list["Draws"]) -> "Draws":
        return cls(*(np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True)))


class Chains:
    """Several chains that share one set of coordinates and one step size."""

    def __init__(
        self, target: Target, shape: Gaussian, count: int, rng: np.random.Generator
    ) -> None:
        self.target, self.shape, self.rng = target, shape, rng
        self.compiled = Compiled(target)
        self.step_size = 0.2
        self.x = np.array([self._first_point() for _ in range(count)])

    def adapt(self, acceptance: float) -> Draws:
        """A block in which the step size is tuned to this acceptance rate."""
        draws, log_steps = self._block(acceptance, tuning=1.0)
        self.step_size = float(np.exp(np.median(log_steps)))
        return draws

    def sample(self) -> Draws:
        return self._block(0.0, tuning=0.0)[0]

    def reshape(self, x: np.ndarray) -> None:
        """Fit the coordinates to pooled draws, leaning on the old ones while the draws are few."""
        z = np.linalg.solve(self.shape.factor, (x.reshape(-1, x.shape[-1]) - self.shape.centre).T)
        trust = z.shape[1] / (z.shape[1] + 3 * len(z))
        covariance = trust * np.atleast_2d(np.cov(z)) + (1 - trust) * np.eye(len(z))
        self.shape = self.shape._replace(factor=self.shape.factor @ np.linalg.cholesky(covariance))

    def _first_point(self) -> np.ndarray:
        for x in self.shape.sample(self.rng, 100):
            if np.isfinite(self.compiled.energy_and_gradient(x)[0]):
                return x
        return self.shape.centre

    def _block(self, acceptance: float, tuning: float) -> tuple[Draws, np.ndarray]:
        energies, gradients = zip(*map(self.compiled.energy_and_gradient, self.x), strict=True)
        z = np.linalg.solve(self.shape.factor, (self.x - self.shape.centre).T).T
        starts = ParamInfo(z, np.array(energies), np.array(gradients) @ self.shape.factor)
        seeds = self.rng.integers(2**32, size=(len(z), 2), dtype=np.uint32)
        settings = np.array([np.log(self.step_size), acceptance, tuning])
        draws, log_steps = jax.device_get(advance(self.target, self.shape, starts, seeds, settings))
        self.x = draws.x[:, -1]
        return draws, log_steps


@eqx.filter_jit
def advance(
    target: Target, shape: Gaussian, starts: ParamInfo, seeds: Array, settings: Array
) -> tuple[Draws, Array]:
    """`BLOCK` transitions of each chain, and the log step size that each would go on with."""
    log_step, acceptance, tuning = settings
    begin, transition = hmc(lambda z: target.energy(shape.centre + shape.factor @ z)[0], algo="NUTS")
    begin_tuning, tune = dual_averaging(gamma=0.2)

    def step(carry: Any, _: None) -> tuple[Any, Draws]:
        state, averaging, log_step = carry
        sized = state.adapt_state._replace(step_size=jnp.exp(log_step))
        state = transition(state._replace(adapt_state=sized))
        averaging = tune(tuning * (acceptance - state.accept_prob), averaging)
        x = shape.centre + shape.factor @ state.z
        draw = Draws(x, state.diverging, state.num_steps, state.accept_prob, state.energy)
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

    return spread(chain, (starts, seeds))
