"""A baseline after changes that have already happened, which no plan can rewrite."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hivjax.funding.baseline import Baseline
from hivjax.funding.changes import Schedule, scheduled, span
from hivjax.funding.coverage import ELIGIBLE
from hivjax.funding.epidemic import Epidemic
from hivjax.funding.settings import Settings
from hivjax.funding.simulator import Draws, Trajectory


def baseline_of(
    epidemic: Epidemic,
    settings: Settings,
    rows: np.ndarray,
    seed: int,
    refinement: int = 1,
    dates: Sequence[float] = (),
    priced_as: Baseline | None = None,
) -> Baseline:
    """With the arguments of `Baseline`, and the settings' past changes."""
    kind = ChangedBaseline if settings.past_changes else Baseline
    return kind(epidemic, settings, rows, seed, refinement, dates, priced_as)


class ChangedBaseline(Baseline):
    """The epidemic is followed from the first change, and one that still holds sets today's money.

    So restoring a programme costs money, and does not undo the infections of the years between.
    """

    @cached_property
    def start(self) -> Draws:
        settings = self.settings
        changes = settings.past_changes
        first = min(change.since or settings.start for change in changes)
        years = settings.model_copy(update={"start": first, "years": settings.start - first})
        dates = [date for change in changes for date in span(change, years)]
        history = Baseline(self.epidemic, years, self.rows, self.seed, self.refinement, dates)
        history.costing = self.costing
        history.drawn = self.drawn
        schedule = scheduled(history, changes)
        return history.run_with(schedule.quantities, history.treats & ~schedule.is_given).end

    @cached_property
    def restored(self) -> Baseline:
        """The same draws, with every programme back at its calibrated coverage."""
        arguments = self.epidemic, self.settings, self.rows, self.seed, self.refinement
        restored = Baseline(*arguments, self.dates)
        restored.costing = self.costing
        restored.drawn = self.drawn
        restored.start = self.start
        restored.unfunded = self.epidemic.unfunded_run(
            self.start, self.edges, self.portfolio, self.refinement
        )
        return restored

    @cached_property
    def served(self) -> np.ndarray:
        return self.restored.served

    @cached_property
    def as_needed(self) -> np.ndarray:
        return self.treats & ~self._schedule.is_given

    @cached_property
    def projection(self) -> Trajectory:
        return self.restored.run_with(self._schedule.quantities, self.as_needed)

    @cached_property
    def today(self) -> np.ndarray:
        if self.priced_as:
            return self.priced_as.today
        return np.where(self.as_needed, self.needed(self.projection), self._schedule.spending)

    @cached_property
    def reference(self) -> np.ndarray:
        found = self.restored.reference.copy()
        people = np.asarray(self.projection.people)[:, :, :ELIGIBLE, : self.count]
        bought = found[:, :, :ELIGIBLE] * self._schedule.quantities[:, :, None]
        bought = np.where(self.as_needed[:, None, None], people, bought)
        found[:, :, :ELIGIBLE] = np.where(self.today[:, None, None] > 0, bought, 1.0)
        return found

    @cached_property
    def _schedule(self) -> Schedule:
        return scheduled(self.restored, self.settings.past_changes)
