"""From spending to outcomes, as one pure JAX function. Every question about money goes through it.

spending (period, programme)
  → quantities bought (period, draw, programme)
  → tallies (period, draw, tally, group), by the simulator
  → outcomes (draw, year)
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core.outputs import Quantity, outputs_of
from hivjax.core.utils import Numbers, array_module, ratio
from hivjax.funding.coverage import BILLED, MEAN, Supply
from hivjax.funding.dynamics import SUMS, TALLIES, Count
from hivjax.funding.epidemic import TerminalValue
from hivjax.funding.portfolio import Portfolio, group_weights
from hivjax.funding.purchases import Prices, by_draw, quantities
from hivjax.funding.simulator import Draws, Simulator, Trajectory

Outcomes = dict[str, Array]
"""By name, an array of (draw, year)."""

USUAL_TALLIES = tuple(name for name in TALLIES if name != "disability")
# Those served in a year, as the country would count them.
SERVED = ("tests", "prep_users")
_BY_GROUP = (*USUAL_TALLIES, "patients")
USUAL = (*_BY_GROUP, *SERVED, "prevalence", "dalys", "later_dalys", "later_treated_years", "cost")
# The one outcome that is by (draw, year, programme), and is given only when it is asked for.
COSTS = "cost by programme"


class Accounts(NamedTuple):
    """How periods add up to years, and health to DALYs.

    Attributes:
        lengths: By (year, period), how much of the year each period is.
        discounts: By period.
        dalys_per_death: By group.
        todays_end: By (draw, cell), the state at the plan's end under today's spending.
        counted_patients: By group, the patients that the country counts for each in the model.
        served: For each of `SERVED`, what one person in each programme counts for.
    """

    lengths: Numbers
    discounts: Numbers
    dalys_per_death: Numbers
    terminal_value: TerminalValue
    todays_end: Numbers
    counted_patients: Numbers
    served: Mapping[str, Numbers]


@dataclass(frozen=True, eq=False)
class OutcomeFunction:
    """Some draws' response to spending.

    Today's spending buys today's coverage in every draw. Doubt about a cost is doubt about how
    many people a change in its money gains or loses, and about what a deep cut frees for others.

    Attributes:
        edges: The dates between which the periods run, on the model's clock.
        supply: With nothing bought. Its `reference` is by period and draw, and the rest by draw.
        refinement: The solver's steps are so many times shorter than usual.
    """

    simulator: Simulator
    draws: Draws
    edges: np.ndarray
    portfolio: Portfolio
    supply: Supply
    prices: Prices
    accounts: Accounts
    refinement: int

    def __call__(
        self, spending: Numbers, as_needed: Numbers | bool = False, outputs: Sequence[str] = ()
    ) -> Outcomes:
        """The `USUAL` outcomes, and any further `outputs`.

        Args:
            spending: Money a year, by (period, programme) or (period, draw, programme).
            as_needed: Where treatment serves all who seek it, whatever its spending. It is by
                (period, programme), or broadcasts to that.
            outputs: Tallies for some strata, such as "deaths.women.15+", or the model's outputs.
        """
        counts = self._counts(outputs)
        bought = quantities(self.prices, spending)
        supply = with_purchases(self.portfolio, self.supply, bought, as_needed)
        run = self.simulator.run(
            self.draws, self.edges, self.portfolio, supply, self.refinement, counts
        )
        return self.of_run(run, spending, as_needed, outputs)

    def of_run(
        self,
        run: Trajectory,
        spending: Numbers,
        as_needed: Numbers | bool = False,
        outputs: Sequence[str] = (),
    ) -> Outcomes:
        """The outcomes of a trajectory that has been solved."""
        strata = self._strata(outputs)
        is_free = np.broadcast_to(as_needed, self.prices.today.shape)
        found = _yearly(self.prices, self.accounts, run, spending, is_free, strata)
        if COSTS not in outputs:
            del found[COSTS]
        declared = self._quantities(outputs)
        if declared:
            counts = self._counts(outputs)
            found |= _declared(self.accounts.lengths, run.counts, counts, tuple(declared.items()))
        return found

    def take(self, rows: np.ndarray) -> Self:
        """The function for some of its draws, which may repeat."""
        accounts = self.accounts._replace(
            terminal_value=TerminalValue(*(each[rows] for each in self.accounts.terminal_value)),
            todays_end=self.accounts.todays_end[rows],
        )
        supply = self.supply._replace(
            reference=self.supply.reference[:, rows],
            effect=self.supply.effect[rows],
            coverage=self.supply.coverage[rows],
            saturation=self.supply.saturation[rows],
        )
        prices = self.prices._replace(
            multipliers=self.prices.multipliers[rows], spending=self.prices.spending[rows]
        )
        draws = self.draws.take(rows)
        return replace(self, draws=draws, supply=supply, prices=prices, accounts=accounts)

    def with_parameters(self, values: Mapping[str, Numbers]) -> Self:
        """The function with other values of the model's parameters from the plan's start.

        Args:
            values: By name, an array that broadcasts to (draw, *the parameter's shape).
        """
        xp = array_module(values)
        rows = xp.array(self.draws.parameters)
        # A whole parameter comes first, so that a part of it overrules that.
        for name in sorted(values, key=lambda name: name.count(".")):
            places = self.simulator.places_of(name)
            if xp is np:
                rows[:, places] = values[name]
            else:
                rows = rows.at[:, places].set(values[name])
        return replace(self, draws=self.draws._replace(parameters=rows))

    def with_parameters_by_draw(self, values: Mapping[str, np.ndarray]) -> Self:
        """`with_parameters`, where each draw has one number for all of a parameter's cells."""
        axes = {name: self.simulator.places_of(name).ndim for name in values}
        return self.with_parameters(
            {name: value.reshape(-1, *[1] * axes[name]) for name, value in values.items()}
        )

    def check(self, outputs: Sequence[str]) -> None:
        """Refuse any output that cannot be given."""
        self._strata(outputs)
        self._quantities(outputs)

    def _strata(self, outputs: Sequence[str]) -> dict[str, np.ndarray]:
        """For those of `outputs` that are a tally of some strata, the weight of each group."""
        keys = (key for key in outputs if key not in USUAL and _is_of_tally(key))
        return {key: group_weights(self.simulator.model, [key.partition(".")[2]]) for key in keys}

    def _quantities(self, outputs: Sequence[str]) -> dict[str, Quantity]:
        """Those of `outputs` that the model declares, and that no tally gives."""
        keys = (key for key in outputs if key not in (*USUAL, COSTS) and not _is_of_tally(key))
        return {key: Quantity.of(self.simulator.model, key) for key in keys}

    def _counts(self, outputs: Sequence[str]) -> tuple[Count, ...]:
        """The numerator and any denominator of each declared output, in turn."""
        return tuple(
            Count(name, quantity.weights, outputs_of(self.simulator.model)[name].cumulative)
            for quantity in self._quantities(outputs).values()
            for name in quantity.counts
        )


def with_purchases(
    portfolio: Portfolio, supply: Supply, bought: Numbers, as_needed: Numbers | bool
) -> Supply:
    """With some `quantities`. `as_needed` broadcasts to (period, programme)."""
    periods, _, programmes = bought.shape
    funded = ~np.broadcast_to(as_needed, (periods, programmes))
    return supply._replace(
        quantity=portfolio.padded(bought), funded=portfolio.padded(funded)[:, None]
    )


def by_year(lengths: Numbers, tallies: Numbers, name: str) -> Numbers:
    """From (period, draw) to (draw, year): a year's sum for `SUMS`, or else its last count."""
    return tallies.T @ (lengths > 0 if name in SUMS else _last_periods(lengths)).T


@jax.jit
def _yearly(
    prices: Prices,
    accounts: Accounts,
    run: Trajectory,
    spending: Numbers,
    as_needed: Numbers,
    strata: Mapping[str, Numbers],
) -> Outcomes:
    """The `USUAL` outcomes, and a tally for each key of `strata`, whose values weight the groups.

    A period's DALYs are its discount × (deaths · DALYs per death + years weighted by disability).
    What comes after the plan is the terminal value · (last state − today's last state), and is
    put in the plan's last year.
    """
    lengths = accounts.lengths
    tallies = {name: run.tallies[:, :, at] for at, name in enumerate(TALLIES)}
    tallies["patients"] = tallies["on_art"] * accounts.counted_patients
    found = {name: by_year(lengths, tallies[name].sum(axis=2), name) for name in _BY_GROUP}
    for key, weights in strata.items():
        name = key.partition(".")[0]
        found[key] = by_year(lengths, tallies[name] @ weights, name)
    found["prevalence"] = found["plhiv"] / (found["plhiv"] + found["uninfected"])

    dalys = tallies["deaths"] @ accounts.dalys_per_death + tallies["disability"].sum(axis=2)
    found["dalys"] = by_year(lengths, accounts.discounts[:, None] * dalys, "disability")
    change = run.end.state - accounts.todays_end
    is_last_year = np.arange(len(lengths)) == len(lengths) - 1
    for name, value in accounts.terminal_value._asdict().items():
        found[f"later_{name}"] = jnp.sum(value * change, axis=1, keepdims=True) * is_last_year

    people = run.people[..., : len(prices.unit_costs)]
    for name, weights in accounts.served.items():
        found[name] = jnp.einsum("yt,tdp,p->dy", lengths, people[:, :, MEAN], weights)
    needed = prices.unit_costs * people[:, :, BILLED]
    money = jnp.where(as_needed[:, None], needed, by_draw(spending))
    found[COSTS] = jnp.einsum("yt,tdp->dyp", lengths, money)
    found["cost"] = found[COSTS].sum(axis=2)
    return {name: jnp.asarray(value) for name, value in found.items()}


@partial(jax.jit, static_argnums=(2, 3))
def _declared(
    lengths: Numbers,
    values: Numbers,
    counts: Sequence[Count],
    declared: Sequence[tuple[str, Quantity]],
) -> Outcomes:
    """Each output at the end of each year. A cumulative one counts from the plan's start.

    Args:
        values: By (period, draw, count).
    """
    is_cumulative = np.array([count.is_cumulative for count in counts])
    so_far = jnp.where(is_cumulative, jnp.cumsum(values, axis=0), values)
    totals = iter(jnp.einsum("yp,pdc->cdy", 1.0 * _last_periods(lengths), so_far))
    found = {}
    for key, quantity in declared:
        part = next(totals)
        found[key] = ratio(part, next(totals)) if quantity.output.per else part
    return found


def _last_periods(lengths: Numbers) -> Numbers:
    """By (year, period), whether the period ends that year."""
    is_within = lengths > 0
    return is_within & (is_within.cumsum(axis=1) == is_within.sum(axis=1, keepdims=True))


def _is_of_tally(key: str) -> bool:
    return key.partition(".")[0] in _BY_GROUP
