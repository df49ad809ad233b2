"""How near the optimiser comes to multi-start SLSQP over SciPy, on a grid of horizons and budgets.

The reference shares no solver or optimiser with hivjax. For `two-sex-art` its equations are its
own too; the other models lend it their flows. It exits with 1 if any plan is 0.1% worse.
"""

import argparse
import itertools
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import hivjax
from experiments.benchmarks import common
from hivjax.core.delay import delay_of
from hivjax.core.knots import knots
from hivjax.core.model import net_change

ALLOWED = 1e-3
STARTS = 16
# Budgets, as shares of the way from the cheapest plan's cost to the dearest's.
TWO_SEX_SHARES = (1e-5, 0.01, 0.1, 0.3, 0.5, 0.65, 0.8, 1.2)
OTHER_SHARES = (1e-3, 0.1, 0.4, 0.7, 1.2)
# Budgets at which a search can cross the ridge in cost and find no way back.
ON_THE_RIDGE = {40: [92e6], 50: [100e6, 112e6], 80: [140e6]}
PAID_FOR = {
    "two-sex-art": {"art": ("tau", None, 1.0)},
    "national": {"art": ("tau", None, 152.0)},
    "vaccine": {"vaccination": ("coverage", "vaccinations", 1.0)},
    "drug-resistance": {
        "art": ("treatment_rate", None, 1100.0),
        "vaccine": ("vaccine_coverage", "vaccinations", 200.0),
    },
    "genetic-resistance": {
        "education": ("education_rate", "educations", 100.0),
        "vaccination": ("vaccine_coverage", "vaccinations", 100.0),
        "treatment": ("treatment_rate", None, 1100.0),
    },
}
"""By model and programme: the parameter, the flow paid for (None for ART), and its price."""
HORIZONS = dict.fromkeys(PAID_FOR, (15, 40)) | {
    "two-sex-art": (10, 20, 30, 40, 50, 60, 80, 100),
    "national": (40,),  # From 1980. Its treatment begins in 2000.
}

Slope = Callable[[float, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Of the time, the states, the plans, and the states one delay earlier. Each plan has a column.

The states' last rows are infections and cost.
"""


def two_sex_equations(model: hivjax.Model) -> tuple[np.ndarray, Slope]:
    """Abuelezam (2009), section 2.2."""
    p = {name: np.asarray(value) for name, value in model.values().items()}
    shares = np.stack([p[f"{name}_share"] for name in ("infected", "aids", "treated")])
    start = np.vstack([1 - shares.sum(axis=0), shares]) * p["population"]
    contacts = np.zeros((4, 4))
    contacts[0::2, 1::2] = p["contacts"][0::2]
    contacts[1::2, 0::2] = p["contacts"][1::2]
    risk = np.tile([p["beta_mw"], p["beta_wm"]], 2)[:, None] * contacts
    other_sex = contacts > 0
    d = p["death_rate"]
    alpha = p["progression_rate"][:, None]

    def slope(_: float, z: np.ndarray, tau: np.ndarray, __: np.ndarray) -> np.ndarray:
        S, I, A, T = z[:16].reshape(4, 4, -1)
        N = S + I + A + T
        new = risk @ I / (other_sex @ N) * S
        dS = p["birth_rate"] * N - new - d * S
        dI = new - (d + p["hiv_death_rate"] + alpha + tau) * I
        dA = alpha * I - (d + p["aids_death_rate"] + tau) * A
        return np.vstack([dS, dI, dA, tau * (I + A) - d * T, new.sum(axis=0), T.sum(axis=0)])

    return start.ravel(), slope


def equations_from_flows(name: str, model: hivjax.Model) -> tuple[np.ndarray, Slope]:
    bought = PAID_FOR[name].values()
    start, as_state = ravel_pytree(model.first_state())
    _, as_rates = ravel_pytree([np.zeros(model.shape(parameter)) for parameter, *_ in bought])

    def one(t: float, z: jax.Array, plan: jax.Array, z_then: jax.Array) -> jax.Array:
        rates = {row[0]: value for row, value in zip(bought, as_rates(plan), strict=True)}
        y, y_then = ({k: as_state(x[:-2])[k] for k in model.compartments} for x in (z, z_then))
        now = model.replace(rates).at(t)
        flows = now.delayed_flows(t, y, now, y_then) if delay_of(model) else now.flows(t, y)

        def total(label: str | None) -> jax.Array:
            if label is None:
                return sum(jnp.sum(y[key]) for key in model.treated)
            return sum(jnp.sum(flow.rate) for flow in flows if flow.counts == label)

        cost = sum(price * total(label) for _, label, price in bought)
        return jnp.append(
            ravel_pytree(net_change(y, flows))[0], jnp.stack([total("infections"), cost])
        )

    slope = jax.jit(jax.vmap(one, (None, 1, 1, 1), 1))
    return np.asarray(start), lambda t, *arrays: np.asarray(slope(float(t), *arrays))


@dataclass(frozen=True)
class Reference:
    """Fewest infections in one model over one horizon, with every rate from 0 to 1."""

    name: str
    years: int

    @cached_property
    def model(self) -> hivjax.Model:
        return hivjax.load_model(self.name)

    @cached_property
    def equations(self) -> tuple[np.ndarray, Slope]:
        if self.name == "two-sex-art":
            return two_sex_equations(self.model)
        return equations_from_flows(self.name, self.model)

    def outcomes(self, plans: np.ndarray, rtol: float = 1e-7) -> np.ndarray:
        """Rows of infections and cost, for plans that are solved as one equation.

        A delay equation is solved one delay at a time, from the dense output of the span before.
        """
        start, slope = self.equations
        columns = np.ascontiguousarray(np.transpose(plans))
        model = self.model
        delay = delay_of(self.model)
        count = len(plans)
        z = np.repeat(np.append(start, [0, 0]), count)
        end = model.start + self.years
        past = None

        def field(t: float, z: np.ndarray) -> np.ndarray:
            then = z
            if delay:
                then = past(t - delay) if past else np.repeat(self.history(t - delay), count)
            return slope(t, z.reshape(-1, count), columns, then.reshape(-1, count)).ravel()

        settings = {"rtol": rtol, "atol": 1e-3 * rtol * start.sum(), "dense_output": delay > 0}
        length = delay or (1 if knots(model).size else self.years)  # Curves bend at whole years.
        for left in np.arange(model.start, end, length):
            span = left, min(end, left + length)
            path = solve_ivp(field, span, z, "DOP853", span[1:], first_step=1.0, **settings)
            z = path.y[:, -1]
            past = path.sol
        return z.reshape(-1, count)[-2:]

    @cached_property
    def history(self) -> Callable[[float], np.ndarray]:
        before = jax.jit(lambda t: ravel_pytree(self.model.history(t))[0])
        return lambda t: np.append(before(float(t)), [0, 0])

    @cached_property
    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """A lattice of plans, or a random part of it, and their outcomes."""
        size = sum(len(self.model.elements(row[0])) for row in PAID_FOR[self.name].values())
        levels = 0, 0.001, 0.02, 0.07, 0.25, 1
        if size <= 4:
            plans = np.array(list(itertools.product(levels, repeat=size)))
        else:
            drawn = np.random.default_rng(0).choice([0, 0, *levels, 1], (1000, size))
            plans = np.vstack([np.zeros(size), drawn, np.ones(size)])
        return plans, self.outcomes(plans, 1e-7)

    def budgets(self) -> list[float]:
        cost = self.sample[1][1]
        if self.name != "two-sex-art":
            budgets = cost.min() + np.ptp(cost) * np.array(OTHER_SHARES)
        else:
            budgets = cost.min() + np.ptp(cost) * np.array(TWO_SEX_SHARES)
            budgets = [*budgets, 0.98 * cost[-1], *ON_THE_RIDGE.get(self.years, [])]
        return sorted(float(f"{budget:.7g}") for budget in budgets)

    def fewest(self, budget: float) -> float:
        """From the best plans of the sample that are affordable, or nearly, and random ones."""
        plans, (infections, cost) = self.sample
        starts = [*np.random.default_rng(0).random((STARTS // 2, plans.shape[1])) ** 2]
        for allowed in (budget, 1.1 * budget):
            ranked = np.argsort(np.where(cost <= allowed, infections, np.inf))
            starts += list(plans[ranked[:STARTS:4]])
        ends = np.array([*(self.slsqp(start, budget) for start in starts), *starts])
        infections, cost = self.outcomes(ends, 1e-11)
        return float(infections[cost <= budget * (1 + 1e-7)].min())

    def slsqp(self, start: np.ndarray, budget: float) -> np.ndarray:
        @lru_cache(1)
        def with_slopes(key: bytes) -> tuple[np.ndarray, np.ndarray]:
            plans = np.frombuffer(key) + 1e-7 * np.eye(len(start) + 1, len(start), -1)
            infections, cost = self.outcomes(plans)
            both = np.stack([np.log(infections), 1 - cost / budget])
            return both[:, 0], (both[:, 1:] - both[:, :1]) / 1e-7

        def part(order: int, row: int) -> Callable[[np.ndarray], np.ndarray]:
            return lambda x: with_slopes(x.tobytes())[order][row].copy()

        return minimize(
            *(part(0, 0), start, (), "SLSQP", part(1, 0)),
            bounds=[(0, 1)] * len(start),
            constraints={"type": "ineq", "fun": part(0, 1), "jac": part(1, 1)},
            options={"ftol": 1e-7, "maxiter": 60},
        ).x.clip(0, 1)


def references(name: str, cache: Path) -> Iterator[tuple[Reference, list[list[float]]]]:
    """For each horizon, rows of a budget and its fewest infections."""
    for years in HORIZONS[name]:
        reference = Reference(name, years)
        file = cache / f"{name}-{years}.json"
        if not file.exists():
            cache.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps([[b, reference.fewest(b)] for b in reference.budgets()]))
        yield reference, json.loads(file.read_text())


def compare(reference: Reference, budget: float, fewest: float) -> tuple[float, bool, float]:
    """How far above the reference hivjax's plan is by SciPy's solve, whether it converged, and
    the seconds that it took."""
    prices = {programme: row[2] for programme, row in PAID_FOR[reference.name].items()}
    began = time.perf_counter()
    found = hivjax.optimize(reference.model, years=reference.years, budget=budget, unit_cost=prices)
    seconds = time.perf_counter() - began
    plan = np.concatenate([np.ravel(rates) for rates in found.plan.values()])
    infections, cost = reference.outcomes(plan[None], 1e-11).ravel()
    above = infections / fewest - 1 if cost <= budget * (1 + 1e-6) else np.inf
    if above > ALLOWED or not found.evidence.converged:
        print(f"{reference}, budget {budget:g}: {above:+.3%} at {plan.round(4)}. {found.evidence}")
    return above, found.evidence.converged, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(PAID_FOR))
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache" / "hivjax-references")
    given = parser.parse_args()
    warnings.simplefilter("ignore", hivjax.HivjaxWarning)
    rows = []
    worst = 0.0
    for name in given.models:
        cases = [(one, *row) for one, table in references(name, given.cache) for row in table]
        above, converged, seconds = np.array([compare(*case) for case in cases]).T
        counts = len(cases), np.sum(above <= ALLOWED), int(converged.sum())
        extremes = f"{above.max():+.4%}", f"{above.min():+.4%}"
        rows.append([name, *counts, *extremes, f"{np.median(seconds):.2f}"])
        worst = max(worst, above.max())
    header = "Model", "Cases", "Within 0.1%", "Converged", "Worst", "Best", "Median seconds"
    common.print_table(header, rows)
    sys.exit(int(worst > ALLOWED))


if __name__ == "__main__":
    main()
