"""A planning problem as nonlinear programs, and their solutions as results."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.allocation.constraints import LinearConstraint, NoGroupWorseOff, Requirement, as_arrays
from hivjax.allocation.controls import COST, DecisionSpace, Variables
from hivjax.allocation.costs import Caps, Cost
from hivjax.allocation.evaluate import Evaluator, columns, trajectories
from hivjax.allocation.objective import Coefficients, Objective, tail_mean
from hivjax.allocation.results import Allocation, Infeasible, Outcome, Solved
from hivjax.core import Ensemble, Programme
from hivjax.core.backend.compile import compiled
from hivjax.core.backend.devices import device_map, in_threads, rows_a_call
from hivjax.core.gradients import check_gradient
from hivjax.core.solvers import Solver
from hivjax.core.utils import Numbers
from hivjax.errors import HivjaxWarning, SolveError
from hivjax.optim import auglag, multistart
from hivjax.optim.multistart import NLP, TOLERANCE, Solution
from hivjax.text import figure

_ROWS = 64  # A program's rows are padded to a multiple of this, so that most share compiled code.
_FEW_DRAWS = 8


class _Parameters(NamedTuple):
    """All that tells one program from another, as data to the compiled search.

    The rows are each draw's objective and then the linear constraints, times `used` less `bounds`.
    """

    coefficients: Coefficients
    variables: Variables
    ratios: Numbers
    terms: Any
    used: Numbers
    bounds: Numbers

    def rows(self, objectives: Any, expected: Any, xp: ModuleType = np) -> Any:
        years, columns, factors = self.terms
        linear = (factors * expected[..., years, columns]).sum(axis=-1)
        return xp.concatenate([objectives, linear], axis=-1) * self.used - self.bounds


@dataclass(frozen=True, eq=False)
class Formulation:
    """A checked problem. Its variants are made with `replace`, and share compiled code.

    Attributes:
        current: The status quo's mean plan.
        low, high: The range of each control.
    """

    evaluator: Evaluator
    objective: Objective
    costs: Mapping[Programme, Cost]
    discount: float
    caps: Caps
    requirements: tuple[Requirement, ...]
    current: np.ndarray
    low: np.ndarray
    high: np.ndarray
    starts: int
    seed: int
    warnings: tuple[str, ...]
    _status_quos: dict[bytes, Outcome] = field(default_factory=dict)

    @property
    def space(self) -> DecisionSpace:
        return self.evaluator.space

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients.of(self.space, list(self.costs.values()), self.discount, self.objective)

    @property
    def status_quo(self) -> Outcome:
        if (key := self.coefficients.key) not in self._status_quos:
            self._status_quos[key] = self.outcome(None)
        return self._status_quos[key]

    @cached_property
    def variables(self) -> Variables:
        """A variable for each period and control."""
        index = np.arange(math.prod(self.space.shape)).reshape(self.space.shape)
        draws = len(self.evaluator.own)
        return Variables.of(self.low, self.high, np.broadcast_to(index, (draws, *index.shape)))

    @cached_property
    def typical_cost(self) -> float:
        ((_, at_most),) = self.evaluator.on_own_draws(self.coefficients, [self.high[None]])
        return self.status_quo.cost or float(self.evaluator.named(at_most)[COST][-1]) or 1.0

    @cached_property
    def budget_rows(self) -> list[LinearConstraint]:
        return self.caps.rows(self.typical_cost)

    @cached_property
    def requirement_rows(self) -> list[LinearConstraint]:
        usual = self.status_quo.solved.expected
        return [row for one in self.requirements for row in one.limits(self.space, usual)]

    @property
    def rows(self) -> list[LinearConstraint]:
        return self.budget_rows + self.requirement_rows

    def outcome(self, plan: np.ndarray | None) -> Outcome:
        """What follows from a plan, or with none from the status quo."""
        evaluator = self.evaluator
        own = evaluator.follow(self.coefficients, plan, evaluator.own)
        judged = evaluator.on_held_out_draws(self.coefficients, plan)
        if not (np.isfinite(own).all() and np.isfinite(judged).all()):
            raise SolveError("The equations could not be solved under the plan. Lower its rates.")
        expected = evaluator.named(own.mean(axis=0))
        rates = self.current if plan is None else np.array(plan)
        draws = len(evaluator.own), len(evaluator.held_out)
        return Outcome(
            objective=tail_mean(own[:, -1, 0], self.objective.tail),
            cost=float(expected[COST][-1]),
            warnings=self.warnings,
            solved=Solved.of(self.space, rates, expected, evaluator.named(judged), draws),
            _status_quo=None if plan is None else self.status_quo,
        )

    def nlp(
        self,
        constraints: Sequence[LinearConstraint],
        warm_starts: Sequence[np.ndarray] = (),
        minimax: Sequence[LinearConstraint] = (),
        variables: Variables | None = None,
    ) -> NLP:
        """Minimise the objective, or if there are `minimax` rows the largest excess among those."""
        evaluator = self.evaluator
        variables = variables or self.variables
        draws = len(evaluator.own)
        rows = [*constraints, *minimax]
        parameters = self._parameters(variables, rows, bool(minimax))
        weights = np.zeros(len(parameters.used))
        weights[:draws] = 0 if minimax else min(1, 1 / (self.objective.tail * draws))
        weights[draws + len(constraints) : draws + len(rows)] = 1
        # Shifted to be about 1, as the search's tolerances are shares of its objective.
        parameters.bounds[draws + len(constraints) : draws + len(rows)] -= 1

        def estimate(points: np.ndarray, few: bool = False) -> np.ndarray:
            plans = list(variables.plans(points)[:, : 1 if few else None])
            found = evaluator.on_own_draws(self.coefficients, plans, few)
            objectives, expected = map(np.array, zip(*found, strict=True))
            return parameters.rows(objectives[:, np.arange(draws) % objectives.shape[1]], expected)

        def evaluate(x: np.ndarray) -> np.ndarray:
            values = estimate(x[None])[0]
            if any(row.held_out for row in rows):
                rises = self._held_out_excess(rows, variables.plans(x)[0]) + (weights > 0)[own]
                values[own] = np.maximum(values[own], rises)
            return values

        own = slice(draws, draws + len(rows))
        known = np.array([variables.point(p) for p in (self.current, self.low, *warm_starts)])
        sample = variables.sample(self.space.rules.values(), self.seed)
        scaling = variables.scaling(self._reach)
        nlp = NLP(parameters, weights, scaling, estimate, evaluate, sample, self.starts)
        if draws > _FEW_DRAWS:  # Shortlist on two draws, corrected by all at the present rates.
            rough = estimate(sample, few=True) + estimate(known[:1]) - estimate(known[:1], few=True)
            sample = sample[multistart.distinct_best(replace(nlp, starts=2 * self.starts), rough)]
        return replace(nlp, sample=np.vstack([known, sample]))

    def with_fewer_starts(self, starts: int) -> "Formulation":
        """For a question of many searches, if many draws make each of them slow."""
        slow = len(self.evaluator.own) > _FEW_DRAWS
        return replace(self, starts=min(starts, self.starts)) if slow else self

    def solve(self, nlp: NLP) -> tuple[np.ndarray, Solution]:
        """The plan for each draw, and the solution that gives it."""
        solution = multistart.solve(nlp, self._local_search(nlp.parameters))
        if not np.isfinite(solution.evidence.kkt_residual):
            self.check_gradient(nlp.parameters.variables.plans(solution.x)[0])
            raise SolveError("The equations could not be solved under the plan. Lower max_rate.")
        return nlp.parameters.variables.plans(solution.x), solution

    def optimum(self, warm_starts: Sequence[np.ndarray] = ()) -> Allocation:
        """The best plan, which is no worse than a feasible warm start. Raises `Infeasible`."""
        known = [*warm_starts, *self.feasible_plans(warm_starts)]
        return self._allocation(*self.solve(self.nlp(self.rows, known)))

    def feasible_plans(self, warm_starts: Sequence[np.ndarray] = ()) -> list[np.ndarray]:
        """What a search needs beyond these to be sure of a feasible plan. Raises `Infeasible`."""
        if self.nlp(self.rows, warm_starts).has_feasible_sample():
            return []
        least = self.cheapest()
        if not self.nlp(self.rows, [least.solved.rates]).has_feasible_sample():
            raise self._too_little(least)
        return [least.solved.rates]

    def cheapest(self) -> Allocation:
        """The plan that meets the requirements on the least budget of this shape."""
        sized = replace(self, caps=self.caps.resized(self.typical_cost))
        program = partial(self.nlp, self.requirement_rows, minimax=sized.budget_rows)
        nlp = program()
        if not nlp.has_feasible_sample():
            nlp = program([self._feasible_at_any_cost()])
        plans, solution = self.solve(nlp)
        spent = Caps.spent_by(self.outcome(plans[0]).solved.expected)
        least = replace(self, caps=sized.caps.resized(sized.caps.needed_for(spent)))
        return replace(least._allocation(plans, solution), marginal_cost=None)

    def least_harmful(self, warm_starts: Sequence[np.ndarray]) -> Allocation:
        """Where `NoGroupWorseOff` cannot be met, the plan whose largest rise in deaths is least."""
        others = tuple(one for one in self.requirements if one != NoGroupWorseOff())
        relaxed = replace(self, requirements=others)
        rises = [r for r in self.rows if r.held_out]
        nlp = self.nlp(relaxed.rows, [*warm_starts, *relaxed.feasible_plans(warm_starts)], rises)
        found = relaxed._allocation(*self.solve(nlp))
        note = (
            "This budget cannot keep every group's deaths from rising, so the plan makes the "
            "largest relative rise as small as it can be."
        )
        return replace(found, marginal_cost=None, assumptions=(note, *found.assumptions))

    def precompile(self) -> None:
        """Set XLA to work on the finer solve and on the search at once, without waiting for it."""
        self.evaluator.precompile()
        self._local_search(self._parameters(self.variables, [], False))

    def check_gradient(self, plan: np.ndarray) -> None:
        """Refuse a gradient that finite differences contradict."""
        names = self.space.controls * len(self.space.periods)
        point = self.variables.point(plan)

        def function(x: np.ndarray) -> tuple[float, np.ndarray]:
            found = self._probed(np.append(x, point[len(x) :]))
            return found.multipliers @ found.values, found.gradient[: len(x)]

        check_gradient(function, point[: len(names)], names, low=0.0, high=1.0)

    def solver_error(self, plan: np.ndarray) -> float:
        """The search's relative error in the objective and the cost, against the finer solve."""
        parameters, start = self._probe
        (fine,) = self.evaluator.on_own_draws(self.coefficients, [plan])
        draws = len(fine[0])
        exact = parameters.rows(*fine) * start.scale
        rough = self._probed(self.variables.point(plan)).values
        ours, theirs = (np.array([v[:draws].mean(), v[draws]]) for v in (rough, exact))
        return float(np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1e-12)))

    @cached_property
    def _reach(self) -> np.ndarray:
        """For each control, the people with HIV in the groups that it serves."""
        space = self.space
        usual = self.status_quo.solved.expected
        people = [usual[key].mean() for key in space.totals_by_group("people with HIV").values()]
        return (space.cells_served @ space.strata.membership > 0) @ people

    @cached_property
    def _probe(self) -> tuple[_Parameters, auglag.Start]:
        """A program of each draw's objective and then the cost, scaled by those at `high`."""
        parameters = self._parameters(
            self.variables, [LinearConstraint(((1, COST, -1),), 0)], False
        )
        (fine,) = self.evaluator.on_own_draws(self.coefficients, [self.high[None]])
        values = np.abs(parameters.rows(*fine))
        draws = len(self.evaluator.own)
        rows = np.arange(len(values))
        sizes = np.where(rows < draws, values[:draws].mean(), values)
        weights = (rows < draws) / draws
        start = auglag.Start(None, weights + (rows == draws), 1e-15, weights, 1.0, evaluations=1)
        return parameters, start._replace(scale=1 / np.where(sizes > 0, sizes, 1.0))

    def _probed(self, x: np.ndarray) -> auglag.Iterate:
        """Those values by the search's own solve, and the gradient of objective plus cost."""
        parameters, start = self._probe
        return self._local_search(parameters)(parameters, [start._replace(x=x)])[0].last

    def _parameters(
        self, variables: Variables, rows: Sequence[LinearConstraint], minimax: bool
    ) -> _Parameters:
        own = self.evaluator.own
        size = _ROWS * (1 + len(rows) // _ROWS)
        *terms, bounds = as_arrays(rows, columns(self.space), size)
        used = np.append(np.full(len(own), 1.0 - minimax), np.ones(size))
        bounds = np.append(np.full(len(own), float(minimax)), bounds)
        ratios = self.evaluator.ratios[own]
        return _Parameters(self.coefficients, variables, ratios, terms, used, bounds)

    def _local_search(self, example: _Parameters) -> multistart.LocalSearch:
        evaluator = self.evaluator
        x = example.variables.origin
        rows = example.used
        if (shape := (len(x), len(rows))) not in evaluator.searches:
            size = rows_a_call(self.starts, on_a_cpu=1)
            starts = multistart.stacked([auglag.Start(x, rows, 0.0, rows, x)], size)
            held = evaluator.members.take(evaluator.own), self.space, evaluator.solver
            program = compiled(local_searches, held, example, starts)
            evaluator.searches[shape] = multistart.batched(program, size, in_threads)
        return evaluator.searches[shape]

    def _held_out_excess(self, rows: Sequence[LinearConstraint], plan: np.ndarray) -> np.ndarray:
        """The relative rise over the status quo on the held-out draws, for rows that forbid one."""
        judged = self.evaluator.named(self.evaluator.on_held_out_draws(self.coefficients, plan))
        excess = np.full(len(rows), -np.inf)
        for i, row in enumerate(rows):
            if row.held_out:
                ((_, column, _),) = row.terms
                usual = self.status_quo.solved.final[column].mean()
                excess[i] = (judged[column][:, -1].mean() - usual) / (usual or 1.0)
        return excess

    def _feasible_at_any_cost(self) -> np.ndarray:
        """A plan that meets the requirements. Or else `Infeasible` says what can be reached."""
        plans, solution = self.solve(nlp := self.nlp([], minimax=self.requirement_rows))
        if nlp.objective(nlp.evaluate(solution.x)) <= 1 + TOLERANCE:
            return plans[0]
        nearest = self.outcome(plans[0])
        usual = self.status_quo.solved.expected
        reached = [
            one.reached(self.space, nearest.solved.expected, usual) for one in self.requirements
        ]
        raise Infeasible(
            f"No budget gives {self._wanted}. The nearest plan reaches {' and '.join(reached)}, "
            f"at a cost of {figure(nearest.cost)}. Ask for less, allow more time, or raise "
            "max_rate.",
            nearest,
        )

    def _too_little(self, least: Allocation) -> Infeasible:
        spent, usual = (Caps.spent_by(one.solved.expected) for one in (least, self.status_quo))
        reason = f"with {self._wanted}"
        if not self.requirements:
            reason = "as nobody is taken off a programme to save money"
        message = (
            f"The budget cannot be met, {reason}. {self.caps.shortfall(self.space, spent, usual)}"
        )
        if NoGroupWorseOff() in self.requirements:
            message += (
                " Or let deaths rise, and the plan will name the groups that lose: leave out "
                "--no-group-worse-off or NoGroupWorseOff, or in a study set "
                "no_group_worse_off = false."
            )
        needed = self.caps.needed_for(spent)
        return Infeasible(message, least, needed if math.isfinite(needed) else None)

    @property
    def _wanted(self) -> str:
        return " and ".join(map(str, self.requirements))

    def _allocation(self, plans: np.ndarray, solution: Solution) -> Allocation:
        plan = plans[0]
        evidence = solution.evidence
        outcome = self.outcome(plan)
        if not evidence.converged:
            warning = (
                "The search has NOT converged, so a better plan may exist. Try more starts or "
                f"fewer periods. {evidence}."
            )
            warnings.warn(warning, HivjaxWarning, stacklevel=2)
            outcome = replace(outcome, warnings=(warning, *outcome.warnings))
        # A multiplier is the objective gained for a share more of its row's scale.
        pairs = zip(self.budget_rows, solution.multipliers[len(plans) :], strict=False)
        gain = sum(multiplier * row.bound / row.scale for row, multiplier in pairs)
        free = ((plan > self.low) & (plan < self.high)).any()
        amount = self.caps.amount
        binds = free and gain > 1e-9 * abs(outcome.objective)
        return Allocation(
            **vars(outcome),
            evidence=evidence,
            marginal_cost=float(amount / gain) if binds and amount else None,
            assumptions=self._assumptions(),
            caps=self.caps,
        )

    def _assumptions(self) -> tuple[str, ...]:
        highest = "/".join(dict.fromkeys(f"{rate:g}" for rate in self.high))
        terms = [
            key for row in self.requirement_rows if not row.held_out for _, key, _ in row.terms
        ]
        named = dict.fromkeys((*self.space.minimised, *terms))
        anchored = "Rates are means over draws, and each draw keeps its present ratio to them."
        return (
            f"The objective is {self.objective}.",
            *(f"Unit costs of “{p.name}”: {cost}." for p, cost in self.costs.items()),
            f"Costs are discounted at {100 * self.discount:g}% a year.",
            f"Rates can be at most {highest} (an assumption).",
            *([anchored] if (self.evaluator.ratios != 1).any() else []),
            *(f"The plan must have {requirement}." for requirement in self.requirements),
            *dict.fromkeys(note for key in named for note in self.space.quantity(key).notes),
        )


def local_searches(
    members: Ensemble, space: DecisionSpace, solver: Solver, p: _Parameters, starts: auglag.Start
) -> auglag.Result:
    """The compiled part: a search from each start, in turn on a CPU and vmapped elsewhere."""

    def rows(x: jax.Array) -> jax.Array:
        rates = p.variables.plans(x, jnp) * p.ratios[:, None]
        found = trajectories(members, space, solver, p.coefficients, rates)
        return p.rows(found[:, -1, 0], found.mean(axis=0), jnp)

    return device_map(partial(auglag.minimize, jax.jit(rows, inline=True)), starts)
