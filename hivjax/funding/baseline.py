"""Today's coverage, kept up: whom it serves in some draws, and what it costs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hivjax.funding.costing import Costing
from hivjax.funding.coverage import BILLED, ELIGIBLE, FIRST, MEASURED, MOMENTS, Supply
from hivjax.funding.epidemic import JANUARY, Epidemic, TerminalValue, discounting
from hivjax.funding.outcomes import SERVED, Accounts, OutcomeFunction, Outcomes, with_purchases
from hivjax.funding.portfolio import Portfolio
from hivjax.funding.purchases import Prices, quantities
from hivjax.funding.settings import Settings
from hivjax.funding.simulator import Draws, Trajectory
from hivjax.funding.uncertainty import Drawn


class Baseline:
    """All that is measured from the calibrated projection. Spending is by period and programme.

    Args:
        rows: Which draws.
        seed: For the draws of costs, coverage and effects.
        refinement: The solver's steps are so many times shorter than usual.
        dates: Any further dates at which spending may change, beside each January.
        priced_as: The baseline whose costing and spending today these draws share.

    Attributes:
        treats: By programme, whether it pays for places on treatment.
        has_effect: By programme, whether it does anything but cost money.
        edges: The dates between which the periods run, on the model's clock.
        discounts: By period.
    """

    def __init__(
        self,
        epidemic: Epidemic,
        settings: Settings,
        rows: np.ndarray,
        seed: int,
        refinement: int = 1,
        dates: Sequence[float] = (),
        priced_as: "Baseline | None" = None,
    ) -> None:
        self.epidemic = epidemic
        self.settings = settings
        self.rows = rows
        self.seed = seed
        self.refinement = refinement
        self.dates = dates
        self.priced_as = priced_as
        self.count = len(settings.programmes)
        self.portfolio = Portfolio.of(epidemic.model, settings.programmes)
        self.services = [epidemic.model.services[x.service] for x in settings.programmes.values()]
        self.treats = np.array([service.acts == "treats" for service in self.services])
        self.has_effect = np.array([service.acts != "nothing" for service in self.services])
        self.protected = np.array([one.protected for one in settings.programmes.values()])
        years = np.arange(settings.start, settings.start + settings.years + 1)
        self.edges = np.union1d(years, np.clip(dates, years[0], years[-1])) + JANUARY
        self.discounts = discounting(self.edges, settings.start, settings.discount)

    @cached_property
    def start(self) -> Draws:
        """The draws as the plan begins."""
        return self.epidemic.initial_states(self.settings.start).take(self.rows)

    @cached_property
    def unfunded(self) -> Trajectory:
        """The model's own projection, in which only the services that it measures have users."""
        return self.epidemic.projection(self.rows, self.edges, self.portfolio, self.refinement)

    @cached_property
    def costing(self) -> Costing:
        if self.priced_as:
            return self.priced_as.costing
        return Costing.of(self.epidemic, self.settings, self.rows, self.portfolio)

    @cached_property
    def drawn(self) -> Drawn:
        eligible = np.asarray(self.unfunded.people)[0, :, ELIGIBLE, : self.count]
        return Drawn.of(self.settings.programmes, self.costing, eligible, self.seed)

    @cached_property
    def served(self) -> np.ndarray:
        """The people at the calibrated coverage, by (period, draw, moment, programme)."""
        people = np.asarray(self.unfunded.people)[..., : self.count]
        stated = self.drawn.coverage[:, None] * people[:, :, ELIGIBLE, None]
        is_measured = (self.costing.coverage == MEASURED) | (np.arange(MOMENTS) == ELIGIBLE)[
            :, None
        ]
        return np.where(is_measured, people, stated)

    @cached_property
    def projection(self) -> Trajectory:
        """What follows from today's spending."""
        return self.unfunded._replace(people=self.portfolio.padded(self.served))

    @cached_property
    def restored(self) -> "Baseline":
        """With every programme at its calibrated coverage."""
        return self

    @cached_property
    def as_needed(self) -> np.ndarray:
        """By period and programme, where today's treatment serves all who seek it."""
        return np.tile(self.treats, (len(self.discounts), 1))

    @property
    def unit_costs(self) -> np.ndarray:
        """By programme, of one person in the model."""
        return self.costing.unit_costs

    @cached_property
    def today(self) -> np.ndarray:
        """The spending that keeps today's coverage."""
        if self.priced_as:
            return self.priced_as.today
        return self.needed(self.projection) + self.costing.fixed

    @property
    def todays_money(self) -> np.ndarray:
        """`today` before any change of price. A relative budget is a multiple of it."""
        return self.today * self.costing.former_costs / self.unit_costs

    @property
    def money(self) -> float:
        """All of today's spending in the first year, by which tolerances are measured."""
        return float(self.today[0].sum())

    @cached_property
    def eligible(self) -> np.ndarray:
        """The mean number of people, by period and programme."""
        return self.served[:, :, ELIGIBLE].mean(axis=1)

    @cached_property
    def is_open(self) -> np.ndarray:
        """By year and programme, whether it can be bought yet."""
        opening = [one.first_year or 0 for one in self.settings.programmes.values()]
        return np.array(self.settings.calendar)[:, None] >= opening

    @cached_property
    def lengths(self) -> np.ndarray:
        """By (year, period), how much of the year each period is."""
        calendar = np.array(self.settings.calendar)
        return (np.floor(self.edges[:-1] - JANUARY) == calendar[:, None]) * np.diff(self.edges)

    @property
    def art_cost(self) -> float:
        """The mean cost of a year's treatment."""
        money = self.restored.today[-1, self.treats]
        return float(money.sum() / max((money / self.unit_costs[self.treats]).sum(), 1e-9))

    @cached_property
    def reference(self) -> np.ndarray:
        """By (period, draw, moment, programme), whom a quantity of 1 serves, and the eligible.

        For a new programme, a quantity of 1 is one person.
        """
        found = self.served[:, :, :BILLED].copy()
        found[:, :, :ELIGIBLE] = np.where(self.today[:, None, None] > 0, found[:, :, :ELIGIBLE], 1)
        return found

    @cached_property
    def prices(self) -> Prices:
        is_movable = self.has_effect & ~self.treats
        drawn = self.drawn
        return Prices(self.today, self.unit_costs, drawn.multipliers, drawn.spending, is_movable)

    @cached_property
    def supply(self) -> Supply:
        """By (period, draw, slot) or by (draw, slot), with nothing bought yet."""
        padded = self.portfolio.padded
        drawn = self.drawn
        return Supply(
            quantity=np.zeros(()),
            reference=padded(self.reference),
            effect=padded(drawn.effects),
            funded=np.ones(()),
            coverage=padded(drawn.coverage),
            saturation=padded(drawn.saturation),
        )

    @cached_property
    def outcomes(self) -> OutcomeFunction:
        """What any other spending does in these draws."""
        epidemic = self.epidemic
        settings = self.settings
        later = epidemic.terminal_value(settings.start, settings.calendar.stop, settings.discount)
        counted = self.costing.counted
        people = counted * [12 / one.months_a_person for one in settings.programmes.values()]
        pools = self.portfolio.weights[: self.count] * self.treats[:, None]
        accounts = Accounts(
            lengths=self.lengths,
            discounts=self.discounts,
            dalys_per_death=epidemic.dalys_per_death(settings.discount),
            terminal_value=TerminalValue(*(each[self.rows] for each in later)),
            todays_end=self.projection.end.state,
            counted_patients=1 + (counted - 1) @ pools,
            served={x: people * [each.counts_as == x for each in self.services] for x in SERVED},
        )
        return OutcomeFunction(
            simulator=epidemic.simulator,
            draws=self.start,
            edges=self.edges,
            portfolio=self.portfolio,
            supply=self.supply,
            prices=self.prices,
            accounts=accounts,
            refinement=self.refinement,
        )

    def todays_outcomes(self, outputs: Sequence[str] = ()) -> Outcomes:
        return self.outcomes(self.today, self.as_needed, outputs)

    def quantities(self, spending: np.ndarray) -> np.ndarray:
        """By (period, draw, programme), what spending buys, relative to today's."""
        return np.asarray(quantities(self.prices, spending))

    def quantities_for(self, coverage: np.ndarray) -> np.ndarray:
        """The quantities that pay for the given coverage, both by (period, draw, programme)."""
        return coverage * self.served[:, :, ELIGIBLE] / self.reference[:, :, FIRST].clip(1e-9)

    def run(self, spending: np.ndarray, as_needed: np.ndarray | bool = False) -> Trajectory:
        """Where `as_needed` holds, treatment serves all who seek it, whatever its spending."""
        return self.run_with(self.quantities(spending), as_needed)

    def run_with(self, bought: np.ndarray, as_needed: np.ndarray | bool) -> Trajectory:
        """`run` for some `quantities`. Both take shorter steps if need be, so neither is pure."""
        supply = with_purchases(self.portfolio, self.supply, bought, as_needed)
        return self.epidemic.simulator.stable_run(
            self.start, self.edges, self.portfolio, supply, self.refinement
        )

    def needed(self, run: Trajectory) -> np.ndarray:
        """By period and programme, the mean cost a year of the people whom a run serves."""
        return self.unit_costs * np.asarray(run.people)[:, :, BILLED, : self.count].mean(axis=1)

    def continued(self, run: Trajectory, last_year: int) -> np.ndarray:
        """The tallies of each year from the end of a run on, with the calibrated services."""
        edges = np.arange(self.settings.calendar.stop, last_year + 2) + JANUARY
        if len(edges) < 2:
            return np.asarray(run.tallies[:0])
        later = self.epidemic.unfunded_run(run.end, edges, self.portfolio, self.refinement)
        return np.asarray(later.tallies)
