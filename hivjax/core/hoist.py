"""Taking out of a solver's loop whatever the equations compute from time alone.

Curves, and terms such as a change in behaviour, cost more than all the rest of a small model.
Worked out for every time at once they cost little, and the loop that is left compiles quickly.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun


def split_off_time(
    field: Callable[[Array, Any], Any], t: Array, z: Any
) -> tuple[Callable[[Array], Any], Callable[[Any, Any], Any]]:
    """Two functions with `rest(inputs(t), z) == field(t, z)`, for arguments shaped like these."""
    traced, shapes = jax.make_jaxpr(field, return_shape=True)(t, z)
    whole = traced.jaxpr
    time, *state = whole.invars
    on_state = _descendants(whole.eqns, state)
    on_time_alone = _descendants(whole.eqns, [time]) - on_state

    # Walk back from the results. A broadcast stays in the loop, where it takes no memory.
    needed, inside = dict.fromkeys(_variables(whole.outvars)), []
    for equation in reversed(whole.eqns):
        hoisted = on_time_alone.intersection(equation.outvars)
        used = equation.effects or needed.keys() & equation.outvars
        if used and (not hoisted or equation.primitive is jax.lax.broadcast_in_dim_p):
            inside.append(equation)
            on_time_alone -= hoisted
            needed |= dict.fromkeys(_variables(equation.invars))
    handed_over = [variable for variable in needed if variable in on_time_alone]
    outside = [e for e in whole.eqns if not e.effects and on_state.isdisjoint(e.outvars)]

    def part(invars: list[Var], eqns: list[JaxprEqn], outvars: Sequence[Any]) -> Any:
        unnamed = whole.debug_info._replace(arg_names=None, result_paths=None)
        jaxpr = whole.replace(invars=invars, eqns=eqns, outvars=outvars, debug_info=unnamed)
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, traced.consts))

    rest = part(handed_over + state, inside[::-1], whole.outvars)
    return part([time], outside, handed_over), lambda inputs, z: jax.tree.unflatten(
        jax.tree.structure(shapes), rest(*inputs, *jax.tree.leaves(z))
    )


def _descendants(equations: Sequence[JaxprEqn], roots: Sequence[Var]) -> set[Var]:
    found = set(roots)
    for equation in equations:
        if found.intersection(_variables(equation.invars)):
            found.update(equation.outvars)
    return found


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]
