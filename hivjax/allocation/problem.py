"""`optimize`, and the problem that answers a planner's further questions."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from hivjax import limits
from hivjax.allocation import analyses
from hivjax.allocation.analyses import Comparison, Frontier, InformationValue
from hivjax.allocation.constraints import (
    Bounds,
    Constraint,
    Requirement,
    Target,
    allowed_range,
    as_constraints,
    requiring,
    stand_in,
)
from hivjax.allocation.controls import DecisionSpace, present_rates
from hivjax.allocation.costs import Budget, Caps, UnitCost, programme_costs, usual_variants
from hivjax.allocation.evaluate import Evaluator
from hivjax.allocation.formulate import Formulation
from hivjax.allocation.objective import Objective, as_objective, minimising
from hivjax.allocation.results import Allocation, Infeasible, Outcome
from hivjax.core import Ensemble, Model, Progress, no_progress
from hivjax.core.accuracy import refined_until
from hivjax.core.knots import stopping_at_knots
from hivjax.core.simulation import base_model
from hivjax.core.solvers import solver_named
from hivjax.core.utils import as_floats
from hivjax.errors import InputError, warn

_USUAL_DRAWS = 32
# A search's own solve may be this far out at the extreme plans. The finer one corrects its limits,
# and near an optimum an error in the gradient costs only its square.
_ROUGHEST = 1e-2
_MAX_REFINEMENT = 64
_PROBES = 4
_MAX_STARTS = _MAX_BUDGETS = 1000


def optimize(
    subject: Model | Ensemble, *, years: float, budget: float | Budget, **options: Any
) -> Allocation:
    """The rates that make the objective least within a budget. The options are `Problem`'s.

    Args:
        subject: A model, or posterior draws of one.
        years: How long the plan lasts.
        budget: A cap on its total cost, or a `Budget`.
        options: Any of `Problem`'s.

    Examples:
        >>> import hivjax
        >>> best = optimize(hivjax.load_model("two-sex-art"), years=20, budget=30e6)
        >>> best.plan["tau"].round(3).tolist()
        [0.0, 0.183, 0.0, 0.0]
    """
    return Problem(subject, years=years, budget=budget, **options).solve()


class Problem:
    """How to spend money on a model's programmes. All of its questions share compiled code.

    Args:
        subject: A model, or an ensemble such as posterior draws. The plan begins at its start.
        years: How long the plan runs.
        budget: The most that expected discounted cost may be, or a `Budget`.
        unit_cost: A number or a `Cost` for every programme, or those to plan by name. A number
            pays for a person-year, or for a start where the model counts only starts.
        discount: Money spent t years into the plan counts exp(-discount t).
        max_rate: The highest value of a control that has no `Bounds` of its own.
        objective: "infections", "deaths", "prevalence", "life_years_lost", any output of the
            model, or an `Objective`.
        constraints: Any of `Bounds`, `CoverageFloor`, `CoverageGap`, `NoGroupWorseOff`, `Target`.
        periods: Into how many equal periods the plan falls, or the dates at which rates change.
        anchored: Keep each draw's rates in their present ratio to the mean over draws, so that a
            plan multiplies today's uncertain uptake and does not replace it: controls are
            relative to baseline.
        draws: How many members the optimiser sees: by default half, and at most 32. They are
            spread from the mildest future to the worst. The others are held out to judge the plan.
        held_out: At most so many of the others judge it, chosen to stand for them all.
        starts: From how many plans the search sets out, chosen among a few hundred.
        seed: Chooses the optimiser's draws and the random plans among those.
        solver: "fixed" for hivjax's fixed steps, or "diffrax" for `diffeqsolve` and its adjoint.
    """

    def __init__(
        self,
        subject: Model | Ensemble,
        *,
        years: float,
        budget: float | Budget | None = None,
        unit_cost: UnitCost = 1.0,
        discount: float = 0.0,
        max_rate: float = 1.0,
        objective: str | Objective = "infections",
        constraints: Constraint | Sequence[Constraint] = (),
        periods: int | Sequence[float] = 1,
        anchored: bool = False,
        draws: int | None = None,
        held_out: int | None = None,
        starts: int = 6,
        seed: int = 0,
        solver: str = "fixed",
        progress: Progress = no_progress,
    ) -> None:
        self._model = model = base_model(subject)
        self._budget = budget if isinstance(budget, Budget | None) else Budget(budget)
        self._progress = progress
        self._relaxed: dict[str, Allocation] = {}
        costs = programme_costs(model, unit_cost)
        aim = as_objective(objective)
        constraints = as_constraints(constraints)
        bounds = [one for one in constraints if isinstance(one, Bounds)]
        requirements = tuple(one for one in constraints if not isinstance(one, Bounds))
        space = minimising(DecisionSpace.of(model, list(costs), years, periods), aim)
        space = requiring(space, requirements)
        if self._budget:
            self._budget.in_money(space, stand_in(space))
        seed = limits.count("seed", seed, 0)

        members = jax.tree.map(np.asarray, Ensemble.around(subject))
        own, others = _random_split(len(members), draws, seed)
        self._held_out = len(others) if held_out is None else limits.count("held_out", held_out)
        rates = present_rates(members, space)
        ratios = _ratios_to_mean(rates[:, 0]) if anchored else np.ones_like(rates[:, 0])
        low, high = allowed_range(model, space, max_rate, bounds, ratios)
        # Tsit5 stays accurate for rates up to about twice the inverse of its step. The rare member
        # with far higher rates is likely to meet only the finer solve.
        fastest = np.max(high * ratios, axis=1)
        steps = int(np.ceil(max(1.0, np.quantile(fastest, 0.95) / 2.5, fastest.max() / 5)))
        stepper = stopping_at_knots(solver_named(solver), members).refined(steps)
        self._stated = Formulation(
            Evaluator(members, ratios, space, stepper, own, others),
            aim,
            costs,
            discount=limits.number("discount", discount, 0, 1),
            caps=Caps.unlimited(space),
            requirements=requirements,
            current=rates.mean(axis=0),
            low=low,
            high=high,
            starts=limits.count("starts", starts, 1, _MAX_STARTS),
            seed=seed,
            warnings=members.warnings,
        )

    def validate(self, *requirements: Requirement) -> None:
        """Refuse, without compiling anything, targets or equity limits that could not be asked.

        Args:
            requirements: Targets, floors and gaps.
        """
        requiring(self._stated.space, requirements)

    def precompile(self) -> None:
        """Start compiling in the background, for this problem and any other of its shape."""
        self._stated.precompile()

    @property
    def status_quo(self) -> Outcome:
        """What follows if every rate stays as the subject has it."""
        return self._prepared.status_quo

    def evaluate(self, plan: Mapping[str, Any]) -> Outcome:
        """What follows from given rates, such as `{"tau": [0.1, 0, 0.1, 0]}`, at any cost.

        A value may have a row for each period. What is not given keeps its present mean.

        Args:
            plan: Rates, by the name of their parameter.
        """
        rates = self._stated.space.with_rates(self._model, self._stated.current, plan)
        problem = self._prepared
        if (rates > problem.high).any():
            problem = _accurate(replace(problem, low=rates.min(axis=0), high=rates.max(axis=0)))
        return problem.outcome(rates)

    def solve(self) -> Allocation:
        """The best plan. Raises `Infeasible`, with the least budget that would do, if none fits."""
        return self._optimum

    def rules(self) -> Comparison:
        """The optimum beside the status quo and simple rules that have the same budget.

        A rule serves some groups or one programme first, all at one rate. Only money that they
        cannot use at their highest rate goes to the others, again alike. It minds no other limit.
        """
        optimum = self.solve()
        return Comparison(
            optimum, {"status_quo": self.status_quo, **self._rules}, self._problem.rows
        )

    def frontier(self, budgets: int | Sequence[float] = 9) -> Frontier:
        """The best plan at each of `budgets`, or at that many across the useful range.

        Listed budgets are in money, or for a relative budget in multiples of the status quo's. At
        one too small for `NoGroupWorseOff`, the plan makes the largest rise in deaths least.
        """
        problem = self._problem
        if isinstance(budgets, numbers.Real):
            count = limits.count("The number of budgets", budgets, 2, _MAX_BUDGETS)
            self._progress("Tracing the frontier", 0.0)
            amounts = analyses.useful_budgets(problem, count)
        else:
            listed = sorted(set(np.ravel(as_floats("budgets", budgets)).tolist()))
            limits.count("The number of budgets", len(listed), 1, _MAX_BUDGETS)
            usual = problem.caps.counting(Caps.spent_by(self.status_quo.solved.expected))
            unit = usual if self._budget and self._budget.relative else 1.0
            amounts = [limits.number("A budget", amount) * unit for amount in listed]
        try:
            optimum = self.solve() if self._budget else None
        except Infeasible:
            optimum = None
        report = partial(self._progress, "Tracing the frontier")
        return analyses.trace_frontier(problem, amounts, optimum, report)

    def least_budget(self, *targets: Requirement) -> Allocation:
        """The cheapest plan that reaches `targets` within the constraints, whatever the budget.

        Raises `Infeasible`, saying what can be reached, if no money would do.
        """
        problem = self._with((*self._stated.requirements, *targets))
        self._progress("Finding the least budget", 0.0)
        return replace(problem, caps=Caps.unlimited(problem.space)).cheapest()

    def price_of_equity(self, *constraints: Requirement) -> Comparison:
        """What each floor, gap or `NoGroupWorseOff` costs, against the optimum with none of them.

        With no arguments, it is the price of the problem's own together.

        Args:
            constraints: Those to price.
        """
        self.validate(*constraints)
        targets = tuple(one for one in self._stated.requirements if isinstance(one, Target))
        own = [one for one in self._stated.requirements if not isinstance(one, Target)]
        if not constraints and not own:
            raise InputError(
                "The price of equity needs a CoverageFloor, a CoverageGap or NoGroupWorseOff. "
                "Give one."
            )
        baseline = self._without(tuple(own)) if own else self.solve()
        if not constraints:
            return Comparison(baseline, {" and ".join(map(str, own)): self.solve()})
        problems = [self._with((*targets, one)) for one in constraints]
        fair = analyses.optima(
            problems, [baseline.solved.rates], partial(self._progress, "Pricing equity")
        )
        return Comparison(baseline, dict(zip(map(str, constraints), fair, strict=True)))

    def price_of(self, constraint: Requirement) -> Comparison:
        """What one of the problem's constraints costs: the optimum, against that without it.

        Args:
            constraint: One of the problem's own.
        """
        if constraint not in self._stated.requirements:
            raise InputError(
                f"This problem does not ask for {constraint}, so it has no price here."
            )
        return Comparison(self._without((constraint,)), {str(constraint): self.solve()})

    def cost_variants(self, variants: Mapping[str, UnitCost] | None = None) -> Comparison:
        """The optimum under other unit costs, by label. A relative budget follows the costs.

        By default, costs without a source and costs of starting are halved and doubled, the
        ceiling is lifted, and men and rural groups are made 50% dearer.

        Args:
            variants: Unit costs, by the label to show them under.
        """
        if variants is None:
            variants = usual_variants(self._stated.costs, self._stated.space)
        problems = [self._costing(unit_cost) for unit_cost in variants.values()]
        optimum = self.solve()
        report = partial(self._progress, "Varying the costs")
        plans = analyses.optima(problems, [optimum.solved.rates], report)
        return Comparison(optimum, dict(zip(map(str, variants), plans, strict=True)))

    def value_of_information(self) -> InformationValue:
        """The expected value of perfect information, on held-out draws."""
        optimum = self.solve()
        self._progress("Valuing information", 0.0)
        return analyses.value_of_information(self._problem, optimum)

    @cached_property
    def _problem(self) -> Formulation:
        """The problem ready for a search, which relies on its gradient."""
        problem = self._prepared
        problem.check_gradient(problem.low + 0.2 * (problem.high - problem.low))
        return problem

    @cached_property
    def _prepared(self) -> Formulation:
        """The problem as stated, with its draws chosen, its solver checked and its caps set."""
        warn(self._stated.warnings)
        self._progress("Compiling the optimiser", 0.0)
        self.precompile()
        stated = self._stated
        evaluator = stated.evaluator.with_representative_draws(
            stated.coefficients, _probes(stated), stated.seed
        )
        problem = _accurate(replace(stated, evaluator=evaluator))
        if self._held_out < len(evaluator.held_out):
            problem = _accurate(self._with_fewer_held_out(problem))  # It has other draws now.
        return self._funded(problem)

    def _with_fewer_held_out(self, problem: Formulation) -> Formulation:
        """The draws are chosen by a pilot plan, which needs none held out."""
        alone = replace(problem.evaluator, held_out=np.zeros(0, int))
        pilot = self._funded(replace(problem, evaluator=alone, starts=1, _status_quos={}))
        plans, _ = pilot.solve(pilot.nlp(pilot.rows))
        fewer = problem.evaluator.balanced_on(plans[0], problem.coefficients, self._held_out)
        return replace(problem, evaluator=fewer)

    @cached_property
    def _rules(self) -> dict[str, Outcome]:
        problem = self._problem
        self._progress("Following simple rules", 0.0)
        return analyses.follow_rules(problem)

    @cached_property
    def _optimum(self) -> Allocation:
        problem = self._problem
        known = problem.feasible_plans()  # Any refusal comes before following the rules.
        known += [rule.solved.rates for rule in self._rules.values()]
        self._progress("Optimising", 0.0)
        return problem.optimum(known)

    def _without(self, dropped: tuple[Requirement, ...]) -> Allocation:
        kept = tuple(one for one in self._stated.requirements if one not in dropped)
        known = [plan.solved.rates for plan in (self.solve(), *self._rules.values())]
        self._progress("Pricing equity", 0.0)
        if (key := repr(kept)) not in self._relaxed:
            self._relaxed[key] = self._with(kept).optimum(known)
        return self._relaxed[key]

    def _with(self, requirements: tuple[Requirement, ...]) -> Formulation:
        """The problem with other requirements. One that names a new output compiles anew."""
        space = requiring(self._stated.space, requirements)
        problem = replace(self._problem, requirements=requirements)
        if space == problem.space:
            return problem
        return replace(problem, evaluator=replace(problem.evaluator, space=space), _status_quos={})

    def _costing(self, unit_cost: UnitCost) -> Formulation:
        costs = programme_costs(self._model, unit_cost)
        if list(costs) != list(self._stated.costs):
            names = ", ".join(programme.name for programme in self._stated.costs)
            raise InputError(f"A variant must give a cost for just these programmes: {names}.")
        return self._funded(replace(self._problem, costs=costs))

    def _funded(self, problem: Formulation) -> Formulation:
        if not self._budget:
            return problem
        return replace(
            problem, caps=self._budget.in_money(problem.space, problem.status_quo.solved.expected)
        )


def _random_split(size: int, draws: object, seed: int) -> list[np.ndarray]:
    limits.at_most("draws", size, limits.DRAWS)
    draws = max(1, min(_USUAL_DRAWS, size // 2)) if draws is None else draws
    order = np.random.default_rng(seed).permutation(size)
    return np.split(order, [limits.count("draws", draws, 1, size)])


def _ratios_to_mean(rates: np.ndarray) -> np.ndarray:
    mean = rates.mean(axis=0)
    return np.divide(rates, mean, out=np.ones_like(rates), where=mean > 0)


def _accurate(problem: Formulation) -> Formulation:
    """The problem, with steps that are short enough at its lowest and highest rates."""

    def refined(factor: int) -> Formulation:
        if factor == 1:
            return problem
        solver = problem.evaluator.solver.refined(factor)
        return replace(problem, evaluator=replace(problem.evaluator, solver=solver))

    def is_accurate(tried: Formulation) -> bool:
        errors = map(tried.solver_error, (tried.low, tried.high))
        usual = tried.evaluator.follow(tried.coefficients, None, tried.evaluator.own)
        return bool(np.isfinite(usual).all()) and all(error <= _ROUGHEST for error in errors)

    failure = (
        "The equations could not be solved accurately over the range of plans. "
        "Lower max_rate, and check the parameters' values and units."
    )
    return refined_until(refined, is_accurate, 1, _MAX_REFINEMENT, failure)


def _probes(problem: Formulation) -> list[np.ndarray]:
    """A few plans near the status quo, each of which moves some of the controls."""
    present = np.clip(problem.current, problem.low, problem.high)
    away = np.where(present < problem.high, problem.high, problem.low) - present
    turns = np.arange(len(problem.low)) % _PROBES
    return [present + 0.1 * away * (turns == turn) for turn in np.unique(turns)]
