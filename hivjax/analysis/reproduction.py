"""R0 and R(t), from the next-generation matrix by automatic differentiation."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from hivjax import limits
from hivjax.core import Ensemble, Flow, Model, State, simulate
from hivjax.core.model import INFECTIONS, net_change, strata_of, with_people
from hivjax.core.simulation import base_model, check_first_state
from hivjax.core.strata import Strata
from hivjax.core.utils import is_traced, ratio
from hivjax.errors import InputError, SolveError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def r0(model: Model | Ensemble, *, time: float | None = None) -> Array:
    """The basic reproduction number ρ(F V⁻¹), of a model or of each member of an ensemble.

    The method is van den Driessche and Watmough's (2002), at `Model.disease_free_state`. Rates
    that change are frozen at `time`, by default the start. jit, vmap and grad work through it.

    Args:
        model: A model, or an ensemble of them.
        time: The date at which rates are frozen. By default the model's start.

    Examples:
        >>> import hivjax
        >>> round(float(r0(hivjax.load_model("two-sex-art"))), 7)
        2.0261882
    """
    return finite(_r0_of_all(model, frozen_time(model, time)))


def next_generation(model: Model, *, time: float | None = None) -> tuple[Array, Array]:
    """F and V: the Jacobians of new infections, and of all else that empties infected compartments.

    Rows and columns follow `Model.infected`, each compartment along its own axis.

    Args:
        model: Any model.
        time: The date at which rates are frozen. By default the model's start.
    """
    t = frozen_time(one_model(model), time)
    now = model.at(t)
    return matrices(now, t, now.disease_free_state())


def one_model(subject: object) -> Model:
    """`subject` if it is a single model, with a first state that is possible."""
    if isinstance(subject, Ensemble):
        raise InputError("This analysis takes one model. Pick a member, such as ensemble[0].")
    check_first_state(model := base_model(subject))
    return model


def frozen_time(subject: Model | Ensemble, time: Any) -> Any:
    """The checked date at which rates are held, as an array so that a new one compiles nothing."""
    model = base_model(subject)
    if model.why_no_equilibrium:
        raise InputError(
            f"{type(model).__name__} has no reproduction number or equilibrium: "
            f"{model.why_no_equilibrium}."
        )
    start = model.start
    if is_traced(time):
        return time
    date = start if time is None else time
    return np.asarray(limits.number("time", date, start, start + limits.YEARS))


def finite(numbers: Array) -> Array:
    """Reproduction numbers as they are, or an error if one that can be read is not finite."""
    if not is_traced(numbers) and not np.isfinite(numbers).all():
        raise SolveError(
            "The reproduction number is not finite: some infectious people never recover or die, "
            "or the population is empty. Check the rates of leaving infection."
        )
    return numbers


def basic_number(model: Model, t: Array) -> Array:
    """`r0` of one model, unchecked."""
    now = model.at(t)
    return generation_ratio(*matrices(now, t, now.disease_free_state()))


@eqx.filter_jit
def _r0_of_all(subject: Model | Ensemble, t: Array) -> Array:
    if isinstance(subject, Ensemble):
        return subject.map(lambda member: basic_number(member, t))
    return basic_number(subject, t)


@eqx.filter_jit
def matrices(
    model: Model, t: Array, y: State, still_susceptible: Mapping[str, Array] | None = None
) -> tuple[Array, Array]:
    """F and V at the infection-free state `y`, with perhaps only a share of each group at risk."""
    y = {name: jnp.asarray(y[name], dtype=float) for name in model.compartments}
    strata = strata_of(model)
    cases, unravel = ravel_pytree([y[name] for name in model.infected])

    def gains_and_losses(cases: Array) -> tuple[Array, Array]:
        state = y | dict(zip(model.infected, unravel(cases), strict=True))
        flows = model.flows(t, state)
        new = [
            _thinned(f, still_susceptible or {}, strata) for f in flows if f.counts == INFECTIONS
        ]
        if not new:
            raise InputError(
                f"{type(model).__name__} has no reproduction number, as none of its flows is a "
                f'new case. Give the flow of new cases counts="{INFECTIONS}".'
            )
        gains = net_change(state, new)
        others = net_change(state, (flow for flow in flows if flow.counts != INFECTIONS))
        return (
            ravel_pytree([gains[name] for name in model.infected])[0],
            -ravel_pytree([others[name] for name in model.infected])[0],
        )

    return jax.jacfwd(gains_and_losses)(cases)


def _thinned(flow: Flow, shares: Mapping[Any, Array], strata: Strata) -> Flow:
    """The flow from only a share of each group in its source."""
    if flow.source not in shares:
        return flow
    share = shares[flow.source]
    flow = dataclasses.replace(flow, rate=strata.per_compartment(share, flow.source) * flow.rate)
    if flow.arrivals is None:
        return flow
    arrivals = strata.per_compartment(share, flow.target) * flow.arrivals
    return dataclasses.replace(flow, arrivals=arrivals)


def generation_ratio(F: Array, V: Array) -> Array:
    """ρ(F V⁻¹)."""
    return perron_root(_generation_matrix(F, V))


def is_repeated(model: Model, t: Array) -> bool:
    """Whether R0 belongs to two separate chains of infection, and so has a kink."""
    K = _generation_matrix(*next_generation(model, time=float(t)))
    roots = np.sort(np.linalg.eigvals(K).real)
    return len(roots) > 1 and bool(roots[-2] > roots[-1] * (1 - 1e-7))


@jax.jit
def _generation_matrix(F: Array, V: Array) -> Array:
    # A compartment that nobody leaves and that infects nobody would only make V singular.
    dead_end = jnp.all((F == 0) & (V == 0), axis=0)
    return jnp.linalg.solve((V + jnp.diag(dead_end.astype(V.dtype))).T, F.T).T


@jax.custom_jvp
def perron_root(K: Array) -> Array:
    """The spectral radius of a non-negative matrix, which is its rightmost eigenvalue."""
    usable = jnp.isfinite(K).all()
    root = jnp.linalg.eigvals(jnp.where(usable, K, 0.0)).real.max()
    return jnp.where(usable, root, jnp.nan)


@perron_root.defjvp
def _perron_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dρ = uᵀ dK v / uᵀv, with the Perron vectors u and v from inverse iteration.

    Two sexes give eigenvalues ±ρ, between which power iteration swings for ever. Just to the right
    of ρ, the resolvent singles out +ρ.
    """
    (K,) = primals
    (dK,) = tangents
    root = perron_root(K)
    shifted = (root * (1 + 1e-9) + 1e-12) * jnp.eye(len(K)) - K
    u = v = jnp.ones(len(K))
    for _ in range(2):
        u = jnp.linalg.solve(shifted.T, u)
        v = jnp.linalg.solve(shifted, v)
        u = u / jnp.abs(u).max()
        v = v / jnp.abs(v).max()
    return root, u @ dK @ v / (u @ v)


def zero_of(model: Model, name: str) -> float:
    """From where a parameter is measured. A date has no natural zero, so it takes the start."""
    return model.start if model.parameters()[name].unit == "year" else 0.0


def elasticities(model: Model, t: Array) -> dict[str, float]:
    """(x / R0) ∂R0/∂x for each number x in the parameters. There are none if R0 is 0."""
    now = model.at(t)
    value, slopes = _r0_and_slopes(now.values(), now, t)
    if finite(value) == 0:
        return {}
    shares: dict[str, float] = {}
    for name, x in now.values().items():
        # Adding zero turns -0.0 into 0.0.
        parts = np.asarray(slopes[name]) * (x - zero_of(now, name)) / float(value) + 0.0
        shares.update(zip(now.elements(name), np.ravel(parts).tolist(), strict=True))
    return shares


@eqx.filter_jit
@eqx.filter_value_and_grad
def _r0_and_slopes(values: dict[str, Array], model: Model, t: Array) -> Array:
    return basic_number(model.replace(values), t)


@dataclass(frozen=True, eq=False, repr=False)
class EffectiveR:
    """Reproduction numbers over `time`.

    Attributes:
        effective: R(t), among the people who are still at risk at each time.
        basic: R0 with the rates, and the groups' shares of the population, at each time.
    """

    time: np.ndarray
    effective: np.ndarray
    basic: np.ndarray

    def __repr__(self) -> str:
        table = self.to_pandas().to_string(max_rows=22)
        return f"R(t), and R0 at each time's rates:\n{table}"

    def to_pandas(self) -> pd.DataFrame:
        """A row for each time."""
        import pandas as pd

        return pd.DataFrame(vars(self)).set_index("time")

    def plot(self) -> Figure:
        """Both numbers over time, beside the line at 1."""
        from hivjax.analysis import plots

        return plots.reproduction_over_time(self.time, self.effective, self.basic)


def effective_r(
    model: Model, years: float | None = None, *, times: Sequence[float] | None = None
) -> EffectiveR:
    """R(t) along a run: how many people a case would infect if all stayed as it is at time t.

    Args:
        model: Any model.
        years: How long to run.
        times: The dates to report, in place of `years`.

    Examples:
        >>> import hivjax
        >>> round(float(effective_r(hivjax.load_model("sir"), 1).effective[0]), 6)
        3.996
    """
    run = simulate(one_model(model), years, times=times)
    effective, basic = (np.asarray(finite(r)) for r in _along(model, run.time, run.states))
    return EffectiveR(run.time, effective, basic)


@eqx.filter_jit
def _along(model: Model, times: Any, states: State) -> tuple[Array, Array]:
    def at(t: Array, y: State) -> tuple[Array, Array]:
        now = model.at(t)
        return _effective(now, t, y), _basic(now, t, y)

    return jax.vmap(at)(times, states)


def _effective(model: Model, t: Array, y: State) -> Array:
    """The infected are still partners, but cannot be infected again. So they are counted with the
    susceptible, and new cases are thinned to the share who really are susceptible.
    """
    first = model.compartments[0]
    cases = {name: y[name] for name in model.infected if name not in model.removed}
    uninfected = y | {name: 0 * y[name] for name in model.infected}
    uninfected[first] = with_people(model, y, first, cases)
    at_risk = _by_group(model, {first: y[first]})
    ill = _by_group(model, cases)
    return generation_ratio(*matrices(model, t, uninfected, {first: ratio(at_risk, at_risk + ill)}))


def _basic(model: Model, t: Array, y: State) -> Array:
    def shares(state: State) -> Array:
        sizes = _by_group(model, {k: n for k, n in state.items() if k not in model.removed})
        return sizes / sizes.sum()

    uninfected = model.disease_free_state()
    strata = strata_of(model)
    mix = ratio(shares(y), shares(uninfected))
    mixed = {name: strata.per_compartment(mix, name) * n for name, n in uninfected.items()}
    return generation_ratio(*matrices(model, t, mixed))


def _by_group(model: Model, people: State) -> Array:
    strata = strata_of(model)
    return strata.by_group(strata.total(people.items()))
