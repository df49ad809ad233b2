"""Following a branch of equilibria around its folds, by pseudo-arclength continuation."""

from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.linalg import null_space
from scipy.optimize import brentq

from hivjax.analysis.steady import SteadyStates
from hivjax.core.utils import Numbers
from hivjax.errors import SolveError

LONGEST_STEP = 0.025
SHORTEST_STEP = 1e-6
MAX_STEPS = 2_000
# A branch whose population grows or shrinks by this factor is leaving for infinity or for zero.
RUNAWAY = 1e4


@dataclass(frozen=True)
class Landmark:
    """A point at which the diagram changes: the parameter's value, prevalence and R0 there."""

    value: float
    prevalence: float
    r0: float


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of equilibria, in order along it. The parameter's `values` turn back at a fold."""

    values: np.ndarray
    prevalence: np.ndarray
    stable: np.ndarray
    r0: np.ndarray


class Point(NamedTuple):
    """`u` is an equilibrium, followed by how far the parameter is through its range."""

    u: np.ndarray
    is_fold: bool = False


@dataclass(frozen=True)
class Continuation:
    """Traces the equilibria of `equations` as the parameter `name` goes from `low` to `high`."""

    equations: SteadyStates
    name: str
    low: float
    high: float

    def value(self, along: float) -> float:
        return float(np.clip(self.low + along * (self.high - self.low), self.low, self.high))

    def at(self, along: float) -> SteadyStates:
        return self.equations.with_value(self.name, self.value(along))

    def branch(self, seed: np.ndarray) -> list[Point]:
        """The curve through `seed`, in order, to where it leaves the range or infection ends."""
        onward = self._tangent(seed, np.eye(len(seed))[-1])
        ahead = self._follow(seed, onward)
        is_loop = bool(ahead) and ahead[-1].u is seed
        return [*([] if is_loop else self._follow(seed, -onward)[::-1]), Point(seed), *ahead]

    def passes_through(self, branch: list[Point], seed: np.ndarray) -> bool:
        """Whether `seed` is on a branch that has been traced already."""
        u = np.array([point.u for point in branch])
        near = np.linalg.norm((u - seed) / _scales(seed), axis=1) < 2 * LONGEST_STEP
        for i in np.flatnonzero(near[1:] & ((u[:-1, -1] - seed[-1]) * (u[1:, -1] - seed[-1]) <= 0)):
            share = (seed[-1] - u[i, -1]) / (u[i + 1, -1] - u[i, -1] or 1.0)
            root = self._correct(u[i] + share * (u[i + 1] - u[i]), np.eye(len(seed))[-1])
            if root is not None and _distance(root, seed) < 1e-5:
                return True
        return False

    def _follow(self, seed: np.ndarray, tangent: np.ndarray) -> list[Point]:
        points = list[Point]()
        u = seed
        step = LONGEST_STEP / 4
        for _ in range(MAX_STEPS):
            runaway = abs(np.log(u[:-1].sum() / seed[:-1].sum())) > np.log(RUNAWAY)
            if step < SHORTEST_STEP or u[-1] in (0, 1) or runaway:
                return points
            new = self._predict_and_correct(u, tangent, step)
            turned = None if new is None else self._tangent(new, tangent)
            if new is None or turned is None or turned @ tangent < 0.99:
                step /= 2
                continue
            if turned[-1] * tangent[-1] < 0 and 0 < new[-1] < 1:
                points.append(Point(self._fold(u, tangent, step), is_fold=True))
            approaching = (seed - u) / _scales(u) @ tangent > 0
            if approaching and _distance(u, seed) < step and len(points) > 8:
                return [*points, Point(seed)]
            points.append(Point(new))
            u = new
            tangent = turned
            step = min(1.5 * step, LONGEST_STEP)
        raise SolveError(f"A branch of equilibria along {self.name} never ends. Narrow the range.")

    def _predict_and_correct(
        self, u: np.ndarray, tangent: np.ndarray, step: float
    ) -> np.ndarray | None:
        """The next equilibrium, or None if it is negative or on another branch.

        It is a step of pseudo-arclength continuation: u + step × tangent, then `_correct`.
        """
        guess = u + step * tangent * _scales(u)
        normal = tangent
        if not 0 < guess[-1] < 1:
            edge = float(guess[-1] >= 1)
            guess = u + (guess - u) * (edge - u[-1]) / (guess[-1] - u[-1])
            guess[-1] = edge
            normal = np.eye(len(u))[-1]
        new = self._correct(guess, normal)
        if new is None or _distance(new, guess) > step / 2 or not 0 <= new[-1] <= 1:
            return None
        cases = np.array([u[:-1], new[:-1]]) @ self.equations.infected
        negative = new[:-1].min() < -1e-10 * new[:-1].sum()
        return None if negative or cases[1] < cases[0] / 10 else new.clip(0)

    def _correct(self, guess: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        """Newton's method, within the plane through `guess` that is square to `normal`."""
        u = guess.copy()
        scales = _scales(guess)
        moving = _moving(guess)
        plane = null_space(normal[None, moving])
        for _ in range(10):
            residual, jacobian = self._linearise(u)
            if not np.isfinite(jacobian).all():
                return None
            if np.abs(residual).max() <= 1e-13 * self.equations.rate_scale * scales[0]:
                return u
            within = (jacobian * scales)[:, moving] @ plane
            u[moving] -= scales[moving] * (plane @ np.linalg.lstsq(within, residual, 1e-11)[0])
            if normal[-1] == 1:
                u[-1] = guess[-1]
        return None

    def _tangent(self, u: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """The unit direction along the branch that is closest to the earlier one.

        That is the earlier one's projection onto the null space of the Jacobian.
        """
        moving = _moving(u)
        tangent = np.zeros(len(u))
        _, singular, rows = np.linalg.svd((self._linearise(u)[1] * _scales(u))[:, moving])
        free = rows[min(np.sum(singular > 1e-11 * singular[0]), len(rows) - 1) :]
        tangent[moving] = free.T @ (free @ earlier[moving])
        return tangent / np.linalg.norm(tangent)

    def _fold(self, u: np.ndarray, tangent: np.ndarray, step: float) -> np.ndarray:
        """Where, within one step, the parameter turns back."""

        def reached(length: float) -> np.ndarray:
            guess = u + length * tangent * _scales(u)
            root = self._correct(guess, tangent)
            return guess if root is None else root

        return reached(brentq(lambda s: self._tangent(reached(s), tangent)[-1], 0, step))

    def _linearise(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = _extended(
            self.equations, self.name, np.array([self.low, self.high]), u
        )
        return np.asarray(residual), np.asarray(jacobian)


def _scales(u: np.ndarray) -> np.ndarray:
    """Lengths are measured in shares of the population and of the parameter's range."""
    return np.append(np.full(len(u) - 1, u[:-1].sum()), 1.0)


def _distance(u: np.ndarray, other: np.ndarray) -> float:
    return float(np.linalg.norm((u - other) / _scales(u)))


def _moving(u: np.ndarray) -> np.ndarray:
    """A branch stays where it is empty, such as in a strain that it lacks."""
    return np.append(u[:-1] != 0, True)


@eqx.filter_jit
def _extended(equations: SteadyStates, name: str, ends: Numbers, u: Numbers) -> tuple[Array, Array]:
    def residual(u: Array) -> tuple[Array, Array]:
        value = ends[0] + u[-1] * (ends[1] - ends[0])
        return (equations.with_value(name, value).residual(u[:-1]),) * 2

    jacobian, value = jax.jacfwd(residual, has_aux=True)(u)
    return value, jacobian
