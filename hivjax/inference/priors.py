"""The fitted parameters as one unbounded vector, with their prior."""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import PyTree
from numpyro.distributions.transforms import biject_to
from scipy.special import betaln

from hivjax.core import Model
from hivjax.core.backend.compile import compiled
from hivjax.errors import InputError
from hivjax.inference.likelihood import OF_ROWS

_IN_NUMPY = {
    dist.Normal: ("normal", "loc", "scale"),
    dist.LogNormal: ("lognormal", "loc", "scale"),
    dist.Beta: ("beta", "concentration1", "concentration0"),
    dist.Uniform: ("uniform", "low", "high"),
}


@dataclass(frozen=True)
class Priors:
    """A numpyro distribution for each fitted parameter, in the parameter's shape.

    They compare by value, and are constants of the compiled code. As arguments they would miss
    the compile cache, because numpyro orders their arrays differently in every process.
    """

    distributions: tuple[dist.Distribution, ...] = field(compare=False)
    names: tuple[str, ...]
    numbers: tuple[tuple[float, ...], ...]
    structure: jax.tree_util.PyTreeDef = field(hash=False)

    @classmethod
    def of(
        cls,
        model: Model,
        chosen: Mapping[str, dist.Distribution | None],
        nuisance: Mapping[str, dist.Distribution],
    ) -> Self:
        """The model's own priors, overridden by `chosen`, where None fixes one; and `nuisance`."""
        if both := nuisance.keys() & model.parameters().keys():
            raise InputError(
                f"The model has a parameter named {min(both)}, but with these data that name "
                "belongs to their error. Rename the model's parameter."
            )
        merged = {**model.priors(), **nuisance, **chosen}
        of_data = {*OF_ROWS} - model.parameters().keys()
        scalars = nuisance.keys() | {k for k in merged if str(k).partition(".")[0] in of_data}
        shapes = {name: () if name in scalars else model.shape(name) for name in merged}
        fitted = {name: prior for name, prior in merged.items() if prior is not None}
        if needed := nuisance.keys() - fitted.keys():
            raise InputError(
                f"These data need a prior for {min(needed)}. Give a narrow one to fix it."
            )
        own = fitted.keys() - nuisance.keys()
        if not own:
            raise InputError("No parameter has a prior, so there is nothing to fit. Give priors.")
        for whole, _, part in (name.partition(".") for name in merged):
            if part and whole in own:
                raise InputError(
                    f"{whole} has a prior as a whole, so {whole}.{part} cannot be set apart. Hold "
                    f"{whole} fixed first, then give priors to the parts that should be fitted."
                )
        return cls.named({name: _shaped(name, fitted[name], shapes[name]) for name in fitted})

    @classmethod
    def named(cls, priors: Mapping[str, dist.Distribution]) -> Self:
        each = tuple(priors.values())
        return cls(each, tuple(priors), tuple(_numbers(each)), jax.tree.structure(each))

    def __reduce__(self) -> tuple[object, ...]:
        """Without `structure`, so that equal priors pickle alike in every process."""
        return self.named, (self._copies,)

    @cached_property
    def _copies(self) -> dict[str, dist.Distribution]:
        """A copy that is never used, since numpyro notes things in a distribution as it goes."""
        return copy.deepcopy(dict(zip(self.names, self.distributions, strict=True)))

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def sizes(self) -> list[int]:
        """How many coordinates each parameter takes."""
        shapes = (biject_to(p.support).inverse_shape(p.shape()) for p in self.distributions)
        return list(map(math.prod, shapes))

    def constrain(self, x: Array) -> tuple[dict[str, Array], Array]:
        """The parameters at a point, and the prior's log density there on the unbounded scale."""
        values = {}
        log_density = jnp.zeros(())
        used = 0
        for name, prior in zip(self.names, self.distributions, strict=True):
            transform = biject_to(prior.support)
            shape = transform.inverse_shape(prior.shape())
            free = x[used : (used := used + math.prod(shape))].reshape(shape)
            values[name] = transform(free)
            log_density += _log_prob(prior, values[name]).sum()
            log_density += transform.log_abs_det_jacobian(free, values[name]).sum()
        return values, log_density

    def sample(self, rng: np.random.Generator, count: int) -> tuple[Any, dict[str, Any]]:
        """Points drawn from the prior, a row each, and the parameters at them."""
        drawn = [_by_numpy(prior, rng, (count, *prior.shape())) for prior in self.distributions]
        seed = rng.integers(2**32, size=4, dtype=np.uint32)
        return jax.device_get(compiled(_sample, (self, count), drawn, seed)(drawn, seed))


def _unexpanded(prior: dist.Distribution) -> dist.Distribution:
    return prior.base_dist if isinstance(prior, dist.ExpandedDistribution) else prior


def _log_prob(prior: dist.Distribution, value: Array) -> Array:
    """numpyro's, except for a beta, whose constant some versions of XLA take 20 s to fold."""
    if type(base := _unexpanded(prior)) is not dist.Beta:
        return prior.log_prob(value)
    a = np.asarray(base.concentration1)
    b = np.asarray(base.concentration0)
    return (a - 1) * jnp.log(value) + (b - 1) * jnp.log1p(-value) - betaln(a, b)


def _by_numpy(
    prior: dist.Distribution, rng: np.random.Generator, shape: tuple[int, ...]
) -> np.ndarray | None:
    """Draws from a common family, for which numpyro's sampler would take seconds to compile."""
    if type(base := _unexpanded(prior)) not in _IN_NUMPY:
        return None
    method, *names = _IN_NUMPY[type(base)]
    rows = getattr(rng, method)(*(np.asarray(getattr(base, name)) for name in names), shape)
    # A beta draw can round to an end of its range, which the unbounded scale cannot hold.
    return rows.clip(1e-300, 1 - 1e-16) if method == "beta" else rows


def _sample(
    priors: Priors, count: int, drawn: list[Any], seed: Any
) -> tuple[Array, dict[str, Array]]:
    # XLA's own generator compiles in a fraction of the time that JAX's default takes.
    keys = jax.random.split(jax.random.wrap_key_data(seed, impl="unsafe_rbg"), len(priors.names))
    columns = []
    for index, (prior, rows) in enumerate(zip(priors.distributions, drawn, strict=True)):
        rows = prior.sample(keys[index], (count,)) if rows is None else rows
        columns.append(biject_to(prior.support).inv(rows).reshape(count, -1))
    x = jnp.concatenate(columns, axis=1)
    return x, jax.vmap(priors.constrain)(x)[0]


def _numbers(tree: PyTree) -> Iterator[tuple[float, ...]]:
    """The arrays within distributions, in an order that is the same in every process."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dist.Distribution)):
        if isinstance(leaf, dist.Distribution):
            yield from _numbers({k: vars(leaf).get(k) for k in leaf.gather_pytree_data_fields()})
        else:
            yield tuple(np.ravel(leaf).astype(float).tolist())


def _shaped(name: str, prior: dist.Distribution, shape: tuple[int, ...]) -> dist.Distribution:
    if not isinstance(prior, dist.Distribution) or prior.is_discrete:
        raise InputError(
            f"The prior for {name} must be a continuous numpyro distribution, such as "
            f"LogNormal(-2, 0.5), not {prior!r}."
        )
    if prior.shape() not in ((), shape):
        raise InputError(f"The prior for {name} has shape {prior.shape()}, but it needs {shape}.")
    return prior if prior.shape() == shape else prior.expand(shape)
