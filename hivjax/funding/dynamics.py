"""One period of an epidemic whose services are paid for. Pure, and meant for use under jit.

Coverage is set as a period begins. Treatment's money is a cap on its places, and spare places do
nothing. Patients beyond the cap are cut off at once. Within the period, starts are rationed to keep
to it, in the model's order of priority.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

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
from hivjax.funding.coverage import (
    FIRST,
    LAST,
    MEAN,
    TINY,
    Supply,
    coverage_of,
    factors,
    relative_prices,
)
from hivjax.funding.portfolio import Portfolio

# By group: sums over a period, then head counts at its end.
SUMS = ("infections", "deaths", "disability", "treated_years", "diagnoses", "late_diagnoses")
TALLIES = (*SUMS, "uninfected", "plhiv", "know_status", "on_art", "suppressed")

# All assumed. A smaller gap between patients and places than this share is closed by starts alone.
TOLERATED_GAP = 0.01
# The yearly rate at which it closes.
CLOSING_RATE = 2.0
# A shortage sets in smoothly over this share of the places, so that outcomes have derivatives.
ONSET = 0.005
# The yearly rate at which those who were cut off lose touch, and so do not come straight back.
LOSS_TO_FOLLOW_UP = 0.2
_MIN_PEOPLE = 1e-6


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
    prices = relative_prices(portfolio, supply, _treated(model, y))
    places = supply.quantity * supply.reference / prices
    y, waiting = _fitted_to_places(model.at(start), pools, places[FIRST], supply.funded, y, waiting)
    coverage = coverage_of(model, portfolio, supply, start, y)
    funded = with_fields(model, {"factors": factors(model, portfolio, supply.effect, coverage)})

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
    others = (1 - portfolio.treats) * coverage.bought * coverage.eligible
    served = [_pooled(pools, each) + others for each in patients]
    people = jnp.stack([*served, coverage.eligible, prices * served[MEAN]])
    if counts:
        at_the_end = _counted(moment_at(jnp.array(1 - TINY), last), counts)
        totals = at_the_end.at[is_cumulative].set(totals)

    # Those who stop of themselves do not wait for a place, so they dilute those who do.
    lapsed = jnp.abs(_by_group(y[model.lapsed] + last[model.lapsed])) / 2
    dilution = sums[-1] / (lapsed + _MIN_PEOPLE)
    waiting = waiting * jnp.exp(-LOSS_TO_FOLLOW_UP * length - dilution)
    return last, waiting, (tallies, people, totals)


def _rationed(moment: Moment, pools: Array, cap: Array, rise: Array, funded: Numbers) -> Moment:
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
    model: ServiceModel, pools: Array, places: Numbers, funded: Numbers, y: State, waiting: Array
) -> tuple[State, Array]:
    """Patients beyond the places are cut off, and those who wait take any that are free.

    By programme, (patients − (1 + `TOLERATED_GAP`) × places)₊ are cut off, and min(free places,
    queue) come back. `pools` is by (programme, group).
    """
    patients = _pooled(pools, _treated(model, y))
    cut = funded * _positive_part(patients - (1 + TOLERATED_GAP) * places, ONSET * places)
    leaving = model.cut_off(y, _spread(pools, cut / (patients + TINY)))
    queue = waiting * y[model.lapsed]
    queued = _pooled(pools, _by_group(queue))
    free = jnp.where(funded, jnp.maximum(places - patients, 0), queued)
    back = queue * _spread(pools, jnp.minimum(free, queued) / (queued + TINY))
    y = jax.tree.map(jnp.add, y, net_change(y, [*leaving, *model.resumed(back)]))
    joining = jnp.stack([flow.rate if flow.arrivals is None else flow.arrivals for flow in leaving])
    return y, (queue - back + joining) / (jnp.abs(y[model.lapsed]) + TINY)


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


def _along(places: Numbers, share: Array) -> tuple[Array, Array]:
    """The value and slope of the parabola that has these ends and this mean.

    At a share s of the period it is first + s × (rise + bulge × (1 − s)), where the bulge is 6 ×
    (mean − first − rise / 2). `places` is by (moment, programme).
    """
    rise = places[LAST] - places[FIRST]
    bulge = 6 * (places[MEAN] - places[FIRST] - rise / 2)
    return places[FIRST] + share * (rise + bulge * (1 - share)), rise + bulge * (1 - 2 * share)


def _positive_part(x: Array, width: Numbers) -> Array:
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


def _spread(pools: Array, by_programme: Numbers) -> Array:
    return jnp.sum(pools * by_programme[:, None], axis=0)
