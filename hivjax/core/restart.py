"""Continuing a run from a later date, so that a plan can begin where history ends."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hivjax import limits
from hivjax.core.curves import Linear
from hivjax.core.delay import DelayModel
from hivjax.core.ensemble import Ensemble
from hivjax.core.model import Model
from hivjax.core.outputs import no_totals
from hivjax.core.simulation import simulate_concrete
from hivjax.core.solve import solve
from hivjax.core.solvers import Adaptive
from hivjax.errors import SolveError

# Straight lines between this many states a year follow a past to about one part in a million.
PAST_POINTS_PER_YEAR = 32


def restart(subject: Model | Ensemble, time: float, among: Sequence[float] = ()) -> Ensemble:
    """The members as they stand at `time`, which becomes their `start`.

    If they have been simulated to the dates `among`, that compiled code may serve again.
    """
    members = Ensemble.around(subject)
    model = members.model
    time = limits.number("The starting date", time, model.start, model.start + limits.YEARS)
    if time == model.start:
        return members
    if time in among and not isinstance(model, DelayModel):
        states, at = simulate_concrete(members, among).states, among.index(time)
        return continued(members, time, {"origin": {k: y[:, at] for k, y in states.items()}})
    fields, ok = _fields_at(members, time)
    if not np.all(ok):
        raise SolveError(f"The model could not be solved up to {time:g}. Check its parameters.")
    return continued(members, time, jax.tree.map(np.asarray, fields))


def continued(members: Ensemble, time: float, fields: dict[str, Any]) -> Ensemble:
    """`members` set to start at `time`, given each one's `origin` and, with a delay, `past`."""
    first = jax.tree.map(lambda rows: rows[0], fields)
    return Ensemble(members.model._with(first | {"start": time}), members.varying | fields)


@eqx.filter_jit
def _fields_at(members: Ensemble, time: float) -> tuple[dict[str, Any], Any]:
    def one(member: Model) -> tuple[dict[str, Any], Any]:
        delay = member.delay if isinstance(member, DelayModel) else 0.0
        times = np.linspace(time - delay, time, round(delay * PAST_POINTS_PER_YEAR) + 1)
        path = solve(member, times[times >= member.start], Adaptive(), no_totals)
        fields: dict[str, Any] = {"origin": {name: y[-1] for name, y in path.states.items()}}
        if isinstance(member, DelayModel):
            earlier = jax.vmap(member.state_before_start)(jnp.asarray(times[times < member.start]))
            fields["past"] = {
                name: Linear(times, jnp.concatenate([earlier[name], y]))
                for name, y in path.states.items()
            }
        return fields, path.ok

    return members.map(one)
