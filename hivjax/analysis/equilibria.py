"""What a steady state means: its prevalence, its growth, its stability and its caveats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.analysis.coordinates import NEGLIGIBLE, People, Proportions, interior_point, linearised
from hivjax.analysis.reproduction import generation_ratio, matrices
from hivjax.analysis.steady import MAX_UNKNOWNS, SteadyStates
from hivjax.core import Curve, DelayModel, Model
from hivjax.core.model import strata_of
from hivjax.core.moment import Moment
from hivjax.core.utils import ratio


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state that stays as it is, in people or in proportions.

    Attributes:
        prevalence: In the whole population.
        stable: Whether no small disturbance grows. One may persist, as immunity does in an SIR.
        growth_rate: Of the population. It is 0 for an equilibrium in people.
        drift: The gap between the fastest and slowest group's growth rates. If it is not 0, the
            equilibrium lasts only while the groups keep their sizes' ratio, about 1 / drift years.
        state: People by compartment or, in proportions, the share of each group in each. For a
            model that is `stratified_by` named axes, these are shares of the whole population.
        group_prevalence: Prevalence by group.
        eigenvalues: Rightmost first, without the zeros of conserved quantities. With a delay
            they are the leading characteristic roots.
    """

    prevalence: float
    stable: bool
    growth_rate: float
    drift: float
    state: dict[str, Any] = field(repr=False)
    group_prevalence: dict[str, float] = field(repr=False)
    eigenvalues: np.ndarray = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, with each eigenvalue as its real and imaginary parts."""
        return vars(self) | {
            "state": {name: people.tolist() for name, people in self.state.items()},
            "eigenvalues": [[float(root.real), float(root.imag)] for root in self.eigenvalues],
        }


def equilibrium(
    equations: SteadyStates, z: np.ndarray, eigenvalues: np.ndarray | None = None
) -> Equilibrium:
    """The description of a root `z`."""
    layout = equations.coordinates
    model = equations.model
    people, growth, prevalence = map(np.asarray, _people_and_growth(equations, z))
    present = people * ~layout.mask(model.removed)
    sizes = layout.by_group(present).sum(axis=0)
    cases = layout.by_group(present * equations.infected).sum(axis=0)
    roots = _eigenvalues(equations, z) if eigenvalues is None else eigenvalues
    nobody = {name: 0 * y for name, y in layout.template.items() if name not in model.removed}
    state = nobody | layout.unflatten(layout.reported(z))
    return Equilibrium(
        prevalence=float(cases.sum() / sizes.sum()),
        stable=bool((roots.real <= NEGLIGIBLE * equations.rate_scale).all()),
        growth_rate=round(float(sizes @ growth / sizes.sum()), 12) + 0.0,
        drift=round(float(np.ptp(growth[sizes > NEGLIGIBLE * sizes.sum()])), 9),
        state={name: np.asarray(state[name]) for name in model.compartments if name in state},
        group_prevalence=dict(zip(model.groups, prevalence.tolist(), strict=False)),
        eigenvalues=np.sort_complex(roots)[::-1],
    )


@dataclass(frozen=True)
class DiseaseFree:
    """The disease-free equilibrium, the number that decides its stability, and whether it is real.

    The threshold is ρ(F (V + g)⁻¹): growth at rate g dilutes the infected, as a death rate would.
    If the uninfected population never settles, infection is judged at its declared size.
    """

    equilibrium: Equilibrium
    threshold: float
    settles: bool


def disease_free(equations: SteadyStates) -> DiseaseFree:
    root = equations.disease_free()
    z = equations.declared_disease_free() if root is None else root
    threshold, invasion = _invasion(equations, z)
    eigenvalues = np.linalg.eigvals(invasion) if root is None else None
    return DiseaseFree(equilibrium(equations, z, eigenvalues), float(threshold), root is not None)


@eqx.filter_jit
def _people_and_growth(equations: SteadyStates, z: Any) -> tuple[Array, Array, Array]:
    """People, growth rates, and prevalence by group."""
    layout = equations.coordinates
    model = equations.model
    strata = strata_of(equations.model)
    people = layout.people(model, z)
    present = [(k, n) for k, n in layout.unflatten(people).items() if k not in model.removed]
    cases = strata.total((name, n) for name, n in present if name in model.infected)
    prevalence = ratio(strata.by_group(cases), strata.by_group(strata.total(present)))
    return people, layout.growth(model, equations.time, z), prevalence


@eqx.filter_jit
def _invasion(equations: SteadyStates, z: Any) -> tuple[Array, Array]:
    layout = equations.coordinates
    model = equations.model
    t = equations.time
    y = layout.complete(model, layout.people(model, z))
    F, V = matrices(model, t, y | {name: 0 * y[name] for name in model.infected})
    followed = np.concatenate(
        [np.full(y[name].size, name in dict(layout.shapes)) for name in model.infected]
    )
    F = F[followed][:, followed]
    V = V[followed][:, followed]
    V += jnp.diag(jnp.tile(layout.growth(model, t, z), len(V) // layout.groups))
    # Where the population shrinks faster than the infected leave, their share always grows.
    unbounded = jnp.linalg.eigvals(V).real.min() < -NEGLIGIBLE * equations.rate_scale
    return jnp.where(unbounded, np.inf, generation_ratio(F, V)), F - V


def _eigenvalues(equations: SteadyStates, z: np.ndarray) -> np.ndarray:
    if isinstance(equations.model, DelayModel):
        present, past = map(np.asarray, _delay_jacobians(equations, z))
        return characteristic_roots(present, past, equations.model.delay)
    conserved, directions = np.linalg.eigh(equations.conserved)
    moving = directions[:, conserved < 0.5]
    return np.linalg.eigvals(moving.T @ equations.linearise(z)[1] @ moving)


@eqx.filter_jit
def _delay_jacobians(equations: Any, z: Any) -> tuple[Array, Array]:
    layout = equations.coordinates
    model = equations.model

    def change(people: Array, people_then: Array) -> Array:
        y = layout.complete(model, people)
        y_then = layout.complete(model, people_then)
        return layout.flatten(Moment.of(model, equations.time, y, y_then).change())

    people = layout.people(model, z)
    return jax.jacfwd(change, argnums=(0, 1))(people, people)


def characteristic_roots(A: np.ndarray, B: np.ndarray, delay: float) -> np.ndarray:
    """The leading roots of det(λ − A − B exp(−λ·delay)), for dy/dt = A y(t) + B y(t − delay).

    They are the eigenvalues of the equation's generator, with the past held at Chebyshev points
    (Breda, Maset and Vermiglio 2005). Only the part of the past that B reads is held.
    """
    size = len(A)
    read = np.flatnonzero(B.any(axis=0))
    # No root to the right of zero lies further out than |A| + |B|.
    reach = delay * np.abs(np.linalg.eigvals(np.abs(A) + np.abs(B))).max()
    order = int(np.clip(reach + 16, 24, 200))
    nodes = np.cos(np.pi * np.arange(order + 1) / order)
    signs = (-1.0) ** np.arange(order + 1) * np.r_[2, np.ones(order - 1), 2]
    slope = np.outer(signs, 1 / signs) / (nodes[:, None] - nodes + np.eye(order + 1))
    slope = (slope - np.diag(slope.sum(axis=1))) * 2 / delay
    generator = np.block(
        [
            [A, np.zeros((size, (order - 1) * len(read))), B[:, read]],
            [np.kron(slope[1:, :1], np.eye(size)[read]), np.kron(slope[1:, 1:], np.eye(len(read)))],
        ]
    )
    return np.sort_complex(np.linalg.eigvals(generator))[-2 * size :]


def explain(
    model: Model,
    equations: SteadyStates,
    r0: float,
    uninfected: DiseaseFree,
    roots: Sequence[np.ndarray],
) -> list[str]:
    """The caveats that apply to `equations`, which are those of `model` frozen at one time."""
    endemic = [equilibrium(equations, z) for z in roots]
    proportions = isinstance(equations.coordinates, Proportions)
    differs = not math.isclose(r0, uninfected.threshold, rel_tol=1e-6)
    drift = max(point.drift for point in (uninfected.equilibrium, *endemic))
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
    if not uninfected.settles:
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
            f"unknowns, and the limit is {MAX_UNKNOWNS}. Use fewer groups."
        )
    return notes


def _changes_over_time(model: Model, t: Array) -> bool:
    if any(isinstance(value, Curve) for value in model.values().values()):
        return True
    layout = People.of(model, model.compartments)
    now = model.at(t)
    dates = model.start + np.array([0, 0.37, 7.3, 31.9, 1999])
    first, *later = (
        linearised(layout, now, np.asarray(d), interior_point(layout))[0] for d in dates
    )
    return not all(np.array_equal(change, first) for change in later)
