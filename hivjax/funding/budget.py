"""A study's budget, as money."""

from typing import NamedTuple

import numpy as np

from hivjax.data.parsing.units import Multiple
from hivjax.errors import InputError
from hivjax.funding import payers
from hivjax.funding.baseline import Baseline
from hivjax.funding.payers import Pools
from hivjax.funding.settings import RECENT_YEARS

# Today's money may be so many times a recent reported total, which has some growth to allow for.
MAX_OVER_REPORTED = 1.05


class SpendingCaps(NamedTuple):
    """The money that a plan may spend.

    Attributes:
        pools: Each year's cap, and those that earmarks set.
        total: The cap on all years' discounted spending.
        by_payer: By (year, payer, programme), the same money if each payer scales its own alike.
    """

    pools: Pools
    total: float
    by_payer: np.ndarray

    @classmethod
    def of(cls, baseline: Baseline) -> "SpendingCaps":
        """A relative budget of f multiplies every payer's money by f, or else one donor's."""
        _refuse_a_cut_of_unreal_money(baseline)
        settings = baseline.settings
        discounts = baseline.discounts
        usual = payers.as_usual(baseline)
        is_exposed = np.array([settings.donor in (None, name) for name in settings.payer_names])
        exposed = usual * is_exposed[:, None]

        def by_year(money: np.ndarray) -> np.ndarray:
            return money.sum(axis=(1, 2))

        factors = np.full(len(usual), np.nan)
        for year, cap in sorted(settings.caps_by_year.items()):
            factors[int(year) - settings.start :] = cap
        if not settings.relative:
            factors = (factors / by_year(usual).clip(1e-300)).clip(
                max=1 if settings.payers else None
            )
        # A year before the first cap keeps today's spending.
        money = usual + (np.nan_to_num(factors, nan=1.0)[:, None, None] - 1) * exposed
        is_capped = bool(settings.caps_by_year or settings.payers)
        caps = by_year(money) if is_capped else np.full(len(usual), np.inf)
        pools = Pools.of(caps, money.sum(axis=2), payers.eligibility(settings))
        if settings.total_budget is None:
            return cls(pools, np.inf, money)

        whole = discounts @ by_year(usual)
        part = discounts @ by_year(exposed)
        total = settings.total_budget
        if settings.relative:
            total = whole + (total - 1) * part
        if not is_capped:
            return cls(pools, total, usual + (total - whole) / max(part, 1e-300) * exposed)
        return cls(pools, total, money * min(1, total / max(discounts @ by_year(money), 1e-300)))

    @classmethod
    def of_one_pot(cls, caps: np.ndarray, pro_rata: np.ndarray) -> "SpendingCaps":
        """Yearly caps on money that is no payer's."""
        return cls(Pools(np.ones((1, pro_rata.shape[1])), caps[:, None]), np.inf, pro_rata[:, None])

    @property
    def caps(self) -> np.ndarray:
        """By year, on all programmes together; infinite where there is none."""
        return self.pools.caps[:, 0]

    @property
    def pro_rata(self) -> np.ndarray:
        """By year and programme, the same money with every programme scaled alike."""
        return self.by_payer.sum(axis=1)


def _refuse_a_cut_of_unreal_money(baseline: Baseline) -> None:
    """A share of more money than the country has could be cut at no cost."""
    settings = baseline.settings
    reported = settings.reported_now
    ours = baseline.todays_money[0].sum()
    is_recent = (settings.reported_year or 0) >= settings.start - RECENT_YEARS
    if not (reported and is_recent and ours > MAX_OVER_REPORTED * reported):
        return
    multiples = (
        [*settings.caps_by_year.values(), settings.total_budget] if settings.relative else []
    )
    for payer in settings.payers.values():
        amounts = payer.budget_by_year(settings.start).values()
        multiples += [
            x.times + min(payer.growth or 0, 0) for x in amounts if isinstance(x, Multiple)
        ]
    if any(times is not None and times < 1 for times in multiples):
        raise InputError(
            f"These programmes cost {settings.written(ours)} a year, but the country reported "
            f"{settings.written(reported)} in {settings.reported_year}. A cut by a share would "
            "come out of money that may not exist. Lower the prices or volumes that are too high, "
            "update reported_total, or give the budget as money."
        )
