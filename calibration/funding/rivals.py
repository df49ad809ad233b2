"""Other ways to find a plan, over the same compiled solve and within the same limits."""

import time
from typing import Any

import numpy as np
import optax
import sciris
from scipy.optimize import minimize

from hivjax.funding import Planner
from hivjax.funding.region import Region


class Search:
    """Its variables are shares of each year's spare money, as in Optima, scaled to add up to 1.

    What protected ART needs is taken as linear around our own plan, which is a help to them.

    Attributes:
        trace: The seconds at which each better plan was found, and its objective.
    """

    def __init__(self, planner: Planner) -> None:
        response = planner._tuning
        region = Region.within_budget(planner._judging)
        self.region = region.linearised(planner.solve()._spending, response)
        harm = response.harms["objective"]
        today = float(harm.of(response.status_quo).mean())
        self._harm = response.mean_of(harm, region.as_needed, less=today)
        self.pro_rata = response.mean_of(harm, less=today).value(region.pro_rata)
        usual = response.run(*Region.protected_pro_rata_of(planner._judging))
        self.protected_pro_rata = float(harm.of(usual).mean()) - today
        self._spare = (self.region.caps - self.region.low.sum(axis=1)).clip(0)[:, None]
        self._room = (self.region.high - self.region.low) / self._spare.clip(1)
        above = (self.region.pro_rata - self.region.low).clip(0) / self._spare.clip(1)
        self.start = (above + 0.01).clip(max=self._room)
        self.trace: list[tuple[float, float]] = []
        self._began = time.perf_counter()

    @property
    def best(self) -> float:
        return self.trace[-1][1]

    def spending(self, shares: np.ndarray) -> np.ndarray:
        return self.region.low + self._spare * shares.reshape(self._room.shape)

    def value(self, spending: np.ndarray) -> float:
        found = self._harm.value(spending)
        if self.region.holds(spending) and (not self.trace or found < self.best):
            self.trace.append((time.perf_counter() - self._began, found))
        return found

    def by_descent(self, **limits: Any) -> None:
        """Optima's adaptive stochastic descent (Kerr et al. 2018), as sciris has it."""

        def rescaled(x: np.ndarray) -> float:
            shares = x.reshape(self._room.shape)
            shares = shares / shares.sum(axis=1, keepdims=True).clip(1e-12)
            return self.value(self.region.trimmed(self.spending(shares)))

        self._began = time.perf_counter()
        bounds = {"xmin": np.zeros(self.start.size), "xmax": self._room.ravel().clip(1e-12)}
        never_stalls = {"abstol": 0, "reltol": 0, "stalliters": 10**6, "maxiters": 10**6}
        never_stalls["minval"] = -np.inf
        sciris.asd(
            rescaled, self.start.ravel(), randseed=1, verbose=0, **bounds, **never_stalls | limits
        )

    def random_plan(self, seed: int) -> np.ndarray:
        years, count = self._room.shape
        shares = np.random.default_rng(seed).dirichlet(np.ones(count), years)
        return self.region.trimmed(self.spending(shares))

    def by_slsqp(self, start: np.ndarray, iterations: int) -> None:
        """SciPy's, with no scaling and a far tighter tolerance than ours."""
        rows, bounds = self.region.rows
        money = self.region.caps.mean()
        size = abs(self.pro_rata) + abs(self.value(start))
        minimize(
            lambda x: self.value(money * x.reshape(start.shape)) / size,
            start.ravel() / money,
            jac=lambda x: (
                money * self._harm.gradient(money * x.reshape(start.shape)).ravel() / size
            ),
            method="SLSQP",
            bounds=np.column_stack([self.region.low.ravel(), self.region.high.ravel()]) / money,
            constraints={
                "type": "ineq",
                "fun": lambda x: bounds / money - rows @ x,
                "jac": lambda _: -rows,
            },
            options={"ftol": 1e-10, "maxiter": iterations},
        )

    def by_adam(self, steps: int) -> None:
        """optax's Adam, on the logarithms of the shares."""
        self._began = time.perf_counter()
        logits = np.log(self.start.clip(1e-9))
        optimiser = optax.adam(0.2)
        state = optimiser.init(logits)
        for _ in range(steps):
            shares = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
            self.value(spending := self.region.trimmed(self.spending(shares)))
            slope = self._spare * self._harm.gradient(spending) * (shares < self._room)
            by_logit = shares * (slope - (shares * slope).sum(axis=1, keepdims=True))
            step, state = optimiser.update(by_logit, state)
            logits = logits + np.asarray(step)
