"""One period of an epidemic whose services are paid for. Pure, and meant for use under jit.

Coverage is set as a period begins. Treatment's money is a cap on its places, and spare places do
nothing. Patients beyond the cap are cut off at once. Within the period, starts are rationed to keep
to it, in the model's order of priority.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core import Flow, State
from hivjax.core.model import HIV_DEATHS, INFECTIONS, net_change, with_fields
from hivjax.core.moment import Moment
from hivjax.core.outputs import amounts
from hivjax.core.services import ServiceModel
from hivjax.core.solvers import Solver
from hivjax.core.utils import Numbers
from hivjax.funding.portfolio import MEASURED, Portfolio

# By group: sums over a period, then head counts at its end.
SUMS = ("infections", "deaths", "disability", "treated_years", "diagnoses", "late_diagnoses")
TALLIES = (*SUMS, "uninfected", "plhiv", "know_status", "on_art", "suppressed")
# By programme: the people served at a period's start, at its end and on average; those eligible.
FIRST, LAST, MEAN, ELIGIBLE = range(4)

# All assumed. A smaller gap between patients and places than this share is closed by starts alone.
TOLERATED_GAP = 0.01
# The yearly rate at which it closes.
CLOSING_RATE = 2.0
# A shortage sets in smoothly over this share of the places, so that outcomes have derivatives.
ONSET = 0.005
# The yearly rate at which those who were cut off lose touch, and so do not come straight back.
LOSS_TO_FOLLOW_UP = 0.2
_TINY = 1e-9
_MIN_PEOPLE = 1e-6


class Supply(NamedTuple):
    """By programme, what its money buys in a period: `quantity` times `reference` people.

    Attributes:
        quantity: Relative to today's. For a new programme it is a number of people.
        reference: Rows `FIRST`, `LAST` and `MEAN`.
        funded: 0 where money is no object: coverage is today's, and all who seek it are treated.
    """

    quantity: Any
    reference: Any
    effect: Any
    funded: Any

    @classmethod
    def unfunded(cls) -> "Supply":
        """That of the model's own projection."""
        return cls(0.0, 0.0, 0.0, 0.0)


class Count(NamedTuple):
    """One of a model's outputs, summed over its cells with these weights.

    Attributes:
        is_cumulative: It is integrated over a period, and not read at its end.
    """

    name: str
    weights: tuple[float, ...]
    is_cumulative: bool


def advance(
    model: ServiceModel,
    portfolio: Portfolio,
    supply: Supply,
    y: State,
    waiting: Array,
    span: Array,
    solver: Solver,
    counts: Sequence[Count] = (),
) -> tuple[State, Array, tuple[Array, Array, Array]]:
    """The state and `waiting` at the end of `span`, and the period's results.

    The results are the tallies by (tally, group), the people served by (moment, programme), and
    the value of each of `counts`.

    Args:
        waiting: By (move of `cut_off`, ..., group), the share of the lapsed who lost their place
            in that way, and would take one at once.
    """
    start = span[0]
    length = span[1] - span[0]
    pools = jnp.asarray(portfolio.weights * portfolio.treats[:, None])
    places = supply.quantity * supply.reference
    y, waiting = _fitted_to_places(model.at(start), pools, places[FIRST], supply.funded, y, waiting)
    eligible, today, coverage = _coverage(model, portfolio, supply, start, y)
    factors = _factors(model, portfolio, supply.effect, today, coverage)
    funded = with_fields(model, {"factors": factors})

    def moment_at(share: Array, state: State) -> Moment:
        cap, rise = _along(places, share)
        unrationed = Moment.of(funded, start + share * length, state)
        return _rationed(unrationed, pools, cap, rise / length, supply.funded)

    def slope(share: Array, z: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        moment = moment_at(share, z[0])
        cumulative = [count for count in counts if count.is_cumulative]
        rates = moment.change(), _rates(moment), _counted(moment, cumulative)
        return jax.tree.map(lambda rate: length * rate, rates)

    is_cumulative = np.array([count.is_cumulative for count in counts], bool)
    z0 = y, jnp.zeros((len(SUMS) + 1, pools.shape[1])), jnp.zeros(is_cumulative.sum())
    path, ok = solver.integrate(slope, z0, np.arange(2.0), jnp.zeros(0))
    last, sums, totals = jax.tree.map(lambda rows: jnp.where(ok, rows[-1], jnp.nan), path)

    heads = model.head_counts(last) | {"on_art": _treated(model, last)}
    tallies = jnp.concatenate([sums[:-1], jnp.stack([heads[k] for k in TALLIES[len(SUMS) :]])])
    patients = _treated(model, y), heads["on_art"], sums[SUMS.index("treated_years")] / length
    others = (1 - portfolio.treats) * coverage * eligible
    people = jnp.stack([*(_pooled(pools, each) + others for each in patients), eligible])
    if counts:
        at_the_end = _counted(moment_at(jnp.array(1 - _TINY), last), counts)
        totals = at_the_end.at[is_cumulative].set(totals)

    # Those who stop of themselves do not wait for a place, so they dilute those who do.
    lapsed = jnp.abs(_by_group(y[model.lapsed] + last[model.lapsed])) / 2
    dilution = sums[-1] / (lapsed + _MIN_PEOPLE)
    waiting = waiting * jnp.exp(-LOSS_TO_FOLLOW_UP * length - dilution)
    return last, waiting, (tallies, people, totals)


def _rationed(moment: Moment, pools: Array, cap: Array, rise: Array, funded: Array) -> Moment:
    """The moment, less the starts for which there is no place.

    Patients P may grow by at most C′ + k (C − P) a year, where C is the cap and k `CLOSING_RATE`.

    Args:
        pools: By (programme, group), the share of patients that a programme pays for.
        cap, rise: By programme, the places and their growth a year.
    """
    model, t, y, flows = moment
    assert isinstance(model, ServiceModel)

    def refusals() -> Array:
        allowed = rise + CLOSING_RATE * (cap - _pooled(pools, _treated(model, y)))
        excess = _pooled(pools, _treated(model, moment.change())) - allowed
        seeking = jax.vmap(partial(_pooled, pools))(model.seeking(t, y))
        return jax.vmap(partial(_spread, pools))(funded * _refused(excess, seeking, ONSET * cap))

    # Most plans pay for treatment as it is needed, and are spared this work.
    nobody = jnp.zeros(jax.eval_shape(refusals).shape)
    refused = jax.lax.cond(jnp.any(funded @ pools > 0), refusals, lambda: nobody)
    # `flows` admits everybody, and starts are in proportion to those admitted.
    undone = model.starts(t, y, -refused)
    return moment._replace(flows=[*flows, *undone])


def _rates(moment: Moment) -> Array:
    """By (sum, group), the rate of each of `SUMS`, and then that of stopping treatment."""
    model, t, y, flows = moment
    assert isinstance(model, ServiceModel)
    rates = (
        _labelled(flows, INFECTIONS),
        _labelled(flows, HIV_DEATHS),
        model.head_counts(y)["disability"],
        _treated(model, y),
        *model.diagnoses(t, y),
        _lapsing(model, flows),
    )
    return jnp.stack(rates)


def _counted(moment: Moment, counts: Sequence[Count]) -> Array:
    """Each count's value at a moment, which for a cumulative one is its rate."""
    if not counts:
        return jnp.zeros(0)
    by_cell = amounts(*moment)
    return jnp.stack([by_cell[count.name] @ np.array(count.weights) for count in counts])


def nobody_waiting(model: ServiceModel, y: State) -> np.ndarray:
    """`waiting` where nobody has been cut off."""
    moves = model.cut_off(y, jnp.zeros(len(model.groups)))
    return np.zeros((len(moves), *y[model.lapsed].shape))


def _fitted_to_places(
    model: ServiceModel, pools: Array, places: Array, funded: Array, y: State, waiting: Array
) -> tuple[State, Array]:
    """Patients beyond the places are cut off, and those who wait take any that are free.

    By programme, (patients − (1 + `TOLERATED_GAP`) × places)₊ are cut off, and min(free places,
    queue) come back. `pools` is by (programme, group).
    """
    patients = _pooled(pools, _treated(model, y))
    cut = funded * _positive_part(patients - (1 + TOLERATED_GAP) * places, ONSET * places)
    leaving = model.cut_off(y, _spread(pools, cut / (patients + _TINY)))
    queue = waiting * y[model.lapsed]
    queued = _pooled(pools, _by_group(queue))
    free = jnp.where(funded, jnp.maximum(places - patients, 0), queued)
    back = queue * _spread(pools, jnp.minimum(free, queued) / (queued + _TINY))
    y = jax.tree.map(jnp.add, y, net_change(y, [*leaving, *model.resumed(back)]))
    joining = jnp.stack([flow.rate if flow.arrivals is None else flow.arrivals for flow in leaving])
    return y, (queue - back + joining) / (jnp.abs(y[model.lapsed]) + _TINY)


def _refused(excess: Array, seeking: Array, onset: Array) -> Array:
    """By (priority, programme), the share of those who seek a place that must go without.

    With an excess x of starts a year, and B who seek one at a later priority, a priority of S
    people loses (x − B)₊ − (x − B − S)₊.
    """
    seeking = jnp.maximum(seeking, 0)  # A solver's trial states can be a little below 0.
    behind = jnp.cumsum(seeking[::-1], axis=0)[::-1] - seeking
    lost = _positive_part(excess - behind, onset) - _positive_part(excess - behind - seeking, onset)
    return lost / jnp.maximum(seeking, _MIN_PEOPLE)


def _lapsing(model: ServiceModel, flows: Sequence[Flow]) -> Array:
    """By group, the patients a year who stop of themselves."""
    stopping = [f.rate for f in flows if f.source in model.treated and f.target == model.lapsed]
    return _by_group(jnp.stack(stopping))


def _coverage(
    model: ServiceModel, portfolio: Portfolio, supply: Supply, t: Array, y: State
) -> tuple[Array, Array, Array]:
    """By programme: the people eligible, today's coverage, and that which its money buys."""

    def among_its_groups(by_service: dict[str, Array]) -> Array:
        nobody = jnp.zeros(portfolio.weights.shape[1])
        rows = jnp.stack([by_service.get(name, nobody) for name in model.services])
        return jnp.sum(portfolio.weights * rows[portfolio.service], axis=1)

    now = model.at(t)
    eligible = among_its_groups(now.eligible_for(t, y)) + _TINY
    measured = among_its_groups(now.served(t, y)) / eligible
    today = jnp.where(portfolio.coverage == MEASURED, measured, portfolio.coverage)
    bought = supply.quantity * supply.reference[FIRST] / eligible
    room = headroom(today, portfolio.saturation)
    # Optima's curve: a straight line up to today's coverage, and then diminishing returns.
    curve = jnp.where(bought < today, bought, today + room * jnp.tanh((bought - today) / room))
    return eligible, today, jnp.where(supply.funded, curve, today)


def headroom(today: Numbers, saturation: Numbers) -> Numbers:
    """How far coverage can rise. The fit may put today's above the saturation."""
    return (saturation - today).clip(1e-4)


def _factors(
    model: ServiceModel, portfolio: Portfolio, effect: Array, today: Array, coverage: Array
) -> dict[str, Array]:
    """Each service's `factor`, by group. Programmes overlap at random, and a person counts once.

    With E = Σ effect × share newly reached, strongest first, and E₀ the same today, that is
    (1 ± E) / (1 ± E₀) where it raises or lowers a rate, E / E₀ where it supplies a flow, and E − E₀
    where it adds one.
    """
    service = portfolio.service[portfolio.order]
    order = portfolio.order
    reached = jnp.stack([today, coverage], axis=1)[order, :, None] * portfolio.weights[order, None]

    def newly_reached(missed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        missed = jnp.where(row[0], 1.0, missed)
        return missed * (1 - row[1]), missed * row[1]

    is_first = jnp.append(True, service[1:] != service[:-1])
    _, shares = jax.lax.scan(newly_reached, jnp.ones_like(reached[0]), (is_first, reached))
    members = (service == np.arange(len(model.services))[:, None]) * effect[order]
    before, after = jnp.moveaxis(jnp.sum(members[..., None, None] * shares, axis=1), 1, 0)
    acts = np.array([each.acts for each in model.services.values()])[:, None]
    sign = np.where(acts == "lowers", -1.0, 1.0)
    # A group that is not supplied today is measured against the best-supplied one.
    supplied = jnp.where(before > 0, before, before.max(axis=1, keepdims=True))
    unit = jnp.where(acts == "supplies", supplied, 1 + sign * before)
    factors = 1 + sign * (after - before) / (unit + _TINY)
    factors = jnp.where(acts == "adds", after - before, factors)
    return dict(zip(model.services, factors, strict=True))


def _along(places: Array, share: Array) -> tuple[Array, Array]:
    """The value and slope of the parabola that has these ends and this mean.

    At a share s of the period it is first + s × (rise + bulge × (1 − s)), where the bulge is 6 ×
    (mean − first − rise / 2). `places` is by (moment, programme).
    """
    rise = places[LAST] - places[FIRST]
    bulge = 6 * (places[MEAN] - places[FIRST] - rise / 2)
    return places[FIRST] + share * (rise + bulge * (1 - share)), rise + bulge * (1 - 2 * share)


def _positive_part(x: Array, width: Array) -> Array:
    """max(x, 0), with its corner rounded by a parabola from 0 to `width`."""
    width = width + _MIN_PEOPLE
    within = x.clip(0, width)
    return jnp.where(x > width, x - width / 2, within**2 / (2 * width))


def _by_group(people: Array) -> Array:
    return people.reshape(-1, people.shape[-1]).sum(axis=0)


def _treated(model: ServiceModel, y: State) -> Array:
    return reduce(jnp.add, (_by_group(y[name]) for name in model.treated))


def _labelled(flows: Sequence[Flow], label: str) -> Array:
    return reduce(jnp.add, (_by_group(flow.rate) for flow in flows if flow.counts == label))


def _pooled(pools: Array, by_group: Array) -> Array:
    return jnp.sum(pools * by_group, axis=1)


def _spread(pools: Array, by_programme: Array) -> Array:
    return jnp.sum(pools * by_programme[:, None], axis=0)
