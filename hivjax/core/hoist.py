"""Taking out of a solver's loop whatever the equations compute without the state.

Curves, and terms such as a change in behaviour, cost more than all the rest of a small model.
Worked out for every time at once they cost little, and the loop that is left compiles quickly.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun


class Split(NamedTuple):
    """A field in parts: `rest(constants, inputs(t), z) == field(t, z)`. `rest` holds no arrays."""

    constants: list[Array]
    inputs: Callable[[Array], list[Array]]
    rest: Callable[[list[Array], list[Array], Any], Any]
    shapes: Any


def split_off_time(field: Callable[[Array, Any], Any], t: Array, z: Any) -> Split:
    """The parts of `field`, for arguments shaped like these."""
    traced, shapes = jax.make_jaxpr(field, return_shape=True)(t, z)
    whole = traced.jaxpr
    time, *state = whole.invars
    on_state, on_time = _descendants(whole.eqns, state), _descendants(whole.eqns, [time])

    # Walk back from the results. A broadcast stays in the loop, where it takes no memory.
    needed, inside = dict.fromkeys(_variables(whole.outvars)), []
    for equation in reversed(whole.eqns):
        stays = on_state.intersection(equation.outvars) or _is_broadcast(equation)
        if equation.effects or (stays and needed.keys() & equation.outvars):
            inside.append(equation)
            needed |= dict.fromkeys(_variables(equation.invars))
    own = {*state, *(variable for equation in inside for variable in equation.outvars)}
    timed = [variable for variable in needed if variable in on_time and variable not in own]
    fixed = [variable for variable in needed if variable not in on_time and variable not in own]

    def part(invars: list[Var], eqns: list[JaxprEqn], outvars: Sequence[Any]) -> Any:
        unnamed = whole.debug_info._replace(arg_names=None, result_paths=None)
        parts = {"invars": invars, "eqns": eqns, "outvars": outvars, "debug_info": unnamed}
        return jaxpr_as_fun(ClosedJaxpr(whole.replace(constvars=[], **parts), []))

    def outside(outvars: list[Var]) -> Callable[[Array], list[Array]]:
        run = part([*whole.constvars, time], _ancestry(whole.eqns, outvars), outvars)
        return lambda t: run(*traced.consts, t)

    loop = part(fixed + timed + state, inside[::-1], whole.outvars)

    def rest(constants: list[Array], inputs: list[Array], z: Any) -> Any:
        results = loop(*constants, *inputs, *jax.tree.leaves(z))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return Split(outside(fixed)(t), outside(timed), rest, shapes)


def without_constants(function: Callable[[Any], Any], z: Any) -> tuple[Callable[[Any], Any], Any]:
    """`function` for use in a loop, with all that `z` leaves unchanged done now; and its shapes."""
    constants, _, rest, shapes = split_off_time(lambda _, z: function(z), jax.numpy.zeros(()), z)
    return lambda z: rest(constants, [], z), shapes


def _is_broadcast(equation: JaxprEqn) -> bool:
    return equation.primitive is jax.lax.broadcast_in_dim_p


def _descendants(equations: Sequence[JaxprEqn], roots: Sequence[Var]) -> set[Var]:
    found = set(roots)
    for equation in equations:
        if found.intersection(_variables(equation.invars)):
            found.update(equation.outvars)
    return found


def _ancestry(equations: Sequence[JaxprEqn], results: Sequence[Var]) -> list[JaxprEqn]:
    needed, found = set(results), []
    for equation in reversed(equations):
        if needed.intersection(equation.outvars):
            found.append(equation)
            needed.update(_variables(equation.invars))
    return found[::-1]


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]
