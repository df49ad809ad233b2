"""One optimisation and its answer, and their translation to and from the search's arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hivjax.allocation.constraints import Limit
from hivjax.allocation.course import Prices, objective_by_draw
from hivjax.allocation.lagrangian import Limits, Task
from hivjax.allocation.layout import Layout


@dataclass(frozen=True)
class Question:
    """One optimisation.

    Attributes:
        low, high: The range of each control.
        ties: For each period and control, and perhaps draw, the number of its variable.
        starts: Plans to set out from.
        rivals: Plans that the answer must not be worse than, if they meet the limits.
        waiting: Controls that rise only once the others on their variable are at their highest.
    """

    prices: Prices
    tail: float
    limits: Sequence[Limit]
    low: np.ndarray
    high: np.ndarray
    ties: np.ndarray
    starts: Sequence[np.ndarray]
    rivals: Sequence[np.ndarray] = ()
    waiting: np.ndarray | bool = False


@dataclass(frozen=True)
class Evidence:
    """Why an answer can be trusted.

    Attributes:
        violation: The largest excess over a limit, as a share of it.
        kkt_residual: To first order, the share of the objective that any move could still gain.
        starts: How many plans the search set out from.
        starts_agreeing: How many of them ended within 0.1% of the best.
        solver_error: The relative difference between the search's solve and the finer one.
        evaluations: Gradients taken, over all starts.
        converged: Whether the limits are met and the residual is at most 0.001.
    """

    violation: float
    kkt_residual: float
    starts: int
    starts_agreeing: int
    solver_error: float
    evaluations: int
    converged: bool

    def __str__(self) -> str:
        return (
            f"{'Converged' if self.converged else 'NOT converged'}: "
            f"violation {self.violation:.1g}, KKT residual {self.kkt_residual:.1g}, "
            f"{self.starts_agreeing} of {self.starts} starts agree, "
            f"solver error {self.solver_error:.1g}"
        )


class Answer(NamedTuple):
    plans: np.ndarray  # One for each of the optimiser's draws.
    courses: np.ndarray  # One for each member.
    multipliers: np.ndarray
    evidence: Evidence


def as_task(question: Question, layout: Layout, status_quo: np.ndarray, ratios: np.ndarray) -> Task:
    """The question as arrays, padded to sizes that most questions share.

    `status_quo` and `ratios` have a row for each of the optimiser's draws.
    """
    draws, count = len(ratios), math.prod(layout.shape)
    # Room for a plan in each draw costs little in a small problem, and saves compiling again.
    size = 1 + (draws * count if draws * count <= 1024 or question.ties.ndim == 3 else count)
    source = np.broadcast_to(question.ties, (draws, *layout.shape))

    # A variable's curvature goes with the people it reaches, so few people mean long steps.
    people, reach = status_quo.mean(axis=(0, 1)), np.ones(layout.shape)
    for i, name in enumerate(layout.controls):
        if (group := name.rpartition(".")[2]) in layout.groups:
            reach[:, i] = people[layout.column(f"plhiv.{group}")]
    reach = np.broadcast_to(reach / (reach.sum() or 1.0) / draws, source.shape)
    share = np.bincount(source.ravel(), reach.ravel(), size)
    return Task(
        prices=question.prices,
        low=question.low,
        high=question.high,
        ratios=ratios,
        source=source,
        waiting=np.broadcast_to(question.waiting, layout.shape[1]).astype(float),
        stretch=np.where(share > 0, np.maximum(share, 1e-8), 1.0) ** -0.5,
        limits=as_table(question.limits),
        tail=float(question.tail),
        unit=objective_by_draw(layout, question.prices, status_quo).mean() or 1.0,
    )


def as_table(limits: Sequence[Limit]) -> Limits:
    spare = 256 - len(limits) % 256
    padded = [*limits, *[Limit("", (0, 0), 1.0, sign=0.0)] * spare]
    _, cell, bound, scale, sign, other, factor, elastic = map(np.array, zip(*padded, strict=True))
    return Limits(cell, sign / scale, other, factor / scale, bound / scale, elastic)


def point_for(task: Task, plan: np.ndarray) -> np.ndarray:
    """The variables that give `plan`, or come nearest to it."""
    width = task.high - task.low
    shares = np.clip((plan - task.low) / np.where(width > 0, width, 1.0), 0, 1)
    shares = np.where(shares > 0, shares + task.waiting, 0.0) / (1 + task.waiting.max())
    point = np.zeros(len(task.stretch))
    np.maximum.at(point, task.source, np.broadcast_to(shares, task.source.shape))
    return point
