"""The vaccine model's steady states in closed form, after Elbasha and Gumel (2006).

At an endemic equilibrium the force of infection λ solves B1·λ² + B2·λ + B3 = 0. Every function
but `lemma_case` works under jit and vmap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hivjax.core import State
from hivjax.core.utils import ratio
from hivjax.models.vaccine import Vaccine

__all__ = [
    "coefficients",
    "elimination_number",
    "endemic_forces",
    "endemic_prevalence",
    "equilibrium",
    "lemma_case",
    "r0",
]


class _Balance(NamedTuple):
    """The quadratic with its two sides apart: c2·λ² + c1·λ + c0 = d1·λ + d0, where d ∝ β."""

    c2: Array
    c1: Array
    c0: Array
    d1: Array
    d0: Array


def r0(model: Vaccine) -> Array:
    """R_p of equation 2: below 1, a few cases cannot start an epidemic."""
    balance = _balance(model)
    return balance.d0 / balance.c0


def coefficients(model: Vaccine) -> tuple[Array, Array, Array]:
    """B1, B2 and B3 of the lemma. In B1 the study misprints μ + θσ as μ + θμ."""
    c2, c1, c0, d1, d0 = _balance(model)
    return c2, c1 - d1, c0 - d0


def lemma_case(model: Vaccine) -> str:
    """The case: "i" or "ii" for one endemic equilibrium, "iii" for two, and "iv" for none."""
    B1, B2, B3 = map(float, coefficients(model))
    discriminant = B2**2 - 4 * B1 * B3
    if B3 < 0:
        return "i"
    if B2 >= 0 or discriminant < 0:
        return "iv"
    return "ii" if B3 == 0 or discriminant == 0 else "iii"


def endemic_forces(model: Vaccine) -> Array:
    """λ at the lower and the upper endemic equilibrium, with 0 for one that does not exist.

    They are the positive roots of B1 λ² + B2 λ + B3 = 0.
    """
    B1, B2, B3 = coefficients(model)
    discriminant = B2**2 - 4 * B1 * B3
    real = discriminant > 0
    root = jnp.sqrt(jnp.where(real, discriminant, 1.0))
    # This form does not cancel, and holds for a vaccine that does not leak, where B1 = 0.
    half = -(B2 + jnp.copysign(root, B2)) / 2
    forces = jnp.sort(jnp.stack([ratio(half, B1), B3 / half]))
    return jnp.where(real & (forces > 0), forces, 0.0)


def equilibrium(model: Vaccine, force: Array) -> State:
    """The steady state in which the force of infection is `force`: section 3."""
    now = model.at(model.start)
    mu = now.exit_rate
    sigma = now.progression_rate
    theta = now.relative_progression
    V = now.coverage * now.recruitment / (now.waning_rate + now.leakiness * force + mu)
    X = ((1 - now.coverage) * now.recruitment + now.waning_rate * V) / (force + mu)
    Y = force * X / (mu + sigma)
    W = now.leakiness * force * V / (mu + theta * sigma)
    A = sigma * (Y + theta * W) / (mu + now.aids_death_rate)
    return dict(zip(model.compartments, (X, V, Y, W, A), strict=True))


def endemic_prevalence(model: Vaccine) -> Array:
    """Prevalence at the upper endemic equilibrium, or 0 if there is none.

    >>> round(float(endemic_prevalence(Vaccine())), 7)
    0.7670628
    """
    X, V, Y, W, _ = equilibrium(model, endemic_forces(model)[1]).values()
    return (Y + W) / (X + V + Y + W)


def elimination_number(model: Vaccine) -> Array:
    """β over the least β at which HIV can persist. Below 1 there is no endemic equilibrium.

    It is the greatest value over λ ≥ 0 of (d1·λ + d0) / (c2·λ² + c1·λ + c0), whose value at 0 is
    R_p. So it equals R_p, unless the bifurcation is backward, where it is higher.
    """
    c2, c1, c0, d1, d0 = _balance(model)
    rise = c0 * d1 - c1 * d0
    backward = rise > 0
    root = jnp.sqrt(jnp.where(backward, (c2 * d0) ** 2 + c2 * d1 * rise, 1.0))
    fold = jnp.where(backward, rise / (c2 * d0 + root), 0.0)
    return (d1 * fold + d0) / (c2 * fold**2 + c1 * fold + c0)


def _balance(model: Vaccine) -> _Balance:
    now = model.at(model.start)
    beta = now.transmission_rate
    p = now.coverage
    q = now.leakiness
    s = now.relative_infectiousness
    mu = now.exit_rate
    gamma = now.waning_rate
    sigma = now.progression_rate
    leaving_Y = mu + sigma
    leaving_W = mu + now.relative_progression * sigma
    return _Balance(
        c2=q * ((1 - p) * leaving_W + p * leaving_Y),
        c1=(gamma + mu + p * sigma) * leaving_W + q * leaving_Y * ((1 - p) * leaving_W + mu * p),
        c0=(gamma + mu) * leaving_Y * leaving_W,
        d1=beta * q * ((1 - p) * leaving_W + p * s * leaving_Y),
        d0=beta * ((gamma + (1 - p) * mu) * leaving_W + mu * p * q * s * leaving_Y),
    )
