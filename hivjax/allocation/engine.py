"""From questions to checked answers: many starts, a polish, and a finer solve of the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hivjax.allocation.constraints import Limit
from hivjax.allocation.course import Prices, objective_by_draw
from hivjax.allocation.judge import Judge
from hivjax.allocation.lagrangian import Duals, Task, plans_at
from hivjax.allocation.layout import Layout
from hivjax.allocation.objective import tail_mean
from hivjax.allocation.question import Answer, Evidence, Question, as_table, as_task, point_for
from hivjax.allocation.search import End, Found, Start
from hivjax.allocation.searches import Searches
from hivjax.core import Ensemble, Progress, no_progress
from hivjax.errors import SolveError

# A search aims this far inside each limit, relative to its size, so that its answer is within.
MARGIN = 2e-6
# A limit counts as met within this share of its size, which is the accuracy of the solve.
TOLERANCE = 1e-8
# Starts agree, and an answer has converged, within this share of the objective.
AGREEMENT = 1e-3
_FINER = 4  # Every reported number comes from steps this many times shorter than the search's.
# A search's own solve may be this far out at the extreme plans. The finer one corrects its limits,
# and near an optimum an error in the gradient costs only its square.
_ROUGHEST = 1e-2
_FIRST_PENALTY = 30.0


class _Candidate(NamedTuple):
    point: np.ndarray
    courses: np.ndarray
    violation: float
    value: float


@dataclass
class _Work:
    """A question on its way to an answer."""

    question: Question
    task: Task
    best: Any = None
    agreeing: int = 0
    evaluations: int = 0
    candidates: list[_Candidate] = field(default_factory=list)


@dataclass(frozen=True)
class Engine:
    """Solves questions about `members`, of which the first `draws` are the optimiser's.

    A member's rates are a plan's times its row of `ratios`.
    """

    members: Ensemble
    ratios: np.ndarray
    draws: int
    layout: Layout
    step: float = 1.0
    progress: Progress = no_progress

    def courses(self, prices: Prices, plans: np.ndarray | None, own: bool = False) -> np.ndarray:
        """Each member's course under one plan, one for each draw, or none for the status quo.

        `own` leaves out the members that the optimiser does not see.
        """
        each = None
        if plans is not None:
            each = np.zeros((len(self.members), *self.layout.shape))
            each[: self.draws] = plans
            each[self.draws :] = each[0]
        return self._judge.courses(prices, each, self.draws if own else len(self.members))

    def expected(self, courses: np.ndarray) -> np.ndarray:
        """The mean course of the optimiser's draws."""
        return courses[: self.draws].mean(axis=0)

    def prepare(self, question: Question) -> None:
        """Set XLA to work on both programs at once, for questions shaped like this one."""
        self._judge.prepare(question.prices)
        any_course = np.ones((1, 1, len(self.layout.columns())))
        task = as_task(question, self.layout, any_course, self.ratios[: self.draws])
        self._search.prepare(task, self._start(task, question.low, 0))

    def reordered(self, order: np.ndarray) -> "Engine":
        return replace(self, members=self.members.take(order), ratios=self.ratios[order])

    def stratified(self, prices: Prices, seed: int) -> "Engine":
        """An engine whose own draws are a systematic sample, by the status quo's objective.

        Outcomes have a long tail, so a simple random few would often misjudge what a plan costs.
        """
        ranked = np.argsort(objective_by_draw(self.layout, prices, self.courses(prices, None)))
        along = (np.arange(self.draws) + np.random.default_rng(seed).random()) / self.draws
        own = np.isin(np.arange(len(ranked)), ranked[(along * len(ranked)).astype(int)])
        return self.reordered(np.argsort(~own, kind="stable"))

    def accurate_for(self, question: Question) -> "Engine":
        """An engine whose steps are short enough at the question's lowest and highest rates."""
        engine = self
        for _ in range(7):
            if engine._is_accurate(question):
                return engine
            engine = replace(engine, step=engine.step / 2)
        raise SolveError(
            "The equations could not be solved accurately over the range of plans. "
            "Lower max_rate, and check the parameters' values and units."
        )

    def solve(self, questions: Sequence[Question], label: str) -> list[Answer]:
        """The best plan found for each question, or its nearest miss of the limits."""
        if not questions:
            return []
        self.progress(label, 0.0)
        unfinished = works = [_Work(question, self._task(question)) for question in questions]
        self._explore(works, lambda done: self.progress(label, 0.8 * done))
        for margin in MARGIN * np.array([1, 4, 50]):
            unfinished = self._polish(unfinished, margin)
        answers = self._answers(works)
        self.progress(label, 1.0)
        return answers

    @cached_property
    def _judge(self) -> Judge:
        return Judge(self.members, self.ratios, self.layout, self.step / _FINER)

    def _is_accurate(self, question: Question) -> bool:
        plans = [np.broadcast_to(end, self.layout.shape) for end in (question.low, question.high)]
        fine = [self.courses(question.prices, plan) for plan in plans]
        if not np.isfinite([*fine, self.courses(question.prices, None)]).all():
            return False
        task = self._task(question)
        coarse = self._search([(task, self._start(task, plan, 1)) for plan in plans])
        pairs = zip(coarse, fine, strict=True)
        return all(self._error(task, end.found, courses) <= _ROUGHEST for end, courses in pairs)

    def _explore(self, works: Sequence[_Work], report: Callable[[float], None]) -> None:
        """Search roughly from every start, and keep each question's best end."""
        rows = [
            (work.task, self._start(work.task, plan, 1500, inside=0.01))
            for work in works
            for plan in work.question.starts
        ]
        results = iter(self._search(rows, report))
        for work in works:
            ends = [next(results) for _ in work.question.starts]
            work.best = min((end.found for end in ends), key=_rank)
            work.evaluations = sum(int(end.evaluations) for end in ends)
            work.agreeing = sum(
                bool(abs(e.found.value - work.best.value) <= AGREEMENT) for e in ends
            )

    def _polish(self, works: Sequence[_Work], margin: float) -> list[_Work]:
        """Search finely, with limits corrected by the finer solve. Returns those still outside."""
        works = [work for work in works if work.best.reading.excess.max() < 1e-2]
        rows = []
        for work in works:
            reading = work.best.reading
            fine = self.courses(work.task.prices, plans_at(work.task, work.best.point), own=True)
            drift = self.expected(fine)[:, : reading.course.shape[1]] - reading.course
            aims = [_aim(limit, drift, margin) for limit in work.question.limits]
            work.task = work.task._replace(limits=as_table(aims))
            duals = reading.duals._replace(penalty=np.minimum(reading.duals.penalty, 1e5))
            start = Start(_snapped(work.best, 1e-3), duals, 1e-4, MARGIN / 2, 3000)
            rows.append((work.task, start))
        for work, end in zip(works, self._search(rows), strict=True):
            work.best = end.found
            work.evaluations += int(end.evaluations)
            work.candidates.append(self._candidate(work, _snapped(end.found, 1e-7)))
        return [work for work in works if work.candidates[-1].violation > TOLERANCE]

    def _answers(self, works: Sequence[_Work]) -> list[Answer]:
        """Choose among each question's candidates, and measure the evidence at that very plan."""
        chosen, rows = [], []
        for work in works:
            own = work.candidates or [self._candidate(work, _snapped(work.best, 1e-3))]
            rivals = [self._candidate(work, point_for(work.task, p)) for p in work.question.rivals]
            best = min(own + rivals, key=lambda c: (max(c.violation, TOLERANCE), c.value))
            chosen.append(best)
            duals = work.best.reading.duals._replace(penalty=1e-9)
            rows.append((work.task, Start(best.point, duals, 0.0, 0.0, 1)))
        return [self._answer(*row) for row in zip(works, chosen, self._search(rows), strict=True)]

    def _answer(self, work: _Work, best: _Candidate, end: End) -> Answer:
        plans = plans_at(work.task, best.point)
        courses = self.courses(work.task.prices, plans)
        if not np.isfinite(courses).all() or not np.isfinite(end.gain):
            raise SolveError("The equations could not be solved under the plan. Lower max_rate.")
        limits, expected = work.question.limits, self.expected(best.courses)
        multipliers = end.found.reading.duals.multipliers[: len(limits)]
        room = [best.value * limit.elastic - limit.excess(expected) for limit in limits]
        residual = float(end.gain + multipliers @ np.maximum(room, 0))
        evidence = Evidence(
            violation=best.violation,
            kkt_residual=residual,
            starts=len(work.question.starts),
            starts_agreeing=work.agreeing,
            solver_error=self._error(work.task, end.found, best.courses),
            evaluations=work.evaluations,
            converged=best.violation <= TOLERANCE and residual <= AGREEMENT,
        )
        return Answer(plans, courses, multipliers, evidence)

    def _candidate(self, work: _Work, point: np.ndarray) -> _Candidate:
        question = work.question
        courses = self.courses(question.prices, plans_at(work.task, point), own=True)
        if not np.isfinite(courses).all():
            return _Candidate(point, courses, math.inf, math.inf)
        expected = self.expected(courses)
        firm = [limit.excess(expected) for limit in question.limits if not limit.elastic]
        elastic = [limit.excess(expected) for limit in question.limits if limit.elastic]
        values = objective_by_draw(self.layout, question.prices, courses)
        value = max(elastic, default=tail_mean(values, question.tail))
        return _Candidate(point, courses, max([0.0, *firm]), value)

    def _error(self, task: Task, found: Found, courses: np.ndarray) -> float:
        own, cost = courses[: self.draws], self.layout.column("cost")
        fine = objective_by_draw(self.layout, task.prices, own).mean(), own[:, -1, cost].mean()
        coarse = found.reading.objective, found.reading.course[-1, cost]
        return float(np.max(np.abs(np.subtract(coarse, fine)) / np.maximum(fine, 1e-300)))

    def _task(self, question: Question) -> Task:
        status_quo = self.courses(question.prices, None, own=True)
        return as_task(question, self.layout, status_quo, self.ratios[: self.draws])

    def _start(self, task: Task, plan: np.ndarray, evaluations: int, inside: float = 0.0) -> Start:
        multipliers = task.limits.elastic / max(1, task.limits.elastic.sum())
        duals = Duals(multipliers, np.full(self.draws, 1 / self.draws), _FIRST_PENALTY)
        point = point_for(task, plan)
        point[:-1] = np.clip(point[:-1], inside, 1 - inside)
        return Start(point, duals, 3e-3, 1e-4, evaluations)

    @cached_property
    def _search(self) -> Searches:
        return Searches(self.members.take(slice(self.draws)), self.layout, self.step)


def _aim(limit: Limit, drift: np.ndarray, margin: float) -> Limit:
    """The limit that a search must keep, if the finer solve's course lies `drift` from its own."""
    shift = limit._replace(bound=0.0).excess(drift)
    # The finer solve of a fifth-order method is itself out by about shift / _FINER**5.
    room = margin + abs(shift) / _FINER**4
    return limit._replace(bound=limit.bound - (shift + room) * limit.scale)


def _rank(found: Found) -> tuple[float, float]:
    """Ends that nearly meet the limits come first, and among them the lowest."""
    if not np.isfinite(found.value):
        return math.inf, math.inf
    return max(found.reading.excess.max(), 1e-3), found.value


def _snapped(found: Found, within: float) -> np.ndarray:
    """The point, with variables that are near a bound and pressed against it put on it."""
    shares, slope = found.point[:-1], found.slope[:-1]
    shares = np.where((shares < within) & (slope > 0), 0.0, shares)
    return np.append(np.where((shares > 1 - within) & (slope < 0), 1.0, shares), found.point[-1])
