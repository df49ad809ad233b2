"""A scan over periods, mapped over rows, whose step is compiled once for every size of problem.

Under `jit` or `vmap` it is `lax.scan`. Outside them, `grad` included, it calls one compiled step
on batches of rows. So another number of periods or of rows compiles nothing new, where XLA would
take most of a minute. The reverse pass keeps one carry a period, and computes the rest again.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from hivjax.core.backend import devices
from hivjax.core.backend.compile import checks_as_nan, compiled
from hivjax.core.utils import is_traced

Step = Callable[[PyTree, PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]
"""A pytree that maps one row's (shared, parameters, carry, inputs) to its (carry, result)."""

ROWS_A_CPU_CALL = 8


class Variables(NamedTuple):
    """What a scan can be differentiated by.

    Attributes:
        parameters: Arrays of (row, ...).
        first: The carry before the first period, as arrays of (row, ...).
        controls: Arrays of (period, row, ...).
    """

    parameters: PyTree
    first: PyTree
    controls: PyTree


class Constants(NamedTuple):
    """What a scan has no derivatives by.

    Attributes:
        shared: Arrays that are the same for all rows and periods.
        given: Arrays of (period, row, ...).
    """

    shared: PyTree
    given: PyTree


class RowScan:
    """Gives the last carry by (row, ...), and the results by (period, row, ...).

    Args:
        step: One period of one row. Its inputs are (control, given).
        differentiable_step: The same function, in a form that has reverse-mode derivatives.
    """

    def __init__(self, step: Step, differentiable_step: Step) -> None:
        self.step = step
        self.differentiable_step = differentiable_step

    def __call__(self, variables: Variables, constants: Constants) -> tuple[PyTree, PyTree]:
        if is_traced((variables, constants)):
            return _with_derivatives(variables, constants, self)
        return _scan(self.step, _arguments(variables, constants))[:2]

    def compile(self, variables: Variables, constants: Constants, results: PyTree) -> None:
        """Begin to compile both passes in the background, for arrays like these."""
        forward = _arguments(variables, constants)
        carries = jax.tree.map(itemgetter(None), variables.first)
        backward = forward._replace(inputs=(carries, *forward.inputs, results))
        rows = np.zeros(devices.rows_a_call(_count(forward.first), ROWS_A_CPU_CALL), int)
        _compiled(self.step, forward.of_rows(rows))
        _compiled(_PullBack(self.differentiable_step, by_parameters=False), backward.of_rows(rows))


class _Arguments(NamedTuple):
    """`parameters` and `first` are by row, and `inputs` by period and row."""

    shared: PyTree
    parameters: PyTree
    first: PyTree
    inputs: PyTree

    def of_rows(self, rows: np.ndarray) -> "_Arguments":
        xp = devices.batch_arrays()
        parameters, first = jax.tree.map(lambda x: xp.asarray(x)[rows], self[1:3])
        inputs = jax.tree.map(lambda x: xp.asarray(x)[:, rows], self.inputs)
        return _Arguments(self.shared, parameters, first, inputs)


class _PullBack(eqx.Module):
    """The reverse of a step, which is again a `Step`. A name in `_bar` is a cotangent."""

    step: Step
    by_parameters: bool = eqx.field(static=True)

    def __call__(
        self, shared: PyTree, parameters: PyTree, after_bar: PyTree, inputs: PyTree
    ) -> tuple[PyTree, PyTree]:
        carry, control, given, result_bar = inputs
        varied, fixed = eqx.partition(parameters, self.by_parameters)

        def step(carry: PyTree, control: PyTree, varied: PyTree) -> tuple[PyTree, PyTree]:
            return self.step(shared, eqx.combine(varied, fixed), carry, (control, given))

        pull_back = jax.vjp(step, carry, control, varied)[1]
        carry_bar, control_bar, parameters_bar = pull_back((after_bar, result_bar))
        return carry_bar, (control_bar, parameters_bar)


@eqx.filter_custom_vjp
def _with_derivatives(
    variables: Variables, constants: Constants, scan: RowScan
) -> tuple[PyTree, PyTree]:
    return _scan(scan.step, _arguments(variables, constants))[:2]


@_with_derivatives.def_fwd
def _with_residuals(
    _: Variables, variables: Variables, constants: Constants, scan: RowScan
) -> tuple[PyTree, PyTree]:
    last, results, carries = _scan(scan.step, _arguments(variables, constants), keeps_carries=True)
    return (last, results), (carries, (last, results))


@_with_derivatives.def_bwd
def _reverse(
    residuals: PyTree,
    cotangents: PyTree,
    perturbed: Variables,
    variables: Variables,
    constants: Constants,
    scan: RowScan,
) -> Variables:
    carries, outputs = residuals
    last_bar, results_bar = jax.tree.map(
        lambda like, bar: np.zeros(like.shape) if bar is None else bar, outputs, cotangents
    )
    inputs = carries, variables.controls, constants.given, results_bar
    step = _PullBack(scan.differentiable_step, any(jax.tree.leaves(perturbed.parameters)))
    arguments = _Arguments(constants.shared, variables.parameters, last_bar, inputs)
    first_bar, (controls_bar, by_period), _ = _scan(step, arguments, reverse=True)
    return Variables(jax.tree.map(lambda x: x.sum(axis=0), by_period), first_bar, controls_bar)


def _arguments(variables: Variables, constants: Constants) -> _Arguments:
    inputs = variables.controls, constants.given
    return _Arguments(constants.shared, variables.parameters, variables.first, inputs)


def _scan(
    step: Step, arguments: _Arguments, reverse: bool = False, keeps_carries: bool = False
) -> tuple[PyTree, PyTree, PyTree]:
    """The last carry, the results, and if asked the carry before each period."""
    if is_traced(arguments):
        return _traced_scan(step, arguments, reverse, keeps_carries)
    count = _count(arguments.first)
    batches = devices.batches(count, devices.rows_a_call(count, ROWS_A_CPU_CALL))
    program = _compiled(step, arguments.of_rows(batches[0]))
    shared = jax.device_put(arguments.shared)
    xp = devices.batch_arrays()
    order = slice(None, None, -1 if reverse else 1)

    def of_batch(rows: np.ndarray) -> tuple[PyTree, PyTree]:
        _, parameters, carry, inputs = arguments.of_rows(rows)
        kept = []
        for period in range(_count(inputs))[order]:
            before = carry if keeps_carries else None
            carry, result = program(shared, parameters, carry, _at(inputs, period))
            kept.append((result, before))
        return carry, jax.tree.map(lambda *each: xp.stack(each), *kept[order])

    lasts, paths = zip(*devices.in_threads(of_batch, list(batches)), strict=True)
    last = jax.tree.map(lambda *each: xp.concatenate(each)[:count], *lasts)
    return last, *jax.tree.map(lambda *each: xp.concatenate(each, axis=1)[:, :count], *paths)


@eqx.filter_jit
def _traced_scan(
    step: Step, arguments: _Arguments, reverse: bool, keeps_carries: bool
) -> tuple[PyTree, PyTree, PyTree]:
    def period(carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        after, result = _of_rows(step, arguments.shared, arguments.parameters, carry, inputs)
        return after, (result, carry if keeps_carries else None)

    with checks_as_nan():
        last, path = jax.lax.scan(period, arguments.first, arguments.inputs, reverse=reverse)
    return last, *path


def _compiled(step: Step, batch: _Arguments) -> Callable[..., tuple[PyTree, PyTree]]:
    return compiled(_of_rows, (step,), *batch[:3], _at(batch.inputs, 0))


def _of_rows(step: Step, shared: PyTree, *by_row: PyTree) -> tuple[PyTree, PyTree]:
    return devices.map_batch(lambda row: step(shared, *row), by_row)


def _at(tree: PyTree, index: int) -> PyTree:
    return jax.tree.map(itemgetter(index), tree)


def _count(tree: PyTree) -> int:
    return len(jax.tree.leaves(tree)[0])
