"""What a problem needs to know of its model or ensemble: draws, present rates and bounds."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from hivjax import limits
from hivjax.allocation.constraints import Bounds
from hivjax.allocation.layout import Layout
from hivjax.core import Curve, Ensemble, Model
from hivjax.errors import InputError

USUAL_DRAWS = 32


def shuffled(subject: Model | Ensemble, draws: object, seed: int) -> tuple[Ensemble, int]:
    """The members in a random order, and how many of the first the optimiser may see."""
    members = jax.tree.map(np.asarray, Ensemble.around(subject))
    size = len(members)
    limits.at_most("draws", size, limits.DRAWS)
    if draws is None:
        draws = max(1, min(USUAL_DRAWS, size // 2))
    order = np.random.default_rng(seed).permutation(size)
    return members.take(order), limits.count("draws", draws, 1, size)


def present_rates(members: Ensemble, layout: Layout) -> np.ndarray:
    """Each member's own rates as each period begins: members by periods by controls."""
    parts = []
    for programme in layout.programmes:
        name = programme.parameter
        value = members.varying.get(name, getattr(members.model, name))
        size = len(members) if name in members.varying else 1
        if isinstance(value, Curve):
            dates = np.array(layout.periods)
            value = members.map(partial(_values_at, name, dates))
            rates = np.reshape(value, (len(members), len(dates), -1))
        else:
            rates = np.reshape(value, (size, 1, -1))
        parts.append(np.broadcast_to(rates, (len(members), len(layout.periods), rates.shape[-1])))
    return np.concatenate(parts, axis=-1)


def _values_at(name: str, dates: np.ndarray, member: Model) -> jax.Array:
    return jax.vmap(getattr(member, name))(dates)


def anchors(rates: np.ndarray) -> np.ndarray:
    """Each member's first rates as multiples of their mean, or 1 where that is zero."""
    first, mean = rates[:, 0], rates[:, 0].mean(axis=0)
    return np.divide(first, mean, out=np.ones_like(first), where=mean > 0)


def allowed_range(
    model: Model, layout: Layout, max_rate: object, bounds: Sequence[Bounds], ratios: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each control's lowest and highest value."""
    facts = [model.parameters()[name.partition(".")[0]] for name in layout.controls]
    least = np.array([max(0.0, fact.low) for fact in facts])
    most = np.array([fact.high for fact in facts]) / ratios.max(axis=0)
    low, high = least, np.full(len(facts), limits.number("max_rate", max_rate, 0, 100))
    for bound in sorted(bounds, key=lambda bound: -bound.covers(layout).sum()):
        covered = bound.covers(layout)
        low = low if bound.low is None else np.where(covered, bound.low, low)
        high = high if bound.high is None else np.where(covered, bound.high, high)
    low, high = np.maximum(low, least), np.minimum(high, most)
    for name, bottom, top in zip(layout.controls, low, high, strict=True):
        if bottom > top:
            raise InputError(
                f"{name} must be at least {bottom:g} but can be at most {top:g}. "
                "Lower its bound, or raise max_rate."
            )
    return low, high
