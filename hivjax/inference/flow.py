"""A small normalising flow that straightens a posterior.

In a country's fit, the narrowest direction is some hundred times thinner than the prior, and bends
with many parameters. Affine coupling layers (Dinh et al. 2017) follow it.
They are trained by score matching at a fixed set of points, so training takes no further solve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree

from hivjax.core.backend.compile import compiled, unfused
from hivjax.core.utils import Numbers
from hivjax.inference.laplace import Affine, EnergyAndGradient
from hivjax.inference.transport import TransportMap

# How many of the narrowest coordinates each layer moves, in the order that the layers apply.
MOVED = (12, 1)
WIDTH = 32
POINTS_A_ROUND = 900
BATCH = 64
STEPS = 6000
LEARNING_RATE = 0.01
WEIGHT_DECAY = 0.01
# In standard deviations: how wide the rough draws lie, and how far later points lie from a draw.
SPREAD = (1.0, 1.7)
SCATTER = (0.5, 1.2)
# No chain reaches a point whose energy is this far above the lowest.
OUT_OF_REACH = 300.0


class AffineCoupling(NamedTuple):
    """Shifts and scales the first few coordinates by a neural network of the others.

    Attributes:
        inputs: From the other coordinates to what the network reads.
        reach: The unit of each shift.
        weights: With their biases, of two hidden layers and the output. Only these are trained.
    """

    inputs: Numbers
    reach: Numbers
    weights: tuple[tuple[Numbers, Numbers], ...]

    @classmethod
    def identity(cls, size: int, moved: int) -> Self:
        """With random hidden weights, ready for training."""
        rng = np.random.default_rng(0)
        others = size - moved
        hidden = [
            (rng.normal(0, n**-0.5, (n, WIDTH)), rng.normal(0, 0.5, WIDTH)) for n in (others, WIDTH)
        ]
        output = np.zeros((WIDTH, 2 * moved)), np.zeros(2 * moved)
        return cls(np.eye(others), np.ones(moved), (*hidden, output))

    def __call__(self, z: Any) -> Any:
        xp = z.__array_namespace__()
        first, others, shift, log_scale = self._parts(z)
        return xp.concat([first * xp.exp(log_scale) + shift, others], axis=-1)

    def log_volume(self, z: Any) -> Any:
        return self._parts(z)[-1].sum(axis=-1)

    def inverse(self, u: Any) -> Any:
        xp = u.__array_namespace__()
        first, others, shift, log_scale = self._parts(u)
        return xp.concat([(first - shift) * xp.exp(-log_scale), others], axis=-1)

    def scaled_to(self, points: np.ndarray, gradients: np.ndarray) -> Self:
        """With inputs that stress the steep directions, which are those of the ridge's bends.

        They are the right singular vectors of gradients − points, which are by (point, coordinate).
        """
        moved = len(self.reach)
        steep = (gradients - points)[:, moved:]
        steep = steep / np.sqrt(1 + (steep**2).sum(axis=1, keepdims=True))
        _, sizes, directions = np.linalg.svd(steep, full_matrices=False)
        inputs = 2 * directions.T * (sizes / sizes[0])
        reach = points[:, :moved].std(axis=0) if moved == 1 else self.reach
        return self._replace(inputs=inputs, reach=reach)

    def _parts(self, z: Numbers) -> tuple[Numbers, Numbers, Numbers, Numbers]:
        """The moved coordinates, the others, the shift and the log of the scale.

        The layer gives moved × exp(log scale) + shift. Both come from a network of the others, with
        two hidden layers.
        """
        xp = z.__array_namespace__()
        moved = len(self.reach)
        signal = z[..., moved:] @ self.inputs
        for weights, biases in self.weights[:-1]:
            signal = signal @ weights + biases
            signal = signal * (1 + xp.tanh(signal / 2)) / 2  # SiLU
        signal = signal @ self.weights[-1][0] + self.weights[-1][1]
        shift = self.reach * signal[..., :moved]
        log_scale = xp.tanh(signal[..., moved:])
        return z[..., :moved], z[..., moved:], shift, log_scale


Layers = tuple[AffineCoupling, ...]


def identity_flow(size: int) -> TransportMap:
    layers = tuple(AffineCoupling.identity(size, moved) for moved in MOVED if moved < size)
    return TransportMap(Affine.identity(size), layers, Affine.identity(size))


class FlowFitter:
    """Trains the flow on rough draws, and again with each better sample of the posterior."""

    def __init__(
        self, energy: EnergyAndGradient, laplace: Affine, x: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._energy = energy
        self._laplace = laplace
        self._rng = rng
        self._rough = self._scored(x)

    def first(self) -> TransportMap:
        layers = self._fitted(*self._rough)
        return TransportMap(Affine.identity(len(self._laplace.centre)), layers, self._laplace)

    def refitted(self, transport: TransportMap, z: np.ndarray) -> TransportMap:
        """With points scattered about these draws, since chains go further than they stay."""
        rng = self._rng
        shape = (POINTS_A_ROUND, transport.size)
        scatter = rng.uniform(*SCATTER, (POINTS_A_ROUND, 1)) * rng.standard_normal(shape)
        new = self._scored(transport(rng.choice(z, POINTS_A_ROUND) + scatter))
        both = map(np.vstack, zip(self._rough, new, strict=True))
        return transport._replace(couplings=self._fitted(*both))

    def _scored(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the points that a chain might reach, whitened, and the gradient at each."""
        x = x[np.isfinite(x).all(axis=1)]
        energies, gradients = self._energy(x)
        kept = (energies < energies.min() + OUT_OF_REACH) & np.isfinite(gradients).all(axis=1)
        return self._laplace.inverse(x[kept]), gradients[kept] @ self._laplace.factor

    def _fitted(self, points: np.ndarray, gradients: np.ndarray) -> Layers:
        size = points.shape[1]
        layers = tuple(each.scaled_to(points, gradients) for each in identity_flow(size).couplings)
        tables = (np.resize(table, (2 * POINTS_A_ROUND, size)) for table in (points, gradients))
        batches = self._rng.integers(len(points), size=(STEPS, BATCH))
        return jax.device_get(compiled_training(size)(layers, *tables, batches))


def wide_normals(size: int, rng: np.random.Generator) -> np.ndarray:
    """For the rough draws: wider than the posterior, and more so across its narrowest direction."""
    spreads = rng.uniform(*SPREAD, (POINTS_A_ROUND, 1)) * np.append(2, np.ones(size - 1))
    return spreads * rng.standard_normal(spreads.shape)


def compiled_training(size: int) -> Callable[..., PyTree]:
    table = np.zeros((2 * POINTS_A_ROUND, size))
    batches = np.zeros((STEPS, BATCH), int)
    return compiled(_trained, (), identity_flow(size).couplings, table, table, batches)


def _trained(layers: Layers, points: Array, gradients: Array, batches: Array) -> Layers:
    """By Adam, over these batches of rows."""
    schedule = optax.warmup_cosine_decay_schedule(0, LEARNING_RATE, STEPS // 20, STEPS)
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adamw(schedule, weight_decay=WEIGHT_DECAY)
    )

    def with_weights(weights: PyTree) -> Layers:
        pairs = zip(layers, weights, strict=True)
        return tuple(layer._replace(weights=own) for layer, own in pairs)

    def loss(weights: PyTree, rows: Array) -> Array:
        return _score_gap(with_weights(weights), points[rows], gradients[rows])

    def step(carry: PyTree, rows: Array) -> tuple[PyTree, None]:
        weights, state = carry
        updates, state = optimiser.update(jax.grad(loss)(weights, unfused(rows)), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    first = [layer.weights for layer in layers]
    return with_weights(jax.lax.scan(step, (first, optimiser.init(first)), batches)[0][0])


def _score_gap(layers: Layers, points: Array, gradients: Array) -> Array:
    """A robust Fisher divergence: how far the gradient before the layers is from a normal's."""
    z = points
    for layer in reversed(layers):
        z = layer.inverse(z)

    def energy_to_first_order(z: Array) -> Array:
        log_volume = 0.0
        for layer in layers:
            log_volume += layer.log_volume(z).sum()
            z = layer(z)
        return jnp.sum(z * gradients) - log_volume

    gaps = jax.grad(energy_to_first_order)(z) - z
    return jnp.sqrt(1 + (gaps**2).sum(axis=1)).mean()
