"""Telling whether a model still computes what it did when a result was stored.

The equations are evaluated at a few thousand fixed dates, states and parameter values, and the
results are kept as checksums that are compared with a tolerance. These do not depend on how the
model is written or on the version of JAX. An edit could still act only between the points, as a
campaign of a week does, so the constants in the traced equations are hashed too. Tracing differs
between versions, so that hash is compared only under the same ones.
"""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from hivjax import __version__, limits
from hivjax.core.backend.compile import QUICKLY, checks_as_nan
from hivjax.core.backend.jaxpr import constants_in
from hivjax.core.curves import Curve
from hivjax.core.delay import DelayModel
from hivjax.core.model import Model, Parameter, State, strata_of, with_fields
from hivjax.core.moment import Moment
from hivjax.core.outputs import amounts, outputs_of

# Every stored fingerprint rests on these points, and on how `_probe` uses them. Keep them.
ELAPSED = np.concatenate([np.arange(1536) / 12, np.geomspace(128, limits.YEARS, 512)])
BATCH = 512
# Rounding moves a checksum by about 1e-14. A flow that is 0.01% off at one point moves it by 1e-7.
TOLERANCE = {"float64": 1e-9, "float32": 1e-3}
_INITIAL_STATE = "its initial state"


class Fingerprint(TypedDict):
    """What a model computes at its present values, as JSON."""

    layout: str
    checksums: dict[str, float]
    constants: str
    traced_by: str
    tolerance: float


def fingerprint(model: Model) -> Fingerprint:
    labels = dict(model.axes()), strata_of(model).cells
    layout = model.start, model.compartments, labels, getattr(model, "delay", None)
    precision = "float64" if jax.config.values["jax_enable_x64"] else "float32"
    with checks_as_nan():
        checksums, constants = _probe(model)
    return {
        "layout": hashlib.sha256(json.dumps(layout, default=str).encode()).hexdigest(),
        "checksums": checksums,
        "constants": _digest(constants),
        "traced_by": f"hivjax {__version__}, jax {jax.__version__}, {precision}",
        "tolerance": TOLERANCE[precision],
    }


def difference(stored: Fingerprint, present: Fingerprint) -> str | None:
    """What a model no longer computes as it did, in words, or None if there is nothing."""
    if stored["layout"] != present["layout"]:
        return "its start, compartments or labels"
    tolerance = max(stored["tolerance"], present["tolerance"])
    for name, checksum in stored["checksums"].items():
        if not abs(present["checksums"].get(name, np.inf) - checksum) <= tolerance:
            return name
    if stored["traced_by"] == present["traced_by"] and stored["constants"] != present["constants"]:
        return "a constant in its equations"
    return None


def _equations(model: Model, t: Array, y: State, y_then: State) -> dict[str, PyTree]:
    """All that a model computes, each part under the words that a message gives it."""
    moment = Moment.of(model, t, y, y_then)
    found: dict[str, PyTree] = {_INITIAL_STATE: model.first_state()}
    if isinstance(model, DelayModel):
        found["its history"] = model.state_before_start(model.start - t % model.delay)
    counts = amounts(*moment)
    outputs = {
        name: (counts[name], counts.get(output.per or ""), output.cumulative)
        for name, output in outputs_of(model).items()
    }
    return {
        **found,
        **{f"the flows of '{name}'": change for name, change in moment.change().items()},
        **{f"the output '{name}'": value for name, value in outputs.items()},
        "its breakpoints": list(model.breakpoints()),
        "its requirements": list(moment.model.requirements().values()),
    }


def _probe(model: Model) -> tuple[dict[str, float], list[Any]]:
    """The checksum of each part of the equations, and the constants in them."""
    shapes = {name: y.shape for name, y in jax.eval_shape(Model.first_state, model).items()}

    def inputs(points: np.ndarray, people: np.ndarray) -> tuple[PyTree, ...]:
        states = (_scattered_state(when, points, shapes, people) for when in ("now", "then"))
        return _scattered_values(model, points), model.start + ELAPSED[points], *states

    # A new function each time: jit would remember a class's equations past a changed global.
    def equations(model: Model, batch: tuple[PyTree, ...]) -> dict[str, PyTree]:
        return jax.lax.map(lambda one: _equations(with_fields(model, one[0]), *one[1:]), batch)

    batches = np.arange(len(ELAPSED)).reshape(-1, BATCH)
    trial = inputs(batches[0], np.ones(BATCH))
    traced = jax.jit(equations).trace(model, trial)
    compiled = traced.lower().compile(QUICKLY)

    def evaluate(batch: tuple[PyTree, ...]) -> dict[str, PyTree]:
        try:
            return jax.device_get(compiled(model, batch))
        except (jax.errors.JaxRuntimeError, ValueError):  # A callback refused a far date, say.
            return {}

    first = evaluate(trial).get(_INITIAL_STATE, {})
    population = sum(np.abs(np.nan_to_num(y[0]), dtype=float).sum() for y in first.values()) or 1.0
    checksums: dict[str, float] = defaultdict(float)
    for points in batches:
        people = population * 10 ** (4 * _uniform("people", points) - 2)
        for name, parts in evaluate(inputs(points, people)).items():
            columns = [np.reshape(part, (BATCH, -1)) for part in jax.tree.leaves(parts)]
            values = np.hstack([np.zeros((BATCH, 0)), *columns]) / people[:, None]
            # Bounded, so that no huge value hides the others or brings its rounding error along.
            bounded = np.nan_to_num(np.arctan(values), nan=2.0)
            weights = _uniform(name, points, values.shape[1:]) - 0.5
            checksums[name] += float(np.sum(bounded * weights))
    return dict(checksums), constants_in(traced)


def _scattered_state(
    when: str, points: np.ndarray, shapes: Mapping[str, tuple[int, ...]], people: np.ndarray
) -> dict[str, np.ndarray]:
    """`people` shared out unevenly: any compartment may hold most of them, or one in a million."""
    spread = 6 * _uniform("spread", points)
    shares = {}
    for name, shape in shapes.items():  # Transposed, so that the points broadcast.
        within = _uniform(f"{when} in {name}", points, shape).T
        shares[name] = 10 ** (-spread * (_uniform(f"{when} {name}", points) + within / 3))
    whole = sum(share.reshape(-1, len(points)).sum(axis=0) for share in shares.values())
    return {name: (people * share / whole).T for name, share in shares.items()}


def _scattered_values(model: Model, points: np.ndarray) -> dict[str, Any]:
    """Other values at every second point, since a rate of zero hides whatever it multiplies."""

    def scattered(name: str, facts: Parameter, value: Any) -> Any:
        if isinstance(value, Curve):
            rows = jax.tree.map(lambda leaf: np.repeat(leaf[None], len(points), axis=0), value)
            return eqx.tree_at(
                lambda curve: curve.values, rows, scattered(name, facts, value.values)
            )
        draw = _uniform(name, points, value.shape)
        rows = np.where(value == 0, draw, value * 4 ** (2 * draw - 1)).clip(facts.low, facts.high)
        rows[::2] = value
        return rows

    values = jax.device_get(model.values())
    return {
        name: scattered(name, facts, values[name]) for name, facts in model.parameters().items()
    }


def _uniform(name: str, points: np.ndarray, shape: tuple[int, ...] = ()) -> np.ndarray:
    """Pseudo-random numbers in (0, 1) for each point, the same on every machine and NumPy."""
    seed = hashlib.shake_128(f"{name} {points[0]}".encode())
    numbers = np.frombuffer(seed.digest(2 * len(points) * math.prod(shape)), "<u2")
    return (numbers.reshape(len(points), *shape) + 0.5) / 2**16


def _digest(constants: Iterable[np.ndarray]) -> str:
    """Of the distinct values in single precision, which neither their order nor rounding moves."""
    with np.errstate(over="ignore"):
        distinct = {(np.asarray(value, np.float32) + 0).tobytes() for value in constants}
    return hashlib.sha256(b"".join(sorted(distinct))).hexdigest()
