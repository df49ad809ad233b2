"""A study's budget, as money."""

from typing import NamedTuple

import numpy as np

from hivjax.funding.baseline import Baseline


class SpendingCaps(NamedTuple):
    """The money that a plan may spend.

    Attributes:
        caps: By year; infinite where there is none.
        total: The cap on all years' discounted spending.
        pro_rata: By year and programme, the same money with every programme scaled alike.
    """

    caps: np.ndarray
    total: float
    pro_rata: np.ndarray

    @classmethod
    def of(cls, baseline: Baseline) -> "SpendingCaps":
        """A relative budget of f is today + (f − 1) × the money exposed, which may be a donor's."""
        settings = baseline.settings
        today = baseline.today
        discounts = baseline.discounts
        exposed = today
        if settings.donor:
            donors = (settings.donors | each.donors for each in settings.programmes.values())
            exposed = today * [each.get(settings.donor, 0) for each in donors]

        given = np.full(len(today), np.nan)
        for year, cap in sorted(settings.caps_by_year.items()):
            given[int(year) - settings.start :] = cap
        # A year before the first cap keeps today's spending.
        factors = np.nan_to_num(given if settings.relative else given / today.sum(axis=1), nan=1.0)
        pro_rata = today + (factors[:, None] - 1) * exposed
        caps = pro_rata.sum(axis=1) if settings.caps_by_year else np.full(len(today), np.inf)
        if settings.total_budget is None:
            return cls(caps, np.inf, pro_rata)

        whole = discounts @ today.sum(axis=1)
        part = discounts @ exposed.sum(axis=1)
        total = settings.total_budget
        if settings.relative:
            total = whole + (total - 1) * part
        if not settings.caps_by_year:
            return cls(caps, total, today + (total - whole) / max(part, 1e-300) * exposed)
        share = min(1, total / max(discounts @ pro_rata.sum(axis=1), 1e-300))
        return cls(caps, total, share * pro_rata)

    @classmethod
    def unlimited(cls, baseline: Baseline) -> "SpendingCaps":
        return cls(np.full(len(baseline.today), np.inf), np.inf, baseline.today)
