"""Today's coverage, kept up: whom it serves in some draws, and what it costs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hivjax.funding.dynamics import ELIGIBLE, FIRST, MEAN, Supply
from hivjax.funding.epidemic import JANUARY, Epidemic, TerminalValue, discounting
from hivjax.funding.outcomes import Accounts, OutcomeFunction, Outcomes, Prices, quantities
from hivjax.funding.portfolio import Portfolio, drawn, padded
from hivjax.funding.settings import Settings
from hivjax.funding.simulator import Trajectory


class Baseline:
    """All that is measured from the calibrated projection. Spending is by period and programme.

    Args:
        rows: Which draws.
        seed: For the draws of costs and effects.
        refinement: The solver's steps are so many times shorter than usual.
        dates: Any further dates at which spending may change, beside each January.
        priced_as: The baseline whose unit costs and spending today these draws share.

    Attributes:
        treats: By programme, whether it pays for places on treatment.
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
        self._priced_as = priced_as
        self.count = len(settings.programmes)
        self.portfolio = Portfolio.of(epidemic.model, settings.programmes)
        self.treats = np.asarray(self.portfolio.treats[: self.count] > 0)
        years = np.arange(settings.start, settings.start + settings.years + 1)
        self.edges = np.union1d(years, np.clip(dates, years[0], years[-1])) + JANUARY
        self.discounts = discounting(self.edges, settings.start, settings.discount)

    @cached_property
    def projection(self) -> Trajectory:
        """The calibrated one, in which money is no object."""
        return self.epidemic.projection(self.rows, self.edges, self.portfolio, self.refinement)

    @cached_property
    def served(self) -> np.ndarray:
        """The projection's people, by (period, draw, moment, programme)."""
        return np.asarray(self.projection.people)[..., : self.count]

    @cached_property
    def unit_costs(self) -> np.ndarray:
        """By programme. One whose spending today is given has that over the people it serves."""
        if self._priced_as:
            return self._priced_as.unit_costs
        people = self.served[0, :, MEAN].mean(axis=0)
        each = self.settings.programmes.values()
        return np.array(
            [
                one.spending / count if one.spending and count else one.unit_cost
                for one, count in zip(each, people, strict=True)
            ]
        )

    @cached_property
    def today(self) -> np.ndarray:
        """The spending that keeps today's coverage."""
        if self._priced_as:
            return self._priced_as.today
        return self.needed(self.projection)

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
        money = self.today[-1, self.treats]
        return float(money.sum() / max((money / self.unit_costs[self.treats]).sum(), 1e-9))

    @cached_property
    def outcomes(self) -> OutcomeFunction:
        """What any other spending does in these draws."""
        epidemic = self.epidemic
        settings = self.settings
        effects, multipliers = drawn(settings.programmes, len(self.rows), self.seed)
        later = epidemic.terminal_value(settings.start, settings.calendar.stop, settings.discount)
        accounts = Accounts(
            lengths=self.lengths,
            discounts=self.discounts,
            dalys_per_death=epidemic.dalys_per_death(settings.discount),
            terminal_value=TerminalValue(*(each[self.rows] for each in later)),
            todays_end=self.projection.end.state,
        )
        return OutcomeFunction(
            simulator=epidemic.simulator,
            draws=epidemic.initial_states(settings.start).take(self.rows),
            edges=self.edges,
            portfolio=self.portfolio,
            reference=padded(self._reference),
            effects=padded(effects),
            prices=Prices(self.today, self.unit_costs, multipliers),
            accounts=accounts,
            refinement=self.refinement,
        )

    def todays_outcomes(self, outputs: Sequence[str] = ()) -> Outcomes:
        """Those of today's spending, with treatment as it is needed."""
        return self.outcomes(self.today, self.treats, outputs)

    def quantities(self, spending: np.ndarray) -> np.ndarray:
        """By (period, draw, programme), what spending buys, relative to today's."""
        return np.asarray(quantities(self.outcomes.prices, spending))

    def quantities_for(self, coverage: np.ndarray) -> np.ndarray:
        """The quantities that buy the given coverage, both by (period, draw, programme)."""
        return coverage * self.served[:, :, ELIGIBLE] / self._reference[:, :, FIRST].clip(1e-9)

    def run(self, spending: np.ndarray, as_needed: np.ndarray | bool = False) -> Trajectory:
        """Where `as_needed` holds, treatment serves all who seek it, whatever its spending."""
        return self.outcomes.stable_run(self.quantities(spending), as_needed)

    def needed(self, run: Trajectory) -> np.ndarray:
        """By period and programme, the mean cost a year of the people whom a run serves."""
        return self.unit_costs * np.asarray(run.people)[:, :, MEAN, : self.count].mean(axis=1)

    def continued(self, run: Trajectory, last_year: int) -> np.ndarray:
        """The tallies of each year from the end of a run on, with today's services."""
        edges = np.arange(self.settings.calendar.stop, last_year + 2) + JANUARY
        if len(edges) < 2:
            return np.asarray(run.tallies[:0])
        later = self.epidemic.simulator.stable_run(
            run.end, edges, self.portfolio, Supply.unfunded(), self.refinement
        )
        return np.asarray(later.tallies)

    @cached_property
    def _reference(self) -> np.ndarray:
        """The people whom a quantity of 1 serves. For a new programme, that is one person."""
        return np.where(self.today[:, None, None] > 0, self.served[:, :, :ELIGIBLE], 1.0)
