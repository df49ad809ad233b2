"""When a study's history ends, and how far it is projected."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from hivjax.core import Model
from hivjax.data import Observation
from hivjax.study.file import StudyFile


class Timeline(NamedTuple):
    """Dates on the model's clock.

    Attributes:
        now: When history ends and projections begin.
    """

    start: float
    now: float
    end: float

    @classmethod
    def of(cls, settings: StudyFile, model: Model, rows: Sequence[Observation]) -> Self:
        now = settings.plan.start if settings.plan else max(row.year for row in rows)
        end = now + (settings.plan.years if settings.plan else 0)
        if settings.funding and not settings.plan:
            now = min(now, settings.funding.start - 1)
        if settings.funding:
            end = max(now, settings.funding.calendar[-1])
        return cls(model.start, now, end)

    @property
    def dates(self) -> list[float]:
        """Those of the projection."""
        return np.union1d(np.arange(self.start, self.end), [self.now, self.end]).tolist()
