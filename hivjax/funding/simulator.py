"""Many draws through any run of periods, as a function that JAX can differentiate."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from hivjax.core import Curve, Ensemble, Model, State
from hivjax.core.accuracy import refined_until
from hivjax.core.backend.compile import compiled
from hivjax.core.backend.row_scan import Constants, RowScan, Variables
from hivjax.core.model import with_fields
from hivjax.core.services import ServiceModel
from hivjax.core.solvers import FixedSteps, Solver, SplitSteps, solver_named
from hivjax.core.utils import Numbers, array_module
from hivjax.errors import InputError
from hivjax.funding.coverage import BILLED, MOMENTS, Supply
from hivjax.funding.dynamics import TALLIES, Count, advance, nobody_waiting
from hivjax.funding.portfolio import Portfolio

STEPS_A_PERIOD = 2
MAX_REFINEMENT = 8
UNSOLVABLE = (
    "The model could not be solved under this spending: a rate is too high even for its shortest "
    "steps. Check the programmes' effects and coverages."
)
# A count this far below zero, as a share of the population, shows that the steps are unstable.
_UNSTABLE = 1e-4


class Draws(NamedTuple):
    """Posterior draws as they stand on some date.

    Attributes:
        parameters: Of (draw, number): each parameter that is not a curve.
        state: Of (draw, cell).
        waiting: Of (draw, move, ..., group): the share of the lapsed who wait for treatment.
    """

    parameters: Numbers
    state: Numbers
    waiting: Numbers

    def take(self, rows: np.ndarray) -> "Draws":
        return Draws(*(each[rows] for each in self))


class Trajectory(NamedTuple):
    """What happens in each period. A draw whose steps were unstable is NaN.

    Attributes:
        tallies: Of (period, draw, tally, group).
        people: Of (period, draw, moment, programme), as `advance` gives them.
        counts: Of (period, draw, count), for any that were asked for.
        end: The draws after the last period.
    """

    tallies: Numbers
    people: Numbers
    counts: Numbers
    end: Draws

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.tallies[-1]).all())


class Simulator:
    """Compiles in the background from the moment it is made.

    Args:
        slots: The length of the axis of programmes.
        solver: Its name.
    """

    def __init__(self, model: ServiceModel, slots: int, solver: str) -> None:
        self.model = model
        self.no_programmes = Portfolio.empty(slots, len(model.groups))
        self._solver = solver_named(solver)
        shapes = eqx.filter_eval_shape(Model.first_state, model)
        self._state: PyTree = {name: np.zeros(leaf.shape) for name, leaf in shapes.items()}
        self._waiting = nobody_waiting(model, self._state)

        draw = self._draws(*jax.tree.map(lambda x: x[None], (_constants(model), self._state)))
        arguments = _arguments(draw, np.arange(2.0), self.no_programmes, Supply.unfunded(), 1)
        shapes = (len(TALLIES), len(model.groups)), (MOMENTS, slots), (0,)
        results = tuple(np.zeros((1, 1, *shape)) for shape in shapes)
        self._scan(1, ()).compile(*arguments, results)

    def run(
        self,
        draws: Draws,
        edges: np.ndarray,
        portfolio: Portfolio,
        supply: Supply,
        refinement: int = 1,
        counts: tuple[Count, ...] = (),
    ) -> Trajectory:
        """A pure JAX function of the draws and of `supply.quantity`.

        Args:
            edges: The dates between which the periods run, on the model's clock.
            supply: Arrays of (period, draw, ...), or ones that broadcast to that.
            refinement: The steps are so many times shorter than usual.
            counts: What to measure beside the tallies. Each choice of them is compiled anew.
        """
        arguments = _arguments(draws, edges, portfolio, supply, refinement)
        last, (tallies, people, counted) = self._scan(refinement, counts)(*arguments)
        return Trajectory(tallies, people, counted, Draws(draws.parameters, *last))

    def stable_run(
        self, draws: Draws, edges: np.ndarray, portfolio: Portfolio, supply: Supply, refinement: int
    ) -> Trajectory:
        """`run`, with shorter steps if any draw needs them."""
        return refined_until(
            lambda factor: self.run(draws, edges, portfolio, supply, factor),
            lambda run: run.is_finite,
            first=refinement,
            last=MAX_REFINEMENT,
            failure=UNSOLVABLE,
        )

    def first_draws(self, members: Ensemble) -> Draws:
        """The members at the model's start."""
        shared = {k: np.stack([v] * len(members)) for k, v in _constants(members.model).items()}
        parameters = {name: members.varying.get(name, rows) for name, rows in shared.items()}
        return self._draws(parameters, compiled(_first_states, (members,))())

    def places_of(self, name: str) -> np.ndarray:
        """Where a parameter, or a part such as `tau.women`, lies in a row of `Draws.parameters`."""
        whole, index = self.model.locate(name)
        constants = _constants(self.model)
        if whole not in constants:
            raise InputError(
                f"{whole} changes over time, so a plan cannot vary it. Choose another."
            )
        before = sum(np.size(value) for other, value in constants.items() if other < whole)
        shape = np.shape(constants[whole])
        return before + np.arange(np.size(constants[whole])).reshape(shape)[index]

    def _draws(self, parameters: PyTree, state: PyTree) -> Draws:
        rows = _as_rows(state)
        return Draws(_as_rows(parameters), rows, np.stack([self._waiting] * len(rows)))

    def _scan(self, refinement: int, counts: tuple[Count, ...]) -> RowScan:
        model = with_fields(self.model, {"start": 0.0, "origin": None})
        if isinstance(self._solver, FixedSteps):
            # A forward solve takes its number of steps as an array, so checking compiles nothing.
            forward: Solver = SplitSteps(STEPS_A_PERIOD)
            reverse: Solver = FixedSteps(splits=STEPS_A_PERIOD * refinement)
        else:
            forward = reverse = self._solver.refined(refinement)
        return RowScan(*(_Period(model, self._state, each, counts) for each in (forward, reverse)))


class _Period(eqx.Module):
    """`advance` as the step of a `RowScan`. `state` gives the compartments' shapes."""

    model: ServiceModel
    state: State
    solver: Solver = eqx.field(static=True)
    counts: tuple[Count, ...] = eqx.field(static=True)

    def __call__(
        self, shared: PyTree, parameters: Array, carry: PyTree, inputs: PyTree
    ) -> tuple[PyTree, PyTree]:
        portfolio, refinement = shared
        state, waiting = carry
        quantity, (span, supply) = inputs
        solver = self.solver
        if isinstance(solver, SplitSteps):
            solver = solver.refined(refinement)
        last, waiting, results = advance(
            _member(self.model, parameters),
            portfolio,
            supply._replace(quantity=quantity),
            ravel_pytree(self.state)[1](state),
            waiting,
            span,
            solver,
            self.counts,
        )
        state = ravel_pytree(last)[0]
        fault = jnp.where(state.min() > -_UNSTABLE * state.sum(), 0.0, jnp.nan)
        return (state + fault, waiting), tuple(each + fault for each in results)


def _arguments(
    draws: Draws, edges: np.ndarray, portfolio: Portfolio, supply: Supply, refinement: int
) -> tuple[Variables, Constants]:
    front = len(edges) - 1, len(draws.state)
    slots = len(portfolio.service)

    def spread(part: Numbers | float, *shape: int) -> Numbers:
        xp = array_module(part)
        return xp.broadcast_to(xp.asarray(part, float), (*front, *shape))

    spans = spread(np.column_stack([edges[:-1], edges[1:]])[:, None], 2)
    given = Supply(
        quantity=spread(0.0),  # The controls take its place.
        reference=spread(supply.reference, BILLED, slots),
        effect=spread(supply.effect, slots),
        funded=spread(supply.funded, slots),
        coverage=spread(supply.coverage, slots),
        saturation=spread(supply.saturation, slots),
    )
    carry = draws.state, draws.waiting
    variables = Variables(draws.parameters, carry, spread(supply.quantity, slots))
    return variables, Constants((portfolio, np.array(refinement)), (spans, given))


def _constants(model: Model) -> dict[str, np.ndarray]:
    """The parameters that may differ between draws."""
    values = model.values().items()
    return {name: np.asarray(value) for name, value in values if not isinstance(value, Curve)}


def _member(model: ServiceModel, parameters: Array) -> ServiceModel:
    values = {name: x for name, x in model.values().items() if not isinstance(x, Curve)}
    return with_fields(model, ravel_pytree(values)[1](parameters))


def _as_rows(by_draw: PyTree) -> np.ndarray:
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(by_draw)])


def _first_states(members: Ensemble) -> State:
    return members.map(Model.first_state)
