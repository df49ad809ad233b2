"""What money buys in each draw, given the doubt about prices and about today's spending."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hivjax.core.utils import Numbers

# Sums of money below this share of a year's are rounded off, so that all has a derivative.
_NEGLIGIBLE = 1e-6
# A programme whose money moves by much less than this share is taken to be held as it is.
_SLIGHT = 0.25


class Prices(NamedTuple):
    """What money buys.

    Attributes:
        today: By (period, programme), the money a year that keeps today's coverage.
        unit_costs: By programme.
        multipliers: By (draw, programme), what a dollar buys relative to the mean over draws.
        spending: By (draw, programme), what today's coverage really costs, over `today`.
        is_movable: By programme, whether money that a cut frees, or fails to, can reach it.
    """

    today: Numbers
    unit_costs: Numbers
    multipliers: Numbers
    spending: Numbers
    is_movable: Numbers


@jax.jit
def quantities(prices: Prices, spending: Numbers) -> Array:
    """By (period, draw, programme), what spending buys, relative to today's.

    For r times today's money and a multiplier m, that is 1 + m (r − 1) above today's, and
    r / (m + (1 − m) r) below, which has the same slope at r = 1 and passes through 0.
    A new programme's quantity is a number of people: m × money / unit cost.
    """
    today = prices.today[:, None]
    multiplier = prices.multipliers
    is_new = today == 0
    money = _balanced(prices, by_draw(spending))
    relative = money / jnp.where(is_new, prices.unit_costs, today)
    more = 1 + multiplier * (relative - 1)
    less = relative / (multiplier + (1 - multiplier) * jnp.where(relative < 1, relative, 1))
    return jnp.where(is_new, multiplier * relative, jnp.where(relative < 1, less, more))


def by_draw(spending: Numbers) -> Numbers:
    """Spending by (period, draw, programme), or with an axis of 1 for the draws."""
    return spending[:, None] if spending.ndim == 2 else spending


def _balanced(prices: Prices, spending: Numbers) -> Numbers:
    """Spending by (period, draw, programme), once deep cuts have freed what they really do.

    A programme that is cut to r times today's T, and really costs k T, frees more than was planned:
    (1 − r)² (k − 1) T / (1 + (k − 1) r). The other programmes whose money x moves by Δ share that
    surplus S. Each has the weight w = x Δ² / (Δ² + (x / 4)²) and gets w tanh(S / Σ w), which
    keeps it above 0.
    """
    today = prices.today[:, None]
    negligible = _NEGLIGIBLE * today.sum(axis=2, keepdims=True) + 1e-100
    moved = prices.is_movable * (spending - today)
    cut = jnp.maximum(-moved, 0)
    excess = prices.spending - 1
    surplus = cut**2 * excess / (today + excess * (today - cut) + negligible)
    weights = spending * moved**2 / (moved**2 + (_SLIGHT * spending) ** 2 + negligible**2)
    of_others = surplus.sum(axis=2, keepdims=True) - surplus
    shared = of_others / (weights.sum(axis=2, keepdims=True) + negligible)
    return spending + weights * jnp.tanh(shared)
