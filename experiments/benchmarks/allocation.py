"""Dividing an ART budget in `two-sex-art`, beside SLSQP and adaptive stochastic descent."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
import sciris
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import hivjax
from experiments.benchmarks import common
from experiments.benchmarks.baselines import constants_of
from hivjax.allocation import optimize
from hivjax.core import Ensemble

STARTS = 6
# A baseline begins no start after this many seconds, and ASD cuts a start short there.
PATIENCE = 45.0
RTOL = 1e-5
MODEL = hivjax.load_model("two-sex-art")
C = constants_of(MODEL)


@dataclass(frozen=True)
class Case:
    """Fewest expected infections, with τ from 0 to 1 and a budget of person-years on ART."""

    years: int
    periods: int
    draws: int
    budget: float

    def __str__(self) -> str:
        draws = "1 draw" if self.draws == 1 else f"{self.draws} draws"
        return f"{4 * self.periods} variables, {draws}"

    @cached_property
    def betas(self) -> np.ndarray:
        """β_MW and β_WM: the thesis's, or made-up draws with a spread of 15% around them."""
        noise = np.random.default_rng(0).normal(0, 0.15 * (self.draws > 1), (2, self.draws))
        return np.array([[MODEL.beta_mw], [MODEL.beta_wm]]) * np.exp(noise)

    def outcome(self, plan: np.ndarray, rtol: float = RTOL) -> np.ndarray:
        """Mean infections and cost by SciPy, with all draws stacked in one equation."""
        mixing = np.zeros((4, 4))
        mixing[0::2, 1::2] = C.contacts[0::2]
        mixing[1::2, 0::2] = C.contacts[1::2]
        other_sex = (mixing > 0).astype(float)
        beta = np.tile(self.betas, (2, 1))

        def slope(_: float, flat: np.ndarray, linear: np.ndarray) -> np.ndarray:
            z = flat.reshape(18, -1)
            partners = other_sex @ z[:16].reshape(4, 4, -1).sum(axis=0)
            infections = beta * (mixing @ z[4:8]) / partners * z[:4]
            change = linear @ z
            change[:4] -= infections
            change[4:8] += infections
            change[16] = infections.sum(axis=0)
            return change.ravel()

        z = np.repeat(C.start[:18], self.draws)
        span = self.years / self.periods
        for tau in plan.reshape(-1, 4):
            settings = {"rtol": rtol, "atol": rtol * 1e4, "first_step": 1.0}
            z = solve_ivp(slope, (0, span), z, args=(_linear(tau),), **settings).y[:, -1]
        return z.reshape(18, -1)[16:].mean(axis=1)


def _linear(tau: np.ndarray) -> np.ndarray:
    """Every flow but infection, as a matrix on S, I, A, T, infections and person-years."""
    return _LINEAR + np.tensordot(tau, _BY_TAU, 1)


def _matrices() -> tuple[np.ndarray, np.ndarray]:
    fixed = np.zeros((18, 18))
    by_tau = np.zeros((4, 18, 18))
    for group in range(4):
        S, I, A, T = people = group + 4 * np.arange(4)
        alpha = C.progression_rate[group]
        fixed[people, people] = -C.death_rate - np.array(
            [0, C.hiv_death_rate + alpha, C.aids_death_rate, 0]
        )
        fixed[S, people] += C.birth_rate
        fixed[A, I] = alpha
        fixed[17, T] = 1
        by_tau[group, [I, A, T, T], [I, A, I, A]] = -1, -1, 1, 1
    return fixed, by_tau


_LINEAR, _BY_TAU = _matrices()


def by_slsqp(case: Case, start: np.ndarray) -> tuple[np.ndarray, bool]:
    """A plan, and whether the search ended by itself. Objective and budget share each solve."""
    solved = lru_cache(4 * len(start))(lambda key: case.outcome(np.frombuffer(key)))
    found = minimize(
        lambda x: np.log(solved(x.tobytes())[0]),
        start,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints={"type": "ineq", "fun": lambda x: 1 - solved(x.tobytes())[1] / case.budget},
        options={"ftol": 1e-5, "eps": 1e-6, "maxiter": 500},
    )
    return found.x, found.nit < 500


def by_asd(case: Case, start: np.ndarray) -> tuple[np.ndarray, bool]:
    """As in Optima, each trial is scaled to spend the budget: here by a warm secant iteration."""
    best = start
    least = np.inf
    scale = 0.0
    slope = 0.3

    def infections(x: np.ndarray) -> float:
        nonlocal best, least, scale, slope
        trial = scale
        before = None
        for _ in range(12):
            plan = np.minimum(x * np.exp(trial), 1)
            value, cost = case.outcome(plan)
            excess = np.log(cost / case.budget)
            if abs(excess) < RTOL:
                if value < least:
                    best = plan
                    least = value
                    scale = trial
                return value
            if before:
                slope = np.clip((excess - before[1]) / (trial - before[0]), 0.01, 1)
            before = (trial, excess)
            trial = trial - np.clip(excess / slope, -1, 1)
        return np.inf

    # With no upper bound, because the scaling moves it.
    found = sciris.asd(
        infections, start, xmin=0, maxiters=100_000, maxtime=PATIENCE, randseed=0, verbose=0
    )
    return best, "limit" not in found.exitreason


@dataclass(frozen=True)
class Entry:
    """A method's plans, one for each start that it had time for."""

    name: str
    plans: list[np.ndarray]
    seconds: float
    starts: int = STARTS
    finished: bool = True
    compiling: float | None = None

    def judged(self, case: Case) -> np.ndarray:
        """Infections and cost of the best plan that is within 0.01% of the budget or under it."""
        outcomes = [case.outcome(plan, rtol=1e-10) for plan in self.plans]
        return min(outcomes, key=lambda one: (one[1] > case.budget * 1.0001, one[0]))


def multistart(name: str, search: Callable, case: Case) -> Entry:
    """From one rate for everybody, and then from random rates for each group."""
    levels = [np.full(4, 0.2), *np.random.default_rng(0).random((STARTS - 1, 4)) ** 2]
    ends = []
    began = time.perf_counter()
    while len(ends) < STARTS and time.perf_counter() - began < PATIENCE:
        ends.append(search(case, np.tile(levels[len(ends)], case.periods)))
    plans, finished = zip(*ends, strict=True)
    return Entry(name, list(plans), time.perf_counter() - began, len(ends), all(finished))


def by_hivjax(case: Case) -> Entry:
    members = Ensemble.of(MODEL, dict(zip(("beta_mw", "beta_wm"), case.betas, strict=True)))
    plans = []

    def solve() -> None:
        plans.append(optimize(members, **problem, starts=STARTS).plan["tau"])

    problem = {key: getattr(case, key) for key in ("years", "periods", "draws", "budget")}
    first, *later = (common.seconds(solve) for _ in range(4))
    return Entry("hivjax", plans[-1:], min(later), compiling=first - min(later))


def cost_of_looping(case: Case) -> float:
    """How many times longer it takes to solve each draw by itself than all as one equation."""
    plan = np.full(4 * case.periods, 0.2)
    both = {"one": replace(case, draws=1), "all": case}
    timers = {k: partial(common.seconds, partial(c.outcome, plan)) for k, c in both.items()}
    taken = common.fastest(timers, 20)
    return case.draws * taken["one"] / taken["all"]


def rows(case: Case) -> Iterator[list[str]]:
    looping = cost_of_looping(case)
    ours = by_hivjax(case)
    entries = [ours, multistart("SLSQP", by_slsqp, case), multistart("ASD", by_asd, case)]
    outcomes = [entry.judged(case) for entry in entries]
    best = min(value for value, cost in outcomes if cost <= case.budget * 1.0001)
    for entry, (value, cost) in zip(entries, outcomes, strict=True):
        whole = entry.seconds * STARTS / entry.starts
        note = "" if entry.starts == STARTS else f", extrapolated from {entry.starts}"
        bound = "" if entry.finished else "over "
        yield [
            str(case),
            entry.name,
            f"{value:,.0f}",
            f"{value / best - 1:.3%}",
            f"{cost / case.budget:.6f}",
            f"{bound}{whole:,.2f}{note}{'' if entry.finished else ', cut short'}",
            "" if entry is ours else f"{bound}{whole / ours.seconds:,.0f}",
            "" if entry is ours or case.draws == 1 else f"{looping * whole / ours.seconds:,.0f}",
            "" if entry.compiling is None else f"{entry.compiling:.1f}",
        ]


def main() -> None:
    common.begin("cpu")
    cases = Case(20, 1, 1, 50e6), Case(20, 1, 100, 50e6), Case(15, 15, 100, 30e6)
    header = ("Problem", "Method", "Infections", "Above the best", "Cost / budget")
    common.print_table(
        (*header, f"Seconds for {STARTS} starts", "Times hivjax's", "Looping", "Seconds compiling"),
        [row for case in cases for row in rows(case)],
    )
    print(
        "\nEvery plan is judged by one tight SciPy solve. The baselines solve all draws as one "
        f"equation, by RK45 at a tolerance of {RTOL:g}, on one core; hivjax uses every core, and "
        "its time includes the simple rules and the evidence. Looping is the ratio if the "
        "baseline solved one draw at a time, extrapolated from the time of one evaluation."
    )


if __name__ == "__main__":
    main()
