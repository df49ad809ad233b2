"""Many draws through any run of periods, and the discrete adjoint of that.

Only one period of a few draws is compiled, forwards and backwards. So no length of plan, pause or
number of draws compiles anything new, and the adjoint keeps one state a period.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from hivjax.core import Curve, Ensemble, Model
from hivjax.core.backend.compile import compiled
from hivjax.core.backend.devices import device_map, in_threads
from hivjax.core.services import ServiceModel
from hivjax.core.solvers import FixedSteps, Solver, solver_named
from hivjax.errors import SolveError
from hivjax.funding.dynamics import TALLIES, UNFUNDED, Supply, advance, nobody_waiting
from hivjax.funding.portfolio import Portfolio

STEPS_A_PERIOD = 2
MAX_STEPS_A_PERIOD = 16
# A count this far below zero, as a share of the population, shows that the steps are unstable.
_UNSTABLE = 1e-4
DRAWS_A_CALL = {"cpu": 16, "gpu": 1024}


class Inputs(NamedTuple):
    """All that a run depends on.

    Attributes:
        values: Each draw's parameters, as one row.
        first: Each draw's state at the first of `edges`, as one row.
        edges: The dates between which the periods run, on the model's clock.
        supply: Arrays of (period, draw, ...), or ones that broadcast to that.
        waiting: By draw, who waits for a place on treatment at first. By default nobody does.
    """

    values: np.ndarray
    first: np.ndarray
    edges: np.ndarray
    portfolio: Portfolio
    supply: Supply
    waiting: np.ndarray | None = None


class Trajectory(NamedTuple):
    """Arrays of (period, draw, ...). `states` and `waiting` have one more period, for the end."""

    inputs: Inputs
    states: np.ndarray
    waiting: np.ndarray
    tallies: np.ndarray
    people: np.ndarray


class Functional(NamedTuple):
    """A linear function of a trajectory: weights on its tallies, and on each draw's last state."""

    tallies: np.ndarray
    last: Any = 0.0

    def of(self, run: Trajectory) -> np.ndarray:
        """Its value in each draw."""
        within = np.einsum("pdtg,ptg->d", run.tallies, self.tallies)
        return within + np.sum(self.last * run.states[-1], axis=1)

    @classmethod
    def sum(cls, terms: "list[tuple[float, Functional]]") -> "Functional":
        return cls(*(sum(w * each[part] for w, each in terms) for part in range(2)))  # type: ignore[arg-type]


class Simulator:
    """Compiles in the background from the moment it is made."""

    def __init__(self, model: ServiceModel, programmes: int, solver: str) -> None:
        stepper = solver_named(solver)
        stepper = FixedSteps(1 / STEPS_A_PERIOD) if isinstance(stepper, FixedSteps) else stepper
        self.model = model
        self.programmes = programmes
        self._size = DRAWS_A_CALL.get(jax.default_backend(), DRAWS_A_CALL["gpu"])
        shapes = eqx.filter_eval_shape(Model.first_state, model)
        state: dict[str, Any] = {name: np.zeros(leaf.shape) for name, leaf in shapes.items()}
        self._held = model._with({"start": 0.0, "origin": None}), state
        size = self._size
        groups = len(model.groups)
        values, y = (
            np.zeros((size, sum(map(np.size, each.values()))))
            for each in (_constants(model), state)
        )
        by_programme = np.zeros((size, programmes))
        supply = Supply(by_programme, np.zeros((size, 3, programmes)), by_programme, by_programme)
        self._nobody_waiting = np.stack([nobody_waiting(model, state)] * size)
        arguments = self.no_programmes, np.zeros(2), values, supply, y, self._nobody_waiting
        cotangents = y, self._nobody_waiting, np.zeros((size, len(TALLIES), groups))
        self._examples = arguments, cotangents
        self._compile(stepper)

    def _compile(self, stepper: Solver) -> None:
        arguments, cotangents = self._examples
        self._stepper = stepper
        self._forward = compiled(_forward, (*self._held, stepper), *arguments)
        self._backward = compiled(_backward, (*self._held, stepper), *arguments, cotangents)

    def _shorten_steps(self) -> None:
        """Halve the steps of this and every later run."""
        stepper = self._stepper
        if not isinstance(stepper, FixedSteps) or stepper.step <= 1 / MAX_STEPS_A_PERIOD:
            raise SolveError(
                "The model could not be solved under this spending: a rate is too high even for "
                "its shortest steps. Check the programmes' effects and coverages."
            )
        self._compile(FixedSteps(stepper.step / 2))

    @cached_property
    def no_programmes(self) -> Portfolio:
        zeros = np.zeros(self.programmes)
        places = np.zeros(self.programmes, np.int32)
        weights = np.zeros((self.programmes, len(self.model.groups)))
        return Portfolio(weights, places, zeros, zeros, zeros, places)

    def rows_of(self, members: Ensemble) -> tuple[np.ndarray, np.ndarray]:
        """The `values` and `first` state of each member."""
        shared = {k: np.stack([v] * len(members)) for k, v in _constants(members.model).items()}
        values = {name: members.varying.get(name, rows) for name, rows in shared.items()}
        first = compiled(_first_states, (members,))()
        return _as_rows(values), _as_rows(first)

    def unfunded(self, values: np.ndarray, first: np.ndarray, edges: np.ndarray) -> Trajectory:
        """The model's own projection."""
        return self.run(Inputs(values, first, edges, self.no_programmes, UNFUNDED))

    def run(self, inputs: Inputs) -> Trajectory:
        def solved(rows: np.ndarray) -> list[np.ndarray]:
            waiting = self._nobody_waiting if inputs.waiting is None else inputs.waiting[rows]
            path = [(inputs.first[rows], waiting)]
            for arguments in self._by_period(inputs, rows):
                path.append(self._forward(*arguments, *path[-1][:2]))
            ends = [np.stack([each[part] for each in path]) for part in range(2)]
            return [*ends, *(np.stack([each[part] for each in path[1:]]) for part in (2, 3))]

        while True:
            run = Trajectory(inputs, *self._in_chunks(solved, len(inputs.first)))
            last = run.states[-1]
            is_negative = (-_UNSTABLE * last.sum(axis=1) > last.T).any()
            if np.isfinite(run.tallies).all() and not is_negative:
                return run
            self._shorten_steps()

    def gradient(self, run: Trajectory, of: Functional) -> tuple[np.ndarray, np.ndarray]:
        """In each draw, the derivatives by each period's `level` and by its first state."""
        last = np.broadcast_to(of.last, run.states.shape[1:])

        def adjoint(rows: np.ndarray) -> list[np.ndarray]:
            bars = (last[rows], self._nobody_waiting)
            by_level = []
            for period, arguments in reversed(list(enumerate(self._by_period(run.inputs, rows)))):
                tallies = np.repeat(of.tallies[period, None], len(rows), axis=0)
                start = run.states[period, rows], run.waiting[period, rows]
                level, *bars = self._backward(*arguments, *start, (*bars, tallies))  # type: ignore[assignment]
                by_level.append(level)
            return [np.stack(by_level[::-1]), np.asarray(bars[0])[None]]

        by_level, by_state = self._in_chunks(adjoint, len(last))
        return by_level, by_state[0]

    def _by_period(self, inputs: Inputs, rows: np.ndarray) -> list[tuple[Any, ...]]:
        front = len(inputs.edges) - 1, len(inputs.first)
        shapes = [(*front, *middle, self.programmes) for middle in ((), (3,), (), ())]
        parts = [
            np.broadcast_to(part, shape)[:, rows].astype(float)
            for part, shape in zip(inputs.supply, shapes, strict=True)
        ]
        shared, values = jax.device_put((inputs.portfolio, inputs.values[rows]))
        return [
            (shared, inputs.edges[period : period + 2], values, Supply(*supply))
            for period, supply in enumerate(zip(*parts, strict=True))
        ]

    def _in_chunks(self, work: Callable[..., list[np.ndarray]], draws: int) -> list[np.ndarray]:
        rows = np.arange(draws + -draws % self._size).clip(max=draws - 1).reshape(-1, self._size)
        chunks = in_threads(work, list(rows))
        return [np.concatenate(parts, axis=1)[:, :draws] for parts in zip(*chunks, strict=True)]


def _constants(model: Model) -> dict[str, Any]:
    """The parameters that may differ between draws."""
    return {name: value for name, value in model.values().items() if not isinstance(value, Curve)}


def _as_rows(by_draw: Any) -> np.ndarray:
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(by_draw)])


def _first_states(members: Ensemble) -> Any:
    return members.map(Model.first_state)


def _one_draw(
    model: ServiceModel,
    example: Any,
    solver: Solver,
    portfolio: Portfolio,
    span: Array,
    values: Array,
    supply: Supply,
    y: Array,
    waiting: Array,
) -> tuple[Array, Array, Array, Array]:
    member = model._with(ravel_pytree(_constants(model))[1](values))
    state = ravel_pytree(example)[1](y)
    last, *others = advance(member, portfolio, supply, state, waiting, span, solver)
    return ravel_pytree(last)[0], *others  # type: ignore[return-value]


def _forward(*arguments: Any) -> Any:
    step = partial(_one_draw, *arguments[:5])
    return device_map(lambda row: step(*row), arguments[5:])


def _backward(*arguments: Any) -> Any:
    def pull_back(row: Any) -> Any:
        values, supply, y, waiting, cotangents = row
        step = partial(partial(_one_draw, *arguments[:5]), values)

        def forward(level: Array, y: Array, waiting: Array) -> Any:
            return step(supply._replace(level=level), y, waiting)[:3]

        return jax.vjp(forward, supply.level, y, jnp.asarray(waiting))[1](cotangents)

    return device_map(pull_back, arguments[5:])
