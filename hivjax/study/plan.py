"""The `[plan]` section: the budget decision, and the questions to ask about it."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hivjax import allocation, limits
from hivjax.allocation.objective import TERMS
from hivjax.core import DelayModel, Ensemble, Model, Progress
from hivjax.core.simulation import continued
from hivjax.errors import InputError
from hivjax.json_types import Json
from hivjax.section import NotNegative, Positive, Section, Share

ByGroup = NotNegative | list[NotNegative] | dict[str, NotNegative]
# A key that version 1 lacked is dumped only if it is set, so older studies keep their fingerprints.
_IF_SET = Field(exclude_if=lambda value: not value)


class _Argument(Section):
    """The arguments of a class in `hivjax.allocation`, in a section that is named after it."""

    def build(self) -> Any:
        return getattr(allocation, type(self).__name__.removesuffix("Section"))(**self.model_dump())

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        self.build()
        return self


class BudgetSection(_Argument):
    total: NotNegative | None = None
    yearly: ByGroup | None = None
    relative: bool = False

    def build(self) -> allocation.Budget:
        yearly: Any = self.yearly
        if isinstance(yearly, dict):  # TOML's keys are text.
            if not all(year.isdecimal() for year in yearly):
                raise InputError("yearly takes a cap by year, such as { 2027 = 0.7 }.")
            yearly = {float(year): cap for year, cap in yearly.items()}
        return allocation.Budget(self.total, yearly=yearly, relative=self.relative)


class CostSection(_Argument):
    per_year: ByGroup = 0.0
    per_start: ByGroup = 0.0
    ceiling: ByGroup | None = None
    source: str | None = None


class ObjectiveSection(_Argument):
    infections: NotNegative = 0.0
    deaths: NotNegative = 0.0
    prevalence: NotNegative = 0.0
    life_years_lost: NotNegative = 0.0
    discount: Share = 0.0
    tail: Share = 1.0
    years_per_death: Positive | None = None
    outputs: Annotated[dict[str, NotNegative], _IF_SET] = {}


class BoundsSection(_Argument):
    name: str
    low: NotNegative | None = None
    high: NotNegative | None = None


class CoverageFloorSection(_Argument):
    share: Share
    groups: list[str] | None = None
    since: float | None = None
    programme: Annotated[str | None, _IF_SET] = None


class CoverageGapSection(_Argument):
    width: Share
    since: float | None = None
    groups: Annotated[list[str] | None, _IF_SET] = None
    programme: Annotated[str | None, _IF_SET] = None


class TargetSection(_Argument):
    output: str
    at_most: float | None = None
    at_least: float | None = None
    by: float | None = None
    relative: bool = False


class Equity(Section):
    floors: list[CoverageFloorSection] = []
    gaps: list[CoverageGapSection] = []

    def build(self) -> list[Any]:
        return [limit.build() for limit in (*self.floors, *self.gaps)]


class Constraints(Equity):
    bounds: list[BoundsSection] = []
    no_group_worse_off: Annotated[bool, _IF_SET] = False

    def build(self) -> list[Any]:
        fair = [allocation.NoGroupWorseOff()] if self.no_group_worse_off else []
        return [*super().build(), *(bound.build() for bound in self.bounds), *fair]


class LookBack(Section):
    start: float
    years: Annotated[float, Field(gt=0, le=limits.YEARS)]
    periods: Annotated[int, Field(ge=1)] = 1
    max_rate: Positive | None = None


class Questions(Section):
    frontier: Annotated[int, Field(ge=0, le=100)] = 9
    cost_variants: bool = True
    value_of_information: bool = True
    equity: Equity = Equity()
    targets: list[TargetSection] = []
    look_back: LookBack | None = None


def _named(objective: Any) -> Any:
    if not isinstance(objective, str):
        return objective
    return {objective: 1.0} if objective in TERMS else {"outputs": {objective: 1.0}}


class PlanSection(Section):
    start: float
    years: Annotated[float, Field(gt=0, le=limits.YEARS)]
    budget: BudgetSection = BudgetSection(total=1.0, relative=True)
    costs: dict[str, CostSection]
    currency: str = ""
    discount: Share = 0.0
    max_rate: Positive = 1.0
    objective: Annotated[ObjectiveSection, BeforeValidator(_named)] = ObjectiveSection(
        infections=1.0
    )
    periods: int | list[float] = 1
    draws: Annotated[int, Field(ge=1, le=limits.DRAWS)] = 32
    held_out_draws: Annotated[int, Field(ge=1, le=limits.DRAWS)] = 168
    pooled_draws: Annotated[int, Field(ge=0, le=limits.DRAWS), _IF_SET] = 0
    constraints: Constraints = Constraints()
    questions: Questions = Questions()

    @property
    def members(self) -> int:
        """How many posterior draws to take. Those that plan and those that judge stand for all."""
        return max(self.pooled_draws, self.draws + self.held_out_draws)

    def problem(self, members: Ensemble, **more: Any) -> allocation.Problem:
        """The decision for posterior draws that stand at `start`."""
        arguments = {
            **self.model_dump(include={"years", "discount", "max_rate", "periods"}),
            "budget": self.budget.build(),
            "unit_cost": {programme: cost.build() for programme, cost in self.costs.items()},
            "objective": self.objective.build(),
            "constraints": self.constraints.build(),
            "draws": min(self.draws, len(members) - 1),
            "held_out": self.held_out_draws,
            "anchored": True,
        }
        return allocation.Problem(members, **(arguments | more))

    def check(self, model: Model) -> None:
        """Refuse now what the optimiser would refuse only after the calibration."""
        asked = self.questions
        if (first := min(self.start, (asked.look_back or self).start)) < model.start:
            raise InputError(
                f"The plan starts in {first:g}, before the model does. Use {model.start:g} "
                "or later."
            )
        pair = Ensemble.around(model).take(np.zeros(2, int))
        problem = self.problem(continued(pair, self.start, {}))
        problem.validate(*asked.equity.build(), *(target.build() for target in asked.targets))

    def compile_ahead(self, members: Ensemble, seed: int, solver: str = "fixed") -> None:
        """Set XLA to work on the optimiser, before the members' states at `start` are known."""
        if isinstance(members.model, DelayModel):  # Its past would need a stand-in too.
            return
        first = Ensemble.around(members.model).take(np.zeros(len(members), int))
        stand_ins = continued(members, self.start, first.varying)
        self.problem(stand_ins, seed=seed, solver=solver).precompile()

    def answers(
        self,
        members_at: Callable[[float], Ensemble],
        seed: int,
        progress: Progress,
        solver: str = "fixed",
    ) -> Json:
        """The optimum and the answer to each question, as JSON. Only the optimum must exist."""
        problem = self.problem(members_at(self.start), seed=seed, solver=solver, progress=progress)
        asked = self.questions
        equity = self.questions.equity.build()
        constrained = self.constraints.floors or self.constraints.gaps
        found: Json = {
            "optimum": problem.solve().to_dict(),
            "rules": problem.rules().to_dict(),
        }
        if asked.frontier:
            found["frontier"] = problem.frontier(asked.frontier).to_dict()
        if equity or constrained:
            found["equity"] = problem.price_of_equity(*equity).to_dict()
        if self.constraints.no_group_worse_off:
            found["no_group_worse_off"] = problem.price_of(allocation.NoGroupWorseOff()).to_dict()
        if asked.cost_variants:
            found["cost_variants"] = problem.cost_variants().to_dict()
        if asked.value_of_information:
            found["value_of_information"] = problem.value_of_information().to_dict()
        found["targets"] = [
            {"name": str(target), **_or_refusal(problem.least_budget, target)}
            for target in (section.build() for section in asked.targets)
        ]
        if past := asked.look_back:
            earlier = self.problem(
                members_at(past.start),
                years=past.years,
                periods=past.periods,
                max_rate=past.max_rate or self.max_rate,
                budget=allocation.Budget(yearly=1.0, relative=True),
                constraints=(),
                seed=seed,
                solver=solver,
                progress=lambda task, done: progress(f"Looking back: {task.lower()}", done),
            )
            found["look_back"] = _or_refusal(earlier.solve)
        return found


def _or_refusal(question: Callable[..., allocation.Allocation], *arguments: Any) -> Json:
    try:
        return {"refused": None, **question(*arguments).to_dict()}
    except allocation.Infeasible as refusal:
        return {"refused": str(refusal)}
