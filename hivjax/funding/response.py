"""How some posterior draws respond to spending: their trajectories, harms and gradients."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hivjax.funding.dynamics import ELIGIBLE, FIRST, MEAN, UNFUNDED, Supply
from hivjax.funding.history import JANUARY, History, discounting
from hivjax.funding.portfolio import Portfolio, drawn, padded
from hivjax.funding.settings import Settings
from hivjax.funding.simulator import Functional, Inputs, Trajectory

# In DALYs, the most that a later year on ART is charged. More could make a death look a gain.
MOST_CHARGE = 0.5
# The last year to which a plan's infections and deaths are followed.
HORIZON = 2050


class Smooth(NamedTuple):
    """A number that depends on spending, and its gradient."""

    value: Callable[[np.ndarray], float]
    gradient: Callable[[np.ndarray], np.ndarray]


class Response:
    """Spending is money a year, by period and programme.

    Today's spending buys today's coverage in every draw. Doubt about a cost is doubt about how
    many people a change in its money gains or loses.

    Args:
        rows: Which draws.
        dates: Any further dates at which spending may change, beside each January.
        priced_as: The response whose unit costs and spending today these draws share.
    """

    def __init__(
        self,
        history: History,
        settings: Settings,
        rows: np.ndarray,
        seed: int,
        dates: Sequence[float] = (),
        priced_as: "Response | None" = None,
    ) -> None:
        self.history = history
        self.settings = settings
        self.rows = rows
        self.seed = seed
        self.count = len(settings.programmes)
        self._priced_as = priced_as
        self.portfolio = Portfolio.of(history.model, settings.programmes)
        self.treats = self.portfolio.treats[: self.count] > 0
        years = np.arange(settings.start, settings.start + settings.years + 1)
        self.edges = np.union1d(years, np.clip(dates, years[0], years[-1])) + JANUARY
        self.weights = discounting(self.edges, settings.start, settings.discount)
        self.effects, self.volumes = drawn(settings.programmes, len(rows), seed)
        self._last: tuple[bytes, Trajectory] | None = None

    @cached_property
    def projection(self) -> Trajectory:
        """The calibrated one, in which money is no object."""
        return self._solved(UNFUNDED)

    @cached_property
    def served(self) -> np.ndarray:
        """The projection's people, by period, draw, row and programme."""
        return self.projection.people[..., : self.count]

    @cached_property
    def unit_costs(self) -> np.ndarray:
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
        return self.unit_costs * self.served[:, :, MEAN].mean(axis=1)

    @cached_property
    def eligible(self) -> np.ndarray:
        """The mean number of people, by period and programme."""
        return self.served[:, :, ELIGIBLE].mean(axis=1)

    @cached_property
    def reference(self) -> np.ndarray:
        """The people whom a level of 1 serves. A new programme's level is a number of people."""
        return np.where(self.today[:, None, None] > 0, self.served[:, :, :ELIGIBLE], 1.0)

    def levels(self, spending: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By period, draw and programme: what spending buys, and its derivative."""
        is_new = self.today[:, None] == 0
        v = self.volumes
        unit = np.where(is_new, self.unit_costs, self.today[:, None])
        u = spending[:, None] / unit
        # Below today's spending, a curve with the same slope there that also passes through 0.
        is_cut = (u < 1) & ~is_new
        divisor = v + (1 - v) * u.clip(max=1)
        level = np.where(is_cut, u / divisor, v * u + ~is_new * (1 - v))
        return level, np.where(is_cut, v / divisor**2, v) / unit

    def levels_for(self, bought: np.ndarray) -> np.ndarray:
        """Those that buy so much of coverage, by period, draw and programme."""
        return bought * self.served[:, :, ELIGIBLE] / self.reference[:, :, FIRST].clip(1e-9)

    def run_at(self, levels: np.ndarray, funded: Any = True) -> Trajectory:
        funded = padded(np.broadcast_to(funded, self.today.shape))[:, None]
        supply = Supply(padded(levels), padded(self.reference), padded(self.effects), funded)
        return self._solved(supply)

    def run(self, spending: np.ndarray, as_needed: np.ndarray | bool = False) -> Trajectory:
        """Where `as_needed` holds, treatment serves all who seek it, whatever its spending."""
        key = spending.tobytes() + np.asarray(as_needed).tobytes()
        last = self._last
        if not last or last[0] != key:
            last = key, self.run_at(self.levels(spending)[0], np.logical_not(as_needed))
            self._last = last
        return last[1]

    @property
    def status_quo(self) -> Trajectory:
        return self.projection

    def needed(self, run: Trajectory) -> np.ndarray:
        """By period and programme, the mean cost a year of the people whom a run serves."""
        return self.unit_costs * run.people[:, :, MEAN, : self.count].mean(axis=1)

    def continued(self, run: Trajectory) -> np.ndarray:
        """The tallies of each year from the end of a run to `HORIZON`, with today's services."""
        edges = np.arange(self.settings.calendar.stop, HORIZON + 2) + JANUARY
        if len(edges) < 2:
            return run.tallies[:0]
        later = Inputs(
            run.inputs.values, run.states[-1], edges, self.portfolio, UNFUNDED, run.waiting[-1]
        )
        return self.history.simulator.run(later).tallies

    def gradients(self, run: Trajectory, spending: np.ndarray, of: Functional) -> np.ndarray:
        """By period, draw and programme."""
        by_level = self.history.simulator.gradient(run, of)[0][..., : self.count]
        return by_level * self.levels(spending)[1]

    def mean_of(
        self, functional: Functional, as_needed: np.ndarray | bool = False, less: float = 0.0
    ) -> Smooth:
        def value(spending: np.ndarray) -> float:
            return float(functional.of(self.run(spending, as_needed)).mean()) - less

        def gradient(spending: np.ndarray) -> np.ndarray:
            return self.gradients(self.run(spending, as_needed), spending, functional).mean(axis=1)

        return Smooth(value, gradient)

    def total(self, tally: str, by_group: Any = 1.0) -> Functional:
        """Over the plan's years, undiscounted."""
        return self.history.tally(tally, np.ones_like(self.weights), by_group)

    @cached_property
    def harms(self) -> dict[str, Functional]:
        """Those with a weight on the last state mean something only as differences."""
        settings = self.settings
        later = self.history.beyond(settings.start, settings.calendar.stop, settings.discount)
        within = self.history.dalys(self.weights, settings.discount).tallies
        harms = {
            "dalys": Functional(within, later["dalys"][self.rows]),
            "infections": self.total("infections"),
            "deaths": self.total("deaths"),
            "later_dalys": Functional(0 * within, later["dalys"][self.rows]),
            "later_art_years": Functional(0 * within, later["treated_years"][self.rows]),
        }
        charge = min(self.art_cost / settings.cost_per_daly, MOST_CHARGE)
        terms = [(weight, harms[name]) for name, weight in settings.objective.items()]
        terms.append((charge * settings.objective.get("dalys", 0), harms["later_art_years"]))
        return harms | {"objective": Functional.sum(terms)}

    @property
    def art_cost(self) -> float:
        """The mean cost of a year's treatment."""
        money = self.today[-1, self.treats]
        return float(money.sum() / max((money / self.unit_costs[self.treats]).sum(), 1e-9))

    def _solved(self, supply: Supply) -> Trajectory:
        values, first = (rows[self.rows] for rows in self.history.at(self.settings.start))
        return self.history.simulator.run(Inputs(values, first, self.edges, self.portfolio, supply))
