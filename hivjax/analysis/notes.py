"""What a reader must know before trusting a model's equilibria."""

import math
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
from jax import Array

from hivjax.analysis.coordinates import People, Proportions, crowd, linearised
from hivjax.analysis.equilibria import DiseaseFree, equilibrium
from hivjax.analysis.steady import MOST_UNKNOWNS, SteadyStates
from hivjax.core import Curve, DelayModel, Model


def explain(
    model: Model,
    equations: SteadyStates,
    r0: float,
    healthy: DiseaseFree,
    roots: Sequence[np.ndarray],
) -> list[str]:
    """The caveats that apply to `equations`, which are those of `model` frozen at one time."""
    endemic = [equilibrium(equations, z) for z in roots]
    proportions = isinstance(equations.coordinates, Proportions)
    differs = not math.isclose(r0, healthy.threshold, rel_tol=1e-6)
    drift = max(point.drift for point in (healthy.equilibrium, *endemic))
    notes = []
    if _changes_over_time(model, equations.time):
        notes.append(
            "This model's rates change over time, so a run need not approach any equilibrium. "
            f"They are frozen here as they stand at {equations.time:g}."
        )
    if drift and equations.time > model.start:
        notes.append(
            f"R0 is for the groups' shares of the population at {model.start:g}. Along a run, "
            "R(t) and its R0 follow those shares as they change."
        )
    if differs and proportions:
        notes.append(
            "The population grows or shrinks, so R0 decides whether the number infected rises, "
            "and the threshold whether their share does."
        )
    elif differs:
        notes.append(
            "Without infection the population settles elsewhere than at the state where R0 is "
            "measured. The threshold is R0 at that equilibrium."
        )
    if drift:
        notes.append(
            "Equilibria and their stability are for groups held at their starting shares of the "
            f"population. In a run the groups' growth rates differ by up to {100 * drift:.2g}% a "
            f"year, so over some {float(f'{1 / drift:.1g}'):,.0f} years prevalence drifts away."
        )
    if not healthy.settles:
        notes.append(
            "Without infection the population never settles, so there is no true disease-free "
            "equilibrium. The one listed has the starting size, and is stable if infection would "
            "decline there."
        )
    if isinstance(model, DelayModel):
        notes.append(
            "The delay leaves equilibria where they are, but can make them oscillate, so their "
            "stability comes from the delay equation's characteristic roots. Only equilibria in "
            "people are sought, not fixed proportions of a growing population."
        )
    if sum(equations.free_directions(z).size > 0 for z in roots) > 1:
        notes.append(
            "Endemic equilibria form a continuum, as when two strains are equally fit. Only its "
            "ends are given."
        )
    if equations.too_large:
        notes.append(
            f"Endemic equilibria were not sought: the model has {equations.coordinates.size:,} "
            f"unknowns, and the limit is {MOST_UNKNOWNS}. Use fewer groups."
        )
    return notes


def wrapped(notes: Iterable[str]) -> list[str]:
    """Notes as paragraphs to print."""
    return [textwrap.fill(f"Note: {note}", 100) for note in notes]


def _changes_over_time(model: Model, t: Array) -> bool:
    if any(isinstance(value, Curve) for value in model.values().values()):
        return True
    layout, now = People.of(model, model.compartments), model.at(t)
    dates = model.start + np.array([0, 0.37, 7.3, 31.9, 1999])
    first, *later = (linearised(layout, now, np.asarray(d), crowd(layout))[0] for d in dates)
    return not all(np.array_equal(change, first) for change in later)
