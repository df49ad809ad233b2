"""Other ways to find a plan, over the same compiled solve and within the same limits."""

import time
from typing import Any

import jax
import numpy as np
import optax
import sciris

from hivjax.funding import Planner
from hivjax.funding.need import with_need_under
from hivjax.funding.planner import decision_of


class Search:
    """Its variables are shares of each year's spare money, as in Optima, scaled to add up to 1.

    Protected ART is budgeted as in our own plan. Whatever more or less of it a rival's plan needs
    is charged at what a dollar does in ours, which is a help to them.

    Attributes:
        ours: The objective of our own plan.
        trace: The seconds at which each better plan was found, and its objective.
    """

    def __init__(self, planner: Planner) -> None:
        optimum = decision_of(planner).optimum
        self._program = optimum.program
        self._multipliers = optimum.multipliers
        self.ours = float(self._objective(optimum.spending))
        self.feasible = with_need_under(optimum.program.feasible, optimum.spending)
        low = self.feasible.low
        caps = self.feasible.budget.caps
        pro_rata = self.feasible.budget.pro_rata
        self._spare = (caps - low.sum(axis=1)).clip(0)[:, None]
        self._room = (self.feasible.high - low) / self._spare.clip(1)
        above = (pro_rata - low).clip(0) / self._spare.clip(1)
        self.start = (above + 0.01).clip(max=self._room)
        self.trace: list[tuple[float, float]] = []
        self._began = time.perf_counter()

    @property
    def best(self) -> float:
        return self.trace[-1][1]

    def spending(self, shares: np.ndarray) -> np.ndarray:
        money = self.feasible.low + self._spare * shares.reshape(self._room.shape)
        return self.feasible.trimmed(money)

    def _objective(self, spending: np.ndarray) -> jax.Array:
        return self._multipliers @ self._program.rows(spending)

    def _record(self, value: float) -> float:
        if not self.trace or value < self.best:
            self.trace.append((time.perf_counter() - self._began, value))
        return value

    def by_descent(self, **limits: Any) -> None:
        """Optima's adaptive stochastic descent (Kerr et al. 2018), as sciris has it."""

        def rescaled(x: np.ndarray) -> float:
            shares = x.reshape(self._room.shape)
            shares = shares / shares.sum(axis=1, keepdims=True).clip(1e-12)
            return self._record(float(self._objective(self.spending(shares))))

        self._began = time.perf_counter()
        bounds = {"xmin": np.zeros(self.start.size), "xmax": self._room.ravel().clip(1e-12)}
        never_stalls = {"abstol": 0, "reltol": 0, "stalliters": 10**6, "maxiters": 10**6}
        never_stalls["minval"] = -np.inf
        sciris.asd(
            rescaled, self.start.ravel(), randseed=1, verbose=0, **bounds, **never_stalls | limits
        )

    def by_adam(self, steps: int) -> None:
        """optax's Adam, on the logarithms of the shares."""
        self._began = time.perf_counter()
        logits = np.log(self.start.clip(1e-9))
        optimiser = optax.adam(0.2)
        state = optimiser.init(logits)
        for _ in range(steps):
            shares = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
            value, gradient = jax.value_and_grad(self._objective)(self.spending(shares))
            self._record(float(value))
            slope = self._spare * np.asarray(gradient) * (shares < self._room)
            by_logit = shares * (slope - (shares * slope).sum(axis=1, keepdims=True))
            step, state = optimiser.update(by_logit, state)
            logits = logits + np.asarray(step)
