"""Posterior draws as they stand when a plan begins, and the worth of a state when it ends."""

from contextlib import suppress
from functools import cache, cached_property

import numpy as np

from hivjax.core import Ensemble
from hivjax.core.services import ServiceModel
from hivjax.errors import InputError
from hivjax.funding.dynamics import TALLIES
from hivjax.funding.portfolio import group_weights
from hivjax.funding.simulator import Functional, Simulator

# A whole number on a model's clock is the middle of that year.
JANUARY = -0.5
YEARS_BEYOND = 40


class History:
    """What no programme or budget changes, so that all of a planner's questions share it."""

    def __init__(self, members: Ensemble, programmes: int, solver: str) -> None:
        model = members.model
        if not isinstance(model, ServiceModel):
            raise InputError(
                f"{type(model).__name__} has no services to fund. Use `cascade`, or plan this "
                "model's rates with hivjax.optimize."
            )
        self.members = members
        self.model = model
        self.solver = solver
        self.simulator = Simulator(model, programmes, solver)
        self.at = cache(self._at)
        self.beyond = cache(self._beyond)

    @cached_property
    def groups(self) -> dict[str, np.ndarray]:
        """The weights of each group whose gains and losses are reported."""
        found = {}
        for name, strata in self.model.reported_groups.items():
            with suppress(InputError):  # The model has no such people.
                found[name] = group_weights(self.model, [strata])
        return found

    def _at(self, year: int) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's parameters, and its state in January."""
        values, first = self.simulator.rows_of(self.members)
        start = self.model.start
        end = year + JANUARY
        if end < start:
            raise InputError(f"The plan starts in {year}, before the model does. Start later.")
        # An epidemic's first years need shorter steps than a plan does.
        edges = np.append(np.arange(start, end - 1e-9, 0.5), end)
        for stretch in (edges[i : i + 21] for i in range(0, len(edges) - 1, 20)):
            first = self.simulator.unfunded(values, first, stretch).states[-1]
        return values, first

    def _beyond(self, start: int, end: int, discount: float) -> dict[str, np.ndarray]:
        """The derivatives of later DALYs and years on ART by the state in January of `end`.

        Services are then today's again. Both are discounted to `start`.
        """
        simulator = self.simulator
        values, first = self.at(start)
        last = simulator.unfunded(values, first, np.arange(start, end + 1) + JANUARY).states[-1]
        edges = np.arange(end, end + YEARS_BEYOND + 1) + JANUARY
        run = simulator.unfunded(values, last, edges)
        weights = discounting(edges, start, discount)
        later = {
            "dalys": self.dalys(weights, discount),
            "treated_years": self.tally("treated_years", weights),
        }
        return {name: simulator.gradient(run, each)[1] for name, each in later.items()}

    def tally(self, name: str, by_period: np.ndarray, by_group: object = 1.0) -> Functional:
        weights = np.zeros((len(by_period), len(TALLIES), len(self.model.groups)))
        weights[:, TALLIES.index(name)] = by_period[:, None] * np.asarray(by_group)
        return Functional(weights)

    def dalys(self, by_period: np.ndarray, discount: float) -> Functional:
        years = self.model.years_left()
        lost = -np.expm1(-discount * years) / discount if discount else years
        parts = self.tally("deaths", by_period, lost), self.tally("disability", by_period)
        return Functional.sum([(1.0, part) for part in parts])


def discounting(edges: np.ndarray, start: int, rate: float) -> np.ndarray:
    """The weight of each period, at its middle."""
    return np.exp(-rate * ((edges[:-1] + edges[1:]) / 2 - start - JANUARY))
