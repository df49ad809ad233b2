"""A planner's questions, asked of posterior draws."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hivjax import limits
from hivjax.core import Ensemble, Model, Progress, no_progress
from hivjax.core.backend.compile import outside_any_trace
from hivjax.core.simulation import base_model
from hivjax.core.utils import is_traced
from hivjax.data.parsing.units import Multiple
from hivjax.errors import InputError
from hivjax.funding import additions, checks, least_budget, margin, variants
from hivjax.funding.assumptions import assumptions, programme_table
from hivjax.funding.baseline import Baseline
from hivjax.funding.changes import scheduled, span, unmet_changes
from hivjax.funding.decision import FINDING, TODAYS_BUDGET, Decision
from hivjax.funding.goals import Goal, Goals, users_goal
from hivjax.funding.past import baseline_of
from hivjax.funding.results import Future, Plan, status_quo_of
from hivjax.funding.revision import revised
from hivjax.funding.search import check_optimiser
from hivjax.funding.settings import Settings
from hivjax.json_types import Json
from hivjax.section import refuse

if TYPE_CHECKING:
    import pandas as pd

    from hivjax.scenarios import Sweep


class Planner:
    """What to fund, and what follows. `Run.planner` gives the one that a study describes.

    Args:
        members: Posterior draws of `cascade`, or one model. The first tune a plan, and the others
            judge it.
        seed: For the draws of costs and effects.
        solver: "fixed" for hivjax's fixed steps, or "diffrax" for `diffeqsolve` and its adjoint.
        optimiser: "optax", or "slsqp" for SciPy's, as a cross-check.
        progress: Called with the current task and the share of it that is done.
        settings: The keys of a study's `[funding]` section, `programmes` among them.
    """

    def __init__(
        self,
        members: Model | Ensemble,
        *,
        seed: int = 0,
        solver: str = "fixed",
        optimiser: str = "optax",
        progress: Progress = no_progress,
        **settings: Any,
    ) -> None:
        base_model(members)
        checked = Settings.of(settings)
        refuse(checks.mistakes(checked))
        seed = limits.count("seed", seed, 0)
        self._decision = Decision.of(
            lambda _: Ensemble.around(members), checked, seed, solver, optimiser, progress
        )

    @property
    def settings(self) -> Json:
        """Its keywords, as a study's `[funding]` section would hold them."""
        return self._decision.settings.model_dump(exclude_none=True)

    def replace(
        self, progress: Progress | None = None, *, optimiser: str | None = None, **settings: Any
    ) -> Planner:
        """A planner with other settings, which shares this one's work.

        Args:
            progress: In place of this planner's.
            optimiser: In place of this planner's.
            settings: Such as `budget={2027: 0.7}` or `programmes={"art": {"unit_cost": 120}}`.
                A new price changes what money buys, and leaves the budget as it is.
        """
        old = self._decision
        new = dataclasses.replace(
            old.revised(settings),
            progress=progress or old.progress,
            optimiser=check_optimiser(optimiser or old.optimiser),
        )
        return planner_of(new)

    @property
    def programmes(self) -> list[Json]:
        """Each one's cost, coverage and effect in the first year, and their sources, as JSON."""
        return programme_table(self._decision.held_out)

    @property
    def assumptions(self) -> list[str]:
        """What its answers rest on, in sentences."""
        return assumptions(self._decision.held_out)

    def outcomes(
        self,
        spending: ArrayLike,
        *,
        as_needed: bool = False,
        outputs: Sequence[str] = (),
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> dict[str, Array]:
        """What some spending does: a pure JAX function, for `jit`, `grad` and `vmap`.

        Each outcome is an array of (held-out draw, year). `infections`, `deaths`, `treated_years`,
        `diagnoses`, `late_diagnoses`, `cost` and the discounted `dalys` are sums over a year.
        `plhiv`, `uninfected`, `know_status`, `on_art`, `suppressed` and `prevalence` stand at its
        end. `later_dalys` and `later_treated_years` are what follows the plan, beyond what would
        follow today's spending, and are put in its last year. `tests`, `prep_users` and, at a
        year's end, `patients` are as the country would count them. A draw that cannot be solved is
        NaN.

        Args:
            spending: Money, by (year, programme), in the order of `status_quo.spending`. A
                programme takes none before its `first_year`. Under `jit` or `grad` its sign cannot
                be checked, so keep it at 0 or more yourself.
            as_needed: Treatment serves all who seek it and costs what that takes, whatever
                `spending` gives it. Otherwise its money is a cap on its places.
            outputs: Further outcomes: a count for some strata, such as "deaths.women.15-24", or
                any output that the model declares, such as "incidence.men".
            parameters: Values that the model's parameters take from the plan's start, by name.
                Each broadcasts to (held-out draw, *the parameter's shape).
        """
        with outside_any_trace():
            baseline = self._decision.held_out
            function = baseline.outcomes
        if parameters:
            function = function.with_parameters(_checked_parameters(baseline, parameters))
        money = _checked_spending(baseline, spending) * baseline.is_open
        return function(money, baseline.treats & bool(as_needed), _names(outputs))

    @property
    def status_quo(self) -> Future:
        """Today's coverage, kept up: the calibrated projection and what it costs."""
        return self._decision.status_quo

    def pro_rata(self) -> Future:
        """The budget with every programme scaled alike, whatever the limits."""
        return self._decision.future(self._decision.budget.pro_rata)

    def protected_pro_rata(self) -> Future:
        """The budget with protected programmes kept and the rest scaled alike, whatever the limits.

        It is what a ministry would do without a plan. Protected ART is paid as it is needed.
        """
        return self._decision.protected_pro_rata

    def solve(
        self,
        objective: Goal | None = None,
        *,
        outputs: Sequence[str] = (),
        optimiser: str | None = None,
    ) -> Plan:
        """The best use of the budget within the limits, year by year.

        Args:
            objective: What to minimise in place of the study's: a JAX function from the dict that
                `outcomes` gives, for the training draws, to a number.
            outputs: Any further outcomes that `objective` reads, as for `outcomes`.
            optimiser: In place of this planner's.
        """
        decision = self.replace(optimiser=optimiser)._decision if optimiser else self._decision
        if objective is None:
            return decision.plan
        outputs = _names(outputs)
        goal = users_goal(objective, decision.training, outputs)
        return decision.best(FINDING, goals=Goals(goal, outputs=outputs))

    def cost_of_cut(self) -> Json | None:
        """What less money costs, apart from what a better mix gains, as JSON. None without a cut.

        Each part is as `Future.compared_with` gives it. `with_todays_mix` is `protected_pro_rata`
        against today, `with_best_mix` is the best plan against the best with today's budget, and
        `better_mix_without_cut` is the latter against today.
        """
        today = self._decision.held_out.todays_money.sum(axis=1)
        if np.all(self._decision.budget.pro_rata.sum(axis=1) >= today * (1 - 1e-9)):
            return None
        uncut = self.replace(**TODAYS_BUDGET).solve()
        return {
            "with_todays_mix": self.protected_pro_rata().compared_with(self.status_quo),
            "with_best_mix": self.solve().compared_with(uncut),
            "better_mix_without_cut": uncut.compared_with(self.status_quo),
        }

    def what_if(self, *changes: Mapping[str, Any]) -> Future:
        """What follows from spending or coverage that you give. The rest stays as it is today.

        Treatment that you leave alone serves all who seek it, and costs what that takes.

        Args:
            changes: Each has a `programme`, or "all"; one of `spending` (money a year), `relative`
                (a multiple of today's) and `coverage`; and perhaps `since` (a year) and `months`.
        """
        decision = self._decision
        settings = decision.settings
        asked = revised(settings, {"what_if": {"change": list(changes)}}).what_if["change"]
        dates = [date for change in asked for date in span(change, settings)]
        baseline = decision.held_out
        status_quo = decision.status_quo
        if any(date % 1 for date in dates):
            baseline = baseline_of(
                decision.epidemic, settings, baseline.rows, baseline.seed, dates=dates
            )
            status_quo = status_quo_of(baseline)
        schedule = scheduled(baseline, asked)
        as_needed = baseline.as_needed & ~schedule.is_given
        run = baseline.run_with(schedule.quantities, as_needed)
        spending = np.where(as_needed, baseline.needed(run), schedule.spending)
        notes = (*checks.doubts_about(asked), *unmet_changes(baseline, schedule, run))
        return Future(baseline, spending, run, _status_quo=status_quo, _notes=notes)

    def least_budget(self, *goals: str | Goal, outputs: Sequence[str] = ()) -> Plan:
        """The least money that reaches some targets, with no programme cut.

        With the setting `targets_may_cut`, it also cuts any unprotected programme that does not
        serve them. The plan runs to the last target's year. Where no money reaches one, the plan
        comes near the best that money can do, and its `targets` say so.

        Args:
            goals: Such as "95-95-95@2030", "aware.men>=0.9" or "hiv_deaths<=0.5x@2035". Or a JAX
                function of `outcomes`, over all the plan's years, that must come to 0 or less.
            outputs: Any further outcomes that those functions read, as for `outcomes`.
        """
        return least_budget.plan_for(self._decision, goals, _names(outputs))

    def above(self, share: float | str) -> list[Json]:
        """Additions to the best plan, the most cost-effective first, as JSON.

        Each only adds to those before it. Its `spending` is over all years, and includes any ART
        that it calls for. Its `people` are the further units of its service over all years, and its
        `dalys`, `infections` and `deaths` are the means that it averts. With
        a `request_payer`, all are programmes that it may fund.

        Args:
            share: They add up to at most this share of the plan's cost, such as 0.2 or "20%", or to
                a sum of money such as "US$50m".
        """
        checked = revised(self._decision.settings, {"above": share}).above
        if checked is None:
            raise InputError("Give a share of the plan's cost, such as 0.2 or 20%.")
        plan = self._decision.plan
        money = checked.times * plan.cost if isinstance(checked, Multiple) else checked
        return additions.above(self._decision, plan, money)

    def marginal(self) -> pd.DataFrame:
        """At today's spending, each programme's cost per DALY for a little more, best first.

        The cost is net of the treatment that it adds or spares, and both are discounted.
        `probability_deserves_more` is the share of draws in which its next dollar does more for the
        objective than the best plan's last dollar, at this budget. More money for ART alone buys
        nothing, so its figures are those of its last dollars, and that share is 0.
        """
        self._decision.progress("Ranking the programmes", 0.0)
        return margin.marginal(self._decision)

    def worth_checking(self) -> list[Json]:
        """The costs, coverages and effects that it would pay to know, best first, as JSON.

        Each `value` is roughly what a plan would gain by that knowledge, in the objective's units.
        """
        return margin.worth_checking(self._decision)

    def robustness(self) -> list[Json]:
        """The best plan as given, and under a few other sets of assumptions, as JSON.

        Each has what it averts, and `verdicts` on the programmes, as in `cost_variants`.
        """
        return variants.robustness(self._decision)

    def entry_prices(self) -> dict[str, float | None]:
        """For each new programme, the unit cost below which it beats the best plan's last dollar.

        Just below that price it gains too little to enter a plan that is `steady`.
        None means that the limits leave no money for it at any price.
        """
        return margin.entry_prices(self._decision)

    def price_of_limits(self) -> list[Json]:
        """For each limit, what the best plan without it averts beyond the best plan, as JSON."""
        return variants.price_of_limits(self._decision)

    def cost_variants(self) -> pd.DataFrame:
        """The best plan with each unit cost halved and doubled in turn.

        A programme's `verdict` is whether it gets more or less than `protected_pro_rata` gives it.
        """
        return variants.cost_variants(self._decision)

    def sweep(
        self,
        scenarios: object,
        *,
        out: str | os.PathLike[str] | None = None,
        outputs: Sequence[str] | None = None,
        overwrite: bool = False,
        device: str | None = None,
    ) -> Sweep:
        """The outcome of each scenario in each held-out draw, over the plan's years.

        Args:
            scenarios: As for `hivjax.sweep`, with columns such as `spending.art` (money a year),
                `relative_spending.testing` (a multiple of today's), either for one year, as in
                `spending.art.2029`, and any of the model's parameters, from the plan's start.
            out: A .parquet or .csv file to stream to. The same call resumes a stopped sweep.
            outputs: Some of the usual totals, which are the default. Or any of `outcomes` in one
                year, as in "prevalence@2030", or in each, as in "deaths.women@yearly".
            overwrite: Replace `out`.
            device: "cpu" or "gpu". By default, a GPU if JAX has one.
        """
        from hivjax.funding.sweep import sweep

        baseline = self._decision.held_out
        return sweep(baseline, scenarios, out, outputs, overwrite, device, self._decision.progress)


def planner_of(decision: Decision) -> Planner:
    """The front of a decision whose settings have been checked already."""
    planner = Planner.__new__(Planner)
    planner._decision = decision
    return planner


def decision_of(planner: Planner) -> Decision:
    """What stands behind a planner, for checks of the search itself."""
    return planner._decision


def _names(outputs: Sequence[str]) -> tuple[str, ...]:
    return (outputs,) if isinstance(outputs, str) else tuple(outputs)


def _checked_spending(baseline: Baseline, spending: ArrayLike) -> Array:
    """Its shape is always checked, and its values unless JAX is tracing them."""
    years, programmes = baseline.today.shape
    try:
        money = jnp.asarray(spending, float)
    except (TypeError, ValueError):
        money = None
    if money is None or money.shape != (years, programmes):
        found = f"a {type(spending).__name__}" if money is None else f"of shape {money.shape}"
        raise InputError(
            f"spending must be an array of {years} years by {programmes} programmes, and this is "
            f"{found}. Today's is np.column_stack([*planner.status_quo.spending.values()])."
        )
    if not is_traced(money):
        values = np.asarray(money)
        if not np.all(np.isfinite(values) & (values >= 0)):
            raise InputError("spending must be money of 0 or more in every year and programme.")
    return money


def _checked_parameters(
    baseline: Baseline, parameters: Mapping[str, ArrayLike]
) -> dict[str, Array]:
    model = baseline.epidemic.model
    values = {name: jnp.asarray(value, float) for name, value in parameters.items()}
    for name, value in values.items():
        shape = len(baseline.rows), *baseline.epidemic.simulator.places_of(name).shape
        try:
            np.broadcast_to(np.zeros(value.shape), shape)
        except ValueError:
            raise InputError(
                f"{name} has the shape {value.shape}. Give one that broadcasts to {shape}, which "
                "is by held-out draw and then as in the model."
            ) from None
        facts = model.parameters()[model.locate(name)[0]]
        if not is_traced(value):
            numbers = np.asarray(value)
            if not np.all((numbers >= facts.low) & (numbers <= facts.high)):
                raise InputError(f"{name} must be {limits.describe_range(facts.low, facts.high)}.")
    return values
