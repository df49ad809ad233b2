"""Posterior draws as they stand when a plan begins, and the worth of a state when it ends."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache, cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from hivjax.core import Ensemble
from hivjax.core.accuracy import refined_until
from hivjax.core.services import ServiceModel
from hivjax.core.utils import Numbers
from hivjax.errors import InputError
from hivjax.funding.coverage import Supply
from hivjax.funding.dynamics import TALLIES
from hivjax.funding.portfolio import Portfolio, group_weights
from hivjax.funding.simulator import MAX_REFINEMENT, UNSOLVABLE, Draws, Simulator, Trajectory

# A whole number on a model's clock is the middle of that year.
JANUARY = -0.5
YEARS_BEYOND = 40
_PERIODS_IN_MEMORY = 20
_PROJECTIONS_KEPT = 16
# From this year on each January's states are kept, since counts and past changes refer to them.
_KEPT_FROM = 2020


class TerminalValue(NamedTuple):
    """By (draw, cell), what one more person at a plan's end will yet cost, discounted."""

    dalys: Numbers
    treated_years: Numbers


class Epidemic:
    """What no price or budget changes, so that all of a planner's questions share it.

    Args:
        slots: The length of the axis of programmes.
        solver: Its name.
    """

    def __init__(self, members: Ensemble, slots: int, solver: str) -> None:
        model = members.model
        if not isinstance(model, ServiceModel):
            raise InputError(
                f"{type(model).__name__} has no services to fund. Use `cascade`, or plan this "
                "model's rates with hivjax.optimize."
            )
        self.members = members
        self.model = model
        self.slots = slots
        self.solver = solver
        self.simulator = Simulator(model, slots, solver)
        self.initial_states = cache(self._initial_states)
        self.terminal_value = cache(self._terminal_value)
        self._projections: dict[bytes, Trajectory] = {}

    @cached_property
    def groups(self) -> dict[str, str]:
        """The strata of each group whose gains and losses are reported."""
        return self.present(self.model.reported_groups)

    def present(self, groups: Mapping[str, str]) -> dict[str, str]:
        """Those of some named strata that the model has."""
        found = {}
        for name, strata in groups.items():
            with suppress(InputError):
                group_weights(self.model, [strata])
                found[name] = strata
        return found

    def projection(
        self, rows: np.ndarray, edges: np.ndarray, portfolio: Portfolio, refinement: int
    ) -> Trajectory:
        """Some draws from one January on, where money is no object. The last few are kept."""
        key = b"|".join(np.asarray(x).tobytes() for x in (rows, edges, *portfolio, refinement))
        found = self._projections.get(key)
        if found is None:
            draws = self.initial_states(round(edges[0] - JANUARY)).take(rows)
            found = self.unfunded_run(draws, edges, portfolio, refinement)
            recent = list(self._projections.items())[1 - _PROJECTIONS_KEPT :]
            self._projections = dict(recent) | {key: found}
        return found

    def unfunded_run(
        self, draws: Draws, edges: np.ndarray, portfolio: Portfolio, refinement: int
    ) -> Trajectory:
        """Some draws from the first of `edges` on, with the calibrated services."""
        return self.simulator.stable_run(draws, edges, portfolio, Supply.unfunded(), refinement)

    def _continued(self, draws: Draws, edges: np.ndarray) -> Trajectory:
        return self.unfunded_run(draws, edges, self.simulator.no_programmes, 1)

    def dalys_per_death(self, discount: float) -> np.ndarray:
        """By group, (1 − e^(−rL)) / r for L years of life that are lost, at a discount rate r."""
        years = np.asarray(self.model.years_left())
        return -np.expm1(-discount * years) / discount if discount else years

    def _initial_states(self, year: int) -> Draws:
        """Every draw in January."""
        start = self.model.start
        end = year + JANUARY
        if end < start:
            raise InputError(
                f"The model starts after {year}, so it has no people then. Start later."
            )
        if year > _KEPT_FROM and end - 1 >= start:
            draws = self.initial_states(year - 1)
            start = end - 1
        else:
            draws = self.simulator.first_draws(self.members)
        # An epidemic's first years need shorter steps than a plan does.
        edges = np.append(np.arange(start, end - 1e-9, 0.5), end)
        for first in range(0, len(edges) - 1, _PERIODS_IN_MEMORY):
            draws = self._continued(draws, edges[first : first + _PERIODS_IN_MEMORY + 1]).end
        return draws

    def _terminal_value(self, start: int, end: int, discount: float) -> TerminalValue:
        """The derivatives of later DALYs and years on ART by the state in January of `end`.

        Services are then today's again. Both are discounted to `start`.
        """
        simulator = self.simulator
        draws = self._continued(self.initial_states(start), np.arange(start, end + 1) + JANUARY).end
        edges = np.arange(end, end + YEARS_BEYOND + 1) + JANUARY
        # By (harm, tally, group), what one of each tally counts for.
        worth = np.zeros((2, len(TALLIES), len(self.model.groups)))
        worth[0, TALLIES.index("deaths")] = self.dalys_per_death(discount)
        worth[0, TALLIES.index("disability")] = 1
        worth[1, TALLIES.index("treated_years")] = 1
        by_period = discounting(edges, start, discount)[:, None, None, None]

        def derivatives(refinement: int) -> np.ndarray:
            def tallies(state: Array) -> Numbers:
                later = draws._replace(state=state), edges, simulator.no_programmes
                return simulator.run(*later, Supply.unfunded(), refinement).tallies

            found, pull_back = jax.vjp(tallies, draws.state)
            cotangents = (np.broadcast_to(by_period * each, found.shape) for each in worth)
            return np.stack([pull_back(cotangent)[0] for cotangent in cotangents])

        return TerminalValue(*refined_until(derivatives, _is_finite, 1, MAX_REFINEMENT, UNSOLVABLE))


def discounting(edges: np.ndarray, start: int, rate: float) -> np.ndarray:
    """The weight of each period, e^(−rt), where t is the time from `start` to its middle."""
    return np.exp(-rate * ((edges[:-1] + edges[1:]) / 2 - start - JANUARY))


def _is_finite(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all())
