"""From a plan to its trajectory in every draw: the differentiable function that all else calls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from hivjax.allocation.controls import COST, OBJECTIVE, SPENT, DecisionSpace, Trajectory
from hivjax.allocation.costs import Cost, spending_rate
from hivjax.allocation.objective import OUTCOMES, Coefficients, Objective, accrual, weighted_outputs
from hivjax.core import Curve, Ensemble, Flow, Model, Programme, State
from hivjax.core.backend.compile import compiled
from hivjax.core.backend.devices import in_batches, rows_a_call
from hivjax.core.outputs import Counts, amounts, counts_at
from hivjax.core.solve import solve
from hivjax.core.solvers import Solver
from hivjax.core.utils import ratio

# Reported numbers come from steps a quarter as long as the search's. With more members than this
# they are half as long, since the solver's error is then far below that of sampling.
_MANY_MEMBERS = 256
# As many solves as fit a CPU core's cache.
_CPU_BATCH = 32
_REMEMBERED_BYTES = 100_000_000


def columns(space: DecisionSpace, detailed: bool = True) -> tuple[str, ...]:
    """What is measured each year. A search leaves out the details, which come last."""
    needed = OBJECTIVE, COST, SPENT, *space.totals_by_group("deaths").values(), *space.outputs
    details = (
        *(f"total {outcome}" for outcome in OUTCOMES),
        *space.totals_by_group("infections").values(),
        *(f"{SPENT}.{account}" for account in space.accounts),
        *space.totals_by_group("people with HIV").values(),
    )
    return needed + details * detailed


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Follows `members` through plans with a finer solve than the search's, and keeps the results.

    Attributes:
        ratios: For each member and control, the factor on a plan's rate.
        solver: The search's.
        own, held_out: The positions of the members that the optimiser sees, and of the others.
    """

    members: Ensemble
    ratios: np.ndarray
    space: DecisionSpace
    solver: Solver
    own: np.ndarray
    held_out: np.ndarray
    searches: dict[Any, Any] = field(default_factory=dict, init=False)  # Compiled, by shape.
    _own_results: dict[Any, Any] = field(default_factory=dict, init=False)
    _held_out_results: dict[Any, Any] = field(default_factory=dict, init=False)

    def named(self, trajectories: np.ndarray) -> Trajectory:
        return dict(zip(columns(self.space), np.moveaxis(trajectories, -1, 0), strict=True))

    def follow(
        self, coefficients: Coefficients, plans: np.ndarray | None, members: np.ndarray
    ) -> np.ndarray:
        """Members by years by `columns`, under one plan, one for each, or none: the status quo."""
        rates = np.zeros(self.space.shape) if plans is None else plans
        rates = rates * self.ratios[members, None]
        program = self._program
        planned = np.array(plans is not None)
        return in_batches(
            lambda rows: np.asarray(program(coefficients, members[rows], rates[rows], planned)),
            len(members),
            self._batch_size,
        )

    def on_own_draws(
        self, coefficients: Coefficients, plans: Sequence[np.ndarray], few: bool = False
    ) -> list[Any]:
        """For each plan, the objective in each of the optimiser's draws, and their mean trajectory.

        With `few` there are just two draws, a mild one and a bad one.
        """
        own = self.own[[len(self.own) // 4, 3 * len(self.own) // 4]] if few else self.own
        keys = [(coefficients.key, few, plan.tobytes()) for plan in plans]
        found = {key: self._own_results.get(key) for key in keys}
        new = list({k: plan for k, plan in zip(keys, plans, strict=True) if not found[k]}.items())
        shape = (len(own), *self.space.shape)
        at_once = max(1, 4096 // len(own))
        for first in range(0, len(new), at_once):
            part = dict(new[first : first + at_once])
            each = np.concatenate([np.broadcast_to(plan, shape) for plan in part.values()])
            followed = self.follow(coefficients, each, np.tile(own, len(part)))
            for key, one in zip(part, np.split(followed, len(part)), strict=True):
                found[key] = one[:, -1, 0].copy(), one.mean(axis=0)
                _remember(self._own_results, key, found[key], one[0].nbytes)
        return [found[key] for key in keys]

    def on_held_out_draws(self, coefficients: Coefficients, plan: np.ndarray | None) -> np.ndarray:
        """The trajectories by which a plan is judged. With no draws held out, the optimiser's."""
        key = coefficients.key, None if plan is None else plan.tobytes()
        if (found := self._held_out_results.get(key)) is None:
            found = self.follow(
                coefficients, plan, self.held_out if self.held_out.size else self.own
            )
            _remember(self._held_out_results, key, found, found.nbytes)
        return found

    def with_representative_draws(
        self, coefficients: Coefficients, probes: Sequence[np.ndarray], seed: int
    ) -> Self:
        """An evaluator whose own draws are a systematic sample, by the status quo's objective.

        Outcomes have a long tail, so a simple random few would often misjudge a plan. Among many
        members the sample is also balanced: it responds to the `probes` as they all do.
        """
        usual = self._totals(coefficients, None)
        ranked = np.argsort(usual[:, 0])
        count = len(self.own)
        along = (np.arange(count) + np.random.default_rng(seed).random()) / count
        own = ranked[(along * len(ranked)).astype(int)]
        if len(ranked) >= 8 * count:
            changes = [self._totals(coefficients, plan) - usual for plan in probes]
            own = _balanced(own, ranked, _standardised(np.hstack([usual, *changes])))
        shuffled = np.concatenate([self.own, self.held_out])
        return replace(self, own=own, held_out=shuffled[~np.isin(shuffled, own)])

    def balanced_on(self, pilot: np.ndarray, coefficients: Coefficients, held_out: int) -> Self:
        """An evaluator whose draws of each kind respond to a plan as all the members do.

        Only so many are `held_out`, at evenly spaced quantiles of what the plan gains.
        """
        usual = self._totals(coefficients, None)
        change = self._totals(coefficients, pilot) - usual
        totals = np.hstack([change, usual])
        # Near a tight limit a plan hangs on the mean changes, so those matter most.
        scores = _standardised(totals) * np.repeat([10, 1], usual.shape[1])
        own = _balanced(self.own, np.argsort(usual[:, 0]), scores)
        ranked = np.argsort(change[:, 0], kind="stable")
        ranked = ranked[~np.isin(ranked, own)]
        middles = np.array([stratum[len(stratum) // 2] for stratum in _strata(ranked, held_out)])
        halves = _standardised(totals > np.median(totals, axis=0))
        judges = _balanced(middles, ranked, np.hstack([scores, halves]))
        return replace(self, own=own, held_out=np.random.default_rng(0).permutation(judges))

    def _totals(self, coefficients: Coefficients, plan: np.ndarray | None) -> np.ndarray:
        """Every member's objective, costs and deaths by group over the whole plan."""
        count = len(columns(self.space, detailed=False)) - len(self.space.outputs)
        found = self.follow(coefficients, plan, np.arange(len(self.members)))
        return np.nan_to_num(found[:, -1, :count])

    def precompile(self) -> None:
        """Set XLA to work, without waiting for it."""
        _ = self._program

    @property
    def _batch_size(self) -> int:
        count = max(8, len(self.members))
        return rows_a_call(max(count, _CPU_BATCH), on_a_cpu=min(count, _CPU_BATCH))

    @cached_property
    def _program(self) -> Callable[..., PyTree]:
        space = self.space
        size = self._batch_size
        costs = [Cost()] * len(space.programmes)
        examples = (
            Coefficients.of(space, costs, 0.0, Objective(infections=1)),
            np.zeros(size, int),
            np.zeros((size, *space.shape)),
            np.array(True),
        )
        held = (
            self.members,
            space,
            self.solver.refined(2 if len(self.members) > _MANY_MEMBERS else 4),
        )
        return compiled(_detailed_trajectories, held, *examples)


def _strata(ranked: np.ndarray, count: int) -> list[np.ndarray]:
    """Consecutive parts whose sizes differ by at most one, with the larger ones evenly spread."""
    return np.split(ranked, np.arange(1, count) * len(ranked) // count)


def _standardised(features: np.ndarray) -> np.ndarray:
    return (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-300)


def _balanced(chosen: np.ndarray, ranked: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Swap members within their strata until the sample's mean scores are near zero."""
    chosen = chosen.copy()
    total = scores[chosen].sum(axis=0)
    for i, stratum in [*enumerate(_strata(ranked, len(chosen)))] * 5:
        total -= scores[chosen[i]]
        chosen[i] = stratum[np.argmin(((total + scores[stratum]) ** 2).sum(axis=1))]
        total += scores[chosen[i]]
    return chosen


def _remember(results: dict[Any, Any], key: Any, result: Any, size: int) -> None:
    if len(results) * size > _REMEMBERED_BYTES:
        results.clear()
    results[key] = result


class _Schedule(Curve):
    """Like `Steps`, on dates that all members share. Unless `planned`, it follows `own`."""

    times: tuple[float, ...] = eqx.field(static=True)
    own: Any
    planned: Any

    def __init__(
        self, times: tuple[float, ...], values: Array, own: Any = None, planned: Any = None
    ) -> None:
        self.times = times
        self.values = values
        self.own = own
        self.planned = planned

    def __call__(self, t: ArrayLike) -> Array:
        period = jnp.sum(t >= np.array(self.times[1:])) if len(self.times) > 1 else 0
        value = self.values[period]
        if self.own is None:
            return value
        own = self.own(t) if isinstance(self.own, Curve) else self.own
        return jnp.where(self.planned, value, own)


def trajectories(
    members: Ensemble, space: DecisionSpace, solver: Solver, weights: Coefficients, plans: Array
) -> Array:
    """Members by years by the columns that a search needs, under one plan for each member."""
    schedules = {k: _Schedule(space.periods, v) for k, v in space.split(plans).items()}
    planned = Ensemble(members.model, members.varying | schedules)
    return _solved(planned, space, solver, weights, detailed=False)


def _detailed_trajectories(
    everyone: Ensemble,
    space: DecisionSpace,
    solver: Solver,
    weights: Coefficients,
    positions: Array,
    plans: Array,
    planned: Array,
) -> Array:
    members = everyone.take(positions)

    def schedules(row: dict[str, Any], plan: Array) -> dict[str, _Schedule]:
        return {
            name: _Schedule(space.periods, values, getattr(members.member(row), name), planned)
            for name, values in space.split(plan).items()
        }

    varying = members.varying | jax.vmap(schedules)(members.varying, plans)
    return _solved(Ensemble(members.model, varying), space, solver, weights, detailed=True)


def _solved(
    members: Ensemble, space: DecisionSpace, solver: Solver, weights: Coefficients, detailed: bool
) -> Array:
    declared = {output.name: output for output in space.declared}
    measured = [declared[key.partition(".")[0]] for key in space.outputs]
    parts = dict.fromkeys(name for output in measured for name in (output.name, output.per) if name)

    def integrands(model: Model, t: Array, y: State, flows: Sequence[Flow]) -> dict[str, Array]:
        rates = amounts(model, t, y, flows)
        needed, details = _running_totals(space, weights, t, rates)
        cumulative = {name: rates[name] for name in parts if declared[name].cumulative}
        return {"total": needed, **({"total details": details} if detailed else {}), **cumulative}

    def one_year(row: dict[str, Any], t: Any, y: State, totals: dict[str, Array]) -> Array:
        counts = counts_at(members.member(row), t, y) | totals
        discount = jnp.exp(-weights.discount * (t - space.years[0]))
        at_the_end = discount * weighted_outputs(space, weights, counts, cumulative=False)
        found = [totals["total"].at[0].add(at_the_end), _outputs(space, counts)]
        if detailed:
            found += [totals["total details"], space.strata.by_group(counts["plhiv"])]
        return jnp.concatenate(found)

    path = solve(members, np.array(space.years), solver, integrands)
    each_year = jax.vmap(one_year, in_axes=(None, 0, 0, 0))
    each_draw = jax.vmap(each_year, in_axes=(0, None, 0, 0))
    found = each_draw(members.varying, np.array(space.years), path.states, path.totals)
    return jnp.where(path.ok[:, None, None], found, jnp.nan)


def _running_totals(
    space: DecisionSpace, weights: Coefficients, t: Array, rates: Counts
) -> tuple[Array, Array]:
    """How fast money is spent and harm is done, in the order of `columns`: needed, and details."""
    spending = jnp.concatenate(
        [
            _spending(space, *pair, rates)
            for pair in zip(space.programmes, weights.costs, strict=True)
        ]
    )
    burden, outcomes = accrual(space, weights, t, rates)
    cost = spending.sum() * jnp.exp(-weights.cost_discount * (t - space.years[0]))
    infections, deaths = (space.strata.by_group(rates[k]) for k in ("new_infections", "hiv_deaths"))
    needed = jnp.concatenate([jnp.stack([burden, cost, spending.sum()]), deaths])
    return needed, jnp.concatenate([outcomes, infections, spending])


def _spending(space: DecisionSpace, programme: Programme, table: Array, rates: Counts) -> Array:
    """Money a year in each group. The groups share alike in paying for anyone who is in none."""
    strata = space.strata
    outside = 1 - space.strata.membership.sum(axis=1)

    def paid_for(name: str | None) -> Any:
        if not name:
            return 0.0
        shared = rates[name] @ outside / table.shape[1] if outside.any() else 0.0
        return strata.by_group(rates[name]) + shared

    coverage = _by_group(space, programme.coverage, rates) if programme.coverage else None
    return spending_rate(
        table, paid_for(programme.person_years), paid_for(programme.starts), coverage
    )


def _outputs(space: DecisionSpace, counts: Counts) -> Array:
    """The value of each of `space.outputs`. Those of whole groups are computed together."""
    found: dict[str, Array] = {}
    for name in [p.coverage for p in space.programmes if p.coverage and space.groups]:
        found |= dict(zip(space.in_groups(name), _by_group(space, name, counts), strict=True))
    return jnp.stack([found[k] if k in found else space.quantity(k)(counts) for k in space.outputs])


def _by_group(space: DecisionSpace, name: str, counts: Counts) -> Array:
    part = space.strata.by_group(counts[name])
    per = space.quantity(name).output.per
    return ratio(part, space.strata.by_group(counts[per])) if per else part
