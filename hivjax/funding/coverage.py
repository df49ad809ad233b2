"""From what money buys to coverage, and from coverage to the rates of a model. It is all pure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core import State
from hivjax.core.services import ServiceModel, saturating
from hivjax.core.utils import Numbers
from hivjax.funding.portfolio import Portfolio

# By programme: the people served at a period's start, at its end and on average; those eligible;
# and the average again, each weighted by their price relative to the unit cost.
FIRST, LAST, MEAN, ELIGIBLE, BILLED = range(5)
MOMENTS = 5
# In place of today's coverage, where the model knows it.
MEASURED = -1.0
TINY = 1e-9
# Assumed: a programme that outgrows its carrier today could still grow by this factor.
_SPARE_REACH = 1.1
# Assumed: a carrier at this share of its usual reach delivers only about half of what is bought.
_VIABLE_REACH = 0.1


class Supply(NamedTuple):
    """By slot, what its money buys in a period: `quantity` times `reference` people.

    Attributes:
        quantity: Relative to today's. For a new programme it is a number of people.
        reference: Rows `FIRST`, `LAST` and `MEAN`, and then those `ELIGIBLE` in the projection.
        funded: 0 where money is no object: coverage is today's, and all who seek it are treated.
        coverage: That which the fit holds, or `MEASURED`.
    """

    quantity: Numbers
    reference: Numbers
    effect: Numbers
    funded: Numbers
    coverage: Numbers
    saturation: Numbers

    @classmethod
    def unfunded(cls) -> "Supply":
        """That of the model's own projection."""
        zero = np.zeros(())
        return cls(zero, zero, zero, zero, np.array(MEASURED), np.ones(()))


class Coverage(NamedTuple):
    """By slot: the people eligible, the share that the fit holds, and the share that is bought.

    Attributes:
        weights: By (slot, group), the share of each group that it is for.
    """

    eligible: Numbers
    today: Array
    bought: Array
    weights: Numbers


def coverage_of(
    model: ServiceModel, portfolio: Portfolio, supply: Supply, t: Array, y: State
) -> Coverage:
    """Money pays for a share b of the eligible, and coverage is `saturating` in b.

    A programme's further effects have its coverage, among the groups that can use it.
    """

    def by_slot(by_service: dict[str, Array]) -> Numbers:
        nobody = jnp.zeros(portfolio.weights.shape[1])
        rows = jnp.stack([by_service.get(name, nobody) for name in model.services])
        return portfolio.weights * rows[portfolio.service]

    now = model.at(t)
    users = by_slot(now.eligible_for(t, y))
    eligible = users.sum(axis=1) + TINY
    measured = by_slot(now.served(t, y)).sum(axis=1) / eligible
    today = jnp.where(supply.coverage == MEASURED, measured, supply.coverage)
    paid_for = supply.quantity * supply.reference[FIRST] / eligible
    alone = saturating(paid_for, today, supply.saturation)
    carried = _carried(portfolio, paid_for, today, supply.saturation, alone)
    bought = jnp.where(supply.funded, jnp.where(portfolio.dependence > 0, carried, alone), today)

    source = portfolio.source
    is_own = source == np.arange(len(source))
    weights = portfolio.weights * (is_own[:, None] | (users[source] > 0))
    return Coverage(eligible, today[source], bought[source], weights)


def ceiling(portfolio: Portfolio, today: Numbers, saturation: Numbers, coverage: Numbers) -> Array:
    """By (..., slot), the most that a programme can reach when its carrier has some `coverage`.

    With a share d of its saturation s depending on a carrier of coverage c, that is
    (1 − d) s + k c, levelling off at s. k is 1, unless today's coverage needs more.
    """
    dependence = portfolio.dependence
    usual = today[..., portfolio.carrier] + TINY
    k = jnp.maximum(1, _SPARE_REACH * dependence * today / usual)
    within_reach = (1 - dependence) * saturation + k * coverage[..., portfolio.carrier]
    return jnp.where(dependence > 0, saturating(within_reach, today, saturation), saturation)


def _carried(
    portfolio: Portfolio, paid_for: Numbers, today: Array, saturation: Numbers, alone: Array
) -> Array:
    """The coverage of a programme that requires another: r × curve(b / r), by slot.

    r is its `ceiling` over the usual one, so the whole curve shrinks with its carrier's reach.
    """
    usual = jnp.where(today > 0, ceiling(portfolio, today, saturation, today), saturation)
    reach = ceiling(portfolio, today, saturation, alone) / (usual + TINY)
    divisor = reach + _VIABLE_REACH * jnp.maximum(1 - reach, 0) ** 2
    return reach * saturating(paid_for / divisor, today, usual)


def factors(
    model: ServiceModel, portfolio: Portfolio, effect: Numbers, coverage: Coverage
) -> dict[str, Array]:
    """Each service's `factor`, by group. Programmes overlap at random, and a person counts once.

    A programme reaches a share coverage × risk ratio of the risk. With E = Σ effect × share newly
    reached, strongest first, and E₀ the same today, the factor is (1 ± E) / (1 ± E₀) where it
    raises or lowers a rate, E / E₀ where it supplies a flow, and E − E₀ where it adds one.
    """
    order = portfolio.order
    service = portfolio.service[order]
    shares = jnp.stack([coverage.today, coverage.bought], axis=1) * portfolio.risk_ratio[:, None]
    reached = jnp.minimum(shares, 1)[order, :, None] * coverage.weights[order, None]

    def newly_reached(missed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        missed = jnp.where(row[0], 1.0, missed)
        return missed * (1 - row[1]), missed * row[1]

    is_first = jnp.append(True, service[1:] != service[:-1])
    _, newly = jax.lax.scan(newly_reached, jnp.ones_like(reached[0]), (is_first, reached))
    members = (service == np.arange(len(model.services))[:, None]) * effect[order]
    before, after = jnp.einsum("sp,pwg->wsg", members, newly)
    acts = np.array([each.acts for each in model.services.values()])[:, None]
    sign = np.where(acts == "lowers", -1.0, 1.0)
    # A group that is not supplied today is measured against the best-supplied one.
    supplied = jnp.where(before > 0, before, before.max(axis=1, keepdims=True))
    unit = jnp.where(acts == "supplies", supplied, 1 + sign * before)
    found = 1 + sign * (after - before) / (unit + TINY)
    found = jnp.where(acts == "adds", after - before, found)
    return dict(zip(model.services, found, strict=True))


def relative_prices(portfolio: Portfolio, supply: Supply, patients: Array) -> Array:
    """By slot, the price of treatment over its unit cost, given the `patients` by group.

    A group's is Π (1 − e c) / (1 − e c₀) over the programmes that save a share e for a share c.
    """
    paid_for = supply.quantity * supply.reference[FIRST] / (supply.reference[ELIGIBLE] + TINY)
    coverage = saturating(paid_for, supply.coverage, supply.saturation)
    saving = (portfolio.saves * supply.funded * supply.effect)[:, None] * portfolio.weights
    kept = (1 - saving * coverage[:, None]) / (1 - saving * supply.coverage[:, None])
    pools = portfolio.treats[:, None] * portfolio.weights * (jnp.abs(patients) + TINY)
    return 1 + pools @ (kept.prod(axis=0) - 1) / (pools.sum(axis=1) + TINY)
